"""Tests of whether two samples of states have one law."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from pdmp._utils.arrays import Floats

_CLIP = 0.005  # the share of each tail that is pulled in, so that heavy tails cost no power
_ROUNDING = 1e-8  # relative; a speed that the process conserves still drifts by rounding
_QUANTILES = (0.025, 0.5, 0.975)  # the edge of the lower tail, the centre, and the edge of the upper tail
_FAR_TAILS = (1e-2, 1e-3, 2e-4)  # shares of the mass; 40,000 runs put 8 in the last
_HUGE = 1e50  # stands in for an infinite entry of the extra state
# Floors on the eigenvalues of the covariance, so that a singular one can still whiten.
_LEAST_VARIANCE = 1e-300
_LEAST_VARIANCE_SHARE = 1e-15  # of the largest


class ZTest(NamedTuple):
    """One statistic's mean after the runs and over exact draws, and their distance in standard errors."""

    target: str
    statistic: str
    observed: float
    expected: float
    z: float


def z_limit(false_alarm: float, tests: int) -> float:
    """The distance that any of so many standard normal scores passes with at most this probability."""
    return float(-special.ndtri(0.5 * false_alarm / max(tests, 1)))


def z_score(terms: Floats) -> float:
    """The self-normalised sum. For symmetric terms its tails are no heavier than about a normal's."""
    size = np.sqrt(terms @ terms)
    return float(terms.sum() / size) if size != 0 else 0.0


def clipped(values: Floats) -> Floats:
    """A statistic as it is tested, with its tails pulled in."""
    return np.clip(values, *np.quantile(values, [_CLIP, 1.0 - _CLIP]))


def pooled(batches: list[list[ZTest]]) -> list[ZTest]:
    """Combine the tests of independent batches of about one size, by Stouffer's method."""
    groups: dict[tuple[str, str], list[tuple[float, float, float]]] = {}
    for test in itertools.chain(*batches):
        groups.setdefault((test.target, test.statistic), []).append((test.observed, test.expected, test.z))
    tests = []
    for (target, statistic), rows in groups.items():
        observed, expected, z = np.mean(rows, axis=0).tolist()
        tests.append(ZTest(target, statistic, observed, expected, z * len(rows) ** 0.5))
    return tests


def z_tests(
    target: str, labels: list[str], ends: Floats, exact: Floats, sticky: bool, far_tails: bool = False
) -> list[ZTest]:
    """Compare two equally long samples of [position..., velocity..., extra...].

    Centres, scales and clips come from the pooled sample, so if the laws agree, the difference within a pair
    of rows is symmetric whatever the law is.
    """
    tests = []
    count = len(ends)
    d = len(labels)
    x, v, extra = np.split(np.ascontiguousarray(np.vstack([ends, exact]).T), [d, 2 * d])
    statistics = itertools.chain(_statistics(labels, x, v, sticky, far_tails), _of_extra(labels, x, v, extra))
    for name, values in statistics:
        if values.dtype != bool:
            values = clipped(values)
        differences = np.subtract(values[:count], values[count:], dtype=np.float64)
        differences[np.abs(differences) < _ROUNDING * np.abs(values).mean()] = 0.0
        if differences.any():
            test = ZTest(
                target=target,
                statistic=name,
                observed=float(values[:count].mean()),
                expected=float(values[count:].mean()),
                z=z_score(differences),
            )
            tests.append(test)
    return tests


def _statistics(
    labels: list[str], x: Floats, v: Floats, sticky: bool, far_tails: bool
) -> Iterator[tuple[str, np.ndarray]]:
    d = len(labels)
    low, middle, high = np.quantile(x, _QUANTILES, axis=1)
    centred = x - middle[:, None]
    inner = np.clip(x, low[:, None], high[:, None])
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(inner)))
    variances = np.maximum(values, _LEAST_VARIANCE + _LEAST_VARIANCE_SHARE * values.max())
    white = (vectors / np.sqrt(variances)) @ vectors.T @ centred
    distance = 0.5 * np.log1p((white * white).sum(axis=0))
    yield "log distance from the centre", distance
    for share in _FAR_TAILS if far_tails else ():
        yield f"mass in the furthest {share:.2%}", distance > np.quantile(distance, 1.0 - share)
    yield "outward velocity", (white * v).sum(axis=0)
    yield "squared speed", (v * v).sum(axis=0)
    for i, label in enumerate(labels):
        yield f"mean of {label}", x[i]
        yield f"spread of {label}", np.abs(centred[i])
        yield f"lower tail of {label}", x[i] < low[i]
        yield f"upper tail of {label}", x[i] > high[i]
        yield f"mean of v[{i}]", v[i]
        yield f"mean of |v[{i}]|", np.abs(v[i])
        yield f"mean of v[{i}]^4", (v[i] * v[i]) ** 2
        yield f"product of {label} and v[{i}]", centred[i] * v[i]
        if sticky:
            yield f"share of {label} at zero", x[i] == 0.0
            yield f"direction of {label} at zero", np.copysign(x[i] == 0.0, v[i])
        # Each coordinate with the next, round a ring: all pairs in three dimensions, and d pairs in more.
        j = (i + 1) % d
        if j > i or d > 2:
            yield f"product of {label} and {labels[j]}", centred[i] * centred[j]
            yield f"product of v[{i}] and v[{j}]", v[i] * v[j]
            yield f"rotation of {label} and {labels[j]}", centred[i] * v[j] - centred[j] * v[i]


def _of_extra(labels: list[str], x: Floats, v: Floats, extra: Floats) -> Iterator[tuple[str, np.ndarray]]:
    for k, values in enumerate(np.nan_to_num(extra, posinf=_HUGE, neginf=-_HUGE)):
        i = k % len(labels)  # the coordinate to which the entry most likely belongs
        low, middle, high = np.quantile(values, _QUANTILES)
        centred = values - middle
        yield f"mean of extra[{k}]", values
        yield f"spread of extra[{k}]", np.abs(centred)
        yield f"lower tail of extra[{k}]", values < low
        yield f"upper tail of extra[{k}]", values > high
        yield f"product of extra[{k}] and {labels[i]}", centred * (x[i] - np.median(x[i]))
        yield f"product of extra[{k}] and v[{i}]", centred * v[i]
