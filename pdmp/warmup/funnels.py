"""Learn a `Funnel` from draws, their gradients, and each hub's term of those.

A poor fit costs only speed, since any funnel is a valid change of coordinates.
"""

import contextlib
import math
from collections.abc import Callable

import attrs
import numpy as np

from pdmp._utils.arrays import Floats, Integers
from pdmp.density.funnel import Funnel
from pdmp.density.preconditioner import Preconditioner
from pdmp.warmup import fisher
from pdmp.warmup.hubs import LEAST_STRENGTH, Gradients, find_hubs

_FEWEST_DRAWS = 40
# The draws are cut into stretches, and every third is held out.
_STRETCHES = 9
_FOLDS = 3
# Factors on a cost. An exact funnel pays in a neck that the draws have missed, where another may do harm.
_EXACT_DISCOUNT = 0.8
_ROUGH_MARKUP = 1.1
_MORE_DRAWS = 1.1  # on that of the old funnel, since a new one has had more draws
# To find the axes along which each hub acts, and not only its effect on given axes, takes this many draws for
# each coordinate. In more dimensions the hubs are pinned down, and a dense form is dear.
_DRAWS_PER_DIMENSION = 2.0
_TURNED_DIMENSIONS = 200
_MOST_NUDGED = 100  # draws, beyond twice the number that is needed for that
_NEGLIGIBLE = 1e-6  # a singular value of a hub's term that is rounding, as a share of the largest
_LEAST_FLOOR = 0.01  # of an axis's usual precision, so that its sd is bounded where no draw has been
# Where a hub's growth levels off. If it is not exact, a trap may lie beyond the draws, so it does so soon.
_HIGHEST_CAP = 1e12
_CAP = 2.0  # times the largest that was seen
_OVERFLOWING = 1e100  # products of larger terms would leave float64
_RIDGE = 1e-4  # relative, for the terms of a mean that the draws do not tell apart


def with_any_funnel(
    x: Floats,
    g: Floats,
    gradients: Gradients,
    affine: Preconditioner,
    refit: Callable[[Floats, Floats], Preconditioner],
    current: Preconditioner,
    gradient_work: float,
) -> tuple[Preconditioner, float]:
    """The best of an `affine` form, a new funnel, and the `current` coordinates if they have a funnel.

    They are judged on held-out draws, for which `refit` makes the affine form from the others. The second
    result is how many draws a window needs for the best fit of a funnel, or zero if there is none.
    """
    n, d = x.shape
    if n < _FEWEST_DRAWS or d < 2 or not np.ptp(x, axis=0).all():
        return current if current.has_funnel else affine, 0.0
    is_held = np.arange(n) * _STRETCHES // n % _FOLDS == 1
    seen = x[~is_held], g[~is_held]

    def cost(coordinates: Preconditioner) -> float:
        steps = fisher.difficulty(*coordinates.whitened(x[is_held], g[is_held]))
        if coordinates.has_funnel:
            steps *= _EXACT_DISCOUNT if (coordinates.funnel.caps == _HIGHEST_CAP).all() else _ROUGH_MARKUP
        return steps * (1.0 + coordinates.work / gradient_work) if steps > 0 else math.inf

    best = affine
    wanted = 0.0
    with contextlib.suppress(np.linalg.LinAlgError):
        terms = _Terms.measure(*seen, gradients, x, g)
        if terms is None and not current.has_funnel:
            return affine, 0.0
        plain = refit(*seen)
        costs = {affine: cost(plain)}
        if current.has_funnel:
            costs[current] = _MORE_DRAWS * cost(current)
        if terms and (new := terms.fit(*seen, plain)):
            costs[new] = cost(new)
            is_centred = (new.funnel.caps == _HIGHEST_CAP).any()  # only then do the right axes pay
            wanted = is_centred * _draws_to_turn(d) * _FOLDS / (_FOLDS - 1)
        if (winner := min(costs, key=costs.__getitem__)).has_funnel:
            best = _rescaled(winner, x, g)
    return best, wanted


def _draws_to_turn(d: int) -> float:
    return _DRAWS_PER_DIMENSION * (d + 2) if d <= _TURNED_DIMENSIONS else 0.0


