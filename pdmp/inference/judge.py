"""Constrain and diagnose a run's draws, without doing again what was done for the last round."""

import math
from collections.abc import Sequence

import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.density.circles import unwrap
from pdmp.diagnostics import Worst, worst
from pdmp.inference.chain import Chain
from pdmp.inference.draws import evenly
from pdmp.inference.inclusion import Inclusion, by_parameter, estimate_inclusion
from pdmp.inference.job import Job
from pdmp.inference.modes import Modes
from pdmp.inference.other_modes import OtherModes
from pdmp.table import element_label
from pdmp.warmup.mode_search import gradients_of

_MANY_DIMENSIONS = 2000
_GLANCED_AXES = 200
_OF_ALL_AXES = 0.7  # the least ESS of thousands of like axes, as a share of the least of those


def worst_unless_zero(draws: dict[str, Floats]) -> Worst:
    """As `worst`, but with no fault to find in draws that are all zero."""
    return worst(draws) if any(map(np.any, draws.values())) else Worst(math.inf, "", 1.0, "")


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
        self._sticky: Chain | None = None
        self._inclusion: Inclusion | None = None

    def gather(self, chains: Sequence[Chain], count: int | None, until: float | None = None) -> Floats:
        """`count` points from each chain, or None for as many as all have."""
        available = min(chain.count(until) for chain in chains)
        count = (count or available) if available else 0
        self._sticky = chains[0] if available and chains[0].run and chains[0].run.parts.traits.atoms else None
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
        if d < _MANY_DIMENSIONS or self._job.stop.names or not count or chains[0].job.selection:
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
            self._draws, self._worst, self._inclusion = model.constrain(points), None, None
        elif points.shape[1] > known:
            new = model.constrain(points[:, known:])
            self._draws = {name: np.concatenate([old, new[name]], 1) for name, old in self._draws.items()}
            self._worst = self._inclusion = None
        self.points = points
        return self._draws

    def worst(self, points: Floats) -> Worst:
        """The least converged of the elements that count towards the stop."""
        draws = self.constrain(points)
        if self._worst is None:
            draws = unwrap(draws, self._job.oracle.model.layout.circular)
            inclusion = self.inclusion()
            self._worst = self._worst_with(inclusion, draws) if inclusion else worst(self._job.counted(draws))
        return self._worst

    def inclusion(self) -> Inclusion | None:
        """That of the points last constrained, if the sampler is sticky."""
        if self._inclusion is None and self._sticky and self.points.size:
            job = self._sticky.job
            gradients = gradients_of(job.oracle) if job.oracle.model.has_potential else None
            scale = self._sticky.preconditioner.scale
            self._inclusion = estimate_inclusion(self.points, job.selection, gradients, scale)
        return self._inclusion

    def without_rare(self, inclusion: Inclusion, draws: dict[str, Floats]) -> dict[str, Floats]:
        """The draws, with zeros for each coefficient that is nearly always zero."""
        is_rare = by_parameter(inclusion.is_rare, self._job.oracle.model, draws, False)
        return {name: np.where(is_rare[name], 0.0, values) for name, values in draws.items()}

    def _worst_with(self, inclusion: Inclusion, draws: dict[str, Floats]) -> Worst:
        """Each inclusion counts too, and a coefficient that is nearly always zero counts by that alone."""
        job = self._job
        found = worst_unless_zero(job.counted(self.without_rare(inclusion, draws)))
        sizes = by_parameter(inclusion.ess(), job.oracle.model, draws, math.inf)
        for name, own in job.counted(
            {name: np.asarray(own)[None, None] for name, own in sizes.items()}
        ).items():
            if own.size and own.min() < found.ess:
                label = element_label(name, own.shape[2:], own.argmin())
                found = found._replace(ess=float(own.min()), ess_label=label)
        return found

    def modes(self, chains: Sequence[Chain]) -> Modes:
        """Where the chains sit."""
        versions = [chain.version() for chain in chains]
        if self._modes is None or self._modes[0] != versions:
            self._modes = versions, Modes(chains)
        return self._modes[1]

    def verdict(self) -> Worst | None:
        """What `worst` gave for the points that were last constrained, if it was asked."""
        return self._worst
