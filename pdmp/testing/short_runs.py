"""Many short runs from exact draws: how to spend more effort on them, and how to test them in batches."""

import math
from collections.abc import Callable

from pdmp._utils.arrays import Floats
from pdmp.testing.sensitivity import Measured, precision_of_short_runs, spread_relaxation
from pdmp.testing.trial import Trial
from pdmp.testing.two_sample import ZTest, pooled

FEWEST_RUNS = 200  # the limit on z treats each sum over runs as normal
_PILOT_RUNS = 400  # they measure a relaxation to within about 0.05
_FEWEST_LONGER_RUNS = 2000  # so that the pilots take a fifth of the work at most
# Doubling a run takes its relaxation from r to r (2 - r). Below this, that gains more than twice the runs do.
_RELAXED = 2.0 - math.sqrt(2.0)

# Given starts and a multiple of the usual duration, returns the state at the end of each run.
Ends = Callable[[Floats, float], Floats]


def find_stretch(trial: Trial, ends: Ends, effort: float, affordable: float) -> float:
    """The factor by which to lengthen the runs of a slow sampler, which would hide most of a bias.

    `affordable` runs of the usual length fit the budget at an effort of 1. Only the work beyond that goes
    into length, so more effort never means fewer runs.
    """
    longest = effort * min(affordable / _FEWEST_LONGER_RUNS, 1.0)
    stretch = 1.0
    while stretch < longest:
        starts = trial.states(_PILOT_RUNS)
        if spread_relaxation(_positions(trial, starts), _positions(trial, ends(starts, stretch))) >= _RELAXED:
            break
        stretch = min(2.0 * stretch, longest)
    return stretch


def count_runs(affordable: float, most: int, effort: float, stretch: float) -> int:
    """How many runs to make, if at an effort of 1 there may be `most`."""
    return max(int(effort * min(affordable / stretch, most)), FEWEST_RUNS)


def short_run_tests(
    trial: Trial, ends: Ends, stretch: float, runs: int, batch: int, far_tails: bool = False
) -> tuple[list[ZTest], Measured]:
    """Test the ends of so many runs against fresh draws, holding at most `batch` of them in memory."""
    batches = math.ceil(runs / batch)
    tests = []
    for index in range(batches):
        starts = trial.states((runs + index) // batches)
        reached = ends(starts, stretch)
        tests.append(trial.compare(reached, far_tails))
    measured = precision_of_short_runs(_positions(trial, starts), _positions(trial, reached), runs)
    return pooled(tests), measured


def _positions(trial: Trial, states: Floats) -> Floats:
    return trial.preconditioner.to_target(states[:, : trial.dimension])
