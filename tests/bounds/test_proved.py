"""The proved bound: its enclosure of the rates, the draws that it gives, and what it refuses."""

import math

import attrs
import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Normal, Uniform

import pdmp
from pdmp import diagnostics, gallery
from pdmp.bounds import proved
from pdmp.bounds.ray import Ray
from pdmp.density.oracle import Oracle
from pdmp.density.preconditioner import Preconditioner
from pdmp.engine.loop import Process
from tests.helpers import NORMAL, errors, normal

PROVED = pdmp.ProvedBound()
ZIGZAG = pdmp.ZigZag(bound=PROVED)
DUGONGS = gallery.dugongs()
SHIFT, SCALE = DUGONGS.mean, DUGONGS.sd
FORMS = {
    "diagonal": Preconditioner(SHIFT, SCALE),
    "dense": Preconditioner.from_factor(SHIFT, SCALE[:, None] * np.random.default_rng(0).normal(size=(4, 4))),
    "low-rank": Preconditioner(SHIFT, SCALE, basis=[[0.5, -0.5, 0.5, -0.5]], stretch=[0.2]),
    "sparse": Preconditioner(SHIFT, SCALE, links=[[1, 0], [3, 0], [2, 1]], weights=[0.7, -0.4, 0.9]),
}


def sample(target, x0, sampler=ZIGZAG, events=20_000, **options):
    options = {"seed": 1, "progress": False, "engine": "compiled"} | options
    return pdmp.sample(target, x0, sampler=sampler, stop=pdmp.Stop(events=events), **options)


@pytest.fixture(scope="module")
def dugongs_oracle():
    return Oracle(DUGONGS.target.bind(DUGONGS.x0), "compiled")


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("rate", [pdmp.CanonicalRate(), pdmp.BounceRate(), pdmp.ExcessRate(0.3)], ids=str)
@pytest.mark.parametrize("dynamics", [pdmp.LinearDynamics(), pdmp.EllipticDynamics()], ids=str)
def test_the_enclosure_holds_each_rate_and_tightens_with_the_square(dynamics, rate, form, dugongs_oracle):
    rng = np.random.default_rng(1)
    state = pdmp.State(*rng.normal(size=(2, 4)))
    ray = Ray.build(dynamics, rate, dugongs_oracle, FORMS[form], state, rng)
    enclosure = ray.new_enclosure()
    rates = np.zeros(ray.size)
    widest = {}
    for horizon in (1e-9, 0.01, 0.1, 1.0):
        ray.enclose(horizon, enclosure)
        widest[horizon] = enclosure.radius.max()
        for t in np.linspace(0, horizon, 21):
            ray.signed(t, rates)
            assert np.all(np.abs(rates - enclosure.intercept - enclosure.slope * t) <= enclosure.radius)
    assert widest[0.01] < 0.02 * widest[0.1] < math.inf


def narrow_mixture(ratio):
    def potential(x):
        return -torch.logaddexp(Normal(0.0, 1.0).log_prob(x), Normal(1.0, 1 / ratio).log_prob(x)).sum()

    return potential


def weight_error(result, ratio):
    """How far the share of draws beside the narrow component is from the truth, in Monte Carlo errors."""
    is_near = (np.abs(result.draws["x"] - 1.0) < 5 / ratio).astype(float)
    truth = 0.5 * (stats.norm.cdf(1 + 5 / ratio) - stats.norm.cdf(1 - 5 / ratio)) + 0.5
    assert diagnostics.mcse_mean(is_near) < 0.02
    return abs(is_near.mean() - truth) / diagnostics.mcse_mean(is_near)


@pytest.mark.parametrize("ratio", [500, pytest.param(5000, marks=pytest.mark.slow)])
def test_a_narrow_component_gets_its_weight(ratio):
    result = sample(narrow_mixture(ratio), [0.0], events=800 * ratio)
    assert weight_error(result, ratio) < 4
    assert result.event_times == "proved"


