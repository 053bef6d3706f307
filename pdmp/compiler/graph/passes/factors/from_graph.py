"""Rewrite chosen numbers of the traced graph as a formula in the coordinates that they read."""

import functools
from collections.abc import Sequence

import attrs
import numpy as np

from pdmp._utils.arrays import Integers
from pdmp.compiler.graph.ir import Array, Node
from pdmp.compiler.graph.operators import OPERATORS
from pdmp.compiler.graph.passes.factors.formulas import (
    MOST_TERMS,
    Formula,
    apply,
    digest,
    leaf,
    ranges,
    select,
    stack,
    summed,
)
from pdmp.compiler.graph.passes.factors.limits import NotLocal, spend, too_coupled, too_tangled

# Some rows of a formula, and the terms that are added to them: one for each of those rows.
_Piece = tuple[Integers, Formula]

_MOST_UNROLLED = 32  # terms of a product, a maximum or the like, which are written out one by one
_LONG_CHAIN = 16  # scalar terms, beyond which `total = total + term` is taken for a loop
_ONLY_ROW = np.zeros(1, np.int64)


def read_scalar(node: Node) -> Formula:
    """The first number of a node, as a formula with one row."""
    return _Reader().numbers(node, _ONLY_ROW)


def _locate(view: Array, places: Integers) -> Integers:
    """Where in its node a view has the numbers at these places of its own row-major order."""
    offsets = np.full(len(places), view.offset)
    for length, stride in zip(view.shape[::-1], view.strides[::-1]):
        places, index = np.divmod(places, length)
        offsets += stride * index
    return offsets


def _joined(pieces: Sequence[_Piece], rows: int, node: Node) -> Formula:
    """Add up the pieces. Those of one form are stacked, so the two halves of a roll become one table."""
    by_form: dict[bytes, list[_Piece]] = {}
    for owners, formula in pieces:
        if len(owners) and not formula.is_number(0):
            by_form.setdefault(formula.form, []).append((owners, formula))
    totals = []
    for group in by_form.values():
        inner = stack([formula for _, formula in group], [len(owners) for owners, _ in group])
        totals.append(summed(inner, np.concatenate([owners for owners, _ in group]), rows, node.number))
    return functools.reduce(Formula.__add__, totals) if totals else leaf("data", node.kind, 0)


