"""Comparisons, and the operators that choose. Where a stretch leaves the choice open, both sides count."""

import functools
import math
from collections.abc import Callable

import attrs

from pdmp.compiler.graph.ir import Array, Unsupported, apply, scalar
from pdmp.compiler.graph.taylor.interval import (
    UNDERFLOW,
    Interval,
    absolute,
    at_least,
    maximum,
    minimum,
    where,
)
from pdmp.compiler.graph.taylor.taylor_model import TaylorModel, funded, linear

_ROUNDINGS_PER_HULL = 12  # twice the longest chain of arithmetic in `_hull`
# The largest relative error of rounding to float32, with room to spare, and its smallest normal number.
_SINGLE_ROUNDOFF = 2.0**-23
_SINGLE_UNDERFLOW = 2.0**-126
_SINGLE_OVERFLOW = 3e38


@attrs.frozen(eq=False)
class Truth:
    """An array of conditions: those that hold on all of the stretch, and those that may hold on some."""

    surely: Array
    possibly: Array

    @property
    def is_exact(self) -> bool:
        return self.surely == self.possibly

    def rearranged(self, arrange: Callable[[Array], Array]) -> "Truth":
        return Truth(arrange(self.surely), arrange(self.possibly))

    def __invert__(self) -> "Truth":
        return Truth(~self.possibly, ~self.surely)

    def __and__(self, other: "Truth") -> "Truth":
        return Truth(self.surely & other.surely, self.possibly & other.possibly)

    def __or__(self, other: "Truth") -> "Truth":
        return Truth(self.surely | other.surely, self.possibly | other.possibly)

    def __xor__(self, other: "Truth") -> "Truth":
        return (self & ~other) | (~self & other)


#: What stands for a node on a stretch. Integers are Taylor models with whole ends to their intervals.
Enclosure = TaylorModel | Truth


def logical(function: Callable[[Truth, Truth], Truth]) -> Callable[[Enclosure, Enclosure], Truth]:
    """The rule of `and` and its kin, which on integers would work bit by bit."""

    def rule(a: Enclosure, b: Enclosure) -> Truth:
        if not (isinstance(a, Truth) and isinstance(b, Truth)):
            raise Unsupported("works on the bits of integers that depend on the parameters")
        return function(a, b)

    return rule


def _sides(a: TaylorModel, b: TaylorModel) -> tuple[Interval, Interval]:
    """Two intervals that compare as `a` and `b` do. What the two share cancels in their difference."""
    if min(len(a.coefficients), len(b.coefficients)) == 1:
        return a.range, b.range
    return (a - b).range, TaylorModel.exact(0.0).range


def less(a: TaylorModel, b: TaylorModel) -> Truth:
    left, right = _sides(a, b)
    return Truth(left.high < right.low, ~(left.low >= right.high))


def less_or_equal(a: TaylorModel, b: TaylorModel) -> Truth:
    left, right = _sides(a, b)
    return Truth((left.high <= right.low) & ~(left.may_be_nan | right.may_be_nan), ~(left.low > right.high))


def equal(a: Enclosure, b: Enclosure) -> Truth:
    if isinstance(a, Truth) or isinstance(b, Truth):
        return ~(as_truth(a) ^ as_truth(b))
    if a is b:
        return Truth(~a.range.may_be_nan, scalar(True))
    return less_or_equal(a, b) & less_or_equal(b, a)


def has_sign_bit(x: TaylorModel) -> Truth:
    return Truth(x.range.high < 0.0, ~(x.range.low > 0.0))


def as_truth(x: Enclosure) -> Truth:
    return x if isinstance(x, Truth) else ~equal(x, TaylorModel.exact(0.0))


def as_number(x: Enclosure) -> TaylorModel:
    if isinstance(x, TaylorModel):
        return x
    return TaylorModel.within(Interval(apply("to_f", x.surely), apply("to_f", x.possibly), nonnegative=True))


def select(condition: Array, yes: TaylorModel, no: TaylorModel) -> TaylorModel:
    """Choose by a condition that does not change over the stretch."""
    return linear(functools.partial(where, condition), [yes, no])


def choose(condition: Truth, yes: Enclosure, no: Enclosure) -> Enclosure:
    """The rule of `where`."""
    if isinstance(yes, Truth) or isinstance(no, Truth):
        return (condition & as_truth(yes)) | (~condition & as_truth(no))
    return choose_number(condition, yes, no)


