"""Randomised Hamiltonian Monte Carlo, as a composition of the four parts."""

from collections.abc import Sequence

import attrs
import numpy as np

from pdmp._utils.arguments import optional_positive
from pdmp._utils.arrays import Floats
from pdmp._utils.describe import Record
from pdmp.bounds.zero import ZeroBound
from pdmp.dynamics.isokinetic import Integration, IsokineticDynamics
from pdmp.events.metropolis import MetropolisTest
from pdmp.rates.stretch import StretchRate
from pdmp.samplers.base import Findings, Sampler
from pdmp.simulator import PDMPSimulator

_UNTUNED_STEP = 0.5  # safe on a whitened target
_GAUSSIAN_DURATION = 1.8  # a little over a quarter of a standard normal's period, which forgets the start
_LONGEST_DURATION = 8.0  # on longer stretches the errors add up, and too few are accepted

# While warm-up explores, the coordinates may be very poor.
_EXPLORING_DURATION = 3.0
_MOST_EXPLORING_STEPS = 16
_MOST_EXPLORING_HALVINGS = 2
_EXPLORING_SWEEP = 1.3  # stretches, so that the first window has draws enough for a fit
_FIRST_STEP = 1 / 8  # since a step that is too long costs more gradients than one that is too short


@attrs.frozen
class RandomizedHMC(Sampler):
    """Randomised Hamiltonian Monte Carlo (Bou-Rabee and Sanz-Serna 2017), on the isokinetic flow.

    The particle follows the flow for a random time, a Metropolis test keeps or refuses that stretch, and the
    velocity is drawn anew. The draws are the states after those tests. It needs no bound, and the potential
    changes faster than under a bouncing sampler, so it suits hierarchical models in many dimensions.

    Parameters
    ----------
    step
        The integrator's step, in whitened coordinates. None lets warm-up aim for an acceptance of 80%.
    duration
        The mean time between refreshments. None lets warm-up set it by the slowest coordinate.
    """

    step: float | None = attrs.field(default=None, validator=optional_positive)
    duration: float | None = attrs.field(default=None, validator=optional_positive)

    def build(self) -> PDMPSimulator:
        return _compose(IsokineticDynamics(self.step or _UNTUNED_STEP), self.duration or _GAUSSIAN_DURATION)

    def explorer(self, dimension: int) -> Sampler:
        dynamics = IsokineticDynamics(
            _FIRST_STEP, _MOST_EXPLORING_STEPS, _MOST_EXPLORING_HALVINGS, adapts=True
        )
        return _Adapting(dynamics, _EXPLORING_DURATION)

    def tune(self, findings: Findings) -> Record:
        needed = _GAUSSIAN_DURATION * max(_largest_spread(findings.positions), 1.0)
        return {"duration": self.duration or min(needed, _LONGEST_DURATION)}

    def rehearsal(self) -> Sampler:
        dynamics = IsokineticDynamics(_UNTUNED_STEP, adapts=True)
        return self if self.step else _Adapting(dynamics, self.duration or _GAUSSIAN_DURATION)

    def freeze(self, memories: Sequence[object]) -> Record:
        integration = next(memory for memory in memories if isinstance(memory, Integration))
        return {"step": self.step or integration.step.best()}

    def sweep(self, dimension: int) -> float:
        return 1.0


@attrs.frozen
class _Adapting(Sampler):
    """The same with a step that adapts, for warm-up."""

    dynamics: IsokineticDynamics
    duration: float

    def build(self) -> PDMPSimulator:
        return _compose(self.dynamics, self.duration)

    def sweep(self, dimension: int) -> float:
        return _EXPLORING_SWEEP


def _compose(dynamics: IsokineticDynamics, duration: float) -> PDMPSimulator:
    return PDMPSimulator(dynamics, StretchRate(duration), ZeroBound(), MetropolisTest())


def _largest_spread(z: Floats) -> float:
    """The sd of the widest axis, which is the slowest."""
    return float(np.std(z, axis=0).max()) if len(z) > 1 else 1.0
