"""What a part may reach, remember and say, each on both engines."""

import math

import attrs
import numpy as np
import pytest
import torch

import pdmp
from tests.helpers import errors, normal

MEAN, SD = np.array([3.0, -20.0]), np.array([0.5, 8.0])
TEST, PASSED, FAILED = range(100, 103)
ZIGZAG = pdmp.ZigZag().build()
both_engines = pytest.mark.parametrize("engine", ["python", "compiled"])


def insist(condition):
    """An assertion that compiles, which one that pytest has rewritten does not."""
    if not condition:
        raise AssertionError


def quartic(x):
    return (x**4).sum()


def shifted(x):
    return normal((x - torch.tensor(MEAN)) / torch.tensor(SD))


@attrs.frozen
class Metronome(pdmp.ZeroRate):
    """Rings once a unit of time."""

    fresh: bool = False

    def kinds(self):
        return {TEST}

    def clock(self, memory, state, rng, event):
        event.kind = TEST
        event.needs_gradient = self.fresh
        return 1.0


@attrs.frozen
class WithStart(pdmp.GaussianVelocities):
    def extra_size(self, dimension):
        return dimension

    def condition(self, state, rng):
        state.extra[:] = state.position


@attrs.frozen
class RandomWalkTest(pdmp.EventKernel):
    """Random-walk Metropolis: the straight flow proposes, and this tests against the start in `extra`."""

    def init(self, target):
        return np.zeros(1)

    def velocities(self):
        return WithStart()

    def draw_kinds(self):
        return {PASSED, FAILED}

    def jump(self, state, event, rng):
        self.memory[0] += 1
        rise = self.target.evaluate(state.position, event.scratch) - self.target.evaluate(
            state.extra, event.scratch
        )
        event.kind = PASSED if rise < rng.standard_exponential() else FAILED
        if event.kind == FAILED:
            state.position[:] = state.extra
        state.extra[:] = state.position
        for i in range(len(state.velocity)):
            state.velocity[i] = rng.standard_normal()


WALK = pdmp.PDMPSimulator(pdmp.LinearDynamics(), Metronome(), pdmp.ZeroBound(), RandomWalkTest())


def test_an_adjusted_sampler_gives_only_valid_draws_through_a_learned_preconditioner(tmp_path):
    options = {"sampler": pdmp.Preconditioned(WALK), "seed": 1, "engine": "compiled", "keep_skeleton": True}
    result = pdmp.sample(shifted, MEAN, stop=pdmp.Stop(events=20_000), **options)
    assert errors(result.draws["x"], MEAN, SD) < 4
    assert result.stats.events_by_kind.keys() == {PASSED, FAILED}
    assert result.stats.gradient_evaluations == pytest.approx(2 * result.stats.events, rel=0.01)
    # The Fisher scale of a Gaussian is exact. An axis whose draws look wide is then stretched by up to 3.
    stretch = result.adaptation[0]["scale"] / SD
    assert np.all((stretch > 0.99) & (stretch < 3.0))
    assert np.sqrt(np.diag(result.skeletons[0].cov())) == pytest.approx(SD, rel=0.06)
    for events in (10_000, 20_000):
        resumed = pdmp.sample(
            shifted, MEAN, stop=pdmp.Stop(events=events), checkpoint=tmp_path / "run", **options
        )
    np.testing.assert_array_equal(resumed.draws["x"], result.draws["x"])


@both_engines
def test_a_path_resumes_exactly_with_its_extra_state_and_memory(engine, tmp_path):
    whole = WALK.run(normal, [0.0, 0.0], pdmp.Stop(events=60), seed=1, engine=engine)
    WALK.run(normal, [0.0, 0.0], pdmp.Stop(time=20.5), seed=1, engine=engine).save(tmp_path / "path")
    resumed = WALK.run(
        normal, [0.0, 0.0], pdmp.Stop(events=60), resume=pdmp.load(tmp_path / "path"), engine=engine
    )
    np.testing.assert_array_equal(resumed.positions, whole.positions)
    np.testing.assert_array_equal(resumed.kinds, whole.kinds)
    assert resumed.stats == whole.stats
    assert resumed.continuation["state"]["memories"][1][0][0] == 60


