"""The law of each interface, checked on its own. The methods run as plain Python, so a debugger works."""

import numbers
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.random import Generator

from pdmp._utils.arguments import as_count, resolve_seed
from pdmp.bounds.zero import ZeroBound
from pdmp.density.oracle import Oracle
from pdmp.density.preconditioner import Preconditioner
from pdmp.dynamics.base import Dynamics
from pdmp.engine.parts import ChainParts, Parts, every_part, state_at
from pdmp.errors import BoundViolationError, InputError
from pdmp.events.flip import Flip
from pdmp.rates.zero import ZeroRate
from pdmp.samplers.base import Sampler, as_sampler
from pdmp.simulator import PDMPSimulator
from pdmp.state import State
from pdmp.testing.balance import Balance, worst_drift
from pdmp.testing.dominance import look_at_windows
from pdmp.testing.flow_laws import FlowLaws
from pdmp.testing.invariance import require_probability
from pdmp.testing.known import KnownTarget, known_targets
from pdmp.testing.trial import STOCK_DIMENSION, Trial, choose_targets
from pdmp.testing.two_sample import z_limit

Targets = KnownTarget | Iterable[KnownTarget] | None

_FLOW_STATES = 20
_FLOW_SD = 1.5  # of their positions, and of their velocities where no kernel gives a law
_REPAIRED_TOLERANCE = 0.005  # of the rate's integral; a bound that the loop repairs need not always hold
_FEWEST_DRAWS = 200  # the limit on z treats each sum over draws as normal


def assert_flow(
    dynamics: Dynamics | Sampler | PDMPSimulator, state: State | None = None, *, seed: int | None = None
) -> None:
    """Test that the flow is a semigroup, that `residual` follows it, and that it is `straight` if it says so.

    The first two are left to `assert_invariant` for a numerical flow and for an adjusted sampler, and the
    second for a state with `extra`. A flow that reads the target gets a correlated Gaussian.

    Parameters
    ----------
    dynamics
        A flow, or a sampler that has one. Give the sampler if the flow needs its velocities or its `extra`.
    state
        Where to test it. By default, at 20 random states in three dimensions.
    seed
        Fixes the states and the durations.

    Raises
    ------
    AssertionError
        Saying which law is broken, and at which state.
    """
    __tracebackhide__ = True
    rng = np.random.default_rng(resolve_seed(seed))
    if isinstance(dynamics, Dynamics):
        parts = Parts(dynamics, ZeroRate(), ZeroBound(), Flip())
        draws = (rng.normal(0, _FLOW_SD, (2, STOCK_DIMENSION)) for _ in range(_FLOW_STATES))
        starts = [State(*draw) for draw in draws] if state is None else [_checked(state)]
    else:
        parts = as_sampler(dynamics).build()
        positions = rng.normal(0, _FLOW_SD, (_FLOW_STATES, STOCK_DIMENSION))
        starts = (
            [state_at(parts, x, rng) for x in positions] if state is None else [_whole(state, parts, rng)]
        )
    d = len(starts[0].position)
    oracle = Oracle(known_targets(d)[0].target.bind(np.zeros(d)), "python") if _is_open(parts) else None
    laws = (
        FlowLaws(parts)
        if oracle is None
        else FlowLaws.of(ChainParts(parts, oracle, Preconditioner.identity(d)))
    )
    if broken := laws.broken(starts, rng):
        raise AssertionError(broken[0])


def _is_open(parts: Parts) -> bool:
    """Whether the flow, or one that it wraps, needs a target."""
    flows = [parts.dynamics, *every_part(parts.dynamics)]
    return any(flow.uses_target or (isinstance(flow, Dynamics) and flow.has_memory()) for flow in flows)


