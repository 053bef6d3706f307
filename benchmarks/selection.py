"""Variable selection against an add-delete-swap sampler that is written for each model, in Numba.

python -m benchmarks.selection CLONE [--seeds N] [--only PART]

CLONE is a clone of posteriordb, for the ovarian data. A cost is the time on one core of the shortest run,
among lengths that grow by half, whose four chains agree on every inclusion to 0.05. Warm-up counts, and
compiling does not. "Apart" is the largest difference between the two methods' inclusions.
"""

import argparse
import functools
import time
import warnings

import numba
import numpy as np
from torch.distributions import Bernoulli, Normal, constraints

import pdmp
from benchmarks.common import hardware
from pdmp.frontends.stan.posteriordb import Database

AGREEMENT = 0.05
GROWTH = 1.5
EXPECTED = 5  # the prior mean of the model's size
SLAB = 1.0  # its sd, in units of the noise if the model has any
INTERCEPT = 5.0  # its prior sd
BURN_IN = 0.1


@numba.njit
def _logistic_fit(eta, y):
    total = 0.0
    for i in range(len(y)):
        total += y[i] * eta[i] - max(eta[i], 0.0) - np.log1p(np.exp(-abs(eta[i])))
    return total


@numba.njit
def _propose_sets(rng, order, k, log_odds):
    """The places in `order` to drop and to add, or -1, and the log ratio of priors and proposals."""
    p = len(order)
    move = rng.integers(0, 3)
    out = rng.integers(0, k) if move > 0 and k > 0 else -1
    new = rng.integers(k, p) if move == 0 or (move == 2 and k > 0) else -1
    if move == 0:
        return out, new, log_odds + np.log((p - k) / (k + 1))
    return out, new, (np.log(k / (p - k + 1)) - log_odds) if move == 1 and k > 0 else 0.0


@numba.njit
def _accept_sets(order, k, out, new):
    if new >= 0:
        place = out if out >= 0 else k
        order[place], order[new] = order[new], order[place]
        return k + (out < 0)
    order[out], order[k - 1] = order[k - 1], order[out]
    return k - 1


@numba.njit
def logistic_baseline(columns, y, steps, rng):
    """Reversible jump. A new value comes from the slab, and a swap keeps the size of the old one."""
    p = len(columns)
    order, b, counts = np.arange(p), np.zeros(p), np.zeros(p)
    eta, trial = np.zeros(len(y)), np.zeros(len(y))
    k, a, fit = 0, 0.0, _logistic_fit(eta, y)
    for step in range(steps):
        if step % 20 == 0:  # a random walk for one coefficient, or for the intercept
            place, change = rng.integers(0, k + 1), rng.normal()
            old, sd = (a, INTERCEPT) if place == k else (b[order[place]], SLAB)
            for i in range(len(y)):
                trial[i] = eta[i] + change * (1.0 if place == k else columns[order[place], i])
            tried = _logistic_fit(trial, y)
            if tried - fit - ((old + change) ** 2 - old**2) / (2 * sd**2) > -rng.exponential():
                fit, eta, trial = tried, trial, eta
                if place == k:
                    a += change
                else:
                    b[order[place]] += change
        out, new, ratio = _propose_sets(rng, order, k, np.log(EXPECTED / (p - EXPECTED)))
        if max(out, new) >= 0:
            dropped = b[order[out]] if out >= 0 else 0.0
            added = 0.0 if new < 0 else SLAB * rng.normal() if out < 0 else np.sign(rng.normal()) * dropped
            for i in range(len(y)):
                trial[i] = eta[i] + added * columns[order[new], i] - dropped * columns[order[out], i]
            tried = _logistic_fit(trial, y)
            if tried - fit + ratio > -rng.exponential():
                fit, eta, trial = tried, trial, eta
                if new >= 0:
                    b[order[new]] = added
                k = _accept_sets(order, k, out, new)
        if step >= BURN_IN * steps:
            for place in range(k):
                counts[order[place]] += 1
    return counts / ((1 - BURN_IN) * steps)


@numba.njit(fastmath=True)
def _evidence(columns, y, members, k, factor, solved, known):
    """The log marginal likelihood. The first `known` rows of the Cholesky factor are there already."""
    for m in range(known, k):
        own = columns[members[m]]
        for j in range(m + 1):
            total = (j == m) / SLAB**2 + own @ columns[members[j]] - (factor[m, :j] * factor[j, :j]).sum()
            factor[m, j] = np.sqrt(total) if j == m else total / factor[j, j]
        solved[m] = (own @ y - (factor[m, :m] * solved[:m]).sum()) / factor[m, m]
    squares, volume = y @ y, 0.0
    for m in range(k):
        squares -= solved[m] ** 2
        volume += np.log(SLAB * factor[m, m])
    return -volume - len(y) / 2 * np.log(squares)


