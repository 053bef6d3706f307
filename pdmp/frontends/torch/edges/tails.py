"""Links and cdfs, whose results know their exact distances from the ends of their ranges.

So `log(1 - cdf(x))` keeps its digits far out in a tail, however it is spelled.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid
from torch.special import log_ndtr

from pdmp.frontends.torch.edges.clamps import clamp
from pdmp.frontends.torch.edges.edge import (
    ABOVE_ZERO,
    BELOW_ONE,
    Deferred,
    Edge,
    Edges,
    Side,
    attach,
    sure_edge,
)
from pdmp.frontends.torch.edges.rewrites import Call, Rule
from pdmp.frontends.torch.incomplete import log_gamma_tails

_ROOT_TWO = math.sqrt(2.0)
_BELOW_ZERO = Side(0.0, -1)


def probability(log_lower: Tensor, log_upper: Tensor) -> Tensor:
    """A probability, given its logarithm and that of its complement."""
    result = log_lower.exp()
    logs = {ABOVE_ZERO: log_lower, BELOW_ONE: log_upper}
    attach(result, {side: Edge.of_log(Deferred(torch.clone, log)) for side, log in logs.items()})
    return result


def _symmetric(
    cdf: Callable[[Tensor], Tensor], log_cdf: Callable[[Tensor], Tensor], scale: float, ends: tuple[int, int]
) -> Callable[[Tensor], Edges]:
    """The edges of a function that runs between its `ends` as a symmetric cdf of `scale` * x does."""
    width = ends[1] - ends[0]

    def edges(x: Tensor) -> Edges:
        found = {}
        for end, sign in zip(ends, (1, -1)):
            z = Deferred(torch.mul, x, sign * scale)
            edge = Edge(Deferred(cdf, z), Deferred(log_cdf, z))
            found[Side(float(end), sign if width > 0 else -sign)] = edge.scaled(abs(width))
        return found

    return edges


def _normal_cdf(z: Tensor) -> Tensor:
    return 0.5 * torch.erfc(z / -_ROOT_TWO)  # torch's own ndtr loses the lower tail


def _of_exp(x: Tensor) -> Edges:
    gap = Deferred(lambda x: -x.expm1(), x)
    is_negative = sure_edge(x, _BELOW_ZERO) is not None
    rest = Edge(gap, Deferred(torch.log, gap)) if is_negative else Edge(gap, Deferred(torch.zeros, ()), gap)
    return {ABOVE_ZERO: Edge.of_log(Deferred(torch.clone, x)), BELOW_ONE: rest}


def _of_expm1(x: Tensor) -> Edges:
    return {Side(side.bound - 1.0, side.sign): edge for side, edge in _of_exp(x).items()}


def _elementwise(edges: Callable[[Tensor], Edges]) -> Rule:
    def rule(call: Call, x: Tensor) -> Tensor:
        result: Tensor = call.plain()
        attach(result, edges(x))
        return result

    return rule


def _softmax(call: Call, x: Tensor, *rest: Any) -> Tensor | None:
    axis = call.options.get("dim", rest[0] if rest else None)
    if not isinstance(axis, int):
        return None
    result: Tensor = call.plain()
    attach(result, {ABOVE_ZERO: Edge.of_log(Deferred(torch.log_softmax, x, axis))})
    return result


def _incomplete_gamma(is_upper: bool) -> Rule:
    def rule(call: Call, shape: Tensor, x: Tensor) -> Tensor:
        order = slice(None, None, -1 if is_upper else 1)
        if shape.requires_grad:  # torch has no derivative for it
            return probability(*log_gamma_tails(shape, x)[order])
        result: Tensor = call.plain()
        gaps = [Deferred(tail, shape, x) for tail in (torch.igamma, torch.igammac)][order]
        attach(
            result, {s: Edge(g, Deferred(torch.zeros, ()), g) for s, g in zip((ABOVE_ZERO, BELOW_ONE), gaps)}
        )
        return result

    return rule


#: Rules that apply to any tensor of floats, whether or not it has edges.
SOURCES: dict[str, Rule] = {
    **dict.fromkeys(("sigmoid", "expit"), _elementwise(_symmetric(torch.sigmoid, logsigmoid, 1.0, (0, 1)))),
    "tanh": _elementwise(_symmetric(torch.sigmoid, logsigmoid, 2.0, (-1, 1))),
    "ndtr": _elementwise(_symmetric(_normal_cdf, log_ndtr, 1.0, (0, 1))),
    "erf": _elementwise(_symmetric(_normal_cdf, log_ndtr, _ROOT_TWO, (-1, 1))),
    "erfc": _elementwise(_symmetric(_normal_cdf, log_ndtr, _ROOT_TWO, (2, 0))),
    "exp": _elementwise(_of_exp),
    "expm1": _elementwise(_of_expm1),
    "softmax": _softmax,
    "clamp": clamp,
    **dict.fromkeys(("gammainc", "igamma"), _incomplete_gamma(is_upper=False)),
    **dict.fromkeys(("gammaincc", "igammac"), _incomplete_gamma(is_upper=True)),
}
