"""A density given by a C function, which the compiled engine calls without Python."""

from abc import abstractmethod

import attrs
import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.compiler.objects import NativeFunction
from pdmp.density.base import Density


@attrs.frozen(eq=False, slots=False)
class PointerDensity(Density):
    """A density whose `native` function writes [gradient..., U]."""

    @abstractmethod
    def native(self) -> NativeFunction:
        """The function. It is asked for often, and again in each worker, since an address does not travel."""

    def evaluate(self, x: Floats, out: Floats) -> None:
        result = np.empty(self.dimension + 1)
        self.native()(np.array(x, np.float64).reshape(self.dimension), result)
        out[: len(result)] = result
