"""A short search for modes other than the one in which a chain has warmed up.

It descends from dispersed starts, and from starts at which the noise is held small, so that the data outweigh
the prior. Each end is weighed by Laplace's approximation. To find nothing is no proof that nothing is there.
"""

import contextlib
import math
from collections.abc import Callable

import attrs
import numpy as np
from numpy.random import Generator

from pdmp._utils.arrays import Floats
from pdmp.density.base import Density
from pdmp.density.oracle import ExactGradient, Oracle
from pdmp.stats import Stats
from pdmp.warmup.descents import Descents
from pdmp.warmup.initialization import JITTER_RADIUS, large_potential_gap
from pdmp.warmup.lesson import Lesson

#: Maps rows of points in the target's coordinates to rows of [gradient..., potential].
Gradients = Callable[[Floats], Floats]

_SHARE_OF_WARMUP = 0.1  # of one chain's gradients, which the descents may spend...
_LEAST_GRADIENTS = 200  # ...or this many
_GRADIENTS_A_START = 40
_MOST_STARTS = 24
_MOST_VALUES = 2**16  # in the starts, since each step makes many passes over them
_FAR = 12.0  # in sds on each axis: how far from the centre some of the starts are
_NOISE_STEP = 3.0  # in the logarithm of a scale
_NOISE_PROBES = 6
_EXPONENTIAL = 0.8  # the slope after that step, as a share of the rise. A parabola gives 2/3
_NEAR = 3.0  # in sds, on the farthest axis: a descent that comes so near the centre has found the known mode
_NUDGE = 1e-4  # in sds, for the differences that give the curvature
_CURVATURE_PROBES = 24
_WIDEST = 100.0  # times the known mode's width: the most that a flat direction is taken to have
_LEAST_MASS = 0.02  # as a share of the known mode's
_BARRIER = 3.0  # in nats, above the higher end of a segment
_SHARES_OF_A_SEGMENT = np.linspace(0.0, 1.0, 26)[:, None]


@attrs.frozen(eq=False)
class Mode:
    """A minimum of the potential, and the log of its mass as a multiple of the known mode's."""

    point: Floats
    log_ratio: float


def find_modes(
    model: Density, gradients: Gradients, lesson: Lesson, spent: int, rng: Generator
) -> list[Mode]:
    """The other modes of material mass, heaviest first. `spent` is the gradients that taught the lesson."""
    with np.errstate(all="ignore"):
        search = _Search(model, gradients, lesson)
        ends = search.ends(max(_LEAST_GRADIENTS, _SHARE_OF_WARMUP * spent), rng)
        modes = [search.weighed(z, rng) for z in ends]
    return sorted((m for m in modes if m.log_ratio > math.log(_LEAST_MASS)), key=lambda m: -m.log_ratio)


def potentials_between(gradients: Gradients, a: Floats, b: Floats) -> Floats:
    """Along a segment, ends included. They are infinite where there is no density."""
    return np.nan_to_num(gradients(a + _SHARES_OF_A_SEGMENT * (b - a))[:, -1], nan=math.inf, posinf=math.inf)


def has_barrier(potentials: Floats) -> bool:
    return bool(potentials.max() > max(potentials[0], potentials[-1]) + _BARRIER)


