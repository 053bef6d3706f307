"""A start for each chain, as the user gives them."""

from collections.abc import Mapping

import numpy as np

from pdmp._utils.arrays import Floats, is_tensor
from pdmp.density.base import Density
from pdmp.density.explain import explain
from pdmp.density.probes import attempt, is_finite
from pdmp.errors import InputError, TargetError
from pdmp.frontends.torch.data.reading import as_array


def list_starts(starts: object, chains: int) -> list[object]:
    """Refuse anything but one start for each chain."""
    is_array = (isinstance(starts, np.ndarray) or is_tensor(starts)) and getattr(starts, "ndim", 0) > 0
    if not (is_array or isinstance(starts, list | tuple)):
        raise InputError(f"starts= takes a list with a start for each chain, each like x0; got {starts!r}.")
    listed = list(starts)  # type: ignore[call-overload]
    if len(listed) != chains:
        raise InputError(
            f"starts= has {len(listed)} starts for {chains} chains. Give one for each, or pass "
            f"chains={len(listed)}."
        )
    return listed


def read_starts(model: Density, starts: list[object], defaults: Mapping[str, object]) -> Floats:
    """The starts as rows on the unconstrained scale. `defaults` fill in parameters that are left out."""
    rows = []
    for index, start in enumerate(starts):
        what = f"starts[{index}]"
        point = _read(model, start, defaults, what)
        if not is_finite(attempt(model, point)):
            raise TargetError(explain(model, point, f"the starting point {what}"))
        rows.append(point)
    return np.array(rows)


def _read(model: Density, start: object, defaults: Mapping[str, object], what: str) -> Floats:
    layout = model.layout
    if isinstance(start, Mapping) != layout.named:
        raise InputError(f"{what} must be a {'dict' if layout.named else 'vector'}, as x0 is; got {start!r}.")
    given = {**defaults, **start} if isinstance(start, Mapping) else {"x": start}
    shapes = {name: value.shape for name, value in model.constrain(model.start).items()}
    if given.keys() != shapes.keys():
        raise InputError(f"{what} has the parameters {list(given)}, but x0 has {list(shapes)}.")
    values = {}
    for name, shape in shapes.items():
        value = as_array(given[name], f"'{name}' in {what}").astype(np.float64)
        values[name] = value if layout.named else np.atleast_1d(value)
        if values[name].shape != shape:
            raise InputError(f"'{name}' has shape {values[name].shape} in {what}, but {shape} in x0.")
    return layout.unconstrain(values, f"In {what},")
