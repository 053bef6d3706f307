"""The target as a part sees it."""

from typing import Any, cast

import attrs
import numpy as np
from numpy.random import Generator

from pdmp._utils.arrays import Floats
from pdmp._utils.vectors import copy
from pdmp.density.base import Density
from pdmp.density.oracle import ExactGradient, Oracle
from pdmp.density.preconditioner import Preconditioner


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
    exact, x, out, opaque
        Private: the gradient's code, room for its argument and its result, and what is not to be compiled.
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
        )

    def model(self) -> Density:
        """The target itself, with its `labels` and `layout`. For a part's `init`, since it runs in Python."""
        return cast(Density, self._opaque["oracle"].model)

    def evaluate(self, position: Floats, gradient: Floats) -> float:
        """Return the potential at `position`, and write its gradient into `gradient`. It counts as one.

        These are the whole potential and gradient, on all rows, and not the residual ones.
        """
        self._require_vectors(position, gradient)
        self.preconditioner.place(position, self._x)
        self._exact.evaluate(self._x, self._out)
        self.preconditioner.pull(self._out, gradient)
        return self._out[-1]

    def to_target(self, position: Floats, out: Floats) -> None:
        """Write `position` into `out` in the target's coordinates, on the unconstrained scale."""
        self._require_vectors(position, out)
        self.preconditioner.place(position, self._x)
        copy(self._x, out)

    def _require_vectors(self, first: Floats, second: Floats) -> None:
        if len(first) != self.dimension or len(second) != self.dimension:
            raise ValueError(
                "The target takes vectors with one entry for each coordinate, and was given one of another "
                "length."
            )


def chain_of(target: Evaluator) -> tuple[Oracle, Generator]:
    """The oracle and the generator of the evaluator's chain, for a part that runs a process of its own."""
    return target._opaque["oracle"], target._opaque["rng"]
