"""Reverse differentiation of a graph.

A weight of zero stays zero, whatever slope it meets. So one element of a vector can be differentiated where
another has no derivative. A derivative that is not known is NaN.
"""

import functools
import math
from collections.abc import Callable, Container, Iterator, Sequence

import numpy as np

from pdmp.compiler.graph import build
from pdmp.compiler.graph.build import apply, full, reshape, where
from pdmp.compiler.graph.ir import Array, Node, Operand, ancestors, constant, current_graph
from pdmp.compiler.graph.loops import Carry, argument
from pdmp.compiler.graph.loops import loop as repeat
from pdmp.compiler.graph.matrix_operators import lower_triangle, product, solve_triangular, upper_triangle
from pdmp.compiler.graph.operators import OPERATORS
from pdmp.compiler.graph.passes.slopes import SLOPES, STEPS

# Arguments of a node, each with its weights.
Shares = Iterator[tuple[Array, Array]]


def gradient(result: Array, weights: Array, size: int) -> Array:
    """The gradient of `weights @ result`, in the first `size` inputs. It joins the current graph."""
    inputs = [node for node in ancestors([result.node]) if node.op in ("input", "opaque")]
    found = full([size], 0.0)
    for node, total in _pull_back([(result, weights)], inputs).items():
        if node.op == "input":
            found = found + total.slice(0, 0, size)
        else:
            found = found + reshape(build.reduce("add", _times(total, math.nan), range(total.ndim)), ())
    return found


def _pull_back(results: Sequence[tuple[Array, Array]], leaves: Sequence[Node]) -> dict[Node, Array]:
    """The weights of those leaves that the results depend on, given the weights of the results."""
    varying = {leaf for leaf in leaves if leaf.kind == "f"}
    nodes = ancestors([result.node for result, _ in results], set(leaves))
    for node in nodes:
        if node.kind == "f" and node.op not in STEPS and any(arg.node in varying for arg in node.args):
            varying.add(node)
    totals: dict[Node, Array] = {}

    def add(array: Array, share: Array) -> None:
        if array.node in varying:
            totals[array.node] = _added(totals.get(array.node), array, share)

    for result, weights in results:
        add(result, weights)
    for node in reversed(nodes):
        if node in totals:
            total = reshape(totals.pop(node), node.shape)
            is_loop = node.op == "loop"
            for pair in (
                _loop(node, total, varying) if is_loop else _RULES.get(node.op, _elementwise)(node, total)
            ):
                add(*pair)
    return {leaf: reshape(total, leaf.shape) for leaf, total in totals.items()}


def _loop(node: Node, weights: Array, varying: Container[Node]) -> Shares:
    """A second loop, backwards over the stored carries, which computes each step again."""
    loop = node.detail
    firsts, inputs, others = loop.split(node.args)
    steps = [(own.whole, stacked) for own, stacked in zip(loop.inputs, inputs)]
    seeds, outside = [], []
    for slot in loop.slots:
        own, rows = argument(slot.shape), slot.within(weights)
        seeds.append((slot.value, own))
        if slot.argument:
            outside.append(argument(slot.shape))
            steps.append((slot.argument.whole, slot.within(node.whole).slice(0, 0, -1)))
            steps.append((outside[-1], rows.slice(0, 0, -1)))
        else:
            steps.append((own, rows))
    read = [(own, stacked) for own, stacked in zip(loop.inputs, inputs) if stacked.node in varying]
    shared = [other.node for other in others if other.node in varying]
    shares = _pull_back(seeds, [*(own for own, _ in (*loop.carries, *read)), *shared])
    read = [(own, stacked) for own, stacked in read if own in shares]
    shared = [other for other in shared if other in shares]
    carries = [
        Carry(seed, slot.within(weights).select(0, loop.length), direct + shares.get(own, 0.0))
        for (own, slot), (_, seed), direct in zip(loop.carries, seeds, outside)
    ]
    backwards = [(own, _reversed(stacked)) for own, stacked in steps]
    found = iter(
        repeat(
            loop.length,
            carries,
            backwards,
            [shares[own] for own, _ in read],
            [*map(shares.__getitem__, shared)],
        )
    )
    yield from ((first, next(found).select(0, loop.length)) for first in firsts)
    yield from ((other.whole, next(found).select(0, 0)) for other in shared)
    yield from ((stacked, _reversed(next(found))) for _, stacked in read)


