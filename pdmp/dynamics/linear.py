"""Motion in straight lines."""

import attrs

from pdmp.dynamics.base import Dynamics
from pdmp.state import State


@attrs.frozen
class LinearDynamics(Dynamics):
    """Constant velocity: x(t) = x + t v."""

    straight = True

    def flow(self, state: State, duration: float, out: State) -> None:
        for i in range(len(state.position)):
            out.position[i] = state.position[i] + duration * state.velocity[i]
            out.velocity[i] = state.velocity[i]
