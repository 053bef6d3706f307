"""Constrain and diagnose a run's draws, without doing again what was done for the last round."""

import math
from collections.abc import Sequence

import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.density.circles import unwrap
from pdmp.diagnostics import Worst, worst
from pdmp.inference.chain import Chain
from pdmp.inference.draws import evenly
from pdmp.inference.job import Job
from pdmp.inference.modes import Modes
from pdmp.inference.other_modes import OtherModes

_MANY_DIMENSIONS = 2000
_GLANCED_AXES = 200
_OF_ALL_AXES = 0.7  # the least ESS of thousands of like axes, as a share of the least of those


class Judge:
    """Points are unconstrained, and shaped (chain, draw, d). `points` are those last constrained."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self.points = np.zeros((0, 0, 0))
        self.other_modes = OtherModes()
        self._draws: dict[str, Floats] = {}
        self._worst: Worst | None = None
        self._gathered: tuple[object, Floats] | None = None
        self._modes: tuple[object, Modes] | None = None

    def gather(self, chains: Sequence[Chain], count: int | None, until: float | None = None) -> Floats:
        """`count` points from each chain, or None for as many as all have."""
        available = min(chain.count(until) for chain in chains)
        count = (count or available) if available else 0
        request = [chain.version() for chain in chains], count, until
        if self._gathered is None or self._gathered[0] != request:
            points = np.empty((len(chains), count, self._job.oracle.model.dimension))
            for chain, rows in zip(chains, points if count else ()):
                chain.draws(count, until, rows)
            self._gathered = request, points
        return self._gathered[1]

    def glance(self, chains: Sequence[Chain]) -> float:
        """A guess at the least ESS in many dimensions, from a few axes. Otherwise inf."""
        d = self._job.oracle.model.dimension
        count = min(chain.count() for chain in chains)
        if d < _MANY_DIMENSIONS or self._job.stop.names or not count:
            return math.inf
        axes = slice(None, None, d // _GLANCED_AXES)
        z = np.stack([evenly(chain.run.process.grid.kept()[:, axes], count) for chain in chains if chain.run])
        return _OF_ALL_AXES * worst({"z": z}).ess

    def constrain(self, points: Floats) -> dict[str, Floats]:
        """The draws by name. A Stan program may take as long over each as over a gradient."""
        model = self._job.oracle.model
        known = self.points.shape[1]
        if points is self.points:
            return self._draws
        if not (known and np.array_equal(points[:, :known], self.points)):
            self._draws, self._worst = model.constrain(points), None
        elif points.shape[1] > known:
            new = model.constrain(points[:, known:])
            self._draws = {name: np.concatenate([old, new[name]], 1) for name, old in self._draws.items()}
            self._worst = None
        self.points = points
        return self._draws

    def worst(self, points: Floats) -> Worst:
        """The least converged of the elements that count towards the stop."""
        draws = self.constrain(points)
        if self._worst is None:
            self._worst = worst(self._job.counted(unwrap(draws, self._job.oracle.model.layout.circular)))
        return self._worst

    def modes(self, chains: Sequence[Chain]) -> Modes:
        """Where the chains sit."""
        versions = [chain.version() for chain in chains]
        if self._modes is None or self._modes[0] != versions:
            self._modes = versions, Modes(chains)
        return self._modes[1]

    def verdict(self) -> Worst | None:
        """What `worst` gave for the points that were last constrained, if it was asked."""
        return self._worst
