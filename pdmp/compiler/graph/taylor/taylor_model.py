"""Taylor models: a quadratic in s, and a remainder that holds the rest for every s from -1 to 1.

Rounding is paid for in advance. A model's remainder is larger than it need be by `credit` roundings of its
magnitude. Sums and products hand that excess on to their results, less what their own roundings could use
up, so most operators spend no arithmetic on rounding. The count is kept while compiling. It includes the
roundings of the ordinary compiled code, whose results therefore lie in the enclosure as well.
"""

import functools
import operator
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from pdmp._utils.arrays import UNIT_ROUNDOFF
from pdmp.compiler.graph.ir import Array, Operand, Shape, apply, scalar
from pdmp.compiler.graph.taylor.interval import (
    UNDERFLOW,
    Interval,
    absolute,
    at_least,
    at_most,
)

DEGREE = 2
#: The credit of an input, about 5e-13 of its size. It lasts through a sum of 2,000 terms.
FRESH_CREDIT = 4096
# A term of a sum is rounded once in the model, and once in the ordinary code.
_ROUNDINGS_PER_TERM = 2
_ROUNDINGS_PER_SUM = 4  # besides those of its terms, as the magnitude grows a little too
_ROUNDINGS_PER_PRODUCT = 24  # twice the longest chain of arithmetic in `product`
_ROUNDINGS_PER_RANGE = 8
_SAFE_ROUNDOFF = 1.0625 * UNIT_ROUNDOFF  # as new credit is rounded itself, and adds to the magnitude
# Chebyshev economisation: s^3 is within 1/4 of 3 s / 4, and s^4 is within 1/4 of 3 s^2 / 4.
_FOLDED_SHARE = 0.75
_UNFOLDED_SHARE = 0.25


@attrs.frozen(eq=False)
class TaylorModel:
    """An array of functions of s, each within `remainder` of its polynomial.

    Where a function may be infinite or NaN, a coefficient or the remainder is not finite.

    Attributes
    ----------
    coefficients
        Those of 1, s and s^2, without trailing zeros.
    credit
        The roundings that the remainder can still absorb.
    interval
        A second enclosure, kept where it says more: that a square is not negative, for example.
    """

    coefficients: tuple[Array, ...]
    remainder: Array
    credit: int
    interval: Interval | None = None

    @classmethod
    def exact(cls, value: Operand) -> "TaylorModel":
        """A number that does not depend on s."""
        array = value if isinstance(value, Array) else scalar(float(value))
        return cls((apply("to_f", array) if array.kind != "f" else array,), scalar(0.0), credit=0)

    @classmethod
    def within(cls, interval: Interval) -> "TaylorModel":
        """A function of which only the interval is known."""
        centre = 0.5 * interval.low + 0.5 * interval.high
        radius = 0.5 * interval.high - 0.5 * interval.low
        prepaid = (FRESH_CREDIT + _ROUNDINGS_PER_RANGE) * _SAFE_ROUNDOFF
        remainder = radius + (prepaid * (absolute(centre) + radius) + UNDERFLOW)
        return cls((centre,), remainder, FRESH_CREDIT, interval)

    @property
    def has_remainder(self) -> bool:
        return not self.remainder.is_literal(0)

    @property
    def is_exact(self) -> bool:
        return len(self.coefficients) == 1 and not self.has_remainder

    @property
    def shape(self) -> Shape:
        return np.broadcast_shapes(*(part.shape for part in (*self.coefficients, self.remainder)))

    @property
    def needs_interval(self) -> bool:
        """Whether its interval knows more than its polynomial, which cannot hold an infinity."""
        if not self.is_exact:
            return self.interval is not None
        value = self.coefficients[0]
        return value.is_known and not np.isfinite(value.node.data).all()

    def coefficient(self, power: int) -> Array:
        return self.coefficients[power] if power < len(self.coefficients) else scalar(0.0)

    @functools.cached_property
    def polynomial_size(self) -> Array:
        return functools.reduce(operator.add, map(absolute, self.coefficients))

    @property
    def magnitude(self) -> Array:
        """A bound on the absolute value."""
        return self.polynomial_size + self.remainder

    @functools.cached_property
    def range(self) -> Interval:
        """The tightest interval that is known."""
        centre = self.coefficients[0]
        if self.is_exact:
            return Interval(centre, centre, centre.is_known and bool((centre.node.data >= 0).all()))
        if self.interval and len(self.coefficients) == 1:
            return self.interval
        slope = absolute(self.coefficient(1))
        rise = fall = slope
        if len(self.coefficients) > 2:
            # Where the vertex lies inside the stretch, it is within half of the slope of the centre.
            rise = at_least(slope + self.coefficients[2], 0.5 * slope)
            fall = at_least(slope - self.coefficients[2], 0.5 * slope)
        margin = self.remainder + (_ROUNDINGS_PER_RANGE * UNIT_ROUNDOFF) * self.magnitude
        low = centre - (fall + margin)
        high = centre + (rise + margin)
        if self.interval is None:
            return Interval(low, high)
        known = self.interval
        return Interval(at_least(known.low, low), at_most(known.high, high), known.nonnegative)

    def rearranged(self, arrange: Callable[[Array], Array]) -> "TaylorModel":
        """The same numbers in other places, as a view or a gather puts them."""
        shape = self.shape

        def move(part: Array) -> Array:
            return arrange(part.expand(shape))

        known = self.interval
        return TaylorModel(
            tuple(map(move, self.coefficients)),
            move(self.remainder) if self.has_remainder else scalar(0.0),
            self.credit,
            known and Interval(move(known.low), move(known.high), known.nonnegative),
        )

    def with_interval(self, interval: Interval | None) -> "TaylorModel":
        return attrs.evolve(self, interval=interval)

    def with_credit(self, credit: int) -> "TaylorModel":
        """The same, with the remainder enlarged until it has at least this credit."""
        if credit <= self.credit or (self.is_exact and self.coefficients[0].is_literal(0)):
            return self
        roundings = credit - self.credit + _ROUNDINGS_PER_SUM
        remainder = self.remainder + (roundings * _SAFE_ROUNDOFF) * self.magnitude
        interval = self.range if self.is_exact and self.needs_interval else self.interval
        return TaylorModel(self.coefficients, remainder, credit, interval)

    def __neg__(self) -> "TaylorModel":
        negated = tuple(-coefficient for coefficient in self.coefficients)
        return TaylorModel(negated, self.remainder, self.credit, self.interval and -self.interval)

    def __add__(self, other: "TaylorModel") -> "TaylorModel":
        return linear(operator.add, [self, other], terms=2)

    def __sub__(self, other: "TaylorModel") -> "TaylorModel":
        return self + -other

    def __mul__(self, other: "TaylorModel") -> "TaylorModel":
        result = product(self, other, operator.mul, terms=1)
        if self is other:
            size = abs(self.range)
            return result.with_interval(size * size)
        informed = [x.needs_interval for x in (self, other)]
        if any(informed) and (all(informed) or self.is_exact or other.is_exact):
            return result.with_interval(self.range * other.range)
        return result


