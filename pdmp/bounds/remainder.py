"""A bound on a subsampled rate that is fitted once, and not in every window."""

import math
import types

import attrs
import numpy as np

from pdmp._utils.arguments import wraps
from pdmp._utils.arrays import Floats
from pdmp._utils.vectors import copy, dot, row_times
from pdmp.bounds.adaptive import AdaptiveBound
from pdmp.bounds.base import BoundStrategy, Pilot
from pdmp.bounds.envelope import Envelope
from pdmp.bounds.ray import Probe, Ray
from pdmp.component import Composition, Coordinates
from pdmp.density.preconditioner import Preconditioner
from pdmp.errors import CompositionError, FallbackWarning, warn
from pdmp.rates.base import SwitchingRate, WrappedRate
from pdmp.subsampling.batches import BatchGradient
from pdmp.subsampling.survey import Survey
from pdmp.table import Table

_SAFETY = 2.0  # over the survey's worst, for a batch with two of the worst rows
_HEADROOM = 1.25  # a level is raised as soon as a proposal comes this near to it
_MOST_PROPOSALS = 8.0  # in a window, for the rest
_DISTANCE_SHARE = 0.5  # a window covers sqrt(d) standard deviations, plus this share of the way to the mode
_EDGE_MARGIN = 1.01  # on the squared radius, so that a line that grazes the edge counts as inside
_FAR = 10.0  # times the last sphere's radius: a start beyond it may deserve a warning
_LONG_WAY = 3e8  # distance times rows, at which the way in takes about a minute


def levels(survey: Survey, preconditioner: Preconditioner) -> Floats:
    """The bound on the rest inside each of the survey's spheres, over 1 + squared distance from the mode."""
    return _SAFETY * survey.worst(preconditioner)


@attrs.define(eq=False)
class RemainderMemory:
    """One chain's levels for the rest, beside the inner bound's own memory."""

    inner: object
    estimate: BatchGradient
    switching: SwitchingRate
    preconditioner: Preconditioner
    survey: Survey
    levels: Floats
    smooth: Probe
    # In standard deviations from the mode: the window's start and velocity, and a proposal.
    start: Floats
    heading: Floats
    point: Floats
    scratch: Floats

    def whiten(self, position: Floats, out: Floats) -> float:
        """Write where a point is, in standard deviations from the mode, and return its squared distance."""
        self.preconditioner.place(position, self.scratch)
        for i in range(len(out)):
            self.scratch[i] -= self.survey.centre[i]
        for i in range(len(out)):
            out[i] = row_times(self.survey.whitening, i, self.scratch)
        return dot(out, out)

    def shell(self, squared: float) -> int:
        """The first sphere that holds a point, or else the last."""
        k = 0
        while k < len(self.survey.radii) - 1 and squared > self.survey.radii[k] ** 2:
            k += 1
        return k


