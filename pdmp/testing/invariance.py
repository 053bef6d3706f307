"""The test of a whole sampler: does it leave known targets unchanged?"""

import math
import numbers
from collections.abc import Iterable

import attrs
import numpy as np

from pdmp._utils.arguments import as_count, resolve_seed
from pdmp._utils.arrays import Floats
from pdmp._utils.pickling import fills_new_fields
from pdmp.errors import (
    BoundViolationError,
    BoundWarning,
    CompositionError,
    FallbackWarning,
    InputError,
    TargetError,
    warn,
)
from pdmp.inference.parallel.thread_limits import single_threaded
from pdmp.samplers.base import Sampler, as_sampler
from pdmp.simulator import PDMPSimulator
from pdmp.stats import Stats
from pdmp.table import Table
from pdmp.testing.findings import Inconclusive
from pdmp.testing.known import KnownTarget
from pdmp.testing.long_runs import CHAINS, long_run_tests
from pdmp.testing.restarts import evolve, work_done
from pdmp.testing.sensitivity import POWER, Measured, Stage, describe, smallest_bias
from pdmp.testing.short_runs import FEWEST_RUNS, count_runs, find_stretch, short_run_tests
from pdmp.testing.trial import Trial, choose_targets
from pdmp.testing.two_sample import ZTest, z_limit

# Budgets and caps are those at an effort of 1.
_RUNS = 40_000  # on each target, where the budget allows
_FEW_RUNS = 2_000  # if it allows fewer, runs are shortened, since more and shorter ones show more
_SHORTEST_SHARE = 0.25  # of the default duration
_BUDGET = {"compiled": 6_000_000, "python": 100_000}  # gradients for each target, by default
_SPREAD_DRAWS = 500  # exact draws from which the target's spread is estimated
_PILOT_RUNS = 100  # at most; they measure what a run costs
_PILOT_SHARE = 0.05  # of the budget
_STALLED = 2_000_000  # gradients or events in one run
_STALLED_BUDGETS = 2  # nor may one run cost more budgets than this, which matters on the python engine
_COST_MARGIN = 20  # runs that cost this many times what the pilots foretold have stalled too
_EVENTS_PER_VIOLATION = 1000  # violations more frequent than this are named as a possible cause
_SHOWN = 6  # statistics in a failure's message
_STOCK = (
    "The stock targets have 3 coordinates, named 'x'. For others, pass targets=known_targets(d) or your own."
)


@fills_new_fields
@attrs.frozen(repr=False)
class InvarianceReport:
    """What `assert_invariant` measured.

    Attributes
    ----------
    table
        A row for each target and statistic, worst first: its mean after the runs (``observed``) and over
        exact draws (``expected``), and their distance ``z`` in standard errors.
    limit
        The largest ``|z|`` that passes.
    runs
        How many were made on each target, by name. A repeated name gets a number, as in "Gaussian (2)".
    skipped
        The stock targets for which an asserted bound does not hold.
    stats
        The work on all targets.
    engine
        ``"compiled"``, or ``"python"`` if any target ran there.
    seed
        The seed that repeats the test.
    effort
        As it was given.
    smallest_mean_bias, smallest_spread_bias
        By target, the smallest error in one coordinate of the sampler's stationary law that the test of
        invariance catches with probability `power`: a shift as a share of a standard deviation, and a
        relative error in a spread. Each is for the target's worst coordinate, and is infinite if above 1.
    power
        The probability for which those sizes are stated.
    """

    table: Table
    limit: float
    runs: dict[str, int]
    skipped: tuple[str, ...]
    stats: Stats
    engine: str
    seed: int
    effort: float = 1.0
    smallest_mean_bias: dict[str, float] = attrs.Factory(dict)
    smallest_spread_bias: dict[str, float] = attrs.Factory(dict)
    power: float = POWER

    def __repr__(self) -> str:
        summary = (
            f"<Invariant on {', '.join(self.runs)}: {sum(self.runs.values()):,} runs, "
            f"{len(self.table)} statistics, largest |z| {abs(self.table['z'][0]):.1f} "
            f"against a limit of {self.limit:.1f}; {self.engine} engine>"
        )
        return "\n".join([summary, *describe(self.smallest_mean_bias, self.smallest_spread_bias, self.power)])


