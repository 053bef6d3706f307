"""Interval arithmetic over the whole space, to prove that a comparison always comes out the same way.

An operator that is not listed here can give any number. That costs a needless surface, never a wrong draw.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pdmp.compiler.graph.interpreter import compute, flat, operands, stored, view
from pdmp.compiler.graph.ir import Array, Node, ancestors
from pdmp.compiler.graph.traced import Assumption


class Range(NamedTuple):
    """Bounds on each element of an array. Those of a truth value are 0 or 1."""

    low: Any
    high: Any


_ANYTHING = Range(-math.inf, math.inf)
_NOT_NEGATIVE = Range(0.0, math.inf)

# These never decrease in any argument.
_INCREASING = {
    *("copy", "to_f", "single", "add", "max", "min", "floor", "ceil", "trunc", "round", "pack", "place"),
    *("exp", "expm1", "tanh", "sinh", "asinh", "atan", "erf", "log_ndtr", "logaddexp", "undefined"),
}
_INCREASING_FROM = {"sqrt": 0.0, "log1p": -1.0, "log1p_unit": -1.0}  # NaN below
_FIXED = {
    "sin": Range(-1.0, 1.0),
    "cos": Range(-1.0, 1.0),
    "erfc": Range(0.0, 2.0),
    "cosh": Range(1.0, math.inf),
    "hypot": _NOT_NEGATIVE,
}


class Ranges:
    """The range of any array of a graph, wherever its input is. Each is computed when it is first needed."""

    def __init__(self, assumptions: Iterable[Assumption]) -> None:
        self._lows: dict[Node, np.ndarray] = {}
        self._highs: dict[Node, np.ndarray] = {}
        self._assumed: dict[Node, list[Assumption]] = {}
        for assumption in assumptions:
            for node in {part.node for part, _ in unpacked(assumption.array)}:
                self._assumed.setdefault(node, []).append(assumption)

    def of(self, array: Array) -> Range:
        with np.errstate(all="ignore"):
            for node in ancestors([array.node], self._lows):
                self._add(node)
        return Range(view(array, self._lows[array.node]), view(array, self._highs[array.node]))

    def least_gap(self, above: Array, below: Array) -> np.ndarray:
        """The least value of `above - below`. It is infinite at data that are missing or infinite."""
        ends = self.of(above).low, self.of(below).high
        with np.errstate(all="ignore"):
            gap = np.subtract(*ends, dtype=np.float64)
        for array, end in zip((above, below), ends):
            if array.node.data is not None:  # such data compare the same way everywhere
                gap = np.where(np.isfinite(end), gap, math.inf)
        return gap

    def _add(self, node: Node) -> None:
        if node.data is not None:
            self._lows[node] = self._highs[node] = stored(node)
            return
        args = [Range(*ends) for ends in zip(operands(node, self._lows), operands(node, self._highs))]
        widest = Range(0.0, 1.0) if node.kind == "b" else _ANYTHING
        args = [Range(*(np.asarray(end, float) for end in arg)) for arg in args]
        found = (self._of_loop(node, args) if node.op == "loop" else _propagate(node, args)) or widest
        # These make new memory, and turn a NaN, as from the difference of infinities, into no bound.
        low = np.fmax(flat(node, found.low, float), widest.low)
        high = np.fmin(flat(node, found.high, float), widest.high)
        for assumed in self._assumed.pop(node, ()):
            floor = self.of(assumed.low).low if isinstance(assumed.low, Array) else assumed.low
            ends = (np.broadcast_to(end, assumed.array.shape) for end in (floor, assumed.high))
            for part, (least, most) in unpacked(assumed.array, *ends):
                if part.node is node:
                    view(part, low)[...] = np.maximum(view(part, low), least)
                    view(part, high)[...] = np.minimum(view(part, high), most)
        self._lows[node] = low
        self._highs[node] = high

    def _of_loop(self, node: Node, args: list[Range]) -> Range:
        """By induction, on the signs alone of the carries: those of the first step that every step keeps."""
        loop = node.detail
        firsts, inputs, _ = loop.split(args)
        given = {own: Range(x.low.min(axis=0), x.high.max(axis=0)) for own, x in zip(loop.inputs, inputs)}
        carried = [_signs(first) for first in firsts]
        while True:
            inner = Ranges(())
            inner._lows, inner._highs, inner._assumed = (
                dict(self._lows),
                dict(self._highs),
                dict(self._assumed),
            )
            for own, ends in (*given.items(), *zip((own for own, _ in loop.carries), carried)):
                inner._lows[own], inner._highs[own] = (flat(own, end, float) for end in ends)
            results = [inner.of(slot.value) for slot in loop.slots]
            wider = [_signs(_hull(a, b)) for a, b in zip(carried, results)]
            if all(map(np.array_equal, wider, carried)):
                break
            carried = wider
        results[: len(firsts)] = map(_hull, firsts, results)
        rows = [[np.tile(end.ravel(), slot.rows) for end in ends] for slot, ends in zip(loop.slots, results)]
        return Range(*map(np.concatenate, zip(*rows)))


def _signs(x: Range) -> Range:
    return Range(np.where(x.low >= 0, 0.0, -math.inf), np.where(x.high <= 0, 0.0, math.inf))


def _hull(a: Range, b: Range) -> Range:
    return Range(np.minimum(a.low, b.low), np.maximum(a.high, b.high))


def unpacked(array: Array, *tables: np.ndarray) -> Iterator[tuple[Array, list[np.ndarray]]]:
    """The array as its readers see it, with the matching part of each table. They read a pack's scalars."""
    if array.node.op != "pack":
        yield array, list(tables)
        return
    for offset, index in zip(array.offsets(), np.ndindex(array.shape)):
        yield array.node.args[offset], [np.asarray(table[index]) for table in tables]


