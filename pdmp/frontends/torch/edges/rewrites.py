"""What each torch call does with the edges of its operands.

A rule takes a `Call` and the call's positional arguments, and returns the call's result, or None to leave it
to torch. A result differs from torch's by rounding alone, except where torch has lost its digits.
"""

import math
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from pdmp.compiler.graph.from_torch.function import without_steps
from pdmp.frontends.torch.edges.edge import (
    ABOVE_ZERO,
    BELOW_ONE,
    Deferred,
    Edge,
    Edges,
    Side,
    attach,
    edge_at,
    edges_of,
    number_of,
    rearranged,
    sure_edge,
)

_EPSILON = sys.float_info.epsilon
_SAME_BOUND = 4 * _EPSILON  # relative. (0.3 - 0.1) / 0.2 is meant to be one
_ABOVE_MINUS_ONE = Side(-1.0, 1)
_ABOVE_ONE = Side(1.0, 1)
_LONGEST_PRODUCT = 16  # a longer chain of plain factors is a recursion, which should not be run twice


@attrs.frozen
class Call:
    """A torch function, with its arguments."""

    function: Callable[..., Any]
    args: Sequence[Any]
    options: Mapping[str, Any]

    def plain(self) -> Any:
        return self.function(*self.args, **self.options)

    def on(self, first: Any, rest: Sequence[Any]) -> Any:
        """Make the call with other positional arguments."""
        return self.function(first, *rest, **self.options)


Rule = Callable[..., Any]
RULES: dict[str, Rule] = {}
#: The rules that understand keyword arguments.
TAKES_OPTIONS: set[str] = set()


def _rule(names: str, options: bool = False) -> Callable[[Rule], Rule]:
    def register(rule: Rule) -> Rule:
        RULES.update(dict.fromkeys(names.split(), rule))
        TAKES_OPTIONS.update(names.split() if options else ())
        return rule

    return register


def _with(result: Any, edges: Edges) -> Any:
    if isinstance(result, Tensor) and result.dtype == torch.float64 and result.layout == torch.strided:
        attach(result, edges)
    return result


def _shaped(value: Tensor, *operands: Any) -> Tensor:
    """A copy, which the caller may write to, in the shape that the operands broadcast to."""
    tensors = [x for x in operands if isinstance(x, Tensor)]
    return torch.broadcast_tensors(value, *tensors)[0].clone(memory_format=torch.contiguous_format)


# Logarithms


def _log_gap(x: Tensor, side: Side) -> Tensor | None:
    edge = edges_of(x).get(side)
    return _shaped(edge.whole_log(), x) if edge else None


def _times_log_gap(weight: Any, x: Any, side: Side) -> Tensor | None:
    if (edge := edges_of(x).get(side)) is None:
        return None
    log = edge.log()
    if isinstance(weight, Tensor) and not weight.requires_grad:  # a count of zero, at a rate of zero
        with without_steps():
            is_zero = weight == 0
        log = torch.where(is_zero, 0.0, log)
    product = weight * log
    return _shaped(product if edge.factor is None else product + torch.xlogy(weight, edge.factor()), x)


def _log_in_base(x: Tensor, base: float) -> Tensor | None:
    natural = _log_gap(x, ABOVE_ZERO)
    return None if natural is None else natural / math.log(base)


RULES.update(
    log=lambda call, x: _log_gap(x, ABOVE_ZERO),
    log1p=lambda call, x: _log_gap(x, _ABOVE_MINUS_ONE),
    log2=lambda call, x: _log_in_base(x, 2.0),
    log10=lambda call, x: _log_in_base(x, 10.0),
    xlogy=lambda call, weight, x: _times_log_gap(weight, x, ABOVE_ZERO),
    xlog1py=lambda call, weight, x: _times_log_gap(weight, x, _ABOVE_MINUS_ONE),
)


@_rule("logit")
def _logit(call: Call, x: Tensor, eps: float | None = None) -> Tensor | None:
    if eps is not None:
        return None
    return _shaped(edge_at(x, ABOVE_ZERO).whole_log() - edge_at(x, BELOW_ONE).whole_log(), x)


@_rule("binary_cross_entropy", options=True)
def _cross_entropy(call: Call, x: Tensor, outcome: Tensor, *rest: Any) -> Tensor | None:
    low = sure_edge(x, ABOVE_ZERO)
    high = sure_edge(x, BELOW_ONE)
    if not (low and high):
        return None
    logit = _shaped(low.log() - high.log(), x)
    return torch.nn.functional.binary_cross_entropy_with_logits(logit, outcome, *rest, **call.options)


# Arithmetic


def _scaled(x: Any, scale: float) -> Edges:
    if not 0 < abs(scale) < math.inf:
        return {}
    return {
        Side(side.bound * scale, side.sign if scale > 0 else -side.sign): (
            edge if abs(scale) == 1 else edge.scaled(abs(scale))
        )
        for side, edge in edges_of(x).items()
    }


