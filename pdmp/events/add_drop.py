"""Metropolis moves that add a coefficient to the model, drop one, or swap one for another.

A move first picks a base: the state itself, or with equal chance the state less one of its k coefficients.
Given the base, the state is that base or the base plus one coefficient, whose weights are 1 and
kappa / (k + 1) times the density. The gradient at the base approximates all of those weights at once, so the
move proposes from nearly their exact law, whatever the state was.
"""

import math

import attrs
import numpy as np
from numpy.random import Generator

from pdmp._utils.arrays import Floats
from pdmp._utils.vectors import copy
from pdmp.component import Coordinates
from pdmp.density.evaluator import Evaluator
from pdmp.density.kappa import HasKappa, Kappa, selection_for
from pdmp.events.base import WrappedKernel
from pdmp.events.options import STAY, Options
from pdmp.events.shear import Shear
from pdmp.events.velocities import Velocities
from pdmp.state import Event, State
from pdmp.traits import Traits

_FEWEST_MOVES = 4
_MOVES_PER_COEFFICIENT = 2  # half of the moves take one out, so each is then reviewed about once
_SHEARED_SHARE = 0.5  # the others serve where the fixed Hessian is a poor guide
# Limits on what one probe may say of the curvature, as a factor, and of the slab's height, in nats.
_LEAST_FACTOR = 1e-2
_MOST_FACTOR = 1e3
_MOST_LEVEL = 5.0
_PARABOLIC = 0.02  # in nats: the most that a parabola may miss at the probe, if no secants are to follow
_MOST_GAIN = 12.0  # in nats, at least, if it misses more. That still stands out among thousands
_MOST_SECANTS = 6
_NEAR_MODE = 0.3  # in standard deviations


def moves_for(included: float) -> int:
    """The number of moves at each event that suits a model of this size."""
    return _FEWEST_MOVES + int(_MOVES_PER_COEFFICIENT * included)


@attrs.define(eq=False)
class Point:
    """A position, with the gradient and the potential there."""

    position: Floats
    gradient: Floats
    potential: float = 0.0

    def assign(self, other: "Point") -> None:
        copy(other.position, self.position)
        copy(other.gradient, self.gradient)
        self.potential = other.potential


@attrs.define(eq=False)
class Moves:
    """One chain's memory. `included` sums the size of the model over the `events` so far."""

    options: Options
    shear: Shear
    current: Point
    base: Point
    trial: Point
    is_plain: bool
    included: int = 0
    events: int = 0