def assert_dominates(
    sampler: Sampler | PDMPSimulator,
    targets: Targets = None,
    state: State | None = None,
    *,
    seed: int | None = None,
    windows: int = 100,
    tolerance: float | None = None,
) -> None:
    """Test that the bound's envelope lies above the rate, all along the windows that a run plans.

    Parameters
    ----------
    sampler
        A configuration or a simulator, whose bound is tested.
    targets
        By default `known_targets()`. Give targets for which an asserted bound holds.
    state
        Where to start. By default the run starts again from an exact draw every few windows.
    seed
        Fixes the outcome. A failure names the one that was used.
    windows
        How many to look at, on each target.
    tolerance
        The share of the rate's integral that may lie above the envelope. By default none for an asserted
        bound, and 0.5% for one that the loop repairs.

    Raises
    ------
    AssertionError
        Saying on which target the bound fails, and by how much.
    """
    __tracebackhide__ = True
    windows = as_count("windows", windows, 1)
    if tolerance is not None and not (isinstance(tolerance, numbers.Real) and 0 <= tolerance <= 1):
        raise InputError(f"tolerance must be a share from 0 to 1; got {tolerance!r}.")
    seed = resolve_seed(seed)
    for trial in _trials(sampler, targets, state, seed):
        bound = trial.simulator.bound
        where = f"on '{trial.known.name}' (seed {seed})"
        start = None if state is None else _whole(state, trial.simulator, trial.rng)
        try:
            seen = look_at_windows(trial.start(start), windows, None if start else trial.random_state)
        except BoundViolationError as error:
            raise AssertionError(f"{type(bound).__name__} fails {where}. {error}") from error
        default_tolerance = 0.0 if bound.asserted else _REPAIRED_TOLERANCE
        if seen.share > (default_tolerance if tolerance is None else tolerance):
            raise AssertionError(
                f"{type(bound).__name__} does not dominate the rate {where}: {seen.share:.2%} of the rate "
                f"lies above the envelope. At worst, {seen.worst}."
            )


def assert_balanced(
    sampler: Sampler | PDMPSimulator,
    targets: Targets = None,
    state: State | None = None,
    *,
    seed: int | None = None,
    draws: int = 5000,
    false_alarm: float = 1e-4,
) -> None:
    """Test that the rate and the kernel balance, and that refreshment keeps the law of the velocity.

    At a fixed position, with g the true residual gradient, the mean over velocities of
    f(v) v @ g + sum_k rate_k(v) (f(v after jump k) - f(v)) must be zero for every f. That is left to
    `assert_invariant` where other things share the work: `extra` state, a Metropolis test, a numerical flow,
    a `clock` of one's own, a kernel that moves the position, or velocities whose law depends on it.

    Parameters
    ----------
    sampler
        A configuration or a simulator, whose rate and kernel are tested.
    targets
        By default `known_targets()`.
    state
        Gives the position. By default, one exact draw of each target.
    seed
        Fixes the outcome. A failure names the one that was used.
    draws
        The number of velocities at each position.
    false_alarm
        About the probability, at most, that a correct sampler fails.

    Raises
    ------
    AssertionError
        Saying which mean drifts, on which target, and by how much.
    """
    __tracebackhide__ = True
    draws = as_count("draws", draws, _FEWEST_DRAWS)
    require_probability(false_alarm)
    seed = resolve_seed(seed)
    drifts = []
    for trial in _trials(sampler, targets, state, seed):
        position = trial.random_state().position if state is None else state.position
        drifts += Balance(trial, position).drifts(draws)
    limit = z_limit(false_alarm, len(drifts))
    if drifts and not abs((worst := worst_drift(drifts)).z) <= limit:
        raise AssertionError(f"{worst.describe(limit)} The seed was {seed}.")


def _whole(state: State, parts: Parts, rng: Generator) -> State:
    """A copy of the user's state, with its `extra` drawn if it has none."""
    state = _checked(state)
    size = parts.kernel.velocities().extra_size(len(state.position))
    if len(state.extra) == size:
        return state
    if len(state.extra):
        raise InputError(f"The state has {len(state.extra)} extra entries, but the sampler has {size}.")
    return state_at(parts, state.position, rng, state.velocity)


def _checked(state: object) -> State:
    if not isinstance(state, State):
        raise InputError(f"state= takes a pdmp.State(position, velocity); got {state!r}.")
    return state.copy()


def _trials(
    sampler: Sampler | PDMPSimulator, targets: Targets, state: State | None, seed: int
) -> Iterator[Trial]:
    configuration = as_sampler(sampler)
    rng = np.random.default_rng(seed)
    dimension = None if state is None else len(_checked(state).position)
    for known in choose_targets(configuration, targets, dimension or STOCK_DIMENSION):
        # A random rate takes a gradient for each draw, so it is worth compiling. The loop never is.
        engine = "auto" if configuration.build().traits.random else "python"
        trial = Trial(configuration, known, rng, engine)
        trial.oracle.compiler.fall_back("The checks of laws step through the loop in Python.")
        if dimension not in (None, trial.oracle.model.dimension):
            raise InputError(f"The state has {dimension} coordinates, but '{known.name}' has another number.")
        yield trial
