"""The user's on-disk store of compiled code. A damaged or read-only store only costs time."""

import contextlib
import functools
import hashlib
import os
import sys
from pathlib import Path

import llvmlite
import llvmlite.binding as llvm

from pdmp._utils.files import replacing

_DIGEST_BYTES = hashlib.sha256().digest_size
#: Past this total size, the entries that were used longest ago are removed.
_MOST_BYTES = 2**30
_NAME_DIGITS = 40
#: Only files named like entries are removed, since the user may keep others in the folder.
_ENTRIES = "[0-9a-f]" * _NAME_DIGITS + ".bin"


def directory() -> Path:
    """`$PDMP_CACHE_DIR`, or else `pdmp` in the user's cache folder."""
    if chosen := os.environ.get("PDMP_CACHE_DIR"):
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "pdmp"


def load(key: str) -> bytes | None:
    """Return what was stored under `key` on a machine like this one, if it is there and whole."""
    try:
        path = _path(key)
        content = path.read_bytes()
    except (OSError, RuntimeError):
        return None
    digest = content[:_DIGEST_BYTES]
    payload = content[_DIGEST_BYTES:]
    # Damaged machine code would crash the interpreter, so nothing unchecked is handed on.
    if digest != _digest(path, payload):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # marks it as in use, for `_prune`
    return payload


def store(key: str, payload: bytes) -> None:
    """Keep `payload` under `key`, if the folder allows."""
    with contextlib.suppress(OSError, RuntimeError):
        path = _path(key)
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with replacing(path) as file:
            file.write(_digest(path, payload) + payload)
        _prune(path.parent)


def _prune(folder: Path) -> None:
    """Remove the entries that were used longest ago, until the rest fit."""
    entries = [(path.stat(), path) for path in folder.glob(_ENTRIES)]
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += status.st_size
        if total > _MOST_BYTES:
            path.unlink(missing_ok=True)


def _digest(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


def _path(key: str) -> Path:
    name = hashlib.sha256((_machine() + key).encode()).hexdigest()[:_NAME_DIGITS]
    return directory() / f"{name}.bin"


@functools.cache
def _machine() -> str:
    """What machine code depends on. One home folder may serve the unlike nodes of a cluster."""
    return " ".join([sys.version, llvmlite.__version__, llvm.get_process_triple(), *processor()])


def processor() -> tuple[str, str]:
    """The name of this machine's processor, and its features."""
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on some systems, and a name alone may promise too much
        return "generic", ""
