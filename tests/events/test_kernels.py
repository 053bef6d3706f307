import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pdmp
from pdmp.testing import states

GRADIENTS = st.lists(st.floats(0.1, 5) | st.floats(-5, -0.1), min_size=3, max_size=3).map(np.array)


def jumped(kernel, state, kind, coordinate=0, gradient=(0.0, 0.0, 0.0)):
    out = state.copy()
    kernel.jump(out, pdmp.Event(kind, coordinate, np.array(gradient)), np.random.default_rng(1))
    return out


@given(state=states(), i=st.integers(0, 2))
def test_a_flip_is_an_involution_that_changes_one_coordinate(state, i):
    once = jumped(pdmp.Flip(), state, pdmp.FLIP, i)
    assert np.flatnonzero(once.velocity != state.velocity).tolist() == [i]
    np.testing.assert_array_equal(once.position, state.position)
    np.testing.assert_array_equal(jumped(pdmp.Flip(), once, pdmp.FLIP, i).velocity, state.velocity)


@given(state=states(velocities=pdmp.GaussianVelocities()), g=GRADIENTS)
def test_a_reflection_is_an_involution_that_reverses_the_slope(state, g):
    once = jumped(pdmp.Reflect(), state, pdmp.BOUNCE, gradient=g)
    assert once.velocity @ g == pytest.approx(-state.velocity @ g, abs=1e-9)
    np.testing.assert_allclose(
        jumped(pdmp.Reflect(), once, pdmp.BOUNCE, gradient=g).velocity, state.velocity, atol=1e-9
    )


@pytest.mark.parametrize("kernel", [pdmp.Forward(), pdmp.SwitchAxis()], ids=repr)
@given(data=st.data(), g=GRADIENTS)
def test_a_bounce_heads_downhill_with_a_velocity_of_the_law(kernel, data, g):
    velocity = jumped(
        kernel, data.draw(states(velocities=kernel.velocities())), pdmp.BOUNCE, gradient=g
    ).velocity
    assert velocity @ g < 0
    assert kernel.velocities().objection(velocity) is None


@given(state=states(velocities=pdmp.SignVelocities()), i=st.integers(0, 2))
def test_a_stuck_coordinate_leaves_the_way_it_was_going(state, i):
    kernel = pdmp.Stick(pdmp.Flip())
    stuck = jumped(kernel, state, pdmp.STICK, i)
    assert stuck.position[i] == stuck.velocity[i] == 0
    np.testing.assert_array_equal(jumped(kernel, stuck, pdmp.UNSTICK, i).velocity, state.velocity)
