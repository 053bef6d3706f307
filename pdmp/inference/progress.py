"""The progress bar."""

import contextlib
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from pdmp._utils.activity import listening
from pdmp.inference.chain import Chain
from pdmp.stop import Stop

_CHECKING = "Checking the model"
_SETTING_UP = "Setting up"
_WARMING_UP = "Warming up"
_SAMPLING = "Sampling"
# Only sampling has a known end. A bar that stood at 0% through the other stages would look stuck.
_OPEN_ENDED = "{desc} [{elapsed}{postfix}]"
_MEASURED = "{desc}: {percentage:3.0f}%|{bar}| [{elapsed}{postfix}]"
_REDRAW_SECONDS = 0.25
_FIRST_ROUND_SHARE = 0.25  # a guess at its part in the whole, while there is no ESS to go by


class ProgressBar:
    """Shows the stage of a run, and in sampling the share of the way to the nearest limit.

    A thread of its own redraws it, since the caller's may be in one piece of set-up for minutes.

    Parameters
    ----------
    show
        Whether to show it; None to do so in terminals and notebooks.
    """

    def __init__(self, show: bool | None) -> None:
        if show is None:
            show = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        self._show = show
        self._bar: Any = None
        self._phase = _CHECKING
        self._stages: list[str] = []  # those under way in any thread, which take the phase's place
        self._seen: set[str] = set()
        self._detail = ""
        self._percent = 0
        self._ess = 0.0
        self._events_at_ess = 1
        self._lock = threading.RLock()
        self._closed = threading.Event()

    @contextlib.contextmanager
    def showing(self) -> Iterator["ProgressBar"]:
        """Show the bar until `close`, or the end of the context."""
        if not self._show:
            yield self
            return
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a notebook without widgets gets the text bar
            from tqdm.auto import tqdm

        self._bar = tqdm(total=100, desc=self._phase, bar_format=_OPEN_ENDED)
        try:
            threading.Thread(target=self._keep_drawing, name="pdmp-progress", daemon=True).start()
            with listening(self._stage):
                yield self
        finally:
            self.close()

    def begin_set_up(self) -> None:
        self._phase = _SETTING_UP

    def note_ess(self, ess: float, chains: Sequence[Chain]) -> None:
        self._ess = ess
        self._events_at_ess = max(1, sum(chain.stats.events for chain in chains))

    def update(self, chains: Sequence[Chain], stop: Stop, sweeps: float) -> None:
        """Take note of the chains, whose round ends at `sweeps`."""
        if self._bar is None:
            return
        ready = sum(chain.run is not None for chain in chains)
        if ready < len(chains):
            gradients = sum(chain.warmup.stats.gradient_evaluations for chain in chains)
            self._detail = f"{gradients:,} gradients, {ready} of {len(chains)} chains ready"
            self._phase = _WARMING_UP
        else:
            events = sum(chain.stats.events for chain in chains)
            share = sum(_share_of_limits(chain, stop) for chain in chains) / len(chains)
            if stop.ess and self._ess:
                share = max(share, self._ess / stop.ess * events / self._events_at_ess)
            elif stop.ess:
                due = sum(chain.events_in(sweeps) for chain in chains)
                share = max(share, _FIRST_ROUND_SHARE * min(events / due, 1.0))
            self._percent = max(self._percent, min(int(100 * share), 99))
            self._detail = f"{events:,} events" + (f", ESS {self._ess:,.0f}" if self._ess else "")
            self._phase = _SAMPLING
        self._announce(self._phase)

    def close(self, is_finished: bool = False) -> None:
        with self._lock:
            if self._bar is None:
                return
            if is_finished:
                self._percent = 100
            self._draw()
            self._closed.set()
            self._bar.close()
            self._bar = None

    @contextlib.contextmanager
    def _stage(self, name: str) -> Iterator[None]:
        self._stages.append(name)
        try:
            self._announce(name)
            yield
        finally:
            self._stages.remove(name)

    def _announce(self, name: str) -> None:
        """Draw a stage at once the first time. Later visits are often too brief to read."""
        if name not in self._seen:
            self._seen.add(name)
            self._draw(name)

    def _keep_drawing(self) -> None:
        while not self._closed.wait(_REDRAW_SECONDS):
            self._draw()

    def _draw(self, name: str = "") -> None:
        name = name or [self._phase, *self._stages][-1]
        with self._lock:
            if self._bar is not None:
                self._bar.bar_format = _MEASURED if name == _SAMPLING else _OPEN_ENDED
                self._bar.n = self._percent
                self._bar.set_postfix_str(self._detail if name == self._phase else "", refresh=False)
                self._bar.set_description_str(name)


def _share_of_limits(chain: Chain, stop: Stop) -> float:
    stats = chain.stats
    time = chain.run.process.time if chain.run else 0.0
    done = stats.events, stats.gradient_evaluations, stats.seconds, time
    limits = stop.events, stop.gradients, stop.seconds, stop.time
    return max((value / limit for value, limit in zip(done, limits) if limit), default=0.0)
