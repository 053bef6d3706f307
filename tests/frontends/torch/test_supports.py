import numpy as np
import pytest
import torch
from torch.distributions import constraints

from pdmp.errors import InputError
from pdmp.frontends.torch.context import torch_context
from pdmp.frontends.torch.supports.bijection_choice import bijection_for
from pdmp.targets import Target, ordered, positive_ordered


def everything(value):
    return value


def lower_triangle(offset):
    return lambda value: value[(..., *torch.tril_indices(*value.shape[-2:], offset))]


# Each support, a shape, and the elements of a value on which its density is defined.
CASES = [
    (constraints.real, (2,), everything),
    (constraints.positive, (), everything),
    (constraints.greater_than(-2.5), (2,), everything),
    (constraints.less_than(0.1), (2, 2), everything),
    (constraints.unit_interval, (2,), everything),
    (constraints.interval(0.1, 0.7), (3,), everything),
    (constraints.interval(torch.tensor([0.0, -1.0]), 4.0), (2,), everything),
    (constraints.interval(1.0, float("inf")), (2,), everything),
    (constraints.independent(constraints.positive, 1), (2,), everything),
    (constraints.cat([constraints.real, constraints.positive], -1, [1, 2]), (3,), everything),
    (ordered, (2, 3), everything),
    (positive_ordered, (3,), everything),
    (constraints.simplex, (2, 4), lambda value: value[..., :-1]),
    (constraints.corr_cholesky, (4, 4), lower_triangle(-1)),
    (constraints.corr_cholesky, (2, 3, 3), lower_triangle(-1)),
    (constraints.lower_cholesky, (3, 3), lower_triangle(0)),
    (constraints.positive_definite, (3, 3), lower_triangle(0)),
]


@pytest.mark.parametrize(("support", "shape", "free"), CASES)
def test_a_bijection_lands_in_its_support_inverts_and_has_the_right_jacobian(support, shape, free):
    with torch_context():
        bijection = bijection_for("p", support, shape)
        z = torch.tensor(np.random.default_rng(0).normal(size=bijection.free_shape(shape)))
        value, terms = bijection.forward(z)
        jacobian = torch.autograd.functional.jacobian(lambda z: free(bijection.forward(z)[0]), z)
        assert value.shape == shape
        assert support.check(value).all()
        torch.testing.assert_close(bijection.inverse(value), z)
        expected = jacobian.reshape(z.numel(), -1).slogdet().logabsdet.item()
        assert (0.0 if terms is None else terms.sum().item()) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize(("support", "shape", "free"), CASES)
def test_constraining_many_points_is_constraining_each(support, shape, free):
    with torch_context():
        bijection = bijection_for("p", support, shape)
        start = bijection.forward(torch.zeros(bijection.free_shape(shape)))[0]
    model = Target(lambda p: (p["p"] ** 2).sum(), support={"p": support}).bind({"p": start})
    z = np.random.default_rng(1).normal(size=(2, 3, model.dimension))
    draws = model.constrain(z)["p"]
    assert draws.shape == (2, 3, *shape)
    assert not np.shares_memory(draws, z)
    np.testing.assert_allclose(draws[1, 2], model.constrain(z[1, 2])["p"], rtol=1e-13)


def test_python_bounds_are_exact():
    model = Target(lambda x: x.sum(), support=constraints.interval(0.1, 0.7)).bind([0.4])
    assert model.constrain(np.array([-800.0]))["x"][0] == 0.1
    assert model.constrain(model.start)["x"][0] == pytest.approx(0.4, rel=1e-15)


def test_a_simplex_rounded_to_float32_is_a_valid_start():
    model = Target(lambda x: -x.log().sum(), support=constraints.simplex).bind(torch.ones(3) / 3)
    np.testing.assert_allclose(model.start, 0.0, atol=1e-7)


@pytest.mark.parametrize(
    ("support", "start", "message"),
    [
        (constraints.positive, -1.0, "outside the support of 'p'"),
        (constraints.positive, 0, "edge of the support of 'p'"),
        (constraints.less_than(1.0), 2.0, "outside"),
        (constraints.interval(0.1, 0.7), 0.7, "edge"),
        (constraints.interval(0.7, 0.1), 0.5, "empty"),
        (constraints.interval(torch.zeros(3), 1.0), [0.5, 0.5], "do not fit"),
        (constraints.simplex, [0.5, 0.6], "outside"),
        (constraints.simplex, [1.0, 0.0], "edge"),
        (constraints.simplex, 1.0, "needs a vector"),
        (ordered, [0, 0], "edge"),
        (ordered, [1, 0], "outside"),
        (positive_ordered, [-1, 1], "outside"),
        (constraints.corr_cholesky, np.ones((2, 2)) / 2, "outside"),
        (constraints.positive_definite, -np.eye(2), "outside"),
        (constraints.dependent, 1.0, "fixed support"),
        (constraints.symmetric, np.eye(2), "No map"),
        ("positive", 1.0, "not a constraint"),
        (constraints.interval, 1.0, "not a constraint"),
    ],
)
def test_a_bad_support_or_a_start_outside_it_is_refused(support, start, message):
    with pytest.raises(InputError, match=message):
        Target(lambda p: (p["p"] ** 2).sum(), support={"p": support}).bind({"p": start})


REAL_AND_POSITIVE = [constraints.real, constraints.positive]


@pytest.mark.parametrize(
    ("support", "positive"),
    [
        (constraints.stack(REAL_AND_POSITIVE), [False, True]),
        (constraints.stack(REAL_AND_POSITIVE), [[False, False], [True, True]]),
        (constraints.stack(REAL_AND_POSITIVE, 1), [[False, True]] * 3),
        (constraints.stack(REAL_AND_POSITIVE, -2), [[False] * 3, [True] * 3]),
        (constraints.cat(REAL_AND_POSITIVE, 0, [2, 1]), [False, False, True]),
        (constraints.cat(REAL_AND_POSITIVE, 1, [1, 2]), [[False, True, True]] * 2),
    ],
)
def test_stack_and_cat_act_on_the_axis_of_the_parameter(support, positive):
    positive = np.array(positive)
    model = Target(lambda p: (p["t"] ** 2).sum(), support={"t": support}).bind({"t": np.ones(positive.shape)})
    z = np.random.default_rng(0).normal(size=(2, 5, *positive.shape))
    values = np.where(positive, np.exp(z), z)
    np.testing.assert_allclose(model.constrain(z.reshape(2, 5, -1))["t"], values)
    expected = (values[0, 0] ** 2).sum() - z[0, 0][positive].sum()
    assert model.at(z[0, 0].ravel())[-1] == pytest.approx(expected)


def test_a_stack_may_hold_a_simplex_and_must_fit_the_start():
    support = {"t": constraints.stack([constraints.simplex, constraints.positive])}
    start = [[0.2, 0.3, 0.5], [1.0, 2.0, 3.0]]
    target = Target(lambda p: (p["t"] ** 2).sum(), support=support)
    model = target.bind({"t": start})
    assert model.dimension == 5
    np.testing.assert_allclose(model.constrain(model.start[None])["t"], [start])
    with pytest.raises(InputError, match="2 elements along axis 0"):
        target.bind({"t": [*start, start[1]]})
