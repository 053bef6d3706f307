"""Watch the first windows of a run, one step of the loop at a time."""

import math

import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.bounds.ray import Probe
from pdmp.engine.loop import Process
from pdmp.trace import Trace

_POINTS = 33  # at which each window's envelope and rate are drawn


class WindowLog:
    """Collects a `Trace` of `windows` windows. Its own looks at the rate are not counted."""

    def __init__(self, process: Process, windows: int) -> None:
        self._process = process
        self._wanted = windows
        self._probe = Probe(
            process.ray.state.copy(), process.proposal.gradient * 0.0, process.proposal.rates * 0.0
        )
        self._windows: list[Floats] = []  # rows of times, envelope and rate
        self._ends: list[float] = []
        self._proposals: list[tuple[float, float, float, float]] = []
        self._accepted: list[bool] = []
        self._before = (
            process.time,
            process.has_window,
            process.proposals,
            process.events,
            process.bound_violations,
        )

    def is_watching(self) -> bool:
        return len(self._ends) < self._wanted

    def after_step(self) -> None:
        process = self._process
        start, had_window, proposals, events, violations = self._before
        was_repaired = process.bound_violations > violations
        if had_window and process.proposals > proposals and len(self._windows) > len(self._ends):
            time = start + process.proposal.time
            times, envelope, _ = self._windows[-1]
            bound = float(np.interp(time, times, envelope)) if was_repaired else process.envelope.height
            self._proposals.append((time, process.proposal.total, bound, process.envelope.level))
            self._accepted.append(process.events > events)
        elif had_window and process.events > events and self._was_sure(start):
            times, _, rates = self._windows[-1]
            rate = float(np.interp(process.time, times, rates))
            self._proposals.append((process.time, rate, process.envelope.height, process.envelope.level))
            self._accepted.append(True)
        if len(self._windows) > len(self._ends) and (was_repaired or not process.has_window):
            self._ends.append(process.time)
        if process.has_window and (was_repaired or not had_window) and self.is_watching():
            self._windows.append(self._look())
        self._before = (
            process.time,
            process.has_window,
            process.proposals,
            process.events,
            process.bound_violations,
        )

    def trace(self) -> Trace:
        windows = np.array(self._windows).reshape(-1, 3, _POINTS)
        proposals = np.array(self._proposals).reshape(-1, 4)
        return Trace(
            times=windows[:, 0],
            envelopes=windows[:, 1],
            rates=windows[:, 2],
            ends=np.array([*self._ends, self._process.time][: len(windows)]),
            proposal_times=proposals[:, 0],
            proposal_rates=proposals[:, 1],
            proposal_bounds=proposals[:, 2],
            proposal_levels=proposals[:, 3],
            accepted=np.array(self._accepted, dtype=bool),
        )

    def _was_sure(self, start: float) -> bool:
        """Whether the last event, in a window from `start`, was accepted with no look at the rate."""
        envelope = self._process.envelope
        is_at_proposal = self._process.time == start + envelope.time
        return is_at_proposal and len(self._windows) > len(self._ends) and envelope.sure_clock() >= 0

    def _look(self) -> Floats:
        ray = self._process.ray
        envelope = self._process.envelope
        spent = ray.gradient_evaluations, ray.row_gradients, ray.tally.gradients, ray.refused
        rows = []
        for t in np.linspace(0.0, envelope.horizon, _POINTS):
            self._probe.time = math.nan
            with np.errstate(all="ignore"):
                ray.measure(t, self._probe)
            rows.append((self._process.time + t, envelope.at(t), self._probe.total))
        ray.gradient_evaluations, ray.row_gradients, ray.tally.gradients, ray.refused = spent
        return np.array(rows).T
