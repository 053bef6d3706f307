"""Refreshment of the velocity."""

import math

import attrs
from numpy.random import Generator

from pdmp._utils.arguments import fraction
from pdmp.component import Composition
from pdmp.errors import CompositionError
from pdmp.events.base import WrappedKernel
from pdmp.events.velocities import Velocities
from pdmp.state import REFRESH, Event, State


@attrs.frozen
class Refresh(WrappedKernel):
    """At a `REFRESH` event, draw a new velocity from the law of `inner`, which handles the other events.

    Parameters
    ----------
    inner
        The kernel of all other events.
    persistence
        The correlation of the new velocity with the old. Above zero, the law must be Gaussian.
    """

    persistence: float = attrs.field(default=0.0, validator=fraction)
    _law: Velocities = attrs.field(init=False, repr=False, eq=False)

    def __attrs_post_init__(self) -> None:
        object.__setattr__(self, "_law", self.inner.velocities())

    def jump(self, state: State, event: Event, rng: Generator) -> None:
        if event.kind != REFRESH:
            self.inner.jump(state, event, rng)
        elif self.persistence == 0.0:
            self._law.draw(rng, state.velocity)
        else:
            noise = math.sqrt(1.0 - self.persistence**2)
            for i in range(len(state.velocity)):
                state.velocity[i] = self.persistence * state.velocity[i] + noise * rng.standard_normal()

    def added_kinds(self) -> set[int]:
        return {REFRESH}

    def check(self, simulator: Composition) -> None:
        self.inner.check(simulator)
        if self.persistence and not self._law.gaussian:
            raise CompositionError(
                f"Partial refreshment adds Gaussian noise, so the velocity would no longer follow "
                f"{self._law!r}. Set persistence to 0, or use a kernel with GaussianVelocities()."
            )
        if simulator.traits.atoms:
            raise CompositionError(
                "Refreshment would free stuck coordinates, and so bias the inclusion probabilities. Use "
                "ExcessRate for extra flips instead."
            )
