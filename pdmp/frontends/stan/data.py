"""The user's data as the JSON that Stan reads."""

import functools
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pdmp._utils.arrays import is_tensor, tensor_numbers
from pdmp.errors import InputError

_LARGEST_INT = 2**31 - 1  # Stan's
_NOT_FINITE = {"nan": "NaN", "inf": "Inf", "-inf": "-Inf"}  # as CmdStan's JSON spells them


def read_data(data: Any) -> tuple[dict[str, Any], tuple[str, ...]]:
    """Plain values, and the names that were left out. Stan refuses a string even if nothing reads it."""
    if isinstance(data, str | os.PathLike):
        is_text = isinstance(data, str) and data.lstrip().startswith("{")
        try:
            data = json.loads(data if is_text else read_file(data, "The data"))  # type: ignore[arg-type]
        except ValueError as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f"The data are not valid JSON: {error}.") from None
    elif hasattr(data, "columns"):  # a frame of pandas or polars
        data = {name: data[name] for name in data.columns}
    if not (data is None or isinstance(data, Mapping)):
        raise InputError(
            f"data= takes a dict by name, or the path of a JSON file; got {type(data).__name__}."
        )
    plain = {}
    left_out = []
    for name, value in (data or {}).items():
        try:
            plain[str(name)] = value if name == "__stanli" else _plain(value)
        except (TypeError, ValueError):
            left_out.append(str(name))
    return plain, tuple(left_out)


def _plain(value: Any) -> object:
    """Numbers as JSON has them. Raises `TypeError` or `ValueError` for anything else."""
    if isinstance(value, tuple) and len({np.shape(item) for item in value}) > 1:
        value = {str(place): item for place, item in enumerate(value, 1)}
    if isinstance(value, Mapping):  # a tuple of Stan's
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list) and value and isinstance(value[0], Mapping):
        return [*map(_plain, value)]
    array = _as_numbers(value)
    is_whole = np.abs(array) <= _LARGEST_INT
    is_whole &= array == np.round(array)
    if is_whole.all():  # Stan takes 2 for a real, but not 2.0 for an int, which is what pandas often has
        return array.astype(np.int64).tolist()
    return array.tolist() if np.isfinite(array).all() else np.asarray(_spelt(array), object).tolist()


def _as_numbers(value: Any) -> np.ndarray:
    if value is None:
        raise TypeError
    if np.ma.is_masked(value):
        value = np.ma.filled(value.astype(np.float64), np.nan)
    array = tensor_numbers(value) if is_tensor(value) else np.asarray(value)
    if array.dtype.kind == "c":
        return np.stack([array.real, array.imag], -1)
    if array.dtype.kind in "UO":  # of text, only the spellings of NaN and infinity are numbers
        text = np.array([isinstance(item, str) for item in np.asarray(value, object).flat], bool)
        array = array.astype(np.float64)
        if np.isfinite(array.reshape(-1)[text]).any():
            raise TypeError
    if array.dtype.kind not in "biuf":
        raise TypeError
    return array.astype(np.float64)


@functools.partial(np.frompyfunc, nin=1, nout=1)
def _spelt(number: float) -> float | str:
    return _NOT_FINITE.get(str(number), number)


def read_file(path: object, what: str) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{what} must be given by its path; got {type(path).__name__}.")
    try:
        return Path(path).read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"{what} cannot be read from {os.fspath(path)!r:.200}: {error}.") from None
