"""An import path that programs and pickles rely on."""

from pdmp.density.oracle import Oracle

__all__ = ["Oracle"]
