"""Vector functions that either engine can call: native ones, and black boxes written in Python."""

import ctypes
import threading
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from pdmp._utils.arrays import Floats, Integers

_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)
_raised = threading.local()


class CallbackError(Exception):
    """Unwinds native code after a black box raised. `take_raised` has the real error."""


def take_raised() -> BaseException:
    """The error that a black box last raised on this thread."""
    return vars(_raised).pop("error")


@attrs.frozen(eq=False)
class NativeFunction:
    """The C function `void f(const double* x, double* out, void* context)`, and its third argument."""

    address: int
    context: int = 0
    keep: object = None  # what must stay alive for those two to be valid

    def __call__(self, x: Floats, out: Floats) -> None:
        """Call it from Python. Both must be contiguous float64 vectors of the function's sizes."""
        _CALLBACK(self.address)(x.ctypes.data, out.ctypes.data, self.context)


@attrs.frozen(eq=False)
class VectorFunction:
    """A function `call(x, out)` on float64 vectors, with an address for native callers. Use `invoke`."""

    call: Callable[[Floats, Floats], None]
    address: int
    context: int
    failed: Integers
    keep: object = None  # what must stay alive for `address` to be valid

    @property
    def is_native(self) -> bool:
        return self.keep is None

    @classmethod
    def wrap(cls, call: Any, inputs: int, outputs: int) -> "VectorFunction":
        """Wrap a native instance, or any Python callable, which native code then calls back."""
        failed = np.zeros(1, np.int64)
        if hasattr(call, "address"):
            return cls(call.__call__, call.address, call.context, failed)
        x = np.empty(inputs)
        out = np.empty(outputs)
        x_address = x.ctypes.data
        out_address = out.ctypes.data

        def callback(source: int, destination: int, _: int) -> None:
            try:
                ctypes.memmove(x_address, source, x.nbytes)
                failed[0] = 0
                call(x, out)
                ctypes.memmove(destination, out_address, out.nbytes)
            except BaseException as error:  # ctypes would print it and carry on
                _raised.error = error
                failed[0] = 1

        pointer = _CALLBACK(callback)
        address = ctypes.cast(pointer, ctypes.c_void_p).value or 0
        # As a method it is opaque to the mirror, so one compiled loop serves every function.
        return cls(call.__call__, address, 0, failed, pointer)


def invoke(function: VectorFunction, x: Floats, out: Floats) -> None:
    """Write `function` of `x` into `out`. Both must be contiguous and of the function's sizes."""
    function.call(x, out)


def invoke_each(function: VectorFunction, points: Floats, out: Floats) -> int:
    """Call a native function from Python for each row of two C-ordered matrices. Return their number."""
    call = _CALLBACK(function.address)
    source, target = points.ctypes.data, out.ctypes.data
    for i in range(len(points)):
        call(source + i * points.strides[0], target + i * out.strides[0], function.context)
    return len(points)
