"""The register of rules.

A rule takes the arguments of an ATen operator, with arrays for tensors, and returns its results. The tracer
gives them their dtypes and shapes, and derives the in-place and `out=` forms. Views need no rule.
"""

from collections.abc import Callable
from typing import TypeVar

Rule = TypeVar("Rule", bound=Callable[..., object])

RULES: dict[str, Callable[..., object]] = {}
NEEDS_DTYPE: set[Callable[..., object]] = set()


def rule(*names: str) -> Callable[[Rule], Rule]:
    """Register a function for the operators `names`, such as "max" or, for one overload, "max.dim"."""

    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def needs_dtype(function: Rule) -> Rule:
    """Have the tracer pass the first argument's `dtype`, since arrays do not tell float32 from float64."""
    NEEDS_DTYPE.add(function)
    return function
