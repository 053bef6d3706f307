"""Event times against their exact law, honest counts, and paths that do not depend on how they are run."""

import subprocess
import sys

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pdmp
from pdmp.bounds.envelope import Envelope
from pdmp.compiler.objects.mirror import Mirror
from pdmp.density.oracle import Oracle
from pdmp.density.preconditioner import Preconditioner
from pdmp.engine.run import Run
from tests.helpers import NORMAL, normal, python_run

ALARM = 1e-5  # for each example of a property, so that a whole test has a false alarm about once in 10,000


def bare_run(simulator, state, target=NORMAL, **options):
    oracle = Oracle(target.bind(state.position), "python")
    identity = Preconditioner.identity(len(state.position))
    return Run(simulator, oracle, identity, state, np.random.default_rng(1), **options)


def first_event_times(bound, start, count=1000):
    """On a standard normal, from `start` at speed 1, the rate is max(0, start + t)."""
    state, times = pdmp.State([start], [1.0]), []
    run = bare_run(pdmp.ZigZag(bound=bound).build(), state)
    for event in range(1, count + 1):
        run.place(state)
        run.process.time, run.process.limits.events = 0.0, event
        run.process.advance()
        times.append(run.process.time)
    return np.array(times)


def p_value(times, start):
    hazard = (np.maximum(start + times, 0) ** 2 - max(start, 0) ** 2) / 2
    return stats.kstest(hazard, "expon").pvalue


@pytest.mark.parametrize(
    "bound", [pdmp.BrentBound(0.7), pdmp.AdaptiveBound(), pdmp.ConstantBound(8.0)], ids=repr
)
@settings(max_examples=5)
@given(start=st.floats(-2, 2))
def test_event_times_follow_the_exact_law(bound, start):
    assert p_value(first_event_times(bound, start), start) > ALARM


def test_the_law_of_event_times_rejects_a_shifted_rate():
    assert p_value(first_event_times(pdmp.AdaptiveBound(), 0.3), 0.0) < ALARM


@settings(max_examples=10)
@given(ends=st.lists(st.tuples(st.floats(-3, 3), st.floats(-3, 3)), min_size=1, max_size=4))
def test_proposals_are_a_poisson_process_under_the_envelope(ends):
    envelope, rng, grid = Envelope.empty(4), np.random.default_rng(1), np.linspace(0, 2, 2001)
    envelope.chords(*np.transpose(ends), 2.0)
    envelope.lift(0.2)
    heights = np.array([envelope.at(t) for t in grid])
    area = np.append(0, np.cumsum(heights[1:] + heights[:-1]) / 2000)
    points = []
    for _ in range(1000):
        envelope.open()
        while (t := envelope.propose(rng)) < np.inf:
            points.append(t)
    assert abs(len(points) - 1000 * area[-1]) < 4.5 * np.sqrt(1000 * area[-1])
    assert stats.kstest(np.interp(points, grid, area) / area[-1], "uniform").pvalue > ALARM


@pytest.mark.parametrize(
    "sampler", [pdmp.AutomaticZigZag(2.5), pdmp.ZigZag(), pdmp.ForwardEventChain()], ids=repr
)
def test_both_engines_give_the_same_first_events(sampler):
    python, compiled = (
        sampler.build().run(normal, [0.5, -0.3], pdmp.Stop(events=100), seed=1, engine=engine)
        for engine in ("python", "compiled")
    )
    assert (python.engine, compiled.engine, python.stats) == ("python", "compiled", compiled.stats)
    for name in ("times", "positions", "velocities"):
        np.testing.assert_allclose(getattr(python, name), getattr(compiled, name), rtol=0, atol=1e-6)


