"""The changing part of a tree of objects as plain data, and back."""

import collections
import numbers
from typing import Any

import numpy as np
import torch

from pdmp.compiler.graph.program import Instance, Program
from pdmp.compiler.objects import Function
from pdmp.compiler.objects.layout import attributes, is_frozen, is_record
from pdmp.component import Component
from pdmp.errors import StorageError
from pdmp.origin import is_users_module
from pdmp.targets.model import Model
from pdmp.targets.oracle import Oracle

# A value that is saved whole, and so may change its size or type, is the list [kind, content].
_COLLECTIONS = {cls.__name__: cls for cls in (list, tuple, set, frozenset, collections.deque)}
# These are made afresh with each run. Some hold addresses, which mean nothing in another process.
_SHARED = (Component, Model, Oracle, Function, Instance, Program)


class _NotPlainError(Exception):
    """A container holds an object, which only its owner can make."""


def capture(value: Any) -> Any:
    """Copy what can change: writable arrays, generators, and the plain values of mutable objects.

    Components, the model and read-only arrays are left out.
    """
    return _capture(value, set())


def restore(value: Any, saved: Any) -> Any:
    """Write what `capture` saved into a tree like the one that it came from, and return the tree."""
    if saved is None:
        return value
    if isinstance(saved, np.ndarray):
        if not isinstance(value, np.ndarray) or (value.shape, value.dtype) != (saved.shape, saved.dtype):
            return saved.copy()
        if value.flags.writeable:
            value[...] = saved  # in place, since arrays may be shared
        return value
    if isinstance(saved, list):
        return _restore_whole(value, *saved)
    if not isinstance(saved, dict):
        return saved
    items = _items(value)
    is_container = isinstance(value, list | dict | collections.deque)
    if (value is None and saved) or (is_container and saved.keys() != set(map(str, items))):
        raise StorageError(
            "A component's memory gained or lost objects during the run, so it cannot be restored from a "
            "checkpoint or sent to a worker. Make all of its objects in `init`, or keep numbers and arrays."
        )
    for name, item in items.items():
        if (new := restore(item, saved.get(str(name)))) is item:
            continue
        if is_container:
            value[name] = new
        elif isinstance(value, tuple):
            items[name] = new
            value = value._make(items.values()) if hasattr(value, "_make") else tuple(items.values())
        else:
            object.__setattr__(value, name, new)
    return value


def _capture(value: Any, parents: set[int]) -> Any:
    if isinstance(value, np.ndarray):
        return np.array(value) if value.flags.writeable else None
    if isinstance(value, numbers.Real | np.bool_ | str):
        return value.item() if isinstance(value, np.generic) else value
    if value is None:
        return ["none", None]
    if isinstance(value, np.random.Generator):
        return ["generator", value.bit_generator.state]
    if isinstance(value, torch.Tensor):
        return ["tensor", value.numpy(force=True).copy()]
    if type(value) is dict or type(value) in _COLLECTIONS.values():
        try:
            return _whole(value)
        except _NotPlainError:
            pass
    is_container = isinstance(value, list | dict | collections.deque)
    if isinstance(value, _SHARED) or id(value) in parents:
        return None
    if not (is_container or isinstance(value, tuple) or is_record(value) or _is_users(value)):
        return None
    # A frozen object cannot change its numbers, but may well write into its arrays.
    frozen, inner = is_frozen(type(value)), parents | {id(value)}
    saved = {
        str(name): _capture(item, inner)
        for name, item in _items(value).items()
        if not (frozen and _is_immutable(item))
    }
    return {name: item for name, item in saved.items() if is_container or item is not None}


def _is_immutable(value: Any) -> bool:
    return all(map(_is_immutable, value)) if isinstance(value, tuple) else value is None or np.isscalar(value)


def _is_users(value: Any) -> bool:
    """Whether a value is an instance of one of the user's classes, whatever that derives from."""
    return hasattr(value, "__dict__") and not callable(value) and is_users_module(type(value).__module__)


def _whole(value: Any) -> Any:
    if type(value) is dict:
        return ["dict", [[_whole(key), _whole(item)] for key, item in value.items()]]
    if type(value) in _COLLECTIONS.values():
        return [type(value).__name__, [_whole(item) for item in value]]
    is_array = isinstance(value, np.ndarray) and value.flags.writeable
    if is_array or value is None or isinstance(value, numbers.Real | np.bool_ | str):
        return _capture(value, set())
    raise _NotPlainError


def _restore_whole(value: Any, kind: str, content: Any) -> Any:
    if kind == "none":
        return None
    if kind == "generator":
        value = np.random.default_rng(0) if value is None else value
        value.bit_generator.state = content
        return value
    if kind == "tensor":
        if isinstance(value, torch.Tensor) and np.array_equal(value.numpy(force=True), content):
            return value
        return torch.from_numpy(content.copy())
    if kind == "dict":
        old = value if type(value) is dict else {}
        new: Any = {(key := restore(None, name)): restore(old.get(key), item) for name, item in content}
    else:
        olds = dict(enumerate(value)) if isinstance(value, list | tuple) else {}
        new = _COLLECTIONS[kind](restore(olds.get(index), item) for index, item in enumerate(content))
    if type(value) is not type(new) or isinstance(value, tuple | frozenset):
        return new
    value.clear()  # in place, which also keeps a deque's length
    (value.update if isinstance(value, dict | set) else value.extend)(new)
    return value


def _items(value: Any) -> dict[Any, Any]:
    if isinstance(value, list | tuple | collections.deque):
        return dict(enumerate(value))
    return dict(value) if isinstance(value, dict) else attributes(value)
