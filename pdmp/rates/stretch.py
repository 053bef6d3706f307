"""Refreshment after stretches of random length."""

import attrs
from numpy.random import Generator

from pdmp._utils.arguments import positive
from pdmp.density.oracle import ExactGradient
from pdmp.rates.zero import ZeroRate
from pdmp.state import REFRESH, Event, State

_SPREAD = 0.6  # enough to break any resonance, while few stretches are too short to be of use


@attrs.frozen
class StretchRate(ZeroRate):
    """Nothing but a `REFRESH` event, after a time that is uniform within 60% of `duration`.

    Parameters
    ----------
    duration
        The mean time between refreshments.
    """

    duration: float = attrs.field(validator=positive)

    def kinds(self) -> set[int]:
        return {REFRESH}

    def clock(self, memory: ExactGradient, state: State, rng: Generator, event: Event) -> float:
        event.kind = REFRESH
        return self.duration * (1.0 + _SPREAD * (2.0 * rng.random() - 1.0))
