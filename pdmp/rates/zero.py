"""No events by thinning."""

import attrs

from pdmp._utils.arrays import Floats
from pdmp.density.oracle import ExactGradient
from pdmp.rates.base import SwitchingRate
from pdmp.state import State


@attrs.frozen
class ZeroRate(SwitchingRate[ExactGradient]):
    """A rate with no signed rates, for a sampler whose events are all timed. Use it with `ZeroBound`.

    Subclass it and write `clock` and `kinds`, or wrap it in `RefreshRate`.
    """

    def signed(self, state: State, gradient: Floats, out: Floats) -> None:
        pass

    def size(self, dimension: int) -> int:
        return 0

    def kinds(self) -> set[int]:
        return set()
