"""Follow the parameters through one call of a function, and collect the steps that they reach."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from pdmp._utils.torch_internals import unwatched, write_count
from pdmp.targets.boundaries import ranges
from pdmp.targets.boundaries.ranges import Range
from pdmp.targets.boundaries.steps import RANKINGS, Step, is_piecewise_constant, ranking, steps_of
from pdmp.targets.promotion import tensors_in

_PLATEAUS = {
    *("relu", "relu6", "clamp", "clip", "clamp_min", "clamp_max", "maximum", "minimum", "fmax", "fmin"),
    *("amax", "amin", "hardtanh", "hardsigmoid", "softshrink", "threshold", "hardshrink", *RANKINGS),
}
_SHAPE_ONLY = {"zeros_like", "ones_like", "full_like", "empty_like", "new_zeros", "new_ones", "new_full"}
_UPDATES = {"iadd", "isub", "imul", "idiv", "itruediv", "ipow", "ifloordiv", "imod", "iand", "ior", "ixor"}
_BRANCHES = {"__bool__", "item", "tolist", "numpy", "__index__", "__float__", "nonzero"}


@attrs.frozen(eq=False)
class Facts:
    """What is known of a tensor that depends on the parameters.

    Attributes
    ----------
    stepped
        It changes only at steps that have been collected.
    plateaus
        It may be constant over a region.
    detached
        Autograd does not see all of its dependence.
    version
        Torch's count of writes to it, when this was known.
    """

    stepped: bool = False
    plateaus: bool = False
    detached: bool = False
    range: Range | None = None
    version: int = 0


_UNKNOWN = Facts(plateaus=True)


class Watcher(TorchFunctionMode):
    """Calls `on_step(number, step, facts)` for each step, counting from zero.

    Parameters
    ----------
    bounding
        Whether to keep a range for each tensor, which `is_decided` needs. That cannot be compiled.

    Attributes
    ----------
    branches
        Whether the result of a step reached Python or a shape, so that calls may differ in their steps.
    """

    def __init__(self, on_step: Callable[[int, Step, Facts], None], bounding: bool = False) -> None:
        super().__init__()
        self.branches = False
        self.count = 0
        self._on_step = on_step
        self._bounding = bounding
        self._facts = WeakIdKeyDictionary()
        self._unused_rankings = WeakIdKeyDictionary()

    def follow(self, parameter: Tensor, bounds: Range | None) -> None:
        self._facts[parameter] = Facts(range=bounds, version=write_count(parameter))

    def facts(self, value: object) -> Facts | None:
        """None for anything that does not depend on the parameters."""
        if not isinstance(value, Tensor):
            return None
        known = self._facts.get(value)
        if known is None:
            return _UNKNOWN if value._base is not None and value._base in self._facts else None
        is_current = known.version == write_count(value)
        return known if is_current else attrs.evolve(_UNKNOWN, detached=known.detached)

    def is_decided(self, step: Step) -> bool:
        """Whether the step provably never happens."""
        if step.lattice or step.derived:
            return False
        plateaus = any(facts.plateaus for facts in map(self.facts, (step.above, step.below)) if facts)
        if step.needs_plateau and not plateaus:
            return True
        with unwatched():
            low, high = ranges.difference(self._range(step.above), self._range(step.below))
            is_missing = ~self._is_number(step.above) | ~self._is_number(step.below)
            return bool(((low > 0 if plateaus else low >= 0) | (high <= 0) | is_missing).all())

    def never_exceeds(self, below: object, above: object) -> bool:
        """Whether `below <= above` wherever the parameters are. It is so if neither depends on them."""
        if not (self.facts(below) or self.facts(above)):
            return True
        with unwatched():
            low = ranges.difference(self._range(above), self._range(below)).low
            return bool(((low >= 0) | ~self._is_number(below) | ~self._is_number(above)).all())

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: object,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> object:
        kwargs = kwargs or {}
        tensors = [*tensors_in([*args, *kwargs.values(), *_slice_ends(args)])]
        inputs = [facts for facts in map(self.facts, tensors) if facts]
        raw_name = name_of(func)
        if not inputs or raw_name in _SHAPE_ONLY:
            return func(*args, **kwargs)
        name = raw_name.strip("_").removeprefix("special_").removeprefix("linalg_")
        writes = name in _UPDATES or name == "setitem" or (raw_name.endswith("_") and raw_name[0] != "_")
        name = name[1:] if name in _UPDATES else name
        facts = Facts(
            stepped=all(known.stepped for known in inputs),
            plateaus=name in _PLATEAUS or any(known.plateaus for known in inputs),
            detached=name in ("detach", "data")
            or not torch.is_grad_enabled()
            or any(known.detached and not known.stepped for known in inputs),
        )
        for tensor in tensors:
            if (pending := self._unused_rankings.pop(tensor, None)) is not None:
                self._report([pending[0]()], pending[1])
        self.branches |= _may_branch(raw_name, args, self.facts)
        bounds = self._propagate(func, name, args, kwargs) if self._bounding and name != "setitem" else None
        if writes and not facts.stepped:  # before the argument is overwritten
            self._report(steps_of(name, args, kwargs, None), facts)
        result = func(*args, **kwargs)
        outputs = [*tensors_in(args[0] if name == "setitem" else result)]
        if not (writes or facts.stepped) and (outputs or raw_name == "__int__"):
            self._report(steps_of(name, args, kwargs, result), facts)
            if name in RANKINGS and len(outputs) == 2:
                self._unused_rankings[outputs[1]] = lambda: ranking(name, args, kwargs), facts
        self._record(name, args, kwargs, outputs, facts, bounds, writes)
        return result

    def _record(
        self,
        name: str,
        args: Sequence[Any],
        kwargs: Mapping[str, Any],
        outputs: list[Tensor],
        facts: Facts,
        bounds: list[Range] | None,
        writes: bool,
    ) -> None:
        for place, output in enumerate(outputs):
            is_unchanged = not writes and any(output is arg for arg in args)
            if is_unchanged or (name == "broadcast_tensors" and not self.facts(args[place])):
                continue
            stepped = facts.stepped or is_piecewise_constant(name, kwargs, output)
            known = None
            if bounds and place < len(bounds) and output.is_floating_point():
                with contextlib.suppress(RuntimeError):
                    known = ranges.between(output, *bounds[place])
            version = write_count(output)
            self._facts[output] = Facts(stepped, facts.plateaus or stepped, facts.detached, known, version)
            if writes and output._base is not None:
                self._facts[output._base] = attrs.evolve(_UNKNOWN, detached=facts.detached)

    def _report(self, steps: list[Step], facts: Facts) -> None:
        for step in steps:
            self._on_step(self.count, step, facts)
            self.count += 1

    def _propagate(
        self, func: Callable[..., Any], name: str, args: Sequence[Any], kwargs: Mapping[str, Any]
    ) -> list[Range] | None:
        if name_of(func) == f"{name}_" or "out" in kwargs or kwargs.get("inplace"):
            return None  # it would write into the ranges
        # Whatever these rules cannot take, such as a sparse or a complex tensor, has no known range.
        with torch.no_grad(), contextlib.suppress(LookupError, RuntimeError, TypeError, ValueError):
            return ranges.propagate(func, name, args, kwargs, self._range)
        return None

    def _range(self, value: Any) -> Range:
        if (facts := self.facts(value)) is None:
            exact = torch.as_tensor(value).detach().double()
            return Range(exact, exact)
        if value.dtype == torch.bool:
            return ranges.between(value, 0.0, 1.0)
        return facts.range or ranges.between(value)

    def _is_number(self, value: Any) -> Tensor:
        """False at the missing values of data, which compare the same way everywhere."""
        return torch.tensor(True) if self.facts(value) else ~torch.as_tensor(value).isnan()


def name_of(func: Any) -> str:
    """The name of a torch function, or of the property that it reads."""
    name = getattr(func, "__name__", "")
    return getattr(func.__self__, "__name__", "") if name == "__get__" else name


def _slice_ends(args: Sequence[Any]) -> list[object]:
    keys = [key for arg in args[1:2] for key in (arg if isinstance(arg, tuple) else [arg])]
    return [end for key in keys if isinstance(key, slice) for end in (key.start, key.stop)]


def _may_branch(name: str, args: Sequence[Any], facts_of: Callable[[object], Facts | None]) -> bool:
    if name == "__int__" or any(map(facts_of, _slice_ends(args))):
        return True
    if name in ("__getitem__", "masked_select"):
        return any(key.dtype == torch.bool and facts_of(key) for key in tensors_in(args[1:]))
    is_read = name in _BRANCHES or (name == "where" and len(args) == 1)
    return is_read and bool(args) and (facts := facts_of(args[0])) is not None and facts.stepped
