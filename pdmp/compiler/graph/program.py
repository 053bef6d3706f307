"""Compiled functions, with their data and their working memory."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from pdmp.compiler.graph import build
from pdmp.compiler.graph.agreement import require_agreement
from pdmp.compiler.graph.backend import native
from pdmp.compiler.graph.backend.emit import emit
from pdmp.compiler.graph.backend.planning import ALIGNMENT, ExecutionPlan, plan_execution
from pdmp.compiler.graph.ir import Array, Node, ancestors, make, row_major
from pdmp.compiler.graph.loops import all_nodes
from pdmp.compiler.graph.traced import Function
from pdmp.errors import InputError

#: Larger graphs call the elementary functions rather than inline them.
_INLINED_NODES = 1_500
#: LLVM optimises about a million characters a second. Longer text is compiled as it stands.
_OPTIMISED_CHARACTERS = 2_000_000
#: The work of an operator, in multiply-adds, for each number. Others count as one.
_OPERATOR_WORK = {"constant": 0, "literal": 0, "undefined": 0, "take": 4, "scatter": 8, "div": 4, "sqrt": 4}
_OPERATOR_WORK |= dict.fromkeys(("exp", "expm1", "log", "log_abs", "log1p", "pow", "tanh", "lgamma"), 15)
_DOUBLE = np.dtype(np.float64)
_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)


def compile_function(function: Function, points: Sequence[np.ndarray]) -> Program:
    """Compile a function from one flat float64 vector to another.

    Parameters
    ----------
    function
        Traced at `points[0]`. The arrays that it closes over become the program's data.
    points
        Vectors at which the native code must agree with `function`.

    Raises
    ------
    CompilationError
        If the function cannot be compiled, with the operator and the line, or if the two disagree.
    """
    vectors = [np.array(point, dtype=np.float64) for point in points]
    if not vectors or any(vector.shape != (vectors[0].size,) for vector in vectors):
        raise InputError("`points` must hold one or more vectors of one length.")
    traced = function.trace(vectors[0])
    result = traced.whole()
    with traced.graph.current():
        outputs = split_outputs(result)
    program = assemble(outputs, len(vectors[0]), result.size)
    single = any(node.op == "single" for node in all_nodes(ancestors([*outputs])))
    require_agreement(function, program.instance(), vectors, result.size, single)
    return program


def split_outputs(result: Array) -> dict[Node, int]:
    """Split a vector into nodes, with their offsets, that can each be computed straight into its place."""
    pieces: list[tuple[int, Array]] = []
    rest = result
    while rest.is_whole and rest.node.op == "place":
        base, values = rest.node.args
        add, offset, strides = rest.node.detail
        if add or strides != row_major(values.shape):
            break
        pieces.append((offset, values))
        rest = base
    if rest.node.op != "undefined" or sum(piece.size for _, piece in pieces) != result.size:
        pieces = [(0, result)] if result.size else []
    nodes: dict[Node, int] = {}
    for offset, piece in reversed(pieces):
        if not piece.is_whole or not piece.node.args or piece.node in nodes:
            # With the offset as their detail, equal pieces get nodes of their own.
            if piece.size <= build.TINY:
                piece = make("pack", "f", piece.shape, build.elements(piece), offset)
            else:
                piece = make("copy", "f", piece.shape, [piece], offset)
        nodes[piece.node] = offset
    return nodes


def assemble(
    outputs: dict[Node, int], inputs: int, length: int, given: dict[Node, int] | None = None
) -> Program:
    """Make native code of the nodes that fill a result of this `length`, each at its offset.

    The `given` nodes are not computed, but read from the argument at their offsets.
    """
    nodes = ancestors([*outputs], given or ())
    plan = plan_execution(nodes, outputs, given or {})
    work = sum(len(all_nodes(group.nodes)) for groups in plan.functions for group in groups)
    text = emit(plan, native.lanes(), inline=work <= _INLINED_NODES)
    return Program(
        inputs=inputs,
        outputs=length,
        work=sum(map(_work, nodes)),
        code=native.load(text, optimise=len(text) <= _OPTIMISED_CHARACTERS),
        constants=(_pool(plan), *(node.data for node in plan.referenced)),
        context_bytes=plan.context_bytes,
    )


@attrs.frozen(eq=False)
class Program:
    """Native code and the data that it reads.

    Attributes
    ----------
    inputs, outputs
        The lengths of the argument and of the result.
    work
        A rough count of one call's multiply-adds, which is the same on every machine.
    """

    inputs: int
    outputs: int
    work: int
    _code: native.MachineCode = attrs.field(repr=False)
    _constants: tuple[np.ndarray, ...] = attrs.field(repr=False)
    _context_bytes: int = attrs.field(repr=False)

    def instance(self) -> Instance:
        """Return the function with working memory of its own, for use by one thread at a time."""
        workspace = _aligned(self._context_bytes)
        pointers = np.array([data.ctypes.data for data in self._constants], np.uint64)
        workspace[: pointers.nbytes] = pointers.view(np.uint8)
        return Instance(
            address=self._code.address,
            context=workspace.ctypes.data,
            program=self,
            workspace=workspace,
            function=_SIGNATURE(self._code.address),
        )


@attrs.frozen(eq=False)
class Instance:
    """A program with its working memory.

    Attributes
    ----------
    address, context
        The C function `void f(const double* x, double* out, void* context)` and its third argument, valid
        while this object lives. `x` and `out` must not overlap.
    """

    address: int
    context: int
    program: Program
    _workspace: np.ndarray = attrs.field(repr=False)
    _function: Callable[[int, int, int], None] = attrs.field(repr=False)

    def __call__(self, x: np.ndarray, out: np.ndarray) -> None:
        """Write the function's value at `x` into `out`, without holding the GIL."""
        source = _address(x, self.program.inputs)
        target = _address(out, self.program.outputs)
        overlaps = -out.nbytes < target - source < x.nbytes
        if not out.flags.writeable or overlaps:
            raise InputError("`out` must be writable, and must not overlap `x`.")
        self._function(source, target, self.context)


def _work(node: Node) -> int:
    if node.op == "loop":
        return int(node.detail.length * sum(map(_work, node.detail.body)))
    loops_over = node.args[-1] if node.op in ("reduce", "place", "scatter") else node
    return _OPERATOR_WORK.get(node.op, 1) * loops_over.size


def _address(vector: np.ndarray, length: int) -> int:
    flags = vector.flags
    if vector.shape != (length,) or vector.dtype != _DOUBLE or not flags.c_contiguous:
        raise InputError(f"Expected a contiguous float64 vector of length {length}.")
    # The buffer protocol is several times quicker than NumPy's `ctypes` attribute.
    quick = flags.writeable and length
    return ctypes.addressof(ctypes.c_char.from_buffer(vector.data)) if quick else vector.ctypes.data


def _aligned(size: int) -> np.ndarray:
    """Zeroed bytes on cache lines of their own, so that no two threads contend for a line."""
    block = np.zeros(size + 2 * ALIGNMENT, np.uint8)
    start = -block.ctypes.data % ALIGNMENT
    return block[start : start + size]


def _pool(plan: ExecutionPlan) -> np.ndarray:
    pool = _aligned(plan.pool_bytes)
    for node in plan.pooled:
        start = plan.locations[node].offset
        pool[start : start + node.data.nbytes] = node.data.reshape(-1).view(np.uint8)
    return pool
