"""Why a process cannot go on, in the user's terms."""

import contextlib
from collections.abc import Callable

import numpy as np

from pdmp._utils.arrays import Floats
from pdmp._utils.reflection import is_library_module
from pdmp.density.base import Density
from pdmp.density.explain import explain
from pdmp.density.probes import name_coordinates
from pdmp.engine.loop import BAD_CLOCK, BAD_JUMP, ESCAPED, NO_WINDOW, VIOLATED, Process
from pdmp.errors import (
    BoundViolationError,
    CompositionError,
    EscapeError,
    PDMPError,
    SamplingError,
    WallError,
)

# Gives [gradient..., potential] at a point in the target's coordinates.
Evaluate = Callable[[Floats], Floats]

_BOTTOMLESS = -1e30  # no proper density has a potential this low
_FAR_AWAY = 1e100  # nor any mass this far out
_LONG_WAY = 100.0  # a distance that a particle in the bulk does not cover without an event
_STEPS_AHEAD = (0.0, 1e-14, 1e-12, 1e-9)  # at which a wall is looked for, as shares of the position
_SATURATED = 30.0  # the sigmoid of this is within 1e-13 of one
_LOOKS_ALONG_A_LINE = 50  # each four times as far as the last, which makes 30 orders of magnitude
_LEAST_TAIL_SLOPE = 0.01  # against the log of the distance. An integrable tail needs it to pass one
_FINE_LOOKS = 8  # between two of those, before an escape is declared
_FINE_LEAD = 3  # powers of four short of the first coarse look, at which the fine ones begin
_LEAST_RISE = 1.0  # more than that slope adds up to over all the looks
_ROUNDING = 1e-9
_DEEP = -1e3  # a potential from which minus infinity is an overflow
_LOST_IN_ROUNDING = 1e8  # this far from the start, rounding in a sum of coordinates looks like a jump
_RAN_DOWN = (
    " It had run a long way downhill, so the target may instead be improper, or be a log density that was "
    "passed as the potential."
)


def failure(status: int, process: Process, model: Density) -> PDMPError:
    """The error for a status with which the loop gave up."""
    ray = process.ray
    if status == VIOLATED:
        there = ray.preconditioner.to_target(process.proposal.state.position)
        return BoundViolationError(
            f"The bound is too low: the rate is {process.proposal.total:.6g} at {model.describe(there)}, but "
            f"{process.bound!r} asserts at most {process.envelope.height:.6g}. The draws would be biased. "
            "Raise the bound, or use AdaptiveBound(), which needs none."
        )
    if status == BAD_CLOCK:
        return SamplingError(
            f"The `clock` of {ray.switching!r} gave NaN. It must give a time, or inf for never."
        )
    if status == NO_WINDOW:
        return CompositionError(
            f"{type(process.bound).__name__}.plan must set an envelope with a positive, finite horizon; "
            f"it left {process.envelope.horizon}."
        )
    here = ray.preconditioner.to_target(ray.state.position)
    if culprit := _maker_of_nan(status, process):
        place = f" near {model.describe(here)}" if np.isfinite(here).all() else ""
        return SamplingError(
            f"{culprit} gave a NaN or an infinity{place}, where the target is not at fault. Look for a "
            'division by zero, or the root or log of a negative number. engine="python" lets a debugger in.'
        )
    if status == ESCAPED or not np.abs(here).max() < _FAR_AWAY:
        return _escape(model, here, ray.state.velocity)
    return _blockage(process, model, here)


def check_discrete(model: Density, here: Floats) -> None:
    """Raise if a discrete parameter has left its values, where the potential is that of the nearest one."""
    if not model.discrete.allows(here):
        i = int(np.argmax(here != model.discrete.nearest(here)))
        raise CompositionError(
            f"'{model.labels[i]}' is discrete, but the sampler has moved it to {here[i]:.6g}. The flow must "
            "hold it still, as HeldDynamics() does. The kernel must keep it a whole number within its range. "
            'The sampler\'s `coordinates` must be "scaled" or "fixed".'
        )


