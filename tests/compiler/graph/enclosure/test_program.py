"""Enclosures of torch functions and their gradients, against the ordinary compiled code."""

import numpy as np
import pytest
import torch
from torch import linalg

from pdmp.errors import CompilationError
from tests.compiler.graph.graph_checks import (
    compile_enclosure,
    compile_function,
    data,
    evaluate,
    with_gradient,
)
from tests.compiler.graph.test_distributions import DENSITIES, ROWS, unvalidated  # noqa: F401
from tests.compiler.graph.test_lowering import MATRIX

SHORT = 1e-6  # the half-length of a stretch on which an enclosure must be tight


def assert_encloses(potential, size, tight=True):
    function = with_gradient(potential)
    x, v = np.random.default_rng(size).normal(size=(2, size))
    enclosure = compile_enclosure(function, [x], degree=1)
    ordinary = compile_function(function, [x])
    for half in (SHORT, 1e-2, 0.05, 0.3, 3.0):
        *coefficients, remainder = evaluate(enclosure, np.r_[x, half * v, 0 * x]).reshape(4, -1)
        for s in np.linspace(-1, 1, 9):
            value = evaluate(ordinary, x + s * half * v)
            with np.errstate(all="ignore"):
                assert not (np.abs(value - np.polyval(coefficients[::-1], s)) > remainder).any()
        if half == SHORT and tight:  # far tighter than the change, which is all that an interval could be
            assert remainder.max() < 0.01 * SHORT * np.abs(value).max()
    return enclosure


def slow_but(quick, names):
    return [name if name in quick else pytest.param(name, marks=pytest.mark.slow) for name in names]


@pytest.mark.parametrize("name", slow_but({"StudentT", "Binomial", "MixtureSameFamily"}, DENSITIES))
def test_log_densities(name):
    assert_encloses(lambda x: DENSITIES[name](*x.reshape(3, ROWS)), 3 * ROWS)


@pytest.mark.parametrize("name", slow_but({"extremes", "indices"}, MATRIX))
def test_operators_on_a_matrix(name):
    has_ties = name in ("norms", "order", "ranks")  # whose count no enclosure can keep from zero
    has_float32 = name == "integers"
    assert_encloses(lambda x: MATRIX[name](x.reshape(6, 3)), 18, tight=not (has_ties or has_float32))


def test_an_exact_multiple_has_a_sure_quotient():
    assert_encloses(lambda x: (3 * (x * 9).long()) // 3 * x, 5)


def definite(x, n):
    return x.reshape(n, n) @ x.reshape(n, n).T / n + torch.eye(n)


LINEAR_ALGEBRA = {
    "cholesky": lambda x: linalg.cholesky(definite(x, 5)),
    "cholesky, in a batch": lambda x: linalg.cholesky(torch.stack([definite(x, 5), definite(x.sin(), 5)])),
    "gaussian process": lambda x: torch.distributions.MultivariateNormal(
        x[0].expand(20), x[1].exp() * (-(((data(20) - data(20)[:, None]) * x[2]) ** 2)).exp() + torch.eye(20)
    ).log_prob(data(20, seed=1)),
    "triangles": lambda x: torch.stack(
        [
            linalg.solve_triangular(definite(x, 5), x.reshape(5, 5), upper=upper, unitriangular=unit)
            for upper in (False, True)
            for unit in (False, True)
        ]
    ),
    "logdet": lambda x: definite(x, 5).logdet(),
    "solve": lambda x: linalg.solve(definite(x, 5), x[:5]),
    "solve with data": lambda x: linalg.solve(data(5, 5), x[:5]),
    "triangular data": lambda x: linalg.solve_triangular(
        linalg.cholesky(definite(data(2500), 50)), x.repeat(2)[:, None], upper=False
    ),
    "products": lambda x: (data(40, 5) @ x.reshape(5, 5)).tanh().T @ (data(40, 5) @ x.reshape(5, 5)),
}


@pytest.mark.parametrize(
    "name", slow_but({"gaussian process", "triangular data", "triangles"}, LINEAR_ALGEBRA)
)
def test_linear_algebra(name):
    assert_encloses(LINEAR_ALGEBRA[name], 25)


@pytest.mark.parametrize(
    "potential",
    [
        lambda x: x.max() * x.sum(),
        lambda x: x.sort().values.cumsum(0) ** 2,
        lambda x: data(4)[torch.bucketize(x.detach(), torch.tensor([-1.0, 0.0, 1.0]))] * x**2,
    ],
    ids=["max", "sort", "lookup"],
)
def test_an_index_that_changes_on_the_stretch_has_a_finite_enclosure(potential):
    enclosure = assert_encloses(potential, 3)
    crossing = np.r_[[0.0, 0.0, -1.0], [1.0, -1.0, 0.5], np.zeros(3)]
    assert np.isfinite(evaluate(enclosure, crossing)).all()


@pytest.mark.parametrize(
    "potential",
    [
        lambda x: torch.logsumexp(torch.where(data(5) > 0, x, -torch.inf), 0),
        lambda x: torch.tensor([0.0, 1.0, 2.0, 3.0, 0.0]) ** x.exp(),
        lambda x: torch.logaddexp(-0.5 * (x / 1e-4) ** 2, -0.5 * x**2),
    ],
    ids=["masked terms", "powers of zero", "underflow"],
)
def test_infinities_on_the_way_leave_it_tight(potential):
    assert_encloses(potential, 5)


def test_a_square_keeps_a_denominator_positive_on_a_long_stretch():
    enclosure = compile_enclosure(lambda x: 1 / (1 + x * x), [np.ones(1)], degree=1, as_range=True)
    low, high = evaluate(enclosure, [3.0, 1000.0, 0.0])
    assert 0 < low < 1e-6
    assert high == pytest.approx(1.0)


def eigenvalues(x):
    return linalg.eigvalsh(definite(x, 2)).log()


def test_an_operator_without_a_rule_is_named_with_its_line():
    line = eigenvalues.__code__.co_firstlineno + 1
    with pytest.raises(CompilationError, match=rf"`_linalg_eigh` at .*test_program.py:{line} has no rule"):
        compile_enclosure(with_gradient(eigenvalues), [np.arange(4.0)], degree=1)


class Rounded(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.clone()

    @staticmethod
    def backward(ctx, grad):
        return grad * (ctx.saved_tensors[0].long() & 3)


def test_a_derivative_without_a_rule_is_named():
    with pytest.raises(CompilationError, match=r"test_program.py:\d+ works on the bits"):
        compile_enclosure(with_gradient(Rounded.apply), [np.arange(4.0)], degree=1)


def test_a_large_factorisation_is_refused():
    with pytest.raises(CompilationError, match="up to 16 rows; use a Cholesky factor"):
        compile_enclosure(lambda x: linalg.inv(x.exp().diag()).diag(), [np.ones(17)], degree=1)


def test_an_enclosure_that_is_never_finite_is_refused():
    with pytest.raises(CompilationError, match="infinite even at single points"):
        compile_enclosure(lambda x: (-1.5 + x.tanh() / 3).lgamma(), [np.zeros(1), np.ones(1)], degree=1)


def test_a_function_that_changes_between_calls_is_refused():
    calls = iter(range(1, 100))
    with pytest.raises(CompilationError, match="disagrees with torch"):
        compile_enclosure(lambda x: x * next(calls), [np.ones(2)], degree=1)
