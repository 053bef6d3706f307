"""Sure bounds on the signed rates over a window, from the enclosure of the model's gradient."""

import attrs
import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.bounds.curve import Curve, Quadratic, degree_of, size_of
from pdmp.bounds.known_forms import is_bilinear
from pdmp.compiler.objects import VectorFunction, invoke
from pdmp.density.oracle import Oracle
from pdmp.density.preconditioner import Preconditioner
from pdmp.dynamics.base import Dynamics
from pdmp.errors import CompositionError
from pdmp.rates.base import SwitchingRate
from pdmp.state import State

_ROWS = 4  # of a quadratic: its three coefficients, and its remainder
_ROUNDINGS_PER_TERM = 2.0**-51  # of a sum over the coordinates, here and in the loop


def require_known_rate(rate: object) -> None:
    """Refuse a rate that the model's gradient does not settle."""
    if rate.is_random():  # type: ignore[attr-defined]
        raise CompositionError(
            f"No bound can be proved for {type(rate).__name__}, since it draws a new batch of rows for each "
            "proposal. Use the full data, or a bound made for random rates, such as GPDBound."
        )
    if not is_bilinear(rate):
        raise CompositionError(
            f"A bound can be proved only for a rate whose formula is known, and that of {rate!r} is not. Use "
            "CanonicalRate, BounceRate or ExcessRate with a constant gamma, or a bound that measures the "
            "rate, such as AdaptiveBound()."
        )


@attrs.define(eq=False)
class Enclosure:
    """Lines that hold the signed rates over a window. Get one from `Ray.new_enclosure`.

    After `Ray.enclose`, signed rate k is within `radius[k]` of `intercept[k] + slope[k] * t` up to the
    window's end. Where no bound could be found, as across a pole, the radius is infinite or NaN. A shorter
    window has a smaller radius.

    Parameters
    ----------
    intercept, slope, radius
        One number for each signed rate.
    function, curve, clocks, gradient, pulled, one_row, one_pulled
        Private: the compiled enclosure, the stretch of the flow, how many of the rates hold the gradient, and
        room for the gradient's quadratics in the target's coordinates and in the process's.
    """

    intercept: Floats
    slope: Floats
    radius: Floats
    _function: VectorFunction
    _curve: Curve
    _clocks: int
    _gradient: Floats
    _pulled: Floats
    _one_row: Floats
    _one_pulled: Floats

    @classmethod
    def of(
        cls,
        dynamics: Dynamics,
        rate: SwitchingRate,
        oracle: Oracle,
        preconditioner: Preconditioner,
        state: State,
    ) -> "Enclosure":
        """What `Ray.new_enclosure` returns.

        Parameters
        ----------
        dynamics, rate, oracle, preconditioner, state
            Those of the ray.
        """
        require_known_rate(rate)
        d = len(state.position)
        size = rate.size(d)
        constants = np.zeros(size)  # those of an excess rate, after the rates that hold the gradient
        rate.signed(state, np.zeros(d), constants)
        return cls(
            intercept=constants,
            slope=np.zeros(size),
            radius=np.zeros(size),
            function=oracle.gradient_enclosure(degree_of(dynamics)),
            curve=Curve.of(dynamics, preconditioner, state),
            clocks=min(size, d),
            gradient=np.zeros(_ROWS * d),
            pulled=np.zeros(_ROWS * d),
            one_row=np.zeros(d),
            one_pulled=np.zeros(d),
        )

    def fill(self, state: State, horizon: float) -> None:
        """Enclose the rates along the flow from `state`, up to the time `horizon`. For `Ray.enclose`."""
        curve = self._curve
        curve.follow(state, 0.0, horizon)
        invoke(self._function, curve.rows, self._gradient)
        if self._clocks == 1:
            self._set_line(0, self._total_rate(horizon), horizon)
            return
        self._pull()
        for k in range(self._clocks):
            z = curve.middle.position[k]
            v = curve.middle.velocity[k]
            gradient = _column(self._pulled, k)
            if curve.is_elliptic:
                gradient = _difference(gradient, curve.position(z, v), curve.rounding)
                # The velocity is a sum of two terms, so its rounding does not vanish with it.
                velocity = _blurred(curve.velocity(z, v), curve.rounding * (abs(z) + abs(v)))
                self._set_line(k, _product(velocity, gradient), horizon)
            else:
                rate = v * gradient[0], v * gradient[1], v * gradient[2], abs(v) * gradient[3]
                self._set_line(k, rate, horizon)

    def _total_rate(self, horizon: float) -> Quadratic:
        """v . g, taken in the target's coordinates, where the remainders have not been widened."""
        curve = self._curve
        d = len(curve.offset)
        rounding = curve.rounding + d * _ROUNDINGS_PER_TERM
        total = (0.0, 0.0, 0.0, 0.0)
        # `reach` bounds the terms of a velocity, times the length of the window or more.
        per_reach = rounding if curve.is_elliptic else rounding / horizon
        for i in range(d):
            velocity = _blurred(curve.velocity(curve.offset[i], curve.heading[i]), per_reach * curve.reach[i])
            total = _sum(total, _product(velocity, _column(self._gradient, i)))
        for i in range(d if curve.is_elliptic else 0):
            z = curve.middle.position[i]
            v = curve.middle.velocity[i]
            term = _product(curve.velocity(z, v), curve.position(-z, -v))
            total = _sum(total, _blurred(term, rounding * (size_of(term) + z * z + v * v)))
        return total

    def _pull(self) -> None:
        """Take the gradient's quadratics to the process's coordinates."""
        curve = self._curve
        d = len(curve.offset)
        for power in range(_ROWS - 1):
            for i in range(d):
                self._one_row[i] = self._gradient[power * d + i]
            curve.linear.pull(self._one_row, self._one_pulled)
            for i in range(d):
                self._pulled[power * d + i] = self._one_pulled[i]
        for i in range(d):
            gradient = _column(self._gradient, i)
            self._one_row[i] = gradient[3] + curve.rounding * size_of(gradient)
        curve.absolute.pull(self._one_row, self._one_pulled)
        for i in range(d):
            self._pulled[(_ROWS - 1) * d + i] = self._one_pulled[i]

    def _set_line(self, k: int, rate: Quadratic, horizon: float) -> None:
        # s is 2 t / horizon - 1, and s^2 is within a half of a half.
        self.intercept[k] = rate[0] + 0.5 * rate[2] - rate[1]
        self.slope[k] = rate[1] * (2.0 / horizon)
        self.radius[k] = rate[3] + 0.5 * abs(rate[2]) + self._curve.rounding * size_of(rate)


