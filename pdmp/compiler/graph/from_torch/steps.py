"""The surfaces at which the result of each discontinuous ATen operator changes.

Torch has turned every spelling of a call into one of these operators before the tracer sees it.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pdmp.compiler.graph import build
from pdmp.compiler.graph.from_torch.calls import RANKINGS, Call, Operand
from pdmp.compiler.graph.ir import Array, constant, scalar
from pdmp.compiler.graph.traced import Step

_GREATER = {"gt", "le"}  # decided by whether a > b
_LESS = {"lt", "ge"}  # decided by whether b > a
_EQUALITIES = {"eq", "ne", "equal"}
_SIGNS = {"sign", "sgn", "signbit", "heaviside", "atan2", "angle"}
_ROUNDINGS = {"floor", "ceil", "trunc", "frac"}
_CASTS = {"_to_copy", "copy"}
_QUOTIENTS = {"floor_divide", "remainder", "fmod"}
_CHOICES = {"argmax", "argmin"}
_COUNTS = {"count_nonzero", "nonzero"}
_FAULT_TESTS = {"isnan", "isinf", "isposinf", "isneginf"}  # a fault is no wall
_RELAYS = {"bitwise_not", "logical_not", "clone", *_CASTS}  # these only restate a comparison

_Seams = list[tuple[Array, Array]]


def steps_of(call: Call) -> Iterator[Step]:
    """The steps of a call. They join the current graph."""
    smooth = [arg for arg in call.args if isinstance(arg, Operand) and arg.is_smooth]
    if not smooth or call.name in _FAULT_TESTS:
        return
    name = call.name
    a, b, *_ = *call.args, None
    result = call.results[-1] if call.results else None
    kind = result.array.kind if result else ""
    if name in _GREATER | _LESS:
        yield _step(*((a, b) if name in _GREATER else (b, a)), _seams(result))
    elif name in _EQUALITIES:
        yield from _ties(a, b)
    elif name in _SIGNS:
        if a in smooth:
            yield from (_step(a, 0.0), *_ties(a, 0.0)[1:])
    elif name == "copysign":
        if b in smooth:
            yield _step(b, 0.0)
    elif name == "threshold":
        yield _step(a, b)
    elif name == "hardshrink":
        yield _step(Operand(build.apply("abs", a.array), a.value), 0.5 if b is None else b)
    elif name in ("searchsorted", "bucketize"):
        edges, values = map(_array, (a, b) if name == "searchsorted" else (b, a))
        yield Step(values.unsqueeze(-1), edges.unsqueeze(-2), has_plateau=smooth[0].has_plateau)
    elif name in _CHOICES or (name in RANKINGS and kind == "i" and result and _is_read(result)):
        yield from _ranking(call)
    elif kind == "b" or name in _COUNTS or (name == "linalg_vector_norm" and b == 0):
        for operand in smooth:  # whatever makes truth values of numbers tests them for zero
            yield from _ties(operand, 0.0)
    elif name in _ROUNDINGS or (name in _CASTS and kind == "i"):
        yield Step(-a.array if name == "ceil" else smooth[-1].array, scalar(0.0), lattice=True)
    elif name == "round":
        yield Step(a.array * 10.0 ** call.options.get("decimals", 0), scalar(0.5), lattice=True)
    elif name in _QUOTIENTS or call.options.get("rounding_mode") is not None:
        yield Step(_array(a) / _array(b), scalar(0.0), lattice=True)


def _array(arg: Any) -> Array:
    return build.cast(arg.array, "f") if isinstance(arg, Operand) else scalar(float(arg))


def _has_plateau(*args: object) -> bool:
    return any(isinstance(arg, Operand) and arg.has_plateau for arg in args)


def _step(above: object, below: object, seams: _Seams | None = None) -> Step:
    kept = None if seams is None else tuple(seams)
    return Step(_array(above), _array(below), has_plateau=_has_plateau(above, below), seams=kept)


def _ties(a: object, b: object) -> list[Step]:
    """The steps of a test of equality, which matters only if it can hold over a whole region."""
    is_folded = any(isinstance(arg, Operand) and arg.value and arg.value.is_folded for arg in (a, b))
    left, right = _array(a), _array(b)
    if left == right or not (_has_plateau(a, b) or is_folded):  # the first is a test for NaN
        return []
    return [Step(left, right, has_plateau=True), Step(right, left, has_plateau=True)]


def _is_read(result: Operand) -> bool:
    return result.value is not None and bool(result.value.readers)


def _ranking(call: Call) -> Iterator[Step]:
    """The step between each pair of the elements that a call ranks."""
    operand = call.args[0]
    x = operand.array
    place = 2 if call.name in ("topk", "kthvalue") else 1
    default = None if call.name in _CHOICES else -1
    axis = call.options.get("dim", call.args[place] if len(call.args) > place else default)
    x = build.reshape(x, [x.size]) if axis is None or x.ndim == 0 else x.move(axis % x.ndim, -1)
    if x.size and x.shape[-1] > 1:
        rows = np.arange(0, x.size, x.shape[-1])[:, None]
        table = build.copy(x)
        first, second = (build.take(table, constant(rows + i)) for i in np.triu_indices(x.shape[-1], 1))
        yield Step(first, second, has_plateau=operand.has_plateau)


def _seams(outcome: Operand | None) -> _Seams | None:
    """The pairs of branches that a comparison chooses between, or None if it has any other use."""
    if outcome is None or outcome.value is None:
        return None
    seams: _Seams = []
    for reader in outcome.value.readers:
        if reader is None or (found := _seams_in(reader, outcome)) is None:
            return None
        seams += found
    return seams


def _seams_in(reader: Call, outcome: Operand) -> _Seams | None:
    uses = [isinstance(arg, Operand) and arg.value is outcome.value for arg in reader.args]
    if sum(uses) != 1 or reader.args[uses.index(True)].array != outcome.array:
        return None  # in another view, its elements would be paired with the wrong branches
    others = [arg for arg, is_use in zip(reader.args, uses) if not is_use]
    if reader.name in _RELAYS:
        return _seams(reader.results[0])
    # A branch with a plateau may agree here, and not elsewhere.
    if _has_plateau(*others) or None in others:
        return None
    if (reader.name, uses.index(True)) in (("where", 0), ("masked_fill", 1)):
        return [(_array(others[0]), _array(others[1]))]
    return [(_array(others[0]), scalar(0.0))] if reader.name == "mul" else None
