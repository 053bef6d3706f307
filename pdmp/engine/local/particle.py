"""A particle whose coordinates are brought up to date only when they are read."""

import attrs

from pdmp._utils.arrays import Floats, Integers
from pdmp.compiler.graph.passes.factors import HEADER, LINE, NODES, Partials
from pdmp.compiler.objects import VectorFunction, invoke
from pdmp.compiler.objects.prefetch import prefetch
from pdmp.engine.local.memory import WORDS_A_CACHE_LINE, aligned_zeros
from pdmp.state import State

_POSITION, _VELOCITY, _SINCE, _SCALE = range(HEADER, HEADER + LINE)
_PREFETCHED_LINES = 3  # of the tape, enough for a lattice. The processor follows a longer stretch by itself


@attrs.frozen(eq=False)
class LazyParticle:
    """Each coordinate's position and velocity at its own last event, and the partial derivatives ahead.

    Attributes
    ----------
    lines
        The argument of `function`: a header, and then the straight line that each coordinate is on.
    tape
        The tables that `function` reads.
    """

    function: VectorFunction
    lines: Floats
    tape: Integers

    @classmethod
    def of(cls, partials: Partials, scale: Floats, compiled: bool) -> "LazyParticle":
        """A particle at rest, whose coordinates are the target's divided by `scale`. Runs in Python."""
        lines = aligned_zeros(HEADER + LINE * len(scale))
        lines[_SCALE::LINE] = scale
        tape = partials.tape.view()
        tape.flags.writeable = False  # so that checkpoints leave it out
        return cls(VectorFunction.wrap(partials.function(compiled), len(lines), NODES), lines, tape)

    def prefetch(self, i: int, factors_of: int) -> None:
        """Start to load coordinate i's line, and the first of the factors that `partial` would read."""
        prefetch(self.lines, LINE * i + _POSITION)
        for k in range(_PREFETCHED_LINES):
            prefetch(self.tape, self.tape[factors_of] + k * WORDS_A_CACHE_LINE)

    def position(self, i: int, time: float) -> float:
        elapsed = time - self.lines[LINE * i + _SINCE]
        return self.lines[LINE * i + _POSITION] + self.velocity(i) * elapsed

    def velocity(self, i: int) -> float:
        return self.lines[LINE * i + _VELOCITY]

    def turn(self, i: int, time: float, position: float, velocity: float) -> None:
        """Put coordinate i on a new line from `time` on."""
        self.lines[LINE * i + _POSITION] = position
        self.lines[LINE * i + _VELOCITY] = velocity
        self.lines[LINE * i + _SINCE] = time

    def write_state(self, time: float, out: State) -> None:
        """Write the whole state at `time`. The lines stay as they are, so looking never changes the path."""
        for i in range(len(out.position)):
            out.position[i] = self.position(i, time)
            out.velocity[i] = self.velocity(i)

    def partial(self, i: int, factors_of: int, start: float, duration: float, out: Floats) -> None:
        """Write dU/dz_i at `NODES` even times over a window, from the factors that read `factors_of`."""
        self.lines[0] = factors_of
        self.lines[1] = i
        self.lines[2] = start
        self.lines[3] = duration
        invoke(self.function, self.lines, out)
        for k in range(NODES):
            out[k] *= self.lines[LINE * i + _SCALE]
