"""A torch function as something to trace, and what its code may tell the tracer."""

import contextlib
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from typing import TypeVar

import attrs
import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from pdmp._utils.arrays import Floats
from pdmp._utils.torch_internals import missing_part, untraced, unwatched
from pdmp.compiler.graph import build
from pdmp.compiler.graph.from_torch.calls import Value
from pdmp.compiler.graph.from_torch.escapes import EscapeGuard
from pdmp.compiler.graph.from_torch.extremes import IndexedExtremes
from pdmp.compiler.graph.from_torch.scans import with_every_step
from pdmp.compiler.graph.from_torch.steps import steps_of
from pdmp.compiler.graph.from_torch.tensor_storages import tensors_in
from pdmp.compiler.graph.from_torch.tracer import Tracer
from pdmp.compiler.graph.ir import Array, Graph, Unsupported, current_graph, make, scalar
from pdmp.compiler.graph.traced import Assumption, Claim, Function, Traced
from pdmp.errors import CompilationError, PDMPError, PDMPWarning

T = TypeVar("T")

_tracer: ContextVar[Tracer | None] = ContextVar("tracer", default=None)


@attrs.frozen(eq=False)
class TorchFunction(Function):
    """A function from one float64 tensor with one axis to another.

    Attributes
    ----------
    is_strict
        Whether a trace stops at the first thing that cannot be compiled.
    """

    function: Callable[[Tensor], Tensor]
    is_strict: bool = True
    is_for_enclosure: bool = False
    # A graph that holds everywhere need never be traced again.
    _whole: list[Traced] = attrs.field(factory=list, init=False, repr=False)

    def __call__(self, point: Floats) -> Floats:
        return self.function(torch.tensor(point, dtype=torch.float64)).detach().numpy()

    def write(self, point: Floats, out: Floats) -> None:
        try:
            out[:] = self(point)
        except torch.linalg.LinAlgError:
            out[:] = np.nan

    def for_enclosure(self) -> Function:
        return attrs.evolve(self, is_for_enclosure=True, is_strict=True)

    def trace(self, point: Floats) -> Traced:
        if not self._whole:
            tracer = Tracer(self.is_strict, point)
            token = _tracer.set(tracer)
            try:
                with Graph(build.apply, is_for_enclosure=self.is_for_enclosure).current():
                    traced = self._record(tracer, point)
            finally:
                _tracer.reset(token)
                tracer.calls.forget()
            if traced.refusal is not None:
                return traced
            self._whole.append(traced)
        return attrs.evolve(self._whole[0], graph=self._whole[0].graph.fork())

    def _record(self, tracer: Tracer, point: Floats) -> Traced:
        graph = current_graph()
        x = torch.tensor(point, dtype=torch.float64)
        tracer.storages.write(x, make("input", "f", (len(point),)))
        try:
            if lack := missing_part():
                tracer.give_up(lack)
            extremes = IndexedExtremes() if self.is_for_enclosure else contextlib.nullcontext()
            with EscapeGuard(tracer), tracer, extremes:
                result = self.function(x)
        except Exception as error:
            if isinstance(error, PDMPError | PDMPWarning | MemoryError) and error is not tracer.refusal:
                raise
            failure = CompilationError(f"The function raised {error!r} while it was being traced.")
            failure.__cause__ = error
            return Traced(graph, None, tracer.refusal or failure)
        if not isinstance(result, Tensor) or result.ndim != 1 or result.dtype != torch.float64:
            # The function may have caught the refusal, and gone on by another route.
            wrong = CompilationError("A function to compile must return a float64 tensor with one axis.")
            return Traced(graph, None, tracer.refusal or wrong)
        graph.is_limited = False  # the limit is on the function, and not on the passes
        traced = Traced(
            graph=graph,
            result=tracer.storages.read(result),
            refusal=tracer.refusal,
            sources=tuple(tracer.sources),
            steps=tuple(step for call in tracer.calls.made for step in steps_of(call)),
            assumptions=tuple(tracer.assumptions),
            claims=tuple(tracer.claims),
            branches=tracer.calls.branches,
            decisions=tracer.calls.decisions(),
            operators=tracer.operators,
        )
        return with_every_step(traced, tracer.scans) if tracer.scans else traced


def current_tracer() -> Tracer | None:
    return _tracer.get()


def is_tracing() -> bool:
    """Whether this code runs in a trace."""
    return _tracer.get() is not None


def is_refused() -> bool:
    """Whether this code runs in a trace that will not be compiled, and so needs no derivatives."""
    return (tracer := _tracer.get()) is not None and tracer.refusal is not None


def with_steps(function: Callable[[], T]) -> T:
    """Call a function whose comparisons and roundings are steps."""
    if (tracer := _tracer.get()) is None:
        return function()
    with tracer.calls.noting(True):
        result = function()
    with unwatched():
        tracer.calls.hand_over([*tensors_in(result)])
    return result


def without_steps() -> contextlib.AbstractContextManager[None]:
    """Within such a call, a context for code that is known to be continuous."""
    return contextlib.nullcontext() if (tracer := _tracer.get()) is None else tracer.calls.noting(False)


def assume(tensor: Tensor, low: ArrayLike, high: ArrayLike) -> None:
    """Say that a tensor is within these bounds wherever the argument is."""
    if (tracer := _tracer.get()) is not None:
        with unwatched(), untraced(), contextlib.suppress(Unsupported):
            tracer.assumptions.append(Assumption(tracer.storages.read(tensor), low, high))


def assume_stepped(tensor: Tensor) -> None:
    """Say that no flow changes a tensor, so that to compare or to round it makes no surface."""
    if (tracer := _tracer.get()) is not None:
        tracer.calls.adopt(tensor, Value(is_stepped=True, has_plateau=True))


def claim(key: Hashable, below: Tensor | float, above: Tensor | float, even_of_data: bool = False) -> None:
    """Say that the function is right only where `below <= above`. Constants count only if `even_of_data`."""
    if (tracer := _tracer.get()) is None:
        return

    def read(side: Tensor | float) -> Array:
        return (
            build.cast(tracer.storages.read(side), "f") if isinstance(side, Tensor) else scalar(float(side))
        )

    with unwatched(), untraced(), contextlib.suppress(Unsupported):
        if even_of_data or any(map(tracer.varies, tensors_in([below, above]))):
            tracer.claims.append(Claim(key, read(above), read(below)))
