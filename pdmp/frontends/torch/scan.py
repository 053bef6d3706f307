"""Recursions and differential equations, whose one step is compiled as a loop."""

import contextlib
import functools
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from typing import Any, Literal

import attrs
import numpy as np
import torch
from torch import Tensor

from pdmp._utils.arguments import as_count
from pdmp._utils.torch_internals import is_in_transform, untraced, unwatched
from pdmp.compiler.graph.from_torch.function import current_tracer
from pdmp.compiler.graph.from_torch.scans import Step, Tensors, trace_scan
from pdmp.errors import CompilationError, InputError
from pdmp.frontends.torch.conditions import add_breach, breaches_apart

#: "plain" runs every step in torch. "compiled" makes a loop of the trace. "sketched" runs the first steps and
#: repeats the last of them, which shows the checks what the step does, but gives wrong numbers.
Manner = Literal["plain", "compiled", "sketched"]

_SKETCHED_STEPS = 3
_AGREEMENT = 1e-6  # relative, between torch and native code over one step


@attrs.frozen
class _Setting:
    """How scans run, the factor on the steps of each ODE, and whether this is inside a compiled scan."""

    manner: Manner = "plain"
    refinement: int = 1
    is_nested: bool = False


_setting: ContextVar[_Setting] = ContextVar("setting", default=_Setting())  # noqa: B039 - it is frozen
_called: ContextVar[set[str] | None] = ContextVar("called", default=None)


@contextlib.contextmanager
def running_scans(**changes: Any) -> Iterator[None]:
    token = _setting.set(attrs.evolve(_setting.get(), **changes))
    try:
        yield
    finally:
        _setting.reset(token)


@contextlib.contextmanager
def noting_scans(names: set[str]) -> Iterator[None]:
    """Add "scan" or "ode" to `names` if this thread calls `scan` or `odeint`."""
    token = _called.set(names)
    try:
        yield
    finally:
        _called.reset(token)


def _note(name: str) -> None:
    if (names := _called.get()) is not None:
        names.add(name)


def scan(
    step: Callable[[Any, Any], tuple[Any, Any]], carry: Any, xs: Any = None, *, length: int | None = None
) -> tuple[Any, Any]:
    """Run a recursion, as `jax.lax.scan` does. In `pdmp.sample` it is compiled as a loop, however long.

    Elsewhere it is an ordinary torch function.

    Parameters
    ----------
    step
        `step(carry, x)` returns `(carry, y)`. It may read any parameters and data, and may call `scan`.
    carry
        The first carry: a tensor or a number, or a tuple or dict of them. Each step must keep its shapes.
    xs
        A tensor, or a tuple or dict of them, whose rows are the `x` of each step. None gives an `x` of None.
    length
        The number of steps, if there are no `xs`.

    Returns
    -------
    tuple
        The last carry, and each `y` stacked along a new first axis. A `y` of None gives None.
    """
    _note("scan")
    firsts, inputs = _leaves(carry, "The carry"), _leaves(xs, "xs")
    count = _length(inputs, length)
    results: list[Any] = []

    def flat_step(carried: Tensors, rows: Tensors) -> tuple[Tensors, Tensors]:
        returned = step(_like(carry, iter(carried)), _like(xs, iter(rows)))
        if not (isinstance(returned, tuple | list) and len(returned) == 2):
            raise InputError(
                "The step of a scan must return a pair, (carry, y). If there is no y, return None for it."
            )
        results[:] = returned[1:]
        return _next_carry(carry, carried, returned[0]), _leaves(returned[1], "The y of a step")

    manner = _setting.get().manner
    is_whole = all(leaf.numel() for leaf in (*firsts, *inputs)) and not is_in_transform()
    if manner == "compiled" and is_whole:
        last, stacked = _compiled(flat_step, firsts, inputs or [torch.zeros(count)])
    else:
        last, stacked = _in_torch(
            flat_step, firsts, inputs, count, _SKETCHED_STEPS if manner == "sketched" else count
        )
    return _like(carry, iter(last)), _like(results[0], iter(stacked))


