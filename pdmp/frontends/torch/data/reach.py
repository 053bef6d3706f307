"""The data that a function can reach."""

import collections
import functools
import numbers
import random
import types
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from pdmp._utils.reflection import (
    attributes,
    children,
    class_members,
    is_library_module,
    is_record,
    is_users_module,
    outside_variables,
)
from pdmp.frontends.torch.data.frames import PartialFrame, numbers_of
from pdmp.frontends.torch.data.reading import column_names, columns_of, is_table
from pdmp.frontends.torch.data.sparse import is_scipy_sparse

_MOST_OBJECTS = 200_000  # a model may reach a whole program's objects, and the search must end soon
_ATOMS = (numbers.Real, np.bool_, str, bytes, type, types.ModuleType)
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random, torch.Generator)


def reachable_data(
    roots: Mapping[str, object], scalars: bool = False, most: int = _MOST_OBJECTS
) -> Iterator[tuple[str, object]]:
    """The arrays, columns and lists of numbers in `roots`, by name, and lone numbers too if `scalars`.

    It looks in containers, closures, default arguments, attributes, and the globals that users' code reads.
    It stops after `most` such objects.
    """
    for name, value in _reachable(roots, scalars, most):
        if isinstance(value, numbers.Real | np.bool_):
            if scalars:
                yield name, value
        elif _is_data(value) or is_scipy_sparse(value):
            yield name, value


def reachable_frames(roots: Mapping[str, object], most: int) -> Iterator[tuple[str, list[Hashable]]]:
    """The names of the columns of each frame in `roots`. It stops after `most` objects."""
    for name, value in _reachable(roots, scalars=False, most=most):
        if not isinstance(value, _ATOMS) and (columns := column_names(value)):
            yield name, columns


def reaches_generator(function: object) -> bool:
    """Whether a function can reach a random generator of the user's own."""
    found = _reachable({"the function": function}, scalars=False, most=_MOST_OBJECTS)
    return any(isinstance(value, _GENERATORS) for _, value in found)


def _reachable(roots: Mapping[str, object], scalars: bool, most: int) -> Iterator[tuple[str, object]]:
    """Everything within reach, by name. Numbers and data are not looked into."""
    seen: dict[int, object] = {}
    queue = collections.deque(roots.items())
    while queue and len(seen) < most:
        name, value = queue.popleft()
        yield name, value
        if isinstance(value, _ATOMS) or id(value) in seen or _is_data(value) or is_scipy_sparse(value):
            continue
        seen[id(value)] = value
        queue.extend(_parts(name, value, scalars))


def _is_data(value: object) -> bool:
    if isinstance(value, list | tuple):
        if len(value) > 1 and type(value[0]) in (list, tuple):  # a matrix, if its rows are alike
            return all(
                type(row) is type(value[0]) and len(row) == len(value[0]) and _is_row(row) for row in value
            )
        return _is_row(value)
    if isinstance(value, type | types.ModuleType):
        return False
    return isinstance(value, np.ndarray | torch.Tensor) or (is_table(value) and column_names(value) is None)


def _is_row(items: Sequence[object]) -> bool:
    return len(items) > 1 and all(isinstance(item, float | int | np.number) for item in items)


def _parts(name: str, value: Any, scalars: bool) -> list[tuple[str, object]]:
    if column_names(value) is not None:
        return [(f"{name}[{label!r}]", column) for label, column in columns_of(value)]
    if isinstance(value, PartialFrame):
        return [(f"{name}[{label!r}]", column) for label, column in numbers_of(value).items()]
    if isinstance(value, dict | list | tuple):
        return [(f"{name}[{key!r}]", item) for key, item in children(value).items()]
    if isinstance(value, types.MethodType):
        return [(name, value.__self__), (name, value.__func__)]
    if isinstance(value, functools.partial):
        return [(name, value.func), (f"{name}.args", value.args), *value.keywords.items()]
    if isinstance(value, types.FunctionType):
        # A lone number that code reads is as often a counter or a switch as a datum.
        return [] if scalars else list(outside_variables(value).items())
    cls = type(value)
    # Other libraries' objects hold what they derived, which another release may round differently.
    if isinstance(value, torch.nn.Module | types.SimpleNamespace) or is_users_module(cls.__module__):
        return [(f"{name}.{key}", item) for key, item in (class_members(cls) | attributes(value)).items()]
    if is_library_module(cls.__module__) and is_record(value):
        return [(name, item) for item in attributes(value).values()]
    return []
