"""Learn coordinates in which the target looks like a standard normal.

The estimate minimises the Fisher divergence E|grad U(z) - z|^2 over affine maps, as nutpie's does. It uses
gradients as well as positions, and so is exact for a Gaussian from any d + 1 points, even far from the bulk.
"""

import functools
import math
from collections.abc import Callable

import attrs
import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.component import Coordinates
from pdmp.density.preconditioner import Preconditioner

# Fits coordinates to draws and gradients, given the current ones.
Form = Callable[[Floats, Floats, Preconditioner], Preconditioner]

# The choice of a form. Its score is its held-out divergence plus the floor, weighted by its work.
HESSIAN_DIMENSIONS = 30  # in fewer, a window has draws enough for the dense form
_WORTH_A_HESSIAN = 4.0  # a divergence, as when one direction is two and a half times too wide
DENSE_DIMENSIONS = 300  # the most for a dense form, which costs d^2 for each gradient and d^3 to fit
_SCORE_FLOOR = 0.1  # so that a gain on a divergence that is already small does not count
_GAIN = 0.85  # a richer form must cut the score to this share
_DRAWS_FOR_ONE_TEST = 30  # in a half. With fewer, the halves take turns
_GOOD_SCORE = 0.2  # below this, little is left for a richer form to gain

# The fit.
_MOST_CHANGE = 1e3  # of a scale in one window
_RIDGE = 1e-5  # keeps directions that a window did not explore as they were
_LEAST_RIDGE = 1e-100  # keeps the ridge, and its square, above zero
_LEAST_GRADIENT_SPREAD = 1e-7  # as a share of the gradient's mean, so that a constant one has a spread
# A constant gradient (a plateau, an exponential tail) says nothing of the scale, so the distance travelled
# limits it.
_MOST_SPREADS = 100  # the largest scale, in standard deviations of the draws
_ALLOWED_SCALE = 10  # a scale that is allowed however little the draws moved
_RESTRAINED_SPREADS = 3  # the same two limits, for an integrator
_RESTRAINED_GROWTH = 2
_TRUSTED_STEP = 4  # the mean square of a Newton step's entries: two standard deviations on each axis

# The low-rank form.
_FEW_DIRECTIONS = 4  # it is tried with this many, which cost little and show in a short window...
_MANY_DIRECTIONS = 48  # ...and with this many
_SUBSPACE_ITERATIONS = 4  # few, since only the span of those directions is needed
_LEAST_STRETCH = 1.4  # a direction that needs less, either way, is not worth its cost at each gradient

# Axes along which the target is hard.
_EASY_QUANTILE = 0.25  # of the axes' difficulties: the one against which the others are measured
_DIFFICULTY_MARGIN = 1.15  # keeps noise from stretching axes that are alike
_NOISY_SPREAD = 1.25  # a last window's draws often give this for an axis whose spread is one
_MOST_SPEED = 3.0  # so that the hard axes do not take all of the events
_LEAST_MISFIT = 0.1  # the divergence along a direction, below which it is Gaussian enough
_STANDS_OUT = 3  # times the divergence along the next worst direction


def fit(
    x: Floats,
    g: Floats,
    current: Preconditioner,
    allowed: Coordinates,
    gradient_work: float = math.inf,
    from_hessian: Callable[[], Preconditioner | None] = lambda: None,
) -> Preconditioner:
    """The coordinates that promise the most mixing for their work, given draws `x` and gradients `g`.

    `gradient_work` is that of a gradient, in the units of `Preconditioner.work`. `from_hessian` is asked for
    a candidate only if the diagonal form leaves much to gain.
    """
    return best_form(x, g, current, allowed, gradient_work, from_hessian)(x, g, current)


