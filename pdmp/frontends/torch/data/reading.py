"""Reading the user's data, in whatever container they come, as tensors."""

import math
import numbers
import warnings
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pdmp._utils.arrays import tensor_numbers
from pdmp.errors import InputError, TargetError
from pdmp.frontends.torch.data.frames import Column, Header
from pdmp.frontends.torch.data.origins import Origin, marked
from pdmp.frontends.torch.data.sparse import SparseMatrix, is_scipy_sparse, is_sparse
from pdmp.table import subscript

_SCAN_ELEMENTS = 1 << 18  # looked at in one step, so that a scan of tall data needs little memory
_FACTORIZE = (
    "For a column of text, add the line `codes, labels = pandas.factorize(column)`, and pass the codes."
)
_CURES = {
    "M": " Turn dates into numbers, such as days since the first.",
    "m": " Turn durations into numbers, such as days.",
    "O": f" Encode labels as integers, and write a missing number as NaN. {_FACTORIZE}",
    **dict.fromkeys("SUT", f" Encode labels as integers. {_FACTORIZE}"),
}


def is_table(value: object) -> bool:
    """Tell a pandas or polars column or frame, without importing either."""
    # The class is asked, since a dict with attribute access may raise KeyError or answer to any name.
    return hasattr(type(value), "to_numpy") and hasattr(value, "shape")


def column_names(value: object) -> list[Hashable] | None:
    """Return the names of a frame's columns, or None if it is not a frame."""
    return list(value.columns) if is_table(value) and hasattr(value, "columns") else None


def columns_of(frame: Any) -> list[tuple[Hashable, Any]]:
    """Return the columns of a frame with their names, which in pandas need not differ."""
    return list(frame.items()) if hasattr(frame, "items") else [(name, frame[name]) for name in frame.columns]


