"""Where a chain starts, and how it gets from a poor start to the bulk."""

import contextlib
import math

import numpy as np
from numpy.random import Generator

from pdmp._utils.arrays import Floats
from pdmp.density.preconditioner import Preconditioner
from pdmp.engine.failures import Evaluate
from pdmp.errors import SamplingError

JITTER_RADIUS = 2.0  # on each unconstrained axis, as in Stan
_JITTER_SHRINKAGE = 3
_JITTER_TRIES = 60  # by which the step is lost in rounding
# A Gaussian's potential has mean d / 2 and sd sqrt(d / 2) above its mode. These put a gap far beyond both.
_LARGE_GAP = 50.0
_LARGE_GAP_PER_DIMENSION = 5.0
_SMALL_GAP = 1.0  # in nats: a gain that is not worth going on for, even towards a known level
_PATIENCE = 10  # iterations over which the optimiser must keep gaining
_RESTARTS = 6  # each rescales the axes, which a steep wall soon outdates
_LBFGS_OPTIONS = {"maxfun": 300, "ftol": 0.0, "gtol": 1e-8}  # so that only the patience or the budget ends it
# A scale of noise has at least this share of the potential as its slope. A long step cuts that to a share.
_STEEP = 0.3
_LONG_STEP = 3.0
_FLATTENED = 0.1
_MOST_SCALES = 8  # that are tested, at a gradient each
_MOST_PROBED_AXES = 5000  # at a gradient each
_NUDGE = 1e-8  # relative: about half of the digits of float64
_OVERFLOWING = 1e150  # the optimiser squares the gradient


def large_potential_gap(dimension: int) -> float:
    """A difference in the potential that a chain in the bulk does not see."""
    return _LARGE_GAP + _LARGE_GAP_PER_DIMENSION * dimension


def jitter(evaluate: Evaluate, start: Floats, rng: Generator, is_free: np.ndarray | bool = True) -> Floats:
    """A random point near `start`.

    It is drawn back until the potential is not far above that at `start`, so a good start is not thrown away.
    """
    step = rng.uniform(-JITTER_RADIUS, JITTER_RADIUS, len(start)) * is_free
    gap = large_potential_gap(int(np.count_nonzero(step)))
    here = evaluate(start)
    for _ in range(_JITTER_TRIES):
        there = _try(evaluate, start + step)
        with np.errstate(all="ignore"):
            # A black box has no potential, but the slopes at the two ends tell of the rise too.
            rise = max(there[-1] - here[-1], 0.5 * (here[:-1] + there[:-1]) @ step)
        if np.isfinite(there).all() and rise < gap:
            return start + step
        step /= _JITTER_SHRINKAGE
    return start


def retreat(evaluate: Evaluate, position: Floats) -> Floats:
    """A point nearer to zero, where a model's arithmetic is less likely to overflow or cancel."""
    return position / 2 if np.isfinite(_try(evaluate, position / 2)).all() else position


def scales_of_a_narrow_valley(evaluate: Evaluate, x: Floats) -> Floats | None:
    """Each axis's width with the others held still, if some width is lost in the rounding of the largest.

    That is so for the slope on a predictor that is far from zero, as a timestamp is.
    """
    if len(x) > _MOST_PROBED_AXES:
        return None
    here = evaluate(x)
    nudges = _NUDGE * np.where(x == 0, 1.0, np.abs(x))
    with np.errstate(all="ignore"):
        changes = [_try(evaluate, x + nudges * (np.arange(len(x)) == i))[i] - here[i] for i in range(len(x))]
        widths = np.minimum(np.abs(nudges / changes) ** 0.5, 1.0)
    return widths if 0 < widths.min() < _NUDGE * np.abs(x).max() else None


def fit_to_data(evaluate: Evaluate, start: Floats, is_constrained: np.ndarray) -> Floats:
    """Go downhill with any scale of noise held still, if the start fits the data badly.

    Left free, the noise grows at once to explain the data. The priors then lead the rest, often into a
    funnel's neck or a mode of no mass. Such a scale has a slope near the whole potential, which falls
    exponentially as the scale grows.
    """
    here = evaluate(start)
    slopes = here[:-1]
    is_free = np.ones(len(start))
    is_steep = np.abs(slopes) > _STEEP * (abs(here[-1]) + large_potential_gap(len(start)))
    # Without a support, a fall towards lower values may as well be that of a log rate.
    for i in np.flatnonzero(is_steep & (is_constrained | (slopes < 0)))[:_MOST_SCALES]:
        there = _try(evaluate, start - _LONG_STEP * np.sign(slopes[i]) * (np.arange(len(start)) == i))
        is_free[i] = not abs(there[i]) < _FLATTENED * abs(slopes[i])
    if is_free.all() or not is_free.any():
        return start
    return descend(evaluate, start, Preconditioner.identity(len(start)), is_free)


