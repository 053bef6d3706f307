"""A process composed of four parts."""

import time
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from pdmp.bounds.base import BoundStrategy
from pdmp.checks import resolve_seed
from pdmp.component import COORDINATES, Component, Coordinates
from pdmp.diagnostics import worst
from pdmp.dynamics.base import Dynamics
from pdmp.engine.recording import SKELETON_CURE
from pdmp.engine.run import Run
from pdmp.errors import BoundWarning, CompositionError, ConvergenceWarning, InputError, PDMPError, warn
from pdmp.events.base import EventKernel
from pdmp.limits import require_memory
from pdmp.rates.base import SwitchingRate
from pdmp.settings import describe
from pdmp.skeleton import Skeleton
from pdmp.state import KIND_NAMES, State
from pdmp.stats import Stats
from pdmp.stop import Stop, capped, require_stop
from pdmp.targets.oracle import Oracle
from pdmp.targets.preconditioner import Preconditioner
from pdmp.targets.target import as_target

_ROLES = {"dynamics": Dynamics, "rate": SwitchingRate, "bound": BoundStrategy, "kernel": EventKernel}


@attrs.frozen
class PDMPSimulator:
    """A piecewise deterministic Markov process, run as composed: no warm-up, no change of coordinates.

    Raises
    ------
    CompositionError
        If the parts cannot work together, with the reason.
    """

    dynamics: Dynamics
    rate: SwitchingRate
    bound: BoundStrategy
    kernel: EventKernel

    def __attrs_post_init__(self) -> None:
        for role, base in _ROLES.items():
            if not isinstance(part := getattr(self, role), base):
                hint = (
                    f" Did you mean {part.__name__}()?"
                    if isinstance(part, type) and issubclass(part, base)
                    else ""
                )
                raise CompositionError(f"{role}= takes an instance of {base.__name__}; got {part!r}.{hint}")
        rung, handled = self.rate.kinds(), self.kernel.kinds()
        if handled is not None and rung != handled:
            raise CompositionError(
                f"The rate {self.rate!r} rings {_names(rung)} events, but the kernel {self.kernel!r} "
                f"handles {_names(handled)} events. They must be the same."
            )
        for part in self._parts():
            part.check(self)

    def coordinates(self) -> Coordinates:
        """The widest change of coordinates that all four parts allow."""
        return min((part.coordinates() for part in self._parts()), key=COORDINATES.index)

    def start(self, position: Any, rng: Generator, velocity: Any = None) -> State:
        """A state at `position`, with the velocity given or else drawn from the kernel's law."""
        state, law = State(position, np.zeros(len(position))), self.kernel.velocities()
        if velocity is None:
            law.draw(rng, state.velocity)
            return state
        try:
            given = np.array(
                velocity.tolist() if hasattr(velocity, "tolist") else velocity, np.float64, ndmin=1
            )
        except (TypeError, ValueError) as error:
            raise InputError(f"v0 must be a vector of numbers; got {velocity!r}.") from error
        if given.shape != state.velocity.shape:
            raise InputError(
                f"v0 has shape {given.shape}, but the position has shape {state.velocity.shape}."
            )
        if objection := (law.objection(given) if np.isfinite(given).all() else "it must be finite"):
            raise InputError(f"v0 = {given} is not a velocity of {self.kernel!r}: {objection}.")
        return State(position, given)

    def run(
        self,
        target: Any,
        x0: Any = None,
        stop: Stop | None = None,
        *,
        v0: Any = None,
        seed: int | None = None,
        engine: str = "auto",
    ) -> Skeleton:
        """Simulate one path.

        Parameters
        ----------
        target
            A `Target`, or a torch function that gives the potential U(x) = -log density + constant.
        x0, v0
            The start. The velocity is a flat vector on the unconstrained scale, and is drawn if not given.
        stop
            When to end.
        seed
            Fixes the path, on either engine.
        engine
            "compiled", "python", or "auto", which compiles what it can and warns if it cannot.

        Returns
        -------
        Skeleton
            The path. After Ctrl-C it is the path so far, marked as incomplete. An error in mid-run carries
            the path so far as its `result`.
        """
        stop, seed = require_stop(stop), resolve_seed(seed)
        if stop.events and stop == Stop(events=stop.events):
            require_memory(32 * stop.events, f"A skeleton of {stop.events:,} events", SKELETON_CURE)
        begun = time.perf_counter()
        oracle = Oracle.bind(as_target(target), x0, engine)
        rng, identity = np.random.default_rng(seed), Preconditioner.identity(oracle.model.dimension)
        start = self.start(oracle.model.start, rng, v0)
        run = Run(self, oracle, identity, start, rng, keep_events=True)
        pilot = Run(self, oracle, identity, start, rng.spawn(1)[0])
        if (tuning := pilot.calibrate()) is not None:
            run.adopt(pilot)
        seconds = time.perf_counter() - begun - oracle.compile_seconds
        details = {
            "warmup_stats": attrs.evolve(oracle.setup + pilot.stats, seconds=seconds),
            "tuning": tuning,
            "seed": seed,
            "settings": {"sampler": describe(self), "stop": describe(stop)},
        }
        try:
            _advance(run, capped(stop, oracle.engine, self.bound.effort()))
        except KeyboardInterrupt:
            warn(
                f"Interrupted after {run.stats.events:,} events. The path is incomplete.", ConvergenceWarning
            )
            return Skeleton.of(run, stop.time, complete=False, **details)
        except PDMPError as error:
            error.result = Skeleton.of(run, stop.time, complete=False, **details)
            raise
        if notice := violation_notice(run.stats):
            warn(notice, BoundWarning)
        return Skeleton.of(run, stop.time, **details)

    def _parts(self) -> list[Component]:
        return [self.dynamics, self.rate, self.bound, self.kernel]


def violation_notice(stats: Stats) -> str | None:
    """A warning's text if the bound failed at, or lost, over one event in a thousand."""
    often = stats.bound_violations >= max(2, stats.events / 1000)
    badly = stats.missed_events >= max(20, stats.events / 1000)
    if not (often or badly):
        return None
    return (
        f"The rate exceeded its bound {stats.bound_violations:,} times in {stats.events:,} events, which "
        f"suggests that about {stats.missed_events:,.0f} events were lost. The draws may be too wide, or "
        "miss a narrow peak. Use a safer bound, such as BrentBound with a short t_max, or write the model so "
        "that its scale varies less."
    )


def _advance(run: Run, stop: Stop) -> None:
    if stop.ess is None:
        run.advance(stop)
        return
    events = max(int(stop.ess), 100)
    while True:
        run.advance(attrs.evolve(stop, events=min(events, stop.events or events)))
        path = Skeleton.of(run)
        ess = worst({"x": path.discretize(int(5 * stop.ess) + 100)[None]}).ess if path.times[-1] > 0 else 0.0
        if ess >= stop.ess:
            return
        if run.has_reached(stop):
            warn(f"The run reached {stop} with an ESS of only {ess:.0f}.", ConvergenceWarning)
            return
        events = int(events * growth(ess, stop.ess))


def growth(ess: float, wanted: float) -> float:
    """By what factor to lengthen a run that has too small an ESS. A small estimate is not trusted far."""
    return min(max(1.1 * wanted / max(ess, 1.0), 1.2), 4.0)


def _names(kinds: set[int]) -> str:
    return " and ".join(KIND_NAMES.get(kind, str(kind)) for kind in sorted(kinds)) or "no"
