"""The choice of a fixed horizon by pilot runs (section 3.3 of the paper)."""

import math

import attrs
import numpy as np

from pdmp.bounds.base import Pilot
from pdmp.table import Table

_EVENTS = 400
_STEP = math.sqrt(2.0)


@attrs.define
class Horizon:
    """The memory of a bound whose windows have one length."""

    t_max: float


def tune_horizon(
    memory: Horizon, pilot: Pilot, events: int = _EVENTS, gradients_per_window: int = 5
) -> Table:
    """Set `memory.t_max` to the horizon with the fewest gradients per event, and return all that were tried.

    A horizon at which the bound fails is cheap for the wrong reason, so it is chosen only if all fail.
    """
    budget = 12 * gradients_per_window
    _find_scale(memory, pilot, events // 4, budget)
    centre, trials = memory.t_max, {}

    def cost(step: int) -> tuple[float, float]:
        if step not in trials:
            memory.t_max = centre * _STEP**step
            trials[step] = pilot(events, events * budget)[0]
        stats = trials[step]
        return max(stats.bound_violations, 1), stats.gradient_evaluations / max(stats.events, 0.5)

    best = min(range(-2, 4), key=cost)
    while len(trials) < 24 and (better := min(range(best - 2, best + 3), key=cost)) != best:
        best = better
    memory.t_max = centre * _STEP**best
    steps = sorted(trials)
    columns = {
        "t_max": centre * _STEP ** np.array(steps),
        "gradients_per_event": np.array([cost(step)[1] for step in steps]),
        "bound_violations": np.array([trials[step].bound_violations for step in steps]),
    }
    return Table(["chosen" if step == best else str(i) for i, step in enumerate(steps)], columns)


def _find_scale(memory: Horizon, pilot: Pilot, events: int, budget: int) -> None:
    """Bring the horizon near the mean time between events. This also carries the particle to the bulk."""
    settled = 0
    for _ in range(40):
        stats, duration = pilot(events, events * budget)
        if stats.events < events and stats.proposals > 0.5 * stats.gradient_evaluations:
            ratio = 0.1
        else:
            ratio = min(max(duration / max(stats.events, 1) / memory.t_max, 0.03), 30.0)
        memory.t_max *= ratio
        settled = settled + 1 if 0.6 < ratio < 1.6 else 0
        if settled == 2:
            return
