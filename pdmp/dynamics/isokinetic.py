"""Hamiltonian motion at a constant speed, by a splitting integrator whose steps adapt locally."""

import math

import attrs
import numpy as np

from pdmp._utils.arguments import positive, require_count
from pdmp._utils.arrays import Floats
from pdmp._utils.vectors import combine, copy
from pdmp.component import Composition
from pdmp.density.evaluator import Evaluator
from pdmp.dynamics.base import Dynamics
from pdmp.dynamics.step_size import StepSize
from pdmp.errors import CompositionError
from pdmp.state import DIVERGED, ENERGY_ERROR, State
from pdmp.traits import Traits

_OUTER_KICK = 0.2113  # the share of a step in its first and last kick. It did best in our trials
_TOLERANCE = 1.5  # in nats, on the energy within one step. Beyond it the step is taken in halves
_QUIET = 0.02  # an error in one step that does not count against its length
_DIVERGENT = 1000.0  # an error in energy, as in Stan
_HALVINGS_AT_A_JUMP = 1  # the most, if the model may have one, since no halving would remove it
# At a wall a step is halved this often, in case it was only too long, and then turns round.
_HALVINGS_AT_A_WALL = 2
_SLOTS = 4  # states in memory: the start, the current one, the next, and one to check reversibility

# What came of a step.
_TAKEN = 0
_BLOCKED = 1  # by a wall, or since it could not be retraced
_FAILED = 2
_ROUGH = 3  # the energy varied by too much, so the parts must be shorter


@attrs.define(eq=False)
class Integration:
    """One chain's memory: a few states with their gradients, and the step.

    Attributes
    ----------
    start, end
        The slots of the last stretch's two ends, at one of which the next begins.
    error
        The change in energy over the last step.
    work
        The steps of the current stretch, halved and repeated ones included.
    obstructions, flown
        The steps so far that a wall turned back, or that a jump kept rough, and the time of all steps.
    room
        For the funnel's arithmetic. The states are in its straightened coordinates.
    """

    positions: Floats
    velocities: Floats
    gradients: Floats
    potentials: Floats
    step: StepSize
    start: int = 0
    end: int = 1
    error: float = 0.0
    work: int = 0
    obstructions: int = 0
    flown: float = 0.0
    room: Floats = attrs.Factory(lambda: np.zeros((0, 0)))


