"""Quasi-Newton descent in few passes over the data.

scipy's minimisers take either a Hessian at every step or none.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.density.rows import Expansion
from pdmp.subsampling.passes import Passes

_HESSIANS = 5  # allowed beside a descent's budget, at d passes each

# Curvature, as eigenvalues of a Hessian with unit diagonal.
SINGULAR = 1e-13  # the least that rounding leaves a meaning
_SADDLE = -1e-6  # well below what rounding could explain
_SMALLEST_DIAGONAL = 1e-200  # an entry below this is not scaled to 1, since it is as good as zero
_SADDLE_STEP = 3.0  # in standard deviations
_EXTRA_STEPS = 4  # a Hessian is renewed after d steps, which cost as much as it does, and these
_STALE_MARGIN = 0.1  # on the tolerance, so that the Hessian that checks stale curvature is seldom wasted

# The line search.
_SUFFICIENT_DECREASE = 0.1  # Armijo's share of the decrease that the slope promises
_ROUNDING = 1e-14  # relative, of the potential
_MOST_CUTS = 24
_INTERPOLATED_CUTS = 2  # the first cuts follow a parabola, within the next two factors
_MILD_CUT = 0.5
_DEEP_CUT = 0.1
_CUTS_BEFORE_DEEPEST = 6  # where the curvature is near zero, a step can be too long by many powers of ten
_DEEPEST_CUT = 0.01
_STILL_STEEP = 0.3  # the share of the slope that must be left after a full step, for it to be doubled
_LARGE_GAIN = 100  # in tolerances; doubling is for far from the mode
_LONGEST_STEP = 1e3  # in full steps


class Descent(NamedTuple):
    """Where a descent ended, the factor of the inverse Hessian there, and whether it met its tolerance."""

    end: Expansion
    factor: Floats
    converged: bool


def descend(
    passes: Passes,
    here: Expansion,
    factor: Floats | None,
    tolerance: float,
    budget: int,
    is_known: Callable[[Floats], bool] | None = None,
) -> Descent:
    """Take BFGS steps, with a new Hessian each time that they have cost as much as one, and at the end.

    It gives up after the work of `budget` passes and a few Hessians. With no `factor`, it starts with one.
    It ends at once at a point that `is_known`.
    """
    d = len(here.point)
    age = 1  # steps since the last Hessian; a factor that was given counts as stale
    least = 0.0
    limit = passes.oracle.setup.stats.gradient_evaluations + budget + _HESSIANS * d
    while passes.oracle.setup.stats.gradient_evaluations < limit:
        if is_known and is_known(here.point):
            break
        if factor is None or age > d + _EXTRA_STEPS:
            curved = passes.try_expand(here.point, 2)
            if not curved.finite:
                return Descent(here, np.eye(d), converged=False)
            here = curved
            age = 0
            factor, least = factorise(curved.hessian)
        whitened = here.gradient @ factor
        close = whitened @ whitened < tolerance * (_STALE_MARGIN if age else 1.0)
        if close and age == 0 and least < _SADDLE:
            # A saddle, as where a mixture's components are equal. The first axis curves down.
            step = _SADDLE_STEP * math.sqrt(passes.weight) * factor[:, 0]
            there = _line_search(passes, here, -step if whitened[0] > 0.0 else step, tolerance)
            if there is None:
                return Descent(here, factor, converged=False)
            here = there
            factor = None
            continue
        there = None if close else _line_search(passes, here, -factor @ whitened, tolerance)
        if there is not None:
            factor = _bfgs_update(factor, here, there)
            here = there
            age += 1
        elif age == 0:
            return Descent(here, factor, converged=bool(close))
        else:
            factor = None
    return Descent(here, np.eye(d) if factor is None else factor, converged=False)


def factorise(hessian: Floats) -> tuple[Floats, float]:
    """L with L L' the inverse Hessian, its eigenvalues made positive; and the least, at unit diagonal."""
    diagonal = np.abs(np.diag(hessian))
    scale = 1.0 / np.sqrt(np.where(diagonal > _SMALLEST_DIAGONAL, diagonal, 1.0))
    values, vectors = np.linalg.eigh(scale[:, None] * hessian * scale)
    factor = scale[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), SINGULAR))
    return factor, float(values[0])


def _bfgs_update(factor: Floats, here: Expansion, there: Expansion) -> Floats:
    """The BFGS update, on a factor of the inverse Hessian, which rounding then cannot make indefinite."""
    step = there.point - here.point
    change = there.gradient - here.gradient
    curvature = step @ change
    before = here.gradient @ factor
    if not curvature > 0.0:
        return factor
    # The step was along -factor @ before, so that is its direction in the whitened coordinates.
    row = -before / np.linalg.norm(before) / math.sqrt(curvature) - change @ factor / curvature
    updated = factor + np.outer(step, row)
    return updated if np.isfinite(updated).all() else factor


def _line_search(passes: Passes, here: Expansion, step: Floats, tolerance: float) -> Expansion | None:
    """A lower point along `step`, or None if there is none to be found."""
    promised = -float(here.gradient @ step)
    rounding = _ROUNDING * abs(here.value)
    size = 1.0
    for cuts in range(_MOST_CUTS):
        there = passes.try_expand(here.point + size * step, 1)
        gain = here.value - there.value
        if gain >= _SUFFICIENT_DECREASE * size * promised - rounding:
            break
        vertex = 0.5 * size * promised / (size * promised - gain)  # of the parabola through both ends
        if cuts < _INTERPOLATED_CUTS and vertex > _DEEP_CUT:
            size *= min(vertex, _MILD_CUT)
        elif cuts < _CUTS_BEFORE_DEEPEST:
            size *= _DEEP_CUT
        else:
            size *= _DEEPEST_CUT
    else:
        return None
    if cuts > 0:
        return there
    # Down the wall of an exponential, a Newton step gains only one unit of its argument.
    least_gain = _LARGE_GAIN * tolerance + 1.0
    least_slope = _STILL_STEEP * promised
    while size < _LONGEST_STEP and gain > least_gain and -there.gradient @ step > least_slope:
        size *= 2.0
        further = passes.try_expand(here.point + size * step, 1)
        gain = there.value - further.value
        least_slope = 0.0
        if gain > 0.0:
            there = further
    return there
