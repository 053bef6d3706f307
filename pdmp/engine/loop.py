"""The one event loop. Both engines run this source, and it names no concrete component."""

import math

import attrs
import numpy as np

from pdmp._utils.vectors import copy
from pdmp.bounds.base import BoundStrategy
from pdmp.bounds.envelope import Envelope
from pdmp.bounds.ray import Probe, Ray
from pdmp.engine.parts import Parts
from pdmp.engine.recorders import FlowRecorder, StepRecorder, recorder_for
from pdmp.engine.recording import DrawGrid, EventLog, KindCounts
from pdmp.events.base import EventKernel
from pdmp.state import NO_EVENT, Event, State

# Why `advance` returned.
GOING = 0  # it reached a limit or filled a recorder, and can go on
VIOLATED = 1  # the rate exceeded an asserted bound
BLOCKED = 2  # no window is short enough for the rate to be finite and bounded in it
ESCAPED = 3  # time ran away without an event
NO_WINDOW = 4  # the bound set no horizon
BAD_JUMP = 5  # the kernel left a state that is not finite
BAD_CLOCK = 6  # the rate's clock gave NaN

NEVER = 2**62  # a count that no run reaches, and to which more can be added within an int64
ROUNDING = 1.0 + 1e-9  # an exact bound may fall this far short of the rate
_MOST_REJECTIONS = 1000  # in one window; past it the bound is plainly loose, and a shorter window is tried
END_OF_TIME = 1e150  # the square of a larger time or distance would overflow
RESOLUTION = 2e-15  # a step of less than this share of the position is lost in rounding
_TINY = 1e-280  # stands in for the size of a position of zero


@attrs.define(eq=False)
class Limits:
    """Where `advance` pauses. A pause never changes the path."""

    events: int = NEVER
    gradients: int = NEVER
    time: float = math.inf
    steps: int = NEVER


