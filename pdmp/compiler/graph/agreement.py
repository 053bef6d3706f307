"""Hold native code against the function that was traced, before it is trusted."""

from collections.abc import Callable, Sequence

import attrs
import numpy as np

from pdmp.errors import CompilationError

Reference = Callable[[np.ndarray], np.ndarray]


@attrs.frozen
class _Precision:
    """A relative tolerance, and the relative steps, smallest first, that show how much rounding matters."""

    tolerance: float
    nudges: tuple[float, ...]


# Each tolerance asks for about half of the type's digits.
_DOUBLE = _Precision(tolerance=1e-8, nudges=(1e-12, 1e-10, 1e-8))
_SINGLE = _Precision(tolerance=1e-4, nudges=(1e-7, 3e-7, 1e-6))
#: A few nudges only sample the rounding error, so this multiple of the change that they cause is allowed.
_ROUNDING_MARGIN = 10.0


def require_agreement(
    function: Reference,
    native: Callable[[np.ndarray, np.ndarray], None],
    points: Sequence[np.ndarray],
    length: int,
    single: bool,
) -> None:
    """Raise unless the two agree, up to rounding, wherever `function` has a value.

    `single` says that some of the work is in float32.
    """
    precision = _SINGLE if single else _DOUBLE
    for number, point in enumerate(points):
        expected = _eager(function, point)
        if expected is None:
            continue
        if expected.shape != (length,):
            raise CompilationError(
                f"The function returned {length} numbers when traced, but then {expected.size}."
            )
        actual = np.empty(length)
        native(point, actual)
        with np.errstate(all="ignore"):
            error = np.abs(actual - expected)
            if not np.isfinite(expected).all() and not np.isfinite(actual).all():
                # How far an overflow spreads, and whether as NaN, depends on the order of the work.
                error[~(np.isfinite(expected) & np.isfinite(actual))] = 0.0
            allowed = precision.tolerance * np.abs(np.nan_to_num(expected, posinf=0.0, neginf=0.0))
            if not (error <= allowed).all():
                allowed = allowed + _rounding(function, point, expected, precision)
            wrong = np.flatnonzero(~(error <= allowed) & (allowed != np.inf))
        if wrong.size:
            raise CompilationError(
                f"The compiled function disagrees with torch: at test point {number}, entry {wrong[0]} is "
                f"{actual[wrong[0]]} and not {expected[wrong[0]]}. The function may depend on something "
                "besides its argument, such as a counter, or compute outside torch."
            )


def _eager(function: Reference, point: np.ndarray) -> np.ndarray | None:
    try:
        return function(point)
    except Exception:
        return None


def _rounding(
    function: Reference, point: np.ndarray, expected: np.ndarray, precision: _Precision
) -> np.ndarray:
    """How far rounding may move each entry, judged by how far tiny steps move the function's result."""
    again = _eager(function, point)
    if again is None or not np.allclose(again, expected, rtol=precision.tolerance, atol=0.0, equal_nan=True):
        raise CompilationError(
            "The function gave two different results at one point, so it cannot be compiled."
        )
    finite = np.isfinite(expected)
    # Terms may cancel exactly in one order of summing and not in another.
    largest = max(1.0, np.abs(expected[finite]).max(initial=0.0))
    spread = np.full(expected.shape, precision.nudges[0] * largest)
    generator = np.random.default_rng(0)
    for size in precision.nudges:
        # Away from zero, so that row numbers stay what they are.
        step = size * generator.uniform(0.5, 1.0, point.size) * np.where(point == 0.0, 1.0, point)
        moved = _eager(function, point + step)
        if moved is None or moved.shape != expected.shape:
            return np.full(expected.shape, np.inf)
        change = np.where(finite & np.isfinite(moved), np.abs(moved - expected), 0.0)
        at_edge_of_finite = finite != np.isfinite(moved)
        spread = np.maximum(spread, np.where(at_edge_of_finite, np.inf, _ROUNDING_MARGIN * change))
    return spread
