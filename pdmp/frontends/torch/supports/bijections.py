"""Maps from unconstrained coordinates onto the supports of parameters.

Torch's own transforms clamp their values, which bends the density in the tails, and some differentiate
through `cumprod`, whose gradient branches on values and cannot be traced. They serve for rarer supports.
"""

import abc
import math
from typing import ClassVar

import attrs
import torch
from torch import Tensor
from torch.distributions import Transform
from torch.distributions.transforms import CorrCholeskyTransform
from torch.nn.functional import logsigmoid

from pdmp.compiler.graph.from_torch.function import assume, assume_stepped, without_steps
from pdmp.density.circles import ring_log_density
from pdmp.frontends.torch.edges.edge import (
    ABOVE_ZERO,
    BELOW_ONE,
    Deferred,
    Edge,
    Edges,
    Side,
    attach,
    rearranged,
)
from pdmp.frontends.torch.supports.constraints import Shape

_LARGE_SHARE = 0.75  # well above a half, so that rounding cannot give a simplex two such shares


class Bijection(abc.ABC):
    """A smooth one-to-one map from real arrays onto a support. Leading axes are batch axes."""

    bounded: ClassVar[bool] = False
    """Whether the support has finite volume, so that a flat density on it is proper."""

    has_edges: ClassVar[bool] = False
    """Whether `edges` may give any."""

    @abc.abstractmethod
    def forward(self, z: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the value, and terms that sum to the log Jacobian (None stands for zero)."""

    @abc.abstractmethod
    def inverse(self, value: Tensor) -> Tensor:
        """Return the coordinates of a value. They are not finite on the edge of the support."""

    def free_shape(self, shape: Shape) -> Shape:
        """Return the shape of the coordinates of a value of this shape."""
        return shape

    def edges(self, z: Tensor) -> Edges:
        """Return the exact distances of the value from its bounds."""
        return {}


class Identity(Bijection):
    """The real line."""

    def forward(self, z: Tensor) -> tuple[Tensor, None]:
        return z, None

    def inverse(self, value: Tensor) -> Tensor:
        return value


class Folded(Bijection):
    """|z|, with a slope of one at zero. It is one-to-one where z is not negative."""

    def forward(self, z: Tensor) -> tuple[Tensor, None]:
        return 2 * z.clamp(min=0) - z, None

    def inverse(self, value: Tensor) -> Tensor:
        return value


@attrs.frozen(eq=False)
class Rounded(Bijection):
    """The nearest whole number within the bounds, so that a check may try any point. It has no gradient."""

    lower: Tensor
    upper: Tensor

    def forward(self, z: Tensor) -> tuple[Tensor, None]:
        value = z.detach().round().clamp(self.lower, self.upper)
        assume_stepped(value)
        return value, None

    def inverse(self, value: Tensor) -> Tensor:
        return value


@attrs.frozen(eq=False)
class HalfLine(Bijection):
    """bound + exp(z) above a bound, and bound - exp(z) below it. None stands for a lower bound of zero."""

    bound: Tensor | None
    above: bool = True
    side: Side | None = attrs.field(init=False)
    has_edges = True

    @side.default
    def _find_side(self) -> Side | None:
        return ABOVE_ZERO if self.bound is None else _side(self.bound, 1 if self.above else -1)

    def edges(self, z: Tensor) -> Edges:
        return {self.side: Edge.of_log(Deferred(torch.clone, z))} if self.side else {}

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        if self.bound is None:
            return z.exp(), z
        return (self.bound + z.exp() if self.above else self.bound - z.exp()), z

    def inverse(self, value: Tensor) -> Tensor:
        gap = value if self.bound is None else value - self.bound
        return (gap if self.above else -gap).log()


@attrs.frozen(eq=False)
class Interval(Bijection):
    """lower + (upper - lower) sigmoid(z). None stands for the unit interval."""

    bounds: tuple[Tensor, Tensor] | None
    sides: tuple[Side | None, Side | None] = attrs.field(init=False)
    bounded = True
    has_edges = True

    @sides.default
    def _find_sides(self) -> tuple[Side | None, Side | None]:
        if self.bounds is None:
            return ABOVE_ZERO, BELOW_ONE
        return _side(self.bounds[0], 1), _side(self.bounds[1], -1)

    def edges(self, z: Tensor) -> Edges:
        found = {}
        for side, logit in zip(self.sides, (z, Deferred(torch.neg, z))):
            if side is not None:
                edge = Edge(Deferred(torch.sigmoid, logit), Deferred(logsigmoid, logit))
                found[side] = edge if self.bounds is None else edge.scaled(self.bounds[1] - self.bounds[0])
        return found

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        share = z.sigmoid()
        log_slope = 2.0 * logsigmoid(z) - z
        if self.bounds is None:
            return share, log_slope
        lower, upper = self.bounds
        return lower + (upper - lower) * share, log_slope + (upper - lower).log()

    def inverse(self, value: Tensor) -> Tensor:
        lower, upper = self.bounds or (0.0, 1.0)
        return (value - lower).log() - (upper - value).log()


class Circle(Bijection):
    """The direction of a point in the plane, so that there is no cut to cross.

    The radius is an auxiliary variable, independent of the angle. Its density stands in for the Jacobian,
    and keeps the particle on a ring, away from the origin.
    """

    bounded = True

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        x, y = z.unbind(-1)
        squared_radius = x * x + y * y
        return torch.atan2(y, x), ring_log_density(squared_radius, squared_radius.log())

    def inverse(self, value: Tensor) -> Tensor:
        return torch.stack([value.cos(), value.sin()], -1)

    def free_shape(self, shape: Shape) -> Shape:
        return (*shape, 2)


class Sphere(Bijection):
    """The direction of a vector. Its length is an auxiliary variable, as the radius of a `Circle` is."""

    bounded = True

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        squared_radius = (z * z).sum(-1)
        log_square = squared_radius.log()
        # With the volume of its shell, the radius then has its mode at one in any dimension.
        log_density = ring_log_density(squared_radius, log_square) - 0.5 * (z.shape[-1] - 1) * squared_radius
        return z / squared_radius.sqrt().unsqueeze(-1), log_density

    def inverse(self, value: Tensor) -> Tensor:
        return value


@attrs.frozen
class Increasing(Bijection):
    """Running sums of exp(z). The first element stays as it is unless it must be positive."""

    positive: bool

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        if self.positive:
            return z.exp().cumsum(-1), z
        log_gaps = z[..., 1:]
        return torch.cat([z[..., :1], log_gaps.exp()], -1).cumsum(-1), log_gaps

    def inverse(self, value: Tensor) -> Tensor:
        first = value[..., :1]
        return torch.cat([first.log() if self.positive else first, value.diff().log()], -1)


class Simplex(Bijection):
    """Stick breaking, in logarithms. The origin maps to equal shares."""

    bounded = True
    has_edges = True

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        log_value = self._log_value(z)
        return log_value.exp(), log_value

    def edges(self, z: Tensor) -> Edges:
        if z.shape[-1] == 0:
            return {}
        log_value = Deferred(self._log_value, z)
        log_rest = Deferred(self._log_rest, log_value)
        return {ABOVE_ZERO: Edge.of_log(log_value), BELOW_ONE: Edge.of_log(log_rest)}

    @staticmethod
    def _log_rest(log_value: Tensor) -> Tensor:
        """log(1 - x). At most one share is near one, and its rest is the sum of the others."""
        with without_steps():
            is_large = log_value > math.log(_LARGE_SHARE)
            small = torch.where(is_large, -math.inf, log_value)
            log_rest = torch.where(is_large, small.logsumexp(-1, keepdim=True), (-small.exp()).log1p())
        assume(log_rest, -math.inf, 0.0)
        return log_rest

    def _log_value(self, z: Tensor) -> Tensor:
        logit = z - self._offset(z.shape[-1])
        taken = logsigmoid(logit)
        zero = torch.zeros(*z.shape[:-1], 1)
        log_fraction = torch.cat([taken, zero], -1)  # the last piece takes all that is left
        log_remaining = torch.cat([zero, (taken - logit).cumsum(-1)], -1)
        log_value = log_fraction + log_remaining
        assume(log_value, -math.inf, 0.0)
        return log_value

    def inverse(self, value: Tensor) -> Tensor:
        rest = value.flip(-1).cumsum(-1).flip(-1)[..., 1:]
        return value[..., :-1].log() - rest.log() + self._offset(rest.shape[-1])

    def free_shape(self, shape: Shape) -> Shape:
        return (*shape[:-1], shape[-1] - 1)

    @staticmethod
    def _offset(breaks: int) -> Tensor:
        return torch.arange(float(breaks), 0.0, -1.0).log()


class _Triangular(Bijection):
    """A map whose coordinates fill a lower triangle, row by row."""

    def __init__(self, size: int, offset: int) -> None:
        self.rows, self.columns = torch.tril_indices(size, size, offset)
        self.identity = torch.eye(size)
        self.source = torch.zeros(size, size, dtype=torch.int64)
        self.source[self.rows, self.columns] = torch.arange(1, len(self.rows) + 1)

    def free_shape(self, shape: Shape) -> Shape:
        return (*shape[:-2], len(self.rows))

    def fill(self, z: Tensor) -> Tensor:
        padded = torch.cat([torch.zeros(*z.shape[:-1], 1), z], -1)
        return padded.index_select(-1, self.source.flatten()).reshape(*z.shape[:-1], *self.source.shape)


class CorrelationCholesky(_Triangular):
    """The Cholesky factor of a correlation matrix, whose partial correlations are tanh(z)."""

    bounded = True

    def __init__(self, size: int) -> None:
        super().__init__(size, -1)
        # An entry's sech enters its own slope twice, and that of each free entry to its right once.
        self.powers = torch.zeros(size, size)
        self.powers[self.rows, self.columns] = 1.0 + (self.rows - self.columns)

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        matrix = self.fill(z)
        log_sech = logsigmoid(2.0 * matrix) - matrix + math.log(2.0)
        remaining = (log_sech.cumsum(-1) - log_sech).exp()
        return (matrix.tanh() + self.identity) * remaining, self.powers * log_sech

    def inverse(self, value: Tensor) -> Tensor:
        return CorrCholeskyTransform().inv(value)


class Cholesky(_Triangular):
    """A lower triangle L with exp(z) on its diagonal, or the positive definite matrix L L' if `squared`."""

    def __init__(self, size: int, squared: bool) -> None:
        super().__init__(size, 0)
        self.squared = squared
        self.diagonal = (self.rows == self.columns).double()
        self.powers = self.diagonal * (size + 1 - self.rows if squared else 1)

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        factor = self.fill(z * (1.0 - self.diagonal) + (z * self.diagonal).exp() * self.diagonal)
        if self.squared:
            return factor @ factor.mT, self.powers * z + math.log(2.0) * self.diagonal
        return factor, self.powers * z

    def inverse(self, value: Tensor) -> Tensor:
        entries = (torch.linalg.cholesky(value) if self.squared else value)[..., self.rows, self.columns]
        return torch.where(self.diagonal > 0, entries.log(), entries)


@attrs.frozen(eq=False)
class Registered(Bijection):
    """Whatever bijection torch or Pyro has registered for a constraint."""

    transform: Transform

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        value = self.transform(z)
        return value, self.transform.log_abs_det_jacobian(z, value)

    def inverse(self, value: Tensor) -> Tensor:
        return self.transform.inv(value)

    def free_shape(self, shape: Shape) -> Shape:
        return tuple(self.transform.inverse_shape(shape))


@attrs.frozen(eq=False)
class Joined(Bijection):
    """A map for each slice of a value, as in `constraints.stack` and `constraints.cat`.

    Attributes
    ----------
    parts, places
        The map of each slice, and where its coordinates lie among all of them, flattened.
    axis
        The axis of the slices, counted from the end, so that batch axes do not move it.
    lengths
        The length of each slice along that axis, or None if they are stacked.
    free
        The shape of the coordinates.
    """

    parts: tuple[Bijection, ...]
    places: tuple[Tensor, ...]
    axis: int
    lengths: list[int] | None
    free: Shape

    @property
    def bounded(self) -> bool:  # type: ignore[override]
        return all(part.bounded for part in self.parts)

    @property
    def has_edges(self) -> bool:  # type: ignore[override]
        return any(part.has_edges for part in self.parts)

    def edges(self, z: Tensor) -> Edges:
        flat = z.flatten(-len(self.free))
        values = []
        for part, place in zip(self.parts, self.places):
            piece = flat[..., place]
            values.append(part.forward(piece)[0])
            attach(values[-1], part.edges(piece))
        join = torch.stack if self.lengths is None else torch.cat
        return rearranged(lambda parts: join(parts, self.axis), values)

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor | None]:
        flat = z.flatten(-len(self.free))
        values, terms = zip(*(part.forward(flat[..., place]) for part, place in zip(self.parts, self.places)))
        join = torch.stack if self.lengths is None else torch.cat
        kept = [term.flatten() for term in terms if term is not None]
        return join(values, self.axis), torch.cat(kept) if kept else None

    def inverse(self, value: Tensor) -> Tensor:
        flat = torch.zeros(math.prod(self.free))
        for part, place, piece in zip(self.parts, self.places, slices(value, self.axis, self.lengths)):
            flat[place] = part.inverse(piece)
        return flat.reshape(self.free)

    def free_shape(self, shape: Shape) -> Shape:
        return self.free


def _side(bound: Tensor, sign: int) -> Side | None:
    """The side of a bound, if that is one number for all elements."""
    numbers = bound.unique()
    return Side(float(numbers[0]), sign) if len(numbers) == 1 else None


def slices(value: Tensor, axis: int, lengths: list[int] | None) -> tuple[Tensor, ...]:
    """Cut a value along an axis, as `Joined` describes."""
    return value.unbind(axis) if lengths is None else value.split(lengths, axis)
