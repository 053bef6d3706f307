"""Steps added to Numba's pipeline, for the parts of Python's object model that it lacks."""

import dis
import inspect

import numpy as np
from numba.core import compiler, errors, ir, ir_utils, types, typing
from numba.core.bytecode import ByteCodeInst
from numba.core.compiler_machinery import FunctionPass, PassManager, register_pass
from numba.core.typed_passes import NopythonRewrites, NopythonTypeInference
from numba.core.untyped_passes import InlineClosureLikes, TranslateByteCode

from pdmp._utils.reflection import is_library_file
from pdmp.compiler.objects.mirror import StructLayout

# `super().name` becomes the attribute "k^name": the member of the k-th class in the object's own order.
_INHERITED = "^"
# The expressions that Numba rewrites if they give an array. Its other rewrites are of indexing by a string.
_ARRAY_MAKERS = ("unary", "binop", "inplace_binop", "call")
_WORD_BYTES = 2  # of an instruction of Python's bytecode


def class_member(layout: StructLayout, name: str) -> object:
    """What an object's class has under a name, or None."""
    place, _, name = name.rpartition(_INHERITED)
    return inspect.getattr_static(layout.cls.__mro__[int(place or 0)], name, None)


def plain_name(name: str) -> str:
    """An attribute's name as the user wrote it."""
    return name.rpartition(_INHERITED)[2]


def _layout_of(numba_type: types.Type) -> StructLayout | None:
    layout = getattr(numba_type, "layout", None)  # an array's type has one too
    return layout if isinstance(layout, StructLayout) else None


def _definition(state: compiler.StateDict, variable: ir.Var) -> object:
    """What a variable holds, if it is assigned only once."""
    return ir_utils.guard(ir_utils.get_definition, state.func_ir, variable)


def _known_layout(state: compiler.StateDict, variable: ir.Var) -> StructLayout | None:
    """The layout of an argument, or of an object that a chain of its fields leads to."""
    found = _definition(state, variable)
    if isinstance(found, ir.Arg):
        return _layout_of(state.args[found.index])
    if isinstance(found, ir.Expr) and found.op == "getattr" and (owner := _known_layout(state, found.value)):
        field = owner.fields.get(found.attr)
        return field.detail if field and field.kind == "object" else None
    return None


def _expressions(state: compiler.StateDict, op: str) -> list[ir.Assign]:
    assignments = (each for block in state.func_ir.blocks.values() for each in block.find_insts(ir.Assign))
    return [each for each in assignments if isinstance(each.value, ir.Expr) and each.value.op == op]


def _blank(state: compiler.StateDict, variable: ir.Var) -> None:
    """Assign None to a temporary that is no longer read."""
    for block in state.func_ir.blocks.values():
        if variable.is_temp and (assignment := block.find_variable_assignment(variable.name)):
            assignment.value = ir.Const(None, assignment.loc)


class _Pass(FunctionPass):
    def __init__(self) -> None:  # Numba's is abstract
        super().__init__()


@register_pass(mutates_CFG=False, analysis_only=False)
class _FoldFlags(_Pass):
    """Make a class-level bool a constant, so that the branch which it rules out need not compile."""

    _name = "pdmp_fold_flags"

    def run_pass(self, state: compiler.StateDict) -> bool:
        state.func_ir._definitions = ir_utils.build_definitions(state.func_ir.blocks)
        for assignment in _expressions(state, "getattr"):
            name = assignment.value.attr
            layout = _known_layout(state, assignment.value.value)
            member = class_member(layout, name) if layout and name not in layout.fields else None
            if isinstance(member, bool | np.bool_):
                assignment.value = ir.Const(bool(member), assignment.loc, use_literal_type=False)
        state.func_ir._definitions = ir_utils.build_definitions(state.func_ir.blocks)
        return True


@register_pass(mutates_CFG=True, analysis_only=False)
class _TranslateWithSuper(TranslateByteCode):
    """From Python 3.12, `super().name` is one instruction, which Numba lacks. Give it a call and a lookup."""

    _name = "pdmp_translate_with_super"

    def run_pass(self, state: compiler.StateDict) -> bool:
        table = state.bc.table
        for fused in [each for each in table.values() if each.opname == "LOAD_SUPER_ATTR"]:
            # The two lowest bits of its argument are flags, and the lowest says that a method is wanted.
            lookup = (fused.arg >> 2) << 1 | fused.arg & 1
            # The stack holds `super`, the class and the object. A call counts the class as its receiver.
            steps = [("CALL", 1), ("LOAD_ATTR", lookup)]
            # The instruction is followed by a word of cache, which leaves room for the second step.
            for place, (name, argument) in enumerate(steps):
                offset = fused.offset + place * _WORD_BYTES
                table[offset] = ByteCodeInst(offset, dis.opmap[name], argument, offset + _WORD_BYTES)
                table[offset].lineno = fused.lineno
        return super().run_pass(state)


