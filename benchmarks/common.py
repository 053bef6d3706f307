"""Small helpers that the benchmarks share."""

import os
import platform
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
OUTPUT = ROOT / "output"

_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


def hardware() -> str:
    """One line on the machine, to stand beside every figure."""
    processor = platform.processor() or platform.machine()
    if (description := Path("/proc/cpuinfo")).exists():
        names = [line for line in description.read_text().splitlines() if line.startswith("model name")]
        processor = names[0].partition(":")[2].strip() if names else processor
    return f"{processor}, {os.cpu_count()} cores, {platform.system()}, Python {platform.python_version()}"


def pin_to_one_core() -> None:
    """Keep this process and its children on one core, if the system can, and libraries on one thread.

    A library reads the thread settings when it loads, so call this before importing numpy or torch if the
    timed work is in this process.
    """
    os.environ.update(dict.fromkeys(_THREAD_SETTINGS, "1"))
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def output_path(name: str) -> Path:
    """Where a benchmark keeps its file `name`."""
    path = OUTPUT / name
    path.parent.mkdir(parents=True, exist_ok=True)
    return path
