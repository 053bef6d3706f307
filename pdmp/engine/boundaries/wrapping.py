"""A rate that rings at the model's surfaces, and a kernel that hands those events to a boundary kernel."""

import math

import attrs
import numpy as np
from numpy.random import Generator

from pdmp._utils.arrays import Floats
from pdmp.density.evaluator import Evaluator
from pdmp.density.oracle import Oracle
from pdmp.density.preconditioner import Preconditioner
from pdmp.engine.boundaries.defaults import default_kernel, stirring
from pdmp.engine.boundaries.proved_search import ProvedSearch
from pdmp.engine.boundaries.search import Crossing, Search
from pdmp.engine.parts import Parts, every_part
from pdmp.errors import CompositionError, TargetError
from pdmp.events.base import EventKernel, WrappedKernel
from pdmp.events.boundary import BoundaryEvent, WithBoundary
from pdmp.rates.base import WrappedRate
from pdmp.state import BOUNDARY, NO_EVENT, STICK, Event, State

# The reach of a search doubles when the particle gets to its end, and otherwise shrinks, so that about one
# search in ten ends with no event. It depends on the past alone, and never changes the law of the path.
_GROWTH = 2.0
_SHRINKAGE = 0.93
_LEAST_REACH = 1e-100
_OVERLAP = 1e-6  # of the reach: how far past another timed event to look for a surface that coincides with it
_SAME_PLACE = 1e-9  # relative
_MOST_STALLS = 10_000  # boundary events in a row with no motion. A corner takes a few for each of its walls
_KINK = 1e-6  # a smaller rise is the slope of the potential over the hair
# A density like distance^-a has hair^(1 - a) of its mass within the hair, which past this is over 0.1%.
_STRONGEST_POLE = 0.67

# What the kernel tells the rate.
_UNDISTURBED, _JUMPED, _MET_NAN = 0.0, 1.0, 2.0

_NO_VOLUME = (
    "The particle is caught between walls and cannot move: the domain has no volume there, or is thinner "
    "than float64 can resolve. State an equality by leaving a parameter out, or with a simplex as support."
)
_POLE = (
    "The density rises to infinity at a wall, so steeply that much of its mass lies closer to the wall than "
    "the particle can go, or it is improper there. Give the parameter a support that ends there."
)
_JUMP_AT_ATOM = (
    "The potential has a wall or a jump exactly at zero, where a coordinate sticks, so the mass of the atom "
    "is ambiguous. Give that coordinate kappa=inf, or move the wall."
)
_RANDOM_RATE = (
    "The model has walls or jumps, and a subsampled rate cannot cross them: the height of a jump takes all "
    "of the rows. Use ZigZag() or the default sampler, or declare the parameters' ranges with support=."
)


def with_boundary_events(parts: Parts, oracle: Oracle, preconditioner: Preconditioner, start: State) -> Parts:
    """One chain's parts, with the events that the model's walls and jumps need, if it has any."""
    # A Metropolis test sees the whole potential. A sampler that thins has only the gradient, as in tempering.
    is_adjusted = parts.traits.adjusted and not parts.rate.size(len(start.position))
    if is_adjusted or not oracle.model.has_boundary:
        return parts
    refuse_random_rate(parts, oracle)
    chosen = [part.boundary for part in every_part(parts) if isinstance(part, WithBoundary)]
    boundary = chosen[0] if chosen else default_kernel(parts, start)
    parts = stirring(parts, len(start.position))
    new_search = ProvedSearch.along if parts.traits.proved else Search.of
    search = new_search(parts.dynamics, oracle, preconditioner, start)
    d = len(start.position)
    event = BoundaryEvent(BOUNDARY, 0, np.zeros(d), normal=search.crossing.normal)
    gauge = _Gauge(Evaluator.of(oracle, preconditioner), search.crossing, event.gradient)
    news = np.array([_JUMPED])
    rate = _BoundaryRate(parts.rate, search, gauge, news)
    kernel = _BoundaryKernel(parts.kernel, boundary, gauge, event, news)
    return attrs.evolve(parts, rate=rate, kernel=kernel)


def refuse_random_rate(parts: Parts, oracle: Oracle) -> None:
    """Refuse to subsample a model with a boundary."""
    if oracle.model.has_boundary and parts.traits.random:
        raise CompositionError(_RANDOM_RATE)


@attrs.frozen(eq=False)
class _Gauge:
    """Measures the jump at the latest crossing, and leaves the near side's gradient in `gradient`."""

    evaluator: Evaluator
    crossing: Crossing
    gradient: Floats

    def rise(self) -> float:
        near = self.crossing.near.position
        far = self.crossing.far.position
        beyond = self.evaluator.evaluate(far, self.gradient)
        rise = beyond - self.evaluator.evaluate(near, self.gradient)
        fall = 0.0
        for i in range(len(near)):
            fall -= self.gradient[i] * (far[i] - near[i])
        # The surface is about half way.
        if rise == math.inf and 0.5 * fall > _STRONGEST_POLE:
            raise TargetError(_POLE)
        return rise


