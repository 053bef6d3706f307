"""Any rate and kernel, on each factor or block as if it were the whole target."""

import math
from typing import Any

import attrs
import numpy as np

from pdmp._utils.arrays import Floats, Integers, read_only
from pdmp.bounds.ray import Ray
from pdmp.compiler.graph.passes.factors import NODES, Partials
from pdmp.compiler.objects.prefetch import prefetch
from pdmp.density.pieces import Pieces
from pdmp.engine.local.bound import COLUMNS
from pdmp.engine.local.loop import QueuedProcess
from pdmp.engine.local.particle import LazyParticle
from pdmp.engine.local.views import PieceEvent, PieceState
from pdmp.engine.loop import BAD_CLOCK, BAD_JUMP, GOING
from pdmp.engine.parts import Parts
from pdmp.engine.recording import DrawGrid
from pdmp.errors import CompositionError
from pdmp.state import NO_EVENT

_MOST_PREFETCHED = (
    16  # of a coordinate's readers. A global parameter's would push one another out of the cache
)


@attrs.define(eq=False, kw_only=True)
class PieceProcess(QueuedProcess):
    """Each signed rate of each piece is a clock, and its window holds that rate.

    Attributes
    ----------
    first_clocks, piece_of
        Where each piece's clocks begin, and the piece of each clock. The first has the piece's timed event.
    timed_details
        The `coordinate` and the `clock` of each piece's timed event.
    state, event, signed
        What the rate and the kernel are given, for the piece in hand.
    slopes
        That piece's gradient at each node of a window.
    changed
        The coordinates that the latest event changed.
    renewed
        The step at which each piece's clocks were last renewed.
    """

    pieces: Pieces
    first_clocks: Integers
    piece_of: Integers
    timed_details: Integers
    state: Any  # a PieceState, which the parts take for a State
    event: Any
    signed: Floats
    slopes: Floats
    changed: Integers
    renewed: Integers

    @classmethod
    def of(
        cls, parts: Parts, ray: Ray, grid: DrawGrid, partials: Partials, pieces: Pieces, compiled: bool
    ) -> "PieceProcess":
        """A process at time zero. Runs in Python."""
        widths, which = np.unique(np.diff(pieces.starts), return_inverse=True)
        sizes = np.array([parts.rate.size(width) for width in widths.tolist()])[which]
        if sizes.min() < 1:
            raise CompositionError(
                f"{type(parts.rate).__name__} has no signed rate for a piece of width "
                f"{widths[which][sizes.argmin()]}, so that part of the gradient would go unused."
            )
        widest = int(widths[-1])
        return cls(
            **cls.shared_fields(parts, ray, grid, int(sizes.sum())),
            particle=LazyParticle.of(partials, ray.preconditioner.scale, compiled),
            pieces=pieces,
            first_clocks=read_only(np.append(0, np.cumsum(sizes))),
            piece_of=read_only(np.repeat(np.arange(len(sizes)), sizes)),
            timed_details=np.zeros((len(sizes), 2), np.int64),
            state=PieceState.empty(widest),
            event=PieceEvent.empty(widest),
            signed=np.zeros(sizes.max()),
            slopes=np.zeros((NODES, widest)),
            changed=np.zeros(widest, np.int64),
            renewed=np.zeros(len(sizes), np.int64),
        )

    def rate_ahead(self, t: float) -> float:
        rates = [self._signed_rate(i, self.time + t) for i in range(len(self.piece_of))]
        return float(np.maximum(rates, 0.0).sum())

    def _is_still(self, i: int) -> bool:
        return False

    def _position_of(self, i: int) -> float:
        return self.particle.position(
            self.pieces.coordinates[self.pieces.starts[self.piece_of[i]]], self.time
        )

    def _signed_rate(self, i: int, time: float) -> float:
        self._differentiate(self.piece_of[i], time, 0.0)
        return self._rate_at_node(i, 0, time)

    def _measure(self, i: int, start: float, duration: float) -> None:
        self._differentiate(self.piece_of[i], start, duration)
        for node in range(NODES):
            self.windows.rows[i, node] = self._rate_at_node(i, node, start + duration * node / (NODES - 1))

    def _fit(self, i: int) -> bool:
        return self.windows.fit(i, self.windows.rows[i])

    def _set_timed_event(self, i: int) -> int:
        piece = self.piece_of[i]
        if i != self.first_clocks[piece]:
            return GOING
        ray = self.ray
        event = self.event
        self._gather(piece, self.time)
        event.kind = self.thinned_event.kind
        event.coordinate = event.clock = 0
        wait = ray.switching.clock(ray.memory, self.state, ray.rng, event)
        self.timed_times[i] = self.time + max(wait, 0.0)
        self.timed_kinds[i] = event.kind
        self.timed_details[piece, 0] = event.coordinate
        self.timed_details[piece, 1] = event.clock
        return BAD_CLOCK if math.isnan(wait) else GOING

    def _jump_one(self, i: int, is_timed: bool) -> int:
        piece = self.piece_of[i]
        if is_timed and self.timed_kinds[i] == NO_EVENT:
            return self._renew(piece)
        self._describe_event(i, is_timed)
        self.kernel.jump(self.state, self.event, self.ray.rng)
        total = 0.0  # finite only if every term is
        for k in range(self.state.width):
            total += self.state.position[k] + self.state.velocity[k]
        if not abs(total) < math.inf:
            return BAD_JUMP
        changes = self._scatter(piece)
        self.log.record_event(self.time, self.event.kind, changes)
        self.kind_counts.add(self.event.kind)
        self.events += 1

        pieces = self.pieces
        self._prefetch_readers(changes)
        status = self._renew(piece)
        for j in self.changed[:changes]:
            for k in range(pieces.reader_starts[j], pieces.reader_starts[j + 1]):
                status = status or self._renew(pieces.readers[k])
        return status

    def _prefetch_around(self, i: int) -> None:
        prefetch(self.windows.rows, COLUMNS * i)
        prefetch(self.timed_times, i)
        prefetch(self.timed_kinds, i)
        self._prefetch_places(self.piece_of[i])
        self._prefetch_contents(self.piece_of[i])

    def _prefetch_readers(self, changes: int) -> None:
        """In two passes, since the first loads the places at which the second must look."""
        pieces = self.pieces
        for is_first in (True, False):
            for j in self.changed[:changes]:
                first = pieces.reader_starts[j]
                for k in range(first, min(pieces.reader_starts[j + 1], first + _MOST_PREFETCHED)):
                    if is_first:
                        self._prefetch_places(pieces.readers[k])
                    else:
                        self._prefetch_contents(pieces.readers[k])

    def _prefetch_places(self, piece: int) -> None:
        prefetch(self.pieces.starts, piece)
        prefetch(self.pieces.work, piece)
        prefetch(self.first_clocks, piece)
        prefetch(self.renewed, piece)
        prefetch(self.timed_details, 2 * piece)
        prefetch(self.particle.tape, piece)

    def _prefetch_contents(self, piece: int) -> None:
        i = self.first_clocks[piece]
        prefetch(self.windows.rows, COLUMNS * i)
        prefetch(self.piece_of, i)
        prefetch(self.timed_times, i)
        prefetch(self.timed_kinds, i)
        self.queue.prefetch(i)
        pieces = self.pieces
        for k in range(pieces.starts[piece], pieces.starts[piece + 1]):
            j = pieces.coordinates[k]
            self.particle.prefetch(j, pieces.owners[k])
            prefetch(pieces.reader_starts, j)

    def _describe_event(self, i: int, is_timed: bool) -> None:
        """Fill `state` and `event` for the kernel."""
        piece = self.piece_of[i]
        event = self.event
        self._gather(piece, self.time)
        if is_timed:
            self._differentiate(piece, self.time, 0.0)  # at a proposal, thinning has just done so
            event.kind = self.timed_kinds[i]
            event.coordinate = self.timed_details[piece, 0]
            event.clock = self.timed_details[piece, 1]
        else:
            event.kind = self.thinned_event.kind
            event.clock = i - self.first_clocks[piece]
            event.coordinate = event.clock % event.width
        for k in range(event.width):
            event.gradient[k] = self.slopes[0, k]

    def _renew(self, piece: int) -> int:
        """Set the piece's clocks anew, unless this step has done so."""
        status = GOING
        if self.renewed[piece] != self.steps:
            self.renewed[piece] = self.steps
            for i in range(self.first_clocks[piece], self.first_clocks[piece + 1]):
                status = status or self._set_timed_event(i) or self._plan_one(i)
        return status

    def _gather(self, piece: int, time: float) -> None:
        """Put the piece's coordinates, at `time`, into `state`."""
        first = self.pieces.starts[piece]
        state = self.state
        state.width = self.event.width = self.pieces.starts[piece + 1] - first
        for k in range(state.width):
            j = self.pieces.coordinates[first + k]
            state.position[k] = self.particle.position(j, time)
            state.velocity[k] = self.particle.velocity(j)

    def _scatter(self, piece: int) -> int:
        """Turn and log the coordinates that differ in `state`, list them in `changed`, and count them."""
        changes = 0
        for k in range(self.state.width):
            j = self.pieces.coordinates[self.pieces.starts[piece] + k]
            x = self.state.position[k]
            v = self.state.velocity[k]
            if v != self.particle.velocity(j) or x != self.particle.position(j, self.time):
                self.particle.turn(j, self.time, x, v)
                self.log.record_change(j, x, v)
                self.changed[changes] = j
                changes += 1
        return changes

    def _differentiate(self, piece: int, start: float, duration: float) -> None:
        """Fill `slopes` for a window."""
        pieces = self.pieces
        first = pieces.starts[piece]
        for k in range(first, pieces.starts[piece + 1]):
            self.particle.partial(pieces.coordinates[k], pieces.owners[k], start, duration, self.gradients)
            for node in range(NODES):
                self.slopes[node, k - first] = self.gradients[node]
        self.work += NODES * pieces.work[piece]

    def _rate_at_node(self, i: int, node: int, time: float) -> float:
        piece = self.piece_of[i]
        first = self.first_clocks[piece]
        self._gather(piece, time)
        out = self.signed[: self.first_clocks[piece + 1] - first]
        self.ray.switching.signed(self.state, self.slopes[node, : self.state.width], out)
        return out[i - first]
