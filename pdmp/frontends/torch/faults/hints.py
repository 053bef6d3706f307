"""Advice on an exception from the user's function, given only where the exception shows that it applies."""

import traceback

from pdmp.frontends.torch.faults.autograd_checks import AUTOGRAD_HINT

_SIGNS_OF_RAW_DATA = ("numpy", "Series", "DataFrame", "as a data type", "Input arguments must all be")
_SIGNS_OF_SHAPES = ("shape", "size", "dimension", "0-dim", "0-d tensor", "values to unpack")
_SIGNS_OF_FLAT_START = ("invalid data type 'str'", "too many indices")
_RAW_DATA_HINT = "Pass numpy, pandas or polars data in args=, which turns them into tensors."


def hint_for(error: Exception) -> str:
    """Return a sentence of advice, or nothing."""
    text = str(error)
    if "in-place" in text or "inplace" in text:
        return "Do not write into the parameters: use x = x - 1 for x -= 1, or work on x.clone()."
    if isinstance(error, KeyError):
        is_name = bool(error.args) and isinstance(error.args[0], str) and error.args[0].isidentifier()
        applies = is_name and not _arose_in(error, "pandas", "polars")
        return f"If {text} is a parameter, give it a start in x0." if applies else ""
    if "has no column" in text:
        return ""
    if "requires grad" in text or "argument 'axis'" in text:
        if _arose_in(error, "pandas", "polars"):
            return _RAW_DATA_HINT
        return f"The function is not differentiable as written. {AUTOGRAD_HINT}"
    if "SparseMatrix" in text:
        return "Sparse rows can be multiplied, as in X @ b. For anything else, take X.to_dense()."
    if any(sign in text for sign in _SIGNS_OF_RAW_DATA):
        return _RAW_DATA_HINT
    if "used as indices" in text:
        return "An index must hold integers. A column with missing values is read as floats."
    if "index out of range in self" in text:
        return (
            "Indexes count from zero. Check also for a code of -1, which pandas gives to a missing category."
        )
    if any(sign in text for sign in _SIGNS_OF_FLAT_START):
        return "Check that x0 has the names and shapes that the function expects."
    if isinstance(error, IndexError | RuntimeError | ValueError) and any(s in text for s in _SIGNS_OF_SHAPES):
        counting = ", and that indexes count from zero" if "out of bounds" in text else ""
        return f"Check that x0 and the data have the shapes that the function expects{counting}."
    return ""


def _arose_in(error: Exception, *packages: str) -> bool:
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__))
    return any(module.partition(".")[0] in packages for module in modules)
