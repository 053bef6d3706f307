"""Symmetric matrices that a user gives as a number, a diagonal or in full."""

import attrs
import numpy as np

from pdmp._utils.arrays import Floats, read_only
from pdmp._utils.memory_limit import require_memory
from pdmp._utils.vectors import copy, dot
from pdmp.density.preconditioner import Preconditioner
from pdmp.errors import CompositionError, InputError

BYTES_AN_ENTRY = 24  # working out a dense matrix takes about three of float64
_ASYMMETRY = 1e-8  # of the largest entry: this much is put down to rounding


def as_symmetric(value: object) -> Floats | float | None:
    """Validate a number, a diagonal or a symmetric matrix, and keep a copy that cannot be written."""
    if value is None:
        return None
    try:
        array = np.array(value.tolist() if hasattr(value, "tolist") else value, dtype=np.float64)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    is_square = array.ndim < 2 or (array.ndim == 2 and array.shape[0] == array.shape[1])
    if not (is_square and array.size and np.isfinite(array).all()):
        raise InputError(f"A bound takes a finite number, a diagonal or a square matrix; got {value!r}.")
    if np.abs(array - array.T).max() > _ASYMMETRY * np.abs(array).max():
        raise InputError(f"The matrix of a bound must be symmetric; got {value!r}.")
    array = read_only(0.5 * (array + array.T))
    return array if array.ndim else float(array)


same_values = attrs.cmp_using(eq=np.array_equal, require_same_type=False)


def pulled_back(matrix: Floats | float, preconditioner: Preconditioner) -> Floats:
    """A second derivative in the target's coordinates, in the process's: a diagonal if it stays one."""
    d = len(preconditioner.scale)
    matrix = np.asarray(matrix)
    if matrix.ndim and len(matrix) != d:
        raise CompositionError(f"The bound is for {len(matrix)} coordinates, but the target has {d}.")
    if matrix.ndim < 2 and (preconditioner.form == "diagonal" or not matrix.any()):
        return matrix * preconditioner.scale**2
    require_memory(BYTES_AN_ENTRY * d * d, f"A bound's {d:,} by {d:,} matrix", "Use AdaptiveBound()")
    factor = preconditioner.matrix()
    left = factor.T @ matrix if matrix.ndim == 2 else factor.T * matrix
    return left @ factor


@attrs.define(eq=False)
class Product:
    """A symmetric matrix, and its product `image` with the last `vector`. `dense` is empty for a diagonal."""

    dense: Floats
    diagonal: Floats
    vector: Floats
    image: Floats

    @classmethod
    def of(cls, matrix: Floats) -> "Product":
        """From a matrix or a diagonal."""
        is_dense = matrix.ndim == 2
        return cls(
            dense=np.array(matrix, order="C") if is_dense else np.zeros((0, 0)),
            diagonal=np.array(matrix.diagonal() if is_dense else matrix),
            vector=np.zeros(len(matrix)),
            image=np.zeros(len(matrix)),
        )

    def apply(self, vector: Floats) -> float:
        """Update `image`, and return the quadratic form. After a flip that takes one row of the matrix."""
        changes = 0
        changed = 0
        for i in range(len(vector)):
            if vector[i] != self.vector[i]:
                changes += 1
                changed = i
        for i in range(len(vector)):
            if len(self.dense) == 0:
                self.image[i] = self.diagonal[i] * vector[i]
            elif changes > 1:
                self.image[i] = dot(self.dense[i], vector)
            else:
                self.image[i] += self.dense[changed, i] * (vector[changed] - self.vector[changed])
        copy(vector, self.vector)
        return dot(vector, self.image)
