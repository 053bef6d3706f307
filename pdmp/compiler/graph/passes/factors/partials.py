"""The partial derivative of one coordinate, from just its factors: in native code, or in NumPy."""

import ctypes
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import attrs
import numpy as np

from pdmp._utils.arrays import Floats, Integers
from pdmp.compiler.graph.agreement import Reference, require_agreement
from pdmp.compiler.graph.backend import native
from pdmp.compiler.graph.operators import OPERATORS
from pdmp.compiler.graph.passes.factors.derivatives import derivative
from pdmp.compiler.graph.passes.factors.emit import HEADER, LINE, NODES, emit
from pdmp.compiler.graph.passes.factors.formulas import Formula, ranges
from pdmp.compiler.graph.passes.factors.structure import Structure
from pdmp.compiler.graph.passes.factors.tape import Records, write_tape
from pdmp.errors import CompilationError

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)
_SHARES = np.linspace(0.0, 1.0, NODES)


@attrs.frozen(eq=False)
class Partials:
    """The derivatives of a potential's factors. It holds no machine code, so it can travel to a worker.

    `emit` describes the argument and the result of the function.

    Attributes
    ----------
    readers
        For each family, which of its rows each stretch of the tape has. At first a stretch is a coordinate's.
    work
        For each stretch, how many factors and terms of their sums it reads.
    """

    structure: Structure
    readers: list["csr_array"]
    work: Integers
    tape: Integers
    _formulas: list[Formula]
    _assembly: str

    @classmethod
    def of(cls, structure: Structure) -> "Partials":
        """Differentiate each family. Raises `CompilationError` if that cannot be done."""
        # Where a factor is not finite, nor is its derivative, so that the particle never enters unawares.
        formulas = [derivative(family.formula) + 0.0 * family.formula for family in structure.families]
        return cls._laid_out(structure, structure.readers, formulas)

    def regrouped(self, readers: list["csr_array"]) -> "Partials":
        """The same derivatives, with other sets of factors as the stretches of the tape."""
        return self._laid_out(self.structure, readers, self._formulas)

    @classmethod
    def _laid_out(
        cls, structure: Structure, readers: list["csr_array"], formulas: list[Formula]
    ) -> "Partials":
        records = [Records.of([f], family.rows) for f, family in zip(formulas, structure.families)]
        work = np.ones(readers[0].shape[0] if readers else structure.dimension, np.int64)
        for layout, matrix in zip(records, readers):
            work += matrix @ layout.work()
        tape = write_tape(records, readers, len(work))
        return cls(structure, readers, work, tape, formulas, emit(formulas, records))

    def function(self, compiled: bool) -> Callable[[Floats, Floats], None]:
        """The function, which threads may share. Native code has an `address` and a `context`."""
        if not compiled:
            return self._interpret
        code = native.load(self._assembly, optimise=True)
        return _Native(code.address, self.tape.ctypes.data, _SIGNATURE(code.address), (code, self.tape))

    def check(self, gradient: Reference, points: Sequence[Floats], compiled: bool) -> None:
        """Raise `CompilationError` unless every partial derivative is torch's, at each of the points."""
        function = self.function(compiled)
        d = self.structure.dimension
        argument = np.zeros(HEADER + LINE * d)
        lines = argument[HEADER:].reshape(d, LINE)
        lines[:, -1] = 1.0
        nodes = np.zeros(NODES)

        def each_in_turn(point: Floats, out: Floats) -> None:
            lines[:, 0] = point
            for i in range(d):
                argument[0] = argument[1] = i
                function(argument, nodes)
                out[i] = nodes[0]

        try:
            require_agreement(gradient, each_in_turn, points, d, single=" fptrunc " in self._assembly)
        except CompilationError as error:
            raise CompilationError(
                "The partial derivatives of the potential's factors differ from those of autograd, as they "
                "may after `detach` or with a backward method of your own."
            ) from error

    def _interpret(self, argument: Floats, out: Floats) -> None:
        owner = int(argument[0])
        out[:] = 0.0
        for formula, readers in zip(self._formulas, self.readers):
            rows = readers.indices[readers.indptr[owner] : readers.indptr[owner + 1]]
            if len(rows):
                out += _evaluate(formula, rows, argument).sum(axis=0)


@attrs.frozen(eq=False)
class _Native:
    address: int
    context: int
    _function: Callable[..., None]
    _keep: object  # what must stay alive for the two addresses to be valid

    def __call__(self, argument: Floats, out: Floats) -> None:
        # The buffer protocol is several times quicker than NumPy's `ctypes` attribute.
        source = ctypes.byref(ctypes.c_char.from_buffer(argument.data))
        self._function(source, ctypes.byref(ctypes.c_char.from_buffer(out.data)), self.context)


def _evaluate(formula: Formula, rows: Integers, argument: Floats) -> Floats:
    """The values of some rows of a formula, as (rows, NODES)."""
    _, variable, start, duration = argument[:HEADER]
    lines = argument[HEADER:].reshape(-1, LINE)
    known: dict[Formula, np.ndarray] = {}
    for part in formula.walk():
        if part.op == "sum":
            firsts = part.table[rows]
            owners, terms = ranges(firsts, part.table[rows + 1] - firsts, int(part.table[-1]), part.origin)
            known[part] = np.zeros((len(rows), NODES))
            np.add.at(known[part], owners, _evaluate(part.args[0], terms, argument))
        elif part.args:
            known[part] = np.asarray(OPERATORS[part.op].evaluate(*(known[arg] for arg in part.args)))
        else:
            entries = part.table[rows, None] if part.table.ndim else part.table
            if part.op == "coordinate":
                z, v, since, scale = (lines[entries, k] for k in range(LINE))
                entries = scale * (z + v * (start - since)) + scale * v * (duration * _SHARES)
            known[part] = (entries == variable).astype(float) if part.op == "seed" else entries
    return np.broadcast_to(known[formula], (len(rows), NODES))