def odeint(f: Callable[[Tensor, Any], Any], y0: Any, times: Any, steps: int = 4) -> Any:
    """Solve dy/dt = f(t, y) by the classical Runge-Kutta method, with fixed steps.

    The solution is smooth in the parameters, and its gradient is exact. After a run, `pdmp.sample` warns if
    twice the steps would change the posterior. The method does not suit stiff equations.

    Parameters
    ----------
    f
        `f(t, y)` returns the derivative, shaped like `y`. It may read any parameters and data.
    y0
        The state at the first time: a tensor or a number, or a tuple or dict of them.
    times
        A vector of the times at which the state is wanted, in increasing order.
    steps
        How many to take from each time to the next.

    Returns
    -------
    Tensor
        The state at each time, along a new first axis, starting with `y0`. It is a tuple or dict if `y0` is.
    """
    _note("ode")
    steps = as_count("steps", steps, 1) * _setting.get().refinement
    times = _checked_times(times)
    firsts = [x if x.is_floating_point() else x.to(times.dtype) for x in _leaves(y0, "y0")]

    def slopes(t: Tensor, y: Tensors, size: Tensor | None = None, along: Tensors | None = None) -> Tensors:
        y = [a + size * b for a, b in zip(y, along)] if along and size is not None else y
        found = _leaves(f(t, _like(y0, iter(y))), "The result of f")
        if _shapes(found) != _shapes(y):
            raise InputError(
                f"f(t, y) must return the shape of y, {_shapes(y)}, but it returned {_shapes(found)}."
            )
        return found

    def runge_kutta(size: Tensor, y: Tensors, t: Tensor) -> tuple[Tensors, None]:
        half = size / 2
        k1 = slopes(t, y)
        k2 = slopes(t + half, y, half, k1)
        k3 = slopes(t + half, y, half, k2)
        k4 = slopes(t + size, y, size, k3)
        return [x + size / 6 * (a + 2 * (b + c) + d) for x, a, b, c, d in zip(y, k1, k2, k3, k4)], None

    def interval(y: Tensors, span: tuple[Tensor, Tensor]) -> tuple[Tensors, Tensors]:
        start, size = span
        y, _ = scan(functools.partial(runge_kutta, size), y, start + size * torch.arange(steps))
        return y, y

    later = (
        scan(interval, firsts, (times[:-1], times.diff() / steps))[1]
        if len(times) > 1
        else [x[None][:0] for x in firsts]
    )
    return _like(y0, (torch.cat([first[None], rest]) for first, rest in zip(firsts, later)))


def _checked_times(times: Any) -> Tensor:
    leaves = _leaves(np.asarray(times) if isinstance(times, list | tuple | range) else times, "times")
    if len(leaves) != 1 or leaves[0].ndim != 1 or len(leaves[0]) == 0:
        raise InputError(f"times must be a vector of one or more times; got the shape {_shapes(leaves)}.")
    times = leaves[0] if leaves[0].is_floating_point() else leaves[0].to(torch.get_default_dtype())
    tracer = current_tracer()
    with unwatched(), untraced():
        is_fixed = not (times.requires_grad or is_in_transform() or (tracer and tracer.varies(times)))
        if is_fixed and len(wrong := (~(times.diff() >= 0)).nonzero()):
            i = int(wrong[0])
            raise InputError(
                f"times must be in increasing order, but times[{i + 1}] is {times[i + 1]:g}, after "
                f"{times[i]:g}. Sort the data by time."
            )
    return times


def _in_torch(
    step: Step, carried: Tensors, inputs: Tensors, count: int, most: int
) -> tuple[Tensors, Tensors]:
    steps: list[Tensors] = []
    for t in range(min(count, most)):
        carried, outputs = step(carried, [rows[t] for rows in inputs])
        if steps and _shapes(outputs) != _shapes(steps[0]):
            raise InputError(
                f"The y of a scan had the shape {_shapes(steps[0])}, and then {_shapes(outputs)}."
            )
        steps.append(outputs)
    stacked = [torch.stack(rows) for rows in zip(*steps)]
    if most < count:
        stacked = [torch.cat([rows, rows[-1].expand(count - most, *rows.shape[1:])]) for rows in stacked]
    return carried, stacked


def _compiled(step: Step, firsts: Tensors, inputs: Tensors) -> tuple[Tensors, Tensors]:
    tracer = current_tracer()
    assert tracer is not None
    is_nested = _setting.get().is_nested
    has_breach: Tensors = []

    def body(carried: Tensors, rows: Tensors) -> tuple[Tensors, Tensors]:
        with breaches_apart() as breaches, running_scans(is_nested=True):
            carried, outputs = step(carried, rows)
        has_breach[:] = breaches
        return carried, [*outputs, *breaches]

    carried, outputs = trace_scan(tracer, body, firsts, inputs)
    for _ in has_breach:
        add_breach(outputs.pop().any())
    if not is_nested and not _last_step_agrees(step, carried, inputs, outputs):
        tracer.give_up(
            CompilationError("The step of a scan does not do the same each time that it is called.")
        )
    return [rows[-1] for rows in carried], outputs


