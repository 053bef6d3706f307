"""Teach Numba to read, assign and call the attributes of a mirrored object."""

import enum
import functools
import os
import re
import types as python_types
from collections.abc import Callable, Mapping, Sequence
from typing import cast

import numpy as np
from llvmlite import ir
from numba.core import cgutils, errors, types
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.imputils import lower_builtin, lower_getattr_generic, lower_setattr_generic
from numba.core.typing import Context, Signature
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import models, register_model
from numba.np.arrayobj import populate_array
from numba.np.numpy_support import from_dtype

from pdmp._utils.reflection import is_library_file
from pdmp.compiler.objects.functions import frozen, jitted
from pdmp.compiler.objects.generator import GENERATOR, make_generator
from pdmp.compiler.objects.mirror import CULPRIT_WORD, GENERATOR_MEMBERS, SCALARS, StructField, StructLayout
from pdmp.compiler.objects.pipeline import class_member, plain_name
from pdmp.errors import CompilationError

_WORD = ir.IntType(64)
_SCALAR_TYPES = {"bool": types.boolean, "int": types.int64, "float": types.float64}
_SETTER = "="  # follows a property's name, since Numba tells types apart by their names
# Hexadecimal digits after the "#" in a type's name, which keep unlike types apart. Messages leave them out.
_TAG_DIGITS = 12
_COLOURS_AND_TAGS = re.compile(rf"\x1b\[[0-9;]*m|#[0-9a-f]{{{_TAG_DIGITS}}}")
_LOST_VALUE = "operation: unknown operation"  # in an error of Numba's that names no line
# The newest layout of each digest: an older class with that digest may since have seen its globals change.
_layouts: dict[str, StructLayout] = {}


class ObjectType(types.Type):
    """A pointer to the struct of an object."""

    def __init__(self, layout: StructLayout) -> None:
        _layouts[layout.digest] = layout
        self.digest = layout.digest
        super().__init__(f"{layout.cls.__name__}#{layout.digest[:_TAG_DIGITS]}")

    @property
    def layout(self) -> StructLayout:
        return _layouts[self.digest]


class MethodType(types.Callable):
    """A function reached through an object. At run time it is the object's pointer."""

    def __init__(
        self, owner: ObjectType, attribute: str, function: Callable[..., object], bound: bool
    ) -> None:
        self.owner = owner
        self.label = f"{owner.layout.cls.__name__}.{plain_name(attribute).removesuffix(_SETTER)}"
        self.subroutine = jitted(function)
        self.bound = bound
        super().__init__(f"{owner.name}.{attribute}")

    def get_call_type(
        self, context: Context, args: Sequence[types.Type], kws: Mapping[str, types.Type]
    ) -> Signature:
        receiver = (self.owner,) if self.bound else ()
        try:
            signature = self.subroutine.signature((*receiver, *args), kws)
        except CompilationError:
            raise
        except Exception as error:
            raise self._explain(error) from error
        parameters = list(signature.pysig.parameters.values())[len(receiver) :]
        pysig = signature.pysig.replace(parameters=parameters)
        return signature.replace(args=signature.args[len(receiver) :], recvr=self, pysig=pysig)

    def get_call_signatures(self) -> tuple[list[Signature], bool]:
        return [], True

    def get_impl_key(self, signature: Signature) -> type:
        return MethodType

    def _explain(self, error: Exception) -> Exception:
        """Name the user's line. If the error has none yet, pass it up to the caller, who adds theirs."""
        text = _COLOURS_AND_TAGS.sub("", str(error))
        places = re.findall(r'File "([^"]+)", line (\d+)', text) + re.findall(r" at (\S+) \((\d+)\)", text)
        theirs = [(file, line) for file, line in places if _is_users_file(file)]
        code = self.subroutine.function.__code__
        if _LOST_VALUE in text:
            theirs, text = [], "Numba lost track of a value, as it does at `:=`. Assign on a line of its own"
        elif not theirs and isinstance(error, errors.TypingError):
            return errors.TypingError(text)
        file, line = theirs[0] if theirs else (code.co_filename, code.co_firstlineno)
        reasons = [r.strip() for r in text.splitlines() if r.strip() and not r.startswith("Failed in")]
        reason = " ".join(reasons[:2] if reasons and reasons[0].endswith(":") else reasons[:1])
        return CompilationError(
            f"{self.label} cannot be compiled, at {_absolute(file)}:{line}: {reason or repr(error)}"
        )


