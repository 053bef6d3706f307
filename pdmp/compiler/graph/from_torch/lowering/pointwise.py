"""Elementwise mathematics and special functions."""

import functools
import math

import torch

from pdmp.compiler.graph.build import TINY, apply, broadcast_shape, cast, copy, is_nan, operands, where
from pdmp.compiler.graph.from_torch.lowering.rules import RULES, needs_dtype, rule
from pdmp.compiler.graph.ir import Array, Operand, Unsupported, current_graph, kind_of, shortcut
from pdmp.compiler.graph.llvm.elementary import BERNOULLI

#: Whole exponents up to 16 become products, which take at most six multiplications.
_MULTIPLIED_EXPONENTS = range(1, 17)
#: Steps of polygamma's recurrence, which move the argument to where the asymptotic series is accurate.
_POLYGAMMA_SHIFT = 10

_SAME = (
    "neg abs sqrt exp expm1 log1p tanh sin cos tan sinh cosh asin acos atan asinh acosh atanh atan2 hypot "
    "erf erfc erfinv lgamma i0 copysign signbit fmod mul lt le eq ne where"
)
_RENAMED = {
    "maximum": "max",
    "max.other": "max",
    "clamp_min": "max",
    "minimum": "min",
    "min.other": "min",
    "clamp_max": "min",
    "digamma": "psi",
    "igamma": "gammainc",
    "igammac": "gammaincc",
    **{f"bitwise_{name}": name for name in ("and", "or", "xor")},
    **{f"special_{name}": name for name in ("erfcx", "ndtri", "log_ndtr", "i0e", "i1", "i1e")},
}
RULES.update({name: functools.partial(apply, name) for name in _SAME.split()})
RULES.update({name: functools.partial(apply, op) for name, op in _RENAMED.items()})

exp = functools.partial(apply, "exp")
log1p = functools.partial(apply, "log1p")
absolute = functools.partial(apply, "abs")
maximum = functools.partial(apply, "max")
minimum = functools.partial(apply, "min")
sqrt = functools.partial(apply, "sqrt")


def log(x: Operand) -> Array:
    x = cast(x, "f")
    if exponent := operands(x, "exp"):
        # Scales are mostly exponentials, and their densities take the logarithm.
        return where(x.eq(0.0), -math.inf, where(x.eq(math.inf), x, exponent[0]))
    return where(x < 0.0, math.nan, apply("log_abs", x))


def is_infinite(x: Array) -> Array:
    return absolute(x).eq(math.inf)


def sign(x: Array) -> Array:
    return where(x > 0, 1, where(x < 0, -1, cast(0, x.kind)))


def decay_of(x: Array) -> Array:
    """exp(-|x|), the one exponential that the sigmoid and the softplus of x and of -x need."""
    return exp(-absolute(x))


@rule("sigmoid")
def sigmoid(x: Array) -> Array:
    if current_graph().is_for_enclosure:
        return apply("sigmoid", x)
    decay = decay_of(x)
    return where(x < 0.0, decay, 1.0) / (1.0 + decay)


def softplus(x: Array) -> Array:
    if current_graph().is_for_enclosure:
        return apply("logaddexp", x, 0.0)
    return maximum(x, 0.0) + apply("log1p_unit", decay_of(x))


def _times_log(x: Operand, y: Operand, logarithm: Array) -> Array:
    return where(apply("eq", x, 0) & apply("eq", y, y), 0.0, x * logarithm)


def _rounded(op: str, x: Array, decimals: int = 0) -> Array:
    return apply(op, x * 10.0**decimals) / 10.0**decimals if x.kind == "f" else x