@attrs.frozen(eq=False)
class _Terms:
    """Draws `x`, their gradients `g`, and each hub's term of those, shaped (hub, draw, d)."""

    hubs: Integers
    rates: Floats
    is_exact: np.ndarray
    x: Floats
    g: Floats
    terms: Floats

    @classmethod
    def measure(
        cls, x: Floats, g: Floats, gradients: Gradients, every_x: Floats, every_g: Floats
    ) -> "_Terms | None":
        if not (hubs := find_hubs(every_x, every_g, gradients)):
            return None
        step = max(1, int(len(x) / max(2 * _draws_to_turn(x.shape[1]), _MOST_NUDGED)))
        x, g = x[::step], g[::step]
        terms = np.array([hub.term(gradients, x, g) for hub in hubs])
        if not (np.isfinite(terms).all() and np.abs(terms).max() < _OVERFLOWING):
            return None
        return cls(
            np.array([hub.index for hub in hubs]),
            np.array([hub.rate for hub in hubs]),
            np.array([hub.is_exact for hub in hubs]),
            x,
            g,
            terms,
        )

    def fit(self, x: Floats, g: Floats, affine: Preconditioner) -> Preconditioner | None:
        """The coordinates, or None if no hub is strong after all."""
        shift = x.mean(axis=0)
        shift[self.hubs] = np.median(x[:, self.hubs], axis=0)
        axes = self._axes(attrs.evolve(affine, shift=shift))
        gains, centre = self._gains(axes)
        z, h = axes.from_target(x), axes.whiten_gradient(g)
        t = z[:, self.hubs]
        growth = np.exp(self.rates * t)
        caps = np.where(self.is_exact, _HIGHEST_CAP, _CAP * growth.max(axis=0))
        from_hubs = 1.0 / (1.0 / growth + 1.0 / caps) @ gains
        weights = 1.0 / (1.0 + from_hubs)  # a gradient's noise grows with the precision
        floor, _ = _lines(z, h - from_hubs * (z - centre), weights)
        floor = np.maximum(floor, _LEAST_FLOOR * (np.abs(floor) + gains.sum(axis=0)))
        floor[self.hubs] = 1.0
        shares = gains / (floor + gains.sum(axis=0))
        is_strong = (0.5 * self.rates * t.std(axis=0)) ** 2 * (shares**2).sum(axis=1) > LEAST_STRENGTH / 2
        if not is_strong.all():
            strong = _Terms(
                self.hubs[is_strong],
                self.rates[is_strong],
                self.is_exact[is_strong],
                self.x,
                self.g,
                self.terms[is_strong],
            )
            return strong.fit(x, g, affine) if is_strong.any() else None
        roots = np.sqrt(floor + from_hubs)
        bend, *lean, offset = _means((z - centre) * roots - h / roots, 1.0 / roots, t)
        funnel = Funnel(
            self.hubs,
            self.rates,
            caps,
            np.eye(len(self.hubs)),
            floor,
            gains,
            centre,
            *self._but_hubs(offset, lean, bend),
        )
        return _rescaled(attrs.evolve(axes, funnel=funnel), x, g)

    def _but_hubs(self, *arrays: Floats | list[Floats]) -> list[Floats]:
        is_hub = np.isin(np.arange(self.x.shape[1]), self.hubs)
        return [np.where(is_hub, 0.0, array) for array in arrays]

    def _growth(self, axes: Preconditioner) -> Floats:
        """Each hub's exponential at each draw, shaped (hub, draw, 1)."""
        return np.exp(self.rates * (self.x - axes.shift)[:, self.hubs]).T[:, :, None]

    def _gains(self, axes: Preconditioner) -> list[Floats]:
        """Each hub's share of the precision of each axis, and the place towards which the hubs draw it."""
        z = axes.from_target(self.x)
        growth = self._growth(axes)
        pulls = np.array([axes.whiten_gradient(term) for term in self.terms]) / growth
        slopes, intercepts = _lines(z, pulls, growth / (1.0 + growth))
        gains = np.maximum(slopes, 0.0)
        centre = -(intercepts * (gains > 0)).sum(axis=0) / (gains.sum(axis=0) + _NEGLIGIBLE)
        return self._but_hubs(
            gains, np.clip(centre, z.min(axis=0) - np.ptp(z, axis=0), z.max(axis=0) + np.ptp(z, axis=0))
        )

    def _axes(self, affine: Preconditioner) -> Preconditioner:
        """The hubs as they are, and axes that whiten the other coordinates given the hubs."""
        n, d = self.x.shape
        others = np.setdiff1d(np.arange(d), self.hubs)
        can_turn = 0 < _draws_to_turn(d) <= n
        if d > fisher.DENSE_DIMENSIONS or not (can_turn or affine.form in ("dense", "low-rank")):
            scale = np.array(affine.scale)
            scale[self.hubs] = 1.0
            kept = ~np.isin(affine.links, self.hubs).any(axis=1)
            return Preconditioner(affine.shift, scale, links=affine.links[kept], weights=affine.weights[kept])
        # The QR of the inverse, since forming the precision would square its condition number.
        whiten = np.linalg.qr(np.linalg.inv(affine.matrix())[:, others]).R
        root = np.linalg.inv(whiten)
        if can_turn:
            z = (self.x - affine.shift)[:, others] @ whiten.T
            root = root @ _turn(
                z, self.g[:, others] @ root, self.terms[:, :, others] @ root, self._growth(affine)
            )
        else:
            root = Preconditioner.from_factor(affine.shift[others], root).matrix()
        factor = np.eye(d)
        factor[np.ix_(others, others)] = root
        scale = np.linalg.norm(factor, axis=1)
        return Preconditioner(affine.shift, scale, dense=factor / scale[:, None])