def _is_users_file(file: str) -> bool:
    return "numba" not in os.path.normpath(file).split(os.sep) and not is_library_file(_absolute(file))


def _absolute(file: str) -> str:
    return file if file.startswith("<") else os.path.abspath(file)


@register_model(ObjectType)
@register_model(MethodType)
class _PointerModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, numba_type: types.Type) -> None:
        super().__init__(manager, numba_type, _WORD.as_pointer())


def _field_type(owner: ObjectType, name: str, field: StructField) -> types.Type:
    match field.kind:
        case "array":
            dtype, ndim, layout, writable = field.detail
            return types.Array(from_dtype(np.dtype(dtype)), ndim, layout, readonly=not writable)
        case "object":
            return ObjectType(field.detail)
        case "generator":
            return GENERATOR
        case "constant":
            return types.none if field.detail is None else types.unicode_type
        case "function":
            return MethodType(owner, name, field.detail, bound=False)
        case "opaque":
            raise errors.TypingError(
                f"'{name}' is a {field.detail}. Compiled code reads numbers, numpy arrays, functions, "
                "and objects made of these."
            )
    return _SCALAR_TYPES[field.kind]


def _getter(owner: ObjectType, name: str, member: property) -> MethodType:
    return MethodType(owner, name, cast(Callable[..., object], member.fget), bound=True)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = ObjectType

    def generic_resolve(self, owner: ObjectType, name: str) -> types.Type | None:
        if name in owner.layout.fields:
            return _field_type(owner, name, owner.layout.fields[name])
        member = class_member(owner.layout, name)
        if isinstance(member, python_types.FunctionType):
            return MethodType(owner, name, member, bound=True)
        if isinstance(member, staticmethod):
            return MethodType(owner, name, member.__func__, bound=False)
        if isinstance(member, property):
            return _getter(owner, name, member).get_call_type(self.context, (), {}).return_type
        if isinstance(member, bool | int | float | str | tuple | np.ndarray | np.generic | enum.Enum):
            return self.context.resolve_value_type(frozen(member))
        return None


def _call(
    context: BaseContext,
    builder: ir.IRBuilder,
    method: MethodType,
    argument_types: Sequence[types.Type],
    values: Sequence[ir.Value],
) -> ir.Value:
    subroutine = method.subroutine
    struct = values[0]
    on_error = (
        None if subroutine.trusted else functools.partial(_blame, context, builder, struct, method.label)
    )
    if method.bound:
        result = subroutine.call(context, builder, (method.owner, *argument_types), values, on_error)
    else:
        result = subroutine.call(context, builder, argument_types, values[1:], on_error)
    if subroutine.function.__code__.co_exceptiontable:  # it may have caught an error, whose blame is void
        builder.store(cgutils.voidptr_t(None), _culprit(builder, struct))
    return result


def _culprit(builder: ir.IRBuilder, struct: ir.Value) -> ir.Value:
    return _load(builder, struct, CULPRIT_WORD, cgutils.voidptr_t.as_pointer())


def _blame(context: BaseContext, builder: ir.IRBuilder, struct: ir.Value, label: str) -> None:
    """Name a method as the source of an error, unless one that it called is named already."""
    culprit = _culprit(builder, struct)
    with builder.if_then(cgutils.is_null(builder, builder.load(culprit))):
        builder.store(context.insert_const_string(builder.module, label), culprit)


@lower_builtin(MethodType, MethodType, types.VarArg(types.Any))
def _lower_call(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
) -> ir.Value:
    return _call(context, builder, signature.args[0], signature.args[1:], values)


def _word_pointer(builder: ir.IRBuilder, struct: ir.Value, word: int, as_type: ir.Type) -> ir.Value:
    return builder.bitcast(builder.gep(struct, [_WORD(word)]), as_type.as_pointer())