@pytest.mark.parametrize(
    "sampler", [pdmp.AutomaticZigZag(), pdmp.Boomerang(), pdmp.StickyZigZag(1.0)], ids=repr
)
def test_shipped_samplers_resume_exactly_and_count_their_kinds(sampler):
    simulator = sampler.build()
    whole = simulator.run(quartic, [1.0, 0.5], pdmp.Stop(events=3000), seed=2)
    path = simulator.run(quartic, [1.0, 0.5], pdmp.Stop(time=7.0), seed=2)
    assert sum(path.stats.events_by_kind.values()) == path.stats.events
    for events in (1500, 3000):
        path = simulator.run(quartic, [1.0, 0.5], pdmp.Stop(events=events), resume=path)
    np.testing.assert_array_equal(path.positions, whole.positions)
    kinds, counts = np.unique(path.kinds[1:], return_counts=True)
    assert dict(zip(kinds, counts)) == path.stats.events_by_kind
    assert set(kinds) == simulator.rate.kinds()


def test_resuming_refuses_another_run():
    path = ZIGZAG.run(normal, [1.0, 0.5], pdmp.Stop(events=10), seed=2)
    stop = pdmp.Stop(events=20)
    for simulator, target, x0, seed, message in [
        (ZIGZAG, shifted, [1.0, 0.5], None, "model or its data differ"),
        (ZIGZAG, normal, [1.0], None, "2 coordinates"),
        (ZIGZAG, normal, [1.0, 0.5], 3, "seed 2"),
        (pdmp.Boomerang().build(), normal, [1.0, 0.5], None, "dynamics was LinearDynamics"),
    ]:
        with pytest.raises(pdmp.InputError, match=message):
            simulator.run(target, x0, stop, seed=seed, resume=path)
    with pytest.raises(pdmp.InputError, match="cannot be resumed"):
        ZIGZAG.run(normal, [1.0, 0.5], stop, resume=attrs.evolve(path, continuation=None))


@attrs.frozen
class Work(pdmp.LinearDynamics):
    """Integrates the gradient along the line into `extra[0]`, by the midpoint rule: exact for a Gaussian."""

    def init(self, target):
        return np.zeros(target.dimension)

    def flow(self, state, duration, out):
        super().flow(state, duration, out)
        self.target.evaluate(state.position + 0.5 * duration * state.velocity, self.memory)
        out.extra[0] += duration * np.sum(state.velocity * self.memory)


@attrs.frozen
class Audit(pdmp.Reflect):
    """Raises unless the flow's integral and the event's gradient are those of a standard normal."""

    def velocities(self):
        return WithStart()

    def kinds(self):
        return {TEST}

    def jump(self, state, event, rng):
        insist(abs(state.extra[0] - 0.5 * np.sum(state.position**2)) < 1e-9)
        insist(np.abs(event.gradient - state.position).max() < 1e-9)
        super().jump(state, event, rng)


@pytest.mark.slow
@both_engines
def test_a_flow_integrates_the_gradient_and_a_timed_event_gets_a_fresh_one(engine, tmp_path):
    simulator = pdmp.PDMPSimulator(Work(), Metronome(fresh=True), pdmp.ZeroBound(), Audit())
    path = simulator.run(normal, [1.0, 1.0], pdmp.Stop(events=20), seed=1, engine=engine)
    assert path.stats.gradient_evaluations == 40
    path.save(tmp_path / "path")
    loaded = pdmp.load(tmp_path / "path")
    np.testing.assert_array_equal(loaded.positions, path.positions)
    assert path.at(0.5)[0] == pytest.approx(path.positions[:2].mean(axis=0))
    with pytest.raises(pdmp.StorageError, match="only at its events"):
        loaded.at(0.5)
    with pytest.raises(pdmp.SamplingError, match="AssertionError"):
        attrs.evolve(simulator, rate=Metronome()).run(
            normal, [1.0, 1.0], pdmp.Stop(events=20), seed=1, engine=engine
        )


@attrs.frozen
class WatchedRate(pdmp.CanonicalRate):
    """Raises unless the position that it maps to the target's coordinates has the given gradient."""

    uses_target = True

    def signed(self, state, gradient, out):
        self.target.to_target(state.position, out)
        error = np.sum(gradient * state.velocity) - self.power(out, state.velocity)
        insist(abs(error) < 1e-6 * (1 + np.sum(gradient**2)))
        super().signed(state, gradient, out)

    def power(self, x, velocity):
        ahead = np.empty(2)
        self.target.preconditioner.place(velocity, ahead)
        return np.sum((x - MEAN) / SD**2 * (ahead - self.target.preconditioner.shift))


