"""The local Zig-Zag. Its rate is linear in one partial derivative, which spares most of the work."""

import attrs
import numpy as np

from pdmp.bounds.ray import Ray
from pdmp.compiler.graph.passes.factors import NODES
from pdmp.compiler.objects.prefetch import prefetch
from pdmp.density.locality import Locality, Neighbours
from pdmp.engine.local.bound import COLUMNS, LENGTH, START
from pdmp.engine.local.loop import QueuedProcess
from pdmp.engine.local.particle import LazyParticle
from pdmp.engine.loop import GOING
from pdmp.engine.parts import Parts
from pdmp.engine.recording import DrawGrid
from pdmp.state import Event, State


@attrs.define(eq=False, kw_only=True)
class LocalProcess(QueuedProcess):
    """Clock i is coordinate i's, and its window holds the partial derivative.

    Attributes
    ----------
    one, jump_event
        What the kernel is given: the state of one coordinate, and its event.
    nodes
        What the rate is given: one coordinate at each node of a window, as if they were several.
    """

    neighbours: Neighbours
    one: State = attrs.Factory(lambda: State(np.zeros(1), np.zeros(1)))
    jump_event: Event = attrs.Factory(lambda: Event(0, 0, np.zeros(1)))
    nodes: State = attrs.Factory(lambda: State(np.zeros(NODES), np.zeros(NODES)))

    @classmethod
    def of(cls, parts: Parts, ray: Ray, grid: DrawGrid, locality: Locality, compiled: bool) -> "LocalProcess":
        """A process at time zero. Runs in Python."""
        return cls(
            **cls.shared_fields(parts, ray, grid, len(ray.state.position)),
            particle=LazyParticle.of(locality.partials, ray.preconditioner.scale, compiled),
            neighbours=locality.neighbours,
        )

    def _is_still(self, i: int) -> bool:
        return self.particle.velocity(i) == 0.0

    def _position_of(self, i: int) -> float:
        return self.particle.position(i, self.time)

    def _signed_rate(self, i: int, time: float) -> float:
        self._look(i, i, time, 0.0)
        self._find_rates(i)
        return self.rates[0]

    def _measure(self, i: int, start: float, duration: float) -> None:
        self._look(i, i, start, duration)
        for k in range(NODES):
            self.windows.rows[i, k] = self.gradients[k]

    def _fit(self, i: int) -> bool:
        for k in range(NODES):
            self.gradients[k] = self.windows.rows[i, k]
        self._find_rates(i)
        return self.windows.fit(i, self.rates)

    def _set_timed_event(self, i: int) -> int:
        ray = self.ray
        x = self.particle.position(i, self.time)
        v = self.particle.velocity(i)
        wait, kind = ray.switching._own_clock(ray.memory, i, x, v, ray.rng)  # type: ignore[attr-defined]
        self.timed_times[i] = self.time + wait
        self.timed_kinds[i] = kind
        return GOING

    def _jump_one(self, i: int, is_timed: bool) -> int:
        neighbours = self.neighbours
        first = neighbours.starts[2 * i]
        first_hub = neighbours.starts[2 * i + 1]
        end = neighbours.starts[2 * i + 2]
        for k in range(first_hub, end):
            self._add_shared_factors(neighbours.coordinates[k], i, -1.0)

        one = self.one
        one.position[0] = self.particle.position(i, self.time)
        one.velocity[0] = self.particle.velocity(i)
        kind = int(self.timed_kinds[i]) if is_timed else self.thinned_event.kind
        self.jump_event.kind = kind
        self.kernel.jump(one, self.jump_event, self.ray.rng)
        self.particle.turn(i, self.time, one.position[0], one.velocity[0])
        self.log.record_change(i, one.position[0], one.velocity[0])
        self.log.record_event(self.time, kind, 1)
        self.kind_counts.add(kind)
        self.events += 1
        self._set_timed_event(i)

        for k in range(first, end):
            j = neighbours.coordinates[k]
            if j != i and self._is_still(j):
                continue
            if k >= first_hub:
                self._add_shared_factors(j, i, 1.0)
                if self._fit(j):
                    self._propose(j)
                    continue
            status = self._plan_one(j)
            if status:
                return status
        return GOING

    def _prefetch_around(self, i: int) -> None:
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
        self.particle.prefetch(i, i)

    def _add_shared_factors(self, hub: int, i: int, sign: float) -> None:
        """Add to a hub's partial derivative, at the nodes of its window, the factors that also read i.

        Done before and after a jump of i, this gives the hub's new rate for the work of a few factors.
        """
        rows = self.windows.rows
        if not self._is_still(hub):
            self._look(hub, i, rows[hub, START], rows[hub, LENGTH])
            for k in range(NODES):
                rows[hub, k] += sign * self.gradients[k]

    def _look(self, i: int, factors_of: int, start: float, duration: float) -> None:
        self.particle.partial(i, factors_of, start, duration, self.gradients)
        self.work += NODES * float(self.neighbours.work[factors_of])

    def _find_rates(self, i: int) -> None:
        for k in range(NODES):
            self.nodes.velocity[k] = self.particle.velocity(i)
        self.ray.switching.signed(self.nodes, self.gradients, self.rates)
