"""How cost grows with the dimension: an ESS that is fair to every dimension, and the fit of a power law."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.diagnostics import worst
from pdmp.table import element_label


def squared_radius(draws: Floats) -> Floats:
    """The squared distance of each of the rows from their mean, in sds of the columns that move."""
    centred = draws - draws.mean(axis=0)
    squares = centred * centred
    variances = squares.mean(axis=0)
    return squares @ np.divide(1.0, variances, out=np.zeros_like(variances), where=variances > 0)


def held_out_ess(draws: Floats) -> float:
    """The bulk or tail ESS of the slowest of the columns and their radius.

    The least of d noisy estimates falls with d by chance alone. So each half of the run names the slowest,
    and the other half measures it. The radius counts because it can be far slower than any one coordinate,
    as it is under the Bouncy Particle Sampler (Bierkens, Kamatani and Roberts 2022).
    """
    if not len(draws):
        return 0.0
    quantities = np.column_stack([draws, squared_radius(draws)])[None]
    count = quantities.shape[2]
    columns = {element_label("x", (count,), column): column for column in range(count)}
    halves = np.array_split(quantities, 2, axis=1)
    slowest = [columns.get(worst({"x": half}).ess_label, 0) for half in halves]  # any, if none moves
    return sum(worst({"x": half[..., column]}).ess for half, column in zip(halves, reversed(slowest)))


class PowerLaw(NamedTuple):
    """A cost of `factor` times the dimension to the `exponent`, with the exponent's standard `error`."""

    factor: float = math.nan
    exponent: float = math.nan
    error: float = math.nan


def fit_power_law(costs: Mapping[int, Floats]) -> PowerLaw:
    """Fit a line to the mean log cost of the repeats at each dimension. All is NaN with fewer than two.

    The error comes from the scatter of the repeats, or from that of the means about the line if it is larger,
    since more repeats do not straighten a curve.
    """
    if len(costs) < 2:
        return PowerLaw()
    x = np.log(list(costs))
    logs = [np.log(values) for values in costs.values()]
    y = np.array([values.mean() for values in logs])
    weights = (x - x.mean()) / ((x - x.mean()) ** 2).sum()
    exponent = weights @ y
    intercept = y.mean() - exponent * x.mean()
    variances = []
    if all(len(values) > 1 for values in logs):
        variances.append(weights**2 @ [values.var(ddof=1) / len(values) for values in logs])
    if len(x) > 2:
        residuals = y - intercept - exponent * x
        variances.append((weights @ weights) * (residuals @ residuals) / (len(x) - 2))
    return PowerLaw(math.exp(intercept), float(exponent), math.sqrt(max(variances, default=math.nan)))