@numba.njit
def linear_baseline(columns, y, steps, rng):
    """The coefficients and the noise are integrated out, which only a conjugate model allows."""
    p, most = len(columns), 40
    order, counts, members = np.arange(p), np.zeros(p), np.zeros(most, np.int64)
    factor, solved = np.zeros((most, most)), np.zeros(most)
    k = known = 0
    fit = _evidence(columns, y, members, 0, factor, solved, 0)
    for step in range(steps):
        out, new, ratio = _propose_sets(rng, order, k, np.log(EXPECTED / (p - EXPECTED)))
        if max(out, new) >= 0 and k < most:
            size = k + (new >= 0) - (out >= 0)
            members[:k] = order[:k]
            first = out if out >= 0 else k
            members[first] = order[new] if new >= 0 else order[k - 1]
            tried = _evidence(columns, y, members, size, factor, solved, min(first, known))
            known = min(first, size)
            if tried - fit + ratio > -rng.exponential():
                fit, k = tried, _accept_sets(order, k, out, new)
                known = k
        if step >= BURN_IN * steps:
            for place in range(k):
                counts[order[place]] += 1
    return counts / ((1 - BURN_IN) * steps)


def logistic(p, X, y):
    return Bernoulli(logits=p["a"] + X @ p["b"]).log_prob(y).sum() - 0.5 * (p["a"] / INTERCEPT) ** 2


def linear(p, X, y):
    return Normal(X @ p["b"], p["sigma"]).log_prob(y).sum() - p["sigma"].log()


def ovarian(clone):
    data = Database(clone).data("ovarian-logistic_regression_rhs")
    X, y = np.array(data["x"]), np.array(data["y"], float)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    prior = pdmp.SpikeAndSlab(Normal(0.0, SLAB), EXPECTED / X.shape[1])
    return pdmp.Target.from_log_density(logistic, (X, y)).with_prior(b=prior), {"a": 0.0}, logistic_baseline


def generated(rows=100, predictors=5000, neighbours=0.6):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, predictors))
    for j in range(1, predictors):
        X[:, j] = neighbours * X[:, j - 1] + np.sqrt(1 - neighbours**2) * X[:, j]
    y = X[:, ::1000] @ [1.2, -1.0, 0.8, 0.6, -0.5] + rng.normal(size=rows)
    prior = pdmp.SpikeAndSlab(lambda p: Normal(0.0, SLAB * p["sigma"]), EXPECTED / predictors)
    target = pdmp.Target.from_log_density(linear, (X, y), {"sigma": constraints.positive})
    return target.with_prior(b=prior), {"sigma": 1.0}, linear_baseline


def time_to_agree(run, length):
    """The seconds and the inclusions of the first run that agrees. `run` gives those of each chain."""
    while True:
        seconds, chains = run(int(length))
        if np.ptp(chains, axis=0).max() <= AGREEMENT:
            return seconds, np.mean(chains, axis=0)
        length *= GROWTH


def race(target, x0, baseline, seed):
    X, y = target.args
    columns = np.ascontiguousarray(X.T)
    fit = functools.partial(pdmp.sample, target, x0 | {"b": np.zeros(len(columns))}, seed=seed, cores=1)
    result = None

    def ours(events):
        nonlocal result
        result = fit(stop=pdmp.Stop(events=events), resume=result)
        return result.warmup_stats.seconds + result.stats.seconds, (result.draws["b"] != 0).mean(axis=1)

    def theirs(steps):
        start = time.perf_counter()
        chains = [baseline(columns, y, steps, np.random.default_rng([seed, chain])) for chain in range(4)]
        return time.perf_counter() - start, chains

    theirs(10)  # to compile. Our own times leave that out
    (mine, first), (other, second) = time_to_agree(ours, 300), time_to_agree(theirs, 200_000)
    print(X.shape, seed, mine, other, flush=True)
    return mine, other, np.abs(first - second).max()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clone")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", default="", help="a part of the name of the models to run")
    options = parser.parse_args()
    warnings.simplefilter("ignore", pdmp.ConvergenceWarning)
    problems = {"ovarian, logistic, 54 by 1,536": ovarian(options.clone), "linear, 100 by 5,000": generated()}
    problems = {title: problem for title, problem in problems.items() if options.only in title}
    runs = np.array([[race(*each, seed + 1) for seed in range(options.seeds)] for each in problems.values()])
    ours, theirs, _ = np.median(runs, axis=1).T
    columns = {
        "our seconds": ours,
        "add-delete-swap": theirs,
        "our lead": theirs / ours,
        "apart": runs[..., 2].max(axis=1),
    }
    print(pdmp.Table(problems, columns, corner="model").to_markdown(), runs, hardware(), sep="\n")


if __name__ == "__main__":
    main()
