"""Piecewise deterministic Markov process samplers for torch log densities."""

from pdmp import diagnostics, gallery, testing
from pdmp.bounds.adaptive import AdaptiveBound
from pdmp.bounds.base import BoundStrategy
from pdmp.bounds.brent import BrentBound
from pdmp.bounds.constant import ConstantBound
from pdmp.bounds.envelope import Envelope
from pdmp.bounds.gaussian import GaussianBound
from pdmp.bounds.gpd import GPDBound
from pdmp.bounds.grid import GridBound
from pdmp.bounds.hessian import HessianBound
from pdmp.bounds.ray import Probe, Ray
from pdmp.bounds.remainder import RemainderBound
from pdmp.dynamics.base import Dynamics
from pdmp.dynamics.elliptic import EllipticDynamics
from pdmp.dynamics.linear import LinearDynamics
from pdmp.dynamics.speed_up import SpeedUpDynamics
from pdmp.errors import (
    BoundViolationError,
    BoundWarning,
    CompilationError,
    CompositionError,
    ConvergenceWarning,
    EscapeError,
    FallbackWarning,
    InputError,
    LimitError,
    MissingExtraError,
    PDMPError,
    PDMPWarning,
    SamplingError,
    StorageError,
    StorageWarning,
    TargetError,
)
from pdmp.events.base import EventKernel, WrappedKernel
from pdmp.events.coordinate import SwitchAxis
from pdmp.events.flip import Flip
from pdmp.events.forward import Forward
from pdmp.events.reflect import Reflect
from pdmp.events.refresh import Refresh
from pdmp.events.stick import Stick
from pdmp.events.velocities import (
    AxisVelocities,
    GaussianVelocities,
    SignVelocities,
    SphereVelocities,
    Velocities,
)
from pdmp.inference.compare import Comparison, compare
from pdmp.inference.loading import load
from pdmp.inference.result import Result
from pdmp.inference.sample import sample
from pdmp.rates.base import SwitchingRate, WrappedRate
from pdmp.rates.bounce import BounceRate
from pdmp.rates.canonical import CanonicalRate
from pdmp.rates.excess import ExcessRate
from pdmp.rates.refresh import RefreshRate
from pdmp.rates.sticky import StickyRate
from pdmp.rates.subsampled import SubsampledRate
from pdmp.samplers.base import Findings, Sampler
from pdmp.samplers.bouncy import Boomerang, BouncyParticle, CoordinateSampler, ForwardEventChain
from pdmp.samplers.subsampled import SubsampledZigZag
from pdmp.samplers.zigzag import AutomaticZigZag, SpeedUpZigZag, StickyZigZag, ZigZag
from pdmp.simulator import PDMPSimulator
from pdmp.skeleton import Skeleton
from pdmp.state import BOUNCE, FLIP, REFRESH, STICK, UNSTICK, Event, State
from pdmp.stats import Stats
from pdmp.stop import Stop
from pdmp.table import Table
from pdmp.targets import DataTarget, Target, ordered, positive_ordered

__version__ = "0.1.0"

__all__ = [
    "BOUNCE",
    "FLIP",
    "REFRESH",
    "STICK",
    "UNSTICK",
    "AdaptiveBound",
    "AutomaticZigZag",
    "AxisVelocities",
    "Boomerang",
    "BounceRate",
    "BouncyParticle",
    "BoundStrategy",
    "BoundViolationError",
    "BoundWarning",
    "BrentBound",
    "CanonicalRate",
    "Comparison",
    "CompilationError",
    "CompositionError",
    "ConstantBound",
    "ConvergenceWarning",
    "CoordinateSampler",
    "DataTarget",
    "Dynamics",
    "EllipticDynamics",
    "Envelope",
    "EscapeError",
    "Event",
    "EventKernel",
    "ExcessRate",
    "FallbackWarning",
    "Findings",
    "Flip",
    "Forward",
    "ForwardEventChain",
    "GPDBound",
    "GaussianBound",
    "GaussianVelocities",
    "GridBound",
    "HessianBound",
    "InputError",
    "LimitError",
    "LinearDynamics",
    "MissingExtraError",
    "PDMPError",
    "PDMPSimulator",
    "PDMPWarning",
    "Probe",
    "Ray",
    "Reflect",
    "Refresh",
    "RefreshRate",
    "RemainderBound",
    "Result",
    "Sampler",
    "SamplingError",
    "SignVelocities",
    "Skeleton",
    "SpeedUpDynamics",
    "SpeedUpZigZag",
    "SphereVelocities",
    "State",
    "Stats",
    "Stick",
    "StickyRate",
    "StickyZigZag",
    "Stop",
    "StorageError",
    "StorageWarning",
    "SubsampledRate",
    "SubsampledZigZag",
    "SwitchAxis",
    "SwitchingRate",
    "Table",
    "Target",
    "TargetError",
    "Velocities",
    "WrappedKernel",
    "WrappedRate",
    "ZigZag",
    "compare",
    "diagnostics",
    "gallery",
    "load",
    "ordered",
    "positive_ordered",
    "sample",
    "testing",
]
