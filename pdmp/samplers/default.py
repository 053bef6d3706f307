"""The sampler that `pdmp.sample` uses when it is given none."""

from collections.abc import Sequence

import attrs
import numpy as np

from pdmp._utils.arrays import Floats
from pdmp._utils.describe import Record
from pdmp._utils.pickling import fills_new_fields
from pdmp.density.locality import objection_to_locality
from pdmp.density.oracle import Oracle
from pdmp.samplers.base import Findings, Sampler, Setup
from pdmp.samplers.bouncy import Boomerang, Explored, ForwardEventChain
from pdmp.samplers.hamiltonian import RandomizedHMC
from pdmp.samplers.local import LocalZigZag
from pdmp.samplers.sticky import StickyHMC
from pdmp.samplers.subsampled import subsampling_setup
from pdmp.samplers.zigzag import SpeedUpZigZag
from pdmp.simulator import PDMPSimulator

_FEW_DIMENSIONS = 8  # below this the event chain is as cheap as the Boomerang, and a Zig-Zag nearly so
_MANY_DIMENSIONS = 20  # from here on, a bouncing sampler's potential changes too slowly
_MOST_OBSTRUCTIONS = 2.0  # in a unit of time. Turning round that often is slower than reflecting
_NEARLY_GAUSSIAN = 0.05  # the Fisher divergence along the worst axis
_OUTERMOST = 0.9  # the quantile of the distance from the centre beyond which a draw is in the tails
_HEAVY = 0.25  # the pull on those draws, as a share of the usual pull
_MANY_INCLUDED = 100  # expected under the prior. Each costs StickyHMC several whole gradients for a draw
_FEWEST_DRAWS = 10  # fewer have no outermost tenth


@fills_new_fields
@attrs.frozen
class DefaultSampler(Explored):
    """The subsampled Zig-Zag on tall data where it pays. Otherwise warm-up chooses.

    The Boomerang's cost for each draw hardly grows with the dimension, but it is slow in any direction that
    is not Gaussian. So it is chosen only if every axis is nearly Gaussian. Other smooth targets in many
    dimensions get `RandomizedHMC`. Heavy tails in few dimensions get the Speed-up Zig-Zag, and all else the
    Forward Event-Chain. `RandomizedHMC` also takes a funnel in any dimension, and surfaces that it seldom
    meets or that prove harmless. A model that is not torch may hide walls and jumps, which only a Metropolis
    test sees, so it always gets `RandomizedHMC` if it has a potential. A `SpikeAndSlab` gets `StickyHMC`, or
    `LocalZigZag` if the model is sparse and the prior expects over 100 coefficients to be included.

    Parameters
    ----------
    choice
        The name of the sampler to run, which `tune` sets.
    refresh_rate
        The Forward Event-Chain's, which `tune` sets too.
    hamiltonian
        Whether `RandomizedHMC` explores and may be chosen, which `prepare` and `steer` decide.
    may_switch
        Whether `steer` may still turn to it.
    has_boundary
        Whether the model may have walls or jumps.
    step, duration
        That sampler's, which warm-up sets.
    """

    choice: str = "ForwardEventChain"
    refresh_rate: float | None = None
    hamiltonian: bool = attrs.field(default=False, kw_only=True)
    may_switch: bool = attrs.field(default=False, kw_only=True)
    has_boundary: bool = attrs.field(default=False, kw_only=True)
    step: float | None = attrs.field(default=None, kw_only=True)
    duration: float | None = attrs.field(default=None, kw_only=True)

    def build(self) -> PDMPSimulator:
        return self._chosen().build()

    def prepare(self, oracle: Oracle) -> Setup:
        model = oracle.model
        if selection := model.selection:
            is_large = selection.is_plain and selection.prior[selection.has_atom].sum() > _MANY_INCLUDED
            is_local = is_large and not objection_to_locality(oracle)
            return LocalZigZag().prepare(oracle) if is_local else Setup(StickyHMC())
        if subsampled := subsampling_setup(oracle, self):
            return subsampled
        if model.hides_walls:
            return Setup(RandomizedHMC())
        if not model.has_potential:
            return Setup(self)
        hamiltonian = model.dimension >= _MANY_DIMENSIONS
        return Setup(
            attrs.evolve(self, hamiltonian=hamiltonian, may_switch=True, has_boundary=model.has_boundary)
        )

    def explorer(self, dimension: int) -> Sampler:
        return (RandomizedHMC() if self.hamiltonian else ForwardEventChain()).explorer(dimension)

    def follows_funnels(self) -> bool:
        return self.hamiltonian or self.may_switch

    def steer(self, findings: Findings) -> Record:
        if self.hamiltonian and self.has_boundary and findings.obstructions > _MOST_OBSTRUCTIONS:
            return {"hamiltonian": False, "may_switch": False}
        if not self.hamiltonian and self.may_switch and (findings.has_funnel or findings.crosses_seams):
            return {"hamiltonian": True}
        return {}

    def tune(self, findings: Findings) -> Record:
        choice = _choose(findings.positions, findings.gradients)
        # Any other sampler would ignore the funnel, and stop at every surface.
        if self.hamiltonian and (choice == "ForwardEventChain" or findings.has_funnel or self.has_boundary):
            return {"choice": "RandomizedHMC"} | RandomizedHMC().tune(findings)
        return {"choice": choice} | ForwardEventChain().tune(findings)

    def rehearsal(self) -> Sampler:
        return self._chosen().rehearsal() if self.choice == "RandomizedHMC" else self

    def freeze(self, memories: Sequence[object]) -> Record:
        return self._chosen().freeze(memories)

    def sweep(self, dimension: int) -> float:
        return self._chosen().sweep(dimension)

    def name(self) -> str:
        return self.choice

    def _chosen(self) -> Sampler:
        samplers = (
            Boomerang(),
            SpeedUpZigZag(),
            ForwardEventChain(refresh_rate=self.refresh_rate),
            RandomizedHMC(self.step, self.duration),
        )
        return next(sampler for sampler in samplers if sampler.name() == self.choice)


def _choose(z: Floats, g: Floats) -> str:
    """The name of the best sampler, given whitened draws `z` and their gradients `g`."""
    if len(z) < _FEWEST_DRAWS:
        return "ForwardEventChain"
    if z.shape[1] >= _FEW_DIMENSIONS:
        divergences = ((g - z) ** 2).mean(axis=0)
        return "Boomerang" if divergences.max() < _NEARLY_GAUSSIAN else "ForwardEventChain"
    radii = np.linalg.norm(z, axis=1)
    pull = np.linalg.norm(g, axis=1) / radii  # the same everywhere for a Gaussian
    in_tails = radii >= np.quantile(radii, _OUTERMOST)
    is_heavy = np.median(pull[in_tails]) < _HEAVY * np.median(pull)
    return "SpeedUpZigZag" if is_heavy else "ForwardEventChain"
