"""What the tests of the graph compiler share."""

import numpy as np
import torch

from pdmp.compiler.graph import program
from pdmp.compiler.graph.from_torch.function import TorchFunction
from pdmp.compiler.graph.passes.enclosure import program as enclosure


def compile_function(function, points):
    return program.compile_function(TorchFunction(function), points)


def compile_enclosure(function, points, **options):
    return enclosure.compile_enclosure(TorchFunction(function), points, **options)


def with_gradient(potential):
    """The function that samplers compile. Results are weighted unevenly, so that a permutation shows."""

    def function(x):
        x = x.detach().requires_grad_()
        values = potential(x).double().reshape(-1)
        value = (values * torch.linspace(1.0, 2.0, len(values), dtype=torch.float64)).sum()
        gradient = torch.autograd.grad(value, x)[0] if value.requires_grad else torch.zeros_like(x)
        return torch.cat([gradient, values.detach()])

    return function


def evaluate(compiled, x):
    out = np.full(compiled.outputs, -7.0)
    compiled.instance()(np.array(x, dtype=float), out)
    return out


def assert_compiles(potential, size, rtol=1e-9):
    """Compare at points that the compiler has not seen, and so apart from its own comparison."""
    function = with_gradient(potential)
    points = np.random.default_rng(size).normal(size=(3, size))
    compiled = compile_function(function, points[:1])
    for point in points[1:]:
        expected = function(torch.tensor(point)).numpy()
        assert np.isfinite(expected).all()
        np.testing.assert_allclose(
            evaluate(compiled, point), expected, rtol, rtol * np.abs(expected).max() / 100
        )
    return compiled


def data(*shape, seed=0):
    return torch.tensor(np.random.default_rng([seed, *shape]).normal(size=shape))
