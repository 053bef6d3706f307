"""How named and shaped parameters lie in one flat, unconstrained vector."""

import itertools
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import attrs
import numpy as np

from pdmp._utils.arrays import Floats
from pdmp._utils.describe import Record
from pdmp.table import subscript

#: By variable, a record for each axis: its "name" and its "labels". Either may be None.
Labels: TypeAlias = dict[str, list[Record]]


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
    is_discrete
        Whether it takes whole numbers. Its coordinates are those numbers, and have a gradient of zero.
    element_labels
        Those that its start came with, if it has a coordinate for each.
    """

    name: str
    span: slice
    free_shape: tuple[int, ...]
    constrained: bool = False
    bounded: bool = False
    is_circular: bool = False
    low: Floats | float = -math.inf
    high: Floats | float = math.inf
    element_labels: tuple[str, ...] = attrs.field(default=(), kw_only=True)
    is_discrete: bool = attrs.field(default=False, kw_only=True)

    def coordinate_labels(self) -> list[str]:
        return [self.name + subscript(index) for index in np.ndindex(self.free_shape)]

    def constrain(self, free: Floats) -> Floats:
        """Map values of shape (..., *free_shape) to the scale on which the user wrote the model."""
        return free

    def unconstrain(self, value: Floats, what: str) -> Floats:
        """The inverse, for one value. `what` begins the `InputError` if it is not inside the support."""
        return value


@attrs.frozen(eq=False, slots=False)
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

    def unconstrain(self, values: Mapping[str, Floats], what: str) -> Floats:
        """The inverse, for one point. `what` begins the `InputError` if it is not inside the supports."""
        return np.concatenate([p.unconstrain(values[p.name], what).ravel() for p in self.parameters])

    def labels(self) -> list[str]:
        """Name each unconstrained coordinate."""
        return [label for parameter in self.parameters for label in parameter.coordinate_labels()]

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


def axis_record(name: object, index: Sequence[object]) -> Record:
    """An entry of `Labels`, in a form that a file can hold."""
    labels: list[int | str] | None = [_plain(label) for label in index]
    # The default index says nothing, and a repeated label would name two elements.
    if labels == list(range(len(index))) or len(set(map(str, labels or ()))) < len(index):
        labels = None
    return {"name": name if isinstance(name, str) else None, "labels": labels}


def flat_labels(value: object) -> tuple[str, ...]:
    """The label of each element of a pandas Series or DataFrame, in order. Anything else has none."""
    axes = [axis_record(None, index)["labels"] for index in getattr(value, "axes", ())]
    return (
        tuple(", ".join(map(str, index)) for index in itertools.product(*axes)) if axes and all(axes) else ()
    )


def _plain(label: object) -> int | str:
    if isinstance(label, numbers.Integral) and not isinstance(label, bool):
        return int(label)
    if isinstance(label, tuple):  # from an index with several levels
        return ":".join(str(_plain(level)) for level in label)
    return str(label).removesuffix(" 00:00:00")  # a date is held as its midnight
