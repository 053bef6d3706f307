"""Which bijection suits a support, and the errors for supports that none does."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import biject_to, constraints
from torch.distributions.constraints import Constraint

from pdmp.errors import InputError
from pdmp.frontends.torch.supports.bijections import (
    Bijection,
    Cholesky,
    Circle,
    CorrelationCholesky,
    Folded,
    HalfLine,
    Identity,
    Increasing,
    Interval,
    Joined,
    Registered,
    Rounded,
    Simplex,
    Sphere,
    slices,
)
from pdmp.frontends.torch.supports.constraints import (
    Shape,
    bounds_of,
    circular,
    folded,
    innermost,
    is_sphere,
    ordered,
    positive_ordered,
)


def bijection_for(name: str, support: Constraint, shape: Shape) -> Bijection:
    """Choose the map onto the support of the parameter `name`. Call it with float64 as the default dtype."""
    support = innermost(support)
    if constraints.is_dependent(support):
        raise InputError(f"The support of '{name}' is {support}, but only a fixed support can be sampled.")
    if support.is_discrete:
        return _whole_numbers(name, support, shape)
    if isinstance(support, constraints.stack | constraints.cat):
        return _joined(name, support, shape)
    if len(shape) < support.event_dim or (support.event_dim == 2 and shape[-1] != shape[-2]):
        kind = "a vector" if support.event_dim == 1 else "a square matrix"
        raise InputError(
            f"The support {support} needs {kind}, but '{name}' starts with shape {shape}. Change its start "
            "in x0, or its support."
        )
    if isinstance(support, type(constraints.real)):
        return Identity()
    if isinstance(support, type(folded)):
        return Folded()
    if hasattr(support, "lower_bound") or hasattr(support, "upper_bound"):
        return _between_bounds(name, support, shape)
    if isinstance(support, type(circular)):
        return Circle()
    if is_sphere(support):
        return Sphere()
    if isinstance(support, type(ordered)):
        return Increasing(positive=isinstance(support, type(positive_ordered)))
    if isinstance(support, type(constraints.simplex)):
        return Simplex()
    if isinstance(support, type(constraints.corr_cholesky)):
        return CorrelationCholesky(shape[-1])
    if isinstance(support, type(constraints.lower_cholesky) | type(constraints.positive_definite)):
        return Cholesky(shape[-1], squared=isinstance(support, type(constraints.positive_definite)))
    try:
        return Registered(biject_to(support))
    except NotImplementedError:
        raise InputError(
            f"No map from real numbers onto {support}, the support of '{name}', is known. Register one with "
            "torch.distributions.biject_to, or write the model in unconstrained parameters."
        ) from None


def _whole_numbers(name: str, support: Constraint, shape: Shape) -> Rounded:
    lower, upper = (torch.tensor(end) for end in bounds_of(support, shape))
    is_range = lower.isfinite().all() or upper.isfinite().all()
    if isinstance(support, constraints.stack | constraints.cat) or support.event_dim or not is_range:
        raise InputError(
            f"The support of '{name}' is {support}, but a discrete parameter must have a range of whole "
            "numbers that fits its shape: constraints.boolean, integer_interval(low, high), "
            "nonnegative_integer or positive_integer."
        )
    if not ((lower <= upper).all() and lower.equal(lower.round()) and upper.equal(upper.round())):
        raise InputError(
            f"The bounds of '{name}', in {support}, must be whole numbers, with the lower first."
        )
    return Rounded(lower, upper)


def _joined(name: str, support: Any, shape: Shape) -> Joined:
    lengths = [int(length) for length in support.lengths] if isinstance(support, constraints.cat) else None
    needed = len(support.cseq) if lengths is None else sum(lengths)
    if not -len(shape) <= support.dim < len(shape) or shape[support.dim] != needed:
        raise InputError(
            f"The support of '{name}' covers {needed} elements along axis {support.dim}, but '{name}' starts "
            f"with shape {shape}. Make the lengths in the support add up to the length of that axis."
        )
    axis = support.dim % len(shape) - len(shape)
    places = slices(torch.arange(math.prod(shape)).reshape(shape), axis, lengths)
    parts = [bijection_for(name, part, tuple(place.shape)) for part, place in zip(support.cseq, places)]
    if any(isinstance(part, Circle) for part in parts):
        raise InputError(
            f"Only a whole parameter can be circular. Move the angles in '{name}' to a parameter of their "
            "own, and give that the support pdmp.circular."
        )
    shapes = [part.free_shape(tuple(place.shape)) for part, place in zip(parts, places)]
    free = shape
    if shapes != [place.shape for place in places]:
        # A slice such as a simplex has fewer coordinates than elements, so they are laid end to end.
        sizes = [math.prod(part_shape) for part_shape in shapes]
        free = (sum(sizes),)
        places = tuple(map(torch.reshape, torch.arange(sum(sizes)).split(sizes), shapes))
    return Joined(parts=tuple(parts), places=places, axis=axis, lengths=lengths, free=free)


def _bound(support: Constraint, side: str, default: float) -> Tensor:
    return torch.as_tensor(getattr(support, side, default), dtype=torch.float64).detach().clone()


def _between_bounds(name: str, support: Constraint, shape: Shape) -> Bijection:
    lower = _bound(support, "lower_bound", -math.inf)
    upper = _bound(support, "upper_bound", math.inf)
    try:
        lower.expand(shape)
        upper.expand(shape)
    except RuntimeError:
        raise InputError(
            f"The bounds of {support} do not fit '{name}', whose shape is {shape}. Give each bound as one "
            "number, or as an array of that shape."
        ) from None
    if not (lower < upper).all():
        raise InputError(f"The support of '{name}', {support}, is empty. Put the lower bound first.")
    if any(bound.isinf().any() and not bound.isinf().all() for bound in (lower, upper)):
        raise InputError(
            f"The bounds of '{name}' are infinite in some elements only. Split it into two parameters, one "
            "for the elements with finite bounds and one for the others."
        )
    if lower.isinf().all():
        return Identity() if upper.isinf().all() else HalfLine(upper, above=False)
    if upper.isinf().all():
        return HalfLine(lower if lower.any() else None)
    return Interval((lower, upper) if lower.any() or (upper != 1).any() else None)
