"""Keep numerical libraries to one thread during a run."""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator

import threadpoolctl
import torch

_lock = threading.Lock()
_users = 0
_undo = contextlib.ExitStack()


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def single_threaded() -> Iterator[None]:
    """Limit BLAS and torch to one thread until the last of any overlapping runs ends.

    Chains use the cores better, and a sum split over threads would make the draws depend on their number.
    """
    global _users
    with _lock:
        if _users == 0:
            _undo.callback(torch.set_num_threads, torch.get_num_threads())
            _undo.enter_context(_controller().limit(limits=1, user_api="blas"))
            torch.set_num_threads(1)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _undo.close()


@functools.cache
def _controller() -> threadpoolctl.ThreadpoolController:
    import scipy.linalg  # noqa: F401 - compiled gradients call its BLAS, which must be loaded to be found

    return threadpoolctl.ThreadpoolController()
