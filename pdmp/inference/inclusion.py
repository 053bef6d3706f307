"""The probability that each coefficient is not zero, and its Monte Carlo error.

The estimate is the share of the draws. That says little of a coefficient that has seldom come to zero or left
it. So the density itself is then asked for the odds, and any gap between the two counts as error.
"""

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logsumexp, ndtr

from pdmp._utils.arrays import Floats, Integers
from pdmp.density.base import Density
from pdmp.density.selection import Selection
from pdmp.density.widths import Gradients
from pdmp.diagnostics import mcse_mean
from pdmp.inference.draws import evenly

_BATCHES = 100  # of each chain. Their means keep the autocorrelation that matters, at a fraction of the cost
_ENOUGH_SWITCHES = 20  # to or from zero in all chains. The error of a share is unreliable with fewer
_ADDED_VISITS = 4  # as in the interval of Agresti and Coull
_RARE = 0.05  # the tail ESS of a coefficient that is included less often would be that of its zeros
_DRAWS_FOR_ENTERING = 48  # each costs a gradient
_OUTLIERS = 2  # of those, which are left out, since among thousands of coefficients some have one
_DRAWS_FOR_LEAVING = 16  # for each coefficient that is looked at closely
_DRAWS_FOR_MOMENTS = 1000
_MOST_VALUES = 2**21
# A rough estimate that is above these gets a closer look, for the likeliest so many coefficients.
_MAY_ENTER = 0.01
_MAY_LEAVE = 1e-9  # small, since a normal tail may be far too thin
_MOST_ENTERING = 300  # pairs of a coefficient and a draw, in each of so many rounds:
_CHECKS = 3
_MOST_LEAVING = 40
_NOISE_IN_CORRELATION = 6.0  # over the root of the number of draws, which are not independent


@attrs.frozen(eq=False)
class Inclusion:
    """For each coordinate: the share of draws that are not zero, the estimate, and its error.

    `gap` is the part of the error that the draws do not show. `prior` is as in `Selection`.
    """

    share: Floats
    probability: Floats
    error: Floats
    gap: Floats
    prior: Floats
    draws: int

    @property
    def is_rare(self) -> NDArray[np.bool_]:
        return self.share < _RARE

    def ess(self) -> Floats:
        """The number of independent draws that would give an even chance so small an error."""
        with np.errstate(divide="ignore", over="ignore"):
            return np.minimum(np.nan_to_num(0.25 / self.error**2, nan=0.0), self.draws)


def by_parameter(
    values: np.ndarray, model: Density, draws: dict[str, Floats], fill: float
) -> dict[str, Floats]:
    """Values for the coordinates, in the shape of each parameter. One with another size gets `fill`."""
    found = {}
    for parameter in model.layout.parameters:
        shape = draws[parameter.name].shape[2:]
        own = values[parameter.span]
        found[parameter.name] = (
            own.reshape(shape) if parameter.free_shape == shape else np.full(shape, fill)
        )[()]
    return found


