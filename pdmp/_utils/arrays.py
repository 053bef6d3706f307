"""The array types that components exchange, and copies in those types."""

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
