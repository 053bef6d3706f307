"""Convolutions, factorisations and solves."""

import numpy as np

from pdmp.compiler.graph.build import (
    apply,
    broadcast_shape,
    cast,
    copy,
    full,
    layout,
    reduce,
    where,
)
from pdmp.compiler.graph.from_torch.lowering.indexing import fold, gather, padded, put, scatter_along
from pdmp.compiler.graph.from_torch.lowering.pointwise import sign
from pdmp.compiler.graph.from_torch.lowering.reductions import axis_indices, total
from pdmp.compiler.graph.from_torch.lowering.rules import RULES, rule
from pdmp.compiler.graph.ir import Array, Shape, Unsupported, constant, current_graph
from pdmp.compiler.graph.matrix_operators import call_routine, cholesky, entry, product, solve_triangular

#: Rows added to a matrix of order n: one for LAPACK's pivots as integers, and one for them as doubles.
_LU_SPARE_ROWS = 2
#: One row for the eigenvalues, and three for the 3 n - 1 numbers of workspace that `dsyev` needs.
_EIGH_SPARE_ROWS = 4
#: An LU factorisation is enclosed a row at a time, and its remainders grow exponentially with the rows.
_LARGEST_ENCLOSED_LU = 16


def _matrix_vector(a: Array, x: Array) -> Array:
    return product(a, x.unsqueeze(1)).select(1, 0)


def _scaled_sum(x: Array, y: Array, beta: float = 1, alpha: float = 1) -> Array:
    return y * alpha if beta == 0 else x * beta + y * alpha


def _windows(
    x: Array, weight: Array, stride: Shape, padding: Shape, dilation: Shape, transposed: bool
) -> Array:
    """What a convolution multiplies by its weights, with axes (batch, 1, channel, tap, position)."""
    if x.ndim != 3 or transposed or tuple(dilation) != (1,) or x.shape[1] != weight.shape[1]:
        raise Unsupported("is compiled only as `conv1d`, without groups or dilation")
    x = padded(x, [padding[0]] * 2)
    taps = weight.shape[2]
    count = (x.shape[2] - taps) // stride[0] + 1
    shape = (*x.shape[:2], taps, count)
    strides = (*x.strides, x.strides[2] * stride[0])
    return Array(x.node, shape, strides, x.offset).unsqueeze(1)


@rule("convolution")
def _convolution(
    x: Array,
    weight: Array,
    bias: Array | None,
    stride: Shape,
    padding: Shape,
    dilation: Shape,
    transposed: bool,
    *_: object,
) -> Array:
    windows = _windows(x, weight, stride, padding, dilation, transposed)
    result = total(windows * weight.unsqueeze(-1), (2, 3))
    return result if bias is None else result + bias.spread([1], result.shape)


@rule("convolution_backward")
def _convolution_backward(
    grad: Array,
    x: Array,
    weight: Array,
    bias_shape: Shape | None,
    stride: Shape,
    padding: Shape,
    dilation: Shape,
    transposed: bool,
    *_: object,
) -> list[Array]:
    windows = _windows(x, weight, stride, padding, dilation, transposed)
    (step,) = stride
    (margin,) = padding
    grad = grad.unsqueeze(2).unsqueeze(2)
    length = x.shape[2] + 2 * margin
    shares = total(grad * weight.unsqueeze(-1), 1).select(1, 0).transposed
    folded = fold(shares, (*x.shape[:2], length), 2, weight.shape[2], step)
    x_grad = folded.slice(2, margin, length - margin)
    weight_grad = total(grad * windows, (0, 4))
    bias_grad = total(grad, (0, 4))
    return [x_grad, weight_grad, bias_grad]


@rule("linalg_cholesky_ex")
def _cholesky(a: Array, upper: bool = False, check_errors: bool = False) -> tuple[Array, Array]:
    return cholesky(a, upper)


@rule("triangular_solve")
def _triangular_solve(
    b: Array, a: Array, upper: bool = True, transpose: bool = False, unitriangular: bool = False
) -> tuple[Array, Array]:
    x = solve_triangular(a.transposed if transpose else a, b, upper != transpose, True, unitriangular)
    return x, a.expand((*x.shape[:-2], *a.shape[-2:]))


@rule("cholesky_solve")
def _cholesky_solve(b: Array, factor: Array, upper: bool = False) -> Array:
    lower = factor.transposed if upper else factor
    halfway = solve_triangular(lower, b, upper=False)
    return solve_triangular(lower.transposed, halfway, upper=True)


def _identity_matrix(a: Array) -> Array:
    return constant(np.eye(a.shape[-1])).expand(a.shape)


def _with_spare_rows(a: Array, spare: int) -> Array:
    shape = (*a.shape[:-2], a.shape[-2] + spare, a.shape[-1])
    return put(full(shape, 0.0), layout(shape).slice(-2, 0, a.shape[-2]), a)


@rule("linalg_lu_factor_ex")
def _lu(a: Array, pivot: bool = True, check_errors: bool = False) -> tuple[Array, Array, Array]:
    n = a.shape[-1]
    if a.shape[-2] != n:
        raise Unsupported("is compiled only for square matrices")
    if current_graph().is_for_enclosure and a.node.data is None:
        factors = _lu_without_exchanges(a)
        pivots = constant(np.arange(1, n + 1)).expand(a.shape[:-1])
    else:
        result = call_routine("lu", _with_spare_rows(a.transposed, _LU_SPARE_ROWS))
        factors = result.slice(-2, 0, n).transposed
        pivots = cast(result.select(-2, n), "i")
    singular = reduce("or", factors.diagonal().eq(0.0), [a.ndim - 2])
    return factors, pivots, singular


