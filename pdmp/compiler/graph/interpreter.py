"""Run a graph in NumPy. It is slower than native code, and is ready at once."""

import contextlib
import itertools
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy import linalg

from pdmp._utils.arrays import Floats
from pdmp.compiler.graph.ir import DTYPES, Array, Node, ancestors, span
from pdmp.compiler.graph.operators import OPERATORS
from pdmp.compiler.graph.program import assemble

#: Changes a node's flat memory in place, before any other node reads it.
Patch = Callable[[np.ndarray], None]

_COMBINE: dict[str, np.ufunc] = {
    "add": np.add,
    "mul": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.logical_and,
    "or": np.logical_or,
    "logaddexp": np.logaddexp,
}


class Interpreter:
    """Computes some arrays of a graph. Threads may share it."""

    def __init__(self, arrays: Sequence[Array]) -> None:
        self.nodes = ancestors([array.node for array in arrays])
        self._arrays = arrays
        last_readers = {arg.node: node for node in self.nodes for arg in node.args}
        for array in arrays:
            last_readers.pop(array.node, None)
        self._spent: dict[Node, list[Node]] = {}
        for node, reader in last_readers.items():
            self._spent.setdefault(reader, []).append(node)

    def __call__(self, point: Floats, patches: Mapping[Node, Sequence[Patch]] = {}) -> list[np.ndarray]:
        memory: dict[Node, np.ndarray] = {}
        with np.errstate(all="ignore"):
            for node in self.nodes:
                if node.op == "input":
                    numbers = np.array(point[: node.size], np.float64)
                elif node.data is not None:
                    numbers = stored(node)
                elif node.op == "loop":
                    numbers = _run_loop(node, memory)
                else:
                    numbers = flat(node, compute(node, operands(node, memory)), DTYPES[node.kind])
                for patch in patches.get(node, ()):
                    patch(numbers := numbers.copy())
                memory[node] = numbers
                for spent in self._spent.get(node, ()):
                    del memory[spent]
        return [np.array(view(array, memory[array.node]), DTYPES[array.kind]) for array in self._arrays]


def _run_loop(node: Node, memory: Mapping[Node, np.ndarray]) -> Floats:
    """In native code, since NumPy would take as long over each step as that takes over thousands."""
    sources = [*dict.fromkeys(arg.node for arg in node.args if arg.node.data is None)]
    *offsets, size = 0, *itertools.accumulate(source.size for source in sources)
    if not node.detail.programs:
        node.detail.programs.append(assemble({node: 0}, size, node.size, dict(zip(sources, offsets))))
    given, out = np.zeros(size), np.empty(node.size)
    for source, offset in zip(sources, offsets):
        given[offset:].view(DTYPES[source.kind])[: source.size] = memory[source]
    node.detail.programs[0].instance()(given, out)
    return out


def stored(node: Node) -> np.ndarray:
    """The flat memory of a literal or a constant."""
    return node.data.reshape(-1) if node.data.flags.c_contiguous else span(node.data)


def flat(node: Node, numbers: object, dtype: type) -> np.ndarray:
    """The flat memory of a node with these numbers."""
    array: np.ndarray = np.asarray(numbers, dtype)
    return (array if array.size == node.size else np.broadcast_to(array, node.shape)).ravel()


def view(array: Array, memory: np.ndarray) -> np.ndarray:
    """The numbers of an array, within the flat memory of its node."""
    size = memory.itemsize
    strides = [stride * size for stride in array.strides]
    return np.ndarray(array.shape, memory.dtype, memory, array.offset * size, strides)


def operands(node: Node, memory: Mapping[Node, np.ndarray]) -> list[np.ndarray]:
    """The numbers of a node's arguments, given the flat memory of each earlier node."""
    found = [view(arg, memory[arg.node]) for arg in node.args]
    if node.op == "take":
        found[1] = memory[node.args[1].node]
    # Large constants keep the user's types, but native code computes in float64 and int64.
    return [x.astype(np.promote_types(x.dtype, DTYPES[a.kind]), copy=False) for x, a in zip(found, node.args)]


def compute(node: Node, args: Sequence[np.ndarray]) -> object:
    """The numbers of a node that is neither an input nor a constant, as the table in `Node` defines them."""
    if node.op in OPERATORS:
        return OPERATORS[node.op].evaluate(*args)
    match node.op:
        case "opaque" | "argument":
            return node.detail.numbers
        case "undefined":
            return 0
        case "pack":
            return np.array(args)
        case "take":
            return args[1][args[0].astype(np.int64)]
        case "reduce":
            op, strides = node.detail
            return _COMBINE[op].reduce(args[0], tuple(a for a, stride in enumerate(strides) if not stride))
        case "scan":
            return _COMBINE[node.detail[0]].accumulate(args[0], -1)
        case "place":
            add, offset, strides = node.detail
            base = args[0].copy()
            target = view(Array(node, args[1].shape, strides, offset), base)
            target[...] = target + args[1] if add else args[1]
            return base
        case "scatter":
            base = args[0].copy()
            (np.add.at if node.detail else np.put)(base, args[1].astype(np.int64), args[2])
            return base
    return _call(node, args)


def _call(node: Node, args: Sequence[np.ndarray]) -> Floats:
    routine, *options = node.detail
    if routine == "product":
        return args[1] @ args[2]
    result = np.full(node.shape, np.nan)
    for index in np.ndindex(node.shape[:-2]):
        with contextlib.suppress(np.linalg.LinAlgError):
            result[index] = _ROUTINES[routine](*(np.array(arg[index]) for arg in args), *options)
    return result


# Each does in SciPy what its namesake in `backend.routines` describes.


def _cholesky(a: Floats) -> Floats:
    return linalg.cholesky(a, check_finite=False) + np.tril(a, -1)


def _solve_triangular(b: Floats, a: Floats, upper: bool, unit: bool) -> Floats:
    return linalg.blas.dtrsm(1.0, a, b.T, lower=not upper, diag=unit).T


def _lu(a: Floats) -> Floats:
    n = a.shape[1]
    factors, pivots, _ = linalg.lapack.dgetrf(a[:n].T)
    a[:n] = factors.T
    a[n] = pivots + 1
    return a


def _permutation(order: Floats, pivots: Floats) -> Floats:
    for i, pivot in enumerate(pivots[0].astype(np.int64) - 1):
        order[0, [i, pivot]] = order[0, [pivot, i]]
    return order


def _eigh(a: Floats) -> Floats:
    n = a.shape[1]
    values, vectors, failed = linalg.lapack.dsyev(a[:n].T, lower=True)
    a[:n] = vectors.T
    a[n] = values
    return a * np.nan if failed else a


_ROUTINES: dict[str, Callable[..., Floats]] = {
    "cholesky": _cholesky,
    "solve_triangular": _solve_triangular,
    "lu": _lu,
    "permutation": _permutation,
    "eigh": _eigh,
}
