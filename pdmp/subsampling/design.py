"""The design of the control variate: which rows are summed exactly, and the expansion of the others."""

import math

import attrs
import numpy as np

from pdmp._utils.arrays import Floats, Integers, read_only
from pdmp.density.oracle import Oracle
from pdmp.subsampling.influence import divide_rows, find_influence
from pdmp.subsampling.mode import find_mode
from pdmp.subsampling.passes import Passes, data_model

# Spheres about the mode, in standard deviations beyond sqrt(d). A Gaussian has under 1e-8 outside the last.
SHELLS = np.array([0.0, 1.5, 3.0, 5.0])


@attrs.frozen(eq=False)
class Design:
    """How the rows are divided, and what is known of the pool, the rows from which batches are drawn.

    Attributes
    ----------
    order
        Of the control variate.
    exact
        The rows outside the pool, in ascending order.
    centre, gradient, hessian
        The mode, and the derivatives there of the pool's potential. Those above `order` are zero or empty.
    whitening, radius
        The estimate is the full gradient where `whitening @ (x - centre)` is longer than `radius`.
    """

    order: int
    rows: int
    batch_size: int
    exact: Integers = attrs.field(converter=read_only)
    centre: Floats = attrs.field(converter=read_only)
    gradient: Floats = attrs.field(converter=read_only)
    hessian: Floats = attrs.field(converter=read_only, default=np.zeros((0, 0)))
    whitening: Floats = attrs.field(converter=read_only, default=np.zeros((0, 0)))
    radius: float = math.inf

    def row(self, place: int) -> int:
        """The row at a place in the pool: `place` plus the number of exact rows before it."""
        low = 0
        high = len(self.exact)
        while low < high:
            middle = (low + high) // 2
            if self.exact[middle] - middle <= place:
                low = middle + 1
            else:
                high = middle
        return place + low


def make_design(oracle: Oracle, batch_size: int | None, order: int, safeguard: bool) -> Design:
    """Divide the rows, and expand the pool's potential about the mode. None picks the cheapest batch size."""
    model = data_model(oracle)
    exact = np.zeros(0, np.int64)
    if safeguard or batch_size is None:
        count, batch_size = divide_rows(oracle, batch_size, safeguard)
        exact = np.sort(find_influence(oracle).rows[:count])
    design = Design(
        order=order,
        rows=model.rows,
        batch_size=batch_size,
        exact=exact,
        centre=model.start,
        gradient=np.zeros(model.dimension),
    )
    if not (order or safeguard):
        return design
    mode = find_mode(oracle).require()
    total = mode.expansion
    design = attrs.evolve(design, centre=total.point)
    known = Passes.of(oracle).over(model.subset(exact)).expand(total.point, order)
    if order >= 1:
        design = attrs.evolve(design, gradient=total.gradient - known.gradient)
    if order == 2:
        design = attrs.evolve(design, hessian=total.hessian - known.hessian)
    if safeguard:
        radius = math.sqrt(model.dimension) + float(SHELLS[-1])
        design = attrs.evolve(design, whitening=np.linalg.inv(mode.factor), radius=radius)
    return design
