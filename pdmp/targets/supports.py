"""An import path that programs and pickles rely on."""

from pdmp.frontends.torch.supports.constraints import (
    _Circular,
    _Ordered,
    _PositiveOrdered,
    circular,
    ordered,
    positive_ordered,
)

__all__ = ["_Circular", "_Ordered", "_PositiveOrdered", "circular", "ordered", "positive_ordered"]
