"""A process that a kernel runs for a while, within one of its own jumps."""

import attrs
from numpy.random import Generator

from pdmp.bounds.ray import Ray
from pdmp.density.oracle import Oracle
from pdmp.density.preconditioner import Preconditioner
from pdmp.engine.loop import GOING, Process
from pdmp.engine.parts import ChainParts, Parts, state_at
from pdmp.engine.recording import DrawGrid
from pdmp.events.velocities import Velocities
from pdmp.state import State

_MOST_STEPS = 2000  # of the loop in one run, and this many more for each coordinate: far beyond a sound run
_STEPS_PER_COORDINATE = 100


@attrs.frozen(eq=False)
class Nested:
    """The loop of some parts, with the memories of their flows and kernels, so that checkpoints save them."""

    process: Process
    law: Velocities
    memories: list[object]
    last: State

    @staticmethod
    def of(parts: Parts, oracle: Oracle, rng: Generator) -> "Nested":
        """The process in the oracle's own coordinates. Runs in Python."""
        identity = Preconditioner.identity(oracle.model.dimension)
        own = ChainParts(parts, oracle, identity, rng)
        start = state_at(parts, identity.shift, rng)
        ray = Ray.build(own.parts.dynamics, own.parts.rate, own.oracle, identity, start, rng)
        process = Process.build(own.parts, ray, DrawGrid.empty(len(start.position)))
        kind = _Adjusted if parts.traits.adjusted else Nested
        return kind(process, parts.kernel.velocities(), own.memories, start.copy())

    def run(self, state: State, duration: float, rng: Generator) -> bool:
        """Draw a velocity at the state's position, and run. A failure spoils it, and returns False.

        An adjusted process runs to its next draw, whatever the `duration`.
        """
        process = self.process
        self.law.draw(rng, state.velocity)
        self.law.condition(state, rng)
        process.place(state)
        process.time = 0.0
        self._begin()
        for _ in range(_MOST_STEPS + _STEPS_PER_COORDINATE * len(state.position)):
            # One step at a time, since the step that passes the duration may end in a jump.
            self.last.assign(process.ray.state)
            time = process.time
            process.limits.steps = process.steps + 1
            status = process.advance()
            if self._arrive(state, duration, time):
                return True
            if status != GOING:
                break
        return False

    def _begin(self) -> None:
        pass

    def _arrive(self, state: State, duration: float, last_time: float) -> bool:
        """If the last step passed the end, write the state there."""
        if not self.process.time > duration:
            return False
        state.assign_extra(self.last)
        self.process.ray.dynamics.flow(self.last, duration - last_time, state)
        return True


@attrs.frozen(eq=False)
class _Adjusted(Nested):
    def _begin(self) -> None:
        self.process.recorder.draws = 0  # type: ignore[union-attr]

    def _arrive(self, state: State, duration: float, last_time: float) -> bool:
        state.assign(self.process.ray.state)
        return self.process.recorder.draws > 0  # type: ignore[union-attr]
