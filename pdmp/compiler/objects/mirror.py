"""C structs that mirror a tree of Python objects."""

import ctypes
import functools
import inspect
import numbers
import types
from typing import Any, NamedTuple

import attrs
import numpy as np

from pdmp._utils.arrays import read_only
from pdmp._utils.reflection import attributes, is_frozen, is_record
from pdmp.compiler.objects.fingerprint import fingerprint, short_hash
from pdmp.errors import CompilationError

_PYTHON = {"bool": bool, "int": int, "float": float}
_SEQUENCES = (tuple, list)
SCALARS = tuple(_PYTHON)
GENERATOR_MEMBERS = ("state_address", "state", "next_uint64", "next_uint32", "next_double", "bit_generator")
#: The first word of every struct points to one word that the whole tree shares. After an error, that holds
#: the address of the name of the user's method that raised it.
CULPRIT_WORD = 0
#: How many classes have their annotations remembered: several times the library's own.
_REMEMBERED_CLASSES = 512


class StructField(NamedTuple):
    """One attribute of a mirrored object.

    Attributes
    ----------
    kind
        One of `SCALARS`; "array", "object" or "generator"; "constant" or "function", which are part of the
        type and take no room; or "opaque", which compiled code may not touch.
    word
        Where it starts in the struct, in 8-byte words.
    detail
        (dtype, ndim, layout, writable) of an array, the `StructLayout` of an object, or the value itself.
    """

    kind: str
    word: int
    detail: Any = None


@attrs.frozen(eq=False)
class StructLayout:
    """The struct of one object. Layouts with equal digests share their compiled code."""

    cls: type
    fields: dict[str, StructField]
    digest: str

    @property
    def frozen(self) -> bool:
        return is_frozen(self.cls)


@attrs.frozen(eq=False)
class _Struct:
    """An object, and the words that mirror it."""

    instance: object
    layout: StructLayout
    words: np.ndarray


@attrs.define(eq=False)
class _ArraySlot:
    """An array attribute that Python may rebind, with the value that its words now point to."""

    owner: _Struct
    name: str
    known: object


