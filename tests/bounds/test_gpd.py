import attrs
import numpy as np
import pytest

import pdmp
from pdmp import gallery
from pdmp.density.oracle import Oracle
from pdmp.density.preconditioner import Preconditioner
from pdmp.engine.run import Run
from tests.tall_problems import path_error, two_groups


def planned(robustness=2.0):
    problem = gallery.weibull(2000)
    simulator = pdmp.SubsampledZigZag.from_paper(20, 100, robustness, t_max=0.03).build()
    oracle = Oracle(problem.target.bind(problem.x0))
    rng = np.random.default_rng(0)
    process = Run(
        simulator, oracle, Preconditioner.identity(4), simulator.start(problem.x0, rng), rng
    ).process
    process.bound.plan(process.ray, process.bound_memory, process.envelope)
    return process


def test_it_covers_new_batches_and_shares_evaluations_between_coordinates():
    process = planned()
    assert process.ray.gradient_evaluations < 100 * 8
    for t in np.linspace(0.0, 0.03, 300):
        process.ray.resample()
        assert process.ray.rate(t) < process.envelope.at(t)
    assert planned(robustness=1.0).envelope.floor == pytest.approx(process.envelope.floor / 2)


def test_a_violation_brings_a_fresh_sample():
    process = planned()
    height = process.envelope.floor
    spent = process.ray.gradient_evaluations
    process.proposal.total = 100 * height
    process.bound.repair(process.ray, process.bound_memory, process.envelope, process.proposal)
    assert process.ray.gradient_evaluations >= spent + 100 * 5
    assert process.envelope.floor == 200 * height


@pytest.mark.parametrize("order", [0, 1, 2])
def test_tiny_data_with_tied_rates(order):
    target, mean, sd = two_groups(24, 12, 4)
    simulator = pdmp.SubsampledZigZag.from_paper(sample_size=40, t_max=0.5).build()
    simulator = attrs.evolve(simulator, rate=pdmp.SubsampledRate(batch_size=4, control_variate=order))
    assert path_error(simulator, target, mean, sd, 10_000) < 4


@pytest.mark.parametrize(
    "options", [{"sample_size": 1}, {"robustness": 0.5}, {"t_max": 0}, {"population": 0}]
)
def test_bad_settings(options):
    with pytest.raises(pdmp.InputError, match=next(iter(options))):
        pdmp.GPDBound(**options)


def test_it_refuses_an_exact_rate():
    with pytest.raises(pdmp.CompositionError, match="random rate"):
        pdmp.ZigZag(bound=pdmp.GPDBound()).build()
