"""Float64 arithmetic on whatever a function closes over, and a record of what the function did.

Intercepting every torch call is slow, so a model is watched only while it is checked, and is promoted
afterwards only if the watch showed a need.
"""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import attrs
import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from pdmp._utils.torch_internals import untraced, write_count
from pdmp.compiler.graph.from_torch.tensor_storages import tensors_in
from pdmp.frontends.torch.context import SharedChange
from pdmp.frontends.torch.data.reading import first_bad, share
from pdmp.frontends.torch.data.sparse import call_with_sparse, is_sparse, scipy_operands
from pdmp.frontends.torch.edges.clamps import is_probability_clamp, is_seen_through
from pdmp.frontends.torch.edges.exact import call_name
from pdmp.frontends.torch.edges.tails import SOURCES
from pdmp.frontends.torch.masking import call_with_gaps

Guard = Callable[[], AbstractContextManager[object]]

_NARROW = (torch.float32, torch.float16, torch.bfloat16)
_NARROWING_CASTS = {"float", "half", "bfloat16"}
# These refuse integer data beside float parameters, where elementwise arithmetic promotes them.
_FLOAT_ONLY = {
    *("matmul", "__matmul__", "__rmatmul__", "mm", "mv", "dot", "addmm", "addmv", "linear", "einsum"),
    *("binary_cross_entropy", "binary_cross_entropy_with_logits", "mse_loss"),
}
_MOST_FACTORS = 3  # a factor of a product is among the first three arguments, as in addmm
_STEP_FUNCTIONS = {"sign", "sgn", "floor", "ceil", "round", "trunc", "heaviside"}
_DIFFERENCES = ("Sub", "Rsub")  # how the names of their nodes in autograd begin
_FEW_DIGITS = 1e-12  # a difference of numbers near one that is below this has under four digits
_LOG_GAMMAS = ("lgamma", "special_gammaln")
_HUGE_SHAPE = 1e11  # from here on, rounding moves each value of lgamma by a thousandth or more
_OPERATORS: dict[np.ufunc, Callable[..., object]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.power: operator.pow,
    np.matmul: operator.matmul,
    np.less: operator.lt,
    np.less_equal: operator.le,
    np.greater: operator.gt,
    np.greater_equal: operator.ge,
}


def _apply_ufunc(self: Tensor, ufunc: np.ufunc, method: str, *inputs: object, **options: Any) -> object:
    """Keep `array * tensor` and the like in torch, where autograd can follow them."""
    if any(isinstance(out, Tensor) for out in options.get("out", ())):
        return NotImplemented
    if method == "__call__" and ufunc in _OPERATORS and not options:
        return _OPERATORS[ufunc](*map(_as_operand, inputs))
    arrays = [x.numpy() if isinstance(x, Tensor) else x for x in inputs]
    result = getattr(ufunc, method)(*arrays, **options)
    return torch.as_tensor(result) if isinstance(result, np.ndarray | np.generic) and not options else result


def _as_operand(value: object) -> object:
    if isinstance(value, np.ndarray):
        return torch.as_tensor(value)
    return value.item() if isinstance(value, np.generic) else value


@contextlib.contextmanager
def _route_ufuncs() -> Iterator[None]:
    tensor: Any = Tensor  # gains an attribute that its type does not declare
    tensor.__array_ufunc__ = _apply_ufunc
    try:
        yield
    finally:
        del tensor.__array_ufunc__


_numpy_operands = SharedChange(_route_ufuncs)


