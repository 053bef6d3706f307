"""Parameters with supports, read off a starting point and handed to a torch function."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager

import attrs
import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints
from torch.distributions.constraints import Constraint

from pdmp._utils.arrays import Floats
from pdmp.compiler.graph.from_torch.function import assume
from pdmp.density.layout import Layout, Parameter, flat_labels, show
from pdmp.errors import InputError, LimitError
from pdmp.frontends.torch.context import torch_context
from pdmp.frontends.torch.data.reading import as_array
from pdmp.frontends.torch.edges.edge import attach
from pdmp.frontends.torch.edges.exact import ExactEdges
from pdmp.frontends.torch.supports.bijection_choice import bijection_for
from pdmp.frontends.torch.supports.bijections import Bijection, Circle, Identity, Rounded
from pdmp.frontends.torch.supports.constraints import bounds_of, innermost, is_order, mark_ordered
from pdmp.table import subscript

MAX_DIMENSION = 100_000
_ROUND_TRIP_TOLERANCE = 1e-6  # admits a simplex or a correlation factor that was rounded to float32

Support = Mapping[str, Constraint] | Constraint | None
Values = Tensor | dict[str, Tensor]


@attrs.frozen(eq=False, kw_only=True)
class TorchParameter(Parameter):
    """A parameter with a support of torch's, and the map onto it."""

    bijection: Bijection
    support: Constraint

    def constrain(self, free: Floats) -> Floats:
        with torch_context():
            return self.bijection.forward(torch.from_numpy(free))[0].numpy()

    def unconstrain(self, value: Floats, what: str) -> Floats:
        with torch_context():
            return _unconstrain(self.name, value, self.support, self.bijection, what)


@attrs.frozen(eq=False)
class TorchLayout(Layout):
    """A layout that also cuts tensors. The user's function takes a dict if it is `named`, else one tensor."""

    parameters: tuple[TorchParameter, ...]
    named: bool

    def exact_edges(self) -> AbstractContextManager[object]:
        """The context in which a function of the unpacked values takes exact logarithms of them."""
        has_edges = any(parameter.bijection.has_edges for parameter in self.parameters)
        return ExactEdges() if has_edges else contextlib.nullcontext()

    def split(self, z: Tensor) -> list[Tensor]:
        """Cut a flat vector into one unconstrained piece for each parameter, in few operations."""
        if len(self.parameters) == 1 and z.shape == self.parameters[0].free_shape:
            return [z]
        pieces = []
        for parameter in self.parameters:
            piece = z[parameter.span] if parameter.free_shape else z[parameter.span.start]
            pieces.append(piece.reshape(parameter.free_shape) if len(parameter.free_shape) > 1 else piece)
        return pieces

    def unpack(self, pieces: Sequence[Tensor]) -> tuple[Values, Tensor | None]:
        """Return what the user's function takes, and the log Jacobian (None stands for zero)."""
        values = {}
        total = None
        for parameter, piece in zip(self.parameters, pieces):
            values[parameter.name], terms = parameter.bijection.forward(piece)
            attach(values[parameter.name], parameter.bijection.edges(piece))
            if is_order(innermost(parameter.support)):
                mark_ordered(values[parameter.name])
            if parameter.constrained:
                assume(values[parameter.name], parameter.low, parameter.high)
            if terms is not None:
                term = terms.sum() if terms.ndim else terms
                total = term if total is None else total + term
        return (values if self.named else values["x"]), total

    def support_hint(self, name: str, constraint: str = "constraints.positive") -> str:
        """Spell the argument that would give a parameter a support."""
        return f'support={{"{name}": {constraint}}}' if self.named else f"support={constraint}"


def check_support(support: object) -> None:
    """Refuse a `support` argument that is not made of constraints."""
    if support is None:
        return
    supports = support if isinstance(support, Mapping) else {"x": support}
    for name, constraint in supports.items():
        if not isinstance(constraint, Constraint):
            raise InputError(
                f"The support of '{name}' is {constraint!r}, which is not a constraint. Use one from "
                "torch.distributions.constraints, such as constraints.positive or constraints.interval(0, 5)."
            )


