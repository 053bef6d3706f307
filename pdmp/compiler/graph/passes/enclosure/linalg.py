"""The rules of matrix products, triangular solves and Cholesky factorisations.

Enclosing an elimination step by step would multiply its remainders at every row. So these rules solve at the
middle of the stretch, expand about that solution, and bound what the expansion leaves unexplained.
"""

import math

import numpy as np

from pdmp._utils.arrays import UNIT_ROUNDOFF
from pdmp.compiler.graph import build
from pdmp.compiler.graph.ir import Array, Node, Unsupported, constant, scalar
from pdmp.compiler.graph.matrix_operators import cholesky, solve_triangular
from pdmp.compiler.graph.matrix_operators import product as times
from pdmp.compiler.graph.taylor.branches import select
from pdmp.compiler.graph.taylor.taylor_model import TaylorModel, product

#: LAPACK's answer is exact for a matrix within a few roundings for each row. This many covers ours and its.
_ROUNDINGS_PER_ROW = 4
_SAFETY = 1.01  # on a bound that is itself worked out in floating point
_MOST_CONTRACTION = 0.9  # the bound on a solve needs this to be under one
# With these limits on the two norms, the error of a factor is at most twice the second: see `_cholesky`.
_MOST_CHANGE = 0.25
_MOST_RESIDUAL = 0.1

_exact = TaylorModel.exact


def call(node: Node, start: TaylorModel, *matrices: TaylorModel) -> TaylorModel:
    """The rule of a node that calls BLAS or LAPACK."""
    routine, *options = node.detail
    if routine == "product":
        return _product(*matrices)
    if routine == "cholesky":
        return _cholesky(start)
    if routine != "solve_triangular":
        raise Unsupported("has no rule for enclosing it")
    if node.args[1].node.data is not None:
        return _transposed(_solve_with_data(node.args[1], _transposed(start), *options))
    return _transposed(_solve_triangular(matrices[0], _transposed(start), *options))


def _solve_with_data(matrix: Array, b: TaylorModel, upper: bool, unitriangular: bool) -> TaylorModel:
    """Multiply by the inverse, which is worked out now."""
    from scipy.linalg import solve_triangular  # slow to import

    n = matrix.shape[-1]
    distinct = matrix.numbers()[tuple(slice(None if step else 1) for step in matrix.strides[:-2])]
    triangles = (np.triu if upper else np.tril)(distinct.astype(np.float64))
    if unitriangular:
        triangles[..., range(n), range(n)] = 1.0
    inverses = np.empty_like(triangles)
    for at in np.ndindex(triangles.shape[:-2]):
        inverses[at] = solve_triangular(triangles[at], np.eye(n), lower=not upper, check_finite=False)
    # The error of a substitution, and of this inverse, for each unit of the right-hand side.
    errors = _ROUNDINGS_PER_ROW * n * UNIT_ROUNDOFF * abs(inverses) @ abs(triangles) @ abs(inverses)
    return _blurred(_product(_exact(constant(inverses)), b), times(constant(errors), _sizes(b)))


def _solve_triangular(a: TaylorModel, b: TaylorModel, upper: bool, unitriangular: bool) -> TaylorModel:
    """With any C and X, the solution is X + E, where E = C (b - a X) + (I - C a) E."""
    n = a.shape[-1]
    identity = constant(np.eye(n))
    is_read = (
        ~np.tri(n, k=unitriangular - 1, dtype=bool) if upper else np.tri(n, k=-unitriangular, dtype=bool)
    )
    a = select(constant(is_read), a, _exact(identity if unitriangular else 0.0))
    a0, a1, a2 = _coefficients(a)
    b0, b1, b2 = _coefficients(b)
    inverse = _inverse(a0, upper)
    x0 = times(inverse, b0)
    x1 = times(inverse, b1 - times(a1, x0))
    x2 = times(inverse, b2 - times(a1, x1) - times(a2, x0))
    guess = _polynomial(x0, x1, x2)
    correction = _product(_exact(inverse), b - _product(a, guess))
    row_sums = _SAFETY * build.reduce(
        "add", _sizes(_exact(identity) - _product(_exact(inverse), a)), [a0.ndim - 1]
    )
    contraction = build.reduce("max", row_sums, [a0.ndim - 2])
    largest_error = build.reduce("max", _sizes(correction), [x0.ndim - 2]) / (1.0 - contraction)
    rest = build.where(contraction < _MOST_CONTRACTION, _SAFETY * row_sums * largest_error, math.nan)
    return _blurred(guess + correction, rest)


