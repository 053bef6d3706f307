"""The IR: immutable nodes, each a flat run of numbers, and strided views of them."""

from __future__ import annotations

import contextlib
import contextvars
import functools
import hashlib
import math
from collections.abc import Callable, Container, Hashable, Iterator, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

Shape = tuple[int, ...]

DTYPES: dict[str, type[np.generic]] = {"f": np.float64, "i": np.int64, "b": np.bool_}
#: Constants of up to this many numbers are copied, and may be folded and laid out anew.
SMALL_CONSTANT = 2**18
#: The most nodes that a graph may have.
MAX_NODES = 400_000
#: Constants with fewer numbers may be equal by chance. Merging them would make the code depend on the data.
_SHORT_CONSTANT = 64
#: How many shapes have their strides remembered.
_REMEMBERED_SHAPES = 1024
#: Operators that make a node `extreme`, and those after which it no longer is.
_GROWING = frozenset(
    {"exp", "expm1", "pow", "sinh", "cosh", "erfc", "erfcx", "i0", "i1", "gammainc", "gammaincc"}
)
_SHRINKING = frozenset({"log_abs", "log1p"})
#: The magnitudes that are written into the code, where they can simplify it.
_STRUCTURAL = frozenset({0.0, 0.5, 1.0, 2.0, math.inf})


class Unsupported(Exception):
    """The graph cannot express this. The message continues a sentence that begins with the operator."""


@attrs.define(eq=False, repr=False)
class Node:
    """Numbers of one kind ("f", "i" or "b"), in row-major order.

    `op` is a key of `OPERATORS`, whose arguments all have the node's shape, or one of:

    ========== ================== ========================================================================
    op         args               meaning
    ========== ================== ========================================================================
    input                         the function's argument
    literal                       the scalar `data`, written into the code
    constant                      the array `data`, read at run time
    opaque                        `detail.numbers`, which vary in a way that the tracer could not follow
    undefined                     memory that `place` will fill
    pack       scalars            those scalars in a row
    take       index, table       the numbers at `index` in the node that `table` views
    reduce     values             `detail` is (operator, strides of the result, 0 along reduced axes)
    scan       values             the running `detail[0]` along the last axis
    place      base, values       base with values set or added; `detail` is (add, offset, strides)
    scatter    base, index, value base with values set or added at `index`; `detail` is add
    call       base, matrices     what the routine `detail[0]` leaves in base, for each leading index
    loop       what it reads      the results of each step of the `Loop` in `detail`
    argument                      what the body of a loop is given at one step
    ========== ================== ========================================================================
    """

    op: str
    kind: str
    shape: Shape
    args: tuple[Array, ...]
    # The types of these two depend on `op`, as in the table.
    detail: Any
    data: Any
    number: int
    size: int
    #: Whether its numbers come from an exponential or a long product, and so may well be near overflow.
    extreme: bool

    @property
    def whole(self) -> Array:
        return Array(self, self.shape, row_major(self.shape), 0)


def apply(op: str, *operands: Operand) -> Array:
    """`build.apply`, for the code that it depends on."""
    return _GRAPH.get().apply(op, *operands)


def _operator(name: str, reflected: bool = False) -> Callable[..., Array]:
    def method(*operands: Operand) -> Array:
        return apply(name, *(operands[::-1] if reflected else operands))

    return method


