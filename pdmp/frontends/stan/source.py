"""A Stan program and its data, as the user gives them and as the C interface takes them."""

import functools
import hashlib
import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from pdmp._utils.arrays import is_tensor, tensor_numbers
from pdmp.errors import InputError, TargetError, import_extra

_LIBRARIES = (".so", ".dylib", ".dll")
_LARGEST_INT = 2**31 - 1  # Stan's
_NOT_FINITE = {"nan": "NaN", "inf": "Inf", "-inf": "-Inf"}  # as CmdStan's JSON spells them
_STRING_OR_COMMENT = re.compile(r'("[^"\n]*")|//[^\n]*|/\*.*?\*/', re.DOTALL)
_INCLUDE = re.compile(r"""#include\s+["'<]?([^\s"'>]+)["'>]?""")
_STRING_OR_GENERATED = re.compile(r'"[^"\n]*"|(\bgenerated\s+quantities\s*\{)')


@attrs.frozen
class Source:
    """All that another process needs to load the same model.

    Attributes
    ----------
    library
        The path of a library that BridgeStan built, or "" for stanli.
    program, whole_program
        For stanli, the program as it has translated it: without its generated quantities, and with them.
        stanli would compute them whenever it constrains a point, and fail there if they fail.
    digest
        A hash of the library, or of the program without its comments and layout.
    data
        JSON text.
    left_out
        The names in the user's data that hold something other than numbers.
    """

    library: str
    program: str = attrs.field(repr=False)
    whole_program: str = attrs.field(repr=False)
    digest: str
    data: str = attrs.field(repr=False)
    left_out: tuple[str, ...] = ()

    def whole(self) -> "Source":
        """The source with its generated quantities."""
        return attrs.evolve(self, program=self.whole_program)

    def hashes(self) -> dict[str, str | None]:
        """A hash of the program, and of each variable in the data."""
        data = {name: _digest(json.dumps(value)) for name, value in json.loads(self.data).items()}
        return {"the Stan program": self.digest} | data


def read_source(program: object, code: object, data: object) -> Source:
    """Read the files as they are now."""
    if (program is None) == (code is None):
        raise InputError("Target.from_stan takes either the path of a Stan program, or its text as code=.")
    if hasattr(program, "lib_path"):  # a bridgestan.StanModel
        data = getattr(program, "data", None) or None if data is None else data
        program = program.lib_path
    if isinstance(program, str) and "{" in program and not os.path.isfile(program):
        program, code = None, program
    text, left_out = _read_data(data)
    if program is None:
        if not isinstance(code, str):
            raise InputError(f"code= takes the text of a Stan program; got {type(code).__name__}.")
        return Source("", *_programs(code, Path.cwd(), "code"), text, left_out)
    content = _read_file(program, "The Stan program")
    path = Path(program).resolve()  # type: ignore[arg-type]
    if path.suffix in _LIBRARIES:
        return Source(str(path), "", "", hashlib.sha256(content).hexdigest()[:32], text, left_out)
    code = content.decode("utf-8-sig", errors="replace")  # only a comment can be in another encoding
    return Source("", *_programs(code, path.parent, path.name), text, left_out)


def _read_file(path: object, what: str) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{what} must be given by its path; got {type(path).__name__}.")
    try:
        return Path(path).read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"{what} cannot be read from {os.fspath(path)!r:.200}: {error}.") from None


def _programs(code: str, folder: Path, title: str) -> tuple[str, str, str]:
    """The `program`, the `whole_program` and the `digest` of a `Source`."""
    whole = _translate(code, folder, title)  # first, so that an error has the user's own line
    code = _spelt_out(code, folder)
    block = next((found for found in _STRING_OR_GENERATED.finditer(code) if found[1]), None)
    without = whole if block is None else _translate(code[: block.start()], folder, title)
    return without, whole, _digest("".join(code.split()))


def _spelt_out(code: str, folder: Path) -> str:
    """The code without its comments, and with the files that it includes."""

    def included(found: re.Match[str]) -> str:
        path = folder / found[1]
        return _spelt_out(path.read_text("utf-8-sig", "replace"), folder) if path.is_file() else found[0]

    return _INCLUDE.sub(included, _STRING_OR_COMMENT.sub(lambda found: found[1] or " ", code))


def _translate(code: str, folder: Path, title: str) -> str:
    stanli = import_extra("stanli", "stan")
    if "\0" in code:
        raise InputError(f"The Stan program, {title}, is not text in UTF-8.")
    try:
        return stanli.stan_to_mir(code, include_paths=[folder])
    except RuntimeError as error:
        raise TargetError(str(error).replace("in 'string'", f"in '{title}'").strip()) from None


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _read_data(data: Any) -> tuple[str, tuple[str, ...]]:
    """JSON text, and the names that were left out of it. Stan refuses a string even if nothing reads it."""
    if isinstance(data, str | os.PathLike):
        is_text = isinstance(data, str) and data.lstrip().startswith("{")
        try:
            data = json.loads(data if is_text else _read_file(data, "The data"))  # type: ignore[arg-type]
        except ValueError as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f"The data are not valid JSON: {error}.") from None
    elif hasattr(data, "columns"):  # a frame of pandas or polars
        data = {name: data[name] for name in data.columns}
    if not (data is None or isinstance(data, Mapping)):
        raise InputError(
            f"data= takes a dict by name, or the path of a JSON file; got {type(data).__name__}."
        )
    plain = {}
    left_out = []
    for name, value in (data or {}).items():
        try:
            plain[str(name)] = value if name == "__stanli" else _plain(value)
        except (TypeError, ValueError):
            left_out.append(str(name))
    return json.dumps(plain, separators=(",", ":")), tuple(left_out)


def _plain(value: Any) -> object:
    """Numbers as JSON has them. Raises `TypeError` or `ValueError` for anything else."""
    if isinstance(value, tuple) and len({np.shape(item) for item in value}) > 1:
        value = {str(place): item for place, item in enumerate(value, 1)}
    if isinstance(value, Mapping):  # a tuple of Stan's
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list) and value and isinstance(value[0], Mapping):
        return [*map(_plain, value)]
    array = _as_numbers(value)
    is_whole = np.abs(array) <= _LARGEST_INT
    is_whole &= array == np.round(array)
    if is_whole.all():  # Stan takes 2 for a real, but not 2.0 for an int, which is what pandas often has
        return array.astype(np.int64).tolist()
    return array.tolist() if np.isfinite(array).all() else np.asarray(_spelt(array), object).tolist()


def _as_numbers(value: Any) -> np.ndarray:
    if value is None:
        raise TypeError
    if np.ma.is_masked(value):
        value = np.ma.filled(value.astype(np.float64), np.nan)
    array = tensor_numbers(value) if is_tensor(value) else np.asarray(value)
    if array.dtype.kind == "c":
        return np.stack([array.real, array.imag], -1)
    if array.dtype.kind in "UO":  # of text, only the spellings of NaN and infinity are numbers
        text = np.array([isinstance(item, str) for item in np.asarray(value, object).flat], bool)
        array = array.astype(np.float64)
        if np.isfinite(array.reshape(-1)[text]).any():
            raise TypeError
    if array.dtype.kind not in "biuf":
        raise TypeError
    return array.astype(np.float64)


@functools.partial(np.frompyfunc, nin=1, nout=1)
def _spelt(number: float) -> float | str:
    return _NOT_FINITE.get(str(number), number)
