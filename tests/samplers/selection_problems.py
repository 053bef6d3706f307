"""Linear models whose inclusion probabilities are known, by listing every model."""

import itertools

import numpy as np
import torch
from scipy.special import betaln, logsumexp
from torch.distributions import Beta, Normal, constraints

import pdmp

ROWS = 60
SLAB = 3.0
INCLUSION = 0.2
BETA = 1.0, 4.0
KINDS = ("beta prior", "slab times sigma", "correlated", "3 to 5 errors", "uncentred")


def data(kind, seed, predictors):
    rng = np.random.default_rng(seed)
    shared = {"correlated": 0.95}.get(kind, 0.2)
    X = np.sqrt(1 - shared) * rng.normal(size=(ROWS, predictors)) + np.sqrt(shared) * rng.normal(
        size=(ROWS, 1)
    )
    errors = [3.0, -4.0, 5.0, 3.5] if kind == "3 to 5 errors" else [6.0, -3.0, 4.0]
    b = np.zeros(predictors)
    b[: len(errors)] = np.array(errors) / np.sqrt(ROWS * (1 - shared))
    y = X @ b + rng.normal(size=ROWS)
    if kind == "uncentred":
        X = (X + 20) * np.geomspace(1, 1000, predictors)
    return X, y


def known_noise(p, X, y):
    return 0.5 * ((y - p["a"] - X @ p["b"]) ** 2).sum() + 0.5 * (p["a"] / 100) ** 2


def unknown_noise(p, X, y):
    return -Normal(X @ p["b"], p["sigma"]).log_prob(y).sum() + p["sigma"].log()


def problem(kind, seed, predictors=12):
    """The target, a start, the models as rows, and the exact probability of each."""
    X, y = data(kind, seed, predictors)
    models = np.array(list(itertools.product([False, True], repeat=predictors)))
    sizes = models.sum(axis=1)
    slab = {"3 to 5 errors": 100.0}.get(kind, SLAB) / (
        np.geomspace(1, 1000, predictors) if kind == "uncentred" else np.ones(predictors)
    )
    if kind == "beta prior":
        inclusion, logs = Beta(*BETA), betaln(BETA[0] + sizes, BETA[1] + predictors - sizes)
    else:
        inclusion, logs = INCLUSION, sizes * np.log(INCLUSION / (1 - INCLUSION))
    has_sigma = kind == "slab times sigma"
    for k, model in enumerate(models):
        design = (X * slab)[:, model] if has_sigma else np.c_[(X * slab)[:, model], np.full(ROWS, 100.0)]
        precision = np.eye(design.shape[1]) + design.T @ design
        squares = y @ y - y @ design @ np.linalg.solve(precision, design.T @ y)
        logs[k] -= 0.5 * np.linalg.slogdet(precision)[1] + (
            ROWS / 2 * np.log(squares) if has_sigma else squares / 2
        )
    if has_sigma:
        target = pdmp.Target(unknown_noise, (X, y), {"sigma": constraints.positive})
        prior, x0 = pdmp.SpikeAndSlab(lambda p: Normal(0.0, SLAB * p["sigma"]), inclusion), {"sigma": 1.0}
    else:
        target = pdmp.Target(known_noise, (X, y))
        prior, x0 = pdmp.SpikeAndSlab(Normal(0.0, torch.tensor(slab)), inclusion), {"a": 0.0}
    return (
        target.with_prior(b=prior),
        x0 | {"b": np.zeros(predictors)},
        models,
        np.exp(logs - logsumexp(logs)),
    )