@attrs.define(eq=False)
class Process:
    """Everything about one chain that the loop reads or writes.

    Attributes
    ----------
    ray
        The particle, and the rate ahead of it.
    envelope, has_window
        The bound on the rate over the current window, and whether there is a current window.
    proposal
        What was measured at the latest proposed time.
    thinned_event, timed_event
        What the kernel is told at an accepted proposal, and at a ring of the rate's `clock`.
    time_to_clock
        The time left until the timed event; NaN until it is drawn.
    max_window
        A limit on windows, which a refusal halves and each move doubles.
    steps
        Plans and proposals so far.
    rejections
        Those in the current window.
    """

    ray: Ray
    bound: BoundStrategy
    kernel: EventKernel
    bound_memory: object
    envelope: Envelope
    proposal: Probe
    thinned_event: Event
    timed_event: Event
    log: EventLog
    grid: DrawGrid
    recorder: FlowRecorder | StepRecorder
    kind_counts: KindCounts = attrs.Factory(KindCounts)
    limits: Limits = attrs.Factory(Limits)
    time: float = 0.0
    steps: int = 0
    events: int = 0
    proposals: int = 0
    bound_violations: int = 0
    missed_events: float = 0.0
    time_to_clock: float = math.nan
    max_window: float = math.inf
    has_window: bool = False
    rejections: int = 0

    @classmethod
    def build(cls, parts: Parts, ray: Ray, grid: DrawGrid) -> "Process":
        """A process at time zero. Runs in Python."""
        recorder = recorder_for(parts, ray.state, grid)
        recorded = recorder.path_state(ray.state)
        return cls(
            ray=ray,
            bound=parts.bound,
            kernel=parts.kernel,
            bound_memory=parts.bound.init(ray),
            envelope=Envelope.empty(ray.size, parts.bound.two_sided and not parts.kernel.reads_gradient()),
            proposal=Probe(ray.state.copy(), np.zeros(len(ray.state.position)), np.zeros(ray.size)),
            thinned_event=Event(parts.rate.kind(), 0, ray.probe.gradient),
            timed_event=Event(parts.rate.kind(), 0, ray.probe.gradient),
            log=EventLog(len(recorded.position) + len(recorded.extra)),
            grid=grid,
            recorder=recorder,
        )

    def advance(self) -> int:
        """Simulate until a limit, a full recorder or a failure."""
        status = GOING
        while status == GOING and not self._must_pause():
            self.steps += 1
            status = self._thin() if self.has_window else self._plan()
            self.ray.collect()
        return status

    def place(self, state: State) -> None:
        """Put the particle somewhere else. The bound keeps what it has learned, and the counts go on."""
        self.ray.state.assign(state)
        self.recorder.on_place(state)
        self.ray.probe.time = math.nan
        self.ray.travelled = 0.0
        self.has_window = False
        self.time_to_clock = math.nan
        self.max_window = math.inf

    def learned(self) -> object:
        """What the bound has learned, which another run of this process may take over. Runs in Python."""
        return self.bound_memory

    def time_per_pass(self) -> float:
        """The mean time in which events have cost about a pass over the state: one does. Runs in Python."""
        return self.time / max(self.events, 1)

    def whole_envelope(self) -> Envelope:
        """The bound on the total rate, from now on. Runs in Python, just after a window has opened."""
        return self.envelope

    def rate_ahead(self, t: float) -> float:
        """The total rate that `whole_envelope` bounds, at the time `t` from now. Runs in Python."""
        ray = self.ray
        probe = Probe(ray.state.copy(), np.zeros(len(ray.state.position)), np.zeros(ray.size))
        ray.resample()
        ray.measure(t, probe)
        return probe.total

    def _plan(self) -> int:
        """Bound the rate over a window that ends no later than the timed event."""
        ray = self.ray
        envelope = self.envelope
        if math.isnan(self.time_to_clock):
            # Drawn once for each event: windows depend on it, so drawing again would be biased.
            self.timed_event.needs_gradient = False
            self.time_to_clock = ray.switching.clock(ray.memory, ray.state, ray.rng, self.timed_event)
            if math.isnan(self.time_to_clock):
                return BAD_CLOCK
        self.rejections = 0
        if self.time_to_clock <= 0.0:
            envelope.constant(0.0, 0.0)
            return self._open_window(0.0)
        ray.reach = min(self.time_to_clock, self.max_window, ray.dynamics.reach(ray.state))
        ray.refused = math.inf
        envelope.horizon = math.nan
        envelope.drop_lower_lines()
        self.bound.plan(ray, self.bound_memory, envelope)
        if ray.refused < math.inf:
            return self._back_off(
                min(ray.refused, envelope.horizon) if envelope.horizon > 0.0 else ray.refused
            )
        if envelope.horizon > ray.reach:
            envelope.horizon = ray.reach
        if not 0.0 < envelope.horizon < math.inf:
            return NO_WINDOW
        return self._open_window(envelope.horizon)

    def _thin(self) -> int:
        """One step of Poisson thinning: Algorithm 2 of Corbella, Spencer and Roberts (2022)."""
        # Propose a time from the Poisson process whose rate is the bound.
        t = self.envelope.propose(self.ray.rng)
        if t == math.inf:
            return self._cross_window()

        # Under a lower bound on the rate, it is accepted whatever the rate is.
        clock = self.envelope.sure_clock()
        if clock >= 0:
            return self._take_event(clock, t)

        # Accept it with probability rate / bound.
        rate = self._rate_at(t)
        if math.isnan(rate):
            return BLOCKED if math.isnan(self.ray.rate(0.0)) else self._back_off(t)
        accepted = self.envelope.accepts(rate, self.ray.rng)
        self.bound.observe(self.bound_memory, self.proposal, accepted)
        if self.proposal.total > ROUNDING * self.envelope.height:
            return self._repair_bound()
        if not accepted:
            return self._reject(t)

        # Choose a clock in proportion to its rate, flow to the event, and jump.
        self._keep_gradient()
        return self._take_event(self._choose_clock(), t)

    def _take_event(self, clock: int, t: float) -> int:
        d = len(self.proposal.gradient)
        self.thinned_event.clock = clock
        self.thinned_event.coordinate = clock if clock < d else clock % d
        status = self._move(t)
        return status or self._jump(self.thinned_event)

    def _must_pause(self) -> bool:
        limits = self.limits
        return not (
            self.steps < limits.steps
            and self.events < limits.events
            and self.ray.gradient_evaluations < limits.gradients
            and self.time < limits.time
            and not self.log.is_full()
            and not self.grid.is_full()
        )

    def _open_window(self, horizon: float) -> int:
        """Begin proposals under the envelope, unless it is not finite."""
        self.has_window = self.envelope.open() < math.inf
        return GOING if self.has_window else self._back_off(horizon)

    def _back_off(self, t: float) -> int:
        """Plan again with half of a window that ended at `t`, unless that cannot move the particle."""
        state = self.ray.state
        size = _TINY
        speed = 0.0
        for i in range(len(state.position)):
            size = max(size, abs(state.position[i]))
            speed = max(speed, abs(state.velocity[i]))
        self.has_window = False
        self.max_window = 0.5 * t
        return GOING if self.max_window * speed > RESOLUTION * size else BLOCKED

    def _cross_window(self) -> int:
        """With no proposal left, flow to the window's end, where the timed event may be."""
        clock_rings = self.envelope.horizon >= self.time_to_clock
        status = self._move(self.envelope.horizon)
        if status != GOING or not clock_rings:
            return status
        if self.timed_event.kind == NO_EVENT:
            self.timed_event.kind = self.thinned_event.kind
            self.time_to_clock = math.nan
            return GOING
        if self.timed_event.needs_gradient:
            self.ray.resample()
            self.ray.rate(0.0)
        return self._jump(self.timed_event)

    def _rate_at(self, t: float) -> float:
        self.proposals += 1
        self.ray.resample()
        self.ray.measure(t, self.proposal)
        return self.proposal.total

    def _repair_bound(self) -> int:
        """Count a violation, and redo the window under a safer envelope."""
        envelope = self.envelope
        self.bound_violations += 1
        # Proposals fall at the envelope's rate, so this sum estimates the whole area of the rate above it.
        self.missed_events += self.proposal.total / envelope.height - 1.0
        if self.bound.asserted:
            return VIOLATED
        horizon = envelope.horizon
        self.bound.repair(self.ray, self.bound_memory, envelope, self.proposal)
        envelope.horizon = min(envelope.horizon, horizon)
        return self._open_window(horizon)

    def _reject(self, t: float) -> int:
        if self.bound.should_replan(self.bound_memory, self.proposal):
            self._keep_gradient()
            return self._move(t)
        if self.rejections < _MOST_REJECTIONS:
            self.rejections += 1
            return GOING
        self.max_window = 0.25 * self.envelope.horizon  # the move doubles it, to half of this window
        return self._move(t)

    def _choose_clock(self) -> int:
        rates = self.proposal.rates
        envelope = self.envelope
        # Given acceptance, the level is uniform below the total rate, so it serves for this choice too.
        level = envelope.level
        # The levels below the lower bounds have been dealt with, so the choice is among what is left.
        for k in range(len(envelope.lower)):
            level -= envelope.sure_rate(k)
        chosen = 0
        for k in range(len(rates)):
            sure = envelope.sure_rate(k) if k < len(envelope.lower) else 0.0
            # With no branch on the sign, which is a coin toss.
            rate = max(rates[k] - sure, 0.0)
            chosen = max(chosen, k * (rate > 0.0))
            level -= rate
            if level < 0.0:
                break
        return chosen

    def _keep_gradient(self) -> None:
        """Hand the proposal's gradient on to the kernel and the next window."""
        probe = self.ray.probe
        probe.state.assign(self.proposal.state)
        copy(self.proposal.gradient, probe.gradient)
        probe.time = self.proposal.time
        probe.potential = self.proposal.potential

    def _move(self, t: float) -> int:
        """Flow for the time `t`, which ends the window."""
        ray = self.ray
        probe = ray.probe
        self.recorder.on_flow(self.grid, ray.state, self.time, t)
        if probe.time == t:
            probe.time = 0.0  # the particle arrives where the gradient is known
        else:
            ray.flow(t, probe.state)
            probe.time = math.nan
        ray.state.assign(probe.state)
        self.time += t
        ray.travelled += t
        self.time_to_clock -= t
        self.max_window *= 2.0
        self.has_window = False
        return GOING if self.time < END_OF_TIME else ESCAPED

    def _jump(self, event: Event) -> int:
        ray = self.ray
        before = ray.probe.state
        rung = event.kind
        self.kernel.jump(ray.state, event, ray.rng)
        moved = False
        total = 0.0  # finite only if every term is
        for i in range(len(before.position)):
            moved |= ray.state.position[i] != before.position[i]
            total += ray.state.position[i] + ray.state.velocity[i]
        if not abs(total) < math.inf:
            ray.state.assign(before)
            return BAD_JUMP
        if moved:
            ray.probe.time = math.nan
        self.recorder.on_event(self.grid, self.log, self.time, event.kind, before, ray.state)
        self.kind_counts.add(event.kind)
        event.kind = rung  # the kernel may have changed it, to say what came of the event
        self.events += 1
        self.time_to_clock = math.nan
        ray.travelled = 0.0
        return GOING
