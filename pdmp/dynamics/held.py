"""Straight lines on which some coordinates stand still."""

from collections.abc import Iterable

import attrs
import numpy as np

from pdmp._utils.arrays import Floats, read_only
from pdmp.component import Coordinates
from pdmp.density.evaluator import Evaluator
from pdmp.dynamics.base import Dynamics
from pdmp.errors import InputError
from pdmp.state import State


def _as_names(held: str | Iterable[str]) -> tuple[str, ...]:
    names = tuple(held) if isinstance(held, Iterable) and not isinstance(held, str) else (held,)
    if not all(isinstance(name, str) for name in names):
        raise InputError(f'held takes names, such as ["sigma", "beta[2]"]; got {held!r}.')
    return names


@attrs.frozen
class HeldDynamics(Dynamics[Floats]):
    """As `LinearDynamics`, but discrete parameters and those that are `held` change only when a kernel jumps.

    Rates and kernels see a gradient of zero along them, and their velocities have no effect. So any rate and
    kernel sample the other coordinates, given these.

    Parameters
    ----------
    held
        Names of parameters, or of single coordinates such as ``"beta[2]"``.
    """

    held: tuple[str, ...] = attrs.field(default=(), converter=_as_names)

    def init(self, target: Evaluator) -> Floats:
        moves = np.ones(target.dimension)
        moves[target.coordinates_of(self.held)] = 0.0
        moves[target.discrete.coordinates] = 0.0
        return read_only(moves)

    def flow(self, state: State, duration: float, out: State) -> None:
        for i in range(len(state.position)):
            out.position[i] = state.position[i] + duration * state.velocity[i] * self.memory[i]
            out.velocity[i] = state.velocity[i]

    def residual(self, position: Floats, potential: float, gradient: Floats) -> float:
        for i in range(len(gradient)):
            if self.memory[i] == 0.0:
                gradient[i] = 0.0
        return potential

    def coordinates(self) -> Coordinates:
        return "scaled"  # any other map would mix held coordinates with moving ones
