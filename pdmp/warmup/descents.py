"""Many descents side by side, so that each step of all of them is one batch of gradients."""

from collections.abc import Callable

import numpy as np

from pdmp._utils.arrays import Floats

#: Maps rows of points to their potentials and their gradients.
Evaluate = Callable[[Floats], tuple[Floats, Floats]]

_MEMORY = 3  # pairs of a step and its change in the gradient. Each adds to the time of every step
_SHRINKAGE = 0.2  # of a step that went uphill
_GROWTH = 4.0  # of the steps, where the potential does not curve upwards
_SMALL_GAIN = 0.02  # in nats: what the next step promises, once a descent has ended
_PATIENCE = 3  # steps in a row that promise so little


def _dots(a: Floats, b: Floats) -> Floats:
    return (a * b).sum(axis=1, keepdims=True)


class Descents:
    """L-BFGS from each row of `z`, in coordinates in which the curvature is near one.

    Parameters
    ----------
    held
        For each row, a unit vector along which it may not move until it has ended once, or zeros.
    floor
        A guess at the least potential, which sets the length of the first step.

    Attributes
    ----------
    has_ended
        Whether each has come to a minimum, or to a wall.
    """

    def __init__(self, evaluate: Evaluate, z: Floats, held: Floats, floor: float) -> None:
        self._evaluate = evaluate
        self.z = z
        self._held = held
        self.potentials, self.gradients = evaluate(z)
        free = self._free(self.gradients)
        self._unit = np.minimum(
            1.0, 2 * np.maximum(self.potentials - floor, 1.0)[:, None] / _dots(free, free)
        )
        self._length = np.ones((len(z), 1))
        self._idle = np.zeros(len(z))
        self._pairs = np.zeros((0, 2, *z.shape))
        self.keep(np.isfinite(self.potentials))

    @property
    def has_ended(self) -> np.ndarray:
        return self._idle >= _PATIENCE

    @property
    def is_held(self) -> np.ndarray:
        return np.asarray(self._held.any(axis=1))

    def keep(self, rows: np.ndarray) -> None:
        """Drop all other rows."""
        if not rows.all():
            for name in ("z", "potentials", "gradients", "_held", "_unit", "_length", "_idle"):
                setattr(self, name, getattr(self, name)[rows])
            self._pairs = self._pairs[:, :, rows]

    def step(self) -> None:
        """Try one step in each row, and take those that go downhill."""
        free = self._free(self.gradients)
        move = -self._length * self._newton(free)
        potentials, gradients = self._evaluate(self.z + move)
        is_lower = (potentials < self.potentials)[:, None]
        change = np.where(is_lower, self._free(gradients) - free, 0.0)
        curvature = _dots(move, change)
        is_curved = curvature > 0
        pair = np.where(is_curved, np.stack([move, change]) / np.sqrt(curvature), 0.0)
        self._pairs = np.concatenate([self._pairs[1 - _MEMORY :], pair[None]])
        self._unit = np.where(is_curved, curvature / _dots(change, change), self._unit)
        grown = np.where(is_curved, 1.0, _GROWTH * self._length)
        self._length = np.where(is_lower, grown, _SHRINKAGE * self._length)
        self._idle = np.where(-_dots(move, free)[:, 0] > _SMALL_GAIN, 0, self._idle + 1)
        self.z = np.where(is_lower, self.z + move, self.z)
        self.gradients = np.where(is_lower, gradients, self.gradients)
        self.potentials = np.where(is_lower[:, 0], potentials, self.potentials)
        self.release(self.has_ended)

    def release(self, rows: np.ndarray) -> None:
        """Let these rows move every way."""
        if (rows := rows & self.is_held).any():
            self._held[rows] = self._pairs[:, :, rows] = self._idle[rows] = 0.0
            self._length[rows] = 1.0
            self._unit[rows] = 1.0 / np.sqrt(1.0 + _dots(self.gradients, self.gradients)[rows])

    def _free(self, gradients: Floats) -> Floats:
        return gradients - self._held * _dots(self._held, gradients)

    def _newton(self, gradients: Floats) -> Floats:
        """The two loops of L-BFGS. Each pair is scaled so that its product is one."""
        weights = []
        for move, change in self._pairs[::-1]:
            weights.append(_dots(move, gradients))
            gradients = gradients - weights[-1] * change
        result = self._unit * gradients
        for (move, change), weight in zip(self._pairs, reversed(weights)):
            result = result + (weight - _dots(change, result)) * move
        return result
