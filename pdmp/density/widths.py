"""The width of the density along single axes, with the other coordinates held still."""

from collections.abc import Callable

import numpy as np

from pdmp._utils.arrays import Floats, Integers

Gradients = Callable[[Floats], Floats]  # from rows of points to rows of [gradient..., potential]

_AXES_AT_ONCE = 32  # which bounds the memory
_MOST_PASSES = 6
_GOOD_GUESS = 3.0  # a secant over a step within this factor of the width is kept
_AT_A_WALL = 0.1  # the factor on a step that left the support


def conditional_widths(
    gradients: Gradients, x: Floats, axes: Integers, guesses: Floats, tilt: Floats
) -> Floats:
    """The width on each of the `axes`, by a secant of about that length. Each try costs a gradient.

    `guesses` and `tilt` have an entry for each coordinate. The latter is as in `Selection`.
    """
    slopes = gradients(x[None])[0, :-1] + tilt * (x == 0)
    widths = np.array(guesses)
    pending = axes
    for _ in range(_MOST_PASSES):
        steps = widths[pending]
        for first in range(0, len(pending), _AXES_AT_ONCE):
            batch = pending[first : first + _AXES_AT_ONCE]
            places = np.arange(len(batch)), batch
            points = np.tile(x, (len(batch), 1))
            points[places] += widths[batch]
            found = gradients(points)
            with np.errstate(all="ignore"):
                curvatures = (found[places] - slopes[batch]) / widths[batch]
                measured = np.where(curvatures > 0, curvatures**-0.5, widths[batch])
            is_inside = np.isfinite(found[:, -1]) & np.isfinite(found[places])
            widths[batch] = np.where(
                is_inside, np.maximum(measured, _AT_A_WALL**3 * widths[batch]), _AT_A_WALL * widths[batch]
            )
        pending = pending[np.abs(np.log(widths[pending] / steps)) > np.log(_GOOD_GUESS)]
    return widths[axes]
