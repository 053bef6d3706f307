"""Warm-up for a sampler that jumps to and from zero while it explores.

The spread of a coefficient that is often zero says little, so its scale is measured from the curvature.
"""

import math

import numpy as np
from numpy.random import Generator

from pdmp._utils.arrays import Floats
from pdmp.density.preconditioner import Preconditioner
from pdmp.density.selection import Selection
from pdmp.density.widths import conditional_widths
from pdmp.engine.parts import selection_of
from pdmp.engine.run import Run
from pdmp.samplers.base import Findings
from pdmp.warmup import fisher
from pdmp.warmup.initialization import jitter
from pdmp.warmup.window import FEWEST_DRAWS, Window, draws_and_gradients, is_pulled

_STARTING_SIZE = 8  # coefficients, so that chains start in different models, and none in a huge one
_MOST_STARTING_SHARE = 0.5
_PROBED_AXES = 16  # a sample that shows whether all widths have changed alike, as they do with the noise
_ALIKE = 1.5
_SETTLED = 2.0  # the most by which a scale may change in a window that has settled


def jumping_selection(run: Run) -> Selection | None:
    """The run's atoms, if it reaches them by Metropolis moves."""
    traits = run.parts.traits
    return selection_of(run.parts, run.oracle.model) if traits.atoms and traits.adjusted else None


def movable(run: Run, x: Floats) -> Floats | float:
    """One for each coordinate that an optimiser may move, and zero for each that is on its atom."""
    selection = jumping_selection(run)
    return 1.0 if selection is None else 1.0 * ((x != 0) | ~selection.has_atom)


def sparse_start(run: Run, selection: Selection, rng: Generator) -> Floats:
    """A random point near x0, in a small model of its own."""
    share = min(_STARTING_SIZE / max(selection.has_atom.sum(), 1), _MOST_STARTING_SHARE)
    is_kept = ~selection.has_atom | (rng.random(len(selection.kappa)) < share)
    return jitter(run.gradient_at, np.where(is_kept, run.oracle.model.start, 0.0), rng, is_kept)


def with_measured_scales(
    run: Run, selection: Selection, x: Floats, scale: Floats, may_probe: bool | None
) -> Preconditioner:
    """The scales, with each coefficient's width at x. All are measured at first, when `may_probe` is None."""
    axes = np.flatnonzero(selection.has_atom)
    scale = np.array(scale)
    x = np.where(selection.is_positive, np.abs(x), x)
    if len(axes) > 2 * _PROBED_AXES:
        sample = axes[:: len(axes) // _PROBED_AXES]
        changes = conditional_widths(run.gradients_at, x, sample, scale, selection.tilt) / scale[sample]
        scale[axes] *= np.median(changes)
        if may_probe is False or (may_probe and changes.max() < _ALIKE * changes.min()):
            axes = axes[:0]
    scale[axes] = conditional_widths(run.gradients_at, x, axes, scale, selection.tilt)
    return Preconditioner(np.zeros(len(x)), scale)


def measure_sticky_window(run: Run, selection: Selection, discard: float, may_probe: bool) -> Window:
    """As `measure_window`."""
    current = run.preconditioner
    x, g, potentials = draws_and_gradients(run, discard)
    has_draws = len(x) >= FEWEST_DRAWS
    learned = current
    if has_draws:
        scale = fisher.restrained(fisher.fit(x, g, current, "scaled"), current, x).scale
        scale = np.where(selection.has_atom, current.scale, scale)
        typical = x[len(x) // 2 + np.argsort(potentials[len(x) // 2 :])[len(x) // 4]]
        learned = with_measured_scales(run, selection, typical, scale, may_probe)
    flowing = x.all(axis=0)
    changes = np.abs(np.log(learned.scale / current.scale))[flowing]
    return Window(
        preconditioner=learned,
        findings=Findings(*learned.whitened(x, g * (x != 0))),
        mean_potential=float(potentials.mean()) if len(x) else math.inf,
        potential_spread=float(potentials[len(x) // 2 :].std()) if has_draws else 0.0,
        has_settled=bool((changes < math.log(_SETTLED)).all()),
        is_pulled=not has_draws or (bool(flowing.any()) and is_pulled(g[:, flowing])),
        is_drifting=False,
        non_gaussianity=1.0,
        difficulty=1.0,
        shortage=0.0,
    )
