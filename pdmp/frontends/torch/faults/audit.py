"""Following the data through one call of a function, to find uses of them that are wrong in silence."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import torch
from torch import Tensor

from pdmp.compiler.graph.from_torch.tensor_storages import tensors_in
from pdmp.frontends.torch.data.origins import Origin, origin_of
from pdmp.frontends.torch.data.reading import first_bad
from pdmp.frontends.torch.model import Model
from pdmp.frontends.torch.notices import notice
from pdmp.frontends.torch.promotion import Observations, Watch, masks_gaps
from pdmp.table import subscript

_MISSING_CODE = -1  # what pandas gives a missing category, in `cat.codes`, `factorize` and `get_indexer`
_CODE_TYPES = (torch.int64, torch.int32)
_READS = {"tensor", "as_tensor", "asarray"}
# These select or convert numbers and leave them as they are.
_CARRIES = {
    *("__getitem__", "long", "int", "to", "type", "double", "float", "clone", "contiguous", "detach"),
    *("squeeze", "unsqueeze", "flatten", "ravel", "reshape", "view", "expand", "unbind", "t", "__get__"),
    *("select", "index_select", "masked_select", *_READS),
}
# A column that these return was asked for, as in y[:, None].
_SHAPES = {"__getitem__", "unsqueeze", "reshape", "view", "expand", "unflatten"}
_PRODUCTS = {"matmul", "__matmul__", "mm"}
# These look at a NaN on purpose, or not at all.
_SEES_GAPS = {"isnan", "isfinite", "isinf", "isposinf", "isneginf", "zeros_like", "ones_like", "full_like"}
_SIGNS = {"sign", "sgn", "heaviside"}  # they turn a NaN into a number, as a comparison does


@attrs.frozen
class Suspect:
    """Data whose missing values were taken for real ones: a code of -1 if `is_code`, else a NaN."""

    origin: Origin
    is_code: bool


@attrs.define
class Findings:
    """What an audit found.

    Attributes
    ----------
    reached
        The data whose NaN is in the function's result.
    exposed
        The data whose NaN entered arithmetic with the parameters, whether or not it was masked later.
    suspects
        Uses of missing values that are wrong unless the function masks them later.
    """

    reached: list[Origin] = attrs.Factory(list)
    exposed: list[Origin] = attrs.Factory(list)
    suspects: list[Suspect] = attrs.Factory(list)


def audited(
    model: Model, findings: Findings, observations: Observations | None = None, vary: Suspect | None = None
) -> Model:
    """Return the model with an audit on its function."""
    watch = observations or Observations()
    guard = functools.partial(Audit, findings, watch, masks_gaps(model.guard), vary)
    return attrs.evolve(model, guard=guard, scans="sketched")


class Audit(Watch):
    """A watch that follows the data. It gives the missing values of `vary` another meaning, as a test.

    Its tables are keyed by the ids of tensors, all of which the watch keeps alive.
    """

    def __init__(
        self, findings: Findings, observations: Observations, masking: bool, vary: Suspect | None
    ) -> None:
        super().__init__(observations, masking=masking)
        self.findings = findings
        self.vary = vary
        self.sources: dict[int, Origin] = {}  # tensors that hold the data's own numbers
        self.columns: dict[int, str] = {}  # tensors of shape (n, 1) that nobody gave that shape on purpose
        self.gaps: dict[int, list[Origin]] = {}  # tensors that hold a NaN from the data
        self.last: Tensor | None = None

    def __exit__(self, *exception: object) -> None:
        super().__exit__(*exception)
        _extend(self.findings.reached, self.gaps.get(id(self.last), []))

    def adopt(self, original: object, copy: Tensor) -> None:
        origin = origin_of(_readable(original) if isinstance(original, Tensor) else None) or _closed_over(
            copy
        )
        self.sources[id(copy)] = origin
        if _is_column(copy):
            self.columns[id(copy)] = origin.title
        if origin.gap and _first_nan(copy) is not None:
            self.gaps[id(copy)] = [origin]

    def call(self, func: Any, name: str, args: Sequence[object], kwargs: Mapping[str, object]) -> object:
        inputs = [*tensors_in(args), *tensors_in([*kwargs.values()])]
        for tensor in inputs:
            if origin_of(tensor) is not None:  # a column that a frame has cut out during this call
                self.adopt(tensor, tensor)
        if name in ("__getitem__", "take"):
            args = self._check_codes(name, args)
        gaps = [origin for tensor in inputs for origin in self.gaps.get(id(tensor), ())]
        result = super().call(func, name, args, kwargs)
        if gaps and isinstance(result, Tensor):
            result = self._check_absorption(name, inputs, result)
        outputs = [*tensors_in(args[0] if name == "__setitem__" else result)]
        for output in outputs:
            self.last = output
            # A list, as in x[torch.tensor([0, -1])], is more likely a part of the code than data.
            if name in _READS and args and isinstance(args[0], np.ndarray):
                self.adopt(args[0], output)
            elif inputs:
                self._follow(name, args, inputs, output)
            if gaps:
                self._follow_gaps(gaps, output)
        return result

    def _follow(self, name: str, args: Sequence[object], inputs: list[Tensor], output: Tensor) -> None:
        first = inputs[0]
        if name in _CARRIES and id(first) in self.sources:
            self.sources[id(output)] = self.sources[id(first)]
        if output.ndim != 2:
            return
        titles = [self.columns[id(tensor)] for tensor in inputs if id(tensor) in self.columns]
        if not _is_column(output):
            if titles and output.shape[0] == output.shape[1]:
                self._check_broadcast(inputs, len(output))
        elif name in _SHAPES and first.ndim != 2:
            return
        elif titles:
            self.columns[id(output)] = titles[0]
        elif name == "__getitem__" and id(first) in self.sources and not _adds_axis(args[1]):
            self.columns[id(output)] = f"a slice of {self.sources[id(first)].title}"
        elif name == "linear" or (name in _PRODUCTS and id(inputs[-1]) not in self.made):
            self.columns[id(output)] = "the result of a matrix product"

    def _check_broadcast(self, inputs: list[Tensor], n: int) -> None:
        if any(tensor.shape == (n, n) for tensor in inputs):
            return
        columns = [tensor for tensor in inputs if id(tensor) in self.columns and len(tensor) == n]
        vectors = [tensor for tensor in inputs if tensor.shape == (n,)]
        for column in columns:
            # Against itself, as in the distances of a kernel, it is an outer operation on purpose.
            if any(_readable(column[:, 0] != vector).any() for vector in vectors):
                notice(
                    f"A column of shape ({n}, 1), from {self.columns[id(column)]}, is broadcast against a "
                    f"vector of {n} to a {n} by {n} matrix, so each row of the data is paired with every "
                    "other row. That is usually a mistake: make the column a vector, as with frame['y'] or "
                    "y[:, 0]. If you do want the matrix, write the vector as v[None, :] to silence this "
                    "warning."
                )

    def _check_codes(self, name: str, args: Sequence[Any]) -> Sequence[object]:
        """Find codes of -1 that share the last element with a real code. Return the arguments to use."""
        if len(args) != 2 or not isinstance(args[0], Tensor):
            return args
        keys = list(args[1]) if isinstance(args[1], tuple) else [args[1]]
        shape = (args[0].numel(),) if name == "take" else args[0].shape
        for place, key in enumerate(keys):
            if id(key) not in self.sources or key.dtype not in _CODE_TYPES or key.numel() == 0:
                continue
            length = _length_of_axis(shape, keys, place)
            # If no real code names the last element, that is a level kept for the missing ones.
            codes = _readable(key)
            if codes.min() != _MISSING_CODE or (codes.ndim and codes.max() != length - 1):
                continue
            suspect = Suspect(self.sources[id(key)], is_code=True)
            _extend(self.findings.suspects, [suspect])
            if suspect == self.vary:
                keys[place] = key.clamp(min=0)
        return args[0], tuple(keys) if isinstance(args[1], tuple) else keys[0]

    def _check_absorption(self, name: str, inputs: list[Tensor], result: Tensor) -> Tensor:
        """Find a NaN that a comparison or a cast has turned into a value. Return the result to use."""
        against_itself = len(inputs) == 2 and inputs[0] is inputs[1]  # y == y is a test for NaN
        if name in _SEES_GAPS or against_itself or (result.is_floating_point() and name not in _SIGNS):
            return result
        for tensor in inputs:
            for origin in self.gaps.get(id(tensor), ()):
                suspect = Suspect(origin, is_code=False)
                _extend(self.findings.suspects, [suspect])
                if suspect == self.vary:
                    missing = tensor.isnan() if _broadcasts(tensor, result) else torch.tensor(True)
                    return torch.where(missing, (result == 0).to(result.dtype), result)
        return result

    def _follow_gaps(self, gaps: list[Origin], output: Tensor) -> None:
        if _first_nan(output) is None:
            self.gaps.pop(id(output), None)  # it may have been filled in place
            return
        self.gaps[id(output)] = list(dict.fromkeys(gaps))
        if output.requires_grad:
            _extend(self.findings.exposed, gaps)


def _closed_over(tensor: Tensor) -> Origin:
    title = f"an array of shape {tuple(tensor.shape)}"
    if (index := _first_nan(tensor)) is None:
        return Origin(title, passed=False)
    place = f", first at {subscript(index)}" if index else ""
    return Origin(title, f"The function reads data with missing values: {title} with a NaN{place}", False)


def _extend(items: list[Any], more: Sequence[object]) -> None:
    items.extend(item for item in dict.fromkeys(more) if item not in items)


def _readable(tensor: Tensor) -> Tensor:
    """Strip the wrappers of vmap and its kin, inside which a tensor has no values to read."""
    return torch.func.debug_unwrap(tensor)


def _first_nan(tensor: Tensor) -> tuple[int, ...] | None:
    return first_bad(_readable(tensor), infinite=False)


def _is_column(tensor: Tensor) -> bool:
    return tensor.ndim == 2 and tensor.shape[0] > 1 and tensor.shape[1] == 1


def _adds_axis(key: object) -> bool:
    return any(item is None for item in (key if isinstance(key, tuple) else [key]))


def _broadcasts(tensor: Tensor, result: Tensor) -> bool:
    sizes = zip(reversed(tensor.shape), reversed(result.shape))
    return tensor.ndim <= result.ndim and all(size in (1, full) for size, full in sizes)


def _length_of_axis(shape: Sequence[int], keys: list[object], place: int) -> int:
    """Find the length of the axis that `keys[place]` indexes, or 0 if there is none."""
    if any(key is Ellipsis for key in keys[:place]):
        axis = len(shape) - sum(key is not None for key in keys[place:])
    else:
        axis = sum(key is not None for key in keys[:place])
    return shape[axis] if 0 <= axis < len(shape) else 0
