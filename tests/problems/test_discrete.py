"""Discrete parameters, against sums over their values."""

import itertools

import attrs
import numpy as np
import pytest
import torch
from scipy import special, stats
from torch.distributions import Bernoulli, Binomial, Categorical, Exponential, Normal, Poisson, constraints

import pdmp
from examples.research.gibbs_zigzag import GibbsZigZag, UpdateHeld
from pdmp.diagnostics import mcse_mean
from tests.inference.long_runs import assert_same, run

slow = pytest.mark.slow
COUNTS = np.array([4.0, 5, 3, 6, 4, 2, 3, 1, 0, 2, 1, 1])


def fit(log_density, x0, support, args=(), held=(), **options):
    target = pdmp.Target.from_log_density(log_density, args=args, support=support)
    result = pdmp.sample(target, x0, sampler=GibbsZigZag(held), stop=pdmp.Stop(ess=4000), seed=1, **options)
    assert result.engine == "compiled"
    return result.draws


def assert_mean(values, exact):
    values = np.asarray(values, float)
    assert (np.abs(values.mean(axis=(0, 1)) - exact) < 4 * mcse_mean(values)).all()


def change_point(p, counts):
    rate = torch.where(torch.arange(len(counts)) < p["change"], p["rates"][0], p["rates"][1])
    return Poisson(rate).log_prob(counts).sum() + Exponential(1.0).log_prob(p["rates"]).sum()


CHANGE_SUPPORT = {"change": constraints.integer_interval(1, 11), "rates": constraints.positive}
CHANGE = pdmp.Target.from_log_density(change_point, args=(COUNTS,), support=CHANGE_SUPPORT)
CHANGE_START = {"change": 3, "rates": np.ones(2)}


@pytest.mark.parametrize("held", [(), ("rates[1]",)])
def test_a_change_point(held):
    draws = fit(change_point, CHANGE_START, CHANGE_SUPPORT, (COUNTS,), held)
    values = np.arange(1, 12)
    shapes = 1.0 + np.array([[COUNTS[:k].sum(), COUNTS[k:].sum()] for k in values])
    rates = 1.0 + np.column_stack([values, 12 - values])
    weights = special.softmax((special.gammaln(shapes) - shapes * np.log(rates)).sum(axis=1))
    assert set(np.unique(draws["change"])) <= set(values)
    assert_mean(draws["change"][..., None] <= values[4:8], np.cumsum(weights)[4:8])
    assert_mean(draws["rates"], weights @ (shapes / rates))


def test_the_labels_of_a_mixture_index_its_means():
    y = np.array([-1.5, -0.2, 0.4, 1.8])
    prior_means = np.array([-1.0, 0.0, 1.0])
    shares = np.array([0.5, 0.2, 0.3])

    def log_density(p, y, prior_means, shares):
        prior = Normal(prior_means, 1.0).log_prob(p["mu"]).sum() + Categorical(shares).log_prob(p["z"]).sum()
        return prior + Normal(p["mu"][p["z"].long()], 1.0).log_prob(y).sum()

    support = {"z": constraints.integer_interval(0, 2)}
    draws = fit(log_density, {"z": np.zeros(4), "mu": np.zeros(3)}, support, (y, prior_means, shares))
    labels = np.array(list(itertools.product(range(3), repeat=4)))
    logs = [
        stats.multivariate_normal(prior_means[z], np.eye(4) + (z[:, None] == z)).logpdf(y) for z in labels
    ]
    weights = special.softmax(logs + np.log(shares)[labels].sum(axis=1))
    assert_mean(draws["z"] == 0, weights @ (labels == 0))
    assert_mean(draws["z"] == 2, weights @ (labels == 2))


def test_the_size_of_a_population_has_no_upper_bound():
    caught = np.array([3.0, 5.0, 4.0])

    def log_density(p, caught):
        return Poisson(8.0).log_prob(p["size"]) + Binomial(p["size"], p["chance"]).log_prob(caught).sum()

    support = {"size": constraints.nonnegative_integer, "chance": constraints.unit_interval}
    draws = fit(log_density, {"size": 8, "chance": 0.5}, support, (caught,))
    sizes = np.arange(5, 60)
    logs = stats.poisson(8.0).logpmf(sizes) + np.log(special.comb(sizes[:, None], caught)).sum(axis=1)
    weights = special.softmax(logs + special.betaln(13.0, 3 * sizes - 11.0))
    assert draws["size"].min() == 5
    assert_mean(draws["size"], weights @ sizes)
    assert_mean(draws["chance"], weights @ (13.0 / (3 * sizes + 2.0)))


