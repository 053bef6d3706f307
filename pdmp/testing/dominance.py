"""The law of a bound: its envelope lies above the rate."""

import math
from collections.abc import Callable

import attrs
import numpy as np

from pdmp.bounds.envelope import Envelope
from pdmp.engine.failures import failure
from pdmp.engine.loop import GOING, NEVER, Process
from pdmp.engine.run import Run
from pdmp.state import State
from pdmp.testing.findings import Fault, named

_STEPS_FROM_A_START = 12  # then a new state, so that the windows cover the target
_LOOKS = 12  # at the rate, in each window
_MOST_STEPS_PER_WINDOW = 1000  # ends the test of a bound that refuses nearly every window
_MOST_IDLE_STEPS = 5000  # in a row without a window to look at
# An exact bound can lie below the rate by rounding.
_RELATIVE_SLACK = 1e-9
_ABSOLUTE_SLACK = 1e-12


@attrs.define
class Windows:
    """The integral of the rate over each window that was looked at, and of its part above the envelope.

    Attributes
    ----------
    worst
        Where the rate was furthest above, in words.
    """

    above: list[float] = attrs.Factory(list)
    total: list[float] = attrs.Factory(list)
    worst: str = ""
    _largest: float = 0.0

    @property
    def share(self) -> float:
        """The share of the rate's integral that lies above the envelope."""
        return sum(self.above) / sum(self.total) if any(self.above) else 0.0

    @property
    def robust_share(self) -> float:
        """The same, with no window counting for more than one event, since the first event ends it."""
        weights = 1.0 / np.maximum(self.total, 1.0)
        return float(weights @ self.above / (weights @ self.total)) if any(self.above) else 0.0

    def look(self, process: Process, envelope: Envelope) -> None:
        """Add the window that has just been planned."""
        ray = process.ray
        width = envelope.horizon / _LOOKS
        above = 0.0
        total = 0.0
        for t in width * (np.arange(_LOOKS) + ray.rng.random()):
            rate = process.rate_ahead(t)
            if math.isnan(rate):
                break
            height = envelope.at(t)
            excess = rate - (1.0 + _RELATIVE_SLACK) * height - _ABSOLUTE_SLACK
            above += max(excess, 0.0) * width
            total += rate * width
            if excess > self._largest:
                self._largest = excess
                self.worst = f"it is {rate:.4g} against {height:.4g}, at {t:.3g} from {ray.state}"
        self.above.append(above)
        self.total.append(total)


def look_at_windows(run: Run, count: int, new_state: Callable[[], State] | None) -> Windows:
    """Step through the loop in Python for `count` windows, now and then from a `new_state`."""
    process = run.process
    windows = Windows()
    if process.ray.size == 0:  # nothing is thinned
        return windows
    limits = process.limits
    limits.events = limits.gradients = NEVER
    limits.time = math.inf
    idle = 0
    for step in range(1, _MOST_STEPS_PER_WINDOW * count):
        if new_state and step % _STEPS_FROM_A_START == 0:
            run.place(new_state())
        was_planned = process.has_window
        limits.steps = process.steps + 1
        with np.errstate(all="ignore"):
            if (status := process.advance()) != GOING:
                raise failure(status, process, run.oracle.model)
            idle += 1
            if not was_planned and process.has_window and (envelope := process.whole_envelope()).horizon > 0:
                windows.look(process, envelope)
                idle = 0
        if len(windows.total) == count:
            return windows
        if idle == _MOST_IDLE_STEPS:
            break
    if process.time_to_clock <= 0.0 or math.isnan(process.time_to_clock):
        raise Fault(
            named("rate", process.ray.switching), "The process stalls: its `clock` rings without end."
        )
    raise Fault(
        named("bound", process.bound),
        f"{type(process.bound).__name__} refuses nearly every window, as at {process.ray.state}.",
    )
