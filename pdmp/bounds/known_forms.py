"""Which formula a flow or a rate has, for the bounds that compute the rate and do not measure it."""

from pdmp.dynamics.base import Dynamics
from pdmp.dynamics.elliptic import EllipticDynamics
from pdmp.dynamics.linear import LinearDynamics
from pdmp.dynamics.speed_up import SpeedUpDynamics
from pdmp.rates.base import WrappedRate
from pdmp.rates.bounce import BounceRate
from pdmp.rates.canonical import CanonicalRate
from pdmp.rates.excess import ExcessRate

LINES, ELLIPSES, SPEED_UP = range(3)
UNKNOWN_FLOW = -1
_FLOWS: dict[int, type[Dynamics]] = {
    LINES: LinearDynamics,
    ELLIPSES: EllipticDynamics,
    SPEED_UP: SpeedUpDynamics,
}


def flow_of(dynamics: object) -> int:
    """Which known flow this is, if any. A subclass counts only if it keeps the formulas."""
    flow = getattr(type(dynamics), "flow", None)
    residual = getattr(type(dynamics), "residual", None)
    for key, known in _FLOWS.items():
        if flow == known.flow and residual == known.residual:
            return key
    return UNKNOWN_FLOW


def is_bilinear(rate: object) -> bool:
    """Whether the signed rates are the v_i g_i or their sum, perhaps followed by constants."""
    signed = getattr(type(rate), "signed", None)
    if isinstance(rate, WrappedRate) and signed is WrappedRate.signed:
        return is_bilinear(rate.inner)
    if isinstance(rate, ExcessRate) and signed is ExcessRate.signed:
        return not callable(rate.gamma)
    return signed in (CanonicalRate.signed, BounceRate.signed)
