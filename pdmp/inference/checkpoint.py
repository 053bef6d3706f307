"""A file from which a run resumes exactly."""

import contextlib
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pdmp import archive
from pdmp.errors import InputError, StorageError, StorageWarning, warn
from pdmp.inference.chain import Chain
from pdmp.inference.identity import differences

_INTERVAL = 1.0  # seconds between saves, unless saving is slow
_PATIENCE = 20  # the wait after a save, as a multiple of its duration


class Checkpoint:
    """The saved state of a run. Each save replaces the file whole, so a kill at any moment loses only time.

    A chain's path does not depend on its pauses, so the chains in one file may be from different moments.

    Attributes
    ----------
    saved
        What the file held when it was opened, or None if there was no file.
    notices
        The warnings given about failed saves.
    """

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"checkpoint= takes the path of a file; got {path!r}.")
        self.path = Path(path).expanduser().absolute()
        self.saved: dict[str, Any] | None = None
        self.notices: list[str] = []
        self._identity: dict[str, Any] = {}
        self._records: dict[int, dict[str, Any]] = {}
        self._marks: dict[int, tuple[Any, float]] = {}  # how far each record had come, and when
        self._written: Any = None
        self._due, self._interval = 0.0, _INTERVAL
        if os.path.exists(self.path):
            kind, self.saved = archive.read(self.path)
            if kind != "checkpoint":
                raise StorageError(
                    f"'{self.path}' holds a {kind}, not a checkpoint. It is untouched; choose another path."
                )
            with self._reading():
                self._records = dict(enumerate(self.saved.pop("chains")))
                int(self.saved["identity"]["seed"])
        elif not os.path.isdir(self.path.parent):
            raise StorageError(
                f"The folder '{self.path.parent}' for the checkpoint does not exist. Create it first."
            )

    def claim(self, identity: dict[str, Any]) -> None:
        """Tie the file to a run. Refuse one that another model, other data or other settings wrote."""
        self._identity = identity
        if self.saved is None:
            return
        with self._reading():
            found = differences(self.saved["identity"], identity)
        if found:
            raise StorageError(
                f"The checkpoint '{self.path}' belongs to another run: {'; '.join(found[:6])}. It is "
                "untouched. Repeat the call that made it, in which only `stop` and `engine` may change, or "
                "choose another path."
            )
        self._identity = self.saved["identity"]  # so that differences within the tolerance cannot add up

    def resume(self, chain: Chain) -> None:
        """Bring a new chain to where the file left it."""
        if self.saved is None:
            self._records[chain.index] = chain.to_record()
        else:
            with self._reading():
                chain.restore(self._records[chain.index])
        self._marks[chain.index] = _mark(chain), 0.0

    def begin(self, sweeps: float | None) -> None:
        """Start saving, once every chain is resumed. A file that already says it all is not written again."""
        if self.saved is None:
            self.save(sweeps)
        else:
            self._written = self._contents(sweeps)

    def note(self, chain: Chain, final: bool = False) -> None:
        """Copy a resting chain for the next save. A large one is copied about as often as it is saved."""
        mark, when = self._marks[chain.index]
        if _mark(chain) != mark and (final or time.monotonic() - when > self._interval / 4):
            self._records[chain.index] = chain.to_record()
            self._marks[chain.index] = _mark(chain), time.monotonic()

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, sweeps: float | None) -> None:
        """Replace the file. If that fails, warn once and carry on: the last good file and the run live."""
        start, contents = time.monotonic(), self._contents(sweeps)
        if contents == self._written:
            return
        records = [self._records[index] for index in range(len(self._records))]
        try:
            archive.write(
                self.path, "checkpoint", {"identity": self._identity, "sweeps": sweeps, "chains": records}
            )
            self._written = contents
        except StorageError as error:
            if not self.notices:
                self.notices.append(
                    f"The checkpoint was not saved. {error} The run goes on, and will try again."
                )
                warn(self.notices[0], StorageWarning)
        finally:
            self._interval = max(_INTERVAL, _PATIENCE * (time.monotonic() - start))
            self._due = time.monotonic() + self._interval

    def _contents(self, sweeps: float | None) -> Any:
        return sweeps, dict(self._marks)

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (AttributeError, KeyError, TypeError) as error:
            raise StorageError(
                f"The checkpoint '{self.path}' does not hold a run that can be resumed ({error!r}). It is "
                "untouched. Restore it from a copy, or choose another path."
            ) from error


def _mark(chain: Chain) -> Any:
    return chain.stage, chain.warmup_stats, chain.stats, chain.stats.seconds
