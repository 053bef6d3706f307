"""The flow between events."""

from pdmp.dynamics.base import Dynamics
from pdmp.dynamics.elliptic import EllipticDynamics
from pdmp.dynamics.held import HeldDynamics
from pdmp.dynamics.isokinetic import IsokineticDynamics
from pdmp.dynamics.linear import LinearDynamics
from pdmp.dynamics.speed_up import SpeedUpDynamics
from pdmp.dynamics.still import RestingDynamics

__all__ = [
    "Dynamics",
    "EllipticDynamics",
    "HeldDynamics",
    "IsokineticDynamics",
    "LinearDynamics",
    "RestingDynamics",
    "SpeedUpDynamics",
]
