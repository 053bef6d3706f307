"""Find the samplers whose draws have the wrong centre or spread."""

import math
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from typing import NamedTuple

import attrs
import numpy as np
from scipy.special import stdtr

from pdmp._utils.arrays import Floats
from pdmp.diagnostics import ess_bulk
from pdmp.gallery import Problem
from pdmp.inference.labels import element_labels
from pdmp.inference.scaling import squared_radius

FEWEST_EFFECTIVE = 100  # below this, an ESS or a Monte Carlo error is itself unreliable
_BATCHES = 16  # of a run, whose scatter gives its errors. More would be correlated at that ESS
_ONE_SD = (0.1587, 0.8413)  # the quantiles of a Gaussian at one sd from its mean
_NEGLIGIBLE = 0.01  # in sds: it covers the estimators' own bias, and the noise of a long reference run
_HEAVY_KURTOSIS = 5.0  # beyond it, rare draws decide a variance, and most runs fall short by many errors
_FEWEST_DIGITS = 2  # a stated 0.5 is read as 0.50
# A long run of many elements is thinned to about this many values, but to no fewer draws than this.
_MOST_VALUES = 2**20
_FEWEST_DRAWS = 4000
_CENTRE, _SPREAD = 0, 1


class Estimates(NamedTuple):
    """A row of centres and one of log spreads, with a column for each element and a last for their mean.

    That mean shows a small error that all spreads share. It has no centre.
    """

    values: Floats
    variances: Floats
    degrees: float  # of freedom, in the variances


@attrs.frozen(eq=False)
class Profile:
    """What is kept of a run's draws: their `moments`, and `quantiles`, which any tails leave sound."""

    shapes: dict[str, tuple[int, ...]]
    moments: Estimates
    quantiles: Estimates
    kurtosis: Floats


class _Gap(NamedTuple):
    """The clearest difference between two sets of estimates, and the chance of one as clear."""

    chance: float
    row: int
    column: int
    size: float  # in sds, or in the log of a spread
    source: str


def flattened(draws: Mapping[str, Floats]) -> Floats:
    """The draws of the first chain, as (draw, element)."""
    return np.hstack([v[0].reshape(v.shape[1], math.prod(v.shape[2:])) for v in draws.values()])


