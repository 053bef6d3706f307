"""Machine code that gives Stan's gradient the engine's signature, and that constrains many draws."""

import ctypes
from collections.abc import Iterator
from typing import Any

import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.compiler.graph.backend import emit, native
from pdmp.compiler.objects import NativeFunction

# The context holds the model, its function, the dimension, a lock or null, and the lock's two functions.
_ADAPTER = """
define void @ENTRY(ptr %x, ptr %out, ptr %context) {
entry:
  %fields = load [6 x i64], ptr %context
  %model = extractvalue [6 x i64] %fields, 0
  %address = extractvalue [6 x i64] %fields, 1
  %d = extractvalue [6 x i64] %fields, 2
  %lock = extractvalue [6 x i64] %fields, 3
  %takes_turns = icmp ne i64 %lock, 0
  br i1 %takes_turns, label %acquire, label %call
acquire:
  %acquire_address = extractvalue [6 x i64] %fields, 4
  %acquire_function = inttoptr i64 %acquire_address to ptr
  %acquired = call i32 %acquire_function(i64 %lock, i32 1)
  br label %call
call:
  %function = inttoptr i64 %address to ptr
  %value = getelementptr double, ptr %out, i64 %d
  %code = call i32 %function(i64 %model, i1 zeroext 1, i1 zeroext 1, ptr %x, ptr %value, ptr %out, ptr null)
  br i1 %takes_turns, label %release, label %judge
release:
  %release_address = extractvalue [6 x i64] %fields, 5
  %release_function = inttoptr i64 %release_address to ptr
  call void %release_function(i64 %lock)
  br label %judge
judge:
  %is_rejected = icmp ne i32 %code, 0
  %log_density = load double, ptr %value
  %negated = fneg double %log_density
  %potential = select i1 %is_rejected, double 0x7FF0000000000000, double %negated
  %is_outside = fcmp oeq double %potential, 0x7FF0000000000000
  %sign = select i1 %is_outside, double 0x7FF8000000000000, double -1.0
  store double %potential, ptr %value
  br label %loop
loop:
  %i = phi i64 [0, %judge], [%next, %loop]
  %place = getelementptr double, ptr %out, i64 %i
  %slope = load double, ptr %place
  %turned = fmul double %slope, %sign
  store double %turned, ptr %place
  %next = add i64 %i, 1
  %goes_on = icmp slt i64 %next, %d
  br i1 %goes_on, label %loop, label %done
done:
  ret void
}
"""


# Constrains rows until one fails. The context holds the function, its first three and last two arguments,
# the rows' strides, their number, and the next row, which it advances.
_EACH_ROW = """
define void @ENTRY(ptr %rows, ptr %out, ptr %context) {
entry:
  %fields = load [9 x i64], ptr %context
  %address = extractvalue [9 x i64] %fields, 0
  %function = inttoptr i64 %address to ptr
  %model = extractvalue [9 x i64] %fields, 1
  %flag = extractvalue [9 x i64] %fields, 2
  %derived = trunc i64 %flag to i1
  %rng = extractvalue [9 x i64] %fields, 3
  %message = extractvalue [9 x i64] %fields, 4
  %across = extractvalue [9 x i64] %fields, 5
  %along = extractvalue [9 x i64] %fields, 6
  %end = extractvalue [9 x i64] %fields, 7
  %first = extractvalue [9 x i64] %fields, 8
  br label %loop
loop:
  %i = phi i64 [%first, %entry], [%next, %loop]
  %read = mul i64 %i, %across
  %x = getelementptr i8, ptr %rows, i64 %read
  %written = mul i64 %i, %along
  %y = getelementptr i8, ptr %out, i64 %written
  %code = call i32 %function(
    i64 %model, i1 zeroext %derived, i1 zeroext %derived, ptr %x, ptr %y, i64 %rng, i64 %message)
  %is_fine = icmp eq i32 %code, 0
  %next = add i64 %i, 1
  %has_more = icmp slt i64 %next, %end
  %goes_on = and i1 %is_fine, %has_more
  br i1 %goes_on, label %loop, label %done
done:
  %reached = select i1 %is_fine, i64 %next, i64 %i
  %place = getelementptr i64, ptr %context, i64 8
  store i64 %reached, ptr %place
  ret void
}
"""
_ROWS_AT_ONCE = 256  # between which Ctrl-C is answered


def _address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


class Turns:
    """A lock that machine code can take. A library built without STAN_THREADS has one stack for all threads.

    It is one of CPython's own, which exists on every system and needs no GIL.
    """

    def __init__(self) -> None:
        api = ctypes.pythonapi
        # As plain C functions, so that waiting releases the GIL.
        self._acquire = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_int)(
            _address(api.PyThread_acquire_lock)
        )
        self._release = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(_address(api.PyThread_release_lock))
        self._lock = ctypes.CFUNCTYPE(ctypes.c_void_p)(_address(api.PyThread_allocate_lock))()

    def __enter__(self) -> None:
        self._acquire(self._lock, 1)

    def __exit__(self, *exception: object) -> None:
        self._release(self._lock)

    def addresses(self) -> list[int]:
        return [self._lock, _address(self._acquire), _address(self._release)]


def adapt(log_density_gradient: Any, model: int, dimension: int, turns: Turns | None) -> NativeFunction:
    """The map from x to [gradient..., U]. Outside the support U is inf, and the gradient NaN."""
    code = native.load(_ADAPTER.replace("ENTRY", emit.ENTRY), optimise=True)
    lock = turns.addresses() if turns else [0, 0, 0]
    context = np.array([model, _address(log_density_gradient), dimension, *lock], np.uint64)
    return NativeFunction(code.address, context.ctypes.data, keep=(code, context))


def constrain_rows(
    param_constrain: Any, model: int, rng: int, message: ctypes.c_void_p, rows: Floats, out: Floats
) -> Iterator[int]:
    """Fill a row of `out` for each point, with derived numbers given an `rng`. Yield those that fail."""
    code = native.load(_EACH_ROW.replace("ENTRY", emit.ENTRY), optimise=False)
    arguments = [_address(param_constrain), model, bool(rng), rng, ctypes.addressof(message)]
    context = np.array([*arguments, rows.strides[0], out.strides[0], 0, 0], np.uint64)
    call = NativeFunction(code.address, context.ctypes.data)
    while (first := int(context[-1])) < len(rows):
        context[-2] = min(first + _ROWS_AT_ONCE, len(rows))
        call(rows, out)
        if context[-1] < context[-2]:
            yield int(context[-1])
            context[-1] += 1
