"""What each of torch's storages holds, as an array of the IR.

Views and writes through views need no rules of their own: every tensor is read from, and written to, its
storage by its sizes and strides, as in torch.
"""

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
import torch
from torch.multiprocessing.reductions import StorageWeakRef

from pdmp.compiler.graph import build
from pdmp.compiler.graph.ir import (
    SMALL_CONSTANT,
    Array,
    Node,
    Unsupported,
    constant,
    opaque,
    row_major,
    scalar,
    span,
)


def tensors_in(value: object) -> Iterator[torch.Tensor]:
    """Yield the tensors in a nest of lists and tuples."""
    if isinstance(value, torch.Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from tensors_in(item)


def _kind(tensor: torch.Tensor) -> str:
    if tensor.dtype.is_complex or tensor.dtype in (torch.bfloat16, torch.float16):
        raise Unsupported(f"works on {tensor.dtype}")
    if tensor.dtype.is_floating_point:
        return "f"
    return "b" if tensor.dtype == torch.bool else "i"


def has_storage(tensor: torch.Tensor) -> bool:
    """False for a sparse tensor, and for the wrappers of vmap and its kin."""
    return tensor.layout == torch.strided and torch.func.debug_unwrap(tensor, recurse=False) is tensor


def _storage_id(tensor: torch.Tensor) -> int:
    return tensor.untyped_storage()._cdata


@attrs.define
class TensorStorages:
    """The storages that the traced function has touched.

    Attributes
    ----------
    contents
        For each storage that depends on the input, an array whose row-major order is the storage's.
    lost
        The storages that depend on the input in a way that is not known.
    literal
        The storages that were computed from nothing but numbers in the source.
    borrowed
        The nodes that point into each large constant storage.
    """

    contents: dict[int, Array] = attrs.Factory(dict)
    lost: set[int] = attrs.Factory(set)
    literal: set[int] = attrs.Factory(set)
    borrowed: dict[int, list[Node]] = attrs.Factory(dict)
    # These let torch free the numbers, but keep it from giving an identity to a second storage.
    _seen: dict[int, StorageWeakRef] = attrs.Factory(dict)
    # Tells what a storage holds after it is overwritten from what it held before.
    _copies: int = 0

    def identity(self, tensor: torch.Tensor) -> int:
        """A number that the tensor shares with its views, and with no other tensor, past or future."""
        storage = tensor.untyped_storage()
        if storage._cdata not in self._seen:
            self._seen[storage._cdata] = StorageWeakRef(storage)
        return storage._cdata

    def varies(self, tensor: torch.Tensor) -> bool:
        if not has_storage(tensor):
            return False
        return (identity := _storage_id(tensor)) in self.contents or identity in self.lost

    def lose(self, tensor: torch.Tensor) -> None:
        if has_storage(tensor):
            self.contents.pop(self.identity(tensor), None)
            self.lost.add(self.identity(tensor))

    def is_literal(self, tensor: torch.Tensor) -> bool:
        return tensor.layout == torch.strided and _storage_id(tensor) in self.literal

    def mark_literal(self, tensor: torch.Tensor, literal: bool) -> None:
        if tensor.layout != torch.strided:
            return
        identity = self.identity(tensor)
        if literal:
            self.literal.add(identity)
        else:
            self.literal.discard(identity)

    def read(self, tensor: torch.Tensor) -> Array:
        if not (has_storage(tensor) and tensor.is_cpu):
            raise Unsupported("works on a tensor that is sparse or not on the CPU")
        shape = tuple(tensor.shape)
        if tensor._is_zerotensor():
            return build.full(shape, 0, _kind(tensor))
        identity = self.identity(tensor)
        if (content := self.contents.get(identity)) is not None:
            if content.kind != _kind(tensor) or content.size != _length(tensor):
                raise Unsupported("reads memory that has been resized, or that holds another dtype")
            return build.view(content, shape, tensor.stride(), int(tensor.storage_offset()))
        kind = _kind(tensor)  # refuses a dtype that the IR lacks
        numbers = tensor.numpy(force=True)
        if identity in self.lost:
            return opaque(numbers, kind)
        if identity in self.literal and numbers.size and (numbers == numbers.flat[0]).all():
            return scalar(numbers.flat[0].item(), kind).expand(shape)
        array = constant(numbers, (identity, tensor.storage_offset(), tensor.stride(), self._copies))
        if array.node.size > SMALL_CONSTANT:
            self.borrowed.setdefault(identity, []).append(array.node)
        return array

    def read_all(self, value: object) -> Any:
        """The value with an array for each tensor in it."""
        if isinstance(value, torch.Tensor):
            return self.read(value)
        return [self.read_all(item) for item in value] if isinstance(value, list | tuple) else value

    def protect(self, tensor: torch.Tensor) -> None:
        """Give the nodes that point into a storage their own copy of it, before it is overwritten."""
        for node in set(self.borrowed.pop(_storage_id(tensor), ()) if has_storage(tensor) else ()):
            node.data = np.lib.stride_tricks.as_strided(span(node.data).copy(), node.shape, node.data.strides)
            self._copies += 1

    def prepare(self, tensor: torch.Tensor) -> None:
        """Note what a storage holds, before a part of it comes to depend on the input."""
        if has_storage(tensor) and not self.varies(tensor) and not _covers(tensor):
            self.contents[self.identity(tensor)] = self.read(tensor.as_strided((_length(tensor),), (1,), 0))

    def write(self, tensor: torch.Tensor, value: Array) -> None:
        shape = tuple(tensor.shape)
        if 0 in shape:
            return
        value = build.cast(value, _kind(tensor))
        if tensor.dtype == torch.float32:
            value = build.apply("single", value)
        if value.shape != shape:
            value = build.reshape(value, shape) if value.size == tensor.numel() else value.expand(shape)
        identity = self.identity(tensor)
        if _covers(tensor):
            self.lost.discard(identity)
            self.contents[identity] = value if len(shape) < 2 else value.axes(_storage_order(tensor))
        elif identity not in self.lost:
            before = self.contents.get(identity) or build.full([_length(tensor)], 0, value.kind)
            self.contents[identity] = build.place(
                before, value, int(tensor.storage_offset()), tensor.stride()
            )


def _length(tensor: torch.Tensor) -> int:
    return tensor.untyped_storage().nbytes() // tensor.element_size()


def _storage_order(tensor: torch.Tensor) -> list[int]:
    return sorted(range(tensor.ndim), key=tensor.stride, reverse=True)


def _covers(tensor: torch.Tensor) -> bool:
    """Whether the tensor has each number of its storage once."""
    if tensor.numel() != _length(tensor):
        return False
    if tensor.is_contiguous():
        return True
    order = [axis for axis in _storage_order(tensor) if tensor.shape[axis] > 1]
    return tuple(map(tensor.stride, order)) == row_major(tuple(tensor.shape[axis] for axis in order))
