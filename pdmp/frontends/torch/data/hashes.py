"""Exact hashes of the data that a function can reach."""

import hashlib
from collections.abc import Iterator, Mapping

import attrs

from pdmp._utils.arrays import hash_array
from pdmp.density.base import Fingerprint
from pdmp.errors import InputError
from pdmp.frontends.torch.data import reach
from pdmp.frontends.torch.data.reading import as_array
from pdmp.frontends.torch.data.sparse import SparseMatrix, is_scipy_sparse, is_sparse


@attrs.frozen(eq=False)
class ReachedData(Fingerprint):
    """The data that were `given` to some `functions`, and those that they close over. Both go by title."""

    functions: dict[str, object]
    given: dict[str, object]

    def passed(self) -> dict[str, str | None]:
        return {name: digest(item) for name, item in reachable_data(self.given, scalars=True)}

    def reachable(self) -> dict[str | None, str]:
        passed = {id(item): item for _, item in reachable_data(self.given, scalars=True)}
        found = reachable_data(self.functions | self.given)
        return {digest(item): name for name, item in found if id(item) not in passed}


def digest(data: object) -> str | None:
    """The shape and a hash of the values of an array, whatever its type and order; None if not numbers."""
    if isinstance(data, SparseMatrix):
        matrix = data.to_scipy()
        parts = " ".join(str(digest(part)) for part in (matrix.indptr, matrix.indices, matrix.data))
        return f"{list(data.shape)} sparse {hashlib.sha256(parts.encode()).hexdigest()[:32]}"
    try:
        array = as_array(data, "The data")
    except InputError:
        return None
    return hash_array(array)


def reachable_data(roots: Mapping[str, object], scalars: bool = False) -> Iterator[tuple[str, object]]:
    """The arrays, columns and lists of numbers in `roots`, by name, and lone numbers too if `scalars`.

    The entries of sparse matrices are listed only without `scalars`. That search may find more than a stored
    one did, so a checkpoint that has no hash of them still resumes.
    """
    for name, value in reach.reachable_data(roots, scalars):
        if is_sparse(value) and not scalars:
            yield name, SparseMatrix.of(value)
        elif not is_scipy_sparse(value):
            yield name, value