@slow
def test_a_wall_that_a_discrete_parameter_moves():
    def log_density(p):
        inside = Normal(0.0, 1.0).log_prob(p["x"]) + Bernoulli(0.7).log_prob(p["k"])
        return torch.where(p["x"] > p["k"] - 0.5, inside, -torch.inf)

    draws = fit(log_density, {"x": 1.0, "k": 0}, {"k": constraints.boolean})
    masses = np.array([0.3, 0.7]) * stats.norm.sf([-0.5, 0.5])
    assert_mean(draws["k"], masses[1] / masses.sum())
    assert_mean(draws["x"], stats.norm.pdf(0.5) / masses.sum())


def test_a_model_with_only_discrete_parameters():
    chances = np.array([0.2, 0.6])
    support = {"k": constraints.boolean}
    draws = fit(lambda p, q: Bernoulli(q).log_prob(p["k"]).sum(), {"k": np.zeros(2)}, support, (chances,))
    assert_mean(draws["k"], chances)


def test_a_checkpoint_extends_exactly(tmp_path):
    options = {"sampler": GibbsZigZag(("rates[0]",))}
    expected = run(CHANGE, CHANGE_START, stop=pdmp.Stop(events=3000), **options)
    for events in (1000, 3000):
        found = run(
            CHANGE, CHANGE_START, stop=pdmp.Stop(events=events), checkpoint=tmp_path / "run", **options
        )
    assert_same(found, expected)


def test_a_path_holds_them_still_between_updates():
    path = GibbsZigZag().build().run(CHANGE, CHANGE_START, pdmp.Stop(events=300), seed=1)
    changes = path.discretize(1000)[:, 0]
    assert (changes == changes.round()).all()
    assert set(path.kinds[1:][np.diff(path.positions[:, 0]) != 0]) == {pdmp.REFRESH}


@pytest.mark.parametrize("sampler", [None, pdmp.ZigZag(), pdmp.Tempered(), pdmp.LocalZigZag()], ids=repr)
def test_a_sampler_of_continuous_parameters_is_refused(sampler):
    with pytest.raises(pdmp.InputError, match=r"'change' is discrete.*logsumexp"):
        pdmp.sample(CHANGE, CHANGE_START, sampler=sampler)


def test_a_flow_that_moves_one_is_refused():
    drifting = attrs.evolve(GibbsZigZag().build(), dynamics=pdmp.LinearDynamics())
    assert isinstance(drifting.kernel, UpdateHeld)
    with pytest.raises(pdmp.CompositionError, match="'change' is discrete, but the sampler has moved it"):
        drifting.run(CHANGE, CHANGE_START, pdmp.Stop(events=50), seed=1, engine="python")


@pytest.mark.parametrize(
    ("support", "start", "message"),
    [
        (constraints.integer_interval(0, 3), 1.5, "outside the support"),
        (constraints.integer_interval(0, 3), 4, "outside the support"),
        (constraints.integer_interval(3, 0), 1, "lower first"),
        (constraints.integer_interval(0.5, 3), 1, "whole numbers"),
        (constraints.one_hot, [0, 1], "range of whole numbers"),
    ],
)
def test_bad_supports_and_starts_are_refused(support, start, message):
    with pytest.raises(pdmp.InputError, match=message):
        pdmp.Target(lambda p: p["k"].sum(), support={"k": support}).bind({"k": start})


def test_bad_names_are_refused():
    with pytest.raises(pdmp.InputError, match="held takes names"):
        pdmp.HeldDynamics([0])
    with pytest.raises(pdmp.CompositionError, match=r"no parameter or coordinate 'rate'.*'change', 'rates'"):
        pdmp.sample(CHANGE, CHANGE_START, sampler=GibbsZigZag(("rate",)))
