"""What torch declares about each of its ATen operators."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import attrs
import torch

from pdmp.compiler.graph.from_torch.lowering import RULES

if TYPE_CHECKING:
    from torch._ops import OpOverload

_UNMARKED_VIEWS = frozenset({"_unsafe_view", "unsafe_split", "unsafe_split_with_sizes"})


@attrs.frozen
class Schema:
    """What the tracer needs to know about an ATen operator."""

    name: str
    rule: Callable[..., object] | None
    written: tuple[tuple[int, str], ...]
    is_view: bool
    is_random: bool
    escapes: bool


@functools.cache
def schema_of(func: "OpOverload") -> Schema:
    name = func.overloadpacket.__name__
    arguments = func._schema.arguments
    written = tuple((i, a.name) for i, a in enumerate(arguments) if a.alias_info and a.alias_info.is_write)
    base = name.removesuffix("_")
    rule = RULES.get(f"{base}.{func._overloadname}", RULES.get(base)) if func.namespace == "aten" else None
    reshapes = torch.Tag.inplace_view in func.tags or name in _UNMARKED_VIEWS
    composite = func.has_kernel_for_dispatch_key(torch.DispatchKey.CompositeImplicitAutograd)
    return Schema(
        name=name,
        rule=rule,
        written=written,
        is_view=(func.is_view and not composite) or reshapes,
        is_random=torch.Tag.nondeterministic_seeded in func.tags,
        escapes=torch.Tag.data_dependent_output in func.tags,
    )
