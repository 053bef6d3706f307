"""Where a chain starts, and how it gets from a poor start to the bulk."""

import contextlib
import math
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from pdmp.arrays import Floats
from pdmp.errors import SamplingError
from pdmp.targets.preconditioner import Preconditioner

# Gives [gradient..., potential] at a point in the target's coordinates.
Evaluate = Callable[[Floats], Floats]
_PATIENCE = 10  # iterations over which the optimiser must keep gaining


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


def descend(evaluate: Evaluate, start: Floats, coordinates: Preconditioner) -> Floats:
    """Go downhill by L-BFGS while that gains much, and return `start` if it never does.

    It stops well short of a mode, which in a hierarchical model may lie deep in a funnel, far from the mass.
    """
    from scipy.optimize import minimize  # slow to import, and most runs never need it

    threshold, history = far(len(start)), [evaluate(start)[-1]]
    best, least = start, history[0]

    def objective(z: Floats) -> tuple[float, Floats]:
        nonlocal best, least
        out = _try(evaluate, x := start + coordinates.direction(z))
        if not np.all(np.abs(out) < 1e150):
            return history[0] + abs(history[0]) + 1.0, np.zeros(len(z))  # the line search backs away
        if out[-1] < least:
            best, least = x, out[-1]
        return out[-1], coordinates.whiten_gradient(out[:-1])

    def watch(_: Floats) -> None:
        history.append(least)
        if len(history) > _PATIENCE and history[-1 - _PATIENCE] - least < threshold:
            raise StopIteration

    with np.errstate(all="ignore"):
        options = {"maxfun": 500, "ftol": 0.0, "gtol": 1e-8}
        minimize(
            objective, np.zeros(len(start)), jac=True, method="L-BFGS-B", callback=watch, options=options
        )
    return best if history[0] - least > threshold and math.isfinite(least) else start


def _try(evaluate: Evaluate, point: Floats) -> Floats:
    """A model may refuse a point of our choosing. If it refuses the particle's too, the run says so."""
    with contextlib.suppress(SamplingError):
        return evaluate(point)
    return np.full(len(point) + 1, np.nan)
