"""A model's gradient in the form that an engine calls."""

import threading
import time
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import attrs
import numpy as np
import torch

from pdmp.arrays import Floats
from pdmp.compiler.graph import Program, compile_function
from pdmp.compiler.objects import Function, invoke
from pdmp.errors import CompilationError, FallbackWarning, InputError, warn
from pdmp.stats import Stats
from pdmp.targets.model import Model, counting_checks
from pdmp.targets.target import Target

ENGINES = ("auto", "compiled", "python")
TorchFunction = Callable[[torch.Tensor], torch.Tensor]
T = TypeVar("T")


@attrs.frozen(eq=False)
class ExactGradient:
    """One chain's access to the full gradient. Tall data are summed in blocks that fit the cache."""

    function: Function
    rows: int
    block_rows: int
    _argument: Floats
    _share: Floats

    def evaluate(self, position: Floats, out: Floats) -> int:
        """Write the gradient and then the potential into `out`. Return the number of row gradients."""
        if self.block_rows == 0:
            invoke(self.function, position, out)
            return self.rows
        for i in range(len(position)):
            self._argument[i] = position[i]
        out[:] = 0.0
        for first in range(0, self.rows, self.block_rows):
            self._argument[-1] = first
            invoke(self.function, self._argument, self._share)
            for i in range(len(out)):
                out[i] += self._share[i]
        return self.rows


class Oracle:
    """A model and an engine. The chains of a run share one, so what is compiled or set up is done once.

    Attributes
    ----------
    model
        The target, bound to its starting point.
    engine
        "compiled" until something has to fall back, and then "python".
    setup
        The work of set-up, to which whoever does some adds.
    compile_seconds
        Time spent compiling, which `Stats.seconds` leaves out.
    notices
        Why the run fell back, if it did.
    """

    def __init__(self, model: Model, engine: str = "auto", quiet: bool = False) -> None:
        if engine not in ENGINES:
            raise InputError(f"engine must be one of {ENGINES}; got {engine!r}.")
        self.model, self.requested, self.quiet = model, engine, quiet
        self.engine = "python" if engine == "python" else "compiled"
        self.setup = Stats()
        self.compile_seconds = 0.0
        self.notices: list[str] = []
        self.shared: dict[Hashable, Any] = {}
        self._programs: dict[Hashable, Program | None] = {}
        self._lock = threading.RLock()

    @classmethod
    def bind(cls, target: Target, x0: Any, engine: str = "auto", quiet: bool = False) -> "Oracle":
        """Bind a target, which checks it, and count that as set-up."""
        start = time.perf_counter()
        with counting_checks() as checks:
            oracle = cls(target.bind(x0), engine, quiet)
        oracle.setup = sum(checks, Stats(seconds=time.perf_counter() - start))
        return oracle

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Compute a piece of set-up once for all chains. It must pickle, as it travels to workers."""
        with self._lock:
            if key not in self.shared:
                self.shared[key] = compute()
            return self.shared[key]

    def compiling(self, compile_it: Callable[[], T]) -> T | None:
        """Try to compile something. On failure raise, or warn once and return None, as the engine says."""
        if self.requested == "python":
            return None
        with self._lock:
            start = time.perf_counter()
            try:
                return compile_it()
            except CompilationError as error:
                if self.requested == "compiled":
                    raise
                self._fall_back(error)
                return None
            finally:
                self.compile_seconds += time.perf_counter() - start

    def program(self, key: Hashable, function: TorchFunction, points: Sequence[Floats]) -> Program | None:
        """The native code of a torch function, checked at `points`, or None if it has to run eagerly."""
        with self._lock:
            if key not in self._programs:
                self._programs[key] = self.compiling(lambda: compile_function(function, points))
            return self._programs[key]

    def exact_program(self) -> Program | None:
        """The native code of the full gradient, or of one block of it."""
        model: Any = self.model
        if model.value_and_gradient is None:
            return None
        rng, d = np.random.default_rng(0), model.dimension
        points = [model.start + size * rng.standard_normal(d) for size in (0.0, 0.01, 0.3, 1.0)]
        if not model.block_rows:
            return self.program("exact", model.value_and_gradient, points)
        last = (model.rows - 1) // model.block_rows * model.block_rows
        points = [np.append(point, first) for point, first in zip(points, (0, last, 0, last))]
        return self.program("exact", model.block_value_and_gradient, points)

    def exact(self) -> ExactGradient:
        """The full gradient, with scratch memory of its own."""
        model, program, d = self.model, self.exact_program(), self.model.dimension
        function = Function.wrap(program.instance() if program else model.evaluate, d, d + 1)
        block_rows = model.block_rows if program else 0
        return ExactGradient(function, model.rows, block_rows, np.zeros(d + 1), np.zeros(d + 1))

    def _fall_back(self, error: CompilationError) -> None:
        if self.engine == "compiled":
            self.engine = "python"
            self.notices.append(
                f"{str(error).rstrip('.')}. Falling back to the python engine, which gives the same "
                'posterior but is typically 100 to 1,000 times slower. Pass engine="python" to silence this.'
            )
            if not self.quiet:
                warn(self.notices[-1], FallbackWarning)
