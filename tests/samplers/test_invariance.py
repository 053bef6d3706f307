"""Every shipped sampler, against laws that are known exactly or from a long run of another method."""

import itertools

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch.distributions import constraints

import pdmp
from pdmp import gallery
from pdmp.samplers.default import DefaultSampler
from pdmp.testing import assert_invariant, known_targets

PLAIN = [
    pdmp.ZigZag(),
    pdmp.AutomaticZigZag(),
    pdmp.BouncyParticle(),
    pdmp.BouncyParticle(persistence=0.8),
    pdmp.Boomerang(),
    pdmp.ForwardEventChain(),
    pdmp.CoordinateSampler(),
    pdmp.SpeedUpZigZag(),
    pdmp.RandomizedHMC(),
]
STICKY = [pdmp.StickyZigZag(0.7), pdmp.StickyZigZag([0.3, np.inf, 2.0])]
SUBSAMPLED = [
    pdmp.SubsampledZigZag(),
    pytest.param(pdmp.SubsampledZigZag.from_paper(), marks=pytest.mark.slow),
]
SLOW = pytest.mark.slow
COMPOUND = [pdmp.StickyHMC(0.7), pdmp.Tempered()]


def name(value):
    return value.name() if isinstance(value, pdmp.Sampler) else None


def test_no_shipped_sampler_is_left_out():
    exported = [getattr(pdmp, name) for name in pdmp.__all__]
    public = {cls for cls in exported if isinstance(cls, type) and issubclass(cls, pdmp.Sampler)}
    # LocalZigZag needs sparse targets, and has its own file.
    assert public - {pdmp.Sampler, pdmp.Preconditioned, DefaultSampler, pdmp.LocalZigZag} == {
        type(each) for each in (*PLAIN, *STICKY, *COMPOUND, SUBSAMPLED[0])
    }


@pytest.mark.parametrize("sampler", [*PLAIN, *STICKY, *COMPOUND, *SUBSAMPLED], ids=name)
def test_invariant(sampler):
    assert len(assert_invariant(sampler, seed=1, engine="compiled").runs) == 4


@SLOW
@pytest.mark.parametrize("dimension", [1, 2, 8])
@pytest.mark.parametrize("sampler", [*PLAIN, STICKY[0]], ids=name)
def test_invariant_in_other_dimensions(sampler, dimension):
    assert len(assert_invariant(sampler, known_targets(dimension), seed=2, runs=10_000).runs) == 4


def dugongs_errors(sampler, target, x0, ess=5000):
    """Of each mean and sd, in standard errors. The reference has a million draws, and is rounded."""
    problem = gallery.dugongs()
    table = pdmp.sample(
        target, x0, sampler=sampler, stop=pdmp.Stop(ess=ess), seed=1, engine="compiled"
    ).summary()
    rounding = np.array([5e-5, 5e-5, 5e-4, 5e-4])
    reference = 0.002 * problem.sd
    return [
        (np.abs(table[moment] - getattr(problem, moment)) - rounding)
        / np.hypot(table[f"mcse_{moment}"], reference)
        for moment in ("mean", "sd")
    ]


@pytest.mark.parametrize("sampler", PLAIN, ids=name)
def test_matches_the_dugongs_reference(sampler):
    problem = gallery.dugongs()
    assert np.max(dugongs_errors(sampler, problem.target, problem.x0)) < 4


@SLOW
def test_subsampling_matches_the_dugongs_reference():
    problem = gallery.dugongs()
    none = torch.zeros(0, dtype=torch.float64)

    def rows(x, age, length):
        growth = x[0].exp() - x[1].exp() * (age * x[2].sigmoid().log()).exp()
        return 0.5 * ((length - growth) / x[3].exp()) ** 2 + x[3]

    target = pdmp.DataTarget(rows, problem.target.args, lambda x: problem.target.potential(x, none, none))
    # With so few rows it would otherwise decline to subsample.
    sampler = pdmp.SubsampledZigZag(rate=pdmp.SubsampledRate(batch_size=20, safeguard=True), automatic=False)
    assert np.max(dugongs_errors(sampler, target, problem.x0, ess=1000)) < 4


