"""Intervals whose ends are rounded outward.

An interval may hold infinities. A number that may be NaN has the whole line as its interval, or NaN for an
end and nothing finite for the other. Either way the sum of its ends is NaN.
"""

import functools
import math

import attrs

from pdmp._utils.arrays import UNIT_ROUNDOFF
from pdmp.compiler.graph.ir import Array, Operand, apply

#: More than all that underflow can lose in one operator, and yet a normal number, which is quick.
UNDERFLOW = 2.0**-1000
# A lower end is kept below this, so that no sum of lower ends overflows. The same goes for upper ends.
_HUGE = 1e290
# Covers one rounding of the result, and the two that widening it takes.
_ONE_ROUNDING = 4 * UNIT_ROUNDOFF

where = functools.partial(apply, "where")
absolute = functools.partial(apply, "abs")
maximum = functools.partial(apply, "max")
minimum = functools.partial(apply, "min")


def at_least(x: Array, floor: Operand) -> Array:
    """The larger of the two. Unlike `maximum` it ignores a NaN in `floor`, and takes one instruction."""
    return where(x < floor, floor, x)


def at_most(x: Array, ceiling: Operand) -> Array:
    """The smaller of the two. It ignores a NaN in `ceiling`."""
    return where(x > ceiling, ceiling, x)


@attrs.frozen(eq=False)
class Interval:
    """Numbers from `low` to `high`. If `nonnegative`, none is below zero, whatever the input."""

    low: Array
    high: Array
    nonnegative: bool = False

    @property
    def may_be_nan(self) -> Array:
        total = self.low + self.high
        return total.ne(total)

    def widened(self, share: float = _ONE_ROUNDING, amount: float = 0.0) -> "Interval":
        """Move each end outward by a share of itself, and by an amount."""
        low = at_most(self.low, _HUGE)
        high = at_least(self.high, -_HUGE)
        low = low - (share * absolute(low) + amount)
        high = high + (share * absolute(high) + amount)
        return Interval(at_least(low, 0.0) if self.nonnegative and amount else low, high, self.nonnegative)

    def provided(self, is_valid: Array) -> "Interval":
        """The same where `is_valid`, and NaN elsewhere."""
        low = where(is_valid, self.low, math.nan)
        high = where(is_valid, self.high, math.nan)
        return Interval(low, high, self.nonnegative)

    def explicit(self) -> "Interval":
        """The same, with NaN at both ends if it may be NaN, which then survives any arithmetic."""
        return self.provided(~self.may_be_nan)

    def __neg__(self) -> "Interval":
        return Interval(-self.high, -self.low)

    def __abs__(self) -> "Interval":
        if self.nonnegative:
            return self
        nearest = at_least(at_least(self.low, -self.high), 0.0)
        farthest = maximum(-self.low, self.high)
        return Interval(where(self.may_be_nan, math.nan, nearest), farthest, nonnegative=True)

    def __mul__(self, other: "Interval") -> "Interval":
        if self.nonnegative and other.nonnegative:
            high = self.high * other.high
            # An infinite factor may meet a zero.
            product = Interval(where(high < math.inf, self.low * other.low, math.nan), high, nonnegative=True)
        else:
            ends = [dict.fromkeys((x.low, x.high)) for x in (self, other)]
            corners = [a * b for a in ends[0] for b in ends[1]]
            product = Interval(functools.reduce(minimum, corners), functools.reduce(maximum, corners))
        return product.widened(amount=UNDERFLOW)
