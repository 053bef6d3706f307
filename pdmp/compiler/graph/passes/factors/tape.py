"""Lay the factors out by coordinate, so that a partial derivative reads one short stretch of memory.

The tape is a vector of 64-bit words. It begins with the place of each coordinate's stretch. A stretch has a
run for each family that reads the coordinate, and then `END`. A run is a word that holds the family's number
and a count, and that many records. A record has what one row of the formula reads from its tables. For a sum
that is the place and the count of the records of its terms, which are stored once, after all the stretches.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import attrs
import numpy as np

from pdmp._utils.arrays import Integers
from pdmp.compiler.graph.passes.factors.formulas import Formula, digest
from pdmp.errors import CompilationError

if TYPE_CHECKING:
    from scipy.sparse import csr_array

FAMILY_BITS = 16  # the low bits of a run's first word
END = 2**FAMILY_BITS - 1
_MOST_WORDS = 2**27  # a gigabyte


@attrs.define(eq=False)
class Loop:
    """Sums that have the same terms in each row, and so share a loop.

    `slot` is the word of the outer record that has the place of the terms' records. The next has their count.
    """

    sums: list[Formula]
    slot: int
    records: "Records"


@attrs.define(eq=False)
class Records:
    """The records of some formulas that have the same rows.

    Attributes
    ----------
    slots
        The word of the record that each leaf reads. A leaf that is the same in every row has none.
    loops
        The loop of each sum.
    columns
        The words of all records, by slot.
    """

    rows: int
    slots: dict[Formula, int] = attrs.Factory(dict)
    loops: dict[Formula, Loop] = attrs.Factory(dict)
    columns: list[Integers] = attrs.Factory(list)

    @classmethod
    def of(cls, formulas: Sequence[Formula], rows: int) -> "Records":
        records = cls(rows)
        slots: dict[bytes, int] = {}
        sums: dict[bytes, list[Formula]] = {}
        for part in dict.fromkeys(part for formula in formulas for part in formula.walk()):
            if part.op == "sum":
                sums.setdefault(digest(part.table), []).append(part)
            elif part.table.ndim:
                words = part.table.astype(np.int64) if part.table.dtype == bool else part.table.view(np.int64)
                records.slots[part] = slots.setdefault(digest(words), records.width)
                if records.slots[part] == records.width:
                    records.columns.append(words)
        for group in sums.values():
            starts = group[0].table
            inner = cls.of([part.args[0] for part in group], int(starts[-1]))
            records.loops |= dict.fromkeys(group, Loop(group, records.width, inner))
            records.columns += [starts[:-1] * inner.width, np.diff(starts)]
        return records

    @property
    def width(self) -> int:
        return len(self.columns)

    def work(self) -> Integers:
        """For each row, one for itself and one for each term of its sums."""
        work = np.ones(self.rows, np.int64)
        for loop in self._distinct_loops():
            work += np.diff(np.append(0, np.cumsum(loop.records.work()))[loop.sums[0].table])
        return work

    def words(self, tail: list[Integers], tail_start: int) -> Integers:
        """The records as (rows, width). Those of the sums' terms are added to `tail`."""
        words = np.column_stack(self.columns) if self.columns else np.zeros((self.rows, 0), np.int64)
        for loop in self._distinct_loops():
            inner = loop.records.words(tail, tail_start)
            words[:, loop.slot] += tail_start + sum(map(len, tail))
            tail.append(inner.ravel())
        return words

    def _distinct_loops(self) -> list[Loop]:
        return list(dict.fromkeys(self.loops.values()))


def write_tape(families: Sequence[Records], readers: Sequence["csr_array"], dimension: int) -> Integers:
    """The tape of these families, given which of its rows read each coordinate."""
    lengths = np.ones(dimension, np.int64)
    for records, matrix in zip(families, readers):
        lengths += _run_lengths(records, matrix)
    size = dimension + int(lengths.sum())
    if size > _MOST_WORDS:
        raise CompilationError(f"The tables of the potential's factors would take {8 * size / 1e9:.1f} GB.")
    tape = np.full(size, END)
    places = dimension + np.cumsum(lengths) - lengths
    tape[:dimension] = places
    tail: list[Integers] = []
    for number, (records, matrix) in enumerate(zip(families, readers)):
        counts = np.diff(matrix.indptr).astype(np.int64)
        tape[places[counts > 0]] = counts[counts > 0] << FAMILY_BITS | number
        within_run = np.arange(matrix.nnz) - np.repeat(matrix.indptr[:-1], counts)
        firsts = np.repeat(places + 1, counts) + within_run * records.width
        for slot, column in enumerate(records.words(tail, size).T):
            tape[firsts + slot] = column[matrix.indices]
        places += _run_lengths(records, matrix)
    return np.concatenate([tape, *tail])


def _run_lengths(records: Records, readers: "csr_array") -> Integers:
    counts = np.diff(readers.indptr).astype(np.int64)
    return (counts > 0) + counts * records.width
