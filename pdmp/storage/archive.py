"""The one file format of results, skeletons and checkpoints: a zip of ``.npy`` arrays and a JSON header.

``numpy.load`` opens such a file. The member ``pdmp.json`` holds the format version, the kind of record,
the library versions and the record's tree. In that tree ``{"$array": member}`` stands for an array and
``{"$float": "nan"}`` for a number that JSON lacks; a key of the record that starts with ``$`` has it doubled.
"""

import contextlib
import errno
import functools
import importlib.metadata
import json
import math
import os
import platform
import re
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np

from pdmp._utils.describe import Plain, Record
from pdmp._utils.files import replacing
from pdmp.errors import InputError, StorageError
from pdmp.storage import sizes
from pdmp.storage.migrations import FORMAT_VERSION, upgrade

FilePath = str | os.PathLike[str]

_HEADER = "pdmp.json"
_FIRST_NAME_OFFSET = 30  # where the name of the first member of a zip begins
_SCALARS = (type(None), int, float, str, np.bool_, np.integer, np.floating)
_LIBRARIES = ("pdmp", "numpy", "scipy", "torch", "numba", "llvmlite")


def write(path: FilePath, kind: str, record: Record) -> None:
    """Store `record` at exactly `path`. A failure leaves any earlier file there as it was.

    Parameters
    ----------
    path
        The file, in a folder that exists.
    kind
        What the record describes, such as ``"result"``.
    record
        A tree of dicts with string keys, lists, None, bools, ints, floats, strings and numpy arrays.
        Tuples come back as lists, and numpy scalars as Python's.
    """
    path = _as_path(path)
    if os.path.isdir(path):
        raise StorageError(f"Cannot write '{path}': it is a folder. Give the name of a file.")
    arrays: dict[str, np.ndarray] = {}
    tree = _encode(record, (), arrays)
    header = {"format_version": FORMAT_VERSION, "kind": kind, "versions": library_versions(), "record": tree}
    try:
        with replacing(path) as file, _new_zip(file) as container:
            # The header goes first, so that a truncated file can still be told from a foreign one.
            container.writestr(_HEADER, json.dumps(header, indent=1, allow_nan=False))
            for name, array in arrays.items():
                with container.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ENOTDIR):
            problem = f"the folder '{path.parent}' does not exist. Create it, or choose another path."
        elif error.errno in (errno.ENOSPC, errno.EDQUOT):
            problem = "the disk is full. Any earlier file is intact. Free some space, or choose another path."
        else:
            problem = f"{error.strerror or error}. Any earlier file is intact. Choose another path."
        raise StorageError(f"Cannot write '{path}': {problem}") from error


def read(path: FilePath) -> tuple[str, Record]:
    """Return the kind and the record that `write` stored, in the current format, after every checksum.

    The versions of the libraries that wrote the file are ``record["versions"]``, unless the record has an
    entry of that name itself.
    """
    path = _as_path(path)
    try:
        with open(path, "rb") as file:
            return _read(file, path)
    except FileNotFoundError as error:
        raise StorageError(f"Cannot read '{path}': there is no such file. Check the path.") from error
    except OSError as error:
        raise StorageError(f"Cannot read '{path}': {error.strerror or error}. Check the path.") from error


def array_bytes(value: Plain) -> float:
    """The room that the arrays in a value would take in a file; inf if a file cannot hold the value."""
    if isinstance(value, _SCALARS):
        return 0
    if isinstance(value, np.ndarray):
        return math.inf if value.dtype.hasobject else value.nbytes
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        value = list(value.values())
    return sum(map(array_bytes, value)) if isinstance(value, list | tuple) else math.inf


def library_versions() -> dict[str, str]:
    """The versions of Python and of the libraries on which draws depend."""
    return {"python": platform.python_version()} | {name: _version(name) for name in _LIBRARIES}


@functools.cache
def _version(library: str) -> str:
    try:
        return importlib.metadata.version(library)
    except importlib.metadata.PackageNotFoundError:
        return "unknown"


