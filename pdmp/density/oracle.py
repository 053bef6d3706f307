"""A model's gradient in the form that an engine calls."""

import math
import time
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Protocol, TypeVar

import attrs
import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.compiler.fallback import Compiler
from pdmp.compiler.graph.passes.enclosure.program import compile_enclosure
from pdmp.compiler.graph.passes.surfaces import SurfaceNormal, SurfaceValues
from pdmp.compiler.graph.program import Program
from pdmp.compiler.graph.traced import Function, Part
from pdmp.compiler.objects import VectorFunction, invoke, invoke_each
from pdmp.density.base import Density, counting_checks
from pdmp.density.bind_checks import allowing_flat
from pdmp.density.rows import RowDensity
from pdmp.density.setup_cache import SetupCache
from pdmp.errors import CompilationError, CompositionError
from pdmp.stats import Stats

T = TypeVar("T")

# Native code is checked against the model at the start, and at random points about this far from it.
_CHECK_DISTANCES = (0.0, 0.01, 0.3, 1.0)
_FOREIGN_WORK = 2000  # for each coordinate, of native code that cannot be seen into: a small Stan model's
_POINTS_AT_ONCE = 32  # between which Ctrl-C is answered


class Bindable(Protocol):
    """A target, in any language."""

    def bind(self, x0: object) -> Density:
        """Lay the parameters out as in `x0`, and check the model there."""


@attrs.define(eq=False)
class Tally:
    """The full gradients that one chain's parts took by themselves, until its ray collects the count."""

    rows: int  # in each
    gradients: int = 0


@attrs.frozen(eq=False)
class ExactGradient:
    """One chain's access to the full gradient. Tall data are summed in blocks that fit the cache."""

    function: VectorFunction
    rows: int
    block_rows: int
    tally: Tally
    _argument: Floats
    _share: Floats  # one block's part of the result

    def evaluate(self, position: Floats, out: Floats) -> int:
        """Write the gradient and then the potential into `out`. Return the number of row gradients."""
        self.tally.gradients += 1
        if self.block_rows == 0:
            invoke(self.function, position, out)
            return self.rows
        for i in range(len(position)):
            self._argument[i] = position[i]
        out[:] = 0.0
        for first in range(0, self.rows, self.block_rows):
            self._argument[-1] = first
            invoke(self.function, self._argument, self._share)
            out += self._share  # not a loop, since warm-up calls this from Python
        return self.rows

    def evaluate_each(self, points: Floats, out: Floats) -> Iterator[tuple[int, int]]:
        """Fill a row of `out` for each point, in Python. Yield the gradients and rows of each batch."""
        points = np.ascontiguousarray(points, np.float64)
        if self.block_rows or not self.function.is_native:
            yield from ((1, self.evaluate(point, row)) for point, row in zip(points, out))
            return
        for first in range(0, len(points), _POINTS_AT_ONCE):
            batch = slice(first, first + _POINTS_AT_ONCE)
            count = invoke_each(self.function, points[batch], out[batch])
            self.tally.gradients += count
            yield count, count * self.rows


