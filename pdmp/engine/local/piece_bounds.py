"""The bounds that ask for a rate and a kernel to run on each factor, or on each block."""

import abc
import numbers

import attrs
import numpy as np
from numpy.typing import ArrayLike

from pdmp._utils.arguments import as_count
from pdmp._utils.arrays import Integers, read_only
from pdmp._utils.reflection import is_library_module
from pdmp.compiler.graph.passes.factors import Partials
from pdmp.density.oracle import Oracle
from pdmp.density.pieces import Pieces, by_block, by_factor
from pdmp.dynamics.linear import LinearDynamics
from pdmp.engine.local.bound import LocalBound
from pdmp.engine.parts import Parts, every_part
from pdmp.errors import CompositionError, InputError
from pdmp.rates.base import SwitchingRate


@attrs.frozen
class PieceBound(LocalBound):
    """Asks for the loop of `PieceProcess`. Where no factors can be found it is `AdaptiveBound`."""

    @abc.abstractmethod
    def split(self, oracle: Oracle, partials: Partials) -> tuple[Partials, Pieces]:
        """The pieces of the oracle's model, and the derivatives that they read."""

    def check(self, simulator: Parts) -> None:  # type: ignore[override]
        if fault := _why_not_by_piece(simulator):
            raise CompositionError(
                f"{type(self).__name__} hands the rate and the kernel a few coordinates at a time, which "
                f"cannot be right here: {fault}."
            )


@attrs.frozen
class FactorBound(PieceBound):
    """Run the rate and the kernel on each factor of the potential, as the local Bouncy Particle does.

    They are given the factor's coordinates as the whole state, and the gradient of that factor alone. Terms
    that read the same coordinates are one factor. Each has its own timed events, such as refreshments.
    """

    def split(self, oracle: Oracle, partials: Partials) -> tuple[Partials, Pieces]:
        return oracle.once("pieces by factor", lambda: by_factor(partials))


def _as_blocks(blocks: ArrayLike) -> int | Integers:
    if isinstance(blocks, numbers.Number):
        return as_count("blocks", blocks, 1)
    try:
        labels = np.asarray(blocks)
    except ValueError:  # a ragged list
        labels = np.zeros(0)
    if labels.ndim != 1 or labels.dtype.kind not in "iu":
        raise InputError(
            "blocks takes the width of a block, or a whole number for each coordinate that names its block, "
            f"such as [0, 0, 1, 1, 1]; got {blocks!r}."
        )
    return read_only(labels, np.int64)


@attrs.frozen
class BlockBound(PieceBound):
    """Run the rate and the kernel on each block of coordinates.

    They are given the block's coordinates as the whole state, and the potential's gradient along them. Each
    block has its own timed events, such as refreshments.

    Parameters
    ----------
    blocks
        The number of consecutive unconstrained coordinates in a block. Or else a whole number for each
        coordinate, and those with equal numbers form a block.
    """

    blocks: int | Integers = attrs.field(
        default=1, converter=_as_blocks, eq=lambda blocks: (np.ndim(blocks), np.asarray(blocks).tobytes())
    )

    def split(self, oracle: Oracle, partials: Partials) -> tuple[Partials, Pieces]:
        d = oracle.model.dimension
        labels = np.arange(d) // self.blocks if isinstance(self.blocks, int) else self.blocks
        if len(labels) != d:
            raise CompositionError(
                f"blocks has {len(labels):,} entries, but the target has {d:,} coordinates."
            )
        return oracle.once(("pieces by block", labels.tobytes()), lambda: by_block(partials, labels))


def _why_not_by_piece(parts: Parts) -> str:
    law = parts.kernel.velocities()
    if parts.dynamics != LinearDynamics():
        return "the flow is not LinearDynamics(), along which each coordinate moves by itself"
    if not law.independent:
        return (
            f"the entries of {law!r} are not known to be independent and alike. If they are, set "
            "`independent = True` on its class"
        )
    if law.extra_size(1) or not is_library_module(type(law).condition.__module__):
        return "the state has extra entries, or its law depends on the position"
    if parts.traits.atoms:
        return "the sampler has atoms. LocalZigZag(kappa) is the local sampler that sticks"
    if parts.traits.adjusted:
        return "a Metropolis test reads the whole state"
    for part in every_part(parts):
        if part.uses_target:
            return f"{type(part).__name__} uses the target, which takes whole positions"
        if isinstance(part, SwitchingRate) and (part.is_random() or _has_own_estimate(part)):
            return f"{type(part).__name__} estimates the whole gradient, where a piece needs its own"
    return ""


def _has_own_estimate(rate: SwitchingRate) -> bool:
    return not is_library_module(type(rate).estimate.__module__)
