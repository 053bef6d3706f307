"""One call that runs every check of a sampler, and says which part is at fault."""

import contextlib
import functools
import time
import traceback
from collections.abc import Callable, Iterable, Iterator

import attrs
import numpy as np
from numpy.random import Generator

from pdmp._utils.arguments import resolve_seed
from pdmp._utils.pickling import fills_new_fields
from pdmp._utils.reflection import is_library_module
from pdmp.compiler.fallback import Compiler
from pdmp.component import Component
from pdmp.engine.run import never
from pdmp.errors import (
    BoundViolationError,
    BoundWarning,
    CompilationError,
    CompositionError,
    FallbackWarning,
    InputError,
    warn,
)
from pdmp.inference.parallel.thread_limits import single_threaded
from pdmp.samplers.base import Sampler, as_sampler
from pdmp.simulator import PDMPSimulator
from pdmp.testing.cases import CASES, Case, Check, cases_of, stock_names
from pdmp.testing.checks import Checks
from pdmp.testing.findings import Fault, Inconclusive, named
from pdmp.testing.invariance import as_effort, require_probability
from pdmp.testing.known import KnownTarget
from pdmp.testing.pacing import Stalled
from pdmp.testing.sensitivity import POWER, Bias, describe
from pdmp.testing.trial import Trial, choose_targets
from pdmp.testing.warming import calibrate, warmed

_BOUND_FAILS = "the asserted bound does not hold there"
_ON_REQUEST = "skip= names it"
_MOST_REFUSED = 1 / 3  # of the targets that set-up accepts; a part that gives up on more may just be broken
_NO_WINDOW = ".plan must set an envelope"  # in the loop's own CompositionError, which reports a broken bound
_ADVICE = "Pass targets= that it is meant for, such as known_targets(d) or a KnownTarget of your own."


@fills_new_fields
@attrs.frozen(repr=False)
class CorrectnessReport:
    """What `assert_correct` checked, and what it could not.

    Attributes
    ----------
    passed
        The checks that passed, by the name of their target.
    skipped
        Why a target was left out, or as "target: check" why one check was.
    left_to_invariance
        Why a law does not apply to this sampler, by the law's name.
    engine
        ``"compiled"``, or ``"python"`` if any target ran there.
    seconds
        The time that the call took.
    seed
        The seed that repeats the call.
    effort
        As it was given.
    smallest_mean_bias, smallest_spread_bias
        By target, the smallest error in one coordinate of the sampler's stationary law that the test of
        invariance catches with probability `power`: a shift as a share of a standard deviation, and a
        relative error in a spread. Each is for the target's worst coordinate, and is infinite if above 1.
    power
        The probability for which those sizes are stated.
    """

    passed: dict[str, tuple[str, ...]]
    skipped: dict[str, str]
    left_to_invariance: dict[str, str]
    engine: str
    seconds: float
    seed: int
    effort: float = 1.0
    smallest_mean_bias: dict[str, float] = attrs.Factory(dict)
    smallest_spread_bias: dict[str, float] = attrs.Factory(dict)
    power: float = POWER

    def __repr__(self) -> str:
        checks = sum(len(names) for names in self.passed.values())
        lines = [
            f"Passed {checks} checks on {len(self.passed)} targets in {self.seconds:.0f} s "
            f"({self.engine} engine, effort {self.effort:g}, seed {self.seed})."
        ]
        lines += describe(self.smallest_mean_bias, self.smallest_spread_bias, self.power)
        lines += [
            f"Left to the test of invariance: {law}, since {reason}."
            for law, reason in self.left_to_invariance.items()
        ]
        named_in_skip = [what for what, reason in self.skipped.items() if reason == _ON_REQUEST]
        lines += [f"Skipped {what}: {why}." for what, why in self.skipped.items() if why != _ON_REQUEST]
        if named_in_skip:
            lines.append(f"Skipped on request: {', '.join(map(repr, named_in_skip))}.")
        return "\n".join(lines)


