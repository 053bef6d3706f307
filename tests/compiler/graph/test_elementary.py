"""The vectorised elementary functions against NumPy and SciPy."""

import numpy as np
import pytest
import scipy.special
import torch

from tests.compiler.graph.graph_checks import compile_function, evaluate

EDGES = [0.0, 5e-324, 1e-310, 2.3e-308, 1e-17, 0.5, 1.0, 2.0, 3.0, 40.0, 708.0, 709.7, 709.9, 745.0, 746.0]
EDGES = np.array([*EDGES, 2.0**53, 1.7e308, np.inf, np.nan])
EDGES = np.concatenate([EDGES, -EDGES])


def arguments():
    rng = np.random.default_rng(0)
    count = 20_000
    sizes = 10.0 ** np.concatenate([rng.uniform(-323, 308, count), rng.uniform(-18, 3, count)])
    near = [rng.uniform(-750, 750, count), rng.uniform(-2, 2, count), 1 + sizes[count:], sizes[count:] - 1]
    return np.concatenate([EDGES, sizes, -sizes, *near])


def compiled(function, x):
    return evaluate(compile_function(function, [np.full(len(x), 0.5)]), x)


def assert_within(actual, expected, allowed):
    finite = np.isfinite(expected)
    np.testing.assert_array_equal(actual[~finite], expected[~finite])
    assert (np.abs(actual[finite] - expected[finite]) / allowed[finite]).max() <= 1


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


@pytest.mark.parametrize(
    ("function", "reference", "ulps"),
    [
        (torch.exp, np.exp, 2),
        (torch.log, np.log, 2),
        (torch.log1p, np.log1p, 2),
        (torch.expm1, np.expm1, 3),
        (torch.tanh, np.tanh, 4),
        (torch.sigmoid, lambda x: np.exp(np.minimum(x, 0)) / (1 + np.exp(-np.abs(x))), 4),
        (torch.nn.functional.logsigmoid, scipy.special.log_expit, 4),
    ],
)
def test_within_a_few_ulps(function, reference, ulps):
    x = arguments()
    expected = reference(x)
    assert_within(compiled(function, x), expected, ulps * np.spacing(np.abs(expected)))


@pytest.mark.parametrize("function", [torch.lgamma, torch.digamma])
def test_gamma_functions(function):
    x = np.concatenate([np.abs(arguments()), [-0.5, -2.5, -7.3]])
    expected = function(torch.tensor(x)).numpy()
    assert_within(compiled(function, x), expected, 1e-14 + 2e-15 * np.abs(expected))


def test_powers_lose_only_what_the_rounding_of_the_exponent_would():
    rng = np.random.default_rng(0)
    base, exponent = (grid.ravel() for grid in np.meshgrid(EDGES, EDGES))
    base = np.concatenate([base, np.exp(rng.normal(0, 5, 9999)), rng.normal(0, 3, 999)])
    exponent = np.concatenate([exponent, rng.normal(0, 5, 9999), rng.integers(-9, 9, 999)])
    actual = compiled(lambda x: x[: len(base)] ** x[len(base) :], np.concatenate([base, exponent]))
    expected = np.power(base, exponent)
    condition = np.nan_to_num(np.abs(np.log(np.abs(expected))), posinf=0.0)
    assert_within(actual, expected, (2 + 3 * condition) * np.spacing(np.abs(expected)))
