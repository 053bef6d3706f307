"""What one window of warm-up shows: better coordinates, and whether the chain has reached the bulk."""

import math

import attrs
import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.component import Coordinates
from pdmp.density.hidden_steps import find_step
from pdmp.density.preconditioner import Preconditioner
from pdmp.dynamics.isokinetic import Integration
from pdmp.engine.run import Run
from pdmp.samplers.base import Findings
from pdmp.state import BOUNDARY
from pdmp.warmup import fisher
from pdmp.warmup.funnels import with_any_funnel
from pdmp.warmup.sparse_factor import fit_hessian, known_pattern
from pdmp.warmup.walls import with_wall_forces

FEWEST_DRAWS = 8  # with fewer, a spread is mostly noise
_OVERFLOWING = 1e100  # products of larger gradients would leave float64
# The old coordinates were good enough if their divergence was within this factor of the new ones'...
_SETTLED_FACTOR = 2.0
# ...plus this much for each coordinate, which is the noise of a short window.
_SETTLED_MARGIN = 0.5
_LOOP_WORK = 100  # for each coordinate and gradient, in the units of `Preconditioner.work`
# Hidden walls shape the fit if at least so many of these points, around the draws, have no density.
_WALL_PROBES = 12
_PROBES_BEYOND_A_WALL = 2
_RARE_OBSTRUCTIONS = 0.05  # in a unit of time. Known walls that are met less often do not shape it
_MANY_CROSSINGS = 0.3  # of surfaces, as a share of the events
_MOST_PULL = 1.0  # the mean gradient in its sds, on the median axis. In equilibrium the mean is zero
_MOST_DRIFT = 1.5  # of the centre from one window to the next, in sds, on any axis


@attrs.frozen(eq=False)
class Window:
    """The lessons of one window.

    Attributes
    ----------
    preconditioner, findings
        The coordinates that fit the window best, and its draws and gradients in them.
    mean_potential, potential_spread
        The mean is infinite if no draw had a finite one. The sd is that of the later half.
    has_settled
        Whether the coordinates that it ran in were nearly as good.
    is_pulled
        Whether the gradient pointed one way throughout, as it does on the way in from the tails.
    is_drifting
        Whether the centre moved far.
    non_gaussianity
        From zero for a Gaussian, to one for a target that is far from one or was not measured.
    difficulty
        One for a Gaussian: see `fisher.difficulty`.
    shortage
        How many times its own draws a window needs, to fit the funnel that this one shows.
    """

    preconditioner: Preconditioner
    findings: Findings
    mean_potential: float
    potential_spread: float
    has_settled: bool
    is_pulled: bool
    is_drifting: bool
    non_gaussianity: float
    difficulty: float
    shortage: float


