"""Cut a potential at its sums, into families of factors that each read few coordinates."""

import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import attrs
import numpy as np

from pdmp._utils.arrays import Integers
from pdmp.compiler.graph.passes.factors.formulas import Formula, leaf, owners_of, select, stack
from pdmp.compiler.graph.passes.factors.limits import NotLocal, spend

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MOST_FAMILIES = 500  # each has its own code, which every partial derivative must at least skip
_DWARFED = 4  # a product is cut at one side's sum if that has this many times the terms of the other's


@attrs.frozen(eq=False)
class Family:
    """The factors of the potential that are the `rows` rows of one formula.

    `origin` is the number of the graph's node that brought a factor's coordinates together.
    """

    formula: Formula
    rows: int
    origin: int

    def readers(self, dimension: int) -> "csr_array":
        """A matrix of (coordinates, rows), with an entry wherever the row reads the coordinate."""
        from scipy.sparse import csr_array  # slow to import

        rows, coordinates = np.concatenate([*_reads(self.formula, np.arange(self.rows))], axis=1)
        return csr_array((np.ones(len(rows), bool), (coordinates, rows)), shape=(dimension, self.rows))


def _reads(formula: Formula, rows: Integers) -> Iterator[Integers]:
    """Arrays of (2, n): a factor, and a coordinate that it reads. `rows` has the factor of each row."""
    for part in formula.walk():
        if part.op == "coordinate":
            yield np.stack(np.broadcast_arrays(rows, part.table))
        elif part.op == "sum":
            yield from _reads(part.args[0], rows[owners_of(part)])


def find_families(potential: Formula) -> list[Family]:
    """Families whose factors add up to a formula of one row, apart from a constant."""
    # Terms that read the same coordinates are one factor, so that they share their work.
    by_reads: dict[tuple[int, frozenset[Formula]], list[Family]] = {}
    for term in _terms(potential):
        reads = frozenset(part for part in term.formula.walk() if part.op in ("coordinate", "sum"))
        by_reads.setdefault((term.rows, reads), []).append(term)
    by_form: dict[bytes, list[Family]] = {}
    for terms in by_reads.values():
        total = functools.reduce(Formula.__add__, (term.formula for term in terms))
        by_form.setdefault(total.form, []).append(attrs.evolve(terms[0], formula=total))
    families = [_stacked(group) for group in by_form.values()]
    if len(families) > _MOST_FAMILIES:
        raise NotLocal("is one of too many different terms to compile", families[-1].origin)
    return families


def _stacked(group: list[Family]) -> Family:
    lengths = [family.rows for family in group]
    largest = group[int(np.argmax(lengths))]
    return Family(stack([family.formula for family in group], lengths), sum(lengths), largest.origin)


def _terms(potential: Formula) -> Iterator[Family]:
    """Multiply out all that is linear. A scale that multiplies a sum then becomes part of each term."""
    # Each stands for the total of weight * formula over its rows.
    pending = [(leaf("data", "f", 1.0), Family(potential, rows=1, origin=potential.origin))]
    while pending:
        weight, term = pending.pop()
        spend(0, term.origin)
        formula = term.formula
        if formula.op == "sum":
            owners = owners_of(formula)
            pending.append((select(weight, owners), Family(formula.args[0], len(owners), formula.origin)))
        elif parts := _linear_parts(weight, formula):
            pending += [(scale, attrs.evolve(term, formula=part)) for scale, part in parts]
        elif (product := weight * formula).op != "data":
            origin = product.origin if product.terms else formula.origin
            yield Family(product, term.rows, origin if origin >= 0 else term.origin)


def _linear_parts(weight: Formula, formula: Formula) -> list[tuple[Formula, Formula]]:
    """Pairs of a weight and a formula whose products add up to weight * formula; none if it has no parts."""
    match formula.op, formula.args:
        case "add", (a, b):
            return [(weight, a), (weight, b)]
        case "sub", (a, b):
            return [(weight, a), (-weight, b)]
        case "neg", (a,):
            return [(-weight, a)]
        case "mul", (a, b) if _is_coefficient(a, of=b):
            return [(weight * a, b)]
        case "mul", (a, b) if _is_coefficient(b, of=a):
            return [(weight * b, a)]
        case "div", (a, b) if _is_coefficient(b, of=a):
            return [(weight / b, a)]
    return []


def _is_coefficient(formula: Formula, of: Formula) -> bool:
    return formula.op == "data" or of.terms > _DWARFED * formula.terms
