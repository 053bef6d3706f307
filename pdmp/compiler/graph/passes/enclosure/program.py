"""Compile the enclosure of a function."""

import contextlib
from collections.abc import Sequence

import numpy as np

from pdmp.compiler.graph import build
from pdmp.compiler.graph.ir import make
from pdmp.compiler.graph.passes.enclosure.rewrite import NoRule, enclose
from pdmp.compiler.graph.program import Program, assemble, split_outputs
from pdmp.compiler.graph.taylor.taylor_model import DEGREE, FRESH_CREDIT, TaylorModel
from pdmp.compiler.graph.traced import Function
from pdmp.errors import CompilationError

#: Eager torch may add in float32, or by another formula, so it need agree only to this share of its size.
_AGREEMENT = 1e-4


def compile_enclosure(
    function: Function, points: Sequence[np.ndarray], degree: int, as_range: bool = False
) -> Program:
    """Compile a function from a curve of points, with s from -1 to 1, to bounds on `function` along it.

    The program takes, end to end, the curve's coefficients of 1, s, ... up to `degree`, and then how far each
    coordinate may be from that polynomial. It gives the same for the result, as a quadratic. Where there is
    no bound, a number that it gives is not finite.

    Parameters
    ----------
    function
        From one flat float64 vector to another. It is traced at `points[0]`.
    points
        Vectors at which the bounds are checked against `function`.
    degree
        That of the curve: 1 or 2.
    as_range
        Give instead the least values and then the greatest, which may be infinite.

    Raises
    ------
    CompilationError
        If the function cannot be traced or enclosed, with the operator and the line.
    """
    size = len(points[0])
    function = function.for_enclosure()
    traced = function.trace(points[0])
    result = traced.whole()
    graph = traced.graph
    with graph.current():
        graph.is_for_enclosure = False  # what follows is ordinary arithmetic on the bounds
        graph.may_reorder = False
        graph.shortcuts.clear()
        curve = build.reshape(make("input", "f", ((degree + 2) * size,)), (degree + 2, size))
        *coefficients, remainder = (curve.select(0, row) for row in range(degree + 2))
        argument = TaylorModel(tuple(coefficients), remainder, credit=0).with_credit(FRESH_CREDIT)
        try:
            model = enclose(result, argument)
        except NoRule as error:
            culprit = traced.source_of(error.node.number).name_operator()
            raise CompilationError(f"{culprit} {error.reason}.") from None
        rows = [*map(model.coefficient, range(DEGREE + 1)), model.remainder]
        if as_range:
            rows = [model.range.low, model.range.high]
        joined = build.concatenate([row.expand(result.shape) for row in rows], 0)
        outputs = split_outputs(joined)
    program = assemble(outputs, curve.size, joined.size)
    _require_agreement(function, program, points, as_range)
    return program


def _require_agreement(
    function: Function, program: Program, points: Sequence[np.ndarray], as_range: bool
) -> None:
    """Raise unless the enclosure of each point holds torch's value, and that of some point is finite."""
    native = program.instance()
    out = np.empty(program.outputs)
    are_finite = []
    for point in points:
        expected = None
        with contextlib.suppress(Exception):  # the user never asked for these points
            expected = function(point)
        if expected is None or not np.isfinite(expected).all():
            continue
        native(np.pad(point, (0, program.inputs - len(point))), out)
        are_finite.append(np.isfinite(out).all())
        first, *_, last = out.reshape(-1, len(expected))
        with np.errstate(all="ignore"):
            low, high = (first, last) if as_range else (first - last, first + last)
        slack = _AGREEMENT * np.abs(expected).max()
        if ((expected < low - slack) | (expected > high + slack)).any():
            raise CompilationError(
                "The traced function disagrees with torch. It may depend on something besides its argument, "
                "such as a counter, or compute outside torch."
            )
    if len(are_finite) > 1 and not any(are_finite):
        raise CompilationError(
            "Its enclosure is infinite even at single points. The usual causes are a nearly singular "
            "matrix; the root of an exact zero, as in the distance of a point from itself; the lgamma of a "
            "negative number; and the median or the infinity norm of a whole tensor."
        )
