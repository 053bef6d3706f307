"""The paper's bound on a random rate, by extreme-value theory."""

import math

import attrs
import numpy as np

from pdmp._utils.arguments import optional_positive, positive, require_count
from pdmp._utils.arrays import Floats
from pdmp.bounds.base import BoundStrategy, Pilot
from pdmp.bounds.brent import maximise
from pdmp.bounds.envelope import Envelope
from pdmp.bounds.horizon import Horizon, tune_horizon
from pdmp.bounds.pareto import ParetoFit
from pdmp.bounds.ray import Probe, Ray
from pdmp.component import Component, Composition
from pdmp.errors import CompositionError, InputError
from pdmp.subsampling.batches import BatchGradient
from pdmp.table import Table

_TAIL = 0.05  # the share of the sample above the threshold
_REMEMBERED = 8  # times in a window; the search of every signed rate begins with the same six or fewer
_PILOT_EVENTS = 24  # few, since each window takes thousands of gradients
_PILOT_GRADIENTS = 2  # for each batch of the sample, in the pilot runs' budget for a window
_USUAL_SAMPLE = 50  # the largest sample that must make do with the usual caps on gradients


@attrs.define(eq=False)
class _Seen:
    """The signed rates of one draw, at the first `count` times that were measured."""

    times: Floats
    rates: Floats
    count: int = 0
    index: int = 0  # of the signed rate that is being maximised


@attrs.frozen(eq=False)
class _SignedRate(Component):
    """One signed rate of one draw, as a curve. What it measures serves the other rates too.

    As a component it is left out when the bound's memory is saved or handed on, which its ray must be.
    """

    ray: Ray
    seen: _Seen

    def rate(self, t: float) -> float:
        ray = self.ray
        seen = self.seen
        for k in range(seen.count):
            if seen.times[k] == t:
                return seen.rates[k, seen.index]
        ray.rate(t)
        if seen.count < len(seen.times):
            seen.times[seen.count] = t
            for i in range(ray.size):
                seen.rates[seen.count, i] = ray.probe.rates[i]
            seen.count += 1
        return ray.probe.rates[seen.index]


@attrs.define(eq=False)
class GPDMemory:
    """One chain's horizon, and room for the sample of a window."""

    horizon: Horizon
    population: int
    curve: _SignedRate
    peaks: Floats  # the largest maxima of each signed rate, in descending order
    tail: ParetoFit


@attrs.frozen
class GPDBound(BoundStrategy[GPDMemory]):
    """A constant for each window, from the tail of a sample of rates (section 6.2 of the paper).

    It maximises each signed rate of `sample_size` batches over the window, fits a generalised Pareto law to
    the top 5%, and takes `robustness` times the level that one in `population` exceeds. That is an estimate:
    it can miss a few influential rows. Each proposal checks it, and a violation brings a fresh sample.

    Parameters
    ----------
    t_max
        The length of the window. None picks it by pilot runs.
    sample_size
        The number of batches in a window's sample, the paper's q.
    robustness
        The factor on the estimated level, at least 1; the paper's r.
    population
        The paper's J. None is the number of rows.
    """

    t_max: float | None = attrs.field(default=None, validator=optional_positive)
    sample_size: int = 1000
    robustness: float = attrs.field(default=2.0, validator=positive)
    population: int | None = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        require_count("sample_size", self.sample_size, 2)
        if self.population is not None:
            require_count("population", self.population, 1)
        if self.robustness < 1:
            raise InputError(f"robustness must be at least 1; got {self.robustness!r}.")

    def init(self, ray: Ray) -> GPDMemory:
        estimate = BatchGradient.within(ray.memory)
        population = self.population or (estimate.design.rows if estimate else None)
        if population is None:
            raise CompositionError(
                "GPDBound must know how many draws of the rate its bound has to cover. Only a SubsampledRate "
                "says so itself. For any other rate, give that number as population=."
            )
        excesses = math.ceil(_TAIL * self.sample_size)
        seen = _Seen(times=np.zeros(_REMEMBERED), rates=np.zeros((_REMEMBERED, ray.size)))
        return GPDMemory(
            horizon=Horizon.starting_at(self.t_max),
            population=max(population, self.sample_size),
            curve=_SignedRate(ray, seen),
            peaks=np.zeros((ray.size, excesses + 1)),
            tail=ParetoFit(np.zeros(excesses)),
        )

    def plan(self, ray: Ray, memory: GPDMemory, envelope: Envelope) -> None:
        horizon = min(memory.horizon.t_max, ray.reach)
        envelope.constant(self._height(ray, memory, horizon), horizon)

    def repair(self, ray: Ray, memory: GPDMemory, envelope: Envelope, proposal: Probe) -> None:
        height = self._height(ray, memory, envelope.horizon)
        envelope.constant(max(height, self.robustness * proposal.total), envelope.horizon)

    def calibrate(self, memory: GPDMemory, pilot: Pilot) -> Table | None:
        if self.t_max is not None:
            return None
        return tune_horizon(memory.horizon, pilot, _PILOT_EVENTS, _PILOT_GRADIENTS * self.sample_size)

    def effort(self) -> float:
        """By what factor the caps on gradients should grow, since a window takes thousands of small ones."""
        return max(1.0, self.sample_size / _USUAL_SAMPLE)

    def check(self, simulator: Composition) -> None:
        if not simulator.traits.random:
            raise CompositionError(
                f"GPDBound samples a random rate, but {type(simulator.rate).__name__} is exact. Use "
                "SubsampledRate, or a bound such as BrentBound."
            )

    def _height(self, ray: Ray, memory: GPDMemory, horizon: float) -> float:
        curve = memory.curve
        peaks = memory.peaks
        peaks[:] = -math.inf
        ray.refused = math.inf
        for _ in range(self.sample_size):
            ray.resample()
            curve.seen.count = 0
            for k in range(ray.size):
                curve.seen.index = k
                _insert(maximise(curve, horizon), peaks[k])
            if ray.refused < math.inf:
                return math.inf
        # The maxima keep their sign, so a rate that is zero in all of the sample still has a tail to fit.
        total = 0.0
        for k in range(ray.size):
            total += max(memory.tail.return_level(peaks[k], self.sample_size, memory.population), 0.0)
        return self.robustness * total


def _insert(value: float, peaks: Floats) -> None:
    """Put `value` among the descending `peaks`, if it is above the last."""
    place = len(peaks) - 1
    if value > peaks[place]:
        while place > 0 and value > peaks[place - 1]:
            peaks[place] = peaks[place - 1]
            place -= 1
        peaks[place] = value
