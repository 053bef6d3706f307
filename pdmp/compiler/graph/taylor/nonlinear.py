"""The rules of the elementary and special functions. Each comment gives the third derivative."""

import functools
import math
from collections.abc import Callable

from pdmp.compiler.graph.ir import Array, Unsupported, apply
from pdmp.compiler.graph.taylor import branches
from pdmp.compiler.graph.taylor.interval import Interval, at_least, at_most, where
from pdmp.compiler.graph.taylor.smooth import (
    ELEMENTARY_ACCURACY,
    Smooth,
    Span,
    falling,
    oscillating,
    rising,
    turning,
)
from pdmp.compiler.graph.taylor.taylor_model import TaylorModel

# SciPy's special functions state no bound on their error. The tests hold them to this one.
_SPECIAL_ACCURACY = 2.0**-32
_LARGEST_SHAPE = 1e5  # of an incomplete gamma function. SciPy's passes that bound from about 1e6
_GAMMA_NOISE = 1e-13  # near their zeros, our lgamma and digamma err by up to 1e-14
_LEAST_LOG_GAMMA = (1.4616321449683623, -0.1214862905358497)  # where it is, and its value
_NONNEGATIVE = (0.0, math.inf)
_UNIT = (0.0, 1.0)
_SIGNED_UNIT = (-1.0, 1.0)


def _operator(name: str) -> Callable[..., Array]:
    return functools.partial(apply, name)


_exp = _operator("exp")
_sqrt = _operator("sqrt")


def _smooth(name: str, third: Callable[[Span], Array], **facts: object) -> Smooth:
    return Smooth(_operator(name), third, **facts)  # type: ignore[arg-type]


def _special(name: str, third: Callable[[Span], Array], **facts: object) -> Smooth:
    return _smooth(name, third, accuracy=_SPECIAL_ACCURACY, **facts)


def _is_finite(span: Span) -> Array:
    return span.farthest < math.inf


def _is_in_unit(span: Span) -> Array:
    return span.farthest <= 1.0


def _room(x: Array) -> Array:
    """1 - x^2, without cancellation."""
    return (1.0 - x) * (1.0 + x)


# Powers, exponentials and logarithms

# -6 / x^4
_RECIPROCAL = Smooth(
    lambda x: 1.0 / x,
    lambda span: 6.0 * span.cubed(span.nearest) * span.peak,
    falling,
    domain=lambda span: (span.low > 0.0) | (span.high < 0.0),
)
_POSITIVE_RECIPROCAL = Smooth(
    lambda x: 1.0 / x,
    lambda span: 6.0 * span.cubed(span.low) * span.at_low,
    falling,
    domain=lambda span: span.low > 0.0,
    limits=_NONNEGATIVE,
)
# 3 / (8 x^(5/2))
SQRT = _smooth(
    "sqrt",
    lambda span: 0.375 * span.cubed(span.low) * span.at_low,
    domain=lambda span: span.low >= 0.0,
    limits=_NONNEGATIVE,
)
# exp(x)
EXP = _smooth("exp", lambda span: span.cubed() * span.at_high, limits=_NONNEGATIVE)
EXPM1 = _smooth("expm1", lambda span: span.cubed() * _exp(span.high), limits=(-1.0, math.inf))
# 2 / x^3
LOG_ABS = _smooth("log_abs", lambda span: 2.0 * span.cubed(span.nearest), extremes=turning(0.0, -math.inf))
LOG1P = _smooth("log1p", lambda span: 2.0 * span.cubed(1.0 + span.low), domain=lambda span: span.low >= -1.0)


def _sigmoid_third(span: Span) -> Array:
    """f' (1 - 6 f'), where f' = f (1 - f). Its size is at most 1/8."""
    above_one = 1.0 + 2.0**-40  # since f may have been rounded up to one
    return span.cubed() * at_most(at_most(span.at_high, above_one - span.at_low), 0.125)


SIGMOID = _smooth("sigmoid", _sigmoid_third, limits=_UNIT)
# g (1 - g) (1 - 2 g), where g is the sigmoid. Its size is under 0.1, and under exp(-|x|).
_SOFTPLUS = Smooth(
    lambda x: apply("logaddexp", x, 0.0),
    lambda span: span.cubed() * at_most(_exp(-span.nearest), 0.1),
    limits=_NONNEGATIVE,
)


def divide(a: TaylorModel, b: TaylorModel) -> TaylorModel:
    if b.is_exact:
        return a * TaylorModel.exact(1.0 / b.coefficients[0])
    inverse = (_POSITIVE_RECIPROCAL if b.range.nonnegative else _RECIPROCAL)(b)
    return inverse if a.is_exact and a.coefficients[0].is_literal(1) else a * inverse


