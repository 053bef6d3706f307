"""The one event loop. Both engines run this source, and it names no concrete component."""

import math
from typing import Any

import attrs

from pdmp.bounds.base import BoundStrategy
from pdmp.bounds.envelope import Envelope
from pdmp.bounds.ray import Probe, Ray
from pdmp.engine.recording import EventLog, Grid
from pdmp.events.base import EventKernel
from pdmp.state import Event, State
from pdmp.vectors import copy

# Why `advance` returned.
GOING, VIOLATED, BLOCKED, ESCAPED, NO_WINDOW = range(5)

NEVER = 2**62
_ROUNDING = 1.0 + 1e-9  # an exact bound may fall this far short of the rate
_MOST_REJECTIONS = 1000  # in one window; past it the bound is plainly loose, and a shorter window is tried


@attrs.define(eq=False)
class Limits:
    """Where `advance` pauses. A pause never changes the path."""

    events: int = NEVER
    gradients: int = NEVER
    time: float = math.inf
    steps: int = NEVER


@attrs.define(eq=False)
class Process:
    """Everything about one chain that the loop reads or writes."""

    ray: Ray
    bound: BoundStrategy
    kernel: EventKernel
    memory: Any  # the bound's
    envelope: Envelope
    proposal: Probe
    thinned: Event
    timed: Event
    log: EventLog
    grid: Grid
    limits: Limits = attrs.Factory(Limits)
    time: float = 0.0
    steps: int = 0
    events: int = 0
    proposals: int = 0
    bound_violations: int = 0
    missed_events: float = 0.0
    alarm: float = math.nan  # the time left until the timed event; NaN until it is drawn
    caution: float = math.inf  # a limit on windows that a refusal halves and progress doubles
    planned: bool = False
    rejections: int = 0  # in the current window

    def advance(self) -> int:
        """Simulate until a limit, a full recorder or a failure."""
        limits, status = self.limits, GOING
        while (
            status == GOING
            and self.steps < limits.steps
            and self.events < limits.events
            and self.ray.gradient_evaluations < limits.gradients
            and self.time < limits.time
            and not (self.log.is_full() or self.grid.is_full())
        ):
            self.steps += 1
            status = self._thin() if self.planned else self._plan()
        return status

    def place(self, state: State) -> None:
        """Put the particle somewhere else. The bound keeps what it has learned, and the counts go on."""
        self.ray.state.assign(state)
        self.planned, self.alarm, self.caution = False, math.nan, math.inf
        self.ray.probe.time, self.ray.travelled = math.nan, 0.0

    def _plan(self) -> int:
        ray, envelope = self.ray, self.envelope
        if math.isnan(self.alarm):
            # Drawn once for each event: windows depend on it, so drawing again would be biased.
            self.alarm = ray.switching.clock(ray.memory, ray.state, ray.rng, self.timed)
        self.rejections = 0
        if self.alarm <= 0.0:
            envelope.constant(0.0, 0.0)
            envelope.open()
            self.planned = True
            return GOING
        ray.reach = min(self.alarm, self.caution, ray.dynamics.reach(ray.state))
        ray.refused, envelope.horizon = math.inf, math.nan
        self.bound.plan(ray, self.memory, envelope)
        if ray.refused == math.inf:
            envelope.horizon = ray.reach if envelope.horizon > ray.reach else envelope.horizon
            if not 0.0 < envelope.horizon < math.inf:
                return NO_WINDOW
            if envelope.open() < math.inf:
                self.planned = True
                return GOING
        return self._back_off(min(ray.refused, envelope.horizon) if envelope.horizon > 0.0 else ray.refused)

    def _thin(self) -> int:
        ray, envelope, proposal = self.ray, self.envelope, self.proposal
        t = envelope.propose(ray.rng)
        event, happens = self.timed, envelope.horizon >= self.alarm
        if t == math.inf:
            t = envelope.horizon
        else:
            self.proposals += 1
            ray.resample()
            ray.measure(t, proposal)
            if math.isnan(proposal.total):
                return BLOCKED if math.isnan(ray.rate(0.0)) else self._back_off(t)
            event, happens = self.thinned, envelope.level < proposal.total
            self.bound.observe(self.memory, proposal, happens)
            if proposal.total > _ROUNDING * envelope.height:
                return self._redo()
            if happens:
                self._accept()
            elif self.rejections < _MOST_REJECTIONS:
                self.rejections += 1
                return GOING
            else:
                self.caution = 0.25 * envelope.horizon
        self._move(t)
        if happens:
            self._jump(event)
        return GOING if self.time < 1e150 else ESCAPED

    def _back_off(self, t: float) -> int:
        """Plan again with half of a window that ended at `t`, unless that cannot move the particle."""
        state, size, speed = self.ray.state, 1e-280, 0.0
        for i in range(len(state.position)):
            size, speed = max(size, abs(state.position[i])), max(speed, abs(state.velocity[i]))
        self.planned, self.caution = False, 0.5 * t
        return GOING if self.caution * speed > 2e-15 * size else BLOCKED

    def _redo(self) -> int:
        self.bound_violations += 1
        # Proposals fall at the envelope's rate, so this sum estimates the whole area of the rate above it.
        self.missed_events += self.proposal.total / self.envelope.height - 1.0
        if self.bound.asserted:
            return VIOLATED
        envelope, horizon = self.envelope, self.envelope.horizon
        self.bound.repair(self.ray, self.memory, envelope, self.proposal)
        envelope.horizon = min(envelope.horizon, horizon)
        return GOING if envelope.open() < math.inf else self._back_off(horizon)

    def _accept(self) -> None:
        """Pick the clock that rang, and hand the proposal's gradient on to the kernel and the next window."""
        proposal, probe = self.proposal, self.ray.probe
        # Given acceptance, the level is uniform below the total rate, so it serves for this choice too.
        level, chosen = self.envelope.level, 0
        for k in range(len(proposal.rates)):
            # With no branch on the sign, which is a coin toss.
            rate = max(proposal.rates[k], 0.0)
            chosen = max(chosen, k * (rate > 0.0))
            level -= rate
            if level < 0.0:
                break
        d = len(probe.gradient)
        self.thinned.coordinate = chosen if chosen < d else chosen % d
        probe.state.assign(proposal.state)
        copy(proposal.gradient, probe.gradient)
        probe.time, probe.potential = proposal.time, proposal.potential

    def _move(self, t: float) -> None:
        ray, probe = self.ray, self.ray.probe
        self.grid.record(ray.dynamics, ray.state, self.time, t)
        if probe.time == t:
            probe.time = 0.0
        else:
            ray.dynamics.flow(ray.state, t, probe.state)
            probe.time = math.nan
        ray.state.assign(probe.state)
        self.time += t
        ray.travelled += t
        self.alarm -= t
        self.caution *= 2.0
        self.planned = False

    def _jump(self, event: Event) -> None:
        ray, before = self.ray, self.ray.probe.state
        self.kernel.jump(ray.state, event, ray.rng)
        moved = False
        for i in range(len(before.position)):
            moved |= ray.state.position[i] != before.position[i]
        if moved:
            ray.probe.time = math.nan
        self.log.record(self.time, before, ray.state)
        self.events += 1
        self.alarm, ray.travelled = math.nan, 0.0
