"""Run chains in rounds until the stopping rule is met, saving and reporting on the way."""

import contextlib
from concurrent.futures import Executor

import attrs

from pdmp.diagnostics import Worst, worst
from pdmp.engine.run import Pause
from pdmp.errors import ConvergenceWarning, FallbackWarning, PDMPError, PDMPWarning, SamplingError, warn
from pdmp.inference import report
from pdmp.inference.chain import Chain
from pdmp.inference.checkpoint import Checkpoint
from pdmp.inference.crew import Crew, Step, local_step
from pdmp.inference.identity import identity
from pdmp.inference.outcome import assemble
from pdmp.inference.progress import ProgressBar
from pdmp.inference.remote import RemoteStep, start_workers
from pdmp.inference.request import DEFAULT_STOP, Request
from pdmp.inference.result import Result
from pdmp.inference.threads import cores
from pdmp.simulator import growth
from pdmp.stop import capped


class Rounds:
    """One call of `sample`. A round's length is a count of events, so the clock never decides a draw."""

    def __init__(
        self,
        request: Request,
        checkpoint: Checkpoint | None,
        executor: Executor | None,
        progress: bool | None,
    ) -> None:
        if executor is not None:
            start_workers(executor)
        self._request, self._checkpoint, self._executor = request, checkpoint, executor
        self._stop, self._progress = request.stop or DEFAULT_STOP, progress
        self._oracle = request.oracle()
        self._chains: list[Chain] = []
        self._given: list[str] = []
        self._saving: Checkpoint | None = None  # set once every chain has been resumed
        self._sweeps = max(self._stop.ess / request.chains, 100.0) if self._stop.ess else None

    def run(self) -> Result:
        try:
            self._set_up()
            shortfall = self._sample()
            result = self._result(complete=True)
            notices = report.notices(result.draws, result.stats, self._stop, shortfall)
        except KeyboardInterrupt:
            result = self._result(complete=False)
            count = next(iter(result.draws.values())).shape[1]
            notices = [
                (f"Interrupted, with {count:,} draws a chain. The result is incomplete.", ConvergenceWarning)
            ]
        except Exception as error:
            if not self._chains or isinstance(error, Warning):
                raise
            if isinstance(error, PDMPError):
                error.result = self._result(complete=False)
                raise
            raise self._failure(error) from error
        for text, category in notices:
            self._warn(text, category)
        return attrs.evolve(result, warnings=self._warnings())

    def _set_up(self) -> None:
        request, checkpoint = self._request, self._checkpoint
        if checkpoint:
            checkpoint.claim(identity(request, self._oracle.model))
            if checkpoint.saved and self._sweeps:
                self._sweeps = checkpoint.saved.get("sweeps") or self._sweeps
        self._job = request.job(self._oracle)
        self._chains = [Chain(self._job, index) for index in range(request.chains)]
        self._pass_on_notices()

    def _sample(self) -> Worst | None:
        """Run to the end. Return the diagnostics if a limit came before the ESS."""
        with contextlib.ExitStack() as stack:
            self._bar = stack.enter_context(ProgressBar(self._progress, self._stop))
            step: Step = local_step
            threads = min(len(self._chains), cores())
            if self._executor is not None:
                remote = RemoteStep(self._executor, self._request, self._job)
                step, threads = stack.enter_context(contextlib.closing(remote)), len(self._chains)
            crew = Crew(threads, self._tick)
            stack.callback(self._wind_up, crew)
            if self._checkpoint:
                self._resume(crew, self._checkpoint)
            return self._rounds(crew, step)

    def _resume(self, crew: Crew, checkpoint: Checkpoint) -> None:
        def work(chain: Chain, _: Pause) -> bool:
            checkpoint.resume(chain)  # it may compile, which Ctrl-C should not have to wait for
            return True

        crew.perform(work, self._chains)
        checkpoint.begin(self._sweeps)
        self._saving = checkpoint

    def _rounds(self, crew: Crew, step: Step) -> Worst | None:
        def work(chain: Chain, cancelled: Pause) -> bool:
            arrived = step(chain, stop, self._sweeps, cancelled)
            if self._saving:
                self._saving.note(chain)
            return arrived

        effort = self._job.setup.sampler.build().bound.effort()
        while True:
            stop = capped(self._stop, self._oracle.engine, effort)
            crew.perform(work, self._chains)
            if self._sweeps is None or self._stop.ess is None:
                return None
            found, factor = self._judge(self._stop.ess)
            self._bar.note_ess(found.ess, self._chains)
            if factor is None:
                return None
            if any(chain.run.has_reached(stop) for chain in self._chains):
                return found
            self._sweeps *= factor

    def _judge(self, wanted: float) -> tuple[Worst, float | None]:
        """The diagnostics, and by what factor to lengthen the run; None if it is long enough."""
        found = judged = worst(report.gather(self._chains, None))
        if self._request.draws and wanted <= found.ess < 3 * wanted:
            # The draws that are returned should have the ESS too, unless they are plainly too few for it.
            judged = worst(report.gather(self._chains, self._request.draws))
        if judged.ess < wanted:
            return found, growth(judged.ess, wanted)
        disagree = self._request.stop is None and judged.r_hat >= report.R_HAT_LIMIT
        return found, 1.5 if disagree else None

    def _tick(self) -> None:
        self._pass_on_notices()
        self._bar.update(self._chains)
        if self._saving and self._saving.is_due():
            self._saving.save(self._sweeps)

    def _wind_up(self, crew: Crew) -> None:
        unsettled = crew.dismiss()
        if self._saving:
            for chain in self._chains:
                if chain not in unsettled:
                    self._saving.note(chain, final=True)
            self._saving.save(self._sweeps)

    def _pass_on_notices(self) -> None:
        for text in (*self._job.setup.notices, *self._oracle.notices):
            if text not in self._given:
                self._warn(text, FallbackWarning)

    def _warn(self, text: str, category: type[PDMPWarning]) -> None:
        self._given.append(text)
        warn(text, category)

    def _warnings(self) -> tuple[str, ...]:
        return *self._given, *(self._checkpoint.notices if self._checkpoint else ())

    def _result(self, complete: bool) -> Result:
        result = assemble(self._request, self._oracle, self._chains, complete)
        return attrs.evolve(result, warnings=self._warnings())

    def _failure(self, error: Exception) -> SamplingError:
        failure = SamplingError(f"A chain failed with {error!r}. What was sampled is this error's `result`.")
        failure.result = self._result(complete=False)
        return failure
