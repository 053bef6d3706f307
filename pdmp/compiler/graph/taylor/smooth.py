"""A smooth function of a Taylor model.

The function is replaced by the parabola through its values at both ends and the middle of the argument's
range. That needs no derivative but a bound on the third, and the ends give the result's interval too.
"""

import math
import operator
from collections.abc import Callable

import attrs

from pdmp.compiler.graph.ir import Array
from pdmp.compiler.graph.taylor.branches import select
from pdmp.compiler.graph.taylor.interval import (
    UNDERFLOW,
    Interval,
    absolute,
    at_least,
    at_most,
    maximum,
    minimum,
    where,
)
from pdmp.compiler.graph.taylor.taylor_model import TaylorModel, funded, product

#: The relative error allowed to an elementary function. Ours, and the C library's, are within a few ulp.
ELEMENTARY_ACCURACY = 2.0**-44
# Interpolation errs by at most |f'''| radius^3 max|y^3 - y| / 6, which is 0.0642. The rest allows for a
# middle that is rounded, and for the rounding of the bound on f'''.
_INTERPOLATION_ERROR = 0.07
# The parabola moves by up to 1.25 times the error in its three values, and the ordinary code errs once more.
_ERROR_GROWTH = 2.5
# The middle is rounded too. Where this much credit does not cover that, the interval is the tighter.
_ROUNDINGS_PER_ARGUMENT = 64


@attrs.frozen(eq=False)
class Span:
    """The range of a function's argument, and the function's values at its ends."""

    low: Array
    high: Array
    at_low: Array
    at_high: Array

    @property
    def radius(self) -> Array:
        return 0.5 * self.high - 0.5 * self.low

    @property
    def nearest(self) -> Array:
        """The least absolute value of the argument."""
        return at_least(at_least(self.low, -self.high), 0.0)

    @property
    def farthest(self) -> Array:
        return at_least(-self.low, self.high)

    @property
    def peak(self) -> Array:
        """The larger absolute value of the function at the two ends."""
        return at_least(absolute(self.at_low), absolute(self.at_high))

    def cubed(self, scale: Array | float = 1.0) -> Array:
        """(radius / scale)^3, which stays in range where the two cubes would not."""
        ratio = self.radius / scale
        return ratio * ratio * ratio


def rising(span: Span) -> tuple[Array, Array]:
    return span.at_low, span.at_high


def falling(span: Span) -> tuple[Array, Array]:
    return span.at_high, span.at_low


def turning(argument: float, value: float) -> Callable[[Span], tuple[Array, Array]]:
    """The extremes of a function that is monotone on each side of `argument`, where it has this value."""

    def extremes(span: Span) -> tuple[Array, Array]:
        turn = where((span.low <= argument) & (span.high >= argument), value, span.at_low)
        least = minimum(minimum(span.at_low, span.at_high), turn)
        return least, maximum(maximum(span.at_low, span.at_high), turn)

    return extremes


def oscillating(amplitude: float) -> Callable[[Span], tuple[Array, Array]]:
    """The extremes of a function with a slope of at most one, which stays within `amplitude` of zero."""

    def extremes(span: Span) -> tuple[Array, Array]:
        least = minimum(span.at_low, span.at_high) - span.radius
        most = maximum(span.at_low, span.at_high) + span.radius
        return at_least(least, -amplitude), at_most(most, amplitude)

    return extremes


@attrs.frozen
class Smooth:
    """The rule of a smooth function f.

    Attributes
    ----------
    value
        f itself.
    third
        A bound on radius^3 |f'''| over a span. It is infinite or NaN where there is none.
    extremes
        The least and the most of f over a span.
    domain
        Whether a span lies where f is defined, and where `extremes` is right.
    limits
        What f never passes.
    accuracy, noise
        The relative and the absolute error allowed to `value`.
    """

    value: Callable[[Array], Array]
    third: Callable[[Span], Array]
    extremes: Callable[[Span], tuple[Array, Array]] = rising
    domain: Callable[[Span], Array] | None = None
    limits: tuple[float, float] = (-math.inf, math.inf)
    accuracy: float = ELEMENTARY_ACCURACY
    noise: float = UNDERFLOW

    def __call__(self, x: TaylorModel) -> TaylorModel:
        known = x.range
        span = Span(known.low, known.high, self.value(known.low), self.value(known.high))
        is_defined = ~known.may_be_nan
        if self.domain:
            is_defined = is_defined & self.domain(span)
        interval = self._interval(span).provided(is_defined)
        curved = self._parabola(x, span)
        flat = TaylorModel.within(interval).with_interval(None)
        # Over a wide range, or across a pole, the interval alone says more.
        return select(curved.remainder < flat.remainder, curved, flat).with_interval(interval)

    def _interval(self, span: Span) -> Interval:
        least, most = self.limits
        wide = Interval(*self.extremes(span)).widened(2 * self.accuracy, 2 * self.noise)
        low = wide.low if least == -math.inf else at_least(wide.low, least)
        high = wide.high if most == math.inf else at_most(wide.high, most)
        return Interval(low, high, nonnegative=least >= 0)

    def _parabola(self, x: TaylorModel, span: Span) -> TaylorModel:
        exact = TaylorModel.exact
        middle = 0.5 * span.low + 0.5 * span.high
        at_middle = self.value(middle)
        (x,), credit = funded([x.with_interval(None)], _ROUNDINGS_PER_ARGUMENT)
        y = (attrs.evolve(x, credit=credit) - exact(middle)) * exact(1.0 / span.radius)
        slope = 0.5 * span.at_high - 0.5 * span.at_low
        bend = (0.5 * span.at_high + 0.5 * span.at_low) - at_middle
        result = exact(at_middle) + exact(slope) * y + exact(bend) * product(y, y, operator.mul, terms=1)
        largest = at_least(span.peak, absolute(at_middle))
        inaccuracy = (_ERROR_GROWTH * self.accuracy) * largest + _ERROR_GROWTH * self.noise
        error = _INTERPOLATION_ERROR * self.third(span) + inaccuracy
        return TaylorModel(result.coefficients, result.remainder + error, result.credit)