def _lu_without_exchanges(a: Array) -> Array:
    """L below the diagonal, and U on and above it. Exchanges would make both jump along a stretch."""
    n = a.shape[-1]
    if n > _LARGEST_ENCLOSED_LU:
        raise Unsupported(f"can be enclosed only up to {_LARGEST_ENCLOSED_LU} rows; use a Cholesky factor")
    columns = constant(np.arange(n)[None])
    for i in range(n - 1):
        is_below = (columns > i).transposed
        multipliers = where(is_below, a.slice(-1, i, i + 1) / entry(a, i, i), 0.0)
        reduced = a - multipliers * where(columns > i, a.slice(-2, i, i + 1), 0.0)
        a = where(is_below & columns.eq(i), multipliers, reduced)
    return a


@rule("linalg_lu_solve")
def _lu_solve(factors: Array, pivots: Array, b: Array, left: bool = True, adjoint: bool = False) -> Array:
    if not left:
        return _lu_solve(factors, pivots, b.transposed, True, not adjoint).transposed
    exchanges = cast(pivots, "f").unsqueeze(-2)
    in_order = cast(axis_indices(exchanges, -1), "f")
    order = cast(call_routine("permutation", in_order, copy(exchanges)), "i").transposed
    b = b.expand((*broadcast_shape([factors.shape[:-2], b.shape[:-2]]), *b.shape[-2:]))
    order = order.expand(b.shape)
    if adjoint:
        halfway = solve_triangular(factors.transposed, b, upper=False)
        x = solve_triangular(factors.transposed, halfway, upper=True, unitriangular=True)
        return scatter_along(full(b.shape, 0.0), -2, order, x)
    halfway = solve_triangular(factors, gather(b, -2, order), upper=False, unitriangular=True)
    return solve_triangular(factors, halfway, upper=True)


@rule("_linalg_solve_ex")
def _solve(a: Array, b: Array, left: bool = True, check_errors: bool = False) -> tuple[Array, ...]:
    factors, pivots, singular = _lu(a)
    columns = b.unsqueeze(-1) if b.ndim == 1 or b.shape == a.shape[:-1] else b
    return _lu_solve(factors, pivots, columns, left), factors, pivots, singular


@rule("linalg_inv_ex")
def _inverse(a: Array, check_errors: bool = False) -> tuple[Array, Array]:
    result, _, _, singular = _solve(a, _identity_matrix(a))
    return result, singular


def _signed_pivots(a: Array) -> tuple[Array, Array, Array]:
    """Numbers whose product is the determinant, and the factorisation that gave them."""
    factors, pivots, _ = _lu(a)
    unmoved = pivots.eq(axis_indices(pivots, -1) + 1)  # LAPACK counts rows from 1
    return where(unmoved, 1.0, -1.0) * factors.diagonal(), factors, pivots


@rule("_linalg_det")
def _determinant(a: Array) -> tuple[Array, ...]:
    terms, *factorisation = _signed_pivots(a)
    return reduce("mul", terms, [terms.ndim - 1]), *factorisation


@rule("_linalg_slogdet")
def _log_determinant(a: Array) -> tuple[Array, ...]:
    terms, *factorisation = _signed_pivots(a)
    return reduce("mul", sign(terms), [terms.ndim - 1]), total(apply("log_abs", terms), -1), *factorisation


@rule("_linalg_eigh")
def _eigh(a: Array, UPLO: str = "L", compute_v: bool = True) -> tuple[Array, Array]:
    n = a.shape[-1]
    read = a.transposed if UPLO.upper() == "L" else a
    result = call_routine("eigh", _with_spare_rows(read, _EIGH_SPARE_ROWS))
    values = result.select(-2, n)
    vectors = result.slice(-2, 0, n).transposed if compute_v else full([0], 0.0)
    return values, vectors


@rule("_linalg_check_errors")
def _check_errors(*args: object, **kwargs: object) -> None:
    """Where torch would raise, the factorisation or the solution is not finite."""


RULES.update(
    {
        "mm": product,
        "bmm": product,
        "linalg_solve_triangular": solve_triangular,
        "mv": _matrix_vector,
        "dot": lambda a, b: total(a * b),
        "vdot": lambda a, b: total(a * b),
        "addmm": lambda x, a, b, **scales: _scaled_sum(x, product(a, b), **scales),
        "baddbmm": lambda x, a, b, **scales: _scaled_sum(x, product(a, b), **scales),
        "addmv": lambda x, a, b, **scales: _scaled_sum(x, _matrix_vector(a, b), **scales),
        "addr": lambda x, a, b, **scales: _scaled_sum(x, a.unsqueeze(1) * b, **scales),
        "cholesky": lambda a, upper=False: cholesky(a, upper)[0],
        "cholesky_inverse": lambda factor, upper=False: _cholesky_solve(
            _identity_matrix(factor), factor, upper
        ),
    }
)
