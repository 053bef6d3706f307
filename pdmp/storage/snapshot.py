"""The changing part of a tree of objects as plain data, and back."""

import collections
import importlib
import numbers
from collections.abc import Collection, Hashable
from typing import Any, TypeVar

import attrs
import numpy as np

from pdmp._utils.arrays import is_tensor, tensor_numbers
from pdmp._utils.describe import Plain, Record
from pdmp._utils.reflection import children, is_frozen, is_library_module, is_record, is_users_module
from pdmp.compiler.graph.program import Instance, Program
from pdmp.compiler.objects import VectorFunction
from pdmp.component import Component
from pdmp.density.base import Density
from pdmp.density.evaluator import Evaluator
from pdmp.density.funnel import Funnel
from pdmp.density.oracle import Oracle, Tally
from pdmp.errors import StorageError
from pdmp.storage.schema import MalformedError
from pdmp.storage.state_checks import check_restored, check_saved

T = TypeVar("T")

# A value that is saved whole, and so may change its size or type, is the list [kind, content].
_COLLECTIONS = {cls.__name__: cls for cls in (list, tuple, set, frozenset, collections.deque)}
# These are made afresh with each run. Some hold addresses, which mean nothing in another process.
_REMADE = (Component, Density, Oracle, Evaluator, Funnel, Tally, VectorFunction, Instance, Program)
_Container = list | dict | collections.deque
_Scalar = numbers.Real | np.bool_ | str


class _NotPlainError(Exception):
    """A container holds an object, which only its owner can make."""


def capture(value: object) -> Plain:
    """Copy what can change: writable arrays, generators, and the plain values of mutable objects.

    Components, the model and read-only arrays are left out, and None stands for them.
    """
    return _capture(value, frozenset())


def restore(value: Any, saved: Plain) -> Any:
    """Write what `capture` saved into a tree like the one that it came from, and return the tree.

    Raises
    ------
    StorageError
        If a saved field has no place, or a field that holds state was not saved, or one of the library's own
        objects would get a wrong shape, count or index.
    """
    try:
        return _restore(value, saved, frozenset())
    except (MalformedError, AttributeError, LookupError, OverflowError, TypeError, ValueError) as error:
        fault = str(error) if isinstance(error, MalformedError) else repr(error)
        raise StorageError(
            f"The saved state cannot be restored ({fault}). Restore the checkpoint from a copy, or start "
            "afresh with another path."
        ) from error


def rebuild(cls: type[T], record: Record) -> T:
    """Make an attrs object from a record of all of its arguments. No default stands in for a missing one."""
    require_fields(record, [field.alias for field in attrs.fields(cls) if field.init], cls.__name__)  # type: ignore[arg-type]
    return cls(**record)


def require_fields(record: Record, names: Collection[str], owner: str) -> None:
    """Refuse a record that has other fields than these."""
    _refuse_mismatch(owner, unknown=record.keys() - set(names), missing=set(names) - record.keys())


def _refuse_mismatch(owner: str, unknown: Collection[str], missing: Collection[str]) -> None:
    faults = [f"has the unknown field '{name}'" for name in sorted(unknown)]
    faults += [f"lacks the field '{name}'" for name in sorted(missing)]
    if faults:
        raise StorageError(
            f"The saved state of {owner} {' and '.join(faults)}, so it cannot be restored whole. If the "
            "class has changed since it was saved, change it back, or start afresh with another path."
        )


def _holds_state(value: object, parents: frozenset[int]) -> bool:
    if isinstance(value, np.ndarray):
        return value.flags.writeable
    if value is None or isinstance(value, _Scalar | np.random.Generator) or is_tensor(value):
        return True
    if isinstance(value, _REMADE) or id(value) in parents:
        return False
    if isinstance(value, set | frozenset):
        return _whole_or_none(value) is not None
    return isinstance(value, _Container | tuple) or is_record(value) or _is_users(value)


def _fields(value: object) -> dict[Hashable, object]:
    """The children that may change. A frozen object cannot change its numbers, but may write its arrays."""
    frozen = is_frozen(type(value))
    return {name: item for name, item in children(value).items() if not (frozen and _is_immutable(item))}


