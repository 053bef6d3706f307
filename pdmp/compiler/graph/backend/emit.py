"""Write a plan as LLVM IR. Loops are vectorised here, along their last axis, and not left to LLVM."""

import contextlib
import math
from collections.abc import Iterator

import attrs
import numpy as np

from pdmp.compiler.graph.backend.planning import UPDATES, ExecutionPlan, NodeGroup
from pdmp.compiler.graph.backend.routines import ROUTINES, BlasMatrix
from pdmp.compiler.graph.backend.runs import Runs, index_of
from pdmp.compiler.graph.build import IDENTITY
from pdmp.compiler.graph.ir import DTYPES, Array, Node, Shape, row_major
from pdmp.compiler.graph.llvm.assembly import (
    ELEMENT,
    FunctionBuilder,
    ModuleBuilder,
    Value,
    from_lanes,
    vector_type,
)
from pdmp.compiler.graph.operators import OPERATORS

ENTRY = "evaluate"
_PARAMETERS = "ptr noalias %x, ptr noalias %out, ptr noalias %context"
_FLOAT_TYPES = {2: "half", 4: "float", 8: "double"}  # by size in bytes
#: A loop of up to this many nodes would wait on one register of accumulators. A longer one has none to spare.
_SHORT_LOOP_NODES = 4


def emit(plan: ExecutionPlan, lanes: int, inline: bool) -> str:
    """Return a module that defines `ENTRY`, for vector registers of `lanes` doubles."""
    module = ModuleBuilder(inline)
    main = FunctionBuilder(module)
    for number, groups in enumerate(plan.functions):
        writer = _FunctionWriter(plan, lanes, main if len(plan.functions) == 1 else FunctionBuilder(module))
        for group in groups:
            writer.write_group(group)
        if writer.code is not main:
            symbol = f"part{number}"
            writer.code.finish(symbol, f"internal void @{symbol}({_PARAMETERS}) nounwind noinline")
            main.do(f"call void @{symbol}(ptr %x, ptr %out, ptr %context)")
    main.finish(ENTRY, f"void @{ENTRY}({_PARAMETERS}) nounwind")
    return module.text()


@attrs.define
class _LoopPoint:
    """A point of a loop nest and `width - 1` more along the last axis, with the values known there.

    Only the lanes that are set in `mask`, if there is one, touch memory.
    """

    indices: tuple[str, ...] = ()
    width: int = 1
    mask: Value | None = None
    values: dict[Array, Value] = attrs.Factory(dict)


def _stored_as(node: Node) -> np.dtype:
    return np.dtype(DTYPES[node.kind]) if node.data is None else node.data.dtype


def _memory_type(dtype: np.dtype) -> str:
    return _FLOAT_TYPES[dtype.itemsize] if dtype.kind == "f" else f"i{8 * dtype.itemsize}"


def _masked(action: str, dtype: np.dtype, width: int) -> str:
    """The name of LLVM's masked load or store."""
    return f"llvm.masked.{action}.v{width}{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}.p0"


def _neutral_element(node: Node) -> float:
    """Where a reduction or a scan starts. Adding to -0.0 changes nothing, so LLVM can drop that addition."""
    largest = math.inf if node.kind == "f" else 2**63 - 1
    neutral = {**IDENTITY, "add": -0.0, "max": -largest, "logaddexp": -largest, "min": largest}
    return neutral[_combiner(node)]


def _combiner(node: Node) -> str:
    """The operator with which a node accumulates."""
    return "add" if node.op == "scatter" else node.detail[0]


