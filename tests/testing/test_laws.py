import attrs
import numpy as np
import pytest
from hypothesis import given, settings

import pdmp
from pdmp import testing
from pdmp.testing import assert_balanced, assert_dominates, assert_flow, known_targets
from tests.testing.faults import FAULTS

SAMPLERS = [
    pdmp.ZigZag(),
    pdmp.BouncyParticle(persistence=0.5),
    pdmp.Boomerang(),
    pdmp.ForwardEventChain(),
    pdmp.CoordinateSampler(),
    pdmp.SpeedUpZigZag(),
    pdmp.StickyZigZag(1.0),
    pdmp.SubsampledZigZag(),
]


@pytest.mark.parametrize("flow", [pdmp.LinearDynamics(), pdmp.EllipticDynamics(), pdmp.SpeedUpDynamics()])
@given(state=testing.states())
def test_shipped_flows_keep_their_laws(flow, state):
    assert_flow(flow, state, seed=1)


class Euler(pdmp.EllipticDynamics):
    def flow(self, state, duration, out):
        out.position[:] = state.position + duration * state.velocity
        out.velocity[:] = state.velocity - duration * state.position


class NoVelocity(pdmp.LinearDynamics):
    def flow(self, state, duration, out):
        out.position[:] = state.position + duration * state.velocity


class InPlace(pdmp.LinearDynamics):
    def flow(self, state, duration, out):
        state.position += duration * state.velocity
        out.assign(state)


class NoResidual(pdmp.SpeedUpDynamics):
    residual = pdmp.Dynamics.residual


class NotStraight(pdmp.EllipticDynamics):
    straight = True


@pytest.mark.parametrize(
    ("flow", "law"),
    [
        (Euler, "by their sum"),
        (NoVelocity, "flowing by 0"),
        (InPlace, "must not write"),
        (NoResidual, "residual potential changes"),
        (NotStraight, "says that it is straight"),
    ],
)
def test_a_wrong_flow_is_told_which_law_it_breaks(flow, law):
    with pytest.raises(AssertionError, match=f"{flow.__name__} breaks.*{law}"):
        assert_flow(flow(), seed=1)


@pytest.mark.parametrize("sampler", SAMPLERS, ids=pdmp.Sampler.name)
def test_shipped_rates_and_kernels_balance(sampler):
    assert_balanced(sampler, known_targets(rows=sampler.build().rate.is_random())[1], seed=1)


@pytest.mark.parametrize("fault", [name for name in FAULTS if name != "low bound"])
def test_a_wrong_rate_or_kernel_does_not_balance(fault):
    law = "Refreshment changes" if fault == "wrong refreshment" else "do not balance"
    with pytest.raises(AssertionError, match=f"{law}.*standard errors"):
        assert_balanced(FAULTS[fault], seed=1)


@pytest.mark.parametrize("sampler", [FAULTS["low bound"], pdmp.ZigZag(bound=pdmp.HessianBound(1.0))])
def test_a_low_bound_does_not_dominate(sampler):
    with pytest.raises(AssertionError, match=r"Bound (fails|does not dominate the rate) on 'correlated'"):
        assert_dominates(sampler, seed=1)


def test_a_bound_that_refuses_every_window_fails():
    class Refusing(pdmp.ConstantBound):
        def plan(self, ray, memory, envelope):
            ray.refuse(1.0)

    with pytest.raises(AssertionError, match="refuses"):
        assert_dominates(pdmp.ZigZag(bound=Refusing(1.0)), seed=1, windows=2)


@settings(max_examples=12)
@given(testing.targets(2), testing.states(2, pdmp.SignVelocities()))
def test_the_strategies_feed_the_laws(target, state):
    assert np.all(np.abs(state.velocity) == 1)
    simulator = attrs.evolve(pdmp.ZigZag().build(), bound=pdmp.GridBound())
    assert_dominates(simulator, target, state, seed=1, windows=8)
    assert_balanced(simulator, target, state, seed=1, draws=500)


def test_bad_input():
    with pytest.raises(pdmp.InputError, match="State"):
        assert_flow(pdmp.LinearDynamics(), np.zeros(3))
    with pytest.raises(pdmp.InputError, match="has 2 coordinates"):
        assert_balanced(pdmp.ZigZag(), known_targets(3), pdmp.State([0, 0], [1, 1]))
    with pytest.raises(pdmp.InputError, match="takes a law"):
        testing.states(3, pdmp.Flip())
