"""The clamp that torch puts on probabilities, which makes a badly fitted observation stop counting."""

import contextlib
import math
import sys
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from pdmp.frontends.torch.edges.edge import (
    ABOVE_ZERO,
    BELOW_ONE,
    Deferred,
    Edge,
    Edges,
    attach,
    number_of,
    sure_edge,
)
from pdmp.frontends.torch.edges.rewrites import Call

_EPSILON = sys.float_info.epsilon
# That of `probs`, and that of SigmoidTransform.
_LIMITS = ([_EPSILON, 1 - _EPSILON], [sys.float_info.min, 1 - _EPSILON])
_margin: ContextVar[float | None] = ContextVar("margin", default=None)


def is_probability_clamp(name: str, options: Mapping[str, Any]) -> bool:
    """Any other clamp is meant."""
    return name == "clamp" and [number_of(options.get(side)) for side in ("min", "max")] in _LIMITS


def is_seen_through(x: object) -> bool:
    """Whether the clamp can have no effect on the logarithms of these probabilities."""
    return bool(sure_edge(x, ABOVE_ZERO) and sure_edge(x, BELOW_ONE))


@contextlib.contextmanager
def clamping_at(margin: float) -> Iterator[None]:
    """Clamp at this distance from zero and one, to find out whether the clamp matters."""
    token = _margin.set(margin)
    try:
        yield
    finally:
        _margin.reset(token)


def clamp(call: Call, x: Tensor, *rest: Any) -> Tensor | None:
    """See through the clamp on each side where the probability has an exact distance."""
    if not is_probability_clamp("clamp", call.options):
        return None
    margin = _margin.get()
    result: Tensor = call.plain() if margin is None else x.clamp(margin, 1 - margin)
    edges: Edges = {}
    for side, other in ((ABOVE_ZERO, BELOW_ONE), (BELOW_ONE, ABOVE_ZERO)):
        if edge := sure_edge(x, side):
            # Where the data make an outcome impossible, torch's value stays.
            log = Deferred(torch.nan_to_num, edge.log, math.nan, None, math.log(_EPSILON))
            edges[side] = Edge(edge.gap, log) if sure_edge(x, other) else _capped(log)
    attach(result, edges)
    return result


def _capped(log: Deferred) -> Edge:
    return Edge.of_log(Deferred(torch.clamp_max, log, -_EPSILON))
