"""Tall models whose posteriors are known exactly, and a check against them."""

import numpy as np
from scipy import special

import pdmp
from examples.tall_data import logistic_rows
from pdmp import diagnostics
from pdmp.density.oracle import Oracle


def two_groups(common, rare, rare_successes, unit=1.0):
    """A logistic regression on one indicator, with flat priors. The rare group's rows come last.

    Each group's probability is Beta(successes, failures), so its logit has polygamma moments. Returns the
    target and the exact mean and sd.
    """
    counts = np.array([[common // 4, common - common // 4], [rare_successes, rare - rare_successes]])
    outcome = np.repeat([1.0, 0.0, 1.0, 0.0], counts.ravel())
    np.random.default_rng(0).shuffle(outcome[:common])
    covariates = np.column_stack([np.ones(common + rare), unit * (np.arange(common + rare) >= common)])
    means, variances = special.digamma(counts) @ [1, -1], special.polygamma(1, counts).sum(axis=1)
    mean, sd = [means[0], (means[1] - means[0]) / unit], np.sqrt([variances[0], variances.sum() / unit**2])
    return pdmp.DataTarget(logistic_rows, (covariates, outcome)), np.array(mean), sd


def logistic_data(rows, dimension, seed=0):
    """Covariates with an intercept, outcomes, and the coefficients that made them."""
    rng = np.random.default_rng(seed)
    covariates, beta = rng.standard_normal((rows, dimension)), rng.normal(0.0, dimension**-0.5, dimension)
    covariates[:, 0] = 1.0
    return covariates, (rng.logistic(size=rows) < covariates @ beta) * 1.0, beta


def oracle_of(target, x0):
    return Oracle(target.bind(x0), "python")


def worst_error(draws, mean, sd):
    """The largest error of a mean or an sd, in Monte Carlo standard errors. `draws` is (chain, draw, d)."""
    of_means = (draws.mean(axis=(0, 1)) - mean) / diagnostics.mcse_mean(draws)
    of_sds = (draws.std(axis=(0, 1)) - sd) / diagnostics.mcse_sd(draws)
    return np.abs([of_means, of_sds]).max()


def path_error(simulator, target, mean, sd, events):
    path = simulator.run(target, mean, pdmp.Stop(events=events), seed=1, engine="compiled")
    return worst_error(path.discretize(min(events, 20_000))[None], mean, sd)
