"""Write the code that walks one coordinate's stretch of the tape, and adds up its factors' derivatives.

The function's argument is a header of `HEADER` numbers, and then `LINE` numbers for each coordinate:

- The header has the coordinate whose factors to add up, the one to differentiate by, a time and a duration.
- A line (z, v, t0, scale) puts its coordinate at scale * (z + v (t - t0)) at the time t.

The result is the derivative at `NODES` evenly spaced times, from the header's time to the end of its
duration. They are the lanes of one vector, so that several cost little more than one.
"""

import contextlib
import struct
from collections.abc import Iterator, Sequence

import attrs

from pdmp.compiler.graph.backend.emit import ENTRY
from pdmp.compiler.graph.llvm.assembly import ELEMENT, FunctionBuilder, ModuleBuilder, Value, vector_type
from pdmp.compiler.graph.operators import OPERATORS
from pdmp.compiler.graph.passes.factors.formulas import Formula
from pdmp.compiler.graph.passes.factors.tape import END, FAMILY_BITS, Loop, Records

HEADER = 4
LINE = 4
NODES = 4  # three fix a parabola, and the fourth shows its error
_VECTOR = vector_type(ELEMENT["f"], NODES)

_Known = dict[Formula, Value]


def emit(formulas: Sequence[Formula], records: Sequence[Records]) -> str:
    """A module whose `ENTRY` adds up each family's formula over its run. Its context is the tape."""
    module = ModuleBuilder(inline=True)
    code = FunctionBuilder(module)
    writer = _Writer(code)
    total = writer.accumulator()
    cursor = code.counter(writer.word(writer.argument(0).convert("fptosi", "i"), "i"))
    for number, (formula, layout) in enumerate(zip(formulas, records)):
        run = writer.word(cursor.get(), "i")
        with code.when((run & END).eq(number).name):
            first = cursor.get() + 1
            count = run >> FAMILY_BITS
            writer.add_rows([formula], [total], layout, first, count)
            cursor.set(first + count * layout.width)
    code.do(f"store {total.get()}, ptr %out, align 8")
    code.finish(ENTRY, f"void @{ENTRY}(ptr noalias %x, ptr noalias %out, ptr noalias %context) nounwind")
    return module.text()


@attrs.frozen
class _Accumulator:
    code: FunctionBuilder
    address: str

    def get(self) -> Value:
        return self.code.value(f"load {_VECTOR}, ptr {self.address}", "f", NODES)

    def set(self, value: Value) -> None:
        self.code.do(f"store {value}, ptr {self.address}")


class _Writer:
    """Writes formulas at a record of the tape. Every value is a vector with a lane for each time."""

    def __init__(self, code: FunctionBuilder) -> None:
        self._code = code
        self._variable = self.argument(1).convert("fptosi", "i")
        self._start = self.argument(2)
        shares = ", ".join(f"double 0x{struct.pack('>d', k / (NODES - 1)).hex()}" for k in range(NODES))
        self._delays = self.argument(3).splat(NODES) * Value(code, f"<{shares}>", "f", NODES)

    def argument(self, index: Value | int) -> Value:
        return self._load("%x", self._code.literal(0, "i").like(index), "f")

    def word(self, index: Value, kind: str) -> Value:
        return (
            self._load("%context", index, "i").ne(0) if kind == "b" else self._load("%context", index, kind)
        )

    def accumulator(self) -> _Accumulator:
        total = _Accumulator(self._code, self._code.variable(_VECTOR))
        total.set(self._code.literal(0.0, "f", NODES))
        return total

    def add_rows(
        self,
        formulas: Sequence[Formula],
        totals: Sequence[_Accumulator],
        records: Records,
        first: Value,
        count: Value,
    ) -> None:
        """Add each formula to its total, over `count` records from the place `first`; at least one."""
        known: _Known = {}
        parts = dict.fromkeys(part for formula in formulas for part in formula.walk())
        for part in parts:  # what all rows share, such as the exponential of a scale, is computed once
            if not part.table.ndim and all(arg in known for arg in part.args):
                known[part] = self._value(part, known, records, first)
        with self._each_record(first, count, records.width) as record:
            for part in parts:
                if part in known:
                    continue
                if part.op == "sum":
                    known |= self._sums(records.loops[part], record)
                else:
                    known[part] = self._value(part, known, records, record)
            for formula, total in zip(formulas, totals):
                total.set(total.get() + known[formula])

    @contextlib.contextmanager
    def _each_record(self, first: Value, count: Value, width: int) -> Iterator[Value]:
        done = self._code.counter(count.like(0))
        with self._code.until(lambda: done.get().eq(count)):
            yield first + done.get() * width
            done.set(done.get() + 1)

    def _sums(self, loop: Loop, record: Value) -> _Known:
        totals = [self.accumulator() for _ in loop.sums]
        first = self.word(record + loop.slot, "i")
        count = self.word(record + (loop.slot + 1), "i")
        with self._code.when((count > 0).name):
            self.add_rows([part.args[0] for part in loop.sums], totals, loop.records, first, count)
        return {part: total.get() for part, total in zip(loop.sums, totals)}

    def _value(self, part: Formula, known: _Known, records: Records, record: Value) -> Value:
        if part.args:
            return OPERATORS[part.op].emit(*(known[arg] for arg in part.args))
        kind = part.kind if part.op == "data" else "i"
        if part in records.slots:
            entry = self.word(record + records.slots[part], kind)
        else:
            entry = self._code.literal(part.table.item(), kind)
        if part.op == "coordinate":
            return self._position(entry)
        if part.op == "seed":
            entry = entry.eq(self._variable).convert("uitofp", "f")
        return entry.splat(NODES)

    def _position(self, coordinate: Value) -> Value:
        line = coordinate * LINE + HEADER
        z, v, since, scale = (self.argument(line + k) for k in range(LINE))
        at_start = scale * (z + v * (self._start - since))
        return at_start.splat(NODES) + (scale * v).splat(NODES) * self._delays

    def _load(self, base: str, index: Value, kind: str) -> Value:
        address = self._code.let(f"getelementptr inbounds {ELEMENT[kind]}, ptr {base}, {index}")
        return self._code.value(f"load {ELEMENT[kind]}, ptr {address}", kind)