@pytest.mark.slow
def test_the_adaptive_bound_gives_that_component_a_wrong_weight_and_points_to_the_proved_one():
    with pytest.warns(pdmp.PDMPWarning) as caught:
        result = sample(narrow_mixture(500), [0.0], pdmp.ZigZag(), events=3200 * 500)
    assert weight_error(result, 500) > 4
    assert result.event_times == "numerical"
    assert any("ProvedBound" in str(warning.message) for warning in caught)


@attrs.frozen
class Looking(pdmp.Flip):
    """Checks that the gradient that it is given is fresh."""

    def jump(self, state, event, rng):
        if abs(event.gradient[0] - state.position[0]) > 1e-9:
            raise ValueError("stale")
        state.velocity[event.coordinate] *= -1.0


def zigzag(bound=PROVED, kernel=None, rate=None):
    return pdmp.PDMPSimulator(
        pdmp.LinearDynamics(), rate or pdmp.CanonicalRate(), bound, kernel or pdmp.Flip()
    )


def python_path(simulator, target=normal, events=300, x0=(0.5, -0.3), **options):
    return simulator.run(target, x0, pdmp.Stop(events=events), seed=1, engine="python", **options)


def test_flips_need_no_gradient_unless_the_kernel_may_read_it():
    assert python_path(zigzag()).stats.proposals < 100
    assert python_path(zigzag(kernel=Looking())).stats.proposals == 300


def test_draws_are_right_when_some_flips_are_sure_and_some_are_not():
    result = sample(DUGONGS.target, DUGONGS.x0, events=30_000)
    assert result.stats.proposals / result.stats.events > 0.2
    assert errors(result.draws["x"], DUGONGS.mean, DUGONGS.sd) < 4


@attrs.frozen
class Loose(pdmp.BoundStrategy):
    """A researcher's own bound, with fixed windows. It is much looser on the first clock than on the rest."""

    asserted = True
    two_sided = True

    def init(self, ray):
        return ray.new_enclosure()

    def plan(self, ray, enclosure, envelope):
        ray.enclose(1.0, enclosure)
        enclosure.radius[0] += 1.0
        envelope.between(enclosure.intercept, enclosure.slope, enclosure.radius, 1.0)


def share_of_flips(path):
    """That of the first coordinate, which is a half on a standard normal."""
    return np.mean(np.diff(path.velocities[:, 0]) != 0)


@pytest.mark.parametrize("forgets_sure_levels", [False, True])
def test_clocks_are_chosen_rightly_above_the_lower_lines(forgets_sure_levels, monkeypatch):
    choose = Process._choose_clock

    def wrongly(self):
        self.envelope.level = self.ray.rng.random() * self.proposal.total
        self.envelope.drop_lower_lines()
        return choose(self)

    if forgets_sure_levels:
        monkeypatch.setattr(Process, "_choose_clock", wrongly)
    path = python_path(zigzag(Loose()), events=3000)
    assert path.event_times == "asserted"
    assert (abs(share_of_flips(path) - 0.5) < 4 * 0.5 / math.sqrt(3000)) != forgets_sure_levels


def test_a_trace_shows_the_events_that_needed_no_gradient():
    trace = python_path(zigzag(Loose()), events=50, trace=1000).trace
    assert trace.accepted.sum() == 50


def test_a_path_resumes_exactly(tmp_path):
    python_path(zigzag(), gallery.lt2().target, events=150).save(tmp_path / "path")
    resumed = python_path(zigzag(), gallery.lt2().target, resume=pdmp.load(tmp_path / "path"))
    assert np.array_equal(resumed.times, python_path(zigzag(), gallery.lt2().target).times)
    assert resumed.event_times == "proved"


@pytest.mark.slow
@pytest.mark.parametrize(
    "sampler",
    [
        ZIGZAG,
        pdmp.Boomerang(bound=PROVED),
        pdmp.ForwardEventChain(bound=PROVED),
        pdmp.StickyZigZag(1.0, bound=PROVED),
    ],
    ids=lambda sampler: sampler.name(),
)
def test_it_passes_the_kit(sampler):
    pdmp.testing.assert_correct(sampler, seed=1)


# Walls


