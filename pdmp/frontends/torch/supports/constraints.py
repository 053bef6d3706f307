"""The supports that pdmp adds to torch's constraints."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints
from torch.distributions.constraints import Constraint

from pdmp._utils.arrays import Floats

Shape = tuple[int, ...]

_IN_ORDER = "_pdmp_in_order"


class _Ordered(Constraint):
    """Vectors that increase strictly along their last axis."""

    event_dim = 1

    def check(self, value: Tensor) -> Tensor:
        """Tell whether each vector increases strictly.

        Parameters
        ----------
        value
            Vectors along the last axis.
        """
        return (value[..., 1:] > value[..., :-1]).all(-1)


class _PositiveOrdered(_Ordered):
    """Positive vectors that increase strictly along their last axis."""

    def check(self, value: Tensor) -> Tensor:
        """Tell whether each vector is positive and increases strictly.

        Parameters
        ----------
        value
            Vectors along the last axis.
        """
        return super().check(value) & (value[..., 0] > 0)


class _Circular(Constraint):
    """Angles in radians, on a circle where pi and -pi are one point. Draws lie between the two."""

    def check(self, value: Tensor) -> Tensor:
        """Tell whether each element is an angle, as any finite number is.

        Parameters
        ----------
        value
            Angles in radians.
        """
        return value.isfinite()


class _Folded(Constraint):
    """Numbers that are zero or positive, whose coordinates reach zero itself: see `Selection.is_positive`."""

    lower_bound = 0.0

    def check(self, value: Tensor) -> Tensor:
        return value >= 0


folded = _Folded()
circular = _Circular()
ordered = _Ordered()
positive_ordered = _PositiveOrdered()


def innermost(constraint: Constraint) -> Constraint:
    """Strip the wrappers that only regroup the axes of a constraint."""
    while hasattr(constraint, "base_constraint"):
        constraint = constraint.base_constraint
    return constraint


def bounds_of(support: Constraint, shape: Shape) -> tuple[Floats, Floats]:
    """What a support says of each element of a value of this shape: the least, and the greatest."""
    support = innermost(support)
    if isinstance(support, constraints.stack | constraints.cat):
        pieces = torch.empty(shape).split(getattr(support, "lengths", 1), support.dim)
        parts = [bounds_of(inner, tuple(piece.shape)) for inner, piece in zip(support.cseq, pieces)]
        low, high = (np.concatenate(ends, support.dim) for ends in zip(*parts))
        return low, high
    ends = getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
    if isinstance(support, type(constraints.boolean)):
        ends = 0.0, 1.0
    if isinstance(support, type(constraints.simplex) | _PositiveOrdered):
        ends = 0.0, math.inf if isinstance(support, _PositiveOrdered) else 1.0
    try:
        low, high = (
            np.broadcast_to(torch.as_tensor(end, dtype=torch.float64).detach(), shape) for end in ends
        )
    except ValueError:  # a bound may have another shape, as that of an ordered vector within an interval does
        return bounds_of(constraints.real, shape)
    return low, high


def is_order(constraint: Constraint) -> bool:
    """Whether it asks for increasing vectors, as ours and Pyro's do. Pyro's are known by name."""
    return isinstance(constraint, _Ordered) or type(constraint).__name__.endswith("OrderedVector")


def mark_ordered(parameter: Tensor) -> None:
    """Note that a parameter's support keeps it in order, so that no wall need do so."""
    vars(parameter)[_IN_ORDER] = True


def is_known_ordered(tensor: Tensor) -> bool:
    """Whether a tensor is such a parameter, or a view of one that keeps its last axis."""
    whole = tensor if tensor._base is None else tensor._base
    keeps_axis = tensor.shape[-1:] == whole.shape[-1:] and tensor.stride()[-1:] == whole.stride()[-1:]
    return tensor.ndim == 0 or tensor.shape[-1] < 2 or (keeps_axis and _IN_ORDER in vars(whole))


def is_sphere(constraint: Constraint) -> bool:
    """Whether it is Pyro's `constraints.sphere`, which is known by name."""
    return type(constraint).__name__ == "_Sphere"
