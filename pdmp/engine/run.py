"""Run the event loop in chunks, between which Python can stop, watch and make room."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from typing import Protocol

import attrs
import numpy as np
from numpy.random import Generator

from pdmp._utils.arrays import Floats
from pdmp._utils.describe import Record
from pdmp.bounds.ray import Ray
from pdmp.compiler.objects import compile_method, whereabouts
from pdmp.density.oracle import ExactGradient, Oracle
from pdmp.density.preconditioner import Preconditioner
from pdmp.engine.boundaries.wrapping import with_boundary_events
from pdmp.engine.failures import check_discrete, check_for_escape, check_for_ridge, failure
from pdmp.engine.local.choice import build_process
from pdmp.engine.loop import GOING, NEVER, Process
from pdmp.engine.parts import ChainParts, Parts, every_part, in_domain, state_at
from pdmp.engine.recorders import StepRecorder
from pdmp.engine.recording import DrawGrid
from pdmp.engine.window_log import WindowLog
from pdmp.errors import PDMPError, SamplingError
from pdmp.state import State
from pdmp.stats import Stats
from pdmp.stop import Stop
from pdmp.storage.snapshot import capture, rebuild, require_fields, restore
from pdmp.storage.state_checks import check_dimension
from pdmp.table import Table

_CHUNK_SECONDS = 0.1  # short enough for Ctrl-C and the progress bar, long enough to cost nothing
_SHORTEST_CHUNK = 1e-4  # in seconds, as a run nears its limit on them
_MOST_GROWTH = 32  # of the steps in a chunk, from one to the next
_TELLING_STEPS = 16  # fewer steps without a gradient say nothing of the pace
_FIRST_ESCAPE_CHECK = 512  # in steps, so that the checks do not depend on the chunks
_ESCAPE_CHECK_GROWTH = 4  # of the steps between checks, so that their share of the cost dies away
_BEYOND_ANY_WALL = 1e10  # from the start

Pause = Callable[[], bool]


def never() -> bool:
    return False


class Stepper(Protocol):
    """Something that advances a process, and returns a status as `Process.advance` does."""

    def advance(self) -> int: ...


@attrs.define(eq=False)
class RunState:
    """All of a run that changes. A checkpoint saves this.

    Attributes
    ----------
    origin
        The particle at time zero.
    drift_origin
        The position at the last check for an escape.
    memories
        Those of the flows and kernels.
    """

    process: Process
    origin: State
    drift_origin: Floats
    memories: list[object]
    next_escape_check: int = _FIRST_ESCAPE_CHECK
    seconds: float = 0.0


class Run:
    """One process in fixed coordinates, on the engine that the oracle allows.

    Parameters
    ----------
    start
        The particle, in the preconditioner's coordinates. It is copied.
    keep_events
        Whether to log events, for a skeleton.
    grid, make_room
        Where to record draws, and what to do each time that it fills. The default thins it.
    stepper
        Makes an object whose `advance` stands in for the process's, and is compiled in its place.
    """

    def __init__(
        self,
        parts: Parts,
        oracle: Oracle,
        preconditioner: Preconditioner,
        start: State,
        rng: Generator,
        *,
        keep_events: bool = False,
        grid: DrawGrid | None = None,
        make_room: Callable[[DrawGrid], None] = DrawGrid.thin,
        stepper: Callable[[Process], Stepper] | None = None,
    ) -> None:
        own = ChainParts(parts, oracle, preconditioner, rng)
        running = with_boundary_events(own.parts, own.oracle, preconditioner, start)
        ray = Ray.build(running.dynamics, running.rate, own.oracle, preconditioner, start.copy(), rng)
        self.parts = parts
        self.oracle = oracle
        self.preconditioner = preconditioner
        self.process = build_process(running, oracle, ray, grid or DrawGrid.empty(len(start.position)))
        if keep_events:
            self.process.log.grow()
        ray.collect()
        self.state = RunState(self.process, start.copy(), start.position.copy(), own.memories)
        self.window_log: WindowLog | None = None
        self.stepper = self.process if stepper is None else stepper(self.process)
        self.cancelled: Pause = never  # cuts short the work that `advance` cannot pause
        self._make_room = make_room
        self._chunk_steps = 2
        self._exact: ExactGradient | None = None
        self._advance: Callable[[], int] = self.stepper.advance
        kind = type(self.stepper), *map(type, every_part(running))
        oracle.compiler.check_randomness(self.stepper, "advance", kind)
        if oracle.engine == "compiled":
            native = oracle.compiler.attempt(lambda: compile_method(self.stepper, "advance"))
            self._advance = native or self._advance

    @property
    def particle(self) -> State:
        """The current state, in the process's coordinates."""
        return self.process.ray.state

    @property
    def stats(self) -> Stats:
        process = self.process
        return Stats(
            events=process.events,
            proposals=process.proposals,
            gradient_evaluations=process.ray.gradient_evaluations,
            row_gradients=process.ray.row_gradients,
            bound_violations=process.bound_violations,
            seconds=self.state.seconds,
            missed_events=float(process.missed_events),
            events_by_kind=process.kind_counts.as_dict(),
        )

    def position(self) -> Floats:
        """Where the particle is, in the target's coordinates."""
        return self.preconditioner.to_target(self.particle.position)

    def last_draw(self) -> Floats:
        """As `position`, but an adjusted sampler's last valid one."""
        recorder = self.process.recorder
        state = recorder.held if isinstance(recorder, StepRecorder) else self.particle
        return self.preconditioner.to_target(state.position)

    def gradients_at(self, points: Floats) -> Floats:
        """Rows of [gradient..., potential] at points in the target's coordinates. They are counted."""
        self._exact = self._exact or self.oracle.exact()
        ray = self.process.ray
        out = np.empty((len(points), points.shape[1] + 1))
        with self._reporting():
            for count, rows in self._exact.evaluate_each(points, out):
                ray.gradient_evaluations += count
                ray.row_gradients += rows
                if self.cancelled():
                    raise KeyboardInterrupt
        return out

    def gradient_at(self, point: Floats) -> Floats:
        """As `gradients_at` for one point, but NaN where the parts would not let the particle be."""
        if not in_domain(self.parts, point):
            return np.full(len(point) + 1, np.nan)
        return self.gradients_at(point[None])[0]

    def move_to(self, x: Floats, velocity: Floats) -> None:
        """Put the particle at a point of the target's coordinates, and draw any extra state anew."""
        position = self.preconditioner.from_target(self.oracle.model.discrete.nearest(x))
        self.place(state_at(self.parts, position, self.process.ray.rng, velocity))

    def place(self, state: State) -> None:
        """Put the particle somewhere else, without counting that as drift."""
        self.process.place(state)
        self.state.drift_origin[:] = state.position

    def adopt(self, other: "Run") -> None:
        """Take over what was learned in another run of the same process."""
        restore(self.process.learned(), capture(other.process.learned()))
        restore(self.state.memories, capture(other.state.memories))
        self._chunk_steps = other._chunk_steps
        self._exact = other._exact

    def to_record(self) -> Record:
        """The coordinates and the state, as plain data."""
        return {"preconditioner": self.preconditioner.to_record(), "state": capture(self.state)}

    def has_reached(self, stop: Stop) -> bool:
        """Whether any limit of `stop` but its ESS is reached."""
        process = self.process
        return (
            process.events >= (stop.events or NEVER)
            or process.ray.gradient_evaluations >= (stop.gradients or NEVER)
            or process.time >= (stop.time or math.inf)
            or self.state.seconds >= (stop.seconds or math.inf)
        )

    def advance(self, stop: Stop, pause: Pause = never) -> bool:
        """Run until `stop`, counted from the run's start, or until `pause()`. Return whether it got there."""
        limits = self.process.limits
        limits.events = min(stop.events or NEVER, NEVER)
        limits.gradients = min(stop.gradients or NEVER, NEVER)
        limits.time = float(stop.time or math.inf)
        while not self.has_reached(stop):
            seconds_left = (stop.seconds or math.inf) - self.state.seconds
            with self.timing():
                self._chunk(min(_CHUNK_SECONDS, 0.5 * seconds_left + _SHORTEST_CHUNK))
            if pause():
                return self.has_reached(stop)
        return True

    def calibrate(self) -> Table | None:
        """Let the bound tune itself by pilot runs, which move the particle."""
        return self.process.bound.calibrate(self.process.bound_memory, self._pilot)

    @contextlib.contextmanager
    def timing(self) -> Iterator[None]:
        """Count the time of some work as this run's."""
        start = time.perf_counter()
        try:
            yield
        finally:
            self.state.seconds += time.perf_counter() - start

    def _pilot(self, events: int, gradients: int) -> tuple[Stats, float]:
        self.place(self.particle)
        before = self.stats
        start = self.process.time
        stop = Stop(events=before.events + events, gradients=before.gradient_evaluations + gradients)
        if not self.advance(stop, self.cancelled):
            raise KeyboardInterrupt
        return self.stats - before, self.process.time - start

    def _chunk(self, seconds: float) -> None:
        """Run the loop for about `seconds`."""
        process = self.process
        if process.steps >= self.state.next_escape_check:
            self._check_for_escape()
        if process.log.is_full():
            process.log.grow()
        if process.grid.is_full():
            self._make_room(process.grid)
        first_step = process.steps
        first_gradient = process.ray.gradient_evaluations
        window_log = self.window_log if self.window_log and self.window_log.is_watching() else None
        process.limits.steps = min(
            first_step + (1 if window_log else self._chunk_steps), self.state.next_escape_check
        )
        start = time.perf_counter()
        with self._reporting():
            status = self._advance()
        if status != GOING or np.isnan(self.particle.position).any():
            raise failure(status, process, self.oracle.model)
        if self.oracle.model.discrete:
            check_discrete(self.oracle.model, self.last_draw())
        if window_log:
            window_log.after_step()
            return
        steps = process.steps - first_step
        if process.ray.gradient_evaluations > first_gradient or steps > _TELLING_STEPS:
            affordable = steps * seconds / max(time.perf_counter() - start, 1e-9)
            self._chunk_steps = int(min(max(affordable, 1), _MOST_GROWTH * self._chunk_steps))
        else:
            self._chunk_steps = min(self._chunk_steps + 1, 2 * _TELLING_STEPS)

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
            raise SamplingError(
                f"The model or a component raised {error!r}{whereabouts(error)} near {where}."
            ) from error

    def _check_for_escape(self) -> None:
        state = self.state
        model = self.oracle.model
        # A look ahead sees only the potential, so it says nothing of what a user's own events would stop.
        is_telling = (
            not self.parts.traits.confines or np.abs(self.position() - model.start).max() > _BEYOND_ANY_WALL
        )
        if is_telling and not self.parts.traits.random:  # it would cost whole passes over tall data
            drift = self.preconditioner.direction(self.particle.position - state.drift_origin)
            drift *= model.is_continuous
            scale = self.preconditioner.scale
            check_for_escape(model, self.gradient_at, self.position(), drift, scale)
        if isinstance(self.process.recorder, StepRecorder):
            check_for_ridge(model, self.last_draw())
        state.drift_origin[:] = self.particle.position
        state.next_escape_check *= _ESCAPE_CHECK_GROWTH


def restore_run(record: Record, new_run: Callable[[Preconditioner, State], Run]) -> Run:
    """The run that `Run.to_record` saved. `new_run(coordinates, start)` makes one like it."""
    require_fields(record, ("preconditioner", "state"), "a run")
    coordinates = rebuild(Preconditioner, record["preconditioner"])
    zeros = np.zeros(len(coordinates.scale))
    extra = np.zeros(len(record["state"]["process"]["ray"]["state"].get("extra", ())))
    run = new_run(coordinates, State(zeros, zeros, extra))
    check_dimension(len(zeros), run.oracle.model.dimension)
    check_dimension(
        len(zeros) + len(extra), len(zeros) + run.parts.kernel.velocities().extra_size(len(zeros))
    )
    restore(run.state, record["state"])
    return run