class Mirror:
    """The structs of an object and of all that it refers to.

    Arrays and generators are shared with Python. Scalars are copied by `push` and `pull`.
    """

    def __init__(self, root: object) -> None:
        self._structs: dict[int, _Struct] = {}
        self._open: set[int] = set()
        # Copies of tuples and lists, by the address that points to them.
        self._kept: dict[int, np.ndarray] = {}
        self._culprit = ctypes.c_char_p()
        self.layout = self._add(root)
        self.address = self._address(root)
        # Flat lists, since `push` and `pull` run around every chunk of a run.
        self._scalars: list[tuple[object, str, np.ndarray, int, type]] = []
        self._arrays: list[_ArraySlot] = []
        for struct in self._structs.values():
            instance = struct.instance
            if struct.layout.frozen or isinstance(instance, tuple):
                continue
            views = {"int": struct.words, "bool": struct.words, "float": struct.words.view(np.float64)}
            for name, field in struct.layout.fields.items():
                if field.kind in SCALARS:
                    self._scalars.append((instance, name, views[field.kind], field.word, _PYTHON[field.kind]))
                elif field.kind == "array":
                    self._arrays.append(_ArraySlot(struct, name, known=getattr(instance, name)))

    @property
    def culprit(self) -> str | None:
        """The user's method that has raised since the last `push`, as "Class.method"."""
        name = self._culprit.value
        return name.decode() if name else None

    def push(self) -> None:
        """Copy what Python may have changed into the structs."""
        self._culprit.value = None
        for instance, name, view, word, _ in self._scalars:
            view[word] = getattr(instance, name)
        for slot in self._arrays:
            value = getattr(slot.owner.instance, slot.name)
            if value is not slot.known or isinstance(value, list):
                self._write(slot.owner.words, slot.owner.layout.fields[slot.name], value, slot.name)
                slot.known = value

    def pull(self) -> None:
        """Copy the scalars that native code may have changed back to Python."""
        for instance, name, view, word, convert in self._scalars:
            setattr(instance, name, convert(view.item(word)))

    def _address(self, instance: object) -> int:
        return int(self._structs[id(instance)].words.ctypes.data)

    def _add(self, instance: object) -> StructLayout:
        if id(instance) in self._structs:
            return self._structs[id(instance)].layout
        self._open.add(id(instance))
        cls = type(instance)
        values = attributes(instance)
        floats = _annotated_floats(cls)  # type: ignore[arg-type] # classes are hashable
        fields = {}
        size = CULPRIT_WORD + 1
        description = [fingerprint(cls)]
        for name, value in values.items():
            kind, words, detail, text = self._classify(value, name in floats)
            fields[name] = StructField(kind, size, detail)
            size += words
            description.append(f"{name} {kind} {text}")
        layout = StructLayout(cls, fields, short_hash(description))
        struct = _Struct(instance, layout, np.zeros(size, np.int64))
        struct.words[CULPRIT_WORD] = ctypes.addressof(self._culprit)
        self._structs[id(instance)] = struct
        self._open.remove(id(instance))
        for name, field in fields.items():
            self._write(struct.words, field, values[name], name)
        return layout

    def _classify(self, value: object, annotated_float: bool) -> tuple[str, int, object, str]:
        """Return a field's kind, its size in words, its detail, and what it adds to the layout's digest."""
        cls = type(value)
        if cls is float or cls is int:  # the commonest first, since the tests below are slow
            return "int" if cls is int and not annotated_float else "float", 1, None, ""
        if cls is np.ndarray and _as_array(value) is not None:
            return _array_field(_array_type(value))  # type: ignore[arg-type]
        if isinstance(value, bool | np.bool_):
            return "bool", 1, None, ""
        if isinstance(value, numbers.Real):
            is_integer = isinstance(value, numbers.Integral) and not annotated_float
            return "int" if is_integer else "float", 1, None, ""
        if value is None or isinstance(value, str):
            return "constant", 0, value, repr(value)
        if isinstance(value, np.random.Generator):
            return "generator", len(GENERATOR_MEMBERS), None, ""
        if isinstance(getattr(value, "py_func", value), types.FunctionType):
            return "function", 0, value, fingerprint(value)
        if (array := _as_array(value)) is not None:
            return _array_field(_array_type(array))
        if is_record(value) and id(value) not in self._open:
            layout = self._add(value)
            return "object", 1, layout, layout.digest
        return "opaque", 0, type(value).__name__, ""

    def _write(self, words: np.ndarray, field: StructField, value: Any, name: str) -> None:
        at = field.word
        if field.kind == "float":
            words.view(np.float64)[at] = value
        elif field.kind in SCALARS:
            words[at] = value
        elif field.kind == "object":
            words[at] = self._address(value)
        elif field.kind == "generator":
            interface = value.bit_generator.ctypes
            members = (getattr(interface, member) for member in GENERATOR_MEMBERS)
            words[at : at + len(GENERATOR_MEMBERS)] = [ctypes.cast(m, ctypes.c_void_p).value for m in members]
        elif field.kind == "array":
            array = _as_array(value)
            if array is None or _array_type(array) != field.detail:
                raise CompilationError(
                    f"The array '{name}' changed its type after it was compiled. Keep the dtype and the "
                    "number of axes that it began with."
                )
            if array is not value:
                self._kept[words[at:].ctypes.data] = array
            words[at : at + 1 + 2 * array.ndim] = array.ctypes.data, *array.shape, *array.strides


@functools.lru_cache(_REMEMBERED_CLASSES)
def _annotated_floats(cls: type) -> frozenset[str]:
    return frozenset(
        name
        for base in cls.__mro__
        for name, annotation in inspect.get_annotations(base).items()
        if annotation in (float, "float")
    )


def _as_array(value: object) -> np.ndarray | None:
    if isinstance(value, _SEQUENCES) and not hasattr(value, "_fields") and value:
        if not all(isinstance(item, numbers.Real) for item in value):
            return None
        value = read_only(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and value.dtype.isnative:
        return value
    return None


@functools.cache
def _array_field(array_type: tuple[str, int, str, bool]) -> tuple[str, int, object, str]:
    return "array", 1 + 2 * array_type[1], array_type, str(array_type)


def _array_type(array: np.ndarray) -> tuple[str, int, str, bool]:
    return array.dtype.str, array.ndim, "C" if array.flags.c_contiguous else "A", array.flags.writeable
