"""The modes of a tall model, in few passes over the data.

Descents on ever larger subsamples bring the search close, so that all rows need only a few gradients and
usually one Hessian. But a subsample lacks the few gross outliers that can make a mode of their own. So the
start's own basin is followed on all rows, other descents see or even stress the worst-fitting rows, and
every candidate is weighed on all rows.
"""

import math
from collections.abc import Iterator

import attrs
import numpy as np

from pdmp._utils.activity import stage
from pdmp._utils.arrays import Floats
from pdmp.density.oracle import Oracle
from pdmp.density.rows import Expansion
from pdmp.diagnostics import NEGLIGIBLE_MASS
from pdmp.subsampling.descent import SINGULAR, descend, factorise
from pdmp.subsampling.laplace import Mode, diagnose
from pdmp.subsampling.passes import Passes

# Tolerances on g' H^-1 g, the squared distance to the mode in standard deviations. The loose one also keeps a
# coefficient that a subsample happens to separate from running far.
_LOOSE = 0.5
_CLOSE = 1e-2
_SAME_MODE = 3.0  # standard deviations from a mode, within which a descent has nowhere else to go

# The subsamples.
_PROBE_ROWS = 16  # a few suffice to learn whether torch can differentiate the model twice
_FIRST_ROWS = 1000  # in the first subsample, about
_FIRST_ROWS_PER_COORDINATE = 30  # added to those, since more parameters need more rows
_GROWTH = 7  # from one subsample to the next; odd, since data often alternate
_RETREAT_SHARES = (1.0, 0.5, 0.1)  # of the way from the start to the last subsample's mode

# Budgets of one descent, in passes.
_FIRST_PASSES = 600  # from x0, which may be far out
_RESTART_PASSES = 100
_REFINING_PASSES = 100

# Restarts, which look for other modes.
_RESTARTS = 8  # in opposite pairs. If two labellings are equally likely, all agree once in 256 times
_JITTER = 2.0  # the most that a restart moves each coordinate
_JITTER_SHRINKAGE = 0.2  # for each new try, where the potential is too high
_JITTER_TRIES = 20
_JITTER_RISE = 10  # for each row, the most that a restart's potential may exceed the start's
_WORST_ROWS = 200  # the rows that the first mode fits worst, which every later subsample has
_OUTLIER_COUNTS = (1, 8, 64)  # of the very worst, which further restarts are made to fit...
_OUTLIER_SHARE = 0.1  # ...by counting them as this share of the data
_NOISE_SDS = 3.0  # modes nearer in height than this, at a variance of 1 a row, cannot be ranked


def find_mode(oracle: Oracle) -> Mode:
    """The mode with the most mass that a search from the model's start finds, once for all chains."""

    def search() -> Mode:
        with stage("Finding the mode"):
            return _search(Passes.of(oracle))

    return oracle.once("mode", search)


