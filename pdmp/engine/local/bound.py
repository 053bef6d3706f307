"""The bound on one clock's rate, over a window of its own."""

import math

import attrs

from pdmp._utils.arrays import Floats
from pdmp.bounds.adaptive import AdaptiveBound
from pdmp.bounds.envelope import Envelope
from pdmp.compiler.graph.passes.factors import NODES
from pdmp.component import Composition, Coordinates
from pdmp.dynamics.linear import LinearDynamics
from pdmp.engine.local.memory import aligned_zeros
from pdmp.errors import CompositionError
from pdmp.events.flip import Flip
from pdmp.events.stick import Stick
from pdmp.rates.canonical import CanonicalRate
from pdmp.rates.sticky import StickyRate
from pdmp.traits import Traits

# The slack.
_MISFITS = 7.0  # a step in the rate, as at a kink, rises up to 6 misfits above the parabola
_SAFETY = 2.0  # the margin is this many times the worst recent excess of a rate over its model
_RECALL = 20_000.0  # proposals over which that worst excess is forgotten
_FIRST_MARGIN = 0.1  # until proposals have measured an excess
_LEAST_MARGIN = 0.02  # kept even where no excess is ever seen
_MOST_MARGIN = 1.5  # so that one wild excess does not loosen the windows after it without limit
_QUIET = 0.5  # in events for each window: the part of the margin's unit that covers a flat rate
_PROBES = 0.03  # proposals in each window on top of the line, so that a zero envelope is checked too

# When a window is refused. Far out in a tail the rate is huge, and a share of it is allowed instead.
_MOST_CHANGE = 4.0  # of the rate, times the length: a Gaussian's window spans at most two standard deviations
_MOST_BENDING = 1.0  # the bulge and the misfits, times the length, which is about the wasted proposals
_CHANGE_SHARE = 0.5
_BENDING_SHARE = 0.05
_OVERFLOWING = 1e150  # proposals square the rate

# The length of windows. With these steps, about two and a half proposals are rejected for each empty window.
_GROWTH = 1.3
_SHRINKAGE = 0.9
_LEAST_CHANGE = 0.1  # of the rate, times the length: below this a shorter window would be no tighter

# The ceiling on all windows, after one has hidden a sharp peak.
_PEAK = 2.0  # a rate of over this many times the envelope is such a peak
_MOST_CUT = 4.0  # at each peak, from at most a unit length, since one coordinate's window may be very short
_RELAXATION = 1.0 + 3e-6  # of the ceiling, at each proposal, so that it doubles in about 230,000

# The columns of a clock's row, after those of the nodes. A row fills one cache line.
START, LENGTH, LEVEL, HEIGHT, COLUMNS = range(NODES, NODES + 5)


@attrs.frozen
class LocalBound(AdaptiveBound):
    """Asks for the local loop, and its `Windows`. On a model that has no factors it is `AdaptiveBound`."""

    traits = Traits(local=True)

    def coordinates(self) -> Coordinates:
        return "scaled"  # any other map would couple the coordinates

    def check(self, simulator: Composition) -> None:
        rate = simulator.rate.inner if type(simulator.rate) is StickyRate else simulator.rate
        is_zig_zag = rate == CanonicalRate() and simulator.kernel in (Flip(), Stick(Flip()))
        if not (is_zig_zag and simulator.dynamics == LinearDynamics()):
            raise CompositionError(
                "The bound of LocalZigZag treats each coordinate apart, which is right only with its own "
                "flow, rate and kernel. For other parts, use pdmp.BlockBound() or pdmp.FactorBound()."
            )


@attrs.define(eq=False)
class Windows:
    """Each clock's window, and what one chain has learned about slack.

    The signed rate is known at the nodes of a window. Its model is the parabola through the two ends that
    fits the others best, raised by a multiple of its misfit there, and by a margin that is learned.

    Attributes
    ----------
    rows
        For each clock: what was measured at the nodes, the start and the length of the window, and
        the `level` and `height` of its next proposal. The level is NaN if it has none in the window.
    left, change, bulge, misfit
        The latest fit. At the share s of the window it is left + change s + 4 bulge s (1 - s).
    """

    rows: Floats
    margin: float = _FIRST_MARGIN
    ceiling: float = math.inf
    left: float = 0.0
    change: float = 0.0
    bulge: float = 0.0
    misfit: float = 0.0

    @classmethod
    def empty(cls, clocks: int) -> "Windows":
        """Windows of unit length. Runs in Python."""
        rows = aligned_zeros(clocks, COLUMNS)
        rows[:, LENGTH] = 1.0
        return cls(rows)

    def fit(self, i: int, rates: Floats) -> bool:
        """Fit the signed rates at the nodes of window i, and return whether the fit can be trusted."""
        self.left = rates[0]
        self.change = rates[3] - rates[0]
        early = rates[1] - (rates[0] + self.change / 3.0)
        late = rates[2] - (rates[3] - self.change / 3.0)
        self.bulge = 9.0 / 16.0 * (early + late)  # at a third of the way, a parabola has 8/9 of its height
        self.misfit = 0.5 * abs(early - late)

        length = self.rows[i, LENGTH]
        bending = abs(self.bulge) + _MISFITS * self.misfit
        size = abs(self.left) * length
        return (
            abs(self.left) < _OVERFLOWING
            and abs(self.change) * length <= max(_MOST_CHANGE, _CHANGE_SHARE * size)
            and bending * length <= max(_MOST_BENDING, _BENDING_SHARE * size)
        )

    def enclose(self, i: int, time: float, envelope: Envelope) -> None:
        """Set the envelope over the latest fit, from `time` to the end of window i."""
        length = self.rows[i, LENGTH]
        elapsed = time - self.rows[i, START]
        share = elapsed / length
        # The tangent lies above a parabola that bulges upwards, and the chord above one that sags.
        slope = self.change - 4.0 * self.bulge * share + 4.0 * max(self.bulge, 0.0) * (1.0 - share)
        height = self._model(share) + self.margin * self._unit(length)
        envelope.affine(height, slope / length, length - elapsed)
        envelope.lift(_PROBES / length)

    def observe(self, i: int, time: float, rate: float) -> None:
        """Learn from the signed rate at a proposal in window i, which must be the latest that was fitted."""
        length = self.rows[i, LENGTH]
        excess = rate - self._model((time - self.rows[i, START]) / length)
        needed = min(_SAFETY * excess / self._unit(length), _MOST_MARGIN) if rate > 0.0 else 0.0
        self.margin = max(needed, (1.0 - 1.0 / _RECALL) * self.margin, _LEAST_MARGIN)
        self.ceiling *= _RELAXATION
        if rate > _PEAK * self.rows[i, HEIGHT]:
            # No margin covers a peak that falls between the nodes, and for each one seen many are not.
            self.ceiling = max(0.5 * min(self.ceiling, length), min(self.ceiling, 1.0) / _MOST_CUT)
        if rate <= self.rows[i, LEVEL] and abs(self.change) * length > _LEAST_CHANGE:
            self.rows[i, LENGTH] *= _SHRINKAGE

    def lengthen(self, i: int) -> None:
        """Take note that window i has ended without a proposal."""
        self.rows[i, LENGTH] *= _GROWTH

    def _model(self, share: float) -> float:
        parabola = self.left + share * (self.change + 4.0 * self.bulge * (1.0 - share))
        return parabola + _MISFITS * self.misfit

    def _unit(self, length: float) -> float:
        return abs(self.change) + abs(self.bulge) + _QUIET / length