@pytest.mark.slow
def test_a_wrapped_rate_maps_its_position_to_the_targets_coordinates():
    sampler = pdmp.ZigZag(rate=pdmp.WrappedRate(WatchedRate()))
    result = pdmp.sample(shifted, MEAN, sampler=sampler, seed=1, engine="compiled")
    assert errors(result.draws["x"], MEAN, SD) < 4
    assert not hasattr(sampler.rate.inner, "target")


@attrs.frozen
class Inversion(pdmp.BoundStrategy):
    """On a standard normal, the bounce rate is max(0, a + b t)."""

    def plan(self, ray, memory, envelope):
        a = np.sum(ray.state.position * ray.state.velocity)
        b = np.sum(ray.state.velocity**2)
        envelope.exact((math.sqrt(max(a, 0.0) ** 2 + 2 * b * ray.rng.standard_exponential()) - a) / b, 2.0)


@attrs.frozen
class Tightening(pdmp.BoundStrategy):
    """The same rate under a loose line, whose excess starts again from zero at each plan."""

    tightens: bool

    def plan(self, ray, memory, envelope):
        a = np.sum(ray.state.position * ray.state.velocity)
        envelope.affine(a + 1e-9, 20.0 * np.sum(ray.state.velocity**2), 2.0)

    def should_replan(self, memory, proposal):
        return self.tightens


def bouncy_path(bound):
    path = (
        pdmp.BouncyParticle(bound=bound)
        .build()
        .run(normal, [0.0, 0.0], pdmp.Stop(events=50_000), seed=1, engine="compiled")
    )
    assert errors(path.discretize(20_000)[None], 0.0, 1.0) < 4
    return path.stats


def test_inversion_rejects_nothing():
    stats = bouncy_path(Inversion())
    assert stats.proposals == stats.events_by_kind[pdmp.BOUNCE]


def test_a_bound_that_tightens_after_a_rejection_proposes_less():
    assert bouncy_path(Tightening(True)).proposals < 0.5 * bouncy_path(Tightening(False)).proposals


@attrs.frozen
class Curious(pdmp.CanonicalRate):
    def clock(self, memory, state, rng, event):
        for _ in range(10):
            self.estimate(memory, state.position, np.empty(3))
        return math.inf


@attrs.frozen
class ClockChecker(pdmp.Flip):
    def init(self, target):
        return np.zeros(4)

    def jump(self, state, event, rng):
        insist(event.coordinate == event.clock % 2)
        self.memory[event.clock] += 1
        super().jump(state, event, rng)


@pytest.mark.slow
@both_engines
def test_gradients_taken_in_clock_are_counted_and_the_kernel_learns_which_clock_rang(engine):
    def run(**parts):
        return attrs.evolve(ZIGZAG, **parts).run(
            normal, [0.0, 0.0], pdmp.Stop(events=100), seed=1, engine=engine
        )

    assert run(rate=Curious()).stats.gradient_evaluations == run().stats.gradient_evaluations + 1000
    rings = run(rate=pdmp.ExcessRate([0.0, 1.0]), kernel=ClockChecker()).continuation["state"]["memories"][1][
        0
    ]
    assert (rings > 0).tolist() == [True, True, False, True]


@attrs.frozen
class BoxRate(pdmp.WrappedRate):
    """Rings at the walls of the box from -1 to 1."""

    def kinds(self):
        return {pdmp.FLIP}

    def clock(self, memory, state, rng, event):
        waits = 1.0 - state.position * state.velocity
        event.coordinate = np.argmin(waits)
        return waits.min()


@attrs.frozen
class DeclaredBox(BoxRate):
    def in_domain(self, position):
        return bool(np.abs(position).max() < 1)


