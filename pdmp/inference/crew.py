"""Advance the chains of a run side by side, in slices between which the caller's thread keeps house."""

import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

from pdmp.engine.run import Pause
from pdmp.inference.chain import Chain
from pdmp.stop import Stop

# step(chain, stop, sweeps, cancelled) advances a chain for a while, and says whether it has got there.
Step = Callable[[Chain, Stop, float | None, Pause], bool]
_SLICE_SECONDS = 0.25
_GRACE_SECONDS = 0.6


def local_step(
    chain: Chain, stop: Stop, sweeps: float | None, cancelled: Pause, seconds: float = _SLICE_SECONDS
) -> bool:
    """Advance a chain in this thread, for about `seconds`."""
    deadline = time.monotonic() + seconds
    return chain.advance(stop, sweeps, lambda: cancelled() or time.monotonic() > deadline, cancelled)


class Crew:
    """Threads that take slices of the chains in turn, so that all chains move together.

    Parameters
    ----------
    rested
        Called with each chain that has ended a slice, while no thread is touching it.
    tick
        Called about ten times a second.
    """

    def __init__(
        self, step: Step, threads: int, rested: Callable[[Chain], None], tick: Callable[[], None]
    ) -> None:
        self._step, self._rested, self._tick = step, rested, tick
        self._pool = ThreadPoolExecutor(threads, thread_name_prefix="pdmp")
        self._cancelled = threading.Event()
        self._pending: dict[Future[bool], Chain] = {}

    def advance(self, chains: Sequence[Chain], stop: Stop, sweeps: float | None) -> None:
        """Bring every chain to `stop` or to `sweeps`. The first failure is raised."""

        def submit(chain: Chain) -> None:
            self._pending[self._pool.submit(self._step, chain, stop, sweeps, self._cancelled.is_set)] = chain

        for chain in chains:
            submit(chain)
        while self._pending:
            for future in wait(self._pending, timeout=0.1, return_when=FIRST_COMPLETED).done:
                chain = self._pending.pop(future)
                arrived = future.result()
                self._rested(chain)
                if not arrived:
                    submit(chain)
            self._tick()

    def dismiss(self) -> None:
        """Stop the threads. One that is compiling, or deep in a slow gradient, is left to end by itself."""
        self._cancelled.set()
        self._pool.shutdown(wait=False, cancel_futures=True)
        running = [future for future in self._pending if not future.cancelled()]
        for future in wait(running, timeout=_GRACE_SECONDS).done:
            if future.exception() is None:
                self._rested(self._pending[future])
        self._pending.clear()
