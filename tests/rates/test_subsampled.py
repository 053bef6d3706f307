import itertools

import attrs
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import Normal, constraints

import pdmp
from examples.tall_data import logistic_rows
from pdmp.density.oracle import Oracle
from pdmp.density.preconditioner import Preconditioner
from pdmp.subsampling.design import Design
from tests.tall_problems import logistic_data, oracle_of, path_error, two_groups


def regression(rows, seed):
    """Named parameters, one of them constrained, and a prior."""
    rng = np.random.default_rng(seed)
    return pdmp.DataTarget(
        lambda p, x, y: -Normal(p["slope"] * x, p["sigma"]).log_prob(y),
        (rng.standard_normal(rows), rng.standard_normal(rows)),
        prior=lambda p: 0.5 * p["slope"] ** 2 + p["sigma"] + 1 / p["sigma"],
        support={"sigma": constraints.positive},
    ).bind({"slope": 0.0, "sigma": 1.0})


def memory_of(rate, oracle):
    return rate.init(oracle, Preconditioner.identity(oracle.model.dimension))


def every_estimate(rate, memory, x):
    found = []
    for batch in itertools.combinations(range(memory.pool()), len(memory.places)):
        memory.places[:] = batch
        memory.load()
        found.append(np.empty(len(x) + 1))
        rate.estimate(memory, x, found[-1])
    return np.array(found)[:, :-1]


@pytest.mark.parametrize("order", [0, 1, 2])
@settings(max_examples=12)
@given(st.integers(3, 7), st.integers(1, 3), st.integers(0, 1000), st.floats(-2, 2), st.floats(-2, 2))
def test_the_mean_over_all_batches_is_the_gradient(order, rows, batch_size, seed, a, b):
    model = regression(rows, seed)
    x = np.array([a, b])
    rate = pdmp.SubsampledRate(batch_size=batch_size, control_variate=order)
    estimates = every_estimate(rate, memory_of(rate, Oracle(model, "python")), x)
    np.testing.assert_allclose(estimates.mean(axis=0), model.at(x)[:-1], rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("engine", ["python", "compiled"])
@pytest.mark.parametrize("order", [0, 1, 2])
def test_safeguards_keep_it_unbiased_near_and_far(order, engine):
    covariates, outcome, _ = logistic_data(204, 3)
    covariates[:200, 2] = 0.0
    covariates[200:, 2] = 1.0
    outcome[200:] = [0, 0, 1, 0]
    oracle = Oracle(pdmp.DataTarget(logistic_rows, (covariates, outcome)).bind(np.zeros(3)), engine)
    rate = pdmp.SubsampledRate(batch_size=1, control_variate=order, safeguard=True)
    memory = memory_of(rate, oracle)
    assert set(memory.design.exact) >= set(range(200, 204))
    for distance, is_random in ((0.2, True), (5.0, False)):
        estimates = every_estimate(rate, memory, x := memory.design.centre + distance)
        np.testing.assert_allclose(estimates.mean(axis=0), oracle.model.at(x)[:-1], rtol=1e-9)
        assert np.ptp(estimates, axis=0).any() == is_random


@pytest.mark.parametrize("order", [0, 1, 2])
def test_the_noise_shrinks_as_that_power_of_the_distance_and_rows_are_counted(order):
    rate = pdmp.SubsampledRate(batch_size=2, control_variate=order)
    memory = memory_of(rate, Oracle(regression(8, 0), "python"))
    far, near = (
        every_estimate(rate, memory, memory.design.centre + step).std(axis=0) for step in (1e-2, 1e-3)
    )
    np.testing.assert_allclose(far / near, 10.0**order, rtol=0.1)
    assert rate.estimate(memory, np.ones(2), np.empty(3)) == 2 * (1 + order)


def test_every_subset_is_equally_likely():
    rng = np.random.default_rng(0)
    out = np.empty(3, np.int64)
    subsets = []
    for _ in range(10_000):
        pdmp.SubsampledRate().choose_rows(6, rng, out)
        subsets.append(sorted(out))
    seen, counts = np.unique(subsets, axis=0, return_counts=True)
    assert seen.tolist() == [list(subset) for subset in itertools.combinations(range(6), 3)]
    assert stats.chisquare(counts).pvalue > 1e-3


@given(st.sets(st.integers(0, 29), max_size=29))
def test_the_pool_is_all_rows_but_the_exact(exact):
    design = Design(0, 30, 1, np.array(sorted(exact), np.int64), np.zeros(1), np.zeros(1))
    assert [design.row(place) for place in range(30 - len(exact))] == sorted(set(range(30)) - exact)


@attrs.frozen
class Lopsided(pdmp.SubsampledRate):
    """Never draws the last `hidden` rows."""

    hidden: int = 0

    def choose_rows(self, rows, rng, out):
        super().choose_rows(rows - self.hidden, rng, out)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("common", "rare", "order", "hidden"), [(24, 12, 0, 1), (24, 12, 1, 4), (600, 32, 2, 32)]
)
def test_unguarded_batches_are_right_unless_they_are_biased(common, rare, order, hidden):
    target, mean, sd = two_groups(common, rare, 4)

    def error(hidden):
        rate = Lopsided(batch_size=4, control_variate=order, hidden=hidden)
        simulator = attrs.evolve(pdmp.SubsampledZigZag().build(), rate=rate)
        return path_error(simulator, target, mean, sd, 100_000)

    assert error(0) < 4
    assert error(hidden) > 6


@pytest.mark.slow
def test_around_a_bounce_rate():
    target, mean, sd = two_groups(3000, 32, 4)
    rate = pdmp.RefreshRate(pdmp.SubsampledRate(pdmp.BounceRate(), safeguard=True), 1.0)
    simulator = pdmp.PDMPSimulator(
        pdmp.LinearDynamics(), rate, pdmp.RemainderBound(), pdmp.Refresh(pdmp.Reflect())
    )
    assert path_error(simulator, target, mean, sd, 100_000) < 4


def test_rows_out_of_range_are_refused():
    rate = Lopsided(batch_size=3, control_variate=0, hidden=-1000)
    memory = memory_of(rate, Oracle(regression(5, 0), "python"))
    with pytest.raises(pdmp.InputError, match="below `rows`"):
        rate.resample(memory, np.random.default_rng(0))


@pytest.mark.parametrize(
    "options", [{"batch_size": 0}, {"batch_size": 2.5}, {"control_variate": 3}, {"control_variate": "2"}]
)
def test_bad_settings(options):
    with pytest.raises(pdmp.InputError, match=next(iter(options))):
        pdmp.SubsampledRate(**options)


def test_bad_compositions():
    with pytest.raises(pdmp.InputError, match="batch_size is 20, but the data have only 5 rows"):
        memory_of(pdmp.SubsampledRate(), Oracle(regression(5, 0), "python"))
    with pytest.raises(pdmp.CompositionError, match="DataTarget"):
        memory_of(pdmp.SubsampledRate(), oracle_of(pdmp.Target(lambda x: torch.sum(x * x)), [0.0]))
    with pytest.raises(pdmp.CompositionError, match="must go outside"):
        rate = pdmp.SubsampledRate(pdmp.StickyRate(pdmp.CanonicalRate(), 1.0), 2)
        memory_of(rate, Oracle(regression(5, 0), "python"))
    with pytest.raises(pdmp.CompositionError, match="random rates"):
        pdmp.ZigZag(rate=pdmp.SubsampledRate()).build()
