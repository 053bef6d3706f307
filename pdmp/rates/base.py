"""When events happen."""

import abc
import math
from typing import Generic

import attrs
from numpy.random import Generator

from pdmp._utils.arguments import wraps
from pdmp._utils.arrays import Floats
from pdmp.component import Component, Composition, Coordinates, Memory
from pdmp.density.oracle import Oracle
from pdmp.density.preconditioner import Preconditioner
from pdmp.state import FLIP, Event, State


class SwitchingRate(Component, Generic[Memory]):
    """The clocks of the process. A subclass must write `signed`.

    Those that need the gradient are given by `signed`, and simulated by thinning. Those whose next ring is
    known in closed form are given by `clock`.

    The optional type parameter is what `init` returns, as in `class MyRate(SwitchingRate[MyMemory])`.
    """

    @abc.abstractmethod
    def signed(self, state: State, gradient: Floats, out: Floats) -> None:
        """Write the signed rates into `out`. Clock k rings at rate `max(0, out[k])`.

        It belongs to coordinate k modulo the dimension. With the kernel, the rates must balance: the rate of
        leaving a velocity, less the rate of arriving at it, is `velocity @ gradient`.

        Parameters
        ----------
        state
            The particle. Do not write it.
        gradient
            The residual gradient at its position: see `Dynamics.residual`.
        out
            Has `size(dimension)` entries.
        """

    # Optional: which clocks there are.

    def size(self, dimension: int) -> int:
        """The number of signed rates, for a target with `dimension` coordinates."""
        return dimension

    def kind(self) -> int:
        """The kind of event that the signed rates ring."""
        return FLIP

    def kinds(self) -> set[int]:
        """Every kind of event that this rate rings, those of `clock` included."""
        return {self.kind()}

    def clock(self, memory: Memory, state: State, rng: Generator, event: Event) -> float:
        """Draw the time to the next event that needs no gradient, and set its kind and coordinate.

        It is called after every event, and may assume that no other event comes first. A clock that can
        see only so far ahead returns that time with the kind `NO_EVENT`, and is then asked again.

        Parameters
        ----------
        memory
            What `init` made for this chain.
        state
            The particle now. Do not write it.
        rng
            The chain's generator.
        event
            Receives the kind and the coordinate, which the kernel sees if this clock rings. Set its
            `needs_gradient` for the kernel to see the gradient there.
        """
        return math.inf

    # Optional: where the gradient comes from, such as a batch of rows.

    def init(self, oracle: Oracle, preconditioner: Preconditioner) -> Memory:
        """Make one chain's memory, which the other methods receive. Runs in Python.

        The default is the target's exact gradient, with a method `evaluate(position, out)`.

        Parameters
        ----------
        oracle
            The source of the target's gradient.
        preconditioner
            The map from the process's coordinates to the target's.
        """
        return oracle.exact()  # type: ignore[return-value]

    def estimate(self, memory: Memory, position: Floats, out: Floats) -> int:
        """Write the gradient, or an unbiased estimate of it, and then the potential into `out`.

        Return the number of row gradients that it took.

        Parameters
        ----------
        memory
            What `init` made for this chain. The default calls its `evaluate`.
        position
            A point in the target's coordinates.
        out
            Has one entry more than `position`.
        """
        return memory.evaluate(position, out)  # type: ignore[attr-defined]

    def is_random(self) -> bool:
        """Whether `estimate` depends on a draw that `resample` renews. Its potential is then ignored."""
        return False

    def resample(self, memory: Memory, rng: Generator) -> None:
        """Renew the draw behind a random estimate. The loop calls this before each proposal.

        Parameters
        ----------
        memory
            What `init` made for this chain, which holds the draw.
        rng
            The chain's generator.
        """


@attrs.frozen
class WrappedRate(SwitchingRate[Memory]):
    """A rate that behaves as `inner` does. Subclass it to add to any rate.

    Parameters
    ----------
    inner
        The rate to which every method is passed on. Its memory is this one's, unless `init` is overridden.
    """

    inner: SwitchingRate = attrs.field(validator=wraps(SwitchingRate))

    def signed(self, state: State, gradient: Floats, out: Floats) -> None:
        self.inner.signed(state, gradient, out)

    def size(self, dimension: int) -> int:
        return self.inner.size(dimension)

    def kind(self) -> int:
        return self.inner.kind()

    def kinds(self) -> set[int]:
        return self.inner.kinds()

    def clock(self, memory: Memory, state: State, rng: Generator, event: Event) -> float:
        return self.inner.clock(memory, state, rng, event)

    def init(self, oracle: Oracle, preconditioner: Preconditioner) -> Memory:
        return self.inner.init(oracle, preconditioner)

    def estimate(self, memory: Memory, position: Floats, out: Floats) -> int:
        return self.inner.estimate(memory, position, out)

    def is_random(self) -> bool:
        return self.inner.is_random()

    def resample(self, memory: Memory, rng: Generator) -> None:
        self.inner.resample(memory, rng)

    def check(self, simulator: Composition) -> None:
        self.inner.check(simulator)

    def coordinates(self) -> Coordinates:
        return self.inner.coordinates()