def descend(
    evaluate: Evaluate,
    start: Floats,
    coordinates: Preconditioner,
    is_free: Floats | float = 1.0,
    level: float | None = None,
) -> Floats:
    """Go downhill by L-BFGS while that gains much, and return `start` if it never does.

    It stops well short of a mode, which in a hierarchical model may lie deep in a funnel, far from the mass.
    If the bulk's potential is known, it goes on to that `level` instead. Only axes that `is_free` move.
    """
    x = start
    here = evaluate(start)
    moving = np.count_nonzero(is_free + start) if np.ndim(is_free) else len(start)  # not those on an atom
    worthwhile = large_potential_gap(int(moving)) if level is None else _SMALL_GAP
    floor = -math.inf if level is None else level
    with np.errstate(all="ignore"):
        for _ in range(_RESTARTS):
            slopes = is_free * np.abs(coordinates.whiten_gradient(here[:-1]))
            if not (slopes @ slopes > worthwhile and here[-1] > floor):
                break
            # No axis may promise more than the whole potential, or the steepest would hide the others.
            units = np.minimum(is_free, (abs(here[-1]) + worthwhile) / slopes)
            path = _lbfgs(evaluate, x, here, coordinates, units, worthwhile, floor)
            lowest = path[-1][1][-1]
            if not here[-1] - lowest > worthwhile:
                break
            x, here = next(step for step in path if step[1][-1] <= max(lowest + worthwhile, floor))
    return x


def newton_steps(evaluate: Evaluate, start: Floats, coordinates: Preconditioner) -> Floats:
    """For a black box, go to where the coordinates put the mode, while that cuts a very steep gradient.

    In coordinates that are already right, the particle would take as long to get there as it is far away.
    """
    x = start
    with np.errstate(all="ignore"):
        slopes = coordinates.whiten_gradient(evaluate(x)[:-1])
        for _ in range(_RESTARTS):
            if not 0.5 * slopes @ slopes > large_potential_gap(len(x)):
                break
            there = x - coordinates.direction(slopes)
            new = coordinates.whiten_gradient(_try(evaluate, there)[:-1])
            if not new @ new < _FLATTENED * slopes @ slopes:
                break
            x, slopes = there, new
    return x


def _lbfgs(
    evaluate: Evaluate,
    start: Floats,
    first: Floats,
    coordinates: Preconditioner,
    units: Floats,
    worthwhile: float,
    floor: float,
) -> list[tuple[Floats, Floats]]:
    """Each new lowest point that one run of the optimiser sees, with the gradient and potential there."""
    from scipy.optimize import minimize  # slow to import, and a good start never needs it

    path = [(start, first)]
    history = [first[-1]]

    def objective(z: Floats) -> tuple[float, Floats]:
        x = start + coordinates.direction(units * z)
        out = _try(evaluate, x)
        if not np.all(np.abs(out) < _OVERFLOWING):
            return first[-1] + abs(first[-1]) + 1.0, np.zeros(len(z))  # the line search backs away
        if out[-1] < path[-1][1][-1]:
            path.append((x, out))
        return out[-1], units * coordinates.whiten_gradient(out[:-1])

    def watch(_: Floats) -> None:
        history.append(path[-1][1][-1])
        has_stalled = len(history) > _PATIENCE and history[-1 - _PATIENCE] - history[-1] < worthwhile
        if has_stalled or history[-1] < floor:
            raise StopIteration

    origin = np.zeros(len(start))
    minimize(objective, origin, jac=True, method="L-BFGS-B", callback=watch, options=dict(_LBFGS_OPTIONS))
    return path


def _try(evaluate: Evaluate, point: Floats) -> Floats:
    """A model may refuse a point of our choosing. If it refuses the particle's too, the run says so."""
    with contextlib.suppress(SamplingError):
        return evaluate(point)
    return np.full(len(point) + 1, np.nan)
