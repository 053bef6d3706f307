"""The target as a part sees it."""

import math
import sys
from collections.abc import Iterable
from typing import Any, cast

import attrs
import numpy as np
from numpy.random import Generator

from pdmp._utils.arrays import Floats, Integers
from pdmp._utils.vectors import combine, copy
from pdmp.density.base import Density
from pdmp.density.discrete import Discrete
from pdmp.density.layout import Layout
from pdmp.density.oracle import ExactGradient, Oracle
from pdmp.density.preconditioner import Preconditioner
from pdmp.errors import CompositionError

_EPSILON = sys.float_info.epsilon


@attrs.frozen(eq=False)
class Evaluator:
    """One chain's access to the target, which a part finds at `self.target`: see `Component.uses_target`.

    Its methods take positions in the process's coordinates, as a part's own methods do. After warm-up those
    are whitened.

    Parameters
    ----------
    dimension
        The number of coordinates.
    has_potential
        False for a black box, whose potential `evaluate` gives as zero.
    has_boundary
        Whether the potential may have a wall or a jump.
    preconditioner
        The map from the process's coordinates to the target's.
    hides_walls
        Whether it may have walls or jumps that nothing announces. The potential is inf beyond a wall.
    discrete
        Its `coordinates` take whole numbers, from `low` to `high`. Warm-up never rescales them.
    exact, x, out, room, inverse, opaque
        Private: the gradient's code, room for vectors and a matrix, and what is not to be compiled.
    """

    dimension: int
    has_potential: bool
    has_boundary: bool
    preconditioner: Preconditioner
    _exact: ExactGradient
    _x: Floats
    _out: Floats
    hides_walls: bool = False
    _opaque: dict[str, Any] = attrs.field(factory=dict, repr=False)
    discrete: Discrete = attrs.field(kw_only=True, default=Discrete.of(Layout((), named=False)))
    _room: Floats = attrs.field(
        kw_only=True,
        repr=False,
        default=attrs.Factory(lambda self: np.zeros((3, self.dimension)), takes_self=True),
    )
    _inverse: Floats = attrs.field(
        kw_only=True,
        repr=False,
        default=attrs.Factory(lambda self: np.zeros(self.preconditioner.dense.shape), takes_self=True),
    )

    @classmethod
    def of(cls, oracle: Oracle, preconditioner: Preconditioner, rng: Generator | None = None) -> "Evaluator":
        """The evaluator of the `oracle`'s model in the `preconditioner`'s coordinates. Runs in Python."""
        model = oracle.model
        d = model.dimension
        return cls(
            d,
            model.has_potential,
            model.has_boundary,
            preconditioner,
            oracle.exact(),
            np.zeros(d),
            np.zeros(d + 1),
            model.hides_walls,
            {"oracle": oracle, "rng": rng},
            discrete=model.discrete,
        )

    def model(self) -> Density:
        """The target itself, with its `labels` and `layout`. For a part's `init`, since it runs in Python."""
        return cast(Density, self._opaque["oracle"].model)

    def coordinates_of(self, names: Iterable[str]) -> Integers:
        """The coordinates of some parameters, in order. For a part's `init`, since it runs in Python.

        Parameters
        ----------
        names
            Those of parameters, or of single coordinates such as ``"beta[2]"``.
        """
        model = self.model()
        known = {label: [i] for i, label in enumerate(model.labels)}
        known |= {p.name: list(range(p.span.start, p.span.stop)) for p in model.layout.parameters}
        names = [names] if isinstance(names, str) else list(names)
        if unknown := [name for name in names if name not in known]:
            raise CompositionError(
                f"The target has no parameter or coordinate {unknown[0]!r}. Its parameters are "
                f"{', '.join(repr(p.name) for p in model.layout.parameters)}."
            )
        return np.array(sorted({i for name in names for i in known[name]}), np.int64)

    def evaluate(self, position: Floats, gradient: Floats) -> float:
        """Return the potential at `position`, and write its gradient into `gradient`. It counts as one.

        These are the whole potential and gradient, on all rows, and not the residual ones. The potential is
        inf where a discrete parameter has none of its values.
        """
        self._require_vectors(position, gradient)
        self.preconditioner.place(position, self._x)
        self._exact.evaluate(self._x, self._out)
        self.preconditioner.pull(self._out, gradient)
        return self._out[-1] if self.discrete.allows(self._x) else math.inf

    def hessian_vector(self, position: Floats, direction: Floats, out: Floats) -> None:
        """Write into `out` the potential's Hessian at `position` times `direction`, for two gradients.

        It is a central difference of gradients, so any target has it. On a smooth target of about unit scale,
        as after warm-up, it is right to some nine digits.
        """
        self._require_vectors(position, direction)
        self._require_vectors(position, out)
        there, ahead, behind = self._room[0], self._room[1], self._room[2]
        size = 1.0
        length = 0.0
        for i in range(self.dimension):
            size = max(size, abs(position[i]))
            length = max(length, abs(direction[i]))
        # This balances the rounding of the position, size * eps / step, against the truncation, step^2.
        step = (size * _EPSILON) ** (1.0 / 3.0) / (length if length > 0.0 else 1.0)
        combine(1.0, position, step, direction, there)
        self.evaluate(there, ahead)
        combine(1.0, position, -step, direction, there)
        self.evaluate(there, behind)
        for i in range(self.dimension):
            out[i] = (ahead[i] - behind[i]) / (2.0 * step)

    def to_target(self, position: Floats, out: Floats) -> None:
        """Write `position` into `out` in the target's coordinates, on the unconstrained scale."""
        self._require_vectors(position, out)
        self.preconditioner.place(position, self._x)
        copy(self._x, out)

    def from_target(self, x: Floats, out: Floats) -> None:
        """Write into `out` the position that `to_target` maps to `x`."""
        self._require_vectors(x, out)
        if (
            len(self._inverse) and not self._inverse[0].any()
        ):  # few parts ask, so it is found at the first call
            self._inverse[:] = np.linalg.inv(self.preconditioner.dense)
        self.preconditioner.unplace(x, self._inverse, self._x, out)

    def _require_vectors(self, first: Floats, second: Floats) -> None:
        if len(first) != self.dimension or len(second) != self.dimension:
            raise ValueError(
                "The target takes vectors with one entry for each coordinate, and was given one of another "
                "length."
            )


def chain_of(target: Evaluator) -> tuple[Oracle, Generator]:
    """The oracle and the generator of the evaluator's chain, for a part that runs a process of its own."""
    return target._opaque["oracle"], target._opaque["rng"]
