"""Binding traces a model once, and a wall is found however it is spelt."""

import gc
import pickle
import weakref

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch.distributions import HalfNormal, Normal, constraints

import pdmp
from pdmp.compiler.graph.from_torch.function import is_tracing
from pdmp.density.oracle import Oracle
from tests.helpers import normal

X = np.linspace(0, 10, 100)
Y = np.random.default_rng(0).normal(1 + 2 * X, 0.5)
GROUP = torch.arange(100) % 8


def regression(p, x, y):
    return Normal(p["a"] + p["b"] * x, p["sigma"]).log_prob(y).sum()


def hierarchy(p, x, y):
    prior = Normal(0.0, p["sigma"]).log_prob(p["a"]).sum() + HalfNormal(1.0).log_prob(p["sigma"])
    return prior - F.huber_loss(p["a"][GROUP] + p["b"] * x, y, reduction="sum")


@pytest.mark.parametrize(("log_density", "a"), [(regression, 0.0), (hierarchy, np.zeros(8))])
def test_one_trace_serves_binding_and_compiling(log_density, a):
    calls = []

    def counted(*args):
        calls.append(is_tracing())
        return log_density(*args)

    target = pdmp.Target.from_log_density(counted, args=(X, Y), support={"sigma": constraints.positive})
    oracle = Oracle.bind(target, {"a": a, "b": 0, "sigma": 1}, "compiled")
    assert len(calls) <= 15
    assert not oracle.model.has_boundary
    assert oracle.exact_program() is not None
    assert sum(calls) == 1


def test_a_function_that_keeps_state_is_not_vouched_for_by_its_graph():
    calls = []

    def drifting(x):
        calls.append(None)
        return normal(x - 1e-3 * len(calls))

    with pytest.raises(pdmp.TargetError, match="random or keeps state"):
        pdmp.Target(drifting).bind(np.zeros(2))


def assigned(x):
    whole = torch.zeros(2, dtype=torch.int64)
    whole[:] = x
    return whole.sum()


def written(x):
    flags = torch.zeros(3)
    flags[1:] = x > 1
    return flags.sum()


def in_place(x):
    return x.detach().clone().gt_(1).sum()


class InNumpy(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return torch.from_numpy(2 * x.detach().numpy())

    @staticmethod
    def backward(ctx, weights):
        return 2 * weights


# Each differs between (0.3, 0.5) and (1.7, 0.5).
SPELLINGS = {
    "any": lambda x: (x - 1).relu().any(),
    "all": lambda x: (1 - x).relu().all(),
    "folded": lambda x: (x - 1 + (x - 1).abs()).any(),
    "logical_and": lambda x: torch.logical_and((x - 1).relu(), torch.ones(2)).sum(),
    "bool": lambda x: (x - 1).clamp(min=0).to(torch.bool).sum(),
    "isclose": lambda x: torch.isclose(x, torch.zeros(2), atol=1.0).sum(),
    "count_nonzero": lambda x: (x - 1).relu().count_nonzero(),
    "zero norm": lambda x: torch.linalg.vector_norm((x - 1).relu(), 0),
    "keyword": lambda x: torch.argmax(input=x),
    "keyword comparison": lambda x: torch.greater(input=x, other=torch.ones(2)).sum(),
    "argsort": lambda x: x.argsort(descending=True)[0],
    "topk": lambda x: x.topk(1).indices.sum(),
    "heaviside": lambda x: torch.heaviside(x.detach() - 1, torch.zeros(2)).sum(),
    "divide": lambda x: torch.div(x.detach(), 1.0, rounding_mode="floor").sum(),
    "assignment": assigned,
    "partial write": written,
    "in place": in_place,
    "vmap": lambda x: torch.func.vmap(lambda element: (element > 1).double())(x).sum(),
    "python int": lambda x: torch.tensor(float(int(x[0]))),
    "python if": lambda x: torch.tensor(1.0 if (x[0] - 1).relu() else 0.0),
    "mask": lambda x: torch.ones(2)[x > 1].sum(),
    "outside torch": lambda x: (InNumpy.apply(x) > 2).sum(),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_surface_lies_between_two_points_with_different_steps(name):
    model = pdmp.Target(lambda x: normal(x) + 0.7 * SPELLINGS[name](x)).bind([0.3, 0.5])
    assert model.has_boundary
    surfaces, _ = Oracle(model, "python").surfaces()

    def sides(*point):
        values = np.empty(model.boundary.size)
        surfaces.call(np.array(point), values)
        signs = model.boundary.signs
        return np.append(values[:signs] > 0, np.floor(values[signs:])).tolist()

    assert sides(0.3, 0.5) == sides(0.35, 0.45) != sides(1.7, 0.5)


@pytest.mark.parametrize(
    ("log_density", "statistic", "expected"),
    [
        (
            lambda x: torch.where((x - 1).relu().any(), -torch.inf, -normal(x)),
            lambda x: x[..., 0],
            -0.2876,  # the mean of a standard normal below 1
        ),
        (lambda x: np.log(3.0) * torch.argmax(input=x) - normal(x), lambda x: x[..., 1] > x[..., 0], 0.75),
    ],
)
def test_the_draws_respect_such_a_step(log_density, statistic, expected):
    target = pdmp.Target.from_log_density(log_density)
    values = statistic(pdmp.sample(target, [0.0, 0.1], stop=pdmp.Stop(ess=4000), seed=1).draws["x"])
    assert abs(values.mean() - expected) < 4 * values.std() / np.sqrt(2000)


def test_a_model_that_fails_only_when_traced_says_that_its_jumps_are_unknown():
    def shy(x):
        assert not is_tracing()
        return -HalfNormal(1.0).log_prob(x).sum()

    with pytest.warns(pdmp.DataWarning, match="walls and jumps cannot be found"):
        model = pdmp.Target(shy).bind([0.5])
    assert model.at(np.array([-1.0]))[-1] == np.inf


def test_the_trace_stays_behind_in_a_pickle_and_dies_with_the_model():
    model = pdmp.Target(normal).bind(np.ones(2))
    assert b"Traced" not in pickle.dumps(model)
    gc.disable()
    try:
        graph = weakref.ref(model.graph())
        del model
        assert graph() is None
    finally:
        gc.enable()
