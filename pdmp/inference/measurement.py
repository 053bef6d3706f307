"""One run of a comparison."""

import math
from concurrent.futures import Executor

import attrs
import numpy as np

from pdmp._utils.pickling import fills_new_fields
from pdmp.diagnostics import worst
from pdmp.errors import PDMPError
from pdmp.gallery import Problem
from pdmp.inference.agreement import FEWEST_EFFECTIVE, Profile, flattened, profile
from pdmp.inference.cpu_time import counting_cpu_seconds
from pdmp.inference.draws import DrawPolicy
from pdmp.inference.parallel.thread_limits import single_threaded
from pdmp.inference.result import Result, sampled_draws
from pdmp.inference.sample import sample
from pdmp.inference.scaling import held_out_ess
from pdmp.samplers.base import Sampler
from pdmp.stats import Stats
from pdmp.stop import Stop

_LEAST_SECONDS = 1e-9  # keeps a run that took no time from dividing by zero
_DRAWS_PER_ESS = 2  # with fewer, the gaps between draws lose a tenth of a slow coordinate's ESS, or more
# A run of a sweep is made again with a larger budget until it has this ESS, so that each half has 200.
_SWEEP_ESS = 400
_MARGIN = 2.0  # on the budget that would just do, so that luck seldom decides which run is the last
_AIM = _MARGIN * _SWEEP_ESS
_MOST_GROWTH = 10.0  # at a time, since a tiny ESS says little of the budget that is needed
_MOST_BUDGETS = 100  # times the first


@fills_new_fields
@attrs.frozen
class Measurement:
    """One run. `ess` is the smallest bulk or tail ESS, or in a sweep `held_out_ess`; NaN after an `error`."""

    target: str
    sampler: str
    seed: int
    ess: float = np.nan
    stats: Stats = attrs.Factory(Stats)
    warmup_stats: Stats = attrs.Factory(Stats)
    engine: str = ""
    error: PDMPError | None = None
    preconditioner: str = ""
    dimension: int | None = attrs.field(default=None, kw_only=True)
    lacks_draws: bool = attrs.field(default=False, kw_only=True)
    cpu_seconds: float = attrs.field(default=np.nan, eq=False, kw_only=True)
    flaw: str = attrs.field(default="", kw_only=True)

    @property
    def ess_per_gradient(self) -> float:
        return self.ess / max(self.stats.gradient_evaluations, 1)

    @property
    def ess_per_second(self) -> float:
        return self.ess / max(self.stats.seconds, _LEAST_SECONDS)

    @property
    def ess_per_cpu_second(self) -> float:
        return self.ess / max(self.cpu_seconds, _LEAST_SECONDS)

    @property
    def doubt(self) -> str:
        """Why its ESS is no measure of the sampler, or "" if it is one."""
        if self.lacks_draws:
            return "ESS limited by the draws kept"
        is_low = self.ess < (_SWEEP_ESS if self.dimension else FEWEST_EFFECTIVE)
        return "ESS too low to trust" if is_low else ""


@attrs.frozen(eq=False)
class Task:
    """One run to make. `blank` names it, and has nothing measured."""

    blank: Measurement
    problem: Problem
    x0: object
    sampler: Sampler
    gradients: int
    engine: str
    executor: Executor | None

    def measure(self) -> tuple[Measurement, Profile | None]:
        """Make the run. Its draws are profiled only if their errors can be trusted."""
        with single_threaded():  # BLAS's threads slow the diagnostics, and other runs too
            try:
                run, result = self._settled_run()
            except PDMPError as error:
                error.result = None  # many partial results would fill the memory
                return attrs.evolve(self.blank, error=error), None
            if run.ess < FEWEST_EFFECTIVE:
                return run, None
            draws = sampled_draws(result)
            for name in result.settings.get("circular", ()):  # runs may unwrap it by different turns
                draws[name] = np.full_like(draws[name], np.nan)
            return run, profile(draws)

    def _settled_run(self) -> tuple[Measurement, Result]:
        """In a sweep, go on to a budget at which the ESS is neither tiny nor limited by the draws."""
        budget = self.gradients
        run, result = self._run(budget)
        if not run.dimension:
            return run, result
        most = _MOST_BUDGETS * budget
        while run.ess < _SWEEP_ESS and budget < most and not run.lacks_draws:
            budget = min(_next_budget(budget, run.ess), most)
            run, result = self._run(budget)
        while run.lacks_draws and run.ess > _SWEEP_ESS:
            budget = min(_next_budget(budget, run.ess), math.ceil(budget / 2))  # its true ESS is higher
            run, result = self._run(budget)
        return run, result

    def _run(self, budget: int) -> tuple[Measurement, Result]:
        with counting_cpu_seconds() as cpu_seconds:
            result = sample(
                self.problem.target,
                self.x0,
                sampler=self.sampler,
                seed=self.blank.seed,
                stop=Stop(gradients=budget),
                chains=1,
                engine=self.engine,
                progress=False,
                executor=self.executor,
            )
        if not result.complete:
            raise KeyboardInterrupt  # `sample` caught it
        draws = sampled_draws(result)
        ess = held_out_ess(flattened(draws)) if self.blank.dimension else worst(draws).ess
        form = result.adaptation[0]["preconditioner"]
        if form == "none" and self.sampler.coordinates() != "fixed":
            form = "diagonal"  # warm-up found the target white already
        run = attrs.evolve(
            self.blank,
            ess=ess,
            stats=result.stats,
            warmup_stats=result.warmup_stats,
            engine=result.engine,
            preconditioner=form,
            lacks_draws=_lacks_draws(result, ess),
            cpu_seconds=sum(cpu_seconds),
        )
        return run, result


def _next_budget(budget: int, ess: float) -> int:
    return math.ceil(budget * min(_AIM / max(ess, 1.0), _MOST_GROWTH))


def _lacks_draws(result: Result, ess: float) -> bool:
    """Whether the chain thinned its draws for want of memory, to so few that they bound its ESS."""
    kept = next(iter(result.draws.values())).shape[1]
    room = DrawPolicy(len(result.adaptation[0]["scale"]), draws=None, ess=0.0).largest_capacity
    # A sampler that still has a draw for each event has lost none.
    return room // 2 <= kept < min(result.stats.events, _DRAWS_PER_ESS * ess)
