"""The checks of `assert_correct` on one target.

Each statistical check first screens with a small sample, and then judges what looks suspect on a larger,
fresh one. Only the second can fail, so its level bounds the rate of false alarms.
"""

import functools
import itertools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.diagnostics import ess_bulk
from pdmp.engine.parts import every_part, in_domain
from pdmp.engine.run import Run
from pdmp.errors import BoundViolationError, PDMPWarning
from pdmp.events.boundary import PassOrReflect, WithBoundary
from pdmp.inference.sample import sample
from pdmp.samplers.base import Sampler
from pdmp.stop import Stop
from pdmp.testing.balance import Balance, worst_drift
from pdmp.testing.dominance import look_at_windows
from pdmp.testing.findings import Fault, Inconclusive, named
from pdmp.testing.flow_laws import FlowLaws
from pdmp.testing.invariance import table_of
from pdmp.testing.long_runs import CHAINS, Features, long_run_tests, longest_memory, thirds
from pdmp.testing.pacing import Pace, advance, find_pace
from pdmp.testing.sensitivity import Bias, Measured, Stage, smallest_bias
from pdmp.testing.short_runs import FEWEST_RUNS, count_runs, find_stretch, short_run_tests
from pdmp.testing.trial import Trial, spreads
from pdmp.testing.two_sample import ZTest, z_limit

# Budgets and caps are those at an effort of 1.
BUDGET = {"compiled": 1_000_000, "python": 10_000}  # gradients, for the screen of invariance on one target
_SCREEN_LEVEL = 0.03  # how often a right sampler goes on to the larger sample, at most
_LARGER = 4  # that sample, as a multiple of the screen's

# The laws.
_STATES = 60  # from which flows and windows start
_FLOW_STATES = 12
_FEWEST_BROKEN = 2  # states; at one alone, a difference quotient may be unlucky
_POSITIONS = 3  # at which the balance is tested
_BALANCE_DRAWS = (300, 6000)  # the second is large, since rare velocities make the terms skewed
_TAIL_DISTANCES = (5.0, 12.0, 50.0)  # in standard deviations, along the furthest coordinate
_WINDOWS = (24, 400)
_MOST_ABOVE = 0.05  # of the rate, for a bound that the loop repairs; invariance judges smaller shares
_BLAME_LEVEL = 1e-3  # of the balance, when it only chooses which part to name
_SUSPECT_ABOVE = 0.005  # enough to blame the bound, once invariance has failed

# Invariance.
_MOST_RUNS = 40_000
_MOST_VALUES = 120_000  # runs times coordinates, since the statistics then cost more than the runs
_ENOUGH_RUNS = 3000  # if the budget allows fewer, runs are shortened
_OVERDRAFT = 5.0  # budgets that may be spent to make the fewest runs
_SHOWN = 6  # statistics in a failure's message

# Ergodicity.
_LENGTHS = (0.5, 3.0, 20.0)  # of the rounds, in budgets; only runs that still remember their start go on
_TELLING_WORK = 1500  # for each run and coordinate; with less, a right sampler may not have forgotten yet

# The draws of `sample`.
_SAMPLE_CHAINS = 2
_BATCHES = 16  # of each chain
_BATCH_DRAWS = 500
_MOST_DRAWS_EFFORT = 10.0  # beyond it, chains grow longer but keep no more draws, to bound their memory
_BATCH_ESS = 30  # at least, for the means of batches to be about independent and normal


class _Verdict(NamedTuple):
    """The tests that failed, worst first, how many there were in all, and the limit on z."""

    failed: list[ZTest]
    tests: int
    limit: float

    def describe(self) -> str:
        return (
            f"{len(self.failed)} of {self.tests} statistics are off by more than {self.limit:.1f} standard "
            f"errors (z). The worst:\n\n{table_of(self.failed[:_SHOWN])}"
        )