def _column(rows: Floats, i: int) -> Quadratic:
    d = len(rows) // _ROWS
    return rows[i], rows[d + i], rows[2 * d + i], rows[3 * d + i]


def _blurred(f: Quadratic, amount: float) -> Quadratic:
    return f[0], f[1], f[2], f[3] + amount


def _sum(f: Quadratic, g: Quadratic) -> Quadratic:
    return f[0] + g[0], f[1] + g[1], f[2] + g[2], f[3] + g[3]


def _difference(f: Quadratic, g: Quadratic, rounding: float) -> Quadratic:
    return _blurred(_sum(f, (-g[0], -g[1], -g[2], g[3])), rounding * (size_of(f) + size_of(g)))


def _product(f: Quadratic, g: Quadratic) -> Quadratic:
    """As in the compiler: s^3 is within 1/4 of 3 s / 4, and s^4 is within 1/4 of 3 s^2 / 4."""
    cubic = f[1] * g[2] + f[2] * g[1]
    quartic = f[2] * g[2]
    cross = f[3] * size_of(g) + g[3] * (abs(f[0]) + abs(f[1]) + abs(f[2]))
    return (
        f[0] * g[0],
        f[0] * g[1] + f[1] * g[0] + 0.75 * cubic,
        f[0] * g[2] + f[1] * g[1] + f[2] * g[0] + 0.75 * quartic,
        cross + 0.25 * (abs(cubic) + abs(quartic)),
    )
