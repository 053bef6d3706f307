"""The changing part of a tree of objects as plain data, and back."""

import numbers
from typing import Any

import numpy as np

from pdmp.compiler.objects.layout import attributes, is_frozen, is_record
from pdmp.component import Component


def capture(value: Any) -> Any:
    """Copy the numbers and writable arrays of mutable objects. Components and read-only arrays are left out."""
    if isinstance(value, np.ndarray):
        return value.copy() if value.flags.writeable else None
    if isinstance(value, numbers.Real | np.bool_):
        return value.item() if isinstance(value, np.generic) else value
    if isinstance(value, Component) or not (isinstance(value, list | tuple | dict) or is_record(value)):
        return None
    fixed = is_frozen(type(value)) or isinstance(value, tuple)
    # A frozen object cannot change its numbers, but may well write into its arrays.
    saved = {
        str(name): capture(item) for name, item in _items(value).items() if not (fixed and np.isscalar(item))
    }
    return {name: item for name, item in saved.items() if item is not None}


def restore(value: Any, saved: Any) -> Any:
    """Write what `capture` saved into a tree like the one that it came from, and return the tree."""
    if saved is None:
        return value
    if isinstance(saved, np.ndarray):
        if value.shape != saved.shape:
            return saved.copy()
        value[...] = saved  # in place, since arrays may be shared
        return value
    if not isinstance(saved, dict):
        return saved
    for name, item in _items(value).items():
        if (new := restore(item, saved.get(str(name)))) is not item:
            if isinstance(value, list | dict):
                value[name] = new
            else:
                setattr(value, name, new)
    return value


def _items(value: Any) -> dict[Any, Any]:
    if isinstance(value, list | tuple):
        return dict(enumerate(value))
    return value if isinstance(value, dict) else attributes(value)
