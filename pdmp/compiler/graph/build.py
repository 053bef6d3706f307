"""Make nodes, in the form that runs best.

Work on known numbers is done now, work on repeated numbers is done once, tiny arrays become scalars, and
the axis that suits vector instructions comes last.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from pdmp.compiler.graph.ir import (
    DTYPES,
    SMALL_CONSTANT,
    Array,
    Node,
    Operand,
    Shape,
    constant,
    current_graph,
    kind_of,
    make,
    offsets,
    row_major,
    scalar,
)
from pdmp.compiler.graph.operators import OPERATORS

#: Arrays of up to this many numbers are computed as scalars.
TINY = 4
#: Arrays of up to this many numbers stay scalars while they are assembled from scalars.
_PACKED = 16
#: An axis of this length fills the vector registers well enough.
_LONG = 16
#: Kinds are promoted in this order.
_RANK = {"b": 0, "i": 1, "f": 2}
#: Operators whose floats may well be whole numbers.
_MAYBE_INTEGERS = ("input", "to_f", "floor", "ceil", "round", "trunc")
IDENTITY = {"add": 0, "mul": 1, "or": False, "and": True}


def cast(operand: Operand, kind: str) -> Array:
    if not isinstance(operand, Array):
        return scalar(operand, kind)
    return operand if operand.node.kind == kind else apply(f"to_{kind}", operand)


def full(shape: Sequence[int], value: float, kind: str = "f") -> Array:
    return scalar(value, kind).expand(tuple(shape))


def broadcast_shape(shapes: Iterable[Shape]) -> Shape:
    distinct = set(shapes) - {()}
    return np.broadcast_shapes(*distinct) if len(distinct) > 1 else next(iter(distinct), ())


def apply(op: str, *operands: Operand) -> Array:
    """Apply an elementwise operator, with broadcasting and promotion."""
    operator = OPERATORS[op]
    conditions = int(op == "where")
    kind = max(operator.least, *map(kind_of, operands[conditions:]), key=_RANK.__getitem__)
    args = [cast(operand, "b" if i < conditions else kind) for i, operand in enumerate(operands)]
    kind = operator.result or kind
    shape = broadcast_shape(arg.shape for arg in args)
    if not shape:
        return _apply(op, kind, [element(arg, arg.offset) for arg in args])
    if 0 in shape:
        return full(shape, 0, kind)
    args = [arg.expand(shape) for arg in args]
    if op == "add" and (merged := _add_sparse(*args) or _add_sparse(*args[::-1])):
        return merged
    order = _loop_order(shape, args)
    args = [arg.axes(order) if order else element(arg, arg.offset) for arg in args]
    return _apply(op, kind, args).spread(order, shape)


def where(condition: Operand, yes: Operand, no: Operand) -> Array:
    return apply("where", condition, yes, no)


def _loop_order(shape: Shape, args: Sequence[Array]) -> list[int]:
    """The axes along which some argument varies, with the one to vectorise last."""
    order = [a for a, n in enumerate(shape) if n > 1 and any(arg.strides[a] for arg in args)]
    if len(order) > 1 and shape[order[-1]] < _LONG:
        longest = max(reversed(order), key=shape.__getitem__)
        order.remove(longest)
        order.append(longest)
    return order


def _apply(op: str, kind: str, args: list[Array]) -> Array:
    shape = args[0].shape
    size = math.prod(shape)
    if size <= SMALL_CONSTANT and all(arg.is_known for arg in args):
        values = np.asarray(OPERATORS[op].evaluate(*(arg.numbers() for arg in args)), DTYPES[kind])
        if all(arg.node.op == "literal" for arg in args):
            return scalar(values.item(), kind)
        return constant(values, (op, *args))
    if simpler := _simplify(op, args):
        return simpler
    if shape and (size <= TINY or (op == "add" and size <= _PACKED and all(map(_is_scalars, args)))):
        return pack([_apply(op, kind, list(row)) for row in zip(*map(elements, args))], shape)
    if op in ("add", "mul"):
        args.sort(key=lambda arg: arg.node.number)
    return make(op, kind, shape, [_streamed(arg) for arg in args])


def _simplify(op: str, args: list[Array]) -> Array | None:
    """Rewrites that keep NaN and infinities, so not 0 x = 0. Signs move outward, where they cancel."""
    if op == "where":
        condition, yes, no = args
        if condition.node.op == "literal":
            return yes if condition.node.data else no
        return no if yes == no else None
    a = args[0]
    b = args[-1]  # the same as a, for an operator with one argument
    if op in IDENTITY:
        for first, second in ((a, b), (b, a)):
            if first.is_literal(IDENTITY[op]):
                return second
            if op == "mul" and first.is_literal(-1):
                return -second
            if op in ("and", "or") and first.kind == "b" and first.node.op == "literal":
                return first
    if (op == "sub" and b.is_literal(0)) or (op == "div" and b.is_literal(1)):
        return a
    if op == "div":
        divisor_repeats = _may_reorder(a) and _distinct_count(b) < _distinct_count(a)
        # A reciprocal rounds differently, which would show where whole numbers are divided and truncated.
        if b.is_literal(2) or (divisor_repeats and a.node.op not in _MAYBE_INTEGERS):
            return a * (1.0 / b)
    if op == "sub" and a.is_literal(0):
        return -b
    if op not in ("neg", "abs", "mul", "div", "add", "sub"):
        return None
    minus_a = _negated(a)
    minus_b = _negated(b)
    if op == "neg":
        return minus_a
    if op == "abs":
        return minus_a and apply(op, minus_a)
    if op in ("mul", "div") and (minus_a or minus_b):
        product = apply(op, minus_a or a, minus_b or b)
        return product if minus_a and minus_b else -product
    if op == "mul":
        return _scalars_last(a, b) if _may_reorder(a) else None
    if minus_b:
        return a - minus_b if op == "add" else a + minus_b
    if minus_a:
        return b - minus_a if op == "add" else -(minus_a + b)
    return None


def _may_reorder(x: Array) -> bool:
    """Whether a rewrite that rounds differently is allowed, and would save work."""
    return x.size > TINY and current_graph().may_reorder


def operands(x: Array, op: str) -> list[Array]:
    """Return arrays of x's shape whose `op` is x, or none if x is something else."""
    if x.node.op != op or min(x.strides, default=0) < 0:
        return []
    # Reading an array that is being filled in, later than it was read at first, would force a copy of it.
    if any(arg.node.op in ("place", "scatter") for arg in x.node.args) and x.size < x.node.size:
        return []
    views = [arg.restride(x.shape, x.strides, x.offset) for arg in x.node.args]
    return [view for view in views if view] if all(views) else []


