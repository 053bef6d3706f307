"""The gradient against finite differences, to catch parts of a potential that its gradient leaves out."""

from typing import NamedTuple

import numpy as np

from pdmp._utils.arrays import Floats, Integers
from pdmp.density.base import Density
from pdmp.density.probes import attempt, is_finite, random_offsets

_GROUPS = 8  # of coordinates, each tested along one direction, so that the cost does not grow with d
_OFFSETS = (0.1, 1e-4, 1e-8)  # from z; the shorter ones serve where U is not finite further off
_SMALLEST_SHARE = 1e-6  # of the steepest slope; a floor, so that a flat coordinate has a finite weight
# Steps are powers of ten, and the likeliest to settle the matter come first.
_EXPONENTS = sorted(range(-13, 4), key=lambda exponent: abs(exponent + 5))
# Gaps between the two slopes, relative to the gradient's size. One between these shows nothing either way.
_AGREEMENT = 1e-5
_DISAGREEMENT = 1e-4
# A gap counts only if it is well above what these could explain.
_ROUNDING_ULPS = 16
_CURVATURE_MARGIN = 4
_SAME_GAP = 0.1  # relative; a real gap stays as the step changes tenfold, and noise does not


class Discrepancy(NamedTuple):
    """The slope of U along a direction within some coordinates, as measured and as the gradient claims."""

    coordinates: Integers
    measured: float
    claimed: float


def find_discrepancy(model: Density, z: Floats) -> Discrepancy | None:
    """The fewest coordinates along which the gradient is wrong at two points near z, if there are any."""
    rng = np.random.default_rng(0)
    slope = np.nan_to_num(attempt(model, z)[:-1])
    first = _nearby(model, z, slope, rng)
    axes = np.flatnonzero(model.is_continuous)
    if first is None or not len(axes):
        return None
    for group in np.array_split(axes, min(len(axes), _GROUPS)):
        if (found := _discrepancy(model, *first, group, rng)) is None:
            continue
        second = _nearby(model, z, slope, rng)
        if second is None or _discrepancy(model, *second, group, rng) is None:
            continue
        while len(group) > 1:
            for half in np.array_split(group, 2):
                if (narrower := _discrepancy(model, *first, half, rng)) is not None:
                    group = half
                    found = narrower
                    break
            else:
                break
        return found
    return None


def _nearby(
    model: Density, z: Floats, slope: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats] | None:
    """Step off z, which may be a kink or a point where a missing term of the gradient is zero."""
    for reach in _OFFSETS:
        point = z + random_offsets(rng, len(z)) * reach / np.maximum(1.0, reach * np.abs(slope))
        if is_finite(result := attempt(model, point)):
            return point, result[:-1]
    return None


def _discrepancy(
    model: Density, z: Floats, gradient: Floats, group: Integers, rng: np.random.Generator
) -> Discrepancy | None:
    """The measured and the claimed slope along a direction within `group`, if they really differ.

    They do if no step makes them agree, and three successive steps show one same gap, well above both the
    rounding of U and the change of the gradient over the step. Noise, curvature and kinks fail that test.
    """
    # Weights that even out the coordinates' shares, so that a steep one does not hide the rest.
    size = np.abs(gradient[group])
    weights = 1.0 / np.maximum(size / (size.max() or 1.0), _SMALLEST_SHARE)
    direction = np.zeros(len(z))
    direction[group] = random_offsets(rng, len(group)) * weights / weights.max() if len(group) > 1 else 1.0
    claimed = float(gradient @ direction)
    scale = float(np.abs(gradient) @ np.abs(direction))
    gaps = {}
    with np.errstate(all="ignore"):
        for exponent in _EXPONENTS:
            step = 10.0**exponent
            ahead = z + step * direction
            behind = z - step * direction
            high = attempt(model, ahead)
            low = attempt(model, behind)
            if not (is_finite(high) and is_finite(low)):
                continue
            # The step that was really taken differs from the one asked for when z is large.
            taken = (ahead - behind) / (2 * step)
            measured = (high[-1] - low[-1]) / (2 * step)
            gap = measured - gradient @ taken
            if abs(gap) <= _AGREEMENT * scale and taken.any():
                return None
            rounding = _ROUNDING_ULPS * np.spacing(max(abs(high[-1]), abs(low[-1]))) / step
            bending = max(abs((end[:-1] - gradient) @ taken) for end in (high, low))
            if measured != 0 and abs(gap) > max(_DISAGREEMENT * scale, rounding, _CURVATURE_MARGIN * bending):
                gaps[exponent] = float(gap)
    for exponent, gap in gaps.items():
        if all(abs(gaps.get(exponent + side, 0.0) - gap) < _SAME_GAP * abs(gap) for side in (-1, 1)):
            return Discrepancy(group, measured=claimed + gap, claimed=claimed)
    return None
