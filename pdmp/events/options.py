"""The proposal of `AddDropSwap`: which coefficient to add to a base, if any, and its value."""

import math

import attrs
import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from pdmp._utils.arrays import Floats, Integers, read_only
from pdmp.density.selection import Selection

STAY = -1  # the option that adds nothing to the base
_BLIND_SHARE = 0.1  # of proposals that ignore the approximation, so that no error in it can block a move
_LOGISTIC_SCALE = 0.6  # of the logistic law nearest to a standard normal. Its tails are safely heavier
_EXPONENTIAL_PULL = 0.8  # makes a half-normal as wide as the exponential law of the same slope
_NEGLIGIBLE = -25.0  # a log weight, relative to the largest, that is not worth an exponential
_LOG_ROOT_TWO_PI = 0.5 * math.log(2.0 * math.pi)


@attrs.define(eq=False)
class Options:
    """The prior in the process's coordinates, and the proposal from one base.

    Attributes
    ----------
    group, alpha, beta
        The group of each coordinate, where 0 is none. For each group, a and b + size of its Beta prior.
    log_odds, counts
        For each group, what its Beta prior adds to the log of kappa at the base, and its included members.
    slope, mean, width, weight
        For each coefficient that could be added: the slope of the potential, the law of its value, and its
        weight. The weight is negative for any other coordinate.
    stay, total, candidates
        The weight of the base itself, the sum of all weights, and how many coefficients could be added.
    """

    log_kappa: Floats
    tilt: Floats
    is_positive: NDArray[np.bool_]
    group: Integers
    alpha: Floats
    beta: Floats
    log_odds: Floats
    counts: Floats
    slope: Floats
    mean: Floats
    width: Floats
    weight: Floats
    stay: float = 0.0
    total: float = 0.0
    candidates: int = 0

    @classmethod
    def of(cls, selection: Selection, scale: Floats) -> "Options":
        numbers, firsts, group, sizes = np.unique(np.append(-1, selection.group), True, True, True)
        firsts = np.maximum(firsts - 1, 0)
        return cls(
            read_only(np.log(selection.kappa * scale), np.float64),  # a stretch widens the slab, not the atom
            read_only(selection.tilt * scale, np.float64),
            read_only(selection.is_positive, np.bool_),
            read_only(group[1:], np.int64),
            read_only(selection.alpha[firsts], np.float64),
            read_only(selection.beta[firsts] + sizes, np.float64),
            *np.zeros((2, len(numbers))),
            *np.zeros((4, len(scale))),
        )

    def log_prior(self, j: int) -> float:
        return self.log_kappa[j] + self.log_odds[self.group[j]]

    def open_at(self, base: Floats) -> None:
        """Find the coefficients that could be added, and their prior odds. `slope` must be set."""
        self.candidates = 0
        self.counts[:] = 0.0
        for j in range(len(base)):
            is_candidate = base[j] == 0.0 and self.log_kappa[j] < math.inf
            self.weight[j] = 0.0 if is_candidate else -1.0
            self.slope[j] += self.tilt[j]
            self.candidates += is_candidate
            if not is_candidate:
                self.counts[self.group[j]] += 1.0
        for g in range(1, len(self.counts)):
            is_full = self.beta[g] - self.counts[g] <= 1.0
            odds = (
                1.0 if is_full else (self.alpha[g] + self.counts[g]) / (self.beta[g] - self.counts[g] - 1.0)
            )
            self.log_odds[g] = math.log(odds)

    def likeliest(self, curvature: Floats, factor: float) -> tuple[int, float]:
        """The coefficient with the highest score, and that score."""
        best = STAY
        top = -math.inf
        for j in range(len(curvature)):
            score = self._score(j, factor * curvature[j])
            if self.weight[j] >= 0.0 and score > top:
                best = j
                top = score
        return best, top

    def weigh(self, curvature: Floats, factor: float, log_stay: float, most_gain: float) -> None:
        """Approximate the potential along each coefficient's direction by a parabola.

        All gains are shrunk alike until none is over `most_gain`, so that their errors shrink too.
        """
        best, top = self.likeliest(curvature, factor)
        gain = top - self.log_prior(best)
        flattened = factor * max(gain / most_gain, 1.0)
        top = max(
            self.likeliest(curvature, flattened)[1] if gain > most_gain else top, log_stay - _LOG_ROOT_TWO_PI
        )
        self.stay = self.total = math.exp(log_stay - _LOG_ROOT_TWO_PI - top)
        for j in range(len(curvature)):
            score = self._score(j, flattened * curvature[j]) - top
            if self.weight[j] >= 0.0 and score > _NEGLIGIBLE:
                self.shape(j, factor * curvature[j])
                self.weight[j] = math.exp(score) * self.width[j] * self._mass(j)
                self.total += self.weight[j]

    def shape(self, j: int, curvature: float) -> None:
        """Set the law of one coefficient's value."""
        is_pushed_out = self.is_positive[j] and self.slope[j] > 0.0
        self.mean[j] = 0.0 if is_pushed_out else -self.slope[j] / curvature
        self.width[j] = 1.0 / (math.sqrt(curvature) + is_pushed_out * _EXPONENTIAL_PULL * self.slope[j])

    def choose(self, rng: Generator) -> int:
        is_blind = rng.random() < _BLIND_SHARE
        level = rng.random() * (2.0 * self.candidates if is_blind else self.total)
        for j in range(len(self.weight)):
            if self.weight[j] >= 0.0:
                level -= 1.0 if is_blind else self.weight[j]
                if level < 0.0:
                    return j
        return STAY

    def draw_value(self, j: int, rng: Generator) -> float:
        above = self._mass(j) * (1.0 - rng.random())
        return self.mean[j] + _LOGISTIC_SCALE * self.width[j] * math.log(max(1.0 - above, 1e-300) / above)

    def log_chance(self, j: int, value: float) -> float:
        """The log of the density with which an option is proposed."""
        if j == STAY:
            return math.log((1.0 - _BLIND_SHARE) * self.stay / self.total + 0.5 * _BLIND_SHARE)
        chance = (1.0 - _BLIND_SHARE) * self.weight[j] / self.total + 0.5 * _BLIND_SHARE / self.candidates
        scale = _LOGISTIC_SCALE * self.width[j]
        distance = abs(value - self.mean[j]) / scale
        return math.log(chance / (scale * self._mass(j))) - distance - 2.0 * math.log1p(math.exp(-distance))

    def _score(self, j: int, curvature: float) -> float:
        slope = min(self.slope[j], 0.0) if self.is_positive[j] else self.slope[j]
        return self.log_prior(j) + 0.5 * slope * slope / curvature

    def _mass(self, j: int) -> float:
        """The share of the logistic law that the coefficient may take."""
        if not self.is_positive[j]:
            return 1.0
        return 1.0 / (1.0 + math.exp(-self.mean[j] / (_LOGISTIC_SCALE * self.width[j])))
