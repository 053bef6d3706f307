"""A bound that is proved from the model's own graph."""

import math

import attrs

from pdmp.bounds.base import BoundStrategy
from pdmp.bounds.curve import degree_of
from pdmp.bounds.enclosure import Enclosure, require_known_rate
from pdmp.bounds.envelope import Envelope
from pdmp.bounds.ray import Probe, Ray
from pdmp.component import Composition, Coordinates
from pdmp.density.oracle import Oracle
from pdmp.dynamics.base import Dynamics
from pdmp.errors import BoundViolationError, TargetError

# Any window gives a true bound, so these set only the cost. A window's doubt is the expected number of
# proposals between its lower and upper lines, each of which costs a gradient.
_DOUBT = 2.0  # aimed at, since an enclosure costs several gradients
_MOST_DOUBT = 16.0  # with more, it is cheaper to enclose a shorter window
_EVENTS = 3.0  # a window need hold no more than this many, as the first one ends it
_MOST_GROWTH = 2.0  # of a window, over the last
_LEAST_SHARE = 0.1  # of a window, that the next one keeps
_EFFORT = 4.0  # enclosures and gradients for each event on a hard model, over those of the adaptive bound
# In one window of so many, every proposal is measured, lest a tight enclosure never be checked at all.
_WINDOWS_PER_AUDIT = 64
#: Windows in a row with no event. A run that needs more is crawling, and would never end.
_MOST_IDLE_WINDOWS = 100_000

_VIOLATION = (
    "A rate left the range that ProvedBound had proved for it, so the run was stopped. If a part changes the "
    "gradient in its `estimate`, or the model's data changed during the run, the proof does not apply. "
    "Otherwise this is a bug in pdmp: please report it, with the model."
)
_CRAWLING = (
    "ProvedBound has enclosed 100,000 windows without an event. The gradient may have a pole here, or be "
    "written so that its enclosure is useless, as x / x is. Rewrite the model, or use AdaptiveBound()."
)


@attrs.define(eq=False)
class ProvedMemory:
    """The current enclosure, the next window's length, and the windows in all and since the last event."""

    enclosure: Enclosure
    window: float = 1.0
    windows: int = 0
    idle_windows: int = 0


@attrs.frozen
class ProvedBound(BoundStrategy[ProvedMemory]):
    """A bound that cannot fail, with nothing to tune.

    It evaluates the gradient's graph on a whole window of the flow at once, in an arithmetic that keeps a
    sure remainder. The model must be a torch function that can be compiled, the flow must be straight or
    elliptic, and the rate must be one of the shipped exact ones. Anything else raises `CompositionError`.
    """

    asserted = True
    two_sided = True

    def init(self, ray: Ray) -> ProvedMemory:
        return ProvedMemory(ray.new_enclosure())

    def plan(self, ray: Ray, memory: ProvedMemory, envelope: Envelope) -> None:
        memory.windows += 1
        memory.idle_windows = memory.idle_windows + 1 if ray.travelled > 0.0 else 0
        if memory.idle_windows > _MOST_IDLE_WINDOWS:
            raise TargetError(_CRAWLING)
        horizon = min(memory.window, ray.reach)
        enclosure = memory.enclosure
        ray.enclose(horizon, enclosure)
        envelope.between(enclosure.intercept, enclosure.slope, enclosure.radius, horizon)
        if memory.windows < _WINDOWS_PER_AUDIT or memory.windows % _WINDOWS_PER_AUDIT == 0:
            envelope.drop_lower_lines()
        sure, doubt = _masses(enclosure, horizon)
        growth = _growth(sure, doubt)
        # A window that was cut short says nothing against a longer one.
        if horizon == memory.window or growth < 1.0:
            memory.window = growth * horizon
        if not doubt < _MOST_DOUBT:
            ray.refuse(horizon)

    def observe(self, memory: ProvedMemory, proposal: Probe, accepted: bool) -> None:
        enclosure = memory.enclosure
        is_outside = False
        for k in range(len(proposal.rates)):
            centre = enclosure.intercept[k] + enclosure.slope[k] * proposal.time
            is_outside |= abs(proposal.rates[k] - centre) > enclosure.radius[k]
        if is_outside:
            raise BoundViolationError(_VIOLATION)

    def event_time_guarantee(self) -> str:
        return "proved" if type(self).plan is ProvedBound.plan else "asserted"

    def effort(self) -> float:
        return _EFFORT

    def coordinates(self) -> Coordinates:
        return "affine"

    def check(self, simulator: Composition) -> None:
        require_known_rate(simulator.rate)
        degree_of(simulator.dynamics)

    def check_model(self, oracle: Oracle, dynamics: Dynamics) -> None:
        oracle.gradient_enclosure(degree_of(dynamics))
        if oracle.model.has_boundary:
            oracle.surface_enclosure(degree_of(dynamics))


def _masses(enclosure: Enclosure, horizon: float) -> tuple[float, float]:
    """About how many proposals in the window lie under the lower lines, and how many between the two."""
    lower = 0.0
    upper = 0.0
    total = 0.0  # finite only if every term is
    for k in range(len(enclosure.radius)):
        radius = enclosure.radius[k]
        left = enclosure.intercept[k]
        right = left + enclosure.slope[k] * horizon
        lower += max(left - radius, 0.0) + max(right - radius, 0.0)
        upper += max(left + radius, 0.0) + max(right + radius, 0.0)
        total += right + radius
    if not abs(total) < math.inf:
        return 0.0, math.inf
    return 0.5 * lower * horizon, 0.5 * (upper - lower) * horizon


def _growth(sure: float, doubt: float) -> float:
    """The factor on a window that would bring it to the aims. Its doubt grows about as its fourth power."""
    if doubt == math.inf:
        return _LEAST_SHARE
    # The doubt beyond the first event is never met.
    met = doubt / max(sure, 1.0)
    strain = max(met / _DOUBT, (sure / _EVENTS) ** 2, _MOST_GROWTH**-4)
    return max(1.0 / math.sqrt(math.sqrt(strain)), _LEAST_SHARE)