def log_add_exp(a: TaylorModel, b: TaylorModel) -> TaylorModel:
    for zero, other in ((a, b), (b, a)):
        if zero.is_exact and zero.coefficients[0].is_literal(0):
            return _SOFTPLUS(other)
    leader, gap = branches.leader_and_gap(a, b)
    # The interval serves where both are minus infinity, as masked terms are.
    first = a.range.explicit()
    second = b.range.explicit()
    ends = Interval(apply("logaddexp", first.low, second.low), apply("logaddexp", first.high, second.high))
    # Its last step adds a number below one, with which the other may cancel.
    return (leader + _SOFTPLUS(gap)).with_interval(ends.widened(ELEMENTARY_ACCURACY, ELEMENTARY_ACCURACY))


def quotient(a: TaylorModel, b: TaylorModel) -> TaylorModel:
    """Of integers. A half keeps an exact multiple clear of the step, which rounding would straddle."""
    return branches.rounded("trunc", divide(a + branches.with_sign_of(TaylorModel.exact(0.5), a), b))


def fmod(a: TaylorModel, b: TaylorModel) -> TaylorModel:
    return a - branches.rounded("trunc", divide(a, b)) * b


def hypot(a: TaylorModel, b: TaylorModel) -> TaylorModel:
    return SQRT(a * a + b * b)


# Circular and hyperbolic functions

SIN = _smooth("sin", Span.cubed, extremes=oscillating(1.0), domain=_is_finite, limits=_SIGNED_UNIT)
COS = _smooth("cos", Span.cubed, extremes=oscillating(1.0), domain=_is_finite, limits=_SIGNED_UNIT)
# 2 (1 + f^2) (1 + 3 f^2). Over less than a period, it ends lower than it began only if it passed a pole.
TAN = _smooth(
    "tan",
    lambda span: 2.0 * span.cubed() * (1.0 + span.peak * span.peak) * (1.0 + 3.0 * span.peak * span.peak),
    domain=lambda span: (span.radius < 1.5) & (span.at_low <= span.at_high),
)
# cosh(x), which is under 1 + |sinh(x)|
SINH = _smooth("sinh", lambda span: span.cubed() * (1.0 + span.peak))
# sinh(x)
COSH = _smooth("cosh", lambda span: span.cubed() * span.peak, extremes=turning(0.0, 1.0), limits=_NONNEGATIVE)
# 2 (1 - f^2) (3 f^2 - 1). Its size is at most 2, and under 16 exp(-2 |x|).
TANH = _smooth(
    "tanh", lambda span: span.cubed() * at_most(16.0 * _exp(-2.0 * span.nearest), 2.0), limits=_SIGNED_UNIT
)


def _asin_third(span: Span) -> Array:
    """(1 + 2 x^2) / (1 - x^2)^(5/2)"""
    room = _room(span.farthest)
    return (1.0 + 2.0 * span.farthest * span.farthest) * span.cubed(room) * _sqrt(room)


def _atan_third(span: Span) -> Array:
    """(6 x^2 - 2) / (1 + x^2)^3. Its size is at most 2, and under 2 / |x|^3."""
    return 2.0 * span.cubed(at_least(span.nearest, 1.0))


def _acosh_third(span: Span) -> Array:
    """(2 x^2 + 1) / (x^2 - 1)^(5/2), which is under 3 / (x - 1)^3 and under 3 / (x - 1)^(5/2)."""
    gap = span.low - 1.0
    return 3.0 * span.cubed(gap) * at_most(_sqrt(gap), 1.0)


ASIN = _smooth("asin", _asin_third, domain=_is_in_unit)
ACOS = _smooth("acos", _asin_third, extremes=falling, domain=_is_in_unit, limits=_NONNEGATIVE)
ATAN = _smooth("atan", _atan_third)
# (2 x^2 - 1) / (1 + x^2)^(5/2), which keeps under the same bound
ASINH = _smooth("asinh", _atan_third)
ACOSH = _smooth("acosh", _acosh_third, domain=lambda span: span.low >= 1.0, limits=_NONNEGATIVE)
# (2 + 6 x^2) / (1 - x^2)^3
ATANH = _smooth(
    "atanh",
    lambda span: (2.0 + 6.0 * span.farthest * span.farthest) * span.cubed(_room(span.farthest)),
    domain=_is_in_unit,
)


def atan2(y: TaylorModel, x: TaylorModel) -> TaylorModel:
    right_angle = TaylorModel.exact(where(y.range.low > 0.0, 0.5 * math.pi, -0.5 * math.pi))
    is_off_axis = (y.range.low > 0.0) | (y.range.high < 0.0)
    beyond_pi = where(x.range.may_be_nan | y.range.may_be_nan, math.nan, math.nextafter(math.pi, 4.0))
    any_angle = TaylorModel.within(Interval(-beyond_pi, beyond_pi))
    on_the_left = branches.select(is_off_axis, right_angle - ATAN(divide(x, y)), any_angle)
    is_mostly_right = x.range.low > 0.0
    return branches.select(is_mostly_right, ATAN(divide(y, x)), on_the_left)


# Special functions


def _erf_third(span: Span) -> Array:
    """2 (4 x^2 - 2) exp(-x^2) / sqrt(pi), whose size is largest at zero."""
    factor = (4.0 * span.farthest * span.farthest + 2.0) * _exp(-span.nearest * span.nearest)
    return (2 / math.sqrt(math.pi)) * span.cubed() * at_most(factor, 2.0)