def _negated(x: Array) -> Array | None:
    """Return y if x is -y."""
    return next(iter(operands(x, "neg")), None)


def _factors(x: Array) -> tuple[Array | None, Array | None]:
    """Split x into a scalar and an array whose product it is. None stands for 1."""
    if _distinct_count(x) == 1:
        return element(x, x.offset), None
    parts = sorted(operands(x, "mul"), key=_distinct_count)
    if parts and _distinct_count(parts[0]) == 1:
        return element(parts[0], parts[0].offset), parts[1]
    return None, x


def _scalars_last(a: Array, b: Array) -> Array | None:
    """Rewrite a product so that its scalar factors are applied once, at the end, or after a sum."""
    scale_a, array_a = _factors(a)
    scale_b, array_b = _factors(b)
    if not ((scale_a and array_a) or (scale_b and array_b)):
        return None
    # As in exp(x) / exp(x).sum(), a factor may be all that keeps its array from overflowing in a product.
    extreme_scales = sum(x.node.extreme for x in (scale_a, scale_b) if x)
    extreme_arrays = sum(x.node.extreme for x in (array_a, array_b) if x)
    if extreme_arrays == 2 or (extreme_arrays and extreme_scales == 2):
        return None
    return apply("mul", scale_a or 1, scale_b or 1) * apply("mul", array_a or 1, array_b or 1)


def _sum_of_parts(x: Array, axes: set[int]) -> Array | None:
    """Take signs, scalar factors and scalar terms out of a sum."""
    if minus := _negated(x):
        return -reduce("add", minus, axes)
    scale, rest = _factors(x)
    if scale and rest:
        return scale * reduce("add", rest, axes)
    for op in ("add", "sub"):
        # Not from data, which may be far from zero and close to the scalar.
        parts = operands(x, op)
        if parts and min(map(_distinct_count, parts)) == 1 and not max(parts, key=_distinct_count).is_known:
            return apply(op, *(reduce("add", part, axes) for part in parts))
    return None


