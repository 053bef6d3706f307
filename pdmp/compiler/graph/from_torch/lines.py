"""Which line of the user's code is running."""

import functools
import sys
from pathlib import Path
from types import CodeType, FrameType

import torch

from pdmp._utils.reflection import is_library_file

_TORCH = Path(torch.__file__).parent
_NOBODYS, _A_PACKAGES, _THE_USERS = range(3)  # whose a file is, the most telling last


def current_line(outermost: CodeType) -> tuple[str, int]:
    """The innermost line below `outermost` that is the user's, or else another package's, or else ("", 0)."""
    best = _NOBODYS
    found = "", 0
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code is not outermost and best != _THE_USERS:
        if (owner := _owner(frame.f_code.co_filename)) > best:
            best = owner
            found = frame.f_code.co_filename, frame.f_lineno
        frame = frame.f_back
    return found


@functools.cache
def _owner(file: str) -> int:
    path = Path(file)
    if is_library_file(path) or path.is_relative_to(_TORCH) or path.name == "contextlib.py":
        return _NOBODYS
    return _A_PACKAGES if "site-packages" in path.parts else _THE_USERS
