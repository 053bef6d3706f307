"""A density given by a C function, which the compiled engine calls without Python."""

import threading
from collections.abc import Callable

import attrs
import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.compiler.objects import NativeFunction
from pdmp.density.base import Density


class _OwnFunction(threading.local):
    """The function of each thread that evaluates from Python. An address means nothing in another process."""

    function: NativeFunction | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _OwnFunction, ()


@attrs.frozen(eq=False, slots=False)
class PointerDensity(Density):
    """The function `void f(const double* x, double* out, void* context)` writes [gradient..., U].

    Attributes
    ----------
    load
        Returns the function, with a new context. It is called for each thread, and again in each worker.
    """

    load: Callable[[], NativeFunction]
    _own: _OwnFunction = attrs.field(factory=_OwnFunction, init=False, repr=False)

    def native(self) -> NativeFunction:
        return self.load()

    def evaluate(self, x: Floats, out: Floats) -> None:
        function = self._own.function = self._own.function or self.load()
        point = np.array(x, np.float64).reshape(self.dimension)
        result = np.empty(self.dimension + 1)
        function(point, result)
        out[: len(result)] = result
