"""The one table of elementwise operators: their types, meaning in NumPy, code and enclosures."""

import functools
import operator
from collections.abc import Callable

import attrs
import numpy as np
from numpy.typing import ArrayLike

from pdmp.compiler.graph.llvm import elementary
from pdmp.compiler.graph.llvm.assembly import Value, call_as_function, from_lanes
from pdmp.compiler.graph.taylor import branches, nonlinear
from pdmp.compiler.graph.taylor.branches import Enclosure

# The vector forms of lgamma and digamma assume a positive argument that is far from under- and overflow.
_LEAST_MODERATE = 1e-300
_MOST_MODERATE = 1e300

Rule = Callable[..., Enclosure]


@attrs.frozen
class Operator:
    """An elementwise operator.

    Attributes
    ----------
    least
        Operands are promoted to a common kind, and at least to this one ("b" < "i" < "f").
    evaluate
        The same function on NumPy arrays.
    emit
        Writes its code, given operands of one width.
    enclose
        The same function on a stretch of numbers, or None if it has no such rule.
    result
        The kind of the result, if not that of the operands.
    """

    least: str
    evaluate: Callable[..., ArrayLike]
    emit: Callable[..., Value]
    enclose: Rule | None
    result: str | None = None


def _lane_by_lane(symbol: str, *extra: tuple[str, str]) -> Callable[..., Value]:
    def lanes(*operands: Value) -> Value:
        function = operands[0].function
        results = []
        for lane in range(operands[0].width):
            arguments = [("double", operand.lane(lane).name) for operand in operands]
            result = function.call(symbol, "double", [*arguments, *extra])
            results.append(Value(function, result, "f", 1))
        return from_lanes(results)

    def emit(*operands: Value) -> Value:
        return lanes(*operands) if operands[0].width == 1 else call_as_function(symbol, lanes, *operands)

    return emit


def _libm(symbol: str, enclose: Rule | None, evaluate: Callable[..., ArrayLike] | None = None) -> Operator:
    return Operator("f", evaluate or getattr(np, symbol), _lane_by_lane(symbol), enclose)


def _scipy(name: str) -> Callable[..., ArrayLike]:
    def evaluate(*operands: np.ndarray) -> ArrayLike:
        import scipy.special  # Slow to import, and few models need it.

        return getattr(scipy.special, name)(*operands)

    return evaluate


def _special(name: str, enclose: Rule) -> Operator:
    # Cython's functions take a last argument, `skip_dispatch`.
    return Operator("f", _scipy(name), _lane_by_lane(f"scipy.special.{name}", ("i32", "0")), enclose)


def _elementary(
    body: Callable[[Value], Value],
    evaluate: Callable[..., ArrayLike],
    scalar: Callable[..., Value],
    enclose: Rule,
) -> Operator:
    def emit(x: Value) -> Value:
        return scalar(x) if x.width == 1 else call_as_function(body.__name__, body, x)

    return Operator("f", evaluate, emit, enclose)


def _if_positive(body: Callable[[Value], Value], general: Operator) -> Operator:
    """Use `body` for vectors of moderate positive numbers, and the library's function for all else."""

    def either(x: Value) -> Value:
        function = x.function
        usual = (x > _LEAST_MODERATE) & (x < _MOST_MODERATE)
        result = function.variable(x.type)
        function.do(f"store {body(x)}, ptr {result}")
        bits = function.let(f"bitcast {usual} to i{x.width}")
        any_unusual = function.let(f"icmp ne i{x.width} {bits}, -1")
        with function.when(any_unusual):
            function.do(f"store {general.emit(x)}, ptr {result}")
        return function.value(f"load {x.type}, ptr {result}", "f", x.width)

    def emit(x: Value) -> Value:
        return general.emit(x) if x.width == 1 else call_as_function(body.__name__, either, x)

    return attrs.evolve(general, emit=emit)


