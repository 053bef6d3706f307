"""The interpreter and the gradient pass, against torch, on each family of operators."""

import numpy as np
import pytest
import torch

from pdmp.compiler.graph.from_torch.function import TorchFunction
from pdmp.compiler.graph.interpreter import Interpreter
from pdmp.compiler.graph.ir import constant
from pdmp.compiler.graph.passes.gradient import gradient
from pdmp.compiler.graph.passes.ranges import Ranges
from tests.compiler.graph.graph_checks import with_gradient
from tests.compiler.graph.test_lowering import BINARY, MATRIX, REAL, SQUARE, UNIT


def assert_passes_agree(function, size):
    """Trace at one point, and compare at another. A slope that the pass does not know is NaN."""
    first, point = np.random.default_rng(size).normal(size=(2, size))
    expected = with_gradient(function)(torch.tensor(point)).numpy()
    traced = TorchFunction(lambda x: function(x).double().reshape(-1)).trace(first)
    result = traced.whole()
    with traced.graph.current():
        slopes = gradient(result, constant(np.linspace(1.0, 2.0, result.size)), size)
    found, values = Interpreter([slopes, result])(point)
    slack = 1e-7 * np.abs(expected).max()
    np.testing.assert_allclose(values, expected[size:], 1e-7, slack)
    low, high = Ranges(traced.assumptions).of(result)
    assert ((low - slack <= values) & (values <= high + slack)).all()
    is_known = ~np.isnan(found)
    np.testing.assert_allclose(found[is_known], expected[:size][is_known], 1e-6, slack)
    return is_known.all()


def test_elementwise():
    functions = [
        *REAL,
        *(lambda x, f=f: f(x.sigmoid()) for f in UNIT),
        *(lambda x, f=f: f(x[:6].sigmoid(), x[6:].sigmoid()) for f in BINARY),
    ]
    are_known = [assert_passes_agree(function, 12) for function in functions]
    assert np.mean(are_known) > 0.9


@pytest.mark.parametrize("name", MATRIX)
def test_operators_on_a_matrix(name):
    assert assert_passes_agree(lambda x: MATRIX[name](x.reshape(7, 3)), 21)


@pytest.mark.parametrize("n", [2, 7])
@pytest.mark.parametrize("name", SQUARE)
def test_factorisations(name, n):
    assert assert_passes_agree(lambda x: SQUARE[name](*x.reshape(2, n, n)), 2 * n * n)