def _snapped(edges: Edges) -> Edges:
    """Undo the rounding of a bound that was scaled to one."""
    return {
        Side(math.copysign(1.0, bound) if abs(abs(bound) - 1) <= _SAME_BOUND else bound, sign): edge
        for (bound, sign), edge in edges.items()
    }


def _sum_of(call: Call, a: Any, sign_a: int, b: Any, sign_b: int) -> Tensor | None:
    if number_of(a) is not None:
        return _sum_of(call, b, sign_b, a, sign_a) if number_of(b) is None else None
    if (shift := number_of(b)) is None:
        return None
    edges = {}
    cancelled = None
    for side, edge in _scaled(a, sign_a).items():
        bound = side.bound + sign_b * shift
        if shift and abs(bound) <= _SAME_BOUND * abs(shift):
            bound = 0.0
            cancelled = edge.gap() if side.sign > 0 else -edge.gap()
        edges[Side(bound, side.sign)] = edge
    return _with(call.plain() if cancelled is None else _shaped(cancelled, a, b), edges)


def _magnitude(x: Any) -> tuple[int, Edge]:
    """The sign of x, but for its factor, and its distance from zero."""
    sign = -1 if Side(0.0, -1) in edges_of(x) and ABOVE_ZERO not in edges_of(x) else 1
    return sign, edge_at(x, Side(0.0, sign))


def _combined(a: Any, b: Any, divide: bool) -> Edges:
    if not any(side.bound == 0 for x in (a, b) for side in edges_of(x)):
        return {}
    sign_a, first = _magnitude(a)
    sign_b, second = _magnitude(b)
    operation = torch.div if divide else torch.mul
    factor = first.factor
    if second.factor:
        factor = Deferred(operation, first.factor or torch.ones(()), second.factor)
    if factor and factor.depth > _LONGEST_PRODUCT:
        return {}
    log = Deferred(torch.sub if divide else torch.add, first.log, second.log)
    return {Side(0.0, sign_a * sign_b): Edge(Deferred(operation, first.gap, second.gap), log, factor)}


@_rule("mul rmul multiply")
def _multiply(call: Call, a: Any, b: Any) -> Tensor:
    for x, other in ((a, b), (b, a)):
        if (scale := number_of(other)) is not None:
            return _with(call.plain(), _snapped(_scaled(x, scale)))
    edges = _combined(a, b, divide=False)
    low = sure_edge(a, ABOVE_ZERO)
    first = sure_edge(a, BELOW_ONE)
    second = sure_edge(b, BELOW_ONE)
    if low and first and second:  # 1 - ab = (1 - a) + a (1 - b)
        gap = Deferred(torch.addcmul, first.gap, low.gap, second.gap)
        log = Deferred(torch.logaddexp, first.log, Deferred(torch.add, low.log, second.log))
        edges[BELOW_ONE] = Edge(gap, log)
    return _with(call.plain(), edges)


@_rule("div truediv divide true_divide")
def _divide(call: Call, a: Any, b: Any) -> Tensor:
    if divisor := number_of(b):
        return _with(call.plain(), _snapped(_scaled(a, 1 / divisor)))
    edges = _combined(a, b, divide=True)
    if number_of(a) == 1 and (excess := sure_edge(b, _ABOVE_ONE)):  # 1 / (1 + e) is the sigmoid of -log e
        for side, logit in ((ABOVE_ZERO, Deferred(torch.neg, excess.log)), (BELOW_ONE, excess.log)):
            edges[side] = Edge(Deferred(torch.sigmoid, logit), Deferred(logsigmoid, logit))
    return _with(call.plain(), edges)


@_rule("abs")
def _absolute(call: Call, x: Tensor) -> Tensor | None:
    if not any(side.bound == 0 for side in edges_of(x)):
        return None
    edge = _magnitude(x)[1]
    factor = edge.factor and Deferred(torch.abs, edge.factor)
    return _with(call.plain(), {ABOVE_ZERO: Edge(Deferred(torch.abs, edge.gap), edge.log, factor)})


@_rule("pow")
def _power(call: Call, x: Any, exponent: Any) -> Tensor | None:
    left = sure_edge(x, _ABOVE_MINUS_ONE)
    right = sure_edge(x, BELOW_ONE)
    if left and right and number_of(exponent) == 2 and not sure_edge(x, ABOVE_ZERO):  # a correlation
        rest = Edge(Deferred(torch.mul, left.gap, right.gap), Deferred(torch.add, left.log, right.log))
        return _with(call.plain(), {BELOW_ONE: rest})
    if (low := sure_edge(x, ABOVE_ZERO)) is None or not isinstance(exponent, Tensor | int | float):
        return None
    log = Deferred(torch.mul, low.log, exponent)
    number = number_of(exponent)
    edges = {ABOVE_ZERO: Edge.of_log(log)}
    if sure_edge(x, BELOW_ONE):
        gap = Deferred(lambda log: -log.expm1(), log)
        edges[BELOW_ONE] = Edge(gap, Deferred(torch.zeros, ()), gap)
    # A small power of what has underflowed need not be small. Whole and half powers are cheap as they are.
    is_plain = number is not None and (2 * number).is_integer()
    return _with(call.plain() if is_plain else _shaped(log().exp(), x), edges)


