"""The operators that a model's own code ran, and which of them read the results of which."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import torch
from torch import Tensor

from pdmp.compiler.graph.from_torch.tensor_storages import TensorStorages, has_storage
from pdmp.compiler.graph.ir import Array, Unsupported

#: These give values, which are continuous, and indices, which are not.
RANKINGS = {"max", "min", "sort", "topk", "kthvalue", "median", "nanmedian", "mode", "cummax", "cummin"}
_PLATEAUS = {
    *("relu", "clamp", "clamp_min", "clamp_max", "maximum", "minimum", "fmax", "fmin", "amax", "amin"),
    *("aminmax", "hardtanh", "hardsigmoid", "softshrink", "threshold", "hardshrink", *RANKINGS),
}
# These give floats that change only at steps.
_STEPPED = {"floor", "ceil", "trunc", "round", "floor_divide", "sign", "sgn", "heaviside"}


@attrs.define(eq=False)
class Value:
    """What is known of the numbers in a storage, between two writes.

    Attributes
    ----------
    is_stepped
        They change only at the steps of earlier calls.
    has_plateau
        They may be constant over a region.
    is_folded
        They come from an absolute value, so that terms may cancel over a region, as in x + |x|.
    readers
        The calls that read them. None stands for a reader that was not followed.
    """

    is_stepped: bool = False
    has_plateau: bool = False
    is_folded: bool = False
    readers: list["Call | None"] = attrs.Factory(list)


@attrs.frozen(eq=False)
class Operand:
    """A tensor at the time of a call. A constant has no `value`."""

    array: Array
    value: Value | None

    @property
    def is_smooth(self) -> bool:
        return self.value is not None and not self.value.is_stepped

    @property
    def has_plateau(self) -> bool:
        return self.value is not None and self.value.has_plateau


@attrs.frozen(eq=False)
class Call:
    """One ATen operator, with an `Operand` for each tensor, or None if the IR has no such numbers."""

    name: str
    args: Sequence[Any]
    options: Mapping[str, Any]
    inputs: list[Value]
    results: list[Operand | None] = attrs.Factory(list)


@attrs.define
class Calls:
    """The record of one trace.

    Attributes
    ----------
    is_open
        Whether calls are noted. The transforms of supports, and derivatives, have no steps that count.
    branches
        Whether the result of a step reached Python or a shape.
    """

    _storages: TensorStorages
    made: list[Call] = attrs.Factory(list)
    is_open: bool = False
    branches: bool = False
    _values: dict[int, Value] = attrs.Factory(dict)

    @contextlib.contextmanager
    def noting(self, is_open: bool) -> Iterator[None]:
        outer, self.is_open = self.is_open, is_open
        try:
            yield
        finally:
            self.is_open = outer

    def begin(
        self, name: str, args: Sequence[object], options: Mapping[str, object], varying: Sequence[Tensor]
    ) -> Call | None:
        """Note an operator before it runs, since it may overwrite its arguments."""
        if not self.is_open:
            return None
        named = {key: self._operands(item) for key, item in options.items()}
        call = Call(name, self._operands(args), named, [*map(self._value, varying)])
        for value in call.inputs:
            value.readers.append(call)
        self.made.append(call)
        return call

    def end(self, call: Call | None, outputs: Sequence[object]) -> None:
        """Note its results."""
        if call is None:
            return
        rounds = call.name in _STEPPED or call.options.get("rounding_mode") is not None
        follows_steps = all(value.is_stepped for value in call.inputs)
        has_plateau = call.name in _PLATEAUS or any(value.has_plateau for value in call.inputs)
        is_folded = call.name == "abs" or any(value.is_folded for value in call.inputs)
        for tensor in outputs:
            if isinstance(tensor, Tensor) and has_storage(tensor):
                is_stepped = (
                    rounds or follows_steps or not (tensor.is_floating_point() or tensor.is_complex())
                )
                value = Value(is_stepped, has_plateau or is_stepped, is_folded)
                identity = self._storages.identity(tensor)
                if tensor.untyped_storage().nbytes() > tensor.nbytes and (old := self._values.get(identity)):
                    old.readers.append(None)  # the rest of it lives on
                    value.is_stepped &= old.is_stepped
                    value.has_plateau |= old.has_plateau
                    value.is_folded |= old.is_folded
                self._values[identity] = value
            call.results.append(self._operands(tensor) if isinstance(tensor, Tensor) else None)

    def escape(self, tensors: Sequence[Tensor], call: Call | None = None) -> None:
        """Note that the tensors' numbers have gone to Python, or have decided a shape."""
        if self.is_open:
            self.hand_over(tensors)
            is_discrete = call is not None and call.name != "_local_scalar_dense"
            values = [self._value(tensor) for tensor in tensors]
            self.branches |= any(value.is_stepped or (is_discrete and value.has_plateau) for value in values)

    def hand_over(self, tensors: Sequence[Tensor]) -> None:
        """Note that the tensors are read by code that is not followed."""
        for tensor in tensors:
            self._value(tensor).readers.append(None)

    def kind_of(self, tensor: Tensor) -> Value:
        """What is known of a tensor's numbers. Data never change, and so count as stepped."""
        return self._value(tensor) if self._storages.varies(tensor) else Value(True, True)

    def adopt(self, tensor: Tensor, like: Value) -> None:
        """Note a tensor that no call made, whose numbers are like others."""
        self._values[self._storages.identity(tensor)] = attrs.evolve(like, readers=[])

    def decisions(self) -> tuple[Array, ...]:
        """The discrete results of calls on values that are not."""
        first = (call for call in self.made if not all(value.is_stepped for value in call.inputs))
        return tuple(x.array for call in first for x in call.results if x and x.value and x.value.is_stepped)

    def forget(self) -> None:
        """Break the cycles between calls and values, which would keep the model's data alive."""
        for call in self.made:
            for value in call.inputs:
                value.readers.clear()

    def _value(self, tensor: Tensor) -> Value:
        tensor = torch.func.debug_unwrap(tensor)
        return (
            self._values.setdefault(self._storages.identity(tensor), Value())
            if has_storage(tensor)
            else Value()
        )

    def _operands(self, item: object) -> Any:
        if isinstance(item, list | tuple):
            return [*map(self._operands, item)]
        if not isinstance(item, Tensor):
            return item
        with contextlib.suppress(Unsupported):
            return Operand(
                self._storages.read(item), self._value(item) if self._storages.varies(item) else None
            )
        return None
