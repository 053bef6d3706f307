"""Posteriors of posteriordb, and models of its harder kinds on generated data, written as a user would.

A builder returns the target, a naive start, and a function that takes `result.draws` to arrays of shape
(chain, draw) under posteriordb's names, which count from one. The builders in `POSTERIORS` take the data that
`load_data` reads. Those in `SYNTHETIC` take the data that `synthetic_data` makes, and make them by default.
"""

import functools
import json
import zipfile
from pathlib import Path

import numpy as np
import torch
from torch.distributions import (
    Beta,
    Cauchy,
    Gamma,
    HalfCauchy,
    HalfNormal,
    LKJCholesky,
    MultivariateNormal,
    Normal,
    Poisson,
    constraints,
)

from pdmp.targets import Target, ordered

positive = constraints.positive


def _read_zipped(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read(path.stem))


def load_data(folder, posterior):
    """Read the data of a posterior, such as "arK-arK", from a posteriordb folder."""
    return _read_zipped(Path(folder) / "data" / "data" / f"{posterior.partition('-')[0]}.json.zip")


def load_reference(folder, posterior):
    """Read the reference draws of a posterior, as {name: array (chain, draw)}."""
    chains = _read_zipped(Path(folder) / "reference_posteriors" / "draws" / "draws" / f"{posterior}.json.zip")
    return {name: np.array([chain[name] for chain in chains]) for name in chains[0]}


def by_element(draws):
    """Split each parameter into its elements, named as Stan names them."""
    return {
        name + (f"[{','.join(str(i + 1) for i in index)}]" if index else ""): values[(..., *index)]
        for name, values in draws.items()
        for index in np.ndindex(values.shape[2:])
    }


def eight_schools(data):
    def log_density(p, y, sigma):
        prior = Normal(0, 1).log_prob(p["z"]).sum() + Normal(0, 5).log_prob(p["mu"])
        prior = prior + HalfCauchy(5).log_prob(p["tau"])
        return prior + Normal(p["mu"] + p["tau"] * p["z"], sigma).log_prob(y).sum()

    def report(draws):
        theta = draws["mu"][..., None] + draws["tau"][..., None] * draws["z"]
        return by_element({"theta": theta, "mu": draws["mu"], "tau": draws["tau"]})

    target = Target.from_log_density(log_density, (data["y"], data["sigma"]), {"tau": positive})
    return target, {"z": np.zeros(data["J"]), "mu": 0, "tau": 1}, report


def kidiq(data):
    def log_density(p, score, iq):
        fit = Normal(p["beta"][0] + p["beta"][1] * iq, p["sigma"])
        return fit.log_prob(score).sum() + Cauchy(0, 2.5).log_prob(p["sigma"])

    target = Target.from_log_density(log_density, (data["kid_score"], data["mom_iq"]), {"sigma": positive})
    return target, {"beta": [0, 0], "sigma": 1}, by_element


def autoregression(data):
    def log_density(p, lagged, y):
        prior = Normal(0, 10).log_prob(p["alpha"]) + Normal(0, 10).log_prob(p["beta"]).sum()
        prior = prior + Cauchy(0, 2.5).log_prob(p["sigma"])
        return prior + Normal(p["alpha"] + lagged @ p["beta"], p["sigma"]).log_prob(y).sum()

    order, y = data["K"], np.array(data["y"])
    lagged = np.column_stack([y[order - lag : -lag] for lag in range(1, order + 1)])
    target = Target.from_log_density(log_density, (lagged, y[order:]), {"sigma": positive})
    return target, {"alpha": 0, "beta": np.zeros(order), "sigma": 1}, by_element


def gaussian_mixture(data):
    def log_density(p, y):
        first = p["theta"].log() + Normal(p["mu"][0], p["sigma"][0]).log_prob(y)
        second = torch.log1p(-p["theta"]) + Normal(p["mu"][1], p["sigma"][1]).log_prob(y)
        prior = Normal(0, 2).log_prob(p["mu"]).sum() + Normal(0, 2).log_prob(p["sigma"]).sum()
        return prior + Beta(5, 5).log_prob(p["theta"]) + torch.logaddexp(first, second).sum()

    support = {"mu": ordered, "sigma": positive, "theta": constraints.unit_interval}
    target = Target.from_log_density(log_density, (data["y"],), support)
    return target, {"mu": [0, 1], "sigma": [1, 1], "theta": 0.5}, by_element


def linear_regression(data):
    def log_density(p, X, y):
        prior = Normal(0, 10).log_prob(p["beta"]).sum() + Normal(0, 10).log_prob(p["sigma"])
        return prior + Normal(X @ p["beta"], p["sigma"]).log_prob(y).sum()

    target = Target.from_log_density(log_density, (data["X"], data["y"]), {"sigma": positive})
    return target, {"beta": np.zeros(data["D"]), "sigma": 1}, by_element


def _kernel(p, x, diagonal):
    distance = (x[:, None] - x[None, :]) / p["rho"]
    return p["alpha"] ** 2 * torch.exp(-0.5 * distance**2) + diagonal * torch.eye(len(x))


