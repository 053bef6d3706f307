"""What makes two calls of `sample` the same run.

It must outlast a change of release, machine or engine. So a model is known by its data and by its values at a
few points, and the library's own parts by the settings that were given, but neither by its code.
"""

import dis
import enum
import functools
import hashlib
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import numpy as np
import torch

from pdmp.arrays import Floats
from pdmp.compiler.objects.layout import attributes, is_record
from pdmp.inference.holdings import digest, holdings, members, variables
from pdmp.inference.request import Request
from pdmp.origin import is_users_module
from pdmp.settings import describe
from pdmp.targets.model import Model
from pdmp.targets.probes import attempt

_DISTANCES = (0.0, 0.1, -0.7, 3.0, -3.0)  # of the probes from the start, at most, on each unconstrained axis
_TOLERANCE, _NUDGE = 1e-9, 1e-14
_SETTINGS = ("seed", "chains", "draws", "keep_skeleton", "sampler")
_ABSENT = "the default"


def identity(request: Request, model: Model) -> dict[str, Any]:
    """Describe a run as plain data, apart from its stopping rule and its engine."""
    data = getattr(model, "data", None)
    given = {"args": model.args} if data is None else {"data": data}
    functions = {"the potential": model.function, "the rows": getattr(model, "row_potential", None)} | given
    passed = dict(holdings(given, scalars=True))
    known = set(map(id, passed.values()))

    def reachable() -> dict[str | None, str]:
        return {digest(item): name for name, item in holdings(functions) if id(item) not in known}

    before = reachable()
    # Not random numbers, whose stream a release of numpy may change.
    pattern = np.sin(4.0 + np.arange(model.dimension) ** 2 % 1009 * 3.0)
    steps = np.outer(_DISTANCES, 0.5 * (pattern + np.sign(pattern)))
    values = np.array([attempt(model, point) for point in model.start + steps])
    nudged = np.array([attempt(model, point * (1.0 + _NUDGE)) for point in model.start + steps])
    with np.errstate(invalid="ignore"):
        noise = np.nan_to_num(np.abs(nudged - values), nan=0.0, posinf=0.0)
    return {name: _describe(getattr(request, name), ()) for name in _SETTINGS} | {
        "parameters": [f"{name}{list(x.shape) or ''}" for name, x in model.constrain(model.start).items()],
        "x0": _constrained(model, model.start),
        "supports": _constrained(model, steps),
        "data": {name: digest(item) for name, item in passed.items()},
        # What an evaluation changes is scratch memory or a log, not data.
        "reachable": {key: name for key, name in reachable().items() if key and key in before},
        "values": values,
        "noise": noise,
    }


def differences(saved: dict[str, Any], given: dict[str, Any]) -> list[str]:
    """Say in words how two identities differ."""
    found = [text for name in _SETTINGS for text in _compare(saved[name], given[name], name)]
    return found + _model_differences(saved, given)


def _model_differences(saved: dict[str, Any], given: dict[str, Any]) -> list[str]:
    if saved["parameters"] != given["parameters"]:
        was, now = (", ".join(side["parameters"]) for side in (saved, given))
        return [f"the model's parameters in x0 were {was:.200}, and are now {now:.200}"]
    found = []
    for name, text in (("supports", "the supports differ"), ("x0", "x0 differs")):
        if saved[name].shape != given[name].shape or not np.allclose(saved[name], given[name], 1e-12, 1e-14):
            found.append(text)
    names = [
        name for name in saved["data"] | given["data"] if saved["data"].get(name) != given["data"].get(name)
    ]
    # An array that is only new, or only gone, may be unused. The values tell.
    if saved["reachable"].keys() - given["reachable"].keys():
        names += [name for key, name in given["reachable"].items() if key not in saved["reachable"]]
    if names:
        found.append(f"the data differ, in {', '.join(names[:4])}")
    if not found and not _agree(saved["values"], given["values"], np.maximum(saved["noise"], given["noise"])):
        found.append("the model or its data differ, as the potential or its gradient has other values")
    return found


def _agree(saved: Floats, given: Floats, noise: Floats) -> bool:
    """Whether values are equal but for rounding, which an ill-conditioned model magnifies to `noise`."""
    size = np.nan_to_num(np.abs(saved), nan=0.0, posinf=0.0)
    slack = _TOLERANCE * (size + 1e-3 * size[:, :-1].max(axis=1, keepdims=True)) + 30.0 * noise
    with np.errstate(invalid="ignore"):
        return bool(np.all((np.abs(saved - given) <= slack) | ~(np.isfinite(saved) | np.isfinite(given))))


def _constrained(model: Model, points: Floats) -> Floats:
    return np.concatenate([values.ravel() for values in model.constrain(points).values()])


def _describe(value: Any, parents: tuple[int, ...]) -> Any:
    """Like `describe`, but with the code and the variables of the user's own functions and classes."""
    if id(value) in parents:
        return None
    inner = functools.partial(_describe, parents=(*parents, id(value)))
    value = getattr(value, "py_func", value)
    if isinstance(value, np.ndarray | torch.Tensor):
        return digest(value)
    if isinstance(value, enum.Enum):
        return value.name
    if isinstance(value, set | frozenset):
        return sorted((inner(item) for item in value), key=repr)
    if isinstance(value, Mapping):
        return {str(key): inner(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [inner(item) for item in value]
    if isinstance(value, functools.partial):
        return inner([value.func, value.args, value.keywords])
    if isinstance(value, types.MethodType):
        return inner([value.__self__, value.__func__])
    if isinstance(value, types.FunctionType) and is_users_module(value.__module__):
        # Under another Python the code cannot be compared, and is taken on trust.
        code = {sys.implementation.cache_tag: _instructions(value.__code__)}
        return {"<code>": code} | inner(variables(value))
    cls = type(value)
    if isinstance(value, type | types.ModuleType) or (callable(value) and hasattr(value, "__name__")):
        return value.__name__
    if is_users_module(cls.__module__):
        return {"<class>": cls.__name__} | inner(members(cls) | attributes(value))
    if attrs.has(cls):
        fields = {}
        for field in attrs.fields(cls):
            if field.init and (setting := inner(getattr(value, field.name))) != _default(field):
                fields[field.alias] = setting
        return {"<class>": cls.__name__} | fields
    return {"<class>": cls.__name__} | inner(attributes(value)) if is_record(value) else describe(value)


def _default(field: Any) -> Any:
    """The description of a field's default. Such fields are left out, as a release may add or retune them."""
    default = field.default
    if default is attrs.NOTHING or getattr(default, "takes_self", False):
        return attrs.NOTHING
    return _describe(default.factory() if hasattr(default, "factory") else default, ())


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


def _compare(saved: Any, given: Any, name: str) -> Iterator[str]:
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


def _show(value: Any) -> str:
    if isinstance(value, dict):
        value = value.get("<class>", "a function" if "<code>" in value else value)
    return f"{value!s:.80}"
