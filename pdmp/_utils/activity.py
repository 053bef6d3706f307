"""How slow work, however deep in the library, tells a progress bar what it is."""

import contextlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from contextvars import ContextVar

Listener = Callable[[str], AbstractContextManager[object]]

#: Makes the context in which a named stage runs. Each thread of a run is given its caller's.
listener: ContextVar[Listener] = ContextVar("listener", default=contextlib.nullcontext)


def stage(name: str) -> AbstractContextManager[object]:
    """Mark some work as a stage, in words for the user. Stages may nest."""
    return listener.get()(name)


@contextlib.contextmanager
def listening(new: Listener) -> Iterator[None]:
    """Send this thread's stages to `new`."""
    token = listener.set(new)
    try:
        yield
    finally:
        listener.reset(token)
