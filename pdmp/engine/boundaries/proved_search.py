"""A search for crossings that proves each stretch clear, by an enclosure of the surface functions."""

from typing import Self

import attrs
import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.bounds.curve import Curve, degree_of
from pdmp.compiler.objects import VectorFunction, invoke
from pdmp.density.oracle import Oracle
from pdmp.density.preconditioner import Preconditioner
from pdmp.dynamics.base import Dynamics
from pdmp.engine.boundaries.search import HAIR, NO_CELL, Search
from pdmp.state import State

# Beside a wall the particle may be nearer than rounding lets an enclosure tell. So a function may seem to
# leave its cell by this many times the width of its enclosure at a single point.
_ROUNDING_WIDTHS = 4.0


@attrs.define(eq=False, kw_only=True)
class ProvedSearch(Search):
    """Misses no crossing, unless it lasts less than a hair or is no deeper than rounding."""

    enclosure: VectorFunction
    curve: Curve
    _ranges: Floats  # the least value of each function on a stretch, and then the greatest
    _overshoots: Floats

    @classmethod
    def along(cls, dynamics: Dynamics, oracle: Oracle, preconditioner: Preconditioner, state: State) -> Self:
        """Runs in Python."""
        size = oracle.model.boundary.size
        return cls.of(
            dynamics,
            oracle,
            preconditioner,
            state,
            enclosure=oracle.surface_enclosure(degree_of(dynamics)),
            curve=Curve.of(dynamics, preconditioner, state),
            ranges=np.zeros(2 * size),
            overshoots=np.zeros(size),
        )

    def must_halve(self, state: State, start: float, end: float, reach: float, halvings: int) -> bool:
        if end - start < HAIR * reach:
            return False
        size = len(self._overshoots)
        self._enclose(state, start, end)
        is_clear = True
        for k in range(size):
            self._overshoots[k] = self._overshoot(k, self._ranges[k], self._ranges[size + k])
            is_clear &= self._overshoots[k] == 0.0
        if is_clear:
            return False
        middle = 0.5 * (start + end)
        self._enclose(state, middle, middle)
        for k in range(size):
            rounding = _ROUNDING_WIDTHS * (self._ranges[size + k] - self._ranges[k])
            overshoot = self._overshoots[k]
            if overshoot != 0.0 and not overshoot <= rounding < np.inf:
                return True
        return False

    def _enclose(self, state: State, start: float, end: float) -> None:
        self.curve.follow(state, start, end)
        invoke(self.enclosure, self.curve.rows, self._ranges)

    def _overshoot(self, k: int, low: float, high: float) -> float:
        """How far a range goes beyond the particle's cell of function k, or NaN if that is unknown."""
        cell = self._cells[k]
        if cell == NO_CELL:  # it is NaN at every sample, as for a missing observation
            return 0.0
        if np.isnan(low + high):
            return np.nan
        if k < self.signs:
            return max(-low if cell else high, 0.0)
        return max(cell - low, high - (cell + 1.0), 0.0)