class _Search:
    """It works in the lesson's affine coordinates, where the known mode is near a standard normal."""

    def __init__(self, model: Density, gradients: Gradients, lesson: Lesson) -> None:
        self._model = model
        self._gradients = gradients
        self._coordinates = lesson.coordinates
        self._level = lesson.schedule.mean_potential
        self._floor = self._level - model.dimension / 2  # at the centre of a Gaussian

    def ends(self, budget: float, rng: Generator) -> list[Floats]:
        """The distinct places, away from the known mode, at which descents end."""
        d = self._model.dimension
        count = int(min(budget / _GRADIENTS_A_START, _MOST_STARTS, max(_MOST_VALUES / d, 2)))
        descents = Descents(self._evaluate, *self._starts(count, rng), self._floor)
        found: list[Floats] = []
        left = budget
        while len(descents.z) and left > 0:
            descents.step()
            left -= len(descents.z)
            if left < budget / 2:
                descents.release(descents.is_held)
            is_new = descents.is_held | (np.abs(descents.z).max(axis=1) > _NEAR)
            is_low = descents.potentials < self._level + large_potential_gap(d)
            for z in descents.z[is_new & is_low & descents.has_ended]:
                found += [z] * all(np.abs(z - other).max() > _NEAR for other in found)
            descents.keep(is_new & ~descents.has_ended)
        return found

    def weighed(self, z: Floats, rng: Generator) -> Mode:
        """In many dimensions, Hadamard's bound stands in for the determinant, and understates the mass."""
        d = len(z)
        probes = np.eye(d) if d <= _CURVATURE_PROBES else rng.choice([-1.0, 1.0], (_CURVATURE_PROBES, d))
        potentials, slopes = self._evaluate(np.vstack([z, z + _NUDGE * probes]))
        changes = np.where(np.isfinite(potentials[1:, None]), (slopes[1:] - slopes[0]) / _NUDGE, probes)
        if d <= _CURVATURE_PROBES:
            curvatures = np.linalg.svd(changes, compute_uv=False)
        else:
            curvatures = np.sqrt(np.mean(changes**2, axis=0))
        # Walls may end a mode sooner than its curvature would.
        least = 1.0 if self._model.has_boundary else _WIDEST**-2
        log_width = -0.5 * np.log(np.maximum(curvatures, least)).sum()
        return Mode(self._coordinates.to_target(z), float(self._floor - potentials[0] + log_width))

    def _starts(self, count: int, rng: Generator) -> tuple[Floats, Floats]:
        """Rows in the lesson's coordinates, and the direction in which each is held."""
        coordinates, model = self._coordinates, self._model
        d = model.dimension
        offsets = rng.uniform(-1.0, 1.0, (count, d))
        offsets[1::2] = -offsets[: count - 1 : 2]  # so that both sides are tried in few dimensions
        x = model.start + JITTER_RADIUS * offsets * (1 + np.arange(count) // 4)[:, None]
        x[0] = np.where(model.constrained, 1.0, -1.0) * coordinates.shift  # many models are symmetric
        z = coordinates.from_target(x)
        is_far = np.arange(count) % 4 >= 2
        z[is_far] = _FAR * offsets[is_far] / np.abs(offsets[is_far]).max(axis=1, keepdims=True)
        z[is_far] *= (1 + np.flatnonzero(is_far) // 4)[:, None]
        quiet = self._quiet_starts()
        held = coordinates.whiten_gradient(np.abs(quiet - coordinates.shift))
        held /= np.linalg.norm(held, axis=1, keepdims=True)
        return np.vstack([z, coordinates.from_target(quiet)]), np.vstack([np.zeros_like(z), held])

    def _quiet_starts(self) -> Floats:
        """The centre, with a scale of noise made small. The potential rises exponentially that way."""
        model = self._model
        shortest = sorted(
            model.layout.parameters, key=lambda p: (p.span.stop - p.span.start, not p.constrained)
        )
        axes = [p.span.start for p in shortest if p.span.stop > p.span.start][:_NOISE_PROBES]
        steps = _NOISE_STEP * (np.arange(model.dimension) == np.array(axes)[:, None])
        steps = np.vstack([-steps, steps])  # a precision goes the other way
        out = self._gradients(self._coordinates.shift + steps)
        rises = out[:, -1] - self._level
        slopes = (out[:, :-1] * steps).sum(axis=1) / _NOISE_STEP
        is_noise = (slopes > _EXPONENTIAL * rises) & (rises > large_potential_gap(1))
        best = np.argsort(-np.where(is_noise, rises, 0.0))[: min(2, is_noise.sum())]
        return self._coordinates.shift + steps[best]

    def _evaluate(self, z: Floats) -> tuple[Floats, Floats]:
        out = self._gradients(self._coordinates.to_target(z))
        is_finite = np.isfinite(out).all(axis=1)
        out[~is_finite] = 0.0
        return np.where(is_finite, out[:, -1], math.inf), self._coordinates.whiten_gradient(out[:, :-1])


def gradients_at(oracle: Oracle, exact: ExactGradient, points: Floats) -> Floats:
    """Rows of [gradient..., potential], whose work counts as set-up."""
    out = np.empty((len(points), points.shape[1] + 1))
    for gradients, rows in exact.evaluate_each(points, out):
        oracle.setup.charge(Stats(gradient_evaluations=gradients, row_gradients=rows))
    return out


def gradients_of(oracle: Oracle) -> Gradients:
    """A function for rows of [gradient..., potential], which are NaN if the model raises."""
    exact = oracle.exact()

    def gradients(points: Floats) -> Floats:
        with contextlib.suppress(Exception):  # the user never asked for these points
            return gradients_at(oracle, exact, points)
        return np.full((len(points), points.shape[1] + 1), np.nan)

    return gradients
