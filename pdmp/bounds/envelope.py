"""The upper bound on the rate over one window, and proposals from it."""

import math

import attrs
import numpy as np
from numpy.random import Generator

from pdmp._utils.arrays import Floats

_EXACT = -1  # in place of a number of lines, so that setting any other envelope ends it


@attrs.define(eq=False)
class Envelope:
    """The function floor + sum_k max(0, intercept[k] + slope[k] t), for t from 0 to `horizon`.

    A bound sets it with `constant`, `affine` or `chords`, and may then raise it with `lift`. A bound that
    can invert the integrated rate calls `exact` instead.

    Parameters
    ----------
    intercept, slope
        Room for a line for each signed rate.
    lines
        How many of those lines are in use.
    floor
        The constant that is added to them.
    horizon
        The length of the window.
    last
        The height at the horizon, which `open` sets.
    time, height, level
        The latest proposal: its time, the height there, and the uniform draw below it that thins.
    event_time
        What was given to `exact`.
    lower
        The intercept of a line under each signed rate, with the same slope. It is empty unless the loop can
        make use of such lines.
    """

    intercept: Floats
    slope: Floats
    lines: int = 0
    floor: float = 0.0
    horizon: float = 0.0
    last: float = 0.0
    time: float = 0.0
    height: float = 0.0
    level: float = 0.0
    event_time: float = math.inf
    lower: Floats = attrs.Factory(lambda: np.zeros(0))

    # A bound sets it with one of these.

    def constant(self, height: float, horizon: float) -> None:
        """Bound the total rate by `height`, up to the time `horizon`."""
        self.lines = 0
        self.floor = max(height, 0.0)
        self.horizon = horizon

    def affine(self, intercept: float, slope: float, horizon: float) -> None:
        """Bound the total rate by `max(0, intercept + slope * t)`, up to the time `horizon`."""
        self.intercept[0] = intercept
        self.slope[0] = slope
        self.lines = 1
        self.floor = 0.0
        self.horizon = horizon

    def chords(self, left: Floats, right: Floats, horizon: float) -> None:
        """Bound each signed rate k by the line from `left[k]` at time 0 to `right[k]` at `horizon`."""
        if len(left) > len(self.intercept) or len(right) != len(left):
            raise ValueError("An envelope takes at most one chord for each signed rate.")
        inverse = 1.0 / horizon
        for k in range(len(left)):
            self.intercept[k] = left[k]
            self.slope[k] = (right[k] - left[k]) * inverse
        self.lines = len(left)
        self.floor = 0.0
        self.horizon = horizon

    def between(self, intercept: Floats, slope: Floats, radius: Floats, horizon: float) -> None:
        """Bound each signed rate k within `radius[k]` of `intercept[k] + slope[k] * t`, up to `horizon`."""
        if not len(intercept) == len(slope) == len(radius) == len(self.intercept):
            raise ValueError("An envelope takes one line and one radius for each signed rate.")
        for k in range(len(intercept)):
            self.intercept[k] = intercept[k] + radius[k]
            self.slope[k] = slope[k]
        for k in range(len(self.lower)):
            self.lower[k] = intercept[k] - radius[k]
        self.lines = len(intercept)
        self.floor = 0.0
        self.horizon = horizon

    def exact(self, event_time: float, horizon: float) -> None:
        """Have the next event at `event_time` without thinning, or none if that is past `horizon`.

        The rate's integral up to `event_time` must equal a fresh draw of `ray.rng.standard_exponential()`.
        """
        self.constant(0.0, horizon)
        self.lines = _EXACT
        self.event_time = event_time

    # A bound may then read it or make it safer.

    def at(self, t: float) -> float:
        """The height at time `t`."""
        total = math.inf if self.lines == _EXACT else self.floor
        for k in range(self.lines):
            line = self.intercept[k] + self.slope[k] * t
            total += 0.0 if line < 0.0 else line
        return total

    def area(self, t: float) -> float:
        """The integral of the height, from time 0 to time `t`."""
        total = self.floor * t
        for k in range(self.lines):
            left = self.intercept[k]
            right = left + self.slope[k] * t
            low, high = min(left, right), max(left, right)
            if high > 0.0:
                total += 0.5 * t * (low + high if low >= 0.0 else high * high / (high - low))
        return total

    def lift(self, amount: float) -> None:
        """Raise the whole envelope by `amount`."""
        self.floor += amount

    def drop_lower_lines(self) -> None:
        """Have the rate measured at every proposal of this window."""
        for k in range(len(self.lower)):
            self.lower[k] = -math.inf

    # For the loop.

    @classmethod
    def empty(cls, size: int, two_sided: bool = False) -> "Envelope":
        """An envelope with room for `size` lines, and if it is `two_sided`, for as many lower ones."""
        return cls(
            intercept=np.zeros(size), slope=np.zeros(size), lower=np.full(size if two_sided else 0, -math.inf)
        )

    def open(self) -> float:
        """Begin proposals from time 0, and return at least their expected number."""
        first = self.floor
        last = self.floor
        for k in range(self.lines):
            left = self.intercept[k]
            right = left + self.slope[k] * self.horizon
            first += 0.0 if left < 0.0 else left
            last += 0.0 if right < 0.0 else right
        self.time = 0.0
        self.height = first
        self.last = last
        return 0.5 * (first + last) * self.horizon

    def propose(self, rng: Generator) -> float:
        """Draw with `rng` the next point of the Poisson process under the envelope, or inf."""
        if self.lines == _EXACT:
            return self._propose_exact()
        while True:
            # The envelope is convex, so it lies under its chord, from which a draw takes one square root.
            low = self.height
            span = self.horizon - self.time
            wait = rng.standard_exponential()
            if not wait < 0.5 * (low + self.last) * span:
                return math.inf
            slope = (self.last - low) / span
            reached = math.sqrt(max(low * low + 2.0 * slope * wait, 0.0))
            self.time += 2.0 * wait / (low + reached)
            self.level = rng.random() * reached
            self.height = self.at(self.time)
            if self.level < self.height:
                return self.time

    def accepts(self, rate: float, rng: Generator) -> bool:
        """Thin the latest proposal, at which the total rate is `rate`. `rng` serves `exact`."""
        if self.lines == _EXACT:
            self.level = rng.random() * rate
        return self.level < rate

    def sure_rate(self, k: int) -> float:
        """The least that the rate of clock `k` can be at the latest proposal."""
        return max(self.lower[k] + self.slope[k] * self.time, 0.0)

    def sure_clock(self) -> int:
        """The clock that rings if the latest proposal is under the lower lines, or -1."""
        level = self.level
        for k in range(len(self.lower)):
            level -= self.sure_rate(k)
            if level < 0.0:
                return k
        return -1

    def _propose_exact(self) -> float:
        if self.height == math.inf:  # it was refused, since the rate there rounds to zero
            self.horizon = self.time
            return math.inf
        if not self.event_time < self.horizon:
            return math.inf
        self.time = max(self.event_time, 0.0)
        self.height = math.inf
        return self.time
