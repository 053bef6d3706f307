"""Each family of operators, forward and backward, against torch: as scalars and as loops."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import linalg, special

from tests.compiler.graph.graph_checks import assert_compiles, compile_function, data, evaluate

REAL = [
    *(torch.neg, torch.abs, torch.exp, torch.expm1, torch.exp2, torch.sin, torch.cos, torch.tan, torch.sinh),
    *(torch.cosh, torch.tanh, torch.atan, torch.asinh, torch.sigmoid, torch.erf, torch.erfc, torch.square),
    *(torch.sign, torch.floor, torch.ceil, torch.round, torch.trunc, torch.frac, torch.sinc, torch.lgamma),
    *(torch.digamma, special.erfcx, special.ndtr, special.log_ndtr, special.i0, special.i0e, special.i1),
    *(special.i1e, torch.nan_to_num, torch.reciprocal, F.relu, F.softplus, F.logsigmoid, F.elu, F.gelu),
    *(F.silu, F.leaky_relu, F.hardtanh, F.softsign, F.selu, F.mish, F.tanhshrink, F.relu6),
]
UNIT = [
    *(torch.log, torch.log1p, torch.log2, torch.log10, torch.sqrt, torch.rsqrt, torch.logit, torch.asin),
    *(torch.acos, torch.atanh, torch.erfinv, special.ndtri, special.entr),
]
BINARY = [
    *(torch.add, torch.sub, torch.mul, torch.div, torch.pow, torch.maximum, torch.minimum, torch.fmax),
    *(torch.fmin, torch.atan2, torch.hypot, torch.logaddexp, torch.xlogy, special.xlog1py, torch.copysign),
    *(torch.fmod, torch.remainder, torch.rsub, F.mse_loss, F.l1_loss, F.huber_loss, F.smooth_l1_loss),
    *(F.binary_cross_entropy, F.binary_cross_entropy_with_logits, F.poisson_nll_loss),
]


@pytest.mark.parametrize("size", [1, 11])
@pytest.mark.parametrize("group", range(4))
def test_elementwise(size, group):
    def potential(x):
        a = x[:size]
        b = x[size:]
        results = [f(a) for f in REAL[group::4]] + [f(a.sigmoid()) for f in UNIT[group::4]]
        return torch.cat(results + [f(a.sigmoid(), b.sigmoid()).reshape(-1) for f in BINARY[group::4]])

    assert_compiles(potential, 2 * size)


def written(m):
    h = torch.zeros(len(m) + 1, m.shape[1], dtype=m.dtype)
    h[0] = 0.3
    for t in range(len(m)):
        h[t + 1] = (h[t].clone() * m[t]).tanh() + m[t]
    h[:, 0] += m[0, 0]
    h.diagonal().mul_(2.0)
    h.T[1].sin_()
    return h


def masked(m):
    m = m.clone()
    m[m.detach() > 0.5] = 0.25
    m[data(*m.shape) > 0] *= 3.0
    m[[0, 1], [1, 0]] = m[0, :2].exp()
    return m


def rows(m):
    return torch.arange(2 * len(m) + 1) * 5 % len(m)


def columns(m):
    return (data(*m.shape).abs() * 100).long() % m.shape[1]


def joined(*parts):
    return torch.cat([part.double().reshape(-1) for part in parts])


MATRIX = {
    "powers": lambda m: joined(
        *(m**p for p in (0, 1, 2, 3, -1, -2, 19)), *(m.abs() ** p for p in (0.5, -0.5, 1.5, 2.7)), 2.5**m
    ),
    "special": lambda m: joined(
        special.polygamma(1, m),
        special.multigammaln(m.exp() + 2, 3),
        special.gammainc(data(*m.shape).exp(), m.exp()),
    ),
    "selection": lambda m: joined(
        torch.where(m > 0, m, m[0].exp()),
        m.clamp(-0.5, 0.4),
        m.clamp(min=m[0] - 0.1),
        m.masked_fill(m < 0, 2.5),
        m.lerp(m[0], 0.3),
    ),
    "logic": lambda m: joined(
        (m > 0) & (m < 1),
        (m >= 0) ^ (m[0] != 1),
        ~m.isnan() | m.isinf(),
        m.isfinite(),
        (m > 1).any(0),
        (m > -1).all(1),
        (m > 0).sum(),
    ),
    "integers": lambda m: joined(
        (k := (m * 9).long()) // 4,
        k % 4,
        k * k - 3,
        k.abs(),
        k / 2,
        k.div(3, rounding_mode="trunc"),
        k.float() * m,
        m.detach() // 0.3,
    ),
    "sums": lambda m: joined(
        m.sum(),
        m.sum(0),
        m.sum(1, keepdim=True),
        m.T.mean(1),
        m.nansum(),
        m[0].expand(3, -1).sum(0),
        m[::2, 1:].sum(),
    ),
    "moments": lambda m: joined(
        m.var(), m.std(0), m.var(1, correction=0), *torch.var_mean(m, 0), *torch.std_mean(m)
    ),
    "products": lambda m: joined(m.prod(), m.prod(0), m.cumprod(1), m.cumprod(0)),
    "extremes": lambda m: joined(
        m.max(), m.min(), *m.max(0), *m.min(1), m.amax(1), m.argmax(), m.argmin(0), m.T.argmax()
    ),
    "norms": lambda m: joined(
        m.norm(), m.norm(1, 0), m.norm(3, 1), m.norm(torch.inf), F.normalize(m), linalg.matrix_norm(m)
    ),
    "softmax": lambda m: joined(
        m.logsumexp(0), m.logsumexp((0, 1)), m.softmax(0), m.softmax(1), m.log_softmax(1), m.logcumsumexp(1)
    ),
    "running": lambda m: joined(
        m.cumsum(0), m.cumsum(1), m.reshape(-1).cumsum(0), m.diff(dim=0), torch.trapezoid(m)
    ),
    "views": lambda m: joined(
        m.T.reshape(-1)[1::2],
        m[None].permute(2, 0, 1).exp(),
        *m.unbind(1),
        *m.split(2),
        m.unfold(1, 2, 1),
        m.exp().T.contiguous()[1],
    ),
    "joins": lambda m: joined(
        torch.cat([m, m.exp()], 1),
        torch.stack([m, -m], 1),
        torch.stack([m[0, 0], m[1, 1]]),
        m.repeat(2, 1, 2),
        F.pad(m, (1, -1, 0, 2), value=0.7),
    ),
    "turns": lambda m: joined(
        m.flip(0), m.flip(0, 1).exp(), m.roll(1), m.roll((1, -1), (0, 1)), m.rot90(), m.flip(1).sum(1)
    ),
    "triangles": lambda m: joined(
        m.tril(), m.triu(1), m.diag(), m[0].diag(1), m.diag_embed(), m.diagonal(-1), m.trace()
    ),
    "indices": lambda m: joined(
        m[rows(m)],
        m[:, [1, 0, -1]],
        m[rows(m), 1],
        m[data(*m.shape) > 0],
        m.index_select(0, rows(m)),
        m.take(rows(m)),
        m.expand(2, -1, -1)[[0, 1], :, [1, 0]],
        m.masked_select(data(*m.shape) > 0),
    ),
    "gathers": lambda m: joined(
        m.gather(1, columns(m)),
        m.scatter_add(1, columns(m), m.exp()),
        m.scatter(1, columns(m)[:, :1], 2.0),
        m.index_add(0, rows(m), m[rows(m)].sin()),
        m.index_fill(1, torch.tensor([1]), 3.0),
        m.repeat_interleave(2, 0),
        F.embedding(rows(m), m),
    ),
    "order": lambda m: joined(
        *m.sort(),
        *m.sort(0, descending=True),
        *m.topk(2),
        torch.bucketize(m, data(5).sort()[0]),
        m[m[:, 0].argsort()],
    ),
    "ranks": lambda m: joined(m.median(), *m.median(0), *m.kthvalue(2), *m.cummax(0), *m.cummin(1)),
    "convolution": lambda m: joined(
        F.conv1d(m[None], torch.stack([m[:, :2], m[:, -2:].exp()]), m[0, :2], stride=2, padding=1),
        F.conv1d(data(2, 1, 60), m[:1, None]),
    ),
    "written": written,
    "masked": masked,
    "matmul": lambda m: joined(
        m @ m.T,
        m.T @ m[:, 0],
        m[0] @ m[1],
        m[0].outer(m[1]),
        torch.einsum("ij,kj,k->i", m, m, m[:, 0]),
        m.expand(2, -1, -1) @ torch.stack([m.T, m.T.exp()]),
        torch.kron(m[:2, :2], m),
    ),
    "distances": lambda m: joined(
        torch.cdist(m, data(3, m.shape[1])), torch.cdist(m, m + 1, p=1), torch.cdist(data(30, m.shape[1]), m)
    ),
    "layers": lambda m: joined(
        F.linear(data(7, m.shape[1]), m, m[:, 0]),
        F.cross_entropy(m, columns(m)[:, 0]),
        F.layer_norm(m, m.shape[1:]),
        F.cosine_similarity(m, m.exp()),
    ),
}


@pytest.mark.parametrize("shape", [(2, 2), (19, 3), (5, 37)], ids=str)
@pytest.mark.parametrize("name", MATRIX)
def test_operators_on_a_matrix(name, shape):
    assert_compiles(lambda x: MATRIX[name](x.reshape(shape)), shape[0] * shape[1])


def definite(a):
    return a @ a.mT + torch.eye(a.shape[-1], dtype=a.dtype)


SQUARE = {
    "cholesky": lambda a, b: joined(linalg.cholesky(definite(a)), linalg.cholesky(definite(a), upper=True)),
    "triangular": lambda a, b: joined(
        linalg.solve_triangular(definite(a), b, upper=False),
        linalg.solve_triangular(definite(a).triu(), b[..., :1], upper=True),
        linalg.solve_triangular(a.mT, b.mT, upper=True, left=False, unitriangular=True),
    ),
    "cholesky_solve": lambda a, b: joined(
        torch.cholesky_solve(b, low := linalg.cholesky(definite(a))), torch.cholesky_inverse(low)
    ),
    "solve": lambda a, b: joined(
        linalg.solve(a, b), linalg.solve(a, b[..., 0]), linalg.solve(a, b.mT, left=False), a.inverse()
    ),
    "determinant": lambda a, b: joined(a.det(), *a.slogdet(), definite(a).logdet()),
    "eigenvalues": lambda a, b: joined(linalg.eigvalsh(definite(a)), linalg.eigh(definite(a))[1] ** 2),
}


@pytest.mark.parametrize("shape", [(2, 2), (7, 7), (2, 5, 5)], ids=str)
@pytest.mark.parametrize("name", SQUARE)
def test_factorisations(name, shape):
    size = torch.Size(shape).numel()
    assert_compiles(
        lambda x: SQUARE[name](x[:size].reshape(shape), x[size:].reshape(shape)[..., :2]), 2 * size, 1e-8
    )


@pytest.mark.parametrize(
    ("m", "k", "n"),
    [(100, 5, 1), (5, 100, 1), (1, 70, 60), (70, 60, 1), (20, 30, 10), (3, 1, 900), (7000, 40, 1)],
)
@pytest.mark.parametrize("order", ["rows", "columns", "strided"])
def test_products_with_data(m, k, n, order):
    matrix = {"rows": data(m, k), "columns": data(k, m).T, "strided": data(m, 2 * k)[:, ::2]}[order]
    assert_compiles(lambda x: (matrix @ x.reshape(k, n)).tanh(), k * n)


@pytest.mark.parametrize("shift", [-600.0, 600.0])
def test_rearranged_products_keep_the_range_of_the_original(shift):
    def potential(x):
        weights = (x + shift).exp()
        shares = weights / weights.sum()
        rate = (x[0] - shift).exp() * weights
        return joined(shares.log(), shares * shares, rate * rate)

    assert_compiles(potential, 9)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_nan_to_num_gives_the_largest_number_of_its_dtype(dtype):
    program = compile_function(lambda x: torch.nan_to_num(x.to(dtype)).double(), [np.ones(4)])
    largest = torch.finfo(dtype).max
    assert evaluate(program, [np.inf, -np.inf, np.nan, 2.0]).tolist() == [largest, -largest, 0.0, 2.0]
