"""Targets whose potential is a sum over the rows of a data set, which may be very tall."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import attrs

from pdmp.errors import InputError
from pdmp.frontends.torch.data.columns import Form, RowFunction, read_rows, telling_rows
from pdmp.frontends.torch.data.reading import titled
from pdmp.frontends.torch.faults.bind_checks import with_guard
from pdmp.frontends.torch.faults.row_checks import check_rows_stand_alone
from pdmp.frontends.torch.parameters import Support
from pdmp.frontends.torch.rows import Columns, DataModel, flat_prior
from pdmp.targets.target import Target, _Negated, require_callable


@attrs.frozen(eq=False, init=False)
class DataTarget(Target):
    """A posterior with potential `prior(x) + row_potential(x, *data).sum()`.

    Parameters
    ----------
    row_potential
        `row_potential(x, *columns)` returns minus the log likelihood of each row that it is given. The value
        for a row must not depend on the other rows.
    data
        A tuple of columns or matrices with one row for each observation. They are not copied, and may be
        memory-mapped; rows reach the function as float64, int64 or boolean tensors. A frame's columns can
        be taken by name, and a sparse matrix can be multiplied.
    prior
        `prior(x)` returns minus the log prior density. None is a flat prior.
    support
        As for `Target`.
    """

    prior: Callable[..., object] | None = None

    def __init__(
        self,
        row_potential: Callable[..., object],
        data: object,
        prior: Callable[..., object] | None = None,
        support: Support = None,
    ) -> None:
        require_callable(row_potential, "The row potential")
        if prior is not None:
            require_callable(prior, "The prior")
        if isinstance(data, Mapping) or data is None or (isinstance(data, tuple | list) and not data):
            raise InputError("data must be a tuple of one or more columns or matrices, such as data=(X, y).")
        columns = data if isinstance(data, tuple | list) else (data,)
        cast(Any, self).__attrs_init__(potential=row_potential, args=columns, support=support, prior=prior)

    @staticmethod
    def from_log_density(
        log_density: Callable[..., object],
        args: Sequence[object] = (),
        support: Support = None,
        *,
        data: object = None,
        prior: Callable[..., object] | None = None,
    ) -> Target:
        """Make a `DataTarget` from the log likelihood of each row, and the log density of the prior.

        Parameters
        ----------
        log_density
            `log_density(x, *columns)` returns the log likelihood of each row that it is given.
        args
            In place of `data`, for a function that returns the whole log density. That gives a plain
            `Target`.
        support
            As for `Target`.
        data
            The columns, as for `DataTarget`.
        prior
            `prior(x)` returns the log density of the prior. None is a flat prior.
        """
        if data is None and prior is None:
            return Target.from_log_density(log_density, args, support)
        if len(args):
            raise InputError("Give the columns as data=, and leave out args=, which is for a plain Target.")
        require_callable(log_density, "The log likelihood")
        if prior is not None:
            require_callable(prior, "The prior")
        return DataTarget(_Negated(log_density), data, prior and _Negated(prior), support)

    @property
    def row_potential(self) -> Callable[..., object]:
        """The potential of each row."""
        return self.potential

    @property
    def data(self) -> tuple[Any, ...]:
        """The columns, as they were given."""
        return self.args

    def bind(self, x0: object = None) -> DataModel:
        """Read the data, lay the parameters out as in `x0`, and check the model there, as `Target.bind` does.

        Parameters
        ----------
        x0
            The starting point on the constrained scale: a vector, or a dict of arrays by name.
        """
        return cast(DataModel, super().bind(x0))

    def _build(self, x0: object) -> DataModel:
        layout, start, prior = self._lay_out(x0)
        data, forms = self._read_rows()
        model = DataModel(
            layout,
            start,
            prior,
            row_potential=RowFunction(self.potential, forms),
            data=data,
            telling=frozenset().union(*map(telling_rows, data, forms)),
        )
        model = with_guard(model)
        check_rows_stand_alone(model.with_few_rows())
        return model

    def _with_the_prior(self) -> tuple[str, Callable[..., object]]:
        return "prior", flat_prior if self.prior is None else self.prior

    def _roots(self) -> dict[str, object]:
        return {"data": self.data, "the function": self.potential, "the prior": self.prior}

    def _read_rows(self) -> tuple[Columns, tuple[Form, ...]]:
        titles = [titled(title, column) for title, column in zip(self._titles(), self.data)]
        columns, forms = zip(*map(read_rows, self.data, titles))
        for column, title in zip(columns, titles):
            if len(column) != len(columns[0]):
                raise InputError(
                    f"The columns must have equal length, but {titles[0]} has {len(columns[0]):,} rows and "
                    f"{title} has {len(column):,}."
                )
        if len(columns[0]) == 0:
            raise InputError("The data have no rows. To sample the prior alone, use pdmp.Target(prior).")
        return columns, forms

    def _titles(self) -> list[str]:
        """Name each column by its place, and by the argument that receives it."""
        names = _argument_names(self)
        return [
            f"data[{i}] ('{names[i]}')" if i < len(names) else f"data[{i}]" for i in range(len(self.data))
        ]


def data_names(target: DataTarget) -> list[str]:
    """Name each of the data by the argument that receives it, or else by its place."""
    names = _argument_names(target)
    return [names[i] if i < len(names) else f"data_{i}" for i in range(len(target.data))]


def _argument_names(target: DataTarget) -> list[str]:
    try:
        function = (
            target.potential.log_density if isinstance(target.potential, _Negated) else target.potential
        )
        parameters = list(inspect.signature(function).parameters.values())[1:]
    except (TypeError, ValueError):
        return []
    return [p.name for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD]
