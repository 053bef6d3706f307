"""Evaluating a density at points of our own choosing, for the checks and the explanations."""

from collections.abc import Callable

import numpy as np

from pdmp._utils.arrays import Floats, Integers
from pdmp.density.base import Density

_NEAR = 0.1  # the size of the step to the first, and nearest, of the points around z
_MOST_NAMES = 3  # of coordinates in one message


def attempt(model: Density, z: Floats) -> Floats:
    """Return [gradient..., U], or NaN if the function raises: the user never asked for this point."""
    try:
        with np.errstate(all="ignore"):
            return model.at(z)
    except Exception:
        return np.full(model.dimension + 1, np.nan)


def is_finite(result: Floats) -> bool:
    """Tell whether U and its whole gradient are finite."""
    return bool(np.isfinite(result).all())


def random_offsets(rng: np.random.Generator, size: int) -> Floats:
    """Draw numbers of either sign, between 1/2 and 1 in size."""
    return rng.uniform(0.5, 1.0, size) * rng.choice([-1.0, 1.0], size)


def points_around(z: Floats) -> list[Floats]:
    """Return points around z in general position: near it, above it, below zero, and with mixed signs."""
    rng = np.random.default_rng(0)
    near = random_offsets(rng, len(z))
    mixed = random_offsets(rng, len(z))
    alternating = 2 * np.abs(near) * (-1.0) ** np.arange(len(z))
    return [
        z + _NEAR * near,
        np.abs(z) + 2 * np.abs(near),
        -2 * np.abs(mixed),
        alternating,
        z + mixed,
        z - mixed,
    ]


def first_bad_coordinate(good: Floats, bad: Floats, is_good: Callable[[Floats], bool]) -> int:
    """Move from a good point to a bad one coordinate by coordinate, and bisect for the move that fails."""
    low = 0
    high = len(good)
    while high - low > 1:
        middle = (low + high) // 2
        if is_good(np.concatenate([bad[:middle], good[middle:]])):
            low = middle
        else:
            high = middle
    return low


def name_coordinates(model: Density, coordinates: Integers) -> str:
    """Name some coordinates for a message, by their parameter's name if they make up all of it."""
    owner = model.layout.owner(coordinates[0])
    whole = len(coordinates) == owner.span.stop - owner.span.start and coordinates[-1] < owner.span.stop
    if whole and len(coordinates) > 1:
        return f"'{owner.name}'"
    names = ", ".join(f"'{model.labels[i]}'" for i in coordinates[:_MOST_NAMES])
    unnamed = len(coordinates) - _MOST_NAMES
    return f"{names} and {unnamed} more" if unnamed > 0 else names
