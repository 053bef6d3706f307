"""What the first chain learned in its warm-up, and whether it holds for another chain.

The others start from random points of their own, so they may still find other modes. One that comes to the
first chain's bulk takes over its coordinates and settings. One that does not warms up by itself.
"""

import math

import attrs
import numpy as np

from pdmp._utils.arrays import Floats
from pdmp._utils.describe import Record
from pdmp.density.preconditioner import Preconditioner

_FEWEST_DRAWS = 4
_POTENTIAL_SDS = 3.0  # a Gaussian's potential has the sd sqrt(d / 2), and a short window sees one draw of it
_POTENTIAL_MARGIN = 2.0  # in nats, for few dimensions
_FARTHEST = 5.0  # in whitened units, on any axis: beyond the largest of many thousands of normal draws


@attrs.frozen(eq=False)
class Lesson:
    """The final coordinates, the tuned settings, and the mean potential in the last window."""

    coordinates: Preconditioner
    tuned: Record
    mean_potential: float


def has_arrived(z: Floats, potentials: Floats, mean_potential: float) -> bool:
    """Whether draws, in a lesson's coordinates, are in the bulk that has this mean potential."""
    if len(z) < _FEWEST_DRAWS:
        return False
    noise = _POTENTIAL_MARGIN + _POTENTIAL_SDS * math.sqrt(z.shape[1] / 2)
    is_level = abs(potentials.mean() - mean_potential) < noise
    return bool(is_level and np.abs(z).min(axis=0).max() < _FARTHEST)
