"""The files of a clone of posteriordb (github.com/stan-dev/posteriordb)."""

import difflib
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.errors import InputError
from pdmp.frontends.stan.density import places_by_name


class Database:
    """A clone, or the folder `posterior_database` within one."""

    def __init__(self, clone: str | os.PathLike[str]) -> None:
        inner = Path(clone, "posterior_database")
        self._folder = inner if inner.is_dir() else Path(clone)
        self.names = sorted(path.stem for path in self._folder.glob("posteriors/*.json"))
        if not self.names:
            raise InputError(
                f"{os.fspath(clone)!r} is not a clone of posteriordb. Make one with "
                "`git clone https://github.com/stan-dev/posteriordb`."
            )

    def program(self, name: str) -> Path:
        return self._folder / "models/stan" / f"{self._entry(name)['model_name']}.stan"

    def data(self, name: str) -> dict[str, Any]:
        return _read(self._folder / "data/data" / f"{self._entry(name)['data_name']}.json.zip")

    def has_reference(self, name: str) -> bool:
        return self._reference_file(name).is_file()

    def reference(self, name: str) -> dict[str, Floats] | None:
        """The reference draws by name, shaped (chain, draw, ...), or None if there are none."""
        if not self.has_reference(name):
            return None
        chains = _read(self._reference_file(name))
        columns = list(chains[0])
        numbers = np.array([[chain[column] for column in columns] for chain in chains], np.float64)
        numbers = numbers.transpose(0, 2, 1)
        return {variable: numbers.take(at, axis=2) for variable, at in places_by_name(columns).items()}

    def _reference_file(self, name: str) -> Path:
        reference = self._entry(name).get("reference_posterior_name")
        return self._folder / "reference_posteriors/draws/draws" / f"{reference}.json.zip"

    def _entry(self, name: str) -> dict[str, Any]:
        if name not in self.names:
            close = difflib.get_close_matches(str(name), self.names, cutoff=0.3)
            raise InputError(f"posteriordb has no posterior {name!r}. The nearest names are {close}.")
        return _read(self._folder / "posteriors" / f"{name}.json")


def _read(path: Path) -> Any:
    try:
        if path.suffix != ".zip":
            return json.loads(path.read_bytes())
        with zipfile.ZipFile(path) as archive:
            return json.loads(archive.read(min(archive.namelist(), key=len)))  # not a copy under __MACOSX
    except (OSError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(f"The file {path} of posteriordb cannot be read: {error}.") from None
