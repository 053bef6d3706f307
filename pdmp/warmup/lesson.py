"""What the first chain learned in its warm-up, and whether it holds for another chain.

The others start from random points of their own, so they may still find other modes. Each warms up by itself
until it comes to the first chain's bulk, and then takes over its coordinates and settings.
"""

import math

import attrs
import numpy as np

from pdmp._utils.arrays import Floats
from pdmp._utils.describe import Record
from pdmp.density.preconditioner import Preconditioner
from pdmp.storage.snapshot import rebuild, require_fields
from pdmp.warmup.schedule import FIRST_WINDOW, Schedule

_FEWEST_DRAWS = 4
_POTENTIAL_SDS = 3.0  # a short window sees about one draw of the potential
_POTENTIAL_MARGIN = 2.0  # in nats, for few dimensions
_FARTHEST = 5.0  # in whitened units, on any axis: beyond the largest of many thousands of normal draws
_BURN_IN = 0.03  # as a share of the first chain's sweeps, which are more where the target mixes slowly


@attrs.frozen(eq=False)
class Lesson:
    """The final coordinates, the tuned settings, and the schedule as its last window left it."""

    coordinates: Preconditioner
    tuned: Record
    schedule: Schedule

    @property
    def sweeps(self) -> float:
        """Those of another chain's first window, and of its settling."""
        return max(FIRST_WINDOW, _BURN_IN * self.schedule.total_sweeps)

    def holds_at(self, x: Floats, results: Floats, is_centred: bool = True) -> bool:
        """Whether draws, with their rows of [gradient..., potential], are in the first chain's bulk."""
        if len(x) < _FEWEST_DRAWS:
            return False
        moving = np.count_nonzero(x) / len(x)
        spread = max(math.sqrt(moving / 2), self.schedule.potential_spread)  # a Gaussian's sd, or more
        with np.errstate(all="ignore"):
            gap = abs(results[:, -1].mean() - self.schedule.mean_potential)
            z, _ = self.coordinates.whitened(x, results[:, :-1])
        is_level = gap < _POTENTIAL_MARGIN + _POTENTIAL_SDS * spread
        return bool(is_level and (not is_centred or np.abs(z).min(axis=0).max() < _FARTHEST))

    def to_record(self) -> Record:
        schedule = attrs.asdict(self.schedule)
        return {"coordinates": self.coordinates.to_record(), "tuned": self.tuned, "schedule": schedule}

    @classmethod
    def from_record(cls, record: Record) -> "Lesson":
        require_fields(record, attrs.fields_dict(cls), "Lesson")
        coordinates = rebuild(Preconditioner, record["coordinates"])
        return cls(coordinates, record["tuned"], rebuild(Schedule, record["schedule"]))
