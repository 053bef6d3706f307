import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from torch.distributions import (
    Bernoulli,
    Categorical,
    Dirichlet,
    Exponential,
    Normal,
    Poisson,
    Uniform,
    constraints,
)

from pdmp.density.explain import explain
from pdmp.errors import InputError, LimitError, TargetError
from pdmp.frontends.torch.faults.autograd_checks import check_derivatives
from pdmp.targets import Target
from pdmp.targets.target import as_target

HOLED = torch.tensor([1.0, 2.0, math.nan])
AB = {"a": 0.0, "b": 1.0}


def square(x, *data):
    return (x**2).sum()


@pytest.mark.parametrize(
    ("x0", "message"),
    [
        (None, "needs a starting point"),
        ([], "empty"),
        ({}, "empty"),
        (np.zeros((2, 2)), r"shape \(2, 2\)"),
        ([0.0, math.nan], r"x\[1\]"),
        ([[1.0], [1.0, 2.0]], "cannot be read"),
        ("0", "real numbers"),
        ([1j], "real numbers"),
        ({1: 0.0}, "strings"),
    ],
)
def test_a_bad_start_is_refused(x0, message):
    with pytest.raises(InputError, match=message):
        Target(square).bind(x0)


def test_bad_arguments_are_refused():
    with pytest.raises(LimitError, match="100,000"):
        Target(square).bind(np.zeros(100_001))
    with pytest.raises(InputError, match=r"'sigam'.*'a', 'b'"):
        Target(square, support={"sigam": constraints.positive}).bind(AB)
    with pytest.raises(InputError, match="support must be one too"):
        Target(square, support=constraints.positive).bind(AB)
    with pytest.raises(InputError, match=r"args=\(data,\)"):
        Target(square, args=np.ones(3))
    with pytest.raises(InputError, match="from_log_density"):
        as_target(Normal(0.0, 1.0))
    with pytest.raises(InputError, match="real numbers"):
        Target(square, (pd.Series(["a", "b"]),)).bind([0.0])
    assert as_target(square).potential is square


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (HOLED, r"args\[0\] holds a NaN.*row 2"),
        ({"y": HOLED.tolist()}, r"args\[0\]\['y'\].*row 2"),
        (pd.DataFrame({"u": [1, 2, 3], "age": HOLED.numpy()}), r"'age'.*row 2"),
        (pd.Series([1, None], dtype="Int64", name="count"), r"'count'.*row 1"),
        (pd.Series([True, None], dtype="boolean"), "row 1"),
        (pl.Series("dose", [1, None]), r"'dose'.*row 1"),
        (np.ma.masked_equal([1, 9], 9), "row 1"),
        (np.array([[1.0, 2.0], [3.0, math.nan]]), r"row 1, at \[1, 1\]"),
    ],
)
def test_missing_data_are_named(data, message):
    with pytest.raises(TargetError, match=message):
        Target(lambda x, y: square(x - (y["y"] if isinstance(y, dict) else y)), (data,)).bind([0.0])