class Promotion(TorchFunctionMode):
    """For one call of a function, replace narrow tensors and numpy arrays by float64 tensors.

    It also rewrites products with sparse matrices, so that they can be compiled.

    Parameters
    ----------
    protect
        Also replace every tensor that the call did not make by a copy, so that writes cannot outlast it.
    masking
        Also keep the missing values that the function masks out of its gradient.
    """

    def __init__(self, protect: bool = False, masking: bool = False) -> None:
        super().__init__()
        self.protect = protect
        self.masking = masking
        self.promoted = False
        self.patches = contextlib.ExitStack()
        # Each original is held, so that its id is not reused. A later read sees an earlier write to the copy.
        self.copies: dict[int, tuple[object, Tensor]] = {}
        self.made: dict[int, Tensor] = {}

    def __enter__(self) -> "Promotion":
        self.patches.enter_context(_numpy_operands)
        self.patches.enter_context(scipy_operands())
        return super().__enter__()

    def __exit__(self, *exception: object) -> None:
        super().__exit__(*exception)
        self.patches.close()

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: object,
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        name = getattr(func, "__name__", "")
        if not _reads_numpy(name, args):
            args = self._replace(tuple(args))
        kwargs = {key: self._replace(value) for key, value in (kwargs or {}).items()}
        if name in _NARROWING_CASTS:
            func = Tensor.double
            self.promoted = True
        elif name in _FLOAT_ONLY and not any(map(is_sparse, args)) and _mixes_floats_and_integers(args):
            args = [x.double() if isinstance(x, Tensor) else x for x in args]
            self.promoted = True
        elif func is torch.tensor and _truncates(args, kwargs):
            kwargs["dtype"] = torch.float64
            self.promoted = True
        result = self.call(func, name, args, kwargs)
        if self.protect:
            self.made.update((id(tensor), tensor) for tensor in tensors_in(result))
        self.observe(name, args, result)
        return result

    def call(self, func: Any, name: str, args: Sequence[object], kwargs: Mapping[str, object]) -> object:
        """Carry out an operation whose arguments have been promoted."""
        if any(map(is_sparse, args[:_MOST_FACTORS])):
            self.promoted = True
            func = functools.partial(call_with_sparse, func)
        return call_with_gaps(func, name, args, kwargs) if self.masking else func(*args, **kwargs)

    def adopt(self, original: object, copy: Tensor) -> None:
        """Take note of a tensor or an array from outside, and of the copy that stands for it."""

    def observe(self, name: str, args: Sequence[object], result: object) -> None:
        """Take note of a finished operation."""

    def _replace(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(self._replace(item) for item in value)
        if isinstance(value, torch.dtype) and value in _NARROW:
            self.promoted = True
            return torch.float64
        if id(value) in self.copies:
            return self.copies[id(value)][1]
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            tensor = share(value, "An array")
            self.promoted = True
        elif not isinstance(value, Tensor):
            return value
        elif value.dtype in _NARROW or value.is_inference():
            tensor = value
            self.promoted = True
        elif self.protect and not value.requires_grad and id(value) not in self.made:
            tensor = value
        else:
            return value
        with untraced() if is_sparse(tensor) else contextlib.nullcontext():
            copy = tensor.to(torch.float64 if tensor.is_floating_point() else tensor.dtype, copy=True)
        self.copies[id(value)] = value, copy
        self.adopt(value, copy)
        return copy


def _reads_numpy(name: str, args: Sequence[object]) -> bool:
    """Spot a call that reads numpy data itself. What it makes is promoted when it is used."""
    if name == "as_tensor":
        return bool(args) and type(args[0]) is list
    return name in ("tensor", "from_numpy")


def _mixes_floats_and_integers(args: Sequence[object]) -> bool:
    return {tensor.is_floating_point() for tensor in tensors_in(args)} == {True, False}


def _truncates(args: Sequence[object], kwargs: Mapping[str, Any]) -> bool:
    """Spot a distribution casting a Python float to the type of its other, integer, argument."""
    dtype = kwargs.get("dtype") or torch.float64
    return "device" in kwargs and bool(args) and isinstance(args[0], float) and not dtype.is_floating_point


@attrs.define
class Observations:
    """What watched calls of a function did.

    Attributes
    ----------
    promoted, wrote
        Whether something had to be promoted, and whether a tensor from outside was written to.
    first_failure
        The first operation that made a non-finite result from finite inputs.
    masked_failure
        "nan" or "inf", if a branch of `torch.where` that depends on the parameters held one.
    lost_digits
        Whether it took the logarithm of a difference that is mostly rounding.
    huge_lgamma
        The largest argument of lgamma that depends on the parameters, if differences are then mostly noise.
    hazards
        Which it has of "tail", a link or a cdf; "clamp", a clamp of probabilities that may bite; "lgamma";
        "scan"; and "ode".
    decisions
        A hash of each discrete result, such as a comparison, that was computed from the parameters.
    """

    promoted: bool = False
    wrote: bool = False
    first_failure: str = ""
    masked_failure: str = ""
    lost_digits: bool = False
    huge_lgamma: float = 0.0
    hazards: set[str] = attrs.Factory(set)
    decisions: list[int] = attrs.Factory(list)

    def guard(self, masking: bool) -> Guard:
        """Return the cheapest guard under which the watched function is right."""
        if self.promoted or self.wrote or masking:
            return functools.partial(Promotion, protect=self.wrote, masking=masking)
        return contextlib.nullcontext


def masks_gaps(guard: Guard) -> bool:
    """Tell whether a guard keeps masked missing values out of the gradient."""
    return isinstance(guard, functools.partial) and guard.keywords.get("masking", False)


class Watch(Promotion):
    """A protecting promotion that adds to `observations`. It follows non-finite values if `thorough`."""

    def __init__(self, observations: Observations, thorough: bool = False, masking: bool = False) -> None:
        super().__init__(protect=True, masking=masking)
        self.observations = observations
        self.thorough = thorough

    def __exit__(self, *exception: object) -> None:
        super().__exit__(*exception)
        self.observations.promoted |= self.promoted
        for _, copy in self.copies.values():
            self.observations.wrote |= write_count(copy) > 0

    def call(self, func: Any, name: str, args: Sequence[object], kwargs: Mapping[str, object]) -> object:
        if any(tensor.requires_grad for tensor in tensors_in(args)):
            if call_name(func) in SOURCES:
                self.observations.hazards.add("tail")
            if is_probability_clamp(name, kwargs) and not is_seen_through(args[0]):
                self.observations.hazards.add("clamp")
            if name in _LOG_GAMMAS:
                self.observations.hazards.add("lgamma")
        return super().call(func, name, args, kwargs)

    def observe(self, name: str, args: Sequence[object], result: object) -> None:
        varies = any(tensor.requires_grad for tensor in tensors_in(args))
        if (
            varies
            and isinstance(result, Tensor)
            and (name in _STEP_FUNCTIONS or not result.is_floating_point())
        ):
            # Inside vmap and its kin, a tensor has no values to read.
            with contextlib.suppress(RuntimeError):
                self.observations.decisions.append(hash(result.numpy(force=True).tobytes()))
        if not self.thorough:
            return
        if name in ("log", "log1p") and varies and _has_cancelled(name, args[0]):
            self.observations.lost_digits = True
        if name in _LOG_GAMMAS and varies:
            self.observations.huge_lgamma = max(self.observations.huge_lgamma, _huge(args[0]))
        if name == "where":
            for branch in tensors_in(args):
                if branch.requires_grad and not _finite(branch) and self.observations.masked_failure != "nan":
                    self.observations.masked_failure = "nan" if branch.isnan().any() else "inf"
        if not self.observations.first_failure and not _finite(result) and _finite(args):
            self.observations.first_failure = name.strip("_")


def _has_cancelled(name: str, argument: Any) -> bool:
    is_difference = name == "log1p" or type(argument.grad_fn).__name__.startswith(_DIFFERENCES)
    size = argument.detach() + (name == "log1p")
    with contextlib.suppress(RuntimeError):  # inside vmap
        return is_difference and bool(((size >= 0) & (size < _FEW_DIGITS)).any())
    return False


def _huge(argument: Any) -> float:
    with contextlib.suppress(RuntimeError):  # inside vmap, or empty
        largest = float(argument.detach().max())
        return largest if largest > _HUGE_SHAPE else 0.0
    return 0.0


def _finite(value: object) -> bool:
    return all(first_bad(tensor, infinite=True) is None for tensor in tensors_in(value))
