"""Learn coordinates in which the target looks like a standard normal.

The estimate minimises the Fisher divergence E|grad U(z) - z|^2 over affine maps, as nutpie's does. It uses
gradients as well as positions, and so is exact for a Gaussian from any d + 1 points, even far from the bulk.
"""

import math
from collections.abc import Callable

import attrs
import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.component import Coordinates
from pdmp.density.preconditioner import Preconditioner

# Fits coordinates to draws and gradients, given the current ones.
_Form = Callable[[Floats, Floats, Preconditioner], Preconditioner]

# The choice of a form. Its score is its held-out divergence plus the floor, weighted by its work.
HESSIAN_DIMENSIONS = 30  # in fewer, a window has draws enough for the dense form
_WORTH_A_HESSIAN = 4.0  # a divergence, as when one direction is two and a half times too wide
DENSE_DIMENSIONS = 300  # the most for a dense form, which costs d^2 for each gradient and d^3 to fit
_SCORE_FLOOR = 0.1  # so that a gain on a divergence that is already small does not count
_GAIN = 0.85  # a richer form must cut the score to this share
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
_RANK = 24  # wide directions, and as many narrow ones, that it may correct
_SUBSPACE_ITERATIONS = 4  # few, since only the span of those directions is needed
_LEAST_STRETCH = 1.4  # a direction that needs less, either way, is not worth its cost at each gradient

# Axes along which the target is hard.
_EASY_QUANTILE = 0.25  # of the axes' difficulties: the one against which the others are measured
_DIFFICULTY_MARGIN = 1.15  # keeps noise from stretching axes that are alike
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
    d = x.shape[1]
    if allowed == "scaled":
        return Preconditioner(shift=np.zeros(d), scale=_diagonal(x, g, current).scale)
    if not np.ptp(x, axis=0).all():  # nothing is known of how an idle coordinate relates to the others
        return _diagonal(x, g, current)
    contest = _Contest(x, g, current, gradient_work)
    contest.enter(_diagonal)
    if d > HESSIAN_DIMENSIONS and current.form in ("sparse", "dense"):
        contest.enter(_rescaled)
    has_draws = d <= HESSIAN_DIMENSIONS or len(x) > 2 * _RANK
    if d > 2 * _RANK and has_draws:
        contest.enter(_low_rank)
    if 1 < d <= DENSE_DIMENSIONS and has_draws:
        contest.enter(_dense)
    if d > HESSIAN_DIMENSIONS and contest.divergence > _WORTH_A_HESSIAN and (factor := from_hessian()):
        contest.enter(lambda x, g, _: _rescaled(x, g, factor))
    coordinates = contest.best(x, g, current)
    return _aligned(coordinates, x, g) if contest.best is _dense else coordinates


class _Contest:
    """Keeps the best of the forms, which enter from the plainest.

    Each half of the draws tests the other's fit, since on its own draws the richest form always wins.
    """

    def __init__(self, x: Floats, g: Floats, current: Preconditioner, gradient_work: float) -> None:
        half = len(x) // 2
        self.best: _Form = _diagonal
        self.divergence = math.inf
        self._score = math.inf
        self._halves = (x[:half], g[:half]), (x[half:], g[half:])
        self._current = current
        self._gradient_work = gradient_work

    def enter(self, form: _Form) -> None:
        if self._score < _GOOD_SCORE:
            return
        fits = [form(*half, self._current) for half in self._halves]
        held_out = float(np.mean([divergence(fit, *half) for fit, half in zip(fits, self._halves[::-1])]))
        work = 1.0 + (fits[0].work + fits[1].work) / 2 / self._gradient_work
        score = (_SCORE_FLOOR + held_out) * work**2  # the time to mix grows as the root of the divergence
        if score < _GAIN * self._score:
            self.best = form
            self.divergence = held_out
            self._score = score


def divergence(coordinates: Preconditioner, x: Floats, g: Floats) -> float:
    """The Fisher divergence from a standard normal, apart from the error in the mean."""
    return float(_misfits(coordinates, x, g).var(axis=0).sum())


def speed_up_slow_axes(coordinates: Preconditioner, z: Floats, h: Floats) -> Preconditioner:
    """Speed up the axes that will mix slowly, given whitened draws `z` and gradients `h`.

    The product of the spreads of z and h is one along a Gaussian axis. Where it is larger, the particle turns
    several times on its way across, and the smallest ESS gains from giving that axis more of the events.
    """
    # A standard normal's mean deviation is sqrt(2 / pi).
    difficulty = np.pi / 2 * _mean_deviation(z) * _mean_deviation(h)
    easy = max(np.quantile(difficulty, _EASY_QUANTILE), 1.0)
    speed = np.clip(difficulty / (_DIFFICULTY_MARGIN * easy), 1.0, _MOST_SPEED)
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
    return coordinates.with_axes_scaled(np.clip(z.std(axis=0), 1.0, _MOST_SPEED))


