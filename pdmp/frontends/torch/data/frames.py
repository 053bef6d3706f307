"""A data frame as the user's function sees it: a matrix whose columns can also be taken by name."""

import numbers
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NoReturn

import attrs
import torch
from torch import Tensor

from pdmp.errors import InputError
from pdmp.frontends.torch.data.origins import Origin, marked
from pdmp.frontends.torch.notices import notice

_MOST_NAMES = 12  # of columns in one message
# These properties of a tensor give the whole matrix, which would pass in silence for a column of that name.
_MATRIX_PROPERTIES = ("data", "real", "H", "mH", "mT")
# As for a parameter, operations on a frame give plain tensors.
_PLAIN_RESULTS: Any = torch.nn.Parameter.__torch_function__


@attrs.frozen
class Column:
    """A column of numbers: its label, the wide type that it has by itself, and its origin."""

    name: Hashable
    dtype: torch.dtype
    origin: Origin


@attrs.frozen(eq=False, slots=False)
class Header:
    """What a frame has besides its numbers.

    Attributes
    ----------
    title
        The frame's name in messages.
    columns
        The columns of its matrix, in order.
    refusals
        For each column that was left out of the matrix, the error that its use raises.
    long_places
        The columns of integers that float64 rounds. Rows in `from_rows` end with what each of them lost.
    """

    title: str
    columns: tuple[Column, ...]
    refusals: dict[Hashable, Exception] = attrs.Factory(dict)
    long_places: tuple[int, ...] = ()
    places: dict[Hashable, list[int]] = attrs.field(init=False)
    origin: Origin = attrs.field(init=False)

    @places.default
    def _find_places(self) -> dict[Hashable, list[int]]:
        places: dict[Hashable, list[int]] = {name: [] for name in self.refusals}
        for place, column in enumerate(self.columns):
            places.setdefault(column.name, []).append(place)
        return places

    @origin.default
    def _join_origins(self) -> Origin:
        gaps = [column.origin.gap for column in self.columns if column.origin.gap]
        only = self.columns[0].origin.title if len(self.columns) == 1 else None
        return Origin(only or self.title, "; ".join(gaps[:_MOST_NAMES]))

    def place(self, name: Hashable) -> int:
        """Find a column in the matrix."""
        if name in self.refusals:
            raise type(self.refusals[name])(*self.refusals[name].args)
        if name not in self.places:
            raise KeyError(self.lacks(name))
        if len(self.places[name]) > 1:
            raise InputError(
                f"{self.title} has duplicate columns named {name!r}, so that name is ambiguous. Rename or "
                "drop all but one."
            )
        return self.places[name][0]

    def lacks(self, name: Hashable) -> str:
        """Say that there is no such column."""
        names = [repr(label) for label in self.places]
        shown = names if len(names) <= _MOST_NAMES else [*names[:_MOST_NAMES], "..."]
        return f"{self.title} has no column {name!r}, only {', '.join(shown)}"

    def whole_columns(self, rows: Tensor) -> list[Tensor]:
        """Each column of a `DataTarget`'s rows in its own type, with every digit."""
        columns = [rows[:, place].to(column.dtype) for place, column in enumerate(self.columns)]
        for extra, place in enumerate(self.long_places, len(columns)):
            columns[place] = columns[place] + rows[:, extra].long()
        return columns

    def from_rows(self, rows: Tensor) -> "Frame | PartialFrame":
        """Present some rows of a `DataTarget`."""
        if not self.long_places:
            return self.present(rows)
        return self.present(rows[:, : len(self.columns)], self.whole_columns(rows))

    def present(self, matrix: Tensor, stored: Sequence[Tensor] = ()) -> "Frame | PartialFrame":
        """Give some rows their labels. Columns are cut from the matrix, unless they are `stored` apart."""
        contents = Contents(header=self, matrix=marked(matrix, self.origin), stored=tuple(stored))
        if self.refusals:
            return PartialFrame(contents)
        frame = matrix.as_subclass(Frame)
        frame._contents = contents
        marked(frame, self.origin)
        return frame


@attrs.frozen(eq=False)
class Contents:
    """The numbers of a frame, and the ways of selecting from them that keep the labels."""

    header: Header
    matrix: Tensor
    stored: tuple[Tensor, ...]

    def column(self, name: Hashable) -> Tensor:
        place = self.header.place(name)
        column = self.header.columns[place]
        tensor = self.stored[place] if self.stored else self.matrix[:, place].to(column.dtype)
        return marked(tensor, column.origin)

    def rows(self, key: Any) -> "Frame | PartialFrame":
        return self.header.present(self.matrix[key], [column[key] for column in self.stored])

    def select(self, key: Any) -> "Tensor | PartialFrame | None":
        """Take a column or several by name. Return None for any other key."""
        if isinstance(key, str) or (isinstance(key, tuple) and _are_names(key)):
            return self.column(key)
        if isinstance(key, list) and _are_names(key):
            columns = tuple(self.header.columns[self.header.place(name)] for name in key)
            tensors = [self.column(name) for name in key]
            matrix = torch.stack([tensor.double() for tensor in tensors], 1)
            return Header(self.header.title, columns).present(matrix, tensors)
        labels = key if isinstance(key, list) else [key]
        if labels and all(_is_integer(label) and label in self.header.places for label in labels):
            notice(
                f"{self.header.title} has integer column labels, and is indexed with one. That selects a "
                "row, as in a matrix, and not the column that pandas would give. Write frame[:, j] for the "
                "column in place j, or frame[i, :] for a row."
            )
        return None


