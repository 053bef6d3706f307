"""The rules of the operators that move and combine numbers. Each takes its node and its operands."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from pdmp.compiler.graph import build
from pdmp.compiler.graph.ir import Array, Node, Unsupported, constant
from pdmp.compiler.graph.operators import OPERATORS
from pdmp.compiler.graph.passes.enclosure import linalg
from pdmp.compiler.graph.taylor import branches
from pdmp.compiler.graph.taylor.branches import Enclosure, Truth
from pdmp.compiler.graph.taylor.interval import Interval
from pdmp.compiler.graph.taylor.taylor_model import TaylorModel, linear

E = TypeVar("E", bound=Enclosure)

#: An index that depends on the parameters is compared with every place. This limits those comparisons.
_MOST_COMPARISONS = 2**20


def _monotone(function: Callable[..., Array], operands: Sequence[Enclosure], terms: int = 0) -> Enclosure:
    """Apply a function that only moves and adds numbers, or only moves conditions and joins them."""
    truths = [x for x in operands if isinstance(x, Truth)]
    if truths:
        return Truth(function(*(x.surely for x in truths)), function(*(x.possibly for x in truths)))
    return linear(function, [branches.as_number(x) for x in operands], terms)


def _part(x: E, start: int | None, stop: int | None) -> E:
    """A slice of the last axis."""
    return x.rearranged(lambda array: array.slice(-1, start, stop))  # type: ignore[return-value]


def _combine(op: str, a: Enclosure, b: Enclosure) -> Enclosure:
    rule = OPERATORS[op].enclose
    assert rule is not None
    return rule(a, b)


def _pack(node: Node, *scalars: Enclosure) -> Enclosure:
    return _monotone(lambda *parts: build.pack(parts, node.shape), scalars)


def _reduce(node: Node, values: Enclosure) -> Enclosure:
    op, strides = node.detail
    kept = [axis for axis, stride in enumerate(strides) if stride]
    reduced = [axis for axis, stride in enumerate(strides) if not stride]
    count = node.args[0].size // node.size
    if op in ("add", "and", "or"):
        return _monotone(lambda array: build.reduce(op, array, reduced).axes(kept), [values], count)
    # The others take rounds, in each of which the two halves meet.
    values = values.rearranged(lambda array: build.reshape(array.axes(kept + reduced), (*node.shape, count)))
    left_over = []
    while count > 1:
        if count % 2:
            left_over.append(_part(values, count - 1, count))
        count //= 2
        values = _combine(op, _part(values, 0, count), _part(values, count, 2 * count))
    result = functools.reduce(functools.partial(_combine, op), left_over, values)
    return result.rearranged(lambda array: array.select(-1, 0))


def _scan(node: Node, values: Enclosure) -> Enclosure:
    (op,) = node.detail
    count = node.shape[-1]
    if op == "add":
        return _monotone(lambda array: build.scan(op, array, -1), [values], count)
    # After each round, an entry has taken in twice as many of those before it.
    reach = 1
    while reach < count:
        later = _combine(op, _part(values, None, -reach), _part(values, reach, None))
        values = _monotone(lambda *parts: build.concatenate(parts, -1), [_part(values, None, reach), later])
        reach *= 2
    return values


def _place(node: Node, base: Enclosure, values: Enclosure) -> Enclosure:
    add, offset, strides = node.detail
    put = functools.partial(build.place, offset=offset, strides=strides, add=add)
    return _monotone(put, [base, values], terms=2 if add else 0)


def _take(node: Node, index: TaylorModel, table: Enclosure) -> Enclosure:
    if index.is_exact:
        return table.rearranged(
            lambda array: build.take(array if array.is_whole else build.copy(array), node.args[0])
        )
    size = node.args[1].node.size
    table = table.rearranged(lambda array: build.reshape(array, (size,)))
    return _one_of(_matches(index, size), table, -1)


def _scatter(node: Node, base: Enclosure, index: TaylorModel, values: Enclosure) -> Enclosure:
    add = node.detail
    places = node.args[1]
    if index.is_exact:
        most = np.bincount(places.numbers().ravel()).max() if places.is_known else places.size
        put = lambda base, values: build.scatter(base, places, values, add)  # noqa: E731
        return _monotone(put, [base, values], terms=int(most) + 1 if add else 0)
    index = index.rearranged(lambda array: build.reshape(array, (places.size,)))
    values = values.rearranged(lambda array: build.reshape(array, (places.size, 1)))
    hits = _matches(index, node.size)
    if add:
        return _combine("add", base, _sum_where(hits, values, 0))
    # The last write to a place wins.
    is_overwritten = hits.rearranged(_any_later)
    is_written = hits.rearranged(functools.partial(_along, "or", 0))
    return branches.choose(is_written, _one_of(hits & ~is_overwritten, values, 0), base)


def _any_later(hits: Array) -> Array:
    """Whether a later row is true in the same column."""
    counts = build.cast(hits, "i")
    return build.scan("add", counts, 0) < build.reduce("add", counts, [0])


def _matches(index: TaylorModel, size: int) -> Truth:
    """Whether the index is 0, 1, ..., along a new last axis."""
    if math.prod(index.shape) * size > _MOST_COMPARISONS:
        raise Unsupported(
            f"has indices that depend on the parameters, with over {_MOST_COMPARISONS:,} outcomes"
        )
    places = TaylorModel.exact(constant(np.arange(size)))
    return branches.equal(index.rearranged(lambda array: array.unsqueeze(-1)), places)


def _along(op: str, axis: int, array: Array) -> Array:
    return build.reduce(op, array, [axis % array.ndim]).select(axis, 0)


def _sum_where(chosen: Truth, values: Enclosure, axis: int) -> TaylorModel:
    terms = branches.choose_number(chosen, branches.as_number(values), TaylorModel.exact(0.0))
    return linear(functools.partial(_along, "add", axis), [terms], terms.shape[axis])


def _one_of(chosen: Truth, values: Enclosure, axis: int) -> Enclosure:
    """The value that is chosen along `axis`, where no two are."""
    if isinstance(values, Truth):
        return (chosen & values).rearranged(functools.partial(_along, "or", axis))
    low = _along("min", axis, build.where(chosen.possibly, values.range.low, math.inf))
    high = _along("max", axis, build.where(chosen.possibly, values.range.high, -math.inf))
    return _sum_where(chosen, values, axis).with_interval(Interval(low, high))


RULES: dict[str, Callable[..., Enclosure]] = {
    "pack": _pack,
    "reduce": _reduce,
    "scan": _scan,
    "place": _place,
    "take": _take,
    "scatter": _scatter,
    "call": linalg.call,
}
