"""Constrain and diagnose a run's draws, without doing again what was done for the last round."""

import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.density.circles import unwrap
from pdmp.diagnostics import Worst, worst
from pdmp.inference.job import Job


class Judge:
    """Each method takes unconstrained points, shaped (chain, draw, d)."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._points = np.zeros((0, 0, 0))
        self._draws: dict[str, Floats] = {}
        self._worst: Worst | None = None

    def constrain(self, points: Floats) -> dict[str, Floats]:
        """The draws by name. A Stan program may take as long over each as over a gradient."""
        model = self._job.oracle.model
        known = self._points.shape[1]
        if not (known and np.array_equal(points[:, :known], self._points)):
            self._draws, self._worst = model.constrain(points), None
        elif points.shape[1] > known:
            new = model.constrain(points[:, known:])
            self._draws = {name: np.concatenate([old, new[name]], 1) for name, old in self._draws.items()}
            self._worst = None
        self._points = points
        return self._draws

    def worst(self, points: Floats) -> Worst:
        """The least converged of the elements that count towards the stop."""
        draws = self.constrain(points)
        if self._worst is None:
            self._worst = worst(self._job.counted(unwrap(draws, self._job.oracle.model.layout.circular)))
        return self._worst

    def verdict(self) -> Worst | None:
        """What `worst` gave for the points that were last constrained, if it was asked."""
        return self._worst