def with_a_slit(x):
    """No mass within 0.001 of one, through a comparison that is flat everywhere else."""
    is_in_slit = torch.exp(-(((x - 1.0) / 1e-3) ** 2)) > math.exp(-1)
    return torch.where(is_in_slit, torch.inf, 0.5 * x**2).sum()


@pytest.mark.parametrize("bound", [PROVED, pdmp.AdaptiveBound()], ids=str)
def test_no_wall_is_stepped_over(bound):
    path = python_path(zigzag(bound), with_a_slit, events=60, x0=[0.0])
    assert (path.positions.max() < 1.0) == (bound is PROVED)


@pytest.mark.slow
@pytest.mark.parametrize("make", [pdmp.ZigZag, pdmp.Boomerang, pdmp.BouncyParticle])
def test_a_far_disc_with_a_jump_is_sampled(make):
    def potential(x):
        square = ((x - 1e4) ** 2).sum()
        return torch.where(square < 0.25, -math.log(3.0), 0.0) - Uniform(-1.0, 1.0).log_prob(square)

    result = sample(potential, [1e4, 1e4], make(bound=PROVED))
    is_inside = (((result.draws["x"] - 1e4) ** 2).sum(-1) < 0.25).astype(float)
    assert abs(is_inside.mean() - 0.5) < 4 * diagnostics.mcse_mean(is_inside)


# What it refuses


def test_a_black_box_is_refused_before_warm_up():
    calls = []
    target = pdmp.Target.from_gradient(lambda x: calls.append(1) or x)
    with pytest.raises(pdmp.CompositionError, match="black box"):
        sample(target, [0.0], engine="auto")
    assert len(calls) < 100
    with pytest.raises(pdmp.CompositionError, match="black box"):
        python_path(zigzag(), NORMAL)


def branching(x):
    return normal(x) if x[0] > 0 else normal(2 * x)


@pytest.mark.parametrize(
    ("potential", "operator"),
    [
        (branching, "__bool__"),
        (lambda x: torch.linalg.eigvalsh(x.exp().diag()).sum() + normal(x), "_linalg_eigh"),
    ],
)
def test_a_model_that_cannot_be_enclosed_is_refused_with_the_line(potential, operator):
    with pytest.raises(pdmp.CompositionError, match=rf"`{operator}` at .*test_proved.py:\d+"):
        sample(potential, [0.5, 0.3], engine="auto")


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: zigzag(rate=pdmp.SubsampledRate(pdmp.CanonicalRate())), "new batch"),
        (lambda: zigzag(rate=pdmp.ExcessRate(lambda x, v: 1.0)), "formula"),
        (lambda: pdmp.SpeedUpZigZag(bound=PROVED).build(), "only along"),
    ],
)
def test_parts_without_a_formula_are_refused(make, reason):
    with pytest.raises(pdmp.CompositionError, match=reason):
        make()


@attrs.frozen
class Flattened(pdmp.CanonicalRate):
    def estimate(self, memory, position, out):
        rows = memory.evaluate(position, out)
        out *= 0.5
        return rows


def test_a_rate_that_leaves_its_enclosure_raises_even_from_below():
    with pytest.raises(pdmp.BoundViolationError, match="proved"):
        python_path(zigzag(rate=Flattened()))


def test_it_goes_on_beside_a_pole_that_repels():
    path = python_path(zigzag(), lambda x: (x - 0.1 * x.log()).sum(), x0=[1.0])
    assert 0 < path.positions.min() < 0.01


def test_it_raises_at_a_pole_that_attracts():
    with pytest.raises(pdmp.TargetError, match="ProvedBound"):
        python_path(zigzag(), lambda x: ((x - 1).abs().sqrt() + x * x).sum(), x0=[0.5])


def test_it_raises_where_its_enclosure_is_useless(monkeypatch):
    monkeypatch.setattr(proved, "_MOST_IDLE_WINDOWS", 300)
    with pytest.raises(pdmp.TargetError, match="without an event"):
        python_path(zigzag(), lambda x: normal(x) + 1e9 * (x.exp() - (x / 2).exp() ** 2).sum())
