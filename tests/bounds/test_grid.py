import numpy as np
import pytest

import pdmp
from pdmp.density.oracle import Oracle
from pdmp.density.preconditioner import Preconditioner


def height(gradient, dimension=1):
    """Of the cell from 0 to 1, on the way from the origin along (1, ..., 1)."""
    oracle = Oracle(pdmp.Target.from_gradient(gradient).bind(np.zeros(dimension)), "python")
    state = pdmp.State(np.zeros(dimension), np.ones(dimension))
    identity = Preconditioner.identity(dimension)
    ray = pdmp.Ray.build(pdmp.LinearDynamics(), pdmp.CanonicalRate(), oracle, identity, state, None)
    bound = pdmp.GridBound(cells=2, t_max=2.0)
    envelope = pdmp.Envelope.empty(dimension)
    bound.plan(ray, bound.init(ray), envelope)
    assert envelope.horizon == 1.0
    return envelope.at(0.5)


@pytest.mark.parametrize(
    ("gradient", "expected"),
    [
        (lambda x: 1.0 + x, 2.0),
        (lambda x: (x - 0.7) ** 2, 0.49),
        (lambda x: 1.0 + 0.6 * x - x * x, 1.3),  # the tangents 1 + 0.6 t and 2 - 1.4 t meet at 1/2
        (lambda x: x - x * x - 0.1, 0.4),  # negative at both ends, which only the signed rate can see through
        (lambda x: x - 2.0, 0.0),
    ],
)
def test_the_height_of_a_cell(gradient, expected):
    assert height(gradient) == pytest.approx(expected, abs=1e-3)


def test_each_signed_rate_has_its_own_bound():
    assert height(lambda x: np.array([x[0], 1.0 - x[1], -5.0]), 3) == pytest.approx(2.0, abs=1e-3)


def cost(**options):
    problem = pdmp.gallery.iso_g2()
    simulator = pdmp.ZigZag(bound=pdmp.GridBound(**options)).build()
    stats = simulator.run(
        pdmp.Target.from_gradient(np.array), problem.x0, pdmp.Stop(events=500), seed=1, engine="python"
    ).stats
    return stats.gradient_evaluations / stats.events


@pytest.mark.slow
@pytest.mark.parametrize("t_max", [0.05, 200.0])
def test_the_grid_adapts_from_a_poor_start(t_max):
    assert cost(t_max=t_max) < 0.3 * cost(t_max=t_max, adaptive=False)


@pytest.mark.parametrize("options", [{"cells": 0}, {"cells": 2.5}, {"t_max": 0}])
def test_bad_arguments(options):
    with pytest.raises(pdmp.InputError, match=next(iter(options))):
        pdmp.GridBound(**options)