def _last_step_agrees(step: Step, carried: Tensors, inputs: Tensors, outputs: Tensors) -> bool:
    """Whether torch gives what the loop did. It does not if the step keeps a counter, say."""
    with untraced(), breaches_apart(), running_scans(manner="plain"):
        found = step([rows[-2].clone() for rows in carried], [rows[-1].clone() for rows in inputs])
        with unwatched():
            pairs = zip((*found[0], *found[1]), (*carried, *outputs))
            return all(_are_close(one.numpy(force=True), rows[-1].numpy(force=True)) for one, rows in pairs)


def _are_close(a: np.ndarray, b: np.ndarray) -> bool:
    is_finite = np.isfinite(a) & np.isfinite(b)
    return np.allclose(
        a[is_finite], b[is_finite], _AGREEMENT, _AGREEMENT * np.abs(a[is_finite]).max(initial=1e-6)
    )


def _next_carry(template: Any, carried: Tensors, returned: Any) -> Tensors:
    leaves = _leaves(_in_order_of(template, returned), "The carry")
    if _shapes(leaves) != _shapes(carried):
        raise InputError(
            f"The carry of a scan must keep its shape, but a step took {_shapes(carried)} and returned "
            f"{_shapes(leaves)}. Give the first carry the shape of the later ones."
        )
    for old, new in zip(carried, leaves):
        if old.dtype != new.dtype and not old.is_floating_point():
            raise InputError(
                f"The carry of a scan must keep its type, but a step took {old.dtype} and returned "
                f"{new.dtype}. Give the first carry the type of the later ones."
            )
    return [new if new.is_floating_point() else new.to(old.dtype) for old, new in zip(carried, leaves)]


def _in_order_of(template: Any, tree: Any) -> Any:
    """The tree, with the keys of its dicts in the order of the template's."""
    if isinstance(template, Mapping):
        if not isinstance(tree, Mapping) or tree.keys() != template.keys():
            raise InputError(f"The carry of a scan must keep its keys, {list(template)}.")
        return [_in_order_of(item, tree[key]) for key, item in template.items()]
    if isinstance(template, tuple | list) and isinstance(tree, tuple | list) and len(template) == len(tree):
        return [*map(_in_order_of, template, tree)]
    return tree


def _length(inputs: Tensors, length: int | None) -> int:
    if any(rows.ndim == 0 for rows in inputs):
        raise InputError(
            "Each of xs needs a first axis, with a row for each step. A list counts as several inputs."
        )
    lengths = [*map(len, inputs), *([] if length is None else [as_count("length", length, 1)])]
    if len(set(lengths)) > 1:
        raise InputError(f"The inputs of a scan must have one length, but they have the lengths {lengths}.")
    if not lengths or lengths[0] == 0:
        raise InputError("A scan needs at least one step. Give it xs with one or more rows, or a length=.")
    return lengths[0]


def _shapes(leaves: Sequence[Tensor]) -> object:
    shapes = [tuple(leaf.shape) for leaf in leaves]
    return shapes[0] if len(shapes) == 1 else shapes


def _leaves(tree: Any, what: str) -> Tensors:
    """The tensors in a nest of tuples, lists and dicts. A Python number counts as a float."""
    if tree is None:
        return []
    if isinstance(tree, Mapping | tuple | list):
        return [
            x for item in (tree.values() if isinstance(tree, Mapping) else tree) for x in _leaves(item, what)
        ]
    if isinstance(tree, numbers.Real):
        return [torch.tensor(tree if isinstance(tree, bool) else float(tree))]
    if not isinstance(tree, Tensor):
        if (array := np.array(tree)).dtype.kind not in "biuf":
            raise InputError(
                f"{what} must be made of tensors, in tuples or dicts; got {type(tree).__name__}."
            )
        tree = torch.as_tensor(array)
    is_narrow = tree.is_floating_point() and tree.dtype != torch.float64 == torch.get_default_dtype()
    return [tree.double() if is_narrow else tree]


def _like(tree: Any, leaves: Iterator[Tensor]) -> Any:
    """A nest like `tree`, of the next leaves."""
    if isinstance(tree, Mapping):
        return {key: _like(item, leaves) for key, item in tree.items()}
    if isinstance(tree, tuple | list):
        items = [_like(item, leaves) for item in tree]
        return type(tree)(*items) if hasattr(tree, "_fields") else type(tree)(items)
    return None if tree is None else next(leaves)