def best_form(
    x: Floats,
    g: Floats,
    current: Preconditioner,
    allowed: Coordinates,
    gradient_work: float,
    from_hessian: Callable[[], Preconditioner | None],
) -> Form:
    """The form that `fit` takes."""
    d = x.shape[1]
    if allowed == "scaled":
        return _scaled
    if not np.ptp(x, axis=0).all():  # nothing is known of how an idle coordinate relates to the others
        return _diagonal
    contest = _Contest(x, g, current, gradient_work)
    contest.enter(_diagonal)
    if d > HESSIAN_DIMENSIONS and current.form in ("sparse", "dense"):
        contest.enter(_rescaled)
    has_draws = d <= HESSIAN_DIMENSIONS or len(x) > _MANY_DIRECTIONS
    if d > _MANY_DIRECTIONS:
        contest.enter(functools.partial(_low_rank, _FEW_DIRECTIONS))
        if has_draws and d > 2 * _MANY_DIRECTIONS:
            contest.enter(functools.partial(_low_rank, _MANY_DIRECTIONS))
    # From few draws the dense form is one of low rank too, and so is tried only if those have gained.
    is_promising = d <= 2 * _MANY_DIRECTIONS or len(x) > 2 * d or contest.best is not _diagonal
    if 1 < d <= DENSE_DIMENSIONS and has_draws and is_promising:
        contest.enter(_dense)
    if d > HESSIAN_DIMENSIONS and contest.divergence > _WORTH_A_HESSIAN and (factor := from_hessian()):
        contest.enter(lambda x, g, _: _rescaled(x, g, factor))
    return _aligned if contest.best is _dense else contest.best


class _Contest:
    """Keeps the best of the forms, which enter from the plainest.

    One half of the draws tests the other's fit, since on its own draws the richest form always wins.
    """

    def __init__(self, x: Floats, g: Floats, current: Preconditioner, gradient_work: float) -> None:
        half = len(x) // 2
        self.best: Form = _diagonal
        self.divergence = math.inf
        self._score = math.inf
        halves = (x[:half], g[:half]), (x[half:], g[half:])
        self._folds = [halves] if half >= _DRAWS_FOR_ONE_TEST else [halves, halves[::-1]]
        self._current = current
        self._gradient_work = gradient_work

    def enter(self, form: Form) -> None:
        if self._score < _GOOD_SCORE:
            return
        fits = [(form(*seen, self._current), unseen) for seen, unseen in self._folds]
        held_out = sum(divergence(fit, *unseen) for fit, unseen in fits) / len(fits)
        work = 1.0 + sum(fit.work for fit, _ in fits) / len(fits) / self._gradient_work
        score = (_SCORE_FLOOR + held_out) * work**2  # the time to mix grows as the root of the divergence
        if score < _GAIN * self._score:
            self.best = form
            self.divergence = held_out
            self._score = score


def divergence(coordinates: Preconditioner, x: Floats, g: Floats) -> float:
    """The Fisher divergence from a standard normal, apart from the error in the mean."""
    return float(_misfits(coordinates, x, g).var(axis=0).sum())


def difficulty(z: Floats, h: Floats) -> float:
    """About how many times a Gaussian's steps it takes to cross the slowest axis of whitened draws.

    The product of the spreads of position and gradient is one along a Gaussian axis. The step's length falls
    with the fourth root of the mean squared curvature.
    """
    curvatures = h.var(axis=0)
    return float(np.sqrt(np.max(z.var(axis=0) * curvatures)) * np.mean(curvatures**2) ** 0.125)


def speed_up_slow_axes(coordinates: Preconditioner, z: Floats, h: Floats) -> Preconditioner:
    """Speed up the axes that will mix slowly, given whitened draws `z` and gradients `h`.

    The product of the spreads of z and h is one along a Gaussian axis. Where it is larger, the particle turns
    several times on its way across, and the smallest ESS gains from giving that axis more of the events.
    """
    # A standard normal's mean deviation is sqrt(2 / pi).
    products = np.pi / 2 * _mean_deviation(z) * _mean_deviation(h)
    easy = max(np.quantile(products, _EASY_QUANTILE), 1.0)
    speed = np.clip(products / (_DIFFICULTY_MARGIN * easy), 1.0, _MOST_SPEED)
    return coordinates.with_axes_scaled(speed)


