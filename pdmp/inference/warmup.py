"""Warm-up: reach the bulk, and learn coordinates in growing windows."""

import math

import attrs
import numpy as np
from numpy.random import Generator

from pdmp.arrays import Floats
from pdmp.component import Coordinates
from pdmp.engine.run import Run
from pdmp.inference import fisher
from pdmp.samplers.base import Findings
from pdmp.targets.oracle import ExactGradient
from pdmp.targets.preconditioner import Preconditioner

# Lengths in sweeps: see `Sampler.sweep`.
_FIRST, _ENOUGH_IF_GAUSSIAN, _ENOUGH, _LONGEST, _TOTAL = 10.0, 40.0, 300.0, 1300.0, 8000.0


def disperse(gradient: ExactGradient, start: Floats, rng: Generator) -> tuple[Floats, int]:
    """A random point within 2 of `start` on each axis, and the gradients spent on finding it.

    It is drawn back until the potential is not far above that at `start`, so a good start is not thrown away.
    """
    step, here, there = rng.uniform(-2.0, 2.0, len(start)), np.empty(len(start) + 1), np.empty(len(start) + 1)
    gradient.evaluate(start, here)
    for spent in range(2, 60):
        try:
            gradient.evaluate(start + step, there)
        except Exception:  # a model may refuse a point of our choosing; if it always does, the run says so
            there[:] = np.nan
        with np.errstate(all="ignore"):
            # A black box has no potential, but the slopes at the two ends tell of the rise too.
            rise = max(there[-1] - here[-1], 0.5 * (here[:-1] + there[:-1]) @ step)
        if np.isfinite(there).all() and rise < 50 + 5 * len(start):
            return start + step, spent
        step /= 3
    return start, spent


@attrs.define
class Schedule:
    """The lengths of the windows. They stay short while the chain is on its way, and double once it is calm."""

    sweeps: float = _FIRST
    total: float = 0.0
    potential: float = math.inf  # its mean in the last window
    calm: int = 0  # windows in a row
    walls: int = 0
    done: bool = False

    def draws(self, dimension: int) -> int:
        """How many draws a window should keep, at most. Each costs a gradient."""
        return int(min(max(4 * self.sweeps, 40, 6 * min(dimension, 100)), 800 + 4 * min(dimension, 300)))

    def review(self, run: Run, allowed: Coordinates) -> tuple[Preconditioner, Findings]:
        """Learn from a window that has ended, and plan the next."""
        current = run.process.ray.preconditioner
        x, g, potential = _measure(run, skip=0.0 if self.calm else 0.3)
        d, learned, settled = x.shape[1], current, True
        if allowed != "fixed" and len(x) >= 8:
            with np.errstate(all="ignore"):
                learned = _safely_fit(x, g, current, allowed)
                before, after = fisher.divergence(current, x, g), fisher.divergence(learned, x, g)
            settled = before < 2.0 * after + 0.5 * d
        findings = Findings(learned.from_target(x), learned.whiten_gradient(g))
        with np.errstate(all="ignore"):
            # The potential of a d-dimensional Gaussian has sd sqrt(d / 2), and its gradient has mean zero.
            falling = not potential > self.potential - 2.0 - math.sqrt(d / 2)
            pulled = len(x) < 8 or not np.median(np.abs(g.mean(axis=0)) / (g.std(axis=0) + 1e-300)) < 1.0
            gaussian = allowed != "fixed" and len(x) >= 8 and findings.divergence < 0.02 * d
        self.calm = self.calm + 1 if settled and not (falling or pulled) else 0
        self.total, self.potential = self.total + self.sweeps, potential
        enough = _ENOUGH_IF_GAUSSIAN if gaussian else _ENOUGH
        self.done = (self.calm >= 2 and self.sweeps >= enough) or self.total >= _TOTAL
        self.sweeps = min(self.sweeps * (2.0 if self.calm else 1.1), _LONGEST)
        return learned, findings


def _measure(run: Run, skip: float) -> tuple[Floats, Floats, float]:
    """A window's draws in the target's coordinates, their gradients, and their mean potential."""
    kept = run.process.grid.kept()
    x = np.ascontiguousarray(run.process.ray.preconditioner.to_target(kept[int(skip * len(kept)) :]))
    out = run.gradients_at(x)
    finite = np.all(np.abs(out) < 1e100, axis=1)
    return x[finite], out[finite, :-1], float(out[finite, -1].mean()) if finite.any() else math.inf


def _safely_fit(x: Floats, g: Floats, current: Preconditioner, allowed: Coordinates) -> Preconditioner:
    """Keep the old coordinates if a window far in the tails gives numbers that overflow."""
    try:
        learned = fisher.fit(x, g, current, allowed)
        return (
            learned if np.isfinite(learned.from_target(x[-1])).all() and learned.scale.min() > 0 else current
        )
    except np.linalg.LinAlgError:
        return current
