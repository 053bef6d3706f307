"""Right answers by quadrature, and a check of draws against them."""

import numpy as np

import pdmp
from tests.helpers import errors

LIMIT = 4.0  # Monte Carlo errors


def cells(low, high, count):
    return low + (high - low) * (np.arange(count) + 0.5) / count


def quadrature(log_density, **axes):
    """The mean and the sd of each axis, by name."""
    grid = np.meshgrid(*axes.values(), indexing="ij")
    with np.errstate(all="ignore"):
        logs = np.nan_to_num(log_density(*grid), nan=-np.inf)
    weights = np.exp(logs - logs.max())
    found = {}
    for name, values in zip(axes, grid):
        mean = np.average(values, weights=weights)
        found[name] = mean, np.average((values - mean) ** 2, weights=weights) ** 0.5
    return found


def assert_right(target, x0, truth, view=lambda draws: draws, **options):
    """Sample in native code, which set-up holds against the gradient of the python engine."""
    result = pdmp.sample(target, x0, stop=pdmp.Stop(ess=2000), seed=1, engine="compiled", **options)
    values = view(result.draws)
    for name, (mean, sd) in truth.items():
        assert errors(values[name], mean, sd) < LIMIT, name
    return result
