"""The gradient as a sum of pieces that each have few coordinates: factors, or blocks."""

import itertools
from typing import TYPE_CHECKING

import attrs
import numpy as np

from pdmp._utils.arrays import Floats, Integers, read_only
from pdmp.compiler.graph.passes.factors import Partials

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@attrs.frozen(eq=False)
class Pieces:
    """The coordinates of piece p are `coordinates[starts[p]:starts[p + 1]]`, in order.

    Attributes
    ----------
    owners
        For each of those entries, the stretch of the tape whose factors give its partial derivative.
    reader_starts, readers
        In the same form, for each coordinate, the pieces whose gradients depend on it.
    work
        That of each piece's gradient, as a share of the whole gradient's.
    """

    starts: Integers
    coordinates: Integers
    owners: Integers
    reader_starts: Integers
    readers: Integers
    work: Floats

    @classmethod
    def of(cls, members: "csr_array", owners: Integers, reads: "csr_array", partials: Partials) -> "Pieces":
        """`members` and `reads` are (pieces, coordinates): those that a piece has, and that it reads."""
        readers = reads.T.tocsr()
        work = np.add.reduceat(partials.work[owners], members.indptr[:-1])
        tables = members.indptr, members.indices, owners, readers.indptr, readers.indices
        return cls(*(read_only(table, np.int64) for table in tables), work=read_only(work / work.sum()))  # type: ignore[misc]


def by_block(partials: Partials, labels: Integers) -> tuple[Partials, Pieces]:
    """A piece for each label, with the whole potential's derivatives along the coordinates that bear it."""
    members = _membership(labels)
    return partials, Pieces.of(members, members.indices, members @ partials.structure.pattern, partials)


def by_factor(partials: Partials) -> tuple[Partials, Pieces]:
    """A piece for each set of coordinates that some factors read, with the gradient of their sum."""
    from scipy import sparse  # slow to import

    families = partials.structure.readers
    reads = sparse.hstack(families).T.tocsr()
    reads.sort_indices()
    # Equal sets have equal sums. If others had, their factors would be one piece, which is just as valid.
    signatures = reads @ np.random.default_rng(0).random(reads.shape[1])
    groups = _membership(signatures)
    groups = groups[np.diff((groups @ reads).indptr) > 0]  # a factor may be an empty sum
    members = groups @ reads
    members.sort_indices()
    # In the order of the coordinates, so that neighbouring pieces are near in memory.
    order = np.argsort(members.indices[members.indptr[:-1]], kind="stable")
    groups, members = groups[order], members[order]
    ends = np.cumsum([0, *(family.shape[1] for family in families)])
    grouped = partials.regrouped([groups[:, first:last] for first, last in itertools.pairwise(ends)])
    owners = np.repeat(np.arange(members.shape[0]), np.diff(members.indptr))
    return grouped, Pieces.of(members, owners, members, grouped)


def _membership(labels: np.ndarray) -> "csr_array":
    """A matrix with a row for each distinct label, and an entry in the columns that bear it."""
    from scipy.sparse import csr_array

    _, rows = np.unique(labels, return_inverse=True)
    return csr_array((np.ones(len(rows), bool), (rows, np.arange(len(rows)))))
