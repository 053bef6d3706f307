"""Compiled gradients of random expressions against eager autograd."""

import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.compiler.graph.graph_checks import compile_function, data, evaluate, with_gradient


def overwrite(a, b):
    result = a.clone()
    result[::2] = b[::2].sin()
    result[-1] += a[0]
    return result


def recur(a, b):
    result = torch.zeros_like(a)
    for row in range(min(len(a), 3)):
        result[row] = result[row - 1].clone() * b[row] + a[row]
    return result


def scrambled(a):
    return torch.arange(len(a)) ** 2 % len(a)


# Each takes two matrices of one shape, and gives one that broadcasts to it.
POINTWISE = {
    "add": torch.add,
    "sub": torch.sub,
    "mul": torch.mul,
    "neg": lambda a, b: -a,
    "scale": lambda a, b: 0.3 * a - 1.0,
    "ratio": lambda a, b: a / (1.5 + b * b),
    "exp": lambda a, b: (-a.abs()).exp(),
    "log": lambda a, b: (a * a + 0.1).log(),
    "log1p": lambda a, b: (a * a).log1p(),
    "atan": lambda a, b: a.atan(),
    "softplus": lambda a, b: F.softplus(a),
    "where": lambda a, b: torch.where(a > 0.123, a, b),
    "data": lambda a, b: a * data(*a.shape) + data(a.shape[1]),
    "corner": lambda a, b: a[0, -1] * b,
    "row": lambda a, b: a[-1],
    "column": lambda a, b: a[:, :1],
    "flip": lambda a, b: a.flip(1),
    "roll": lambda a, b: a.roll(1, 0),
    "reshape": lambda a, b: a.T.reshape(a.shape),
    "cat": lambda a, b: torch.cat([a[:, 1:], b[:, :1]], 1),
    "index": lambda a, b: a[scrambled(a)],
    "index_add": lambda a, b: a.index_add(0, scrambled(a), b),
    "overwrite": overwrite,
    "recur": recur,
}
MIXING = {
    "mean": lambda a, b: a.mean(),
    "rows": lambda a, b: a.mean(1, keepdim=True),
    "columns": lambda a, b: a.mean(0),
    "amax": lambda a, b: (a + data(*a.shape)).amax(1, keepdim=True),
    "power": lambda a, b: (a.sigmoid() + 0.5) ** b.tanh(),
    "logaddexp": torch.logaddexp,
    "logsumexp": lambda a, b: a.logsumexp(0),
    "softmax": lambda a, b: a.log_softmax(1),
    "cumsum": lambda a, b: a.cumsum(1) / a.shape[1],
    "matmul": lambda a, b: a @ (b.T @ a).tanh() / a.shape[1],
    "design": lambda a, b: (data(*a.shape) @ b[0])[:, None],
}
OPERATIONS = POINTWISE | MIXING

lengths = st.sampled_from([1, 2, 3, 5, 8, 9, 17, 35])
shapes = st.tuples(lengths, lengths)


def expressions(names):
    """Steps that each combine two earlier values, counted from the latest."""
    step = st.tuples(st.sampled_from(sorted(names)), st.integers(0, 2), st.integers(0, 5))
    return st.lists(step, min_size=2, max_size=9)


def function_of(steps, shape):
    def potential(x):
        values = list(x.reshape(2, *shape))
        for name, first, second in steps:
            a = values[~(first % len(values))]
            b = values[~(second % len(values))]
            values.append(OPERATIONS[name](a, b).expand(shape))
        return values[-1] + values[-2]

    return with_gradient(potential)


@settings(max_examples=120)
@given(expressions(OPERATIONS), shapes, st.integers(0, 99))
def test_gradients_match_autograd(steps, shape, seed):
    function = function_of(steps, shape)
    traced, point = np.random.default_rng(seed).normal(size=(2, 2 * math.prod(shape)))
    expected = function(torch.tensor(point)).numpy()
    actual = evaluate(compile_function(function, [traced]), point)
    np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-11 * (1 + np.abs(expected).max()))


@pytest.mark.slow
@settings(max_examples=60)
@given(
    expressions(OPERATIONS),
    shapes,
    st.lists(
        st.tuples(st.integers(0, 9999), st.sampled_from([math.nan, math.inf, -math.inf, 0.0, 5e-324])),
        min_size=1,
        max_size=3,
    ),
)
def test_values_that_are_not_finite_come_through(steps, shape, specials):
    function = function_of(steps, shape)
    traced, point = np.random.default_rng(0).normal(size=(2, 2 * math.prod(shape)))
    for index, value in specials:
        point[index % len(point)] = value
    expected = function(torch.tensor(point)).numpy()
    actual = evaluate(compile_function(function, [traced]), point)
    assert not np.isfinite(actual[~np.isfinite(expected)]).any()
    if all(name in POINTWISE for name, *_ in steps) or np.isfinite(expected).all():
        np.testing.assert_array_equal(np.isfinite(actual), np.isfinite(expected))
    finite = np.isfinite(actual)
    scale = 1 + np.abs(expected[finite]).max(initial=0.0)
    np.testing.assert_allclose(actual[finite], expected[finite], rtol=1e-9, atol=1e-11 * scale)
