"""The reads of a tensor's memory that pass by torch's dispatcher, and so by the tracer."""

from collections.abc import Callable, Sequence

import torch
from torch.overrides import TorchFunctionMode

from pdmp._utils.torch_internals import redispatch
from pdmp.compiler.graph.from_torch.tensor_storages import tensors_in
from pdmp.compiler.graph.from_torch.tracer import ESCAPE, Tracer

_EXPORTS = frozenset(
    {"item", "__bool__", "__float__", "__int__", "__index__", "__complex__", "tolist", "numpy", "__array__"}
    | {"__dlpack__", "data_ptr", "apply_", "map_", "__reduce_ex__"}
)
_CONSTRUCTORS = frozenset({"tensor", "as_tensor", "asarray", "new_tensor", "new"})
_BACKWARD = (torch.autograd.grad, torch.autograd.backward, torch.Tensor.backward)
_CONVERSIONS = {"__int__": torch.int64, "__bool__": torch.bool}


class EscapeGuard(TorchFunctionMode):
    """Tells the tracer of each such read."""

    def __init__(self, tracer: Tracer) -> None:
        super().__init__()
        self.tracer = tracer

    def __torch_function__(
        self, func: Callable[..., object], types: Sequence[type], args: tuple = (), kwargs: dict | None = None
    ) -> object:
        name = getattr(func, "__name__", "")
        kwargs = kwargs or {}
        if read := [*filter(self.tracer.varies, tensors_in(_read_directly(name, args, kwargs)))]:
            self.tracer.refuse(name, ESCAPE)
            # Python's own conversion would hide the step that it takes.
            self.tracer.calls.escape([args[0].to(_CONVERSIONS[name])] if name in _CONVERSIONS else read)
        if name == "__getitem__" and _is_lone_index(args[1]) and self.tracer.varies(args[1]):
            return args[0][args[1].reshape(1)].squeeze(0)  # torch would read the index as a Python number
        if func in _BACKWARD and redispatch is not None:
            # torch suspends a mode during a call, but users' backward methods and hooks must be watched.
            with self:
                return redispatch(func, types, args, kwargs)
        return func(*args, **kwargs)


def _is_lone_index(key: object) -> bool:
    return isinstance(key, torch.Tensor) and key.ndim == 0 and key.dtype in (torch.int64, torch.int32)


def _read_directly(name: str, args: tuple, kwargs: dict) -> object:
    """The arguments of a torch function whose numbers it reads by itself, as it does those in a list."""
    if name in _EXPORTS:
        return args[0]
    if name in _CONSTRUCTORS:
        candidates = [*args, *kwargs.values()]
    elif name in ("__getitem__", "__setitem__"):
        candidates = [*args[1], *args[2:]] if isinstance(args[1], tuple) else [*args[1:]]
    else:
        return None
    return [value for value in candidates if isinstance(value, list | tuple)]
