"""The ranges of operators whose formulas do not show them to interval arithmetic."""

import math

from pdmp.compiler.graph import build
from pdmp.compiler.graph.from_torch.calls import Call
from pdmp.compiler.graph.from_torch.lowering import RULES
from pdmp.compiler.graph.ir import Array

_FIXED = {
    "softplus": (0.0, math.inf),
    "_softmax": (0.0, 1.0),
    "_log_softmax": (-math.inf, 0.0),
    "log_sigmoid_forward": (-math.inf, 0.0),
}


def known_range(call: Call) -> tuple[Array | float, float] | None:
    """Bounds on the first result of a call that has been lowered."""
    x, *rest = call.args
    if call.name == "softplus" and rest and rest[0] < 0:
        return None
    if call.name == "elu":
        alpha, scale, *_ = *rest, 1.0, 1.0
        return (-alpha * scale, math.inf) if all(option > 0 for option in rest) else None
    if call.name == "logaddexp":
        return build.apply("max", x.array, rest[0].array), math.inf
    if call.name == "logsumexp" and x.array.size and call.results[0]:
        largest: Array = RULES["amax"](x.array, rest[0])  # type: ignore[assignment]
        return build.reshape(largest, call.results[0].array.shape), math.inf
    return _FIXED.get(call.name)
