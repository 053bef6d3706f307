"""What the four kinds of component share."""

import abc
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from pdmp.simulator import PDMPSimulator

Coordinates = Literal["fixed", "scaled", "affine"]
COORDINATES: tuple[Coordinates, ...] = ("fixed", "scaled", "affine")


class Component(abc.ABC):  # noqa: B024 - its subclasses have the abstract methods
    """A part of a sampler.

    Write one as a frozen attrs class whose methods use numbers, numpy arrays and other components. Both
    engines run those same methods, and chains share the instance, so what changes lives elsewhere.
    """

    __slots__ = ()
    __pdmp_record__ = True

    def check(self, simulator: "PDMPSimulator") -> None:  # noqa: B027 - most parts go with anything
        """Raise `CompositionError`, with the reason, if this part cannot work with the simulator's others."""

    def coordinates(self) -> Coordinates:
        """The widest change of coordinates that warm-up may make without voiding this part.

        "affine" allows any, "scaled" only a stretch of each axis about zero, and "fixed" none.
        """
        return "affine"