def _erfinv_third(span: Span) -> Array:
    """(2 + 8 f^2) f'^3, where f' = sqrt(pi) exp(f^2) / 2."""
    square = span.peak * span.peak
    return (2.0 + 8.0 * square) * span.cubed((2 / math.sqrt(math.pi)) * _exp(-square))


def _ndtri_third(span: Span) -> Array:
    """(1 + 2 f^2) f'^3, where 1 / f' is the normal density at f."""
    square = span.peak * span.peak
    return (1.0 + 2.0 * square) * span.cubed(_exp(-0.5 * square) / math.sqrt(2 * math.pi))


def _erfcx_third(span: Span) -> Array:
    """-8 f E[t^3], where t is positive with a density like exp(-t^2 - 2 x t).

    So t is at most an exponential variable with the rate 2 x, and at most -x plus a half-normal one.
    """
    half_normal = 0.83  # the cube root of its third moment, rounded up
    by_half_normal = 8.0 * span.cubed(1.0 / (at_least(-span.low, 0.0) + half_normal))
    return span.at_low * where(span.low > 1.0, 6.0 * span.cubed(span.low), by_half_normal)


def _scaled_bessel_third(span: Span) -> Array:
    """The mean over a of (1 - cos a)^3 exp(-|x| (1 - cos a)) bounds it, but there is none at zero.

    That mean is at most 2.5, and under (3 / (e |x|))^3, which is 1.35 / |x|^3.
    """
    return where(span.nearest > 0.0, 2.5 * span.cubed(at_least(span.nearest, 1.0)), math.inf)


def _is_positive(span: Span) -> Array:
    return span.low > 0.0


ERF = _smooth("erf", _erf_third, limits=_SIGNED_UNIT)
ERFC = _special("erfc", _erf_third, extremes=falling, limits=(0.0, 2.0))
ERFINV = _special("erfinv", _erfinv_third, domain=_is_in_unit)
NDTRI = _special("ndtri", _ndtri_third, domain=lambda span: (span.low >= 0.0) & (span.high <= 1.0))
ERFCX = _special("erfcx", _erfcx_third, extremes=falling, limits=_NONNEGATIVE)
# The third central moment of a normal variable that is cut off at x. Its size is largest near 1, at 0.296.
LOG_NDTR = _special("log_ndtr", lambda span: 0.3 * span.cubed(), limits=(-math.inf, 0.0))
# -2 sum_k (x + k)^-3, whose size is under 2 / x^3 + 1 / x^2
LGAMMA = _smooth(
    "lgamma",
    lambda span: span.cubed(span.low) * (2.0 + span.low),
    extremes=turning(*_LEAST_LOG_GAMMA),
    domain=_is_positive,
    noise=_GAMMA_NOISE,
)
# 6 sum_k (x + k)^-4, which is under 6 / x^4 + 2 / x^3
PSI = _smooth(
    "psi", lambda span: span.cubed(span.low) * (6.0 / span.low + 2.0), domain=_is_positive, noise=_GAMMA_NOISE
)
# Each derivative of these is an average of Bessel functions, none of which is above I0.
I0 = _special(
    "i0",
    lambda span: span.cubed() * span.peak,
    extremes=turning(0.0, 1.0),
    domain=_is_finite,
    limits=_NONNEGATIVE,
)
I1 = _special("i1", lambda span: span.cubed() * apply("i0", span.farthest), domain=_is_finite)
I0E = _special("i0e", _scaled_bessel_third, extremes=turning(0.0, 1.0), limits=_UNIT)
I1E = _special("i1e", _scaled_bessel_third, extremes=oscillating(0.22))


def incomplete_gamma(name: str, shape: TaylorModel, x: TaylorModel) -> TaylorModel:
    """The rule of `gammainc` or `gammaincc`."""
    if not shape.is_exact:
        raise Unsupported("has a shape that depends on the parameters")
    if shape.coefficients[0].is_known and (shape.coefficients[0].numbers() > _LARGEST_SHAPE).any():
        raise Unsupported(
            f"has a shape above {_LARGEST_SHAPE:,.0f}, where its error is not known to be small"
        )
    power = shape.coefficients[0] - 1.0

    def third(span: Span) -> Array:
        """The gamma density, times (p / x - 1)^2 - p / x^2, where p is the shape less one."""
        mode = at_most(at_least(power, span.low), span.high)
        density = _exp(power * apply("log_abs", mode) - mode - apply("lgamma", power + 1.0))
        slopes = [apply("abs", power / end - 1.0) * span.radius for end in (span.low, span.high)]
        steepest = apply("max", *slopes)
        relative = span.radius / span.low
        return density * span.radius * (steepest * steepest + apply("abs", power) * relative * relative)

    return Smooth(
        functools.partial(apply, name, shape.coefficients[0]),
        third,
        extremes=rising if name == "gammainc" else falling,
        domain=lambda span: (span.low >= 0.0) & (power > -1.0) & (power < _LARGEST_SHAPE),
        limits=_UNIT,
        accuracy=_SPECIAL_ACCURACY,
    )(x)