def check_for_escape(model: Density, evaluate: Evaluate, here: Floats, drift: Floats, scale: Floats) -> None:
    """Follow the particle's recent drift, and its leading coordinate, and raise if nothing stops it."""
    if not drift.any():
        return
    is_leading = np.arange(len(drift)) == np.argmax(np.abs(drift) / scale)
    for heading in (np.where(is_leading, drift, 0.0), drift):
        # A model may refuse a point so far out, where the particle has not been.
        with contextlib.suppress(SamplingError):
            if _never_rises(evaluate, here, heading):
                raise _escape(model, here, heading)


def _maker_of_nan(status: int, process: Process) -> str:
    """The method that made something not finite out of moderate numbers, if one did."""
    ray = process.ray
    flow = f"{type(ray.dynamics).__name__}.flow"
    if np.isnan(ray.state.position).any() or np.isnan(ray.state.velocity).any():
        return "" if is_library_module(ray.dynamics.flow.__module__) else flow
    if status == ESCAPED or not _is_moderate(ray.state.position):
        return ""
    if status == BAD_JUMP:
        return f"The `jump` of {process.kernel!r}" if _is_moderate(np.nan_to_num(ray.probe.gradient)) else ""
    ahead = ray.state.copy()
    out = np.empty(len(ahead.position) + 1)
    with np.errstate(all="ignore"):
        ray.flow(2.0 * min(process.max_window, 1.0), ahead)
        if np.isnan(ahead.position).any() or np.isnan(ahead.velocity).any():
            return flow
        ray.estimate(ray.preconditioner.to_target(ahead.position), out)
        if not _is_moderate(out):
            return ""
        gradient = np.array(ray.preconditioner.whiten_gradient(out[:-1]))
        if not np.isfinite([ray.dynamics.residual(ahead.position, out[-1], gradient), *gradient]).all():
            return f"{type(ray.dynamics).__name__}.residual"
        rates = np.zeros(ray.size)
        ray.switching.signed(ahead, gradient, rates)
    return "" if np.isfinite(rates).all() else f"The `signed` of {ray.switching!r}"


def _is_moderate(values: Floats) -> bool:
    return bool(np.all(np.abs(values) < _FAR_AWAY))


def _blockage(process: Process, model: Density, here: Floats) -> PDMPError:
    """Look just ahead of a particle that no window can move."""
    ray = process.ray
    heading = ray.preconditioner.direction(ray.state.velocity)
    speed = np.abs(heading).max()
    time_scale = max(np.abs(here).max(), 1e-270) / max(speed, 1e-300)
    hint = _RAN_DOWN if ray.travelled * speed > _LONG_WAY and ray.rate(0.0) == 0 else ""
    out = np.empty(model.dimension + 1)
    # A particle may stop short of a wall at zero by more than its whole distance from it.
    times = [step * time_scale for step in _STEPS_AHEAD] + [_STEPS_AHEAD[-1]] * model.hides_walls
    for there in (here + time * heading for time in times):
        model.evaluate(there, out)
        if out[-1] < _BOTTOMLESS and (out[-1] > -np.inf or model.at(here)[-1] < _DEEP):
            return _escape(model, here, heading)
        if not np.isfinite(out).all():
            return WallError(
                f"The particle met a wall where the target is not finite. {explain(model, there)}{hint}"
            )
    if advice := model.faults.lost_digits(model, here):
        return WallError(f"Rounding makes the potential jump at {model.describe(here)}. {advice}")
    if _has_followed_a_ridge(model, here):
        return _ridge(model, here)
    if model.hides_walls:
        return WallError(
            f"The rate cannot be bounded at {model.describe(here)}. The density may jump there, or drop to "
            "zero. Only a Metropolis test can meet that in a model that is not torch, so use the default "
            f"sampler or pdmp.RandomizedHMC().{_edge(model, here)}"
        )
    if process.bound.event_time_guarantee() == "proved":
        return WallError(
            f"ProvedBound finds no bound on the rate at {model.describe(here)}, however short the window. "
            "The gradient may be infinite there, as that of sqrt(abs(x)) is at zero, or a matrix may be so "
            "nearly singular that rounding swamps the enclosure. Smooth the pole, add to the matrix's "
            f"diagonal, or use a bound without a proof, such as AdaptiveBound().{_edge(model, here)}"
        )
    return WallError(
        f"The rate cannot be bounded at {model.describe(here)}. Either the potential jumps there, at a step "
        "that was not made by comparing or rounding tensors, or it is narrower than float64 can resolve. "
        "Write the jump with torch.where, or give the parameter a support that ends there. If neither "
        f"holds, {type(process.bound).__name__} gave no finite envelope.{_edge(model, here)}"
    )


