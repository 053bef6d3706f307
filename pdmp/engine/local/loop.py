"""The local event loop. Each clock has a window of its own, and an event renews only some of the clocks."""

import math
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from pdmp._utils.arrays import Floats
from pdmp.bounds.envelope import Envelope
from pdmp.bounds.ray import Ray
from pdmp.compiler.graph.passes.factors import NODES
from pdmp.engine.local.bound import HEIGHT, LENGTH, LEVEL, START, Windows
from pdmp.engine.local.particle import LazyParticle
from pdmp.engine.local.queue import Queue
from pdmp.engine.loop import BLOCKED, END_OF_TIME, ESCAPED, GOING, RESOLUTION, ROUNDING, Process
from pdmp.engine.parts import Parts
from pdmp.engine.recording import DrawGrid
from pdmp.state import NO_EVENT

# A coordinate that leaves zero is looked at from this share of a window later, since at zero itself the
# potential may have a kink, and its derivative no value.
_HAIR = 1e-9
_EVENTS_PER_PASS = 0.1  # times the clocks: about as many events cost as much as a pass over the state


@attrs.define(eq=False, kw_only=True)
class QueuedProcess(Process):
    """A process that keeps its clocks in a queue. `ray.state` is current at each pause.

    A subclass says what a clock reads, and what its event does.

    Attributes
    ----------
    queue
        For each clock, the first of its proposal, the end of its window, and its timed event.
    timed_times, timed_kinds
        Each clock's next event that needs no gradient.
    gradients, rates
        A partial derivative and a signed rate of the clock in hand, at the nodes of its window.
    line
        The envelope of the clock whose proposal is being drawn.
    work
        The share of a gradient that has been spent and not yet counted.
    """

    particle: LazyParticle
    windows: Windows
    queue: Queue
    timed_times: Floats
    timed_kinds: NDArray[np.int32]
    gradients: Floats = attrs.Factory(lambda: np.zeros(NODES))
    rates: Floats = attrs.Factory(lambda: np.zeros(NODES))
    line: Envelope = attrs.Factory(lambda: Envelope.empty(1))
    work: float = 0.0

    @staticmethod
    def shared_fields(parts: Parts, ray: Ray, grid: DrawGrid, clocks: int) -> dict[str, Any]:
        """Those of a process at time zero, but for its particle. Runs in Python."""
        return attrs.asdict(Process.build(parts, ray, grid), recurse=False) | {
            "bound_memory": None,  # `windows` takes its place
            "windows": Windows.empty(clocks),
            "queue": Queue.empty(clocks),
            "timed_times": np.full(clocks, math.inf),
            "timed_kinds": np.full(clocks, NO_EVENT, np.int32),
        }

    def advance(self) -> int:
        status = GOING
        while status == GOING and not self._must_pause():
            self.steps += 1
            status = self._ring() if self.has_window else self._start()
            self.ray.gradient_evaluations += int(self.work)
            self.ray.row_gradients += int(self.work) * self.ray.tally.rows
            self.work -= int(self.work)
        if self.has_window:
            self.particle.write_state(self.time, self.ray.state)
        return status

    def learned(self) -> object:
        return self.windows

    def time_per_pass(self) -> float:
        return Process.time_per_pass(self) * max(_EVENTS_PER_PASS * len(self.timed_times), 1.0)

    def whole_envelope(self) -> Envelope:
        lines = np.zeros((len(self.timed_times), 2))
        floor = 0.0
        horizon = self.timed_times.min() - self.time
        for i in range(len(lines)):
            if not self._is_still(i):
                self._fit(i)
                self.windows.enclose(i, self.time, self.line)
                lines[i] = self.line.intercept[0], self.line.slope[0]
                floor += self.line.floor
                horizon = min(horizon, self.line.horizon)
        return Envelope(lines[:, 0], lines[:, 1], lines=len(lines), floor=floor, horizon=horizon)

    # What a subclass writes. Each method is about clock i.

    def _is_still(self, i: int) -> bool:
        """Whether it needs no window, since only its timed event can ring."""
        raise NotImplementedError

    def _position_of(self, i: int) -> float:
        """That of one of its coordinates, now."""
        raise NotImplementedError

    def _signed_rate(self, i: int, time: float) -> float:
        raise NotImplementedError

    def _measure(self, i: int, start: float, duration: float) -> None:
        """Fill the first columns of its window's row with what `_fit` needs of each node."""
        raise NotImplementedError

    def _fit(self, i: int) -> bool:
        """Fit the rate over its window, and return whether the fit can be trusted."""
        raise NotImplementedError

    def _set_timed_event(self, i: int) -> int:
        """Draw its next timed event. Return a status."""
        raise NotImplementedError

    def _jump_one(self, i: int, is_timed: bool) -> int:
        """Apply the kernel, and renew the clocks that read what it changed. Return a status."""
        raise NotImplementedError

    def _prefetch_around(self, i: int) -> None:
        """Ask at once for what its event will read, so that the waits for memory overlap."""

    # The loop.

    def _start(self) -> int:
        """Set every clock, for the particle that `place` or the constructor left in `ray.state`."""
        state = self.ray.state
        self.has_window = True
        for i in range(len(state.position)):
            self.particle.turn(i, self.time, state.position[i], state.velocity[i])
        for i in range(len(self.timed_times)):
            status = self._set_timed_event(i) or self._plan_one(i)
            if status:
                return status
        return GOING

    def _ring(self) -> int:
        """Go to the first clock that rings, and act on it."""
        i = self.queue.first()
        time = self.queue.first_time()
        if not time < END_OF_TIME:
            return ESCAPED
        if self.grid.is_due(time):
            self.particle.write_state(self.time, self.ray.state)
            self.grid.record(self.ray.dynamics, self.ray.state, self.time, time)
        self.time = time
        self._prefetch_around(i)
        is_timed = time >= self.timed_times[i]
        return self._jump_one(i, is_timed) if is_timed or self._accepts(i) else self._plan_one(i)

    def _accepts(self, i: int) -> bool:
        """Thin clock i's proposal, if what rang was one and not the end of its window."""
        rows = self.windows.rows
        if math.isnan(rows[i, LEVEL]):
            self.windows.lengthen(i)
            return False
        self.proposals += 1
        rate = self._signed_rate(i, self.time)
        if not abs(rate) < math.inf:
            return False  # no window can start here, which the next plan reports
        if rate > ROUNDING * rows[i, HEIGHT]:
            # The other coordinates have moved on, so unlike the global loop this one cannot redo the window.
            self.bound_violations += 1
            self.missed_events += rate / rows[i, HEIGHT] - 1.0
        self._fit(i)
        self.windows.observe(i, self.time, rate)
        return rows[i, LEVEL] < rate

    def _plan_one(self, i: int) -> int:
        """Open a window for clock i, and set it. Return `BLOCKED` if no window is short enough."""
        if self._is_still(i):
            self.queue.set(i, self.timed_times[i])
            return GOING
        rows = self.windows.rows
        position = self._position_of(i)
        length = min(rows[i, LENGTH], self.windows.ceiling)
        while True:
            rows[i, START] = self.time + (_HAIR * length if position == 0.0 else 0.0)
            rows[i, LENGTH] = length
            self._measure(i, rows[i, START], length)
            if self._fit(i):
                self._propose(i)
                return GOING
            length *= 0.5
            if not length > RESOLUTION * max(abs(position), self.time, _HAIR * _HAIR):
                rows[i, LENGTH] = 1.0  # for a particle that is put somewhere else
                return BLOCKED

    def _propose(self, i: int) -> None:
        """Draw clock i's next proposal under the latest fit, and put it in the queue."""
        line = self.line
        self.windows.enclose(i, self.time, line)
        line.open()
        wait = line.propose(self.ray.rng)
        self.windows.rows[i, LEVEL] = line.level if wait < math.inf else math.nan
        self.windows.rows[i, HEIGHT] = line.height
        self.queue.set(i, min(self.time + max(min(wait, line.horizon), 0.0), self.timed_times[i]))