def _intrinsic(name: str, evaluate: Callable[..., ArrayLike], enclose: Rule) -> Operator:
    return Operator("f", evaluate, lambda x, *others: x.intrinsic(name, *others), enclose)


def _rounding(op: str, intrinsic: str) -> Operator:
    return _intrinsic(intrinsic, getattr(np, intrinsic), functools.partial(branches.rounded, op))


def _to_float(x: Value) -> Value:
    return x.convert("uitofp" if x.kind == "b" else "sitofp", "f")


def _absolute(x: Value) -> Value:
    return x.intrinsic("fabs") if x.kind == "f" else x.intrinsic("smax", -x)


def _log_abs(x: Value) -> Value:
    return _lane_by_lane("log")(x.intrinsic("fabs"))


def _sigmoid(x: Value) -> Value:
    return x.like(1.0) / (OPERATORS["exp"].emit(-x) + 1.0)


def _to_integer(x: Value) -> Value:
    if x.kind == "b":
        return x.convert("zext", "i")
    # Out of range the conversion is undefined, and frozen it is some number that a bounds check can test.
    return x.function.value(f"freeze {x.convert('fptosi', 'i')}", "i", x.width)


def _log_add_exp(a: Value, b: Value) -> Value:
    gap = a.eq(b).select(0.0, -(a - b).intrinsic("fabs"))
    return (a > b).select(a, b) + OPERATORS["log1p"].emit(OPERATORS["exp"].emit(gap))


def _quotient(a: Value, b: Value) -> Value:
    # The processor traps on division by 0, and on the least integer over -1.
    divisor = (b.eq(0) | b.eq(-1)).select(1, b)
    return b.eq(-1).select(-a, a.function.value(f"sdiv {a}, {divisor.name}", "i", a.width))


