"""What is checked of any density when it is bound, so that a bad model fails early and clearly."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

import numpy as np
from numpy.typing import NDArray

from pdmp._utils.arrays import Floats
from pdmp.density.base import Density
from pdmp.density.domain import moves_a_surface
from pdmp.density.explain import explain
from pdmp.density.probes import attempt, is_finite, name_coordinates
from pdmp.errors import EscapeError, TargetError

_REPEATS = 2  # a single repeat can draw the same dropout mask
_ROUNDING = 1e-9  # relative; sums taken in another order may differ in their last digits
_SMALLEST_SIZE = 1e-3  # added to a value's size, so that one near zero has a tolerance too
_FAR_STEPS = (10.0, -10.0, 1e3, -1e3, 1e7, -1e7)  # a flat stretch may be wide, and end on either side
_LONE_PROBES = 16  # coordinates that are moved alone, at most, since each costs a gradient for every step
_may_be_flat: ContextVar[bool] = ContextVar("may_be_flat", default=False)


@contextlib.contextmanager
def allowing_flat(allowed: bool) -> Iterator[None]:
    """Let a potential be flat, for a sampler whose own events may keep the particle in a region."""
    token = _may_be_flat.set(allowed)
    try:
        yield
    finally:
        _may_be_flat.reset(token)


def check_start(model: Density, result: Floats) -> None:
    """Refuse a start at which the `result`, [gradient..., U], is not finite."""
    if not is_finite(result):
        raise TargetError(explain(model, model.start, "the starting point x0"))


def agree(first: Floats, second: Floats) -> bool:
    """Whether two results, [gradient..., U], are equal but for rounding. The first must be finite."""
    size = np.append(np.full(len(first) - 1, np.abs(first[:-1]).max()), abs(first[-1]))
    return not (np.abs(second - first) > _ROUNDING * (size + _SMALLEST_SIZE)).any()


def check_repeatable(model: Density, nearby: Floats) -> None:
    """Refuse a function that is random or keeps state. Dropout can go unseen at a start of zeros."""
    for point in (model.start, nearby):
        first = attempt(model, point)
        if is_finite(first) and not all(agree(first, attempt(model, point)) for _ in range(_REPEATS)):
            raise TargetError(
                f"Two calls at the same point ({model.describe(point)}) gave different values, so the "
                "function is random or keeps state. It must be deterministic: call .eval() on modules "
                "with dropout, and draw any random numbers once, outside it."
            )


def check_dependence(model: Density, points: list[Floats], advice: str = "") -> None:
    """Refuse coordinates whose gradient is zero wherever we look, unless a flat density suits them.

    `advice` is for a potential that changes where its gradient is zero.
    """
    model = model.without_jacobian()
    flat = model.is_continuous.copy()
    for point in [points[0], model.start, *points[1:]]:
        flat &= ~_nonzero_gradient(model, point)
        if not flat.any():
            return
    for parameter in model.layout.parameters:
        suspects = np.zeros_like(flat)
        suspects[parameter.span] = flat[parameter.span]
        if not suspects.any() or not _stays_flat(model, points[0], suspects):
            continue
        names = name_coordinates(model, np.flatnonzero(suspects))
        tried = [np.where(suspects, point, model.start) for point in [model.start, *points]]
        if moves_a_surface(model, tried):
            continue
        values = np.array([attempt(model.with_few_rows(), point)[-1] for point in tried])
        if np.ptp(values[np.isfinite(values)]) > _ROUNDING * (1 + abs(values[0])):
            raise TargetError(
                f"The potential is not differentiable in {names}: its value changes, but its gradient is "
                f"zero. {advice}"
            )
        if not is_finite(values):
            raise TargetError(explain(model, tried[np.argmin(np.isfinite(values))]))
        if not (parameter.bounded or _may_be_flat.get()):
            hint = "Give it a prior, or remove it from x0."
            if flat.all():
                hint = (
                    "The function should return minus the log density, computed from the function's first "
                    "argument."
                )
            raise EscapeError(
                f"The potential does not depend on {names}: it is flat there, so the density is improper and "
                f"the chains would drift off to infinity. {hint}"
            )


def _nonzero_gradient(model: Density, z: Floats) -> NDArray[np.bool_]:
    return np.abs(attempt(model, z)[:-1]) > 0


def _stays_flat(model: Density, z: Floats, suspects: NDArray[np.bool_]) -> bool:
    """Move suspects far, together and then alone, and clear in place those whose gradient leaves zero.

    Under a maximum only one coordinate responds at a time, so after some have been cleared alone the rest
    are trusted.
    """
    for step in _FAR_STEPS:
        suspects &= ~_nonzero_gradient(model, z + step * suspects)
    if suspects.sum() == 1:
        return True
    for coordinate in np.flatnonzero(suspects)[:_LONE_PROBES]:
        alone = np.arange(len(z)) == coordinate
        if not any(_nonzero_gradient(model, z + step * alone)[coordinate] for step in _FAR_STEPS):
            return True
        suspects[coordinate] = False
    return False
