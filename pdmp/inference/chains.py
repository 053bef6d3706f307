"""The chains of one call of `sample`, run side by side until the stopping rule is met."""

import contextlib
from collections.abc import Iterator

import attrs

from pdmp._utils.activity import stage
from pdmp.density.base import counting_checks
from pdmp.diagnostics import R_HAT_LIMIT, Worst
from pdmp.engine.driver import Driver, Notice, Review, growth
from pdmp.engine.run import Pause, never
from pdmp.errors import DataWarning, PDMPError, SamplingError
from pdmp.inference import report
from pdmp.inference.chain import Chain
from pdmp.inference.continuation import Continuation
from pdmp.inference.cpu_time import report_cpu_seconds
from pdmp.inference.job import Job
from pdmp.inference.judge import Judge
from pdmp.inference.modes import Restart
from pdmp.inference.parallel.executor import Workers
from pdmp.inference.parallel.thread_limits import cores
from pdmp.inference.parallel.thread_pool import ThreadPool, advance_here
from pdmp.inference.progress import ProgressBar
from pdmp.inference.result import Result
from pdmp.stats import Stats
from pdmp.stop import Stop, capped
from pdmp.storage.checkpoint import Checkpoint
from pdmp.storage.saved_run import SavedRun

_SHORTEST_ROUND = 100.0  # in sweeps: diagnostics of less say nothing
_SWEEPS_PER_ESS = 1.5  # in the first round: about what the easiest targets take
_TO_FIRST_EVENT = 1e-9  # in sweeps: a round that only takes a chain through its warm-up
_AMPLE_ESS = 3  # times what was asked for. Draws that lack the ESS even then are too few for it
_GROWTH_FOR_R_HAT = 1.5
# A rule without an ESS has rounds too, so that a stuck chain is noticed early.
_FIRST_LOOK = 250.0  # in sweeps
_GROWTH_OF_LOOKS = 4.0
_EARLY_LOOK = 50.0  # in sweeps: draws enough to tell where a chain is
_MOST_RESTARTS = 3  # of one chain. If it keeps straying, the mode is easier to enter than its mass suggests


