"""What an angle needs besides its map: a density that is periodic, and draws that pi does not cut."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.density.base import Density
from pdmp.density.layout import Parameter
from pdmp.density.probes import attempt
from pdmp.errors import TargetError

# The ring's radius is 1 +- 0.25. A thinner ring is slow to go round, and a wider one makes a funnel.
_RING_POWER = 8.0
_TRIALS = 8  # each takes other angles to the cut, since the jumps of two may cancel
_JITTER = 0.1  # a term may vanish at the start, as a product with a zero coefficient does
_BESIDE_CUT = 1e-15  # in radians
_ROUNDING = 1e-9  # relative, and absolute near zero


def ring_log_density(squared_radius: Any, its_logarithm: Any) -> Any:
    """What keeps an angle's point in the plane near the unit circle, for the arrays of any library."""
    return 0.5 * _RING_POWER * (its_logarithm - squared_radius)


def cut_parameters(model: Density) -> list[str]:
    """The circular parameters in which the potential differs between pi and -pi."""
    circular = [parameter for parameter in model.layout.parameters if parameter.is_circular]
    return [parameter.name for parameter in circular if _is_cut(model.with_few_rows(), parameter)]


def check_periodic(model: Density) -> None:
    """Refuse a jump at pi, which the particle would cross unseen."""
    if names := cut_parameters(model):
        raise TargetError(
            f"'{names[0]}' is circular, but the density differs between pi and -pi. Use it only through "
            "functions of period 2 pi, such as cos, sin and VonMises, or give it the support "
            "constraints.interval(-math.pi, math.pi)."
        )


def unwrap(draws: Mapping[str, Floats], circular: Collection[str]) -> dict[str, Floats]:
    """Move the cut of each angle to where its draws have the least variance, with a mean in [-pi, pi]."""
    return {name: _unwrapped(values) if name in circular else values for name, values in draws.items()}


def _is_cut(model: Density, parameter: Parameter) -> bool:
    rng = np.random.default_rng(0)
    for trial in range(_TRIALS):
        point = model.start + trial / _TRIALS * _JITTER * rng.standard_normal(model.dimension)
        pairs = point[parameter.span].reshape(-1, 2)
        chosen = (rng.random(len(pairs)) < 0.5) | (trial == 0)
        sides = []
        for height in (_BESIDE_CUT, -_BESIDE_CUT):
            pairs[chosen] = -1.0, height
            sides.append(attempt(model, point)[-1])
        if not np.isclose(sides[0], sides[1], rtol=_ROUNDING, atol=_ROUNDING, equal_nan=True):
            return True
    return False


def _unwrapped(angles: Floats) -> Floats:
    if not angles.size:
        return angles
    ordered = np.sort(angles.reshape(-1, *angles.shape[2:]), axis=0)
    count = len(ordered)
    # With the cut just below the k-th angle, the k angles before it gain a turn.
    turned = np.arange(count).reshape(-1, *[1] * (ordered.ndim - 1))
    means = ordered.mean(axis=0) + math.tau * turned / count
    gains = (ordered + math.tau) ** 2 - ordered**2
    best = np.argmin((gains.cumsum(axis=0) - gains) / count - means**2, axis=0)[None]
    cut = np.take_along_axis(ordered, best, axis=0)[0]
    mean = np.take_along_axis(means, best, axis=0)[0]
    return angles + math.tau * ((angles < cut) - np.round(mean / math.tau))