class Oracle:
    """Hands out the gradient of one model on one engine. The chains of a run share it.

    Parameters
    ----------
    model
        The target, bound to its starting point.
    engine
        "auto", "compiled" or "python".
    known
        Pieces of set-up that another process has computed.
    """

    def __init__(
        self, model: Density, engine: str = "auto", known: Mapping[Hashable, object] | None = None
    ) -> None:
        self.model = model
        self.compiler = Compiler(engine)
        self.setup = SetupCache(self.compiler, known)
        self.tally: Tally | None = None

    def __reduce__(self) -> tuple[object, ...]:
        # Machine code stays behind, as a worker's processor may differ.
        return Oracle, (self.model, self.compiler.requested, self.setup.results)

    @classmethod
    def bind(cls, target: Bindable, x0: object, engine: str = "auto", confined: bool = False) -> "Oracle":
        """Bind a target, which checks it, and count that as set-up. If `confined`, it may be flat."""
        start = time.perf_counter()
        with counting_checks() as checks, allowing_flat(confined):
            oracle = cls(target.bind(x0), engine)
        oracle.setup.charge(sum(checks, Stats(seconds=time.perf_counter() - start)))
        return oracle

    @property
    def engine(self) -> str:
        """The engine in use, "compiled" or "python"."""
        return self.compiler.engine

    def for_chain(self) -> "Oracle":
        """The same oracle, whose gradients count towards a tally of their own."""
        own = Oracle.__new__(Oracle)
        vars(own).update(vars(self), tally=Tally(self.model.rows))
        return own

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Compute a piece of set-up once for all chains. It must pickle, as it travels to workers."""
        return self.setup.once(key, compute)

    def exact_program(self) -> Program | None:
        """The native code of the full gradient, or of one block of it."""
        model = self.model
        if (graph := model.graph()) is None:
            return None
        points = self._check_points()
        if not (isinstance(model, RowDensity) and model.block_rows):
            return self.compiler.program("exact", graph, points)
        last_block = (model.rows - 1) // model.block_rows * model.block_rows
        # The first block carries the prior and the last may be short, so the checks alternate between them.
        points = [np.append(point, k % 2 * last_block) for k, point in enumerate(points)]
        return self.compiler.program("exact", model.block_graph(), points)

    def gradient_work(self) -> float:
        """A count of one gradient's arithmetic. Without native code, all else is cheap beside it."""
        program = self.exact_program()
        model = self.model
        if program is None:
            return _FOREIGN_WORK * model.dimension if model.native() else math.inf
        return program.work * (model.rows / model.block_rows if model.block_rows else 1.0)

    def exact(self) -> ExactGradient:
        """The full gradient, with scratch memory of its own."""
        model = self.model
        d = model.dimension
        program = self.exact_program()
        function = VectorFunction.wrap(
            program.instance() if program else model.native() or model.evaluate, d, d + 1
        )
        return ExactGradient(
            tally=self.tally or Tally(model.rows),
            function=function,
            rows=model.rows,
            block_rows=model.block_rows if program else 0,
            argument=np.zeros(d + 1),
            share=np.zeros(d + 1),
        )

    def function(
        self, key: Hashable, function: Function, points: list[Floats], outputs: int
    ) -> VectorFunction:
        """A function as native code, checked at `points`, or as it is if it cannot be compiled."""
        program = self.compiler.program(key, function, points)
        return VectorFunction.wrap(program.instance() if program else function.write, len(points[0]), outputs)

    def surfaces(self) -> tuple[VectorFunction, VectorFunction]:
        """The model's surface functions, and the map from [x..., k] to the gradient of the kth."""
        model = self.model
        size = model.boundary.size
        points = self._check_points()
        with_index = [np.append(point, k % size) for k, point in enumerate(points)]
        source = self._graph(), model.boundary, model.start
        return (
            self.function("surfaces", SurfaceValues(*source), points, size),
            self.function("normal", SurfaceNormal(*source), with_index, model.dimension),
        )

    def gradient_enclosure(self, degree: int) -> VectorFunction:
        """Bounds on the gradient along a curve of this degree, laid out as `compile_enclosure` says."""
        return self._enclosure("gradient", Part(self._graph(), slice(-1)), degree, as_range=False)

    def surface_enclosure(self, degree: int) -> VectorFunction:
        """The least and then the greatest value of each surface function, along a curve of this degree."""
        values = SurfaceValues(self._graph(), self.model.boundary, self.model.start)
        return self._enclosure("surfaces", values, degree, as_range=True)

    def _graph(self) -> Function:
        if (graph := self.model.graph()) is None:
            raise CompositionError(
                "A bound can be proved only for a torch function, whose operators can be traced. This target "
                "is a black box, which gives just numbers. Write its potential in torch, or use a bound such "
                "as AdaptiveBound()."
            )
        return graph

    def _enclosure(self, name: str, function: Function, degree: int, as_range: bool) -> VectorFunction:
        try:
            program = self.compiler.require(
                (name, degree), lambda: compile_enclosure(function, self._check_points(), degree, as_range)
            )
        except CompilationError as error:
            raise CompositionError(
                f"No bound can be proved for this model. {error} Write that line in another way, or use a "
                "bound without a proof, such as AdaptiveBound()."
            ) from error
        return VectorFunction.wrap(program.instance(), program.inputs, program.outputs)

    def _check_points(self) -> list[Floats]:
        model = self.model
        rng = np.random.default_rng(0)
        return [model.start + size * rng.standard_normal(model.dimension) for size in _CHECK_DISTANCES]
