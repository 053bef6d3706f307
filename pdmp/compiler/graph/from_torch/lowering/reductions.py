"""Reductions, running totals, and what is built from them."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from pdmp.compiler.graph.build import apply, cast, concatenate, is_nan, reduce, reshape, scan, where
from pdmp.compiler.graph.from_torch.lowering.pointwise import (
    absolute,
    exp,
    is_infinite,
    log,
    power,
    sign,
    sqrt,
)
from pdmp.compiler.graph.from_torch.lowering.rules import RULES, rule
from pdmp.compiler.graph.ir import Array, Unsupported, constant, current_graph, shortcut

Axes = int | Sequence[int] | None


def axis_indices(x: Array, axis: int) -> Array:
    """The index along `axis` of each of x's numbers."""
    return constant(np.arange(x.shape[axis])).spread([axis], x.shape)


def _axes(x: Array, dim: Axes) -> list[int]:
    chosen = [dim] if isinstance(dim, int) else dim or range(x.ndim)
    return [axis % x.ndim for axis in chosen] if x.ndim else []


def _count(x: Array, dim: Axes) -> int:
    return math.prod(x.shape[axis] for axis in _axes(x, dim))


def _reduction(op: str, x: Array, dim: Axes = None, keepdim: bool = False) -> Array:
    return reduce(op, cast(x, "b") if op in ("and", "or") else x, _axes(x, dim))


total = functools.partial(_reduction, "add")
largest = functools.partial(_reduction, "max")
smallest = functools.partial(_reduction, "min")


@rule("mean")
def _mean(x: Array, dim: Axes = None, keepdim: bool = False) -> Array:
    return total(x, dim) / float(_count(x, dim))


@rule("var")
def _variance(x: Array, dim: Axes = None, correction: float | None = None, keepdim: bool = False) -> Array:
    """The older overloads pass `unbiased`, which as a number is the correction."""
    freedom = max(_count(x, dim) - (1 if correction is None else correction), 0)
    return total(power(x - _mean(x, dim), 2), dim) / float(freedom)


def _with_mean(spread: Array, x: Array, dim: Axes = None, *_: object, **__: object) -> tuple[Array, Array]:
    return spread, _mean(x, dim)


def _extreme(op: str, x: Array, dim: int | None = None, keepdim: bool = False) -> tuple[Array, Array]:
    """The extreme value, and the first place where it occurs."""
    axes = _axes(x, dim)
    value = reduce(op, x, axes)
    count = _count(x, dim)
    numbering = np.arange(count).reshape([x.shape[axis] for axis in axes])
    index = constant(numbering).spread(axes, x.shape)
    if current_graph().is_for_enclosure:
        return value, _winner(op, x, index, axes)
    attains = x.eq(value) | is_nan(x)
    return value, reduce("min", where(attains, index, count - 1), axes)


def _winner(op: str, x: Array, index: Array, axes: list[int]) -> Array:
    """The index of the extreme value, by a tournament. No enclosure could tell that a number equals it."""
    order = [axis for axis in range(x.ndim) if axis not in axes]
    shape = (*x.axes(order).shape, _count(x, axes))
    values, numbers = (reshape(part.axes([*order, *axes]), shape) for part in (x, index))
    while values.shape[-1] > 1:
        a, b = _pairs(values)
        a_number, b_number = _pairs(numbers)
        numbers = where(b > a if op == "max" else b < a, b_number, a_number)
        values = apply(op, a, b)
    return numbers.select(-1, 0).spread(order, tuple(1 if a in axes else n for a, n in enumerate(x.shape)))


def _pairs(x: Array) -> tuple[Array, Array]:
    """The even and the odd entries of the last axis. Of an odd number, the last is paired with itself."""
    odd = x.slice(-1, 1, None, 2)
    if x.shape[-1] % 2:
        odd = concatenate([odd, x.slice(-1, -1, None)], -1)
    return x.slice(-1, 0, None, 2), odd


def _running_extreme(op: str, x: Array, dim: int) -> tuple[Array, Array]:
    x = x if x.ndim else x.unsqueeze(0)
    value = scan(op, x, dim)
    attains = x.eq(value) | is_nan(x)
    return value, scan("max", where(attains, axis_indices(x, dim), 0), dim)