@register_pass(mutates_CFG=False, analysis_only=False)
class _ResolveSuper(_Pass):
    """Turn `super().name` into an attribute of `self`. It reads no source, which may have been edited."""

    _name = "pdmp_resolve_super"

    def run_pass(self, state: compiler.StateDict) -> bool:
        state.func_ir._definitions = ir_utils.build_definitions(state.func_ir.blocks)
        starts = {}
        for assignment in _expressions(state, "call"):
            callee = _definition(state, assignment.value.func)
            if isinstance(callee, ir.Global) and callee.value is super:
                starts[id(assignment.value)] = (assignment, *self._start(state, assignment.value))
        for assignment in _expressions(state, "getattr"):
            if start := starts.get(id(_definition(state, assignment.value.value))):
                _, _, order, first = start
                name = assignment.value.attr
                place = next((k for k in range(first, len(order)) if name in vars(order[k])), None)
                if place is None:
                    raise errors.TypingError(f"No parent class has '{name}'.", loc=assignment.loc)
                assignment.value.attr = f"{place}{_INHERITED}{name}"
        for assignment, receiver, _, _ in starts.values():
            _blank(state, assignment.value.func)
            assignment.value = receiver
        state.func_ir._definitions = ir_utils.build_definitions(state.func_ir.blocks)
        return bool(starts)

    def _start(self, state: compiler.StateDict, call: ir.Expr) -> tuple[ir.Var, tuple[type, ...], int]:
        """The object, the order of its classes, and the place in it at which the search begins."""
        if call.args:
            cls = getattr(_definition(state, call.args[0]), "value", None)
            receiver = call.args[-1]
            _blank(state, call.args[0])  # Numba has no type for most classes
        else:
            cls = inspect.getclosurevars(state.func_id.func).nonlocals.get("__class__")
            entry = state.func_ir.blocks[min(state.func_ir.blocks)]
            receiver = next(entry.find_insts(ir.Assign)).target
        cls = getattr(cls, "__wrapped__", cls)  # a part's class is reached through a proxy
        layout = _known_layout(state, receiver)
        # Classes go by name, since one that is defined again without a change shares its compiled methods.
        lineages = [_lineage(base) for base in layout.cls.__mro__] if layout else []
        if layout is None or not isinstance(cls, type) or _lineage(cls) not in lineages:
            raise errors.TypingError("super() needs the `self` of a method.", loc=call.loc)
        return receiver, layout.cls.__mro__, lineages.index(_lineage(cls)) + 1


def _lineage(cls: type) -> list[tuple[str, str]]:
    return [(base.__module__, base.__qualname__) for base in cls.__mro__]


@register_pass(mutates_CFG=False, analysis_only=False)
class _TypeAssignments(_Pass):
    """Numba casts what is assigned to the type that the attribute reads as, in silence.

    A setter must get the value as it is, and a field of a narrower type must refuse it.
    """

    _name = "pdmp_type_assignments"

    def run_pass(self, state: compiler.StateDict) -> bool:
        for statement, signature in list(state.calltypes.items()):
            if not isinstance(statement, ir.SetAttr):
                continue
            owner, field = signature.args
            given = types.unliteral(state.typemap[statement.value.name])
            layout = _layout_of(owner)
            if layout and isinstance(class_member(layout, statement.attr), property):
                del state.calltypes[statement]  # the map refuses to overwrite
                state.calltypes[statement] = typing.signature(types.void, owner, given)
            elif field in (types.int64, types.boolean) and not isinstance(given, type(field) | types.Boolean):
                message = (
                    f"'{statement.attr}' began as {field}, and cannot hold {given}. Start it as a float, "
                    "such as 0.0 in place of 0."
                )
                raise errors.TypingError(message, loc=statement.loc)
        return True


@register_pass(mutates_CFG=True, analysis_only=False)
class _RewriteIfNeeded(NopythonRewrites):
    """Numba's typed rewrites, which analyse the whole function twice even where none of them can apply."""

    _name = "pdmp_rewrite_if_needed"

    def run_pass(self, state: compiler.StateDict) -> bool:
        made = [each for op in _ARRAY_MAKERS for each in _expressions(state, op)]
        makes_array = any(isinstance(state.typemap[each.target.name], types.Array) for each in made)
        has_key = any(isinstance(each, types.StringLiteral) for each in state.typemap.values())
        return super().run_pass(state) if makes_array or has_key else False


@register_pass(mutates_CFG=True, analysis_only=False)
class _InlineIfNeeded(InlineClosureLikes):
    """Numba's inlining of closures and of lists, skipped in the library's functions that have neither."""

    _name = "pdmp_inline_if_needed"

    def run_pass(self, state: compiler.StateDict) -> bool:
        is_plain = not (_expressions(state, "make_function") or _expressions(state, "build_list"))
        return False if is_plain and is_library_file(state.func_id.filename) else super().run_pass(state)


_REPLACED = {
    TranslateByteCode: _TranslateWithSuper,
    NopythonRewrites: _RewriteIfNeeded,
    InlineClosureLikes: _InlineIfNeeded,
}


class Pipeline(compiler.CompilerBase):
    """Numba's nopython pipeline, with these steps."""

    def define_pipelines(self) -> list[PassManager]:
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_ResolveSuper, InlineClosureLikes)
        passes.add_pass_after(_FoldFlags, _ResolveSuper)
        passes.add_pass_after(_TypeAssignments, NopythonTypeInference)
        passes.passes = [(_REPLACED.get(step, step), text) for step, text in passes.passes]
        passes.finalize()
        return [passes]
