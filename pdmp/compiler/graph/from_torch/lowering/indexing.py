"""Operators that move numbers: joining, indexing, scattering and sorting."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from pdmp.compiler.graph.build import (
    broadcast_shape,
    cast,
    concatenate,
    full,
    is_nan,
    layout,
    place,
    reshape,
    scatter,
    take,
    where,
)
from pdmp.compiler.graph.from_torch.lowering.pointwise import clamp
from pdmp.compiler.graph.from_torch.lowering.reductions import axis_indices, total
from pdmp.compiler.graph.from_torch.lowering.rules import RULES, rule
from pdmp.compiler.graph.ir import Array, Operand, Unsupported, constant, current_graph
from pdmp.compiler.graph.matrix_operators import lower_triangle, upper_triangle

#: Sorting compares all pairs, which is quick only for short axes.
_MAX_SORTED = 500

Indices = Sequence[Array | None]


def put(base: Array, target: Array, values: Array) -> Array:
    """Write `values` where `target`, a view of base's `layout`, says."""
    return place(base, values.expand(target.shape), target.offset, target.strides)


def _among_zeros(values: Array, shape: Sequence[int], target: Array) -> Array:
    return put(full(shape, 0, values.kind), target, values)


@rule("cat")
def _cat(parts: Sequence[Array], dim: int = 0) -> Array:
    # torch lets an empty vector be joined to anything.
    kept = [part for part in parts if part.shape != (0,)] or parts[:1]
    axis = dim if any(part.size for part in parts) else 0
    return concatenate(kept, axis)


@rule("diag_embed")
def _diag_embed(x: Array, offset: int = 0, dim1: int = -2, dim2: int = -1) -> Array:
    shape = list(x.shape[:-1])
    n = x.shape[-1] + abs(offset)
    for axis in sorted(dim % (x.ndim + 1) for dim in (dim1, dim2)):
        shape.insert(axis, n)
    return _among_zeros(x, shape, layout(shape).diagonal(offset, dim1, dim2))


@rule("flip")
def flip(x: Array, dims: Sequence[int]) -> Array:
    for axis in dims if x.ndim else ():
        x = x.slice(axis, None, None, -1)
    return x


@rule("roll")
def _roll(x: Array, shifts: Sequence[int], dims: Sequence[int] = ()) -> Array:
    if not dims:
        return _roll(reshape(x, [x.size]), shifts, [0])
    for shift, axis in zip(shifts, dims):
        cut = -shift % max(x.shape[axis], 1)
        x = concatenate([x.slice(axis, cut, None), x.slice(axis, 0, cut)], axis)
    return x


@rule("repeat")
def _repeat(x: Array, repeats: Sequence[int]) -> Array:
    x = x.expand((1,) * (len(repeats) - x.ndim) + x.shape)
    # Each axis gets one before it that repeats it. The tracer's reshaping merges the two.
    interleaved = tuple(n for pair in zip(repeats, x.shape) for n in pair)
    return x.spread(range(1, 2 * x.ndim, 2), interleaved)


@rule("constant_pad_nd")
def padded(x: Array, pad: Sequence[int], value: float = 0) -> Array:
    shape = list(x.shape)
    margins = list(zip(reversed(range(x.ndim)), pad[::2], pad[1::2]))
    for axis, before, after in margins:
        shape[axis] += before + after
        x = x.slice(axis, max(-before, 0), x.shape[axis] + min(after, 0))
    target = layout(shape)
    for axis, before, _ in margins:
        target = target.slice(axis, max(before, 0), max(before, 0) + x.shape[axis])
    return put(full(shape, value, x.kind), target, x)


@rule("unfold_backward")
def fold(grad: Array, shape: Sequence[int], dim: int, size: int, step: int) -> Array:
    result = full(shape, 0.0)
    count = grad.shape[dim % len(shape)]
    for start in range(size):
        target = layout(shape).slice(dim, start, start + count * step, step)
        result = place(result, grad.select(-1, start), target.offset, target.strides, add=True)
    return result


def _locate(x: Array, indices: Sequence[Array]) -> tuple[Array, Array]:
    """Where in its node x has the numbers at `indices`, one for each axis, and which of them are in range.

    torch has checked the constant indices. The others are forced into range, for the memory's sake.
    """
    located = cast(x.offset, "i")
    valid = cast(True, "b")
    for index, n, stride in zip(indices, x.shape, x.strides):
        if not index.is_known:
            valid = valid & (index >= -n) & (index < n)
        from_start = where(index < 0, index + n, index)
        located = located + clamp(from_start, 0, n - 1) * stride
    return located.expand(broadcast_shape(index.shape for index in indices)), valid