def assert_correct(
    sampler: Sampler | PDMPSimulator,
    targets: KnownTarget | Iterable[KnownTarget] | None = None,
    *,
    seed: int | None = None,
    effort: float = 1.0,
    skip: str | Iterable[str] = (),
    false_alarm: float = 0.001,
    engine: str = "auto",
) -> CorrectnessReport:
    """Test each part's law, invariance, ergodicity and warm-up, and stop at the first fault.

    The stock targets have 1 to 30 dimensions and scales from 0.001 to 1,000. Some have heavy tails, and one
    lies far from zero. Those that the sampler refuses, or that break its asserted bound, are left out. A part
    refuses one with a `ValueError` in set-up, or with a `CompositionError` later. The call fails if those
    later refusals take over a third of the targets, or all that test warm-up.

    Parameters
    ----------
    sampler
        A configuration or a simulator.
    targets
        Your own, in place of the stock ones. Each gets the laws and the test of invariance, before and after
        warm-up, but not the checks that need a sampler to mix.
    seed
        Fixes the outcome. A failure names the one that was used.
    effort
        A factor on the work of the runs: 10 for a finer test, or a fraction for a quick look. The smallest
        bias that shows falls as the square root of this, or faster. The laws get the same work at any effort.
    skip
        The names of stock targets to leave out, such as ``["far from zero"]``.
    false_alarm
        The probability, at most, that a correct sampler fails, over the whole call.
    engine
        As for `pdmp.sample`. The python engine gets a hundredth of the work, so only gross faults show.

    Returns
    -------
    CorrectnessReport
        What passed, the smallest bias that would have shown, and what was left out and why.

    Raises
    ------
    AssertionError
        Saying which part is at fault, on which target, and what was seen.
    """
    __tracebackhide__ = True
    start = time.perf_counter()
    configuration = as_sampler(sampler)
    seed = resolve_seed(seed)
    effort = as_effort(effort)
    unwanted = stock_names(skip)
    require_probability(false_alarm)
    Compiler(engine)  # which refuses an unknown one
    if targets is None:
        cases = [case for case in CASES if case.suits(configuration)]
    elif unwanted:
        raise InputError("skip= names stock targets, which targets= replaces. Give only one of the two.")
    else:
        cases = [case for known in choose_targets(configuration, targets) for case in cases_of(known)]
    wanted = [case for case in cases if case.name not in unwanted]
    if not any(Check.INVARIANCE in case.checks for case in wanted):
        raise InputError("skip= leaves no target on which to test invariance.")
    level = false_alarm / sum(len(case.checks) for case in wanted)
    examiner = _Examiner(configuration, engine, level, effort, is_stock=targets is None)
    with single_threaded():
        # Each target keeps its stream of random numbers, whichever others are skipped.
        for case, rng in zip(cases, np.random.default_rng(seed).spawn(len(cases))):
            if case.name in unwanted:
                continue
            try:
                examiner.examine(case, rng)
            except Fault as fault:
                raise AssertionError(
                    f"{configuration.name()} fails on '{case.name}' (seed={seed}). At fault: {fault.part}."
                    f"{examiner.context}\n\n{fault.evidence}"
                ) from fault.__cause__
    examiner.conclude()
    return CorrectnessReport(
        passed=examiner.passed,
        skipped=dict.fromkeys(unwanted, _ON_REQUEST) | examiner.skipped,
        left_to_invariance=examiner.excuses,
        engine=examiner.engine_used,
        seconds=time.perf_counter() - start,
        seed=seed,
        effort=effort,
        smallest_mean_bias={name: bias.mean for name, bias in examiner.biases.items()},
        smallest_spread_bias={name: bias.spread for name, bias in examiner.biases.items()},
    )


