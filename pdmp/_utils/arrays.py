"""The array types that components exchange, and copies in those types."""

import hashlib
import sys
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

#: The largest relative error of one rounding in float64.
UNIT_ROUNDOFF = 2.0**-53


def floats(values: ArrayLike) -> Floats:
    """A float64 copy."""
    return np.array(values, dtype=np.float64)


def read_only(values: ArrayLike, dtype: DTypeLike | None = None) -> np.ndarray:
    """A contiguous copy that cannot be written. Chains may share it, and checkpoints leave it out."""
    array = np.array(values, dtype=dtype, order="C")
    array.flags.writeable = False
    return array


def read_only_floats(values: ArrayLike) -> Floats:
    """As `read_only`, in float64."""
    return read_only(values, np.float64)


def is_tensor(value: object) -> bool:
    """Whether a value is a tensor of torch, which must have been imported if so."""
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))


def tensor_numbers(tensor: Any) -> np.ndarray:
    """A tensor's numbers, on the same memory unless NumPy lacks its type."""
    return (tensor.float() if str(tensor.dtype) == "torch.bfloat16" else tensor).numpy(force=True)


def hash_array(array: np.ndarray) -> str:
    """The shape and a hash of the values of an array of real numbers, whatever its type and order."""
    at_a_time = 2**17  # elements, so that tall data are never copied whole
    wide = "<f8" if array.dtype.kind == "f" else "<i8"
    flags: Any = ["external_loop", "buffered", "zerosize_ok"]
    state = hashlib.sha256()
    for chunk in np.nditer(array, flags, op_dtypes=[wide], order="C", casting="unsafe", buffersize=at_a_time):
        state.update(np.ascontiguousarray(chunk).data)
    return f"{list(array.shape)} {state.hexdigest()[:32]}"