def _spoiled(values: Array, valid: Array, kind: str) -> Array:
    """Where torch would raise an index error, the result is NaN."""
    return where(valid, cast(values, kind), math.nan) if kind == "f" else values


def _read(x: Array, indices: Sequence[Array]) -> Array:
    located, valid = _locate(x, indices)
    return _spoiled(take(x, located), valid, x.kind)


def _write(x: Array, indices: Sequence[Array], values: Array, add: bool) -> Array:
    located, valid = _locate(layout(x.shape), indices)
    return scatter(x, located, _spoiled(values, valid, x.kind), add)


def _advanced(x: Array, indices: Indices) -> list[Array]:
    """Spell NumPy's advanced indexing out as one index for each axis of x."""
    given: list[Array | None] = []
    for index in indices:
        if index is None or index.kind != "b":
            given.append(index)
        elif index.node.data is None:
            raise Unsupported(
                "has a mask that depends on the parameters, and so has its shape; use torch.where"
            )
        else:
            given.extend(constant(found) for found in np.nonzero(index.numbers()))
    given += [None] * (x.ndim - len(given))
    chosen = {axis: index for axis, index in enumerate(given) if index is not None}
    free = [axis for axis in range(x.ndim) if axis not in chosen]
    block = broadcast_shape(index.shape for index in chosen.values())
    # The indices' axes take the place of the indexed ones if those are adjacent, and else come first.
    adjacent = max(chosen) - min(chosen) < len(chosen)
    start = min(chosen) if adjacent else 0
    lengths = [x.shape[axis] for axis in free]
    shape = (*lengths[:start], *block, *lengths[start:])
    inside = range(start, start + len(block))
    result = {axis: index.expand(block).spread(inside, shape) for axis, index in chosen.items()}
    for k, axis in enumerate(free):
        result[axis] = axis_indices(layout(shape), k if k < start else k + len(block))
    return [result[axis] for axis in range(x.ndim)]


def _along(index: Array, dim: int) -> list[Array]:
    """The indices of `gather`: `index` along one axis, and each number's own position along the others."""
    return [index if axis == dim % index.ndim else axis_indices(index, axis) for axis in range(index.ndim)]


def _at_least_1d(x: Array) -> Array:
    return x if x.ndim else x.unsqueeze(0)


def _on_axis(x: Array, dim: int, index: Array) -> Indices:
    return [*[None] * (dim % max(x.ndim, 1)), _at_least_1d(index)]


@rule("index", "_unsafe_index")
def _index(x: Array, indices: Indices) -> Array:
    x = _at_least_1d(x)
    indices = [_at_least_1d(i) if i is not None and i.kind == "b" else i for i in indices]
    return _read(x, _advanced(x, indices))


@rule("index_put", "_index_put_impl", "_unsafe_index_put")
def _index_put(
    x: Array, indices: Indices, values: Array, accumulate: bool = False, unsafe: bool = False
) -> Array:
    *skipped, mask = indices
    if mask is not None and mask.kind == "b" and values.size == 1 and not any(skipped):
        mask = mask.spread(range(len(skipped), len(skipped) + mask.ndim), x.shape)
        value = reshape(values, ())
        return where(mask, x + value if accumulate else value, x)
    x = _at_least_1d(x)
    spelled = _advanced(x, indices)
    while values.ndim > spelled[0].ndim:
        values = values.select(0, 0)
    return _write(x, spelled, values, accumulate)


@rule("gather")
def gather(x: Array, dim: int, index: Array, sparse_grad: bool = False) -> Array:
    return _read(_at_least_1d(x), _along(_at_least_1d(index), dim))


@rule("scatter")
def scatter_along(x: Array, dim: int, index: Array, source: Operand, reduce: str | None = None) -> Array:
    if reduce not in (None, "add"):
        raise Unsupported("is compiled only for setting and adding")
    index = _at_least_1d(index)
    values = cast(source, x.kind)
    for axis in range(values.ndim):
        values = values.slice(axis, 0, index.shape[axis])
    return _write(_at_least_1d(x), _along(index, dim), values, reduce == "add")


@rule("sort")
def _sort(
    x: Array, dim: int = -1, descending: bool = False, stable: bool | None = None
) -> tuple[Array, Array]:
    rows = _at_least_1d(x).move(dim, -1)
    if rows.shape[-1] > _MAX_SORTED:
        raise Unsupported(f"is compiled only for axes of up to {_MAX_SORTED} numbers")
    other = rows.unsqueeze(-1)
    own = rows.unsqueeze(-2)
    low, high = (own, other) if descending else (other, own)
    earlier = axis_indices(other, -2) < axis_indices(own, -1)
    # NaN counts as the largest number, and ties keep their order.
    ahead = where(earlier, (low <= high) | is_nan(high), ~((high <= low) | is_nan(low)))
    if current_graph().is_for_enclosure:  # which could not tell that a number is not ahead of itself
        ahead = ahead & axis_indices(other, -2).ne(axis_indices(own, -1))
    rank = reshape(total(ahead, -2), rows.shape)
    order = scatter_along(full(rows.shape, 0, "i"), -1, rank, axis_indices(rows, -1))
    return gather(rows, -1, order).move(-1, dim), order.move(-1, dim)


