"""Why a potential or its gradient is not finite, in words that name the parameter and the cure."""

from typing import cast

import numpy as np
import torch

from pdmp._utils.arrays import Floats
from pdmp.density.base import Density, Faults
from pdmp.frontends.torch.faults import arithmetic
from pdmp.frontends.torch.faults.audit import Findings, audited
from pdmp.frontends.torch.faults.autograd_checks import check_derivatives
from pdmp.frontends.torch.faults.edge_data import describe_edge_data
from pdmp.frontends.torch.faults.missing import describe_gaps
from pdmp.frontends.torch.faults.violations import ConstraintViolation, evaluate_validated, watched
from pdmp.frontends.torch.model import Model
from pdmp.frontends.torch.promotion import Observations

_OVERFLOWING = {"exp", "expm1", "exp2", "cosh", "sinh", "mul", "square", "prod", "sum", "add", "matmul"}
# Past these sizes a coordinate rounds onto the edge of a bounded support, or its exp leaves float64.
_BOUNDED_REACH = 18.0
_UNBOUNDED_REACH = 350.0


class TorchFaults(Faults):
    """Finds the causes by running the model again, under a watch."""

    def cause(self, density: Density, z: Floats, result: Floats, coordinate: int, everywhere: bool) -> str:
        model = cast(Model, density)
        return model.locate_failure(z) + _cause(model, z, result, coordinate, everywhere)

    def lost_digits(self, density: Density, z: Floats) -> str:
        return arithmetic.lost_digits(cast(Model, density), z)

    def doubts(self, density: Density, draws: Floats) -> list[str]:
        return arithmetic.doubts(cast(Model, density), draws)

    def check_slopes(self, density: Density, z: Floats) -> None:
        check_derivatives(cast(Model, density), z)


def _cause(model: Model, z: Floats, result: Floats, coordinate: int, everywhere: bool) -> str:
    observations = Observations()
    findings = Findings()
    try:
        watched(model, observations, thorough=True).value_and_gradient(torch.tensor(z))
        audited(model, findings).value_and_gradient(torch.tensor(z))
    except torch.linalg.LinAlgError:
        return (
            "A Cholesky factorisation or a solve failed: the matrix is not positive definite in float64. Add "
            "a small jitter to its diagonal, and give scales a positive support with support=."
        )
    except Exception as error:
        return f"The function raised {type(error).__name__}: {error}"
    if findings.reached:
        return describe_gaps(findings.reached)
    if findings.exposed and everywhere and np.isfinite(result[-1]):
        return describe_gaps(findings.exposed, "It is masked too late to keep it out of the gradient")
    if not np.isfinite(result[-1]) and (edge_data := describe_edge_data(model, z)):
        return edge_data
    owner = model.layout.owner(coordinate)
    name = owner.name
    if np.isfinite(result[-1]) and observations.masked_failure:
        return (
            "torch.where differentiates both of its branches, and the unused one is not finite here. Make "
            "that branch's input safe too, as in torch.where(ok, f(torch.where(ok, x, 1.0)), other)."
        )
    reach = _BOUNDED_REACH if owner.bounded else _UNBOUNDED_REACH
    if owner.constrained and abs(z[coordinate]) > reach:
        return (
            f"'{name}' has overflowed, or come closer to the edge of its support than float64 can tell. "
            "Check that its prior is proper, and that it does not pile up at the edge."
        )
    if observations.first_failure in _OVERFLOWING:
        return (
            f"The result of {observations.first_failure} overflowed. Work with logarithms (torch.logsumexp, "
            "softplus, logits=), rescale the data, or start nearer to the bulk of the posterior."
        )
    if (violation := evaluate_validated(model, z)[1]) is not None:
        if violation.from_data:
            return f"{violation.text}. Check the data and constants given to that distribution."
        return _outside(model, z, name, violation)
    if np.isinf(result[-1]) and observations.lost_digits:
        return arithmetic.LOG_OF_ZERO
    if result[-1] == np.inf and model.has_boundary and observations.first_failure in ("", "where"):
        return "The density is zero there: the point is outside the model's domain. Start strictly inside it."
    hint = model.range_advice(name)
    if np.isfinite(result[-1]):
        return (
            "The potential itself is finite, so either it has no derivative here, like sqrt or a norm at "
            f"zero, or a term that is masked out is not finite. Start elsewhere, or if '{name}' must be "
            f"positive, {hint}."
        )
    source = f"It arises in {observations.first_failure}. " if observations.first_failure else ""
    if everywhere:
        return (
            f"{source}It is not finite at any point tried nearby either. Check the data for values that the "
            "model cannot take, and that x0 has positive density. If a parameter has a limited range, "
            f"declare it: for example, {hint}."
        )
    return (
        f"{source}The sampler bounces off a hard wall only where a comparison makes the potential infinite, "
        f"as in torch.where(inside, potential, torch.inf), and a NaN is never a wall. If '{name}' has a "
        f"limited range, declare it and start strictly inside it: for example, {hint}."
    )


def _outside(model: Model, z: Floats, name: str, violation: ConstraintViolation) -> str:
    """Advise a support only if the numbers out of range are the parameter's own, and not data or a bound."""
    if np.isin(violation.invalid_values, model.constrain(z)[name]).all():
        advice = violation.advice(model, name)
        return f"{violation.text}. If that is the range of '{name}', {advice} and start strictly inside it."
    return (
        f"{violation.text}. The density is zero there: the point is outside the model's domain. Give a start "
        "at which that condition holds."
    )