OPERATORS: dict[str, Operator] = {
    "copy": Operator("b", np.copy, lambda x: x, lambda x: x),
    "where": Operator("b", np.where, Value.select, branches.choose),
    "to_f": Operator("b", np.float64, _to_float, branches.as_number, "f"),
    "to_i": Operator(
        "b", np.int64, _to_integer, lambda x: branches.rounded("trunc", branches.as_number(x)), "i"
    ),
    "to_b": Operator("b", np.bool_, lambda x: x.ne(0), branches.as_truth, "b"),
    "single": Operator(
        "f", np.float32, lambda x: x.through("fptrunc", "float", "fpext", "f"), branches.single
    ),
    "add": Operator("i", np.add, operator.add, operator.add),
    "sub": Operator("i", np.subtract, operator.sub, operator.sub),
    "mul": Operator("i", np.multiply, operator.mul, operator.mul),
    "div": Operator("f", np.divide, operator.truediv, nonlinear.divide),
    "quotient": Operator("i", lambda a, b: (a - np.fmod(a, b)) // b, _quotient, nonlinear.quotient),
    "neg": Operator("i", np.negative, operator.neg, operator.neg),
    "abs": Operator("i", np.abs, _absolute, branches.size_of),
    "max": Operator("i", np.maximum, lambda a, b: a.ne(a).select(a, (a > b).select(a, b)), branches.larger),
    "min": Operator("i", np.minimum, lambda a, b: a.ne(a).select(a, (a < b).select(a, b)), branches.smaller),
    "lt": Operator("i", np.less, operator.lt, branches.less, "b"),
    "le": Operator("i", np.less_equal, operator.le, branches.less_or_equal, "b"),
    "eq": Operator("b", np.equal, Value.eq, branches.equal, "b"),
    "ne": Operator("b", np.not_equal, Value.ne, lambda a, b: ~branches.equal(a, b), "b"),
    "signbit": Operator("f", np.signbit, lambda x: x.convert("bitcast", "i") < 0, branches.has_sign_bit, "b"),
    "and": Operator("b", np.bitwise_and, operator.and_, branches.logical(operator.and_)),
    "or": Operator("b", np.bitwise_or, operator.or_, branches.logical(operator.or_)),
    "xor": Operator("b", np.bitwise_xor, operator.xor, branches.logical(operator.xor)),
    "sqrt": _intrinsic("sqrt", np.sqrt, nonlinear.SQRT),
    "floor": _rounding("floor", "floor"),
    "ceil": _rounding("ceil", "ceil"),
    "trunc": _rounding("trunc", "trunc"),
    "round": _rounding("round", "rint"),
    "copysign": _intrinsic("copysign", np.copysign, branches.with_sign_of),
    "exp": _elementary(elementary.exp, np.exp, _lane_by_lane("exp"), nonlinear.EXP),
    "expm1": _elementary(elementary.expm1, np.expm1, _lane_by_lane("expm1"), nonlinear.EXPM1),
    "tanh": _elementary(elementary.tanh, np.tanh, _lane_by_lane("tanh"), nonlinear.TANH),
    "log1p": _elementary(elementary.log1p, np.log1p, _lane_by_lane("log1p"), nonlinear.LOG1P),
    "log1p_unit": _elementary(elementary.log1p_unit, np.log1p, _lane_by_lane("log1p"), nonlinear.LOG1P),
    # Of the absolute value, so that a logarithm and a power of the same number share it.
    "log_abs": _elementary(elementary.log_abs, lambda x: np.log(np.abs(x)), _log_abs, nonlinear.LOG_ABS),
    "logaddexp": Operator("f", np.logaddexp, _log_add_exp, nonlinear.log_add_exp),
    # Only graphs that are to be enclosed have these two. An anchor is a shift that cancels, as in a softmax.
    "sigmoid": Operator("f", _scipy("expit"), _sigmoid, nonlinear.SIGMOID),
    "anchor": Operator("f", np.copy, lambda x: x, branches.anchor),
    # In those graphs a power of floats is an exponential, so this is left with powers of integers.
    "pow": _libm("pow", None, np.power),
    "fmod": _libm("fmod", nonlinear.fmod),
    "hypot": _libm("hypot", nonlinear.hypot),
    "sin": _libm("sin", nonlinear.SIN),
    "cos": _libm("cos", nonlinear.COS),
    "tan": _libm("tan", nonlinear.TAN),
    "sinh": _libm("sinh", nonlinear.SINH),
    "cosh": _libm("cosh", nonlinear.COSH),
    "asin": _libm("asin", nonlinear.ASIN),
    "acos": _libm("acos", nonlinear.ACOS),
    "atan": _libm("atan", nonlinear.ATAN),
    "atan2": _libm("atan2", nonlinear.atan2),
    "asinh": _libm("asinh", nonlinear.ASINH),
    "acosh": _libm("acosh", nonlinear.ACOSH),
    "atanh": _libm("atanh", nonlinear.ATANH),
    "erf": _libm("erf", nonlinear.ERF, _scipy("erf")),
    "erfc": _libm("erfc", nonlinear.ERFC, _scipy("erfc")),
    "lgamma": _if_positive(elementary.log_gamma, _libm("lgamma", nonlinear.LGAMMA, _scipy("gammaln"))),
    "psi": _if_positive(elementary.digamma, _special("psi", nonlinear.PSI)),
    "erfinv": _special("erfinv", nonlinear.ERFINV),
    "erfcx": _special("erfcx", nonlinear.ERFCX),
    "ndtri": _special("ndtri", nonlinear.NDTRI),
    "log_ndtr": _special("log_ndtr", nonlinear.LOG_NDTR),
    "gammainc": _special("gammainc", functools.partial(nonlinear.incomplete_gamma, "gammainc")),
    "gammaincc": _special("gammaincc", functools.partial(nonlinear.incomplete_gamma, "gammaincc")),
    "i0": _special("i0", nonlinear.I0),
    "i0e": _special("i0e", nonlinear.I0E),
    "i1": _special("i1", nonlinear.I1),
    "i1e": _special("i1e", nonlinear.I1E),
}
