"""Warm-up: learn coordinates in growing windows."""

import math

import attrs
import numpy as np

from pdmp.arrays import Floats
from pdmp.component import Coordinates
from pdmp.engine.run import Run
from pdmp.inference import fisher
from pdmp.inference.approach import far
from pdmp.samplers.base import Findings
from pdmp.targets.preconditioner import Preconditioner

# Lengths in sweeps: see `Sampler.sweep`.
_FIRST, _ENOUGH_IF_GAUSSIAN, _ENOUGH, _LONGEST, _TOTAL = 10.0, 30.0, 200.0, 1300.0, 8000.0


@attrs.define
class Schedule:
    """The lengths of the windows. They stay short while the chain travels, and double once it is calm."""

    sweeps: float = _FIRST
    total: float = 0.0
    potential: float = math.inf  # its mean in the last window
    calm: int = 0  # windows in a row
    far: bool = False  # the potential fell by so much that an optimiser would be quicker
    walls: int = 0
    done: bool = False

    def draws(self, dimension: int) -> int:
        """How many draws a window should keep, at most. Each costs a gradient."""
        return int(min(max(4 * self.sweeps, 40, 6 * min(dimension, 100)), 800 + 4 * min(dimension, 300)))

    def review(self, run: Run, allowed: Coordinates) -> tuple[Preconditioner, Findings]:
        """Learn from a window that has ended, and plan the next."""
        current = run.process.ray.preconditioner
        if not self.total:
            self.potential = float(run.gradient_at(current.to_target(run.progress.origin.position))[-1])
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
            drifting = allowed == "affine" and np.abs(learned.from_target(current.shift)).max() > 1.5
            # The estimate is exact for a Gaussian, and needs more draws the further the target is from one.
            distance = min(1.0, findings.divergence) if allowed != "fixed" and len(x) >= 8 else 1.0
        self.far = bool(self.potential - potential > far(d))
        self.calm = self.calm + 1 if settled and not (falling or pulled) else 0
        self.total, self.potential = self.total + self.sweeps, potential
        enough = _ENOUGH_IF_GAUSSIAN + distance * (_ENOUGH - _ENOUGH_IF_GAUSSIAN)
        self.done = (self.calm >= 2 and self.sweeps >= enough and not drifting) or self.total >= _TOTAL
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
