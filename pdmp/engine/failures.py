"""Why a process cannot go on, in the user's terms."""

from collections.abc import Callable

import numpy as np

from pdmp.arrays import Floats
from pdmp.engine.loop import ESCAPED, NO_WINDOW, VIOLATED, Process
from pdmp.errors import BoundViolationError, CompositionError, EscapeError, PDMPError, TargetError
from pdmp.targets.model import Model

_BOTTOMLESS = -1e30
_RAN_DOWN = (
    " It had run a long way downhill, so the target may instead be improper, or be a log density that was "
    "passed as the potential."
)


class WallError(TargetError):
    """The particle cannot go on: just ahead, the potential is not finite or not continuous."""


def failure(status: int, process: Process, model: Model) -> PDMPError:
    """The error for a status with which the loop gave up."""
    ray, bound = process.ray, process.bound
    here = ray.preconditioner.to_target(ray.state.position)
    if status == VIOLATED:
        there = ray.preconditioner.to_target(process.proposal.state.position)
        return BoundViolationError(
            f"The bound is too low: the rate is {process.proposal.total:.6g} at {model.describe(there)}, but "
            f"{bound!r} asserts at most {process.envelope.height:.6g}. The draws would be biased. Raise the "
            "bound, or use AdaptiveBound(), which needs none."
        )
    if status == NO_WINDOW:
        return CompositionError(
            f"{type(bound).__name__}.plan must set an envelope with a positive, finite horizon; "
            f"it left {process.envelope.horizon}."
        )
    if status == ESCAPED or not np.abs(here).max() < 1e100:
        return escape(model, here, ray.state.velocity)
    heading = ray.preconditioner.direction(ray.state.velocity)
    out, size = (
        np.empty(model.dimension + 1),
        max(np.abs(here).max(), 1e-270) / max(np.abs(heading).max(), 1e-300),
    )
    hint = _RAN_DOWN if ray.travelled * np.abs(heading).max() > 100 and ray.rate(0.0) == 0 else ""
    for step in (0.0, 1e-14, 1e-12, 1e-9):
        model.evaluate(there := here + step * size * heading, out)
        if out[-1] < _BOTTOMLESS:
            return escape(model, here, heading)
        if not np.isfinite(out).all():
            return WallError(
                f"The particle met a wall where the target is not finite. {model.explain(there)}{hint}"
            )
    return WallError(
        f"The rate cannot be bounded at {model.describe(here)}. Either the potential jumps there, which a "
        "gradient sampler cannot follow, or it is narrower than float64 can resolve. Smooth the jump, or "
        f"declare the edge with support=. If neither holds, {type(bound).__name__} gave no finite envelope."
        f"{_edge(model, here)}"
    )


def escape(model: Model, position: Floats, heading: Floats) -> EscapeError:
    label = model.labels[int(np.argmax(np.abs(heading)))]
    return EscapeError(
        f"The particle escapes to infinity along '{label}', from {model.describe(position)}: the potential "
        "never rises that way, so the target is flat or improper. Give the parameter a proper prior. If you "
        "passed a log density as the potential, negate it or use Target.from_log_density."
        + _edge(model, position)
    )


def _edge(model: Model, position: Floats) -> str:
    at_edge = np.flatnonzero(model.constrained & (np.abs(position) > 30))
    if not at_edge.size:
        return ""
    return (
        f" '{model.labels[at_edge[0]]}' is at the edge of its support, as far as float64 can tell. If the "
        "density is infinite there, use a prior that is not, or write it on the unconstrained scale."
    )


def never_rises(evaluate: Callable[[Floats], Floats], position: Floats, heading: Floats) -> bool:
    """Whether the potential fails to rise over 30 orders of magnitude along a line."""
    for power in range(50):
        step = 4.0**power * heading
        out = evaluate(position + step)
        if out[-1] < _BOTTOMLESS:
            return True
        with np.errstate(all="ignore"):
            # An integrable tail needs this slope, against the log of the distance, to pass one.
            if not (np.isfinite(out).all() and out[:-1] @ step < 0.01):
                return False
    return True