def choose_number(condition: Truth, yes: TaylorModel, no: TaylorModel) -> TaylorModel:
    if condition.is_exact:
        return select(condition.surely, yes, no)
    plain_yes, plain_no = yes.with_interval(None), no.with_interval(None)
    unless_sure = select(condition.possibly, _hull(plain_yes, plain_no), plain_no)
    result = select(condition.surely, plain_yes, unless_sure).with_interval(None)
    if not (yes.needs_interval or no.needs_interval):
        return result
    low = minimum(
        where(condition.possibly, yes.range.low, math.inf), where(condition.surely, math.inf, no.range.low)
    )
    high = maximum(
        where(condition.possibly, yes.range.high, -math.inf),
        where(condition.surely, -math.inf, no.range.high),
    )
    return result.with_interval(Interval(low, high, yes.range.nonnegative and no.range.nonnegative))


def _hull(a: TaylorModel, b: TaylorModel) -> TaylorModel:
    """A model that holds both."""
    (a, b), credit = funded([a, b], _ROUNDINGS_PER_HULL)
    means = []
    remainder = a.remainder + b.remainder + UNDERFLOW
    for power in range(max(len(a.coefficients), len(b.coefficients))):
        means.append(0.5 * (a.coefficient(power) + b.coefficient(power)))
        remainder = remainder + 0.5 * absolute(a.coefficient(power) - b.coefficient(power))
    return TaylorModel(tuple(means), remainder, credit)


def leader_and_gap(a: TaylorModel, b: TaylorModel) -> tuple[TaylorModel, TaylorModel]:
    """Whichever is larger in the middle of the stretch, and the other less that."""
    a_leads = (a.coefficients[0] >= b.coefficients[0]) | b.coefficients[0].ne(b.coefficients[0])
    leader = select(a_leads, a, b)
    return leader, select(a_leads, b, a) - leader


def larger(a: TaylorModel, b: TaylorModel) -> TaylorModel:
    """The rule of `max`."""
    leader, gap = leader_and_gap(a, b)
    excess = Interval(at_least(gap.range.low, 0.0), at_least(gap.range.high, 0.0))
    result = leader.with_interval(None) + TaylorModel.within(excess).with_interval(None)
    first = a.range.explicit()
    second = b.range.explicit()
    low = maximum(first.low, second.low)
    high = maximum(first.high, second.high)
    return result.with_interval(Interval(low, high, first.nonnegative or second.nonnegative))


def smaller(a: TaylorModel, b: TaylorModel) -> TaylorModel:
    """The rule of `min`."""
    result = -larger(-a, -b)
    assert result.interval is not None
    nonnegative = a.range.nonnegative and b.range.nonnegative
    return result.with_interval(attrs.evolve(result.interval, nonnegative=nonnegative))


def size_of(x: TaylorModel) -> TaylorModel:
    """The rule of `abs`."""
    return x if x.range.nonnegative else larger(x, -x).with_interval(abs(x.range))


def with_sign_of(x: TaylorModel, sign: TaylorModel) -> TaylorModel:
    """The rule of `copysign`."""
    size = size_of(x)
    return choose_number(has_sign_bit(sign), -size, size)


def rounded(op: str, x: TaylorModel) -> TaylorModel:
    """The rule of `floor` and its kin, which never fall."""
    known = x.range
    return TaylorModel.within(Interval(apply(op, known.low), apply(op, known.high), known.nonnegative))


def whole(x: TaylorModel) -> TaylorModel:
    """Use the knowledge that `x` is an integer, which takes away what rounding added."""
    known = x.range
    return TaylorModel.within(Interval(apply("ceil", known.low), apply("floor", known.high)))


def single(x: TaylorModel) -> TaylorModel:
    """The rule of rounding to float32."""
    error = _SINGLE_ROUNDOFF * x.magnitude + _SINGLE_UNDERFLOW
    remainder = where(x.magnitude < _SINGLE_OVERFLOW, x.remainder + error, math.inf)
    return TaylorModel(x.coefficients, remainder, x.credit)


def anchor(x: TaylorModel) -> TaylorModel:
    """The polynomial alone, as an exact function of s. Only what has no effect on the result may use it."""
    return TaylorModel(x.coefficients, scalar(0.0), credit=0)
