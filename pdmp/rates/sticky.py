"""Clocks that make coordinates stick at zero."""

import attrs
import numpy as np
from numpy.random import Generator

from pdmp._utils.arrays import Floats
from pdmp.component import Composition, Coordinates
from pdmp.density.base import Density
from pdmp.density.kappa import HasKappa, Kappa, as_kappa, selection_for
from pdmp.density.oracle import Oracle
from pdmp.density.preconditioner import Preconditioner
from pdmp.errors import CompositionError
from pdmp.rates.base import WrappedRate
from pdmp.state import FLIP, NO_EVENT, STICK, UNSTICK, Event, State


@attrs.define(eq=False)
class StickyMemory:
    """The inner rate's memory, and kappa for each of the process's coordinates."""

    inner: object
    kappa: Floats


@attrs.frozen
class StickyRate(HasKappa, WrappedRate[StickyMemory]):
    """Add to `inner` a `STICK` event when a coordinate hits zero, and an `UNSTICK` event at rate kappa_i.

    The process then samples exp(-U(x)) prod_i (dx_i + delta_0(dx_i) / kappa_i) (Bierkens, Grazzi,
    van der Meulen and Schauer 2023). A stuck coordinate has velocity zero.

    Parameters
    ----------
    inner
        A rate of `FLIP` events with a clock for each coordinate, such as `CanonicalRate()`.
    kappa
        A number for all unconstrained coordinates, one for each coordinate, or a dict of either by parameter
        name. Coordinates that it leaves out, or for which it is inf, never stick. None takes it from the
        target's `SpikeAndSlab`.
    """

    kappa: Kappa | None = attrs.field(default=None, converter=attrs.converters.optional(as_kappa))

    def kinds(self) -> set[int]:
        return self.inner.kinds() | {STICK, UNSTICK}

    def clock(self, memory: StickyMemory, state: State, rng: Generator, event: Event) -> float:
        first = self.inner.clock(memory.inner, state, rng, event)
        for i in range(len(state.position)):
            wait, kind = self._own_clock(memory, i, state.position[i], state.velocity[i], rng)
            if wait < first:
                first = wait
                event.kind = kind
                event.coordinate = i
        return first

    def _own_clock(
        self, memory: StickyMemory, i: int, x: float, v: float, rng: Generator
    ) -> tuple[float, int]:
        """The time until coordinate i sticks or leaves zero, and which of the two it does."""
        is_leaving_zero = v != 0.0 and x * v >= 0.0
        if memory.kappa[i] == np.inf or is_leaving_zero:
            return np.inf, NO_EVENT
        if v == 0.0:
            return rng.standard_exponential() / memory.kappa[i], UNSTICK
        return -x / v, STICK

    def init(self, oracle: Oracle, preconditioner: Preconditioner) -> StickyMemory:
        inner = self.inner.init(oracle, preconditioner)
        # Stretching an axis stretches the slab but not the atom.
        kappa = self.flat(oracle.model) * preconditioner.scale
        return StickyMemory(inner=inner, kappa=kappa)

    def estimate(self, memory: StickyMemory, position: Floats, out: Floats) -> int:
        return self.inner.estimate(memory.inner, position, out)

    def resample(self, memory: StickyMemory, rng: Generator) -> None:
        self.inner.resample(memory.inner, rng)

    def coordinates(self) -> Coordinates:
        return "fixed" if self.inner.coordinates() == "fixed" else "scaled"

    def check(self, simulator: Composition) -> None:
        self.inner.check(simulator)
        if not simulator.dynamics.straight or self.kind() != FLIP:
            raise CompositionError(
                "StickyRate works out when a coordinate will reach zero along straight lines, and needs a "
                "clock for each coordinate. Use it with LinearDynamics() and a rate such as CanonicalRate()."
            )

    def flat(self, model: Density) -> Floats:
        """kappa for each coordinate of `model`."""
        selection = selection_for(self.kappa, model)
        if not selection.is_plain:
            raise CompositionError(
                "A sticky Zig-Zag needs a fixed slab on the whole line, and fixed inclusions. "
                "For this prior leave sampler= out, or use pdmp.StickyHMC()."
            )
        return selection.kappa

    def kappa_for(self, model: Density) -> Floats:
        return self.flat(model)
