"""Find a prior on some inputs whose scale depends on other inputs.

Such a term squares a coefficient, or takes its size, with no data mixed in. Either before or after that, it
multiplies or divides by something that is computed from other parameters alone.
"""

import enum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdmp.compiler.graph.ir import Array, Node, ancestors
from pdmp.compiler.graph.traced import Traced

_MOST_NODES = 20_000  # a larger graph is an unrolled loop, and Python takes each node in turn
_LINEAR = ("copy", "single", "neg")
_SUMS = ("add", "sub")
_PRODUCTS = ("mul", "div")


class _Stage(enum.Enum):
    FIXED = enum.auto()  # numbers from the source
    OTHER = enum.auto()  # a function of the other inputs alone
    LINEAR = enum.auto()  # the coefficients, each by itself
    SIZE = enum.auto()  # their squares or sizes, or a sum of them
    MIXED = enum.auto()


class _Taint(NamedTuple):
    """What a value is, with a coefficient and another input that it comes from, or -1."""

    stage: _Stage
    coefficient: int = -1
    other: int = -1


_MIXED = _Taint(_Stage.MIXED)


def scaled_prior(traced: Traced, is_coefficient: NDArray[np.bool_]) -> tuple[int, int] | None:
    """The indices of a coefficient and of an input that scales its prior, if there are any."""
    if traced.result is None or len(nodes := ancestors([traced.result.node])) > _MOST_NODES:
        return None
    taints: dict[Node, _Taint] = {}

    def taint_of(array: Array) -> _Taint:
        if array.node.op == "pack" and array.size == 1:
            return taint_of(array.node.args[array.offset])
        if array.node.op != "input":
            return taints.get(array.node, _MIXED)
        if array.offset >= len(is_coefficient):
            return _MIXED
        if is_coefficient[array.offset]:
            return _Taint(_Stage.LINEAR, coefficient=array.offset)
        return _Taint(_Stage.OTHER, other=array.offset)

    for node in nodes:
        if node.data is not None:
            taints[node] = _Taint(_Stage.FIXED)
        elif node.args and not traced.source_of(node.number).is_derivative:
            found = taints[node] = _after(node, [*map(taint_of, node.args)])
            if found.stage == _Stage.SIZE and found.other >= 0:
                return found.coefficient, found.other
    return None


def _after(node: Node, taints: list[_Taint]) -> _Taint:
    stages = [taint.stage for taint in taints]
    own = [
        (arg, taint) for arg, taint in zip(node.args, taints) if taint.stage in (_Stage.LINEAR, _Stage.SIZE)
    ]
    other = max(taint.other for taint in taints)
    fixed = [arg for arg, stage in zip(node.args, stages) if stage == _Stage.FIXED]
    if _Stage.MIXED in stages:
        return _MIXED
    if not own:
        has_data = any(arg.node.size > 1 for arg in fixed) and node.op not in _PRODUCTS
        return _MIXED if has_data else _Taint(_Stage.OTHER if other >= 0 else _Stage.FIXED, other=other)
    array, first = own[0]
    kept = first._replace(other=other)
    if node.op in _LINEAR or (node.op == "reduce" and first.stage == _Stage.SIZE):
        return kept
    if node.op == "abs" or (node.op == "pow" and fixed):
        return kept._replace(stage=_Stage.SIZE)
    if node.op == "mul" and len(own) == 2:
        is_square = first.stage == own[1][1].stage == _Stage.LINEAR and first[1] == own[1][1][1]
        return kept._replace(stage=_Stage.SIZE) if is_square else _MIXED
    # A design matrix or a column repeats the coefficient, and an observation shifts it.
    if len(own) == 1 and all(stride or n == 1 for stride, n in zip(array.strides, array.shape)):
        is_shift = (
            node.op in _SUMS
            and first.stage == _Stage.LINEAR
            and not any(arg.node.data is None or arg.node.data.any() for arg in fixed)
        )
        if node.op in _PRODUCTS or is_shift:
            return kept
    return _MIXED
