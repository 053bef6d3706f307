"""exp, log and their kin without branches or tables, so that they run on whole vectors.

Each reduces its argument by a power of two and sums a Taylor series to below half an ulp.
"""

import math
from collections.abc import Sequence

from pdmp.compiler.graph.backend.assembly import Value

# log 2 in two parts. The first has 32 significant bits, so its product with an exponent is exact.
_LOG2_HIGH, _LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# Adding this rounds to an integer and leaves it in the low bits.
_ROUNDER, _ROUNDER_BITS = 1.5 * 2.0**52, 0x4338000000000000
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD


def exp(x: Value) -> Value:
    excess, first, second = _exp_parts(x)
    return _fma(excess, first, first) * second


def expm1(x: Value) -> Value:
    excess, first, second = _exp_parts(x)
    scale = first * second
    result = (x > 40.0).select(_fma(excess, first, first) * second, _fma(excess, scale, scale - 1.0))
    return result.intrinsic("copysign", x)


def tanh(x: Value) -> Value:
    decay = expm1(x.intrinsic("fabs") * -2.0)
    return (decay / (decay + 2.0)).intrinsic("copysign", x)


def log_abs(x: Value) -> Value:
    x = x.intrinsic("fabs")
    denormal = x < 2.0**-1022
    exponent, mantissa = _split(denormal.select(x * 2.0**54, x))
    power = _to_float(exponent)
    result = _log_parts(denormal.select(power - 54.0, power), mantissa - 1.0)
    return x.eq(0.0).select(-math.inf, (x < math.inf).select(result, x))


def log1p(x: Value) -> Value:
    total = x + 1.0
    exponent, mantissa = _split(total)
    lost = (x - (total - 1.0)) * _power_of_two(-exponent)
    result = _log_parts(_to_float(exponent), (mantissa - 1.0) + (x < 2.0**53).select(lost, x.like(0.0)))
    result = total.eq(0.0).select(-math.inf, (x < math.inf).select(result, x))
    return (total < 0.0).select(math.nan, result)


def _exp_parts(x: Value) -> tuple[Value, Value, Value]:
    """Return p, a, b with exp(x) = (1 + p) a b. Two powers of two reach the denormals and infinity."""
    x = (x > 710.0).select(710.0, x)
    x = (x < -746.0).select(-746.0, x)
    shifted = _fma(x, 1 / math.log(2), _ROUNDER)
    power = shifted - _ROUNDER
    rest = _fma(power, -_LOG2_LOW, _fma(power, -_LOG2_HIGH, x))
    series = _polynomial(rest, [1 / math.factorial(n) for n in range(2, 14)])
    exponent = shifted.convert("bitcast", "i") - _ROUNDER_BITS
    half = exponent >> 1
    return _fma(rest * rest, series, rest), _power_of_two(half), _power_of_two(exponent - half)


def _split(x: Value) -> tuple[Value, Value]:
    """Return k, m with x = m 2^k and m between sqrt(1/2) and sqrt(2)."""
    bits = x.convert("bitcast", "i")
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    return exponent, (bits - (exponent << 52)).convert("bitcast", "f")


def _log_parts(power: Value, f: Value) -> Value:
    """Return power log 2 + log(1 + f), by log(1 + f) = 2 atanh(s) with s = f / (2 + f) and 2 s = f - s f."""
    s = f / (f + 2.0)
    square = s * s
    series = _polynomial(square, [2 / n for n in range(3, 23, 2)])
    return _fma(power, _LOG2_HIGH, _fma(s, _fma(square, series, -f), _fma(power, _LOG2_LOW, f)))


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """Estrin's scheme, whose chain of dependent operations is much shorter than Horner's."""
    terms = [x.like(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = [_fma(high, x, low) for low, high in zip(terms[::2], terms[1::2])]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def _fma(a: Value, b: Value | float, c: Value | float) -> Value:
    return a.intrinsic("fmuladd", b, c)


def _power_of_two(exponent: Value) -> Value:
    return ((exponent + 1023) << 52).convert("bitcast", "f")


def _to_float(exponent: Value) -> Value:
    # Few processors convert vectors of 64-bit integers.
    return (exponent + _ROUNDER_BITS).convert("bitcast", "f") - _ROUNDER