@pytest.mark.parametrize(
    ("potential", "x0", "message"),
    [
        (lambda x: x**2, [1, 2], r"scalar.*shape \(2,\)"),
        (lambda x: square(x.sub_(1)), [1], "Do not write into"),
        (lambda x: np.sum(x**2), [1], "not differentiable"),
        (lambda x: None, [1], "NoneType"),
        (lambda x: x[2] ** 2, [1, 2], "IndexError.*shapes"),
        (lambda x: x[0] ** 2 + x[1] ** 2, [1, 2, 3], r"does not depend on 'x\[2\]'"),
        (lambda x: torch.zeros(()), [1, 2], "does not depend on 'x'.*improper"),
        (lambda p: p["a"] ** 2, AB, "does not depend on 'b'"),
        (lambda x: square(x.detach()), [0, 0], "not differentiable in 'x'"),
        (lambda x: square(x).item(), [0, 0], "not differentiable"),
        (lambda x: np.sum(x.numpy() ** 2), [0, 0], "not differentiable"),
        (
            lambda p: p["a"] ** 2 + p["b"] ** 2 + math.exp(p["b"].item()),
            AB,
            "differentiable by autograd in 'b'",
        ),
        (lambda x: square(x) + square(torch.tensor([x[0].item()])), [0, 0], r"autograd in 'x\[0\]'"),
        (lambda x: square(x) + x[617].detach() ** 2, np.zeros(1000), r"autograd in 'x\[617\]'"),
        (lambda x: square(x * 1e-6) + square(x.detach() * 1e-6), [1e6], "autograd"),
        (lambda x: square(x * 1e6) + square(x.detach() * 1e6), [0.0], "autograd"),
        (lambda p: p["a"] ** 2 - p["b"].log(), {"a": 0, "b": 0}, "not finite.*'b'.*x0.*support="),
        (lambda x: square(x - HOLED), [0], r"missing values.*shape \(3,\).*\[2\]"),
        (lambda x: square(x).sqrt(), [0, 0], "gradient is not finite.*Start elsewhere"),
        (lambda x: x.exp().sum(), [1000], "exp overflowed"),
        (
            lambda p: p["a"] ** 2 + torch.where(p["b"] > 2, (p["b"] - 2).sqrt(), 0),
            AB,
            "NaN.*'b'.*torch.where",
        ),
        (
            lambda p: p["a"] ** 2 + torch.where(p["b"] > 0, p["b"].sqrt(), -p["b"]),
            AB,
            "NaN.*'b'.*torch.where",
        ),
        (lambda x: square(torch.nn.functional.dropout(x)), np.zeros(9), "different values"),
        (lambda x: square(x) + (x[1].log().isnan()), [1, 1], r"jumps by 1 in 'x\[1\]'"),
        (lambda x: -Categorical(x).logits[0] + square(x), [1, 1], "Categorical"),
        (lambda x: square(x - torch.randn(1)), [0], "different values"),
        (lambda p: -Normal(p["a"], p["b"]).log_prob(HOLED[:2]).sum(), AB, '"b": constraints.positive'),
        (lambda p: -Normal(p["b"], p["a"]).log_prob(HOLED[:2]).sum(), AB, '"a": constraints.positive'),
        (
            lambda p: p["a"] ** 2 - Exponential(1.0).log_prob(p["b"] * 2),
            {"a": 0, "b": -1},
            "Exponential.*outside",
        ),
        (lambda x: -Bernoulli(x).log_prob(torch.ones(1)).sum(), [1.5], r"constraints.interval\(0, 1\)"),
        (lambda x: -Dirichlet(torch.ones(2) * 2).log_prob(x), [0.5, 0.5], "constraints.simplex"),
        (
            lambda x: -Poisson(x.exp()).log_prob(torch.tensor([0.5])).sum(),
            [0],
            "Poisson.*0.5.*Check the data",
        ),
    ],
)
def test_a_bad_potential_is_refused_with_its_cause(potential, x0, message):
    with pytest.raises(TargetError, match=message):
        Target(potential).bind(x0)
    assert torch.get_default_dtype() == torch.float32


def test_binding_never_rewinds_the_generator_under_another_thread():
    drawn = []

    def potential(x):
        if not drawn:
            drawn.append(pool.submit(torch.rand, 4, dtype=torch.float64).result())
        return square(x)

    with ThreadPoolExecutor(1) as pool:
        Target(potential).bind([0.0])
    assert not torch.equal(torch.rand(4, dtype=torch.float64), drawn[0])