def measure_window(
    run: Run, allowed: Coordinates, discard: float, may_probe: bool, may_curve: bool
) -> Window:
    """Learn from a run's draws, less the share `discard` at their start. Each costs a gradient.

    With `may_probe`, up to 2 d more gradients may go on the Hessian. With `may_curve`, it looks for a funnel.
    """
    current = run.preconditioner
    x, g, potentials = draws_and_gradients(run, discard)
    has_draws = len(x) >= FEWEST_DRAWS
    fits = allowed != "fixed" and has_draws
    met_boundary = has_draws and _may_have_met_boundary(run, x)
    with np.errstate(all="ignore"):
        if met_boundary:
            g = with_wall_forces(x, g, current.scale)
        is_smooth = not met_boundary
        learned, wanted = current, 0.0
        if fits:
            learned, wanted = _fitted(
                run, x, g, allowed, may_probe and is_smooth, may_curve and (is_smooth or current.has_funnel)
            )
        z, h = learned.whitened(x, g)
        crosses_seams = has_draws and not met_boundary and BOUNDARY in run.stats.events_by_kind
        findings = Findings(
            z, h, has_funnel=learned.has_funnel, obstructions=_obstructions(run), crosses_seams=crosses_seams
        )
        old_centre, _ = learned.whitened(current.shift[None], np.zeros((1, len(current.shift))))
        return Window(
            preconditioner=learned,
            findings=findings,
            mean_potential=float(potentials.mean()) if len(x) else math.inf,
            potential_spread=float(potentials[len(x) // 2 :].std()) if has_draws else 0.0,
            has_settled=not fits
            or (fisher.divergence(current, x, g) < _nearly_as_good(z, h) and not _widens(current, learned)),
            is_pulled=not has_draws or is_pulled(g),
            is_drifting=allowed == "affine" and np.abs(old_centre).max() > _MOST_DRIFT,
            non_gaussianity=min(1.0, findings.divergence) if fits and not met_boundary else 1.0,
            difficulty=fisher.difficulty(z, h) if fits else 1.0,
            shortage=wanted / max(len(x), 1),
        )


def _obstructions(run: Run) -> float:
    """How often, in a unit of time, a numerical flow has met a wall or a large jump."""
    flows = [memory for memory in run.state.memories if isinstance(memory, Integration)]
    return sum(memory.obstructions / memory.flown for memory in flows if memory.flown)


def _may_have_met_boundary(run: Run, x: Floats) -> bool:
    """Whether walls or jumps shape the draws. An adjusted sampler meets them with no event."""
    model = run.oracle.model
    if not run.parts.traits.adjusted:
        crossings = run.stats.events_by_kind.get(BOUNDARY, 0)
        # A surface may be crossed often, and yet be neither a wall nor a jump.
        is_seamless = crossings > _MANY_CROSSINGS * run.stats.events and not _reaches_a_wall(run, x)
        return crossings > 0 and not (is_seamless and find_step(run.gradient_at, x) is None)
    if model.hides_walls:
        return _reaches_a_wall(run, x)
    return model.has_boundary and _obstructions(run) > _RARE_OBSTRUCTIONS


def _reaches_a_wall(run: Run, x: Floats) -> bool:
    # Each probe is a draw, moved by the difference between two others.
    first, second, third = x[np.random.default_rng(0).integers(len(x), size=(3, _WALL_PROBES))]
    outside = run.gradients_at(first + second - third)[:, -1] == math.inf
    return bool(outside.sum() >= _PROBES_BEYOND_A_WALL)


def draws_and_gradients(run: Run, discard: float) -> tuple[Floats, Floats, Floats]:
    """The draws in the target's coordinates, their gradients and their potentials, where those are finite."""
    kept = run.process.grid.kept()
    x = np.ascontiguousarray(run.preconditioner.to_target(kept[int(discard * len(kept)) :]))
    out = run.gradients_at(x)
    finite = np.all(np.abs(out) < _OVERFLOWING, axis=1)
    return x[finite], out[finite, :-1], out[finite, -1]


def _fitted(
    run: Run, x: Floats, g: Floats, allowed: Coordinates, may_probe: bool, may_curve: bool
) -> tuple[Preconditioner, float]:
    """The coordinates, and the draws that they want. The old ones stay if the numbers overflow."""
    current = run.preconditioner.without_funnel()
    work = _gradient_work(run)

    def gradients(points: Floats) -> Floats:
        return run.gradients_at(points)[:, :-1]

    def from_hessian() -> Preconditioner | None:
        return fit_hessian(gradients, x, current, known_pattern(run.oracle)) if may_probe else None

    def affine(x: Floats, g: Floats) -> Preconditioner:
        learned = run.oracle.model.discrete.unscaled(form(x, g, current))
        return fisher.restrained(learned, current, x) if run.parts.traits.adjusted else learned

    try:
        form = fisher.best_form(x, g, current, allowed, work, from_hessian)
        learned = affine(x, g)
        if not (np.isfinite(learned.from_target(x[-1])).all() and learned.scale.min() > 0):
            return run.preconditioner, 0.0
    except np.linalg.LinAlgError:
        return run.preconditioner, 0.0
    if may_curve and allowed == "affine":
        return with_any_funnel(x, g, gradients, learned, affine, run.preconditioner, work)
    return learned, 0.0


def _gradient_work(run: Run) -> float:
    """That of a gradient with the loop's own share. In few dimensions every form is cheap beside the loop."""
    d = run.oracle.model.dimension
    return run.oracle.gradient_work() + _LOOP_WORK * d if d > fisher.HESSIAN_DIMENSIONS else math.inf


def _nearly_as_good(z: Floats, h: Floats) -> float:
    """The divergence up to which other coordinates are nearly as good as those that gave z and h."""
    return _SETTLED_FACTOR * float((h - z).var(axis=0).sum()) + _SETTLED_MARGIN * z.shape[1]


def _widens(current: Preconditioner, learned: Preconditioner) -> bool:
    """Whether a direction is still opening up. In many dimensions the divergence hardly shows one."""
    if learned.form != "low-rank":
        return False
    widest = learned.direction(learned.basis[np.argmax(learned.stretch)])
    return bool(np.linalg.norm(current.from_target(current.shift + widest)) > _SETTLED_FACTOR)


def is_pulled(g: Floats) -> bool:
    """Whether rows of gradients point one way throughout."""
    return not np.median(np.abs(g.mean(axis=0)) / (g.std(axis=0) + 1e-300)) < _MOST_PULL
