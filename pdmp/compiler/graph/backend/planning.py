"""Order the nodes, fuse them into loops, and decide where each one's numbers live."""

import collections
from collections.abc import Sequence

import attrs

from pdmp.compiler.graph.backend.runs import Runs, find_runs
from pdmp.compiler.graph.ir import SMALL_CONSTANT, Array, Node, Shape
from pdmp.compiler.graph.operators import OPERATORS

#: Bytes. All but the smallest buffers start on a cache line.
ALIGNMENT = 64
#: Every number gets the room of a double, as does each pointer in the context.
_WORD_BYTES = 8
#: Buffers of up to this many numbers are packed together, since they would leave half a line or more empty.
_UNALIGNED_NUMBERS = 4
#: LLVM's time grows faster than the length of a function, so loops and functions are cut at these sizes.
_LOOP_NODES = 400
_FUNCTION_NODES = 400
#: What a loop's counter and branches add to the length of a function, in nodes.
_LOOP_OVERHEAD_NODES = 4
_SOURCES = ("input", "literal", "constant", "undefined", "argument")
UPDATES = ("place", "scatter", "call")


@attrs.define(eq=False)
class NodeGroup:
    """One node, or several that share a loop over `shape`. With `runs`, the loop takes one run at a time."""

    shape: Shape
    nodes: list[Node]
    runs: Runs | None = None


@attrs.frozen
class Location:
    """A byte offset from "x", "out", "context" or the constants' address in slot `base` of the context.

    In a loop's body, an argument or a result is its own base, since its row moves on at each step.
    """

    base: str | int | Node
    offset: int


@attrs.frozen
class ExecutionPlan:
    """What runs when, and in which memory.

    Attributes
    ----------
    functions
        The groups in order, cut into functions.
    locations
        The memory of each node that needs any. An update shares its base's if it may overwrite it.
    pooled, referenced
        The small constants, which share slot 0 of the context, and the large ones, in slots 1, 2, ...
    bodies
        The plan of each loop's body.
    """

    functions: list[list[NodeGroup]]
    locations: dict[Node, Location]
    pooled: list[Node]
    referenced: list[Node]
    pool_bytes: int
    context_bytes: int
    bodies: dict[Node, "ExecutionPlan"]


def plan_execution(nodes: Sequence[Node], outputs: dict[Node, int], given: dict[Node, int]) -> ExecutionPlan:
    """Plan `nodes`, which are in order of dependence.

    `outputs` are written at their offsets in `out`. The `given` nodes are read at theirs in `x`.
    """
    groups = _groups(nodes)
    functions: list[list[NodeGroup]] = [[]]
    length = 0
    for group in groups:
        if len(group.shape) == 1:
            group.runs = find_runs(group.nodes, *group.shape)
        if length >= _FUNCTION_NODES:
            functions.append([])
            length = 0
        functions[-1].append(group)
        length += len(group.nodes) + (_LOOP_OVERHEAD_NODES if group.shape else 0)

    locations = {node: Location("x", 0) for node in nodes if node.op == "input"}
    locations |= {node: Location("x", _WORD_BYTES * offset) for node, offset in given.items()}
    constants = [node for node in nodes if node.op == "constant"]
    constants += [group.runs.ends for group in groups if group.runs]
    pooled = [node for node in constants if node.size <= SMALL_CONSTANT]
    referenced = [node for node in constants if node.size > SMALL_CONSTANT]
    pool = _Arena(0)
    locations |= {node: Location(0, pool.allocate(node)) for node in pooled}
    locations |= {node: Location(slot, 0) for slot, node in enumerate(referenced, 1)}
    scratch = _Arena(_WORD_BYTES * (1 + len(referenced)))
    places = {node: Location("out", _WORD_BYTES * offset) for node, offset in outputs.items()}
    locations |= _allocate(functions, places, scratch)
    bodies = _plan_bodies(nodes, locations, scratch)
    return ExecutionPlan(functions, locations, pooled, referenced, pool.end, scratch.end, bodies)


def _plan_bodies(
    nodes: Sequence[Node], outer: dict[Node, Location], scratch: "_Arena"
) -> dict[Node, ExecutionPlan]:
    plans = {}
    for node in (node for node in nodes if node.op == "loop"):
        body = node.detail.body
        functions = [_groups(body)]
        scratch.free.clear()  # what is free at the end may be in use while this loop runs
        locations = outer | {own: Location(own, 0) for own in body if own.op == "argument"}
        locations |= _allocate(
            functions, {s.result: Location(s.result, 0) for s in node.detail.slots}, scratch
        )
        plans[node] = ExecutionPlan(
            functions, locations, [], [], 0, 0, _plan_bodies(body, locations, scratch)
        )
    return plans


