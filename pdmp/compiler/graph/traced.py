"""A function as a graph, with what its tracer noted for the passes."""

import bisect
import linecache
from abc import ABC, abstractmethod
from collections.abc import Hashable

import attrs
from numpy.typing import ArrayLike

from pdmp._utils.arrays import Floats
from pdmp.compiler.graph.ir import Array, Graph
from pdmp.errors import CompilationError


@attrs.frozen
class Source:
    """An operator of the traced function, and the user's line that called it, if there is one.

    Attributes
    ----------
    end
        The number of nodes in the graph when the operator had run.
    is_derivative
        Whether the nodes belong to the operator's derivative.
    """

    operator: str = ""
    file: str = ""
    line: int = 0
    end: int = 0
    is_derivative: bool = False

    @property
    def place(self) -> str:
        return f" at {self.file}:{self.line}" if self.file else ""

    def name_operator(self) -> str:
        """The operator and its place, as the subject of a sentence."""
        if not self.operator:
            return "An operator"
        return f"{'The derivative of ' if self.is_derivative else ''}`{self.operator}`{self.place}"

    def quote_line(self) -> str:
        """The line and its text, as the subject of a sentence."""
        if not self.file:
            return "A term of the potential, or the transform of a support,"
        text = linecache.getline(self.file, self.line).strip()
        return f"The line{self.place}" + (f", `{text}`," if text else "")


@attrs.frozen(eq=False)
class Step:
    """A result changes where `above > below` does, or on a `lattice` where their difference is an integer.

    Attributes
    ----------
    has_plateau
        Whether the difference may be constant over a region, as that of a clamped value is.
    seams
        Pairs of branches between which the result chooses, if it has no other use. Where each pair meets,
        the step is only a kink.
    """

    above: Array
    below: Array
    lattice: bool = False
    has_plateau: bool = False
    seams: tuple[tuple[Array, Array], ...] | None = None


@attrs.frozen(eq=False)
class Assumption:
    """Bounds on an array that the graph does not show, such as those of a parameter's support."""

    array: Array
    low: ArrayLike | Array
    high: ArrayLike


@attrs.frozen(eq=False)
class Claim:
    """The function takes `above >= below` for granted, as a distribution does the range of its scale."""

    key: Hashable
    above: Array
    below: Array


@attrs.frozen(eq=False)
class Traced:
    """One run of a function, as a graph.

    Attributes
    ----------
    result
        A vector, or None if the function did not finish.
    refusal
        Why the graph holds only at the point where it was traced, if that is so.
    branches
        Whether the result of a step reached Python or a shape, so that other runs may have other steps.
    decisions
        All that it computed from its argument that is discrete, even by operators whose steps are unknown.
    operators
        How many the function ran on values that vary, apart from derivatives.
    """

    graph: Graph
    result: Array | None
    refusal: CompilationError | None = None
    sources: tuple[Source, ...] = ()
    steps: tuple[Step, ...] = ()
    assumptions: tuple[Assumption, ...] = ()
    claims: tuple[Claim, ...] = ()
    branches: bool = False
    decisions: tuple[Array, ...] = ()
    operators: int = 0

    def whole(self) -> Array:
        """The result, as a function that holds everywhere. Raises `CompilationError` if it does not."""
        if self.refusal is not None:
            raise self.refusal
        assert self.result is not None
        return self.result

    def source_of(self, node: int) -> Source:
        """What made the node of this number. It is blank if that is not known."""
        place = bisect.bisect_right(self.sources, node, key=lambda source: source.end)
        return self.sources[place] if node >= 0 and place < len(self.sources) else Source()


class Function(ABC):
    """A function from one flat vector to another, which can be run as it is or traced."""

    @abstractmethod
    def __call__(self, point: Floats) -> Floats:
        """The value, against which native code is checked."""

    @abstractmethod
    def trace(self, point: Floats) -> Traced:
        """The graph, as a run at `point` shows it."""

    def for_enclosure(self) -> "Function":
        """The same function, in the form that encloses most tightly."""
        return self

    def write(self, point: Floats, out: Floats) -> None:
        """Write the value into `out`, as native code does."""
        out[:] = self(point)


@attrs.frozen(eq=False)
class Part(Function):
    """Some entries of another function's result."""

    function: Function
    entries: slice

    def __call__(self, point: Floats) -> Floats:
        return self.function(point)[self.entries]

    def trace(self, point: Floats) -> Traced:
        traced = self.function.trace(point)
        result = traced.result and traced.result.slice(0, self.entries.start, self.entries.stop)
        return attrs.evolve(traced, result=result)

    def for_enclosure(self) -> Function:
        return Part(self.function.for_enclosure(), self.entries)
