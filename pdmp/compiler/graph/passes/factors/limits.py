"""When the analysis gives up, and why."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

from pdmp.compiler.graph.ir import Node, ancestors

# Effort is counted in steps of some tens of microseconds. On a sparse potential it is in proportion to the
# graph, and on a coupled one, such as a recursion, it may grow without limit.
_ENTRIES_A_STEP = 1000  # of a table
_SPARE_STEPS = 20_000
_STEPS_A_NODE = 20
_PASSES = 100  # over the numbers of each node

_steps_left: ContextVar[list[float] | None] = ContextVar("steps_left", default=None)


class NotLocal(Exception):
    """The analysis gives up. The message continues a sentence that begins with a line of the model.

    `origin` is the number of the graph's node that is at fault, or -1 if that is not known.
    """

    def __init__(self, reason: str, origin: int) -> None:
        super().__init__(reason)
        self.origin = origin


def too_coupled(origin: int) -> NotLocal:
    return NotLocal("makes too many coordinates depend on one another", origin)


def too_tangled(origin: int) -> NotLocal:
    return NotLocal("is part of a recursion or a nest of sums that is too long to follow", origin)


@contextlib.contextmanager
def limited_effort(output: Node) -> Iterator[None]:
    """Allow the steps that a sparse potential with this graph could need."""
    each = (_STEPS_A_NODE + _PASSES * node.size / _ENTRIES_A_STEP for node in ancestors([output]))
    token = _steps_left.set([_SPARE_STEPS + sum(each)])
    try:
        yield
    finally:
        _steps_left.reset(token)


def spend(entries: int, origin: int) -> None:
    """Count one step that handles a table of this many entries, and give up if it was the last."""
    if (left := _steps_left.get()) is not None:
        left[0] -= 1.0 + entries / _ENTRIES_A_STEP
        if left[0] < 0.0:
            raise too_tangled(origin)
