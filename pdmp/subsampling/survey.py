"""How large the remainder of a batch can be, measured on the hardest batches.

The remainder, or `rest`, is what a batch's gradient adds to the estimate beyond its control variate.
"""

import math
from typing import Protocol

import attrs
import numpy as np

from pdmp._utils.arrays import Floats, Integers, read_only
from pdmp.density.oracle import Oracle
from pdmp.density.preconditioner import Preconditioner
from pdmp.subsampling.design import SHELLS, Design
from pdmp.subsampling.influence import find_influence
from pdmp.subsampling.mode import find_mode
from pdmp.subsampling.passes import charge

_HARD_BATCHES = 128  # at most, since each costs nine evaluations
_EXTRA_BATCHES = 8  # beyond one for each influential row, so that a small pool still gets several


class Estimate(Protocol):
    """What a survey needs of a `BatchGradient`."""

    design: Design
    places: Integers
    rest: Floats

    def pool(self) -> int: ...
    def load(self) -> None: ...
    def update_rest(self, position: Floats) -> int: ...


@attrs.frozen(eq=False)
class Survey:
    """The remainders of the hardest batches, each in its worst directions.

    Attributes
    ----------
    centre, whitening, radii
        The remainders were taken where the length of `whitening @ (x - centre)` is one of `radii`.
    rests
        As (spheres, batches, d), in the target's coordinates.
    """

    centre: Floats = attrs.field(converter=read_only)
    whitening: Floats = attrs.field(converter=read_only)
    radii: Floats = attrs.field(converter=read_only)
    rests: Floats = attrs.field(converter=read_only)

    def worst(self, preconditioner: Preconditioner) -> Floats:
        """For each sphere, the most a remainder adds to the rates at unit speeds, over 1 + radius^2."""
        with np.errstate(all="ignore"):
            sizes = np.abs(preconditioner.whiten_gradient(self.rests)).sum(axis=2).max(axis=1)
        return np.maximum.accumulate(sizes / (1.0 + self.radii**2))


def survey_remainders(oracle: Oracle, estimate: Estimate) -> Survey:
    """Measure the remainders of batches that hold influential rows. It overwrites the estimate's batch."""
    rng = np.random.default_rng(0)
    mode = find_mode(oracle).require()
    d = oracle.model.dimension
    radii = math.sqrt(d) + SHELLS

    def remainder_at(direction: Floats, radius: float) -> Floats:
        step = mode.factor @ direction * (radius / np.linalg.norm(direction))
        try:
            charge(oracle, 1, estimate.update_rest(mode.expansion.point + step))
        except Exception:  # a model may refuse a point of our choosing
            return np.full(d, np.nan)
        return estimate.rest.copy()

    hard_places = _hard_places(oracle, estimate.design.exact)
    remainders = np.empty((len(radii), len(hard_places), 2, d))
    for k, place in enumerate(hard_places):
        estimate.places[:] = rng.choice(estimate.pool(), len(estimate.places), replace=False)
        if place not in estimate.places:
            estimate.places[0] = place
        estimate.load()
        # A row bends most along its own remainder, so this is a step of power iteration.
        direction = rng.standard_normal(d)
        turned = remainder_at(direction, radii[1]) @ mode.factor
        if 0.0 < np.linalg.norm(turned) < math.inf:
            direction = turned
        for shell, radius in enumerate(radii):
            remainders[shell, k, 0] = remainder_at(direction, radius)
            remainders[shell, k, 1] = remainder_at(-direction, radius)
    return Survey(
        centre=mode.expansion.point,
        whitening=np.linalg.inv(mode.factor),
        radii=radii,
        rests=remainders.reshape(len(radii), -1, d),
    )


def _hard_places(oracle: Oracle, exact: Integers) -> Integers:
    """The places in the pool of influential rows, one for each batch of the survey."""
    rows = find_influence(oracle).rows[len(exact) :]
    places = rows - np.searchsorted(exact, rows)
    count = min(_HARD_BATCHES, _EXTRA_BATCHES + len(places))
    # Scores are rough, so beside the very worst rows come some from all down the list.
    worst = count // 2
    ranks = np.append(np.arange(worst), np.geomspace(worst, len(places), count - worst))
    return places[ranks.astype(int) % len(places)]
