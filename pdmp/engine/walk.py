"""The stretch between two events, under rates that are straight lines within each window."""

import math

import attrs
import numpy as np
from numpy.random import Generator

from pdmp._utils.arrays import Floats
from pdmp._utils.vectors import copy, dot
from pdmp.bounds.envelope import Envelope
from pdmp.density.evaluator import Evaluator
from pdmp.dynamics.base import Dynamics
from pdmp.rates.base import SwitchingRate
from pdmp.state import NO_EVENT, State

_MOST_HALVINGS = 20  # of one window, by a million in all. At a jump in the potential the error never falls
_MOST_WINDOWS = 1000  # between two events. Windows double where the rates are straight, so this is far
_ROOM_TO_DOUBLE = 8.0  # the error of the trapezium rule grows as the cube of the window


@attrs.define(eq=False)
class Walk:
    """Goes window by window along the flow from `start`. The windows depend on that state alone.

    Attributes
    ----------
    here, gradient, potential
        The state that was last measured, with its residual gradient and potential.
    left, right, lines
        The signed rates at the two ends of the window, and the lines between them.
    opened, length
        When the window begins, and how long the next is to be.
    time, area
        Where the walk ended, and the integral of the total rate up to there.
    """

    target: Evaluator
    dynamics: Dynamics
    rate: SwitchingRate
    step: float
    tolerance: float
    start: State
    here: State
    gradient: Floats
    left: Floats
    right: Floats
    lines: Envelope
    potential: float = 0.0
    opened: float = 0.0
    length: float = 0.0
    time: float = 0.0
    area: float = 0.0

    @classmethod
    def of(
        cls, target: Evaluator, dynamics: Dynamics, rate: SwitchingRate, step: float, tolerance: float
    ) -> "Walk":
        """Runs in Python."""
        zeros = np.zeros(target.dimension)
        size = rate.size(target.dimension)
        return cls(
            target=target,
            dynamics=dynamics,
            rate=rate,
            step=step,
            tolerance=tolerance,
            start=State(zeros, zeros),
            here=State(zeros, zeros),
            gradient=zeros,
            left=np.zeros(size),
            right=np.zeros(size),
            lines=Envelope.empty(size),
        )

    def draw(self, rng: Generator) -> int:
        """Go to the next event, and return its clock; or as far as can be, and return `NO_EVENT`."""
        lines = self.lines
        self._restart()
        for _ in range(_MOST_WINDOWS):
            if not self._open_window():
                break
            lines.open()
            if self._ends_within(lines.propose(rng)):
                self._measure(self.time)
                if abs(self.potential + dot(self.here.velocity, self.gradient)) < math.inf:
                    return self._choose_clock()
                break
        self.dynamics.flow(self.start, self.time, self.here)
        return NO_EVENT

    def replay(self, duration: float, clock: int) -> float:
        """The log density of no event for `duration`, then of `clock` ringing unless it is `NO_EVENT`."""
        self._restart()
        for _ in range(_MOST_WINDOWS):
            if not self._open_window():
                break
            if self._ends_within(duration - self.opened):
                return self.log_density(clock)
        return -math.inf

    def log_density(self, clock: int) -> float:
        """That of the walk just made."""
        rate = 1.0 if clock == NO_EVENT else self._rate_of(clock)
        return math.log(rate) - self.area if rate > 0.0 else -math.inf

    def _choose_clock(self) -> int:
        level = self.lines.level  # uniform below the total rate
        clock = 0
        for k in range(self.lines.lines):
            rate = self._rate_of(k)
            if rate > 0.0 and level >= 0.0:
                clock = k
                level -= rate
        return clock

    def _rate_of(self, clock: int) -> float:
        return self.lines.intercept[clock] + self.lines.slope[clock] * (self.time - self.opened)

    def _restart(self) -> None:
        self.time = self.area = 0.0
        self.length = self.step
        self._measure(0.0)

    def _ends_within(self, wait: float) -> bool:
        """Go on for `wait` or to the end of the window, and return whether that was all of `wait`."""
        taken = min(wait, self.lines.horizon)
        self.area += self.lines.area(taken)
        self.time = self.opened + taken
        return wait <= taken

    def _open_window(self) -> bool:
        """Set the lines from `time` on, which was the last to be measured. Return whether they are finite."""
        self.opened = self.time
        copy(self.right, self.left)
        potential = self.potential
        power = dot(self.here.velocity, self.gradient)
        length = 2.0 * self.length
        error = math.nan
        for _ in range(_MOST_HALVINGS):
            length *= 0.5
            self._measure(self.opened + length)
            change = 0.5 * length * (power + dot(self.here.velocity, self.gradient))
            error = abs(self.potential - potential - change)
            if error <= self.tolerance:
                break
        self.length = 2.0 * length if _ROOM_TO_DOUBLE * error < self.tolerance else length
        self.lines.chords(self.left, self.right, length)
        return error < math.inf

    def _measure(self, time: float) -> None:
        self.dynamics.flow(self.start, time, self.here)
        whole = self.target.evaluate(self.here.position, self.gradient)
        self.potential = self.dynamics.residual(self.here.position, whole, self.gradient)
        self.rate.signed(self.here, self.gradient, self.right)
