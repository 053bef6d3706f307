"""A torch function as a density."""

import contextlib
import functools
import numbers
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, Self

import attrs
import numpy as np
import torch
from torch import Tensor

from pdmp._utils.arrays import Floats
from pdmp.compiler.graph.from_torch.function import (
    TorchFunction,
    claim,
    current_tracer,
    is_refused,
    is_tracing,
    with_steps,
)
from pdmp.compiler.graph.from_torch.scans import differentiated
from pdmp.compiler.graph.interpreter import Interpreter
from pdmp.compiler.graph.traced import Function
from pdmp.density.base import Density, Fingerprint
from pdmp.density.interpreted import Interpreted
from pdmp.density.selection import Selection
from pdmp.errors import TargetError
from pdmp.frontends.torch.conditions import Condition, Enforcement
from pdmp.frontends.torch.context import torch_context
from pdmp.frontends.torch.data.hashes import ReachedData
from pdmp.frontends.torch.edges.exact import ExactEdges
from pdmp.frontends.torch.parameters import TorchLayout, Values
from pdmp.frontends.torch.promotion import Guard
from pdmp.frontends.torch.scan import Manner, running_scans
from pdmp.frontends.torch.singularities import FixedSingularities
from pdmp.frontends.torch.slabs import WithSlabs