RULES.update({op: functools.partial(_rounded, op) for op in ("floor", "ceil", "trunc", "round")})
RULES.update(
    {
        "add": lambda a, b, alpha=1: apply("add", a, b if alpha == 1 else b * alpha),
        "sub": lambda a, b, alpha=1: apply("sub", a, b if alpha == 1 else b * alpha),
        "rsub": lambda a, b, alpha=1: b - a * alpha,
        "addcmul": lambda x, a, b, value=1: x + a * b * value,
        "addcdiv": lambda x, a, b, value=1: x + a / b * value,
        "reciprocal": lambda x: 1.0 / x,
        "rsqrt": lambda x: 1.0 / sqrt(x),
        "log": log,
        "log2": lambda x: log(x) / math.log(2),
        "log10": lambda x: log(x) / math.log(10),
        "exp2": lambda x: apply("pow", 2.0, x),
        "xlogy": lambda x, y: _times_log(x, y, log(y)),
        "special_xlog1py": lambda x, y: _times_log(x, y, log1p(y)),
        "sign": sign,
        "sgn": sign,
        "frac": lambda x: x - apply("trunc", x),
        "gt": lambda a, b: a > b,
        "ge": lambda a, b: a >= b,
        "isnan": is_nan,
        "isinf": is_infinite,
        "isposinf": lambda x: x.eq(math.inf),
        "isneginf": lambda x: x.eq(-math.inf),
        "bitwise_not": lambda x: ~x,
        "logical_not": lambda x: ~cast(x, "b"),
        "logical_and": lambda a, b: cast(a, "b") & cast(b, "b"),
        "logical_or": lambda a, b: cast(a, "b") | cast(b, "b"),
        "logical_xor": lambda a, b: cast(a, "b").ne(cast(b, "b")),
        "fmax": lambda a, b: where((a > b) | is_nan(b), a, b),
        "fmin": lambda a, b: where((a < b) | is_nan(b), a, b),
        "masked_fill": lambda x, mask, value: where(mask, cast(value, x.kind), x),
        "lerp": lambda a, b, weight: a + weight * (b - a),
        "sigmoid_backward": lambda grad, y: grad * (1.0 - y) * y,
        "tanh_backward": lambda grad, y: grad * (1.0 - y * y),
        "_to_copy": lambda x: x,
        "copy": lambda x, source, non_blocking=False: source.expand(x.shape),
        "fill": lambda x, value: cast(value, x.kind).expand(x.shape),
        "zero": lambda x: cast(0, x.kind).expand(x.shape),
    }
)


@rule("clone")
def _clone(x: Array) -> Array:
    # A part of an array that is being filled in is copied now, or else each later write would copy it all.
    return copy(x) if x.node.op in ("place", "scatter") and x.size < x.node.size else x


@rule("div")
def _divide(a: Operand, b: Operand, rounding_mode: str | None = None) -> Array:
    if rounding_mode is None:
        return apply("div", a, b)
    if "f" not in (kind_of(a), kind_of(b)):
        return apply("quotient", a if rounding_mode == "trunc" else a - _remainder(a, b), b)
    if rounding_mode == "trunc":
        return apply("trunc", apply("div", a, b))
    return apply("round", apply("div", a - _remainder(a, b), b))


RULES["floor_divide"] = functools.partial(_divide, rounding_mode="floor")


@rule("remainder")
def _remainder(a: Operand, b: Operand) -> Array:
    rest = apply("fmod", a, b) if "f" in (kind_of(a), kind_of(b)) else a - apply("quotient", a, b) * b
    return where(rest.ne(0) & (rest < 0).ne(apply("lt", b, 0)), rest + b, rest)


@rule("clamp")
def clamp(x: Array, min: Operand | None = None, max: Operand | None = None) -> Array:
    x = x if min is None else maximum(x, min)
    return x if max is None else minimum(x, max)


