"""What the four kinds of part share."""

import abc
import inspect
from typing import Any, ClassVar, Literal, Protocol, TypeVar

from pdmp._utils.arrays import Floats
from pdmp.traits import Traits

Coordinates = Literal["fixed", "scaled", "affine"]
COORDINATES: tuple[Coordinates, ...] = ("fixed", "scaled", "affine")

#: What a part's `init` makes for each chain. A part with none may leave the type parameter out.
Memory = TypeVar("Memory")


class _Dynamics(Protocol):
    straight: ClassVar[bool]


class _Rate(Protocol):
    def kind(self) -> int: ...
    def kinds(self) -> set[int]: ...
    def is_random(self) -> bool: ...


class _Velocities(Protocol):
    gaussian: ClassVar[bool]
    isotropic: ClassVar[bool]


class _Kernel(Protocol):
    def velocities(self) -> _Velocities: ...
    def kinds(self) -> set[int] | None: ...
    def draw_kinds(self) -> set[int] | None: ...


class Composition(Protocol):
    """What a part asks of the `PDMPSimulator` that it is in. It is a protocol, to keep imports acyclic."""

    @property
    def dynamics(self) -> _Dynamics: ...
    @property
    def rate(self) -> _Rate: ...
    @property
    def kernel(self) -> _Kernel: ...
    @property
    def traits(self) -> Traits: ...


class Component(abc.ABC):  # noqa: B024 - its subclasses have the abstract methods
    """A part of a sampler.

    Write one as a frozen attrs class whose methods use numbers, numpy arrays and other components. Both
    engines run those same methods, and chains share the instance, so what changes lives elsewhere.

    Attributes
    ----------
    uses_target
        Set it to True in a subclass, and each chain gets a copy of the part with an `Evaluator` at
        `self.target`.
    traits
        What the rest of the library must know of this part: see `Traits`.
    """

    __pdmp_record__ = True
    uses_target: ClassVar[bool] = False
    traits: ClassVar[Traits | None] = None

    def check(self, simulator: Composition) -> None:  # noqa: B027 - most parts go with anything
        """Raise `CompositionError`, with the reason, if this part cannot work with those of `simulator`."""

    def coordinates(self) -> Coordinates:
        """The widest change of coordinates that warm-up may make without voiding this part.

        "affine" allows any, "scaled" only a stretch of each axis about zero, and "fixed" none.
        """
        return "affine"

    def in_domain(self, position: Floats) -> bool:
        """Whether this part lets the particle be at `position`, in the target's unconstrained coordinates.

        Override it if the part's own events keep the particle in a region. Chains then start inside it, and
        the target need be proper only there. Runs in Python.
        """
        return True

    def kappa_for(self, model: Any) -> Floats | None:
        """Override it if this part gives the law an atom of weight 1 / kappa_i at each zero.

        Return kappa for each unconstrained coordinate of `model`, with inf where there is no atom. Results
        then have inclusion probabilities, and the test kit draws from that law. Runs in Python.
        """
        return None


def overrides_init(part: Component, base: type) -> bool:
    """Whether a flow or a kernel has an `init` of its own, which takes the target."""
    method = type(part).init  # type: ignore[attr-defined]
    is_own = inspect.isfunction(method) and method is not base.init  # type: ignore[attr-defined]
    # A class from before flows and kernels had memory may use the name for something else.
    return is_own and len(inspect.signature(method).parameters) == 2
