"""Ready-made targets, with their true moments where those are known.

The two-dimensional targets, dugongs and the Weibull model are those of Corbella, Spencer and Roberts,
"Automatic Zig-Zag sampling in practice" (2022). `gaussian`, `student_t`, `banana` and `funnel` take a
dimension, for the sweeps of `pdmp.compare`.
"""

import math
import numbers
import os
from collections.abc import Sequence

import attrs
import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.distributions import Beta, Normal
from torch.nn.functional import softplus

from pdmp._utils.arguments import as_count
from pdmp._utils.arrays import Floats, floats
from pdmp._utils.pickling import fills_new_fields
from pdmp.errors import InputError
from pdmp.frontends.stan.posteriordb import Database
from pdmp.targets import DataTarget, Target

__all__ = [
    "Problem",
    "banana",
    "banana50",
    "bimod_g2",
    "cor_g2",
    "dsc_g2",
    "dugongs",
    "funnel",
    "gaussian",
    "ht2",
    "iso_g2",
    "logistic25",
    "lt2",
    "posteriordb",
    "posteriordb_problems",
    "speed_problems",
    "student_t",
    "weibull",
]

_CHUNK_ROWS = 1 << 16  # generated at a time, so that the temporaries stay small beside the data


@fills_new_fields
@attrs.frozen(eq=False)
class Problem:
    """A target with a start, and what is known about it.

    Attributes
    ----------
    name
        A short name for tables.
    target
        The distribution. It is on a flat unconstrained vector, unless it comes from posteriordb.
    x0
        A starting point, or None if the target has its own.
    mean, sd
        The moments of each coordinate, or None where they are unknown or infinite.
    data
        The arrays that the target uses, by name.
    reference
        Draws that are known to be right, by name and shaped (chain, draw, ...), or None.
    """

    name: str
    target: Target
    x0: Floats | None = attrs.field(converter=attrs.converters.optional(floats))
    mean: Floats | None = attrs.field(default=None, converter=attrs.converters.optional(floats))
    sd: Floats | None = attrs.field(default=None, converter=attrs.converters.optional(floats))
    data: dict[str, np.ndarray] = attrs.field(factory=dict, repr=False)
    reference: dict[str, Floats] | None = attrs.field(default=None, repr=False, kw_only=True)


def _isotropic(x: Tensor) -> Tensor:
    return 0.5 * (x * x).sum()


def _correlated(x: Tensor) -> Tensor:
    return (0.5 * (x * x).sum() - 0.9 * x[0] * x[1]) * (1.0 / (1.0 - 0.9**2))


def _autoregressive(x: Tensor, sd: Tensor, correlation: float) -> Tensor:
    z = x / sd
    return _isotropic(z[:1]) + _isotropic(z[1:] - correlation * z[:-1]) / (1.0 - correlation**2)


def _scaled(x: Tensor, precision: Tensor) -> Tensor:
    return 0.5 * (precision * x * x).sum()


def _bimodal(x: Tensor) -> Tensor:
    # The two components share exp(-|x|^2 / 4), and differ by exp(x1 + x2) against exp(-x1 - x2).
    along = x.sum()
    return 0.25 * (x * x).sum() - torch.logaddexp(along, -along)


def _light_tailed(x: Tensor) -> Tensor:
    return 0.25 * (x**4).sum()


def _student(x: Tensor, degrees: float) -> Tensor:
    return 0.5 * (degrees + len(x)) * torch.log1p((x * x).sum() / degrees)


def _dugongs(x: Tensor, age: Tensor, length: Tensor) -> Tensor:
    alpha = x[0].exp()
    beta = x[1].exp()
    gamma = x[2].sigmoid()
    sigma = x[3].exp()
    log_gamma = gamma.log()
    growth = alpha - beta * (age * log_gamma).exp()
    log_jacobian = x[0] + x[1] + x[3] + 2.0 * log_gamma - x[2]
    return -(
        Normal(growth, sigma).log_prob(length).sum() + Beta(7.0, 7.0 / 3.0).log_prob(gamma) + log_jacobian
    )


def _weibull_rows(x: Tensor, time: Tensor, death: Tensor, age: Tensor, spread: Tensor) -> Tensor:
    # The density of a death also has a factor 1 / time, which is free of x.
    log_hazard = x[0].exp() * (time.log() - (x[1] + x[2] * age + x[3] * spread))
    return log_hazard.exp() - death * (x[0] + log_hazard)


def _weibull_prior(x: Tensor) -> Tensor:
    # Flat in alpha, so the Jacobian of alpha = exp(x[0]) is all there is.
    return -x[0]


def _banana(x: Tensor) -> Tensor:
    return 0.5 * (x[0] ** 2 + (x[1] - x[0] ** 2 + 1.0) ** 2 + (x[2:] ** 2).sum())


def _funnel(x: Tensor, neck: float) -> Tensor:
    return 0.5 * ((x[0] / neck) ** 2 + (len(x) - 1) * x[0]) + (-x[0]).exp() * _isotropic(x[1:])