def profile(draws: Mapping[str, Floats]) -> Profile | None:
    """Summarise the first chain, or give None if it is too short. Elements that are NaN are never judged."""
    x = flattened(draws)
    if len(x) < FEWEST_EFFECTIVE:
        return None
    x = x[:: max(1, min(x.size // _MOST_VALUES, len(x) // _FEWEST_DRAWS))]
    with np.errstate(all="ignore"):
        # The radius may be far slower than any element, and the mean of the spreads is as slow.
        has_mixed = bool(ess_bulk(squared_radius(x)[None]) >= FEWEST_EFFECTIVE)
        x = np.ascontiguousarray(x.T)
        centred = x - x.mean(axis=1, keepdims=True)
        squares = centred * centred
        kurtosis = np.vecdot(squares, squares) * x.shape[1] / squares.sum(axis=1) ** 2
        shapes = {name: values.shape[2:] for name, values in draws.items()}
        return Profile(
            shapes, _estimates(x, _moments, has_mixed), _estimates(x, _quantiles, has_mixed), kurtosis
        )


def find_flaws(problem: Problem, profiles: Mapping[str, Sequence[Profile]], risk: float) -> dict[str, str]:
    """Say in words what is wrong with each sampler that is, given the profiles of its repeats.

    The problem's stated moments come first. What they cannot settle is held against its reference draws, or
    failing those against the other samplers, most of which must disagree. Each sampler that is right is
    flagged with a chance of at most about `risk`.
    """
    every = [each for repeats in profiles.values() for each in repeats]
    if not every:
        return {}
    shapes = every[0].shapes
    is_light = np.max([each.kurtosis for each in every], axis=0) < _HEAVY_KURTOSIS
    is_light = np.append(is_light, is_light.all())
    stated, rounding = _stated(problem, len(is_light) - 1)
    is_settled = is_light & np.isfinite(stated.values)
    reference = _reference(problem, shapes)
    quantiles = {name: _pooled([each.quantiles for each in repeats]) for name, repeats in profiles.items()}
    flaws = {}
    for name, repeats in profiles.items():
        moments = _pooled([each.moments for each in repeats])
        # Heavy tails make a right sampler look narrow, but never wide.
        may_count = is_settled.copy()
        may_count[_SPREAD] |= moments.values[_SPREAD] > stated.values[_SPREAD]
        others = (
            {"the reference": reference} if reference else {o: quantiles[o] for o in profiles if o != name}
        )
        gaps = sorted(_gap(quantiles[name], other, ~is_settled, source) for source, other in others.items())
        by_majority = gaps[len(gaps) // 2 :][:1]
        candidates = [_gap(moments, stated, may_count, "the truth", rounding), *by_majority]
        if (clearest := min(candidates)).chance < risk / len(candidates):
            flaws[name] = _in_words(clearest, shapes)
    return flaws


def _moments(x: Floats) -> Floats:
    return np.array([x.mean(axis=-1), x.std(axis=-1)])


def _quantiles(x: Floats) -> Floats:
    low, high = np.quantile(x, _ONE_SD, axis=-1)
    return np.array([(high + low) / 2, (high - low) / 2])


def _estimates(x: Floats, measure: Callable[[Floats], Floats], has_mixed: bool) -> Estimates:
    """Measure the rows of `x`, and take the errors from the same measure of each batch."""
    centres, spreads = measure(x)
    batches = x[:, x.shape[1] % _BATCHES :].reshape(len(x), _BATCHES, -1)
    batch_centres, batch_spreads = measure(batches)
    # As a share of the whole variance, a batch has its own and that of its distance from the centre.
    shares = (batch_spreads**2 + (batch_centres - centres[:, None]) ** 2) / spreads[:, None] ** 2
    by_batch = _with_mean(batch_centres, shares / 2)  # half a variance's relative error is its log sd's
    values = _with_mean(centres, np.log(spreads))
    if not has_mixed:
        values[_SPREAD, -1] = np.nan
    return Estimates(values, by_batch.var(axis=-1, ddof=1) / _BATCHES, _BATCHES - 1)


def _with_mean(centres: Floats, spreads: Floats) -> Floats:
    mean = spreads.mean(axis=0, keepdims=True)
    return np.array([np.concatenate([centres, np.full_like(mean, np.nan)]), np.concatenate([spreads, mean])])


def _pooled(repeats: Sequence[Estimates]) -> Estimates:
    """Their mean. If they differ by more than their own errors say, the scatter sets its error."""
    values = np.array([each.values for each in repeats])
    variances = np.mean([each.variances for each in repeats], axis=0)
    with np.errstate(all="ignore"):
        if len(repeats) > 1:
            variances = np.maximum(variances, values.var(axis=0, ddof=1))
        return Estimates(values.mean(axis=0), variances / len(repeats), sum(each.degrees for each in repeats))


def _stated(problem: Problem, size: int) -> tuple[Estimates, Floats]:
    """The problem's moments, NaN unless it states one for each element, and how far off rounding may be."""
    mean, sd = (
        np.ravel(given) if given is not None and given.size == size else np.full(size, np.nan)
        for given in (problem.mean, problem.sd)
    )
    with np.errstate(all="ignore"):
        values = _with_mean(mean, np.log(sd))
        rounding = _with_mean(_rounding(mean), -np.log1p(-_rounding(sd) / sd))
    return Estimates(values, np.zeros_like(values), math.inf), rounding


def _rounding(numbers: Floats) -> Floats:
    """Half a unit in the last digit of each. A whole number is taken to be exact."""

    def half_unit(number: float) -> float:
        if not math.isfinite(number) or number.is_integer():
            return 0.0
        written = Decimal(repr(number))
        digits = max(len(written.as_tuple().digits), _FEWEST_DIGITS)
        return 0.5 * 10.0 ** (written.adjusted() + 1 - digits)

    return np.array([half_unit(number) for number in numbers.tolist()])


def _reference(problem: Problem, shapes: Mapping[str, tuple[int, ...]]) -> Estimates | None:
    """The quantiles of the reference draws, if there are enough. They are NaN for what those leave out."""
    given = {name: np.asarray(values, float) for name, values in (problem.reference or {}).items()}
    shared = {name: values for name, values in given.items() if shapes.get(name) == values.shape[2:]}
    if not shared:
        return None
    size = next(iter(shared.values())).shape[:2]
    draws = {name: shared.get(name, np.full(size + shape, np.nan)) for name, shape in shapes.items()}
    chains = [profile({name: values[i : i + 1] for name, values in draws.items()}) for i in range(size[0])]
    found = [chain.quantiles for chain in chains if chain]
    return _pooled(found) if found else None


def _gap(
    own: Estimates, other: Estimates, counts: np.ndarray, source: str, slack: Floats | float = 0.0
) -> _Gap:
    """The clearest difference among those that count, with its chance corrected for their number."""
    with np.errstate(all="ignore"):
        spreads = np.exp(own.values[_SPREAD])
        units = np.array([spreads, np.ones_like(spreads)])
        differences = own.values - other.values
        scores = (np.abs(differences) - slack - _NEGLIGIBLE * units) / np.sqrt(
            own.variances + other.variances
        )
        sizes = differences / units
    counts = counts & np.isfinite(scores) & np.isfinite(sizes)
    row, column = np.unravel_index(np.argmax(np.where(counts, scores, -np.inf)), scores.shape)
    tail = stdtr(min(own.degrees, other.degrees), -scores[row, column])
    chance = 2 * counts.sum() * tail if counts.any() else math.inf
    return _Gap(float(chance), int(row), int(column), float(sizes[row, column]), source)


def _in_words(gap: _Gap, shapes: Mapping[str, tuple[int, ...]]) -> str:
    by_name = element_labels({}, {name: np.zeros((0, 0, *shape)) for name, shape in shapes.items()})
    place = [*(f"of {label}" for labels in by_name.values() for label in labels), "overall"][gap.column]
    if gap.row == _CENTRE:
        return f"mean {place} {gap.size:+.2f} sd from {gap.source}"
    return f"spread {place} {math.expm1(gap.size):+.0%} from {gap.source}"
