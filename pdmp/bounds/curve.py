"""A stretch of the flow as polynomials in s, which runs from -1 at its start to 1 at its end."""

import attrs
import numpy as np

from pdmp._utils.arrays import UNIT_ROUNDOFF, Floats
from pdmp.bounds.known_forms import ELLIPSES, LINES, flow_of
from pdmp.density.preconditioner import Preconditioner
from pdmp.dynamics.base import Dynamics
from pdmp.errors import CompositionError
from pdmp.state import State

#: A quadratic in s, by its three coefficients, and how far a function may be from it.
Quadratic = tuple[float, float, float, float]

_ROUNDINGS_PER_COORDINATE = 8  # a change of coordinates has up to two sums over them, here and in the loop
_FURTHER_ROUNDINGS = 64  # of the flow, and of the arithmetic here


def degree_of(dynamics: object) -> int:
    """The degree of the polynomials that follow this flow."""
    flow = flow_of(dynamics)
    if flow not in (LINES, ELLIPSES):
        raise CompositionError(
            f"A bound can be proved only along LinearDynamics and EllipticDynamics, and not along "
            f"{dynamics!r}. Use a bound that measures the rate, such as AdaptiveBound()."
        )
    return 1 if flow == LINES else 2


def size_of(f: Quadratic) -> float:
    return abs(f[0]) + abs(f[1]) + abs(f[2]) + f[3]


@attrs.define(eq=False)
class Curve:
    """One chain's view of a stretch of the flow.

    About the middle of the stretch, a position is z C(s) + v S(s). On a line C is 1 and S is the time, and on
    an ellipse they are its cosine and its sine.

    Attributes
    ----------
    rounding
        The share of the terms' sizes that covers all rounding outside the model's own graph.
    linear, absolute
        The preconditioner without its shift, and with no terms that cancel.
    middle
        The state half way.
    offset, heading
        The linear part of the preconditioner, times the position and the velocity there.
    reach
        For each of the target's coordinates, a bound on the terms that make it up.
    rows
        The position in the target's coordinates, as an enclosure takes it.
    """

    dynamics: Dynamics
    is_elliptic: bool
    rounding: float
    shift: Floats
    linear: Preconditioner
    absolute: Preconditioner
    middle: State
    offset: Floats
    heading: Floats
    reach: Floats
    rows: Floats
    _sizes: Floats
    # C = 1 + bend s^2 and S = slope s, each within its error.
    _bend: float = 0.0
    _cosine_error: float = 0.0
    _slope: float = 0.0
    _sine_error: float = 0.0

    @classmethod
    def of(cls, dynamics: Dynamics, preconditioner: Preconditioner, state: State) -> "Curve":
        """Runs in Python."""
        d = len(state.position)
        degree = degree_of(dynamics)
        terms = 1 if preconditioner.form == "diagonal" else d
        return cls(
            dynamics=dynamics,
            is_elliptic=degree == 2,
            rounding=(_ROUNDINGS_PER_COORDINATE * terms + _FURTHER_ROUNDINGS) * UNIT_ROUNDOFF,
            shift=preconditioner.shift,
            linear=preconditioner.linear_part(),
            absolute=preconditioner.absolute(),
            middle=state.copy(),
            offset=np.zeros(d),
            heading=np.zeros(d),
            reach=np.zeros(d),
            rows=np.zeros((degree + 2) * d),
            sizes=np.zeros(d),
        )

    def follow(self, state: State, start: float, end: float) -> None:
        """Become the stretch of the flow from `state`, between these two times."""
        half = 0.5 * (end - start)
        self.dynamics.flow(state, start + half, self.middle)
        self._slope = half
        if self.is_elliptic:
            # Taylor's series, in which s^3 is within 1/4 of 3 s / 4.
            self._bend = -(half**2) / 2.0
            self._cosine_error = half**4 / 24.0
            self._slope = half - half**3 / 8.0
            self._sine_error = half**3 / 24.0 + half**5 / 120.0
        d = len(self.offset)
        longest = 1.0 + end if self.is_elliptic else end
        for i in range(d):
            self._sizes[i] = 2.0 * abs(state.position[i]) + longest * abs(state.velocity[i])
        self.linear.place(self.middle.position, self.offset)
        self.linear.place(self.middle.velocity, self.heading)
        self.absolute.place(self._sizes, self.reach)
        last_row = len(self.rows) - d
        for i in range(d):
            x = self.position(self.offset[i], self.heading[i])
            self.rows[i] = self.shift[i] + x[0]
            self.rows[d + i] = x[1]
            if self.is_elliptic:
                self.rows[2 * d + i] = x[2]
            self.rows[last_row + i] = x[3] + self.rounding * (abs(self.shift[i]) + self.reach[i] + x[3])

    def position(self, z: float, v: float) -> Quadratic:
        """A coordinate over the stretch, if half way it has this value and this velocity."""
        return z, v * self._slope, z * self._bend, abs(z) * self._cosine_error + abs(v) * self._sine_error

    def velocity(self, z: float, v: float) -> Quadratic:
        """The velocity of that coordinate."""
        return self.position(v, -z) if self.is_elliptic else (v, 0.0, 0.0, 0.0)