@attrs.frozen(eq=False, slots=False)
class Model(Density):
    """The density of a torch function. `Target.bind` makes and checks one.

    Attributes
    ----------
    function, args
        The user's function, and what it takes after the parameters.
    guard
        Makes the context in which one call of the user's function runs.
    validate, jacobian
        Whether distributions check their arguments, and whether U includes the Jacobian. The checks vary
        these; a sampler never does.
    takes_no_support
        Whether its supports come from its priors, as in Pyro, so that no advice should mention `support=`.
    hazards
        As in `Observations`. Until the function has been watched, it is taken to have a link or a cdf.
    has_singularities
        Whether some elements of its arithmetic stay at zero or infinity, and must pass no gradient.
    trusts_graph
        Whether its graph has been seen to give the same results as the function.
    scans, refinement
        How `scan` runs, and the factor on the steps of `odeint`. With compiled scans the graph gives all
        results, since torch would take each step in turn.
    """

    layout: TorchLayout
    start: Floats
    function: Callable[..., object]
    args: tuple[object, ...] = ()
    guard: Guard = contextlib.nullcontext
    validate: bool = False
    jacobian: bool = True
    takes_no_support: bool = attrs.field(default=False, kw_only=True)
    hazards: frozenset[str] = attrs.field(default=frozenset({"tail"}), kw_only=True)
    has_singularities: bool = attrs.field(default=False, kw_only=True)
    trusts_graph: bool = attrs.field(default=False, kw_only=True)
    scans: Manner = attrs.field(default="plain", kw_only=True)
    refinement: int = attrs.field(default=1, kw_only=True)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in ("_graph", "_interpreter")}

    def graph(self) -> Function:
        return self._graph

    @functools.cached_property
    def _graph(self) -> Function:
        # Of a copy, so that no cycle keeps the data alive. It goes on past a refusal, to find every step.
        return TorchFunction(attrs.evolve(self).value_and_gradient, is_strict=False)

    def with_same_trace(self, **changes: Any) -> Self:
        """The model with changes that leave its graph as it is, so that it need not be traced again."""
        changed = attrs.evolve(self, **changes)
        vars(changed)["_graph"] = self._graph
        return changed

    @functools.cached_property
    def selection(self) -> Selection | None:
        has_slabs = isinstance(self.function, WithSlabs)
        return self.function.selection(self.layout, self.dimension) if has_slabs else None  # type: ignore[attr-defined]

    def parts(self) -> Iterator[Function]:
        """Functions that can each be traced in little memory, and that have all of the model's steps."""
        yield self.graph()

    def interpreted(self) -> Interpreted | None:
        """What the checks may evaluate in its place."""
        return Interpreted.of(self) if self.trusts_graph else None

    def fingerprint(self) -> Fingerprint:
        return ReachedData({"the potential": self.function}, {"args": self.args})

    def without_jacobian(self) -> Self:
        return attrs.evolve(self, jacobian=False)

    def torch_context(self) -> AbstractContextManager[None]:
        """Turn autograd and float64 on, and validation off, until the context ends."""
        return torch_context(self.validate)

    def value_and_gradient(self, z: Tensor) -> Tensor:
        """Return [gradient..., U] at z. It adds no branch on values to the user's function."""
        if self.scans == "compiled" and not is_tracing():
            return torch.from_numpy(self._interpreter(z.numpy(force=True))[0])
        with self.torch_context(), running_scans(manner=self.scans, refinement=self.refinement):
            return self._whole(z)

    @functools.cached_property
    def _interpreter(self) -> Interpreter:
        return Interpreter([self._graph.trace(self.start).whole()])

    def _whole(self, z: Tensor) -> Tensor:
        return self._differentiate(z, self._potential)

    def evaluate(self, x: Floats, out: Floats) -> None:
        """Write the gradient at x into out[:d] and U into out[d]. Any thread may call it."""
        try:
            out[: len(x) + 1] = self.value_and_gradient(torch.from_numpy(np.array(x, np.float64))).numpy()
        except torch.linalg.LinAlgError:
            out[: len(x) + 1] = np.nan

    def range_advice(self, name: str, constraint: str = "constraints.positive") -> str:
        """Say how to give a parameter a range, in words that continue a sentence."""
        if self.takes_no_support:
            return f"give the site '{name}' a prior whose support is {constraint}"
        return f"pass {self.layout.support_hint(name, constraint)}"

    def locate_failure(self, z: Floats) -> str:
        """Return a sentence on which row of the data is not finite at z, or nothing."""
        return ""

    def _call(self, function: Callable[..., object], *args: object) -> object:
        """Call one of the user's functions, whose result is infinite outside its distributions' domains."""
        return with_steps(functools.partial(self._call_enforcing, function, *args))

    def _call_enforcing(self, function: Callable[..., object], *args: object) -> object:
        if self.validate or not (self.boundary.conditions or self.boundary.branches or is_tracing()):
            with self._arithmetic():
                return function(*args)
        enforcement = Enforcement(self._enforces)
        with enforcement.active(), self._arithmetic():
            returned = function(*args)
        return enforcement.finish(returned) if isinstance(returned, Tensor) else returned

    @contextlib.contextmanager
    def _arithmetic(self) -> Iterator[None]:
        """The modes that the function needs. The last sees its calls first."""
        edges = ExactEdges() if "tail" in self.hazards else self.layout.exact_edges()
        singularities = FixedSingularities() if self.has_singularities else contextlib.nullcontext()
        with edges, singularities, self.guard():
            yield

    def _enforces(self, condition: Condition) -> bool:
        """Whether to enforce a condition. A trace takes note of it in either case."""
        for below, above in ((condition.lower, condition.tensor), (condition.tensor, condition.upper)):
            if below is not None and above is not None:
                claim(condition.key, below, above, even_of_data=condition.is_in_mixture)
        return self.boundary.enforces(condition.key)

    def _potential(self, values: Values, log_jacobian: Tensor | None) -> Tensor:
        returned = self._call(self.function, values, *self.args)
        value = _as_scalar(returned, "prior" if self.rows else "potential")
        return value if log_jacobian is None else value - log_jacobian

    def _differentiate(self, z: Tensor, potential: Callable[[Values, Tensor | None], Tensor]) -> Tensor:
        # With each piece a leaf, the gradient is one concatenation and not a sum of padded vectors.
        z = z.clone() if z.is_inference() else z
        pieces = [piece.detach().requires_grad_() for piece in self.layout.split(z)]
        values, log_jacobian = self.layout.unpack(pieces)
        value = potential(values, log_jacobian if self.jacobian else None)
        if (tracer := current_tracer()) and tracer.scans:
            return differentiated(tracer, value, z)
        gradients: Sequence[Tensor | None] = [None] * len(pieces)
        if value.requires_grad and not is_refused():
            gradients = torch.autograd.grad(value, pieces, allow_unused=True)
        parts = [
            torch.zeros(piece.numel()) if gradient is None else gradient.flatten()
            for piece, gradient in zip(pieces, gradients)
        ]
        return torch.cat([*parts, value.detach().flatten()])


def _as_scalar(value: object, what: str) -> Tensor:
    if isinstance(value, numbers.Real | np.ndarray):
        # A constant is right for a flat density on a bounded support. The checks refuse any other use.
        value = torch.tensor(value)
    if not isinstance(value, Tensor):
        raise TargetError(f"The {what} must return a scalar tensor, but it returned {type(value).__name__}.")
    if value.numel() != 1:
        raise TargetError(
            f"The {what} must return a scalar, but it returned shape {tuple(value.shape)}. "
            "Add up its terms with .sum(). For a function with a value for each row of the data, use "
            "pdmp.DataTarget(f, data), or pdmp.DataTarget.from_log_density(f, data=...)."
        )
    if value.is_complex():
        raise TargetError(f"The {what} must return a real scalar, but it returned {value.dtype}.")
    return (value.reshape(()) if value.ndim else value).double()
