"""Faults that show only in some corner, each with the target and the part that the verdict must name."""

import math
from typing import NamedTuple

import attrs
import numpy as np

import pdmp
from tests.testing.opened import (
    BOUNCY,
    DRAW,
    TICK,
    ZIGZAG,
    Gibbs,
    Shadowed,
    Temper,
    Walk,
    shadowed,
    tempered,
    walk,
)


class Planted(NamedTuple):
    sampler: object
    where: str
    part: str


@attrs.frozen
class BentRate(pdmp.CanonicalRate):
    """One class for many faults, so that they share its compiled loop. The defaults are right."""

    clocks: int = 1000
    least_gradient: float = 0.0
    most_gradient: float = math.inf
    tail: float = math.inf
    steepness: float = 1.0
    within: float = math.inf

    def signed(self, state, gradient, out):
        if np.abs(state.position).max() > self.within:
            super().signed(state, gradient, out)
            return
        for i in range(len(out)):
            g = self.steepness * min(max(gradient[i], -self.most_gradient), self.most_gradient)
            if abs(g) < self.least_gradient:
                g = 0.0
            if abs(state.position[i]) > self.tail:
                g *= 1.5
            out[i] = state.velocity[i] * g * (1.0 if i < self.clocks else 1.3)


@attrs.frozen
class ScaledRate(pdmp.WrappedRate):
    """Scales the gradient, in at least so many dimensions."""

    factor: float = 1.0
    dimensions: int = 1

    def signed(self, state, gradient, out):
        self.inner.signed(state, gradient, out)
        if len(gradient) >= self.dimensions:
            for k in range(len(out)):
                out[k] *= self.factor


@attrs.frozen
class SteepWhenTuned(pdmp.Sampler):
    steepness: float = 1.0

    def build(self):
        return attrs.evolve(ZIGZAG, rate=BentRate(steepness=self.steepness))

    def tune(self, findings):
        return {"steepness": 1.1}


@attrs.frozen
class StaleWhenTuned(pdmp.BouncyParticle):
    def tune(self, findings):
        return {"refresh_rate": 1e-12}


@attrs.frozen
class Unwhitened(pdmp.CanonicalRate):
    """Takes the gradient in the target's coordinates, which is right until warm-up changes them."""

    uses_target = True

    def signed(self, state, gradient, out):
        super().signed(state, gradient / self.target.preconditioner.scale, out)


@attrs.frozen
class Reverse(pdmp.Reflect):
    """Balances, but never leaves its line."""

    def jump(self, state, event, rng):
        for i in range(len(state.velocity)):
            state.velocity[i] *= -1.0


@attrs.frozen
class RefreshEight(pdmp.Refresh):
    def jump(self, state, event, rng):
        if event.kind != pdmp.REFRESH:
            self.inner.jump(state, event, rng)
            return
        for i in range(min(len(state.velocity), 8)):
            state.velocity[i] = rng.standard_normal()


@attrs.frozen
class Ceaseless(pdmp.RefreshRate):
    wait: float = 0.0

    def clock(self, memory, state, rng, event):
        event.kind = pdmp.REFRESH
        return self.wait


@attrs.frozen
class Crawling(pdmp.BoundStrategy):
    """Its windows are so short that the process never gets anywhere, and it takes no gradient."""

    def plan(self, ray, memory, envelope):
        envelope.constant(1000.0, 1e-12)


@attrs.frozen
class SinglePrecision(pdmp.LinearDynamics):
    def flow(self, state, duration, out):
        super().flow(state, duration, out)
        for i in range(len(out.position)):
            if abs(out.position[i]) > 1e5:
                out.position[i] = np.float32(out.position[i])


@attrs.frozen
class SloppyFlip(pdmp.Flip):
    """The defaults are right."""

    failures: float = 0.0
    scribbles: bool = False
    wrong_alone: bool = False
    raises_above: int = 1000

    def jump(self, state, event, rng):
        if event.coordinate > self.raises_above:
            raise IndexError("too many coordinates")
        if self.scribbles:
            event.gradient[:] = 0.0
        is_alone = self.wrong_alone and len(state.position) == 1
        if rng.random() >= (0.2 if is_alone else self.failures):
            super().jump(state, event, rng)


