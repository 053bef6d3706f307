"""The first time at which the flow crosses one of the model's surfaces.

A surface function's cell is its sign, or on a lattice its integer part, and a crossing is a change of cell.
To rule out two crossings in one stretch, each function must be monotone there, or stay further from its
cell's edges than its slopes could carry it. For a quadratic function that test is exact.
"""

import math
from typing import Any, Self

import attrs
import numpy as np

from pdmp._utils.arrays import Floats
from pdmp._utils.vectors import combine, copy, dot
from pdmp.compiler.objects import VectorFunction, invoke
from pdmp.density.oracle import Oracle
from pdmp.density.preconditioner import Preconditioner
from pdmp.dynamics.base import Dynamics
from pdmp.state import State

_BESIDE = 1e-5  # of a stretch: the step over which the slope at each end is measured
_MOST_SLOPE_RATIO = 16.0  # slopes of one sign that differ by more may hide a turn between them
_MOST_HALVINGS = 40  # in one search; a function that is mere rounding noise would never pass the test
_MOST_STRETCHES = 200
_MOST_ITERATIONS = 200
_BISECT_EVERY = 5  # iterations, since a function that jumps defeats the secant
_PRECISION = 1e-10  # of a crossing time, as a share of the distance searched
# The potential is other code, which rounds otherwise, so each side is visited a hair from the surface.
HAIR = 1e-9  # as a share of the distance searched...
_HAIR_ROUNDINGS = 64 * 2.0**-52  # ...or if that is more, of the terms of the surface function...
_THICKEST_HAIR = 1e-3  # ...up to this share of the distance
NO_CELL = 0.5  # that of NaN, which differs from every integer


def _cell(value: float, is_sign: bool) -> float:
    cell = 1.0 * (value > 0.0) if is_sign else np.floor(value)
    return cell if value == value else NO_CELL


@attrs.frozen(eq=False)
class Crossing:
    """The states a hair before and a hair after a surface, and its unit normal, or zero if unknown."""

    near: State
    far: State
    normal: Floats


