"""One chain, from its start through warm-up to its draws, as stages that can be paused and saved."""

import math
import time
from typing import Any

import attrs
import numpy as np

from pdmp.arrays import Floats
from pdmp.engine.failures import WallError
from pdmp.engine.recording import Grid
from pdmp.engine.run import Pause, Run, never
from pdmp.engine.snapshot import capture, restore
from pdmp.inference.approach import descend, disperse, retreat
from pdmp.inference.fisher import hurried
from pdmp.inference.retention import Retention, evenly
from pdmp.inference.warmup import Schedule
from pdmp.samplers.base import Sampler, Setup
from pdmp.state import State
from pdmp.stats import Stats
from pdmp.stop import Stop
from pdmp.targets.model import counting_checks
from pdmp.targets.oracle import Oracle
from pdmp.targets.preconditioner import Preconditioner

# A chain explores in windows; lets its bound calibrate; settles with the final sampler; and then samples.
NEW, EXPLORING, CALIBRATING, SETTLING, SAMPLING = "new", "exploring", "calibrating", "settling", "sampling"
_GRADIENTS_PER_EVENT = 100  # a stage of warm-up ends at this cost, even if it is short of events
_MOST_WALLS = 20


@attrs.frozen(eq=False)
class Job:
    """What the chains of a run share."""

    oracle: Oracle
    setup: Setup
    seed: int
    retention: Retention
    keep_skeleton: bool


