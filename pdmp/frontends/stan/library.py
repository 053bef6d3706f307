"""The C interface of BridgeStan, which stanli exports too."""

import ctypes
import functools
import json
import re
import weakref
from contextlib import AbstractContextManager, nullcontext
from ctypes import POINTER, byref, c_bool, c_char_p, c_int, c_uint, c_void_p
from pathlib import Path

import numpy as np

from pdmp._utils.arrays import Floats
from pdmp._utils.locks import fork_safe_lock
from pdmp.compiler.objects import NativeFunction
from pdmp.errors import InputError, TargetError, import_extra
from pdmp.frontends.stan.adapter import Turns, adapt, constrain_rows
from pdmp.frontends.stan.source import Source

_MESSAGE = POINTER(c_void_p)
_SIGNATURES = {
    "bs_model_construct": (c_void_p, c_char_p, c_uint, _MESSAGE),
    "bs_model_destruct": (None, c_void_p),
    "bs_free_error_msg": (None, c_void_p),
    "bs_model_info": (c_char_p, c_void_p),
    "bs_param_names": (c_char_p, c_void_p, c_bool, c_bool),
    "bs_param_unc_names": (c_char_p, c_void_p),
    "bs_param_constrain": (c_int, c_void_p, c_bool, c_bool, c_void_p, c_void_p, c_void_p, _MESSAGE),
    "bs_param_unconstrain": (c_int, c_void_p, c_void_p, c_void_p, _MESSAGE),
    "bs_log_density_gradient": (c_int, c_void_p, c_bool, c_bool, c_void_p, c_void_p, c_void_p, _MESSAGE),
    "bs_rng_construct": (c_void_p, c_uint, _MESSAGE),
    "bs_rng_destruct": (None, c_void_p),
}
_DATA_SEED = 1  # of `transformed data`, which must be the same in every chain, worker and resumed run
_KEPT_MODELS = 4  # so that binding again, as `compare` does for each run, need not load again
_STANLIS_PREFIX = re.compile(r"stanli (compile|MIR check): ")
_NO_WAIT = nullcontext()
_loading = fork_safe_lock()
_opened: dict[str, tuple[ctypes.CDLL, str, Turns]] = {}


class StanModel:
    """A program with its data. Threads may share it.

    Attributes
    ----------
    gradient
        Maps x to [gradient..., U]. Where Stan rejects x, U is inf.
    """

    def __init__(self, source: Source) -> None:
        path, data = (source.library, source.data) if source.library else _for_stanli(source)
        self._library, turns = _open(path, source.digest if source.library else "")
        self._turns: Turns | None = turns
        message = c_void_p()
        self._model = self._library.bs_model_construct(data.encode(), _DATA_SEED, byref(message))
        if not self._model:
            text = f"Stan could not load the model with these data: {self._take(message)}"
            if source.left_out:
                text += f" These were left out, as they are not arrays of numbers: {list(source.left_out)}."
            raise TargetError(text)
        # At exit a chain's thread may still be inside the model.
        weakref.finalize(self, self._library.bs_model_destruct, self._model).atexit = False
        if b"STAN_THREADS=true" in self._library.bs_model_info(self._model):
            self._turns = None
        self.free_names = _split(self._library.bs_param_unc_names(self._model))
        self._adapted = adapt(self._library.bs_log_density_gradient, self._model, self.dimension, self._turns)

    @property
    def dimension(self) -> int:
        return len(self.free_names)

    @property
    def gradient(self) -> NativeFunction:
        return NativeFunction(self._adapted.address, self._adapted.context, keep=self)

    def names(self, derived: bool) -> list[str]:
        """The name of each constrained number, with transformed and generated ones if `derived`."""
        return _split(self._library.bs_param_names(self._model, derived, derived))

    def constrain(self, rows: Floats, out: Floats, seed: int | None = None) -> str:
        """Fill a row of `out` for each point, and with a `seed` the derived numbers too.

        A point that Stan rejects gets NaN. Return the last such message, or nothing.
        """
        library = self._library
        rng = None if seed is None else library.bs_rng_construct(seed, None)
        complaint = ""
        message = c_void_p()
        try:
            with self._turn():
                for i in constrain_rows(
                    library.bs_param_constrain, self._model, rng or 0, message, rows, out
                ):
                    out[i] = np.nan
                    complaint = self._take(message)
        finally:
            if rng:
                library.bs_rng_destruct(rng)
        return complaint

    def unconstrain(self, numbers: Floats) -> Floats:
        """Raises `ValueError`, with Stan's message, outside the supports."""
        z = np.empty(self.dimension)
        message = c_void_p()
        with self._turn():
            failed = self._library.bs_param_unconstrain(
                self._model, numbers.ctypes.data, z.ctypes.data, message
            )
        if failed:
            raise ValueError(self._take(message))
        return z

    def complaint(self, z: Floats) -> str:
        """Why Stan rejects a point, or nothing."""
        point = np.array(z, np.float64)
        out = np.empty(self.dimension + 1)
        message = c_void_p()
        places = point.ctypes.data, out[-1:].ctypes.data, out.ctypes.data
        with self._turn():
            failed = self._library.bs_log_density_gradient(self._model, True, True, *places, message)
        return self._take(message) if failed else ""

    def _turn(self) -> AbstractContextManager[object]:
        return self._turns or _NO_WAIT

    def _take(self, message: c_void_p) -> str:
        """The text of an error as a sentence. Its memory is freed."""
        if not message.value:
            return "it gave no reason."
        text = ctypes.string_at(message.value).decode(errors="replace")
        self._library.bs_free_error_msg(message)
        return _STANLIS_PREFIX.sub("", text).strip().rstrip(".!") + "."


def load(source: Source) -> StanModel:
    with _loading:
        return _load(source)


@functools.lru_cache(_KEPT_MODELS)
def _load(source: Source) -> StanModel:
    return StanModel(source)


def _for_stanli(source: Source) -> tuple[str, str]:
    """Its one library serves every program, which travels among the data, as in `stanli.bridgestan_model`."""
    stanli = import_extra("stanli", "stan")
    manifest = {"build_id": stanli.build_id(), "mir": source.program, "name": "model"}
    return str(stanli._runtime_lib_path()), json.dumps(json.loads(source.data) | {"__stanli": manifest})


def _open(path: str, digest: str) -> tuple[ctypes.CDLL, Turns]:
    if path not in _opened:
        try:
            library = ctypes.CDLL(path)
            for name, (result, *arguments) in _SIGNATURES.items():
                function = getattr(library, name)
                function.restype = result
                function.argtypes = arguments
        except (OSError, AttributeError) as error:
            raise InputError(f"{Path(path).name} is not a library built by BridgeStan 2: {error}.") from None
        _opened[path] = library, digest, Turns()
    library, first_digest, turns = _opened[path]
    if digest and first_digest and digest != first_digest:
        raise InputError(
            f"{Path(path).name} has changed since this process loaded it, and the old code would run. "
            "Restart Python, or build it under another name."
        )
    return library, turns


def _split(names: bytes) -> list[str]:
    return names.decode().split(",") if names else []