def _reversed(rows: Array) -> Array:
    return rows.slice(0, None, None, -1)


def _added(total: Array | None, array: Array, share: Array) -> Array:
    """Add the weights of a view to the flat weights of its node."""
    size = array.node.size
    share = share.expand(array.shape)
    if array.is_whole:
        return reshape(share, [size]) if total is None else total + reshape(share, [size])
    total = total or full([size], 0.0)
    share = build.reduce("add", share, [axis for axis, stride in enumerate(array.strides) if not stride])
    places = array.offset + np.tensordot(np.array(array.strides, int), np.indices(share.shape), 1)
    if np.bincount(places.ravel()).max() == 1:
        return build.place(total, share, array.offset, array.strides, add=True)
    return build.scatter(total, constant(places), share, add=True)


def _times(weights: Array, slope: Operand) -> Array:
    is_finite = not isinstance(slope, Array) and math.isfinite(slope)
    # An enclosure of the choice would be loose wherever a weight may pass zero.
    is_plain = is_finite or current_graph().is_for_enclosure
    return weights * slope if is_plain else where(weights.eq(0.0), 0.0, weights * slope)


def _elementwise(node: Node, weights: Array) -> Shares:
    assert node.op in OPERATORS
    args = node.args
    if node.op in ("where", "max", "min"):
        is_first = args[0] if node.op == "where" else node.whole.eq(args[0])
        yield args[-2], where(is_first, weights, 0.0)
        yield args[-1], where(is_first, 0.0, weights)
        return
    for arg, slope in zip(args, SLOPES.get(node.op, (None,) * len(args))):
        if arg.node.data is None:
            yield arg, _times(weights, math.nan if slope is None else slope(apply, node.whole, *args))


def _pack(node: Node, weights: Array) -> Shares:
    return zip(node.args, build.elements(weights))


def _take(node: Node, weights: Array) -> Shares:
    index, table = node.args
    size = table.node.size
    if table.node.data is None:
        yield Array(table.node, (size,), (1,), 0), build.scatter(full([size], 0.0), index, weights, add=True)


def _reduce(node: Node, weights: Array) -> Shares:
    op, strides = node.detail
    (values,) = node.args
    kept = [axis for axis, stride in enumerate(strides) if stride]
    weights, result = (x.spread(kept, values.shape) for x in (weights, node.whole))
    if op in ("max", "min"):
        yield values, where(values.eq(result), weights, 0.0)
    else:
        yield values, _times(weights, 1.0 if op == "add" else result / values)


def _scan(node: Node, weights: Array) -> Shares:
    (op,) = node.detail
    (values,) = node.args
    if op in ("add", "mul"):
        terms = weights if op == "add" else _times(weights, node.whole)
        later = build.scan("add", terms.slice(-1, None, None, -1), -1).slice(-1, None, None, -1)
        yield values, _times(later, 1.0 if op == "add" else 1.0 / values)
        return
    gaps = values.unsqueeze(-2) - node.whole.unsqueeze(-1)  # of each value, from each running result
    slopes = lower_triangle(apply("exp", gaps) if op == "logaddexp" else build.cast(gaps.eq(0.0), "f"))
    yield values, build.reduce("add", _times(weights.unsqueeze(-1), slopes), [values.ndim - 1]).select(-2, 0)


def _place(node: Node, weights: Array) -> Shares:
    base, values = node.args
    add, offset, strides = node.detail
    yield values, Array(build.copy(weights).node, values.shape, strides, offset)
    yield base, weights if add else build.place(weights, full(values.shape, 0.0), offset, strides)


