"""Objects packed for another process, with their large arrays kept apart from the pickle.

Arrays keep their strides and alignment, on which the rounding of a sum can depend, and views of one buffer
stay views of one buffer. What a file already holds travels as the file's name.
"""

import bisect
import contextlib
import ctypes
import hashlib
import io
import mmap
import os
import pickle
from collections.abc import Iterable
from typing import Any

import attrs
import cloudpickle
import numpy as np
import torch
from numpy.lib.array_utils import byte_bounds
from numpy.typing import NDArray

from pdmp._utils.files import shared_temporary_file
from pdmp.frontends.torch.data.reading import share

Bytes = NDArray[np.uint8]
_LARGE = 2**12  # bytes; a smaller array that is contiguous stays in the pickle
_ALIGNMENT = 64  # the widest vector register, in bytes
_WORTH_A_FILE = 2**16  # bytes
_SAMPLES = 64  # stretches of a file that are hashed, to know it again without reading it all


class UnreachableError(Exception):
    """A file that a payload names is absent on this machine, or is another file."""


@attrs.frozen
class FileSpan:
    """Bytes in a file, with a hash of a sample of them, and its time of change, by which to know it."""

    path: str
    offset: int
    size: int
    sample: bytes
    modified: int | None = None

    def open(self, writable: bool) -> Bytes:
        if not os.path.isfile(self.path):
            raise UnreachableError(self.path)
        try:
            modified = int(os.path.getmtime(self.path))
            content = np.asarray(
                np.memmap(self.path, np.uint8, "c" if writable else "r", self.offset, (self.size,))
            )
        except (OSError, ValueError) as error:
            raise UnreachableError(self.path) from error
        if self.modified not in (None, modified) or _sample(content) != self.sample:
            raise UnreachableError(self.path)
        return content


@attrs.frozen(eq=False)
class Block:
    """A stretch of the sender's memory, which began at `address`."""

    address: int
    content: Bytes | FileSpan
    writable: bool

    def open(self) -> Bytes:
        if isinstance(self.content, FileSpan):
            return self.content.open(self.writable)
        content = self.content
        if (content.ctypes.data - self.address) % _ALIGNMENT or (
            self.writable and not content.flags.writeable
        ):
            room = np.empty(len(content) + _ALIGNMENT, np.uint8)
            content = room[(self.address - room.ctypes.data) % _ALIGNMENT :][: len(content)]
            content[:] = self.content
        return content


@attrs.frozen(eq=False)
class Payload:
    """A pickle, and the blocks that its arrays lie in, by rising address."""

    stream: Block
    blocks: tuple[Block, ...]

    @property
    def size(self) -> int:
        """The bytes that travel with it."""
        return sum(len(b.content) for b in (self.stream, *self.blocks) if isinstance(b.content, np.ndarray))

    def unpack(self) -> Any:
        return _Unpickler(self).load()

    def spill(self, stack: contextlib.ExitStack) -> "Payload":
        """Move the bytes into a temporary file, which lasts as long as `stack`. Workers here all map that."""
        file, path = stack.enter_context(shared_temporary_file())

        def spilled(block: Block) -> Block:
            if isinstance(block.content, FileSpan) or len(block.content) < _WORTH_A_FILE:
                return block
            offset = file.seek((block.address - file.tell()) % _ALIGNMENT, os.SEEK_CUR)
            block.content.tofile(file)
            return attrs.evolve(
                block, content=FileSpan(path, offset, len(block.content), _sample(block.content))
            )

        return Payload(spilled(self.stream), tuple(map(spilled, self.blocks)))


