"""The laws that velocities follow in equilibrium."""

import abc
import math
from typing import ClassVar

import attrs
import numpy as np
from numpy.random import Generator

from pdmp._utils.arrays import Floats
from pdmp._utils.vectors import combine, dot
from pdmp.state import State


class Velocities(abc.ABC):
    """The law in equilibrium of all of the state but its position.

    Attributes
    ----------
    gaussian
        True for the standard normal law.
    isotropic
        True if rotations preserve the law.
    independent
        True if the entries of the velocity are independent and alike, as `FactorBound` and `BlockBound` need.
    drawable
        False if `draw` and `condition`, at a draw from the target, give a start but not the equilibrium, as
        with a temperature in `extra`. The test kit then judges the sampler by the draws of long runs.
    """

    __slots__ = ()
    __pdmp_record__ = True
    gaussian: ClassVar[bool] = False
    isotropic: ClassVar[bool] = False
    independent: ClassVar[bool] = False
    drawable: ClassVar[bool] = True

    @abc.abstractmethod
    def draw(self, rng: Generator, out: Floats) -> None:
        """Write into `out` a velocity drawn with `rng`."""

    def objection(self, velocity: Floats) -> str | None:
        """Why a run cannot start with `velocity`, or None if it can."""
        return None if velocity.any() else "it must not be zero"

    def extra_size(self, dimension: int) -> int:
        """The length of `State.extra`, for a target with `dimension` coordinates."""
        return 0

    def condition(self, state: State, rng: Generator) -> None:  # noqa: B027 - most laws ignore the position
        """Finish a draw given the position: set `state.extra`, and change the velocity if need be.

        `state.velocity` holds what `draw` wrote. Runs start from this law, and the test kit checks against
        it. `rng` is the chain's generator.
        """


@attrs.frozen
class SignVelocities(Velocities):
    """Each coordinate is -1 or +1."""

    independent = True

    def draw(self, rng: Generator, out: Floats) -> None:
        for i in range(len(out)):
            out[i] = 1.0 if rng.random() < 0.5 else -1.0

    def objection(self, velocity: Floats) -> str | None:
        return None if np.all(np.abs(velocity) == 1.0) else "each entry must be -1 or +1"


@attrs.frozen
class GaussianVelocities(Velocities):
    """Standard normal."""

    gaussian = True
    independent = True
    isotropic = True

    def draw(self, rng: Generator, out: Floats) -> None:
        for i in range(len(out)):
            out[i] = rng.standard_normal()


@attrs.frozen
class SphereVelocities(Velocities):
    """Uniform on the sphere of radius sqrt(d), so that each coordinate moves at about unit speed."""

    isotropic = True

    def draw(self, rng: Generator, out: Floats) -> None:
        for i in range(len(out)):
            out[i] = rng.standard_normal()
        combine(math.sqrt(len(out) / dot(out, out)), out, 0.0, out, out)

    def objection(self, velocity: Floats) -> str | None:
        return None if math.isclose(velocity @ velocity, len(velocity)) else "its squared length must be d"


@attrs.frozen
class AxisVelocities(Velocities):
    """Uniform on the 2d unit vectors along the axes."""

    def draw(self, rng: Generator, out: Floats) -> None:
        out[:] = 0.0
        sign = 1.0 if rng.random() < 0.5 else -1.0
        axis = int(rng.random() * len(out))
        out[axis] = sign

    def objection(self, velocity: Floats) -> str | None:
        along_axis = np.count_nonzero(velocity) == 1 and np.abs(velocity).max() == 1.0
        return None if along_axis else "one entry must be -1 or +1, and the others zero"
