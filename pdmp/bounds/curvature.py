"""Affine bounds from limits on the Hessian, with a formula for each known flow."""

import math

import attrs
import numpy as np

from pdmp._utils.arrays import Floats
from pdmp._utils.vectors import dot
from pdmp.bounds.base import BoundStrategy
from pdmp.bounds.envelope import Envelope
from pdmp.bounds.known_forms import ELLIPSES, SPEED_UP, UNKNOWN_FLOW, flow_of, is_bilinear
from pdmp.bounds.matrices import Product
from pdmp.bounds.ray import Ray
from pdmp.component import Composition, Coordinates
from pdmp.errors import CompositionError

_MARGIN = 1e-9  # for rounding, relative to the size of the signed rates
_TINY = 1e-300  # keeps a divisor above zero

# Limits on a window. The bounds hold for any length, so these set only the cost.
_EVENTS = 8.0  # at the current rate, so that a window seldom ends without one
_RISE = 5.0  # over the root of the lines' slope: a line that rises from zero then expects 12.5 proposals
_IDLE_HORIZON = 1.0  # where nothing else limits it, since a horizon must be finite
_LONGEST_ARC = 1.0  # in radians, as in `EllipticDynamics.reach`
_MOST_BENDING = 2.0  # on bending * horizon^3: raising the chords then adds at most a quarter of a proposal
_LONGEST_TRAVEL = 3.0  # on an ellipse, in the norm of the radius, since the envelope loosens with it
_MOST_SPEED_UP = 0.3  # the log of the speed's growth, since the envelope assumes the worst speed throughout

# Columns of `Curvature.terms`: a rate's weights on cos t, sin t, cos 2t and sin 2t along an ellipse, and a
# bound on its second derivative.
_COS, _SIN, _COS_2T, _SIN_2T, _BENDING = range(5)


@attrs.define(eq=False)
class Curvature:
    """One chain's view of a Hessian C + E with -R <= E <= R: the centre C and the radius R, times x and v.

    Then |a' E b| <= |a| |b| in the norm of R, which is all that the bounds below use.
    """

    centre_x: Product
    centre_v: Product
    radius_x: Product
    radius_v: Product
    flow: int
    clocks: int  # signed rates that hold the gradient: one, or one for each coordinate. Others are constant.
    terms: Floats
    noise: float = 0.0  # of the gradient, from rounding

    @classmethod
    def of(cls, ray: Ray, centre: Floats, radius: Floats) -> "Curvature":
        """From matrices or diagonals in the process's coordinates."""
        clocks = min(ray.size, len(centre))
        return cls(
            centre_x=Product.of(centre),
            centre_v=Product.of(centre),
            radius_x=Product.of(radius),
            radius_v=Product.of(radius),
            flow=flow_of(ray.dynamics),
            clocks=clocks,
            terms=np.zeros((clocks, _BENDING + 1)),
        )


class CurvatureBound(BoundStrategy[Curvature]):
    """What the Hessian and Gaussian bounds share. Their `init` returns a `Curvature`."""

    asserted = True

    def plan(self, ray: Ray, memory: Curvature, envelope: Envelope) -> None:
        rate = ray.signed(0.0, envelope.intercept)
        envelope.slope[:] = 0.0
        envelope.lines = ray.size
        envelope.floor = 0.0
        memory.centre_v.apply(ray.state.velocity)
        speed = math.sqrt(max(memory.radius_v.apply(ray.state.velocity), 0.0))
        longest = min(ray.reach, _EVENTS / rate) if rate > 0.0 else ray.reach
        if memory.flow == ELLIPSES:
            _on_ellipses(ray, memory, envelope, speed, longest)
        elif memory.flow == SPEED_UP:
            _speeding_up(ray, memory, envelope, speed, longest)
        else:
            _slopes(ray, memory, envelope, speed)
            envelope.horizon = _horizon(envelope, rate, longest)
        for k in range(memory.clocks):
            size = abs(envelope.intercept[k]) + abs(envelope.slope[k]) * envelope.horizon
            envelope.intercept[k] += _MARGIN * size + memory.noise

    def coordinates(self) -> Coordinates:
        return "affine"

    def check(self, simulator: Composition) -> None:
        self.require_exact_rate(simulator)
        name = type(self).__name__
        if flow_of(simulator.dynamics) == UNKNOWN_FLOW:
            raise CompositionError(
                f"{name} must know the formula of the flow, and does not for {simulator.dynamics!r}. "
                "Use a bound that measures the rate, such as AdaptiveBound()."
            )
        if not is_bilinear(simulator.rate):
            raise CompositionError(
                f"{name} must know how the rate changes along the flow, which the Hessian does not tell for "
                f"{simulator.rate!r}. Use a bound that measures the rate, such as AdaptiveBound()."
            )


