"""Ways in which a model's arithmetic, at the draws of a run, is not the model that was written."""

import sys

import attrs
import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.density.probes import attempt
from pdmp.frontends.torch.edges.clamps import clamping_at
from pdmp.frontends.torch.faults.violations import watched
from pdmp.frontends.torch.model import Model
from pdmp.frontends.torch.promotion import Observations

_CHECKED_DRAWS = 16  # each costs two calls of the function
_WIDER_CLAMP = 8 * sys.float_info.epsilon  # which moves the term of a clamped observation by 2
_MATERIAL = 0.1  # in nats
_COARSE = 0.05  # a little over the Monte Carlo error of a default run
_WIDE_RANGE = 15.0  # of a logarithm, which then reaches from ordinary numbers towards huge ones
_WIDE_AXES = 3

LOG_OF_ZERO = (
    "The function takes the logarithm of a number that is lost in rounding, as a difference of two cdfs is "
    "far out in a tail. Compute on the log scale throughout, with torch.special.log_ndtr, logsigmoid, log1p "
    "and expm1."
)
_HUGE_LGAMMA = (
    "The function takes lgamma of {size:.0e}, where the differences of its values are lost in rounding. A "
    "shape, a concentration or the degrees of freedom go so far when the data show no extra spread and the "
    "prior has a long tail. Give that parameter a prior with a shorter tail, or an upper bound such as 1e8, "
    "beyond which the likelihood no longer changes."
)


def lost_digits(model: Model, z: Floats) -> str:
    """Advice if rounding has swamped the potential at z."""
    seen = _observed(model, z)
    return LOG_OF_ZERO if seen.lost_digits else _about_lgamma(seen)


def doubts(model: Model, draws: Floats) -> list[str]:
    """Warnings about the clamp of probabilities, the steps of an ODE and lgamma, if the model has them."""
    found = []
    if "clamp" in model.hazards:
        found += _about_clamp(model, draws[:: -(-len(draws) // _CHECKED_DRAWS)])
    if "ode" in model.hazards:
        found += _about_steps(model, draws[:: -(-len(draws) // _CHECKED_DRAWS)])
    if "lgamma" in model.hazards:
        # A positive parameter is sampled as its logarithm. One that the user wrote so shows by its range.
        ranges = np.where(model.constrained, np.abs(draws).max(axis=0), np.ptp(draws, axis=0))
        wide = [axis for axis in np.argsort(-ranges)[:_WIDE_AXES] if ranges[axis] > _WIDE_RANGE]
        for z in (draws[end(draws[:, axis])] for axis in wide for end in (np.argmax, np.argmin)):
            if advice := _about_lgamma(_observed(model.with_few_rows(), z)):
                return [*found, f"The draws may lack the tail beyond {model.describe(z)}. {advice}"]
    return found


def _about_clamp(model: Model, draws: Floats) -> list[str]:
    clamped = attrs.evolve(model)  # with no trace yet
    for z in draws:
        with clamping_at(_WIDER_CLAMP):
            other = attempt(clamped, z)[-1]
        if abs(attempt(model, z)[-1] - other) > _MATERIAL:
            return [
                f"At {model.describe(z)}, an observation has a probability under 1e-15, where torch's "
                "distributions clamp `probs`. It then stops counting, so the draws are not those of the "
                "model as written. Give that distribution logits= in place of probs=, computed on the log "
                "scale, as with logsigmoid or torch.special.log_ndtr. Check the data for an outlier too."
            ]
    return []


def _about_steps(model: Model, draws: Floats) -> list[str]:
    """An error that is the same at every draw does no harm. Its sd bounds the shift of any mean, in sds."""
    finer = attrs.evolve(model, refinement=2)
    with np.errstate(all="ignore"):
        spread = np.std([attempt(finer, z)[-1] - attempt(model, z)[-1] for z in draws])
    if spread < _COARSE:
        return []
    return [
        f"The steps of odeint are too coarse for this posterior. With twice as many, the log density changes "
        f"from draw to draw by {spread:.2g}, so means may be off by about that many standard deviations. "
        "Raise steps=. Doubling it cuts the error 16-fold."
    ]


def _about_lgamma(seen: Observations) -> str:
    return _HUGE_LGAMMA.format(size=seen.huge_lgamma) if seen.huge_lgamma else ""


def _observed(model: Model, z: Floats) -> Observations:
    observations = Observations()
    attempt(watched(model, observations, thorough=True), z)
    return observations
