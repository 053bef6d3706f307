"""What makes two calls of `sample` the same run.

It must outlast a change of release, machine or engine. So a model is known by its data and by its values at a
few points, and the library's own parts by the settings that were given, but neither by its code.
"""

import contextlib
import dis
import enum
import functools
import hashlib
import math
import sys
import types
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from pdmp._utils.arrays import Floats, hash_array, is_tensor, tensor_numbers
from pdmp._utils.describe import Describer, Plain, Record, describe
from pdmp._utils.reflection import attributes, class_members, is_record, is_users_module, outside_variables
from pdmp.density.base import Density
from pdmp.density.probes import attempt

_DISTANCES = (0.0, 0.1, -0.7, 3.0, -3.0)  # of the points from the start, at most, on each unconstrained axis
_TOLERANCE = 1e-9  # on values, which another engine or release may round differently
_NUDGE = 1e-14  # a relative step whose effect on the values shows the model's own rounding error
_NOISE_MARGIN = 30.0  # times that error
_SMALL_SHARE = 1e-3  # of the gradient's largest entry: a smaller one may be the remains of a cancellation
_MODEL_FIELDS = ("parameters", "x0", "supports", "data", "reachable", "values", "noise")
_ABSENT = "the default"


def identity(settings: Mapping[str, object], model: Density, few_rows: bool = False) -> Record:
    """Describe a run as plain data: the settings that decide its draws, and its model.

    With `few_rows`, tall data are hashed whole but the model is evaluated on a sample of them.
    """
    return describe_settings(settings) | _model_identity(model, _DISTANCES, few_rows)


def start_of(saved: Record, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Floats] | None:
    """The x0 of a run by parameter, or None unless its parameters had these names and shapes."""
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
    if saved["parameters"] != _titles(shapes) or len(saved["x0"]) != ends[-1]:
        return None
    pieces = np.split(saved["x0"], ends[:-1])
    return {name: piece.reshape(shape) for (name, shape), piece in zip(shapes.items(), pieces)}


def differences_at_start(saved: Record, model: Density) -> list[str]:
    """Say how a model differs from that of an identity with few rows, in its data or its value at x0.

    Unlike `differences` it suits a model whose walls have not been looked for.
    """
    given = _model_identity(model, _DISTANCES[:1], few_rows=True)
    at_start = {name: saved[name][:1] for name in ("values", "noise")}
    return _data_differences(saved | at_start, given)


def _model_identity(model: Density, distances: Sequence[float], few_rows: bool) -> Record:
    fingerprint = model.fingerprint()
    before = fingerprint.reachable()
    # Not random numbers, whose stream a release of numpy may change.
    pattern = np.sin(4.0 + np.arange(model.dimension) ** 2 % 1009 * 3.0)
    steps = np.outer(distances, 0.5 * (pattern + np.sign(pattern)))
    evaluated = model.with_few_rows() if few_rows else model
    values = np.array([attempt(evaluated, point) for point in model.start + steps])
    nudged = np.array([attempt(evaluated, point * (1.0 + _NUDGE)) for point in model.start + steps])
    with np.errstate(invalid="ignore"):
        noise = np.nan_to_num(np.abs(nudged - values), nan=0.0, posinf=0.0)
    return {
        "parameters": _titles({name: x.shape for name, x in model.constrain(model.start).items()}),
        "x0": _constrained(model, model.start),
        "supports": _constrained(model, steps),
        "data": fingerprint.passed(),
        # What an evaluation changes is scratch memory or a log, not data.
        "reachable": {key: name for key, name in fingerprint.reachable().items() if key and key in before},
        "values": values,
        "noise": noise,
    }


def _titles(shapes: Mapping[str, tuple[int, ...]]) -> list[str]:
    return [f"{name}{list(shape) or ''}" for name, shape in shapes.items()]


def differences(saved: Record, given: Record) -> list[str]:
    """Say in words how two identities differ."""
    settings = {name: value for name, value in given.items() if name not in _MODEL_FIELDS}
    optional = {"warmup": _ABSENT, "inclusion": _ABSENT}
    return setting_differences(optional | saved, optional | settings) + _model_differences(saved, given)


def describe_settings(settings: Mapping[str, object]) -> Record:
    """Settings as plain data, with the code of the user's own parts."""
    return _CodeDescriber()(settings)


def setting_differences(saved: Record, given: Record) -> list[str]:
    """Say in words which of the `given` settings were otherwise."""
    return [text for name in given for text in _compare(saved[name], given[name], name)]


def _model_differences(saved: Record, given: Record) -> list[str]:
    if saved["parameters"] != given["parameters"]:
        was, now = (", ".join(side["parameters"]) for side in (saved, given))
        return [f"the model's parameters in x0 were {was:.200}, and are now {now:.200}"]
    found = []
    for name, text in (("supports", "the supports differ"), ("x0", "x0 differs")):
        if saved[name].shape != given[name].shape or not np.allclose(
            saved[name], given[name], 1e-12, 1e-14, equal_nan=True
        ):
            found.append(text)
    return found + _data_differences(saved, given, by_values=not found)


