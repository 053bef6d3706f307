"""Order the nodes, fuse them into loops, and decide where each one's numbers live."""

import collections
from collections.abc import Sequence

import attrs

from pdmp.compiler.graph.ir import SMALL_CONSTANT, Array, Node, Shape
from pdmp.compiler.graph.operators import OPERATORS

#: Bytes. Every buffer starts on a cache line.
ALIGNMENT = 64
#: LLVM's time grows faster than the length of a function, so loops and functions are cut at these sizes.
_LOOP_NODES, _FUNCTION_NODES = 400, 400
_SOURCES = ("input", "literal", "constant", "undefined")
UPDATES = ("place", "scatter", "call")


@attrs.define(eq=False)
class Step:
    """One node, or several that share a loop over `shape`."""

    shape: Shape
    nodes: list[Node]


@attrs.frozen
class Home:
    """A byte offset from "x", "out", "context" or the constants' address in slot `base` of the context."""

    base: str | int
    offset: int


@attrs.frozen
class Plan:
    """What runs when, and in which memory.

    Attributes
    ----------
    functions
        The steps in order, cut into functions.
    homes
        The memory of each node that needs any. An update shares its base's if it may overwrite it.
    pooled, referenced
        The small constants, which share slot 0 of the context, and the large ones, in slots 1, 2, ...
    """

    functions: list[list[Step]]
    homes: dict[Node, Home]
    pooled: list[Node]
    referenced: list[Node]
    pool_bytes: int
    context_bytes: int


def plan(nodes: Sequence[Node], outputs: dict[Node, int]) -> Plan:
    """Plan `nodes`, given in order of dependence. `outputs` are written at their offsets in `out`."""
    steps = _steps(nodes)
    functions: list[list[Step]] = [[]]
    length = 0
    for step in steps:
        if length >= _FUNCTION_NODES:
            functions.append([])
            length = 0
        functions[-1].append(step)
        length += len(step.nodes) + (4 if step.shape else 0)

    homes = {node: Home("x", 0) for node in nodes if node.op == "input"}
    constants = [node for node in nodes if node.op == "constant"]
    pooled = [node for node in constants if node.size <= SMALL_CONSTANT]
    referenced = [node for node in constants if node.size > SMALL_CONSTANT]
    pool = _Arena(0)
    homes |= {node: Home(0, pool.allocate(node)) for node in pooled}
    homes |= {node: Home(slot, 0) for slot, node in enumerate(referenced, 1)}
    scratch = _Arena(8 * (1 + len(referenced)))
    homes |= _allocate(functions, outputs, scratch)
    return Plan(functions, homes, pooled, referenced, pool.end, scratch.end)


def loop_shape(node: Node) -> Shape:
    if node.op in ("reduce", "scan"):
        return node.args[0].shape
    if node.op in ("place", "scatter"):
        return node.args[1].shape
    return () if node.op in ("pack", "call") else node.shape


def is_elementwise(node: Node) -> bool:
    return node.op in OPERATORS or node.op == "take"


def _fuses(node: Node, position: int, arg: Array) -> bool:
    """Whether `node` can have this argument from registers, in the loop that computes it."""
    if not (is_elementwise(node) or node.op == "reduce" or (node.op == "place" and position == 1)):
        return False
    return bool(arg.shape) and is_elementwise(arg.node) and arg == arg.node.whole


def _steps(nodes: Sequence[Node]) -> list[Step]:
    """Run each node as early as it can. Even phases hold scalar work, and odd ones independent loops."""
    phase: dict[Node, int] = {}
    last_read: dict[Node, int] = collections.defaultdict(int)
    for node in nodes:
        if node.op in _SOURCES:
            continue
        earliest = 0
        for position, arg in enumerate(node.args):
            before = phase.get(arg.node, 0)
            earliest = max(earliest, before if _fuses(node, position, arg) else before + before % 2)
        if node.op in UPDATES and node.args[0].node in phase:
            # Wait for the base's other readers, so as to overwrite it.
            before = last_read[node.args[0].node]
            earliest = max(earliest, before + before % 2)
        phase[node] = earliest | 1 if loop_shape(node) else earliest + earliest % 2
        for arg in node.args:
            last_read[arg.node] = max(last_read[arg.node], phase[node])
    _delay(phase)

    steps: list[Step] = []
    open_loops: dict[tuple[int, Shape], Step] = {}
    for node in sorted(phase, key=phase.__getitem__):
        shape = loop_shape(node)
        shared = bool(shape) and node.op not in ("scan", "scatter")
        step = open_loops.get((phase[node], shape)) if shared else None
        if step is None or len(step.nodes) >= _LOOP_NODES:
            steps.append(step := Step(shape, []))
            if shared:
                open_loops[phase[node], shape] = step
        step.nodes.append(node)
    return steps


def _delay(phase: dict[Node, int]) -> None:
    """Move elementwise work into the one later loop that uses it, where that stores no more than before."""
    wanted: dict[Node, set[int | None]] = collections.defaultdict(set)
    for node in reversed(phase):
        if len(wanted[node]) == 1 and (later := next(iter(wanted[node]))) is not None:
            shared = {arg.node for arg in node.args if phase.get(arg.node) == phase[node]}
            if len(shared) <= 1 and not any(arg.node.op in UPDATES for arg in node.args):
                phase[node] = later
        for position, arg in enumerate(node.args):
            wanted[arg.node].add(phase[node] if _fuses(node, position, arg) else None)


@attrs.define
class _Arena:
    end: int
    free: dict[int, list[int]] = attrs.Factory(lambda: collections.defaultdict(list))

    def allocate(self, node: Node) -> int:
        if self.free[node.size]:
            return self.free[node.size].pop()
        start = self.end + -self.end % (ALIGNMENT if node.size > 4 else 8)
        self.end = start + 8 * node.size
        return start


def _allocate(functions: list[list[Step]], outputs: dict[Node, int], arena: _Arena) -> dict[Node, Home]:
    steps = [step for function in functions for step in function]
    time = {node: t for t, step in enumerate(steps) for node in step.nodes}
    part = {node: f for f, function in enumerate(functions) for step in function for node in step.nodes}
    reads: dict[Node, list[int]] = collections.defaultdict(list)
    stored = set(outputs)
    for node, t in time.items():
        if node.op in (*UPDATES, "pack", "scan") or (node.shape and node.op == "reduce"):
            stored.add(node)
        for arg in node.args:
            if (source := arg.node) in time:
                reads[source].append(t)
                if time[source] != t if source.shape else part[source] != part[node]:
                    stored.add(source)
    for node in outputs:
        reads[node].append(len(steps))

    # An update takes over its base's memory if it is the last to read it.
    first = {node: node for node in time if node in stored}
    for node in first:
        if node.op in UPDATES:
            base = node.args[0].node
            whole = base in first and base.shape and node.args[0].is_whole
            if whole and sum(t >= time[node] for t in reads[base]) == 1:
                first[node] = first[base]
    last = {root: node for node, root in first.items()}

    homes = {first[node]: Home("out", 8 * offset) for node, offset in outputs.items()}
    expiring: dict[int, list[Node]] = collections.defaultdict(list)
    for t, step in enumerate(steps):
        for node in step.nodes:
            if node in last and node not in homes:
                homes[node] = Home("context", arena.allocate(node))
                expiring[max(reads[last[node]])].append(node)
        for node in expiring.pop(t, ()):
            arena.free[node.size].append(homes[node].offset)
    return {node: homes[root] for node, root in first.items()}
