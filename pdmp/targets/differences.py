"""Autograd against finite differences, to catch the parts of a potential that autograd cannot see."""

from typing import TYPE_CHECKING

import numpy as np

from pdmp.arrays import Floats, Integers
from pdmp.errors import TargetError
from pdmp.targets.probes import attempt, is_finite, name_coordinates, scatter

if TYPE_CHECKING:
    from pdmp.targets.model import Model

CURE = (
    "Autograd cannot follow .detach(), .item(), float(), math or numpy functions, rounding, or "
    "torch.tensor([...]) of parameters (use torch.stack). Write the potential in torch operations "
    "throughout, or supply its gradient with Target.from_gradient."
)

_GROUPS = 8
# Steps are powers of ten, and the likeliest to settle the matter come first.
_EXPONENTS = sorted(range(-13, 4), key=lambda exponent: abs(exponent + 5))
_AGREEMENT = 1e-5
_DISAGREEMENT = 1e-4


def check_gradient(model: "Model", z: Floats) -> None:
    """Raise if the gradient is wrong along the same coordinates at two points near z."""
    rng = np.random.default_rng(0)
    slope = np.nan_to_num(attempt(model, z)[:-1])
    first = _nearby(model, z, slope, rng)
    if first is None:
        return
    for group in np.array_split(np.arange(len(z)), min(len(z), _GROUPS)):
        if (found := _discrepancy(model, *first, group, rng)) is None:
            continue
        second = _nearby(model, z, slope, rng)
        if second is None or _discrepancy(model, *second, group, rng) is None:
            continue
        while len(group) > 1:
            for half in np.array_split(group, 2):
                if (narrower := _discrepancy(model, *first, half, rng)) is not None:
                    group, found = half, narrower
                    break
            else:
                break
        raise TargetError(
            f"The potential is not differentiable by autograd in {name_coordinates(model, group)}: near "
            f"{model.describe(z)} its slope is {found[0]:.6g}, but autograd gives {found[1]:.6g}. {CURE}"
        )


def _nearby(
    model: "Model", z: Floats, slope: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats] | None:
    """Step off z, which may be a kink or a point where a missing term of the gradient is zero."""
    for reach in (0.1, 1e-4, 1e-8):
        point = z + scatter(rng, len(z)) * reach / np.maximum(1.0, reach * np.abs(slope))
        if is_finite(result := attempt(model, point)):
            return point, result[:-1]
    return None


def _discrepancy(
    model: "Model", z: Floats, gradient: Floats, group: Integers, rng: np.random.Generator
) -> tuple[float, float] | None:
    """Return the slope of U and autograd's, along a direction within `group`, if they really differ.

    They do if no step makes them agree, and three successive steps show one same gap, well above both the
    rounding of U and the change of the gradient over the step. Noise, curvature and kinks fail that test.
    """
    # Weights that even out the coordinates' shares, so that a steep one does not hide the rest.
    size = np.abs(gradient[group])
    weights = 1.0 / np.maximum(size / (size.max() or 1.0), 1e-6)
    direction = np.zeros(len(z))
    direction[group] = scatter(rng, len(group)) * weights / weights.max() if len(group) > 1 else 1.0
    claimed, scale = float(gradient @ direction), float(np.abs(gradient) @ np.abs(direction))
    gaps = {}
    with np.errstate(all="ignore"):
        for exponent in _EXPONENTS:
            step = 10.0**exponent
            ahead, behind = z + step * direction, z - step * direction
            high, low = attempt(model, ahead), attempt(model, behind)
            if not (is_finite(high) and is_finite(low)):
                continue
            # The step that was really taken differs from the one asked for when z is large.
            taken = (ahead - behind) / (2 * step)
            measured = (high[-1] - low[-1]) / (2 * step)
            gap = measured - gradient @ taken
            if abs(gap) <= _AGREEMENT * scale and taken.any():
                return None
            rounding = 16 * np.spacing(max(abs(high[-1]), abs(low[-1]))) / step
            bending = max(abs((end[:-1] - gradient) @ taken) for end in (high, low))
            if measured != 0 and abs(gap) > max(_DISAGREEMENT * scale, rounding, 4 * bending):
                gaps[exponent] = float(gap)
    for exponent, gap in gaps.items():
        if all(abs(gaps.get(exponent + side, 0.0) - gap) < 0.1 * abs(gap) for side in (-1, 1)):
            return claimed + gap, claimed
    return None
