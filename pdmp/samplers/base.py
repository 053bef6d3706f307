"""Configurations: which parts, with which settings, and what warm-up may adapt."""

import abc
import math
from collections.abc import Sequence

import attrs

from pdmp._utils.arguments import wraps
from pdmp._utils.arrays import Floats
from pdmp._utils.describe import Record
from pdmp.component import Coordinates
from pdmp.density.oracle import Oracle
from pdmp.density.preconditioner import Preconditioner
from pdmp.engine.local.choice import global_unless_sparse, notices_about_pieces
from pdmp.errors import InputError
from pdmp.simulator import PDMPSimulator

_SWEEP_OVERHEAD = 2.0  # events added to every sweep, so that one in few dimensions is not a single event


@attrs.frozen(eq=False)
class Findings:
    """What warm-up saw in its last window, in the coordinates that the sampler will run in.

    Parameters
    ----------
    positions, gradients
        Draws, and the gradients of the potential at them, as (draws, d).
    has_funnel
        Whether those coordinates straighten a funnel, which only some flows can follow: see `Traits`.
    obstructions
        How often, in a unit of time, a numerical flow met a wall or a large jump.
    crosses_seams
        Whether many events went on surfaces across which the potential turned out to be continuous.
    """

    positions: Floats
    gradients: Floats
    has_funnel: bool = attrs.field(default=False, kw_only=True)
    obstructions: float = attrs.field(default=0.0, kw_only=True)
    crosses_seams: bool = attrs.field(default=False, kw_only=True)

    @property
    def dimension(self) -> int:
        """The number of coordinates, d."""
        return self.positions.shape[1]

    @property
    def divergence(self) -> float:
        """The Fisher divergence from a standard normal, E|grad U - z|^2: zero for a whitened Gaussian."""
        return float(((self.gradients - self.positions) ** 2).sum(axis=1).mean())


@attrs.frozen
class Setup:
    """What a configuration worked out about a target before any chain started.

    Attributes
    ----------
    sampler
        The configuration to run.
    bulk
        A Gaussian approximation of the target from which chains start, or None to start near x0.
    preconditioner
        The coordinates to start in, or None for the target's own.
    notices
        Warnings for the user, about a slower route than the one asked for.
    other_bulks
        Approximations of other modes with material mass. The chains start from all in turn.
    """

    sampler: "Sampler"
    bulk: Preconditioner | None = None
    preconditioner: Preconditioner | None = None
    notices: tuple[str, ...] = ()
    other_bulks: tuple[Preconditioner, ...] = ()

    def for_chain(self, index: int) -> "Setup":
        """The set-up with the bulk from which one chain starts."""
        turn = index % (1 + len(self.other_bulks))
        if turn == 0:
            return self
        bulk = self.other_bulks[turn - 1]
        return attrs.evolve(self, bulk=bulk, preconditioner=self.preconditioner and bulk)


class Sampler(abc.ABC):
    """A configuration. Write one as a frozen attrs class with a `build` method; the rest is optional."""

    __slots__ = ()

    @abc.abstractmethod
    def build(self) -> PDMPSimulator:
        """Compose the parts."""

    def coordinates(self) -> Coordinates:
        """The widest change of coordinates that warm-up may learn. The default is what the parts allow."""
        return self.build().coordinates()

    def explorer(self, dimension: int) -> "Sampler":
        """The sampler that finds the bulk and learns the coordinates. The default is this one.

        Parameters
        ----------
        dimension
            The number of unconstrained coordinates.
        """
        return self

    def follows_funnels(self) -> bool:
        """Whether warm-up should look for a funnel. The default is what the parts declare."""
        return self.build().traits.follows_funnels

    def steer(self, findings: Findings) -> Record:
        """New values for any fields that `explorer` reads, after each window. Warm-up then goes on.

        Parameters
        ----------
        findings
            The draws and gradients of that window.
        """
        return {}

    def tune(self, findings: Findings) -> Record:
        """New values for this configuration's fields, as numbers or strings. They are then frozen.

        Parameters
        ----------
        findings
            The draws and gradients of warm-up's last window.
        """
        return {}

    def rehearsal(self) -> "Sampler":
        """The sampler that runs last in warm-up, tuned and in the final coordinates. The default is this one.

        It must have the same parts, but they may be set to adapt, since its draws are not kept.
        """
        return self

    def freeze(self, memories: Sequence[object]) -> Record:
        """As `tune`, from what the parts learned in the rehearsal.

        Parameters
        ----------
        memories
            What the `init` of each flow and kernel made, as the rehearsal left it.
        """
        return {}

    def prepare(self, oracle: Oracle) -> Setup:
        """Do what all chains share, such as finding a mode.

        Parameters
        ----------
        oracle
            The model and its gradient. Its `once` keeps a result for all chains.
        """
        return Setup(self, notices=notices_about_pieces(self.build(), oracle))

    def sweep(self, dimension: int) -> float:
        """About how many events move every coordinate once. Warm-up measures its windows in these.

        Parameters
        ----------
        dimension
            The number of unconstrained coordinates.
        """
        simulator = self.build()
        turns_all = simulator.kernel.velocities().isotropic and not simulator.traits.local
        return _SWEEP_OVERHEAD + (math.sqrt(dimension) if turns_all else dimension)

    def name(self) -> str:
        """What results call this sampler."""
        return type(self).__name__


@attrs.frozen
class Bare(Sampler):
    """A simulator as a configuration. It gets burn-in only, as new coordinates could void its bound."""

    simulator: PDMPSimulator

    def build(self) -> PDMPSimulator:
        return self.simulator

    def coordinates(self) -> Coordinates:
        return "fixed"

    def prepare(self, oracle: Oracle) -> Setup:
        return _suited(self, oracle)

    def name(self) -> str:
        return "PDMPSimulator"


@attrs.frozen
class Preconditioned(Sampler):
    """A simulator with the whole warm-up: `pdmp.sample` learns the widest coordinates that its parts allow.

    Parameters
    ----------
    simulator
        Its settings, such as a rate of refreshment, then apply in whitened coordinates.
    """

    simulator: PDMPSimulator = attrs.field(validator=wraps(PDMPSimulator))

    def build(self) -> PDMPSimulator:
        return self.simulator

    def prepare(self, oracle: Oracle) -> Setup:
        return _suited(self, oracle)


def _suited(sampler: Bare | Preconditioned, oracle: Oracle) -> Setup:
    simulator, notices = global_unless_sparse(sampler.simulator, oracle)
    return Setup(attrs.evolve(sampler, simulator=simulator) if notices else sampler, notices=notices)


def as_sampler(sampler: object) -> Sampler:
    """A configuration from a configuration, a simulator, or any object that builds one."""
    if isinstance(sampler, PDMPSimulator):
        return Bare(sampler)
    build = getattr(sampler, "build", None)
    if isinstance(sampler, type) or not callable(build):
        hint = f" Did you mean {sampler.__name__}()?" if isinstance(sampler, type) else ""
        raise InputError(f"sampler= takes a configuration or a PDMPSimulator; got {sampler!r}.{hint}")
    simulator = build()
    if not isinstance(simulator, PDMPSimulator):
        raise InputError(f"{type(sampler).__name__}.build() must return a PDMPSimulator; got {simulator!r}.")
    return sampler if isinstance(sampler, Sampler) else Bare(simulator)