@attrs.frozen
class Guarded(pdmp.Reflect):
    """Guards a division with a constant that is not small beside every gradient."""

    def jump(self, state, event, rng):
        g = event.gradient
        state.velocity[:] -= 2.0 * np.sum(state.velocity * g) / (np.sum(g * g) + 1e-6) * g


@attrs.frozen
class ImpatientRefresh(pdmp.RefreshRate):
    """Refreshes fast particles sooner."""

    def clock(self, memory, state, rng, event):
        event.kind = pdmp.REFRESH
        return rng.standard_exponential() / math.sqrt(np.sum(state.velocity**2))


@attrs.frozen
class WrongInversion(pdmp.BoundStrategy):
    """Inverts the rate as if it were linear, which it is only for a Gaussian."""

    def plan(self, ray, memory, envelope):
        ray.rate(0.0)
        a = ray.probe.rates[0]
        ray.rate(1.0)
        b = max(ray.probe.rates[0] - a, 1e-9)
        envelope.exact((math.sqrt(max(a, 0.0) ** 2 + 2 * b * ray.rng.standard_exponential()) - a) / b, 1.0)


@attrs.frozen
class OnlyAccepted(Walk):
    """Counts no rejection as a draw."""

    def draw_kinds(self):
        return {DRAW}

    def jump(self, state, event, rng):
        start = state.extra[0]
        super().jump(state, event, rng)
        event.kind = TICK if state.position[0] == start else DRAW


@attrs.frozen
class Fenced(Walk):
    """Never crosses a fence in the tails, either way: invariant, yet not ergodic."""

    def jump(self, state, event, rng):
        if (np.abs(state.position).max() > 5.0) != (np.abs(state.extra).max() > 5.0):
            state.position[:] = state.extra
        super().jump(state, event, rng)


@attrs.frozen
class SloppyBoundary(pdmp.EventKernel):
    """Passes a jump too readily, or turns back by flipping one sign, which is wrong at a slanted wall."""

    leniency: float = 1.0
    flips_one: bool = False

    def jump(self, state, event, rng):
        event.passes = event.rise < self.leniency * rng.standard_exponential()
        if event.passes:
            return
        if self.flips_one:
            state.velocity[np.argmax(state.velocity * event.normal)] *= -1.0
        else:
            state.velocity[:] *= -1.0


def at_boundary(boundary):
    return zigzag(kernel=pdmp.WithBoundary(ZIGZAG.kernel, boundary))


def zigzag(**parts):
    return attrs.evolve(ZIGZAG, **parts)


def unrefreshed(kernel):
    return attrs.evolve(BOUNCY, rate=pdmp.BounceRate(), kernel=kernel)


def scaled_bouncy(factor, refresh_rate):
    return attrs.evolve(BOUNCY, rate=pdmp.RefreshRate(ScaledRate(pdmp.BounceRate(), factor), refresh_rate))


# A potential that is divided by these gives a Gaussian a spread that is 3% too large, or too small.
WIDE, NARROW = 1.03**2, 0.97**2

SLIGHT = {
    "Zig-Zag": Planted(zigzag(rate=ScaledRate(pdmp.CanonicalRate(), 1 / WIDE)), "correlated, d = 3", ""),
    "Bouncy Particle": Planted(scaled_bouncy(1 / NARROW, 1.0), "correlated, d = 3", ""),
    "adjusted": Planted(walk(Walk(leniency=WIDE)), "correlated, d = 3", "test that the kernel Walk"),
    "slow": Planted(scaled_bouncy(1 / WIDE, 20.0), "", ""),
    "from 13 dimensions": Planted(zigzag(rate=ScaledRate(pdmp.CanonicalRate(), 1 / WIDE, 13)), "d = 13", ""),
}

