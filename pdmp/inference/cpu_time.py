"""Tell a caller the CPU time of a run. `Stats` has no field for it, since the stored formats fix those."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

_reported: ContextVar[list[float] | None] = ContextVar("cpu_seconds", default=None)


@contextlib.contextmanager
def counting_cpu_seconds() -> Iterator[list[float]]:
    """Collect the CPU seconds after warm-up of each call of `sample` that this thread makes."""
    seconds: list[float] = []
    token = _reported.set(seconds)
    try:
        yield seconds
    finally:
        _reported.reset(token)


def report_cpu_seconds(seconds: float) -> None:
    if (reported := _reported.get()) is not None:
        reported.append(seconds)