@attrs.define(eq=False)
class _Memory:
    """The inner rate's memory, and what a checkpoint must keep of the search.

    Attributes
    ----------
    crossing, news
        Shared with the kernel.
    end
        Where the last search ended, if it found nothing.
    wait, event
        The inner clock's next event, counted from there. It is kept, since that clock need not be memoryless.
    """

    inner: object
    crossing: Crossing
    news: Floats
    end: State
    event: Event
    wait: float = math.nan
    reach: float = 1.0
    stalls: int = 0


@attrs.frozen(eq=False)
class _BoundaryRate(WrappedRate[_Memory]):
    search: Search
    gauge: _Gauge
    news: Floats

    def kinds(self) -> set[int]:
        return self.inner.kinds() | {BOUNDARY}

    def init(self, oracle: Oracle, preconditioner: Preconditioner) -> _Memory:
        crossing = self.search.crossing
        return _Memory(
            inner=self.inner.init(oracle, preconditioner),
            crossing=crossing,
            news=self.news,
            end=crossing.near.copy(),
            event=Event(self.kind(), 0, np.zeros(oracle.model.dimension)),
        )

    def estimate(self, memory: _Memory, position: Floats, out: Floats) -> int:
        return self.inner.estimate(memory.inner, position, out)

    def resample(self, memory: _Memory, rng: Generator) -> None:
        self.inner.resample(memory.inner, rng)

    def clock(self, memory: _Memory, state: State, rng: Generator, event: Event) -> float:
        search = self.search
        met_nan = self.news[0] == _MET_NAN
        wait = self._inner_wait(memory, state, rng)
        if math.isnan(wait):
            return wait
        reach = min(memory.reach, search.dynamics.reach(state))
        memory.reach = max(reach, _LEAST_REACH)
        if met_nan:  # the loop is let run into it, and explains it
            event.kind = NO_EVENT
            return _OVERLAP * reach
        clear = search.clear_time(state, min(reach, max(wait, 0.0) + _OVERLAP * reach), reach)
        if wait <= clear or self._sticks_on_surface(memory.event.kind, wait):
            event.kind = memory.event.kind
            event.coordinate = memory.event.coordinate
            event.clock = memory.event.clock
            event.needs_gradient = memory.event.needs_gradient
            return wait
        if search.found:
            memory.stalls = memory.stalls + 1 if clear == 0.0 else 0
            if memory.stalls > _MOST_STALLS:
                raise TargetError(_NO_VOLUME)
            event.kind = BOUNDARY
            return clear
        search.flow(state, clear, memory.end)
        memory.wait = wait - clear
        event.kind = NO_EVENT
        return clear

    def _inner_wait(self, memory: _Memory, state: State, rng: Generator) -> float:
        """The time to the inner clock's event, which is drawn anew unless the particle has only flowed on."""
        wait = memory.wait
        has_flowed_on = self.news[0] == _UNDISTURBED and _is_at(state.position, memory.end.position)
        self.news[0] = _UNDISTURBED
        memory.wait = math.nan
        if has_flowed_on and not math.isnan(wait):
            memory.reach *= _GROWTH
            return wait
        memory.reach *= _SHRINKAGE
        memory.event.kind = self.inner.kind()
        memory.event.needs_gradient = False
        return self.inner.clock(memory.inner, state, rng, memory.event)

    def _sticks_on_surface(self, kind: int, wait: float) -> bool:
        """Whether passing would carry a coordinate over the zero at which it should stick."""
        if not (kind == STICK and self.search.found and wait <= self.search.far_time):
            return False
        if not abs(self.gauge.rise()) < _KINK:
            raise CompositionError(_JUMP_AT_ATOM)
        return True


@attrs.frozen(eq=False)
class _BoundaryKernel(WrappedKernel):
    boundary: EventKernel
    gauge: _Gauge
    event: BoundaryEvent
    news: Floats

    def added_kinds(self) -> set[int]:
        return {BOUNDARY}

    def jump(self, state: State, event: Event, rng: Generator) -> None:
        self.news[0] = _JUMPED
        if event.kind != BOUNDARY:
            self.inner.jump(state, event, rng)
            return
        crossing = self.gauge.crossing
        state.assign(crossing.near)  # the loop got here in several steps, each with its rounding
        rise = self.gauge.rise()
        if not rise > -math.inf:  # NaN is a fault, and not a wall
            self.news[0] = _MET_NAN
            return
        self.event.rise = rise
        self.event.passes = False
        self.boundary.jump(state, self.event, rng)
        if self.event.passes and rise < math.inf:
            for i in range(len(state.position)):
                state.position[i] = crossing.far.position[i]


def _is_at(position: Floats, other: Floats) -> bool:
    gap = 0.0
    size = 0.0
    for i in range(len(position)):
        gap += abs(position[i] - other[i])
        size += abs(other[i])
    return gap <= _SAME_PLACE * size
