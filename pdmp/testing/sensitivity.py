"""The smallest bias that a test of invariance could have seen.

A bias is an error in the sampler's own stationary law, in one coordinate. A run from an exact draw shows only
the part of it to which the run has relaxed. If that law is the target times 1 + h, for a small h, then the
part that shows in a statistic f is 1 - cov(h(start), f(end)) / cov(h, f). Here h is the coordinate for a bias
in its mean, and its square for one in its spread. That is exact for a Gaussian, and cautious for heavy tails.
"""

import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from pdmp._utils.arrays import Floats
from pdmp.testing.two_sample import clipped

POWER = 0.9  # the probability with which a bias of the reported size is caught
_LARGEST = 1.0  # of a standard deviation, or of a spread; the first order says nothing of a larger bias


class Precision(NamedTuple):
    """The standard error with which a sample measures a bias, in the coordinate where it is largest.

    Attributes
    ----------
    error
        In standard deviations for a mean, and in its logarithm for a spread.
    freedom
        The degrees of freedom of that error's estimate.
    floor
        The error that would be left if the runs were far longer.
    """

    error: float
    freedom: int
    floor: float = 0.0


class Measured(NamedTuple):
    """How well one sample measures the coordinates' means, and their spreads."""

    mean: Precision
    spread: Precision


class Stage(NamedTuple):
    """One of the tests that a sampler must all fail: its work, in samples as measured, and its limit on z."""

    size: int
    limit: float


class Bias(NamedTuple):
    """A shift of a mean in standard deviations, and a relative error in a spread."""

    mean: float
    spread: float


def spread_relaxation(starts: Floats, ends: Floats) -> float:
    """The share of a bias in a typical coordinate's spread that runs show, from rows of their positions."""
    distances = [clipped(_distances(x)) for x in np.vstack([starts, ends]).T]
    return float(np.mean([_relaxation(values, values**2) for values in distances]))


def precision_of_short_runs(starts: Floats, ends: Floats, runs: int) -> Measured:
    """That of `two_sample.z_tests` on so many runs, from the positions of some of them."""
    mean = spread = 0.0
    for x in np.vstack([starts, ends]).T:
        values = clipped(x)
        mean = max(mean, _error(values, values.std() * _relaxation(values, values), runs))
        distances = _distances(x)
        values = clipped(distances)
        slope = np.mean(distances * (values == distances))  # a value that is clipped does not move
        spread = max(spread, _error(values, slope * _relaxation(values, values**2), runs))
    return Measured(Precision(mean, runs - 1), Precision(spread, runs - 1))


def smallest_bias(measured: Measured, stages: Sequence[Stage]) -> Bias:
    """What fails every stage with probability `POWER`, by the test of that mean or that spread alone."""
    mean = _smallest(measured.mean, stages)
    log_spread = _smallest(measured.spread, stages)
    return Bias(
        mean=mean if mean <= _LARGEST else math.inf,
        spread=math.expm1(log_spread) if log_spread <= math.log1p(_LARGEST) else math.inf,
    )


def describe(means: dict[str, float], spreads: dict[str, float], power: float) -> list[str]:
    """Lines for a report, from the smallest bias on each target."""
    if not means:
        return []
    return [
        f"The smallest bias in one coordinate that is caught with probability {power:g}:",
        f"  in a mean, as a share of a standard deviation: {_range(means)};",
        f"  in a spread: {_range(spreads)}.",
    ]


def _distances(x: Floats) -> Floats:
    return np.abs(x - np.median(x))


def _relaxation(f: Floats, h: Floats) -> float:
    """The share of a bias that runs show, from the values at their starts followed by those at their ends."""
    covariance = np.cov(f, h, bias=True)[0, 1]
    if not covariance > 0:
        return 1.0
    changes = np.subtract(*np.split(f, 2)) * np.subtract(*np.split(h, 2))
    # A flow that overshoots shows more than all of one bias, but perhaps not of another.
    return min(float(changes.mean() / (2.0 * covariance)), 1.0)


def _error(values: Floats, slope: float, runs: int) -> float:
    """From the values of a statistic, and how fast its mean over the ends moves with the bias."""
    if not np.ptp(values) > 0:  # the coordinate has one value, or two that are equally far from its centre
        return 0.0
    # Each end is compared with a fresh draw, which doubles the variance.
    return float(math.sqrt(2.0 / runs) * values.std() / slope) if slope > 0 else math.inf


def _smallest(precision: Precision, stages: Sequence[Stage]) -> float:
    error, freedom, floor = precision
    if not 0 < error < math.inf:
        return math.inf
    sizes, limits = np.transpose(stages)
    errors = np.sqrt(floor**2 + (error**2 - floor**2) / sizes)
    limits = -special.stdtrit(freedom, special.ndtr(-limits))
    widths = np.sqrt(1.0 + limits**2 / (2 * freedom))  # of Student's t, when its mean is at the limit

    def shortfall(bias: float) -> float:
        return float(POWER - special.ndtr((bias / errors - limits) / widths).prod())

    enough = np.max(errors * (limits + widths * special.ndtri(POWER ** (0.5 / len(stages)))))
    return float(optimize.brentq(shortfall, 0.0, enough))


def _range(sizes: dict[str, float]) -> str:
    best = min(sizes, key=sizes.__getitem__)
    worst = max(sizes, key=sizes.__getitem__)
    if best == worst:
        return f"{_share(sizes[best])} on " + (f"'{best}'" if len(sizes) == 1 else "every target")
    return (
        f"{_share(sizes[best])} at best ('{best}'), {_share(statistics.median_high(sizes.values()))} on the "
        f"median target, {_share(sizes[worst])} at worst ('{worst}')"
    )


def _share(size: float) -> str:
    return f"{size:.1%}" if size <= _LARGEST else f"over {_LARGEST:.0%}"
