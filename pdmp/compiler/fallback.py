"""Compile what can be compiled, and fall back to the python engine for what cannot."""

import threading
import time
from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

from pdmp._utils.activity import stage
from pdmp._utils.arrays import Floats
from pdmp.compiler.breakage import reporting_breakage
from pdmp.compiler.graph.program import Program, compile_function
from pdmp.compiler.graph.traced import Function
from pdmp.compiler.objects.randomness import stray_randomness
from pdmp.errors import CompilationError, InputError, PDMPWarning, warn

ENGINES = ("auto", "compiled", "python")
T = TypeVar("T")


def require_engine(engine: str) -> None:
    """Refuse a name that is not an engine's."""
    if engine not in ENGINES:
        raise InputError(f"engine must be one of {ENGINES}; got {engine!r}.")


class Compiler:
    """The compilation of one run. Its chains share it, so each function is compiled once.

    Parameters
    ----------
    requested
        The engine that the user asked for.
    """

    def __init__(self, requested: str) -> None:
        require_engine(requested)
        self.requested = requested
        self._notices: tuple[str, ...] = ()
        self._warned: set[str] = set()
        self._looked_at: set[Hashable] = set()
        self._seconds = 0.0
        self._programs: dict[Hashable, Program | None] = {}
        self._lock = threading.RLock()

    @property
    def engine(self) -> str:
        """The engine in use: "compiled" until something has to fall back, and then "python"."""
        return "python" if self.requested == "python" or self._notices else "compiled"

    @property
    def notices(self) -> tuple[str, ...]:
        """Why the run fell back, if it did. The driver gives the warning, in the caller's thread."""
        return self._notices

    @property
    def seconds(self) -> float:
        """The time spent compiling, which `Stats.seconds` leaves out."""
        return self._seconds

    def attempt(self, compile_it: Callable[[], T]) -> T | None:
        """Try to compile something. On failure raise, or fall back and return None, as the engine says."""
        if self.requested == "python":
            return None
        with self._lock:
            try:
                return self._compile(compile_it)
            except CompilationError as error:
                if self.requested == "compiled":
                    raise
                self.fall_back(
                    f"{str(error).rstrip('.')}. Falling back to the python engine, which gives the same "
                    'posterior but can be thousands of times slower. Pass engine="python" to silence this.'
                )
                return None

    def program(self, key: Hashable, function: Function, points: Sequence[Floats]) -> Program | None:
        """The native code of a function, checked at `points`, or None if it has to run eagerly."""
        with self._lock:
            if key not in self._programs:
                self._programs[key] = self.attempt(lambda: compile_function(function, points))
            return self._programs[key]

    def require(self, key: Hashable, compile_it: Callable[[], Program]) -> Program:
        """Native code that has no eager form to fall back on, and so is compiled on either engine."""
        with self._lock:
            program = self._programs.get(key)
            if program is None:
                program = self._programs[key] = self._compile(compile_it)
            return program

    def check_randomness(self, root: object, method: str, kind: Hashable) -> None:
        """Warn, on either engine, of each method below `root.method` that the seed does not control.

        Of the roots of one `kind`, which have the same code, only the first is looked at.
        """
        with self._lock:
            is_known = kind in self._looked_at
            self._looked_at.add(kind)
        for text in [] if is_known else stray_randomness(root, method):
            with self._lock:
                is_new = text not in self._warned
                self._warned.add(text)
            if is_new:
                warn(text, PDMPWarning)

    def fall_back(self, notice: str) -> None:
        """Use the python engine from now on. Only the first reason is kept."""
        with self._lock:
            self._notices = self._notices or (notice,)

    def _compile(self, compile_it: Callable[[], T]) -> T:
        """Time a compilation, and name it on the progress bar. Call it with the lock held."""
        start = time.perf_counter()
        try:
            with stage("Compiling"), reporting_breakage():
                return compile_it()
        finally:
            self._seconds += time.perf_counter() - start
