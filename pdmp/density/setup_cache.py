"""Set-up that all chains share, such as a search for the mode, and what it cost."""

import threading
import time
from collections.abc import Callable, Hashable, Mapping
from typing import TypeVar, cast

import numpy as np

from pdmp.compiler.fallback import Compiler
from pdmp.stats import Stats

T = TypeVar("T")


class SetupCache:
    """Computes each piece of set-up once, and keeps count of the work.

    Parameters
    ----------
    compiler
        The run's compiler, whose time is not counted.
    results
        What another process has already computed.
    """

    def __init__(self, compiler: Compiler, results: Mapping[Hashable, object] | None = None) -> None:
        self._compiler = compiler
        self._results = dict(results or {})
        self._stats = Stats()
        self._lock = threading.RLock()

    @property
    def stats(self) -> Stats:
        """The work so far."""
        return self._stats

    @property
    def results(self) -> dict[Hashable, object]:
        """A copy of what has been computed."""
        return dict(self._results)

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Compute a piece of set-up unless it is known. It must pickle, as it travels to workers."""
        with self._lock:
            if key not in self._results:
                start = self._clock()
                with np.errstate(all="ignore"):  # set-up tries points at which a model may overflow
                    self._results[key] = compute()
                self.charge(Stats(seconds=self._clock() - start))
            return cast(T, self._results[key])

    def charge(self, work: Stats) -> None:
        """Count some work as set-up."""
        with self._lock:
            self._stats += work

    def _clock(self) -> float:
        """A clock that stands still while compiling, and during nested set-up, which counts its own time."""
        return time.perf_counter() - self._compiler.seconds - self._stats.seconds
