"""What an object holds, what a function reads, and whose code it is.

The compiler, checkpoints and the identity of a run all look inside objects, and they do so only through here.
"""

import collections
import contextlib
import dis
import functools
import sys
import types
from collections.abc import Hashable, Iterator
from pathlib import Path

import attrs

from pdmp import errors

_LIBRARY = errors.__package__
_LIBRARY_FOLDER = Path(errors.__file__).parent
# Their classes keep state in C, so their attributes are not all there is to them.
_OPAQUE_PACKAGES = ("builtins", "torch", "numpy", "ctypes", "_thread")
_REMEMBERED_CLASSES = 512  # several times the library's own. Each window of warm-up asks about dozens
_UNSET = object()


def top_package(module: str | None) -> str:
    """The first part of a module's name."""
    return (module or "").partition(".")[0]


def is_library_module(name: str | None) -> bool:
    """Whether a module belongs to this library."""
    return top_package(name) == _LIBRARY


def is_library_file(filename: str | Path) -> bool:
    """Whether a source file belongs to this library."""
    return Path(filename).is_relative_to(_LIBRARY_FOLDER)


@functools.cache
def is_users_module(name: str | None) -> bool:
    """Whether a module is neither this library, nor the standard one, nor an installed package."""
    name = name or "__main__"
    if is_library_module(name):
        return False
    top = top_package(name)
    file = Path(getattr(sys.modules.get(name), "__file__", None) or "")
    if top in sys.stdlib_module_names:  # unless a user's file shadows it
        return bool(file.name) and not file.is_relative_to(sys.base_prefix)
    return top == "__main__" or not {"site-packages", "dist-packages"} & set(file.parts)


def is_frozen(cls: type) -> bool:
    """Whether instances of an attrs class or a dataclass refuse assignment."""
    parameters = getattr(cls, "__dataclass_params__", None)
    return "frozen" in getattr(cls.__setattr__, "__name__", "") or bool(parameters and parameters.frozen)


def is_record(value: object) -> bool:
    """Whether a value is an object whose attributes are all there is to it."""
    return _is_record_class(type(value))  # type: ignore[arg-type] # classes are hashable


@functools.lru_cache(_REMEMBERED_CLASSES)
def _is_record_class(cls: type) -> bool:
    marks = ("__dataclass_fields__", "_fields", "__pdmp_record__")
    if attrs.has(cls) or cls is types.SimpleNamespace or any(hasattr(cls, mark) for mark in marks):
        return True
    return cls.__bases__ == (object,) and top_package(cls.__module__) not in _OPAQUE_PACKAGES


def attributes(instance: object) -> dict[str, object]:
    """An object's own attributes, whether it keeps them in slots, in a dict or as a named tuple."""
    found = {}
    names = _declared_names(type(instance))  # type: ignore[arg-type]
    if others := getattr(instance, "__dict__", None):
        names = (*names, *(name for name in others if name[:2] != "__"))
    for name in names:
        if (value := getattr(instance, name, _UNSET)) is not _UNSET:
            found[name] = value
    return found


@functools.lru_cache(_REMEMBERED_CLASSES)
def _declared_names(cls: type) -> tuple[str, ...]:
    slots = [name for base in reversed(cls.__mro__) for name in vars(base).get("__slots__", ())]
    fields = getattr(cls, "_fields", ())
    names = [*(fields if isinstance(fields, tuple | list) else ()), *slots]
    return tuple(name for name in names if not name.startswith("__"))


def children(value: object) -> dict[Hashable, object]:
    """The items of a container by index or key, or else the attributes of an object by name."""
    if isinstance(value, list | tuple | collections.deque):
        return dict(enumerate(value))
    return dict((value if isinstance(value, dict) else attributes(value)).items())


def class_members(cls: type) -> dict[str, object]:
    """The methods and constants that a class has from the user's code."""
    found = {}
    for base in reversed(cls.__mro__):
        for name, member in vars(base).items() if is_users_module(base.__module__) else ():
            is_machinery = name.startswith(("__", "_abc_")) and name != "__call__"
            if not is_machinery and not isinstance(member, types.MemberDescriptorType):
                found[name] = undecorated(member)
    return found


def undecorated(member: object) -> object:
    """The function inside a property, a static method or a class method; else the member itself."""
    if isinstance(member, property):
        return member.fget
    return member.__func__ if isinstance(member, staticmethod | classmethod) else member


def names_in(code: types.CodeType) -> set[str]:
    """The global and attribute names that a function and its inner functions mention."""
    return {name for inner in _with_inner_functions(code) for name in inner.co_names}


def globals_of(function: types.FunctionType) -> dict[str, object]:
    """The global variables that a function reads."""
    read = {
        instruction.argval
        for code in _with_inner_functions(function.__code__)
        for instruction in dis.get_instructions(code)
        if instruction.opname == "LOAD_GLOBAL"
    }
    return {name: function.__globals__[name] for name in sorted(read) if name in function.__globals__}


def closure_of(function: types.FunctionType) -> dict[str, object]:
    """The variables that a function takes from the functions around it."""
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
        with contextlib.suppress(ValueError):  # not assigned yet
            found[name] = cell.cell_contents
    return found


def defaults_of(function: types.FunctionType) -> dict[str, object]:
    """The default values of a function's arguments."""
    code = function.__code__
    positional = code.co_varnames[: code.co_argcount]
    defaults = dict(zip(reversed(positional), reversed(function.__defaults__ or ())))
    return defaults | (function.__kwdefaults__ or {})


def outside_variables(function: types.FunctionType) -> dict[str, object]:
    """What a function takes from outside its arguments. Only a user's function has its globals listed."""
    found = closure_of(function) | defaults_of(function)
    if is_users_module(function.__globals__.get("__name__")):
        found |= globals_of(function)
    for name, value in list(found.items()):
        if isinstance(value, types.ModuleType) and is_users_module(value.__name__):
            used = sorted(names_in(function.__code__) & vars(value).keys())
            found |= {f"{name}.{member}": vars(value)[member] for member in used}
    return found


def _with_inner_functions(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _with_inner_functions(constant)
