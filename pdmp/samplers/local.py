"""The Zig-Zag for sparse potentials."""

import attrs

from pdmp.density.kappa import Kappa, as_kappa
from pdmp.density.oracle import Oracle
from pdmp.engine.local.bound import LocalBound
from pdmp.engine.local.choice import global_unless_sparse
from pdmp.rates.canonical import CanonicalRate
from pdmp.rates.sticky import StickyRate
from pdmp.samplers.base import Sampler, Setup
from pdmp.samplers.zigzag import StickyZigZag, ZigZag
from pdmp.simulator import PDMPSimulator


@attrs.frozen
class LocalZigZag(Sampler):
    """A Zig-Zag whose cost for each event does not grow with the dimension, if the potential is sparse.

    It finds the terms of the potential that read each coordinate, and after a flip renews only the clocks of
    the coordinates that share one. Warm-up learns a speed for each coordinate. On a model that is not sparse
    it warns, and runs as `ZigZag()` or `StickyZigZag(kappa)`.

    Parameters
    ----------
    kappa
        For a spike-and-slab prior, as in `StickyZigZag`: w / (1 - w) times the slab's density at zero, where
        w is the prior probability of inclusion. With None, only those of a `SpikeAndSlab` stick.
    """

    kappa: Kappa | None = attrs.field(default=None, converter=attrs.converters.optional(as_kappa))

    def build(self) -> PDMPSimulator:
        return attrs.evolve(self._global().build(), bound=LocalBound())

    def explorer(self, dimension: int) -> Sampler:
        return LocalZigZag()  # scales come from the slab, as for StickyZigZag

    def prepare(self, oracle: Oracle) -> Setup:
        if self.kappa is None and oracle.model.selection:
            return LocalZigZag(StickyRate(CanonicalRate()).flat(oracle.model)).prepare(oracle)
        fallback = self._global().prepare(oracle)
        _, notices = global_unless_sparse(self.build(), oracle)
        return attrs.evolve(fallback, notices=notices) if notices else Setup(self)

    def _global(self) -> Sampler:
        return ZigZag() if self.kappa is None else StickyZigZag(self.kappa)