PLANTED = {
    "above 8 dimensions": Planted(zigzag(rate=BentRate(clocks=8)), "d = 13", "rate BentRate"),
    "above 20 dimensions": Planted(zigzag(rate=BentRate(clocks=20)), "d = 30", "rate BentRate"),
    "scale 1,000": Planted(attrs.evolve(BOUNCY, kernel=pdmp.Refresh(Guarded())), "1,000", "kernel Refresh"),
    "small gradients": Planted(zigzag(rate=BentRate(least_gradient=1e-3)), "1,000", "rate BentRate"),
    "large gradients": Planted(zigzag(rate=BentRate(most_gradient=500.0)), "0.001", "rate BentRate"),
    "scale 0.1": Planted(zigzag(rate=BentRate(most_gradient=10.0, within=0.5)), "scale 0.1", "rate BentRate"),
    "far tails": Planted(zigzag(rate=BentRate(tail=15.0)), "correlated", "rate BentRate"),
    "far from zero": Planted(zigzag(dynamics=SinglePrecision()), "far from zero", "flow SinglePrecision"),
    "tune": Planted(SteepWhenTuned(), "after warm-up", "rate BentRate"),
    "preconditioner": Planted(pdmp.ZigZag(rate=Unwhitened()), "after warm-up", "rate Unwhitened"),
    "no refreshment": Planted(unrefreshed(pdmp.Reflect()), "round", "kernel Reflect"),
    "invariant, not ergodic": Planted(unrefreshed(Reverse()), "round", "kernel Reverse"),
    "frozen": Planted(
        attrs.evolve(BOUNCY, rate=Ceaseless(pdmp.BounceRate(), 1.0)), "correlated", "Ceaseless"
    ),
    "Metropolis test": Planted(walk(Walk(leniency=1.1)), "correlated", "test that the kernel Walk"),
    "law of extra": Planted(shadowed(Gibbs(law=Shadowed(1.1))), "correlated", "Shadowed.condition"),
    "nearly frozen": Planted(
        attrs.evolve(BOUNCY, rate=Ceaseless(pdmp.BounceRate(), 1.0, 1e-9)), "round", "refreshment"
    ),
    "crawling bound": Planted(zigzag(bound=Crawling()), "correlated", "bound Crawling"),
    "not ergodic above 8 dimensions": Planted(
        attrs.evolve(BOUNCY, kernel=RefreshEight(pdmp.Reflect())), "d = 30", "kernel RefreshEight"
    ),
    "not ergodic after tune": Planted(StaleWhenTuned(), "after warm-up", "refreshment"),
    "one dimension": Planted(zigzag(kernel=SloppyFlip(wrong_alone=True)), "d = 1", "kernel SloppyFlip"),
    "3% of flips fail": Planted(zigzag(kernel=SloppyFlip(failures=0.03)), "", "kernel SloppyFlip"),
    "writes the gradient": Planted(zigzag(kernel=SloppyFlip(scribbles=True)), "", "kernel SloppyFlip"),
    "raises": Planted(zigzag(kernel=SloppyFlip(raises_above=7)), "d = 13", "SloppyFlip.jump"),
    "clock that sees the speed": Planted(
        attrs.evolve(BOUNCY, rate=ImpatientRefresh(pdmp.BounceRate(), 1.0)), "", "ImpatientRefresh"
    ),
    "wrong inversion": Planted(attrs.evolve(BOUNCY, bound=WrongInversion()), "skewed", "WrongInversion"),
    "drops rejections": Planted(walk(OnlyAccepted()), "", "kernel OnlyAccepted"),
    "fence in the tails": Planted(walk(Fenced()), "", "Fenced"),
    "boundary kernel at a wall": Planted(
        at_boundary(SloppyBoundary(flips_one=True)), "truncated", "SloppyBoundary"
    ),
    "boundary kernel at a jump": Planted(
        at_boundary(SloppyBoundary(leniency=1.3)), "discontinuous", "SloppyBoundary"
    ),
    "draws when hot": Planted(tempered(Temper(drawn_above=0.0)), "correlated", "kernel Temper"),
}
