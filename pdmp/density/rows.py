"""The interface of a density whose potential is a prior plus a sum over rows, which subsampling needs."""

import math
from abc import abstractmethod
from typing import Self

import attrs

from pdmp._utils.arrays import Floats, Integers
from pdmp.compiler.graph.traced import Function
from pdmp.density.base import Density


@attrs.frozen(eq=False)
class Expansion:
    """A potential, its gradient and its Hessian at a point. Those that were not asked for are zero."""

    point: Floats
    value: float
    gradient: Floats
    hessian: Floats

    @property
    def finite(self) -> bool:
        return math.isfinite(self.value + self.gradient.sum() + self.hessian.sum())

    def plus(self, other: "Expansion", weight: float = 1.0) -> "Expansion":
        """The expansion of this potential plus `weight` times another, at the same point."""
        return Expansion(
            self.point,
            self.value + weight * other.value,
            self.gradient + weight * other.gradient,
            self.hessian + weight * other.hessian,
        )


@attrs.frozen(eq=False, slots=False)
class RowDensity(Density):
    """A density with `rows`. The prior includes the Jacobians of the supports."""

    @abstractmethod
    def subset(self, index: Integers | slice) -> Self:
        """The same prior, with some of the rows. A slice copies nothing."""

    @abstractmethod
    def chunks(self) -> list[slice]:
        """Runs of rows that can be evaluated at once, in little memory."""

    @abstractmethod
    def potentials(self, points: Floats, chunk: slice | None) -> Floats:
        """For each point, the potential of each row of a chunk, or the prior's for None. A failure is NaN."""

    @abstractmethod
    def expansion(self, point: Floats, order: int, chunk: slice | None) -> Expansion:
        """`order` derivatives of the potential of a chunk, or of the prior for None."""

    @abstractmethod
    def block_graph(self) -> Function:
        """Maps [x..., first_row] to one block's share of [gradient..., U].

        Rows past the end count for nothing, and the block that starts at row 0 carries the prior.
        """

    @abstractmethod
    def known_graph(self, rows: Integers) -> Function:
        """Maps x to [gradient..., potential] of the prior and these rows."""

    @abstractmethod
    def batch_graph(self, order: int) -> Function:
        """Maps [x..., centre..., rows...] to the gradient of those rows, and each term of its expansion.

        They nearly cancel, so their difference could not be checked to a relative tolerance.
        """
