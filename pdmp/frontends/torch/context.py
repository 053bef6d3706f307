"""The state of torch under which a user's function runs, and how that state is put back."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch
from torch.distributions import Distribution

from pdmp.frontends.torch.repairs import repaired

_thread = threading.local()


class SharedChange:
    """A change of process-wide state, which the first thread to enter makes and the last to leave undoes."""

    def __init__(self, change: Callable[[], AbstractContextManager[None]]) -> None:
        self._change = change
        self._lock = threading.Lock()
        self._users = 0
        self._undo = contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._undo.enter_context(self._change())
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._undo.close()


class _Suspended:
    """Validation that is off for now. `expand` copies the setting, and this must not pass for an opt-out."""

    def __bool__(self) -> bool:
        return False


_SUSPENDED = _Suspended()


def opts_out(distribution: object) -> bool:
    """Whether a distribution was built with `validate_args=False`.

    Where validation is off by default, `expand` copies that setting, which then says nothing.
    """
    switch = vars(Distribution).get("_validate_args")
    is_on_by_default = getattr(switch, "default", switch)
    return bool(is_on_by_default) and vars(distribution).get("_validate_args") is False


class _ValidationSwitch:
    """Stands in for `Distribution._validate_args`, to turn validation off in some threads only.

    As a data descriptor it also reaches distributions that were built earlier with validation on.
    """

    def __init__(self, default: bool) -> None:
        self.default = default

    def __get__(self, instance: object, owner: type) -> bool | _Suspended:
        if instance is not None and opts_out(instance):
            return False
        wanted = self.default if instance is None else vars(instance).get("_validate_args", self.default)
        return True if wanted and getattr(_thread, "validate", True) else _SUSPENDED

    def __set__(self, instance: object, value: bool | _Suspended) -> None:
        if value is _SUSPENDED:
            vars(instance).pop("_validate_args", None)
        else:
            vars(instance)["_validate_args"] = value


@contextlib.contextmanager
def _set_defaults() -> Iterator[None]:
    # If a new torch validates in another way, validation stays on, and such a model cannot be compiled.
    can_switch = hasattr(Distribution, "_validate_args") and hasattr(Distribution, "_validate_sample")
    dtype = torch.get_default_dtype()
    try:
        torch.set_default_dtype(torch.float64)
        with repaired(), _switchable_validation() if can_switch else contextlib.nullcontext():
            yield
    finally:
        torch.set_default_dtype(dtype)


@contextlib.contextmanager
def _switchable_validation() -> Iterator[None]:
    distribution: Any = Distribution  # patched below, in ways that its declared types forbid
    validate = distribution._validate_args
    validate_sample = distribution._validate_sample

    def validate_any_sample(self: Distribution, value: torch.Tensor | np.ndarray | float) -> None:
        # Unvalidated, log_prob takes numpy data. Validation must not be what refuses them.
        validate_sample(self, torch.tensor(value) if isinstance(value, np.ndarray | float | int) else value)

    try:
        distribution._validate_args = _ValidationSwitch(validate)
        distribution._validate_sample = validate_any_sample
        yield
    finally:
        distribution._validate_args = validate
        distribution._validate_sample = validate_sample


_defaults = SharedChange(_set_defaults)


@contextlib.contextmanager
def torch_context(validate: bool = False) -> Iterator[None]:
    """Turn on autograd and float64, and turn off the validation of distributions unless `validate`.

    It nests, and any number of threads may be inside at once.
    """
    outer = getattr(_thread, "validate", True)
    _thread.validate = validate
    try:
        with _defaults, torch.inference_mode(False), torch.enable_grad():
            yield
    finally:
        _thread.validate = outer