class _Examiner:
    """Takes one sampler through the cases, and keeps what came of them.

    Attributes
    ----------
    context
        What warm-up changed in the current case, for a failure's message.
    """

    def __init__(self, sampler: Sampler, engine: str, level: float, effort: float, is_stock: bool) -> None:
        self.passed: dict[str, tuple[str, ...]] = {}
        self.skipped: dict[str, str] = {}
        self.excuses: dict[str, str] = {}
        self.biases: dict[str, Bias] = {}
        self.engine_used = "compiled"
        self.context = ""
        self._sampler = sampler
        self._engine = engine
        self._level = level
        self._effort = effort
        self._is_stock = is_stock
        self._notices: set[str] = set()
        self._refusals = 0  # in set-up
        self._accepted: list[Case] = []  # by set-up
        self._refused_later: list[Case] = []
        self._is_numerical = False

    def examine(self, case: Case, rng: Generator) -> None:
        """Run the checks of one case."""
        self.context = ""
        with self._judging(case, case.name):
            with self._refusable():
                rows = self._is_stock and self._sampler.build().traits.random
                trial = Trial(self._sampler, case.target(rows), rng, self._engine)
                run = trial.new_run(trial.random_state())
            self._note_engine(trial)
            if case.narrow and self._is_numerical:
                raise Inconclusive(
                    "the flow is numerical, and its step may be too long for so narrow a target"
                )
            if trial.oracle.model.has_boundary and self._is_numerical:
                raise Inconclusive("the flow is numerical, and its error may carry it through a wall")
            self._accepted.append(case)
            if case.warm:
                self.context = " It passed before warm-up, so see `tune`, `explorer` and `coordinates` too."
                trial, tuned = warmed(trial)
                self.context += f" Warm-up set {tuned}, and {trial.preconditioner.form} coordinates."
                run = trial.new_run(trial.random_state())
            calibrate(run)
            run.cancelled = never  # the limit on pilot runs would cut the checks short, which have their own
            checks = Checks(trial, run, self._level, self._effort)
            actions: dict[Check, Callable[[], None]] = {
                Check.LAWS: checks.laws,
                Check.TAILS: checks.tails,
                Check.INVARIANCE: checks.invariance,
                Check.ERGODICITY: checks.ergodicity,
                Check.DRAWS: functools.partial(checks.draws, self._sampler),
            }
            for check in case.checks:
                with self._judging(case, f"{case.name}: {check.value}", in_tails=check == Check.TAILS):
                    actions[check]()
                    self.passed[case.name] = (*self.passed.get(case.name, ()), check.value)
                if case in self._refused_later:
                    return
                # A process that breaks its bound is not the sampler's, so nothing more can be asked of it.
                if check != Check.TAILS and self.skipped.get(f"{case.name}: {check.value}") == _BOUND_FAILS:
                    break
            if checks.smallest_bias and Check.INVARIANCE.value in self.passed.get(case.name, ()):
                self.biases[case.name] = checks.smallest_bias
            self.excuses |= checks.excuses
            self._is_numerical |= checks.is_numerical

    def conclude(self) -> None:
        """Refuse to pass a sampler of which too little was tested, and warn of an asserted bound."""
        __tracebackhide__ = True
        self._limit_refusals()
        broken = [what for what, reason in self.skipped.items() if reason == _BOUND_FAILS]
        if not any(Check.INVARIANCE.value in checks for checks in self.passed.values()):
            what, reason = next(iter(self.skipped.items()))
            kind = InputError if self._refusals == len(self.skipped) else AssertionError
            raise kind(
                f"{self._sampler.name()} could be tested on no target. On '{what}', {reason}. {_ADVICE}"
            )
        if broken:
            warn(
                f"The asserted bound fails on {len(broken)} stock targets, which the report lists. {_ADVICE}",
                BoundWarning,
            )

    def _limit_refusals(self) -> None:
        __tracebackhide__ = True
        refused = self._refused_later
        warm = [case for case in self._accepted if case.warm]
        if len(refused) > _MOST_REFUSED * len(self._accepted):
            extent = f"{len(refused)} of the {len(self._accepted)} stock targets that set-up accepts"
        elif warm and all(case in refused for case in warm):
            refused = warm
            extent = "every stock target that tests warm-up"
        else:
            return
        first = refused[0].name
        raise AssertionError(
            f"{self._sampler.name()} refuses {extent}, so too little was tested. On '{first}', "
            f"{self.skipped[first]}. If it is right to refuse them, pass "
            f"skip={[case.name for case in refused]}."
        )

    def _note_engine(self, trial: Trial) -> None:
        if trial.oracle.engine == "python":
            self.engine_used = "python"
            if (
                self._is_stock
            ):  # they all compile, so the sampler does not, and each new attempt takes seconds
                self._engine = "python"
        for notice in set(trial.oracle.compiler.notices) - self._notices:
            self._notices.add(notice)
            warn(notice, FallbackWarning)

    @contextlib.contextmanager
    def _refusable(self) -> Iterator[None]:
        """In set-up a sampler may refuse a stock target, as for its dimension."""
        try:
            yield
        except (ValueError, NotImplementedError) as error:
            if not self._is_stock:
                raise _BadInput from error
            self._refusals += 1
            raise Inconclusive(f'set-up refuses it with "{error}"') from error

    @contextlib.contextmanager
    def _judging(self, case: Case, what: str, in_tails: bool = False) -> Iterator[None]:
        """Turn whatever is raised into a fault, or into a reason to skip."""
        try:
            yield
        except (Fault, CompilationError, Warning):
            raise
        except _BadInput as error:
            raise error.__cause__ or error from None
        except Inconclusive as reason:
            if isinstance(reason, Stalled) and not case.extreme and self.engine_used == "compiled":
                simulator = self._sampler.build()
                parts = f"{named('bound', simulator.bound)}, or the events of {named('rate', simulator.rate)}"
                raise Fault(parts, f"The process stalls: {reason}.") from None
            self.skipped[what] = str(reason)
        except BoundViolationError as error:
            if not self._is_stock:
                raise Fault(named("bound", self._sampler.build().bound), str(error)) from error
            self.skipped[what] = _BOUND_FAILS
        except InputError:
            raise
        except Exception as error:
            if not (self._is_stock and isinstance(error, CompositionError)) or _NO_WINDOW in str(error):
                raise Fault(_raiser(error), f"A run broke off. {type(error).__name__}: {error}") from error
            reason_to_skip = f'a part refuses it with "{error}"'
            if in_tails:  # no run goes there, so the other checks stand
                self.skipped[what] = reason_to_skip
            else:
                self.skipped[case.name] = reason_to_skip
                self.passed.pop(case.name, None)
                self._refused_later.append(case)


class _BadInput(Exception):
    """Set-up refused a target that the user chose."""


def _raiser(error: BaseException) -> str:
    """The innermost method of a user's part in the tracebacks of an error and of its causes."""
    culprit = "the part that the error names"
    cause: BaseException | None = error
    while cause is not None:
        for frame, _ in traceback.walk_tb(cause.__traceback__):
            owner = frame.f_locals.get("self")
            if isinstance(owner, Component | Sampler) and not is_library_module(frame.f_globals["__name__"]):
                culprit = f"{type(owner).__name__}.{frame.f_code.co_name}"
        cause = cause.__cause__
    return culprit
