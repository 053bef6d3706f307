"""A scalar formula that is repeated over rows, each of which reads its own coordinates and data."""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Callable, Iterator, Sequence

import attrs
import numpy as np
from numpy.typing import ArrayLike

from pdmp._utils.arrays import Integers
from pdmp.compiler.graph.ir import DTYPES
from pdmp.compiler.graph.operators import OPERATORS
from pdmp.compiler.graph.passes.factors.limits import NotLocal, spend, too_coupled

#: The most terms that one sum may have over all of its rows. Each takes some tens of bytes.
MOST_TERMS = 2**24
#: How often, on average, each term of a long sum may be repeated for the rows that read it.
_MOST_REPEATS = 64
_NO_TABLE = np.zeros((), np.int64)


def _operator(op: str, reflected: bool = False) -> Callable[..., Formula]:
    def method(*operands: Formula | float) -> Formula:
        return apply(op, *(operands[::-1] if reflected else operands))

    return method


@attrs.frozen(unsafe_hash=True, repr=False)
class Formula:
    """One number of the kind "f", "i" or "b" for each row. Formulas with equal contents are equal.

    `op` is a key of `OPERATORS`, or one of these. A table without an axis is the same for every row.

    ========== ================================================================================
    op         value in row k
    ========== ================================================================================
    data       `table[k]`
    coordinate the coordinate `table[k]` of the position
    seed       1 if the derivative is with respect to the coordinate `table[k]`, and otherwise 0
    sum        the total of `args[0]` over its own rows from `table[k]` up to `table[k + 1]`
    ========== ================================================================================

    Attributes
    ----------
    form
        A digest of all but the tables. Formulas of one form can be stacked.
    terms
        The number of terms in its longest sum, over all rows.
    origin
        The number of the graph's node that made that sum, or with no sum its last operator; else -1.
    """

    op: str = attrs.field(eq=False)
    kind: str = attrs.field(eq=False)
    args: tuple[Formula, ...] = attrs.field(eq=False)
    table: np.ndarray = attrs.field(eq=False)
    form: bytes = attrs.field(eq=False)
    terms: int = attrs.field(eq=False)
    origin: int = attrs.field(eq=False)
    _content: bytes

    __add__ = _operator("add")
    __radd__ = _operator("add", reflected=True)
    __sub__ = _operator("sub")
    __rsub__ = _operator("sub", reflected=True)
    __mul__ = _operator("mul")
    __rmul__ = _operator("mul", reflected=True)
    __truediv__ = _operator("div")
    __rtruediv__ = _operator("div", reflected=True)
    __neg__ = _operator("neg")

    def is_number(self, value: float) -> bool:
        """Whether it has this value in every row."""
        return self.op == "data" and self.table.ndim == 0 and bool(self.table == value)

    def walk(self) -> Iterator[Formula]:
        """Each distinct part that has the same rows, after its arguments. It does not enter sums."""
        seen: set[Formula] = set()
        pending = [(self, False)]
        while pending:
            part, is_ready = pending.pop()
            if is_ready:
                yield part
            elif part not in seen:
                seen.add(part)
                pending.append((part, True))
                pending += [(arg, False) for arg in part.args if part.op != "sum"]


def digest(*pieces: bytes | np.ndarray) -> bytes:
    hasher = hashlib.sha256()
    for piece in pieces:
        hasher.update(piece if isinstance(piece, bytes) else np.ascontiguousarray(piece).data)
    return hasher.digest()


def _make(
    op: str, kind: str, args: Sequence[Formula] = (), table: np.ndarray = _NO_TABLE, origin: int = -1
) -> Formula:
    name = f"{op} {kind} ".encode()
    sizes = [(arg.terms, arg.origin) for arg in args]
    if op == "sum":
        sizes.append((int(table[-1]), origin))
    terms, origin = max(sizes, default=(0, -1))
    spend(table.size, origin)
    return Formula(
        op=op,
        kind=kind,
        args=tuple(args),
        table=table,
        form=digest(name, *(arg.form for arg in args)),
        terms=terms,
        origin=origin,
        content=digest(name, table, *(arg._content for arg in args)),
    )


def leaf(op: str, kind: str, values: ArrayLike) -> Formula:
    """Data, coordinates or seeds."""
    table = np.asarray(values, DTYPES[kind] if op == "data" else np.int64)
    if table.ndim and table.size and (table == table[0]).all():
        table = np.array(table[0])
    return _make(op, kind, table=table)


