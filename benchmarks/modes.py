"""The error of the modes' masses against CPU time: `Tempered`, PyMC's SMC, and dynesty's nested sampler.

make bench-modes

Every model has a Gaussian prior, and each sampler its default settings. Times leave out compiling, by a first
run. The error is the root mean square over modes and seeds. "Seconds to 0.01" takes it to fall as the root of
the time, which flatters a sampler that has missed a mode.
"""

import argparse
import logging
import os
import time
import warnings

import dynesty
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import torch
from scipy.special import ndtri

import pdmp
from benchmarks import multimodal
from benchmarks.common import hardware, pin_to_one_core

WANTED = 0.01


def mixture(d, prior_sd=10.0):
    """A likelihood with two modes of unequal widths, 20 of the larger sd apart."""
    means, sds, weights = (
        np.outer([-10, 10], np.ones(d) / np.sqrt(d)),
        np.array([0.7, 1.0]),
        np.array([0.3, 0.7]),
    )
    heights = np.log(weights) - d * np.log(sds)

    def log_likelihood(x, arrays):
        own = torch.tensor if arrays is torch else np.asarray
        terms = own(heights) - 0.5 * (((x - own(means)) / own(sds[:, None])) ** 2).sum(1)
        return arrays.logaddexp(terms[0], terms[1])

    spreads = sds**2 + prior_sd**2
    masses = weights * spreads ** (-d / 2) * np.exp(-50 / spreads)
    return log_likelihood, np.zeros(d), prior_sd, lambda x: x.sum(-1) > 0, masses[1] / masses.sum()


def flip_flop():
    def log_likelihood(x, arrays):
        measured = torch.tensor(multimodal.MEASURED) if arrays is torch else multimodal.MEASURED
        return (
            -0.5
            * (((multimodal.log_concentration(x, arrays) - measured) / multimodal.FLIP_FLOP_NOISE) ** 2).sum()
        )

    return (
        log_likelihood,
        multimodal.FLIP_FLOP_PRIOR,
        1.5,
        lambda x: x[..., 0] < x[..., 1],
        multimodal.flip_flop().masses[1],
    )


def tempered(log_likelihood, mean, sd):
    target = pdmp.Target(
        lambda x: 0.5 * (((x - torch.tensor(mean)) / sd) ** 2).sum() - log_likelihood(x, torch)
    )
    sampler = pdmp.Tempered(reference=torch.distributions.Normal(torch.tensor(mean), sd))
    return lambda seed: (
        pdmp.sample(target, mean + 0.1, sampler=sampler, seed=seed, cores=1).draws["x"],
        None,
    )


def smc(log_likelihood, mean, sd):
    with pm.Model() as model:
        pm.Potential("fit", log_likelihood(pm.Normal("x", mean, sd), pt))

    def run(seed):
        options = {"chains": 4, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
        return pm.sample_smc(model=model, random_seed=seed, **options).posterior["x"].to_numpy(), None

    return run


def nested(log_likelihood, mean, sd):
    def run(seed):
        functions = lambda x: np.nan_to_num(log_likelihood(x, np), nan=-1e100), lambda u: mean + sd * ndtri(u)
        sampler = dynesty.NestedSampler(*functions, len(mean), rstate=np.random.default_rng(seed))
        sampler.run_nested(print_progress=False)
        return sampler.results.samples, sampler.results.importance_weights()

    return run


def cpu_seconds():
    """With those of child processes, in which PyMC may run its chains."""
    return time.process_time() + sum(os.times()[2:4])


def measure(build, problem, seeds):
    *model, is_second, mass = problem
    run = build(*model)
    if build is not nested:
        run(0)
    start = cpu_seconds()
    errors = [
        np.average(is_second(x), weights=weights) - mass for x, weights in map(run, range(1, seeds + 1))
    ]
    seconds, error = (cpu_seconds() - start) / seeds, np.sqrt(np.mean(np.square(errors)))
    return {"seconds": seconds, "error": error, f"seconds to {WANTED}": seconds * (error / WANTED) ** 2}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    seeds = parser.parse_args().seeds
    pin_to_one_core()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", RuntimeWarning)
    rows = {}
    for title, problem in {
        "two modes in 2": mixture(2),
        "two modes in 10": mixture(10),
        "flip-flop": flip_flop(),
    }.items():
        for name, build in {"Tempered": tempered, "PyMC's SMC": smc, "dynesty": nested}.items():
            rows[f"{title}: {name}"] = measure(build, problem, seeds)
            print(title, name, rows[f"{title}: {name}"], flush=True)
    columns = {key: [row[key] for row in rows.values()] for key in next(iter(rows.values()))}
    print(pdmp.Table(rows, columns).to_markdown(), hardware(), sep="\n")


if __name__ == "__main__":
    main()
