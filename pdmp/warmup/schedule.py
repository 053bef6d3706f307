"""How long the windows of warm-up are, and when they end. Lengths are in sweeps: see `Sampler.sweep`."""

import math

import attrs

from pdmp.component import Coordinates
from pdmp.warmup.initialization import large_potential_gap
from pdmp.warmup.window import Window

FIRST_WINDOW = 10.0  # short, since the first coordinates are the poorest
_LONGEST_WINDOW = 1300.0  # leaves room for several windows within the total
MOST_SWEEPS = 8000.0  # a chain that has not settled by then is left to the diagnostics
# The fit is exact for a Gaussian, and needs more draws the further the target is from one.
_ENOUGH_IF_GAUSSIAN = 30.0
_ENOUGH_OTHERWISE = 120.0
# Where sampling will take longer, so may warm-up: in proportion to the difficulty beyond that of easy
# targets.
_EASY = 1.5
_MOST_DIFFICULTY = 6.0
_SLACK = 0.7  # a window this near to enough is not worth repeating
_STATIONARY_IN_A_ROW = 2  # a short window may look stationary by chance
_GROWTH_IF_STATIONARY = 3.0  # at most, since each window has its fixed costs
_GROWTH_IF_LEVEL = 1.6  # the chain has arrived, but its coordinates still change
_GROWTH_IF_TRAVELLING = 1.1  # frequent refits help on the way in, and the draws are of little use
_POTENTIAL_MARGIN = 2.0  # in nats: the noise in the mean potential of a short window in few dimensions
_TRANSIENT_SHARE = 0.3  # of a window's draws, left out while the chain is still travelling

# A window's draws each cost a gradient, so their number is limited.
_DRAWS_PER_SWEEP = 4
_FEWEST_DRAWS = 40
_DRAWS_PER_DIMENSION = 6  # half are kept, and half of those held out, which leaves more than d...
_DIMENSIONS_TO_COVER = 100  # ...in up to this many dimensions
_MOST_DRAWS = 800
_MORE_PER_DIMENSION = 4  # for a dense form...
_DIMENSIONS_WITH_MORE = 300  # ...which is fitted in up to this many
# Scales alone need few draws. In very many dimensions more would only fill the memory.
_DRAWS_FOR_SCALES = 100
_VALUES_FOR_SCALES = 2**22


@attrs.define
class Schedule:
    """Windows stay short while the chain travels, and grow once it is stationary.

    Attributes
    ----------
    sweeps
        The length of the current window.
    mean_potential, potential_spread
        Those of the last window. Before the first, the mean is the potential at the start.
    stationary_windows
        How many in a row showed no sign of travel.
    far_from_bulk
        Whether the potential fell by so much that an optimiser would be quicker.
    wall_hits
        How often the particle was turned back from a point where the target is not finite.
    has_followed
        Whether it ended early, since the chain came to where another's `Lesson` holds.
    """

    sweeps: float = FIRST_WINDOW
    total_sweeps: float = 0.0
    mean_potential: float = math.inf
    potential_spread: float = 0.0
    stationary_windows: int = 0
    far_from_bulk: bool = False
    wall_hits: int = 0
    done: bool = False
    has_followed: bool = False

    @property
    def discard(self) -> float:
        """The share of the current window's draws to leave out."""
        return 0.0 if self.stationary_windows else _TRANSIENT_SHARE

    def draws(self, dimension: int, allowed: Coordinates) -> int:
        """How many draws the current window should keep, at most."""
        needed = max(_FEWEST_DRAWS, _DRAWS_PER_DIMENSION * min(dimension, _DIMENSIONS_TO_COVER))
        most = _MOST_DRAWS + _MORE_PER_DIMENSION * min(dimension, _DIMENSIONS_WITH_MORE)
        if allowed == "scaled":
            most = min(most, max(_DRAWS_FOR_SCALES, _VALUES_FOR_SCALES // dimension))
        return int(min(max(_DRAWS_PER_SWEEP * self.sweeps, needed), most))

    def update(self, window: Window) -> None:
        """Take note of a window that has ended, and plan the next."""
        d = window.findings.dimension
        noise = _POTENTIAL_MARGIN + max(math.sqrt(d / 2), window.potential_spread)  # a Gaussian's sd, or more
        still_descending = not window.mean_potential > self.mean_potential - noise  # NaN counts as descending
        is_level = not still_descending and not window.is_pulled
        is_stationary = window.has_settled and is_level
        self.stationary_windows = self.stationary_windows + 1 if is_stationary else 0
        self.far_from_bulk = bool(self.mean_potential - window.mean_potential > large_potential_gap(d))
        self.mean_potential = window.mean_potential
        self.potential_spread = window.potential_spread
        self.total_sweeps += self.sweeps

        enough = _ENOUGH_IF_GAUSSIAN + window.non_gaussianity * (_ENOUGH_OTHERWISE - _ENOUGH_IF_GAUSSIAN)
        enough *= min(max(window.difficulty / _EASY, 1.0), _MOST_DIFFICULTY)
        enough = max(enough, min(window.shortage * self.sweeps / _SLACK, _LONGEST_WINDOW / 2))
        is_long = self.sweeps >= _SLACK * enough
        in_a_row = 1 if self.sweeps >= _ENOUGH_OTHERWISE else _STATIONARY_IN_A_ROW
        has_converged = self.stationary_windows >= in_a_row and not window.is_drifting
        self.done = (has_converged and is_long) or self.total_sweeps >= MOST_SWEEPS
        growth = _GROWTH_IF_LEVEL if is_level else _GROWTH_IF_TRAVELLING
        if is_stationary and not is_long:
            growth = min(max(enough / self.sweeps, _GROWTH_IF_TRAVELLING), _GROWTH_IF_STATIONARY)
        self.sweeps = min(self.sweeps * growth, _LONGEST_WINDOW)
