"""The parts of a potential that autograd cannot see: slopes that it leaves out, and jumps."""

from typing import NamedTuple

import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.density.finite_differences import find_discrepancy
from pdmp.density.interpreted import Interpreted
from pdmp.density.probes import attempt, first_bad_coordinate, is_finite, name_coordinates, points_around
from pdmp.errors import TargetError
from pdmp.frontends.torch.faults.violations import watched
from pdmp.frontends.torch.model import Model
from pdmp.frontends.torch.promotion import Observations

AUTOGRAD_HINT = (
    "Autograd cannot follow .detach(), .item(), float(), math or numpy functions, rounding, or "
    "torch.tensor([...]) of parameters (use torch.stack). Write the potential in torch operations "
    "throughout, or supply its gradient with Target.from_gradient."
)

_SMALLEST_JUMP = 1e-3  # in U, which is a change of 0.1% in the density
_JUMP_ROUNDING = 1e-9  # of U; added to that, since a large U has a large rounding error
_BISECTIONS = 50  # these narrow a segment to about the precision of float64
# Shares of the segment: a step that stays on one side of the jump, and one that is sure to span it.
_STEP_BESIDE = 1e-11
_STEP_ACROSS = 1e-7
_NOISE_SHARE = 0.01  # of the jump; noise or a singularity would move U by more just beside it


class _Evaluation(NamedTuple):
    """[gradient..., U] at a point, and a hash of each discrete result on the way to it."""

    point: Floats
    result: Floats
    decisions: list[int]


def check_derivatives(model: Model, z: Floats) -> None:
    """Raise `TargetError` if autograd's gradient near z is not the slope of U, or if U jumps there."""
    small = model.with_few_rows()
    interpreted = small.interpreted()
    if found := find_discrepancy(interpreted or small, z):
        names = name_coordinates(model, found.coordinates)
        raise TargetError(
            f"The potential is not differentiable by autograd in {names}: "
            f"near {model.describe(z)} its slope is {found.measured:.6g}, but autograd gives "
            f"{found.claimed:.6g}. {AUTOGRAD_HINT}"
        )
    if not model.has_boundary:  # else its jumps are events
        _check_continuity(small, interpreted, z)


def _check_continuity(model: Model, interpreted: Interpreted | None, z: Floats) -> None:
    """Raise if U jumps where a comparison or a rounding of the parameters flips, between z and around it.

    The sampler sees only the gradient, so it would pass through a jump without a sign.
    """

    def evaluate(point: Floats) -> _Evaluation:
        if interpreted is not None:
            return _Evaluation(point, attempt(interpreted, point), interpreted.decisions(point))
        observations = Observations()
        return _Evaluation(point, attempt(watched(model, observations), point), observations.decisions)

    centre, *others = np.where(model.is_continuous, points_around(z), z)
    home = evaluate(centre)
    if not home.decisions:
        return
    for point in others:
        low = home
        high = evaluate(point)
        if high.decisions == low.decisions:
            continue
        for _ in range(_BISECTIONS):
            if not (is_finite(low.result) and is_finite(high.result)):
                break
            smooth_change = (high.result + low.result)[:-1] @ (high.point - low.point) / 2
            jump = high.result[-1] - low.result[-1] - smooth_change
            if abs(jump) < _SMALLEST_JUMP + _JUMP_ROUNDING * abs(low.result[-1]):
                break
            middle = evaluate((low.point + high.point) / 2)
            if middle.decisions == low.decisions:
                low = middle
            else:
                high = middle
        else:
            segment = point - centre
            beside = attempt(model, low.point - _STEP_BESIDE * segment)[-1] - low.result[-1]
            if abs(beside) < _NOISE_SHARE * abs(jump):
                raise _jump_error(model, low.point, _STEP_ACROSS * segment, float(jump))


def _jump_error(model: Model, z: Floats, step: Floats, jump: float) -> TargetError:
    before = z - step
    after = z + step
    level = attempt(model, before)[-1]
    crossing = first_bad_coordinate(
        before, after, lambda p: abs(attempt(model, p)[-1] - level) < abs(jump) / 2
    )
    hint = model.range_advice(model.layout.owner(crossing).name)
    return TargetError(
        f"The potential jumps by {abs(jump):.3g} in '{model.labels[crossing]}' at {model.describe(z)}, so it "
        "is not differentiable. The sampler cannot locate this step, and would miss it. Make the branches "
        "meet, or smooth the step with a sigmoid. If it marks the end of the parameter's range, declare the "
        f"range instead: for example, {hint}."
    )