class Checks:
    """The checks of one sampler on one target. Each raises `Fault` or `Inconclusive`, or passes.

    Parameters
    ----------
    level
        The rate of false alarms that each check may have.
    effort
        A factor on the work of the checks that make runs.

    Attributes
    ----------
    excuses
        Why a law does not apply, by its name.
    is_numerical
        Whether the flow was found to be an integrator's, with no Metropolis test to correct it.
    smallest_bias
        What the check of invariance could have seen, once it has passed.
    """

    def __init__(self, trial: Trial, run: Run, level: float, effort: float = 1.0) -> None:
        self.smallest_bias: Bias | None = None
        self.excuses: dict[str, str] = {}
        self.is_numerical = False
        self._trial = trial
        self._run = run
        self._level = level
        self._effort = effort
        self._budget = BUDGET[trial.oracle.engine]

    def laws(self) -> None:
        """Check each part's law in the bulk."""
        self._laws(self._trial.states(_STATES))

    def tails(self) -> None:
        """Check each part's law further out than any run would go."""
        trial = self._trial
        x = trial.states(_STATES)[:, : trial.dimension]
        centre = np.median(x, axis=0)
        distances = np.abs((x - centre) / np.maximum(spreads(x), np.finfo(float).tiny)).max(axis=1)
        stretches = np.resize(_TAIL_DISTANCES, len(x)) / np.maximum(distances, 1.0)
        far = np.where(x == 0.0, 0.0, centre + stretches[:, None] * (x - centre))
        far = far[[in_domain(trial.simulator, point) for point in trial.preconditioner.to_target(far)]]
        if len(far) < _FLOW_STATES:
            raise Inconclusive("the sampler's domain leaves out the tails")
        self._laws(trial.states_at(far))

    def invariance(self) -> None:
        """Check that runs from exact draws end in exact draws."""
        violations = self._run.process.bound_violations
        events = self._run.process.events
        verdict = self._judge(self._invariance_tests)
        if verdict is None:
            return
        process = self._run.process
        share = (process.bound_violations - violations) / max(process.events - events, 1)
        part = self._culprit(verdict.failed[0], share)
        raise Fault(part, f"It does not leave the target invariant. {verdict.describe()}")

    def ergodicity(self) -> None:
        """Check that long runs forget where they started."""
        trial = self._trial
        lengths = [self._effort * length for length in _LENGTHS]
        lengths[-1] = max(lengths[-1], _LENGTHS[-1])  # a quick look must not fail a sampler for being slow
        if lengths[-1] * self._budget < _TELLING_WORK * CHAINS * trial.dimension:
            raise Inconclusive("the runs that the budget allows are too short to mix")
        features = Features(trial, self._effort)
        limit = z_limit(self._level, len(features.names)) / np.sqrt(CHAINS - 1)
        screen = z_limit(_SCREEN_LEVEL, len(features.names)) / np.sqrt(CHAINS - 1)
        for length in lengths:
            work = length * self._budget
            memory = longest_memory(features, thirds(trial, self._run, features, self._pace, work).averages)
            if memory.correlation <= screen:
                return
        if memory.correlation <= limit:
            return
        raise Fault(
            f"{named('kernel', trial.simulator.kernel)}, or too little refreshment",
            f"It is not ergodic, or mixes too slowly to tell. In {CHAINS} runs of {work / CHAINS:,.0f} "
            f"gradients, the average {memory.feature} early in a run foretells that late in it: "
            f"their correlation is {memory.correlation:.2f}, against a limit of {limit:.2f}. The events "
            "conserve something that they should not.",
        )

    def draws(self, sampler: Sampler) -> None:
        """Check the draws of `pdmp.sample` itself."""
        if verdict := self._judge(functools.partial(self._sampled, sampler)):
            raise Fault(
                "the way in which draws are recorded: see `draw_kinds`, the flow and `tune`",
                f"The draws of pdmp.sample do not have the target's law. {verdict.describe()}",
            )

    @functools.cached_property
    def _pace(self) -> Pace:
        return find_pace(self._trial, self._run, self._budget, _ENOUGH_RUNS)

    @functools.cached_property
    def _stretch(self) -> float:
        return find_stretch(self._trial, self._ends, self._effort, self._budget / self._pace.cost)

    @property
    def _stages(self) -> tuple[tuple[int, float], ...]:
        """The size and the level of the screen, and of the test that confirms it."""
        return (1, _SCREEN_LEVEL), (_LARGER, self._level)

    def _laws(self, states: Floats) -> None:
        trial = self._trial
        flow = FlowLaws.of(trial.attached())
        starts = [trial.state(row) for row in states[:_FLOW_STATES]]
        broken = flow.broken(starts, trial.rng, longest=min(trial.spread(states), 1.0))
        if len(broken) >= _FEWEST_BROKEN:
            raise Fault(named("flow", trial.simulator.dynamics), broken[0])
        self.is_numerical |= flow.is_numerical
        if flow.excuse:
            self.excuses["the laws of the flow"] = flow.excuse
        for row in states[:_POSITIONS]:
            self._balance(row[: trial.dimension], self._level / _POSITIONS, screened=True)
        self._pace  # noqa: B018 - its pilot runs let the bound settle
        for windows in _WINDOWS:
            if not (evidence := self._dominance(states, windows, _MOST_ABOVE)):
                return
        raise Fault(named("bound", trial.simulator.bound), evidence)

    def _balance(self, position: Floats, level: float, screened: bool) -> None:
        balance = Balance(self._trial, position)
        stages = list(zip(_BALANCE_DRAWS, (_SCREEN_LEVEL, level)))
        for draws, stage_level in stages if screened else stages[1:]:
            with np.errstate(all="ignore"):
                drifts = balance.drifts(draws)
            if balance.excuse:
                self.excuses["the balance of rate and kernel"] = balance.excuse
            limit = z_limit(stage_level, len(drifts))
            if not drifts or abs((worst := worst_drift(drifts)).z) <= limit:
                return
        raise Fault(worst.part, worst.describe(limit))

    def _dominance(self, states: Floats, windows: int, tolerance: float) -> str:
        """The evidence that more than `tolerance` of the rate lies above the envelope, or ""."""
        trial = self._trial
        starts = itertools.cycle([trial.state(row) for row in states])
        self._run.place(next(starts))
        seen = look_at_windows(self._run, windows, starts.__next__)
        if trial.simulator.bound.asserted and seen.worst:
            raise BoundViolationError(f"The rate exceeds the asserted bound: {seen.worst}.")
        if seen.robust_share <= tolerance:
            return ""
        return f"{seen.robust_share:.1%} of the rate lies above the envelope. At worst, {seen.worst}."

    def _judge(self, measure: Callable[[int], list[ZTest]]) -> _Verdict | None:
        """The tests that the sampler fails, if any. `measure` takes the size of its sample."""
        for size, level in self._stages:
            tests = measure(size)
            limit = z_limit(level, len(tests))
            failed = sorted((test for test in tests if not abs(test.z) <= limit), key=lambda t: -abs(t.z))
            if not failed:
                return None
        return _Verdict(failed, len(tests), limit)

    def _invariance_tests(self, size: int) -> list[ZTest]:
        if self._trial.law.drawable:
            tests, measured = self._short_runs(size)
        else:
            tests, measured = long_run_tests(self._trial, self._run, size * self._budget, self._effort)
        if size == 1:
            stages = [Stage(multiple, z_limit(level, len(tests))) for multiple, level in self._stages]
            self.smallest_bias = smallest_bias(measured, stages)
        return tests

    def _short_runs(self, size: int) -> tuple[list[ZTest], Measured]:
        cost = self._pace.cost
        if cost * FEWEST_RUNS > _OVERDRAFT * max(self._effort, 1.0) * self._budget:
            raise Inconclusive(f"a run costs {cost:,.0f} gradients")
        most = min(_MOST_RUNS, _MOST_VALUES // self._trial.dimension)
        runs = size * count_runs(self._budget / cost, most, self._effort, self._stretch)
        batch = _LARGER * max(most, FEWEST_RUNS)
        return short_run_tests(self._trial, self._ends, self._stretch, runs, batch, far_tails=True)

    def _ends(self, starts: Floats, stretch: float) -> Floats:
        pace = self._pace
        work = _OVERDRAFT * max(len(starts) * stretch * pace.cost, self._budget)
        reached = advance(self._trial, self._run, starts, stretch * pace.duration, work)
        if len(reached) < len(starts):
            raise Inconclusive(f"a run did not end within the budget, at {self._run.particle}")
        return reached

    def _sampled(self, sampler: Sampler, size: int) -> list[ZTest]:
        trial = self._trial
        work = max(int(size * self._effort * self._budget / _SAMPLE_CHAINS), 1)
        batch_draws = int(_BATCH_DRAWS * np.clip(self._effort, 1.0, _MOST_DRAWS_EFFORT))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PDMPWarning)  # the draws are judged here
            result = sample(
                trial.known.target,
                trial.draws(1)[0],
                sampler=sampler,
                stop=Stop(events=work, gradients=work),
                chains=_SAMPLE_CHAINS,
                draws=size * _BATCHES * batch_draws,
                seed=int(trial.rng.integers(2**32)),
                engine=trial.oracle.engine,
                progress=False,
            )
        x = np.asarray(result.draws["x"], np.float64)
        if x.shape[1] < _BATCHES or not ess_bulk(x).min() >= _BATCH_ESS * _BATCHES * _SAMPLE_CHAINS:
            raise Inconclusive("the budget gives too few effective draws")
        features = Features(trial, self._effort)
        batches = np.array_split(x, _BATCHES, axis=1)
        return features.test(np.concatenate([features.of(batch).mean(axis=1) for batch in batches]))

    def _culprit(self, worst: ZTest, violations_per_event: float) -> str:
        """Look harder at each law, now that the sampler is known to be wrong."""
        trial = self._trial
        simulator = trial.simulator
        if trial.oracle.model.has_boundary and not trial.adjusted:  # the laws hold only where it is smooth
            chosen = [part.boundary for part in every_part(simulator) if isinstance(part, WithBoundary)]
            return named("boundary kernel", chosen[0] if chosen else PassOrReflect())
        states = trial.states(_STATES)
        try:
            for row in states[:_POSITIONS]:
                self._balance(row[: trial.dimension], _BLAME_LEVEL, screened=False)
        except Fault as fault:
            return fault.part
        bound = named("bound", simulator.bound)
        if violations_per_event > _SUSPECT_ABOVE or self._dominance(states, _WINDOWS[1], _SUSPECT_ABOVE):
            return bound
        kernel = named("kernel", simulator.kernel)
        rate = named("rate", simulator.rate)
        flow = named("flow", simulator.dynamics)
        if "extra[" in worst.statistic:
            return (
                f"the law of `extra`: {type(trial.law).__name__}.condition disagrees with {kernel} or {flow}"
            )
        if trial.adjusted:
            return f"the test that {kernel} makes, or the stretch of path that it tests"
        if self.excuses:
            return f"{kernel}, {rate} or {flow}, whose laws could not be checked apart"
        return f"what no law shows: the times of events from {bound} or {rate}, or a small error in {kernel}"