class _Reader:
    """Follows offsets back through the graph to the input, and remembers what it has found."""

    def __init__(self) -> None:
        self._known: dict[tuple[Node, bytes], Formula] = {}
        self._writes: dict[Node, tuple[Integers, Integers]] = {}

    def numbers(self, node: Node, offsets: Integers) -> Formula:
        """The formula whose row k is the number at `offsets[k]` in the node."""
        if len(offsets) == 0:
            return leaf("data", node.kind, 0)
        key = node, digest(offsets)
        if key not in self._known:
            try:
                formula = self._follow(node, offsets)
            except RecursionError:
                raise too_tangled(node.number) from None
            except NotLocal as error:
                error.origin = node.number if error.origin < 0 else error.origin
                raise
            has_no_origin = formula.args and not formula.terms
            self._known[key] = attrs.evolve(formula, origin=node.number) if has_no_origin else formula
        return self._known[key]

    def _read(self, view: Array, places: Integers) -> Formula:
        return self.numbers(view.node, _locate(view, places))

    def _follow(self, node: Node, offsets: Integers) -> Formula:
        if node.op == "input":
            return leaf("coordinate", "f", offsets)
        if node.data is not None:
            memory = Array(node, (int(offsets.max()) + 1,), (1,), 0).numbers()
            return leaf("data", node.kind, memory[offsets])
        if node.size == 1 and len(offsets) > 1:
            return select(self.numbers(node, _ONLY_ROW), offsets)
        if len(terms := self._chain(node)) > _LONG_CHAIN:
            pieces = [(_ONLY_ROW, sign * self._read(term, _ONLY_ROW)) for sign, term in terms]
            return _joined(pieces, 1, node)
        if node.op in OPERATORS:
            return apply(node.op, *(self._read(arg, offsets) for arg in node.args))
        match node.op:
            case "undefined":
                return leaf("data", node.kind, 0)
            case "take":
                return self.numbers(node.args[1].node, self._indices(node, node.args[0], offsets))
            case "loop":
                raise NotLocal("is a scan, which the analysis cannot see into", node.number)
            case "pack":
                return self._packed(node, offsets)
            case "place" | "scatter":
                return self._updated(node, offsets)
            case "reduce":
                return self._reduced(node, offsets)
            case "scan" if node.detail[0] == "add":
                return self._running_total(node, offsets)
            case "call" if node.detail[0] == "product" and len(node.shape) == 2:
                return self._product(node, offsets)
        raise NotLocal("has a matrix or running operation that the analysis cannot follow", node.number)

    def _chain(self, node: Node) -> list[tuple[float, Array]]:
        """The signed terms of a sum of scalars. A loop's chain of them is too deep for recursion."""
        terms = []
        pending = [(1.0, node.whole)]
        while pending:
            sign, view = pending.pop()
            if view.node.op in ("add", "sub") and view.kind == "f" and not view.node.shape:
                spend(0, node.number)
                left, right = view.node.args
                pending += [(sign, left), (sign if view.node.op == "add" else -sign, right)]
            else:
                terms.append((sign, view))
        return terms

    def _indices(self, node: Node, view: Array, places: Integers) -> Integers:
        index = self._read(view, places)
        if index.op != "data":
            raise NotLocal("has an index that depends on the parameters", node.number)
        return np.array(np.broadcast_to(index.table, places.shape))

    def _packed(self, node: Node, offsets: Integers) -> Formula:
        order = np.argsort(offsets, kind="stable")
        slots, firsts = np.unique(offsets[order], return_index=True)
        pieces = [
            (rows, self._read(node.args[slot], np.zeros_like(rows)))
            for slot, rows in zip(slots, np.split(order, firsts[1:]))
        ]
        return _joined(pieces, len(offsets), node)

    def _updated(self, last: Node, offsets: Integers) -> Formula:
        """Go back through a chain of writes, until each number has met one that set it."""
        node = last
        count = len(offsets)
        rows = np.arange(count)
        pieces = []
        while len(rows) and node.op in ("place", "scatter"):
            spend(len(rows), node.number)
            adds = node.detail[0] if node.op == "place" else node.detail
            targets, order = self._sorted_writes(node)
            firsts = np.searchsorted(targets, offsets, side="left")
            ends = np.searchsorted(targets, offsets, side="right")
            if not adds:  # the last write wins
                firsts = np.maximum(firsts, ends - 1)
            owners, writes = ranges(firsts, ends - firsts, len(targets), node.number)
            pieces.append((rows[owners], self._read(node.args[-1], order[writes])))
            is_open = adds | (firsts == ends)
            rows = rows[is_open]
            offsets = _locate(node.args[0], offsets[is_open])
            node = node.args[0].node
        return _joined([*pieces, (rows, self.numbers(node, offsets))], count, last)

    def _sorted_writes(self, node: Node) -> tuple[Integers, Integers]:
        """The offsets that a node writes, in order, and the place among its values of each."""
        if node not in self._writes:
            values = node.args[-1]
            if values.size > MOST_TERMS:
                raise too_coupled(node.number)
            places = np.arange(values.size)
            if node.op == "place":
                _, offset, strides = node.detail
                targets = _locate(Array(node, values.shape, strides, offset), places)
            else:
                targets = self._indices(node, node.args[1], places)
            order = np.argsort(targets, kind="stable")
            self._writes[node] = targets[order], order
        return self._writes[node]

    def _reduced(self, node: Node, offsets: Integers) -> Formula:
        op, strides = node.detail
        values = node.args[0]
        kept = values.axes([axis for axis, stride in enumerate(strides) if stride])
        across = values.axes([axis for axis, stride in enumerate(strides) if not stride])
        if op != "add" and across.size > _MOST_UNROLLED:
            raise too_coupled(node.number)
        counts = np.full(len(offsets), across.size)
        owners, places = ranges(np.zeros_like(offsets), counts, values.size, node.number)
        sources = _locate(kept, offsets)[owners] + _locate(across, places) - values.offset
        if op == "add":
            return summed(self.numbers(values.node, sources), owners, len(offsets), node.number)
        columns = [self.numbers(values.node, column) for column in sources.reshape(len(offsets), -1).T]
        return functools.reduce(functools.partial(apply, op), columns)

    def _running_total(self, node: Node, offsets: Integers) -> Formula:
        before = offsets % node.shape[-1]
        owners, places = ranges(offsets - before, before + 1, node.size, node.number)
        return summed(self._read(node.args[0], places), owners, len(offsets), node.number)

    def _product(self, node: Node, offsets: Integers) -> Formula:
        """A product of matrices, without the terms for which a matrix of data has a zero."""
        _, left, right = node.args
        rows, columns = np.divmod(offsets, node.shape[1])
        if left.node.data is None:
            left, right = right.transposed, left.transposed
            rows, columns = columns, rows
        is_used = np.broadcast_to(True, left.shape) if left.node.data is None else left.numbers() != 0
        lengths = is_used.sum(axis=1)
        if lengths.sum() > MOST_TERMS:
            raise too_coupled(node.number)
        used = np.flatnonzero(is_used)
        firsts = np.cumsum(lengths) - lengths
        owners, chosen = ranges(firsts[rows], lengths[rows], len(used), node.number)
        shared = used[chosen] % left.shape[1]
        places = shared * right.shape[1] + columns[owners]
        terms = self._read(left, used[chosen]) * self._read(right, places)
        return summed(terms, owners, len(offsets), node.number)
