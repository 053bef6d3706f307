"""The local event loop. An event changes one coordinate, and so only the clocks of its neighbours."""

import math

import attrs
import numpy as np
from numpy.typing import NDArray

from pdmp._utils.arrays import Floats
from pdmp.bounds.envelope import Envelope
from pdmp.bounds.ray import Ray
from pdmp.compiler.graph.passes.factors import NODES
from pdmp.compiler.objects.prefetch import prefetch
from pdmp.density.locality import Locality, Neighbours
from pdmp.engine.local.bound import COLUMNS, HEIGHT, LENGTH, LEVEL, START, Windows
from pdmp.engine.local.particle import LazyParticle
from pdmp.engine.local.queue import Queue
from pdmp.engine.loop import BLOCKED, END_OF_TIME, ESCAPED, GOING, RESOLUTION, ROUNDING, Process
from pdmp.engine.parts import Parts
from pdmp.engine.recording import DrawGrid
from pdmp.state import NO_EVENT, Event, State

# A coordinate that leaves zero is looked at from this share of a window later, since at zero itself the
# potential may have a kink, and its derivative no value.
_HAIR = 1e-9
_EVENTS_PER_PASS = 0.1  # times the dimension: about as many events cost as much as a pass over the state


@attrs.define(eq=False, kw_only=True)
class LocalProcess(Process):
    """A process whose rate and kernel see one coordinate at a time. `ray.state` is current at each pause.

    Attributes
    ----------
    queue
        For each coordinate, the first of its proposal, the end of its window, and its timed event.
    timed_times, timed_kinds
        Each coordinate's next event that needs no gradient.
    one, jump_event
        What the kernel is given: the state of one coordinate, and its event.
    nodes, gradients, rates
        What the rate is given and gives: one coordinate at each node of a window, as if they were several.
    line
        The envelope of the coordinate whose proposal is being drawn.
    work
        The share of a gradient that has been spent and not yet counted.
    """

    particle: LazyParticle
    neighbours: Neighbours
    windows: Windows
    queue: Queue
    timed_times: Floats
    timed_kinds: NDArray[np.int32]
    one: State = attrs.Factory(lambda: State(np.zeros(1), np.zeros(1)))
    jump_event: Event = attrs.Factory(lambda: Event(0, 0, np.zeros(1)))
    nodes: State = attrs.Factory(lambda: State(np.zeros(NODES), np.zeros(NODES)))
    gradients: Floats = attrs.Factory(lambda: np.zeros(NODES))
    rates: Floats = attrs.Factory(lambda: np.zeros(NODES))
    line: Envelope = attrs.Factory(lambda: Envelope.empty(1))
    work: float = 0.0

    @classmethod
    def of(cls, parts: Parts, ray: Ray, grid: DrawGrid, locality: Locality, compiled: bool) -> "LocalProcess":
        """A process at time zero. Runs in Python."""
        d = len(ray.state.position)
        shared = attrs.asdict(Process.build(parts, ray, grid), recurse=False)
        shared["bound_memory"] = None  # `windows` takes its place
        return cls(
            **shared,
            particle=LazyParticle.of(locality.partials, ray.preconditioner.scale, compiled),
            neighbours=locality.neighbours,
            windows=Windows.empty(d),
            queue=Queue.empty(d),
            timed_times=np.zeros(d),
            timed_kinds=np.full(d, NO_EVENT, np.int32),
        )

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
        for i in np.flatnonzero(self.ray.state.velocity).tolist():
            self._fit(i)
            self.windows.enclose(i, self.time, self.line)
            lines[i] = self.line.intercept[0], self.line.slope[0]
            floor += self.line.floor
            horizon = min(horizon, self.line.horizon)
        return Envelope(lines[:, 0], lines[:, 1], lines=len(lines), floor=floor, horizon=horizon)

    def _start(self) -> int:
        """Set every clock, for the particle that `place` or the constructor left in `ray.state`."""
        state = self.ray.state
        self.has_window = True
        for i in range(len(state.position)):
            self.particle.turn(i, self.time, state.position[i], state.velocity[i])
        for i in range(len(state.position)):
            self._set_timed_event(i)
            if not self._plan_one(i):
                return BLOCKED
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

        kind = self.thinned_event.kind
        if time >= self.timed_times[i]:
            kind = self.timed_kinds[i]
        elif not self._accepts(i):
            return GOING if self._plan_one(i) else BLOCKED
        return GOING if self._jump_one(i, kind) else BLOCKED

    def _prefetch_around(self, i: int) -> None:
        """Ask at once for what a jump of i will read, so that the waits for memory overlap."""
        neighbours = self.neighbours
        self._prefetch(i)
        prefetch(self.timed_kinds, i)
        for k in range(neighbours.starts[2 * i], neighbours.starts[2 * i + 1]):
            self._prefetch(neighbours.coordinates[k])

    def _prefetch(self, i: int) -> None:
        prefetch(self.windows.rows, COLUMNS * i)
        prefetch(self.timed_times, i)
        prefetch(self.neighbours.work, i)
        self.queue.prefetch(i)
        self.particle.prefetch(i)

    def _accepts(self, i: int) -> bool:
        """Thin coordinate i's proposal, if what rang was one and not the end of its window."""
        rows = self.windows.rows
        if math.isnan(rows[i, LEVEL]):
            self.windows.lengthen(i)
            return False
        self.proposals += 1
        self._look(i, i, self.time, 0.0)
        self._find_rates(i)
        rate = self.rates[0]
        if not abs(rate) < math.inf:
            return False  # no window can start here, which the next plan reports
        if rate > ROUNDING * rows[i, HEIGHT]:
            # The other coordinates have moved on, so unlike the global loop this one cannot redo the window.
            self.bound_violations += 1
            self.missed_events += rate / rows[i, HEIGHT] - 1.0
        self._fit(i)
        self.windows.observe(i, self.time, rate)
        return rows[i, LEVEL] < rate

    def _jump_one(self, i: int, kind: int) -> bool:
        """Apply the kernel to coordinate i, and renew the clocks of those that read it."""
        neighbours = self.neighbours
        first = neighbours.starts[2 * i]
        first_hub = neighbours.starts[2 * i + 1]
        end = neighbours.starts[2 * i + 2]
        for k in range(first_hub, end):
            self._add_shared_factors(neighbours.coordinates[k], i, -1.0)

        one = self.one
        one.position[0] = self.particle.position(i, self.time)
        one.velocity[0] = self.particle.velocity(i)
        self.jump_event.kind = kind
        self.kernel.jump(one, self.jump_event, self.ray.rng)
        self.particle.turn(i, self.time, one.position[0], one.velocity[0])
        self.log.record_one(self.time, kind, i, one.position[0], one.velocity[0])
        self.kind_counts.add(kind)
        self.events += 1
        self._set_timed_event(i)

        for k in range(first, end):
            j = neighbours.coordinates[k]
            if j != i and self.particle.velocity(j) == 0.0:
                continue
            if k >= first_hub:
                self._add_shared_factors(j, i, 1.0)
                if self._fit(j):
                    self._propose(j)
                    continue
            if not self._plan_one(j):
                return False
        return True

    def _add_shared_factors(self, hub: int, i: int, sign: float) -> None:
        """Add to a hub's partial derivative, at the nodes of its window, the factors that also read i.

        Done before and after a jump of i, this gives the hub's new rate for the work of a few factors.
        """
        rows = self.windows.rows
        if self.particle.velocity(hub) != 0.0:
            self._look(hub, i, rows[hub, START], rows[hub, LENGTH])
            for k in range(NODES):
                rows[hub, k] += sign * self.gradients[k]

    def _set_timed_event(self, i: int) -> None:
        ray = self.ray
        x = self.particle.position(i, self.time)
        v = self.particle.velocity(i)
        wait, kind = ray.switching._own_clock(ray.memory, i, x, v, ray.rng)  # type: ignore[attr-defined]
        self.timed_times[i] = self.time + wait
        self.timed_kinds[i] = kind

    def _plan_one(self, i: int) -> bool:
        """Open a window for coordinate i, and set its clock. Return False if no window is short enough."""
        if self.particle.velocity(i) == 0.0:
            self.queue.set(i, self.timed_times[i])
            return True
        rows = self.windows.rows
        position = self.particle.position(i, self.time)
        length = min(rows[i, LENGTH], self.windows.ceiling)
        while True:
            rows[i, START] = self.time + (_HAIR * length if position == 0.0 else 0.0)
            rows[i, LENGTH] = length
            self._look(i, i, rows[i, START], length)
            for k in range(NODES):
                rows[i, k] = self.gradients[k]
            if self._fit(i):
                self._propose(i)
                return True
            length *= 0.5
            if not length > RESOLUTION * max(abs(position), self.time, _HAIR * _HAIR):
                rows[i, LENGTH] = 1.0  # for a particle that is put somewhere else
                return False

    def _propose(self, i: int) -> None:
        """Draw coordinate i's next proposal under the latest fit, and put it in the queue."""
        line = self.line
        self.windows.enclose(i, self.time, line)
        line.open()
        wait = line.propose(self.ray.rng)
        self.windows.rows[i, LEVEL] = line.level if wait < math.inf else math.nan
        self.windows.rows[i, HEIGHT] = line.height
        self.queue.set(i, min(self.time + max(min(wait, line.horizon), 0.0), self.timed_times[i]))

    def _look(self, i: int, factors_of: int, start: float, duration: float) -> None:
        self.particle.partial(i, factors_of, start, duration, self.gradients)
        self.work += NODES * float(self.neighbours.work[factors_of])

    def _fit(self, i: int) -> bool:
        """Fit the rate over coordinate i's window, and return whether the fit can be trusted."""
        for k in range(NODES):
            self.gradients[k] = self.windows.rows[i, k]
        self._find_rates(i)
        return self.windows.fit(i, self.rates)

    def _find_rates(self, i: int) -> None:
        for k in range(NODES):
            self.nodes.velocity[k] = self.particle.velocity(i)
        self.ray.switching.signed(self.nodes, self.gradients, self.rates)