def _propagate(node: Node, args: list[Range]) -> Range | None:
    op = node.op
    if op in ("take", "scatter") and not np.array_equal(*args[op == "scatter"]):  # the index varies
        return Range(args[1].low.min(), args[1].high.max()) if op == "take" else None
    if (op in ("reduce", "scan") and node.detail[0] == "mul") or op in ("call", "pow"):
        factors = args[:1] if op == "pow" else args
        is_product = op != "call" or node.detail[0] == "product"
        return _NOT_NEGATIVE if is_product and all((x.low >= 0).all() for x in factors) else None
    if op in _INCREASING or op in ("take", "scatter", "reduce", "scan"):
        return Range(*(compute(node, [arg[end] for arg in args]) for end in (0, 1)))
    if op in _INCREASING_FROM:
        return Range(*(compute(node, [np.maximum(end, _INCREASING_FROM[op])]) for end in args[0]))
    if op == "mul" and node.args[0] == node.args[1]:
        return Range(*(end * end for end in _magnitude(args[0])))
    if op in ("and", "or") and node.kind != "b":
        return None
    return _RULES[op](*args) if op in _RULES else _FIXED.get(op)


def _magnitude(x: Range) -> Range:
    return Range(np.maximum(np.maximum(x.low, -x.high), 0.0), np.maximum(-x.low, x.high))


def _reciprocal(x: Range) -> Range:
    is_positive = x.low >= 0
    is_negative = x.high < 0
    low = np.where(is_positive | is_negative, 1.0 / x.high, -math.inf)
    high = np.where(is_positive, 1.0 / np.abs(x.low), np.where(is_negative, 1.0 / x.low, math.inf))
    return Range(low, high)


def _product(a: Range, b: Range) -> Range:
    # An infinite end is never reached, so zero times it is zero.
    corners = [np.where((p == 0) | (q == 0), 0.0, p * q) for p in a for q in b]
    return Range(np.min(corners, axis=0), np.max(corners, axis=0))


def _choice(condition: Range, yes: Range, no: Range) -> Range:
    """A branch that is the constant NaN marks a fault, and so is no part of the range."""
    either = np.fmin(yes.low, no.low), np.fmax(yes.high, no.high)
    is_yes = condition.low > 0
    is_no = condition.high == 0
    return Range(*(np.where(is_yes, a, np.where(is_no, b, both)) for a, b, both in zip(yes, no, either)))


_RULES: dict[str, Callable[..., Range]] = {
    "neg": lambda x: Range(-x.high, -x.low),
    "sub": lambda a, b: Range(a.low - b.high, a.high - b.low),
    "mul": _product,
    "div": lambda a, b: _product(a, _reciprocal(b)),
    "abs": _magnitude,
    "log_abs": lambda x: Range(*map(np.log, _magnitude(x))),
    "where": _choice,
    "lt": lambda a, b: Range(a.high < b.low, a.low < b.high),
    "le": lambda a, b: Range(a.high <= b.low, a.low <= b.high),
    "eq": lambda a, b: Range(0.0, (a.low <= b.high) & (b.low <= a.high)),
    "signbit": lambda x: Range(x.high < 0, x.low < 0),
    "and": lambda a, b: Range(*map(np.minimum, a, b)),
    "or": lambda a, b: Range(*map(np.maximum, a, b)),
}
