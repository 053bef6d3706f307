"""When the local loop runs, and what runs in its place."""

from typing import TypeVar

import attrs

from pdmp.bounds.adaptive import AdaptiveBound
from pdmp.bounds.ray import Ray
from pdmp.density.locality import is_compiled, locality_of, objection_to_locality
from pdmp.density.oracle import Oracle
from pdmp.engine.local.by_piece import PieceProcess
from pdmp.engine.local.piece_bounds import PieceBound
from pdmp.engine.local.zigzag import LocalProcess
from pdmp.engine.loop import Process
from pdmp.engine.parts import Parts
from pdmp.engine.recording import DrawGrid
from pdmp.errors import CompositionError

Composed = TypeVar("Composed", bound=Parts)


def build_process(parts: Parts, oracle: Oracle, ray: Ray, grid: DrawGrid) -> Process:
    """The local process if the bound asks for it and it can run, however slowly; else the global one."""
    if not parts.traits.local or isinstance(locality := locality_of(oracle), str):
        return Process.build(parts, ray, grid)
    if ray.preconditioner.form != "diagonal" or ray.preconditioner.shift.any():
        raise CompositionError(
            "A local bound allows only a stretch of each axis about zero, since any other change would "
            'couple the coordinates. Let the sampler\'s `coordinates` return "scaled" or "fixed".'
        )
    if isinstance(parts.bound, PieceBound):
        partials, pieces = parts.bound.split(oracle, locality.partials)
        return PieceProcess.of(parts, ray, grid, partials, pieces, is_compiled(oracle))
    return LocalProcess.of(parts, ray, grid, locality, is_compiled(oracle))


def notices_about_pieces(parts: Parts, oracle: Oracle) -> tuple[str, ...]:
    """A warning if the parts ask for pieces that cannot be found. Pieces that are merely slow do run."""
    if not (isinstance(parts.bound, PieceBound) and isinstance(objection := locality_of(oracle), str)):
        return ()
    return (
        f"{type(parts.bound).__name__} cannot cut this target into pieces. {objection} The rate and the "
        "kernel run on all coordinates at once instead, which is another process with the same posterior.",
    )


def global_unless_sparse(parts: Composed, oracle: Oracle) -> tuple[Composed, tuple[str, ...]]:
    """The parts, and no warning; or if they ask in vain for the local loop, global ones and the reason."""
    notices = notices_about_pieces(parts, oracle)
    is_zig_zag = parts.traits.local and not isinstance(parts.bound, PieceBound)
    if is_zig_zag and (objection := objection_to_locality(oracle)):
        name = "StickyZigZag(kappa)" if parts.traits.atoms else "ZigZag()"
        notices = (
            f"LocalZigZag found no sparsity to use. {objection} Running {name} instead, which gives the same "
            "posterior, but takes the whole gradient for each event.",
        )
    return attrs.evolve(parts, bound=AdaptiveBound()) if notices else parts, notices
