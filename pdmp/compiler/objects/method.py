"""Compile one method of a tree of objects, through the caches."""

import contextlib
import pickle
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import serialize, types
from numba.core.base import BaseContext
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from pdmp._utils.collector import collector_paused
from pdmp._utils.locks import fork_safe_lock
from pdmp.compiler import cache
from pdmp.compiler.objects.blame import blame
from pdmp.compiler.objects.fingerprint import is_local, module_fingerprint
from pdmp.compiler.objects.foreign import CallbackError, take_raised
from pdmp.compiler.objects.mirror import Mirror, StructLayout
from pdmp.compiler.objects.object_types import MethodType, ObjectType
from pdmp.compiler.objects.subroutine import compile_entry
from pdmp.errors import CompilationError

# The modules that decide the machine code, and so are part of its key in the cache.
_MODULES = ("functions", "generator", "method", "mirror", "object_types", "pipeline", "subroutine")
_entries: dict[str, Callable[[int], object]] = {}
_lock = fork_safe_lock()


def compile_unguarded(instance: object, name: str) -> Callable[[], Any]:
    """The work of `compile_method`, which adds a guard against changes in Numba."""
    mirror = Mirror(instance)
    compiler = [module_fingerprint(f"{__package__}.{module}") for module in _MODULES]
    key = f"{mirror.layout.digest} {name} {compiler} {numba.__version__} {np.__version__}"
    with _lock:
        if key not in _entries:
            with global_compiler_lock, collector_paused():
                stored = None if is_local(mirror.layout.digest) else _load(key)
                _entries[key] = stored or _compile(key, mirror.layout, name)
    entry = _entries[key]

    def call() -> object:
        mirror.push()
        try:
            return entry(mirror.address)
        except CallbackError:
            raise take_raised() from None
        except Exception as error:
            if mirror.culprit:
                blame(error, mirror.culprit)
            raise
        finally:
            mirror.pull()

    return call


def _load(key: str) -> Callable[[int], object] | None:
    payload = cache.load(key)
    if payload is None:
        return None
    try:
        context = cpu_target.target_context
        rtsys.initialize(context)
        symbols, reduced = pickle.loads(payload)
        # Refreshing imports all that Numba can compile. A few of those modules define symbols.
        if not _are_defined(symbols):
            context.refresh()
        return CompileResult._rebuild(context, *reduced).entry_point if _are_defined(symbols) else None
    except Exception:  # whatever is wrong with the entry, compiling again mends it
        return None


def _are_defined(symbols: list[str]) -> bool:
    return all(map(binding.address_of_symbol, symbols))


def _outside_symbols(compiled: CompileResult) -> list[str]:
    """What the machine code needs from the process, besides LLVM's intrinsics and Numba's runtime."""
    module = compiled.library._final_module
    declared = [value.name for value in (*module.functions, *module.global_variables) if value.is_declaration]
    return [name for name in declared if not name.startswith(("llvm.", "NRT_"))]


def _compile(key: str, layout: StructLayout, name: str) -> Callable[[int], object]:
    try:
        method = MethodType(ObjectType(layout), name, getattr(layout.cls, name), bound=True)
    except numba.NumbaError as error:  # from a jitted helper with signatures, which is compiled at once
        raise CompilationError(f"{layout.cls.__name__}.{name} cannot be compiled: {error}") from error

    @intrinsic
    def method_at(_: Context, address: types.Integer) -> tuple[Signature, Callable[..., ir.Value]]:
        def generate(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
        ) -> ir.Value:
            return builder.inttoptr(values[0], context.get_value_type(method))

        return method(address), generate

    def entry(address: int) -> object:
        return method_at(address)()

    # Symbols loaded from the cache share one namespace with those compiled here.
    entry.__qualname__ = f"entry_{layout.digest}_{name}"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", numba.NumbaWarning)
            compiled = compile_entry(entry)
    except numba.NumbaError as error:
        raise CompilationError(f"{layout.cls.__name__}.{name} cannot be compiled: {error}") from error
    if not (is_local(layout.digest) or compiled.library.has_dynamic_globals):
        with contextlib.suppress(pickle.PicklingError, RuntimeError, TypeError, ValueError):
            cache.store(key, serialize.dumps((_outside_symbols(compiled), compiled._reduce())))
    return compiled.entry_point