def estimate_inclusion(
    points: Floats, selection: Selection | None, gradients: Gradients | None, scale: Floats
) -> Inclusion:
    """From unconstrained draws shaped (chain, draw, d). `gradients` is None if there is no potential."""
    chains, length, d = points.shape
    included = points != 0
    if selection is not None:
        included[..., ~selection.has_atom] = True
    share = included.mean(axis=(0, 1))
    switches = np.count_nonzero(included[:, 1:] != included[:, :-1], axis=(0, 1))
    is_mixed = (share > 0) & (share < 1)
    size = max(length // _BATCHES, 1)
    batches = included[:, length % size :, is_mixed].reshape(chains, length // size, size, is_mixed.sum())
    error = np.zeros(d)
    error[is_mixed] = mcse_mean(batches.mean(axis=2))
    # A state that was by chance seen too seldom also gets too small an error, so a few visits are added.
    error[is_mixed] *= np.sqrt(
        1 + _ADDED_VISITS * (error / np.minimum(share, 1 - share).clip(1e-300))[is_mixed] ** 2
    )
    if selection is None:
        return Inclusion(share, share, error, np.zeros(d), np.where(share < 1, np.nan, 1.0), chains * length)

    rows = points.reshape(-1, d)
    rows = evenly(rows, min(len(rows), _DRAWS_FOR_MOMENTS, max(_MOST_VALUES // d, _DRAWS_FOR_ENTERING)))
    is_unsure = selection.has_atom & (switches < _ENOUGH_SWITCHES)
    by_density = share.copy()
    with np.errstate(all="ignore"):
        if len(axes := np.flatnonzero(is_unsure & (share >= 0.5))) and len(rows) > 1:
            by_density[axes] = expit(-_log_odds_of_zero(rows, axes, selection, gradients))
        if len(axes := np.flatnonzero(is_unsure & (share < 0.5))) and gradients:
            by_density[axes] = _chance_of_entering(rows, axes, selection, gradients, scale)
    by_density = np.where(np.isfinite(by_density), by_density, share)
    gap = np.abs(by_density - share)
    probability = np.where(is_mixed, share, by_density)
    return Inclusion(
        share, probability, np.minimum(np.hypot(error, gap), 1.0), gap, selection.prior, chains * length
    )


def _log_odds_of_zero(
    rows: Floats, axes: Integers, selection: Selection, gradients: Gradients | None
) -> Floats:
    """The Savage-Dickey ratio: the density at zero of a coefficient that is included, over its kappa."""
    values = np.where(rows[:, axes] != 0, rows[:, axes], np.nan)
    mean = np.nansum(values, axis=0) / np.isfinite(values).sum(axis=0)
    sd = np.sqrt(np.nansum((values - mean) ** 2, axis=0) / np.isfinite(values).sum(axis=0))
    log_kappa = np.log(selection.kappa * selection.odds(rows))[:, axes]
    found = _log_normal(0.0, mean, sd) - log_kappa.mean(axis=0)
    suspects = [
        k
        for k in np.argsort(-found)[:_MOST_LEAVING]
        if found[k] > np.log(_MAY_LEAVE) or not selection.is_plain
    ]
    for k in suspects if gradients else ():
        # Chen's (1994) estimate, along the line on which the other coordinates follow this one.
        is_in = np.isfinite(values[:, k])
        x = rows[is_in]
        chosen = evenly(np.arange(len(x)), min(len(x), _DRAWS_FOR_LEAVING))
        start, value = x[chosen], x[chosen, axes[k]]
        end = start - value[:, None] * _regression(x, axes[k]) * (start != 0)
        end[:, axes[k]] = 0.0
        fall = gradients(start)[:, -1] - gradients(end)[:, -1]  # type: ignore[misc]
        terms = fall + _log_normal(value, mean[k], sd[k]) - log_kappa[is_in, k][chosen]
        found[k] = logsumexp(np.where(np.isnan(terms), -np.inf, terms)) - np.log(len(terms))
    return found


def _regression(x: Floats, axis: int) -> Floats:
    """The slope of each column on one of them, or zero where it could be noise."""
    centred = x - x.mean(axis=0)
    products = centred[:, axis] @ centred
    squares = np.einsum("ij,ij->j", centred, centred)
    is_real = products**2 * len(x) > _NOISE_IN_CORRELATION**2 * squares * squares[axis]
    return np.where(is_real, products / squares[axis], 0.0)


def _chance_of_entering(
    rows: Floats, axes: Integers, selection: Selection, gradients: Gradients, scale: Floats
) -> Floats:
    """The mean of a coefficient's chance given all else, by Laplace's method, over draws where it is zero."""
    x = evenly(rows, min(len(rows), _DRAWS_FOR_ENTERING))
    slopes = (gradients(x)[:, :-1] + selection.tilt)[:, axes]
    log_kappa = np.log(selection.kappa * selection.odds(x))[:, axes]
    is_out = x[:, axes] == 0
    widths = np.tile(scale[axes], (len(x), 1))

    def chances() -> Floats:
        z = -slopes * widths
        log_odds = log_kappa + np.log(widths * np.where(selection.is_positive[axes], ndtr(z), 1.0))
        return np.asarray(np.nan_to_num(expit(log_odds - _log_normal(z, 0.0, 1.0))) * is_out)

    # The scales are only a guess at the widths. A large chance is checked by a secant to its supposed mode.
    for _ in range(_CHECKS):
        rough = chances()
        suspects = np.flatnonzero(rough > _MAY_ENTER)
        row, k = np.unravel_index(suspects[np.argsort(-rough.flat[suspects])[:_MOST_ENTERING]], rough.shape)
        for i, own in zip(row, k):
            step = -np.copysign(widths[i, own], slopes[i, own]) * max(
                abs(slopes[i, own]) * widths[i, own], 1.0
            )
            step = abs(step) if selection.is_positive[axes[own]] else step
            slope = gradients((x[i] + step * (np.arange(len(scale)) == axes[own]))[None])[0, axes[own]]
            curvature = (slope - slopes[i, own]) / step
            widths[i, own] = curvature**-0.5 if curvature > 0 else widths[i, own]
    outliers = _OUTLIERS * (len(x) == _DRAWS_FOR_ENTERING)
    return np.sort(chances(), axis=0)[: len(x) - outliers].sum(axis=0) / (is_out.sum(axis=0) - outliers)


def _log_normal(value: Floats | float, mean: Floats | float, sd: Floats | float) -> Floats:
    return np.asarray(-0.5 * ((value - mean) / sd) ** 2 - np.log(np.sqrt(2 * np.pi) * sd))