RULES.update(
    dict.fromkeys(("add", "radd"), lambda call, a, b: _sum_of(call, a, 1, b, 1)),
    **dict.fromkeys(("sub", "subtract"), lambda call, a, b: _sum_of(call, a, 1, b, -1)),
    **dict.fromkeys(("neg", "negative"), lambda call, x: _with(call.plain(), _scaled(x, -1.0))),
    **dict.fromkeys(("rdiv", "rtruediv"), lambda call, a, b: _divide(call, b, a)),
    rsub=lambda call, a, b: _sum_of(call, a, -1, b, 1),
    reciprocal=lambda call, x: _divide(call, 1.0, x),
    sqrt=lambda call, x: _power(call, x, 0.5),
    rsqrt=lambda call, x: _power(call, x, -0.5),
    square=lambda call, x: _power(call, x, 2.0),
)


def _product(call: Call, total: Callable[..., Tensor], x: Tensor, rest: Sequence[Any]) -> Tensor | None:
    if (low := sure_edge(x, ABOVE_ZERO)) is None:
        return None
    log = total(low.log().expand(x.shape), *rest, **call.options)
    return _with(log.exp(), {ABOVE_ZERO: Edge.of_log(Deferred(torch.clone, log))})


_rule("prod", options=True)(lambda call, x, *rest: _product(call, torch.sum, x, rest))
_rule("cumprod", options=True)(lambda call, x, *rest: _product(call, torch.cumsum, x, rest))


@_rule("sum", options=True)
def _total(call: Call, x: Tensor, *rest: Any) -> Tensor | None:
    """A sum of positive terms is positive, so that shares of it keep their edges."""
    if not sure_edge(x, ABOVE_ZERO) or not x.numel():
        return None
    total = Deferred(call.on, x, rest)  # to hold the result itself would make a cycle of references
    return _with(call.plain(), {ABOVE_ZERO: Edge(total, Deferred(torch.log, total))})


# Moving elements


def _moved(result: Any, arrange: Callable[..., Tensor], operands: Sequence[Any], rest: Any = ()) -> Any:
    # An index may be overwritten before it is needed, which a deferred call notices.
    indexes = Deferred(lambda *given: given, *rest)  # type: ignore[arg-type]
    return _with(result, rearranged(lambda parts: arrange(parts, indexes()), operands))


@_rule(
    "getitem index_select gather take take_along_dim select narrow flip roll diagonal reshape view flatten "
    "ravel unflatten squeeze unsqueeze expand expand_as broadcast_to view_as reshape_as repeat tile "
    "repeat_interleave t T mT transpose swapaxes permute movedim clone contiguous to",
    options=True,
)
def _move(call: Call, x: Tensor, *rest: Any) -> Any:
    result = call.plain()
    if result is x or not edges_of(x):
        return result
    return _moved(result, lambda parts, rest: call.on(parts[0], rest), [x], rest)


@_rule("unbind split chunk tensor_split", options=True)
def _cut(call: Call, x: Tensor, *rest: Any) -> Any:
    pieces = call.plain()
    for place, piece in enumerate(pieces):
        _moved(piece, lambda parts, rest, place=place: call.on(parts[0], rest)[place], [x], rest)
    return pieces


@_rule("stack cat concat concatenate hstack vstack column_stack", options=True)
def _join(call: Call, operands: Sequence[Tensor], *rest: Any) -> Any:
    return _moved(call.plain(), call.on, list(operands), rest)


@_rule("broadcast_tensors")
def _broadcast(call: Call, *operands: Any) -> Any:
    results = call.plain()
    for result, operand in zip(results, operands):
        if result is not operand:
            attach(result, edges_of(operand))
    return results


@_rule("where")
def _where(call: Call, *args: Any) -> Any:
    if len(args) != 3:
        return None
    condition, *branches = args
    if condition.dtype != torch.bool:  # the method, which is called on the first branch
        condition, branches[0] = branches[0], condition

    def arrange(parts: list[Tensor], rest: Sequence[Tensor]) -> Tensor:
        return torch.where(rest[0], parts[0], parts[1])

    return _moved(call.plain(), arrange, branches, [condition])


@_rule("pad", options=True)
def _pad(call: Call, x: Tensor, widths: Sequence[int], *rest: Any) -> Any:
    filler = number_of(call.options.get("value"))
    if rest or filler is None or call.options.get("mode", "constant") != "constant":
        return None

    def arrange(parts: list[Tensor], _: object) -> Tensor:
        is_inner = torch.nn.functional.pad(torch.ones(x.shape), widths) > 0
        return torch.where(is_inner, torch.nn.functional.pad(parts[0], widths), parts[1])

    return _moved(call.plain(), arrange, [x, filler])
