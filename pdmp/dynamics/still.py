"""No motion at all."""

import attrs

from pdmp.dynamics.base import Dynamics
from pdmp.state import State


@attrs.frozen
class RestingDynamics(Dynamics):
    """No motion, for a sampler whose kernel makes every move."""

    def flow(self, state: State, duration: float, out: State) -> None:
        out.assign(state)


@attrs.frozen
class StillDynamics(RestingDynamics):
    """The recorded path of an adjusted sampler, which stays at each valid draw until the next."""

    straight = True  # so that its averages need no adaptive quadrature
