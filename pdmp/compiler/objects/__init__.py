"""Run the methods of ordinary Python objects as native code.

A tree of objects is mirrored in C structs (`mirror`). Numba sees each object as a pointer to its struct, and
each method as a function of that pointer (`object_types`). So one source serves both engines, fields may be
assigned, and no reference is counted in the loop.
"""

from pdmp.compiler.objects.blame import whereabouts
from pdmp.compiler.objects.foreign import NativeFunction, VectorFunction, invoke, invoke_each
from pdmp.compiler.objects.guarded import compile_method
