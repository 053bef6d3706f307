"""The factors of a potential, and which coordinates share one."""

from typing import TYPE_CHECKING

import attrs
import numpy as np

from pdmp.compiler.graph.passes.factors.families import Family, find_families
from pdmp.compiler.graph.passes.factors.from_graph import read_scalar
from pdmp.compiler.graph.passes.factors.limits import NotLocal, limited_effort, too_coupled
from pdmp.compiler.graph.program import split_outputs
from pdmp.compiler.graph.traced import Traced
from pdmp.errors import CompilationError

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_WIDEST_FACTOR = 1000  # coordinates. Each flip of one would renew the clocks of all, at the cost of all
_MOST_PAIRS = 2**27  # of coordinates within factors, repeats included: about a second of work


@attrs.frozen(eq=False)
class Structure:
    """A potential as a sum of factors.

    Attributes
    ----------
    readers
        For each family, `Family.readers`.
    pattern
        Has an entry for each two coordinates that share a factor, and on the diagonal. The Hessian is zero
        everywhere else.
    densest
        The line of the model whose factors couple the most coordinates, as the subject of a sentence.
    """

    families: list[Family]
    readers: list["csr_array"]
    pattern: "csr_array"
    densest: str

    @property
    def dimension(self) -> int:
        return self.pattern.shape[0]


def find_structure(traced: Traced, dimension: int) -> Structure:
    """Analyse the potential, which is the last number of a graph's result.

    Raises
    ------
    CompilationError
        With the line that couples too many coordinates, or that cannot be followed.
    """
    with traced.graph.current():
        (output,) = split_outputs(traced.whole().slice(0, -1, None))
    try:
        with limited_effort(output):
            families = find_families(read_scalar(output))
        return _structure(families, dimension, traced)
    except NotLocal as error:
        raise CompilationError(f"{traced.source_of(error.origin).quote_line()} {error}.") from None
    except RecursionError:
        raise CompilationError("The potential has a recursion that is too deep to follow.") from None


def _structure(families: list[Family], dimension: int, traced: Traced) -> Structure:
    from scipy import sparse  # slow to import

    readers = [family.readers(dimension) for family in families]
    pattern = sparse.eye_array(dimension, dtype=bool, format="csr")
    most_coupled = -1
    origin = -1
    pairs = 0
    for family, matrix in zip(families, readers):
        widths = np.bincount(matrix.indices, minlength=1)
        pairs += int(widths @ widths)
        if widths.max() > _WIDEST_FACTOR or pairs > _MOST_PAIRS:
            raise too_coupled(family.origin)
        coupled = matrix @ matrix.T
        pattern = pattern + coupled
        if coupled.nnz > most_coupled:
            most_coupled = coupled.nnz
            origin = family.origin
    pattern.sort_indices()
    return Structure(families, readers, pattern, densest=traced.source_of(origin).quote_line())