@pytest.mark.parametrize("sampler", [pdmp.ZigZag(), pdmp.Boomerang(), pdmp.StickyZigZag(1.0)], ids=repr)
def test_pauses_do_not_change_the_path(sampler):
    simulator = sampler.build()
    runs = [bare_run(simulator, pdmp.State([0.5, 1.0], [1.0, -1.0]), keep_events=True) for _ in range(2)]
    runs[0].advance(pdmp.Stop(events=400))
    for gradients in range(1, 2000, 3):
        runs[1].advance(pdmp.Stop(events=400, gradients=gradients))
    runs[1].advance(pdmp.Stop(events=400))
    np.testing.assert_array_equal(*(pdmp.Skeleton.of(run).positions for run in runs))


@pytest.mark.parametrize("engine", ["python", "compiled"])
@pytest.mark.parametrize(
    "sampler", [pdmp.AutomaticZigZag(1.0), pdmp.AutomaticZigZag(), pdmp.ZigZag()], ids=repr
)
def test_every_gradient_is_counted(sampler, engine):
    calls = []
    target = pdmp.Target.from_gradient(lambda x: calls.append(1) or x)
    path = sampler.build().run(target, [0.5, 1.0], pdmp.Stop(events=1000), seed=1, engine=engine)
    assert path.engine == engine
    assert (path.stats + path.warmup_stats).gradient_evaluations == len(calls)


def test_sample_counts_every_gradient_too():
    calls = []
    result = pdmp.sample(pdmp.Target.from_gradient(lambda x: calls.append(1) or x), [0.5, 1.0], seed=1)
    assert (result.stats + result.warmup_stats).gradient_evaluations == len(calls)


def test_a_loose_bound_is_dropped_for_a_shorter_window():
    # At the far end of the first window the rate is e^100.
    steep = pdmp.Target.from_gradient(lambda x: np.exp(x) - 1)
    assert python_run(pdmp.AutomaticZigZag(t_max=100.0), steep, [0.0], v0=[1], events=3).stats.events == 3


def test_a_bound_that_sets_no_window_is_named():
    @attrs.frozen
    class Idle(pdmp.BoundStrategy):
        def plan(self, ray, memory, envelope):
            pass

    with pytest.raises(pdmp.CompositionError, match=r"Idle\.plan must set an envelope"):
        python_run(pdmp.ZigZag(bound=Idle()), events=3)


USERS_SCRIPT = """
import attrs, numpy as np, pdmp

@attrs.frozen
class Ends(pdmp.BoundStrategy):
    horizon: float

    def plan(self, ray, memory, envelope):
        envelope.constant(max(ray.rate(0.0), ray.rate(self.horizon)), self.horizon)

simulator = attrs.evolve(pdmp.AutomaticZigZag(1.0).build(), bound=Ends(1))
a, b = (
    simulator.run(lambda x: x @ x / 2, [0.5, 1.0], pdmp.Stop(events=100), seed=1, engine=engine)
    for engine in ("python", "compiled")
)
print(a.engine, b.engine, np.abs(a.positions - b.positions).max() < 1e-6)
"""


@pytest.mark.slow
def test_a_bound_in_a_users_script_runs_on_both_engines(tmp_path):
    (script := tmp_path / "mine.py").write_text(USERS_SCRIPT)
    assert subprocess.check_output([sys.executable, script], text=True).split() == [
        "python",
        "compiled",
        "True",
    ]


@pytest.mark.parametrize("bound", [pdmp.AdaptiveBound(), pdmp.ProvedBound()], ids=str)
def test_one_compiled_loop_serves_every_model(bound):
    def layout_for(problem):
        oracle = Oracle(problem.target.bind(problem.x0), "compiled")
        simulator = pdmp.ZigZag(bound=bound).build()
        rng = np.random.default_rng(0)
        start = simulator.start(problem.x0, rng)
        run = Run(simulator, oracle, Preconditioner.identity(len(problem.x0)), start, rng)
        return Mirror(run.process).layout.digest

    assert layout_for(pdmp.gallery.lt2()) == layout_for(pdmp.gallery.weibull())
