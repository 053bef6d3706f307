"""The coordinates that take whole numbers. No flow may move them, and only a kernel's jumps do."""

import attrs
import numpy as np

from pdmp._utils.arrays import Floats, Integers, read_only
from pdmp.density.layout import Layout
from pdmp.density.preconditioner import Preconditioner


@attrs.frozen(eq=False)
class Discrete:
    """The discrete coordinates, with the least and the greatest value of each."""

    coordinates: Integers
    low: Floats
    high: Floats

    @classmethod
    def of(cls, layout: Layout) -> "Discrete":
        columns = [np.zeros((3, 0))]
        for p in layout.parameters:
            if p.is_discrete:
                ends = (np.broadcast_to(end, p.free_shape).ravel() for end in (p.low, p.high))
                columns.append(np.stack([np.arange(p.span.start, p.span.stop), *ends]))
        coordinates, low, high = np.hstack(columns)
        return cls(read_only(coordinates, np.int64), read_only(low), read_only(high))

    def __bool__(self) -> bool:
        return len(self.coordinates) > 0

    def allows(self, x: Floats) -> bool:
        """Whether each of them is a whole number within its range, at a point of the target."""
        for k in range(len(self.coordinates)):
            value = x[self.coordinates[k]]
            if not (self.low[k] <= value <= self.high[k] and value == np.floor(value)):
                return False
        return True

    def nearest(self, x: Floats) -> Floats:
        """The point with each of them at its nearest value, which has the same potential."""
        x = np.array(x)
        x[self.coordinates] = np.clip(np.round(x[self.coordinates]), self.low, self.high)
        return x

    def unscaled(self, preconditioner: Preconditioner) -> Preconditioner:
        """The same map, but for a scale of one on each of them."""
        if not self:
            return preconditioner
        scale = np.array(preconditioner.scale)
        scale[self.coordinates] = 1.0
        return attrs.evolve(preconditioner, scale=scale)
