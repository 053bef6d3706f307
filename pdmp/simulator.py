"""A process composed of four parts."""

import time

import attrs
import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from pdmp._utils.arguments import as_count, resolve_seed
from pdmp._utils.arrays import Floats
from pdmp._utils.describe import Record, describe
from pdmp._utils.memory_limit import require_memory
from pdmp.bounds.base import BoundStrategy
from pdmp.component import COORDINATES, Component, Coordinates
from pdmp.density.hidden_steps import step_notices
from pdmp.density.oracle import Oracle
from pdmp.density.preconditioner import Preconditioner
from pdmp.diagnostics import Worst, worst
from pdmp.dynamics.base import Dynamics
from pdmp.engine import continuation
from pdmp.engine.driver import Driver, Notice, Review, growth, violation_notices
from pdmp.engine.local.choice import global_unless_sparse
from pdmp.engine.parts import (
    OUTSIDE_DOMAIN,
    Parts,
    check_traits,
    doubts_about_atoms,
    in_domain,
    selection_of,
    state_at,
)
from pdmp.engine.recording import BYTES_A_CHANGE, BYTES_AN_EVENT, SKELETON_CURE
from pdmp.engine.run import Run
from pdmp.engine.window_log import WindowLog
from pdmp.errors import CompositionError, ConvergenceWarning, DataWarning, InputError
from pdmp.events.base import EventKernel
from pdmp.rates.base import SwitchingRate
from pdmp.skeleton import Skeleton
from pdmp.state import KIND_NAMES, State
from pdmp.stop import Stop, capped, require_stop
from pdmp.targets.target import as_target

_ROLES = {"dynamics": Dynamics, "rate": SwitchingRate, "bound": BoundStrategy, "kernel": EventKernel}
_TRACED_WINDOWS = 100  # each costs 33 gradients, and a plot shows about a dozen
_SHORTEST_ROUND = 100  # in events, and in draws: diagnostics of fewer say nothing
_DRAWS_PER_ESS = 5  # to measure an ESS, with little lost between the draws
_LONGER = "Raise the other limit, and pass this path as resume= to go on from where it ended."