def apply(op: str, *operands: Formula | float) -> Formula:
    """An elementwise operator. Work on data is done now."""
    args = [arg if isinstance(arg, Formula) else leaf("data", "f", arg) for arg in operands]
    kind = OPERATORS[op].result or args[-1].kind
    if all(arg.op == "data" for arg in args):
        with np.errstate(all="ignore"):
            return leaf("data", kind, OPERATORS[op].evaluate(*(arg.table for arg in args)))
    if op == "copy" or (op == "mul" and args[1].is_number(1)):
        return args[0]
    if op == "mul" and args[0].is_number(1):
        return args[1]
    if op == "where" and args[0].op == "data" and args[0].table.ndim == 0:
        return args[1] if args[0].table else args[2]
    return _make(op, kind, args)


def ranges(firsts: Integers, counts: Integers, available: int, origin: int) -> tuple[Integers, Integers]:
    """Join the ranges of these starts and lengths. Return which range each number is from, and the numbers.

    They pick from `available` terms. To pick each very often is to give a long sum to many factors.
    """
    total = int(counts.sum())
    if total > min(MOST_TERMS, _MOST_REPEATS * max(available, len(counts))):
        raise too_coupled(origin)
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(total) + (firsts - (np.cumsum(counts) - counts))[owners]


def owners_of(total: Formula) -> Integers:
    """The row of a sum to which each of its terms belongs."""
    return np.repeat(np.arange(len(total.table) - 1), np.diff(total.table))


def summed(inner: Formula, owners: Integers, rows: int, origin: int) -> Formula:
    """The formula whose row k adds up the rows of `inner` that have the owner k."""
    if inner.op == "data":
        totals = np.zeros(rows, inner.table.dtype)
        np.add.at(totals, owners, inner.table)
        return leaf("data", inner.kind, totals)
    kept = np.flatnonzero(np.broadcast_to(~_is_zero(inner), owners.shape))
    kept = kept[np.argsort(owners[kept], kind="stable")]
    if len(kept) == 0:
        return leaf("data", inner.kind, 0)
    if not np.array_equal(kept, np.arange(len(owners))):
        inner = select(inner, kept)
    counts = np.bincount(owners[kept], minlength=rows)
    if (counts == 1).all():
        return inner
    if inner.kind != "f":
        raise NotLocal("adds up or rearranges whole numbers that depend on the parameters", origin)
    return _make("sum", "f", [inner], np.append(0, np.cumsum(counts)), origin)


def _is_zero(formula: Formula) -> np.ndarray:
    """The rows in which data multiply it by zero, as in a sparse matrix that is stored in full."""
    factors = formula.args if formula.op == "mul" else ()
    return functools.reduce(np.logical_or, (f.table == 0 for f in factors if f.op == "data"), np.array(False))


def select(formula: Formula, rows: Integers) -> Formula:
    """The formula with these of its rows, which may repeat."""
    made: dict[Formula, Formula] = {}
    for part in formula.walk():
        if part.op == "sum":
            counts = np.diff(part.table)[rows]
            owners, chosen = ranges(part.table[rows], counts, int(part.table[-1]), part.origin)
            made[part] = summed(select(part.args[0], chosen), owners, len(rows), part.origin)
        elif part.args:
            made[part] = apply(part.op, *(made[arg] for arg in part.args))
        else:
            made[part] = leaf(part.op, part.kind, part.table[rows]) if part.table.ndim else part
    return made[formula]


def stack(formulas: Sequence[Formula], lengths: Sequence[int]) -> Formula:
    """Formulas of one form as one, with the rows of each in turn. `lengths` are their numbers of rows."""

    @functools.cache
    def stacked(*parts: Formula) -> Formula:
        first = parts[0]
        if first.op == "sum":
            counts = np.concatenate([np.diff(part.table) for part in parts])
            inner = stack([part.args[0] for part in parts], [int(part.table[-1]) for part in parts])
            return _make("sum", "f", [inner], np.append(0, np.cumsum(counts)), first.origin)
        if first.args:
            return apply(first.op, *(stacked(*args) for args in zip(*(part.args for part in parts))))
        tables = [np.broadcast_to(part.table, length) for part, length in zip(parts, lengths)]
        return leaf(first.op, first.kind, np.concatenate(tables))

    return formulas[0] if len(formulas) == 1 else stacked(*formulas)