def _scatter(node: Node, weights: Array) -> Shares:
    base, index, values = node.args
    share = build.take(build.copy(weights), index)
    if node.detail:
        yield from ((values, share), (base, weights))
        return
    turns = constant(np.arange(index.size).reshape(index.shape))
    winners = build.scatter(full(base.shape, -1, "i"), index, turns, add=False)  # the last write stays
    yield values, where(build.take(build.copy(winners), index).eq(turns), share, 0.0)
    yield base, where(winners < 0, weights, 0.0)


def _call(node: Node, weights: Array) -> Shares:
    routine, *options = node.detail
    return _ROUTINES[routine](node.whole, weights, *node.args, *options)


# The layout of each routine's matrices is in `backend.routines`.


def _product(result: Array, weights: Array, _: Array, a: Array, b: Array) -> Shares:
    if a.node.data is None:
        yield a, product(weights, b.transposed)
    if b.node.data is None:
        yield b, product(a.transposed, weights)


def _solve(result: Array, weights: Array, b: Array, a: Array, upper: bool, unit: bool) -> Shares:
    share = solve_triangular(a.transposed, weights.transposed, not upper, unitriangular=unit)
    yield b, share.transposed
    outer = -product(share, result)
    yield a, upper_triangle(outer, unit) if upper else lower_triangle(outer, -unit)


def _cholesky(result: Array, weights: Array, a: Array) -> Shares:
    factor = upper_triangle(result)
    inner = product(factor, upper_triangle(weights).transposed)
    inner = 0.5 * (lower_triangle(inner) + lower_triangle(inner, -1).transposed)
    share = solve_triangular(factor, solve_triangular(factor, inner, True).transposed, True)
    yield a, _folded(share)


def _lu(result: Array, weights: Array, a: Array) -> Shares:
    n = a.shape[-1]
    factors, weights = (x.slice(-2, 0, n).transposed for x in (result, weights))
    lower = lower_triangle(factors, -1) + constant(np.eye(n))
    inner = lower_triangle(product(lower.transposed, lower_triangle(weights, -1)), -1)
    inner = inner + upper_triangle(product(upper_triangle(weights), upper_triangle(factors).transposed))
    share = solve_triangular(factors.transposed, inner, True, unitriangular=True)
    share = solve_triangular(factors, share.transposed, True)
    for column in reversed(range(n)):  # undo the exchanges, which are of columns in this transpose
        other = build.cast(result.select(-2, n).slice(-1, column, column + 1), "i").unsqueeze(-1) - 1
        is_own, is_other = (constant(np.arange(n)).eq(place) for place in (column, other))
        moved = build.reduce("add", where(is_other, share, 0.0), [share.ndim - 1])
        share = where(is_own, moved, where(is_other, share.slice(-1, column, column + 1), share))
    yield a.slice(-2, 0, n), share


def _eigh(result: Array, weights: Array, a: Array) -> Shares:
    n = a.shape[-1]
    rows, values = result.slice(-2, 0, n), result.select(-2, n)
    turns = product(rows, weights.slice(-2, 0, n).transposed)
    turns = _times(turns, 1.0 / (values.unsqueeze(-2) - values.unsqueeze(-1)))
    inner = where(constant(np.eye(n, dtype=bool)), weights.select(-2, n).unsqueeze(-1), turns)
    yield a.slice(-2, 0, n), _folded(functools.reduce(product, (rows.transposed, inner, rows)))


def _folded(share: Array) -> Array:
    """The weights of the upper triangle, which stands for a symmetric matrix."""
    return upper_triangle(share) + upper_triangle(share.transposed, 1)


_RULES: dict[str, Callable[[Node, Array], Shares]] = {
    "pack": _pack,
    "take": _take,
    "reduce": _reduce,
    "scan": _scan,
    "place": _place,
    "scatter": _scatter,
    "call": _call,
}
_ROUTINES: dict[str, Callable[..., Shares]] = {
    "product": _product,
    "solve_triangular": _solve,
    "cholesky": _cholesky,
    "lu": _lu,
    "eigh": _eigh,
    "permutation": lambda *_: iter(()),
}
