"""The Bouncy Particle's rate."""

import attrs

from pdmp._utils.arrays import Floats
from pdmp._utils.vectors import dot
from pdmp.density.oracle import ExactGradient
from pdmp.rates.base import SwitchingRate
from pdmp.state import BOUNCE, State


@attrs.frozen
class BounceRate(SwitchingRate[ExactGradient]):
    """One clock, at rate max(0, v . grad U)."""

    def signed(self, state: State, gradient: Floats, out: Floats) -> None:
        out[0] = dot(state.velocity, gradient)

    def size(self, dimension: int) -> int:
        return 1

    def kind(self) -> int:
        return BOUNCE
