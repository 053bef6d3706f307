"""Find modes by descents from many starts, and fit a Gaussian to each by a warm-up of its own."""

import math

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp

from pdmp._utils.arrays import Floats
from pdmp.density.oracle import Oracle
from pdmp.density.preconditioner import Preconditioner
from pdmp.density.widths import conditional_widths
from pdmp.engine.run import never
from pdmp.errors import SamplingError, TargetError
from pdmp.samplers.base import Setup
from pdmp.samplers.hamiltonian import RandomizedHMC
from pdmp.warmup.descents import Descents
from pdmp.warmup.mode_search import gradients_of, has_barrier, potentials_between
from pdmp.warmup.stages import Warmup

_MOST_MODES = 48  # twice the labellings of four components
_MOST_WASTED = 4  # warm-ups that end in a known mode, as all do from the neck of a funnel
_MOST_STEPS = 150  # of a descent
# A peak this far above the potential of the best mode's bulk is not worth a fit. A wider mode may make up
# for the part that grows with the dimension.
_HOPELESS = 10.0
_HOPELESS_PER_DIMENSION = 1.5
_NEGLIGIBLE = 12.0  # in the log of a mode's mass
_DRAWS_TO_WEIGH = 200
_SAME_PLACE = 2.0  # in sds, and a tenth of a squared sd more for each dimension, as two fits differ by chance
_NOISE_PER_DIMENSION = 0.1


@attrs.frozen(eq=False)
class Fit:
    """A mode: its peak, the coordinates that whiten it, its bulk's potential and position, and its mass."""

    peak: Floats
    coordinates: Preconditioner
    potential: float
    position: Floats
    log_mass: float

    def squared_distance(self, x: Floats) -> float:
        return float(np.sum(self.coordinates.from_target(x) ** 2))


class KnownModes:
    """`fits` has the modes so far, the heaviest first."""

    def __init__(self, oracle: Oracle, rng: Generator) -> None:
        self.fits: list[Fit] = []
        self._oracle = oracle
        self._rng = rng
        self._gradients = gradients_of(oracle)
        self._seen: list[Fit] = []
        self._wasted = 0

    def search(self, starts: Floats) -> None:
        model = self._oracle.model
        peaks, potentials = self._descend(starts)
        for k in np.argsort(potentials):
            best = min((fit.potential for fit in self.fits), default=math.inf)
            is_hopeless = potentials[k] > best + _HOPELESS + _HOPELESS_PER_DIMENSION * model.dimension
            if is_hopeless or self._wasted >= _MOST_WASTED or len(self._seen) >= _MOST_MODES:
                break
            if self._is_new(peaks[k]):
                try:
                    self._add(peaks[k])
                except (SamplingError, TargetError):  # the user never asked for this start
                    self._wasted += 1
        if not self.fits:
            self._add(model.start)

    def _descend(self, starts: Floats) -> tuple[Floats, Floats]:
        model = self._oracle.model
        coordinates = self.fits[0].coordinates if self.fits else self._rough_coordinates(model.start)

        def evaluate(z: Floats) -> tuple[Floats, Floats]:
            out = self._gradients(coordinates.to_target(z))
            is_finite = np.isfinite(out).all(axis=1)
            return np.where(is_finite, out[:, -1], np.inf), coordinates.whiten_gradient(
                np.nan_to_num(out[:, :-1])
            )

        ends, potentials = [], []
        with np.errstate(all="ignore"):
            floor = float(self._gradients(model.start[None])[0, -1])
            descents = Descents(evaluate, coordinates.from_target(starts), np.zeros(starts.shape), floor)
            for left in reversed(range(_MOST_STEPS)):
                if len(descents.z):
                    descents.step()
                    has_ended = descents.has_ended | (left == 0)
                    ends += [*descents.z[has_ended]]
                    potentials += [*descents.potentials[has_ended]]
                    descents.keep(~has_ended)
        return coordinates.to_target(np.reshape(ends, (-1, model.dimension))), np.array(potentials)

    def _rough_coordinates(self, x: Floats) -> Preconditioner:
        d = len(x)
        return Preconditioner(
            x, conditional_widths(self._gradients, x, np.arange(d), np.ones(d), np.zeros(d))
        )

    def _is_new(self, peak: Floats) -> bool:
        """Whether a barrier parts it from the nearest peak that has been seen."""
        if not self._seen:
            return True
        nearest = min(
            self._seen, key=lambda fit: fit.squared_distance(peak - fit.peak + fit.coordinates.shift)
        )
        return has_barrier(potentials_between(self._gradients, nearest.peak, peak))

    def _add(self, peak: Floats) -> None:
        setup = Setup(RandomizedHMC(), preconditioner=self._rough_coordinates(peak))
        warmup = Warmup(self._oracle, setup, self._rng, checks_gradient=False, start=peak)
        try:
            warmup.advance(never, never)
        finally:
            self._oracle.setup.charge(warmup.stats)
        coordinates = warmup.run.preconditioner.without_funnel()
        fit = Fit(
            peak,
            coordinates,
            warmup.schedule.mean_potential,
            warmup.run.last_draw(),
            self._weigh(coordinates),
        )
        self._seen.append(fit)
        near = _SAME_PLACE**2 + _NOISE_PER_DIMENSION * len(peak)
        if any(
            max(a.squared_distance(fit.coordinates.shift), fit.squared_distance(a.coordinates.shift)) < near
            for a in self.fits
        ):
            self._wasted += 1
            return
        fits = sorted([*self.fits, fit], key=lambda fit: -fit.log_mass)
        self.fits = [fit for fit in fits if fit is fits[0] or fit.log_mass > fits[0].log_mass - _NEGLIGIBLE]

    def _weigh(self, coordinates: Preconditioner) -> float:
        """The log of the mode's mass, by importance sampling."""
        z = self._rng.standard_normal((_DRAWS_TO_WEIGH, len(coordinates.shift)))
        logs = 0.5 * (z**2).sum(axis=1) - self._gradients(coordinates.to_target(z))[:, -1]
        volume = coordinates.log_determinant() + 0.5 * z.shape[1] * math.log(2 * math.pi)
        return float(logsumexp(np.where(np.isfinite(logs), logs, -np.inf)) - math.log(len(z)) + volume)
