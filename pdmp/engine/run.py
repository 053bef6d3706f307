"""Drive the event loop in chunks, between which Python can stop, watch and make room."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
from numpy.random import Generator

from pdmp.arrays import Floats
from pdmp.bounds.envelope import Envelope
from pdmp.bounds.ray import Probe, Ray
from pdmp.compiler.objects import compile_method
from pdmp.engine.failures import escape, failure, never_rises
from pdmp.engine.loop import GOING, NEVER, Process
from pdmp.engine.recording import EventLog, Grid
from pdmp.engine.snapshot import capture, restore
from pdmp.errors import PDMPError, SamplingError
from pdmp.state import Event, State
from pdmp.stats import Stats
from pdmp.stop import Stop
from pdmp.table import Table
from pdmp.targets.oracle import ExactGradient, Oracle
from pdmp.targets.preconditioner import Preconditioner

if TYPE_CHECKING:
    from pdmp.simulator import PDMPSimulator

_CHUNK_SECONDS = 0.1
Pause = Callable[[], bool]


def never() -> bool:
    return False


@attrs.define(eq=False)
class Progress:
    """All of a run that changes, apart from its generator. A checkpoint saves this."""

    process: Process
    origin: State
    anchor: Floats  # the position at the last look for an escape
    next_look: int = 512  # in steps, so that looks do not depend on the chunks
    seconds: float = 0.0


class Run:
    """One process in fixed coordinates, on the engine that the oracle allows.

    Parameters
    ----------
    state
        The start, in the preconditioner's coordinates. It is copied.
    keep_events
        Whether to log events, for a skeleton.
    grid, make_room
        Where to record draws, and what to do each time that it fills. The default thins it.
    driver
        Makes an object whose `advance` stands in for the process's, and is compiled in its place.
    """

    def __init__(
        self,
        simulator: "PDMPSimulator",
        oracle: Oracle,
        preconditioner: Preconditioner,
        state: State,
        rng: Generator,
        *,
        keep_events: bool = False,
        grid: Grid | None = None,
        make_room: Callable[[Grid], None] = Grid.thin,
        driver: Callable[[Process], Any] | None = None,
    ) -> None:
        d = len(state.position)
        ray = Ray.build(simulator.dynamics, simulator.rate, oracle, preconditioner, state.copy(), rng)
        log = EventLog(d)
        if keep_events:
            log.grow()
        self.process = Process(
            ray,
            simulator.bound,
            simulator.kernel,
            simulator.bound.init(ray),
            Envelope.empty(ray.size),
            Probe(state.copy(), np.zeros(d), np.zeros(ray.size)),
            Event(simulator.rate.kind(), 0, ray.probe.gradient),
            Event(simulator.rate.kind(), 0, ray.probe.gradient),
            log,
            grid or Grid.empty(d),
        )
        self.progress = Progress(self.process, state.copy(), state.position.copy())
        self.oracle, self._make_room, self._pace = oracle, make_room, 2
        self._looks = not simulator.rate.is_random()  # a look would cost whole passes over tall data
        self.cancelled: Pause = never  # cuts short the work that `advance` cannot pause
        self._exact: ExactGradient | None = None
        self.driver = self.process if driver is None else driver(self.process)
        self._advance: Callable[[], int] = self.driver.advance
        if oracle.engine == "compiled":
            self._advance = oracle.compiling(lambda: compile_method(self.driver, "advance")) or self._advance

    @property
    def state(self) -> State:
        return self.process.ray.state

    @property
    def stats(self) -> Stats:
        process, ray = self.process, self.process.ray
        counts = process.events, process.proposals, ray.gradient_evaluations, ray.row_gradients
        return Stats(*counts, process.bound_violations, self.progress.seconds, float(process.missed_events))

    def gradients_at(self, points: Floats) -> Floats:
        """Rows of [gradient..., potential] at points in the target's coordinates. They are counted."""
        self._exact = self._exact or self.oracle.exact()
        out, ray = np.empty((len(points), points.shape[1] + 1)), self.process.ray
        with self._reporting():
            for point, row in zip(points, out):
                if self.cancelled():
                    raise KeyboardInterrupt
                ray.gradient_evaluations += 1
                ray.row_gradients += self._exact.evaluate(point, row)
        return out

    def gradient_at(self, point: Floats) -> Floats:
        return self.gradients_at(point[None])[0]

    def position(self) -> Floats:
        """Where the particle is, in the target's coordinates."""
        return self.process.ray.preconditioner.to_target(self.state.position)

    def place(self, state: State) -> None:
        """Put the particle somewhere else, without counting that as drift."""
        self.process.place(state)
        self.progress.anchor[:] = state.position

    def adopt(self, other: "Run") -> None:
        """Take over what was learned in another run of the same process."""
        restore(self.process.memory, capture(other.process.memory))
        self._pace, self._exact = other._pace, other._exact

    def has_reached(self, stop: Stop) -> bool:
        """Whether any limit of `stop` but its ESS is reached."""
        process = self.process
        return (
            process.events >= (stop.events or NEVER)
            or process.ray.gradient_evaluations >= (stop.gradients or NEVER)
            or process.time >= (stop.time or math.inf)
            or self.progress.seconds >= (stop.seconds or math.inf)
        )

    def advance(self, stop: Stop, pause: Pause = never) -> bool:
        """Run until `stop`, counted from the run's start, or until `pause()`. Return whether it got there."""
        limits = self.process.limits
        limits.events, limits.gradients = (
            min(stop.events or NEVER, NEVER),
            min(stop.gradients or NEVER, NEVER),
        )
        limits.time = float(stop.time or math.inf)
        while not self.has_reached(stop):
            start = time.perf_counter()
            try:
                self._chunk(
                    min(_CHUNK_SECONDS, 0.5 * ((stop.seconds or math.inf) - self.progress.seconds) + 1e-4)
                )
            finally:
                self.progress.seconds += time.perf_counter() - start
            if pause():
                return self.has_reached(stop)
        return True

    def calibrate(self) -> Table | None:
        """Let the bound tune itself by pilot runs, which move the particle."""

        def pilot(events: int, gradients: int) -> tuple[Stats, float]:
            self.place(self.state)
            before, start = self.stats, self.process.time
            stop = Stop(events=before.events + events, gradients=before.gradient_evaluations + gradients)
            if not self.advance(stop, self.cancelled):
                raise KeyboardInterrupt
            return self.stats - before, self.process.time - start

        return self.process.bound.calibrate(self.process.memory, pilot)

    def _chunk(self, seconds: float) -> None:
        process, first = self.process, self.process.steps
        if process.steps >= self.progress.next_look:
            self._look_for_escape()
        if process.log.is_full():
            process.log.grow()
        if process.grid.is_full():
            self._make_room(process.grid)
        process.limits.steps = min(first + self._pace, self.progress.next_look)
        start, gradients = time.perf_counter(), process.ray.gradient_evaluations
        with self._reporting():
            status = self._advance()
        if status != GOING:
            raise failure(status, process, self.oracle.model)
        pace = (process.steps - first) * seconds / max(time.perf_counter() - start, 1e-9)
        # A few steps without a gradient say nothing of the pace; many show a bound that needs none.
        if process.ray.gradient_evaluations > gradients or process.steps > first + 16:
            self._pace = int(min(max(pace, 1), 32 * self._pace))
        else:
            self._pace = min(self._pace + 1, 32)

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        """Say where the particle was if the user's code raises."""
        try:
            with np.errstate(all="ignore"):  # the loop deals with values that are not finite
                yield
        except PDMPError:
            raise
        except Exception as error:
            where = self.oracle.model.describe(self.position())
            raise SamplingError(f"The model or a component raised {error!r} near {where}.") from error

    def _look_for_escape(self) -> None:
        """Follow the particle's recent drift, and its leading coordinate, to see if anything stops it."""
        progress, preconditioner = self.progress, self.process.ray.preconditioner
        here = self.position()
        drift = preconditioner.direction(self.state.position - progress.anchor)
        leading = np.where(
            np.arange(len(drift)) == np.argmax(np.abs(drift) / preconditioner.scale), drift, 0.0
        )
        for heading in (leading, drift) if self._looks and drift.any() else ():
            # A model may refuse a point so far out, where the particle has not been.
            with contextlib.suppress(SamplingError):
                if never_rises(self.gradient_at, here, heading):
                    raise escape(self.oracle.model, here, heading)
        progress.anchor[:] = self.state.position
        progress.next_look *= 4
