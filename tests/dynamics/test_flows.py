import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import pdmp
from pdmp.testing import states

FIELDS = {
    pdmp.LinearDynamics(): lambda x, v: (v, 0 * v),
    pdmp.EllipticDynamics(): lambda x, v: (v, -x),
    pdmp.SpeedUpDynamics(): lambda x, v: (np.sqrt(1 + x @ x) * v, 0 * v),
}
DURATIONS = st.floats(0.0, 1.0)


def after(dynamics, state, duration):
    out = state.copy()
    dynamics.flow(state, duration, out)
    return out


def flat(state):
    return np.concatenate([state.position, state.velocity])


@pytest.mark.parametrize("dynamics", FIELDS, ids=repr)
@given(state=states(), s=DURATIONS, t=DURATIONS)
def test_the_flow_is_a_semigroup(dynamics, state, s, t):
    twice = after(dynamics, after(dynamics, state, s), t)
    np.testing.assert_allclose(flat(twice), flat(after(dynamics, state, s + t)), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("dynamics", FIELDS, ids=repr)
def test_the_flow_solves_its_equation(dynamics):
    state = pdmp.State([2.0, -0.5, 0.1], [-1.0, 0.7, 1.0])
    solved = solve_ivp(
        lambda t, y: np.concatenate(FIELDS[dynamics](y[:3], y[3:])),
        (0, 1.3),
        flat(state),
        rtol=1e-11,
        atol=1e-11,
    )
    np.testing.assert_allclose(flat(after(dynamics, state, 1.3)), solved.y[:, -1], atol=1e-8)