@pytest.mark.slow
def test_a_target_that_only_a_parts_events_bound_is_no_escape():
    def tilted(x):
        return x[0]  # which also ignores x[1]

    mean = [1 - 1 / math.tanh(1), 0.0]
    sd = np.sqrt([1 - 1 / math.sinh(1) ** 2, 1 / 3])
    simulator = attrs.evolve(ZIGZAG, rate=BoxRate(pdmp.ExcessRate(0.3)))
    path = simulator.run(tilted, [0.0, 0.0], pdmp.Stop(events=30_000), seed=1)
    assert errors(path.discretize(10_000)[None], mean, sd) < 4
    declared = attrs.evolve(ZIGZAG, rate=DeclaredBox(pdmp.ExcessRate(0.3)))
    assert errors(pdmp.sample(tilted, [0.9, 0.9], sampler=declared, seed=1).draws["x"], mean, sd) < 4
    with pytest.raises(pdmp.InputError, match="outside the domain"):
        pdmp.sample(tilted, [2.0, 0.0], sampler=declared)


@attrs.frozen
class NanKernel(pdmp.Flip):
    def jump(self, state, event, rng):
        state.velocity[0] = math.nan


@attrs.frozen
class NanFlow(pdmp.LinearDynamics):
    def flow(self, state, duration, out):
        super().flow(state, duration, out)
        out.position[0] = math.nan


@attrs.frozen
class NanRate(pdmp.CanonicalRate):
    def signed(self, state, gradient, out):
        out[:] = np.sqrt(gradient)


@attrs.frozen
class NanClock(pdmp.CanonicalRate):
    def clock(self, memory, state, rng, event):
        return math.nan


@pytest.mark.parametrize(
    ("role", "part"),
    [("kernel", NanKernel()), ("dynamics", NanFlow()), ("rate", NanRate()), ("rate", NanClock())],
)
def test_the_part_that_made_a_nan_is_named(role, part):
    with pytest.raises(pdmp.SamplingError, match=type(part).__name__) as caught:
        attrs.evolve(ZIGZAG, **{role: part}).run(
            normal, [-0.5, 0.0], pdmp.Stop(events=1), seed=1, engine="python"
        )
    assert not caught.value.result.complete


def test_parts_of_the_first_release_keep_their_own_names_and_their_identity():
    class Old(pdmp.Flip):
        memory = target = 0

        def init(self):
            raise NotImplementedError

        def jump(self, state, event, rng):
            object.__setattr__(self, "memory", self.memory + 1)
            super().jump(state, event, rng)

    kernel = Old()
    attrs.evolve(ZIGZAG, kernel=kernel).run(normal, [0.0], pdmp.Stop(events=5), seed=1, engine="python")
    assert (kernel.memory, kernel.target) == (5, 0)


def test_a_trace_shows_the_thinning_and_leaves_the_path_alone(tmp_path):
    simulator = pdmp.AutomaticZigZag(t_max=2.0).build()
    plain, traced = (
        simulator.run(normal, [1.0, 0.5], pdmp.Stop(events=200), seed=1, trace=n) for n in (0, 40)
    )
    np.testing.assert_array_equal(traced.times, plain.times)
    assert (traced.stats, plain.trace) == (plain.stats, None)
    traced.save(tmp_path / "path")
    trace = pdmp.load(tmp_path / "path").trace
    assert trace.times.shape[0] == 40
    assert (trace.envelopes >= trace.rates).all()
    events = trace.proposal_times[trace.accepted]
    np.testing.assert_allclose(events, traced.times[1 : len(events) + 1])
    assert 0 < len(events) < len(trace.accepted)
    np.testing.assert_array_equal(trace.accepted, trace.proposal_levels < trace.proposal_rates)
    x = traced.at(trace.proposal_times[0] - np.array([0.0, 1e-6]))
    assert trace.proposal_rates[0] == pytest.approx(
        np.maximum(x[0] * (x[0] - x[1]) / 1e-6, 0).sum(), rel=1e-6
    )
    assert [text.get_text() for text in trace.plot().get_legend().get_texts()] == [
        "rate",
        "bound",
        "accepted",
        "rejected",
    ]


def test_compare_says_that_a_bare_simulator_has_no_preconditioner():
    samplers = {"bare": ZIGZAG, "warmed": pdmp.Preconditioned(ZIGZAG)}
    table = pdmp.compare(samplers, {"t": (shifted, MEAN)}, gradients=50_000, repeats=1, seed=1).table
    assert list(table["note"]) == ["no preconditioner", ""]
    assert table["ess_per_gradient"][1] > 3 * table["ess_per_gradient"][0]
