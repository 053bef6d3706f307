"""The isokinetic flow among the coordinates that are not stuck at zero."""

from typing import TYPE_CHECKING

import attrs
import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.component import Coordinates
from pdmp.density.evaluator import Evaluator
from pdmp.density.kappa import HasKappa, Kappa
from pdmp.dynamics.isokinetic import Integration, IsokineticDynamics
from pdmp.state import State
from pdmp.traits import Traits


@attrs.define(eq=False)
class StickyIntegration(Integration):
    """With a one for each coordinate that has an atom, and for each that moves in this stretch."""

    has_atom: Floats = attrs.field(kw_only=True)
    moves: Floats = attrs.field(kw_only=True)


@attrs.frozen
class StickyDynamics(HasKappa, IsokineticDynamics):
    """A coordinate that is on its atom stays there. Its velocity is idle, so that keeps its usual law."""

    traits = Traits(needs_potential=True)
    if TYPE_CHECKING:
        memory: StickyIntegration = attrs.field(init=False)

    kappa: Kappa | None = attrs.field(default=None, kw_only=True)

    def init(self, target: Evaluator) -> StickyIntegration:
        has_atom = np.isfinite(self.kappa_for(target.model())).astype(float)
        plain = attrs.asdict(super().init(target), recurse=False)
        return StickyIntegration(**plain, has_atom=has_atom, moves=np.ones(target.dimension))

    def coordinates(self) -> Coordinates:
        return "scaled"

    def _load(self, state: State) -> int:
        for i in range(len(state.position)):
            self.memory.moves[i] = 1.0 - self.memory.has_atom[i] * (state.position[i] == 0.0)
        return super()._load(state)

    def _evaluate(self, slot: int) -> bool:
        moves = self.memory.moves
        position = self.memory.positions[slot]
        gradient = self.memory.gradients[slot]
        for i in range(len(moves)):
            position[i] = position[i] if moves[i] else 0.0
        is_finite = super()._evaluate(slot)
        for i in range(len(moves)):
            gradient[i] = gradient[i] if moves[i] else 0.0
        return is_finite