def _logistic(x: Tensor, covariates: Tensor, outcome: Tensor) -> Tensor:
    logit = covariates @ x
    return (softplus(logit) - outcome * logit).sum() + (0.5 / 2.5**2) * (x * x).sum()


def _centred(name: str, target: Target, sd: ArrayLike) -> Problem:
    sd = floats(sd)
    return Problem(name, target, x0=np.full(len(sd), 0.5), mean=np.zeros(len(sd)), sd=sd)


def _require_positive(name: str, value: float) -> None:
    if not (isinstance(value, numbers.Real) and 0 < value < math.inf):
        raise InputError(f"{name} must be positive and finite, but it is {value!r}.")


def gaussian(dimension: int, correlation: float = 0.0, scale_ratio: float = 1.0) -> Problem:
    """A centred Gaussian, which by default is the standard one.

    Parameters
    ----------
    dimension
        The number of coordinates.
    correlation
        That of neighbours. Coordinates that are k apart have its kth power.
    scale_ratio
        The sd of the last coordinate. That of the first is 1, and those between are spaced geometrically.
    """
    dimension = as_count("dimension", dimension, 1)
    _require_positive("scale_ratio", scale_ratio)
    if not (isinstance(correlation, numbers.Real) and -1 < correlation < 1):
        raise InputError(f"correlation must be strictly between -1 and 1, but it is {correlation!r}.")
    sd = np.geomspace(1.0, scale_ratio, dimension)
    if correlation and dimension > 1:
        target = Target(_autoregressive, args=(sd, float(correlation)))
    else:
        target = Target(_scaled, args=(sd**-2,))
    return _centred(f"gaussian{dimension}", target, sd)


def student_t(dimension: int, degrees: float = 10) -> Problem:
    """A spherical Student t, whose coordinates are uncorrelated but go into the tails together.

    Parameters
    ----------
    dimension
        The number of coordinates.
    degrees
        The degrees of freedom. There is a mean above 1, and an sd above 2.
    """
    dimension = as_count("dimension", dimension, 1)
    _require_positive("degrees", degrees)
    return Problem(
        f"student_t{dimension}",
        Target(_student, args=(float(degrees),)),
        x0=np.full(dimension, 0.5),
        mean=np.zeros(dimension) if degrees > 1 else None,
        sd=np.full(dimension, math.sqrt(degrees / (degrees - 2))) if degrees > 2 else None,
    )


def banana(dimension: int) -> Problem:
    """A standard Gaussian, with its second coordinate shifted by x1^2 - 1.

    Parameters
    ----------
    dimension
        The number of coordinates, at least 2.
    """
    dimension = as_count("dimension", dimension, 2)
    sd = np.ones(dimension)
    sd[1] = math.sqrt(3.0)
    return Problem(f"banana{dimension}", Target(_banana), np.zeros(dimension), np.zeros(dimension), sd)


def funnel(dimension: int, neck: float = 1.0) -> Problem:
    """Neal's funnel: the first coordinate is Gaussian, and is the log of the variance of each of the others.

    Parameters
    ----------
    dimension
        The number of coordinates, at least 2.
    neck
        The sd of the first coordinate. Neal's own is 3, which is far harder.
    """
    dimension = as_count("dimension", dimension, 2)
    _require_positive("neck", neck)
    sd = np.full(dimension, np.exp(neck**2 / 4))
    sd[0] = neck
    return _centred(f"funnel{dimension}", Target(_funnel, args=(float(neck),)), sd)


def iso_g2() -> Problem:
    """A standard Gaussian in two dimensions."""
    return _centred("IsoG2", Target(_isotropic), [1.0, 1.0])


def cor_g2() -> Problem:
    """A Gaussian with unit variances and correlation 0.9."""
    return _centred("CorG2", Target(_correlated), [1.0, 1.0])


def dsc_g2() -> Problem:
    """A Gaussian with variances 1 and 100."""
    return _centred("DscG2", Target(_scaled, args=([1.0, 0.01],)), [1.0, 10.0])


def bimod_g2() -> Problem:
    """An equal mixture of Gaussians at (-2, -2) and (2, 2), each with covariance 2I."""
    return _centred("BimodG2", Target(_bimodal), [math.sqrt(6.0)] * 2)


def lt2() -> Problem:
    """Light tails: U = sum(x^4) / 4."""
    sd = math.sqrt(2.0 * math.gamma(0.75) / math.gamma(0.25))
    return _centred("LT2", Target(_light_tailed), [sd, sd])


def ht2(degrees: float = 2) -> Problem:
    """Heavy tails: a bivariate Student t.

    Parameters
    ----------
    degrees
        The degrees of freedom. There is a mean above 1, and an sd above 2.
    """
    return attrs.evolve(student_t(2, degrees), name="HT2")


