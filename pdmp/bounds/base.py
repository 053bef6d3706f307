"""How the rate is bounded for thinning."""

import abc
from collections.abc import Callable
from typing import ClassVar, Generic

from pdmp.bounds.envelope import Envelope
from pdmp.bounds.ray import Probe, Ray
from pdmp.component import Component, Composition, Coordinates, Memory
from pdmp.density.oracle import Oracle
from pdmp.dynamics.base import Dynamics
from pdmp.errors import CompositionError
from pdmp.stats import Stats
from pdmp.table import Table

# pilot(events, gradients) runs the process on to the first of those limits, and gives the work and the time.
Pilot = Callable[[int, int], tuple[Stats, float]]

#: What is known of a run's event times, from the weakest guarantee to the strongest.
EVENT_TIMES = ("numerical", "asserted", "proved", "exact")

_REPAIR_MARGIN = 2.0  # times the excess, since the proposal need not have hit the worst of it
_REPAIR_EVENTS = 20.0  # a repaired window holds at most this many events at the rate of the excess


class BoundStrategy(Component, Generic[Memory]):
    """A way to bound the rate over a window ahead. A valid bound sets the cost, but not the process.

    A subclass must write `plan`.
    The optional type parameter is what `init` returns, as in `class MyBound(BoundStrategy[MyMemory])`.

    Attributes
    ----------
    asserted
        True if the user vouches for the bound. A violation then raises, instead of being repaired.
    two_sided
        True if `plan` may call `envelope.between`. A proposal below its lower lines is then accepted
        without a gradient, unless the kernel needs one.
    """

    asserted: ClassVar[bool] = False
    two_sided: ClassVar[bool] = False

    @abc.abstractmethod
    def plan(self, ray: Ray, memory: Memory, envelope: Envelope) -> None:
        """Set `envelope` so that `envelope.at(t) >= ray.rate(t)` up to its horizon, which must be finite.

        The loop plans after each event, and at the end of a window that had none.

        Parameters
        ----------
        ray
            The rate ahead of the particle.
        memory
            What `init` made for this chain.
        envelope
            Receives the bound and its horizon.
        """

    # Optional: memory for each chain, and learning from the run.

    def init(self, ray: Ray) -> Memory:
        """Make one chain's memory: None, an array, or a mutable attrs object of numbers and arrays.

        Runs in Python. Checkpoints save the memory.

        Parameters
        ----------
        ray
            The chain's ray, at its starting state.
        """
        return None  # type: ignore[return-value]

    def observe(self, memory: Memory, proposal: Probe, accepted: bool) -> None:
        """Learn from the rate at a proposal.

        Parameters
        ----------
        memory
            What `init` made for this chain.
        proposal
            What was measured at the proposed time.
        accepted
            Whether thinning accepted it.
        """

    def should_replan(self, memory: Memory, proposal: Probe) -> bool:
        """Whether to end the window at a rejected `proposal`, so that `plan` can set a tighter envelope.

        The particle then moves to the proposal, where `ray.rate(0.0)` is free. Keep in `memory` what is known
        of the rate further on, at times counted as `ray.travelled + t`.
        """
        return False

    def repair(self, ray: Ray, memory: Memory, envelope: Envelope, proposal: Probe) -> None:
        """Make the envelope safer after the rate exceeded it. The window is then redone.

        Parameters
        ----------
        ray
            The rate ahead of the particle, which is still at the window's start.
        memory
            What `init` made for this chain.
        envelope
            The bound that failed, to change in place. Its horizon may shrink, but not grow.
        proposal
            What was measured where it failed.
        """
        excess = proposal.total - envelope.at(proposal.time)
        envelope.lift(_REPAIR_MARGIN * excess)
        # Beyond the proposal nothing is known, and a huge lift must not cost a flood of proposals.
        envelope.horizon = min(proposal.time, _REPAIR_EVENTS / excess)

    def calibrate(self, memory: Memory, pilot: Pilot) -> Table | None:
        """Tune the memory by pilot runs, and return what they measured. Runs in Python, once, before a run.

        Parameters
        ----------
        memory
            What `init` made for this chain, to change in place.
        pilot
            `pilot(events, gradients)` runs the process on to the first of those limits. It returns the
            `Stats` of that work, and the time of the process that passed.
        """
        return None

    # Optional: what this bound promises, costs and refuses.

    def event_time_guarantee(self) -> str:
        """What a result's `event_times` says of a run with this bound."""
        return "asserted" if self.asserted else "numerical"

    def effort(self) -> float:
        """The gradients that an event takes, as a multiple of the usual. It scales the caps on work."""
        return 1.0

    def coordinates(self) -> Coordinates:
        return "fixed" if self.asserted else "affine"

    def check_model(self, oracle: Oracle, dynamics: Dynamics) -> None:
        """Raise `CompositionError` if this bound cannot serve the model of `oracle` along `dynamics`.

        Runs in Python before warm-up, so that the user need not wait for `init` to refuse.
        """

    def require_exact_rate(self, simulator: Composition) -> None:
        """For `check`: refuse a `simulator` with a random rate, which a bound cannot learn from one draw."""
        if simulator.traits.random:
            raise CompositionError(
                f"{type(self).__name__} looks at one draw of the rate, but {type(simulator.rate).__name__} "
                "draws a new one for each proposal. Use a bound made for random rates, such as GPDBound."
            )
