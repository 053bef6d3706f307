"""What one window of warm-up shows: better coordinates, and whether the chain has reached the bulk."""

import math

import attrs
import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.component import Coordinates
from pdmp.density.preconditioner import Preconditioner
from pdmp.engine.run import Run
from pdmp.samplers.base import Findings
from pdmp.state import BOUNDARY
from pdmp.warmup import fisher
from pdmp.warmup.sparse_factor import fit_hessian, known_pattern
from pdmp.warmup.walls import with_wall_forces

_FEWEST_DRAWS = 8  # with fewer, a spread is mostly noise
_OVERFLOWING = 1e100  # products of larger gradients would leave float64
# The old coordinates were good enough if their divergence was within this factor of the new ones'...
_SETTLED_FACTOR = 2.0
# ...plus this much for each coordinate, which is the noise of a short window.
_SETTLED_MARGIN = 0.5
_LOOP_WORK = 100  # for each coordinate and gradient, in the units of `Preconditioner.work`
# Hidden walls shape the fit if at least so many of these points, around the draws, have no density.
_WALL_PROBES = 12
_PROBES_BEYOND_A_WALL = 2
_MOST_PULL = 1.0  # the mean gradient in its sds, on the median axis. In equilibrium the mean is zero
_MOST_DRIFT = 1.5  # of the centre from one window to the next, in sds, on any axis


@attrs.frozen(eq=False)
class Window:
    """The lessons of one window.

    Attributes
    ----------
    preconditioner, findings
        The coordinates that fit the window best, and its draws and gradients in them.
    mean_potential
        Infinite if no draw had a finite one.
    has_settled
        Whether the coordinates that it ran in were nearly as good.
    is_pulled
        Whether the gradient pointed one way throughout, as it does on the way in from the tails.
    is_drifting
        Whether the centre moved far.
    non_gaussianity
        From zero for a Gaussian, to one for a target that is far from one or was not measured.
    """

    preconditioner: Preconditioner
    findings: Findings
    mean_potential: float
    has_settled: bool
    is_pulled: bool
    is_drifting: bool
    non_gaussianity: float


def measure_window(run: Run, allowed: Coordinates, discard: float, may_probe: bool) -> Window:
    """Learn from a run's draws, less the share `discard` at their start. Each costs a gradient.

    With `may_probe`, up to 2 d more gradients may go on the Hessian.
    """
    current = run.preconditioner
    x, g, potentials = _draws_and_gradients(run, discard)
    has_draws = len(x) >= _FEWEST_DRAWS
    fits = allowed != "fixed" and has_draws
    met_boundary = has_draws and _may_have_met_boundary(run, x)
    with np.errstate(all="ignore"):
        if met_boundary:
            g = with_wall_forces(x, g, current.scale)
        learned = _safely_fit(run, x, g, allowed, may_probe and not met_boundary) if fits else current
        findings = Findings(learned.from_target(x), learned.whiten_gradient(g))
        return Window(
            preconditioner=learned,
            findings=findings,
            mean_potential=float(potentials.mean()) if len(x) else math.inf,
            has_settled=not fits or _is_nearly_as_good(current, learned, x, g),
            is_pulled=not (has_draws and _pull(g) < _MOST_PULL),
            is_drifting=allowed == "affine"
            and np.abs(learned.from_target(current.shift)).max() > _MOST_DRIFT,
            non_gaussianity=min(1.0, findings.divergence) if fits and not met_boundary else 1.0,
        )


def _may_have_met_boundary(run: Run, x: Floats) -> bool:
    """An adjusted sampler meets it within its flow, with no event."""
    if run.parts.traits.adjusted and run.oracle.model.hides_walls:
        # Each probe is a draw, moved by the difference between two others.
        first, second, third = x[np.random.default_rng(0).integers(len(x), size=(3, _WALL_PROBES))]
        outside = run.gradients_at(first + second - third)[:, -1] == math.inf
        return bool(outside.sum() >= _PROBES_BEYOND_A_WALL)
    if run.parts.traits.adjusted:
        return run.oracle.model.has_boundary
    return BOUNDARY in run.stats.events_by_kind


def _draws_and_gradients(run: Run, discard: float) -> tuple[Floats, Floats, Floats]:
    """The draws in the target's coordinates, their gradients and their potentials, where those are finite."""
    kept = run.process.grid.kept()
    x = np.ascontiguousarray(run.preconditioner.to_target(kept[int(discard * len(kept)) :]))
    out = run.gradients_at(x)
    finite = np.all(np.abs(out) < _OVERFLOWING, axis=1)
    return x[finite], out[finite, :-1], out[finite, -1]


def _safely_fit(run: Run, x: Floats, g: Floats, allowed: Coordinates, may_probe: bool) -> Preconditioner:
    """Keep the old coordinates if a window far in the tails gives numbers that overflow."""
    current = run.preconditioner
    d = x.shape[1]

    def from_hessian() -> Preconditioner | None:
        if not may_probe:
            return None
        pattern = known_pattern(run.oracle)
        return fit_hessian(lambda points: run.gradients_at(points)[:, :-1], x, current, pattern)

    # In few dimensions every form is cheap beside the loop.
    work = run.oracle.gradient_work() + _LOOP_WORK * d if d > fisher.HESSIAN_DIMENSIONS else math.inf
    try:
        learned = fisher.fit(x, g, current, allowed, work, from_hessian)
        if run.parts.traits.adjusted:
            learned = fisher.restrained(learned, current, x)
        is_usable = np.isfinite(learned.from_target(x[-1])).all() and learned.scale.min() > 0
    except np.linalg.LinAlgError:
        return current
    return learned if is_usable else current


def _is_nearly_as_good(current: Preconditioner, learned: Preconditioner, x: Floats, g: Floats) -> bool:
    limit = _SETTLED_FACTOR * fisher.divergence(learned, x, g) + _SETTLED_MARGIN * x.shape[1]
    return fisher.divergence(current, x, g) < limit


def _pull(g: Floats) -> float:
    return float(np.median(np.abs(g.mean(axis=0)) / (g.std(axis=0) + 1e-300)))
