"""C structs that mirror a tree of Python objects."""

import array
import ctypes
import functools
import inspect
import numbers
import types
from collections.abc import Sequence
from struct import Struct
from typing import Any, NamedTuple

import attrs
import numpy as np

from pdmp._utils.arrays import read_only
from pdmp._utils.reflection import attributes, is_frozen, is_record
from pdmp.compiler.objects.fingerprint import fingerprint, short_hash
from pdmp.errors import CompilationError

_FORMATS: dict[str, Any] = {"bool": "?", "int": "q", "float": "d"}  # a bool is a word's low byte
SCALARS = tuple(_FORMATS)
_SEQUENCES = (tuple, list)
_KINDS: dict[str, Any] = {
    "bool": (bool, np.bool_),
    "int": numbers.Integral,
    "float": numbers.Real,
    "constant": (str, types.NoneType),
    "generator": np.random.Generator,
    "array": (np.ndarray, *_SEQUENCES),
}
_DOUBLE, _WORD = Struct("d"), Struct("q")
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


class _Struct(NamedTuple):
    """The words that mirror an object. Holding the object keeps its id and its arrays alive."""

    instance: object
    layout: StructLayout
    words: array.array
    address: int


@attrs.define(eq=False)
class _ArraySlot:
    """An array attribute that Python may rebind, with the value that its words now point to."""

    owner: _Struct
    name: str
    known: object


#: A field's kind, its detail, what it adds to the layout's digest, and its words.
_Content = tuple[str, object, str, Sequence[int]]


class Mirror:
    """The structs of an object and of all that it refers to.

    Arrays and generators are shared with Python. Scalars are copied by `push` and `pull`. Each stage of
    warm-up makes a mirror, so this avoids NumPy's slow conversions.
    """

    def __init__(self, root: object) -> None:
        self._structs: dict[int, _Struct] = {}
        self._open: set[int] = set()
        # The arrays that the structs point to, some of them copies of tuples, by owner and name.
        self._kept: dict[tuple[int, str], np.ndarray] = {}
        self._culprit = ctypes.c_char_p()
        # Flat lists, since `push` and `pull` run around every chunk of a run.
        self._scalars: list[tuple[object, str, Any]] = []
        self._arrays: list[_ArraySlot] = []
        _, self.layout, _, self.address = self._add(root)

    @property
    def culprit(self) -> str | None:
        """The user's method that has raised since the last `push`, as "Class.method"."""
        name = self._culprit.value
        return name.decode() if name else None

    def push(self) -> None:
        """Copy what Python may have changed into the structs."""
        self._culprit.value = None
        for instance, name, view in self._scalars:
            try:
                view[0] = getattr(instance, name)
            except TypeError:  # a float where there was a whole number, say
                view[0] = type(view[0])(getattr(instance, name))
        for slot in self._arrays:
            value = getattr(slot.owner.instance, slot.name)
            if value is not slot.known or isinstance(value, list):
                self._point_again(slot, value)

    def pull(self) -> None:
        """Copy the scalars that native code may have changed back to Python."""
        for instance, name, view in self._scalars:
            setattr(instance, name, view[0])

    def _add(self, instance: object) -> _Struct:
        owner = id(instance)
        if owner in self._structs:
            return self._structs[owner]
        self._open.add(owner)
        cls = type(instance)
        floats = _annotated_floats(cls)  # type: ignore[arg-type] # classes are hashable
        words = array.array("q", [ctypes.addressof(self._culprit)])
        fields = []
        description = [fingerprint(cls)]
        for name, value in attributes(instance).items():
            kind, detail, text, content = self._content(value, name in floats, (owner, name))
            fields.append((name, kind, len(words), detail))
            description.append(text)
            words.extend(content)
        layout, changing = _layout(cls, tuple(fields), tuple(description))  # type: ignore[arg-type]
        struct = self._structs[owner] = _Struct(instance, layout, words, words.buffer_info()[0])
        self._open.remove(owner)
        memory = memoryview(words).cast("B")
        for name, kind, word in changing:
            if kind == "array":
                self._arrays.append(_ArraySlot(struct, name, getattr(instance, name)))
            else:
                self._scalars.append((instance, name, memory[8 * word :].cast(_FORMATS[kind])))
        return struct

    def _content(self, value: Any, annotated_float: bool, key: tuple[int, str]) -> _Content:
        kind = _kind(type(value))  # type: ignore[arg-type] # classes are hashable
        if kind == "float" or (kind == "int" and annotated_float):
            return "float", None, "", _WORD.unpack(_DOUBLE.pack(value))
        if kind in SCALARS:
            return kind, None, "", (int(value),)
        if kind == "constant":
            return kind, value, repr(value), ()
        if kind == "generator":
            return kind, None, "", _generator_words(value)
        if kind == "array" and (values := _as_array(value)) is not None:
            self._kept[key] = values
            return kind, _array_type(values), "", (values.ctypes.data, *values.shape, *values.strides)
        if callable(value) and isinstance(getattr(value, "py_func", value), types.FunctionType):
            return "function", value, fingerprint(value), ()
        if is_record(value) and id(value) not in self._open:
            struct = self._add(value)
            return "object", struct.layout, struct.layout.digest, (struct.address,)
        return "opaque", type(value).__name__, "", ()

    def _point_again(self, slot: _ArraySlot, value: object) -> None:
        field = slot.owner.layout.fields[slot.name]
        kind, detail, _, content = self._content(value, False, (id(slot.owner.instance), slot.name))
        if (kind, detail) != (field.kind, field.detail):
            raise CompilationError(
                f"The array '{slot.name}' changed its type after it was compiled. Keep the dtype and the "
                "number of axes that it began with."
            )
        slot.owner.words[field.word : field.word + len(content)] = array.array("q", content)
        slot.known = value


@functools.lru_cache(_REMEMBERED_CLASSES)
def _layout(
    cls: type, fields: tuple[tuple[str, str, int, Any], ...], description: tuple[str, ...]
) -> tuple[StructLayout, list[tuple[str, str, int]]]:
    """A layout, and the name, kind and word of each field that Python may assign."""
    texts = [
        f"{name} {kind} {detail if kind == 'array' else text}"
        for (name, kind, _, detail), text in zip(fields, description[1:])
    ]
    by_name = {field[0]: StructField(*field[1:]) for field in fields}
    layout = StructLayout(cls, by_name, short_hash([description[0], *texts]))
    is_fixed = layout.frozen or issubclass(cls, tuple)
    return layout, [field[:3] for field in fields if field[1] in (*SCALARS, "array") and not is_fixed]


@functools.lru_cache(_REMEMBERED_CLASSES)
def _kind(cls: type) -> str:
    """What a class's instances are mirrored as, or "" if each must be looked at."""
    return next((kind for kind, classes in _KINDS.items() if issubclass(cls, classes)), "")


def _generator_words(generator: np.random.Generator) -> list[int]:
    members = (getattr(generator.bit_generator.ctypes, member) for member in GENERATOR_MEMBERS)
    return [ctypes.cast(member, ctypes.c_void_p).value or 0 for member in members]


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


def _array_type(values: np.ndarray) -> tuple[str, int, str, bool]:
    flags = values.flags
    return values.dtype.str, values.ndim, "C" if flags.c_contiguous else "A", flags.writeable
