"""Effective sample sizes, R-hat and Monte Carlo errors of draws shaped (chain, draw, ...).

These are ArviZ's estimators: rank-normalised, on split chains, with Geyer's initial monotone sequence. They
live here because the stopping rule needs them without the optional ArviZ, and many times faster.

Every function returns one value for each element, NaN for an element with a NaN among its draws. With fewer
than four draws a chain, the ESS is 0 and the rest are NaN.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from pdmp._utils.arrays import Floats, Integers
from pdmp.errors import InputError
from pdmp.table import element_label

__all__ = ["ess_bulk", "ess_tail", "mcse_mean", "mcse_sd", "r_hat"]

R_HAT_LIMIT = 1.01  # as Vehtari and others (2021) advise
NEGLIGIBLE_MASS = 1e-3  # of a mode, relative to the best. A default run's Monte Carlo error is far larger

_FEWEST_DRAWS = 4  # each half of a chain needs two for a variance
_TAIL_PERCENTS = (5, 95)
# Elements are taken in blocks of about this many values, which bounds memory and keeps the work in cache.
_BLOCK_VALUES = 2**16
# Draws that mix well need few lags, and that many dot products cost a fraction of a Fourier transform.
_DIRECT_LAGS = 20
_SHORT_CHAIN = 1000  # BLAS shares a longer product among threads, whose number would change its rounding
# Of more than a few elements, `worst` ranks only the likeliest.
_FEW_ELEMENTS = 24
_FEWEST_SUSPECTS = 2  # by each measure
_JOINED_VALUES = 2**20  # up to which a copy of all parameters costs less than a pass over each
_ROUGH_ELEMENTS = 64  # in a block, at least, so that it is read from long runs of memory


class Worst(NamedTuple):
    """The smallest bulk or tail ESS and the largest R-hat, with the elements that have them."""

    ess: float
    ess_label: str
    r_hat: float
    r_hat_label: str


def ess_bulk(draws: ArrayLike) -> Floats:
    """The effective sample size of the normal scores of the ranks.

    Parameters
    ----------
    draws
        Shaped (chain, draw, ...).

    Returns
    -------
    ndarray
        One value for each element, shaped (...). It is 0 with fewer than four draws a chain.
    """
    return _each(draws, lambda block: [block.ess_bulk()], when_too_few=[0.0])[0]


def ess_tail(draws: ArrayLike) -> Floats:
    """The smaller of the effective sample sizes of the 5% and 95% quantiles.

    Parameters
    ----------
    draws
        Shaped (chain, draw, ...).

    Returns
    -------
    ndarray
        One value for each element, shaped (...). It is 0 with fewer than four draws a chain.
    """
    return _each(draws, lambda block: [block.ess_tail()], when_too_few=[0.0])[0]


def r_hat(draws: ArrayLike) -> Floats:
    """The larger of the split R-hats of the ranks and the folded ranks.

    Parameters
    ----------
    draws
        Shaped (chain, draw, ...). A single chain is judged by its two halves.

    Returns
    -------
    ndarray
        One value for each element, shaped (...). It is NaN for a constant, or with fewer than four draws a
        chain.
    """
    return _each(draws, lambda block: [block.r_hat()], when_too_few=[np.nan])[0]


def mcse_mean(draws: ArrayLike) -> Floats:
    """The Monte Carlo standard error of the mean.

    Parameters
    ----------
    draws
        Shaped (chain, draw, ...).

    Returns
    -------
    ndarray
        One value for each element, shaped (...). It is NaN with fewer than four draws a chain.
    """
    return _each(draws, lambda block: [block.mcse_mean()], when_too_few=[np.nan])[0]


def mcse_sd(draws: ArrayLike) -> Floats:
    """The Monte Carlo standard error of the standard deviation.

    Parameters
    ----------
    draws
        Shaped (chain, draw, ...).

    Returns
    -------
    ndarray
        One value for each element, shaped (...). It is NaN with fewer than four draws a chain.
    """
    return _each(draws, lambda block: [block.mcse_sd()], when_too_few=[np.nan])[0]


def summary_columns(draws: ArrayLike) -> dict[str, Floats]:
    """Every column of a summary, from one pass over the draws."""

    def columns(block: _Block) -> list[Floats]:
        errors = [block.mcse_mean(), block.mcse_sd()]
        return [*block.location_and_spread(), *errors, block.ess_bulk(), block.ess_tail(), block.r_hat()]

    located = ("mean", "sd", "q5", "q50", "q95")
    names = (*located, "mcse_mean", "mcse_sd", "ess_bulk", "ess_tail", "r_hat")
    when_too_few = [0.0 if name.startswith("ess") else np.nan for name in names]
    table = _each(draws, columns, when_too_few)
    if 0 < np.shape(draws)[1] < _FEWEST_DRAWS:
        table[: len(located)] = _each(
            draws, _Block.location_and_spread, [np.nan] * len(located), fewest_draws=1
        )
    return dict(zip(names, table))


def worst(draws: Mapping[str, ArrayLike]) -> Worst:
    """The least converged elements over all parameters.

    Exactly constant elements, such as the zeros of a Cholesky factor, are skipped. What cannot be judged
    never passes: too few draws, a NaN, or nothing that moves give an ESS of 0 and an infinite R-hat.
    """

    def ess_and_r_hat(block: _Block) -> list[Floats]:
        return [np.minimum(block.ess_bulk(), block.ess_tail()), block.r_hat()]

    arrays = {name: _as_draws(values) for name, values in draws.items()}
    flats = [values.reshape(*values.shape[:2], math.prod(values.shape[2:])) for values in arrays.values()]
    firsts = np.cumsum([0, *(flat.shape[2] for flat in flats)])
    if firsts[-1] > _FEW_ELEMENTS:
        chosen = _suspects(flats)
        flats = [
            flat.take(chosen[(a <= chosen) & (chosen < b)] - a, 2)
            for flat, a, b in zip(flats, firsts, firsts[1:])
        ]
    else:
        chosen = np.arange(firsts[-1])
    values = np.concatenate(flats, axis=2) if flats else np.zeros((0, 0, 0))
    is_moving = (values != values[:1, :1]).any(axis=(0, 1))
    if not is_moving.any():
        first = next(iter(draws), "")
        return Worst(ess=0.0, ess_label=first, r_hat=math.inf, r_hat_label=first)

    def label(place: np.intp) -> str:
        element = chosen[is_moving][place]
        owner = np.searchsorted(firsts, element, side="right") - 1
        name = list(arrays)[owner]
        return element_label(name, arrays[name].shape[2:], element - firsts[owner])

    sizes, ratios = _each(values, ess_and_r_hat, when_too_few=[0.0, np.nan])[:, is_moving]
    sizes = np.where(np.isnan(sizes), 0.0, sizes)
    ratios = np.where(np.isnan(ratios), np.inf, ratios)
    return Worst(
        ess=float(sizes.min()),
        ess_label=label(sizes.argmin()),
        r_hat=float(ratios.max()),
        r_hat_label=label(ratios.argmax()),
    )


def _suspects(flats: list[np.ndarray]) -> Integers:
    """The elements that may be the worst, by estimates that need no ranks and cost a tenth as much.

    The tail ESS is exact but for rounding. In the others, clipping at the tails stands in for ranking.
    """

    def badness(block: _Block) -> list[Floats]:
        halves = block.halves
        ordered = np.sort(block.pooled)
        low, middle, high = (_percentile(ordered, percent) for percent in (5, 50, 95))
        tail = np.minimum(*(_ess((halves <= cut).astype(halves.dtype)) for cut in (low, high)))
        is_spread = high > low  # an element that is mostly one value has all of its signal beyond the cuts
        halves = np.clip(halves, np.where(is_spread, low, -np.inf), np.where(is_spread, high, np.inf))
        halves -= middle
        halves /= np.where(is_spread, high - low, 1.0)
        found = [-tail, -_ess(halves), _r_hat(halves), _r_hat(np.abs(halves))]
        return [np.where(ordered[:, 0] == ordered[:, -1], -np.inf, measure) for measure in found]

    if sum(flat.size for flat in flats) < _JOINED_VALUES:
        flats = [np.concatenate(flats, axis=2)]
    found = [_each(flat, badness, when_too_few=[np.nan] * 4, is_rough=True) for flat in flats]
    by_tail, *by_others = np.argsort(np.hstack(found))  # a NaN sorts last, and so counts as the worst
    count = _FEWEST_SUSPECTS + round(len(by_tail) ** 0.25)  # with more elements, more come close to the worst
    return np.unique([by_tail[-1], *np.array(by_others)[:, -count:].ravel()])


def _as_draws(draws: ArrayLike) -> np.ndarray:
    draws = np.asarray(draws)
    if draws.ndim < 2:
        raise InputError(
            f"Draws must be shaped (chain, draw, ...), not {draws.shape}. For one chain, pass draws[None]."
        )
    return draws


def _each(
    draws: ArrayLike,
    measure: Callable[["_Block"], list[Floats]],
    when_too_few: list[float],
    fewest_draws: int = _FEWEST_DRAWS,
    is_rough: bool = False,
) -> Floats:
    """Apply `measure` to all elements, a block at a time. The result is shaped (quantity, ...).

    If it `is_rough`, a block holds each element's distances from its first draw, in single precision.
    """
    draws = _as_draws(draws)
    chains, length, *shape = draws.shape
    count = math.prod(shape)
    out = np.repeat(np.array(when_too_few)[:, None], count, axis=1)
    if chains and length >= fewest_draws:
        flat = draws.reshape(chains, length, count)
        step = max(_ROUGH_ELEMENTS if is_rough else 1, _BLOCK_VALUES // (chains * length))
        for start in range(0, count, step):
            values = flat[:, :, start : start + step]
            with np.errstate(all="ignore"):
                if is_rough:
                    values = np.subtract(values, values[0, 0], dtype=float).astype(np.float32)
                values = np.ascontiguousarray(values.transpose(2, 0, 1), np.float32 if is_rough else float)
                measured = measure(_Block(values))
            out[:, start : start + step] = np.where(np.isnan(values).any(axis=(1, 2)), np.nan, measured)
    return out.reshape(len(out), *shape)


class _Block:
    """Draws shaped (element, chain, draw), with the work that several diagnostics share."""

    def __init__(self, values: Floats) -> None:
        self.values = values
        self.pooled = values.reshape(len(values), -1)
        self.halves = _split(values)

    @functools.cached_property
    def ranking(self) -> tuple[Integers, Floats]:
        """Flat indices that sort each element's split draws, and the sorted draws."""
        return _sort(self.halves.reshape(len(self.halves), -1))

    @functools.cached_property
    def scores(self) -> Floats:
        return _normal_scores(*self.ranking).reshape(self.halves.shape)

    @functools.cached_property
    def deviations(self) -> tuple[Floats, Floats]:
        """Deviations from the mean in units of the range, so that no power overflows, and that unit."""
        unit = np.ptp(self.pooled, axis=1)
        centred = self.values - self.pooled.mean(axis=1)[:, None, None]
        return centred / np.where(unit == 0, np.inf, unit)[:, None, None], unit

    def location_and_spread(self) -> list[Floats]:
        return [self.pooled.mean(axis=1), self.sd(), *np.quantile(self.pooled, [0.05, 0.5, 0.95], axis=1)]

    def sd(self) -> Floats:
        deviations, unit = self.deviations
        return unit * np.sqrt(np.square(deviations).sum(axis=(1, 2)) / (self.pooled.shape[1] - 1))

    def ess_bulk(self) -> Floats:
        return _ess(self.scores)

    def ess_tail(self) -> Floats:
        # Splitting an odd number of draws drops the middle one, which still counts for the quantiles.
        ordered = self.ranking[1] if self.halves.size == self.values.size else np.sort(self.pooled)
        cuts = [_percentile(ordered, percent) for percent in _TAIL_PERCENTS]
        return np.minimum(*(_ess((self.halves <= cut).astype(float)) for cut in cuts))

    def r_hat(self) -> Floats:
        order, ordered = self.ranking
        middle = ordered.shape[1] // 2
        median = (ordered[:, middle - 1, None] + ordered[:, middle, None]) / 2
        # Folding sorted draws leaves two monotone runs, which a stable sort merges in linear time.
        merge, folded = _sort(np.abs(ordered - median), stable=True)
        folded_scores = _normal_scores(order.take(merge), folded).reshape(self.halves.shape)
        return np.fmax(_r_hat(self.scores), _r_hat(folded_scores))

    def mcse_mean(self) -> Floats:
        return self.sd() / np.sqrt(_ess(_split(self.deviations[0])))

    def mcse_sd(self) -> Floats:
        deviations, unit = self.deviations
        squares = np.square(deviations)
        # The delta method, from the error of the variance.
        variance = squares.var(axis=(1, 2)) / _ess(_split(squares)) / (4 * squares.mean(axis=(1, 2)))
        return np.where(unit == 0, 0.0, unit * np.sqrt(variance))


