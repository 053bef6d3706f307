"""A regression that each front end's tests write in their own language, with its exact posterior and LOO.

beta ~ normal(0, 2), sigma ~ half-normal(1), and y ~ normal(beta[0] + beta[1] x, sigma).
"""

import functools

import arviz
import numpy as np
import pytest
from scipy import special, stats

import pdmp

X = np.linspace(-1.0, 2.0, 30)
Y = np.random.default_rng(3).normal(1.0 + 2.0 * X, 0.7)
ESS = 4000
STOP = pdmp.Stop(ess=ESS)
SIGMAS = np.linspace(0.2, 2.5, 400)


def log_evidence(rows):
    """For each sigma on the grid, with beta integrated out."""
    design = np.column_stack([np.ones(len(X)), X])[rows]
    laws = (stats.multivariate_normal(cov=4 * design @ design.T + s**2 * np.eye(len(design))) for s in SIGMAS)
    return np.array([law.logpdf(Y[rows]) for law in laws]) - SIGMAS**2 / 2


@functools.cache
def exact():
    """The means of beta and sigma, and the sum of the leave-one-out log densities."""
    whole = log_evidence(slice(None))
    weights = special.softmax(whole)
    design = np.column_stack([np.ones(len(X)), X])
    means = [np.linalg.solve(design.T @ design + s**2 / 4 * np.eye(2), design.T @ Y) for s in SIGMAS]
    without = [special.logsumexp(log_evidence(np.arange(len(X)) != i)) for i in range(len(X))]
    return {"beta": weights @ means, "sigma": weights @ SIGMAS}, np.sum(special.logsumexp(whole) - without)


def assert_right(result, target, observed, **options):
    means, elpd = exact()
    for name, mean in means.items():
        draws = result.draws[name]
        assert (np.abs(draws.mean(axis=(0, 1)) - mean) < 4 * draws.std(axis=(0, 1)) / np.sqrt(ESS)).all()
    exported = result.to_arviz(target, **options)
    loo = arviz.loo(exported, var_name=observed)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(elpd, abs=0.3)
    assert np.isfinite(exported.sample_stats["lp"]).all()
    return exported