@attrs.frozen
class RemainderBound(BoundStrategy[RemainderMemory]):
    """A bound on the smooth part of a `SubsampledRate`, lifted by a bound on the rest.

    The rest is at most a level times 1 + the squared distance from the mode. Set-up measures the level on
    several spheres, with batches that hold the most influential rows, each in its worst direction, and
    doubles it. Each proposal measures its own rest, and raises the level if it came near.

    Parameters
    ----------
    inner
        Bounds the smooth part: the prior, the exact rows and the control variate.
    """

    inner: BoundStrategy = attrs.field(factory=AdaptiveBound, validator=wraps(BoundStrategy))

    def init(self, ray: Ray) -> RemainderMemory:
        if (estimate := BatchGradient.within(ray.memory)) is None:
            raise CompositionError(f"RemainderBound needs a SubsampledRate; got {ray.switching!r}.")
        survey = estimate.survey()
        d = len(ray.state.position)
        # Where the target is not finite, a sphere has the level of the one before, until proposals raise it.
        finite = np.nan_to_num(levels(survey, ray.preconditioner), nan=0.0, posinf=0.0)
        smooth = Probe(state=ray.state.copy(), gradient=np.zeros(d), rates=np.zeros(ray.size))
        return RemainderMemory(
            inner=self.inner.init(ray),
            estimate=estimate,
            switching=ray.switching,
            preconditioner=ray.preconditioner,
            survey=survey,
            levels=np.fmax.accumulate(finite),
            smooth=smooth,
            start=np.zeros(d),
            heading=np.zeros(d),
            point=np.zeros(d),
            scratch=np.zeros(d),
        )

    def plan(self, ray: Ray, memory: RemainderMemory, envelope: Envelope) -> None:
        if ray.travelled == 0.0:
            ray.probe.time = math.nan  # what an event leaves there has a rest in it
        ray.reach = min(ray.reach, _longest_window(ray, memory))
        memory.estimate.whole = False
        self.inner.plan(ray, memory.inner, envelope)
        memory.estimate.whole = True
        if ray.refused == math.inf:
            envelope.lift(_rest_bound(ray, memory, min(envelope.horizon, ray.reach)))

    def observe(self, memory: RemainderMemory, proposal: Probe, accepted: bool) -> None:
        smooth = memory.smooth
        size = 0.0  # of the rest
        copy(memory.estimate.rest, memory.scratch)
        memory.preconditioner.pull(memory.scratch, smooth.gradient)
        for i in range(len(smooth.gradient)):
            size += abs(smooth.gradient[i])
            smooth.gradient[i] = proposal.gradient[i] - smooth.gradient[i]
        squared = memory.whiten(proposal.state.position, memory.point)
        for k in range(memory.shell(squared), len(memory.levels)):
            memory.levels[k] = max(memory.levels[k], _HEADROOM * size / (1.0 + squared))

        smooth.state.assign(proposal.state)
        memory.switching.signed(smooth.state, smooth.gradient, smooth.rates)
        smooth.time = proposal.time
        smooth.total = 0.0
        for k in range(len(smooth.rates)):
            smooth.total += max(smooth.rates[k], 0.0)
        self.inner.observe(memory.inner, smooth, accepted)

    def repair(self, ray: Ray, memory: RemainderMemory, envelope: Envelope, proposal: Probe) -> None:
        memory.estimate.whole = False
        self.inner.repair(ray, memory.inner, envelope, proposal)
        memory.estimate.whole = True
        # The inner bound may have set the envelope anew, and the proposal may have raised the level.
        envelope.lift(_rest_bound(ray, memory, min(envelope.horizon, ray.reach)))

    def calibrate(self, memory: RemainderMemory, pilot: Pilot) -> Table | None:
        pilot(1, 1)  # plans one window, which tells where the particle is
        distance = float(np.linalg.norm(memory.start))
        if distance > _FAR * memory.survey.radii[-1] and distance * memory.estimate.design.rows > _LONG_WAY:
            warn(
                f"The start is {distance:,.0f} standard deviations from the mode, and so far out subsampling "
                "saves nothing. Start nearer, or use pdmp.sample, whose chains start around the mode.",
                FallbackWarning,
            )
        return self.inner.calibrate(memory.inner, pilot)

    @property
    def asserted(self) -> bool:  # type: ignore[override]
        """Whether the inner bound is asserted. Any violation then raises."""
        return self.inner.asserted

    def effort(self) -> float:
        return self.inner.effort()

    def coordinates(self) -> Coordinates:
        return self.inner.coordinates()

    def check(self, simulator: Composition) -> None:
        if not simulator.traits.random:
            raise CompositionError(f"RemainderBound needs a SubsampledRate; got {simulator.rate!r}.")
        if not simulator.dynamics.straight:
            raise CompositionError("RemainderBound follows straight lines. For a curved flow use GPDBound.")
        smooth = _SmoothPart(simulator.rate)  # type: ignore[arg-type]
        parts = {
            "dynamics": simulator.dynamics,
            "rate": smooth,
            "bound": self.inner,
            "kernel": simulator.kernel,
            "traits": attrs.evolve(simulator.traits, random=False),
        }
        self.inner.check(types.SimpleNamespace(**parts))


@attrs.frozen
class _SmoothPart(WrappedRate):
    """A subsampled rate as the inner bound sees it: without the batch, and so not random."""

    def is_random(self) -> bool:
        return False


def _longest_window(ray: Ray, memory: RemainderMemory) -> float:
    """A limit that keeps the bound on the rest tight. The inner bound knows nothing of how that grows."""
    end = memory.smooth.state
    ray.dynamics.flow(ray.state, 1.0, end)
    squared = memory.whiten(ray.state.position, memory.start)
    memory.whiten(end.position, memory.heading)
    pace = 0.0  # the squared speed, in standard deviations
    for i in range(len(memory.heading)):
        memory.heading[i] -= memory.start[i]
        pace += memory.heading[i] ** 2
    # In windows for each unit of time.
    demand = math.sqrt(pace) / (math.sqrt(len(memory.start)) + _DISTANCE_SHARE * math.sqrt(squared))
    demand = max(demand, _rest_bound(ray, memory, 0.0) / _MOST_PROPOSALS)
    return 1.0 / demand if demand > 0.0 else math.inf


def _rest_bound(ray: Ray, memory: RemainderMemory, horizon: float) -> float:
    """The most that the rest adds to the total rate in a window."""
    # The squared distance from the mode is a + 2 b t + c t^2.
    a = dot(memory.start, memory.start)
    b = dot(memory.start, memory.heading)
    c = dot(memory.heading, memory.heading)
    farthest = max(a, a + (2.0 * b + c * horizon) * horizon)
    edge = memory.estimate.design.radius**2
    if farthest > edge:
        # Beyond the edge there is no rest, so what counts is whether the line comes inside.
        t = min(-b / c, horizon) if b < 0.0 else 0.0
        nearest = a + (2.0 * b + c * t) * t
        if nearest > _EDGE_MARGIN * edge:
            return 0.0
        farthest = edge
    speed = 0.0
    for i in range(len(memory.start)):
        speed = max(speed, abs(ray.state.velocity[i]))
    return speed * memory.levels[memory.shell(farthest)] * (1.0 + farthest)
