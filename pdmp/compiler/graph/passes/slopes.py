"""The derivative of each elementwise operator, for the passes that differentiate."""

import math
from collections.abc import Callable
from typing import Any

_TWO_OVER_ROOT_PI = 2.0 / math.sqrt(math.pi)
_LOG_ROOT_TWO_PI = 0.5 * math.log(2.0 * math.pi)
#: Constant between their jumps, which binding has found as surfaces or shown to be harmless.
STEPS = frozenset({"floor", "ceil", "trunc", "round", "to_f"})


def _gamma_density(f: Callable[..., Any], a: Any, x: Any) -> Any:
    return f("exp", (a - 1.0) * f("log_abs", x) - x - f("lgamma", a))


#: For each argument of an operator, its partial derivative, if known. Each rule takes a function `f` that
#: applies an operator by name, the result y, and the arguments. It serves arrays and formulas alike.
SLOPES: dict[str, tuple[Callable[..., Any] | None, ...]] = {
    "copy": (lambda f, y, x: 1.0,),
    "single": (lambda f, y, x: 1.0,),
    "neg": (lambda f, y, x: -1.0,),
    "add": (lambda f, y, a, b: 1.0, lambda f, y, a, b: 1.0),
    "sub": (lambda f, y, a, b: 1.0, lambda f, y, a, b: -1.0),
    "mul": (lambda f, y, a, b: b, lambda f, y, a, b: a),
    "div": (lambda f, y, a, b: 1.0 / b, lambda f, y, a, b: -y / b),
    "pow": (lambda f, y, a, b: b * f("pow", a, b - 1.0), lambda f, y, a, b: y * f("log_abs", a)),
    "hypot": (lambda f, y, a, b: a / y, lambda f, y, a, b: b / y),
    "atan2": (lambda f, y, a, b: b / (a * a + b * b), lambda f, y, a, b: -a / (a * a + b * b)),
    "logaddexp": (lambda f, y, a, b: f("exp", a - y), lambda f, y, a, b: f("exp", b - y)),
    "fmod": (lambda f, y, a, b: 1.0, None),
    "copysign": (lambda f, y, a, b: f("copysign", 1.0, a) * f("copysign", 1.0, b), None),
    "abs": (lambda f, y, x: f("copysign", 1.0, x),),
    "sqrt": (lambda f, y, x: 0.5 / y,),
    "exp": (lambda f, y, x: y,),
    "expm1": (lambda f, y, x: y + 1.0,),
    "log_abs": (lambda f, y, x: 1.0 / x,),
    "log1p": (lambda f, y, x: 1.0 / (1.0 + x),),
    "log1p_unit": (lambda f, y, x: 1.0 / (1.0 + x),),
    "sin": (lambda f, y, x: f("cos", x),),
    "cos": (lambda f, y, x: -f("sin", x),),
    "tan": (lambda f, y, x: 1.0 + y * y,),
    "sinh": (lambda f, y, x: f("cosh", x),),
    "cosh": (lambda f, y, x: f("sinh", x),),
    "tanh": (lambda f, y, x: 1.0 - y * y,),
    "asin": (lambda f, y, x: 1.0 / f("sqrt", 1.0 - x * x),),
    "acos": (lambda f, y, x: -1.0 / f("sqrt", 1.0 - x * x),),
    "atan": (lambda f, y, x: 1.0 / (1.0 + x * x),),
    "asinh": (lambda f, y, x: 1.0 / f("sqrt", x * x + 1.0),),
    "acosh": (lambda f, y, x: 1.0 / f("sqrt", x * x - 1.0),),
    "atanh": (lambda f, y, x: 1.0 / (1.0 - x * x),),
    "erf": (lambda f, y, x: _TWO_OVER_ROOT_PI * f("exp", -x * x),),
    "erfc": (lambda f, y, x: -_TWO_OVER_ROOT_PI * f("exp", -x * x),),
    "erfcx": (lambda f, y, x: 2.0 * x * y - _TWO_OVER_ROOT_PI,),
    "erfinv": (lambda f, y, x: f("exp", y * y) / _TWO_OVER_ROOT_PI,),
    "ndtri": (lambda f, y, x: f("exp", 0.5 * y * y + _LOG_ROOT_TWO_PI),),
    "log_ndtr": (lambda f, y, x: f("exp", -0.5 * x * x - _LOG_ROOT_TWO_PI - y),),
    "lgamma": (lambda f, y, x: f("psi", x),),
    "gammainc": (None, lambda f, y, a, x: _gamma_density(f, a, x)),
    "gammaincc": (None, lambda f, y, a, x: -_gamma_density(f, a, x)),
    "i0": (lambda f, y, x: f("i1", x),),
    "i0e": (lambda f, y, x: f("i1e", x) - f("copysign", 1.0, x) * y,),
}
