"""How named and shaped parameters lie in one flat, unconstrained vector."""

import math

import attrs
import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.table import subscript


@attrs.frozen(eq=False)
class Parameter:
    """One parameter.

    Attributes
    ----------
    span, free_shape
        Its place in the flat vector, and its shape there.
    constrained
        Whether it passes through a transform.
    bounded
        Whether its support has a finite volume, so that a flat density on it is proper.
    is_circular
        Whether it is an angle. Each element then has two coordinates, a point in the plane.
    low, high
        Bounds on each of its elements.
    """

    name: str
    span: slice
    free_shape: tuple[int, ...]
    constrained: bool = False
    bounded: bool = False
    is_circular: bool = False
    low: Floats | float = -math.inf
    high: Floats | float = math.inf

    def constrain(self, free: Floats) -> Floats:
        """Map values of shape (..., *free_shape) to the scale on which the user wrote the model."""
        return free

    def unconstrain(self, value: Floats, what: str) -> Floats:
        """The inverse, for one value. `what` begins the `InputError` if it is not inside the support."""
        return value


@attrs.frozen(eq=False)
class Layout:
    """The parameters in order. The user gives and gets them as a dict if they are `named`."""

    parameters: tuple[Parameter, ...]
    named: bool

    @property
    def circular(self) -> list[str]:
        """The names of the angles."""
        return [parameter.name for parameter in self.parameters if parameter.is_circular]

    def constrain(self, z: Floats) -> dict[str, Floats]:
        """Map points of shape (..., d) to arrays of shape (..., *shape), which share no memory with z."""
        values = {}
        for parameter in self.parameters:
            piece = np.array(z[..., parameter.span], dtype=np.float64, order="C")
            piece = piece.reshape(z.shape[:-1] + parameter.free_shape)
            values[parameter.name] = parameter.constrain(piece)
        return values

    def labels(self) -> list[str]:
        """Name each unconstrained coordinate."""
        return [p.name + subscript(index) for p in self.parameters for index in np.ndindex(p.free_shape)]

    def owner(self, coordinate: int) -> Parameter:
        """Find the parameter that a coordinate belongs to."""
        return next(p for p in self.parameters if coordinate < p.span.stop)


def show(value: Floats, most: int = 4) -> str:
    """Print a few elements of an array."""
    if value.ndim == 0:
        return f"{value:.6g}"
    shown = [f"{element:.4g}" for element in value.ravel()[:most]]
    if value.size > most:
        shown.append("...")
    return f"[{', '.join(shown)}]"
