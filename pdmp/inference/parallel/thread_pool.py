"""Advance the chains of a run side by side, in slices between which the caller's thread keeps house."""

import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait

from pdmp._utils import activity
from pdmp.engine.run import Pause
from pdmp.inference.chain import Chain
from pdmp.inference.parallel.thread_limits import keep_torch_to_one_thread
from pdmp.stop import Stop

# work(chain, cancelled) advances a chain for a while, and says whether it has got there.
Work = Callable[[Chain, Pause], bool]

_SLICE_SECONDS = 0.25  # so that chains that share a core move together
_TICK_SECONDS = 0.1
_GRACE_SECONDS = 0.5  # for threads to end their slices, so that Ctrl-C is answered within a second


def advance_here(
    chain: Chain, stop: Stop, sweeps: float | None, cancelled: Pause, seconds: float = _SLICE_SECONDS
) -> bool:
    """Advance a chain in this thread, for about `seconds`, and say whether it has got there."""
    deadline = time.monotonic() + seconds
    return chain.advance(stop, sweeps, lambda: cancelled() or time.monotonic() > deadline, cancelled)


def _start_thread(listener: activity.Listener) -> None:
    keep_torch_to_one_thread()
    activity.listener.set(listener)


class ThreadPool:
    """Threads that take slices of the chains in turn, so that all chains move together.

    Ctrl-C reaches only the caller's thread, which never touches a chain, so it leaves none half changed.

    Parameters
    ----------
    tick
        Called in the caller's thread, about ten times a second.
    """

    def __init__(self, threads: int, tick: Callable[[], None]) -> None:
        self._tick = tick
        self._pool = ThreadPoolExecutor(threads, "pdmp", _start_thread, (activity.listener.get(),))
        self._cancelled = threading.Event()
        self._changed = threading.Condition()
        self._busy: set[Chain] = set()
        self._failed: set[Chain] = set()

    def repeat(self, work: Work, chains: Sequence[Chain]) -> None:
        """Repeat `work(chain, cancelled)` on each chain until it returns True. Raise the first failure."""
        pending = {self._pool.submit(self._slice, work, chain): chain for chain in chains}
        while pending:
            for future in wait(pending, timeout=_TICK_SECONDS, return_when=FIRST_COMPLETED).done:
                chain = pending.pop(future)
                if not future.result():
                    pending[self._pool.submit(self._slice, work, chain)] = chain
            self._tick()

    def shut_down(self) -> set[Chain]:
        """Stop the threads, and return the chains that are not at rest: failed, or still busy.

        A thread that is compiling, or deep in a slow gradient, is left to end by itself.
        """
        with self._changed:
            self._cancelled.set()
            self._pool.shutdown(wait=False, cancel_futures=True)
            self._changed.wait_for(lambda: not self._busy, _GRACE_SECONDS)
            return self._busy | self._failed

    def _slice(self, work: Work, chain: Chain) -> bool:
        with self._changed:
            if self._cancelled.is_set():
                return False
            self._busy.add(chain)
        try:
            return work(chain, self._cancelled.is_set)
        except BaseException:
            self._failed.add(chain)
            raise
        finally:
            with self._changed:
                self._busy.remove(chain)
                self._changed.notify()
