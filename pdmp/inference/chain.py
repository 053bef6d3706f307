"""One chain: its warm-up, and then the run that gives its draws."""

import math
import time

import attrs
import numpy as np

from pdmp._utils.arrays import Floats
from pdmp._utils.describe import Record
from pdmp.density.preconditioner import Preconditioner
from pdmp.engine.run import Pause, Run, never, restore_run
from pdmp.inference.draws import evenly
from pdmp.inference.job import Job
from pdmp.state import State
from pdmp.stats import Stats
from pdmp.stop import Stop
from pdmp.storage.snapshot import require_fields
from pdmp.warmup.lesson import Lesson
from pdmp.warmup.stages import Warmup

SAMPLING = "sampling"  # the stage after those of warm-up
_VALUES_AT_ONCE = 2**19  # so that the temporaries are reused, since fresh memory is slow


class Chain:
    """A chain's path depends on the job, its index and its lesson: not on where or in what slices it runs.

    Attributes
    ----------
    run
        The run that gives the draws; None during warm-up.
    notices
        Why the chain was restarted, for each time that it was.
    cpu_seconds
        The CPU time of the threads that advanced `run`. It is not saved, so it counts this call's work only.
    """

    def __init__(self, job: Job, index: int) -> None:
        self.job = job
        self.index = index
        self.rng = np.random.default_rng(np.random.SeedSequence(job.seed, spawn_key=(index,)))
        self.warmup = self._new_warmup(None if job.starts is None else job.starts[index])
        self.notices: list[str] = []
        self.run: Run | None = None
        self.cpu_seconds = 0.0

    @property
    def stage(self) -> str:
        return SAMPLING if self.run else self.warmup.stage

    @property
    def stats(self) -> Stats:
        """The work after warm-up."""
        run = self.run
        return run.stats if run else Stats()

    @property
    def preconditioner(self) -> Preconditioner:
        """The coordinates of the run that gives the draws."""
        assert self.run is not None
        return self.run.preconditioner

    def count(self, until: float | None = None) -> int:
        """The number of draws so far, or up to the time `until`."""
        if self.run is None:
            return 0
        grid = self.run.process.grid
        return self.run.process.recorder.draws_until(grid, until) if until else grid.count

    def draws(self, count: int, until: float | None = None, out: Floats | None = None) -> Floats:
        """`count` of the draws so far, on the unconstrained scale."""
        assert self.run is not None
        kept = self.run.process.grid.kept()
        rows = evenly(np.arange(self.count(until)), count)
        out = np.empty((count, kept.shape[1])) if out is None else out
        step = max(_VALUES_AT_ONCE // kept.shape[1], 1)
        for block in (slice(first, first + step) for first in range(0, count, step)):
            out[block] = self.run.preconditioner.to_target(kept[rows[block]])
        return out

    def first_draw(self) -> Floats:
        assert self.run is not None
        return self.run.preconditioner.to_target(self.run.process.grid.kept()[0])

    def advance(
        self, stop: Stop, sweeps: float | None, pause: Pause = never, cancelled: Pause = never
    ) -> bool:
        """Go on until sampling reaches `stop` or has made `sweeps`, and return True; or until `pause()`.

        If `cancelled()`, work that cannot be paused raises KeyboardInterrupt, which spoils the chain.
        """
        if self.run is None:
            if not self.warmup.advance(pause, cancelled):
                return False
            self.run = self._take_over(self.warmup.run)
            self.warmup.end()
            if pause():
                return False
        self.run.cancelled = cancelled
        if sweeps is not None:
            events = self.events_in(sweeps)
            stop = attrs.evolve(stop, events=min(events, stop.events or events))
        start = time.thread_time()
        arrived = self.run.advance(stop, pause)
        self.cpu_seconds += time.thread_time() - start
        return arrived

    @property
    def can_follow(self) -> bool:
        """Whether it could still take a lesson. One that was restarted learns its own."""
        return self.run is None and self.warmup.can_follow and not self.notices

    def lesson(self) -> Lesson:
        """What a chain that is sampling learned in its warm-up."""
        return Lesson(self.preconditioner, self.warmup.tuned, self.warmup.schedule)

    def events_in(self, sweeps: float) -> int:
        return math.ceil(sweeps * self.warmup.sampler.sweep(self.job.oracle.model.dimension))

    def restart(self, start: Floats, notice: str, lesson: Lesson | None = None) -> None:
        """Discard the draws, and warm up again from `start`. All work so far counts as warm-up."""
        self.warmup = self._new_warmup(np.array(start), spent=self.warmup.stats + self.stats)
        self.run = None
        self.cpu_seconds = 0.0
        self.notices.append(notice)
        if self.warmup.can_follow:
            self.warmup.lesson = lesson

    def version(self) -> object:
        """A value that changes whenever the chain does."""
        return self.stage, self.warmup.stats, self.stats, self.stats.seconds

    def to_record(self) -> Record:
        """All that `restore` needs, as plain data."""
        return {
            "stage": self.stage,
            "rng": self.rng.bit_generator.state,
            "warmup": self.warmup.to_record(),
            "notices": list(self.notices),
            "run": self.run and self.run.to_record(),
        }

    def restore(self, record: Record) -> None:
        require_fields(record, ("stage", "rng", "warmup", "notices", "run"), "a chain")
        self.notices = list(record["notices"])
        if record["warmup"]:  # format version 1 has none for a chain that had not begun
            self.warmup.restore(record["stage"], record["warmup"])
        run = None
        if record["stage"] == SAMPLING:
            run = restore_run(record["run"], self._new_run)
        self.run = run
        self.rng.bit_generator.state = record["rng"]

    def _new_warmup(self, start: Floats | None, spent: Stats | None = None) -> Warmup:
        setup = self.job.setup.for_chain(self.index)
        return Warmup(self.job.oracle, setup, self.rng, self.index == 0, start, spent, self.job.warmup_limit)

    def _take_over(self, last: Run) -> Run:
        """A run that carries on from warm-up's last, with the velocity and what the bound has learned."""
        run = self._new_run(last.preconditioner, last.particle, last.process.time_per_pass() or 1.0)
        run.adopt(last)
        return run

    def _new_run(self, coordinates: Preconditioner, start: State, time_per_pass: float = 1.0) -> Run:
        policy = self.job.draw_policy
        return Run(
            self.warmup.sampler.build(),
            self.job.oracle,
            coordinates,
            start,
            self.rng,
            keep_events=self.job.keep_skeleton,
            grid=policy.grid(time_per_pass),
            make_room=policy.make_room,
        )
