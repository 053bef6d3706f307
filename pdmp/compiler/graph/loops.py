"""The node that repeats a body, and the arguments through which the body sees one step.

A body is made of ordinary nodes of the same graph: those that depend on the loop's arguments. Whatever else
they read is the same at each step, so it is computed once, before the loop.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from pdmp.compiler.graph import build
from pdmp.compiler.graph.ir import DTYPES, Array, Node, Shape, ancestors, make, row_major


@attrs.frozen(eq=False)
class _Example:
    """What an argument was at the step that was traced. It also tells one argument from another."""

    numbers: np.ndarray | float


def argument(shape: Shape, kind: str = "f", numbers: np.ndarray | float = math.nan) -> Array:
    """A new argument for a body."""
    return make("argument", kind, shape, (), _Example(numbers))


class Carry(NamedTuple):
    """An argument that is `first` at the first step, and after that what the step before gave as `next`."""

    argument: Array
    first: Array
    next: Array


@attrs.frozen(eq=False)
class Slot:
    """The rows that a result of the body fills in the loop's node, from `start`.

    A carry has a row for each step and one more, and its `argument` reads them. A total is a carry with one
    row, which each step overwrites. An output has a row for each step, and no argument.
    """

    result: Node
    argument: Node | None
    shape: Shape
    start: int
    rows: int

    @property
    def is_total(self) -> bool:
        return self.rows == 1 and self.argument is not None

    @property
    def value(self) -> Array:
        return Array(self.result, self.shape, row_major(self.shape), 0)

    def within(self, flat: Array) -> Array:
        """Its rows in the loop's node, or in an array that is laid out like it."""
        shape = (self.rows, *self.shape)
        return build.view(flat, shape, row_major(shape), self.start)


@attrs.frozen(eq=False)
class Loop:
    """The detail of a loop's node. Its args are the first carries, the inputs, and all else that it reads.

    Attributes
    ----------
    slots
        The carries, then the totals, then the outputs.
    inputs
        The arguments that take one row of an input at each step.
    programs
        Where the interpreter keeps native code for it.
    """

    length: int
    slots: tuple[Slot, ...]
    inputs: tuple[Node, ...]
    body: tuple[Node, ...]
    programs: list[Any] = attrs.Factory(list)

    @property
    def carries(self) -> list[tuple[Node, Slot]]:
        return [(slot.argument, slot) for slot in self.slots if slot.argument]

    def split(self, args: Sequence[Any]) -> tuple[Sequence[Any], Sequence[Any], Sequence[Any]]:
        """Anything that is listed as the node's args are, in those three parts."""
        first = len(self.carries)
        return args[:first], args[first : first + len(self.inputs)], args[first + len(self.inputs) :]


def loop(
    length: int,
    carries: Sequence[Carry],
    inputs: Sequence[tuple[Array, Array]],
    outputs: Sequence[Array],
    totals: Sequence[Array] = (),
) -> list[Array]:
    """Repeat a body. `inputs` pairs an argument with an array that has its value for each step.

    Return floats: the rows of each carry, then the sum over steps of each of `totals`, as one row, and then
    the rows of each of `outputs`.
    """
    sums = [(argument(term.shape), term) for term in totals]
    carried = [
        *carries,
        *(Carry(so_far, build.full(term.shape, 0.0), so_far + term) for so_far, term in sums),
    ]
    values = [*(carry.next.expand(carry.argument.shape) for carry in carried), *outputs]
    rows = [length + 1] * len(carries) + [1] * len(totals) + [length] * len(outputs)
    starts = [0, *itertools.accumulate(count * value.size for count, value in zip(rows, values))]
    owners = [carry.argument.node for carry in carried] + [None] * len(outputs)
    slots = [
        Slot(_written(value), owner, value.shape, start, count)
        for value, owner, start, count in zip(values, owners, starts, rows)
    ]
    results = [slot.result for slot in slots]
    needed = ancestors(results)
    inputs = [(own, stacked) for own, stacked in inputs if own.node in needed]
    inner = {*results, *filter(None, owners), *(own.node for own, _ in inputs)}
    for node in needed:
        if any(arg.node in inner for arg in node.args):
            inner.add(node)
    body = [node for node in needed if node in inner]
    read = dict.fromkeys(arg.node for node in body for arg in node.args if arg.node not in inner)
    args = [
        *(build.cast(carry.first, "f").expand(carry.argument.shape) for carry in carried),
        *(_addressable(stacked) for _, stacked in inputs),
        *(node.whole for node in read if node.op not in ("literal", "undefined")),
    ]
    detail = Loop(length, tuple(slots), tuple(own.node for own, _ in inputs), tuple(body))
    flat = make("loop", "f", (starts[-1],), args, detail)
    return [slot.within(flat) for slot in slots]


def all_nodes(nodes: Sequence[Node]) -> list[Node]:
    """The nodes, with those in the bodies of any loops among them."""
    return [
        each for node in nodes for each in (node, *(all_nodes(node.detail.body) if node.op == "loop" else ()))
    ]


def _written(value: Array) -> Node:
    """A node of its own with these numbers, so that it can be computed straight into its row."""
    value = build.cast(value, "f")
    if value.size <= build.TINY:
        return make("pack", "f", (value.size,), build.elements(value), object()).node
    squeezed = value.axes([axis for axis, n in enumerate(value.shape) if n > 1])
    return make("copy", "f", squeezed.shape, [squeezed], object()).node


def _addressable(stacked: Array) -> Array:
    """The array in a form whose rows a body can read as it does its own nodes."""
    node = stacked.node
    is_native = node.data is None or (node.op == "constant" and node.data.dtype == DTYPES[node.kind])
    return stacked if node.shape and is_native and stacked.select(0, 0).is_contiguous else build.copy(stacked)