@attrs.define(eq=False)
class Search:
    """One chain's means of finding crossings. It remembers nothing from one search to the next.

    Attributes
    ----------
    found, far_time
        Whether the last search ended at a crossing, and if so when the far side is reached.
    """

    dynamics: Dynamics
    preconditioner: Preconditioner
    values: VectorFunction
    normal: VectorFunction
    signs: int
    crossing: Crossing
    _there: State
    _x: Floats
    _point: Floats  # [x..., surface]
    _gradient: Floats
    _cells: Floats  # at the particle
    _first: Floats  # the functions at the start of a stretch...
    _second: Floats
    _middle: Floats
    _penultimate: Floats
    _last: Floats  # ...and at its end
    found: bool = False
    far_time: float = 0.0

    @classmethod
    def of(
        cls, dynamics: Dynamics, oracle: Oracle, preconditioner: Preconditioner, state: State, **fields: Any
    ) -> Self:
        """Runs in Python. `fields` are those of a subclass."""
        d = oracle.model.dimension
        boundary = oracle.model.boundary
        values, normal = oracle.surfaces()
        return cls(
            dynamics=dynamics,
            preconditioner=preconditioner,
            values=values,
            normal=normal,
            signs=boundary.signs,
            crossing=Crossing(near=state.copy(), far=state.copy(), normal=np.zeros(d)),
            there=state.copy(),
            x=np.zeros(d),
            point=np.zeros(d + 1),
            gradient=np.zeros(d),
            cells=np.zeros(boundary.size),
            first=np.zeros(boundary.size),
            second=np.zeros(boundary.size),
            middle=np.zeros(boundary.size),
            penultimate=np.zeros(boundary.size),
            last=np.zeros(boundary.size),
            **fields,
        )

    def clear_time(self, state: State, limit: float, reach: float) -> float:
        """How long the flow surely stays in its cells, up to `limit`. `reach` sets the precision."""
        self._evaluate(state, 0.0, self._first)
        for k in range(len(self._cells)):
            self._cells[k] = _cell(self._first[k], k < self.signs)
        start = 0.0
        end = limit
        halvings = 0
        self.found = False
        for _ in range(_MOST_STRETCHES):
            if self.found and end <= start:
                return end
            changed_at = self._sample(state, start, end)
            if changed_at < math.inf:
                end = self._locate(state, start, changed_at, reach)
                self.found = True
            elif self.must_halve(state, start, end, reach, halvings):
                end = 0.5 * (start + end)
                halvings += 1
                self.found = False
            elif self.found or end >= limit:
                return end
            else:
                length = end - start
                start = end
                end = min(start + 2.0 * length, limit)
                copy(self._last, self._first)
        self.found = False
        return start

    def must_halve(self, state: State, start: float, end: float, reach: float, halvings: int) -> bool:
        """Whether a stretch whose samples all lie in the particle's cells may still hide a crossing."""
        return halvings < _MOST_HALVINGS and not self._is_plain()

    def flow(self, state: State, t: float, out: State) -> None:
        if t == 0.0:
            out.assign(state)
        else:
            out.assign_extra(state)
            self.dynamics.flow(state, t, out)

    def _evaluate(self, state: State, t: float, out: Floats) -> None:
        self.flow(state, t, self._there)
        self.preconditioner.place(self._there.position, self._x)
        invoke(self.values, self._x, out)

    def _has_left(self, state: State, t: float, out: Floats) -> bool:
        self._evaluate(state, t, out)
        cells = self._cells
        signs = self.signs
        has_left = False
        for k in range(len(out)):
            has_left |= _cell(out[k], k < signs) != cells[k]
        return has_left

    def _sample(self, state: State, start: float, end: float) -> float:
        """Fill the rows for a stretch. Return any time in another cell, with its row as the last."""
        length = end - start
        if self._has_left(state, end, self._last):
            return end
        for t, row in (
            (start + 0.5 * length, self._middle),
            (start + _BESIDE * length, self._second),
            (end - _BESIDE * length, self._penultimate),
        ):
            if self._has_left(state, t, row):
                copy(row, self._last)
                return t
        return math.inf

    def _is_plain(self) -> bool:
        """Whether no function could leave its cell and come back within the sampled stretch."""
        for k in range(len(self._cells)):
            first = self._first[k]
            middle = self._middle[k]
            last = self._last[k]
            # Slopes, with the stretch as the unit of time.
            opening = (self._second[k] - first) / _BESIDE
            early = 2.0 * (middle - first)
            late = 2.0 * (last - middle)
            closing = (last - self._penultimate[k]) / _BESIDE
            least = min(min(opening, early), min(late, closing))
            most = max(max(opening, early), max(late, closing))
            is_monotone = most < _MOST_SLOPE_RATIO * least or least > _MOST_SLOPE_RATIO * most
            margin = min(self._margin(k, first), self._margin(k, middle), self._margin(k, last))
            if not is_monotone and margin < 0.25 * (most - least) < math.inf:
                return False
        return True

    def _margin(self, k: int, value: float) -> float:
        if k < self.signs:
            return abs(value)
        return min(value - self._cells[k], self._cells[k] + 1.0 - value)

    def _locate(self, state: State, low: float, high: float, reach: float) -> float:
        """Narrow a bracket by the Illinois method, fill `crossing`, and return the time of its near side."""
        before = self._second
        after = self._last
        copy(self._first, before)
        tolerance = _PRECISION * reach
        weight = 1.0  # of the far end against the near one
        streak = 0  # of moves of the near end, or if negative of the far one
        for iteration in range(1, _MOST_ITERATIONS):
            if high - low <= tolerance:
                break
            share = 0.5 if iteration % _BISECT_EVERY == 0 else self._secant(before, after, weight)
            t = min(max(low + share * (high - low), low + 0.5 * tolerance), high - 0.5 * tolerance)
            if self._has_left(state, t, self._middle):
                high = t
                copy(self._middle, after)
                streak = min(streak, 0) - 1
            else:
                low = t
                copy(self._middle, before)
                streak = max(streak, 0) + 1
            weight = 1.0 if abs(streak) < 2 else weight * (0.5 if streak > 0 else 2.0)
        blur = self._find_normal(state, low, self._crossed(before, after))
        hair = min(max(HAIR * reach, blur), _THICKEST_HAIR * reach)
        near_time = max(low - hair, 0.0)
        self.far_time = high + hair
        self.flow(state, near_time, self.crossing.near)
        self.flow(state, self.far_time, self.crossing.far)
        return near_time

    def _secant(self, before: Floats, after: Floats, weight: float) -> float:
        """The share of the bracket at which the first function leaves its cell, if all are straight."""
        earliest = math.inf
        for k in range(len(before)):
            if _cell(after[k], k < self.signs) != self._cells[k]:
                edge = 0.0 if k < self.signs else self._cells[k] + (1.0 if after[k] > before[k] else 0.0)
                short = abs(edge - before[k])
                whole = short + weight * abs(after[k] - edge)
                earliest = min(earliest, short / whole if 0.0 < whole < math.inf else 0.5)
        return earliest

    def _crossed(self, before: Floats, after: Floats) -> int:
        """The surface in a narrow bracket. Functions that depend on its step change too, but by a jump."""
        crossed = -1
        least = math.inf
        for k in range(len(before)):
            change = abs(after[k] - before[k])
            if _cell(after[k], k < self.signs) != self._cells[k] and change < least:
                crossed = k
                least = change
        return crossed

    def _find_normal(self, state: State, t: float, surface: int) -> float:
        """Set the normal. Return the time that the particle takes to cross the rounding of the surface."""
        normal = self.crossing.normal
        self.flow(state, t, self._there)
        self.preconditioner.place(self._there.position, self._x)
        for i in range(len(normal)):
            self._point[i] = self._x[i]
        self._point[-1] = surface
        invoke(self.normal, self._point, self._gradient)
        terms = 0.0
        for i in range(len(normal)):
            terms += abs(self._gradient[i] * self._x[i])
        self.preconditioner.pull(self._gradient, normal)
        slope = dot(normal, self._there.velocity)
        length = math.sqrt(dot(normal, normal))
        if not (0.0 < length < math.inf and slope != 0.0):
            normal[:] = 0.0
            return 0.0
        combine(math.copysign(1.0 / length, slope), normal, 0.0, normal, normal)
        return _HAIR_ROUNDINGS * terms / abs(slope)