@attrs.define(unsafe_hash=True, order=False)
class Array:
    """A strided view of a node. Arithmetic on it adds nodes to the current graph."""

    node: Node
    shape: Shape
    strides: Shape
    offset: int

    __add__ = _operator("add")
    __radd__ = _operator("add", reflected=True)
    __sub__ = _operator("sub")
    __rsub__ = _operator("sub", reflected=True)
    __mul__ = _operator("mul")
    __rmul__ = _operator("mul", reflected=True)
    __truediv__ = _operator("div")
    __rtruediv__ = _operator("div", reflected=True)
    __lt__ = _operator("lt")
    __gt__ = _operator("lt", reflected=True)
    __le__ = _operator("le")
    __ge__ = _operator("le", reflected=True)
    __and__ = _operator("and")
    __or__ = _operator("or")
    __neg__ = _operator("neg")
    eq = _operator("eq")
    ne = _operator("ne")

    def __invert__(self) -> Array:
        return apply("xor", self, True if self.kind == "b" else -1)

    @property
    def kind(self) -> str:
        return self.node.kind

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def is_contiguous(self) -> bool:
        return all(n == 1 or a == b for n, a, b in zip(self.shape, self.strides, row_major(self.shape)))

    @property
    def is_whole(self) -> bool:
        """Whether this is all of its node, in order."""
        return self.offset == 0 and self.size == self.node.size and self.is_contiguous

    @property
    def is_known(self) -> bool:
        """Whether its numbers are at hand, and few enough to compute with."""
        return self.node.data is not None and self.node.size <= SMALL_CONSTANT

    def is_literal(self, value: float) -> bool:
        return self.node.op == "literal" and self.node.data == value

    def numbers(self) -> np.ndarray:
        """The numbers of a literal or a constant."""
        data = self.node.data
        if not data.flags.c_contiguous:
            data = span(data)
        strides = [stride * data.itemsize for stride in self.strides]
        return np.ndarray(self.shape, data.dtype, data, self.offset * data.itemsize, strides)

    def offsets(self) -> list[int]:
        """Where each of its numbers lies in the node."""
        return offsets(self.shape, self.strides, self.offset)

    def axes(self, order: Sequence[int]) -> Array:
        """Permute the axes. Those left out are read at index 0."""
        shape = tuple(self.shape[a] for a in order)
        strides = tuple(self.strides[a] for a in order)
        return Array(self.node, shape, strides, self.offset)

    def spread(self, order: Sequence[int], shape: Shape) -> Array:
        """Undo `axes`: send axis k to `order[k]` of `shape`, and repeat along the others."""
        strides = [0] * len(shape)
        for axis, stride in zip(order, self.strides):
            strides[axis] = stride
        return Array(self.node, shape, tuple(strides), self.offset)

    def move(self, source: int, destination: int) -> Array:
        order = list(range(self.ndim))
        order.insert(destination % self.ndim, order.pop(source))
        return self.axes(order)

    @property
    def transposed(self) -> Array:
        return self.move(-1, -2)

    def expand(self, shape: Sequence[int]) -> Array:
        if shape == self.shape:
            return self
        strides = tuple(0 if n == 1 else stride for n, stride in zip(self.shape, self.strides))
        return Array(self.node, tuple(shape), (0,) * (len(shape) - self.ndim) + strides, self.offset)

    def unsqueeze(self, axis: int) -> Array:
        axis %= self.ndim + 1
        shape = (*self.shape[:axis], 1, *self.shape[axis:])
        strides = (*self.strides[:axis], 0, *self.strides[axis:])
        return Array(self.node, shape, strides, self.offset)

    def slice(self, axis: int, start: int | None, stop: int | None, step: int = 1) -> Array:
        chosen = range(self.shape[axis])[start:stop:step]
        shape = list(self.shape)
        shape[axis] = len(chosen)
        strides = list(self.strides)
        strides[axis] *= step
        offset = self.offset + (chosen.start * self.strides[axis] if chosen else 0)
        return Array(self.node, tuple(shape), tuple(strides), offset)

    def select(self, axis: int, index: int) -> Array:
        axis %= self.ndim
        return self.slice(axis, index, None).axes([a for a in range(self.ndim) if a != axis])

    def diagonal(self, offset: int = 0, first: int = -2, second: int = -1) -> Array:
        first %= self.ndim
        second %= self.ndim
        corner = self.slice(second, offset, None) if offset >= 0 else self.slice(first, -offset, None)
        rest = corner.axes([a for a in range(self.ndim) if a not in (first, second)])
        length = min(corner.shape[first], corner.shape[second])
        stride = self.strides[first] + self.strides[second]
        return Array(self.node, (*rest.shape, length), (*rest.strides, stride), corner.offset)

    def restride(self, shape: Shape, strides: Shape, offset: int) -> Array | None:
        """Take a strided view of these numbers in row-major order, or None if that needs a copy."""
        runs: list[tuple[int, int]] = []  # (length, stride), innermost first, merged where evenly spaced
        for n, stride in zip(reversed(self.shape), reversed(self.strides)):
            if runs and stride == runs[-1][0] * runs[-1][1]:
                runs[-1] = (runs[-1][0] * n, runs[-1][1])
            elif n != 1:
                runs.append((n, stride))
        steps = [offset, *(stride if n > 1 else 0 for n, stride in zip(shape, strides))]
        counts = [1, *(n - 1 for n in shape)]  # how often each step is taken
        moved = [0] * len(steps)
        # Write each step with one digit for each run. A carry from one run to the next has no stride.
        for length, stride in runs:
            digits = [step % length for step in steps]
            if sum(count * digit for count, digit in zip(counts, digits)) >= length:
                return None
            moved = [total + digit * stride for total, digit in zip(moved, digits)]
            steps = [step // length for step in steps]
        return Array(self.node, shape, tuple(moved[1:]), self.offset + moved[0])


Operand = Array | float


@attrs.define
class Graph:
    """The nodes made so far, each distinct one once. `apply` gives arrays their arithmetic.

    Attributes
    ----------
    is_for_enclosure
        Whether rules should choose the form that encloses tightly over the one that runs fastest.
    may_reorder
        Whether arithmetic may be rewritten in ways that round differently.
    is_limited
        Whether it refuses to grow past `MAX_NODES`.
    """

    apply: Callable[..., Array]
    is_for_enclosure: bool = False
    may_reorder: bool = True
    is_limited: bool = True
    nodes: dict[Hashable, Node] = attrs.Factory(dict)
    shortcuts: dict[Node, Array] = attrs.Factory(dict)

    def fork(self) -> Graph:
        """A graph with the same nodes, to which a pass can add without changing this one."""
        return attrs.evolve(self, nodes=dict(self.nodes), shortcuts=dict(self.shortcuts))

    @contextlib.contextmanager
    def current(self) -> Iterator[None]:
        token = _GRAPH.set(self)
        try:
            with np.errstate(all="ignore"):
                yield
        finally:
            _GRAPH.reset(token)


_GRAPH: contextvars.ContextVar[Graph] = contextvars.ContextVar("graph")


def current_graph() -> Graph:
    return _GRAPH.get()


def make(
    op: str,
    kind: str,
    shape: Shape,
    args: Sequence[Array] = (),
    detail: Any = None,
    data: np.ndarray | None = None,
) -> Array:
    """Return the whole of the node so described, which is new only if the graph has none like it."""
    graph = _GRAPH.get()
    nodes = graph.nodes
    args = tuple(args)
    key = (op, kind, shape, args, detail)
    node = nodes.get(key)
    if node is None:
        if graph.is_limited and len(nodes) >= MAX_NODES:
            raise Unsupported(f"takes the graph past its limit of {MAX_NODES:,} nodes; vectorise the loop")
        inherits = kind == "f" and op not in _SHRINKING and any(arg.node.extreme for arg in args)
        extreme = inherits or op in _GROWING or (op in ("reduce", "scan") and detail[0] == "mul")
        node = nodes[key] = Node(op, kind, shape, args, detail, data, len(nodes), math.prod(shape), extreme)
    return graph.shortcuts.get(node) or node.whole


def shortcut(op: str, costly: Array, cheap: Array) -> None:
    """Whoever asks again for `costly`, the result of an elementwise `op`, gets its equal `cheap`."""
    node = costly.node
    if node.op == "pack":
        for mine, theirs in zip(costly.offsets(), cheap.offsets()):
            other = cheap.node.args[theirs] if cheap.node.op == "pack" else Array(cheap.node, (), (), theirs)
            shortcut(op, node.args[mine], other)
    elif node.op == op:
        varying = [a for a, stride in enumerate(costly.strides) if stride]
        order = sorted(varying, key=lambda a: -costly.strides[a])
        if costly.axes(order) == node.whole:
            _GRAPH.get().shortcuts[node] = cheap.axes(order)


def scalar(value: float, kind: str | None = None) -> Array:
    """A number from the source. Only a few common ones shape the code, since the others may be data."""
    kind = kind or kind_of(value)
    data = np.array(value, DTYPES[kind])
    op = "literal" if abs(value) in _STRUCTURAL or value != value else "constant"
    return make(op, kind, (), (), data.tobytes(), data)


def constant(values: ArrayLike, origin: Hashable = None) -> Array:
    """An array of data. `origin` tells apart short arrays whose numbers agree by chance."""
    values = np.asarray(values)
    kind = {"u": "i"}.get(values.dtype.kind, values.dtype.kind)
    if values.size == 0:
        return scalar(0, kind).expand(values.shape)
    without_repeats = [slice(None) if stride else slice(1) for stride in values.strides]
    stored = values[(*without_repeats, ...)]
    if stored.size > SMALL_CONSTANT:
        strides = tuple(stride // stored.itemsize for stride in stored.strides)
        identity = (stored.ctypes.data, stored.dtype.str, strides, origin)
        node = make("constant", kind, stored.shape, (), identity, stored).node
        return Array(node, stored.shape, strides, 0).expand(values.shape)
    data = np.array(stored, DTYPES[kind], order="C")
    content = hashlib.sha256(data.data).digest()
    detail = (content, origin if data.size < _SHORT_CONSTANT else None)
    return make("constant", kind, data.shape, (), detail, data).expand(values.shape)


@attrs.frozen(eq=False)
class _Seen:
    numbers: np.ndarray


def opaque(numbers: np.ndarray, kind: str) -> Array:
    """Numbers as they were in one run. A graph that has them holds at that point alone."""
    return make("opaque", kind, numbers.shape, (), _Seen(numbers.copy()))


def span(data: np.ndarray) -> np.ndarray:
    """The memory from an array's first number to its last, gaps included."""
    length = 1 + sum((n - 1) * stride for n, stride in zip(data.shape, data.strides)) // data.itemsize
    return np.lib.stride_tricks.as_strided(data, (length,), (data.itemsize,))


def kind_of(operand: Operand) -> str:
    if isinstance(operand, Array):
        return operand.node.kind
    if isinstance(operand, complex):
        raise Unsupported("uses complex numbers")
    if isinstance(operand, bool | np.bool_):
        return "b"
    return "i" if isinstance(operand, int | np.integer) else "f"


@functools.lru_cache(maxsize=_REMEMBERED_SHAPES)
def row_major(shape: Shape) -> Shape:
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


def offsets(shape: Shape, strides: Shape, offset: int) -> list[int]:
    result = [offset]
    for n, stride in zip(shape, strides):
        result = [start + i * stride for start in result for i in range(n)]
    return result


def ancestors(roots: Sequence[Node], done: Container[Node] = ()) -> list[Node]:
    """The nodes that `roots` need, themselves included, in order of making. The search stops at `done`."""
    pending = [root for root in roots if root not in done]
    seen = set(pending)
    while pending:
        for argument in pending.pop().args:
            if argument.node not in seen and argument.node not in done:
                seen.add(argument.node)
                pending.append(argument.node)
    return sorted(seen, key=lambda node: node.number)
