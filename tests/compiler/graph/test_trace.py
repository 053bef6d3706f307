"""What the tracer must follow, and what it must refuse rather than freeze."""

import contextlib
import itertools
import math
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch.utils import _python_dispatch

from pdmp.compiler.graph import ir
from pdmp.compiler.graph.from_torch import tracer
from pdmp.compiler.graph.from_torch.function import TorchFunction
from pdmp.errors import CompilationError, TargetError
from tests.compiler.graph.graph_checks import assert_compiles, compile_function, data, evaluate, with_gradient

POINT = np.array([0.3, -0.7, 1.1])

REFUSED = {
    "branch": (lambda x: x if x[0] > 0 else -x, "__bool__"),
    "item": (lambda x: x * x[0].item(), "item"),
    "math": (lambda x: x * math.exp(x[0].detach()), "__float__"),
    "fill": (lambda x: x * torch.full((3,), x[0].detach()), "_local_scalar_dense"),
    "legacy": (lambda x: x * torch.Tensor([x[0].detach()]), "__index__"),
    "tuple": (lambda x: x * torch.as_tensor((x[0].detach(),)), "as_tensor"),
    "equal": (lambda x: x * torch.equal(x, x.abs()), "equal"),
    "tolist": (lambda x: x * x.tolist()[0], "tolist"),
    "numpy": (lambda x: x * x.detach().numpy()[0], "numpy"),
    "array": (lambda x: x * np.asarray(x.detach())[0], "__array__"),
    "list": (lambda x: x * torch.tensor([[x[0].detach()]]), "tensor"),
    "list of indices": (lambda x: x[[x.argmax(), 0]], "__getitem__"),
    "mask": (lambda x: x[x > 0], "index"),
    "nonzero": (lambda x: x * len(x.nonzero()), "nonzero"),
    "random": (lambda x: x + torch.randn(3), "randn"),
    "complex": (lambda x: torch.fft.fft(x).real, "_fft_r2c"),
    "unknown": (lambda x: torch.linalg.svdvals(x.diag()), "_linalg_svd"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refusals_name_the_operator_and_the_line(name):
    potential, operator = REFUSED[name]
    with pytest.raises(CompilationError) as caught:
        compile_function(with_gradient(potential), [POINT])
    assert f"`{operator}` at {__file__}:{potential.__code__.co_firstlineno} " in str(caught.value)


def test_a_refusal_stands_even_if_the_function_catches_it():
    def potential(x):
        with contextlib.suppress(Exception):
            return x * x[0].item()
        return x

    with pytest.raises(CompilationError, match="item"):
        compile_function(potential, [POINT])


def test_a_backward_method_is_watched_too():
    class Square(torch.autograd.Function):
        @staticmethod
        def forward(context, x, escape):
            context.x = x.detach()
            context.escape = escape
            return x * x

        @staticmethod
        def backward(context, grad):
            return 2 * grad * (torch.tensor(context.x.numpy()) if context.escape else context.x), None

    assert_compiles(lambda x: Square.apply(x, False), 3)
    with pytest.raises(CompilationError, match="`numpy` in the derivative SquareBackward"):
        compile_function(with_gradient(lambda x: Square.apply(x, True)), [POINT])


def test_hidden_state_is_caught_by_the_comparison():
    counter = itertools.count(3)
    with pytest.raises(CompilationError, match="two different results"):
        compile_function(lambda x: x * next(counter), [POINT])
    scales = itertools.chain([3.0], itertools.repeat(3.00001))
    with pytest.raises(CompilationError, match="disagrees with torch"):
        compile_function(lambda x: x * next(scales), [POINT])


def test_cancellation_is_not_taken_for_a_mismatch():
    y = 1e9 + data(1000)
    centre = float(y.mean())
    program = compile_function(with_gradient(lambda x: ((y - x) ** 2).sum()), [np.array([centre])])
    assert evaluate(program, [centre + 1])[0] == pytest.approx(2000.0, rel=1e-5)


def test_errors_of_the_function_itself():
    def diagnosed(x):
        raise TargetError("not a scalar")

    with pytest.raises(TargetError):
        compile_function(diagnosed, [POINT])
    with pytest.raises(CompilationError, match=r"raised RuntimeError.*size"):
        compile_function(lambda x: x + x[:2], [POINT])
    with pytest.raises(CompilationError, match="one axis"):
        compile_function(torch.sum, [POINT])


@pytest.mark.parametrize(("module", "limit"), [(tracer, "MAX_OPERATORS"), (ir, "MAX_NODES")])
def test_an_endless_loop_meets_a_limit(monkeypatch, module, limit):
    def endless(x):
        while True:
            x = x.sin()

    monkeypatch.setattr(module, limit, 200)
    with pytest.raises(CompilationError, match="limit of 200"):
        compile_function(endless, [POINT])


def test_constants_may_be_branched_on_and_printed(capsys):
    y = data(3)

    def potential(x):
        print(x)
        return x * y.tolist()[0] * y.numpy()[1] if y.abs().sum() > 0 and torch.ones_like(x).all() else -x

    assert_compiles(potential, 3)


@pytest.mark.parametrize("size", [5, ir.SMALL_CONSTANT + 1])
def test_a_constant_is_read_as_it_was_when_used(size):
    def function(x):
        weights = torch.arange(size, dtype=torch.float64)
        first = (weights * x[0]).sum()
        weights += 1.0
        return torch.stack([first, (weights * x[0]).sum()])

    total = size * (size - 1) / 2
    np.testing.assert_allclose(
        evaluate(compile_function(function, [POINT]), [1, 0, 0]), [total, total + size]
    )


def test_writes_show_through_every_view():
    def function(x):
        grid = torch.empty(4, 6, dtype=torch.float64).fill_(3.0)
        row = grid[1]
        before = grid.clone()
        grid[:, 1::2] = x
        kept = row.clone()
        grid.T[1].mul_(x[2])
        torch.exp(x, out=grid[3, :3])
        x += row[1]
        return torch.cat([grid.flatten(), before[1], kept, row, x])

    expected = function(torch.tensor(2 * POINT)).numpy()
    np.testing.assert_allclose(evaluate(compile_function(function, [POINT]), 2 * POINT), expected)


@pytest.mark.filterwarnings("ignore:To copy construct")
@pytest.mark.parametrize(
    "convert", [torch.tensor, torch.as_tensor, torch.asarray, torch.zeros(1).double().new_tensor]
)
def test_a_tensor_made_from_a_tensor_is_followed(convert):
    assert_compiles(lambda x: x * convert(x.detach()), 3)


def test_a_network_through_functional_call():
    network = torch.nn.Sequential(torch.nn.Linear(3, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1)).double()
    shapes = {name: value.shape for name, value in network.named_parameters()}

    def potential(x):
        pieces = x.split([shape.numel() for shape in shapes.values()])
        weights = {name: piece.reshape(shapes[name]) for name, piece in zip(shapes, pieces)}
        return torch.func.functional_call(network, weights, data(50, 3))

    assert_compiles(potential, 41)


def test_second_derivatives():
    def potential(x):
        terms = torch.nn.functional.softplus(data(40, 6) @ x).sum() + x.logsumexp(0) + x.exp().lgamma().sum()
        terms = terms + torch.nn.functional.logsigmoid(x[1:]).sum() + x.sigmoid().prod() + x[0].exp() ** x[1]
        return torch.autograd.grad(terms, x, create_graph=True)[0]

    assert_compiles(potential, 6)


def test_two_traces_that_overlap_leave_no_flag_set():
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def traced(arrived, awaited):
        def function(x):
            arrived.set()
            assert awaited.wait(10)
            return 2 * x

        return TorchFunction(function).trace(np.ones(2)).whole().size

    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(traced, first_in, second_in)
        assert first_in.wait(10)
        second = pool.submit(traced, second_in, first_out)
        assert first.result() == 2
        first_out.set()
        assert second.result() == 2
    assert not _python_dispatch.is_in_torch_dispatch_mode()
    assert not _python_dispatch.is_in_torch_dispatch_mode(include_infra_modes=False)
    assert not _python_dispatch.is_in_any_mode_without_ignore_compile_internals()
