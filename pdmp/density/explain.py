"""Where a potential or its gradient is not finite, in words that name the parameter."""

from collections.abc import Iterator

import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.density.base import Density
from pdmp.density.probes import attempt, first_bad_coordinate, is_finite, name_coordinates, points_around

_SEARCH_STEPS = (1e-9, 1e-6, 1e-3, 0.03, 0.3, 2.0)  # relative, and growing, so that a near fault comes first


def explain(model: Density, z: Floats, place: str = "the point") -> str:
    """Say why U or its gradient is not finite at or just beyond z."""
    if not is_finite(z):
        lost = name_coordinates(model, np.flatnonzero(~np.isfinite(z)))
        return (
            f"The position overflowed in {lost}: the chain has run off to infinity. Check that the density "
            "is proper in that direction."
        )
    good: Floats | None
    if _is_finite_at(model, z):
        good = z
        bad = next((p for p in _beyond(model, z) if not _is_finite_at(model, p)), None)
        if bad is None:
            return (
                f"The potential and its gradient are finite at and around {model.describe(z)}. If the "
                "density drops to zero or is infinite nearby, give the parameter a support that ends there."
            )
        z = bad
    else:
        good = next((p for p in [model.start, *points_around(z)] if _is_finite_at(model, p)), None)
    result = attempt(model, z)
    if good is not None:
        blamed = np.array([first_bad_coordinate(good, z, lambda p: _is_finite_at(model, p))])
    else:
        blamed = np.flatnonzero(~np.isfinite(result[:-1]))
    if np.isfinite(result[-1]) or not model.has_potential:
        subject = "gradient"
        value = result[np.argmin(np.isfinite(result))]
    else:
        subject = "potential"
        value = result[-1]
    cause = model.faults.cause(model, z, result, blamed[0] if len(blamed) else 0, everywhere=good is None)
    whose = f" for {name_coordinates(model, blamed)}" if len(blamed) else ""
    return (
        f"The {subject} is not finite ({'NaN' if np.isnan(value) else value}){whose} at {place} "
        f"({model.describe(z)}). {cause}"
    ).rstrip()


def _is_finite_at(model: Density, z: Floats) -> bool:
    return is_finite(attempt(model, z))


def _beyond(model: Density, z: Floats) -> Iterator[Floats]:
    """Yield points ever further from z. Over the sign patterns, each coordinate moves both ways."""
    rng = np.random.default_rng(0)
    downhill = np.where(attempt(model, z)[:-1] > 0, -1.0, 1.0)
    patterns = [np.ones(len(z)), downhill, rng.choice([-1, 1], len(z))]
    for reach in _SEARCH_STEPS:
        for pattern in patterns:
            yield z + reach * pattern * np.maximum(1.0, np.abs(z))
            yield z - reach * pattern * np.maximum(1.0, np.abs(z))