def _are_names(keys: Sequence[object]) -> bool:
    return bool(keys) and all(isinstance(key, str) for key in keys)


def _is_integer(key: object) -> bool:
    return isinstance(key, numbers.Integral) and not isinstance(key, bool)


def _selects_rows(key: object) -> bool:
    return isinstance(key, slice) or getattr(key, "ndim", None) == 1


class _ColumnOrMethod(Tensor):
    """A column that has the name of a tensor's method, so that `frame.t` and `frame.t()` both work."""

    __torch_function__ = _PLAIN_RESULTS
    method: Callable[..., object]

    def __call__(self, *args: object, **kwargs: object) -> object:
        return self.method(*args, **kwargs)


class Frame(Tensor):
    """A frame of numbers as a matrix, whose columns can also be taken by name, in their own types."""

    __torch_function__ = _PLAIN_RESULTS
    _contents: Contents

    def __getitem__(self, key: Any) -> Any:
        if (named := self._contents.select(key)) is not None:
            return named
        return self._contents.rows(key) if _selects_rows(key) else super().__getitem__(key)

    def __getattribute__(self, name: str) -> Any:
        lookup = super().__getattribute__
        contents = lookup("__dict__").get("_contents")  # absent while it is unpickled
        if contents is None:
            return lookup(name)
        header = contents.header
        if not hasattr(Tensor, name):
            if name in header.places:
                return contents.column(name)
            if not name.startswith("_"):
                raise AttributeError(header.lacks(name))
        elif len(header.places.get(name, ())) == 1 and callable(getattr(Tensor, name)):
            column = contents.column(name).as_subclass(_ColumnOrMethod)
            column.method = lookup(name)
            return marked(column, header.columns[header.place(name)].origin)
        elif name in header.places and name in _MATRIX_PROPERTIES:
            notice(
                f"{header.title} has a column {name!r}, but frame.{name} is a property of the whole matrix. "
                f"Write frame[{name!r}] for the column."
            )
        return lookup(name)


class PartialFrame:
    """A frame in which some columns are not numbers. The others can be taken by name, but it is no matrix."""

    def __init__(self, contents: Contents) -> None:
        self._contents = contents

    def __len__(self) -> int:
        return len(self._contents.matrix)

    @property
    def shape(self) -> tuple[int, int]:
        header = self._contents.header
        return len(self), len(header.columns) + len(header.refusals)

    def __getitem__(self, key: Any) -> Any:
        if (named := self._contents.select(key)) is not None:
            return named
        if not _selects_rows(key):
            self._refuse()
        return self._contents.rows(key)

    def __getattr__(self, name: str) -> Tensor:
        if name.startswith("__") or "_contents" not in vars(self):
            raise AttributeError(name)
        if name in self._contents.header.places:
            return self._contents.column(name)
        if hasattr(Tensor, name):
            self._refuse()
        raise AttributeError(self._contents.header.lacks(name))

    @classmethod
    def __torch_function__(cls, func: object, types: object, args: Any = (), kwargs: Any = None) -> Any:
        for value in (*args, *(kwargs or {}).values()):
            for item in value if isinstance(value, list | tuple) else [value]:
                if isinstance(item, cls):
                    item._refuse()
        return NotImplemented

    def _refuse(self, *operands: object) -> NoReturn:
        first = next(iter(self._contents.header.refusals.values()))
        raise type(first)(
            f"{first} If the model does not need that column, take the others by name, as in frame['x'], and "
            "do not use the whole frame as a matrix."
        )

    __matmul__ = __rmatmul__ = __add__ = __radd__ = __sub__ = __rsub__ = __neg__ = _refuse
    __mul__ = __rmul__ = __truediv__ = __rtruediv__ = __pow__ = __iter__ = _refuse
    __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = _refuse
    __hash__ = object.__hash__


def numbers_of(frame: PartialFrame) -> dict[Hashable, Tensor]:
    """Return the columns that are numbers, by name."""
    contents = frame._contents
    return {column.name: contents.matrix[:, place] for place, column in enumerate(contents.header.columns)}
