"""Apply the rules for edges to each torch call of a user's function."""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from pdmp._utils.torch_internals import is_in_transform
from pdmp.frontends.torch.edges.edge import StaleError, edges_of, mark_constant
from pdmp.frontends.torch.edges.rewrites import RULES, TAKES_OPTIONS, Call, Rule
from pdmp.frontends.torch.edges.tails import SOURCES

_ONES = {"ones", "ones_like", "new_ones"}
_LITERALS = {"tensor", "as_tensor"}


class ExactEdges(TorchFunctionMode):
    """While it is active, tensors pass their edges on, and logarithms use them."""

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: object,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> object:
        kwargs = kwargs or {}
        name = call_name(func)
        if (rule := _rule_for(name, args)) and _may_rewrite(name, args, kwargs):
            with contextlib.suppress(StaleError):
                if (result := rule(Call(func, args, kwargs), *args)) is not None:
                    return result
        result = func(*args, **kwargs)
        if name in _ONES or name in _LITERALS:
            number = 1.0 if name in _ONES else _sole_number(args)
            if number is not None and result.dtype == torch.float64 and not result.requires_grad:
                mark_constant(result, number)
        return result


def _rule_for(name: str, args: Sequence[Any]) -> Rule | None:
    if name in SOURCES:
        is_float = any(isinstance(arg, Tensor) and arg.dtype == torch.float64 for arg in args)
        return SOURCES[name] if is_float else None
    return RULES[name] if name in RULES and _has_edges(args) else None


def call_name(func: Any) -> str:
    """The name of a torch function, a method or an operator, as the tables of rules have it."""
    name = getattr(func, "__name__", "")
    return getattr(func.__self__, "__name__", "") if name == "__get__" else _bare(name)


@functools.cache
def _bare(name: str) -> str:
    """Without the underscores of an operator. The one that marks a write in place stays."""
    return name[2:-2] if name.startswith("__") else name.removeprefix("special_")


def _has_edges(args: Sequence[Any]) -> bool:
    return any(_has_edges(arg) if type(arg) in (list, tuple) else edges_of(arg) for arg in args)


def _may_rewrite(name: str, args: Sequence[Any], kwargs: Mapping[str, Any]) -> bool:
    takes_options = name in TAKES_OPTIONS or name in ("clamp", "softmax")
    if kwargs and (not takes_options or "out" in kwargs or kwargs.get("dtype")):
        return False
    if any(isinstance(arg, Tensor) and (arg.is_complex() or arg.layout != torch.strided) for arg in args):
        return False
    # What is computed without autograd, or inside vmap and its kin, could not be reused outside.
    return torch.is_grad_enabled() and not is_in_transform()


def _sole_number(args: Sequence[Any]) -> float | None:
    data = args[0] if args else None
    if type(data) is list and len(data) == 1:
        data = data[0]
    return data if isinstance(data, int | float) else None
