"""Maxima and minima in the form whose derivative can be enclosed."""

from collections.abc import Callable, Sequence

from torch import Tensor
from torch.overrides import TorchFunctionMode

_EXTREMES = {"max": "max", "amax": "max", "min": "min", "amin": "min"}


class IndexedExtremes(TorchFunctionMode):
    """Takes each maximum and minimum along one axis, so that its derivative goes by the index.

    The other forms share the derivative among the entries that equal the maximum. No enclosure can tell that
    there is one, so their count could be zero.
    """

    def __torch_function__(
        self, func: Callable[..., object], types: Sequence[type], args: tuple = (), kwargs: dict | None = None
    ) -> object:
        name = getattr(func, "__name__", "")
        kwargs = kwargs or {}
        is_shared = name in ("amax", "amin") or (name in _EXTREMES and len(args) == 1 and not kwargs)
        if is_shared and args and args[0].requires_grad and args[0].ndim and "out" not in kwargs:
            return _extreme(_EXTREMES[name], *args, **kwargs)
        return func(*args, **kwargs)


def _extreme(name: str, x: Tensor, dim: int | Sequence[int] = (), keepdim: bool = False) -> Tensor:
    axes = [dim] if isinstance(dim, int) else list(dim or range(x.ndim))
    for axis in axes:
        x = getattr(x, name)(axis, keepdim=True).values
    return x if keepdim else x.squeeze(axes)