def as_array(value: object, what: str) -> np.ndarray:
    """View numbers as a numpy array, with NaN for missing ones. It copies only where it must."""
    try:
        array = _to_numpy(value)
        if array.dtype == object and not any(item is None or isinstance(item, str) for item in array.flat):
            array = array.astype(np.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{what} cannot be read as an array of numbers: {error}") from error
    if array.dtype.kind not in "biuf":
        cure = _CURES.get(array.dtype.kind, "")
        raise InputError(f"{what} must hold real numbers, but its type is {array.dtype}.{cure}")
    return array


def _to_numpy(value: Any) -> np.ndarray:
    if isinstance(value, Tensor):
        return tensor_numbers(value)
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        return np.ma.filled(value.astype(np.float64), np.nan)
    if isinstance(value, list | tuple) and any(isinstance(item, Tensor) for item in value):
        return np.array([_to_numpy(item) for item in value])
    if not is_table(value):
        return np.asarray(value)
    array = value.to_numpy()
    if array.dtype != object:
        return array
    missing = value.isna().to_numpy() if hasattr(value, "isna") else np.equal(array, np.array(None))
    return np.where(missing, np.nan, array)


def share(value: object, what: str) -> Tensor:
    """View data as a tensor on the same memory. The caller must never write to it."""
    array = as_array(value, what)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        try:
            return torch.from_numpy(array)
        except (TypeError, ValueError):
            # Torch has no negative strides, foreign byte order or long double.
            native = np.float64 if array.itemsize > 8 else array.dtype.newbyteorder("=")
            return torch.from_numpy(np.array(array, dtype=native, order="C"))


def widen(tensor: Tensor, copy: bool = False) -> Tensor:
    """Promote to float64 or int64. Booleans stay as they are, for masks."""
    if tensor.is_floating_point():
        return tensor.to(torch.float64, copy=copy)
    return tensor.to(torch.bool if tensor.dtype == torch.bool else torch.int64, copy=copy)


def first_bad(tensor: Tensor, infinite: bool) -> tuple[int, ...] | None:
    """Find the index of the first NaN, or also infinity."""
    return _first(tensor, (lambda chunk: ~chunk.isfinite()) if infinite else Tensor.isnan)


def _first(tensor: Tensor, test: Callable[[Tensor], Tensor]) -> tuple[int, ...] | None:
    """Find the first float that passes a test, looking at a few rows at a time."""
    if not tensor.is_floating_point() or tensor.layout != torch.strided:
        return None
    rows = torch.atleast_1d(tensor.detach())
    step = max(1, _SCAN_ELEMENTS // max(1, math.prod(rows.shape[1:])))
    for first in range(0, len(rows), step):
        bad = test(rows[first : first + step])
        if bad.any():
            row, *rest = bad.nonzero()[0].tolist()
            return (first + row, *rest)[: tensor.ndim]
    return None


def _holds(what: str, value: float, index: tuple[int, ...]) -> str:
    place = f", first in row {index[0]}" if index else ""
    if len(index) > 1:
        place += f", at {subscript(index)}"
    return f"{what} holds {'a NaN (a missing value)' if math.isnan(value) else 'an infinite value'}{place}"


def _refusal(what: str, value: float, index: tuple[int, ...]) -> TargetError:
    return TargetError(f"{_holds(what, value, index)}. Drop or fill such rows before sampling.")


def find_origin(tensor: Tensor, what: str, *, infinite: bool) -> Origin:
    """Describe data, and where their first NaN is. If `infinite`, refuse an infinity in them."""
    index = first_bad(tensor, infinite)
    if index is None:
        return Origin(what)
    if infinite and (place := _first(tensor, Tensor.isinf)) is not None:
        raise _refusal(what, math.inf, place)
    return Origin(what, _holds(what, math.nan, index))


def require_sparse_numbers(matrix: SparseMatrix, what: str, *, infinite: bool) -> None:
    """Refuse a sparse matrix with a NaN, or also an infinity, and say where one is."""
    if (entry := first_bad(matrix.values, infinite)) is not None:
        index = (int(matrix.rows[entry]), int(matrix.columns[entry]))
        raise _refusal(what, float(matrix.values[entry]), index)


def titled(what: str, value: object) -> str:
    """Add the name that a pandas or polars column carries to its description."""
    name = getattr(value, "name", None) if is_table(value) and column_names(value) is None else None
    return f"{what} (column {name!r})" if name else what


def read_header(frame: object, what: str, *, infinite: bool) -> tuple[Header, list[Tensor]]:
    """Return a frame's header, and views of its columns of numbers. The others are refused when used."""
    columns = []
    tensors = []
    refusals: dict[Hashable, Exception] = {}
    for name, value in columns_of(frame):
        title = f"{what} (column {name!r})"
        try:
            tensor = share(value, title)
            if tensor.ndim != 1:
                raise InputError(f"{title} must hold one number in each row. Pass it as an array of its own.")
            origin = find_origin(tensor, title, infinite=infinite)
        except (InputError, TargetError) as error:
            refusals[name] = type(error)(*error.args)  # without the traceback, which holds the data
            continue
        columns.append(Column(name=name, dtype=widen(tensor[:0]).dtype, origin=origin))
        tensors.append(tensor)
    if not tensors:
        raise next(iter(refusals.values()))
    return Header(what, tuple(columns), refusals), tensors


def read_argument(value: Any, what: str) -> Any:
    """Copy the data in an argument into wide tensors, through containers. Other things pass unchanged."""
    if isinstance(value, Mapping):
        return {key: read_argument(item, f"{what}[{key!r}]") for key, item in value.items()}
    if isinstance(value, tuple) or (isinstance(value, list) and _shape_of_list(value) is None):
        items = [read_argument(item, f"{what}[{i}]") for i, item in enumerate(value)]
        if isinstance(value, list):
            return items
        return value._make(items) if hasattr(value, "_make") else tuple(items)
    if isinstance(value, float | np.floating):
        if math.isnan(value):
            raise TargetError(f"{_holds(what, math.nan, ())}. Replace it by a number before sampling.")
        return float(value)
    if is_sparse(value):
        require_sparse_numbers(SparseMatrix.of(value), what, infinite=False)
    if is_scipy_sparse(value):
        return value.copy()
    if isinstance(value, Tensor) and (value.layout != torch.strided or value.is_complex()):
        return value.detach().clone()
    if column_names(value):
        header, views = read_header(value, what, infinite=False)
        columns = [widen(view, copy=True).contiguous() for view in views]
        return header.present(torch.stack([column.double() for column in columns], 1), columns)
    if isinstance(value, list | np.ndarray | Tensor) or is_table(value):
        what = titled(what, value)
        tensor = widen(share(value, what), copy=True).contiguous()
        return marked(tensor, find_origin(tensor, what, infinite=False))
    return value


def _shape_of_list(value: object) -> tuple[int, ...] | None:
    """Return the shape of a rectangular nest of lists of numbers, or None for anything else."""
    if isinstance(value, numbers.Real | np.bool_):
        return ()
    if not isinstance(value, list) or not value:
        return None
    shapes = {_shape_of_list(item) for item in value}
    inner = shapes.pop()
    return None if shapes or inner is None else (len(value), *inner)
