"""A path that a kernel draws within one of its jumps, and whose density is known."""

import math

import attrs
import numpy as np
from numpy.random import Generator

from pdmp._utils.arguments import as_count, positive, wraps
from pdmp._utils.arrays import Floats, Integers
from pdmp._utils.vectors import combine, copy
from pdmp.density.evaluator import Evaluator
from pdmp.dynamics.base import Dynamics
from pdmp.engine.walk import Walk
from pdmp.errors import CompositionError
from pdmp.events.base import EventKernel
from pdmp.rates.base import SwitchingRate
from pdmp.state import NO_EVENT, Event, State

_PROBES = 4  # states at which the kernel is tried
_ROUNDING = 1e-9


def _as_most_events(count: int) -> int:
    return as_count("most_events", count, 1)


@attrs.define(eq=False)
class PathProposal:
    """A path of a PDMP with approximate rates, for a Metropolis test. Make one in a kernel's `init`.

    Each signed rate is replaced by straight lines between its values at the ends of windows. That needs no
    bound, makes the path's density exact, and changes nothing on a Gaussian with straight flow. The method is
    that of Chevallier, Power and Sutton (arXiv:2503.11479).

    The path grows either way from time zero. Backwards, it is the process with its velocity reversed.

    Parameters
    ----------
    target
        What `init` was given.
    dynamics, rate, kernel
        The process. It must have no timed events, and its jumps must be neither random nor one-way, as holds
        for `Flip` and `Reflect`.
    step
        The length of the first window after each event.
    tolerance
        The most by which the lines may miss the change of the potential over a window. A window is halved
        until they do not, and the next is doubled if there is room.
    most_events
        How many events the path can hold on each side.

    Attributes
    ----------
    first, origin, last
        The rows of the earliest event, of the start, and of the latest event, in the arrays below.
    times, positions
        Those of each row.
    before, after
        The velocity just before and just after each row's time.
    clocks
        The signed rate that rang. It is `NO_EVENT` at the start, and where the process broke off since the
        target is not finite just ahead.
    """

    target: Evaluator
    dynamics: Dynamics = attrs.field(validator=wraps(Dynamics))
    rate: SwitchingRate = attrs.field(validator=wraps(SwitchingRate))
    kernel: EventKernel = attrs.field(validator=wraps(EventKernel))
    step: float = attrs.field(default=1.0, validator=positive)
    tolerance: float = attrs.field(default=0.05, validator=positive)
    most_events: int = attrs.field(default=100, converter=_as_most_events)
    first: int = attrs.field(init=False)
    last: int = attrs.field(init=False)
    times: Floats = attrs.field(init=False, repr=False)
    positions: Floats = attrs.field(init=False, repr=False)
    before: Floats = attrs.field(init=False, repr=False)
    after: Floats = attrs.field(init=False, repr=False)
    clocks: Integers = attrs.field(init=False, repr=False)
    _known: Floats = attrs.field(init=False, repr=False)  # of reaching each row from the event next to it
    _walk: Walk = attrs.field(init=False, repr=False)
    _event: Event = attrs.field(init=False, repr=False)

    def __attrs_post_init__(self) -> None:
        d = self.target.dimension
        rows = 2 * self.most_events + 1
        self.first = self.last = self.origin
        self.times = np.zeros(rows)
        self.positions, self.before, self.after = (np.zeros((rows, d)) for _ in range(3))
        self.clocks = np.full(rows, NO_EVENT)
        self._known = np.full((rows, 2), np.nan)
        self._walk = Walk.of(self.target, self.dynamics, self.rate, self.step, self.tolerance)
        self._event = Event(self.rate.kind(), 0, self._walk.gradient)
        _check(self)

    @property
    def origin(self) -> int:
        return self.most_events

    def begin(self, state: State) -> None:
        """Forget the path, and start a new one at `state`, at time zero."""
        self._require_dimension(state)
        self.first = self.last = self.origin
        self._write(self.origin, 0.0, NO_EVENT, state.position)
        copy(state.velocity, self.before[self.origin])
        copy(state.velocity, self.after[self.origin])

    def grow(self, direction: int, rng: Generator) -> int:
        """Draw with `rng` the next event, later if `direction` is 1 and earlier if -1. Return its row."""
        end = self.last if direction > 0 else self.first
        row = end + direction
        if abs(direction) != 1 or not 0 <= row < len(self.times):
            raise ValueError("A path grows in the direction 1 or -1, by at most most_events events each way.")
        walk = self._walk
        self._start_at_row(end, direction)
        clock = walk.draw(rng)
        state = walk.here
        self._write(row, self.times[end] + direction * walk.time, clock, state.position)
        arriving, leaving = (self.before, self.after) if direction > 0 else (self.after, self.before)
        combine(direction, state.velocity, 0.0, state.velocity, arriving[row])
        if clock != NO_EVENT:
            self._event.clock = clock
            self._event.coordinate = clock % len(state.position)
            self.kernel.jump(state, self._event, rng)
        combine(direction, state.velocity, 0.0, state.velocity, leaving[row])
        if end != self.origin:
            self._known[row, int(direction > 0)] = walk.log_density(clock) if clock != NO_EVENT else -math.inf
        self.first = min(self.first, row)
        self.last = max(self.last, row)
        return row

    def at(self, time: float, out: State) -> None:
        """Write the state at `time` into `out`. At an event it is the state just after."""
        self._require_dimension(out)
        self._require_time(time)
        row = self.first
        while row < self.last and self.times[row + 1] <= time:
            row += 1
        self._start_at_row(row, 1)
        self.dynamics.flow(self._walk.start, time - self.times[row], out)

    def log_density(self, start: float, end: float) -> float:
        """That of the process following this path from the time `start` to `end`, which may be earlier.

        It is a density of the times and the clocks of the events, given the state at `start`. An event at
        `end` counts. It is -inf if the process could not take that course.
        """
        self._require_time(end)
        walk = self._walk
        direction = 1 if end >= start else -1
        self.at(start, walk.here)
        copy(walk.here.position, walk.start.position)
        combine(direction, walk.here.velocity, 0.0, walk.here.velocity, walk.start.velocity)
        time = start
        total = 0.0
        for k in range(self.last - self.first + 1):
            row = self.first + k if direction > 0 else self.last - k
            ahead = direction * (self.times[row] - start)
            if row == self.origin or not 0.0 <= ahead <= abs(end - start):
                continue
            if self.clocks[row] == NO_EVENT:
                return -math.inf
            if ahead > 0.0:
                total += self._reach(row, direction, abs(self.times[row] - time), time != start)
            time = self.times[row]
            self._start_at_row(row, direction)
        return total + (walk.replay(abs(end - time), NO_EVENT) if time != end else 0.0)

    def _reach(self, row: int, direction: int, duration: float, is_from_event: bool) -> float:
        """The log density of the stretch up to an event. Windows begin anew at each, so it can be kept."""
        way = int(direction > 0)
        if is_from_event and not math.isnan(self._known[row, way]):
            return self._known[row, way]
        found = self._walk.replay(duration, self.clocks[row])
        if is_from_event:
            self._known[row, way] = found
        return found

    def _start_at_row(self, row: int, direction: int) -> None:
        leaving = self.after[row] if direction > 0 else self.before[row]
        copy(self.positions[row], self._walk.start.position)
        combine(direction, leaving, 0.0, leaving, self._walk.start.velocity)

    def _write(self, row: int, time: float, clock: int, position: Floats) -> None:
        self.times[row] = time
        self.clocks[row] = clock
        self._known[row] = math.nan
        copy(position, self.positions[row])

    def _require_time(self, time: float) -> None:
        if not self.times[self.first] <= time <= self.times[self.last]:
            raise ValueError("That time is not on the path. Grow the path past it first.")

    def _require_dimension(self, state: State) -> None:
        if len(state.position) != self.target.dimension:
            raise ValueError("A path takes states with one entry for each coordinate.")


