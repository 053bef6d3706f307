"""The rate along the flow ahead of the particle: all that a bound can see."""

import functools
import math
from collections.abc import Callable

import attrs
import numpy as np
from numpy.random import Generator

from pdmp._utils.arrays import Floats
from pdmp._utils.vectors import copy, dot
from pdmp.bounds.enclosure import Enclosure
from pdmp.density.oracle import Oracle, Tally
from pdmp.density.preconditioner import Preconditioner
from pdmp.dynamics.base import Dynamics
from pdmp.rates.base import SwitchingRate
from pdmp.state import State


@attrs.define(eq=False)
class Probe:
    """What was measured at one time along the ray.

    Parameters
    ----------
    state
        Where the flow has taken the particle by then.
    gradient
        The residual gradient: see `Dynamics.residual`.
    rates
        The signed rates.
    time
        Counted from the particle's current state; NaN if the probe holds nothing of use.
    potential
        The residual potential.
    total
        The sum of the positive parts of the rates; NaN if anything was not finite.
    """

    state: State
    gradient: Floats
    rates: Floats
    time: float = math.nan
    potential: float = 0.0
    total: float = 0.0

    def power(self) -> float:
        """The derivative of `potential` in time."""
        return dot(self.state.velocity, self.gradient)


@attrs.define(eq=False)
class Ray:
    """The rate as a function of the time t from the current state, if no event comes first.

    Each call of `rate` or `signed` costs one gradient, except at t = 0 when the particle has just stopped
    at an event or at the time that the bound last asked about. The loop makes a chain's ray with `build`.

    Parameters
    ----------
    dynamics
        The flow.
    switching, memory
        The switching rate, and what its `init` made for this chain.
    preconditioner
        The map from the process's coordinates to the target's.
    rng
        The chain's generator.
    state
        The particle, at t = 0. Do not write it.
    size
        The number of signed rates.
    has_potential
        Whether `probe.potential` is known. It is not for a black box or a random rate.
    probe
        The details of the last call.
    x, estimate
        Private room for a position in the target's coordinates, and for the gradient and potential there.
    reach
        No window needs to go past this time, since the loop stops there.
    travelled
        The time since the last event.
    refused
        The earliest time given to `refuse` in this plan, or inf.
    gradient_evaluations, row_gradients
        The work so far, as in `Stats`.
    tally
        The gradients that parts took by themselves, until `collect` adds them to that work.
    make_enclosure
        Private: what `new_enclosure` calls. It hides the model from compiled code, which serves every model.
    """

    dynamics: Dynamics
    switching: SwitchingRate
    memory: object
    preconditioner: Preconditioner
    rng: Generator
    state: State
    size: int
    has_potential: bool
    probe: Probe
    _x: Floats
    _estimate: Floats
    reach: float = math.inf
    travelled: float = 0.0
    refused: float = math.inf
    gradient_evaluations: int = 0
    row_gradients: int = 0
    tally: Tally = attrs.Factory(lambda: Tally(rows=0))
    _make_enclosure: Callable[[], Enclosure] | None = None

    # For any bound.

    def rate(self, t: float) -> float:
        """The total rate at time `t`; NaN where the target is not finite, and the loop then plans again."""
        self.measure(t, self.probe)
        return self.probe.total

    def signed(self, t: float, out: Floats) -> float:
        """Write the signed rates at time `t` into `out`, and return the total rate."""
        if len(out) != self.size:
            raise ValueError("The array for the signed rates must have ray.size entries.")
        total = self.rate(t)
        copy(self.probe.rates, out)
        return total

    def refuse(self, t: float) -> None:
        """Give up on a window that ends at `t`. The loop plans again, with a reach of half that."""
        self.refused = min(self.refused, t)

    # For a bound with a proof, and for one on a random rate.

    def new_enclosure(self) -> Enclosure:
        """Compile the model's enclosure, and return room for `enclose` to fill. For a bound's `init`.

        Raises
        ------
        CompositionError
            If the flow, the rate or the model cannot be enclosed, with the reason.
        """
        assert self._make_enclosure is not None
        return self._make_enclosure()

    def enclose(self, horizon: float, out: Enclosure) -> None:
        """Write into `out` sure bounds on each signed rate, up to the time `horizon`.

        It counts as one gradient, but takes the time of several.
        """
        out.fill(self.state, horizon)
        self.gradient_evaluations += 1
        self.row_gradients += self.tally.rows

    def resample(self) -> None:
        """Renew the draw behind a random rate. Between two such calls the rate is a fixed function."""
        if self.switching.is_random():
            self.switching.resample(self.memory, self.rng)
            self.probe.time = math.nan

    # For the loop.

    @classmethod
    def build(
        cls,
        dynamics: Dynamics,
        rate: SwitchingRate,
        oracle: Oracle,
        preconditioner: Preconditioner,
        state: State,
        rng: Generator,
    ) -> "Ray":
        """The ray of one chain. Runs in Python.

        Parameters
        ----------
        dynamics, rate
            The flow and the switching rate.
        oracle
            The source of the target's gradient.
        preconditioner
            The map from the process's coordinates to the target's.
        state
            The particle, which is shared and not copied.
        rng
            The chain's generator.
        """
        d = len(state.position)
        size = rate.size(d)
        oracle = oracle if oracle.tally else oracle.for_chain()
        assert oracle.tally is not None
        make_enclosure = functools.partial(Enclosure.of, dynamics, rate, oracle, preconditioner, state)
        return cls(
            dynamics=dynamics,
            switching=rate,
            memory=rate.init(oracle, preconditioner),
            preconditioner=preconditioner,
            rng=rng,
            state=state,
            size=size,
            has_potential=oracle.model.has_potential and not rate.is_random(),
            probe=Probe(state=state.copy(), gradient=np.zeros(d), rates=np.zeros(size)),
            x=np.zeros(d),
            estimate=np.zeros(d + 1),
            tally=oracle.tally,
            make_enclosure=make_enclosure.__call__,  # a method is neither mirrored nor saved
        )

    def flow(self, t: float, out: State) -> None:
        """Write the state at time `t` into `out`."""
        out.assign_extra(self.state)
        self.dynamics.flow(self.state, t, out)

    def estimate(self, position: Floats, out: Floats) -> None:
        """Write the rate's gradient and potential at `position`, in the target's coordinates, into `out`."""
        tallied = self.tally.gradients
        self.row_gradients += self.switching.estimate(self.memory, position, out)
        self.gradient_evaluations += 1
        self.tally.gradients = tallied  # the estimate counts as one, whatever it called

    def collect(self) -> None:
        """Add the gradients that parts took by themselves to the work."""
        if self.tally.gradients:
            self.gradient_evaluations += self.tally.gradients
            self.row_gradients += self.tally.gradients * self.tally.rows
            self.tally.gradients = 0

    def measure(self, t: float, probe: Probe) -> None:
        """Fill `probe` for time `t`."""
        known = t == 0.0 and probe.time == 0.0
        probe.time = t
        if t == 0.0:
            probe.state.assign(self.state)
        else:
            self.flow(t, probe.state)
        if not known:
            self.preconditioner.place(probe.state.position, self._x)
            self.estimate(self._x, self._estimate)
            self.preconditioner.pull(self._estimate, probe.gradient)
            probe.potential = self.dynamics.residual(probe.state.position, self._estimate[-1], probe.gradient)
        self.switching.signed(probe.state, probe.gradient, probe.rates)
        total = 0.0
        # This sum is finite only if all of its terms are, so one test serves for them all.
        signed_total = probe.potential if self.has_potential else 0.0
        for k in range(self.size):
            rate = probe.rates[k]
            signed_total += rate
            total += rate if rate > 0.0 else 0.0
        probe.total = total
        if not abs(signed_total) < math.inf:
            probe.total = math.nan
            self.refuse(t)
