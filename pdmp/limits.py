"""The limit on memory for draws and skeletons."""

import math
import os

from pdmp.errors import InputError, LimitError


def memory_limit() -> float:
    """The most bytes that one store of draws or events may take.

    It is `$PDMP_MEMORY_LIMIT`, in bytes, or else a third of the machine's memory, since results are copied.
    """
    if chosen := os.environ.get("PDMP_MEMORY_LIMIT"):
        try:
            limit = float(chosen)
        except ValueError:
            limit = math.nan
        if not limit > 0:
            raise InputError(f"PDMP_MEMORY_LIMIT must be a number of bytes, such as 8e9; got {chosen!r}.")
        return limit
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 3
    except (AttributeError, OSError, ValueError):
        return 4e9


def require_memory(size: float, what: str, cure: str) -> None:
    """Refuse, before anything is allocated, a store of `size` bytes that is past the limit."""
    if size > (limit := memory_limit()):
        raise LimitError(
            f"{what} would take {size / 1e9:.3g} GB, past the limit of {limit / 1e9:.3g} GB. "
            f"{cure}, or raise PDMP_MEMORY_LIMIT (in bytes)."
        )
