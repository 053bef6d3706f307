"""A bound with nothing to tune."""

from typing import Any

import attrs
import numpy as np

from pdmp.arrays import Floats
from pdmp.bounds.base import BoundStrategy
from pdmp.bounds.envelope import Envelope
from pdmp.bounds.ray import Probe, Ray

_SAFETY = 2.5  # the slack is this many times the worst recent gap between a rate and its chord
_MEMORY = 2000.0  # proposals over which that worst gap is forgotten
_LEAST_SLACK, _FIRST_SLACK, _MOST_SLACK = 0.01, 0.3, 3.0
_PROBES = 0.03  # proposals in each window on top of the chords, so that a zero envelope is checked too
_EVENTS = 3.0  # a window holds no more than about this many events at the current rate
_MOST_PROPOSALS = 16.0
_DEFECT = 0.05  # how far, in nats, the potential may stray from what the chords and their slack allow
_STRIDE = 0.3  # on a long run without events, a window is this share of the run so far


@attrs.define(eq=False)
class _Memory:
    left: Floats
    right: Floats
    unit: Floats  # what each rate's slack is measured in, for the current window
    slack: Floats
    window: float = 1.0
    horizon: float = 1.0  # of the current window
    refused: bool = False  # the last window was
    updates: int = 0
    proposals: int = 0

    def nudge(self, direction: float) -> None:
        """Lengthen or shorten the usual window, by steps that shrink from a half to a hundredth."""
        self.updates += 1
        step = 1.0 + max(0.01, 5.0 / (10.0 + self.updates))
        self.window = self.window * step if direction > 0.0 else self.window / step


@attrs.frozen
class AdaptiveBound(BoundStrategy):
    """A chord between the ends of a window for each signed rate, plus slack learned from the run.

    A window costs one gradient, since its start is known. Its length balances empty windows against
    rejected proposals. Each rate's slack follows the worst gap that recent proposals saw between that rate
    and its chord. A window is refused, and halved, if the rate climbs steeply in it, or if the change in the
    potential shows that the chords miss something.
    """

    def init(self, ray: Ray) -> _Memory:
        return _Memory(
            np.zeros(ray.size), np.zeros(ray.size), np.ones(ray.size), np.full(ray.size, _FIRST_SLACK)
        )

    def plan(self, ray: Ray, memory: _Memory, envelope: Envelope) -> None:
        rate = ray.signed(0.0, memory.left)
        potential, power = ray.probe.potential, ray.probe.power()
        horizon = _horizon(memory, rate, ray)
        ray.signed(horizon, memory.right)
        allowance = _chords(memory, envelope, horizon)

        trusted = envelope.mass() < _MOST_PROPOSALS
        if ray.has_potential:
            end = ray.probe.potential
            defect = end - potential - 0.5 * horizon * (power + ray.probe.power())
            # The last term leaves room for a model that rounds to float32.
            trusted = trusted and abs(defect) < _DEFECT + 0.5 * allowance + 1e-6 * abs(end)
        if horizon > memory.window:
            # A long stride may cross a plain, but the slack was learned on windows of the usual length.
            for k in range(ray.size):
                trusted = trusted and not memory.left[k] < 0.0 < memory.right[k]
        elif not trusted:
            memory.nudge(-1.0)
        memory.refused = not trusted
        if not trusted:
            ray.refuse(horizon)

    def observe(self, memory: _Memory, proposal: Probe, accepted: bool) -> None:
        memory.proposals += 1
        keep = 1.0 - 1.0 / min(_MEMORY, 30.0 + 0.5 * memory.proposals)
        share = proposal.time / memory.horizon
        for k in range(len(memory.slack)):
            gap = abs(proposal.rates[k] - memory.left[k] - share * (memory.right[k] - memory.left[k]))
            needed = min(_SAFETY * gap / memory.unit[k], _MOST_SLACK)
            memory.slack[k] = max(needed, keep * memory.slack[k], _LEAST_SLACK)
        if not accepted and 0.25 * memory.window < memory.horizon <= memory.window:
            memory.nudge(-1.0)

    def check(self, simulator: Any) -> None:
        self.require_exact_rate(simulator)


def _horizon(memory: _Memory, rate: float, ray: Ray) -> float:
    was_empty = ray.travelled > 0.0 and not memory.refused
    if was_empty and (
        memory.horizon == memory.window or (memory.horizon > memory.window and memory.updates < 100)
    ):
        memory.nudge(1.0)
    horizon = max(memory.window, _STRIDE * ray.travelled)
    if rate * horizon > _EVENTS:
        horizon = _EVENTS / rate
    memory.horizon = min(horizon, ray.reach)
    return memory.horizon


def _chords(memory: _Memory, envelope: Envelope, horizon: float) -> float:
    """Set the envelope, and return the area that the slack adds to the signed rates."""
    size, change = len(memory.left), 0.0
    for k in range(size):
        memory.unit[k] = abs(memory.right[k] - memory.left[k])
        change += memory.unit[k]
    # A rate that changes much bends much. The common term covers one that comes back to where it began.
    common, total = (change + 1.0 / horizon) / size, 0.0
    envelope.chords(memory.left, memory.right, horizon)
    for k in range(size):
        memory.unit[k] += common
        slack = memory.slack[k] * memory.unit[k]
        envelope.intercept[k] += slack
        total += slack
    envelope.lift(_PROBES / horizon)
    return total * horizon
