"""Run chains in rounds until the stopping rule is met, saving and reporting on the way."""

from concurrent.futures import Executor
from typing import Any

import attrs
import numpy as np

from pdmp.errors import ConvergenceWarning, FallbackWarning, PDMPError, SamplingError, warn
from pdmp.inference import report
from pdmp.inference.chain import SAMPLING, Chain
from pdmp.inference.checkpoint import Checkpoint
from pdmp.inference.crew import Crew, Step, local_step
from pdmp.diagnostics import Worst, worst
from pdmp.inference.identity import identity
from pdmp.inference.progress import ProgressBar
from pdmp.inference.remote import RemoteStep
from pdmp.inference.request import DEFAULT_STOP, Request
from pdmp.inference.result import Result
from pdmp.inference.threads import cores
from pdmp.simulator import growth
from pdmp.skeleton import Skeleton
from pdmp.state import STICK
from pdmp.stats import Stats
from pdmp.stop import Stop, capped


class Rounds:
    """One call of `sample`. A round's length is a count of events, so the clock never decides a draw."""

    def __init__(
        self,
        request: Request,
        checkpoint: Checkpoint | None,
        executor: Executor | None,
        progress: bool | None,
    ) -> None:
        self._request, self._checkpoint, self._executor = request, checkpoint, executor
        self._stop = request.stop or DEFAULT_STOP
        self._oracle = oracle = request.oracle()
        self._given: list[str] = []
        self._identity = None if checkpoint is None else identity(request, oracle)
        if checkpoint and self._identity:
            checkpoint.require_same(self._identity)
        self._job = request.job(oracle)
        self._chains = [Chain(self._job, index) for index in range(request.chains)]
        self._sweeps = max(self._stop.ess / request.chains, 100.0) if self._stop.ess else None
        self._records = [chain.to_record() for chain in self._chains]
        if checkpoint and checkpoint.saved:
            self._records = checkpoint.saved["chains"]
            self._sweeps = self._sweeps and (checkpoint.saved["sweeps"] or self._sweeps)
            for chain, record in zip(self._chains, self._records):
                chain.restore(record)
        self._unsaved = not (checkpoint and checkpoint.saved)
        self._pass_on_notices()
        self._bar = ProgressBar(progress, self._stop)

    def run(self) -> Result:
        try:
            shortfall = self._sample()
        except KeyboardInterrupt:
            result = self._result(complete=False)
            count = next(iter(result.draws.values())).shape[1]
            self._warn(
                f"Interrupted, with {count:,} draws a chain. The result is incomplete.", ConvergenceWarning
            )
            return attrs.evolve(result, warnings=tuple(self._given))
        except PDMPError as error:
            error.result = self._result(complete=False)
            raise
        except Warning:
            raise
        except Exception as error:
            failure = SamplingError(f"A chain failed with {error!r}.")
            failure.result = self._result(complete=False)
            raise failure from error
        result = self._result(complete=True)
        for text, category in report.notices(result.draws, result.stats, self._stop, shortfall):
            self._warn(text, category)
        return attrs.evolve(
            result, warnings=(*self._given, *(self._checkpoint.notices if self._checkpoint else ()))
        )

    def _sample(self) -> Worst | None:
        """Run to the end. Return the diagnostics if a limit came before the ESS."""
        remote = None if self._executor is None else RemoteStep(self._executor, self._request, self._job)
        step: Step = remote or local_step
        threads = len(self._chains) if remote else min(len(self._chains), cores())
        crew, finished = Crew(step, threads, self._rested, self._tick), False
        try:
            shortfall = self._rounds(crew)
            finished = True
            return shortfall
        finally:
            crew.dismiss()
            self._bar.close(finished)
            self._save()
            if remote:
                remote.close()

    def _rounds(self, crew: Crew) -> Worst | None:
        if self._sweeps is None or self._stop.ess is None:
            crew.advance(self._chains, self._stop, None)
            return None
        while True:
            stop = capped(self._stop, self._oracle.engine)
            crew.advance(self._chains, stop, self._sweeps)
            found, factor = self._judge(self._stop.ess)
            self._bar.note_ess(found.ess, self._chains)
            if factor is None:
                return None
            if self._is_spent(stop):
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

    def _is_spent(self, stop: Stop) -> bool:
        return any(chain.run.has_reached(stop) for chain in self._chains)

    def _rested(self, chain: Chain) -> None:
        if self._checkpoint:
            self._records[chain.index], self._unsaved = chain.to_record(), True

    def _tick(self) -> None:
        self._pass_on_notices()
        self._bar.update(self._chains)
        if self._checkpoint and self._checkpoint.is_due():
            self._save()

    def _save(self) -> None:
        if self._checkpoint and self._unsaved:
            self._unsaved = False
            self._checkpoint.save(
                {"identity": self._identity, "sweeps": self._sweeps, "chains": self._records}
            )

    def _pass_on_notices(self) -> None:
        for text in (*self._job.setup.notices, *self._oracle.notices):
            if text not in self._given:
                self._warn(text, FallbackWarning)

    def _warn(self, text: str, category: Any) -> None:
        self._given.append(text)
        warn(text, category)

    def _result(self, complete: bool) -> Result:
        request, until = self._request, self._stop.time
        chains = [chain for chain in self._chains if len(chain.kept())] or self._chains
        count = request.draws
        if count and not complete:
            count = min(count, *(len(chain.kept(until)) for chain in chains))
        draws = report.gather(chains, count, until)
        sampling = [chain for chain in chains if chain.stage == SAMPLING]
        inclusion = None
        if STICK in self._job.setup.sampler.build().rate.kinds() and len(chains[0].kept()):
            inclusion = {name: np.mean(values != 0, axis=(0, 1)) for name, values in draws.items()}
        details = {"seed": request.seed, "settings": request.settings(), "complete": complete}
        return Result(
            draws=draws,
            stats=sum((chain.stats for chain in self._chains), Stats()),
            warmup_stats=sum((chain.warmup_stats for chain in self._chains), self._oracle.setup),
            engine=self._oracle.engine,
            sampler=", ".join(sorted({chain.sampler.name() for chain in sampling or chains})),
            warnings=tuple(self._given),
            skeletons=tuple(Skeleton.of(c.run, until, **details) for c in sampling if request.keep_skeleton),
            inclusion_probabilities=inclusion,
            **details,  # type: ignore[arg-type]
        )