@rule("pow")
def power(base: Operand, exponent: Operand) -> Array:
    if isinstance(exponent, Array) and exponent.node.op == "literal":
        exponent = exponent.node.data.item()
    if isinstance(base, Array) and not isinstance(exponent, Array):
        base = cast(base, "f") if isinstance(exponent, float) else base
        if exponent == 0:
            return cast(1, base.kind).expand(base.shape)
        if exponent in (0.5, 1.5):
            return sqrt(base) * power(base, exponent - 0.5)
        if exponent in _MULTIPLIED_EXPONENTS:
            half = power(base, exponent // 2)
            return half * half * base if exponent % 2 else half * half
        if -exponent in (0.5, 1.5, *_MULTIPLIED_EXPONENTS) and base.kind == "f":
            return 1.0 / power(base, -exponent)
    integers = "f" not in (kind_of(base), kind_of(exponent))
    a = cast(base, "f")
    b = cast(exponent, "f")
    is_tiny = math.prod(broadcast_shape([a.shape, b.shape])) <= TINY
    if integers or (is_tiny and not current_graph().is_for_enclosure):
        return apply("pow", a, b)
    # In pieces, so that the work on whichever side is constant or scalar leaves the loop.
    logarithm = apply("log_abs", a)
    size = exp(where(b.eq(0.0) | logarithm.eq(0.0), 0.0, b * logarithm))
    half = b * 0.5
    fractional = apply("floor", b).ne(b)
    odd = absolute(half - apply("floor", half)).eq(0.5)
    undefined = fractional & ((a < 0.0) & (a > -math.inf))
    return where(undefined, math.nan, where(odd & apply("signbit", a), -size, size))


@rule("logaddexp")
def _log_add_exp(a: Array, b: Array) -> Array:
    if current_graph().is_for_enclosure:
        return apply("logaddexp", a, b)
    decay = decay_of(a - b)
    for gap in (a - b, b - a):  # For the derivative.
        shortcut("exp", exp(gap), where(gap > 0.0, 1.0 / decay, decay))
    return where(a.eq(b) & is_infinite(a), a, maximum(a, b) + apply("log1p_unit", decay))


@rule("logit")
def _logit(x: Array, eps: float | None = None) -> Array:
    x = x if eps is None else clamp(x, eps, 1 - eps)
    return log(x / (1.0 - x))


@rule("logit_backward")
def _logit_backward(grad: Array, x: Array, eps: float | None = None) -> Array:
    low = 0.0 if eps is None else eps
    outside = math.nan if eps is None else 0.0
    return where((x < low) | (x > 1.0 - low), outside, grad / (x * (1.0 - x)))


@rule("nan_to_num")
@needs_dtype
def _nan_to_num(
    x: Array,
    nan: float | None = None,
    posinf: float | None = None,
    neginf: float | None = None,
    *,
    dtype: torch.dtype,
) -> Array:
    if not dtype.is_floating_point:
        return x
    high = torch.finfo(dtype).max if posinf is None else posinf
    low = torch.finfo(dtype).min if neginf is None else neginf
    return where(is_nan(x), nan or 0.0, where(x.eq(math.inf), high, where(x.eq(-math.inf), low, x)))


@rule("polygamma")
def _polygamma(n: int, x: Array) -> Array:
    """Some steps of the recurrence, then the asymptotic series."""
    if n == 0:
        return apply("psi", x)
    if n > 2:
        raise Unsupported("is compiled only up to order 2")
    reflected = x < 0.0
    y = where(reflected, 1.0 - x, x)
    inverse = 1.0 / (y + float(_POLYGAMMA_SHIFT))
    series = cast(0.0, "f")
    for k, bernoulli in reversed([*enumerate(BERNOULLI, 1)]):
        series = (series + bernoulli * math.perm(2 * k + n - 1, n - 1)) * (inverse * inverse)
    tail = (1.0 + n / 2 * inverse + series) * power(inverse, n)
    size = tail + n * sum(power(y + k, -n - 1) for k in range(_POLYGAMMA_SHIFT))
    angle = where(reflected, x, 1.0) * math.pi
    pole = power(math.pi / apply("sin", angle), n + 1)
    if n == 1:
        return where(reflected, pole - size, size)
    return where(reflected, -size - 2.0 * pole * apply("cos", angle), -size)
