"""A file from which a run resumes exactly."""

import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pdmp import archive
from pdmp.errors import InputError, StorageError, StorageWarning, warn

_INTERVAL = 1.0  # seconds between saves, unless saving is slow


class Checkpoint:
    """The saved state of a run. Each save replaces the file whole, so a kill at any moment loses only time.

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
        self.path = Path(path).expanduser()
        self.saved: dict[str, Any] | None = None
        self.notices: list[str] = []
        self._due = 0.0
        if self.path.exists():
            kind, self.saved = archive.read(self.path)
            if kind != "checkpoint":
                raise StorageError(
                    f"{self.path} holds a {kind}, not a checkpoint. It is untouched; choose another path."
                )
        elif not self.path.parent.is_dir():
            raise StorageError(f"The folder {self.path.parent} for the checkpoint does not exist.")

    def require_same(self, identity: dict[str, Any]) -> None:
        """Refuse a file that another model, other data or other settings wrote."""
        if self.saved is not None and (
            differences := list(_differences(self.saved["identity"], identity, ""))
        ):
            raise StorageError(
                f"The checkpoint {self.path} belongs to another run: {'; '.join(differences[:6])}. It is "
                "untouched. Repeat the call that made it, in which only `stop` may change, or choose another path."
            )

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, record: dict[str, Any]) -> None:
        """Replace the file. If that fails, warn once and carry on: the last good file and the run both live."""
        start = time.monotonic()
        try:
            archive.write(self.path, "checkpoint", record)
        except StorageError as error:
            if not self.notices:
                self.notices.append(
                    f"The checkpoint was not saved. {error} The run goes on, and will try again."
                )
                warn(self.notices[0], StorageWarning)
        end = time.monotonic()
        self._due = end + max(_INTERVAL, 20 * (end - start))


def _differences(saved: Any, given: Any, name: str) -> Iterator[str]:
    if isinstance(saved, dict) and isinstance(given, dict) and saved.get("class") == given.get("class"):
        for key in {**saved, **given}:
            yield from _differences(saved.get(key), given.get(key), f"{name}.{key}".lstrip("."))
    elif saved != given:
        saved, given = (
            value.get("class", value) if isinstance(value, dict) else value for value in (saved, given)
        )
        yield f"{name} was {saved!r:.80}, and is now {given!r:.80}"
