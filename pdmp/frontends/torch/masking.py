"""Gradients and validation for a model that computes with missing values and masks the results afterwards.

Autograd multiplies the zero gradient of a masked term by the NaN in it, which spoils the whole gradient.
"""

import math
import sys
from collections.abc import Callable, Mapping, Sequence
from types import FrameType
from typing import Any

import torch
from torch import Tensor

# In these, a result that is not NaN owes nothing to an operand that is. Functions of one operand need no
# care: the gradient that they spoil stops at the operation that brought the NaN in.
_ARITHMETIC = {
    *("add", "sub", "rsub", "mul", "div", "truediv", "rdiv", "rtruediv", "true_divide", "pow", "rpow"),
    *("subtract", "multiply", "divide", "xlogy", "special_xlogy", "special_xlog1py", "logaddexp", "hypot"),
    *("matmul", "rmatmul", "mm", "mv", "bmm", "addmm", "addmv", "linear", "einsum", "lerp", "addcmul"),
    *(
        "linalg_solve_triangular",
        "binary_cross_entropy_with_logits",
        "mse_loss",
        "_sparse_mm",
        "maximum",
        "minimum",
    ),
}
_FILLER = 1.0  # safe as a divisor, as a base and under a logarithm


def call_with_gaps(
    func: Callable[..., Any], name: str, args: Sequence[object], kwargs: Mapping[str, object]
) -> object:
    """Make a call of torch with its usual result, but let no gradient pass through an element that is NaN."""
    if name == "_is_all_true":
        args = [_excusing_gaps(args[0])]
    result = func(*args, **kwargs)
    name = name.strip("_") if name.startswith("__") else name  # one that ends in "_" alone is in place
    if name not in _ARITHMETIC or not isinstance(result, Tensor) or not result.requires_grad:
        return result
    return torch.where(result.detach().isnan(), math.nan, func(*map(_filled, args), **kwargs))


def _filled(value: object) -> object:
    if isinstance(value, Tensor) and value.is_floating_point():
        return torch.where(value.detach().isnan(), _FILLER, value)
    return value


def _excusing_gaps(valid: object) -> object:
    """Pass NaN in a distribution's validation, so that it goes on to find real faults."""
    # The call does not carry the value that was judged, so that is read from the distribution's frame.
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_globals.get("__name__") != "torch.distributions.distribution":
        frame = frame.f_back
    if frame is None or not isinstance(valid, Tensor):
        return valid
    value = torch.as_tensor(frame.f_locals["value"])
    constraint = frame.f_locals["constraint" if "param" in frame.f_locals else "support"]
    missing = value.isnan()
    for _ in range(constraint.event_dim):
        missing = missing.any(-1)
    return valid | missing
