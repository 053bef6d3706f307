"""A torch model whose potential is a sum over the rows of a data set, which may be very tall."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Self

import attrs
import numpy as np
import torch
from torch import Tensor

from pdmp._utils.arrays import Floats, Integers
from pdmp.compiler.graph.from_torch.function import TorchFunction
from pdmp.compiler.graph.traced import Function
from pdmp.density.base import Fingerprint
from pdmp.density.rows import Expansion, RowDensity
from pdmp.errors import TargetError
from pdmp.frontends.torch.data.columns import RowFunction
from pdmp.frontends.torch.data.hashes import ReachedData
from pdmp.frontends.torch.data.reading import first_bad, widen
from pdmp.frontends.torch.model import Model
from pdmp.frontends.torch.parameters import Values

Columns = tuple[Tensor, ...]

_WHOLE_ROWS = 50_000  # up to this many are traced as one graph, and more in blocks
_TRACED_ROWS = 1024  # in a block, so that it fits the cache
_CHECKED_ROWS = 2048  # the checks evaluate a model many times, so they see at most this many
# Limits on one chunk, which bound the memory that eager torch takes.
_EAGER_ROWS = 1 << 15
_EAGER_ELEMENTS = 1 << 20


def flat_prior(values: Values) -> Tensor:
    return torch.zeros(())


@attrs.frozen(eq=False, slots=False)
class DataModel(Model, RowDensity):
    """A bound `DataTarget`, whose `function` is the prior.

    Attributes
    ----------
    row_potential
        The user's function of the parameters and some rows.
    data
        The columns, on the user's memory and in the user's types. They must never be written to.
        For a sparse matrix, the column holds the numbers of its rows.
    telling
        Rows with missing values, which the checks must see.
    """

    row_potential: RowFunction = attrs.field(kw_only=True)
    data: Columns = attrs.field(kw_only=True, repr=False)
    telling: frozenset[int] = attrs.field(default=frozenset(), kw_only=True, repr=False)

    @property
    def rows(self) -> int:
        return len(self.data[0])

    @property
    def block_rows(self) -> int:
        return 0 if self.rows <= _WHOLE_ROWS else _TRACED_ROWS

    def chunks(self) -> list[slice]:
        step = self.rows
        if self.block_rows:
            width = self.row_potential.elements_per_row(self.data)
            step = min(_EAGER_ROWS, max(1, _EAGER_ELEMENTS // width))
        return [slice(first, first + step) for first in range(0, self.rows, step)]

    def gather(self, index: Tensor | slice) -> Columns:
        """Copy some rows of every column, as float64, int64 or boolean tensors."""
        if isinstance(index, slice):
            return tuple(widen(column[index], copy=True) for column in self.data)
        return tuple(widen(column[index]) for column in self.data)

    def row_values(self, z: Tensor, columns: Columns) -> Tensor:
        """Return the potential of each gathered row, differentiable in z. Call it in `torch_context`."""
        values, _ = self.layout.unpack(self.layout.split(z))
        return self._row_values(values, columns)

    def row_potentials(self, values: Values, index: Tensor | slice) -> Tensor:
        """Return the potential of some rows at constrained values. Call it in `torch_context`."""
        return self._row_values(values, self.gather(index), fixed=True)

    def prior_value(self, z: Tensor) -> Tensor:
        """Return the rest of U, prior and Jacobian, differentiable in z. Call it in `torch_context`."""
        values, log_jacobian = self.layout.unpack(self.layout.split(z))
        value = self._potential(values, log_jacobian)
        # Even a flat prior must be something that autograd can differentiate.
        return value if value.requires_grad else value + 0.0 * z.square().sum()

    def _whole(self, z: Tensor) -> Tensor:
        shares = (self._differentiate(z, functools.partial(self._share, rows)) for rows in self.chunks())
        return functools.reduce(torch.add, shares)

    def block_value_and_gradient(self, point: Tensor) -> Tensor:
        """The function of `block_graph`. It has no branch on the first row."""
        with self.torch_context():
            first = point[-1].detach().long()
            index = first + torch.arange(self.block_rows or self.rows)
            columns = self.gather(index.clamp(max=self.rows - 1))

            def share_of_block(values: Values, log_jacobian: Tensor | None) -> Tensor:
                rows = torch.where(index < self.rows, self._row_values(values, columns), 0.0)
                return rows.sum() + torch.where(first == 0, self._potential(values, log_jacobian), 0.0)

            return self._differentiate(point[:-1], share_of_block)

    def locate_failure(self, z: Floats) -> str:
        # Whatever the function raises is part of the diagnosis that follows this sentence.
        with self.torch_context(), contextlib.suppress(Exception):
            for rows in self.chunks():
                values = self.row_values(torch.tensor(z), self.gather(rows))
                if (index := first_bad(values, infinite=True)) is not None:
                    return f"The first row whose potential is not finite is row {rows.start + index[0]}. "
        return ""

    def with_few_rows(self) -> Self:
        if self.rows <= _CHECKED_ROWS:
            return self
        index = np.linspace(0, self.rows - 1, _CHECKED_ROWS).astype(np.int64)
        telling = sorted(row for row in self.telling if row < self.rows)[:_CHECKED_ROWS]
        spare = np.flatnonzero(~np.isin(index, telling))
        absent = np.setdiff1d(telling, index)
        index[spare[: len(absent)]] = absent
        return self.subset(index)

    def fingerprint(self) -> Fingerprint:
        return ReachedData(
            {"the potential": self.function, "the rows": self.row_potential}, {"data": self.data}
        )

    def parts(self) -> Iterator[Function]:
        if not self.block_rows:
            yield self.graph()
            return
        for chunk in self.chunks():
            yield TorchFunction(functools.partial(self._value_of_share, chunk), is_strict=False)

    def subset(self, index: Integers | slice) -> Self:
        is_view = isinstance(index, slice)
        data = tuple(column[index] for column in self.data) if is_view else self.gather(torch.tensor(index))
        return attrs.evolve(self, data=data, trusts_graph=False)

    def potentials(self, points: Floats, chunk: slice | None) -> Floats:
        columns = None if chunk is None else self.gather(chunk)
        found = np.full((len(points), 1 if columns is None else len(columns[0])), np.nan)
        with self.torch_context():
            for z, row in zip(map(torch.tensor, points), found):
                with contextlib.suppress(Exception):  # the user never asked for this point
                    row[:] = (
                        self.prior_value(z) if columns is None else self.row_values(z, columns)
                    ).detach()
        return found

    def expansion(self, point: Floats, order: int, chunk: slice | None) -> Expansion:
        hessian = np.zeros((len(point), len(point)))
        with self.torch_context():
            z = torch.tensor(point, requires_grad=order > 0)
            value = self.prior_value(z) if chunk is None else self.row_values(z, self.gather(chunk)).sum()
            first = _gradient_of(value, z, create_graph=order == 2)
            for i in range(len(point) if order == 2 else 0):
                hessian[i] = _gradient_of(first[i], z, retain_graph=True).numpy()
        return Expansion(point, value.item(), first.detach().numpy(), hessian)

    def block_graph(self) -> Function:
        return TorchFunction(self.block_value_and_gradient)

    def known_graph(self, rows: Integers) -> Function:
        return TorchFunction(functools.partial(self._known_gradient, self.gather(torch.tensor(rows))))

    def batch_graph(self, order: int) -> Function:
        return TorchFunction(functools.partial(self._batch_terms, order))

    def _known_gradient(self, columns: Columns, point: Tensor) -> Tensor:
        with self.torch_context():
            z = point.detach().requires_grad_()
            value = self.prior_value(z)
            if len(columns[0]):
                value = value + self.row_values(z, columns).sum()
            return torch.cat([_gradient_of(value, z), value.detach().reshape(1)])

    def _batch_terms(self, order: int, point: Tensor) -> Tensor:
        with self.torch_context():
            d = self.dimension
            point = point.detach()
            z = point[:d].detach().requires_grad_()
            centre = point[d : 2 * d].detach().requires_grad_()
            columns = self.gather(point[2 * d :].long())
            terms = [_gradient_of(self.row_values(z, columns).sum(), z)]
            if order >= 1:
                at_centre = self.row_values(centre, columns).sum()
                terms.append(_gradient_of(at_centre, centre, create_graph=order == 2))
            if order == 2:
                offset = point[:d] - point[d : 2 * d]
                terms.append(_gradient_of((terms[1] * offset).sum(), centre))  # the Hessian times the offset
            return torch.cat([term.detach() for term in terms])

    def _value_of_share(self, rows: slice, z: Tensor) -> Tensor:
        with self.torch_context():
            pieces = [piece.detach().requires_grad_() for piece in self.layout.split(z)]
            return self._share(rows, *self.layout.unpack(pieces)).detach().reshape(1)

    def _share(self, rows: slice, values: Values, log_jacobian: Tensor | None) -> Tensor:
        total = self._row_values(values, self.gather(rows), fixed=True).sum()
        if rows.start > 0 or (self.function is flat_prior and log_jacobian is None):
            return total
        return total + self._potential(values, log_jacobian)

    def _row_values(self, values: Values, columns: Columns, fixed: bool = False) -> Tensor:
        count = len(columns[0])
        given = self.row_potential.present(columns, fixed)
        # A dict of its own, so that the prior does not see what the row potential pops or rebinds.
        result = self._call(self.row_potential, dict(values) if isinstance(values, dict) else values, *given)
        if isinstance(result, Tensor) and result.shape == (count,):
            return result.double()
        if isinstance(result, Tensor) and result.numel() == count == 1:
            return result.reshape(1).double()
        if not isinstance(result, Tensor):
            found = f"{type(result).__name__}. Return a tensor"
        elif result.numel() == 1:
            found = "a single number. Leave out the sum over rows"
        else:
            found = f"shape {tuple(result.shape)}. Check how its terms broadcast, and sum over other axes"
        raise TargetError(
            f"The row potential must return one value per row, shape {(count,)} here, but returned {found}."
        )


def _gradient_of(value: Tensor, z: Tensor, retain_graph: bool = False, create_graph: bool = False) -> Tensor:
    """The gradient in z of a scalar that may not depend on it. The options are those of autograd."""
    if not value.requires_grad:
        return torch.zeros_like(z)
    (result,) = torch.autograd.grad(
        value, z, retain_graph=retain_graph or create_graph, create_graph=create_graph, allow_unused=True
    )
    return torch.zeros_like(z) if result is None else result