def loop_shape(node: Node) -> Shape:
    if node.op in ("reduce", "scan"):
        return node.args[0].shape
    if node.op in ("place", "scatter"):
        return node.args[1].shape
    return () if node.op in ("pack", "call", "loop") else node.shape


def is_elementwise(node: Node) -> bool:
    return node.op in OPERATORS or node.op == "take"


def _fuses(node: Node, position: int, arg: Array) -> bool:
    """Whether `node` can have this argument from registers, in the loop that computes it."""
    if not (
        is_elementwise(node) or node.op == "reduce" or (node.op in ("place", "scatter") and position > 0)
    ):
        return False
    return bool(arg.shape) and is_elementwise(arg.node) and arg == arg.node.whole


def _next_scalar_phase(phase: int) -> int:
    """The first even phase from `phase` on."""
    return phase + phase % 2


def _next_loop_phase(phase: int) -> int:
    """The first odd phase from `phase` on."""
    return phase | 1


def _groups(nodes: Sequence[Node]) -> list[NodeGroup]:
    """Run each node as early as it can. Even phases hold scalar work, and odd ones independent loops."""
    phase: dict[Node, int] = {}
    last_read: dict[Node, int] = collections.defaultdict(int)
    for node in nodes:
        if node.op in _SOURCES:
            continue
        earliest = 0
        for position, arg in enumerate(node.args):
            before = phase.get(arg.node, 0)
            earliest = max(earliest, before if _fuses(node, position, arg) else _next_scalar_phase(before))
        if node.op in UPDATES and node.args[0].node in phase:
            # Wait for the base's other readers, so as to overwrite it.
            earliest = max(earliest, _next_scalar_phase(last_read[node.args[0].node]))
        phase[node] = _next_loop_phase(earliest) if loop_shape(node) else _next_scalar_phase(earliest)
        for arg in node.args:
            last_read[arg.node] = max(last_read[arg.node], phase[node])
    _delay(phase)

    groups: list[NodeGroup] = []
    open_loops: dict[tuple[int, Shape], NodeGroup] = {}
    for node in sorted(phase, key=phase.__getitem__):
        shape = loop_shape(node)
        shared = bool(shape) and node.op != "scan"
        group = open_loops.get((phase[node], shape)) if shared else None
        if group is None or len(group.nodes) >= _LOOP_NODES:
            group = NodeGroup(shape, [])
            groups.append(group)
            if shared:
                open_loops[phase[node], shape] = group
        group.nodes.append(node)
    return groups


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
        alignment = ALIGNMENT if node.size > _UNALIGNED_NUMBERS else _WORD_BYTES
        start = self.end + -self.end % alignment
        self.end = start + _WORD_BYTES * node.size
        return start


def _allocate(
    functions: list[list[NodeGroup]], outputs: dict[Node, Location], arena: _Arena
) -> dict[Node, Location]:
    groups = [group for function in functions for group in function]
    time = {node: t for t, group in enumerate(groups) for node in group.nodes}
    part = {node: f for f, function in enumerate(functions) for group in function for node in group.nodes}
    reads: dict[Node, list[int]] = collections.defaultdict(list)
    stored = set(outputs)
    for node, t in time.items():
        if node.op in (*UPDATES, "pack", "scan", "loop") or (node.shape and node.op == "reduce"):
            stored.add(node)
        for arg in node.args:
            source = arg.node
            if source not in time:
                continue
            reads[source].append(t)
            # An array stays in registers for one loop, and a scalar for one function.
            in_registers = time[source] == t if source.shape else part[source] == part[node]
            if not in_registers:
                stored.add(source)
    for node in outputs:
        reads[node].append(len(groups))

    # An update takes over its base's memory if it is the last to read it.
    first = {node: node for node in time if node in stored}
    for node in first:
        if node.op in UPDATES:
            base = node.args[0].node
            whole = base in first and base.shape and node.args[0].is_whole
            if whole and sum(t >= time[node] for t in reads[base]) == 1:
                first[node] = first[base]
    last = {root: node for node, root in first.items()}

    locations = {first[node]: location for node, location in outputs.items()}
    expiring: dict[int, list[Node]] = collections.defaultdict(list)
    for t, group in enumerate(groups):
        for node in group.nodes:
            if node in last and node not in locations:
                locations[node] = Location("context", arena.allocate(node))
                expiring[max(reads[last[node]])].append(node)
        for node in expiring.pop(t, ()):
            arena.free[node.size].append(locations[node].offset)
    return {node: locations[root] for node, root in first.items()}