class Chains(Driver[Result]):
    """Drives the chains on threads, and keeps the progress bar and the checkpoint up to date.

    Parameters
    ----------
    continuation
        The state that the result will carry, which may be that of an earlier result to begin with.
    workers
        Where the threads send each slice of a chain; None to run it themselves.
    """

    def __init__(
        self,
        job: Job,
        continuation: Continuation,
        checkpoint: Checkpoint | None,
        workers: Workers | None,
        bar: ProgressBar,
        most_threads: int | None = None,
    ) -> None:
        super().__init__()
        self._job = job
        self._continuation = continuation
        self._checkpoint = checkpoint
        self._saved_runs: list[SavedRun] = [continuation, checkpoint] if checkpoint else [continuation]
        self._workers = workers
        self._bar = bar
        self._judge = Judge(job)
        self._threads = min(job.chains, most_threads or (job.chains if workers else cores()))
        self._chains: list[Chain] = []
        self._about_derived: tuple[str, ...] = ()
        share = _SWEEPS_PER_ESS * (job.stop.ess or 0.0) / job.chains
        self._sweeps = max(share, _SHORTEST_ROUND) if job.stop.ess else _FIRST_LOOK

    def drive(self) -> Result:
        result = self._with_warnings(super().drive())
        report_cpu_seconds(sum(chain.cpu_seconds for chain in self._chains))
        return result

    def sample(self) -> Worst | None:
        with contextlib.ExitStack() as stack:
            stack.callback(self._bar.close)  # before any warnings
            self._set_up()
            stack.enter_context(_as_sampling_error())
            if self._workers:
                stack.enter_context(self._workers.serving(self._job))
            self._pool = ThreadPool(self._threads, self._tick)
            stack.callback(self._shut_down)
            self._resume()
            shortfall = super().sample()
            self._bar.close(is_finished=True)
            return shortfall

    def has_begun(self) -> bool:
        return bool(self._chains)

    def run_round(self) -> None:
        first, *others = self._chains
        if followers := [chain for chain in others if chain.can_follow]:
            self._advance([first], _TO_FIRST_EVENT)
            for chain in followers:
                chain.warmup.lesson = first.lesson()
        # Chains may have strayed into a poor mode, and be tuned for the wrong place.
        while self._sweeps > _EARLY_LOOK and not self._has_passed(_EARLY_LOOK):
            self._advance(self._chains, _EARLY_LOOK)
            if not self._is_at(_EARLY_LOOK):
                break
            has_strays = self._any_warmed_alone() and self._restart_strays()
            if not (has_strays or self._restart(self._judge.other_modes.restarts(self._chains))):
                break
        self._advance(self._chains, self._sweeps)

    def _has_passed(self, sweeps: float) -> bool:
        return any(chain.run and chain.stats.events > chain.events_in(sweeps) for chain in self._chains)

    def _any_warmed_alone(self) -> bool:
        first, *others = self._chains
        return bool(first.notices) or any(not chain.warmup.schedule.has_followed for chain in others)

    def _advance(self, chains: list[Chain], sweeps: float) -> None:
        stop = self._limits()
        advance = self._workers.advance if self._workers else advance_here

        def work(chain: Chain, cancelled: Pause) -> bool:
            arrived = advance(chain, stop, sweeps, cancelled)
            for saved in self._saved_runs:
                saved.note(chain)
            return arrived

        self._pool.repeat(work, chains)

    def review(self) -> Review:
        job = self._job
        is_whole = self._is_at(self._sweeps)
        if is_whole and self._restart_strays():
            return Review(None, 1.0)
        if job.stop.ess is None:
            return Review(None, _GROWTH_OF_LOOKS)
        if not self.is_at_limit() and (factor := growth(self._judge.glance(self._chains), job.stop.ess)):
            return Review(None, factor)
        found = judged = self._judge.worst(self._judge.gather(self._chains, None))
        self._bar.note_ess(found.ess, self._chains)
        if job.draws and job.stop.ess <= found.ess < _AMPLE_ESS * job.stop.ess:
            # The draws that are returned should have the ESS too.
            judged = self._judge.worst(self._judge.gather(self._chains, job.draws))
        disagree = judged.r_hat >= R_HAT_LIMIT
        factor = growth(judged.ess, job.stop.ess) or (_GROWTH_FOR_R_HAT if disagree else None)
        may_give_up = job.stop.is_open_ended  # a limit that the user set is theirs to spend
        if may_give_up and is_whole and found.r_hat > R_HAT_LIMIT:
            factor = None if self._judge.modes(self._chains).will_never_agree() else factor
        return Review(found, factor)

    def is_at_limit(self) -> bool:
        stop = self._limits()
        reached = [chain.run and chain.run.has_reached(stop) for chain in self._chains]
        return any(reached) if stop.ess else all(reached)

    def lengthen(self, factor: float) -> None:
        self._sweeps *= factor

    def outcome(self, complete: bool) -> Result:
        if complete:  # so that its work is counted, if the run was too short for the early look
            self._judge.other_modes.search(self._chains)
        result = report.assemble(self._job, self._chains, self._judge, complete)
        self._about_derived = result.warnings
        result = self._with_warnings(result)
        return attrs.evolve(result, continuation=self._continuation.for_result(result, self._saved_sweeps))

    def notices(self, outcome: Result, shortfall: Worst | None) -> list[Notice]:
        about_derived: list[Notice] = [(text, DataWarning) for text in self._about_derived]
        return [*report.notices(self._chains, outcome, shortfall, self._judge), *about_derived]

    def interruption(self, outcome: Result) -> str:
        count = next(iter(outcome.draws.values())).shape[1]
        if not self._chains:
            return (
                "Interrupted, with 0 draws, during set-up. Repeat the call as it was. Any result or "
                "checkpoint that it was to resume is unchanged."
            )
        return (
            f"Interrupted, with {count:,} draws a chain. The result is incomplete, and its convergence has "
            "not been checked. Pass it as resume= to go on."
        )

    @property
    def _saved_sweeps(self) -> float | None:
        """Where the round ends, if the draws decided that. Other rounds follow from the first."""
        return self._sweeps if self._job.stop.ess else None

    def _is_at(self, sweeps: float) -> bool:
        """Whether every chain is at the end of a round, and so where any run of this seed would find it."""
        stop = self._limits()
        return all(
            chain.run and chain.stats.events == chain.events_in(sweeps) and not chain.run.has_reached(stop)
            for chain in self._chains
        )

    def _restart_strays(self) -> bool:
        return self._restart(self._judge.modes(self._chains).restarts())

    def _restart(self, proposed: list[Restart]) -> bool:
        restarts = [restart for restart in proposed if len(restart.chain.notices) < _MOST_RESTARTS]
        for restart in restarts:
            restart.chain.restart(restart.start, restart.notice, restart.lesson)
        if restarts and self._checkpoint:
            self._checkpoint.save_now(self._chains, self._saved_sweeps)
        return bool(restarts)

    def _set_up(self) -> None:
        if self._job.stop.ess:
            for saved in self._saved_runs:
                self._sweeps = saved.sweeps or self._sweeps
        self._claim_continuation()
        if self._checkpoint:
            self._checkpoint.claim(self._job.identity())
        self._bar.begin_set_up()
        self._job = self._job.prepared()
        self._chains = [Chain(self._job, index) for index in range(self._job.chains)]
        self._pass_on_fallbacks()

    def _claim_continuation(self) -> None:
        try:
            with counting_checks() as checks:
                identity = self._job.identity(few_rows=True)
        except Exception:
            # It looks inside all that the user's code can reach. Failing there costs only the resuming.
            if self._continuation.existed:
                raise
        else:
            self._continuation.claim(identity)
        self._job.oracle.setup.charge(sum(checks, Stats()))

    def _resume(self) -> None:
        """Bring the chains to their saved states. A checkpoint takes precedence over a result."""

        def work(chain: Chain, _: Pause) -> bool:
            for saved in self._saved_runs:
                saved.resume(chain)
            return True

        if any(saved.existed for saved in self._saved_runs):
            with stage("Resuming"):
                self._pool.repeat(work, self._chains)  # it may compile, which Ctrl-C should not wait for
        else:
            for chain in self._chains:
                work(chain, never)
        if self._checkpoint:
            self._checkpoint.begin(self._saved_sweeps)

    def _limits(self) -> Stop:
        job = self._job
        return capped(job.stop, job.oracle.engine, job.setup.sampler.build().bound.effort())

    def _tick(self) -> None:
        self._pass_on_fallbacks()
        self._bar.update(self._chains, self._job.stop, self._sweeps)
        if self._checkpoint and self._checkpoint.is_due():
            self._checkpoint.save(self._saved_sweeps)

    def _shut_down(self) -> None:
        unsound = self._pool.shut_down()
        del self._pool  # it refers back to this object, and a cycle would keep the data until a collection
        resting = [chain for chain in self._chains if chain not in unsound]
        if self._checkpoint:
            self._checkpoint.save_now(resting, self._saved_sweeps)
        self._continuation.copy_now(resting)

    def _pass_on_fallbacks(self) -> None:
        self.warn_of_fallbacks([*self._job.setup.notices, *self._job.oracle.compiler.notices])

    def _with_warnings(self, result: Result) -> Result:
        about_saving = self._checkpoint.notices if self._checkpoint else ()
        return attrs.evolve(result, warnings=(*self._job.oracle.model.notices, *self.warnings, *about_saving))


@contextlib.contextmanager
def _as_sampling_error() -> Iterator[None]:
    """Turn a stray error into one that can carry the draws so far."""
    try:
        yield
    except (PDMPError, Warning):
        raise
    except Exception as error:
        message = f"A chain failed with {error!r}. The draws so far are in this error's `result` attribute."
        raise SamplingError(message) from error
