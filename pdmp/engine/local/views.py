"""A state and an event for a piece of any width. Compiled code cannot make new arrays for each."""

import attrs
import numpy as np

from pdmp._utils.arrays import Floats
from pdmp._utils.vectors import copy

_POSITION, _VELOCITY = range(2)
_GRADIENT, _SCRATCH = range(2)


@attrs.define(eq=False)
class PieceState:
    """Stands in for a `State`. Its vectors are the first `width` entries of the rows of `room`."""

    room: Floats
    width: int = 0
    extra: Floats = attrs.Factory(lambda: np.zeros(0))

    @classmethod
    def empty(cls, widest: int) -> "PieceState":
        return cls(np.zeros((2, widest)))

    @property
    def position(self) -> Floats:
        return self.room[_POSITION, : self.width]

    @position.setter
    def position(self, values: Floats) -> None:  # for `state.position += ...`
        copy(values, self.position)

    @property
    def velocity(self) -> Floats:
        return self.room[_VELOCITY, : self.width]

    @velocity.setter
    def velocity(self, values: Floats) -> None:
        copy(values, self.velocity)


@attrs.define(eq=False)
class PieceEvent:
    """Stands in for an `Event`, in the same way."""

    room: Floats
    width: int = 0
    kind: int = 0
    coordinate: int = 0
    clock: int = 0
    needs_gradient: bool = False

    @classmethod
    def empty(cls, widest: int) -> "PieceEvent":
        return cls(np.zeros((2, widest)))

    @property
    def gradient(self) -> Floats:
        return self.room[_GRADIENT, : self.width]

    @property
    def scratch(self) -> Floats:
        return self.room[_SCRATCH, : self.width]

    @scratch.setter
    def scratch(self, values: Floats) -> None:
        copy(values, self.scratch)