@attrs.frozen
class PDMPSimulator(Parts):
    """A piecewise deterministic Markov process, run as composed: no warm-up, no change of coordinates.

    Parameters
    ----------
    dynamics
        How the particle moves between events, such as `LinearDynamics()`.
    rate
        When events happen, such as `CanonicalRate()`.
    bound
        How event times are proposed for thinning, such as `AdaptiveBound()`.
    kernel
        What happens at an event, such as `Flip()`.

    Raises
    ------
    CompositionError
        If the parts cannot work together, with the reason.
    """

    def __attrs_post_init__(self) -> None:
        for role, base in _ROLES.items():
            part = getattr(self, role)
            if not isinstance(part, base):
                is_class = isinstance(part, type) and issubclass(part, base)
                hint = f" Did you mean {part.__name__}()?" if is_class else ""
                raise CompositionError(f"{role}= takes an instance of {base.__name__}; got {part!r}.{hint}")
        rung = self.rate.kinds()
        handled = self.kernel.kinds()
        if handled is not None and rung != handled:
            raise CompositionError(
                f"The rate {self.rate!r} rings {_names(rung)} events, but the kernel {self.kernel!r} "
                f"handles {_names(handled)} events. They must be the same."
            )
        check_traits(self)
        for part in self._parts():
            part.check(self)

    def coordinates(self) -> Coordinates:
        """The widest change of coordinates that all four parts allow."""
        widest: Coordinates = "scaled" if self.traits.updates_discrete else "affine"
        return min([widest, *(part.coordinates() for part in self._parts())], key=COORDINATES.index)

    def start(self, position: Floats, rng: Generator, velocity: ArrayLike | None = None) -> State:
        """A state from which the process can start.

        Parameters
        ----------
        position
            A vector in the process's coordinates.
        rng
            Draws the velocity from the kernel's law.
        velocity
            A velocity to check and use instead.
        """
        if velocity is None:
            return state_at(self, position, rng)
        try:
            given = np.array(
                velocity.tolist() if hasattr(velocity, "tolist") else velocity, np.float64, ndmin=1
            )
        except (TypeError, ValueError) as error:
            raise InputError(f"v0 must be a vector of numbers; got {velocity!r}.") from error
        if given.shape != np.shape(position):
            raise InputError(f"v0 has shape {given.shape}, but the position has shape {np.shape(position)}.")
        law = self.kernel.velocities()
        if objection := (law.objection(given) if np.isfinite(given).all() else "it must be finite"):
            raise InputError(f"v0 = {given} is not a velocity of {self.kernel!r}: {objection}.")
        return state_at(self, position, rng, given)

    def run(
        self,
        target: object,
        x0: object = None,
        stop: Stop | None = None,
        *,
        v0: ArrayLike | None = None,
        seed: int | None = None,
        engine: str = "auto",
        trace: int = 0,
        resume: Skeleton | None = None,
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
        trace
            How many windows of thinning to record in the path's `trace`, from the first; True for 100.
        resume
            A path that this simulator made on this target, perhaps saved and loaded. The result is the whole
            path that an unbroken run would have made, so `stop` counts from its start.

        Returns
        -------
        Skeleton
            The path. After Ctrl-C it is the path so far, marked as incomplete. An error in mid-run carries
            the path so far as its `result`.
        """
        stop = require_stop(stop)
        if stop.names:
            raise InputError("Stop(names=...) is for pdmp.sample. A path is judged by all its coordinates.")
        windows = _TRACED_WINDOWS if trace is True else as_count("trace", trace or 0, 0)
        seed = resolve_seed(seed if resume is None else _resumable(resume, seed).seed)
        if stop.events and stop == Stop(events=stop.events):
            size = (BYTES_AN_EVENT + BYTES_A_CHANGE) * stop.events
            require_memory(size, f"A skeleton of {stop.events:,} events", SKELETON_CURE)
        begun = time.perf_counter()
        oracle = Oracle.bind(as_target(target), x0, engine, confined=self.traits.confines)
        if not in_domain(self, oracle.model.start):
            raise InputError(OUTSIDE_DOMAIN)
        selection_of(self, oracle.model)
        rng = np.random.default_rng(seed)
        identity = Preconditioner.identity(oracle.model.dimension)
        start = self.start(oracle.model.start, rng, v0)
        parts, notices = global_unless_sparse(self, oracle)
        if windows and parts.traits.local:
            raise InputError(
                "trace= shows one window at a time, but a local sampler has a window open for every clock. "
                "Leave trace out, or trace ZigZag()."
            )
        run = Run(parts, oracle, identity, start, rng, keep_events=True)
        driver = _PathDriver(run, capped(stop, oracle.engine, self.bound.effort()))
        driver.warn_of_fallbacks([*notices, *oracle.compiler.notices])

        if resume is None:
            driver.signature = continuation.signature(parts, oracle)
            pilot = Run(parts, oracle, identity, start, rng.spawn(1)[0])
            tuning = pilot.calibrate()
            run.adopt(pilot)
            seconds = time.perf_counter() - begun - oracle.compiler.seconds
            warmup_stats = attrs.evolve(oracle.setup.stats + pilot.stats, seconds=seconds)
        else:
            assert resume.continuation is not None
            continuation.resume(run, resume.continuation, resume.to_log())
            driver.signature = resume.continuation["signature"]
            tuning = resume.tuning
            warmup_stats = resume.warmup_stats
        run.window_log = WindowLog(run.process, windows) if windows else None
        settings = {
            "sampler": describe(self),
            "stop": describe(stop),
            "event_times": self.bound.event_time_guarantee(),
        }
        driver.details = {"warmup_stats": warmup_stats, "tuning": tuning, "seed": seed, "settings": settings}
        return driver.drive()

    def _parts(self) -> list[Component]:
        return [self.dynamics, self.rate, self.bound, self.kernel]


class _PathDriver(Driver[Skeleton]):
    """Drives one run in the caller's thread. `details` are the skeleton's fields that the run lacks."""

    def __init__(self, run: Run, stop: Stop) -> None:
        super().__init__()
        self.details: Record = {}
        self.signature: Record = {}
        self._run = run
        self._stop = stop
        self._events = max(int(stop.ess), _SHORTEST_ROUND) if stop.ess else None

    def run_round(self) -> None:
        events = min(filter(None, (self._events, self._stop.events)), default=None)
        self._run.advance(attrs.evolve(self._stop, events=events))

    def review(self) -> Review:
        wanted = self._stop.ess
        if wanted is None:
            return Review(None, None)
        path = Skeleton.of(self._run)
        count = int(_DRAWS_PER_ESS * wanted) + _SHORTEST_ROUND
        draws = path.discretize(count) if path.times[-1] > 0 else np.zeros((0, path.dimension))
        found = worst({"x": draws[None]})
        return Review(found, growth(found.ess, wanted))

    def is_at_limit(self) -> bool:
        return self._run.has_reached(self._stop)

    def lengthen(self, factor: float) -> None:
        assert self._events is not None
        self._events = int(self._events * factor)

    def outcome(self, complete: bool) -> Skeleton:
        run = self._run
        trace = run.window_log and run.window_log.trace()
        path = Skeleton.of(run, self._stop.time, complete=complete, trace=trace, **self.details)
        return attrs.evolve(
            path, continuation=continuation.continuation_of(run, self.signature, path.stats.events)
        )

    def notices(self, outcome: Skeleton, shortfall: Worst | None) -> list[Notice]:
        found = violation_notices(self._run.stats)
        model = self._run.oracle.model
        found += [(text, DataWarning) for text in doubts_about_atoms(self._run.parts, model)]
        if model.hides_walls and not self._run.parts.traits.adjusted and outcome.times[-1] > 0:
            points = outcome.discretize(_SHORTEST_ROUND)
            found += [(text, ConvergenceWarning) for text in step_notices(model, points)]
        if shortfall is None:
            return found
        return [
            (
                f"The run reached {self._stop} with an ESS of only {shortfall.ess:.0f}. {_LONGER}",
                ConvergenceWarning,
            ),
            *found,
        ]

    def interruption(self, outcome: Skeleton) -> str:
        return f"Interrupted after {self._run.stats.events:,} events. The path is incomplete."


def _resumable(path: object, seed: int | None) -> Skeleton:
    if not isinstance(path, Skeleton):
        raise InputError(f"resume= takes a Skeleton from PDMPSimulator.run; got {path!r}.")
    if path.continuation is None:
        raise InputError(
            "This path cannot be resumed: it came from pdmp.sample, or from a file without the state of "
            "the loop. Run it again from its seed, with the longer stop, which gives the same path."
        )
    if seed not in (None, path.seed):
        raise InputError(f"The path given as resume= has the seed {path.seed}, not {seed}. Leave seed out.")
    return path


def _names(kinds: set[int]) -> str:
    return " and ".join(KIND_NAMES.get(kind, str(kind)) for kind in sorted(kinds)) or "no"
