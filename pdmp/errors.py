"""The library's errors and warnings, named for their causes."""

import importlib
import sys
import warnings
from pathlib import Path
from types import ModuleType
from typing import Any

_PYTHON_FOR_PYMC = (3, 12)


class PDMPError(Exception):
    """Base of every error that the library raises.

    Attributes
    ----------
    result
        What was sampled before the error, marked as incomplete, or None if nothing was.
    """

    result: Any = None


class InputError(PDMPError, ValueError):
    """An argument has the wrong type, shape or value."""


class TargetError(PDMPError, ValueError):
    """The potential or its data cannot be sampled as written."""


class EscapeError(TargetError):
    """The particle ran off to infinity: the target is flat or improper."""


class WallError(TargetError):
    """The particle cannot go on: just ahead, the potential is not finite or not continuous."""


class CompositionError(PDMPError, ValueError):
    """The parts of a sampler cannot work together, or not on this target."""


class BoundViolationError(PDMPError):
    """The rate exceeded a bound that the user asserted."""


class CompilationError(PDMPError):
    """A potential or a component cannot run as native code."""


class SamplingError(PDMPError):
    """The user's function or component raised during a run. The cause is chained."""


class StorageError(PDMPError):
    """A file cannot be read or written, or belongs to another run."""


class LimitError(PDMPError):
    """The request is past a stated limit on size or memory."""


class MissingExtraError(PDMPError, ImportError):
    """An optional dependency is not installed."""


class PDMPWarning(UserWarning):
    """Base of every warning that the library gives."""


class ConvergenceWarning(PDMPWarning):
    """The draws may not represent the target: high R-hat, low ESS, or a run cut short."""


class BoundWarning(PDMPWarning):
    """A numerical bound failed often enough to bias the draws."""


class PrecisionWarning(PDMPWarning):
    """A material share of the draws round onto an edge of their support."""


class DataWarning(PDMPWarning):
    """The model uses its data in a way that is valid, but is often a mistake."""


class FallbackWarning(PDMPWarning):
    """The run is right, but took a slower route than the one asked for."""


class StorageWarning(PDMPWarning):
    """A checkpoint could not be written. The run goes on."""


def warn(message: str, category: type[PDMPWarning]) -> None:
    """Give a warning that points at the caller's line, however deep in the library it arose."""
    package = str(Path(__file__).parent / "_")[:-1]
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        top = module.partition(".")[0]
        package = "pyro-ppl" if top == "pyro" else top
        if top == "pymc" and sys.version_info < _PYTHON_FOR_PYMC:
            raise MissingExtraError(
                "This needs PyMC 6, which needs Python 3.12 or later, and this is Python "
                f"{sys.version.split()[0]}. PyMC 5 cannot be installed beside the Numba that pdmp needs."
            ) from error
        raise MissingExtraError(
            f"This needs {top}, which could not be imported. Install it with `pip install {package}`, "
            f'or with `pip install ".[{extra}]"` in a clone of pdmp.'
        ) from error
