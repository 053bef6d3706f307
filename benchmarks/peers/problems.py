"""The benchmark's targets by name: the gallery's, the tall Weibull model, and a family in any dimension."""

import functools
import math

import numpy as np
from scipy.special import kv

from pdmp import gallery
from pdmp.targets import Target

TALL = "weibull2198061"


def family(name: str) -> str:
    """The name without its size, which is also the name of the JAX twin."""
    return name.rstrip("0123456789")


@functools.cache
def problem(name: str) -> gallery.Problem:
    """A speed problem, ``weibull<rows>`` or ``hyperbolic<dimension>``."""
    sized = {"weibull": gallery.weibull, "hyperbolic": hyperbolic}
    if family(name) in sized and name != family(name):
        return sized[family(name)](int(name.removeprefix(family(name))))
    known = {problem.name: problem for problem in gallery.speed_problems()}
    if name not in known:
        raise LookupError(f"No target {name!r}. Choose {', '.join(known)}, weibull<rows> or hyperbolic<d>.")
    return known[name]


def hyperbolic(dimension: int) -> gallery.Problem:
    """U = sum(sqrt(1 + x^2)). No sampler gains by preconditioning, nor by resembling a Gaussian."""
    sd = math.sqrt(kv(2, 1.0) / kv(1, 1.0))
    return gallery.Problem(
        f"hyperbolic{dimension}",
        Target(lambda x: (1.0 + x * x).sqrt().sum()),
        x0=np.random.default_rng(0).normal(0.0, sd, dimension),
        mean=np.zeros(dimension),
        sd=np.full(dimension, sd),
    )
