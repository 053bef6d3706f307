"""The sampler for spike-and-slab priors."""

from collections.abc import Sequence

import attrs

from pdmp._utils.arguments import optional_positive, require_count
from pdmp._utils.describe import Record
from pdmp.density.kappa import Kappa, as_kappa
from pdmp.dynamics.sticky import StickyDynamics
from pdmp.events.add_drop import AddDropSwap, Moves, moves_for
from pdmp.samplers.base import Findings, Sampler
from pdmp.samplers.hamiltonian import RandomizedHMC
from pdmp.simulator import PDMPSimulator


@attrs.frozen
class StickyHMC(Sampler):
    """`RandomizedHMC` among the included coefficients, with jumps that add, drop or swap one.

    The gradient guides the jumps, so they find the few useful predictors among thousands. They also drop a
    coefficient that is far from zero, and cross between correlated predictors, where `StickyZigZag` is slow.

    Parameters
    ----------
    kappa
        None for a target with a `SpikeAndSlab`. Otherwise as in `StickyZigZag`.
    step, duration
        As in `RandomizedHMC`.
    moves
        The number of jumps that are tried after each stretch. None lets warm-up set it by the model's size.
    """

    kappa: Kappa | None = attrs.field(default=None, converter=attrs.converters.optional(as_kappa))
    step: float | None = attrs.field(default=None, validator=optional_positive, kw_only=True)
    duration: float | None = attrs.field(default=None, validator=optional_positive, kw_only=True)
    moves: int | None = attrs.field(
        default=None,
        validator=attrs.validators.optional(lambda _, __, n: require_count("moves", n, 1)),
        kw_only=True,
    )

    def build(self) -> PDMPSimulator:
        return _Sticking(self._flow(), self.kappa, self.moves or moves_for(0)).build()

    def explorer(self, dimension: int) -> Sampler:
        return _Sticking(self._flow().explorer(dimension), self.kappa, self.moves)

    def tune(self, findings: Findings) -> Record:
        # The jumps, and not the flow, spread a coefficient that is sometimes zero.
        flowing = findings.positions.all(axis=0)
        return self._flow().tune(Findings(findings.positions * flowing, findings.gradients))

    def rehearsal(self) -> Sampler:
        return _Sticking(self._flow().rehearsal(), self.kappa, self.moves)

    def freeze(self, memories: Sequence[object]) -> Record:
        seen = next(memory for memory in memories if isinstance(memory, Moves))
        moves = self.moves or moves_for(seen.included / max(seen.events, 1))
        return self._flow().freeze(memories) | {"moves": moves}

    def sweep(self, dimension: int) -> float:
        return 1.0

    def _flow(self) -> RandomizedHMC:
        return RandomizedHMC(self.step, self.duration)


@attrs.frozen
class _Sticking(Sampler):
    """A form of `RandomizedHMC`, with the sticky flow and the jumps."""

    inner: Sampler
    kappa: Kappa | None
    moves: int | None

    def build(self) -> PDMPSimulator:
        plain = self.inner.build()
        dynamics = StickyDynamics(**attrs.asdict(plain.dynamics), kappa=self.kappa)  # type: ignore[arg-type]
        return attrs.evolve(
            plain, dynamics=dynamics, kernel=AddDropSwap(plain.kernel, self.kappa, self.moves)
        )

    def sweep(self, dimension: int) -> float:
        return self.inner.sweep(dimension)
