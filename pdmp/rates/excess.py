"""The Zig-Zag's rate with excess switching."""

from collections.abc import Callable

import attrs
import numpy as np
from numpy.typing import ArrayLike

from pdmp._utils.arrays import Floats
from pdmp.density.oracle import ExactGradient
from pdmp.errors import CompositionError, InputError
from pdmp.rates.base import SwitchingRate
from pdmp.state import State

Gamma = Callable[[Floats, Floats], Floats | float]


def _gamma(gamma: Gamma | ArrayLike) -> Gamma | tuple[float, ...]:
    """Validate gamma, and turn numbers into a tuple so that configurations compare by value."""
    if callable(gamma):
        return gamma
    try:
        values = np.asarray(gamma, dtype=np.float64)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim > 1 or values.size == 0 or not np.all((values >= 0) & np.isfinite(values)):
        raise InputError(
            f"gamma must be a function, or one or d finite numbers, none negative; got {gamma!r}."
        )
    return tuple(np.atleast_1d(values).tolist())


def _unused(position: Floats, velocity: Floats) -> float:
    return 0.0


@attrs.frozen
class ExcessRate(SwitchingRate[ExactGradient]):
    """One clock for each coordinate, at rate max(0, v_i dU/dx_i) + gamma_i.

    The d signed rates are followed by the d values of gamma, so bounds cover both.

    Parameters
    ----------
    gamma
        A number, one for each coordinate, or a numpy function `gamma(position, velocity)` giving either.
        It must not be negative, and gamma_i must not change when v_i is flipped. A function gets the
        process's coordinates, which warm-up whitens, and not the target's.
    """

    gamma: Gamma | tuple[float, ...] = attrs.field(converter=_gamma)
    # Compiled code needs one type for each field, so gamma is split into a constant and a function.
    _constant: tuple[float, ...] = attrs.field(init=False, repr=False, eq=False)
    _function: Gamma = attrs.field(init=False, repr=False, eq=False)

    def __attrs_post_init__(self) -> None:
        object.__setattr__(self, "_constant", (0.0,) if callable(self.gamma) else self.gamma)
        object.__setattr__(self, "_function", self.gamma if callable(self.gamma) else _unused)

    def signed(self, state: State, gradient: Floats, out: Floats) -> None:
        d = len(gradient)
        out[d:] = self._function(state.position, state.velocity)
        for i in range(d):
            if out[d + i] < 0.0:
                raise InputError(
                    "The function gamma returned a negative excess rate. It gives the rate of extra flips, "
                    "so it must be zero or more everywhere."
                )
            out[d + i] += self._constant[i % len(self._constant)]
            out[i] = state.velocity[i] * gradient[i]

    def size(self, dimension: int) -> int:
        if len(self._constant) not in (1, dimension):
            raise CompositionError(
                f"gamma has {len(self._constant)} values for {dimension} coordinates. Give one number for "
                "them all, or one for each."
            )
        return 2 * dimension