def _kernel_prior(p):
    return Gamma(25, 4).log_prob(p["rho"]) + HalfNormal(2).log_prob(p["alpha"])


def gp_regression(data):
    def log_density(p, x, y):
        factor = torch.linalg.cholesky(_kernel(p, x, p["sigma"]))
        fit = MultivariateNormal(torch.zeros(len(x)), scale_tril=factor)
        return fit.log_prob(y) + _kernel_prior(p) + HalfNormal(1).log_prob(p["sigma"])

    x0 = {"rho": 1, "alpha": 1, "sigma": 1}
    target = Target.from_log_density(log_density, (data["x"], data["y"]), dict.fromkeys(x0, positive))
    return target, x0, by_element


POSTERIORS = {
    "eight_schools-eight_schools_noncentered": eight_schools,
    "kidiq-kidscore_momiq": kidiq,
    "arK-arK": autoregression,
    "low_dim_gauss_mix-low_dim_gauss_mix": gaussian_mixture,
    "sblrc-blr": linear_regression,
    "gp_pois_regr-gp_regr": gp_regression,
}

SYNTHETIC = {}
_GENERATORS = {}


def synthetic_data(name, seed=0):
    """Generate the data of one of the models in `SYNTHETIC`."""
    return _GENERATORS[name](np.random.default_rng(seed))


def _generated_by(generate):
    def register(build):
        @functools.wraps(build)
        def builder(data=None):
            return build(synthetic_data(build.__name__) if data is None else data)

        SYNTHETIC[build.__name__], _GENERATORS[build.__name__] = builder, generate
        return builder

    return register


def _garch_data(rng):
    variance, y = 0.25, []
    for shock in rng.standard_normal(200):
        y.append(5.0 + np.sqrt(variance) * shock)
        variance = 1.5 + 0.55 * (y[-1] - 5.0) ** 2 + 0.3 * variance
    return {"y": y, "sigma1": 0.5}


@_generated_by(_garch_data)
def garch11(data):
    """GARCH(1, 1) with flat priors. The bound beta1 < 1 - alpha1 is kept by sampling beta1's share of it."""

    def log_density(p, y, sigma1):
        beta1 = p["share"] * (1 - p["alpha1"])
        sigma = [torch.tensor(sigma1)]
        for t in range(1, len(y)):
            news = p["alpha1"] * (y[t - 1] - p["mu"]) ** 2
            sigma.append(torch.sqrt(p["alpha0"] + news + beta1 * sigma[-1] ** 2))
        return Normal(p["mu"], torch.stack(sigma)).log_prob(y).sum() + torch.log1p(-p["alpha1"])

    def report(draws):
        kept = {name: draws[name] for name in ("mu", "alpha0", "alpha1")}
        return kept | {"beta1": draws["share"] * (1 - draws["alpha1"])}

    support = {"alpha0": positive, "alpha1": constraints.unit_interval, "share": constraints.unit_interval}
    target = Target.from_log_density(log_density, (data["y"], data["sigma1"]), support)
    return target, {"mu": 0, "alpha0": 1, "alpha1": 0.5, "share": 0.5}, report


def _arma_data(rng):
    errors, y = rng.normal(0.0, 0.17, 201), [0.0]
    for t in range(1, 201):
        y.append(0.95 * y[-1] - 0.05 * errors[t - 1] + errors[t])
    return {"y": y[1:]}


@_generated_by(_arma_data)
def arma11(data):
    """ARMA(1, 1), whose recursion explodes where |theta| > 1."""

    def log_density(p, y):
        errors = [y[0] - p["mu"] - p["phi"] * p["mu"]]
        for t in range(1, len(y)):
            errors.append(y[t] - (p["mu"] + p["phi"] * y[t - 1] + p["theta"] * errors[-1]))
        prior = Normal(0, 10).log_prob(p["mu"]) + HalfCauchy(2.5).log_prob(p["sigma"])
        prior = prior + Normal(0, 2).log_prob(p["phi"]) + Normal(0, 2).log_prob(p["theta"])
        return prior + Normal(0, p["sigma"]).log_prob(torch.stack(errors)).sum()

    target = Target.from_log_density(log_density, (data["y"],), {"sigma": positive})
    return target, {"mu": 0, "phi": 0, "theta": 0, "sigma": 1}, by_element


def _hmm_data(rng):
    state, y = 0, []
    for _ in range(100):
        y.append(rng.normal((3.0, 9.0)[state], 1.0))
        state = int(rng.random() < (0.3, 0.9)[state])
    return {"y": y}