def restrained(learned: Preconditioner, current: Preconditioner, x: Floats) -> Preconditioner:
    """Limit the growth of each scale, for an integrator, whose one step must suit every axis.

    An axis whose gradient was nearly constant gets a vast scale. The step then shrinks, the other axes hardly
    move in the next window, and their gradients are constant in turn.
    """
    if learned.form in ("sparse", "dense"):
        return learned
    largest = np.maximum(_RESTRAINED_SPREADS * x.std(axis=0), _RESTRAINED_GROWTH * current.scale)
    return attrs.evolve(learned, scale=np.minimum(learned.scale, largest))


def even_out_spreads(coordinates: Preconditioner, z: Floats) -> Preconditioner:
    """Speed up the axes on which the whitened draws `z` are wide, so that one duration suits them all."""
    if coordinates.form == "low-rank":
        along_basis = _speeds(z @ coordinates.basis.T)
        coordinates = attrs.evolve(coordinates, stretch=coordinates.stretch * along_basis)
        z = z + (z @ coordinates.basis.T * (1.0 / along_basis - 1.0)) @ coordinates.basis
    return coordinates.with_axes_scaled(_speeds(z))


def _speeds(z: Floats) -> Floats:
    """Spreads that are only noise are left out, as they would turn a low-rank form's directions."""
    spreads = z.std(axis=0)
    return np.where(spreads > _NOISY_SPREAD, np.minimum(spreads, _MOST_SPEED), 1.0)


def _mean_deviation(values: Floats) -> Floats:
    """The mean distance of each column from its median."""
    return np.abs(values - np.median(values, axis=0)).mean(axis=0)


def _misfits(coordinates: Preconditioner, x: Floats, g: Floats) -> Floats:
    """grad U(z) - z at each draw, which is zero for a standard normal."""
    z, h = coordinates.whitened(x, g)
    return h - z


def _aligned(x: Floats, g: Floats, current: Preconditioner) -> Preconditioner:
    """The dense form, with an axis turned to the least Gaussian direction, if one stands out.

    Whitening leaves the rotation free. The Zig-Zag does best when a hard direction has an axis to itself,
    since flips that the easy directions ask for then do not turn it back.
    """
    coordinates = _dense(x, g, current)
    values, vectors = np.linalg.eigh(_covariance(_misfits(coordinates, x, g)))
    if not values[-1] > max(_LEAST_MISFIT, _STANDS_OUT * values[-2]):
        return coordinates
    # The reflection that swaps that direction with its nearest axis disturbs the other axes least.
    normal = vectors[:, -1].copy()
    axis = np.argmax(np.abs(normal))
    normal[axis] += np.sign(normal[axis])
    reflection = np.eye(len(normal)) - 2 * np.outer(normal, normal) / (normal @ normal)
    return attrs.evolve(coordinates, dense=coordinates.dense @ reflection)


def axis_scales(x: Floats, g: Floats) -> Floats:
    """The factor for each axis that gives its positions and its gradients equal spread."""
    spread = x.std(axis=0)
    with np.errstate(all="ignore"):
        gradient_spread = np.hypot(g.std(axis=0), _LEAST_GRADIENT_SPREAD * g.mean(axis=0))
        largest = np.maximum(_MOST_SPREADS * spread, _ALLOWED_SCALE)
        scales = np.minimum(np.sqrt(spread / gradient_spread), largest)
    is_known = (spread > 0) & np.isfinite(scales)
    return np.clip(np.where(is_known, scales, 1.0), 1 / _MOST_CHANGE, _MOST_CHANGE)


def _diagonal(x: Floats, g: Floats, current: Preconditioner) -> Preconditioner:
    scale = current.scale * axis_scales(x / current.scale, g * current.scale)
    return _centred(Preconditioner(shift=x.mean(axis=0), scale=scale), g)


def _scaled(x: Floats, g: Floats, current: Preconditioner) -> Preconditioner:
    return Preconditioner(shift=np.zeros(x.shape[1]), scale=_diagonal(x, g, current).scale)


