"""A function of one draw, applied to every draw: to whole blocks of them at once, where that is right."""

import contextlib
import math
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pdmp._utils.memory_limit import require_memory
from pdmp._utils.seeding import seeded, states_outside_torch
from pdmp.compiler.graph.from_torch.tensor_storages import tensors_in
from pdmp.errors import InputError, TargetError
from pdmp.frontends.torch.context import torch_context
from pdmp.frontends.torch.data.reach import reaches_generator
from pdmp.frontends.torch.data.reading import share, widen
from pdmp.frontends.torch.faults.bind_checks import reporting_failure
from pdmp.frontends.torch.parameters import Values
from pdmp.frontends.torch.promotion import Promotion

Function = Callable[[Values], object]
Outputs = dict[Hashable, Tensor]

# The size of a block decides which random numbers a draw gets, so it must not depend on the machine.
_BLOCK_ELEMENTS = 2**20  # in the largest array that a block makes: 8 MB
_MOST_DRAWS = 1024  # in a block; more would save no time
_REPEATS = 4  # of a trial, to see whether a function has a source of randomness or a state of its own
_TRIAL_DRAWS = 2


def map_draws(
    function: Function, draws: Mapping[str, np.ndarray], named: bool | None, seed: int, cure: str
) -> Any:
    """Apply a function to each draw, and return its values in arrays shaped (chain, draw, ...).

    Parameters
    ----------
    named
        Whether the function takes a dict, or else the one parameter "x". None if that was not recorded.
    cure
        What to advise if the values would pass the memory limit.
    """
    size = next((values.shape[:2] for values in draws.values()), (0, 0))
    if not math.prod(size):
        raise InputError("The result has no draws, so there is nothing to apply a function to.")
    pooled = {name: values.reshape(math.prod(size), *values.shape[2:]) for name, values in draws.items()}
    with seeded(seed), torch_context():
        mapper = _first_call(function, pooled, size[1], named)
        require_memory(mapper.output_bytes, f"The values for {math.prod(size):,} draws", cure)
        arrays = mapper.run()
    return mapper.rebuild({key: array.reshape(*size, *array.shape[1:]) for key, array in arrays.items()})


def _first_call(
    function: Function, pooled: Mapping[str, np.ndarray], length: int, named: bool | None
) -> "_Mapper":
    if named is None and list(pooled) == ["x"]:
        # Early results do not say whether x0 was a vector or {"x": ...}. The function shows which.
        try:
            return _Mapper(function, pooled, length, named=True)
        except TargetError:
            named = False
    return _Mapper(function, pooled, length, named=named is not False)