@attrs.frozen
class IsokineticDynamics(Dynamics[Integration]):
    """The gradient turns the velocity downhill, and the flow keeps the target by itself.

    This is the flow of Robnik, Cohn-Gordon and Seljak (2025), with two idle coordinates added so that it
    works in any dimension. It is numerical, so it adds its error in energy to the extra state for a
    `MetropolisTest`. A step that errs by too much is taken in halves, as in WALNUTS. If the way back
    would not be halved alike, or if the step meets a wall, the particle turns round instead.

    Parameters
    ----------
    step
        The longest step, which takes two gradients. In a unit of time a coordinate moves by about one.
    most_steps
        In one call of `flow`, which falls short of its duration if it would need more.
    most_halvings
        Of one step. After ten, it costs thousands of gradients.
    adapts
        Whether the step adapts towards an acceptance of 80%. That is for warm-up, since it biases the draws.
    """

    traits = Traits(needs_potential=True, follows_funnels=True)

    step: float = attrs.field(default=1.0, validator=positive)
    most_steps: int = attrs.field(default=1000, validator=lambda _, __, n: require_count("most_steps", n, 1))
    most_halvings: int = attrs.field(
        default=10, validator=lambda _, __, n: require_count("most_halvings", n, 0)
    )
    adapts: bool = attrs.field(default=False, converter=bool)

    def init(self, target: Evaluator) -> Integration:
        shape = (_SLOTS, target.dimension)
        return Integration(
            positions=np.full(shape, np.nan),
            velocities=np.zeros(shape),
            gradients=np.zeros(shape),
            potentials=np.zeros(_SLOTS),
            step=StepSize(float(self.step)),
            room=target.preconditioner.funnel.room(),
        )

    def flow(self, state: State, duration: float, out: State) -> None:
        memory = self.memory
        longest = memory.step.current if self.adapts else self.step
        steps = max(math.ceil(min(duration / longest, self.most_steps)), 1)
        step = min(duration / steps, longest)
        here = self._load(state)
        error = 0.0
        smooth_error = 0.0  # that of the steps that met no wall or jump
        smooth = 0
        quiet = 0
        memory.work = 0
        for _ in range(steps):
            there = _free_slot(memory.start, here, here)
            obstructions = memory.obstructions
            outcome = self._step(here, there, step)
            memory.flown += step
            if outcome == _FAILED:
                out.extra[DIVERGED] = 1.0
                error = smooth_error = math.inf
                break
            if outcome == _BLOCKED:
                velocity = memory.velocities[here]
                combine(-1.0, velocity, 0.0, velocity, velocity)
                continue
            error += memory.error
            here = there
            if memory.obstructions == obstructions:
                smooth_error += memory.error
                smooth += 1
                quiet += abs(memory.error) < _QUIET
        memory.end = here
        copy(self._position(here), out.position)
        copy(memory.velocities[here], out.velocity)
        out.extra[ENERGY_ERROR] += error
        if self.adapts:
            # No step is short enough to undo a small jump, so it also serves if most are nearly exact.
            good = max(math.exp(-max(smooth_error, 0.0)) * smooth, quiet)
            # Steps that were halved or obstructed count against the acceptance.
            memory.step.update(good / memory.work, duration > longest)

    def residual(self, position: Floats, potential: float, gradient: Floats) -> float:
        gradient[:] = 0.0
        return 0.0

    def check(self, simulator: Composition) -> None:
        if not simulator.traits.adjusted:
            raise CompositionError(
                "IsokineticDynamics is numerical, so it needs the kernel MetropolisTest()."
            )

    def _load(self, state: State) -> int:
        """Put the state in a slot, where its gradient may be known already."""
        memory = self.memory
        if _are_equal(state.position, self._position(memory.end)):
            memory.start = memory.end
        elif not _are_equal(state.position, self._position(memory.start)):
            if self._has_funnel():
                funnel = self.target.preconditioner.funnel
                funnel.straighten(state.position, memory.positions[memory.start], memory.room)
            else:
                copy(state.position, memory.positions[memory.start])
            self._evaluate(memory.start)
        copy(state.velocity, memory.velocities[memory.start])
        return memory.start

    def _has_funnel(self) -> bool:
        return self.memory.room.size > 0

    def _position(self, slot: int) -> Floats:
        """That of a slot, in the process's coordinates. The next call may overwrite it."""
        if not self._has_funnel():
            return self.memory.positions[slot]
        self.target.preconditioner.funnel.place(self.memory.positions[slot], self.memory.room)
        return self.memory.room[0]

    def _step(self, here: int, there: int, step: float) -> int:
        """Take one step, in as few equal parts as keep the energy steady."""
        may_jump = self.target.has_boundary
        most = self._halvings_allowed()
        work = self.memory.work
        for halvings in range(most + 1):
            outcome = self._integrate(
                here, there, step, halvings, _TOLERANCE if halvings < most else math.inf
            )
            is_jump = may_jump and halvings == most and not abs(self.memory.error) < _TOLERANCE
            if outcome == _BLOCKED or is_jump:
                self.memory.obstructions += 1
                self.memory.work = work + 1  # no shorter step would have done better
            if outcome == _BLOCKED:
                return _BLOCKED
            if outcome == _TAKEN:
                spare = _free_slot(self.memory.start, here, there)
                for fewer in range(halvings):
                    if self._integrate(there, spare, -step, fewer, _TOLERANCE) != _ROUGH:
                        return _BLOCKED
                return _TAKEN if self.memory.error < _DIVERGENT or may_jump else _FAILED
        return _BLOCKED if may_jump else _FAILED

    def _halvings_allowed(self) -> int:
        return (
            min(self.most_halvings, _HALVINGS_AT_A_JUMP) if self.target.has_boundary else self.most_halvings
        )

    def _integrate(self, source: int, slot: int, step: float, halvings: int, tolerance: float) -> int:
        """Take a step in equal parts. Give up as soon as the energy has varied by too much."""
        parts = 2**halvings
        memory = self.memory
        h = step / parts
        error = 0.0
        lowest = 0.0
        highest = 0.0
        copy(memory.positions[source], memory.positions[slot])
        copy(memory.velocities[source], memory.velocities[slot])
        for _ in range(parts):
            memory.work += 1
            error -= memory.potentials[source]
            error += self._kick_and_drift(slot, memory.gradients[source], _OUTER_KICK * h, 0.5 * h)
            if not self._evaluate(slot):
                return self._without_potential(slot, halvings)
            error += self._kick_and_drift(
                slot, memory.gradients[slot], (1.0 - 2.0 * _OUTER_KICK) * h, 0.5 * h
            )
            if not self._evaluate(slot):
                return self._without_potential(slot, halvings)
            error += self._kick_and_drift(slot, memory.gradients[slot], _OUTER_KICK * h, 0.0)
            error += memory.potentials[slot]
            lowest = min(lowest, error)
            highest = max(highest, error)
            if math.isnan(error) or highest - lowest >= tolerance:
                return _ROUGH
            source = slot
        memory.error = error
        return _TAKEN

    def _without_potential(self, slot: int, halvings: int) -> int:
        """What comes of a step that has reached a point where the potential is not finite."""
        may_have_walls = self.target.hides_walls or self.target.has_boundary
        is_wall = may_have_walls and self.memory.potentials[slot] == math.inf
        return (
            _BLOCKED if is_wall and halvings >= min(_HALVINGS_AT_A_WALL, self._halvings_allowed()) else _ROUGH
        )

    def _kick_and_drift(self, slot: int, g: Floats, kick: float, drift: float) -> float:
        """Let `g` turn the velocity for the time `kick`, move for `drift`, and return the kinetic gain."""
        x = self.memory.positions[slot]
        v = self.memory.velocities[slot]
        squared = 0.0
        power = 0.0
        for i in range(len(v)):
            squared += g[i] * g[i]
            power += g[i] * v[i]
        # The velocity is on a sphere of radius sqrt(n) in n dimensions. Going back in time reverses the pull.
        n = len(v) + 2.0
        pull = math.copysign(math.sqrt(n * squared) + 1e-300, kick)
        per_pull = 1.0 / pull
        cosine = -power * per_pull
        angle = kick * pull / (n - 1.0)
        decay = math.exp(-angle)
        denominator = 1.0 + cosine + (1.0 - cosine) * decay * decay
        if not denominator > 0.0:
            return math.nan
        # Each reciprocal is used twice, or LLVM would move its division into the loop.
        share = 1.0 / denominator
        kept = 2.0 * decay * share
        pushed = (1.0 - decay) * (1.0 + decay + cosine * (1.0 - decay)) * n * per_pull * share
        for i in range(len(v)):
            v[i] = kept * v[i] - pushed * g[i]
            x[i] += drift * v[i]
        return (n - 1.0) * (angle + math.log(0.5 * denominator))

    def _evaluate(self, slot: int) -> bool:
        """Take the gradient in a slot, and return whether the potential is finite there."""
        memory = self.memory
        position = memory.positions[slot]
        potential = 0.0
        if self._has_funnel():
            potential -= self.target.preconditioner.funnel.place(position, memory.room)
            position = memory.room[0]
        potential += self.target.evaluate(position, memory.gradients[slot])
        if self._has_funnel():
            self.target.preconditioner.funnel.pull(memory.gradients[slot], memory.room)
        memory.potentials[slot] = potential
        return math.isfinite(potential)


def _are_equal(a: Floats, b: Floats) -> bool:
    differences = 0  # with no early exit, so that it vectorises
    for i in range(len(a)):
        differences += a[i] != b[i]
    return differences == 0


def _free_slot(first: int, second: int, third: int) -> int:
    slot = 0
    while slot in (first, second, third):
        slot += 1
    return slot