def _search(full: Passes) -> Mode:
    model = full.model
    start = np.array(model.start)
    try:
        full.thinned(max(1, model.rows // _PROBE_ROWS)).expand(start, 2)
    except RuntimeError as error:
        failure = f"torch cannot differentiate the model twice ({error})"
        return Mode(full.try_expand(start, 0), np.eye(model.dimension), failure)

    stride = _odd(max(1, model.rows // (_FIRST_ROWS + _FIRST_ROWS_PER_COORDINATE * model.dimension)))
    few = full.thinned(stride)
    rough = descend(few, few.try_expand(start, 1), None, _LOOSE * few.weight, _FIRST_PASSES).end
    modes = [_refine(full, stride, rough)]
    if modes[0].improper:
        return modes[0]

    def is_known(point: Floats) -> bool:
        return any(not mode.failure and mode.distance(point) < _SAME_MODE for mode in modes)

    full = full.with_worst_rows(modes[0].expansion.point, _WORST_ROWS)
    if stride > 1 and not modes[0].failure:
        # The subsample's Hessians are far cheaper, and the steps correct them.
        steered = attrs.evolve(full, curvature=full.thinned(stride))
        end = descend(steered, full.try_expand(start, 1), None, _LOOSE, _FIRST_PASSES, is_known).end
        end = end if is_known(end.point) else descend(full, end, None, _CLOSE, _REFINING_PASSES, is_known).end
        if not is_known(end.point):
            modes.append(_refine(full, 1, end))
    for rough in _other_basins(full.thinned(stride), start, modes):
        if not is_known((mode := _refine(full, stride, rough)).expansion.point):
            modes.append(mode)
    if not modes[0].failure:
        for rough in _fitting_outliers(full, modes[0]):
            if not is_known(rough.point) and not is_known((mode := _refine(full, 1, rough)).expansion.point):
                modes.append(mode)
    return _best(modes)


def _odd(number: int) -> int:
    """Round up to an odd number."""
    return number | 1


def _refine(full: Passes, stride: int, here: Expansion) -> Mode:
    """Carry the end of a descent on one row in `stride` through ever larger subsamples to all rows."""
    while True:
        stride = _odd(stride // _GROWTH) if stride > _GROWTH**2 / 2 else 1
        passes = full.thinned(stride)
        factor, least = factorise(here.hessian)
        tolerance = _LOOSE * passes.weight if stride > 1 else _CLOSE
        here = _finite_start(passes, here.point, full.model.start)
        descent = descend(passes, here, factor if least > SINGULAR else None, tolerance, _REFINING_PASSES)
        if stride == 1:
            return diagnose(full, descent)
        here = descent.end


def _other_basins(few: Passes, start: Floats, modes: list[Mode]) -> Iterator[Expansion]:
    """Where descents on a subsample end, from around the start, if that may be a new and material mode."""
    tolerance = _LOOSE * few.weight
    reach = _SAME_MODE * math.sqrt(few.weight)  # a subsample's modes are this much less sharp
    ends = [
        descend(few, few.try_expand(m.expansion.point, 1), None, tolerance, _RESTART_PASSES) for m in modes
    ]
    basins = [Mode(end.end, end.factor) for end in ends if end.converged]
    noise = _NOISE_SDS * math.sqrt(few.model.rows) * few.weight
    # After a failure, only a plainly better end is worth its passes.
    ceiling = min(end.end.value for end in ends) + (-noise if modes[0].failure else noise)

    def is_known(point: Floats) -> bool:
        return any(basin.distance(point) < reach for basin in basins)

    for restart in _restarts(few, start):
        end, factor, converged = descend(few, restart, None, tolerance, _RESTART_PASSES, is_known)
        if converged and end.value < ceiling and not is_known(end.point):
            basins.append(Mode(end, factor))
            yield end


def _restarts(few: Passes, start: Floats) -> Iterator[Expansion]:
    first = few.try_expand(start, 1)
    yield first
    ceiling = first.value + _JITTER_RISE * few.model.rows * few.weight
    for step in np.random.default_rng(0).uniform(-_JITTER, _JITTER, (_RESTARTS // 2, len(start))):
        for sign in (1.0, -1.0):
            points = (start + sign * _JITTER_SHRINKAGE**k * step for k in range(_JITTER_TRIES))
            tries = (few.try_expand(point, 1) for point in points)
            yield next((there for there in tries if there.value < ceiling), first)


def _fitting_outliers(full: Passes, mode: Mode) -> Iterator[Expansion]:
    """Modes that fit the very worst rows. A robust likelihood ignores those rows at one mode, but not at all.

    The pull of one row is lost in a subsample's noise, so here a quadratic stands in for the other rows.
    """
    surrogate = full.worst_rows_and_quadratic(mode.expansion)
    for count in _OUTLIER_COUNTS:
        point = mode.expansion.point
        for passes in (surrogate.stressing(count, _OUTLIER_SHARE * full.model.rows / count), surrogate):
            end = descend(passes, passes.try_expand(point, 1), None, _LOOSE, _RESTART_PASSES).end
            point = end.point
        yield end


def _best(candidates: list[Mode]) -> Mode:
    """The mode with the most mass, and its rivals; or a failed search that got at least as low."""
    failures = [mode for mode in candidates if mode.failure]
    modes = sorted((mode for mode in candidates if not mode.failure), key=lambda mode: -mode.log_mass)
    lowest = min(failures, key=lambda mode: mode.expansion.value, default=None)
    # A failure within a standard deviation of a mode is a descent that ran out of steps on the way to it.
    if lowest and (not modes or lowest.expansion.value < modes[0].expansion.value - _LOOSE):
        return lowest
    best, *others = modes
    least = best.log_mass + math.log(NEGLIGIBLE_MASS)
    return attrs.evolve(best, rivals=tuple(mode for mode in others if mode.log_mass > least))


def _finite_start(passes: Passes, point: Floats, start: Floats) -> Expansion:
    """Draw `point` back towards `start` until it suits the rows that the last subsample did not have."""
    for share in _RETREAT_SHARES:
        if (here := passes.try_expand(start + share * (point - start), 1)).finite:
            return here
    return passes.try_expand(start, 1)