def test_the_dugongs_reference_rejects_a_tempered_posterior():
    problem = gallery.dugongs()
    tempered = pdmp.Target(lambda x, *data: 1.2 * problem.target.potential(x, *data), problem.target.args)
    assert np.max(dugongs_errors(pdmp.ZigZag(), tempered, problem.x0)) > 6


def regression(scales):
    rng = np.random.default_rng(3)
    design = rng.standard_normal((30, 4))
    design[:, 1] += 0.8 * design[:, 0]
    return design * scales, design @ [0.5, 0.0, 0.3, 0.0] + rng.standard_normal(30)


def enumerate_inclusion(design, y, slab, weights, sigmas, log_prior):
    """Sum the evidence over all models, and over a grid of the noise's sd."""
    models = np.array(list(itertools.product([False, True], repeat=design.shape[1])))
    evidence = []
    for model in models:
        values, vectors = np.linalg.eigh((design * slab)[:, model] @ (design * slab)[:, model].T)
        terms = stats.norm.logpdf(y @ vectors, 0.0, np.sqrt(values + sigmas[:, None] ** 2)).sum(axis=1)
        evidence.append(
            special.logsumexp(terms + log_prior) + np.log(np.where(model, weights, 1 - weights)).sum()
        )
    return special.softmax(evidence) @ models


def kappa(weights, slab):
    return weights / (1 - weights) * stats.norm.pdf(0.0, 0.0, slab)


def inclusion_errors(result, name, exact):
    included = (result.draws[name] != 0).astype(float)
    np.testing.assert_allclose(result.inclusion_probabilities[name], included.mean(axis=(0, 1)), atol=0.01)
    return np.abs(result.inclusion_probabilities[name] - exact) / pdmp.diagnostics.mcse_mean(included)


def known_noise(beta, design, y, slab):
    return 0.5 * ((y - design @ beta) ** 2).sum() + 0.5 * ((beta / slab) ** 2).sum()


def unknown_noise(p, design, y, slab):
    fit = torch.distributions.Normal(design @ p["beta"], p["sigma"]).log_prob(y).sum()
    return 0.5 * ((p["beta"] / slab) ** 2).sum() + p["sigma"] - fit


WEIGHTS = np.array([0.3, 0.5, 0.5, 0.7])
LONG = pdmp.Stop(events=200_000)
SCALES = pytest.mark.parametrize(
    "scales", [np.ones(4), np.array([1e3, 1.0, 1e-3, 30.0])], ids=["unit", "bad"]
)


@SCALES
def test_inclusion_probabilities_match_enumeration(scales):
    design, y = regression(scales)
    slab = 1 / scales
    exact = enumerate_inclusion(design, y, slab, WEIGHTS, np.ones(1), 0.0)
    target = pdmp.Target(known_noise, (design, y, slab))
    right, wrong = (
        pdmp.sample(
            target, np.zeros(4), sampler=pdmp.StickyZigZag(factor * kappa(WEIGHTS, slab)), stop=LONG, seed=1
        )
        for factor in (1.0, 1.2)
    )
    assert inclusion_errors(right, "x", exact).max() < 4
    assert inclusion_errors(wrong, "x", exact).max() > 6


@SCALES
def test_inclusion_with_kappa_by_name_and_a_constrained_sigma(scales):
    design, y = regression(scales)
    slab = 1 / scales
    sigmas = np.linspace(0.3, 4.0, 500)
    exact = enumerate_inclusion(design, y, slab, WEIGHTS, sigmas, -sigmas)
    target = pdmp.Target(unknown_noise, (design, y, slab), support={"sigma": constraints.positive})
    sampler = pdmp.StickyZigZag({"beta": kappa(WEIGHTS, slab)})
    result = pdmp.sample(target, {"sigma": 1.0, "beta": np.zeros(4)}, sampler=sampler, stop=LONG, seed=1)
    assert inclusion_errors(result, "beta", exact).max() < 4
    assert result.inclusion_probabilities["sigma"] == 1.0
    assert not (result.draws["sigma"] == 1.0).any()  # which is zero on the unconstrained scale
