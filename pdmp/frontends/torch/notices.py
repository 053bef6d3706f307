"""Doubts about how a model uses its data, gathered while it is bound."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

from pdmp.errors import InputError, TargetError

_notices: ContextVar[list[str] | None] = ContextVar("notices", default=None)


def notice(text: str) -> None:
    """Record a doubt, once. It does nothing unless this thread is binding a target."""
    notices = _notices.get()
    if notices is not None and text not in notices:
        notices.append(text)


@contextlib.contextmanager
def collecting_notices() -> Iterator[list[str]]:
    """Collect this thread's notices. If the model is refused they join the error, which they may explain."""
    notices: list[str] = []
    token = _notices.set(notices)
    try:
        yield notices
    except (InputError, TargetError) as error:
        if notices:
            error.args = (" ".join([str(error), *notices]),)
        raise
    finally:
        _notices.reset(token)
