"""The start, and the domain that a model's walls leave to it."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from pdmp._utils.arrays import Floats
from pdmp.compiler.graph.passes.surfaces import SurfaceValues
from pdmp.density.base import Density
from pdmp.density.probes import attempt, is_finite, random_offsets
from pdmp.errors import TargetError

Mask = NDArray[np.bool_]

_SEARCH_RADII = (0.5, 1.0, 2.0, 4.0, 8.0, 30.0, 1000.0)
_TRIES_A_RADIUS = 24
_TINY_STEP = 1e-13  # relative; some hundreds of roundings
_SMALLEST_SIZE = 1e-3  # stands in for that of a coordinate near zero


def chosen_by_library(model: Density, x0: object) -> Mask:
    """The coordinates of the start that `x0` does not give."""
    mask = np.zeros(model.dimension, bool)
    for parameter in model.layout.parameters:
        mask[parameter.span] = x0 is None or (isinstance(x0, Mapping) and parameter.name not in x0)
    return mask


def started_inside(model: Density, movable: Mask) -> Floats:
    """The start, moved along those coordinates if it has no finite density and a short search finds one."""
    if not movable.any() or _is_inside(model, model.start):
        return model.start
    rng = np.random.default_rng(0)
    for radius in _SEARCH_RADII:
        for trial in range(_TRIES_A_RADIUS):
            # Many walls may each need a move the same way, which independent signs would seldom give.
            signs = (1.0, -1.0, rng.choice([-1.0, 1.0], model.dimension))[min(trial % 4, 2)]
            point = model.start + movable * radius * signs * rng.random(model.dimension)
            if _is_inside(model, point):
                return point
    return model.start


def _is_inside(model: Density, point: Floats) -> bool:
    """A library's own start, such as zero, may lie on a hidden wall, where no chain could begin."""
    step = _TINY_STEP * np.maximum(np.abs(point), 1.0) * random_offsets(np.random.default_rng(0), len(point))
    beside = [point + step, point - step] if model.hides_walls else []
    return all(is_finite(attempt(model, z)) for z in [point, *beside])


def check_volume(model: Density) -> None:
    """Refuse a start from which the least step, any way, leaves the domain."""
    rng = np.random.default_rng(0)
    size = _TINY_STEP * np.maximum(np.abs(model.start), _SMALLEST_SIZE)
    offsets = random_offsets(rng, model.dimension)
    steps = [sign * size * pattern for pattern in (offsets, np.sort(np.abs(offsets))) for sign in (1.0, -1.0)]
    if all(attempt(model, model.start + step)[-1] == np.inf for step in steps):
        raise TargetError(
            f"The density is positive at the start ({model.describe(model.start)}), and zero all around it. "
            "Either the start is in a corner of the domain, or the domain has no volume, as when the model "
            "requires an equality. Start strictly inside the domain. To impose an equality, compute one "
            "parameter from the others, or use constraints.simplex for shares that sum to one."
        )


def moves_a_surface(model: Density, points: list[Floats]) -> bool:
    """Whether the surface functions differ between the points, so that walls or jumps may confine them.

    Where they are hidden, a change in the potential at or far beyond the points is taken to show one.
    """
    if model.hides_walls:
        far = [model.start + _SEARCH_RADII[-1] * (point - model.start) for point in points]
        return len({attempt(model, point)[-1] for point in [*points, *far]}) > 1
    if not model.has_boundary or (graph := model.graph()) is None:
        return False
    surfaces = SurfaceValues(graph, model.boundary, model.start)
    values = np.empty((len(points), model.boundary.size))
    for point, row in zip(points, values):
        try:
            surfaces.write(point, row)
        except Exception:  # the user never asked for this point
            return True
    return not all(np.array_equal(row, values[0], equal_nan=True) for row in values)
