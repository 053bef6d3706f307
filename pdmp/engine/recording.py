"""What the loop writes down as it goes: the changes at events, and draws on a grid of times."""

import attrs
import numpy as np
from numpy.typing import NDArray

from pdmp._utils.arrays import Floats, Integers
from pdmp._utils.memory_limit import require_memory
from pdmp.dynamics.base import Dynamics
from pdmp.state import State

BYTES_AN_EVENT = 16  # its time, its kind, and how many coordinates it changed
BYTES_A_CHANGE = 20  # the coordinate, its position and its velocity
_FIRST_EVENTS = 1024
_MOST_KINDS = 64  # that are counted apart
_OF_EVENTS = ("times", "kinds", "counts")
_OF_CHANGES = ("coordinates", "positions", "velocities")
_SPARE_SHARE = 8  # a grid has one spare row for this many, for the window in which it fills
SKELETON_CURE = "Use pdmp.sample without keep_skeleton, whose memory follows the draws"


@attrs.define(eq=False)
class KindCounts:
    """How many events there were of each kind, in the order in which the kinds first came."""

    kinds: Integers = attrs.Factory(lambda: np.zeros(_MOST_KINDS, np.int64))
    counts: Integers = attrs.Factory(lambda: np.zeros(_MOST_KINDS, np.int64))

    def add(self, kind: int) -> None:
        for k in range(len(self.kinds)):
            if self.kinds[k] == kind or self.counts[k] == 0:
                self.kinds[k] = kind
                self.counts[k] += 1
                return

    def as_dict(self) -> dict[int, int]:
        return {int(kind): int(count) for kind, count in zip(self.kinds, self.counts) if count}


@attrs.define(eq=False)
class EventLog:
    """Each event's time and kind, and the coordinates that it changed. With no room, it records nothing.

    The entries of the extra state are numbered after the coordinates, and `dimension` counts both.
    """

    dimension: int
    times: Floats = attrs.Factory(lambda: np.zeros(0))
    kinds: NDArray[np.int32] = attrs.Factory(lambda: np.zeros(0, np.int32))
    counts: NDArray[np.int32] = attrs.Factory(lambda: np.zeros(0, np.int32))
    coordinates: NDArray[np.int32] = attrs.Factory(lambda: np.zeros(0, np.int32))
    positions: Floats = attrs.Factory(lambda: np.zeros(0))
    velocities: Floats = attrs.Factory(lambda: np.zeros(0))
    events: int = 0
    changes: int = 0

    def is_full(self) -> bool:
        if len(self.times) == 0:
            return False
        return self.events == len(self.times) or self.changes + self.dimension > len(self.coordinates)

    def record(self, time: float, kind: int, before: State, after: State, whole: bool) -> None:
        if len(self.times) == 0:
            return
        first = self.changes
        d = len(after.position)
        for i in range(d):
            if whole or after.velocity[i] != before.velocity[i] or after.position[i] != before.position[i]:
                self.record_change(i, after.position[i], after.velocity[i])
        for i in range(len(after.extra)):
            if whole or after.extra[i] != before.extra[i]:
                self.record_change(d + i, after.extra[i], 0.0)
        self.record_event(time, kind, self.changes - first)

    def record_change(self, coordinate: int, position: float, velocity: float) -> None:
        """Record what the next event did to one coordinate."""
        if len(self.times):
            self.coordinates[self.changes] = coordinate
            self.positions[self.changes] = position
            self.velocities[self.changes] = velocity
            self.changes += 1

    def record_event(self, time: float, kind: int, changes: int) -> None:
        """Record the event to which so many of the latest changes belong."""
        if len(self.times):
            self.times[self.events] = time
            self.kinds[self.events] = kind
            self.counts[self.events] = changes
            self.events += 1

    def part(self, first: int, last: int, spare: int) -> "EventLog":
        """A log of the events from `first` up to `last`, with room for `spare` more."""
        start = int(self.counts[:first].sum())
        end = start + int(self.counts[first:last].sum())
        of_events = {
            name: _resized(getattr(self, name)[first:last], last - first + spare) for name in _OF_EVENTS
        }
        of_changes = {
            name: _resized(getattr(self, name)[start:end], end - start + spare) for name in _OF_CHANGES
        }
        return EventLog(self.dimension, **of_events, **of_changes, events=last - first, changes=end - start)

    def prepend(self, earlier: "EventLog") -> None:
        """Put the events of a full log before these."""
        for name in (*_OF_EVENTS, *_OF_CHANGES):
            own = getattr(self, name)
            setattr(self, name, np.concatenate([getattr(earlier, name).astype(own.dtype), own]))
        self.events += earlier.events
        self.changes += earlier.changes
        self.grow()

    def grow(self) -> None:
        """Make room for more events."""
        events = 2 * self.events + _FIRST_EVENTS
        changes = 2 * self.changes + _FIRST_EVENTS + self.dimension
        size = BYTES_AN_EVENT * events + BYTES_A_CHANGE * changes
        require_memory(size, f"A skeleton of {events:,} events", SKELETON_CURE)
        for names, length in ((_OF_EVENTS, events), (_OF_CHANGES, changes)):
            for name in names:
                setattr(self, name, _resized(getattr(self, name), length))


@attrs.define(eq=False)
class DrawGrid:
    """The positions at times spacing, 2 spacing, and so on. With no room, it records nothing.

    The loop pauses at `capacity` draws, so that Python may `thin` them or `grow`. The rows beyond are for
    the window in which that happens.
    """

    draws: Floats
    scratch: State
    capacity: int
    spacing: float
    count: int = 0

    @classmethod
    def empty(cls, dimension: int, capacity: int = 0, spacing: float = np.inf) -> "DrawGrid":
        state = State(np.zeros(dimension), np.zeros(dimension))
        return cls(np.zeros((_rows(capacity), dimension)), state, capacity, spacing)

    def is_full(self) -> bool:
        return 0 < self.capacity <= self.count

    def is_due(self, time: float) -> bool:
        """Whether the next draw comes no later than `time`."""
        return self.capacity > 0 and (self.count + 1) * self.spacing <= time

    def record(self, dynamics: Dynamics, state: State, start: float, end: float) -> None:
        """Take the draws up to the time `end`, along the flow from `state` at the time `start`."""
        if self.capacity == 0:
            return
        while (len(self.draws) + 1) * self.spacing <= end:
            self.count //= 2
            self.spacing *= 2.0
            for row in range(self.count):
                for i in range(len(state.position)):
                    self.draws[row, i] = self.draws[2 * row + 1, i]
        while (self.count + 1) * self.spacing <= end:
            dynamics.flow(state, (self.count + 1) * self.spacing - start, self.scratch)
            for i in range(len(state.position)):
                self.draws[self.count, i] = self.scratch.position[i]
            self.count += 1

    def thin(self) -> None:
        """Keep every second draw."""
        self.count //= 2
        self.spacing *= 2.0
        self.draws[: self.count] = self.draws[1 : 2 * self.count : 2]

    def grow(self, capacity: int) -> None:
        self.draws = _resized(self.draws[: self.count], _rows(capacity))
        self.capacity = capacity

    def kept(self) -> Floats:
        return self.draws[: self.count]


def _rows(capacity: int) -> int:
    return capacity + capacity // _SPARE_SHARE


def _resized(array: np.ndarray, length: int) -> np.ndarray:
    resized = np.zeros((length, *array.shape[1:]), array.dtype)
    resized[: len(array)] = array[:length]
    return resized
