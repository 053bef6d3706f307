"""From a torch model as it was built to a density that can be trusted."""

from typing import TypeVar

import attrs

from pdmp.density.circles import check_periodic
from pdmp.density.domain import started_inside
from pdmp.frontends.torch.faults.bind_checks import checked, reporting_failure
from pdmp.frontends.torch.faults.causes import TorchFaults
from pdmp.frontends.torch.find_walls import with_boundary
from pdmp.frontends.torch.model import Model

AnyModel = TypeVar("AnyModel", bound=Model)


def bound(model: AnyModel, may_move: bool) -> AnyModel:
    """Find a model's walls, and check it. If it `may_move`, a start outside the walls is moved inside."""
    with reporting_failure("at the starting point"):
        model = with_boundary(attrs.evolve(model, faults=TorchFaults()))
    if may_move:
        model = model.with_same_trace(start=started_inside(model))
    model = checked(model)
    check_periodic(model.interpreted() or model)
    return model