def _check(path: PathProposal) -> None:
    """Refuse a process for which the density would leave something out."""
    rate, kernel = path.rate, path.kernel
    d = path.target.dimension
    fault = ""
    if not path.target.has_potential:
        fault = "Target.from_gradient gives no potential"
    elif rate.kinds() != {rate.kind()} or not rate.size(d) or rate.is_random():
        fault = f"{type(rate).__name__} has timed events, or is random. Refresh the velocity between paths"
    elif kernel.velocities().extra_size(d):
        fault = "the state has extra entries"
    elif not all(_retraces(path, np.random.default_rng(seed)) for seed in range(_PROBES)):
        fault = (
            f"the jump of {type(kernel).__name__} is random, or is not undone when the velocity is reversed"
        )
    if fault:
        raise CompositionError(f"PathProposal cannot give the density of this process's paths: {fault}.")


def _retraces(path: PathProposal, rng: Generator) -> bool:
    d = path.target.dimension
    state = State(rng.standard_normal(d), np.zeros(d))
    path.kernel.velocities().draw(rng, state.velocity)
    original = state.copy()
    clock = int(rng.integers(path.rate.size(d)))
    event = Event(path.rate.kind(), clock % d, rng.standard_normal(d), clock=clock)
    for _ in range(2):
        path.kernel.jump(state, event, rng)
        state.velocity *= -1.0
    gaps = np.append(state.position - original.position, state.velocity - original.velocity)
    return bool(np.abs(gaps).max() < _ROUNDING)