@_generated_by(_hmm_data)
def hmm(data):
    """A hidden Markov model with two Gaussian states, summed out by the forward algorithm."""

    def log_density(p, y):
        emission = Normal(p["mu"], 1).log_prob(y[:, None])
        log_transition, forward = p["transition"].log(), emission[0]
        for t in range(1, len(y)):
            forward = torch.logsumexp(forward[:, None] + log_transition, 0) + emission[t]
        return torch.logsumexp(forward, 0) + Normal(torch.tensor([3.0, 10.0]), 1).log_prob(p["mu"]).sum()

    support = {"transition": constraints.simplex, "mu": ordered}
    target = Target.from_log_density(log_density, (data["y"],), support)
    return target, {"transition": np.full((2, 2), 0.5), "mu": [0, 1]}, by_element


def _gp_poisson_data(rng):
    x = np.linspace(-10.0, 10.0, 11)
    return {"x": x, "k": rng.poisson(np.exp(3.0 + 1.3 * np.sin(x / 3.0)))}


@_generated_by(_gp_poisson_data)
def gp_poisson(data):
    """Poisson counts on a non-centred latent Gaussian process, whose kernel is nearly singular."""

    def log_density(p, x, k):
        f = torch.linalg.cholesky(_kernel(p, x, 1e-10)) @ p["z"]
        return Poisson(f.exp()).log_prob(k).sum() + Normal(0, 1).log_prob(p["z"]).sum() + _kernel_prior(p)

    support = {"rho": positive, "alpha": positive}
    target = Target.from_log_density(log_density, (data["x"], data["k"]), support)
    return target, {"rho": 1, "alpha": 1, "z": np.zeros(len(data["x"]))}, by_element


def _radon_data(rng):
    county = rng.choice(85, size=919, p=rng.dirichlet(np.ones(85)))
    floor = (rng.random(919) < 0.17).astype(int)
    y = rng.normal(rng.normal(1.5, 0.33, 85)[county] - 0.7 * floor, 0.75)
    return {"J": 85, "county": county, "floor": floor, "y": y}


@_generated_by(_radon_data)
def radon(data):
    """A centred varying-intercept regression on groups of very unequal size."""

    def log_density(p, county, floor, y):
        prior = Normal(0, 10).log_prob(p["mu"]) + Normal(0, 10).log_prob(p["beta"])
        prior = prior + HalfNormal(1).log_prob(p["tau"]) + HalfNormal(1).log_prob(p["sigma"])
        prior = prior + Normal(p["mu"], p["tau"]).log_prob(p["alpha"]).sum()
        return prior + Normal(p["alpha"][county] + p["beta"] * floor, p["sigma"]).log_prob(y).sum()

    columns = data["county"], data["floor"], data["y"]
    target = Target.from_log_density(log_density, columns, {"tau": positive, "sigma": positive})
    return target, {"alpha": np.zeros(data["J"]), "beta": 0, "mu": 0, "tau": 1, "sigma": 1}, by_element


def _lkj_data(rng):
    correlation = np.array([[1.0, 0.7, -0.3], [0.7, 1.0, 0.1], [-0.3, 0.1, 1.0]])
    return {"y": rng.multivariate_normal(np.zeros(3), correlation, 100) * [1.0, 3.0, 0.3] + [1.0, -2.0, 0.0]}


@_generated_by(_lkj_data)
def lkj(data):
    """A multivariate Gaussian with an LKJ prior on its correlations."""

    def log_density(p, y):
        prior = Normal(0, 10).log_prob(p["mu"]).sum() + HalfCauchy(2.5).log_prob(p["scale"]).sum()
        prior = prior + LKJCholesky(y.shape[1], 2.0).log_prob(p["factor"])
        fit = MultivariateNormal(p["mu"], scale_tril=p["scale"][:, None] * p["factor"])
        return prior + fit.log_prob(y).sum()

    def report(draws):
        correlation = draws["factor"] @ draws["factor"].swapaxes(-1, -2)
        free = {f"corr[{i + 1},{j + 1}]": correlation[..., i, j] for i in range(size) for j in range(i)}
        return by_element({"mu": draws["mu"], "scale": draws["scale"]}) | free

    size = np.shape(data["y"])[1]
    support = {"scale": positive, "factor": constraints.corr_cholesky}
    target = Target.from_log_density(log_density, (data["y"],), support)
    return target, {"mu": np.zeros(size), "scale": np.ones(size), "factor": np.eye(size)}, report


def _earnings_data(rng):
    male = (rng.random(1192) < 0.42).astype(int)
    height = np.round(rng.normal(64.5 + 5.5 * male, 2.7))
    mean = -10_000.0 + 400.0 * height - 15_000.0 * male + 350.0 * height * male
    return {"earn": rng.normal(mean, 18_000.0), "height": height, "male": male}


@_generated_by(_earnings_data)
def earnings(data):
    """A regression with an interaction on raw scales, with flat priors: coefficients near 1e4."""

    def log_density(p, earn, height, male):
        b = p["beta"]
        mean = b[0] + b[1] * height + b[2] * male + b[3] * height * male
        return Normal(mean, p["sigma"]).log_prob(earn).sum()

    columns = data["earn"], data["height"], data["male"]
    target = Target.from_log_density(log_density, columns, {"sigma": positive})
    return target, {"beta": np.zeros(4), "sigma": 1}, by_element
