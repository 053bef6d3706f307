"""Turn LLVM IR into code in this process, by way of the caches."""

import functools
import hashlib
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import attrs
import llvmlite.binding as llvm

from pdmp._utils.locks import fork_safe_lock
from pdmp.compiler import cache
from pdmp.compiler.cache import processor
from pdmp.compiler.graph.backend import scipy_symbols
from pdmp.compiler.graph.backend.emit import ENTRY

_LOCK = fork_safe_lock()
# Every engine shares this, since the garbage collector could free a context of its own before the engine.
_CONTEXT = llvm.create_context()


@attrs.frozen
class MachineCode:
    """A function's address, which is valid while `engine` lives."""

    address: int
    engine: llvm.ExecutionEngine


#: The most recently used code, at most `_MAX_LOADED` modules. A program keeps its own alive.
_LOADED: dict[str, MachineCode] = {}
_MAX_LOADED = 64


@functools.cache
def lanes() -> int:
    """How many doubles to treat as one vector register of this processor."""
    return 8 if "+avx512f" in processor()[1].split(",") else 4


def load(text: str, optimise: bool) -> MachineCode:
    """Return the code of the module `text`, compiling it only if neither cache has it."""
    key = hashlib.sha256(f"{_own_source()} {optimise} {text}".encode()).hexdigest()
    with _LOCK:
        code = _LOADED.pop(key, None)
        if code is None:
            image = cache.load(key)
            if image is None:
                image = _compile_aside(text, optimise)
                cache.store(key, image)
            symbols = re.findall(r"^declare \w+ @(scipy\.[\w.]+)", text, re.MULTILINE)
            code = _link(image, symbols)
        _LOADED[key] = code
        if len(_LOADED) > _MAX_LOADED:
            del _LOADED[next(iter(_LOADED))]
    return code


def _compile_aside(text: str, optimise: bool) -> bytes:
    """Compile on another thread, so that Ctrl-C does not wait for LLVM."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(compile_module, text, optimise)
    pool.shutdown(wait=False)
    return future.result()


def compile_module(text: str, optimise: bool) -> bytes:
    """Return an object file. The text is already fused and vectorised, so a few passes suffice."""
    machine = _machine(level=2 if optimise else 0)
    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        module.triple = machine.triple
        module.data_layout = str(machine.target_data)
        module.verify()
        builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=1))
        passes = llvm.create_new_module_pass_manager()
        passes.add_always_inliner_pass()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.run(module, builder)
        return machine.emit_object(module)


def _machine(level: int) -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(*processor(), level, _relocation(target), "jitdefault", jit=True)


def _relocation(target: llvm.Target) -> str:
    """The relocation model that LLVM's JIT linker supports on an architecture."""
    if target.name.startswith("x86"):
        return "static"
    return "pic" if target.name.startswith("ppc") else "default"


def _link(image: bytes, symbols: list[str]) -> MachineCode:
    for symbol in symbols:
        llvm.add_symbol(symbol, scipy_symbols.address(symbol))
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly("", _CONTEXT), _machine(level=0))
    engine.add_object_file(llvm.ObjectFileRef.from_data(image))
    engine.finalize_object()
    return MachineCode(engine.get_function_address(ENTRY), engine)


@functools.cache
def _own_source() -> str:
    """The text of a module is its key, and this file holds all else that decides its machine code."""
    return hashlib.sha256(Path(__file__).read_bytes()).hexdigest()