def _mean_deviation(values: Floats) -> Floats:
    """The mean distance of each column from its median."""
    return np.abs(values - np.median(values, axis=0)).mean(axis=0)


def _misfits(coordinates: Preconditioner, x: Floats, g: Floats) -> Floats:
    """grad U(z) - z at each draw, which is zero for a standard normal."""
    return coordinates.whiten_gradient(g) - coordinates.from_target(x)


def _aligned(coordinates: Preconditioner, x: Floats, g: Floats) -> Preconditioner:
    """Turn an axis to the direction in which the target is least Gaussian, if one stands out.

    Whitening leaves the rotation free. The Zig-Zag does best when a hard direction has an axis to itself,
    since flips that the easy directions ask for then do not turn it back.
    """
    values, vectors = np.linalg.eigh(_covariance(_misfits(coordinates, x, g)))
    if not values[-1] > max(_LEAST_MISFIT, _STANDS_OUT * values[-2]):
        return coordinates
    # The reflection that swaps that direction with its nearest axis disturbs the other axes least.
    normal = vectors[:, -1].copy()
    axis = np.argmax(np.abs(normal))
    normal[axis] += np.sign(normal[axis])
    reflection = np.eye(len(normal)) - 2 * np.outer(normal, normal) / (normal @ normal)
    return attrs.evolve(coordinates, dense=coordinates.dense @ reflection)


def _scales(x: Floats, g: Floats) -> Floats:
    """The factor for each axis that gives its positions and its gradients equal spread."""
    spread = x.std(axis=0)
    with np.errstate(all="ignore"):
        gradient_spread = np.hypot(g.std(axis=0), _LEAST_GRADIENT_SPREAD * g.mean(axis=0))
        largest = np.maximum(_MOST_SPREADS * spread, _ALLOWED_SCALE)
        scales = np.minimum(np.sqrt(spread / gradient_spread), largest)
    is_known = (spread > 0) & np.isfinite(scales)
    return np.clip(np.where(is_known, scales, 1.0), 1 / _MOST_CHANGE, _MOST_CHANGE)


def _diagonal(x: Floats, g: Floats, current: Preconditioner) -> Preconditioner:
    scale = current.scale * _scales(x / current.scale, g * current.scale)
    return _centred(Preconditioner(shift=x.mean(axis=0), scale=scale), g)


def _rescaled(x: Floats, g: Floats, current: Preconditioner) -> Preconditioner:
    """The same axes, with new lengths."""
    scales = _scales(current.from_target(x), current.whiten_gradient(g))
    return _centred(attrs.evolve(current.with_axes_scaled(scales), shift=x.mean(axis=0)), g)


def _dense(x: Floats, g: Floats, current: Preconditioner) -> Preconditioner:
    # Working in the current coordinates keeps the arithmetic well conditioned and what was learned before.
    z = current.from_target(x)
    h = current.whiten_gradient(g)
    scales = _scales(z, h)
    vectors, stretch = _solve(z / scales, h * scales)
    factor = (current.matrix() * scales) @ (vectors * stretch)
    return _centred(Preconditioner.from_factor(x.mean(axis=0), factor), g)


def _low_rank(x: Floats, g: Floats, current: Preconditioner) -> Preconditioner:
    scale = _diagonal(x, g, current).scale
    z = (x - x.mean(axis=0)) / scale
    h = (g - g.mean(axis=0)) * scale
    span = np.linalg.qr(np.vstack([_leading(z), _leading(h)]).T)[0]
    vectors, stretch = _solve(z @ span, h @ span)
    matters = np.abs(np.log(stretch)) > np.log(_LEAST_STRETCH)
    basis = (span @ vectors[:, matters]).T if matters.any() else np.zeros((0, 0))
    return _centred(Preconditioner(x.mean(axis=0), scale, basis=basis, stretch=stretch[matters]), g)


def _leading(rows: Floats) -> Floats:
    """Rows that span the leading principal directions, by subspace iteration from evenly spaced draws."""
    chosen = np.linspace(0, len(rows) - 1, min(_RANK, len(rows))).astype(int)
    span = rows[chosen].T
    for _ in range(_SUBSPACE_ITERATIONS):
        span = np.linalg.qr(rows.T @ (rows @ span))[0]
    return span.T


def _solve(z: Floats, h: Floats) -> tuple[Floats, Floats]:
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
