"""The Zig-Zag's rate."""

import math

import attrs
from numpy.random import Generator

from pdmp._utils.arrays import Floats
from pdmp.density.oracle import ExactGradient
from pdmp.rates.base import SwitchingRate
from pdmp.state import NO_EVENT, State


@attrs.frozen
class CanonicalRate(SwitchingRate[ExactGradient]):
    """One clock for each coordinate, at rate max(0, v_i dU/dx_i)."""

    def signed(self, state: State, gradient: Floats, out: Floats) -> None:
        for i in range(len(gradient)):
            out[i] = state.velocity[i] * gradient[i]

    def _own_clock(self, memory: object, i: int, x: float, v: float, rng: Generator) -> tuple[float, int]:
        """For the local loop: the time to coordinate i's next timed event, and its kind. There is none."""
        return math.inf, NO_EVENT