def pack(value: object, mapped: Iterable[object] | None = ()) -> Payload:
    """Pack anything that cloudpickle can. The payload shares the memory of the large arrays.

    `mapped` lists arrays whose files the tensors in `value` may lie in. With None, no file is named.
    """
    pickler = _Pickler(stream := io.BytesIO())
    pickler.dump(value)
    candidates = () if mapped is None else (*mapped, *pickler.arrays)
    files = [file for file in map(_file_of, candidates) if file is not None]
    blocks = tuple(_block(low, high, owners, files) for low, high, owners in _address_ranges(pickler.arrays))
    return Payload(Block(0, np.frombuffer(stream.getvalue(), np.uint8), False), blocks)


class _Pickler(cloudpickle.Pickler):
    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream, protocol=5)
        self.arrays: list[np.ndarray] = []

    def persistent_id(self, item: object) -> object:
        if (array := _as_separate_array(item)) is None:
            return None
        self.arrays.append(array)
        kind = "tensor" if isinstance(item, torch.Tensor) else array.flags.writeable
        return array.ctypes.data, array.shape, array.strides, array.dtype.str, kind


class _Unpickler(pickle.Unpickler):
    def __init__(self, payload: Payload) -> None:
        super().__init__(io.BytesIO(payload.stream.open().data))
        self._addresses = [block.address for block in payload.blocks]
        self._contents = [block.open() for block in payload.blocks]
        self._made: dict[object, object] = {}

    def persistent_load(self, place: Any) -> object:
        if place not in self._made:
            address, shape, strides, dtype, kind = place
            index = bisect.bisect_right(self._addresses, address) - 1
            array = np.ndarray(shape, dtype, self._contents[index], address - self._addresses[index], strides)
            array.flags.writeable = bool(kind) and array.flags.writeable
            self._made[place] = share(array, "The data") if kind == "tensor" else array
        return self._made[place]


def _as_separate_array(item: Any) -> np.ndarray | None:
    if type(item) is torch.Tensor:
        try:
            item = item.numpy()
        except (RuntimeError, TypeError):  # sparse, tracked by autograd, or of a type that numpy lacks
            return None
    if type(item) not in (np.ndarray, np.memmap) or item.dtype.kind not in "biufc" or item.size == 0:
        return None
    return item if item.nbytes >= _LARGE or not item.flags.forc else None


def _address_ranges(arrays: list[np.ndarray]) -> list[tuple[int, int, list[np.ndarray]]]:
    """The ranges of addresses that the arrays cover, each with its arrays."""
    found: list[tuple[int, int, list[np.ndarray]]] = []
    for array in sorted(arrays, key=byte_bounds):
        low, high = byte_bounds(array)
        owners = [array]
        if found and low < found[-1][1]:
            low, end, owners = found.pop()
            high = max(high, end)
            owners.append(array)
        found.append((low, high, owners))
    return found


def _file_of(item: object) -> np.memmap | None:
    """The whole map that an array is a view of, if its file holds what the memory does."""
    while isinstance(item, np.ndarray) and not isinstance(item.base, mmap.mmap):
        item = item.base
    return item if isinstance(item, np.memmap) and item.filename and item.mode != "c" else None


def _block(low: int, high: int, owners: list[np.ndarray], files: list[np.memmap]) -> Block:
    memory: Any = (ctypes.c_uint8 * (high - low)).from_address(low)
    memory.owners = owners
    content = np.frombuffer(memory, np.uint8)
    for file in files:
        start, end = byte_bounds(file)
        if start <= low and high <= end:
            file.flush()
            with contextlib.suppress(OSError):  # the file may have been deleted since it was mapped
                path = str(file.filename)
                offset = file.offset + low - start
                place = FileSpan(path, offset, high - low, _sample(content), int(os.path.getmtime(path)))
                return Block(low, place, file.flags.writeable)
    return Block(low, content, any(owner.flags.writeable for owner in owners))


def _sample(content: Bytes) -> bytes:
    state = hashlib.sha256()
    for start in np.linspace(0, max(len(content) - _LARGE, 0), _SAMPLES).astype(np.int64):
        state.update(content[start : start + _LARGE].data)
    return state.digest()
