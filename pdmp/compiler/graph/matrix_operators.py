"""Products, triangles, factors and solves: loops when small, BLAS when not."""

import math

import numpy as np

from pdmp.compiler.graph.backend.routines import leading_dimension
from pdmp.compiler.graph.build import (
    TINY,
    apply,
    broadcast_shape,
    cast,
    concatenate,
    copy,
    full,
    is_nan,
    reduce,
    where,
)
from pdmp.compiler.graph.ir import Array, constant, make

#: Up to this many multiplications, a loop beats the overhead of calling BLAS.
_LOOPED_VECTOR = 1024
_LOOPED_MATRIX = 256
#: A matrix of data with this many rows gets a layout of its own, so that loops run along them.
_MANY_ROWS = 32
#: Up to this many of its columns are taken one by one, so that the product joins the loop over the rows.
_UNROLLED_COLUMNS = 8


def call_routine(routine: str, start: Array, *matrices: Array, options: tuple[bool, ...] = ()) -> Array:
    """Run a routine for each leading index, on a copy of `start`."""
    args = [start]
    for matrix in matrices:
        shape = matrix.shape[-2:]
        strides = matrix.strides[-2:]
        readable = leading_dimension(shape, strides) or leading_dimension(shape[::-1], strides[::-1])
        wide = matrix.node.data is None or matrix.node.data.dtype == np.float64
        if not (readable and wide) or not matrix.node.shape:
            matrix = copy(matrix)
        args.append(matrix.expand((*start.shape[:-2], *shape)))
    return make("call", "f", start.shape, args, (routine, *options)) if start.size else start


def product(a: Array, b: Array) -> Array:
    m, k = a.shape[-2:]
    n = b.shape[-1]
    if m == 1 < n:
        return product(b.transposed, a.transposed).transposed
    is_data_matrix = a.ndim == 2 and a.node.op == "constant" and a.is_known and a.size > 0
    if n == 1 and is_data_matrix and max(m, k) >= _MANY_ROWS:
        return _design_product(a, b.select(1, 0)).unsqueeze(1)
    is_small = m * k * n <= (_LOOPED_VECTOR if n == 1 else _LOOPED_MATRIX)
    is_outer_or_dot = min(k, m * n) <= 1
    if is_small or is_outer_or_dot or a.kind != "f":
        return _sum(a.unsqueeze(-2) * b.transposed.unsqueeze(-3), -1)
    batch = broadcast_shape([a.shape[:-2], b.shape[:-2]])
    return call_routine("product", make("undefined", "f", (*batch, m, n)), a, b)


def _design_product(a: Array, x: Array) -> Array:
    """A matrix of data times a vector. A matrix and its transpose share one copy, with the long axis last."""
    tall = a.shape[0] > a.shape[1]
    columns = constant((a.transposed if tall else a).numbers())
    count = columns.shape[0]
    if count > _UNROLLED_COLUMNS:
        if tall:
            return _sum(columns * x.unsqueeze(1), 0)
        return _sum(columns * x, 1)
    # Both directions then join the loop over the rows.
    if tall:
        return cast(sum(columns.select(0, j) * x.select(0, j) for j in range(count)), a.kind)
    return concatenate([reduce("add", columns.select(0, j) * x, [0]) for j in range(count)], 0)


def entry(a: Array, i: int, j: int) -> Array:
    return a.slice(-2, i, i + 1).slice(-1, j, j + 1)


def solve_triangular(
    a: Array, b: Array, upper: bool, left: bool = True, unitriangular: bool = False
) -> Array:
    if not left:
        return solve_triangular(a.transposed, b.transposed, not upper, True, unitriangular).transposed
    n = a.shape[-1]
    b = b.expand((*broadcast_shape([a.shape[:-2], b.shape[:-2]]), *b.shape[-2:]))
    if n > TINY:
        return call_routine("solve_triangular", b.transposed, a, options=(upper, unitriangular)).transposed
    rows: dict[int, Array] = {}
    for i in reversed(range(n)) if upper else range(n):
        rest = b.slice(-2, i, i + 1) - sum(entry(a, i, j) * row for j, row in rows.items())
        rows[i] = rest if unitriangular else rest / entry(a, i, i)
    return concatenate([rows[i] for i in range(n)], -2)


def cholesky(a: Array, upper: bool) -> tuple[Array, Array]:
    """The factor, which is NaN if there is none, and whether that is so."""
    n = a.shape[-1]
    read = a if upper else a.transposed
    if n > TINY:
        factor = call_routine("cholesky", read)
        failed = is_nan(entry(factor, n - 1, n - 1))
        factor = upper_triangle(factor)
    else:
        u: dict[tuple[int, int], Array] = {}
        for i in range(n):
            for j in range(i, n):
                rest = entry(read, i, j) - sum(u[k, i] * u[k, j] for k in range(i))
                u[i, j] = where(rest > 0.0, apply("sqrt", rest), math.nan) if i == j else rest / u[i, i]
        failed = is_nan(u[n - 1, n - 1])
        zero = full((*a.shape[:-2], 1, 1), 0.0)
        rows = [concatenate([u.get((i, j), zero) for j in range(n)], -1) for i in range(n)]
        factor = where(failed, math.nan, concatenate(rows, -2))
    return factor if upper else factor.transposed, failed


def lower_triangle(x: Array, diagonal: int = 0) -> Array:
    kept = constant(np.tri(x.shape[-2], x.shape[-1], diagonal, dtype=bool))
    return where(kept, x, cast(0, x.kind))


def upper_triangle(x: Array, diagonal: int = 0) -> Array:
    dropped = constant(np.tri(x.shape[-2], x.shape[-1], diagonal - 1, dtype=bool))
    return where(dropped, cast(0, x.kind), x)


def _sum(x: Array, axis: int) -> Array:
    return reduce("add", x, [axis % x.ndim]).select(axis, 0)