def _distinct_count(x: Array) -> int:
    """How many distinct numbers x holds."""
    return math.prod(n for n, stride in zip(x.shape, x.strides) if stride)


def _is_scalars(x: Array) -> bool:
    return x.node.op == "pack" or x.node.size == 1


def _streamed(x: Array) -> Array:
    """Lay a small constant out so that the innermost loop reads it in order."""
    if not x.shape or x.strides[-1] in (0, 1) or not x.is_known:
        return x
    return constant(x.numbers(), x)


def _add_sparse(dense: Array, sparse: Array) -> Array | None:
    """Add a few numbers among zeros as an update. Autograd makes such a sum for every index taken."""
    node = sparse.node
    if not _is_among_zeros(node) or not sparse.is_whole:
        return None
    if _is_among_zeros(dense.node) and dense.node.args[1].size < node.args[1].size:
        return _add_sparse(sparse, dense) if dense.is_whole else None
    _, offset, strides = node.detail
    return place(dense, node.args[1], offset, strides, add=True)


def _is_among_zeros(node: Node) -> bool:
    return node.op == "place" and node.args[0].is_literal(0)


def element(x: Array, offset: int) -> Array:
    """The scalar at `offset` in x's node."""
    node = x.node
    if node.op == "pack":
        return node.args[offset]
    view = Array(node, (), (), offset)
    # Read now, so that the next update may overwrite the memory.
    return make("copy", node.kind, (), [view]) if node.op in ("place", "scatter") else view


def elements(x: Array) -> list[Array]:
    return [element(x, offset) for offset in x.offsets()]


def pack(scalars: Sequence[Array], shape: Shape) -> Array:
    if len(set(scalars)) == 1:
        return scalars[0].expand(shape)
    packed = make("pack", scalars[0].kind, (len(scalars),), scalars)
    return Array(packed.node, shape, row_major(shape), 0)


def copy(x: Array) -> Array:
    """The same numbers, in row-major order in a node of their own."""
    if x.is_known and x.size <= SMALL_CONSTANT:
        return constant(x.numbers().copy(), x)
    if x.size <= TINY or (x.node.op == "pack" and x.size <= _PACKED):
        packed = make("pack", x.kind, (x.size,), elements(x))
    else:
        squeezed = x.axes([a for a, n in enumerate(x.shape) if n > 1])
        packed = make("copy", x.kind, squeezed.shape, [squeezed])
    return Array(packed.node, x.shape, row_major(x.shape), 0)


def view(x: Array, shape: Shape, strides: Shape, offset: int) -> Array:
    """A strided view of x's numbers in row-major order."""
    if not shape and not x.shape:
        return x
    if 0 in shape:
        return full(shape, 0, x.kind)
    return x.restride(shape, strides, offset) or Array(copy(x).node, shape, strides, offset)


def reshape(x: Array, shape: Sequence[int]) -> Array:
    return view(x, tuple(shape), row_major(tuple(shape)), 0)


def layout(shape: Sequence[int]) -> Array:
    """A stand-in for a row-major array, whose views give the offsets and strides that `place` takes."""
    return Array(scalar(0).node, tuple(shape), row_major(tuple(shape)), 0)


def reduce(op: str, x: Array, axes: Iterable[int]) -> Array:
    """Combine with `op` along `axes`, which stay with length 1."""
    axes = set(axes)
    shape = tuple(1 if a in axes else n for a, n in enumerate(x.shape))
    x = cast(x, max(x.kind, OPERATORS[op].least, key=_RANK.__getitem__))
    if x.size == 0:
        return full(shape, IDENTITY.get(op, 0), x.kind)
    if op == "add" and _may_reorder(x) and _distinct_count(x) > TINY and (split := _sum_of_parts(x, axes)):
        return split
    order = _loop_order(x.shape, [x])
    repeats = math.prod(x.shape[a] for a in axes if a not in order)
    if op == "mul" and repeats > 1:
        return reduce(op, copy(x), axes)
    stored = sorted(order, key=lambda a: -x.strides[a])
    if x.node.data is None and x.axes(stored) == x.node.whole:
        order = stored
    kept = [a for a in order if a not in axes]
    reduced = [a for a in order if a in axes]
    values = x.axes(order)
    few_terms = math.prod(x.shape[a] for a in reduced) <= TINY
    if few_terms or (not kept and x.node.op == "pack" and x.size <= _PACKED):
        rest = x.axes(kept)
        parts = [Array(x.node, rest.shape, rest.strides, offset) for offset in x.axes(reduced).offsets()]
        result = functools.reduce(functools.partial(apply, op), parts)
    else:
        kept_shape = x.axes(kept).shape
        strides = layout(kept_shape).spread([order.index(a) for a in kept], values.shape).strides
        result = make("reduce", x.kind, kept_shape, [_streamed(values)], (op, strides))
    return (result * repeats if op == "add" else result).spread(kept, shape)