def dugongs() -> Problem:
    """Growth of 27 dugongs: length ~ Normal(alpha - beta gamma^age, sigma), on data of Ratkowsky (1983).

    The coordinates are log alpha, log beta, logit gamma and log sigma. The prior is Beta(7, 7/3) on gamma
    and flat on the rest. The moments are from a million NUTS draws, to the digits shown.
    """
    # fmt: off
    age = floats([1.0, 1.5, 1.5, 1.5, 2.5, 4.0, 5.0, 5.0, 7.0, 8.0, 8.5, 9.0, 9.5, 9.5,
                   10.0, 12.0, 12.0, 13.0, 13.0, 14.5, 15.5, 15.5, 16.5, 17.0, 22.5, 29.0, 31.5])
    length = floats([1.80, 1.85, 1.87, 1.77, 2.02, 2.27, 2.15, 2.26, 2.47, 2.19, 2.26, 2.40, 2.39, 2.41,
                      2.50, 2.32, 2.32, 2.43, 2.47, 2.56, 2.65, 2.47, 2.64, 2.56, 2.70, 2.72, 2.57])
    # fmt: on
    return Problem(
        "dugongs",
        Target(_dugongs, args=(age, length)),
        x0=[1.0, 0.0, 2.0, -2.0],
        mean=[0.9732, -0.0301, 1.839, -2.306],
        sd=[0.0264, 0.0805, 0.267, 0.152],
        data={"age": age, "length": length},
    )


def weibull(rows: int = 500, seed: int = 0) -> Problem:
    """Weibull survival regression on generated patients, with censoring.

    The coordinates are log alpha and the coefficients of the log scale: intercept, age and spread. Priors
    are flat on alpha and on the coefficients. The start is the point that generated the data.

    Parameters
    ----------
    rows
        The number of patients.
    seed
        Fixes the data.
    """
    if not isinstance(rows, int | np.integer) or rows < 1:
        raise InputError(f"rows must be a positive integer, but it is {rows!r}.")
    log_alpha = -0.429
    intercept = 9.421
    age_effect = -0.354
    spread_effect = -2.073
    rng = np.random.default_rng(seed)
    time = np.empty(rows)
    age = np.empty(rows)
    death = np.empty(rows, dtype=np.int8)
    spread = np.empty(rows, dtype=np.int8)
    for first in range(0, rows, _CHUNK_ROWS):
        part = slice(first, first + _CHUNK_ROWS)
        count = min(_CHUNK_ROWS, rows - first)
        age[part] = rng.standard_normal(count)
        spread[part] = rng.random(count) < 0.3
        scale = np.exp(intercept + age_effect * age[part] + spread_effect * spread[part])
        lifetime = scale * rng.weibull(math.exp(log_alpha), count)
        censoring = rng.uniform(1.0, 2200.0, count)
        death[part] = lifetime <= censoring
        time[part] = np.minimum(lifetime, censoring) + 0.01
    data: dict[str, np.ndarray] = {"time": time, "death": death, "age": age, "spread": spread}
    target = DataTarget(_weibull_rows, data=tuple(data.values()), prior=_weibull_prior)
    return Problem(f"weibull{rows}", target, x0=[log_alpha, intercept, age_effect, spread_effect], data=data)


def banana50() -> Problem:
    """A standard Gaussian in 50 dimensions, with its second coordinate shifted by x1^2 - 1."""
    return banana(50)


def logistic25() -> Problem:
    """Logistic regression on 1,000 generated rows of 25 correlated covariates, with N(0, 2.5^2) priors."""
    rng = np.random.default_rng(0)
    covariates = rng.standard_normal((1000, 25))
    covariates[:, 1:] += 0.7 * covariates[:, :1]
    logit = covariates @ rng.normal(0.0, 0.3, 25)
    outcome = (rng.logistic(size=1000) < logit).astype(np.float64)
    target = Target(_logistic, args=(covariates, outcome))
    return Problem("logistic25", target, x0=np.zeros(25), data={"covariates": covariates, "outcome": outcome})


def speed_problems() -> list[Problem]:
    """The ten problems on which speed is measured."""
    makers = (iso_g2, cor_g2, dsc_g2, bimod_g2, lt2, ht2, dugongs, weibull, banana50, logistic25)
    return [make() for make in makers]


def posteriordb(clone: str | os.PathLike[str], name: str) -> Problem:
    """A posterior of posteriordb, as a Stan target, with its reference draws if it has any.

    Parameters
    ----------
    clone
        The path of a clone of github.com/stan-dev/posteriordb.
    name
        That of the posterior, such as ``"eight_schools-eight_schools_noncentered"``.
    """
    database = Database(clone)
    data = database.data(name)
    target = Target.from_stan(database.program(name), data)
    arrays = {key: np.asarray(value) for key, value in data.items()}
    return Problem(name, target, None, data=arrays, reference=database.reference(name))


def posteriordb_problems(clone: str | os.PathLike[str], names: Sequence[str] | None = None) -> list[Problem]:
    """Several posteriors of posteriordb, for `pdmp.compare`.

    Parameters
    ----------
    clone
        The path of a clone of github.com/stan-dev/posteriordb.
    names
        Those of the posteriors. By default, all that have reference draws.
    """
    database = Database(clone)
    if names is None:
        names = [name for name in database.names if database.has_reference(name)]
    return [posteriordb(clone, name) for name in ([names] if isinstance(names, str) else names)]