def _percentile(ordered: Floats, percent: int) -> Floats:
    """That of each sorted row, shaped to broadcast against (element, chain, draw)."""
    return ordered[:, (ordered.shape[1] - 1) * percent // 100, None, None]


def _split(values: Floats) -> Floats:
    """Make each half of a chain a chain of its own."""
    count, chains, length = values.shape
    if length % 2:
        values = np.delete(values, length // 2, axis=2)
    return values.reshape(count, 2 * chains, length // 2)


def _sort(rows: Floats, stable: bool = False) -> tuple[Integers, Floats]:
    order = np.argsort(rows, axis=1, stable=stable)
    order += np.arange(0, rows.size, rows.shape[1])[:, None]
    return order, rows.take(order)


@functools.lru_cache(maxsize=1)
def _scores_by_rank(size: int) -> Floats:
    """Blom's scores for the ranks 1, 1.5, 2, ..., `size`. Ties share their mean rank, hence the halves."""
    lower = ndtri((np.arange(2, size + 1) / 2 - 0.375) / (size + 0.25))
    return np.concatenate([lower, [0.0], -lower[::-1]])


def _normal_scores(order: Integers, ordered: Floats) -> Floats:
    """Replace each value by the normal score of its rank within its row. The result is flat."""
    size = ordered.shape[1]
    table = _scores_by_rank(size)
    ranked = np.tile(table[::2].copy(), len(ordered))
    tied = np.zeros(ordered.size + 1, dtype=bool)
    tied[:-1].reshape(ordered.shape)[:, 1:] = ordered[:, 1:] == ordered[:, :-1]
    # A run of ties from sorted place `first` to `last` has its mean rank at entry first + last of the table.
    first, last = np.flatnonzero(tied[1:] != tied[:-1]).reshape(-1, 2).T
    ranked[tied[1:] | tied[:-1]] = np.repeat(table[first % size + last % size], last - first + 1)
    scores = np.empty(ordered.size)
    scores[order.ravel()] = ranked
    return scores


def _r_hat(chains: Floats) -> Floats:
    length = chains.shape[2]
    means = chains.mean(axis=2)
    centred = chains - means[:, :, None]
    within = np.vecdot(centred, centred).mean(axis=1) / (length - 1)
    return np.sqrt(means.var(axis=1, ddof=1) / within + (length - 1) / length)


def _ess(chains: Floats) -> Floats:
    """The effective sample size for the mean of split chains, shaped (element, chain, draw)."""
    _, count, length = chains.shape
    means = chains.mean(axis=2)
    # With zeros after each chain, one dot product serves for all, if they are short.
    spaced = np.zeros((len(chains), count, length + _DIRECT_LAGS), chains.dtype)
    centred = np.subtract(chains, means[:, :, None], out=spaced[:, :, :length])
    rows = spaced.reshape(len(chains), 1, -1) if length < _SHORT_CHAIN else spaced
    between = means.var(axis=1, ddof=1)
    lags = 2 * max(0, (length - 3) // 2) + 2

    products = []
    for lag in range(min(lags, _DIRECT_LAGS)):
        products.append(np.vecdot(rows[..., lag:], rows[..., : -lag or None]).sum(axis=1))
    time, ended = _autocorrelation_time(np.stack(products, axis=1) / (count * length), between, length)
    constant = (products[0] == 0) & (between == 0)
    slow = ~ended & ~constant
    if lags > _DIRECT_LAGS and slow.any():
        from scipy.fft import irfft, next_fast_len, rfft  # slow to import

        padded = next_fast_len(2 * length, real=True)
        spectrum = rfft(centred[slow], padded)
        power = (np.square(spectrum.real) + np.square(spectrum.imag)).sum(axis=1)
        covariances = irfft(power, padded)[:, :lags] / (count * length)
        time[slow] = _autocorrelation_time(covariances, between[slow], length)[0]

    size = count * length
    return size / np.where(constant, 1.0, np.maximum(time, 1 / math.log10(size)))


def _autocorrelation_time(covariances: Floats, between: Floats, length: int) -> tuple[Floats, np.ndarray]:
    """Sum Geyer's initial monotone sequence, and say whether it ended within the lags given."""
    variance = covariances[:, :1]
    correlations = 1 - (variance * length / (length - 1) - covariances) / (variance + between[:, None])
    correlations[:, 0] = 1.0
    pairs = correlations[:, ::2] + correlations[:, 1::2]
    ended = pairs.min(axis=1) <= 0
    last = np.where(ended, (pairs <= 0).argmax(axis=1), pairs.shape[1] - 1)
    before_last = np.arange(pairs.shape[1]) < last[:, None]
    total = np.minimum.accumulate(pairs, axis=1).sum(axis=1, where=before_last)
    # The even lag of the closing pair steadies the estimate for antithetic chains.
    rows = np.arange(len(pairs))
    closing = correlations[rows, 2 * last]
    closing_counts = (closing > 0) | (pairs[rows, last] >= 0)
    return 2 * total - 1 + np.where(closing_counts, closing, 0.0), ended
