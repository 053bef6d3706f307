"""The table in docs/bounds.md of what goes with what, cell by cell."""

import math
import re
from pathlib import Path

import attrs
import numpy as np
import pytest

import pdmp
from pdmp.testing import assert_dominates, assert_invariant, known_targets


@attrs.frozen
class OwnRate(pdmp.CanonicalRate):
    def signed(self, state, gradient, out):
        out[:] = np.logaddexp(0.0, state.velocity * gradient)


@attrs.frozen
class OwnFlow(pdmp.LinearDynamics):
    straight = False

    def flow(self, state, duration, out):
        super().flow(state, 2.0 * duration, out)

    def residual(self, position, potential, gradient):
        gradient *= 2.0
        return potential


def parts(sampler, **changes):
    simulator = sampler.build()
    return {"dynamics": simulator.dynamics, "rate": simulator.rate, "kernel": simulator.kernel} | changes


ZIGZAG, BOOMERANG = pdmp.ZigZag(), pdmp.Boomerang()
PROCESSES = {
    "Zig-Zag": parts(ZIGZAG),
    "Zig-Zag, constant excess rate": parts(ZIGZAG, rate=pdmp.ExcessRate([0.1, 0.5, 0.2])),
    "Zig-Zag, excess rate from a function": parts(ZIGZAG, rate=pdmp.ExcessRate(lambda x, v: 0.1 * x * x)),
    "Sticky Zig-Zag": parts(pdmp.StickyZigZag(1.0)),
    "Speed-up Zig-Zag": parts(pdmp.SpeedUpZigZag()),
    "Bouncy Particle": parts(pdmp.BouncyParticle()),
    "Bouncy Particle, speed-up flow": parts(pdmp.BouncyParticle(), dynamics=pdmp.SpeedUpDynamics()),
    "Forward Event-Chain": parts(pdmp.ForwardEventChain()),
    "Coordinate Sampler": parts(pdmp.CoordinateSampler()),
    "Boomerang": parts(BOOMERANG),
    "Boomerang, a clock for each coordinate": parts(
        BOOMERANG,
        rate=pdmp.RefreshRate(pdmp.CanonicalRate(), 0.5),
        kernel=pdmp.Refresh(pdmp.Flip(pdmp.GaussianVelocities())),
    ),
    "Subsampled Zig-Zag": parts(ZIGZAG, rate=pdmp.SubsampledRate()),
    "Subsampled Boomerang": parts(
        BOOMERANG, rate=pdmp.RefreshRate(pdmp.SubsampledRate(pdmp.BounceRate()), 0.5)
    ),
    "Your own `signed`": parts(ZIGZAG, rate=OwnRate()),
    "Your own `flow` or `residual`": parts(ZIGZAG, dynamics=OwnFlow()),
}

GAUSSIAN, _, STUDENT, _ = known_targets()
# The Student t's Hessian lies between -1/8 and 1 times that at its centre.
PEAK = 7 / 4 * STUDENT.target.args[1]
BOUNDS = {
    "Adaptive": pdmp.AdaptiveBound(),
    "Brent": pdmp.BrentBound(0.3),
    "Grid": pdmp.GridBound(),
    "Constant": pdmp.ConstantBound(300.0),
    "Hessian": pdmp.HessianBound(PEAK, -PEAK / 8),
    "Gaussian": pdmp.GaussianBound(),
    "GPD": pdmp.GPDBound(0.3, sample_size=100),
    "Remainder": pdmp.RemainderBound(),
    "Proved": pdmp.ProvedBound(),
}


def documented():
    page = (Path(__file__).parents[1] / "docs" / "bounds.md").read_text()
    table = re.search(r"^\| Process .*?\n\n", page, re.DOTALL | re.MULTILINE).group().strip()
    (_, *bounds), _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines())
    return {
        (row[0], bound): {"yes": True, "no": False}[cell]
        for row in rows
        for bound, cell in zip(bounds, row[1:])
    }


TABLE = documented()


def case(process, bound):
    simulator = pdmp.PDMPSimulator(bound=BOUNDS[bound], **PROCESSES[process])
    if simulator.rate.is_random():
        return simulator, known_targets(rows=True)[0]
    return simulator, GAUSSIAN if bound == "Gaussian" else STUDENT


def test_the_table_has_every_public_bound_and_every_process():
    exported = [getattr(pdmp, name) for name in pdmp.__all__]
    public = {cls for cls in exported if isinstance(cls, type) and issubclass(cls, pdmp.BoundStrategy)}
    apart = {
        pdmp.BoundStrategy,
        pdmp.ZeroBound,
        pdmp.FactorBound,
        pdmp.BlockBound,
    }  # the page names these in words
    assert public - apart == {type(bound) for bound in BOUNDS.values()}
    assert set(TABLE) == {(process, bound) for process in PROCESSES for bound in BOUNDS}


@pytest.mark.parametrize(("process", "bound"), [pair for pair, goes in TABLE.items() if not goes])
def test_what_does_not_go_is_refused_with_a_reason(process, bound):
    with pytest.raises(pdmp.CompositionError, match="proved" if bound == "Proved" else f"{bound}Bound "):
        case(process, bound)


@pytest.mark.parametrize(("process", "bound"), [pair for pair, goes in TABLE.items() if goes])
def test_what_goes_runs_under_an_envelope_that_dominates(process, bound):
    windows = {"Hessian": 60, "Gaussian": 60, "GPD": 5, "Constant": 5}.get(bound, 15)
    assert_dominates(*case(process, bound), seed=1, windows=windows)


COMPILED = [
    ("Boomerang", "Hessian"),
    ("Zig-Zag", "Gaussian"),
    ("Bouncy Particle", "Grid"),
    ("Sticky Zig-Zag", "Hessian"),
    ("Speed-up Zig-Zag", "Hessian"),
    ("Forward Event-Chain", "Hessian"),
    ("Boomerang, a clock for each coordinate", "Gaussian"),
    ("Bouncy Particle, speed-up flow", "Gaussian"),
    ("Zig-Zag, excess rate from a function", "Grid"),
    ("Boomerang", "Brent"),
    ("Your own `signed`", "Grid"),
    ("Your own `flow` or `residual`", "Adaptive"),
]


@pytest.mark.parametrize(("process", "bound"), COMPILED)
@pytest.mark.slow
def test_compiled_pairs_are_invariant(process, bound):
    report = assert_invariant(*case(process, bound), seed=1, engine="compiled")
    if bound == "Gaussian" and process == "Zig-Zag":
        assert report.stats.proposals == report.stats.events > 100_000
    assert report.stats.bound_violations <= (
        0 if BOUNDS[bound].asserted else math.ceil(report.stats.events / 1000)
    )