def lay_out(x0: object, support: Support) -> tuple[TorchLayout, Floats]:
    """Read the parameters off a starting point, and return their layout and the unconstrained start."""
    if x0 is None:
        raise InputError("This target needs a starting point. Pass x0, a vector or a dict of arrays.")
    named = isinstance(x0, Mapping)
    if named and isinstance(support, Constraint):
        raise InputError(
            "x0 is a dict, so support must be one too, with a constraint for each parameter that has one, "
            f'such as {{"name": {support}}}.'
        )
    supports = {"x": support} if isinstance(support, Constraint) else dict(support or {})
    given = x0 if isinstance(x0, Mapping) else {"x": x0}
    starts = {name: _read_start(name, value) for name, value in given.items()}
    if unknown := [name for name in supports if name not in starts]:
        has = f"has only {', '.join(map(repr, starts))}" if named else "is a flat vector, named 'x'"
        raise InputError(
            f"support names {unknown[0]!r}, but x0 {has}. Correct the name, or give x0 as a dict with a "
            "starting value for it."
        )
    if not named:
        starts["x"] = np.atleast_1d(starts["x"])
        if starts["x"].ndim > 1 and all(constraint.event_dim < 2 for constraint in supports.values()):
            raise InputError(
                f"x0 has shape {starts['x'].shape}, but must be a flat vector. For parameters of other "
                "shapes, pass a dict of arrays."
            )
    parameters = []
    pieces = []
    dimension = 0
    for name, value in starts.items():
        constraint = supports.get(name, constraints.real)
        bijection = bijection_for(name, constraint, value.shape)
        piece = _unconstrain(name, value, constraint, bijection)
        span = slice(dimension, dimension + piece.size)
        low, high = bounds_of(constraint, value.shape)
        parameters.append(
            TorchParameter(
                name=name,
                span=span,
                free_shape=piece.shape,
                constrained=not isinstance(bijection, Identity),
                bounded=bijection.bounded,
                is_circular=isinstance(bijection, Circle),
                is_discrete=isinstance(bijection, Rounded),
                low=low,
                high=high,
                element_labels=flat_labels(given[name]) if piece.size == value.size else (),
                bijection=bijection,
                support=constraint,
            )
        )
        pieces.append(piece.ravel())
        dimension += piece.size
    if dimension == 0:
        raise InputError("x0 is empty: there is nothing to sample. Give at least one free parameter.")
    if dimension > MAX_DIMENSION:
        raise LimitError(
            f"The model has {dimension:,} coordinates, and the limit is {MAX_DIMENSION:,}. If x0 holds data, "
            "pass them in args= instead."
        )
    return TorchLayout(tuple(parameters), named), np.concatenate(pieces)


def _read_start(name: object, value: object) -> Floats:
    if not isinstance(name, str):
        raise InputError(f"The keys of x0 name parameters, so they must be strings, not {name!r}.")
    start = as_array(value, f"The start of '{name}' in x0").astype(np.float64)
    if not np.isfinite(start).all():
        index = tuple(np.argwhere(~np.isfinite(start))[0])
        raise InputError(f"x0 must be finite, but '{name}{subscript(index)}' starts at {start[index]}.")
    return start


def _unconstrain(
    name: str, value: Floats, constraint: Constraint, bijection: Bijection, what: str = "The start"
) -> Floats:
    """The unconstrained coordinates of a starting value, which must be strictly inside its support."""
    tensor = torch.from_numpy(value)
    try:
        piece = bijection.inverse(tensor)
        back = bijection.forward(piece)[0]
    except torch.linalg.LinAlgError:
        piece = back = torch.tensor(math.nan)
    if isinstance(bijection, Circle):  # a start may be any number of turns away
        return piece.numpy()
    # The round trip judges the start in float64, whatever the types of the constraint's bounds.
    if not piece.isfinite().all():
        place = "on the edge of" if piece.isinf().any() else "outside"
    elif not torch.allclose(back, tensor, rtol=_ROUND_TRIP_TOLERANCE, atol=_ROUND_TRIP_TOLERANCE):
        place = "outside"
    else:
        return piece.numpy()
    raise InputError(
        f"{what} {name} = {show(value)} is {place} the support of '{name}', {constraint}. "
        "Start strictly inside it."
    )
