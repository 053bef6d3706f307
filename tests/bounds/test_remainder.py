import attrs
import numpy as np
import pytest

import pdmp
from pdmp import gallery
from pdmp.density.oracle import Oracle
from pdmp.density.preconditioner import Preconditioner
from pdmp.engine.run import Run
from pdmp.state import State
from pdmp.subsampling.mode import find_mode
from tests.tall_problems import oracle_of, two_groups


def whitened_run(target, x0, position):
    oracle = Oracle(target.bind(x0), "compiled")
    state = State(position, np.ones(len(x0)))
    simulator = pdmp.SubsampledZigZag().build()
    return Run(simulator, oracle, find_mode(oracle).laplace(), state, np.random.default_rng(0))


def test_it_holds_with_room_to_spare_and_a_low_level_is_raised():
    problem = gallery.weibull(22_000)
    run = whitened_run(problem.target, problem.x0, np.zeros(4))
    levels = run.process.bound_memory.levels
    fitted = levels.copy()
    run.advance(pdmp.Stop(events=50_000))
    assert run.stats.bound_violations == 0
    np.testing.assert_array_equal(levels, fitted)
    levels[:] = 0.0
    run.advance(pdmp.Stop(events=100_000))
    assert np.all(levels > 0.05 * fitted)


def test_far_out_the_full_data_bring_the_particle_in():
    target, mean, _ = two_groups(5000, 32, 4)
    run = whitened_run(target, mean, np.array([60.0, -40.0]))
    run.advance(pdmp.Stop(events=1))
    assert run.stats.row_gradients >= 5032
    run.advance(pdmp.Stop(events=200))
    assert np.abs(run.particle.position).max() < 5
    assert run.stats.bound_violations == 0


def test_a_start_that_would_take_minutes_warns_but_an_x0_that_is_not_used_does_not():
    target, mean, _ = two_groups(5000, 32, 4)
    pdmp.sample(target, [0.0, 1e5], sampler=pdmp.SubsampledZigZag(), chains=1, seed=1)
    with pytest.warns(pdmp.FallbackWarning, match="standard deviations from the mode"):
        whitened_run(target, mean, np.array([1e5, 0.0])).calibrate()


def test_bad_compositions():
    with pytest.raises(pdmp.CompositionError, match="needs a SubsampledRate"):
        pdmp.ZigZag(bound=pdmp.RemainderBound()).build()
    with pytest.raises(pdmp.CompositionError, match="straight"):
        attrs.evolve(pdmp.SubsampledZigZag().build(), dynamics=pdmp.SpeedUpDynamics())
    with pytest.raises(pdmp.CompositionError, match="wraps a BoundStrategy"):
        pdmp.RemainderBound(2.0)


@attrs.frozen
class Timid(pdmp.BoundStrategy):
    """Far too low until it is repaired."""

    def init(self, ray):
        return np.zeros(1)

    def plan(self, ray, memory, envelope):
        envelope.constant(0.5, min(1.0, ray.reach))

    def repair(self, ray, memory, envelope, proposal):
        memory[0] += 1
        envelope.constant(2.0 * proposal.total, envelope.horizon)

    def effort(self):
        return 7.0

    def check(self, simulator):
        self.require_exact_rate(simulator)
        if simulator.kernel.velocities().isotropic:
            raise pdmp.CompositionError("Timid goes with the Zig-Zag only.")


@pytest.mark.slow
def test_the_inner_bound_is_asked_about_repair_assertion_effort_and_company():
    target, mean, _ = two_groups(3000, 32, 9)
    bound = pdmp.RemainderBound(Timid())
    simulator = pdmp.SubsampledZigZag(bound=bound).build()
    start = pdmp.State(mean, np.ones(2))
    run = Run(simulator, oracle_of(target, mean), Preconditioner.identity(2), start, np.random.default_rng(1))
    run.advance(pdmp.Stop(events=50))
    assert run.process.bound_memory.inner[0] == run.stats.bound_violations > 0
    assert (bound.effort(), bound.asserted) == (7.0, False)
    with pytest.raises(pdmp.CompositionError, match="Zig-Zag only"):
        attrs.evolve(simulator, rate=pdmp.SubsampledRate(pdmp.BounceRate()), kernel=pdmp.Reflect())
    asserted = attrs.evolve(simulator, bound=pdmp.RemainderBound(pdmp.ConstantBound(0.5)))
    with pytest.raises(pdmp.BoundViolationError):
        asserted.run(target, mean, pdmp.Stop(events=1000), seed=1, engine="compiled")