def _rescaled(x: Floats, g: Floats, current: Preconditioner) -> Preconditioner:
    """The same axes, with new lengths."""
    scales = axis_scales(current.from_target(x), current.whiten_gradient(g))
    return _centred(attrs.evolve(current.with_axes_scaled(scales), shift=x.mean(axis=0)), g)


def _dense(x: Floats, g: Floats, current: Preconditioner) -> Preconditioner:
    # Working in the current coordinates keeps the arithmetic well conditioned and what was learned before.
    z = current.from_target(x)
    h = current.whiten_gradient(g)
    scales = axis_scales(z, h)
    vectors, stretch = principal_axes(z / scales, h * scales)
    factor = (current.matrix() * scales) @ (vectors * stretch)
    return _centred(Preconditioner.from_factor(x.mean(axis=0), factor), g)


def _low_rank(rank: int, x: Floats, g: Floats, current: Preconditioner) -> Preconditioner:
    """Stretch the directions in which the gradient departs most from the position.

    Those stand out from far fewer draws than the position's own principal directions do.
    """
    offsets, slopes = x - x.mean(axis=0), g - g.mean(axis=0)
    scale = current.scale if current.form == "low-rank" else _diagonal(x, g, current).scale
    z, h = offsets / scale, slopes * scale
    # A strong direction inflates the spread of every axis, so the scales are taken from what it leaves.
    span = _leading(h - z, min(rank, _FEW_DIRECTIONS))
    scale = scale * axis_scales(z - z @ span @ span.T, h - h @ span @ span.T)
    z, h = offsets / scale, slopes * scale
    span = _leading(h - z, rank)
    vectors, stretch = principal_axes(z @ span, h @ span)
    matters = np.abs(np.log(stretch)) > np.log(_LEAST_STRETCH)
    basis = (span @ vectors[:, matters]).T if matters.any() else np.zeros((0, 0))
    return _centred(Preconditioner(x.mean(axis=0), scale, basis=basis, stretch=stretch[matters]), g)


def _leading(rows: Floats, rank: int) -> Floats:
    """Columns that span the leading principal directions, by subspace iteration from evenly spaced draws."""
    chosen = np.linspace(0, len(rows) - 1, min(rank, len(rows) - 1)).astype(int)
    span = rows[chosen].T
    for _ in range(_SUBSPACE_ITERATIONS):
        span = np.linalg.qr(rows.T @ (rows @ span))[0]
    return span


def principal_axes(z: Floats, h: Floats) -> tuple[Floats, Floats]:
    """The axes and standard deviations of the S that solves S cov(h) S = cov(z)."""
    of_z = _covariance(z)
    of_h = _covariance(h)
    floor = _RIDGE * np.sqrt(np.trace(of_z) * np.trace(of_h)) / len(of_z) + _LEAST_RIDGE
    ridge = floor * np.eye(len(of_z))
    values, vectors = np.linalg.eigh(of_h + ridge)
    root = vectors * np.sqrt(np.maximum(values, floor))
    inverse = vectors / np.sqrt(np.maximum(values, floor))
    values, vectors = np.linalg.eigh(root.T @ (of_z + ridge) @ root)
    factor = inverse @ (vectors * np.maximum(values, floor**2) ** 0.25)  # S = factor @ factor.T
    axes, stretch, _ = np.linalg.svd(factor)
    return axes, np.clip(stretch, 1 / _MOST_CHANGE, _MOST_CHANGE)


def _covariance(rows: Floats) -> Floats:
    centred = rows - rows.mean(axis=0)  # np.cov takes several times as long on a small matrix
    return centred.T @ centred / (len(rows) - 1)


def _centred(coordinates: Preconditioner, g: Floats) -> Preconditioner:
    """Move the centre by a Newton step, unless the draws are so far out that the step cannot be trusted."""
    step = coordinates.whiten_gradient(g.mean(axis=0))
    if not step @ step < _TRUSTED_STEP * len(step):
        return coordinates
    return attrs.evolve(coordinates, shift=coordinates.shift - coordinates.direction(step))