def assert_invariant(
    sampler: Sampler | PDMPSimulator,
    targets: KnownTarget | Iterable[KnownTarget] | None = None,
    *,
    seed: int | None = None,
    effort: float = 1.0,
    runs: int | None = None,
    duration: float | None = None,
    false_alarm: float = 0.001,
    engine: str = "auto",
) -> InvarianceReport:
    """Start short runs from exact draws, and test that positions and velocities keep their law.

    A pass does not show that the sampler mixes, nor rule out a bias below the size that the report gives.
    An adjusted sampler is tested after a fixed number of its draws. If `Velocities.drawable` is False, the
    positions of 64 long runs are tested instead, and `runs` and `duration` are not used.

    Parameters
    ----------
    sampler
        A configuration, which runs without warm-up, or a simulator.
    targets
        By default `known_targets()`. Those of them that break an asserted bound are left out, with a warning.
    seed
        Fixes the outcome. A failure names the one that was used.
    effort
        A factor on the work. It buys more runs, or longer ones if the sampler is slow and no `duration` is
        given. The smallest bias that shows falls as the square root of this, or faster.
    runs
        How many on each target, in place of an `effort`. By default 40,000, or fewer where they would cost
        over 6 million gradients (100,000 on the python engine).
    duration
        The process time of each run. By default, 8 times the spread of the target's coordinates, or down
        to a quarter of that where runs are dear. For an adjusted sampler it counts draws, 20 by default.
    false_alarm
        The probability, at most, that a correct sampler fails, over all targets and statistics together.
    engine
        As for `pdmp.sample`.

    Returns
    -------
    InvarianceReport
        What was measured, if the sampler passed.

    Raises
    ------
    AssertionError
        Saying which targets and statistics failed, and by how much.
    """
    __tracebackhide__ = True
    configuration = as_sampler(sampler)
    seed = resolve_seed(seed)
    if runs is not None:
        runs = as_count("runs", runs, FEWEST_RUNS)
    effort = as_effort(effort)
    if runs is not None and effort != 1.0:
        raise InputError("Give runs= or effort=, not both: each sets the amount of work.")
    require_probability(false_alarm)
    if duration is not None and not (isinstance(duration, numbers.Real) and 0 < duration < math.inf):
        raise InputError(f"duration must be positive and finite; got {duration!r}.")
    tests: list[ZTest] = []
    made = {}
    measured = {}
    skipped = {}
    notices: set[str] = set()
    stats = Stats()
    engine_used = "compiled"
    chosen = choose_targets(configuration, targets)
    for known, rng in zip(chosen, np.random.default_rng(seed).spawn(len(chosen))):
        trial = None
        with single_threaded():
            try:
                trial = Trial(configuration, known, rng, engine)
                more, measured[known.name], made[known.name], work = _measure(trial, runs, duration, effort)
            except BoundViolationError as error:
                if targets is not None:
                    raise AssertionError(f"On '{known.name}' (seed {seed}): {error}") from error
                skipped[known.name] = error
                continue
            except Inconclusive as error:
                raise AssertionError(f"On '{known.name}' (seed {seed}) {error}.") from error
            except (CompositionError, InputError) as error:
                if targets is None:
                    error.add_note(_STOCK)
                raise
            except TargetError as error:
                if trial is None:  # the target itself is at fault
                    raise
                raise AssertionError(f"On '{known.name}' (seed {seed}) a run broke off. {error}") from error
        tests += more
        stats += work
        if trial.oracle.engine == "python":
            engine_used = "python"
        for notice in set(trial.oracle.compiler.notices) - notices:
            notices.add(notice)
            warn(notice, FallbackWarning)

    advice = "Pass targets=[pdmp.testing.KnownTarget(...)] for which the bound holds."
    if not made:
        raise AssertionError(
            f"The asserted bound fails on every stock target. {advice} {skipped[known.name]}"
        )
    tests.sort(key=lambda test: -abs(test.z))
    limit = z_limit(false_alarm, len(tests))
    if failed := [test for test in tests if not abs(test.z) <= limit]:
        raise AssertionError(
            _failure_message(configuration, failed, len(tests), limit, false_alarm, stats, seed)
        )
    if skipped:
        warn(
            f"The asserted bound fails on {', '.join(skipped)}, so only {', '.join(made)} was tested. "
            + advice,
            BoundWarning,
        )
    biases = {name: smallest_bias(each, [Stage(1, limit)]) for name, each in measured.items()}
    return InvarianceReport(
        table=table_of(tests),
        limit=limit,
        runs=made,
        skipped=tuple(skipped),
        stats=stats,
        engine=engine_used,
        seed=seed,
        effort=effort,
        smallest_mean_bias={name: bias.mean for name, bias in biases.items()},
        smallest_spread_bias={name: bias.spread for name, bias in biases.items()},
    )


