"""Where a chain starts, and how it gets from a poor start to the bulk."""

import contextlib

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
_PATIENCE = 10  # iterations over which the optimiser must keep gaining
_RESTARTS = 6  # each rescales the axes, which a steep wall soon outdates
_LBFGS_OPTIONS = {"maxfun": 300, "ftol": 0.0, "gtol": 1e-8}  # so that only the patience or the budget ends it
_OVERFLOWING = 1e150  # the optimiser squares the gradient


def large_potential_gap(dimension: int) -> float:
    """A difference in the potential that a chain in the bulk does not see."""
    return _LARGE_GAP + _LARGE_GAP_PER_DIMENSION * dimension


def jitter(evaluate: Evaluate, start: Floats, rng: Generator) -> Floats:
    """A random point near `start`.

    It is drawn back until the potential is not far above that at `start`, so a good start is not thrown away.
    """
    step = rng.uniform(-JITTER_RADIUS, JITTER_RADIUS, len(start))
    here = evaluate(start)
    for _ in range(_JITTER_TRIES):
        there = _try(evaluate, start + step)
        with np.errstate(all="ignore"):
            # A black box has no potential, but the slopes at the two ends tell of the rise too.
            rise = max(there[-1] - here[-1], 0.5 * (here[:-1] + there[:-1]) @ step)
        if np.isfinite(there).all() and rise < large_potential_gap(len(start)):
            return start + step
        step /= _JITTER_SHRINKAGE
    return start


def retreat(evaluate: Evaluate, position: Floats) -> Floats:
    """A point nearer to zero, where a model's arithmetic is less likely to overflow or cancel."""
    return position / 2 if np.isfinite(_try(evaluate, position / 2)).all() else position


def descend(evaluate: Evaluate, start: Floats, coordinates: Preconditioner) -> Floats:
    """Go downhill by L-BFGS while that gains much, and return `start` if it never does.

    It stops well short of a mode, which in a hierarchical model may lie deep in a funnel, far from the mass.
    """
    x = start
    here = evaluate(start)
    worthwhile = large_potential_gap(len(start))
    with np.errstate(all="ignore"):
        for _ in range(_RESTARTS):
            slopes = np.abs(coordinates.whiten_gradient(here[:-1]))
            if not slopes @ slopes > worthwhile:
                break
            # No axis may promise more than the whole potential, or the steepest would hide the others.
            units = np.minimum(1.0, (abs(here[-1]) + worthwhile) / slopes)
            end, there = _lbfgs(evaluate, x, here, coordinates, units)
            if not here[-1] - there[-1] > worthwhile:
                break
            x = end
            here = there
    return x


def _lbfgs(
    evaluate: Evaluate, start: Floats, first: Floats, coordinates: Preconditioner, units: Floats
) -> tuple[Floats, Floats]:
    """The lowest point that one run of the optimiser sees, and the gradient and potential there."""
    from scipy.optimize import minimize  # slow to import, and a good start never needs it

    best = start
    lowest = first
    history = [first[-1]]

    def objective(z: Floats) -> tuple[float, Floats]:
        nonlocal best, lowest
        x = start + coordinates.direction(units * z)
        out = _try(evaluate, x)
        if not np.all(np.abs(out) < _OVERFLOWING):
            return first[-1] + abs(first[-1]) + 1.0, np.zeros(len(z))  # the line search backs away
        if out[-1] < lowest[-1]:
            best = x
            lowest = out
        return out[-1], units * coordinates.whiten_gradient(out[:-1])

    def watch(_: Floats) -> None:
        history.append(lowest[-1])
        if len(history) > _PATIENCE and history[-1 - _PATIENCE] - history[-1] < large_potential_gap(
            len(start)
        ):
            raise StopIteration

    origin = np.zeros(len(start))
    minimize(objective, origin, jac=True, method="L-BFGS-B", callback=watch, options=dict(_LBFGS_OPTIONS))
    return best, lowest


def _try(evaluate: Evaluate, point: Floats) -> Floats:
    """A model may refuse a point of our choosing. If it refuses the particle's too, the run says so."""
    with contextlib.suppress(SamplingError):
        return evaluate(point)
    return np.full(len(point) + 1, np.nan)