class _Mapper:
    """Calls a function on the first draw to learn what it returns, and then on all of them.

    Parameters
    ----------
    pooled
        The draws of all chains, one after another.
    length
        The number of draws in each chain.
    """

    def __init__(
        self, function: Function, pooled: Mapping[str, np.ndarray], length: int, named: bool
    ) -> None:
        self._function = function
        self._pooled = pooled
        self._length = length
        self._named = named
        self._count = len(next(iter(pooled.values())))
        self._container: type | None = None
        states = states_outside_torch()
        sizing = _Sizing()
        self._first = self._one(0, sizing)
        self._draws_outside_torch = states != states_outside_torch() or reaches_generator(function)
        inputs = sum(values[0].size for values in pooled.values())
        outputs = sum(tensor.numel() for tensor in self._first.values())
        self._block = min(max(_BLOCK_ELEMENTS // max(sizing.largest, inputs, outputs, 1), 1), _MOST_DRAWS)

    @property
    def output_bytes(self) -> int:
        return self._count * sum(tensor.nbytes for tensor in self._first.values())

    def run(self) -> dict[Hashable, np.ndarray]:
        """The values for all draws, by key."""
        arrays = {
            key: np.empty((self._count, *tensor.shape), tensor.numpy().dtype)
            for key, tensor in self._first.items()
        }
        can_vectorise = self._block > 1 and self._can_vectorise()
        for start in range(0, self._count, self._block):
            block = slice(start, min(start + self._block, self._count))
            if can_vectorise and (outputs := self._many(block)) is not None:
                _store(arrays, block, outputs)
                continue
            for index in range(block.start, block.stop):
                outputs = self._one(index, Promotion())
                self._require_same_shapes(outputs, index)
                _store(arrays, index, outputs)
        return arrays

    def rebuild(self, arrays: dict[Hashable, np.ndarray]) -> object:
        """Put the arrays in the kind of container that the function returned."""
        if self._container is None:
            return arrays[None]
        return arrays if self._container is dict else tuple(arrays.values())

    def _can_vectorise(self) -> bool:
        """A block runs the Python code once, so its draws would share any random number but torch's."""
        if self._draws_outside_torch:
            return False
        state = torch.get_rng_state()
        states = states_outside_torch()
        trials = []
        for _ in range(_REPEATS):
            trials.append(self._many(slice(0, _TRIAL_DRAWS)))
            torch.set_rng_state(state)
            if not _are_equal(trials[0], trials[-1]):
                return False
        return states == states_outside_torch()

    def _one(self, index: int, guard: Promotion) -> Outputs:
        with reporting_failure(f"at {self._place(index)}"):
            return self._call(self._take(index), guard)

    def _many(self, block: slice) -> Outputs | None:
        """The values for a block of draws, or None if torch cannot vectorise the function."""

        def call(values: dict[str, Tensor]) -> Outputs:
            return self._call(values, _Batching(next(iter(values.values()))))

        # A real fault shows again when the draws are taken one at a time, and then has a place.
        with warnings.catch_warnings(), contextlib.suppress(Exception):
            warnings.filterwarnings("ignore", "There is a performance drop")
            return torch.func.vmap(call, randomness="different")(self._take(block))
        return None

    def _take(self, index: int | slice) -> dict[str, Tensor]:
        """Copies, since the function may write to them."""
        return {name: torch.from_numpy(np.array(values[index])) for name, values in self._pooled.items()}

    def _call(self, values: dict[str, Tensor], guard: Promotion) -> Outputs:
        with guard:
            returned = self._function(values if self._named else values["x"])
        items: Mapping[Any, object]
        if isinstance(returned, Mapping):
            self._container = dict
            items = returned
        elif isinstance(returned, tuple):
            self._container = tuple
            items = dict(enumerate(returned))
        else:
            self._container = None
            items = {None: returned}
        return {key: _as_tensor(value, key) for key, value in items.items()}

    def _require_same_shapes(self, outputs: Outputs, index: int) -> None:
        expected, found = (
            {key: tuple(tensor.shape) for key, tensor in side.items()} for side in (self._first, outputs)
        )
        if found != expected:
            raise InputError(
                f"The function must return the same names and shapes for every draw. It returned "
                f"{expected.get(None, expected)} for {self._place(0)}, and {found.get(None, found)} for "
                f"{self._place(index)}."
            )

    def _place(self, index: int) -> str:
        chain, draw = divmod(index, self._length)
        return f"draw {draw} of chain {chain}"


class _Sizing(Promotion):
    """Notes the size of the largest tensor that a call makes."""

    largest = 0

    def observe(self, name: str, args: Sequence[object], result: object) -> None:
        for tensor in tensors_in(result):
            if tensor.layout == torch.strided:
                self.largest = max(self.largest, tensor.numel())


class _Batching(Promotion):
    """Gives each draw of a block its own empty tensors, which many distributions fill with random numbers."""

    def __init__(self, batched: Tensor) -> None:
        super().__init__()
        self._batched = batched

    def call(self, func: Any, name: str, args: Sequence[Any], kwargs: Mapping[str, Any]) -> object:
        if func is torch.empty and len(args) == 1:
            return self._batched.new_empty(args[0], **kwargs)
        if func is Tensor.new and len(args) == 2 and isinstance(args[1], torch.Size):
            return self._batched.new_empty(args[1], dtype=args[0].dtype)
        if func is torch.binomial and len(args) == 2:  # whose rule for blocks expects both to vary by draw
            args = [x + self._batched.new_zeros(()) for x in torch.broadcast_tensors(*args)]
        return super().call(func, name, args, kwargs)


def _as_tensor(value: object, key: Hashable) -> Tensor:
    what = "What the function returned" + ("" if key is None else f" as {key!r}")
    if value is None or isinstance(value, Mapping):
        raise InputError(
            f"{what} is {'None' if value is None else 'a dict'}. Return a tensor or a number, or a dict of "
            "them by name."
        )
    if not isinstance(value, Tensor):
        return widen(share(value, what))
    return value.detach() if value.is_complex() else widen(value.detach())


def _store(arrays: dict[Hashable, np.ndarray], index: int | slice, outputs: Outputs) -> None:
    for key, tensor in outputs.items():
        values = tensor.numpy(force=True)
        # A function may return the integer 0 for one draw, and 0.5 for the next.
        arrays[key] = arrays[key].astype(np.promote_types(arrays[key].dtype, values.dtype), copy=False)
        arrays[key][index] = values


def _are_equal(first: Outputs | None, second: Outputs | None) -> bool:
    if first is None or second is None or first.keys() != second.keys():
        return False
    pairs = ((first[key].numpy(force=True), second[key].numpy(force=True)) for key in first)
    return all(np.array_equal(*pair, equal_nan=True) for pair in pairs)
