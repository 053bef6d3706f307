"""The flow between events."""

import abc
import math
from typing import ClassVar, Generic

from pdmp._utils.arrays import Floats
from pdmp.component import Component, Memory, overrides_init
from pdmp.density.evaluator import Evaluator
from pdmp.state import State


class Dynamics(Component, Generic[Memory]):
    """The deterministic motion of the particle. A subclass must write `flow`.

    Attributes
    ----------
    straight
        True if the position is linear in time, so that path averages need no adaptive quadrature.
    """

    straight: ClassVar[bool] = False
    target: Evaluator
    memory: Memory

    @abc.abstractmethod
    def flow(self, state: State, duration: float, out: State) -> None:
        """Write the state after `duration` into `out`. Flowing by s, then by t, equals flowing by s + t.

        Parameters
        ----------
        state
            Where the flow starts. Do not write it.
        duration
            The time for which to flow.
        out
            Receives the position and the velocity. It is never `state`. Its `extra` is already a copy of
            that of `state`, so a flow need write only the entries that change.
        """

    # Optional: for a flow that is not a straight line.

    def residual(self, position: Floats, potential: float, gradient: Floats) -> float:
        """Take out of the potential what the flow preserves by itself; events must balance the rest.

        Return the residual potential, and overwrite `gradient` so that along the flow the residual changes
        at `velocity @ gradient`. Rates and kernels see only that gradient, so they go with any flow.

        Parameters
        ----------
        position
            A point in the process's coordinates.
        potential, gradient
            The target's potential there, and its gradient in those coordinates.
        """
        return potential

    def reach(self, state: State) -> float:
        """The longest window from `state` over which a bound should be trusted to follow the flow."""
        return math.inf

    # Optional: memory for each chain.

    def init(self, target: Evaluator) -> Memory:
        """Make one chain's memory: an array, or a mutable attrs object of numbers and arrays.

        The other methods find it at `self.memory`, and `target` at `self.target`. Runs in Python. Checkpoints
        save the memory. It is made anew whenever warm-up changes the coordinates.
        """
        return None  # type: ignore[return-value]

    def has_memory(self) -> bool:
        """Whether this class overrides `init`."""
        return overrides_init(self, Dynamics)
