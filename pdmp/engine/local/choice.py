"""When the local loop runs, and what runs in its place."""

from typing import TypeVar

import attrs

from pdmp.bounds.adaptive import AdaptiveBound
from pdmp.bounds.ray import Ray
from pdmp.density.locality import is_compiled, locality_of, objection_to_locality
from pdmp.density.oracle import Oracle
from pdmp.engine.local.loop import LocalProcess
from pdmp.engine.loop import Process
from pdmp.engine.parts import Parts
from pdmp.engine.recording import DrawGrid
from pdmp.errors import CompositionError

Composed = TypeVar("Composed", bound=Parts)


def build_process(parts: Parts, oracle: Oracle, ray: Ray, grid: DrawGrid) -> Process:
    """The local process if the bound asks for it and it can run, however slowly; else the global one."""
    if parts.traits.local and not isinstance(locality := locality_of(oracle), str):
        if ray.preconditioner.form != "diagonal" or ray.preconditioner.shift.any():
            raise CompositionError(
                "LocalZigZag's bound allows only a stretch of each axis about zero, since any other change "
                'would couple the coordinates. Let the sampler\'s `coordinates` return "scaled" or "fixed".'
            )
        return LocalProcess.of(parts, ray, grid, locality, is_compiled(oracle))
    return Process.build(parts, ray, grid)


def global_unless_sparse(parts: Composed, oracle: Oracle) -> tuple[Composed, tuple[str, ...]]:
    """The parts, and no warning; or if they ask in vain for the local loop, global ones and the reason."""
    if not (parts.traits.local and (objection := objection_to_locality(oracle))):
        return parts, ()
    name = "StickyZigZag(kappa)" if parts.traits.atoms else "ZigZag()"
    notice = (
        f"LocalZigZag found no sparsity to use. {objection} Running {name} instead, which gives the same "
        "posterior, but takes the whole gradient for each event."
    )
    return attrs.evolve(parts, bound=AdaptiveBound()), (notice,)
