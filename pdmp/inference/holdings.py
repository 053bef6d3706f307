"""The data that a function can reach, and exact hashes of them."""

import collections
import contextlib
import functools
import hashlib
import numbers
import types
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch

from pdmp.compiler.objects.fingerprint import globals_of, names_in
from pdmp.compiler.objects.layout import attributes, is_record
from pdmp.errors import InputError
from pdmp.origin import is_users_module
from pdmp.targets.data import as_array, column_names, is_table

_CHUNK = 2**17  # elements
_MOST_OBJECTS = 200_000


def digest(data: Any) -> str | None:
    """The shape and a hash of the values of an array, whatever its type and order; None if not numbers."""
    try:
        array = as_array(data, "The data")
    except InputError:
        return None
    wide = "<f8" if array.dtype.kind == "f" else "<i8"
    flags: Any = ["external_loop", "buffered", "zerosize_ok"]
    state = hashlib.sha256()
    for chunk in np.nditer(array, flags, op_dtypes=[wide], order="C", casting="unsafe", buffersize=_CHUNK):
        state.update(np.ascontiguousarray(chunk).data)
    return f"{list(array.shape)} {state.hexdigest()[:32]}"


def holdings(roots: Mapping[str, Any], scalars: bool = False) -> Iterator[tuple[str, Any]]:
    """The arrays, columns and lists of numbers in `roots`, by name, and lone numbers too if `scalars`.

    It looks in containers, closures, default arguments, attributes, and the globals that users' code reads.
    """
    seen: dict[int, Any] = {}
    queue = collections.deque(roots.items())
    while queue and len(seen) < _MOST_OBJECTS:
        name, value = queue.popleft()
        if isinstance(value, numbers.Real | np.bool_):
            if scalars:
                yield name, value
        elif _is_data(value):
            yield name, value
        elif id(value) not in seen and not isinstance(value, str | bytes | type | types.ModuleType):
            seen[id(value)] = value
            queue.extend(_parts(name, value, scalars))


def variables(function: types.FunctionType) -> dict[str, Any]:
    """What a function takes from outside its arguments. Only a user's function has its globals listed."""
    code, found = function.__code__, {}
    for name, cell in zip(code.co_freevars, function.__closure__ or ()):
        with contextlib.suppress(ValueError):  # not assigned yet
            found[name] = cell.cell_contents
    found |= dict(zip(reversed(code.co_varnames[: code.co_argcount]), reversed(function.__defaults__ or ())))
    found |= function.__kwdefaults__ or {}
    if is_users_module(function.__globals__.get("__name__")):
        found |= globals_of(function)
    for name, value in list(found.items()):
        if isinstance(value, types.ModuleType) and is_users_module(value.__name__):
            used = sorted(names_in(code) & vars(value).keys())
            found |= {f"{name}.{member}": vars(value)[member] for member in used}
    return found


def members(cls: type) -> dict[str, Any]:
    """The methods and constants that a class has from the user's code."""
    found = {}
    for base in reversed(cls.__mro__):
        for name, member in vars(base).items() if is_users_module(base.__module__) else ():
            if isinstance(member, staticmethod | classmethod | property):
                member = member.fget if isinstance(member, property) else member.__func__
            is_machinery = name.startswith(("__", "_abc_")) and name != "__call__"
            if not is_machinery and not isinstance(member, types.MemberDescriptorType):
                found[name] = member
    return found


def _is_data(value: Any) -> bool:
    if isinstance(value, list | tuple):
        if len(value) > 1 and type(value[0]) in (list, tuple):  # a matrix, if its rows are alike
            return all(
                type(row) is type(value[0]) and len(row) == len(value[0]) and _is_row(row) for row in value
            )
        return _is_row(value)
    if isinstance(value, type | types.ModuleType):
        return False
    return isinstance(value, np.ndarray | torch.Tensor) or (is_table(value) and column_names(value) is None)


def _is_row(items: Any) -> bool:
    return len(items) > 1 and all(isinstance(item, float | int | np.number) for item in items)


def _parts(name: str, value: Any, scalars: bool) -> list[tuple[str, Any]]:
    if (columns := column_names(value)) is not None:
        return [(f"{name}[{column!r}]", value[column]) for column in columns]
    if isinstance(value, dict):
        return [(f"{name}[{key!r}]", item) for key, item in value.items()]
    if isinstance(value, list | tuple):
        return [(f"{name}[{index}]", item) for index, item in enumerate(value)]
    if isinstance(value, types.MethodType):
        return [(name, value.__self__), (name, value.__func__)]
    if isinstance(value, functools.partial):
        return [(name, value.func), (f"{name}.args", value.args), *value.keywords.items()]
    if isinstance(value, types.FunctionType):
        # A lone number that code reads is as often a counter or a switch as a datum.
        return [] if scalars else list(variables(value).items())
    cls = type(value)
    # Other libraries' objects hold what they derived, which another release may round differently.
    if isinstance(value, torch.nn.Module | types.SimpleNamespace) or is_users_module(cls.__module__):
        return [(f"{name}.{key}", item) for key, item in (members(cls) | attributes(value)).items()]
    if cls.__module__.startswith("pdmp.") and is_record(value):
        return [(name, item) for item in attributes(value).values()]
    return []
