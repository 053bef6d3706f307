"""Switch a sampler's whitening on or off."""

from collections.abc import Sequence

import attrs

from pdmp._utils.describe import Record
from pdmp.component import Coordinates
from pdmp.density.oracle import Oracle
from pdmp.engine.parts import every_part
from pdmp.errors import CompositionError
from pdmp.samplers.base import Bare, Findings, Preconditioned, Sampler, Setup
from pdmp.simulator import PDMPSimulator


def with_whitening(sampler: Sampler, whiten: bool | None) -> Sampler:
    """True whitens a bare simulator too, False whitens nothing, and None leaves the sampler as it is."""
    if isinstance(sampler, Bare):
        return Preconditioned(sampler.simulator) if whiten else sampler
    return Unwhitened(sampler) if whiten is False else sampler


@attrs.frozen
class Unwhitened(Sampler):
    """A configuration that runs in the target's own coordinates, and tunes its settings there.

    Attributes
    ----------
    changes
        New values for the fields of `inner`. Warm-up can set only the fields of the outermost sampler.
    """

    inner: Sampler
    changes: Record = attrs.Factory(dict)

    def build(self) -> PDMPSimulator:
        return self._tuned().build()

    def coordinates(self) -> Coordinates:
        return "fixed"

    def prepare(self, oracle: Oracle) -> Setup:
        setup = self.inner.prepare(oracle)
        if setup.sampler.coordinates() != "fixed":
            return Setup(Unwhitened(setup.sampler), notices=setup.notices)
        if setup.preconditioner is not None:
            raise CompositionError(f"{self.name()} needs the coordinates of its set-up. Leave out whiten=.")
        return setup

    def steer(self, findings: Findings) -> Record:
        return self._with(self._tuned().steer(findings))

    def tune(self, findings: Findings) -> Record:
        return self._with(self._tuned().tune(findings))

    def rehearsal(self) -> Sampler:
        return self._tuned().rehearsal()

    def freeze(self, memories: Sequence[object]) -> Record:
        return self._with(self._tuned().freeze(memories))

    def sweep(self, dimension: int) -> float:
        return self._tuned().sweep(dimension)

    def name(self) -> str:
        return self._tuned().name()

    def _tuned(self) -> Sampler:
        return attrs.evolve(self.inner, **self.changes) if self.changes else self.inner  # type: ignore[misc]

    def _with(self, changes: Record) -> Record:
        if not changes:
            return {}
        changed = Unwhitened(self.inner, self.changes | changes)
        # In fixed coordinates, each stage of warm-up inherits the velocity and the memories of the last.
        if _kinds_of_part(changed) != _kinds_of_part(self):
            raise CompositionError(
                f"{type(self.inner).__name__} changes its parts in warm-up, which needs whitening. Compare "
                f"{changed.name()} itself, or leave out whiten=."
            )
        return {"changes": changed.changes}


def _kinds_of_part(sampler: Sampler) -> list[type]:
    return [type(part) for part in every_part(sampler.build())]
