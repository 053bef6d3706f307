"""Zero density outside the support of a distribution, and outside the range of its arguments.

Outside the support `log_prob` is minus infinity, element by element, so a mixture or a mask can still make
the whole density positive. With an invalid argument it is NaN, which a mask removes and a mixture does not,
and which becomes an infinite potential at the end.
"""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any

import attrs
import torch
from torch import Tensor
from torch.distributions import Distribution, MixtureSameFamily, TransformedDistribution, constraints
from torch.distributions.constraints import Constraint
from torch.distributions.utils import lazy_property

from pdmp._utils.torch_internals import is_in_transform
from pdmp.frontends.torch.context import SharedChange, opts_out
from pdmp.frontends.torch.supports.constraints import innermost, is_known_ordered, is_order

#: The name of a distribution's class, and that of one of its arguments or `VALUE`.
Key = tuple[str, str]
VALUE = "value"

_OPEN_BELOW = constraints.greater_than
_OPEN_ABOVE = (constraints.less_than, constraints.half_open_interval)
_thread = threading.local()


@attrs.frozen(eq=False)
class Condition:
    """Bounds on each element of a tensor. The last `event_dim` axes make up one event.

    An order is a bound on the differences of a vector, and is not `is_own_value`. If a condition
    `is_in_mixture`, even data may break it, since another component may hold them.
    """

    key: Key
    tensor: Tensor
    constraint: Constraint
    event_dim: int
    is_own_value: bool = True
    is_in_mixture: bool = False

    @property
    def lower(self) -> Tensor | float | None:
        is_simplex = isinstance(self.constraint, type(constraints.simplex))
        return 0.0 if is_simplex else getattr(self.constraint, "lower_bound", None)

    @property
    def upper(self) -> Tensor | float | None:
        return getattr(self.constraint, "upper_bound", None)

    def is_broken(self) -> Tensor:
        """Whether each element is out of bounds. A NaN is not, since it is a fault and not a wall."""
        x = self.tensor
        sides = []
        if self.lower is not None:
            sides.append(x <= self.lower if isinstance(self.constraint, _OPEN_BELOW) else x < self.lower)
        if self.upper is not None:
            sides.append(x >= self.upper if isinstance(self.constraint, _OPEN_ABOVE) else x > self.upper)
        return functools.reduce(torch.logical_or, sides)

    def interior(self) -> Any:
        """A value that meets the condition."""
        if self.lower is None:
            return self.upper - 1.0  # type: ignore[operator]
        return self.lower + 1.0 if self.upper is None else 0.5 * (self.lower + self.upper)


class Enforcement:
    """For one call of a function, make distributions keep the conditions that `applies` picks."""

    def __init__(self, applies: Callable[[Condition], bool]) -> None:
        self._applies = applies
        self._breaches: list[Tensor] = []
        self._mixtures = 0  # whose `log_prob` is running

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        outer = getattr(_thread, "enforcement", None)
        _thread.enforcement = self
        try:
            with _interception:
                yield
        finally:
            _thread.enforcement = outer

    def finish(self, potential: Tensor) -> Tensor:
        """Make the potential infinite where a broken condition has left it NaN."""
        if not self._breaches:
            return potential
        is_outside = functools.reduce(torch.logical_or, self._breaches)
        return torch.where(is_outside & potential.isnan(), math.inf, potential)

    def log_prob(
        self, law: Distribution, method: Callable[..., Tensor], /, *args: Any, **kwargs: Any
    ) -> Tensor:
        """Call a distribution's `log_prob`, and overwrite the elements that break a condition."""
        is_in_vmap = is_in_transform()  # no breach could leave it
        if is_in_vmap or opts_out(law) or not (args or VALUE in kwargs):
            return method(*args, **kwargs)
        value = args[0] if args else kwargs.pop(VALUE)
        breaches = []
        for condition in filter(self._applies, conditions_of(law, value, self._mixtures > 0)):
            broken = condition.is_broken()
            is_support = condition.key[1] == VALUE
            if (
                is_support and condition.is_own_value
            ):  # the formula's gradient may be NaN there, which no mask would remove
                value = torch.where(broken, condition.interior(), condition.tensor)
            for _ in range(min(condition.event_dim, broken.ndim)):
                broken = broken.any(-1)
            breaches.append((broken, -math.inf if is_support else math.nan))
        self._mixtures += isinstance(law, MixtureSameFamily)
        try:
            result = method(value, *args[1:], **kwargs)
        finally:
            self._mixtures -= isinstance(law, MixtureSameFamily)
        for broken, filler in breaches:
            self._breaches.append(broken.any())
            result = torch.where(broken if _fits(broken, result) else broken.any(), filler, result)
        return result


