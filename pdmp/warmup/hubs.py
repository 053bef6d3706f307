"""Find the coordinates on which the precision of others depends, and measure how.

The sizes of the gradients point to them. A nudge of a hub then isolates its own term of the gradient. In a
centred model that term is exactly linear in the other coordinates, whatever the likelihood.
"""

from collections.abc import Callable

import attrs
import numpy as np

from pdmp._utils.arrays import Floats

Gradients = Callable[[Floats], Floats]  # from rows of points to rows of gradients

_MOST_HUBS = 6  # each adds to the cost of every gradient
_MOST_CANDIDATES = 200  # in more dimensions, those are tried whose gradients are largest for their spread
# A hub's strength is the variance that it explains in the log sds of the other axes, summed over them. It is
# about half the square of the extra steps that it takes to cross the hub's range.
LEAST_STRENGTH = 0.2
_NOISE_SDS = 4.0  # by which a strength must stand out from chance...
_NOISE_SHARE = 0.5  # ...and in many dimensions, the share of chance by which it must
_SMALLEST_GRADIENT = 0.1  # as a share of the axis's usual one. Below that, a logarithm is mostly noise
_NUDGE = 0.01  # in a hub's sds. Its term is exponential, so no smaller step would be more exact
_DRAWS_FOR_A_RATE = 6
_SAME_TERM = 0.999  # the cosine between two differences that differ only by a factor
_USUAL_RATE = 2.0  # in size: that of the log of an sd
_LEAST_RATE = 0.2  # below this the gradient is nearly linear in the coordinate, as it is in a location


@attrs.frozen(eq=False)
class Hub:
    """A coordinate t whose term of the gradient is proportional to exp(rate * t), exactly or roughly."""

    index: int
    rate: float
    is_exact: bool
    nudge: float

    def term(self, gradients: Gradients, x: Floats, g: Floats) -> Floats:
        """Its term of the gradients `g` at the points `x`. Each costs a gradient."""
        return (_nudged(gradients, x, self.index, self.nudge) - g) / np.expm1(self.rate * self.nudge)


def find_hubs(x: Floats, g: Floats, gradients: Gradients) -> list[Hub]:
    """The hubs that draws and their gradients suggest, from the strongest down."""
    n, d = x.shape
    sizes = 0.5 * np.log(_floored(g))
    sizes -= sizes.mean(axis=0)
    spread = x.std(axis=0)
    candidates = np.argsort(-spread * g.std(axis=0))[:_MOST_CANDIDATES]
    columns = ((x - x.mean(axis=0)) / spread)[:, candidates] / np.sqrt(n)
    hubs = []
    for _ in range(min(_MOST_HUBS, d - 1)):
        directions = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-6)
        effects = directions.T @ sizes / np.sqrt(n)
        effects[np.arange(len(candidates)), candidates] = 0.0
        strengths = (effects**2).sum(axis=1)
        # Most coordinates are no hubs, so the median shows what chance gives with these correlated draws.
        chance = max((sizes**2).sum() / n**2, np.sort(strengths)[(len(strengths) - 1) // 2])
        best = int(np.argmax(strengths))
        noise = chance * max(_NOISE_SDS * np.sqrt(2 / d), _NOISE_SHARE)
        if not strengths[best] - chance > max(LEAST_STRENGTH, noise):
            break
        index = int(candidates[best])
        nudge = _NUDGE * spread[index]
        exact = _rate(gradients, x, g, index, nudge)
        rate = exact if exact is not None else np.copysign(_USUAL_RATE, effects[best] @ np.abs(effects[best]))
        if abs(rate) > _LEAST_RATE:
            hubs.append(Hub(index, float(rate), exact is not None, nudge))
            direction = directions[:, best]
            sizes = sizes - np.outer(direction, direction @ sizes)
            sizes[:, index] = 0.0
            columns = columns - np.outer(direction, direction @ columns)
        columns[:, best] = 0.0
    return hubs


def _floored(g: Floats) -> Floats:
    """The squared gradients, kept away from zero."""
    squares = g**2
    return squares + _SMALLEST_GRADIENT**2 * np.sort(squares, axis=0)[len(g) // 2] + 1e-300


def _rate(gradients: Gradients, x: Floats, g: Floats, index: int, nudge: float) -> float | None:
    """The exponent, if the hub's term only grows by a factor."""
    chosen = slice(None, None, -(-len(x) // _DRAWS_FOR_A_RATE))
    once, twice = (_nudged(gradients, x[chosen], index, times * nudge) for times in (1, 2))
    first, second = (np.delete(change, index, axis=1) for change in (once - g[chosen], twice - once))
    norms = np.linalg.norm(first, axis=1), np.linalg.norm(second, axis=1)
    rates = np.log(norms[1] / norms[0]) / nudge
    # The two differences of any smooth function are nearly parallel, so it is their change that must be.
    change = second - first
    if not np.isfinite(rates).all():  # no other gradient depends on it
        return 0.0
    cosines = np.abs(np.vecdot(first, change)) / (norms[0] * np.linalg.norm(change, axis=1))
    if np.abs(rates).max() < _LEAST_RATE or cosines.min() > _SAME_TERM:
        return float(np.median(rates))
    return None


def _nudged(gradients: Gradients, x: Floats, index: int, nudge: float) -> Floats:
    points = x.copy()
    points[:, index] += nudge
    return gradients(points)