def _turn(z: Floats, h: Floats, terms: Floats, growth: Floats) -> Floats:
    """Axes along which the Hessian is the identity at the hubs' usual values, and each hub's part diagonal.

    From the deepest down, each hub takes those of its own axes on which it acts more than the later hubs do.
    """
    parts = []
    for term, grown in zip(terms, growth):
        # Its matrix is kept within the span of its term, or noise would squeeze other axes in a deep neck.
        _, values, rows = np.linalg.svd(term / np.sqrt(grown * (1.0 + grown)), full_matrices=False)
        span = rows[values >= _NEGLIGIBLE * values[0]].T
        parts.append(span @ _slopes(z @ span, term @ span / grown, grown / (1.0 + grown)) @ span.T)
    usual = _slopes(z, h - terms.sum(axis=0), 1.0 / (1.0 + growth.sum(axis=0))) + sum(parts)
    values, vectors = np.linalg.eigh(usual)
    rest = vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_FLOOR))
    depths = np.expm1(2.0 * np.log(growth).std(axis=(1, 2)))
    ranked = np.array([depths[k] * parts[k] for k in np.argsort(-depths)])
    taken = []
    for k, part in enumerate(ranked):
        effects, vectors = np.linalg.eigh(rest.T @ part @ rest)
        rest = rest @ vectors
        later = (rest * (ranked[k + 1 :] @ rest)).sum(axis=1).max(axis=0, initial=-np.inf)
        taken.append(rest[:, ~(effects < later)])
        rest = rest[:, effects < later]
    return np.hstack(taken)


def _slopes(x: Floats, y: Floats, weights: Floats) -> Floats:
    """The symmetric part of the matrix of a weighted regression with an intercept."""
    offsets = x - np.average(x, axis=0, weights=weights[:, 0])
    weighted = (weights * offsets).T
    slopes = np.linalg.solve(weighted @ offsets, weighted @ y)
    return 0.5 * (slopes + slopes.T)


def _lines(x: Floats, y: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The slope and intercept of each column of y on that of x, by weighted least squares."""
    weights = weights / weights.sum(axis=-2, keepdims=True)
    mean = (weights * x).sum(axis=-2, keepdims=True)
    weighted = weights * (x - mean)
    slopes = (weighted * y).sum(axis=-2) / (weighted * x).sum(axis=-2)
    return slopes, (weights * y).sum(axis=-2) - slopes * mean[..., 0, :]


def _means(ends: Floats, sds: Floats, t: Floats) -> Floats:
    """For each axis, the slopes of `ends` on its sd and on each hub, and then its intercept.

    `ends` are where a Newton step from each draw would end.
    """
    n, d = ends.shape
    columns = np.concatenate(
        [sds.T[:, None], np.broadcast_to(t.T, (d, *t.T.shape)), np.ones((d, 1, n))], axis=1
    )
    gram = columns @ columns.mT
    gram *= 1.0 + _RIDGE * np.diag([*np.ones(t.shape[1] + 1), 0.0])
    return np.linalg.solve(gram, columns @ ends.T[:, :, None])[:, :, 0].T


def _rescaled(coordinates: Preconditioner, x: Floats, g: Floats) -> Preconditioner:
    """Give each straightened axis its Fisher scale, and undo the correlation of the hubs."""
    funnel = coordinates.funnel
    hubs = funnel.hubs
    w, h = coordinates.whitened(x, g)
    scales = fisher.axis_scales(w, h)
    vectors, stretch = fisher.principal_axes(w[:, hubs] / scales[hubs], h[:, hubs] * scales[hubs])
    factor = funnel.mixing @ (scales[hubs, None] * vectors * stretch)
    funnel = attrs.evolve(funnel.with_axes_scaled(scales), mixing=np.linalg.cholesky(factor @ factor.T))
    return attrs.evolve(coordinates, funnel=funnel)