@contextlib.contextmanager
def breaches_apart() -> Iterator[list[Tensor]]:
    """Collect whether each condition is broken within the context, as the step of a scan must."""
    enforcement = getattr(_thread, "enforcement", None) or Enforcement(bool)
    outer, enforcement._breaches = enforcement._breaches, []
    try:
        yield enforcement._breaches
    finally:
        enforcement._breaches = outer


def add_breach(is_broken: Tensor) -> None:
    _thread.enforcement._breaches.append(is_broken)


def _fits(mask: Tensor, result: Tensor) -> bool:
    sizes = zip(reversed(mask.shape), reversed(result.shape))
    return mask.ndim <= result.ndim and all(size in (1, full) for size, full in sizes)


def conditions_of(law: Distribution, value: object, is_in_mixture: bool = False) -> Iterator[Condition]:
    """The conditions that are bounds on elements, or orders. Those on a matrix are left to the checks."""
    for name, tensor, declared, event_dim in _declared(law, value):
        key = type(law).__name__, name
        constraint = innermost(declared)
        if is_order(constraint) and not is_known_ordered(tensor):
            rows = tensor[tuple(slice(None if stride else 1) for stride in tensor.stride()[:-1])]
            yield Condition(key, rows.diff(), constraints.positive, max(event_dim, 1), is_own_value=False)
        condition = Condition(key, tensor, constraint, event_dim, True, is_in_mixture and name == VALUE)
        if condition.lower is not None or condition.upper is not None:
            yield condition


def _declared(law: Distribution, value: object) -> Iterator[tuple[str, Tensor, Constraint, int]]:
    with contextlib.suppress(NotImplementedError):
        if not _delegates(law) and isinstance(law.support, Constraint):
            tensor = value if isinstance(value, Tensor) else torch.tensor(value)
            yield VALUE, tensor, law.support, len(law.event_shape)
    with contextlib.suppress(NotImplementedError):
        for name, constraint in law.arg_constraints.items():
            is_derived = name not in vars(law) and isinstance(getattr(type(law), name, None), lazy_property)
            if is_derived or constraints.is_dependent(constraint):
                continue
            if isinstance(tensor := getattr(law, name, None), Tensor):  # type: ignore[assignment]
                yield name, tensor, constraint, constraint.event_dim


def _delegates(law: Distribution) -> bool:
    """Whether it hands its value to other distributions, as a mask or a mixture does. They judge it."""
    inner = vars(law).get("base_dist", vars(law).get("_component_distribution"))
    if not isinstance(inner, Distribution) or isinstance(law, TransformedDistribution):
        return False
    return type(law).__module__.partition(".")[0] in ("torch", "pyro")


def _get_attribute(law: Distribution, name: str) -> object:
    found = object.__getattribute__(law, name)
    if name == "log_prob" and (enforcement := getattr(_thread, "enforcement", None)) is not None:
        return functools.partial(enforcement.log_prob, law, found)
    return found


@contextlib.contextmanager
def _intercept() -> Iterator[None]:
    # Each subclass has a `log_prob` of its own, so only the lookup is common to them all.
    distribution: Any = Distribution
    distribution.__getattribute__ = _get_attribute
    try:
        yield
    finally:
        del distribution.__getattribute__


_interception = SharedChange(_intercept)