def _load(
    builder: ir.IRBuilder, struct: ir.Value, word: int, as_type: ir.Type = _WORD, fixed: bool = True
) -> ir.Value:
    value = builder.load(_word_pointer(builder, struct, word, as_type))
    if fixed:
        # Without this promise LLVM reloads each array's address after every store, and cannot vectorise.
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


@lower_getattr_generic(ObjectType)
def _lower_getattr(
    context: BaseContext, builder: ir.IRBuilder, owner: ObjectType, struct: ir.Value, name: str
) -> ir.Value:
    field = owner.layout.fields.get(name)
    if field is None:
        member = class_member(owner.layout, name)
        if isinstance(member, property):
            return _call(context, builder, _getter(owner, name, member), (), [struct])
        if isinstance(member, python_types.FunctionType | staticmethod):
            return struct
        member = frozen(member)
        member_type = context.typing_context.resolve_value_type(member)
        return context.get_constant_generic(builder, member_type, member)
    numba_type = _field_type(owner, name, field)
    match field.kind:
        case "function":
            return struct
        case "constant":
            return context.get_constant_generic(builder, numba_type, field.detail)
        case "object":
            return _load(builder, struct, field.word, _WORD.as_pointer())
        case "array":
            return _array(context, builder, numba_type, struct, field.word)
        case "generator":
            words = [_load(builder, struct, field.word + i) for i in range(len(GENERATOR_MEMBERS))]
            return make_generator(context, builder, words)
    stored_as = ir.DoubleType() if field.kind == "float" else _WORD
    value = _load(builder, struct, field.word, stored_as, fixed=owner.layout.frozen)
    return builder.trunc(value, ir.IntType(1)) if field.kind == "bool" else value


def _array(
    context: BaseContext, builder: ir.IRBuilder, numba_type: types.Array, struct: ir.Value, word: int
) -> ir.Value:
    array = context.make_array(numba_type)(context, builder)
    element = context.get_data_type(numba_type.dtype)
    ndim = numba_type.ndim
    shape = [_load(builder, struct, word + 1 + axis) for axis in range(ndim)]
    strides = [_load(builder, struct, word + 1 + ndim + axis) for axis in range(ndim)]
    data = _load(builder, struct, word, element.as_pointer())
    # Python owns the memory, so there is no reference to count.
    populate_array(array, data, shape, strides, context.get_abi_sizeof(element), meminfo=None)
    return array._getvalue()


@lower_setattr_generic(ObjectType)
def _lower_setattr(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value], name: str
) -> None:
    owner, given = signature.args
    struct, value = values
    field = owner.layout.fields.get(name)
    member = class_member(owner.layout, name)
    if isinstance(member, property) and not owner.layout.frozen:
        if member.fset is None:
            raise errors.TypingError(f"The property '{name}' has no setter.")
        setter = MethodType(owner, name + _SETTER, member.fset, bound=True)
        setter.get_call_type(context.typing_context, (given,), {})
        _call(context, builder, setter, (given,), values)
        return
    if field is None or owner.layout.frozen:
        raise errors.TypingError(
            f"'{name}' is frozen, so it cannot be assigned. Keep what changes in the object that `init` "
            "returns."
        )
    if field.kind == "array":
        # `state.velocity -= step` works in place, and then assigns the same array back.
        data = context.make_array(given)(context, builder, value).data
        current = _load(builder, struct, field.word, data.type)
        with builder.if_then(builder.icmp_unsigned("!=", data, current)):
            message = f"'{name}' cannot be rebound. Write into it, as in `{name}[:] = values`."
            context.call_conv.return_user_exc(builder, TypeError, (message,))
        return
    if field.kind not in SCALARS:
        raise errors.TypingError(
            f"'{name}' cannot be replaced in compiled code. Assign to its fields instead."
        )
    value = context.cast(builder, value, given, _SCALAR_TYPES[field.kind])
    value = builder.zext(value, _WORD) if field.kind == "bool" else value
    builder.store(value, _word_pointer(builder, struct, field.word, value.type))
