"""Arguments and values that break the constraints of a distribution."""

import functools
import traceback
from typing import Any

import attrs
import numpy as np
import torch
from torch.distributions import MixtureSameFamily, constraints
from torch.distributions.constraints import Constraint

from pdmp._utils.arrays import Floats
from pdmp.density.probes import attempt
from pdmp.frontends.torch.conditions import VALUE, Key
from pdmp.frontends.torch.model import Model
from pdmp.frontends.torch.promotion import Observations, Watch, masks_gaps
from pdmp.frontends.torch.supports.constraints import innermost, is_order

_LONGEST_CONSTRAINT = 80  # characters; a constraint with tensors for bounds prints them whole
_SUM_ROUNDING = 1e-6  # torch's own tolerance for a simplex
_EDGE_ROUNDING = 1e-12  # relative; a value this near to a bound may have been rounded onto it


def watched(model: Model, observations: Observations, thorough: bool = False) -> Model:
    """Return the model with a watch on its function."""
    guard = functools.partial(Watch, observations, thorough, masking=masks_gaps(model.guard))
    return attrs.evolve(model, guard=guard, scans="sketched")


@attrs.frozen(eq=False)
class ConstraintViolation:
    """An argument of a distribution, or the value that it was asked about, that breaks its constraint.

    Attributes
    ----------
    text
        The violation in a sentence.
    constraint
        What the distribution asked for.
    invalid_values
        The numbers that broke the constraint, less any that rounding or overflow could explain.
    from_data
        Whether the numbers are independent of the parameters.
    key
        The distribution, and the argument.
    is_elementwise
        Whether only bounds on elements or an order were broken, and no equality or property of a matrix.
    is_in_mixture
        Whether it is the value of a mixture, which another component may hold.
    """

    text: str
    constraint: Constraint
    invalid_values: Floats
    from_data: bool
    key: Key
    is_elementwise: bool
    is_in_mixture: bool

    def is_wall_of(self, model: Model) -> bool:
        """Whether the model gives zero density for it."""
        conditions = model.boundary.conditions
        # A mixture's support is enforced by its components, under their name.
        is_delegated = self.key[1] == VALUE and any(role == VALUE for _, role in conditions)
        is_enforced = self.key in conditions or is_delegated or model.boundary.branches
        return is_enforced and self.is_elementwise and (self.is_in_mixture or not self.from_data)

    def advice(self, model: Model, name: str) -> str:
        """Say how to declare the support that would meet the constraint."""
        lower = _bound(self.constraint, "lower_bound")
        upper = _bound(self.constraint, "upper_bound")
        if lower and upper:
            spelled = f"interval({lower}, {upper})"
        elif lower == "0":
            spelled = "positive"
        elif lower:
            spelled = f"greater_than({lower})"
        elif upper:
            spelled = f"less_than({upper})"
        else:
            words = type(self.constraint).__name__.strip("_")
            spelled = "".join(f"_{c.lower()}" if c.isupper() else c for c in words).strip("_")
        return model.range_advice(name, f"constraints.{spelled}")


def _bound(constraint: object, side: str) -> str:
    if not hasattr(constraint, side):
        return ""
    values = torch.as_tensor(getattr(constraint, side)).detach().unique()
    return f"{values.item():g}" if len(values) == 1 else side


def evaluate_validated(model: Model, z: Floats) -> tuple[Floats, ConstraintViolation | None]:
    """Return what `attempt` does, and the first violation. Without one, this takes a single call."""
    try:
        with np.errstate(all="ignore"):
            result = attrs.evolve(model, validate=True, scans="sketched").at(z)
        return attempt(model, z) if "scan" in model.hazards else result, None
    except Exception as error:
        # Torch's message prints whole tensors and does not carry them, so they are read from its frame.
        frame = list(traceback.walk_tb(error.__traceback__))[-1][0]
        in_distribution = frame.f_globals.get("__name__") == "torch.distributions.distribution"
        violation = _read_violation(frame.f_locals) if in_distribution and "valid" in frame.f_locals else None
    return attempt(model, z), violation


def _sums_to_one(constraint: Constraint, value: torch.Tensor) -> bool:
    return constraint is constraints.simplex and bool(((value.sum(-1) - 1).abs() < _SUM_ROUNDING).all())


def _read_violation(scope: dict[str, Any]) -> ConstraintViolation:
    constraint = innermost(scope["constraint"] if "param" in scope else scope["support"])
    value = scope["value"]
    if isinstance(scope["self"], MixtureSameFamily) and "param" not in scope:
        value = value.unsqueeze(-1 - len(scope["self"].event_shape))  # as each component sees it
    valid = constraint.check(value)
    if constraint.event_dim == 0:
        value = value.expand(valid.shape)
    numbers = value.detach()[~valid].double().flatten()
    bounds = [
        torch.as_tensor(getattr(constraint, side))
        for side in ("lower_bound", "upper_bound")
        if hasattr(constraint, side)
    ]
    beyond_rounding = numbers.isfinite()
    for bound in bounds:
        edge = bound.detach().expand(valid.shape)[~valid]
        beyond_rounding &= (numbers - edge).abs() > _EDGE_ROUNDING * edge.abs().clamp(min=1.0)
    role = f"its argument '{scope['param']}'" if "param" in scope else "the value in log_prob"
    wanted = str(constraint)
    if len(wanted) >= _LONGEST_CONSTRAINT:
        wanted = type(constraint).__name__.strip("_")
    shown = numbers[numbers.isnan().int().argmin()]  # a NaN beside a real fault may be one that is masked
    text = f"{type(scope['self']).__name__} needs {role} to satisfy {wanted}, but got {shown:.6g}"
    from_data = not any(tensor.requires_grad for tensor in (value, *bounds))
    return ConstraintViolation(
        text=text,
        constraint=constraint,
        invalid_values=numbers[beyond_rounding].numpy(),
        from_data=from_data,
        is_elementwise=constraint.event_dim == 0 or _sums_to_one(constraint, value) or is_order(constraint),
        is_in_mixture=isinstance(scope["self"], MixtureSameFamily) and "param" not in scope,
        key=(type(scope["self"]).__name__, scope.get("param", VALUE)),
    )