@attrs.define
class _FunctionWriter:
    """Writes the groups of one function."""

    plan: ExecutionPlan
    lanes: int
    code: FunctionBuilder
    scalars: dict[Node, Value] = attrs.Factory(dict)
    bases: dict[int | Node, str] = attrs.Factory(dict)

    def write_group(self, group: NodeGroup) -> None:
        for node in group.nodes:
            if node.op in UPDATES:
                self.start_from(node, node.args[0])
        node = group.nodes[0]
        if node.op == "pack":
            for offset, arg in enumerate(node.args):
                self.store(Array(node, (), (), offset), _LoopPoint(), self.read(arg, _LoopPoint()))
        elif node.op == "scan":
            self.scan(node)
        elif node.op == "call":
            self.call(node)
        elif node.op == "loop":
            self.loop(node)
        elif group.runs:
            self.by_runs(group, group.runs)
        elif group.shape:
            self.fused(group)
        elif node.op == "place":
            self.place(node, _LoopPoint())
        elif node.op == "scatter":
            self.scatter(node, _LoopPoint())
        else:
            self.define(node, self.compute(node, _LoopPoint()))

    def define(self, node: Node, value: Value) -> None:
        self.scalars[node] = value
        if node in self.plan.locations:
            self.store(node.whole, _LoopPoint(), value)

    # Memory

    def base_pointer(self, base: str | int | Node) -> str:
        """An argument of the function, or the pointer in a slot of the context, which is loaded on entry."""
        if isinstance(base, str):
            return f"%{base}"
        if base not in self.bases:
            slot = self.code.name()
            self.bases[base] = self.code.name()
            self.code.entry.append(f"{slot} = getelementptr ptr, ptr %context, i64 {base}")
            self.code.entry.append(f"{self.bases[base]} = load ptr, ptr {slot}")
        return self.bases[base]

    def address(self, array: Array, indices: tuple[str, ...] = ()) -> str:
        location = self.plan.locations[array.node]
        size = _stored_as(array.node).itemsize
        pointer = self.base_pointer(location.base)
        for index, stride in zip(indices, array.strides):
            if stride and index != "0":
                distance = self.code.let(f"mul nsw i64 {index}, {stride * size}")
                pointer = self.code.let(f"getelementptr i8, ptr {pointer}, i64 {distance}")
        offset = location.offset + array.offset * size
        return self.code.let(f"getelementptr i8, ptr {pointer}, i64 {offset}") if offset else pointer

    def load(self, node: Node, pointer: str, width: int, mask: Value | None = None) -> Value:
        dtype = _stored_as(node)
        type_ = vector_type(_memory_type(dtype), width)
        if mask:
            arguments = [("ptr", pointer), ("i32", "1"), (mask.type, mask.name), (type_, "zeroinitializer")]
            loaded = self.code.call(_masked("load", dtype, width), type_, arguments)
        else:
            loaded = self.code.let(f"load {type_}, ptr {pointer}, align 1")
        if node.kind == "b":
            return self.code.value(f"icmp ne {type_} {loaded}, zeroinitializer", "b", width)
        if dtype.itemsize < 8:
            widen = {"f": "fpext", "i": "sext", "u": "zext"}[dtype.kind]
            loaded = self.code.let(f"{widen} {type_} {loaded} to {vector_type(ELEMENT[node.kind], width)}")
        return Value(self.code, loaded, node.kind, width)

    def lane_addresses(self, array: Array, at: _LoopPoint) -> Iterator[str]:
        first = self.address(array, at.indices)
        spacing = array.strides[-1] * _stored_as(array.node).itemsize
        for lane in range(at.width):
            yield self.code.let(f"getelementptr i8, ptr {first}, i64 {lane * spacing}")

    def read(self, array: Array, at: _LoopPoint) -> Value:
        node = array.node
        if node.op == "literal":
            return self.code.literal(node.data.item(), node.kind, at.width)
        if value := at.values.get(array):
            return value
        if node in self.scalars:
            value = self.scalars[node].splat(at.width)
        elif at.width == 1 or array.strides[-1] == 0:
            value = self.load(node, self.address(array, at.indices), 1).splat(at.width)
        elif array.strides[-1] == 1:
            value = self.load(node, self.address(array, at.indices), at.width, at.mask)
        else:
            value = from_lanes([self.load(node, pointer, 1) for pointer in self.lane_addresses(array, at)])
        at.values[array] = value
        return value

    def store(self, array: Array, at: _LoopPoint, value: Value) -> None:
        if at.width == 1 or array.strides[-1] == 1:
            writes = [(self.address(array, at.indices), value)]
        else:
            writes = [(pointer, value.lane(i)) for i, pointer in enumerate(self.lane_addresses(array, at))]
        for pointer, part in writes:
            self.write(pointer, part, at.mask)

    def write(self, pointer: str, value: Value, mask: Value | None = None) -> None:
        type_ = value.type
        name = value.name
        if value.kind == "b":
            type_ = vector_type("i8", value.width)
            name = self.code.let(f"zext {value} to {type_}")
        if mask:
            arguments = [(type_, name), ("ptr", pointer), ("i32", "1"), (mask.type, mask.name)]
            self.code.call(_masked("store", np.dtype(DTYPES[value.kind]), value.width), "void", arguments)
        else:
            self.code.do(f"store {type_} {name}, ptr {pointer}, align 1")

    def indexed(self, node: Node, at: _LoopPoint) -> Iterator[str]:
        """For each lane, the address that a gather reads or a scatter writes."""
        table = node.args[1] if node.op == "take" else node.whole
        start = self.address(table)
        element = _memory_type(_stored_as(table.node))
        for index in self.lanes_of(index_of(node), at):
            yield self.code.let(f"getelementptr {element}, ptr {start}, {index}")

    def lanes_of(self, array: Array, at: _LoopPoint) -> Iterator[Value]:
        """Loading a constant's numbers one by one is quicker than taking a vector of them apart."""
        if array.node.op == "constant" and at.width > 1 and not at.mask:
            return (self.load(array.node, pointer, 1) for pointer in self.lane_addresses(array, at))
        return map(self.read(array, at).lane, range(at.width))

    # Loops

    @contextlib.contextmanager
    def nest(self, shape: Shape) -> Iterator[tuple[str, ...]]:
        with contextlib.ExitStack() as stack:
            yield tuple(stack.enter_context(self.code.loop(n)) for n in shape)

    def row(self, outer: tuple[str, ...], length: int, width: int) -> Iterator[_LoopPoint]:
        """Write the caller's body for a loop over whole vectors, then for one vector of what is left."""
        rest = length % width
        if length >= width:
            with self.code.loop(length - rest, width) as index:
                yield _LoopPoint((*outer, index), width)
        if rest:
            yield _LoopPoint((*outer, str(length - rest)), rest)

    def start_from(self, node: Node, base: Array) -> None:
        """Give an update the numbers of its base, unless it has taken over the base's memory."""
        if base.node.op == "undefined" or self.plan.locations.get(base.node) == self.plan.locations[node]:
            return
        self.copy_into(node, 0, base)

    def copy_into(self, node: Node, offset: int, values: Array) -> None:
        values = values if values.shape else values.unsqueeze(0)
        target = Array(node, values.shape, row_major(values.shape), offset)
        with self.nest(values.shape[:-1]) as outer:
            for at in self.row(outer, values.shape[-1], self.lanes):
                self.store(target, at, self.read(values, at))

    def fill(self, node: Node, value: float) -> None:
        for at in self.row((), node.size, self.lanes):
            self.store(Array(node, (node.size,), (1,), 0), at, self.code.literal(value, node.kind, at.width))

    def compute(self, node: Node, at: _LoopPoint) -> Value:
        if node.op != "take":
            return OPERATORS[node.op].emit(*(self.read(arg, at) for arg in node.args))
        return from_lanes([self.load(node.args[1].node, pointer, 1) for pointer in self.indexed(node, at)])

    def keep(self, node: Node, at: _LoopPoint, value: Value) -> None:
        """Hold a node's value for the rest of the loop's body, and store it if later work needs it."""
        at.values[node.whole] = value
        if node in self.plan.locations:
            self.store(node.whole, at, value)

    def place(self, node: Node, at: _LoopPoint) -> None:
        add, offset, strides = node.detail
        values = node.args[1]
        target = Array(node, values.shape, strides, offset)
        self.combine("add" if add else None, target, at, self.read(values, at))

    def combine(self, op: str | None, target: Array, at: _LoopPoint, value: Value) -> None:
        if op:
            value = OPERATORS[op].emit(self.read(target, _LoopPoint(at.indices, at.width, at.mask)), value)
        self.store(target, at, value)

    def width(self, group: NodeGroup) -> int:
        """Two registers at a time hide the latency of long chains. More would spill."""
        strided = any(
            node.op in ("take", "scatter")
            or any(arg.shape and arg.strides[-1] not in (0, 1) for arg in node.args)
            for node in group.nodes
        )
        return self.lanes if strided or not self.code.module.inline else 2 * self.lanes

    def fused(self, group: NodeGroup) -> None:
        """Write one loop nest for all the nodes of a group."""
        length = group.shape[-1]
        width = self.width(group)
        reductions = [node for node in group.nodes if node.op == "reduce"]
        targets = {node: Array(node, group.shape, node.detail[1], 0) for node in reductions}
        totals = {node: self.accumulator(node, 1) for node in reductions if not node.shape}
        # Those that reduce an outer axis come back to each number of their result.
        revisited = [node for node in reductions if node.shape and 0 in targets[node].strides[:-1]]
        along_rows = [node for node in reductions if targets[node].strides[-1] == 0]
        for node in revisited:
            self.fill(node, _neutral_element(node))
        most_held = width if len(group.nodes) <= _SHORT_LOOP_NODES else self.lanes
        next_power_of_two = 1 << (length - 1).bit_length()
        held = min(most_held, next_power_of_two)  # the lanes of each accumulator

        with self.nest(group.shape[:-1]) as outer:
            running = {node: self.accumulator(node, held) for node in along_rows}
            for at in self.row(outer, length, width):
                for node in group.nodes:
                    if node.op == "place":
                        self.place(node, at)
                    elif node.op == "scatter":
                        self.scatter(node, at)
                    elif node.op != "reduce":
                        self.keep(node, at, self.compute(node, at))
                    elif node in running:
                        value = self.read(node.args[0], at)
                        for start in range(0, at.width, held):
                            piece = value.resized(start, held, _neutral_element(node))
                            self.accumulate(node, running[node], piece)
                    else:
                        self.combine(node.detail[0], targets[node], at, self.read(node.args[0], at))
            for node, variable in running.items():
                total = self.across_lanes(node.detail[0], self.current(node, variable, held))
                if node in totals:
                    self.accumulate(node, totals[node], total)
                else:
                    op = node.detail[0] if node in revisited else None
                    self.combine(op, targets[node], _LoopPoint(outer), total)
        for node, variable in totals.items():
            self.define(node, self.current(node, variable, 1))

    def by_runs(self, group: NodeGroup, runs: Runs) -> None:
        """Write a loop over the runs, which gathers and scatters once for each, around one over rows."""
        zero = self.code.literal(0, "i")
        number = self.code.counter(zero)
        start = self.code.counter(zero)
        totals = {node: self.accumulator(node, self.lanes) for node in group.nodes if node.op == "reduce"}
        steady = [node for node in group.nodes if node in runs.steady]
        with self.code.until(lambda: start.get().eq(group.shape[0])):
            first = _LoopPoint((start.get().name,))
            end = self.read(runs.ends.whole, _LoopPoint((number.get().name,)))
            gathered = {
                node: self.compute(node, first).splat(self.lanes) for node in steady if node.op == "take"
            }
            sums = {node: self.accumulator(node, self.lanes) for node in steady if node.op == "scatter"}
            for at in self.masked_row(start.get(), end):
                for node in group.nodes:
                    if variable := totals.get(node) or sums.get(node):
                        self.accumulate_masked(node, variable, at)
                    elif node.op == "place":
                        self.place(node, at)
                    else:
                        self.keep(node, at, gathered.get(node) or self.compute(node, at))
            for node, variable in sums.items():
                total = self.across_lanes("add", self.current(node, variable, self.lanes))
                (pointer,) = self.indexed(node, first)
                self.write(pointer, self.load(node, pointer, 1) + total)
            number.set(number.get() + 1)
            start.set(end)
        for node, variable in totals.items():
            self.define(node, self.across_lanes(_combiner(node), self.current(node, variable, self.lanes)))

    def masked_row(self, start: Value, end: Value) -> Iterator[_LoopPoint]:
        """Write the caller's body for a loop from `start` to `end`, whose last vector may be partly idle."""
        lane_numbers = from_lanes([self.code.literal(lane, "i") for lane in range(self.lanes)])
        position = self.code.counter(start)
        with self.code.until(lambda: end <= position.get()):
            row = position.get()
            yield _LoopPoint((row.name,), self.lanes, mask=lane_numbers < (end - row).splat(self.lanes))
            position.set(row + self.lanes)

    def accumulate_masked(self, node: Node, variable: str, at: _LoopPoint) -> None:
        assert at.mask is not None
        before = self.current(node, variable, at.width)
        after = OPERATORS[_combiner(node)].emit(before, self.read(node.args[-1], at))
        self.code.do(f"store {at.mask.select(after, before)}, ptr {variable}")

    def accumulator(self, node: Node, width: int) -> str:
        start = self.code.literal(_neutral_element(node), node.kind, width)
        variable = self.code.variable(start.type)
        self.code.do(f"store {start}, ptr {variable}")
        return variable

    def current(self, node: Node, variable: str, width: int) -> Value:
        type_ = vector_type(ELEMENT[node.kind], width)
        return self.code.value(f"load {type_}, ptr {variable}", node.kind, width)

    def accumulate(self, node: Node, variable: str, value: Value) -> Value:
        after = OPERATORS[node.detail[0]].emit(self.current(node, variable, value.width), value)
        self.code.do(f"store {after}, ptr {variable}")
        return after

    def across_lanes(self, op: str, vector: Value) -> Value:
        while vector.width > 2:
            half = vector.width // 2
            vector = OPERATORS[op].emit(vector.resized(0, half, 0), vector.resized(half, half, 0))
        return OPERATORS[op].emit(vector.lane(0), vector.lane(1))

    def scan(self, node: Node) -> None:
        with self.nest(node.shape[:-1]) as outer:
            variable = self.accumulator(node, 1)
            for at in self.row(outer, node.shape[-1], 1):
                self.store(node.whole, at, self.accumulate(node, variable, self.read(node.args[0], at)))

    def loop(self, node: Node) -> None:
        """Write the body once, with each argument and result at its row for the step."""
        loop = node.detail
        firsts, inputs, _ = loop.split(node.args)
        for slot, first in zip(loop.slots, firsts):
            self.copy_into(node, slot.start, first)
        with self.code.loop(loop.length) as step:
            rows = {own: self.address(stacked, (step,)) for own, stacked in zip(loop.inputs, inputs)}
            for slot in loop.slots:
                stride = 0 if slot.is_total else slot.result.size
                if slot.argument:
                    rows[slot.argument] = self.address(Array(node, (), (stride,), slot.start), (step,))
                start = slot.start + (stride if slot.argument else 0)
                rows[slot.result] = self.address(Array(node, (), (stride,), start), (step,))
            plan = self.plan.bodies[node]
            writer = _FunctionWriter(plan, self.lanes, self.code, dict(self.scalars), self.bases | rows)
            for group in plan.functions[0]:
                writer.write_group(group)

    def scatter(self, node: Node, at: _LoopPoint) -> None:
        """One lane after another, since they may share an index."""
        add = node.detail
        for pointer, value in zip(self.indexed(node, at), self.lanes_of(node.args[2], at)):
            self.write(pointer, self.load(node, pointer, 1) + value if add else value)

    def call(self, node: Node) -> None:
        name, *options = node.detail
        with self.nest(node.shape[:-2]) as indices:
            matrices = [
                BlasMatrix(self.address(array, indices), array.shape[-2:], array.strides[-2:])
                for array in (node.whole, *node.args[1:])
            ]
            ROUTINES[name](self.code, *matrices, *options)
