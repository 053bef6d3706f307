"""From a torch model as it was built to a density that can be trusted."""

import contextlib
from collections.abc import Iterator
from typing import TypeVar

import attrs

from pdmp.compiler.graph.from_torch.tracer import on_long_loop
from pdmp.compiler.graph.traced import Source
from pdmp.density.circles import check_periodic
from pdmp.density.domain import Mask, started_inside
from pdmp.density.probes import attempt, points_around
from pdmp.errors import PDMPWarning, TargetError, warn
from pdmp.frontends.torch.faults.bind_checks import checked, has_fixed_singularity, reporting_failure
from pdmp.frontends.torch.faults.causes import TorchFaults
from pdmp.frontends.torch.find_walls import with_boundary
from pdmp.frontends.torch.model import Model

AnyModel = TypeVar("AnyModel", bound=Model)


def bound(model: AnyModel, movable: Mask) -> AnyModel:
    """Find a model's walls, and check it. The start's `movable` coordinates were the library's choice."""
    try:
        return _bound(model, movable)
    except TargetError:
        points = points_around(model.start)
        is_singular = has_fixed_singularity(model, points, [attempt(model, point) for point in points])
        mended = attrs.evolve(model, has_singularities=True) if is_singular else model
        start = started_inside(mended, movable)
        if mended is model and start is model.start:
            raise
    return _bound(attrs.evolve(mended, start=start), movable)


@contextlib.contextmanager
def _telling_of_scan() -> Iterator[None]:
    """Warn of a long Python loop once, while there is still most of the wait to save."""

    def tell(source: Source) -> None:
        on_long_loop.set(None)
        warn(
            f"{source.quote_line()} is in a long Python loop, each step of which is being traced. That is "
            "correct, but slow to set up. With pdmp.scan, one step is traced and the loop is compiled.",
            PDMPWarning,
        )

    token = on_long_loop.set(tell)
    try:
        yield
    finally:
        on_long_loop.reset(token)


def _bound(model: AnyModel, movable: Mask) -> AnyModel:
    with reporting_failure("at the starting point"), _telling_of_scan():
        model = with_boundary(attrs.evolve(model, faults=TorchFaults()))
    if model.has_boundary:
        model = model.with_same_trace(start=started_inside(model, movable))
    model = checked(model)
    check_periodic(model.interpreted() or model)
    return model