def _slopes(ray: Ray, memory: Curvature, envelope: Envelope, speed: float) -> None:
    """The most that each v_i dU/dx_i, or their sum, can rise in a unit step along v."""
    v = ray.state.velocity
    centre = memory.centre_v.image
    if memory.clocks == 1:
        envelope.slope[0] = dot(v, centre) + speed * speed
        return
    for i in range(len(v)):
        envelope.slope[i] = v[i] * centre[i] + abs(v[i]) * math.sqrt(abs(memory.radius_v.diagonal[i])) * speed


def _horizon(envelope: Envelope, rate: float, longest: float) -> float:
    """A window in which the lines are very likely to propose. Any would do, but its end costs a gradient."""
    steepness = 0.0
    wait = math.inf if rate == 0.0 else 0.0  # until the first line is above zero
    for k in range(envelope.lines):
        if envelope.slope[k] > 0.0:
            steepness += envelope.slope[k]
            wait = min(wait, max(-envelope.intercept[k] / envelope.slope[k], 0.0))
    horizon = min(longest, wait + _RISE / math.sqrt(steepness)) if steepness > 0.0 else longest
    return horizon if horizon < math.inf else _IDLE_HORIZON


def _on_ellipses(ray: Ray, memory: Curvature, envelope: Envelope, speed: float, longest: float) -> None:
    """With the Hessian at its centre, a rate is a sum of sinusoids in t. Take its chord, and add the rest."""
    x = ray.state.position
    v = ray.state.velocity
    terms = memory.terms
    memory.centre_x.apply(x)
    distance = math.sqrt(max(memory.radius_x.apply(x), 0.0))
    terms[:] = 0.0
    for i in range(len(x)):
        # The residual gradient at time t is b + p cos t + q sin t, and the velocity v cos t - x sin t.
        p = memory.centre_x.image[i] - x[i]
        q = memory.centre_v.image[i] - v[i]
        b = ray.probe.gradient[i] - p
        k = i if memory.clocks > 1 else 0
        terms[k, _COS] += b * v[i]
        terms[k, _SIN] -= b * x[i]
        terms[k, _COS_2T] += 0.5 * (v[i] * p + x[i] * q)
        terms[k, _SIN_2T] += 0.5 * (v[i] * q - x[i] * p)
    bending = _TINY
    for k in range(memory.clocks):
        slow_amplitude = math.hypot(terms[k, _COS], terms[k, _SIN])
        fast_amplitude = math.hypot(terms[k, _COS_2T], terms[k, _SIN_2T])
        terms[k, _BENDING] = slow_amplitude + 4.0 * fast_amplitude
        bending += terms[k, _BENDING]

    fastest = math.hypot(speed, distance)
    bending_limit = (_MOST_BENDING / bending) ** (1.0 / 3.0)
    travel_limit = _LONGEST_TRAVEL / (fastest + _TINY)
    h = min(longest, _LONGEST_ARC, bending_limit, travel_limit)
    envelope.horizon = h

    fastest = min(fastest, speed + h * distance)
    cos = math.cos(h)
    sin = math.sin(h)
    for k in range(memory.clocks):
        # From time 0 to h, by sin 2h = 2 sin h cos h and cos 2h - 1 = -2 sin^2 h.
        rise = terms[k, _COS] * (cos - 1.0)
        rise += sin * (terms[k, _SIN] + 2.0 * (terms[k, _SIN_2T] * cos - terms[k, _COS_2T] * sin))
        own_speed = min(math.hypot(v[k], x[k]), abs(v[k]) + h * abs(x[k]))
        own = own_speed * math.sqrt(abs(memory.radius_v.diagonal[k]))
        envelope.slope[k] = rise / h + fastest * (own if memory.clocks > 1 else fastest)
        # A curve lies within h^2 / 8 times its largest second derivative of its chord.
        envelope.intercept[k] += 0.125 * h * h * terms[k, _BENDING]


def _speeding_up(ray: Ray, memory: Curvature, envelope: Envelope, speed: float, longest: float) -> None:
    """A rate is s a - c / s, for the speed s, a = v_i dU/dx_i and c = v_i x_i. Bound each over the window."""
    x = ray.state.position
    v = ray.state.velocity
    _slopes(ray, memory, envelope, speed)
    s = math.sqrt(1.0 + dot(x, x))
    norm = math.sqrt(dot(v, v)) + _TINY
    steepness = _TINY
    for k in range(memory.clocks):
        steepness += abs(envelope.slope[k])
    h = min(longest, _MOST_SPEED_UP / norm, 1.0 / (s * math.sqrt(steepness)))
    envelope.horizon = h
    # The speed changes by at most |v| for each unit step along v.
    growth = math.exp(norm * h)
    slowest = max(1.0, s / growth)
    fastest = s * growth
    step = s * math.expm1(norm * h) / norm  # the farthest that the particle can go along v
    for k in range(memory.clocks):
        c = v[k] * x[k] if memory.clocks > 1 else dot(v, x)
        a = (envelope.intercept[k] + c / s) / s + max(envelope.slope[k], 0.0) * step
        envelope.intercept[k] = a * (fastest if a > 0.0 else slowest) - c / (fastest if c > 0.0 else slowest)
        envelope.slope[k] = 0.0
