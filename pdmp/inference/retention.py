"""Which draws a chain keeps, so that memory follows the draws and not the events."""

import math

import attrs
import numpy as np

from pdmp.arrays import Floats
from pdmp.engine.recording import Grid
from pdmp.limits import require_memory

_FIRST_CAPACITY = 2000
_BYTES_A_CHAIN = 2**26  # for draws that nobody asked for by number
_REDUNDANT = 0.8  # at this lag-one autocorrelation, dropping every second draw loses little


@attrs.frozen
class Retention:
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
    def first(self) -> int:
        return 2 * self.draws if self.draws else max(min(_FIRST_CAPACITY, self.most), 200)

    @property
    def most(self) -> int:
        unasked = 2 * self.draws if self.draws else _BYTES_A_CHAIN // (8 * self.dimension)
        return max(unasked, math.ceil(8 * self.ess))

    def require_memory(self, chains: int) -> None:
        asked = max(self.first, math.ceil(8 * self.ess))
        what = f"The draws of {self.dimension:,} coordinates in {chains:,} chains"
        require_memory(
            9 * chains * asked * self.dimension, what, "Ask for fewer draws, chains or effective samples"
        )

    def grid(self, time_per_event: float) -> Grid:
        """An empty grid, fine enough for a short run, but not so fine that a long one wastes time."""
        spacing = time_per_event * min(max(self.first / 1e5, 1 / 256), 0.5)
        return Grid.empty(self.dimension, self.first, spacing)

    def make_room(self, grid: Grid) -> None:
        """Thin a full grid if its draws are redundant or it may not grow, and otherwise let it grow."""
        if grid.capacity < self.most and _autocorrelation(grid.kept()[-4000:]) < _REDUNDANT:
            grid.grow(min(2 * grid.capacity, self.most))
        while grid.is_full():
            grid.thin()


def _autocorrelation(draws: Floats) -> float:
    """The lag-one autocorrelation of the slowest coordinate."""
    centred = draws - draws.mean(axis=0)
    variance = (centred**2).sum(axis=0)
    return float(np.max((centred[1:] * centred[:-1]).sum(axis=0) / np.maximum(variance, 1e-300)))


def evenly(draws: Floats, count: int) -> Floats:
    """`count` of the rows, as evenly spaced as can be, ending with the last."""
    return draws[(np.arange(1, count + 1) * len(draws) - 1) // count] if count else draws[:0]
