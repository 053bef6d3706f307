"""Whether code is the user's own, or a library's, which changes from release to release."""

import functools
import sys
from pathlib import Path


@functools.cache
def is_users_module(name: str | None) -> bool:
    """Whether a module is neither this library, nor the standard one, nor an installed package."""
    name = name or "__main__"
    top = name.partition(".")[0]
    if top == __package__:
        return False
    file = Path(getattr(sys.modules.get(name), "__file__", None) or "")
    if top in sys.stdlib_module_names:  # unless a user's file shadows it
        return bool(file.name) and not file.is_relative_to(sys.base_prefix)
    return top == "__main__" or not {"site-packages", "dist-packages"} & set(file.parts)
