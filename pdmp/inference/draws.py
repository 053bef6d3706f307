"""Which draws a chain keeps, so that memory follows the draws and not the events."""

import math

import attrs
import numpy as np

from pdmp._utils.arrays import Floats
from pdmp._utils.memory_limit import require_memory
from pdmp.engine.recording import DrawGrid

_FIRST_CAPACITY = 2000  # which leaves at least the customary 1,000 draws
_LEAST_CAPACITY = 200  # fewer would leave too few for diagnostics
_BYTES_A_CHAIN = 2**26  # for draws that nobody asked for by number
_BYTES_A_NUMBER = 9  # eight, and the grid's spare rows
_DRAWS_PER_ESS = 8  # so that thinning by half still loses little of the ESS
_REDUNDANT = 0.8  # at this lag-one autocorrelation, dropping every second draw loses little
_DRAWS_TO_JUDGE = 4000  # enough to measure that autocorrelation
_CAPACITY_IF_STUCK = 2**16  # a coordinate that has long been at zero is slow, but shows no autocorrelation
# The first spacing, in `Process.time_per_pass`: one for each 100,000 of capacity, within these limits.
_CAPACITY_PER_EVENT = 1e5
_FINEST_SPACING = 1 / 256
_COARSEST_SPACING = 0.5


@attrs.frozen
class DrawPolicy:
    """The policy for one chain's grid of draws, which holds between half its capacity and all of it.

    Attributes
    ----------
    draws
        The number that the user asked for, if any.
    ess
        This chain's share of the ESS at which the run stops, or zero.
    """

    dimension: int
    draws: int | None
    ess: float

    @property
    def first_capacity(self) -> int:
        if self.draws:
            return 2 * self.draws
        return max(min(_FIRST_CAPACITY, self.largest_capacity), _LEAST_CAPACITY)

    @property
    def largest_capacity(self) -> int:
        usual = 2 * self.draws if self.draws else _BYTES_A_CHAIN // (8 * self.dimension)
        return max(usual, self._capacity_for_ess)

    def require_memory(self, chains: int) -> None:
        numbers = chains * max(self.first_capacity, self._capacity_for_ess) * self.dimension
        what = f"The draws of {self.dimension:,} coordinates in {chains:,} chains"
        require_memory(_BYTES_A_NUMBER * numbers, what, "Ask for fewer draws, chains or effective samples")

    def grid(self, time_per_pass: float) -> DrawGrid:
        """An empty grid, fine enough for a short run, but not so fine that a long one wastes time."""
        events = min(max(self.first_capacity / _CAPACITY_PER_EVENT, _FINEST_SPACING), _COARSEST_SPACING)
        return DrawGrid.empty(self.dimension, self.first_capacity, time_per_pass * events)

    def make_room(self, grid: DrawGrid) -> None:
        """Thin a full grid if its draws are redundant or it may not grow, and otherwise let it grow."""
        recent = grid.kept()[-_DRAWS_TO_JUDGE:]
        may_grow = grid.capacity < self.largest_capacity
        if grid.capacity >= max(_CAPACITY_IF_STUCK, self._capacity_for_ess):
            may_grow = may_grow and bool(np.ptp(recent, axis=0).all())
        if may_grow and _autocorrelation(recent) < _REDUNDANT:
            grid.grow(min(2 * grid.capacity, self.largest_capacity))
        while grid.is_full():
            grid.thin()

    @property
    def _capacity_for_ess(self) -> int:
        return math.ceil(_DRAWS_PER_ESS * self.ess)


def evenly(draws: np.ndarray, count: int) -> np.ndarray:
    """`count` of the rows, as evenly spaced as can be, ending with the last."""
    return draws[(np.arange(1, count + 1) * len(draws) - 1) // count] if count else draws[:0]


def _autocorrelation(draws: Floats) -> float:
    """The lag-one autocorrelation of the slowest coordinate."""
    centred = draws - draws.mean(axis=0)
    variance = (centred**2).sum(axis=0)
    return float(np.max((centred[1:] * centred[:-1]).sum(axis=0) / np.maximum(variance, 1e-300)))
