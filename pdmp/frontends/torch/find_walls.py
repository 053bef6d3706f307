"""Find a model's walls and jumps in its trace."""

from typing import TypeVar

import attrs
import torch

from pdmp.compiler.graph.passes.surfaces import (
    Boundary,
    breakable_claims,
    find_boundary,
    live_steps,
    with_room,
)
from pdmp.compiler.graph.traced import Traced
from pdmp.density.probes import attempt, is_finite
from pdmp.frontends.torch.model import Model
from pdmp.frontends.torch.notices import notice

AnyModel = TypeVar("AnyModel", bound=Model)


def with_boundary(model: AnyModel) -> AnyModel:
    """Return the model with its domain enforced, and its surfaces listed.

    It takes one trace, and another if a distribution's conditions have to be enforced, which adds steps.
    """
    conditions: frozenset[object] = frozenset()
    has_steps = False
    for part in model.parts():
        traced = part.trace(model.start)
        if traced.result is None:
            return _untraced(model, traced)
        conditions |= breakable_claims(traced)
        has_steps = has_steps or bool(live_steps(traced))
    if not (conditions or has_steps):
        return model
    if conditions:
        model = attrs.evolve(model, boundary=Boundary(conditions))
    if conditions or model.block_rows:
        traced = model.graph().trace(model.start)
    boundary = find_boundary(traced, model.start, conditions)
    if not boundary.branches:
        return model.with_same_trace(boundary=boundary)
    traced = attrs.evolve(model, boundary=boundary).graph().trace(model.start)
    return attrs.evolve(model, boundary=with_room(boundary, traced))


def _untraced(model: AnyModel, traced: Traced) -> AnyModel:
    """A model whose trace did not finish. If that is the model's own fault, the checks will report it."""
    cause = traced.refusal and traced.refusal.__cause__
    if isinstance(cause, torch.linalg.LinAlgError) or not is_finite(attempt(model, model.start)):
        return model
    notice(
        f"{traced.refusal} So its walls and jumps cannot be found, and the draws are right only if the "
        "potential is continuous."
    )
    return attrs.evolve(model, boundary=Boundary(branches=True))  # so that no condition goes unenforced