def scan(op: str, x: Array, axis: int) -> Array:
    """The running sum, product, maximum or minimum along `axis`."""
    x = cast(x, "i") if x.kind == "b" else x
    if x.size <= 1 or x.shape[axis] == 1:
        return x
    if x.shape[axis] <= TINY:
        parts = [x.slice(axis, i, i + 1) for i in range(x.shape[axis])]
        return concatenate(list(itertools.accumulate(parts, functools.partial(apply, op))), axis)
    moved = x.move(axis, -1)
    return make("scan", x.kind, moved.shape, [moved], (op,)).move(-1, axis)


def place(base: Array, values: Array, offset: int, strides: Shape, add: bool = False) -> Array:
    """Set or add `values` at distinct strided positions among base's numbers in row-major order."""
    if values.size == 0 or (add and values.is_literal(0)):
        return base
    values = cast(values, base.kind)
    stays_scalars = (
        base.size <= _PACKED and _is_scalars(base) and (values.size <= TINY or _is_scalars(values))
    )
    if base.size <= TINY or stays_scalars:
        scalars = elements(base)
        for position, value in zip(offsets(values.shape, strides, offset), elements(values)):
            scalars[position] = scalars[position] + value if add else value
        return pack(scalars, base.shape)
    target = Array(base.node, values.shape, strides, offset)
    order = _loop_order(values.shape, [target])
    values = _streamed(values.axes(order)) if order else element(values, values.offset)
    detail = (add and not base.is_literal(0), offset, target.axes(order).strides)
    placed = make("place", base.kind, (base.size,), [reshape(base, (base.size,)), values], detail)
    return reshape(placed, base.shape)


def concatenate(parts: Sequence[Array], axis: int) -> Array:
    kind = max((part.kind for part in parts), key=_RANK.__getitem__)
    parts = [cast(part, kind).move(axis, 0) for part in parts]
    shape = (sum(part.shape[0] for part in parts), *parts[0].shape[1:])
    parts = [part for part in parts if part.size]
    if len(parts) <= 1:
        return (parts[0] if parts else full(shape, 0, kind)).move(0, axis)
    if all(part.size <= TINY or part.node.op == "pack" for part in parts):
        return pack([scalar for part in parts for scalar in elements(part)], shape).move(0, axis)
    # Each part is one run of memory, wherever its axis lies in the result.
    result = make("undefined", kind, (math.prod(shape),))
    start = 0
    for part in parts:
        result = place(result, part, start, row_major(part.shape))
        start += part.size
    return reshape(result, shape).move(0, axis)


def take(table: Array, index: Array) -> Array:
    """The numbers at `index` in table's node. The caller keeps `index` in range."""
    if index.size == 0 or table.node.size == 1:
        return element(table, 0).expand(index.shape)
    order = _loop_order(index.shape, [index])
    inner = _streamed(index.axes(order))
    anchor = Array(table.node, (), (), 0)
    if inner.size <= TINY:
        taken = pack([make("take", table.kind, (), [i, anchor]) for i in elements(inner)], inner.shape)
    else:
        taken = make("take", table.kind, inner.shape, [inner, anchor])
    return taken.spread(order, index.shape)


def scatter(base: Array, index: Array, values: Array, add: bool) -> Array:
    """Set or add `values`, in order, at `index` among base's numbers. The caller keeps `index` in range."""
    if index.size == 0:
        return base
    order = [a for a, n in enumerate(index.shape) if n > 1]
    args = [
        reshape(base, (base.size,)),
        index.axes(order),
        cast(values, base.kind).expand(index.shape).axes(order),
    ]
    return reshape(make("scatter", base.kind, (base.size,), args, add), base.shape)


def is_nan(x: Array) -> Array:
    return x.ne(x)
