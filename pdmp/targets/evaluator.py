"""An import path that programs and pickles rely on."""

from pdmp.density.evaluator import Evaluator

__all__ = ["Evaluator"]