def _cholesky(a: TaylorModel) -> TaylorModel:
    """The upper triangular U with U' U = a, from the upper triangle of `a`.

    Let C be about the inverse of U at the middle, and C' a C = I + D. Then U C = I + F, where F is upper
    triangular and F + F' + F' F = D. If a guess G leaves the residual R in that equation, E = F - G is the
    upper half of R - G' E - E' G - E' E. Taking that half divides the Frobenius norm by at least sqrt(2). So
    with the limits on the norms of G and R, the map keeps the ball of radius 2 |R|, and has its fixed point
    there.
    """
    n = a.shape[-1]
    is_upper = constant(~np.tri(n, k=-1, dtype=bool))
    upper_half = constant(np.triu(np.ones((n, n))) - 0.5 * np.eye(n))
    identity = _exact(constant(np.eye(n)))
    a = select(is_upper, a, _transposed(a))
    roots = build.apply("sqrt", _sizes(a).diagonal())
    a = _blurred(a, (_ROUNDINGS_PER_ROW * n * UNIT_ROUNDOFF) * roots.unsqueeze(-1) * roots.unsqueeze(-2))
    middle = cholesky(_coefficients(a)[0], upper=True)[0]
    inverse = build.where(is_upper, _inverse(middle, upper=True), 0.0)
    change = _product(_exact(inverse.transposed), _product(a, _exact(inverse))) - identity
    _, d1, d2 = _coefficients(change)
    g1 = upper_half * d1
    guess = _polynomial(scalar(0.0), g1, upper_half * (d2 - times(g1.transposed, g1)))
    residual = change - guess - _transposed(guess) - _product(_transposed(guess), guess)
    guess_norm = _frobenius(guess)
    residual_norm = _frobenius(residual)
    error_norm = 2.0 * residual_norm
    is_small = (guess_norm < _MOST_CHANGE) & (residual_norm < _MOST_RESIDUAL)
    rest = build.where(is_small, (2.0 * guess_norm + error_norm) * error_norm, math.nan)
    whitened = identity + guess + _exact(upper_half) * _blurred(residual, rest)
    factor = _solve_triangular(
        _exact(inverse.transposed), _transposed(whitened), upper=False, unitriangular=False
    )
    return select(is_upper, _transposed(factor), _exact(0.0))


def _inverse(triangle: Array, upper: bool) -> Array:
    identity = constant(np.eye(triangle.shape[-1])).expand(triangle.shape)
    return solve_triangular(triangle, identity, upper)


def _product(a: TaylorModel, b: TaylorModel) -> TaylorModel:
    return product(a, b, times, terms=a.shape[-1])


def _transposed(a: TaylorModel) -> TaylorModel:
    return a.rearranged(lambda part: part.transposed)


def _coefficients(a: TaylorModel) -> list[Array]:
    return [a.coefficient(power).expand(a.shape) for power in range(3)]


def _polynomial(*coefficients: Array) -> TaylorModel:
    return TaylorModel(coefficients, scalar(0.0), credit=0)


def _sizes(a: TaylorModel) -> Array:
    return a.magnitude.expand(a.shape)


def _frobenius(a: TaylorModel) -> Array:
    sizes = _sizes(a)
    return _SAFETY * build.apply("sqrt", build.reduce("add", sizes * sizes, [sizes.ndim - 2, sizes.ndim - 1]))


def _blurred(a: TaylorModel, amount: Array) -> TaylorModel:
    return TaylorModel(a.coefficients, a.remainder + amount, a.credit)
