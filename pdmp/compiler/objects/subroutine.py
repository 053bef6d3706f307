"""Functions that are typed and lowered one by one, but optimised only once, as a whole program.

Numba's own dispatchers optimise and emit machine code at each level of calls, which doubles the time to
compile an event loop.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence

import llvmlite.binding as llvm
from llvmlite.ir import IRBuilder, Value
from numba.core import cgutils, compiler, errors, types, typing, utils
from numba.core.base import BaseContext
from numba.core.codegen import JITCodeLibrary
from numba.core.cpu import FastMathOptions
from numba.core.imputils import fix_returning_optional, lower_builtin, lower_constant
from numba.core.registry import cpu_target
from numba.extending import models, register_model, typeof_impl

from pdmp.compiler.objects.pipeline import Pipeline

#: Stands as the default of a keyword-only argument that has none, where it follows one that has.
REQUIRED = object()
_INLINE_BYTES = 700  # of bytecode; a call costs more than the body of such a function


class _DeferredLibrary(JITCodeLibrary):
    """Unoptimised LLVM code, with the list of what it calls, callers first."""

    def _optimize_functions(self, module: llvm.ModuleRef) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        # The linker drops a function that nothing has yet called, so the last mention of each counts.
        self.callees = list(dict.fromkeys(reversed(self._linking_libraries)))[::-1]
        self._finalized = True


class _WholeProgramLibrary(JITCodeLibrary):
    """The entry point, with all that it calls."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            # LLVM then inlines a function of any size that has one caller. Numba finds its own by name.
            if function.linkage == llvm.Linkage.linkonce_odr and not function.name.startswith("NRT_"):
                function.linkage = "internal"
        # The first pass inlines, so that reference counts cancel before the second vectorises.
        for level in (1, 3):
            options = llvm.create_pipeline_tuning_options(speed_level=level)
            options.loop_vectorization = level == 3
            # Vectors here are short. Unrolled loops spend longer choosing a path than they save on it.
            options.loop_interleaving = options.loop_unrolling = False
            builder = llvm.create_pass_builder(self._codegen._tm, options)
            passes = builder.getModulePassManager()
            passes.add_refprune_pass()
            passes.run(self._final_module, builder)


def compile_entry(function: Callable[[int], object]) -> compiler.CompileResult:
    """Compile a function of one integer, for Python to call without the GIL. Return Numba's result."""
    flags = compiler.Flags()
    flags.nrt = flags.release_gil = flags.no_cfunc_wrapper = True
    target = cpu_target.target_context
    library = _WholeProgramLibrary(target.codegen(), function.__qualname__)
    library.enable_object_caching()
    return compiler.compile_extra(
        cpu_target.typing_context, target, function, (types.int64,), None, flags, {}, library
    )


def _omitted(index: int, parameter: inspect.Parameter, default: object) -> types.Omitted:
    if default is REQUIRED:
        raise errors.TypingError(f"The argument '{parameter.name}' is missing.")
    return types.Omitted(default)


class Subroutine:
    """A Python function, compiled for each list of argument types that it meets.

    Parameters
    ----------
    trusted
        Whether it is the library's own. Its sums may then be vectorised, and its indices go unchecked.
    error_model
        "numpy" if a division by zero gives inf or NaN, and "python" if it raises.
    """

    def __init__(self, function: Callable[..., object], trusted: bool, error_model: str) -> None:
        self.function = function
        self.trusted = trusted
        self._error_model = error_model
        # None while it is being compiled, which is how recursion shows.
        self._compiled: dict[tuple[types.Type, ...], compiler.CompileResult | None] = {}

    def signature(self, args: Sequence[types.Type], kws: Mapping[str, types.Type]) -> typing.Signature:
        """Compile for a call with these argument types, and return its signature."""
        pysig = utils.pysignature(self.function)
        folded = tuple(
            typing.fold_arguments(
                pysig,
                args,
                kws,
                lambda index, parameter, given: types.unliteral(given),
                _omitted,
                lambda index, parameter, given: types.StarArgTuple(given),
            )
        )
        if folded not in self._compiled:
            self._compiled[folded] = None
            try:
                self._compiled[folded] = self._compile(folded)
            except BaseException:
                del self._compiled[folded]
                raise
        compiled = self._compiled[folded]
        if compiled is None:
            raise errors.TypingError(f"{self.function.__name__} calls itself. Write it as a loop.")
        return compiled.signature.replace(pysig=pysig)

    def call(
        self,
        context: BaseContext,
        builder: IRBuilder,
        argument_types: Sequence[types.Type],
        values: Sequence[Value],
        on_error: Callable[[], None] | None = None,
    ) -> Value:
        """Emit a call with argument types that `signature` has met. `on_error` emits code for a failure."""
        compiled: compiler.CompileResult = self._compiled[tuple(argument_types)]
        context.add_linking_libs([compiled.library, *compiled.library.callees])
        status, result = context.call_internal_no_propagate(
            builder, compiled.fndesc, compiled.signature, values
        )
        with cgutils.if_unlikely(builder, status.is_error):
            if on_error:
                on_error()
            context.call_conv.return_status_propagate(builder, status)
        return fix_returning_optional(context, builder, compiled.signature, status, result)

    def _compile(self, args: tuple[types.Type, ...]) -> compiler.CompileResult:
        flags = compiler.Flags()
        flags.nrt = flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.error_model = self._error_model
        flags.boundscheck = not self.trusted
        flags.forceinline = len(self.function.__code__.co_code) < _INLINE_BYTES
        # No flag may assume that values are finite: the loop must see those that are not.
        flags.fastmath = FastMathOptions({"reassoc", "contract"} if self.trusted else False)
        target = cpu_target.target_context
        library = _DeferredLibrary(target.codegen(), self.function.__qualname__)
        compiled = compiler.compile_extra(
            cpu_target.typing_context, target, self.function, args, None, flags, {}, library, Pipeline
        )
        library.finalize()
        # The annotation and the metadata hold all of Numba's IR, which every full collection would walk.
        return compiled._replace(type_annotation=None, metadata=None)


class SubroutineType(types.Callable, types.Dummy):
    """A `Subroutine` that is a global of another."""

    def __init__(self, subroutine: Subroutine) -> None:
        self.subroutine = subroutine
        super().__init__(f"{subroutine.function.__name__}#{id(subroutine):012x}")

    def get_call_type(
        self, context: typing.Context, args: Sequence[types.Type], kws: Mapping[str, types.Type]
    ) -> typing.Signature:
        return self.subroutine.signature(args, kws).replace(recvr=self)

    def get_call_signatures(self) -> tuple[list[typing.Signature], bool]:
        return [], True

    def get_impl_key(self, signature: typing.Signature) -> type:
        return Subroutine


register_model(SubroutineType)(models.OpaqueModel)
typeof_impl.register(Subroutine)(lambda subroutine, _: SubroutineType(subroutine))
lower_constant(SubroutineType)(lambda context, *_: context.get_dummy_value())


@lower_builtin(Subroutine, SubroutineType, types.VarArg(types.Any))
def _lower_call(
    context: BaseContext, builder: IRBuilder, signature: typing.Signature, values: Sequence[Value]
) -> Value:
    return signature.args[0].subroutine.call(context, builder, signature.args[1:], values[1:])
