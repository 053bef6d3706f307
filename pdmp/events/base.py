"""What happens at an event."""

import abc
from typing import Generic

import attrs
from numpy.random import Generator

from pdmp._utils.arguments import wraps
from pdmp._utils.reflection import is_library_module
from pdmp.component import Component, Composition, Coordinates, Memory, overrides_init
from pdmp.density.evaluator import Evaluator
from pdmp.events.velocities import SignVelocities, Velocities
from pdmp.state import Event, State


class EventKernel(Component, Generic[Memory]):
    """The jump of the state at an event. A subclass must write `jump`."""

    target: Evaluator
    memory: Memory

    @abc.abstractmethod
    def jump(self, state: State, event: Event, rng: Generator) -> None:
        """Change `state` in place. With the rate, the jump must balance: see `SwitchingRate.signed`.

        Parameters
        ----------
        state
            The particle, at the event.
        event
            Its kind, the coordinate whose clock rang, and the gradient there.
        rng
            The chain's generator.
        """

    # Optional: the law of the velocity, and the events that this kernel handles.

    def velocities(self) -> Velocities:
        """The law of the velocity in equilibrium, from which runs start. The default is the Zig-Zag's."""
        return SignVelocities()

    def kinds(self) -> set[int] | None:
        """The kinds of event that `jump` handles, or None to leave that unchecked."""
        return None

    def draw_kinds(self) -> set[int] | None:
        """The kinds of event after which the state is a valid draw, or None if every point of the path is.

        An adjusted sampler names its Metropolis test here. The draws are then the states after those events,
        and the skeleton stands still between them. What counts is `event.kind` as `jump` leaves it.
        """
        return None

    def reads_gradient(self) -> bool:
        """Whether `jump` may read `event.gradient`. If not, a two-sided bound can often spare it."""
        return True

    # Optional: memory for each chain.

    def init(self, target: Evaluator) -> Memory:
        """Make one chain's memory: an array, or a mutable attrs object of numbers and arrays.

        The other methods find it at `self.memory`, and `target` at `self.target`. Runs in Python. Checkpoints
        save the memory. It is made anew whenever warm-up changes the coordinates.
        """
        return None  # type: ignore[return-value]

    def has_memory(self) -> bool:
        """Whether this class overrides `init`."""
        return overrides_init(self, EventKernel)


@attrs.frozen
class WrappedKernel(EventKernel[Memory]):
    """A kernel that behaves as `inner` does. Subclass it to add a kind of event to any kernel.

    Parameters
    ----------
    inner
        The kernel to which every method is passed on.
    """

    inner: EventKernel = attrs.field(validator=wraps(EventKernel))

    def jump(self, state: State, event: Event, rng: Generator) -> None:
        self.inner.jump(state, event, rng)

    def velocities(self) -> Velocities:
        return self.inner.velocities()

    def kinds(self) -> set[int] | None:
        inner = self.inner.kinds()
        return None if inner is None else inner | self.added_kinds()

    def draw_kinds(self) -> set[int] | None:
        return self.inner.draw_kinds()

    def reads_gradient(self) -> bool:
        # The library's wrappers hand every thinned event to `inner` as it is.
        return not is_library_module(type(self).jump.__module__) or self.inner.reads_gradient()

    def added_kinds(self) -> set[int]:
        """The kinds of event that this kernel handles itself."""
        return set()

    def check(self, simulator: Composition) -> None:
        self.inner.check(simulator)

    def coordinates(self) -> Coordinates:
        return self.inner.coordinates()
