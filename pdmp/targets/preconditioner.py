"""An import path that programs and pickles rely on."""

from pdmp.density.preconditioner import Preconditioner

__all__ = ["Preconditioner"]