def _normalised(x: Array, dim: Axes) -> tuple[Array, Array, Array]:
    """The largest x, the logarithm of the sum of the exponentials relative to it, and the softmax."""
    shift = largest(x, dim)
    if current_graph().is_for_enclosure:
        shift = apply("anchor", shift)
    terms = exp(x - shift)
    mass = total(terms, dim)
    return shift, apply("log_abs", mass), terms / mass


@rule("logsumexp")
def _log_sum_exp(x: Array, dim: Axes, keepdim: bool = False) -> Array:
    if x.size == 0:
        return log(total(x, dim))
    shift, log_mass, shares = _normalised(cast(x, "f"), dim)
    result = where(is_infinite(shift), shift, log_mass + shift)
    shortcut("exp", exp(x - result), shares)  # For the derivative.
    return result


@rule("_log_softmax")
def _log_softmax(x: Array, dim: int, half_to_float: bool) -> Array:
    shift, log_mass, shares = _normalised(x, dim)
    result = x - shift - log_mass
    shortcut("exp", exp(result), shares)  # For the derivative.
    return result


@rule("linalg_vector_norm")
def _norm(x: Array, ord: float = 2, dim: Axes = None, keepdim: bool = False) -> Array:
    if ord == 0:
        return total(x.ne(0), dim)
    if math.isinf(ord):
        return (largest if ord > 0 else smallest)(absolute(x), dim)
    return power(total(power(x if ord == 2 else absolute(x), ord), dim), 1 / ord)


def _differences(a: Array, b: Array) -> Array:
    return a.unsqueeze(-2) - b.unsqueeze(-3)


@rule("_cdist_backward")
def _distances_backward(grad: Array, a: Array, b: Array, p: float, distances: Array) -> Array:
    if p == 0 or math.isinf(p):
        raise Unsupported("is compiled only for finite, positive p")
    difference = _differences(a, b)
    distance = distances.unsqueeze(-1)
    if p == 2:
        slope = difference / distance
    else:
        slope = sign(difference) * power(absolute(difference) / distance, p - 1)
    return total(where(difference.eq(0.0), 0.0, slope * grad.unsqueeze(-1)), -2)


@rule("logcumsumexp", "_logcumsumexp")
def _running_log_sum_exp(x: Array, dim: int) -> Array:
    return scan("logaddexp", x, dim)


RULES.update(
    {
        "sum": total,
        "nansum": lambda x, dim=None, keepdim=False: total(where(is_nan(x), 0, x), dim),
        "prod": functools.partial(_reduction, "mul"),
        "any": functools.partial(_reduction, "or"),
        "all": functools.partial(_reduction, "and"),
        "count_nonzero": lambda x, dim=None: total(x.ne(0), dim),
        "max.default": largest,
        "min.default": smallest,
        "amax": largest,
        "amin": smallest,
        "max.dim": functools.partial(_extreme, "max"),
        "min.dim": functools.partial(_extreme, "min"),
        "argmax": lambda *args, **kwargs: _extreme("max", *args, **kwargs)[1],
        "argmin": lambda *args, **kwargs: _extreme("min", *args, **kwargs)[1],
        "std": lambda *args, **kwargs: sqrt(_variance(*args, **kwargs)),
        "var_mean": lambda *args, **kwargs: _with_mean(_variance(*args, **kwargs), *args, **kwargs),
        "std_mean": lambda *args, **kwargs: _with_mean(sqrt(_variance(*args, **kwargs)), *args, **kwargs),
        "cumsum": functools.partial(scan, "add"),
        "cumprod": functools.partial(scan, "mul"),
        "_softmax": lambda x, dim, half_to_float: _normalised(x, dim)[2],
        "cummax": functools.partial(_running_extreme, "max"),
        "cummin": functools.partial(_running_extreme, "min"),
        "trace": lambda x: total(x.diagonal()),
        "_softmax_backward_data": lambda grad, y, dim, dtype: y * (grad - total(grad * y, dim)),
        "_log_softmax_backward_data": lambda grad, y, dim, dtype: grad - exp(y) * total(grad, dim),
        "_cdist_forward": lambda a, b, p, mode: _norm(_differences(a, b), p, -1),
        "_euclidean_dist": lambda a, b: _norm(_differences(a, b), 2, -1),
    }
)
