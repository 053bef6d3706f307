"""The laws of a flow."""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from pdmp.density.oracle import Tally
from pdmp.engine.parts import ChainParts, Parts
from pdmp.state import State

_ROUNDING = 1e-8  # relative, for two routes to one state
_INTEGRATOR_ERROR = 1e-3  # relative; routes that differ by less, but by more than rounding, are numerical
_DIFFERENCE_STEP = 1e-4  # of the flow's reach, for the central difference of the residual potential
_DIFFERENCE_TOLERANCE = 1e-5  # relative, for the truncation error of that difference
_POTENTIAL_ROUNDING = 1e-13  # relative; the difference divides it by the step


class FlowLaws:
    """Checks a flow at given states.

    Parameters
    ----------
    tally
        Counts the gradients that the flow takes.

    Attributes
    ----------
    excuse
        Why some laws do not apply, or "" if all that were tried do.
    is_numerical
        Whether the reason is that an integrator makes the flow.
    """

    def __init__(self, parts: Parts, tally: Tally | None = None) -> None:
        self.excuse = "the sampler is adjusted" if parts.traits.adjusted else ""
        self.is_numerical = False
        self._dynamics = parts.dynamics
        self._tally = tally or Tally(rows=0)

    @classmethod
    def of(cls, own: ChainParts) -> "FlowLaws":
        """The laws of a chain's flow."""
        return cls(own.parts, own.oracle.tally)

    def broken(self, states: list[State], rng: Generator, longest: float = 1.0) -> list[str]:
        """A sentence for each state at which a law fails, for durations of about `longest` or less."""
        reaches = [min(self._dynamics.reach(state), longest) for state in states]
        durations = [reach * rng.uniform(0.1, 0.9, 2) for reach in reaches]
        with np.errstate(all="ignore"):
            if not self.excuse:
                self.excuse = self._why_numerical(states, durations)
                self.is_numerical = bool(self.excuse)
            found = [
                next(self._broken_at(state.copy(), s, t, reach, rng), "")
                for state, (s, t), reach in zip(states, durations, reaches)
            ]
        if len(states[0].extra):
            self.excuse = self.excuse or "the state has extra entries"
        name = type(self._dynamics).__name__
        return [f"{name} breaks a law at {state}: {law}." for state, law in zip(states, found) if law]

    def _why_numerical(self, states: list[State], durations: list[np.ndarray]) -> str:
        gradients = self._tally.gradients
        gaps = [
            _gap(self._after(self._after(state.copy(), s), t), self._after(state.copy(), s + t))
            for state, (s, t) in zip(states, durations)
        ]
        if self._tally.gradients > gradients:
            return "the flow integrates the gradient"
        return "the flow is numerical" if _ROUNDING < np.max(gaps) <= _INTEGRATOR_ERROR else ""

    def _after(self, start: State, duration: float) -> State:
        # Filled with NaN, to show a flow that leaves part of it unwritten.
        unwritten = np.full(len(start.position), np.nan)
        out = State(unwritten, unwritten, start.extra)
        self._dynamics.flow(start, duration, out)
        return out

    def _broken_at(self, state: State, s: float, t: float, reach: float, rng: Generator) -> Iterator[str]:
        original = state.copy()
        whole = self._after(state, s + t)
        if _differ(state, original):
            yield "flow must not write the state that it is given"
        still = self._after(state, 0.0)
        # A numerical flow may fill a cache in `extra`, and an adjusted one may count its steps there.
        if _differ(still, state, with_extra=not self.excuse):
            yield f"flowing by 0 must write the same state into out, but gives {still}"
        if not self.excuse and _differ(halves := self._after(self._after(state, s), t), whole):
            yield f"flowing by {s:.3g} and then by {t:.3g} gives {halves}, but by their sum gives {whole}"
        line = State(state.position + (s + t) * state.velocity, state.velocity)
        if self._dynamics.straight and _differ(whole, line, with_extra=False):
            yield "it says that it is straight, but does not go to x + t v"
        if not self.excuse and not len(state.extra):
            yield from self._broken_residual(state, s, _DIFFERENCE_STEP * reach, rng)

    def _broken_residual(self, state: State, time: float, step: float, rng: Generator) -> Iterator[str]:
        slope = rng.standard_normal(len(state.position))  # a potential with this gradient stands for any

        def residual(duration: float) -> tuple[float, float]:
            at = self._after(state, duration)
            gradient = slope.copy()
            potential = self._dynamics.residual(at.position, float(slope @ at.position), gradient)
            return potential, float(at.velocity @ gradient)

        early, _ = residual(time - step)
        _, power = residual(time)
        late, _ = residual(time + step)
        change = (late - early) / (2.0 * step)
        size = max(abs(late), float(np.abs(slope * state.position).max()))  # its terms may cancel
        allowed = _DIFFERENCE_TOLERANCE * (1.0 + abs(power)) + _POTENTIAL_ROUNDING * size / step
        if not abs(change - power) <= allowed:
            yield f"the residual potential changes at {change:.6g}, but velocity @ gradient is {power:.6g}"


def _gap(a: State, b: State, with_extra: bool = True) -> float:
    """The largest difference of two states, relative to the second."""
    first = np.append(a.position, a.velocity)
    second = np.append(b.position, b.velocity)
    if with_extra:
        is_number = np.isfinite(a.extra) | np.isfinite(b.extra)  # the others may serve as flags
        first = np.append(first, a.extra[is_number])
        second = np.append(second, b.extra[is_number])
    return float(np.abs(first - second).max() / (1.0 + np.abs(second).max()))


def _differ(a: State, b: State, with_extra: bool = True) -> bool:
    return not _gap(a, b, with_extra) <= _ROUNDING