@pytest.mark.parametrize(
    ("potential", "x0", "ending"),
    [
        (lambda p: p["c"] ** 2, AB, "If 'c' is a parameter, give it a start in x0."),
        (lambda p: p["a"] ** 2, [0.0], "names and shapes that the function expects."),
        (lambda x: square(x - torch.ones(3)), [0, 0], "the shapes that the function expects."),
        (lambda x: x[torch.zeros(1)], [0.0], "is read as floats."),
        (lambda x: square(pd.DataFrame([[1.0]]) @ x), [0.0], "turns them into tensors."),
        (lambda x: square(x) + 1 // 0, [0.0], "by zero."),
        (lambda x: torch.sqaure(x), [0.0], "has no attribute 'sqaure'."),
    ],
)
@pytest.mark.filterwarnings("ignore:Using a non-tuple sequence")
def test_a_hint_is_given_only_where_it_applies(potential, x0, ending):
    with pytest.raises(TargetError) as caught:
        Target(potential).bind(x0)
    assert str(caught.value).endswith(ending)


def test_a_jacobian_does_not_hide_an_ignored_parameter():
    with pytest.raises(TargetError, match="does not depend on 'b'"):
        Target(lambda p: p["a"] ** 2, support={"b": constraints.positive}).bind(AB)


def test_a_bounded_parameter_may_be_flat():
    support = {"b": constraints.interval(0, 4)}
    for potential in (lambda p: p["a"] ** 2, lambda p: p["a"] ** 2 - Uniform(0.0, 4.0).log_prob(p["b"])):
        assert Target(potential, support=support).bind(AB).at(np.zeros(2))[:2].tolist() == [0, 0]


def noisy_cholesky(x):
    grid = torch.linspace(0, 1, 20)
    kernel = torch.exp(-((grid[:, None] - grid) ** 2) / x[0].exp()) * x[1].exp() + 1e-13 * torch.eye(20)
    factor = torch.linalg.cholesky(kernel)
    return (
        square(torch.linalg.solve_triangular(factor, grid.sin()[:, None], upper=False))
        + factor.diag().log().sum()
    )


@pytest.mark.parametrize(
    ("potential", "x0"),
    [
        (lambda x: x.abs().sum(), [0, 0]),
        (lambda x: (x[:, None] - torch.linspace(-1, 1, 5001)).abs().sum(), [0]),
        (lambda x: x.abs().max(), np.zeros(30)),
        (lambda x: square(x / torch.logspace(-6, 6, 13)), np.zeros(13)),
        (lambda x: torch.log1p((x * 1e6) ** 2).sum(), [0, 1e-6]),
        (lambda x: square((x - 1e12) * 1e-2), [1e12, 0]),
        (lambda x: square(x) + 1e15, [0, 1]),
        (lambda x: (square(x) + 1e13) - 1e13, [0, 1]),
        (lambda x: square(x) + (1e5 * x).sin().sum() / 1e5, [0]),
        (lambda x: square((x.abs() - 500).relu()), [0, 0]),
        (lambda x: square(x) + x.prod() ** 2, [0, 0, 0]),
        (lambda x: (x - x.max().detach()).exp().sum().log() + x.max().detach() + square(x), [0, 0]),
        (lambda x: x**2, 3),
        (lambda x: square(x) if x[0] > 0 else 2 * square(x), [1]),
        (lambda x: -Normal(0.0, (1e3 * x).exp()).log_prob(torch.ones(1)).sum(), [0]),
        (lambda x: square(x) - Bernoulli((1e3 * x).sigmoid()).log_prob(torch.ones(1)).sum(), [0]),
        (lambda x: torch.where(x.abs() < 1, x**2 / 2, x.abs() - 0.5).sum(), [0, 3]),
        (lambda x: (x.sign() * x * 1e6).sum() + x[x.argmax()], [0, 3]),
        (lambda x: torch.vmap(lambda y: torch.where(y > 0, y, -2 * y))(x).sum(), [0, 3]),
        (lambda x: square(torch.func.grad(lambda y: y.cosh().sum())(x)), [0, 3]),
        (noisy_cholesky, [0, 0]),
    ],
)
def test_awkward_but_sound_potentials_raise_no_alarm(potential, x0):
    model = Target(potential).bind(x0)
    check_derivatives(model, model.start + 0.37)
    assert np.isfinite(model.at(model.start)).all()


@pytest.mark.parametrize(
    ("gradient", "message"),
    [
        (lambda x: x[:1], r"shape of x0, \(2,\)"),
        (lambda x: x * math.nan, "gradient is not finite"),
        (lambda x: x + np.random.default_rng().random(), "different values"),
        (lambda x: x * [1, 0], r"does not depend on 'x\[1\]'"),
    ],
)
def test_a_bad_black_box_is_refused(gradient, message):
    with pytest.raises(TargetError, match=message):
        Target.from_gradient(gradient).bind([1.0, 1.0])


def test_a_wall_is_explained_from_either_side():
    model = Target(lambda p: p["a"] ** 2 + torch.where(p["b"] < 7, p["b"] ** 2, math.nan)).bind(AB)
    for b in (7 - 1e-10, 8.0):
        explanation = explain(model, np.array([0.0, b]))
        assert "for 'b'" in explanation
        assert "hard wall" in explanation
        assert 'support={"b"' in explanation


def test_a_parameter_lost_at_the_edge_of_its_support_is_explained():
    model = Target(lambda x: 0.9 * torch.log1p(-x.sum()), support=constraints.unit_interval).bind([0.5])
    assert "edge of its support" in explain(model, np.array([40.0]))