@contextlib.contextmanager
def _new_zip(file: BinaryIO) -> Iterator[zipfile.ZipFile]:
    """A zip that is abandoned on a failure. To close it then may raise an error that hides a Ctrl-C."""
    container = zipfile.ZipFile(file, "w")
    try:
        yield container
        container.close()
    finally:
        container.fp = None  # as after closing, so that the garbage collector does not try


def _as_path(path: FilePath) -> Path:
    try:
        return Path(os.path.expanduser(Path(path)))
    except TypeError:
        raise InputError(f"The path must be a string or a Path, not {type(path).__name__}.") from None


def _read(file: BinaryIO, path: Path) -> tuple[str, Record]:
    opening = file.read(64)
    if not opening:
        raise StorageError(f"'{path}' is empty. Restore it from a copy, or delete it and run again.")
    ours = opening[_FIRST_NAME_OFFSET:].startswith(_HEADER.encode())
    foreign = StorageError(f"'{path}' is not a file that pdmp saved. Check the path.")
    try:
        with zipfile.ZipFile(file) as container:
            ours = ours or _HEADER in container.namelist()
            if not ours:
                raise foreign
            sizes.check_inflation(container, os.fstat(file.fileno()).st_size)
            header = json.loads(sizes.read_start(container, _HEADER))
            if header["format_version"] > FORMAT_VERSION:
                raise StorageError(
                    f"'{path}' has format version {header['format_version']}, and this pdmp reads up to "
                    f"version {FORMAT_VERSION}. A newer pdmp wrote it: upgrade to read it."
                )
            if header["format_version"] < 1 or not isinstance(header["kind"], str):
                raise ValueError("the header has no valid version or kind")
            if member := container.testzip():
                raise zipfile.BadZipFile(f"wrong checksum for {member}")
            record = _decode(header["record"], container, set())
            record.setdefault("versions", header["versions"])
            return header["kind"], upgrade(header["kind"], record, header["format_version"])
    except sizes.TooLargeError as error:
        raise StorageError(f"Cannot read '{path}': {error}") from None
    except (StorageError, InputError, MemoryError):
        raise
    except Exception as error:  # Damage surfaces from zipfile, zlib, json and numpy in a dozen types.
        if not ours:
            raise foreign from None
        raise StorageError(
            f"'{path}' is truncated or corrupted, perhaps by an unfinished copy. "
            "Restore it from a whole copy, or delete it and run again."
        ) from error


def _encode(value: Plain, keys: tuple[str, ...], arrays: dict[str, np.ndarray]) -> Plain:
    """Return `value` as strict JSON, and move its arrays into `arrays`."""
    if isinstance(value, np.bool_ | np.integer | np.floating):
        value = float(value) if isinstance(value, np.floating) else value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": repr(value)}
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        name = _member_name(keys, arrays)
        arrays[name] = value
        return {"$array": name}
    if isinstance(value, list | tuple):
        return [_encode(item, (*keys, str(index)), arrays) for index, item in enumerate(value)]
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {
            "$" + key if key.startswith("$") else key: _encode(item, (*keys, key), arrays)
            for key, item in value.items()
        }
    raise StorageError(
        f"Cannot store the {type(value).__name__} at '{'/'.join(keys)}'. Use numbers, strings, numeric "
        "arrays, lists, and dicts with string keys."
    )


def _member_name(keys: tuple[str, ...], taken: Mapping[str, object]) -> str:
    """A name like ``draws/sigma`` that any unzip can extract. The header holds the true keys."""
    name = "/".join(re.sub(r"\W", "_", key[:60], flags=re.ASCII) or "_" for key in keys)
    return f"{name}-{len(taken)}" if name in taken else name


def _decode(node: Plain, container: zipfile.ZipFile, used: set[str]) -> Plain:
    if isinstance(node, list):
        return [_decode(item, container, used) for item in node]
    if not isinstance(node, dict):
        return node
    if "$float" in node:
        return float(node["$float"])
    if "$array" in node:
        name = f"{node['$array']}.npy"
        if name in used:  # each mention would take the member's memory again
            raise ValueError(f"{name} is mentioned twice")
        used.add(name)
        sizes.check_array(container, name)
        with container.open(name) as member:
            return np.lib.format.read_array(member, allow_pickle=False)
    return {key.removeprefix("$"): _decode(item, container, used) for key, item in node.items()}
