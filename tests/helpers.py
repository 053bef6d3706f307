"""Small targets and checks that several test files use."""

import numpy as np
import torch

import pdmp
from pdmp import diagnostics
from pdmp.bounds.ray import Ray
from pdmp.density.oracle import Oracle
from pdmp.density.preconditioner import Preconditioner

# A black box runs fast on the python engine, since it needs no autograd.
NORMAL = pdmp.Target.from_gradient(lambda x: x)


def normal(x):
    return 0.5 * torch.sum(x**2)


def python_run(sampler, target=NORMAL, x0=(0.5, -0.3), seed=1, v0=None, **stop):
    simulator = sampler if isinstance(sampler, pdmp.PDMPSimulator) else sampler.build()
    return simulator.run(target, x0, pdmp.Stop(**stop), v0=v0, seed=seed, engine="python")


def ray_of(rate, target, state):
    oracle, identity = (
        Oracle(target.bind(state.position), "python"),
        Preconditioner.identity(len(state.position)),
    )
    return Ray.build(pdmp.LinearDynamics(), rate, oracle, identity, state, np.random.default_rng(1))


def errors(draws, mean, sd):
    """The largest gap in a mean or an sd, in Monte Carlo errors, of draws shaped (chain, draw, ...)."""
    of_mean = np.abs(draws.mean(axis=(0, 1)) - mean) / diagnostics.mcse_mean(draws)
    of_sd = np.abs(draws.std(axis=(0, 1)) - sd) / diagnostics.mcse_sd(draws)
    return max(np.max(of_mean), np.max(of_sd))
