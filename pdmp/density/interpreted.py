"""A density computed from its graph, so that the checks need not call the user's function."""

import attrs

from pdmp._utils.arrays import Floats
from pdmp.compiler.graph.interpreter import Interpreter
from pdmp.density.base import Density

_MOST_NODES = 5000  # NumPy takes each in turn, so a larger graph is slower than the function itself


@attrs.frozen(eq=False, slots=False)
class Interpreted(Density):
    """The graph of another density, run in NumPy."""

    _interpreter: Interpreter
    _decisions: Interpreter

    @classmethod
    def of(cls, density: Density) -> "Interpreted | None":
        """None unless the density has a graph that holds everywhere, and is quick to run."""
        graph = density.graph()
        if graph is None or (traced := graph.trace(density.start)).refusal is not None:
            return None
        interpreter = Interpreter([traced.whole()])
        if len(interpreter.nodes) > _MOST_NODES:
            return None
        return cls(density.layout, density.start, interpreter, Interpreter(traced.decisions))

    def evaluate(self, x: Floats, out: Floats) -> None:
        out[: len(x) + 1] = self._interpreter(x)[0]

    def decisions(self, x: Floats) -> list[int]:
        """A hash of each discrete result, such as a comparison, on the way to the potential at x."""
        return [hash(result.tobytes()) for result in self._decisions(x)]