@rule("topk")
def _topk(x: Array, k: int, dim: int = -1, largest: bool = True, sorted: bool = True) -> list[Array]:
    return [part.slice(dim, 0, k) for part in _sort(x, dim, largest)]


@rule("kthvalue")
def _kth_value(x: Array, k: int, dim: int = -1, keepdim: bool = False) -> list[Array]:
    return [part.select(dim, k - 1) for part in _sort(x, dim)]


@rule("median.dim")
def _median(x: Array, dim: int, keepdim: bool = False) -> list[Array]:
    x = _at_least_1d(x)
    middle = _kth_value(x, (x.shape[dim] + 1) // 2, dim)
    last = _kth_value(x, x.shape[dim], dim)  # NaN, if there is any
    return [where(is_nan(last[0]), *pair) for pair in zip(last, middle)]


@rule("scatter_reduce")
def _scatter_sum(
    x: Array, dim: int, index: Array, source: Array, reduce: str, include_self: bool = True
) -> Array:
    if reduce != "sum":
        raise Unsupported("is compiled only for sums")
    return scatter_along(x if include_self else scatter_along(x, dim, index, 0), dim, index, source, "add")


@rule("searchsorted")
def _search_sorted(
    edges: Array,
    x: Operand,
    out_int32: bool = False,
    right: bool = False,
    side: str | None = None,
    sorter: object = None,
) -> Array:
    x = cast(x, "f").unsqueeze(-1)
    if edges.ndim > 1:
        edges = edges.unsqueeze(-2)
    beyond = edges > x if right or side == "right" else edges >= x
    return total(~beyond, -1)


RULES.update(
    {
        "tril": lower_triangle,
        "triu": upper_triangle,
        "stack": lambda parts, dim=0: concatenate([part.unsqueeze(dim) for part in parts], dim),
        "select_backward": lambda grad, shape, *at: _among_zeros(grad, shape, layout(shape).select(*at)),
        "slice_backward": lambda grad, shape, *at: _among_zeros(grad, shape, layout(shape).slice(*at)),
        "diagonal_backward": lambda grad, shape, *at: _among_zeros(grad, shape, layout(shape).diagonal(*at)),
        "select_scatter": lambda x, values, *at: put(x, layout(x.shape).select(*at), values),
        "diagonal_scatter": lambda x, values, offset=0, dim1=0, dim2=1: put(
            x, layout(x.shape).diagonal(offset, dim1, dim2), values
        ),
        "slice_scatter": lambda x, values, dim=0, start=None, end=None, step=1: put(
            x, layout(x.shape).slice(dim, start, end, step), values
        ),
        "median.default": lambda x: _median(reshape(x, [x.size]), 0)[0],
        "scatter_add": functools.partial(scatter_along, reduce="add"),
        "index_select": lambda x, dim, index: _index(x, _on_axis(x, dim, index)),
        "index_add": lambda x, dim, index, values, alpha=1: _index_put(
            x, _on_axis(x, dim, index), values * alpha, True
        ),
        "index_copy": lambda x, dim, index, values: _index_put(x, _on_axis(x, dim, index), values),
        "index_fill": lambda x, dim, index, value: _index_put(
            x, _on_axis(x, dim, index), cast(value, x.kind)
        ),
        "take": lambda x, index: _index(reshape(x, [x.size]), [index]),
        "put": lambda x, index, values, accumulate=False: _index_put(
            reshape(x, [x.size]), [index], reshape(values, index.shape), accumulate
        ),
        "embedding": lambda table, index, *options: _index(table, [index]),
        "bucketize": lambda x, edges, **options: _search_sorted(edges, x, **options),
    }
)


@rule("masked_select")
def _masked_select(x: Array, mask: Array) -> Array:
    shape = broadcast_shape([x.shape, mask.shape])
    return _index(x.expand(shape), [mask.expand(shape)])


@rule("masked_scatter")
def _masked_scatter(x: Array, mask: Array, source: Array) -> Array:
    x = _at_least_1d(x.expand(broadcast_shape([x.shape, mask.shape])))
    indices = _advanced(x, [mask.expand(x.shape)])
    return _write(x, indices, reshape(source, [source.size]).slice(0, 0, indices[0].size), False)
