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


# The tracer can do without any one of these, well enough to find walls, but its graph is then not trusted.
_FOR_TRACER = {
    path: _find(path)
    for path in (
        "torch.utils._python_dispatch.TorchDispatchMode",
        "torch.utils._python_dispatch._push_mode",
        "torch.utils._python_dispatch._pop_mode",
        "torch.overrides.redispatch_function",
        "torch._C.DisableTorchFunction",
        "torch._C._current_autograd_node",
    )
}
_dispatch_mode, _push_mode, _pop_mode, redispatch, _disable_function_modes, _autograd_node = (
    _FOR_TRACER.values()
)
_interpreter_stack = _find("torch._C._functorch.peek_interpreter_stack")
_disable_dispatch = _find("torch._C._DisableTorchDispatch")

DispatchMode: Any = _dispatch_mode or object
push_mode = _push_mode or (lambda mode: torch._C._push_on_torch_dispatch_stack(mode))
pop_mode = _pop_mode or (lambda: torch._C._pop_torch_dispatch_stack(None))
#: The node of autograd whose derivative is being computed, or None.
autograd_node = _autograd_node or (lambda: None)


def missing_part() -> CompilationError | None:
    """Why this release of torch keeps every model from being compiled, if it does."""
    for path in (path for path, found in _FOR_TRACER.items() if found is None):
        return CompilationError(
            f"The model cannot be compiled, because torch {torch.__version__} lacks {path}. Upgrade pdmp, or "
            "install an earlier torch."
        )
    return None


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
