"""The user's on-disk store of compiled code. A damaged or read-only store only costs time."""

import contextlib
import functools
import hashlib
import os
import sys
from pathlib import Path

import llvmlite
import llvmlite.binding as llvm

from pdmp.files import replacing

_DIGEST_BYTES = 32


def directory() -> Path:
    """`$PDMP_CACHE_DIR`, or else `pdmp` in the user's cache folder."""
    if chosen := os.environ.get("PDMP_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "pdmp"


def load(key: str) -> bytes | None:
    """Return what was stored under `key` on a machine like this one, if it is there and whole."""
    try:
        path = _path(key)
        content = path.read_bytes()
    except (OSError, RuntimeError):
        return None
    digest, payload = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
    # Damaged machine code would crash the interpreter, so nothing unchecked is handed on.
    return payload if digest == _digest(path, payload) else None


def store(key: str, payload: bytes) -> None:
    """Keep `payload` under `key`, if the folder allows."""
    with contextlib.suppress(OSError, RuntimeError):
        path = _path(key)
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with replacing(path) as file:
            file.write(_digest(path, payload) + payload)


def _digest(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


def _path(key: str) -> Path:
    return directory() / f"{hashlib.sha256((_machine() + key).encode()).hexdigest()[:40]}.bin"


@functools.cache
def _machine() -> str:
    """What machine code depends on. One home folder may serve the unlike nodes of a cluster."""
    features = llvm.get_host_cpu_features().flatten()
    processor = f"{llvm.get_process_triple()} {llvm.get_host_cpu_name()} {features}"
    return f"{sys.version} {llvmlite.__version__} {processor}"
