"""The boundary kernel that suits a sampler, and the refreshment that keeps it ergodic between walls."""

import attrs
import numpy as np
from numpy.random import Generator

from pdmp._utils.reflection import is_library_module
from pdmp.dynamics.held import HeldDynamics
from pdmp.engine.parts import Parts
from pdmp.errors import CompositionError
from pdmp.events.base import WrappedKernel
from pdmp.events.boundary import PassOrReflect, has_independent_signs
from pdmp.events.refresh import Refresh
from pdmp.events.velocities import Velocities
from pdmp.rates.refresh import RefreshRate
from pdmp.state import REFRESH, Event, State

_STIRRING_RATE = 0.1  # for each coordinate. A Zig-Zag on a standard normal flips four times as often
_SHORT_TIME = 1e-6
_PARALLEL = 1e-4  # the sine of the angle between two directions that count as one
_SYMMETRY_DRAWS = 200
_SYMMETRY_SDS = 6.0


def default_kernel(parts: Parts, start: State) -> PassOrReflect:
    """`PassOrReflect` for the sampler's law. Refuse a sampler for which that could be wrong."""
    law = parts.kernel.velocities()
    if len(start.extra):
        fault = "has extra state, for which no rule of reflection is known"
    elif not _ignores_position(law):
        fault = "depends on the position"
    elif not _looks_symmetric(law, len(start.position)):
        fault = "is not symmetric, so a velocity cannot be reversed"
    else:
        return PassOrReflect(law if _moves_along_velocity(parts, start) else None)
    raise CompositionError(
        f"The model has walls or jumps, and the default boundary kernel does not suit {law!r}, which "
        f"{fault}. Give the sampler its own, with pdmp.WithBoundary(kernel, boundary)."
    )


def stirring(parts: Parts, dimension: int) -> Parts:
    """Add refreshment to a sampler that has none. In a flat box it could otherwise repeat one orbit."""
    law = parts.kernel.velocities()
    if REFRESH in parts.rate.kinds() or law.extra_size(dimension) or not _ignores_position(law):
        return parts
    if has_independent_signs(law):
        rate = RefreshRate(parts.rate, _STIRRING_RATE * dimension)
        return attrs.evolve(parts, rate=rate, kernel=_FlipAny(parts.kernel))
    return attrs.evolve(parts, rate=RefreshRate(parts.rate, _STIRRING_RATE), kernel=Refresh(parts.kernel))


@attrs.frozen
class _FlipAny(WrappedKernel):
    """At a `REFRESH` event, flip a random coordinate. One that is stuck stays so."""

    def jump(self, state: State, event: Event, rng: Generator) -> None:
        if event.kind == REFRESH:
            state.velocity[int(rng.random() * len(state.velocity))] *= -1.0
        else:
            self.inner.jump(state, event, rng)


def _ignores_position(law: Velocities) -> bool:
    """A sticky law counts too: it differs only on the atoms."""
    return is_library_module(type(law).condition.__module__)


def _looks_symmetric(law: Velocities, dimension: int) -> bool:
    if law.isotropic or is_library_module(type(law).draw.__module__):
        return True
    rng = np.random.default_rng(0)
    draws = np.zeros((_SYMMETRY_DRAWS, dimension))
    for row in draws:
        law.draw(rng, row)
    odd_moments = np.hstack([draws, np.sign(draws)])
    noise = np.sqrt(np.square(odd_moments).sum(axis=0))
    return bool(np.all(np.abs(odd_moments.sum(axis=0)) <= _SYMMETRY_SDS * noise))


def _moves_along_velocity(parts: Parts, start: State) -> bool:
    """A reflection of the velocity reflects the motion only if the two are parallel."""
    if is_library_module(type(parts.dynamics).flow.__module__) and not isinstance(
        parts.dynamics, HeldDynamics
    ):
        return True
    rng = np.random.default_rng(0)
    d = len(start.position)
    state = State(start.position + _PARALLEL * rng.standard_normal(d), rng.standard_normal(d))
    ahead = state.copy()
    parts.dynamics.flow(state, _SHORT_TIME, ahead)
    motion = ahead.position - state.position
    across = motion - state.velocity * (motion @ state.velocity) / (state.velocity @ state.velocity)
    return bool(np.linalg.norm(across) <= _PARALLEL * np.linalg.norm(motion))
