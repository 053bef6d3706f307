"""The configuration."""

from collections.abc import Sequence

import attrs

from pdmp._utils.describe import Record
from pdmp.bounds.zero import ZeroBound
from pdmp.component import Coordinates
from pdmp.density.oracle import Oracle
from pdmp.dynamics.still import RestingDynamics
from pdmp.engine.parts import selection_of
from pdmp.errors import CompositionError
from pdmp.rates.stretch import StretchRate
from pdmp.samplers.base import Sampler, Setup, as_sampler
from pdmp.samplers.hamiltonian import RandomizedHMC
from pdmp.simulator import PDMPSimulator
from pdmp.tempering.exchange import Counts, Exchange, Replicas
from pdmp.tempering.ladder import Ladder
from pdmp.tempering.reference import require_reference
from pdmp.tempering.tuning import tuned_ladder


@attrs.frozen
class _InnerBound(ZeroBound):
    """It thins nothing itself, and tells what the inner sampler's bound promises."""

    guarantee: str

    def event_time_guarantee(self) -> str:
        return self.guarantee


@attrs.frozen
class Tempered(Sampler):
    """Parallel tempering around any sampler, for a target with several modes. It also gives the evidence.

    Each chain has a whole ladder of flatter copies of the target. Set-up searches for modes and spaces the
    ladder. The result has `log_evidence` and `mode_masses`.

    Parameters
    ----------
    sampler
        What moves the particle at each level, with its own settings in whitened coordinates. By default
        `RandomizedHMC()`. It may not be sticky or subsampled, and its bound must be numerical.
    reference
        Where modes may lie: a torch distribution on the constrained scale, or a dict of them by parameter.
        By default the prior, if the model tells it apart, and otherwise a wide Gaussian about the start.
    ladder
        What set-up finds. It is not for the user to give.
    """

    sampler: Sampler | None = attrs.field(default=None, converter=attrs.converters.optional(as_sampler))
    reference: object = attrs.field(default=None, validator=lambda _, __, value: require_reference(value))
    ladder: Record | None = attrs.field(default=None, kw_only=True, repr=False, eq=False)

    def __attrs_post_init__(self) -> None:
        inner = self._inner()
        traits = inner.traits
        if traits.atoms or traits.random or traits.local or traits.proved or inner.coordinates() != "affine":
            raise CompositionError(
                f"Tempered changes the density and the coordinates at each level, which {self.sampler!r} "
                "does not allow. Wrap a sampler that is not sticky, local, subsampled or tempered, that "
                "holds no coordinate still, and whose bound is neither proved nor asserted."
            )

    def build(self) -> PDMPSimulator:
        inner = self._inner()
        kernel = Exchange({"inner": inner, "ladder": self.ladder})
        return PDMPSimulator(
            RestingDynamics(), StretchRate(1.0), _InnerBound(inner.bound.event_time_guarantee()), kernel
        )

    def coordinates(self) -> Coordinates:
        return "fixed"

    def prepare(self, oracle: Oracle) -> Setup:
        model = oracle.model
        selection_of(self.build(), model)
        if not model.has_potential:
            raise CompositionError("Tempered needs the potential, which Target.from_gradient does not give.")
        if model.has_boundary and not self._inner().traits.adjusted:
            raise CompositionError(
                "The model has walls or jumps, which under Tempered only a Metropolis test sees. Leave the "
                "inner sampler out."
            )
        coordinates, ladder = tuned_ladder(oracle, self.reference, lambda ladder: self._with(ladder).build())
        return Setup(self._with(ladder), bulk=coordinates, preconditioner=coordinates)

    def freeze(self, memories: Sequence[object]) -> Record:
        """Forget the burn-in. With the ladder among what was tuned, a saved chain goes on with its own."""
        assert self.ladder is not None
        next(memory for memory in memories if isinstance(memory, Replicas)).counts = Counts.of(
            Ladder(**self.ladder)
        )
        return {"ladder": self.ladder}

    def sweep(self, dimension: int) -> float:
        return 1.0

    def _inner(self) -> PDMPSimulator:
        return (self.sampler or RandomizedHMC()).build()

    def _with(self, ladder: Ladder) -> "Tempered":
        return attrs.evolve(self, ladder=ladder.to_record())
