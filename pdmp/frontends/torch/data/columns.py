"""The data of a `DataTarget`: each is held as one tensor of rows, and given its form again for each call."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np
import torch
from torch import Tensor

from pdmp.errors import InputError
from pdmp.frontends.torch.data.frames import Column, Header
from pdmp.frontends.torch.data.origins import Origin, marked
from pdmp.frontends.torch.data.reading import (
    column_names,
    find_origin,
    first_bad,
    read_header,
    require_sparse_numbers,
    share,
    widen,
)
from pdmp.frontends.torch.data.sparse import SparseMatrix, is_sparse

_EXACT = 2**53  # float64 holds every integer up to this


@attrs.frozen(eq=False)
class CompressedRows:
    """A sparse matrix, whose row i has `counts[i]` entries from `starts[i]` on. Rows are held as numbers."""

    starts: Tensor
    counts: Tensor
    columns: Tensor
    values: Tensor
    width: int
    longest: int

    @classmethod
    def of(cls, matrix: Any) -> "CompressedRows":
        """Copy a scipy matrix in compressed rows. A last entry of zero is added, to pad with."""
        counts = np.diff(matrix.indptr).astype(np.int64)
        return cls(
            starts=torch.from_numpy(matrix.indptr[:-1].astype(np.int64)),
            counts=torch.from_numpy(counts),
            columns=torch.from_numpy(np.append(matrix.indices, 0).astype(np.int64)),
            values=torch.from_numpy(np.append(matrix.data, 0.0)),
            width=matrix.shape[1],
            longest=int(counts.max(initial=1)),
        )

    def take(self, index: Tensor, fixed: bool) -> SparseMatrix:
        """Return some rows. Unless `index` is `fixed`, all are padded to the longest, for one fixed shape."""
        starts = self.starts[index]
        counts = self.counts[index]
        if fixed:
            rows = torch.arange(len(index)).repeat_interleave(counts)
            entries = torch.arange(len(rows)) + (starts - (counts.cumsum(0) - counts))[rows]
        else:
            slots = torch.arange(self.longest)
            rows = torch.arange(len(index)).repeat_interleave(self.longest)
            entries = torch.where(slots < counts[:, None], starts[:, None] + slots, len(self.values) - 1)
            entries = entries.flatten()
        return SparseMatrix(rows, self.columns[entries], self.values[entries], (len(index), self.width))


Form = Origin | Header | CompressedRows


@attrs.frozen(eq=False)
class RowFunction:
    """The user's row potential, with the form in which it takes each of its data."""

    function: Callable[..., object]
    forms: tuple[Form, ...]

    def __call__(self, *args: object) -> object:
        return self.function(*args)

    def present(self, columns: Sequence[Tensor], fixed: bool) -> list[object]:
        """Give gathered rows their forms. They are `fixed` if a trace would see them as constants."""
        given: list[object] = []
        for form, column in zip(self.forms, columns, strict=True):
            if isinstance(form, CompressedRows):
                given.append(form.take(column, fixed))
            else:
                given.append(form.from_rows(column) if isinstance(form, Header) else marked(column, form))
        return given

    def elements_per_row(self, columns: Sequence[Tensor]) -> int:
        """Count the numbers that one row takes, once it is presented."""
        return sum(
            form.longest if isinstance(form, CompressedRows) else math.prod(column.shape[1:])
            for form, column in zip(self.forms, columns)
        )


def read_rows(value: Any, title: str) -> tuple[Tensor, Form]:
    """Return a tensor with an entry for each row, on the user's memory where it can be, and its form."""
    if is_sparse(value):
        matrix = SparseMatrix.of(value)
        require_sparse_numbers(matrix, title, infinite=True)
        return torch.arange(len(matrix)), CompressedRows.of(matrix.to_scipy())
    if column_names(value):
        header, columns = read_header(value, title, infinite=True)
        header = attrs.evolve(header, columns=tuple(_row_first(column, title) for column in header.columns))
        long = tuple(place for place, column in enumerate(columns) if _is_long(column))
        if not header.refusals and not ((whole := share(value, title)).is_floating_point() and long):
            return whole, header
        lost = [widen(columns[place]) - columns[place].double().long() for place in long]
        rows = torch.stack([column.double() for column in (*columns, *lost)], 1)
        return rows, attrs.evolve(header, long_places=long)
    tensor = share(value, title)
    if tensor.ndim == 0:
        raise InputError(
            f"{title} is one number, not a column with an entry for each row. Leave it out of data, and use "
            "it in the function as an ordinary variable."
        )
    return tensor, find_origin(tensor, title, infinite=True)


def _is_long(column: Tensor) -> bool:
    values = column.numpy()
    return values.dtype.kind in "iu" and max(int(values.max(initial=0)), -int(values.min(initial=0))) > _EXACT


def _row_first(column: Column, title: str) -> Column:
    """Place a column's NaN by row and then by column, as in the other matrices of a `DataTarget`."""
    origin = column.origin
    if not origin.gap:
        return column
    gap = f"{title}{origin.gap.removeprefix(origin.title)}, column {column.name!r}"
    return attrs.evolve(column, origin=attrs.evolve(origin, gap=gap))


def telling_rows(tensor: Tensor, form: Form) -> set[int]:
    """Find rows that the checks must not skip: the first with a NaN, and the extremes of codes with a -1."""
    if isinstance(form, CompressedRows) or tensor.numel() == 0:
        return set()
    if isinstance(form, Header):
        parts = [(tensor[:, j], column.origin, column.dtype) for j, column in enumerate(form.columns)]
    else:
        parts = [(tensor, form, tensor.dtype)]
    rows = set()
    for part, origin, dtype in parts:
        array = part.numpy().reshape(len(part), -1) if part.ndim <= 2 else None
        if origin.gap and array is not None:
            holed = (j for j in range(array.shape[1]) if np.isnan(array[:, j].min()))
            rows |= {int(np.isnan(array[:, j]).argmax()) for j in holed}
        elif origin.gap and (index := first_bad(part, infinite=False)) is not None:
            rows.add(index[0])
        elif array is not None and (part.ndim == 1 or not dtype.is_floating_point) and array.min() == -1:
            rows |= {*array.argmin(0).tolist(), *array.argmax(0).tolist()}
    return rows
