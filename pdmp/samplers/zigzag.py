"""The Zig-Zag samplers."""

import attrs

from pdmp._utils.arguments import optional_positive
from pdmp.bounds.adaptive import AdaptiveBound
from pdmp.bounds.base import BoundStrategy
from pdmp.bounds.brent import BrentBound
from pdmp.component import Coordinates
from pdmp.density.kappa import Kappa, as_kappa
from pdmp.density.oracle import Oracle
from pdmp.dynamics.linear import LinearDynamics
from pdmp.dynamics.speed_up import SpeedUpDynamics
from pdmp.events.flip import Flip
from pdmp.events.stick import Stick
from pdmp.rates.base import SwitchingRate
from pdmp.rates.canonical import CanonicalRate
from pdmp.rates.sticky import StickyRate
from pdmp.samplers.base import Sampler, Setup
from pdmp.simulator import PDMPSimulator


@attrs.frozen
class AutomaticZigZag(Sampler):
    """Algorithm 2 of Corbella, Spencer and Roberts (2022), in the target's own coordinates.

    Parameters
    ----------
    t_max
        The horizon of the bound. None picks it by pilot runs, whose table is the path's `tuning`.
    """

    t_max: float | None = attrs.field(default=None, validator=optional_positive)

    def build(self) -> PDMPSimulator:
        return PDMPSimulator(LinearDynamics(), CanonicalRate(), BrentBound(self.t_max), Flip())

    def coordinates(self) -> Coordinates:
        return "fixed"


@attrs.frozen(kw_only=True)
class ZigZag(Sampler):
    """The Zig-Zag with an adaptive bound, in coordinates that warm-up learns.

    Parameters
    ----------
    bound
        How the rate is bounded for thinning; by default `AdaptiveBound()`.
    rate
        When coordinates flip; by default `CanonicalRate()`. `ExcessRate` adds further flips.
    """

    bound: BoundStrategy = attrs.Factory(AdaptiveBound)
    rate: SwitchingRate = attrs.Factory(CanonicalRate)

    def build(self) -> PDMPSimulator:
        return PDMPSimulator(LinearDynamics(), self.rate, self.bound, Flip())

    def explorer(self, dimension: int) -> Sampler:
        # A bound with a fixed horizon cannot follow the changes of scale in warm-up.
        return ZigZag()


@attrs.frozen(kw_only=True)
class SpeedUpZigZag(Sampler):
    """A Zig-Zag that moves faster far from the centre, for heavy tails (Vasdekis and Roberts 2023).

    Parameters
    ----------
    bound
        How the rate is bounded for thinning; by default `AdaptiveBound()`.
    """

    bound: BoundStrategy = attrs.Factory(AdaptiveBound)

    def build(self) -> PDMPSimulator:
        return PDMPSimulator(SpeedUpDynamics(), CanonicalRate(), self.bound, Flip())

    def explorer(self, dimension: int) -> Sampler:
        return ZigZag()


@attrs.frozen
class StickyZigZag(Sampler):
    """A Zig-Zag for spike-and-slab priors (Bierkens, Grazzi, van der Meulen and Schauer 2023).

    A coefficient waits at zero whenever it gets there, so one that is several standard errors from zero mixes
    slowly. `StickyHMC` jumps instead.

    Parameters
    ----------
    kappa
        None for a target with a `SpikeAndSlab`. If the potential has the slab written in, it is w / (1 - w)
        times the slab's density at zero, where w is the prior probability of inclusion: a number for all
        unconstrained coordinates, one for each coordinate, or a dict of either by parameter name.
        Coordinates that it leaves out, or for which it is inf, are always included.
    bound
        How the rate is bounded for thinning; by default `AdaptiveBound()`.
    """

    kappa: Kappa | None = attrs.field(default=None, converter=attrs.converters.optional(as_kappa))
    bound: BoundStrategy = attrs.field(factory=AdaptiveBound, kw_only=True)

    def build(self) -> PDMPSimulator:
        rate = StickyRate(CanonicalRate(), self.kappa)
        return PDMPSimulator(LinearDynamics(), rate, self.bound, Stick(Flip()))

    def explorer(self, dimension: int) -> Sampler:
        # Scales come from the slab: a coordinate that is mostly stuck would look narrow, and stick longer.
        return ZigZag()

    def prepare(self, oracle: Oracle) -> Setup:
        StickyRate(CanonicalRate(), self.kappa).flat(oracle.model)  # a wrong kappa fails before warm-up
        return Setup(self)