def _data_differences(saved: Record, given: Record, by_values: bool = True) -> list[str]:
    names = [
        name for name in saved["data"] | given["data"] if saved["data"].get(name) != given["data"].get(name)
    ]
    # An array that is only new, or only gone, may be unused. The values tell.
    if saved["reachable"].keys() - given["reachable"].keys():
        names += [name for key, name in given["reachable"].items() if key not in saved["reachable"]]
    if "the Stan program" in names:
        return ["the Stan program differs"]
    if names:
        return [f"the data differ, in {', '.join(names[:4])}"]
    if by_values and not _agree(saved["values"], given["values"], np.maximum(saved["noise"], given["noise"])):
        return ["the model or its data differ, as the potential or its gradient has other values"]
    return []


def _agree(saved: Floats, given: Floats, noise: Floats) -> bool:
    """Whether values are equal but for rounding, which an ill-conditioned model magnifies to `noise`."""
    if saved.shape != given.shape:
        return False
    size = np.nan_to_num(np.abs(saved), nan=0.0, posinf=0.0)
    slack = (
        _TOLERANCE * (size + _SMALL_SHARE * size[:, :-1].max(axis=1, keepdims=True)) + _NOISE_MARGIN * noise
    )
    with np.errstate(invalid="ignore"):
        return bool(np.all((np.abs(saved - given) <= slack) | ~(np.isfinite(saved) | np.isfinite(given))))


def _constrained(model: Density, points: Floats) -> Floats:
    return np.concatenate([values.ravel() for values in model.constrain(points).values()])


class _CodeDescriber(Describer):
    """Adds the code and the variables of the user's own functions and classes, and hashes every array."""

    def single(self, value: object) -> Plain:
        value = getattr(value, "py_func", value)
        if isinstance(value, np.ndarray) or is_tensor(value):
            return _hash_numbers(value)
        if isinstance(value, enum.Enum):
            return value.name
        if isinstance(value, set | frozenset):
            return sorted(map(self, value), key=repr)
        if isinstance(value, functools.partial):
            return self([value.func, value.args, value.keywords])
        if isinstance(value, types.MethodType):
            return self([value.__self__, value.__func__])
        if isinstance(value, types.FunctionType) and is_users_module(value.__module__):
            # Under another Python the code cannot be compared, and is taken on trust.
            code = {sys.implementation.cache_tag: _instructions(value.__code__)}
            return {"<code>": code} | self(outside_variables(value))
        if isinstance(value, type | types.ModuleType) or (callable(value) and hasattr(value, "__name__")):
            return value.__name__
        cls = type(value)
        if is_users_module(cls.__module__):
            return {"<class>": cls.__name__} | self(class_members(cls) | attributes(value))
        if attrs.has(cls):
            return {"<class>": cls.__name__} | self._chosen_fields(value, attrs.fields(cls))
        return {"<class>": cls.__name__} | self(attributes(value)) if is_record(value) else describe(value)

    def _chosen_fields(self, value: object, declared: Iterable["attrs.Attribute[object]"]) -> Record:
        """The fields that are not at their defaults, which a release may add or retune."""
        fields = {}
        for field in declared:
            if field.init and (setting := self(getattr(value, field.name))) != _default(field.default):
                fields[str(field.alias)] = setting
        return fields


def _hash_numbers(value: Any) -> str | None:
    """None for an array of anything but real numbers."""
    with contextlib.suppress(TypeError, ValueError, RuntimeError):
        array = tensor_numbers(value) if is_tensor(value) else np.asanyarray(value)
        if array.dtype == object and not any(item is None or isinstance(item, str) for item in array.flat):
            array = array.astype(np.float64)
        if np.ma.is_masked(array):
            array = np.ma.filled(array.astype(np.float64), np.nan)
        return hash_array(np.asarray(array)) if array.dtype.kind in "biuf" else None
    return None


def _default(default: object) -> Plain:
    if default is attrs.NOTHING or getattr(default, "takes_self", False):
        return attrs.NOTHING
    return _CodeDescriber()(default.factory() if hasattr(default, "factory") else default)


def _instructions(code: types.CodeType) -> str:
    """A hash of what a function does, without its place in its file, its comments or its docstring."""
    steps = []
    for instruction in dis.get_instructions(code):
        argument = instruction.argval
        if isinstance(argument, types.CodeType):
            argument = _instructions(argument)
        elif isinstance(argument, frozenset):
            argument = sorted(map(repr, argument))
        steps.append((instruction.opname, argument))
    return hashlib.sha256(repr(steps).encode()).hexdigest()[:32]


def _compare(saved: Plain, given: Plain, name: str) -> Iterator[str]:
    if name.endswith(".<code>"):
        if _ABSENT in (saved, given) or any(saved[tag] != given[tag] for tag in saved.keys() & given.keys()):
            yield f"{name.removesuffix('.<code>')} is another function"
    elif isinstance(saved, dict) and isinstance(given, dict) and saved.get("<class>") == given.get("<class>"):
        for key in saved | given:
            yield from _compare(saved.get(key, _ABSENT), given.get(key, _ABSENT), f"{name}.{key}")
    elif isinstance(saved, list) and isinstance(given, list) and len(saved) == len(given):
        for index, pair in enumerate(zip(saved, given)):
            yield from _compare(*pair, f"{name}[{index}]")
    elif saved != given and repr(saved) != repr(given):  # NaN is not equal to itself
        yield f"{name} was {_show(saved)}, and is now {_show(given)}"


def _show(value: Plain) -> str:
    if isinstance(value, dict):
        value = value.get("<class>", "a function" if "<code>" in value else value)
    return f"{value!s:.80}"
