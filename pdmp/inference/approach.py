"""Where a chain starts, and how it gets from a poor start to the bulk."""

import contextlib
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from pdmp.arrays import Floats
from pdmp.errors import SamplingError
from pdmp.targets.preconditioner import Preconditioner

# Gives [gradient..., potential] at a point in the target's coordinates.
Evaluate = Callable[[Floats], Floats]
_PATIENCE = 10  # iterations over which the optimiser must keep gaining
_RESTARTS = 6


def far(dimension: int) -> float:
    """A difference in the potential that a chain in the bulk does not see."""
    return 50.0 + 5.0 * dimension


def disperse(evaluate: Evaluate, start: Floats, rng: Generator) -> Floats:
    """A random point within 2 of `start` on each axis.

    It is drawn back until the potential is not far above that at `start`, so a good start is not thrown away.
    """
    step, here = rng.uniform(-2.0, 2.0, len(start)), evaluate(start)
    for _ in range(60):
        there = _try(evaluate, start + step)
        with np.errstate(all="ignore"):
            # A black box has no potential, but the slopes at the two ends tell of the rise too.
            rise = max(there[-1] - here[-1], 0.5 * (here[:-1] + there[:-1]) @ step)
        if np.isfinite(there).all() and rise < far(len(start)):
            return start + step
        step /= 3
    return start


def retreat(evaluate: Evaluate, position: Floats) -> Floats:
    """A point nearer to zero, where a model's arithmetic is less likely to overflow or cancel."""
    return position / 2 if np.isfinite(_try(evaluate, position / 2)).all() else position


def descend(evaluate: Evaluate, start: Floats, coordinates: Preconditioner) -> Floats:
    """Go downhill by L-BFGS while that gains much, and return `start` if it never does.

    It stops well short of a mode, which in a hierarchical model may lie deep in a funnel, far from the mass.
    """
    x, here, threshold = start, evaluate(start), far(len(start))
    with np.errstate(all="ignore"):
        for _ in range(_RESTARTS):
            slopes = np.abs(coordinates.whiten_gradient(here[:-1]))
            if not slopes @ slopes > threshold:
                break
            # No axis may promise more than the whole potential, or the steepest would hide the others.
            units = np.minimum(1.0, (abs(here[-1]) + threshold) / slopes)
            end, there = _lbfgs(evaluate, x, here, coordinates, units)
            if not here[-1] - there[-1] > threshold:
                break
            x, here = end, there
    return x


def _lbfgs(
    evaluate: Evaluate, start: Floats, first: Floats, coordinates: Preconditioner, units: Floats
) -> tuple[Floats, Floats]:
    """The lowest point that one run of the optimiser sees, and the gradient and potential there."""
    from scipy.optimize import minimize  # slow to import, and a good start never needs it

    best, lowest, history = start, first, [first[-1]]

    def objective(z: Floats) -> tuple[float, Floats]:
        nonlocal best, lowest
        out = _try(evaluate, x := start + coordinates.direction(units * z))
        if not np.all(np.abs(out) < 1e150):
            return first[-1] + abs(first[-1]) + 1.0, np.zeros(len(z))  # the line search backs away
        if out[-1] < lowest[-1]:
            best, lowest = x, out
        return out[-1], units * coordinates.whiten_gradient(out[:-1])

    def watch(_: Floats) -> None:
        history.append(lowest[-1])
        if len(history) > _PATIENCE and history[-1 - _PATIENCE] - history[-1] < far(len(start)):
            raise StopIteration

    options = {"maxfun": 300, "ftol": 0.0, "gtol": 1e-8}
    minimize(objective, np.zeros(len(start)), jac=True, method="L-BFGS-B", callback=watch, options=options)
    return best, lowest


def _try(evaluate: Evaluate, point: Floats) -> Floats:
    """A model may refuse a point of our choosing. If it refuses the particle's too, the run says so."""
    with contextlib.suppress(SamplingError):
        return evaluate(point)
    return np.full(len(point) + 1, np.nan)
