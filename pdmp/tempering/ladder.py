"""The levels of the ladder, and the density at each.

The ladder has two legs, which meet at the target. One goes down to a wide Gaussian, from which any mode can
be reached. The other goes down to a mixture that was fitted to the known modes, and so is short. This follows
Surjanovic, Syed, Bouchard-Côté and Campbell (2022). A level has the potential beta U + (1 - beta) R, where R
is that of its leg's end.
"""

import attrs
import numpy as np

from pdmp._utils.arrays import Floats, read_only_floats
from pdmp._utils.describe import Record
from pdmp.density.evaluator import Evaluator
from pdmp.tempering.mixture import Mixture

# No two levels have quite one scale. A part that keeps a gradient by its position then sees each change.
_APART = 2.0**-20


@attrs.frozen(eq=False, kw_only=True)
class Ladder:
    """All that tuning finds, in the process's coordinates. They whiten the heaviest mode.

    Attributes
    ----------
    betas, top
        They rise from 0 at the wide end to 1 at the level `top`, and fall to 0 at the fitted end.
    centre, spread
        The mean and the standard deviations of the wide end.
    weights, means, roots
        The fitted end, as in `Mixture`.
    log_mass
        A guess at the log of the integral of exp(-U), which keeps the sums for the evidence in range.
    starts, stretches
        For each level, a position, and the factor on each axis by which its width is not a Gaussian's.
    reference, doubt
        What the wide end is, in words, and any reason why the evidence cannot be compared between models.
    """

    betas: Floats
    top: int
    centre: Floats
    spread: Floats
    weights: Floats
    means: Floats
    roots: Floats
    log_mass: float
    starts: Floats
    stretches: Floats
    reference: str
    doubt: str

    def to_record(self) -> Record:
        return attrs.asdict(self, recurse=False)

    def wide(self) -> Mixture:
        return Mixture.of(np.ones(1), self.centre[None], self.spread[None, None])

    def fitted(self) -> Mixture:
        return Mixture.of(self.weights, self.means, self.roots)

    def scales(self) -> Floats:
        """The width of a mode at each level, on each axis."""
        levels = np.arange(len(self.betas))[:, None]
        betas = np.where(levels < self.top, self.betas[:, None], 1.0)
        gaussian = (betas + (1 - betas) / self.spread**2) ** -0.5
        return np.minimum(self.stretches * gaussian, np.maximum(self.spread, gaussian)) * (
            1 + _APART * levels
        )


@attrs.define(eq=False)
class Heated:
    """The density of one `level`, divided by its scales. It is the inner sampler's gradient."""

    target: Evaluator
    wide: Mixture
    fitted: Mixture
    betas: Floats = attrs.field(converter=read_only_floats)
    scales: Floats = attrs.field(converter=read_only_floats)
    top: int
    room: Floats
    level: int = 0

    @classmethod
    def of(cls, target: Evaluator, ladder: Ladder) -> "Heated":
        room = np.zeros((3, target.dimension))
        return cls(target, ladder.wide(), ladder.fitted(), ladder.betas, ladder.scales(), ladder.top, room)

    def evaluate(self, position: Floats, out: Floats) -> int:
        """As `ExactGradient.evaluate`."""
        y, own, other = self.room[0], self.room[1], self.room[2]
        beta, scale = self.betas[self.level], self.scales[self.level]
        for i in range(len(y)):
            y[i] = scale[i] * position[i]
        out[-1] = beta * self.target.evaluate(y, own)
        if self.level == self.top:
            other[:] = 0.0
        else:
            end = self.wide if self.level < self.top else self.fitted
            out[-1] += (1.0 - beta) * end.evaluate(y, other)
        for i in range(len(y)):
            out[i] = scale[i] * (beta * own[i] + (1.0 - beta) * other[i])
        return 0