def funded(operands: Sequence[TaylorModel], cost: int) -> tuple[list[TaylorModel], int]:
    """The operands with one level of credit that covers `cost`, and what is left of it afterwards."""
    level = min((x.credit for x in operands if x.has_remainder), default=0)
    if level < cost:
        level = cost + FRESH_CREDIT
    return [x.with_credit(level) for x in operands], level - cost


def linear(function: Callable[..., Array], operands: Sequence[TaylorModel], terms: int = 0) -> TaylorModel:
    """Apply a function that moves numbers about, and adds up to `terms` of them into each result."""
    cost = _ROUNDINGS_PER_TERM * terms + _ROUNDINGS_PER_SUM if terms else 0
    ready, credit = funded(operands, cost)
    shapes = [x.shape for x in operands]

    def on(parts: Sequence[Array]) -> Array:
        return function(*(part.expand(shape) for part, shape in zip(parts, shapes)))

    length = max(len(x.coefficients) for x in operands)
    coefficients = tuple(on([x.coefficient(power) for x in ready]) for power in range(length))
    interval = None
    if any(x.needs_interval for x in operands):
        ranges = [x.range.widened(cost * UNIT_ROUNDOFF) if terms else x.range for x in operands]
        low = on([each.low for each in ranges])
        high = on([each.high for each in ranges])
        interval = Interval(low, high, all(each.nonnegative for each in ranges))
    return TaylorModel(coefficients, on([x.remainder for x in ready]), credit, interval)


def product(
    a: TaylorModel, b: TaylorModel, times: Callable[[Array, Array], Array], terms: int
) -> TaylorModel:
    """Multiply by `times`, which is elementwise, or is a matrix product with sums of `terms`."""
    cost = _ROUNDINGS_PER_PRODUCT + _ROUNDINGS_PER_TERM * terms
    if (a.credit, len(a.coefficients)) < (b.credit, len(b.coefficients)):
        return product(b, a, lambda x, y: times(y, x), terms)
    is_square = a is b
    if a.credit < cost:
        a = a.with_credit(cost + FRESH_CREDIT)
    if is_square:
        b = a

    def multiply(x: Array, y: Array) -> Array:
        return times(x.expand(a.shape), y.expand(b.shape))

    powers = [scalar(0.0)] * (len(a.coefficients) + len(b.coefficients) - 1)
    for i, x in enumerate(a.coefficients):
        for j, y in enumerate(b.coefficients):
            powers[i + j] = powers[i + j] + multiply(x, y)
    remainder = multiply(a.remainder, b.magnitude) + terms * UNDERFLOW
    if b.has_remainder:
        remainder = remainder + multiply(a.polynomial_size, b.remainder)
    for power in range(DEGREE + 1, len(powers)):
        powers[power - 2] = powers[power - 2] + _FOLDED_SHARE * powers[power]
        remainder = remainder + _UNFOLDED_SHARE * absolute(powers[power])
    return TaylorModel(tuple(powers[: DEGREE + 1]), remainder, a.credit - cost)
