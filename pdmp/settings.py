"""Configurations as plain data, for saved files and for telling two runs apart."""

import hashlib
import types
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from pdmp.compiler.objects.layout import attributes, is_record

_LONGEST_ARRAY = 10_000


def describe(value: Any) -> Any:
    """A tree of JSON values: an object becomes a dict with its "class" and its arguments."""
    if isinstance(value, np.ndarray | np.generic):
        if value.size > _LONGEST_ARRAY:
            return {"array": list(value.shape), "sha256": hashlib.sha256(value.tobytes()).hexdigest()}
        return value.tolist()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, types.FunctionType):
        return {"function": value.__qualname__}
    cls = type(value)
    if attrs.has(cls):
        fields = {field.alias: getattr(value, field.name) for field in attrs.fields(cls) if field.init}
    else:
        fields = attributes(value) if is_record(value) else {}
    return {"class": cls.__name__, **describe(fields)}