def as_effort(effort: object) -> float:
    """Refuse an `effort` that is not a positive number."""
    if isinstance(effort, bool) or not (isinstance(effort, numbers.Real) and 0 < float(effort) < math.inf):
        raise InputError(f"effort must be a positive, finite number, such as 10 or 0.1; got {effort!r}.")
    return float(effort)


def require_probability(false_alarm: object) -> None:
    """Refuse a `false_alarm` that is not strictly between 0 and 1."""
    if not (isinstance(false_alarm, numbers.Real) and 0 < float(false_alarm) < 1):
        raise InputError(f"false_alarm must be a probability between 0 and 1; got {false_alarm!r}.")


def _measure(
    trial: Trial, runs: int | None, duration: float | None, effort: float
) -> tuple[list[ZTest], Measured, int, Stats]:
    """Test one target. Return the tests, their precision, the number of runs and their work."""
    __tracebackhide__ = True
    run = trial.start()
    name = trial.known.name
    budget = _BUDGET[trial.oracle.engine]
    stalled = min(_STALLED, _STALLED_BUDGETS * budget)
    if not trial.law.drawable:
        before = run.stats
        tests, measured = long_run_tests(trial, run, budget, effort)
        return tests, measured, CHAINS, run.stats - before
    pilot_starts = trial.states(_SPREAD_DRAWS)
    trial.require_atoms(pilot_starts)
    time = float(duration or trial.usual_duration(pilot_starts))

    def ends(starts: Floats, time: float, work: float, needed: int, each: float = stalled) -> Floats:
        reached = evolve(run, starts, time, work, each)
        if len(reached) < needed or not np.isfinite(reached[:, : 2 * trial.dimension]).all():
            raise AssertionError(
                f"On '{name}' the process stalls, or leaves the finite numbers: {len(reached):,} runs lasted "
                f"to time {time:.3g}, and the last got to {run.particle}. {run.stats}"
            )
        return reached

    # These runs also let an adaptive bound settle. The others are counted out first, or cost would bias them.
    work_before = work_done(run)
    pilots = len(ends(pilot_starts[:_PILOT_RUNS], time, work=_PILOT_SHARE * budget, needed=0))
    if pilots == 0:
        pilots = len(ends(pilot_starts[:1], time, work=stalled, needed=1))
    cost = max(work_done(run) - work_before, 1) / pilots
    shorter = 1.0 if duration or runs else float(np.clip(budget / cost / _FEW_RUNS, _SHORTEST_SHARE, 1.0))

    def all_ends(starts: Floats, stretch: float) -> Floats:
        allowed = stretch * (_COST_MARGIN * cost * len(starts) + stalled)
        return ends(starts, stretch * shorter * time, allowed, needed=len(starts), each=stretch * stalled)

    affordable = budget / (shorter * cost)
    stretch = 1.0 if duration else find_stretch(trial, all_ends, effort, affordable)
    count = runs or count_runs(affordable, _RUNS, effort, stretch)
    before = run.stats
    tests, measured = short_run_tests(trial, all_ends, stretch, count, batch=runs or _RUNS)
    return tests, measured, count, run.stats - before


def table_of(tests: list[ZTest]) -> Table:
    """A row for each test."""
    columns = {name: [getattr(test, name) for test in tests] for name in ("observed", "expected", "z")}
    labels = [f"{test.target}: {test.statistic}" for test in tests]
    return Table(labels, columns, formats={"observed": ".4f", "expected": ".4f", "z": "+.1f"})


def _failure_message(
    sampler: Sampler,
    failed: list[ZTest],
    tests: int,
    limit: float,
    false_alarm: float,
    stats: Stats,
    seed: int,
) -> str:
    targets = ", ".join(dict.fromkeys(test.target for test in failed))
    text = (
        f"{sampler.name()} does not leave these targets invariant: {targets}. {len(failed)} of {tests} "
        f"statistics moved by more than {limit:.1f} standard errors (z), which happens to a correct sampler "
        f"with probability at most {false_alarm:g}. The worst, with seed={seed}:\n\n"
        f"{table_of(failed[:_SHOWN])}\n\n"
    )
    if stats.bound_violations > stats.events / _EVENTS_PER_VIOLATION:
        text += f"The rate exceeded its bound {stats.bound_violations:,} times in {stats.events:,} events. "
    return text + "To find the part at fault, try assert_correct."