@attrs.frozen
class AddDropSwap(HasKappa, WrappedKernel[Moves]):
    """After each event of `inner`, make `moves` moves between models. The velocity is left as it is.

    With `moves` None their number follows the model's size. That is for warm-up, since it biases the draws.
    """

    traits = Traits(needs_potential=True)

    kappa: Kappa | None = None
    moves: int | None = None
    _moves: int = attrs.field(
        init=False, repr=False, default=attrs.Factory(lambda self: self.moves or 0, True)
    )
    _law: Velocities = attrs.field(
        init=False, repr=False, eq=False, default=attrs.Factory(lambda self: self.inner.velocities(), True)
    )

    def init(self, target: Evaluator) -> Moves:
        model = target.model()
        selection = selection_for(self.kappa, model)
        options = Options.of(selection, target.preconditioner.scale)
        points = (Point(*np.zeros((2, target.dimension))) for _ in range(3))
        return Moves(options, Shear.of(selection, model.constrained), *points, selection.is_plain)  # type: ignore[call-arg,arg-type]

    def coordinates(self) -> Coordinates:
        return "scaled"

    def jump(self, state: State, event: Event, rng: Generator) -> None:
        self.inner.jump(state, event, rng)
        memory = self.memory
        x = memory.current.position
        for j in range(len(x)):
            x[j] = abs(state.position[j]) if memory.options.is_positive[j] else state.position[j]
        if self._evaluate(memory.current):
            included = self._size(x)
            memory.included += included
            memory.events += 1
            for _ in range(self._moves or moves_for(included)):
                self._move(rng)
        copy(x, state.position)
        self._law.condition(state, rng)

    def _move(self, rng: Generator) -> None:
        memory = self.memory
        options, base, current, trial = memory.options, memory.base, memory.current, memory.trial
        size = self._size(current.position)
        held = STAY
        if rng.random() < 0.5:
            if size == 0:
                return
            held = self._included(current.position, int(rng.random() * size))
            size -= 1
        memory.shear.factor(self.target, current.position, held, rng.random() < _SHEARED_SHARE)
        base.assign(current)
        if held != STAY:
            memory.shear.move(held, -current.position[held], base.position)
            if not self._evaluate(base):
                return
        memory.shear.project(base.gradient, options.slope)
        options.open_at(base.position)
        if options.candidates == 0:
            return
        factor, level, miss = self._probe()
        most_gain = _MOST_GAIN * (1.0 + rng.random()) if miss > _PARABOLIC else math.inf
        options.weigh(memory.shear.curvature, factor, math.log(size + 1.0) + level, most_gain)
        chosen = options.choose(rng)
        if chosen == STAY and held == STAY:
            return
        if held != STAY:
            self._shape(held, factor, miss > _PARABOLIC)
        if chosen not in (STAY, held):
            self._shape(chosen, factor, miss > _PARABOLIC)
        trial.assign(base)
        if chosen != STAY and not self._try(chosen, options.draw_value(chosen, rng)):
            return
        if (
            self._log_ratio(chosen, trial, size) - self._log_ratio(held, current, size)
            > -rng.standard_exponential()
        ):
            current.assign(trial)

    def _log_ratio(self, j: int, point: Point, size: int) -> float:
        """The log of an option's weight over the density of proposing it. `size` is the base's."""
        options = self.memory.options
        if j == STAY:
            return -point.potential - options.log_chance(j, 0.0)
        log_weight = options.log_prior(j) - math.log(size + 1.0) - point.potential
        return log_weight - options.log_chance(j, point.position[j])

    def _try(self, j: int, value: float) -> bool:
        """Make the trial the base with this coefficient added."""
        memory = self.memory
        copy(memory.base.position, memory.trial.position)
        memory.shear.move(j, value, memory.trial.position)
        return self._evaluate(memory.trial)

    def _slope_at(self, j: int, value: float) -> float:
        """That of the potential along a coefficient's direction, or NaN where there is no density."""
        if not self._try(j, value):
            return math.nan
        gradient = self.memory.trial.gradient
        self.memory.shear.project(gradient, gradient)
        return gradient[j]

    def _shape(self, j: int, factor: float, refines: bool) -> None:
        """Set the law of one coefficient's value. Where a parabola is a poor guide, secants find its mode."""
        options = self.memory.options
        options.shape(j, factor * self.memory.shear.curvature[j])
        last, last_slope = 0.0, options.slope[j]
        for _ in range(_MOST_SECANTS * refines):
            value = options.mean[j]
            if abs(value - last) < _NEAR_MODE * options.width[j]:
                return
            slope = self._slope_at(j, value)
            curvature = (slope - last_slope) / (value - last)
            if not curvature > 0.0:
                return
            mode = value - slope / curvature
            options.mean[j] = max(mode, 0.5 * value) if options.is_positive[j] else mode
            options.width[j] = 1.0 / math.sqrt(curvature)
            last, last_slope = value, slope

    def _probe(self) -> tuple[float, float, float]:
        """Probe the likeliest coefficient: a factor on curvatures, any jump at zero, a parabola's error."""
        memory = self.memory
        options, trial, curvature = memory.options, memory.trial, memory.shear.curvature
        j, _ = options.likeliest(curvature, 1.0)
        if j == STAY:
            return 1.0, 0.0, 0.0
        options.shape(j, curvature[j])
        value = math.copysign(max(abs(options.mean[j]), options.width[j]), options.mean[j])
        slope = self._slope_at(j, value)
        factor = (slope - options.slope[j]) / (value * curvature[j])
        if not factor > 0.0:
            return 1.0, 0.0, 0.0
        jump = trial.potential - memory.base.potential - 0.5 * value * (slope + options.slope[j])
        factor = min(max(factor, _LEAST_FACTOR), _MOST_FACTOR)
        if memory.is_plain:
            return factor, 0.0, abs(jump)
        # Simpson's rule tells the error from a true jump.
        error = 2.0 / 3.0 * value * (self._slope_at(j, 0.5 * value) - 0.5 * (slope + options.slope[j]))
        error = error if math.isfinite(error) else 0.0
        return factor, min(max(jump - error, -_MOST_LEVEL), _MOST_LEVEL), abs(error)

    def _evaluate(self, point: Point) -> bool:
        """Fill in the gradient and the potential, and return whether the point has any density."""
        negatives = 0
        for j in range(len(point.position)):
            negatives += self.memory.options.is_positive[j] & (point.position[j] < 0.0)
        if negatives:
            return False
        point.potential = self.target.evaluate(point.position, point.gradient)
        return math.isfinite(point.potential)

    def _size(self, x: Floats) -> int:
        size = 0
        for j in range(len(x)):
            size += (x[j] != 0.0) & self.memory.shear.has_atom[j]
        return size

    def _included(self, x: Floats, place: int) -> int:
        """The coordinate of the coefficient at this place among those that are included."""
        for j in range(len(x)):
            if x[j] != 0.0 and self.memory.shear.has_atom[j]:
                if place == 0:
                    return j
                place -= 1
        return STAY