def _capture(value: object, parents: frozenset[int]) -> Plain:
    if not _holds_state(value, parents):
        return None
    if isinstance(value, np.ndarray):
        return np.array(value)
    if isinstance(value, _Scalar):
        return value.item() if isinstance(value, np.generic) else value
    if value is None:
        return ["none", None]
    if isinstance(value, np.random.Generator):
        return ["generator", value.bit_generator.state]
    if is_tensor(value):
        return ["tensor", tensor_numbers(value).copy()]
    if (whole := _whole_or_none(value)) is not None:
        return whole
    return {str(name): _capture(item, parents | {id(value)}) for name, item in _fields(value).items()}


def _is_immutable(value: object) -> bool:
    return all(map(_is_immutable, value)) if isinstance(value, tuple) else value is None or np.isscalar(value)


def _is_empty(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.size == 0


def _is_users(value: object) -> bool:
    """Whether a value is an instance of one of the user's classes, whatever that derives from."""
    return hasattr(value, "__dict__") and not callable(value) and is_users_module(type(value).__module__)


def _whole_or_none(value: object) -> Plain:
    try:
        return _whole(value)
    except _NotPlainError:
        return None


def _whole(value: Any) -> Plain:
    if type(value) is dict:
        return ["dict", [[_whole(key), _whole(item)] for key, item in value.items()]]
    if type(value) in _COLLECTIONS.values():
        return [type(value).__name__, [_whole(item) for item in value]]
    is_array = isinstance(value, np.ndarray) and value.flags.writeable
    if is_array or value is None or isinstance(value, _Scalar):
        return capture(value)
    raise _NotPlainError


def _restore(value: Any, saved: Plain, parents: frozenset[int]) -> Any:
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
    if isinstance(saved, dict):
        return _restore_fields(value, saved, parents | {id(value)})
    return saved


def _restore_fields(value: Any, saved: Record, parents: frozenset[int]) -> Any:
    items = children(value)
    names = set(map(str, items))
    if (value is None and any(item is not None for item in saved.values())) or (
        isinstance(value, _Container) and saved.keys() != names
    ):
        raise StorageError(
            "A component's memory gained or lost objects during the run, so it cannot be restored from a "
            "checkpoint or sent to a worker. Make all of its objects in `init`, or keep numbers and arrays."
        )
    is_ours = is_library_module(type(value).__module__)
    # In a user's class, a field that starts as None may since have held something that is not saved.
    expected = {
        str(name)
        for name, item in _fields(value).items()
        if _holds_state(item, parents) and (is_ours or item is not None) and not _is_empty(item)
    }
    gained = [name for name, item in saved.items() if name not in names and item is not None]
    may_gain = hasattr(value, "__dict__") and not is_ours
    _refuse_mismatch(type(value).__name__, () if may_gain else gained, expected - saved.keys())
    if is_ours:
        check_saved(value, expected, saved)

    for name, item in (items | dict.fromkeys(gained)).items():
        new = _restore(item, saved.get(str(name)), parents)
        if new is item and name in items:
            continue
        if isinstance(value, _Container):
            value[name] = new  # type: ignore[index,call-overload]
        elif isinstance(value, tuple):
            items[name] = new
            value = value._make(items.values()) if hasattr(value, "_make") else tuple(items.values())
        else:
            object.__setattr__(value, str(name), new)
    if is_ours:
        check_restored(value)
    return value


def _restore_whole(value: Any, kind: str, content: Plain) -> Any:
    if kind == "none":
        return None
    if kind == "generator":
        value = np.random.default_rng(0) if value is None else value
        value.bit_generator.state = content
        return value
    if kind == "tensor":
        if is_tensor(value) and np.array_equal(tensor_numbers(value), content):
            return value
        return importlib.import_module("torch").from_numpy(content.copy())  # a user's part had one
    old = children(value) if isinstance(value, dict | list | tuple) else {}
    new: Any
    if kind == "dict":
        new = {
            (key := _restore(None, name, frozenset())): _restore(old.get(key), item, frozenset())
            for name, item in content
        }
    else:
        new = _COLLECTIONS[kind](
            _restore(old.get(index), item, frozenset()) for index, item in enumerate(content)
        )
    if type(value) is not type(new) or isinstance(value, tuple | frozenset):
        return new
    value.clear()  # in place, which also keeps a deque's length
    (value.update if isinstance(value, dict | set) else value.extend)(new)
    return value
