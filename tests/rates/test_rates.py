import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import pdmp
from pdmp.testing import states
from tests.helpers import python_run, ray_of


def potential(x):
    return torch.sum(x**4) / 4 + torch.sin(x[0] * x[1]) + x[2] * x[0]


def gradient(x):
    cos = np.cos(x[0] * x[1])
    return x**3 + [x[1] * cos + x[2], x[0] * cos, x[0]]


def coordinate_rates(rate, state):
    ray = ray_of(rate, pdmp.Target.from_gradient(gradient), state)
    signed = np.empty(ray.size)
    ray.signed(0.0, signed)
    return np.maximum(signed, 0).reshape(-1, 3).sum(axis=0)


RATES = [
    pdmp.CanonicalRate(),
    pdmp.ExcessRate(0.7),
    pdmp.ExcessRate([0.0, 1.0, 2.5]),
    pdmp.ExcessRate(lambda x, v: x**2),
    pdmp.ExcessRate(lambda x, v: 1.0 + np.sin(x[0])),
]


@pytest.mark.parametrize("rate", RATES)
@given(state=states(), i=st.integers(0, 2))
def test_a_flip_changes_the_rate_by_the_slope_of_the_potential(rate, state, i):
    flipped = state.copy()
    flipped.velocity[i] *= -1
    (slopes,) = torch.autograd.grad(potential(x := torch.tensor(state.position, requires_grad=True)), x)
    change = coordinate_rates(rate, state)[i] - coordinate_rates(rate, flipped)[i]
    assert change == pytest.approx(state.velocity[i] * float(slopes[i]), abs=1e-9)


def test_gamma_adds_to_each_coordinate():
    state = pdmp.State([1.0, -2.0, 0.5], [1.0, 1.0, -1.0])
    extra = [coordinate_rates(rate, state) - coordinate_rates(RATES[0], state) for rate in RATES[1:]]
    np.testing.assert_allclose(extra, [[0.7] * 3, [0, 1, 2.5], [1, 4, 0.25], [1 + np.sin(1)] * 3], atol=1e-12)


@pytest.mark.slow
def test_a_function_of_the_state_gives_one_path_on_both_engines():
    simulator = pdmp.ZigZag(rate=pdmp.ExcessRate(lambda x, v: 0.5 * np.abs(x))).build()
    paths = [
        simulator.run(potential, [0.1, 0.2, 0.3], pdmp.Stop(events=60), seed=3, engine=engine)
        for engine in ("python", "compiled")
    ]
    np.testing.assert_allclose(paths[0].positions, paths[1].positions, atol=1e-6)


@pytest.mark.parametrize("gamma", [-1.0, np.nan, [[1.0]], [], "high"])
def test_a_bad_gamma_is_refused(gamma):
    with pytest.raises(pdmp.InputError, match="gamma"):
        pdmp.ExcessRate(gamma)


def test_a_gamma_that_is_negative_or_of_the_wrong_length_is_refused_in_the_run():
    with pytest.raises(pdmp.InputError, match="negative"):
        python_run(pdmp.ZigZag(rate=pdmp.ExcessRate(lambda x, v: -1.0)), events=5)
    with pytest.raises(pdmp.CompositionError, match="3 values for 2"):
        python_run(pdmp.ZigZag(rate=pdmp.ExcessRate([1, 2, 3])), events=5)


@pytest.mark.parametrize(
    ("kappa", "message"),
    [
        ({"gamma": 1.0}, "matches no"),
        ({"beta": [1.0, 2.0, 3.0]}, "3 values for 2"),
        ({"sigma": 1.0}, "'sigma' has a support"),
        (-1.0, "must be positive"),
    ],
)
def test_a_bad_kappa_is_refused(kappa, message):
    support = {"sigma": torch.distributions.constraints.positive}
    target = pdmp.Target(lambda p: (p["beta"] ** 2).sum() + p["sigma"], support=support)
    with pytest.raises(pdmp.InputError, match=message):
        pdmp.sample(target, {"beta": [0, 0], "sigma": 1}, sampler=pdmp.StickyZigZag(kappa), engine="python")
