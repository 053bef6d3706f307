"""Gradients for a model in which some elements stay at zero or infinity, wherever the parameters are.

Such an element is the root of a point's distance from itself, or the logarithm of an impossible transition.
It is constant, so it owes no gradient. Autograd multiplies its infinite slope by zero, and gets NaN.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from pdmp.compiler.graph.from_torch.function import without_steps
from pdmp.frontends.torch.edges.exact import call_name

_FILLER = 0.5  # every function below has finite slopes there
# Elementwise functions, and where each has an infinite slope besides where something is infinite.
_POLES: dict[str, Callable[..., Any] | None] = {
    **dict.fromkeys(("mul", "rmul", "multiply", "div", "truediv", "divide", "true_divide", "rdiv"), None),
    **dict.fromkeys(("rtruediv", "reciprocal", "rsqrt", "square", "exp", "expm1", "logit", "lgamma"), None),
    **dict.fromkeys(("log", "log1p", "log2", "log10", "ndtri", "erfinv", "atanh", "log_ndtr"), None),
    **dict.fromkeys(("sqrt", "pow", "float_power"), lambda x, *_: x == 0),
    **dict.fromkeys(("rpow", "xlogy"), lambda _, x: x == 0),
    **dict.fromkeys(("gammainc", "gammaincc", "igamma", "igammac"), lambda _, x: x == 0),
    **dict.fromkeys(("acos", "arccos", "asin", "arcsin"), lambda x: x.abs() == 1),
    **dict.fromkeys(("hypot", "atan2", "arctan2"), lambda a, b: (a == 0) & (b == 0)),
    "xlog1py": lambda _, x: x == -1,
}
# These have finite slopes, and need only keep the NaN that reaches an infinite result from their operands.
_SUMS = {"add", "radd", "sub", "rsub", "subtract", "sum", "cumsum", "mean"}


class FixedSingularities(TorchFunctionMode):
    """While it is active, no gradient passes through an element that is infinite or at a pole."""

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: object,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> object:
        result = func(*args, **(kwargs or {}))
        name = call_name(func)
        if not (isinstance(result, Tensor) and result.requires_grad) or result.is_complex():
            return result
        if name in _SUMS:
            with without_steps():
                is_singular = result.isinf()
            return torch.where(is_singular, result.detach(), result)
        if name not in _POLES or kwargs:
            return result
        with without_steps():
            tests = [x.isinf() for x in (result, *args) if isinstance(x, Tensor)]
            if (pole := _POLES[name]) is not None:
                tests.append(torch.as_tensor(pole(*args)))
            is_singular = functools.reduce(torch.logical_or, tests)
        safe = [torch.where(is_singular, _FILLER, x) if isinstance(x, Tensor) else x for x in args]
        return torch.where(is_singular, result.detach(), func(*safe))
