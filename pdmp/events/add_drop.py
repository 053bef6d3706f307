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
from numpy.typing import NDArray

from pdmp._utils.arrays import Floats, Integers, read_only
from pdmp._utils.vectors import copy
from pdmp.component import Coordinates
from pdmp.density.evaluator import Evaluator
from pdmp.density.kappa import HasKappa, Kappa, selection_for
from pdmp.density.selection import Selection
from pdmp.events.base import WrappedKernel
from pdmp.events.shear import Shear
from pdmp.events.velocities import Velocities
from pdmp.state import Event, State
from pdmp.traits import Traits

_STAY = -1  # the option that adds nothing to the base
_FEWEST_MOVES = 4
_MOVES_PER_COEFFICIENT = 2  # half of the moves take one out, so each is then reviewed about once
_SHEARED_SHARE = 0.5  # the others serve where the fixed Hessian is a poor guide
_BLIND_SHARE = 0.1  # of proposals that ignore the approximation, so that no error in it can block a move
_LOGISTIC_SCALE = 0.6  # of the logistic law nearest to a standard normal. Its tails are safely heavier
_EXPONENTIAL_PULL = 0.8  # makes a half-normal as wide as the exponential law of the same slope
_NEGLIGIBLE = -25.0  # a log weight, relative to the largest, that is not worth an exponential
# Limits on what one probe may say of the curvature, as a factor, and of the slab's height, in nats.
_LEAST_FACTOR = 1e-2
_MOST_FACTOR = 1e3
_MOST_LEVEL = 5.0
_LOG_ROOT_TWO_PI = 0.5 * math.log(2.0 * math.pi)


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
class Options:
    """The prior in the process's coordinates, and the proposal from one base.

    Attributes
    ----------
    group, alpha, beta
        The group of each coordinate, where 0 is none. For each group, its Beta prior with its size added to b.
    log_odds, counts
        For each group, what its Beta prior adds to the log of kappa at the base, and its included members.
    slope, mean, width, weight
        For each coefficient that could be added: the slope of the potential, the law of its value, and its
        weight. The weight is negative for any other coordinate.
    stay, total, candidates
        The weight of the base itself, the sum of all weights, and how many coefficients could be added.
    """

    log_kappa: Floats
    tilt: Floats
    is_positive: NDArray[np.bool_]
    group: Integers
    alpha: Floats
    beta: Floats
    log_odds: Floats
    counts: Floats
    slope: Floats
    mean: Floats
    width: Floats
    weight: Floats
    stay: float = 0.0
    total: float = 0.0
    candidates: int = 0

    @classmethod
    def of(cls, selection: Selection, scale: Floats) -> "Options":
        numbers, firsts, group, sizes = np.unique(np.append(-1, selection.group), True, True, True)
        firsts = np.maximum(firsts - 1, 0)
        return cls(
            read_only(np.log(selection.kappa * scale), np.float64),  # a stretch widens the slab, not the atom
            read_only(selection.tilt * scale, np.float64),
            read_only(selection.is_positive, np.bool_),
            read_only(group[1:], np.int64),
            read_only(selection.alpha[firsts], np.float64),
            read_only(selection.beta[firsts] + sizes, np.float64),
            *np.zeros((2, len(numbers))),
            *np.zeros((4, len(scale))),
        )

    def log_prior(self, j: int) -> float:
        return self.log_kappa[j] + self.log_odds[self.group[j]]

    def open_at(self, base: Floats) -> None:
        """Find the coefficients that could be added, and their prior odds. `slope` must be set."""
        self.candidates = 0
        self.counts[:] = 0.0
        for j in range(len(base)):
            is_candidate = base[j] == 0.0 and self.log_kappa[j] < math.inf
            self.weight[j] = 0.0 if is_candidate else -1.0
            self.slope[j] += self.tilt[j]
            self.candidates += is_candidate
            if not is_candidate:
                self.counts[self.group[j]] += 1.0
        for g in range(1, len(self.counts)):
            is_full = self.beta[g] - self.counts[g] <= 1.0
            odds = 1.0 if is_full else (self.alpha[g] + self.counts[g]) / (self.beta[g] - self.counts[g] - 1.0)
            self.log_odds[g] = math.log(odds)

    def likeliest(self, curvature: Floats, factor: float) -> tuple[int, float]:
        """The coefficient with the highest score, and that score."""
        best = _STAY
        top = -math.inf
        for j in range(len(curvature)):
            if self.weight[j] >= 0.0 and (score := self._score(j, factor * curvature[j])) > top:
                best = j
                top = score
        return best, top

    def weigh(self, curvature: Floats, factor: float, log_stay: float) -> None:
        """Approximate the potential along each coefficient's direction by a parabola."""
        top = max(self.likeliest(curvature, factor)[1], log_stay - _LOG_ROOT_TWO_PI)
        self.stay = self.total = math.exp(log_stay - _LOG_ROOT_TWO_PI - top)
        for j in range(len(curvature)):
            if self.weight[j] >= 0.0 and (score := self._score(j, factor * curvature[j]) - top) > _NEGLIGIBLE:
                self.shape(j, factor * curvature[j])
                self.weight[j] = math.exp(score) * self.width[j] * self._mass(j)
                self.total += self.weight[j]

    def shape(self, j: int, curvature: float) -> None:
        """Set the law of one coefficient's value."""
        is_pushed_out = self.is_positive[j] and self.slope[j] > 0.0
        self.mean[j] = 0.0 if is_pushed_out else -self.slope[j] / curvature
        self.width[j] = 1.0 / (math.sqrt(curvature) + is_pushed_out * _EXPONENTIAL_PULL * self.slope[j])

    def choose(self, rng: Generator) -> int:
        is_blind = rng.random() < _BLIND_SHARE
        level = rng.random() * (2.0 * self.candidates if is_blind else self.total)
        for j in range(len(self.weight)):
            if self.weight[j] >= 0.0:
                level -= 1.0 if is_blind else self.weight[j]
                if level < 0.0:
                    return j
        return _STAY

    def draw_value(self, j: int, rng: Generator) -> float:
        above = self._mass(j) * (1.0 - rng.random())
        return self.mean[j] + _LOGISTIC_SCALE * self.width[j] * math.log(max(1.0 - above, 1e-300) / above)

    def log_chance(self, j: int, value: float) -> float:
        """The log of the density with which an option is proposed."""
        if j == _STAY:
            return math.log((1.0 - _BLIND_SHARE) * self.stay / self.total + 0.5 * _BLIND_SHARE)
        chance = (1.0 - _BLIND_SHARE) * self.weight[j] / self.total + 0.5 * _BLIND_SHARE / self.candidates
        scale = _LOGISTIC_SCALE * self.width[j]
        distance = abs(value - self.mean[j]) / scale
        return math.log(chance / (scale * self._mass(j))) - distance - 2.0 * math.log1p(math.exp(-distance))

    def _score(self, j: int, curvature: float) -> float:
        slope = min(self.slope[j], 0.0) if self.is_positive[j] else self.slope[j]
        return self.log_prior(j) + 0.5 * slope * slope / curvature

    def _mass(self, j: int) -> float:
        """The share of the logistic law that the coefficient may take."""
        if not self.is_positive[j]:
            return 1.0
        return 1.0 / (1.0 + math.exp(-self.mean[j] / (_LOGISTIC_SCALE * self.width[j])))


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
    _moves: int = attrs.field(init=False, repr=False, default=attrs.Factory(lambda self: self.moves or 0, True))
    _law: Velocities = attrs.field(init=False, repr=False, eq=False, default=attrs.Factory(lambda self: self.inner.velocities(), True))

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
        held = _STAY
        if rng.random() < 0.5:
            if size == 0:
                return
            held = self._included(current.position, int(rng.random() * size))
            size -= 1
        memory.shear.factor(self.target, current.position, held, rng.random() < _SHEARED_SHARE)
        base.assign(current)
        if held != _STAY:
            memory.shear.move(held, -current.position[held], base.position)
            if not self._evaluate(base):
                return
        memory.shear.project(base.gradient, options.slope)
        options.open_at(base.position)
        if options.candidates == 0:
            return
        factor, level = self._probe()
        options.weigh(memory.shear.curvature, factor, math.log(size + 1.0) + level)
        chosen = options.choose(rng)
        if chosen == _STAY and held == _STAY:
            return
        trial.assign(base)
        if chosen != _STAY:
            options.shape(chosen, factor * memory.shear.curvature[chosen])
            memory.shear.move(chosen, options.draw_value(chosen, rng), trial.position)
            if not self._evaluate(trial):
                return
        gain = self._log_ratio(chosen, trial, size, factor) - self._log_ratio(held, current, size, factor)
        if gain > -rng.standard_exponential():
            current.assign(trial)

    def _log_ratio(self, j: int, point: Point, size: int, factor: float) -> float:
        """The log of an option's weight over the density of proposing it. The base has `size` coefficients."""
        options = self.memory.options
        if j == _STAY:
            return -point.potential - options.log_chance(j, 0.0)
        options.shape(j, factor * self.memory.shear.curvature[j])
        log_weight = options.log_prior(j) - math.log(size + 1.0) - point.potential
        return log_weight - options.log_chance(j, point.position[j])

    def _probe(self) -> tuple[float, float]:
        """Try the likeliest coefficient, for the factor on all curvatures here and any jump at zero."""
        memory = self.memory
        options, trial, curvature = memory.options, memory.trial, memory.shear.curvature
        j, _ = options.likeliest(curvature, 1.0)
        if j == _STAY:
            return 1.0, 0.0
        options.shape(j, curvature[j])
        value = math.copysign(max(abs(options.mean[j]), options.width[j]), options.mean[j])
        copy(memory.base.position, trial.position)
        memory.shear.move(j, value, trial.position)
        if not self._evaluate(trial):
            return 1.0, 0.0
        memory.shear.project(trial.gradient, trial.gradient)
        factor = (trial.gradient[j] - options.slope[j]) / (value * curvature[j])
        if not factor > 0.0:
            return 1.0, 0.0
        jump = trial.potential - memory.base.potential - 0.5 * value * (trial.gradient[j] + options.slope[j])
        level = 0.0 if memory.is_plain else min(max(jump, -_MOST_LEVEL), _MOST_LEVEL)
        return min(max(factor, _LEAST_FACTOR), _MOST_FACTOR), level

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
        return _STAY