def check_for_ridge(model: Density, here: Floats) -> None:
    """Raise if the particle is lost along a ridge. An adjusted sampler would only reject there, and go on."""
    if _has_followed_a_ridge(model, here):
        raise _ridge(model, here)


def _has_followed_a_ridge(model: Density, here: Floats) -> bool:
    """Whether the particle has gone very far, to where the potential is no better than at the start."""
    is_far = np.abs(here - model.start).max() > _LOST_IN_ROUNDING * (1.0 + np.abs(model.start).max())
    return bool(is_far and model.at(here)[-1] > model.at(model.start)[-1] + _DEEP)


def _ridge(model: Density, position: Floats) -> EscapeError:
    distances = np.abs(position - model.start)
    names = name_coordinates(model, np.flatnonzero(distances > np.sqrt(distances.max())))
    return EscapeError(
        f"The particle has run along a ridge in {names} to {model.describe(position)}, where rounding swamps "
        "the potential. The target looks improper: the data may identify only a combination of these, such "
        "as their sum. Give each a proper prior."
    )


def _escape(model: Density, position: Floats, heading: Floats) -> EscapeError:
    label = model.labels[int(np.argmax(np.abs(heading)))]
    return EscapeError(
        f"The particle escapes to infinity along '{label}', from {model.describe(position)}: the potential "
        "never rises that way, so the target is flat or improper. Give the parameter a proper prior. If you "
        "passed a log density as the potential, negate it or use Target.from_log_density. A density "
        "passed in place of its logarithm does this too, as it is flat far out: take its log."
        + _edge(model, position)
    )


def _edge(model: Density, position: Floats) -> str:
    at_edge = np.flatnonzero(model.constrained & (np.abs(position) > _SATURATED))
    if not at_edge.size:
        return ""
    return (
        f" '{model.labels[at_edge[0]]}' is at the edge of its support, as far as float64 can tell. If the "
        "density is infinite there, use a prior that is not, or write it on the unconstrained scale."
    )


def _never_rises(evaluate: Evaluate, position: Floats, heading: Floats) -> bool:
    for power in range(_LOOKS_ALONG_A_LINE):
        step = 4.0**power * heading
        out = evaluate(position + step)
        if out[-1] < _BOTTOMLESS:
            break
        with np.errstate(all="ignore"):
            if not (np.isfinite(out).all() and out[:-1] @ step < _LEAST_TAIL_SLOPE):
                return False
    return _is_downhill_throughout(evaluate, position, step, power + _FINE_LEAD)


def _is_downhill_throughout(evaluate: Evaluate, position: Floats, step: Floats, powers: int) -> bool:
    """Whether the potential never rises on a fine grid, over the last `powers` of four up to `step`.

    The coarse looks may have leapt a hill, a wall or a jump, and landed where the arithmetic has failed.
    """
    lowest = latest = evaluate(position)[-1]
    for look in range(-powers * _FINE_LOOKS, 1):
        potential = evaluate(position + 4.0 ** (look / _FINE_LOOKS) * step)[-1]
        if potential < _BOTTOMLESS:
            # A true descent passes through huge values, and the log of a rounded zero comes from nowhere.
            return bool(potential > -np.inf or latest < _DEEP)
        if not potential < lowest + _LEAST_RISE + _ROUNDING * abs(lowest):
            return False
        latest = potential
        lowest = min(lowest, potential)
    return True
