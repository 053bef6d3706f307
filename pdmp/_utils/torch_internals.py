"""The private parts of torch that the library uses, and what stands in for each if a release drops it."""

import contextlib
import pkgutil
from contextlib import AbstractContextManager
from typing import Any

import torch

from pdmp.errors import CompilationError


def _find(path: str) -> Any:
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError):
        return None


def for_compiler(path: str) -> Any:
    """A class or function that the compiler cannot do without.

    If torch lacks it, the stand-in can be subclassed, so that the library imports. Calling it raises
    `CompilationError`, so that the run falls back.
    """

    class Missing:
        def __init__(self, *args: object, **kwargs: object) -> None:
            raise CompilationError(
                f"The model cannot be compiled, because torch {torch.__version__} lacks {path}. Upgrade "
                "pdmp, or install an earlier torch."
            )

    return _find(path) or Missing


_interpreter_stack = _find("torch._C._functorch.peek_interpreter_stack")
_disable_dispatch = _find("torch._C._DisableTorchDispatch")
_disable_function_modes = _find("torch._C.DisableTorchFunction")


def is_in_transform() -> bool:
    """Whether this code runs inside `vmap`, `torch.func.grad` or one of their kin."""
    if _interpreter_stack is not None:
        return _interpreter_stack() is not None
    try:
        torch.zeros(()).requires_grad_()  # which torch forbids inside them
    except RuntimeError:
        return True
    return False


def write_count(tensor: torch.Tensor) -> int:
    """How often a tensor has been written in place. Autograd rests on this count, so it has no stand-in."""
    return 0 if tensor.is_inference() else tensor._version


def untraced() -> AbstractContextManager[object]:
    """Hide some work from the tracer. If torch cannot, the tracer refuses it and the run falls back."""
    return (_disable_dispatch or contextlib.nullcontext)()


def unwatched() -> AbstractContextManager[object]:
    """Hide some work from the modes that watch a model. If torch cannot, they only have more to look at."""
    return (_disable_function_modes or contextlib.nullcontext)()