class Chain:
    """A chain's path depends on the job and its index alone: not on where, or in what slices, it runs."""

    def __init__(self, job: Job, index: int) -> None:
        self.job, self.index = job, index
        self.rng = np.random.default_rng(np.random.SeedSequence(job.seed, spawn_key=(index,)))
        self.stage, self.schedule = NEW, Schedule()
        self.tuned: dict[str, Any] = {}
        self.earlier_stats = Stats()  # of the stages that have ended
        self._run: Run | None = None
        self._cancelled: Pause = never
        self._dimension = job.oracle.model.dimension
        self._allowed = job.setup.sampler.coordinates()

    @property
    def run(self) -> Run:
        assert self._run is not None
        return self._run

    @property
    def sampler(self) -> Sampler:
        """The configuration that the current stage runs."""
        return self._sampler_at(self.stage)

    @property
    def stats(self) -> Stats:
        return self.run.stats if self.stage == SAMPLING else Stats()

    @property
    def warmup_stats(self) -> Stats:
        return self.earlier_stats + (Stats() if self.stage in (NEW, SAMPLING) else self.run.stats)

    def kept(self, until: float | None = None) -> Floats:
        """The draws so far, in the process's coordinates."""
        if self.stage != SAMPLING:
            return np.zeros((0, self._dimension))
        grid = self.run.process.grid
        return grid.kept()[: max(1, int(until / grid.spacing))] if until else grid.kept()

    def draws(self, count: int, until: float | None = None) -> Floats:
        """`count` of the draws so far, on the unconstrained scale."""
        return self.run.process.ray.preconditioner.to_target(evenly(self.kept(until), count))

    def advance(
        self, stop: Stop, sweeps: float | None, pause: Pause = never, cancelled: Pause = never
    ) -> bool:
        """Go on until sampling reaches `stop` or has made `sweeps`, and return True; or until `pause()`.

        If `cancelled()`, work that cannot be paused raises KeyboardInterrupt, which spoils the chain.
        """
        self._cancelled = cancelled
        if self._run:
            self._run.cancelled = cancelled
        while self.stage != SAMPLING:
            if not self._warm_up(pause) or pause():
                return False
        if sweeps is not None:
            events = math.ceil(sweeps * self.sampler.sweep(self._dimension))
            stop = attrs.evolve(stop, events=min(events, stop.events or events))
        return self.run.advance(stop, pause)

    def to_record(self) -> dict[str, Any]:
        """All that `restore` needs, as plain data."""
        record = {"stage": self.stage, "rng": self.rng.bit_generator.state}
        if self.stage == NEW:
            return record
        return record | {
            "schedule": attrs.asdict(self.schedule),
            "tuned": dict(self.tuned),
            "earlier_stats": attrs.asdict(self.earlier_stats),
            "preconditioner": self.run.process.ray.preconditioner.to_record(),
            "progress": capture(self.run.progress),
        }

    def restore(self, record: dict[str, Any]) -> None:
        if (stage := record["stage"]) != NEW:
            self.schedule, self.tuned = Schedule(**record["schedule"]), dict(record["tuned"])
            self.earlier_stats = Stats(**record["earlier_stats"])
            blank = State(np.zeros(self._dimension), np.zeros(self._dimension))
            run = self._new_run(stage, Preconditioner(**record["preconditioner"]), blank)
            restore(run.progress, record["progress"])
            self._run, self.stage = run, stage
        self.rng.bit_generator.state = record["rng"]

    def _warm_up(self, pause: Pause) -> bool:
        """Finish the current stage and begin the next, or return False at a pause."""
        if self.stage == NEW:
            self._start()
        elif self.stage == CALIBRATING:
            self.run.calibrate()
            self._begin(SETTLING if self.schedule.done else EXPLORING)
        elif self.stage == EXPLORING:
            if not self._explore(pause):
                return False
            self._review()
        else:
            if not self.run.advance(self._budget(200 + 50 * self.sampler.sweep(self._dimension)), pause):
                return False
            self._begin(SAMPLING)
        return True

    def _start(self) -> None:
        setup, fixed = self.job.setup, self._allowed == "fixed"
        stage, start = CALIBRATING if fixed else EXPLORING, self.job.oracle.model.start
        coordinates = setup.preconditioner or Preconditioner.identity(self._dimension)
        self.schedule.done = fixed and setup.bulk is not None
        run = self._fresh_run(stage, coordinates, start)
        if setup.bulk is None:
            x = self._descend(run, disperse(run.gradient_at, start, self.rng), coordinates)
        else:
            x = setup.bulk.to_target(self.rng.uniform(-2.0, 2.0, self._dimension))
        run.place(State(coordinates.from_target(x), run.state.velocity))
        run.progress.origin.assign(run.state)
        self._enter(stage, run)

    def _explore(self, pause: Pause) -> bool:
        budget = self._budget(self.schedule.sweeps * self.sampler.sweep(self._dimension))
        while True:
            try:
                return self.run.advance(budget, pause)
            except WallError:
                # On the way in from the tails, a wall may be mere overflow. A real one is met again later.
                self.schedule.walls += 1
                if self.schedule.walls > _MOST_WALLS:
                    raise
                run, coordinates = self.run, self.run.process.ray.preconditioner
                x = run.position() if self.schedule.walls < 4 else retreat(run.gradient_at, run.position())
                x = self._descend(run, x, coordinates)
                run.place(State(coordinates.from_target(x), -run.state.velocity))

    def _review(self) -> None:
        start, run, model = time.perf_counter(), self.run, self.job.oracle.model
        learned, findings = self.schedule.review(run, self._allowed)
        x = run.position()
        if self.schedule.far:
            x = self._descend(run, x, learned)
        if self.schedule.done:
            self.tuned = self.job.setup.sampler.tune(findings)
            if self.index == 0 and findings.divergence < 2 * self._dimension:
                # At a poor start, the pull of the data can hide a term that autograd does not see.
                # Where the target is far from Gaussian, rounding could pass for one.
                with counting_checks() as checks:
                    model.check_gradient(x)
                self.earlier_stats = sum(checks, self.earlier_stats)
        run.progress.seconds += time.perf_counter() - start
        if self._allowed == "fixed":
            run.place(State(learned.from_target(x), run.state.velocity))
            self._begin(SETTLING if self.schedule.done else EXPLORING)
        else:
            stage = CALIBRATING if self.schedule.done else EXPLORING
            if self.schedule.done and self.schedule.calm and _works_by_axis(self._sampler_at(stage)):
                learned = hurried(learned, findings.positions, findings.gradients)
            self._enter(stage, self._fresh_run(stage, learned, x))

    def _descend(self, run: Run, x: Floats, coordinates: Preconditioner) -> Floats:
        return descend(run.gradient_at, x, coordinates) if self.job.oracle.model.has_value else x

    def _begin(self, stage: str) -> None:
        """Begin a stage in the same coordinates, keeping the velocity and what the bound has learned."""
        last = self.run
        time_per_event = last.process.time / max(last.process.events, 1)
        run = self._new_run(stage, last.process.ray.preconditioner, last.state, time_per_event or 1.0)
        run.adopt(last)
        self._enter(stage, run)

    def _fresh_run(self, stage: str, coordinates: Preconditioner, x: Floats) -> Run:
        """A run in new coordinates, at the target's point `x`."""
        state = self._sampler_at(stage).build().start(coordinates.from_target(x), self.rng)
        return self._new_run(stage, coordinates, state)

    def _enter(self, stage: str, run: Run) -> None:
        self.earlier_stats, self._run, self.stage = self.warmup_stats, run, stage

    def _sampler_at(self, stage: str) -> Sampler:
        sampler: Any = self.job.setup.sampler
        if stage == EXPLORING and self._allowed != "fixed":
            return sampler.explorer(self._dimension)
        return attrs.evolve(sampler, **self.tuned) if self.tuned else sampler

    def _new_run(
        self, stage: str, coordinates: Preconditioner, state: State, time_per_event: float = 1.0
    ) -> Run:
        job = self.job
        options: dict[str, Any] = {}
        if stage == EXPLORING:
            options = {"grid": Grid.empty(self._dimension, self.schedule.draws(self._dimension), 2.0**-200)}
        elif stage == SAMPLING:
            grid = job.retention.grid(time_per_event)
            options = {"grid": grid, "make_room": job.retention.make_room, "keep_events": job.keep_skeleton}
        run = Run(self._sampler_at(stage).build(), job.oracle, coordinates, state, self.rng, **options)
        run.cancelled = self._cancelled
        return run

    def _budget(self, events: float) -> Stop:
        gradients = 2000 + _GRADIENTS_PER_EVENT * events * self.run.process.bound.effort()
        return Stop(events=math.ceil(events), gradients=math.ceil(gradients))


def _works_by_axis(sampler: Sampler) -> bool:
    """Whether each axis pays for its own events, and no curved flow relies on the coordinates being white."""
    simulator = sampler.build()
    return simulator.dynamics.straight and not simulator.kernel.velocities().isotropic
