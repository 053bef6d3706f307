"""Targets with several modes, whose masses and evidence are known."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from scipy.special import logsumexp
from torch.distributions import Normal, constraints

import pdmp


class Problem(NamedTuple):
    target: pdmp.Target
    x0: object
    mode_of: Callable  # from the draws to the number of each one's mode
    masses: np.ndarray
    log_evidence: float | None = None


def gaussians(d):
    """Three, with unequal weights and widths. Neighbours are 20 of the larger sd apart."""
    weights, sds = np.array([0.2, 0.5, 0.3]), np.array([0.7, 1.0, 0.85])
    means = np.outer([-20, 0, 20], np.ones(d) / np.sqrt(d)) + 1

    def log_density(x, weights, means, sds):
        return torch.logsumexp(weights.log() + Normal(means, sds[:, None]).log_prob(x).sum(1), 0) + 3

    def mode_of(draws):
        return ((draws["x"][..., None, :] - means) ** 2).sum(-1).argmin(-1)

    return Problem(
        pdmp.Target.from_log_density(log_density, (weights, means, sds)), np.zeros(d), mode_of, weights, 3.0
    )


def labellings():
    y = np.random.default_rng(0).normal(np.repeat([-5.0, 0.0, 5.0], 20))

    def log_density(mu, y):
        return (
            torch.logsumexp(Normal(mu, 1.0).log_prob(y[:, None]), 1).sum()
            + Normal(0.0, 10.0).log_prob(mu).sum()
        )

    def mode_of(draws):
        orders = np.array(list(itertools.permutations(range(3))))
        return (np.argsort(draws["x"])[..., None, :] == orders).all(-1).argmax(-1)

    axis = np.linspace(-1.5, 1.5, 31)
    grid = np.stack(np.meshgrid(axis - 5, axis, axis + 5), -1).reshape(-1, 3)
    logs = logsumexp(stats.norm.logpdf(y[:, None], grid[:, None]), -1).sum(-1) + stats.norm.logpdf(
        grid, 0, 10
    ).sum(-1)
    evidence = logsumexp(logs) + np.log(6 * 0.1**3)
    return Problem(
        pdmp.Target.from_log_density(log_density, (y,)), np.zeros(3), mode_of, np.full(6, 1 / 6), evidence
    )


HOURS = np.array([0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 24])
FLIP_FLOP_PRIOR = np.array([0.0, -1.2, -0.8])  # of the logs of absorption, elimination and volume
FLIP_FLOP_NOISE = 0.1


def log_concentration(x, arrays):
    absorption, elimination = arrays.exp(x[..., :1]), arrays.exp(x[..., 1:2])
    hours = torch.tensor(HOURS) if arrays is torch else HOURS
    curve = (arrays.exp(-elimination * hours) - arrays.exp(-absorption * hours)) / (absorption - elimination)
    return arrays.log(curve) + x[..., :1] - x[..., 2:]


MEASURED = np.random.default_rng(0).normal(log_concentration(np.log([1.2, 0.25, 0.7]), np), FLIP_FLOP_NOISE)


def flip_flop():
    """Absorption and elimination may change places, with another volume."""

    def log_density(x):
        fit = Normal(log_concentration(x, torch), FLIP_FLOP_NOISE).log_prob(torch.tensor(MEASURED))
        return fit.sum() + Normal(torch.tensor(FLIP_FLOP_PRIOR), 1.5).log_prob(x).sum()

    axes = np.linspace(-0.5, 0.9, 57), np.linspace(-1.5, -1.28, 45), np.linspace(-0.75, 0.05, 41)
    grid = np.stack(np.meshgrid(*axes), -1).reshape(-1, 3)
    fit = stats.norm.logpdf(MEASURED, log_concentration(grid, np), FLIP_FLOP_NOISE).sum(-1)
    mirrored = np.c_[grid[:, 1], grid[:, 0], grid[:, 2] + grid[:, 1] - grid[:, 0]]
    logs = np.array(
        [logsumexp(fit + stats.norm.logpdf(x, FLIP_FLOP_PRIOR, 1.5).sum(-1)) for x in (grid, mirrored)]
    )
    evidence = logsumexp(logs) + sum(np.log(axis[1] - axis[0]) for axis in axes)
    return Problem(
        pdmp.Target.from_log_density(log_density),
        FLIP_FLOP_PRIOR,
        lambda draws: draws["x"][..., 0] < draws["x"][..., 1],
        np.exp(logs - logsumexp(logs)),
        evidence,
    )


def sinusoid():
    """Times that are nearly whole numbers hardly tell a frequency from its aliases."""
    rng = np.random.default_rng(1)
    t = np.arange(40) + 0.012 * rng.normal(size=40)
    y = np.sin(2 * np.pi * 0.3 * t + 1) + 0.5 * rng.normal(size=40)

    def log_density(p, t, y):
        phase = 2 * np.pi * p["f"] * t
        mean = p["a"][0] * phase.sin() + p["a"][1] * phase.cos()
        return Normal(mean, 0.5).log_prob(y).sum() + Normal(0.0, 1.0).log_prob(p["a"]).sum()

    grid = np.arange(0.0001, 1.5, 0.0002)
    design = np.stack([wave(2 * np.pi * grid[:, None] * t) for wave in (np.sin, np.cos)], -1)
    precision, pull = np.eye(2) + 4 * design.mT @ design, 4 * y @ design
    logs = (pull * np.linalg.solve(precision, pull[..., None])[..., 0]).sum(-1) / 2 - np.linalg.slogdet(
        precision
    )[1] / 2
    masses = np.bincount((2 * grid).astype(int), np.exp(logs - logsumexp(logs)))
    evidence = logsumexp(logs) + np.log(0.0002) + stats.norm.logpdf(y, 0, 0.5).sum()
    target = pdmp.Target.from_log_density(log_density, (t, y), {"f": constraints.interval(0, 1.5)})
    return Problem(
        target, {"f": 1.0, "a": [0.1, 0.1]}, lambda draws: (2 * draws["f"]).astype(int), masses, evidence
    )


def regression(d):
    """A conjugate one, with its noise unknown."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50, d - 1)) + 0.5
    y = X @ rng.normal(size=d - 1) + rng.normal(size=50)

    def log_density(p, X, y):
        sd = p["precision"] ** -0.5
        prior = (
            torch.distributions.Gamma(2.0, 2.0).log_prob(p["precision"])
            + Normal(0.0, sd).log_prob(p["b"]).sum()
        )
        return prior + Normal(X @ p["b"], sd).log_prob(y).sum()

    evidence = stats.multivariate_t(np.zeros(50), np.eye(50) + X @ X.T, 4).logpdf(y)
    target = pdmp.Target.from_log_density(log_density, (X, y), {"precision": constraints.positive})
    return Problem(
        target,
        {"b": np.zeros(d - 1), "precision": 1},
        lambda draws: 0 * draws["precision"],
        np.ones(1),
        evidence,
    )


PROBLEMS = {
    "Gaussians in 2": lambda: gaussians(2),
    "Gaussians in 10": lambda: gaussians(10),
    "Gaussians in 30": lambda: gaussians(30),
    "labellings": labellings,
    "flip-flop": flip_flop,
    "sinusoid": sinusoid,
    "regression in 3": lambda: regression(3),
    "regression in 30": lambda: regression(30),
}
