"""A tensor's distance from a bound, kept beside it and computed only if it is asked for."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pdmp._utils.torch_internals import write_count

_DEEPEST = 40  # deferred calls in a chain. Each takes a few frames of Python's stack when it is made
_EDGES = "_pdmp_edges"
_CONSTANT = "_pdmp_constant"


class StaleError(Exception):
    """A tensor was overwritten before a deferred call could read it."""


class Deferred:
    """A call that is made at most once. Its arguments may be deferred too, also in lists and tuples."""

    def __init__(self, function: Callable[..., Tensor], *args: Any) -> None:
        leaves = _leaves(args)
        self.depth: int = 1 + max((x.depth for x in leaves if isinstance(x, Deferred)), default=0)
        self._function = function
        self._args = args
        self._versions = [(x, write_count(x)) for x in leaves if isinstance(x, Tensor)]
        self._value: Tensor | None = None
        if self.depth > _DEEPEST:
            self()

    def __call__(self) -> Tensor:
        if self._value is None:
            if any(write_count(tensor) != version for tensor, version in self._versions):
                raise StaleError
            self._value = self._function(*_resolve(self._args))
            self.depth = 0
        return self._value


class Side(NamedTuple):
    """A bound, and whether values lie above it (1) or below it (-1)."""

    bound: float
    sign: int


ABOVE_ZERO = Side(0.0, 1)
BELOW_ONE = Side(1.0, -1)


class Edge(NamedTuple):
    """The distance of a tensor from a bound. Each part broadcasts to the tensor's shape.

    Attributes
    ----------
    gap
        The distance, which is exp(log) * factor. It keeps its digits until it underflows.
    log
        Finite, unless the data make the distance zero.
    factor
        Whatever has no exact logarithm, and so may have any sign. None stands for one.
    """

    gap: Deferred
    log: Deferred
    factor: Deferred | None = None

    @classmethod
    def of_log(cls, log: Deferred) -> "Edge":
        return cls(Deferred(torch.exp, log), log)

    def scaled(self, scale: float | Tensor) -> "Edge":
        """Multiply the distance by a positive constant."""
        log_scale = Deferred(torch.log, scale) if isinstance(scale, Tensor) else math.log(scale)
        return Edge(
            Deferred(torch.mul, self.gap, scale), Deferred(torch.add, self.log, log_scale), self.factor
        )

    def whole_log(self) -> Tensor:
        return self.log() if self.factor is None else self.log() + self.factor().log()


Edges = dict[Side, Edge]


def attach(tensor: Tensor, edges: Edges) -> None:
    """Keep edges with a tensor, until it is written to."""
    if edges:
        setattr(tensor, _EDGES, (write_count(tensor), edges))


def edges_of(value: object) -> Edges:
    return _recall(value, _EDGES) or {}


def sure_edge(x: Any, side: Side) -> Edge | None:
    """The edge, if it proves that x is strictly on that side."""
    edge = edges_of(x).get(side)
    return edge if edge and edge.factor is None else None


def mark_constant(tensor: Tensor, number: float) -> None:
    """Note that every element is this number. Reading a tensor to find that out could not be compiled."""
    setattr(tensor, _CONSTANT, (write_count(tensor), float(number)))


def number_of(value: object) -> float | None:
    """The finite number that an operand is known to be."""
    number = value if isinstance(value, int | float) else _recall(value, _CONSTANT)
    return float(number) if number is not None and math.isfinite(number) else None


def edge_at(value: Any, side: Side) -> Edge:
    """The edge of any operand. Where none is known, the plain distance is its factor."""
    if (known := edges_of(value).get(side)) is not None:
        return known
    number = number_of(value)
    if number is not None and (distance := side.sign * (number - side.bound)) > 0:
        return Edge(_constant(distance), _constant(math.log(distance)))
    gap = Deferred(_plain_gap, value, side.bound, side.sign)
    return Edge(gap, _constant(0.0), gap)


def rearranged(arrange: Callable[[list[Tensor]], Tensor], operands: Sequence[Any]) -> Edges:
    """The edges of `arrange(operands)`, where that only moves, repeats or picks elements."""
    shapes = [getattr(operand, "shape", ()) for operand in operands]

    def arrange_whole(parts: list[Tensor]) -> Tensor:
        return arrange([x if x.shape == shape else x.expand(shape) for x, shape in zip(parts, shapes)])

    found = {}
    for side in dict.fromkeys(side for operand in operands for side in edges_of(operand)):
        edges = [edge_at(operand, side) for operand in operands]
        factor = None
        if any(edge.factor for edge in edges):
            factor = Deferred(arrange_whole, [edge.factor or _constant(1.0) for edge in edges])
        gap = Deferred(arrange_whole, [edge.gap for edge in edges])
        found[side] = Edge(gap, Deferred(arrange_whole, [edge.log for edge in edges]), factor)
    return found


def _constant(number: float) -> Deferred:
    return Deferred(lambda: torch.full((), number, dtype=torch.float64))


def _plain_gap(value: Any, bound: float, sign: int) -> Tensor:
    tensor = torch.as_tensor(value, dtype=torch.float64)
    if sign < 0:
        return bound - tensor
    return tensor - bound if bound else tensor.clone()


def _recall(value: object, attribute: str) -> Any:
    if not isinstance(value, Tensor) or (noted := value.__dict__.get(attribute)) is None:
        return None
    return noted[1] if noted[0] == write_count(value) else None


def _leaves(nest: Sequence[Any]) -> list[Any]:
    return [leaf for x in nest for leaf in (_leaves(x) if type(x) in (list, tuple) else [x])]


def _resolve(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_resolve, value))
    return value() if isinstance(value, Deferred) else value
