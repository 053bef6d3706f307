"""Walls and jumps give the right draws, or an error that names the cause."""

import math
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import attrs
import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as D
from torch.distributions import constraints

import pdmp
from tests.helpers import errors, normal

STOP = pdmp.Stop(ess=2000)
LIMIT = 4.5  # Monte Carlo errors, for the largest of up to 120 gaps
CELLS = (np.arange(1200) + 0.5) / 100 - 6  # every step below lies between two cells, or runs obliquely
LEVELS = torch.tensor([0.0, 1.5, 0.5], dtype=torch.float64)
EDGES = torch.tensor([-0.5, 1.0], dtype=torch.float64)


def within(inside, potential=0.0):
    return torch.where(inside, potential, torch.inf)


def triangle(x):
    return within((x[0] > 0) & (x[1] > 0) & (x[0] + x[1] < 1))


def bowl(x):
    return 0.5 * (x[0] ** 2 + x[1] ** 2)


def radius(x):
    return (x[0] - 0.3) ** 2 + x[1] ** 2


def ledge(x):
    return within(x[0] > -1, bowl(x) + 1.5 * (x[0] + 2.003 * x[1] > 0.5))


# Each works on a grid as it does on a point.
PLANAR = {
    "triangle": triangle,
    "box": lambda x: within((x[0].abs() < 1) & (x[1].abs() < 1)),
    "annulus": lambda x: within((radius(x) > 0.05) & (radius(x) < 4), 0.5 * x[0]),
    "square hole": lambda x: within(torch.maximum((x[0] - 1).abs(), x[1].abs()) > 0.6, bowl(x)),
    "union": lambda x: within((radius(x) < 1) | ((x[0] - 1.8) ** 2 + x[1] ** 2 < 1)),
    "thin ridge": lambda x: bowl(x) - 4.0 * ((x[0] - 1).abs() < 0.01),
    "ledge": ledge,
    "sign and floor": lambda x: bowl(x) + 0.5 * x[0].sign() + 0.3 * (2 * x[1]).floor(),
    "argmax": lambda x: bowl(x) + LEVELS[torch.stack([x[0], 1.003 * x[1], 0 * x[0]]).argmax(0)],
    "searchsorted": lambda x: bowl(x) + LEVELS[torch.searchsorted(EDGES, x[0].contiguous())],
}


def planar_error(potential, sampler=None, on_grid=None, stop=STOP, **options):
    grid = np.stack(np.meshgrid(CELLS, CELLS))
    weights = np.exp(-(on_grid or potential)(torch.tensor(grid)).double().numpy())
    if potential is triangle:  # the grid would cut its slanted edge in half
        mean, sd = 1 / 3, 18**-0.5
    else:
        mean = (grid * weights).sum(axis=(1, 2)) / weights.sum()
        sd = np.sqrt((grid**2 * weights).sum(axis=(1, 2)) / weights.sum() - mean**2)
    result = pdmp.sample(potential, [0.02, 0.3], sampler=sampler, stop=stop, seed=1, **options)
    draws = result.draws["x"]
    assert (on_grid or potential)(torch.tensor(draws.reshape(-1, 2).T)).isfinite().all()
    return errors(draws, mean, sd)


@pytest.mark.parametrize("sampler", [pdmp.ForwardEventChain(), pdmp.ZigZag()], ids=["chain", "zigzag"])
@pytest.mark.parametrize("name", PLANAR)
def test_each_kind_of_surface_is_sampled(name, sampler):
    assert planar_error(PLANAR[name], sampler, engine="compiled") < LIMIT


@pytest.mark.slow
@pytest.mark.parametrize(
    "sampler",
    [
        pdmp.BouncyParticle(),
        pdmp.Boomerang(),
        pdmp.CoordinateSampler(),
        pdmp.SpeedUpZigZag(),
        pdmp.AutomaticZigZag(),
    ],
    ids=lambda sampler: sampler.name(),
)
def test_each_sampler_crosses_and_bounces(sampler):
    for name in ("ledge", "annulus"):
        assert planar_error(PLANAR[name], sampler, stop=pdmp.Stop(ess=20_000), engine="compiled") < LIMIT


@attrs.frozen
class AlwaysPass(pdmp.EventKernel):
    """Wrong: it ignores the height of a finite jump."""

    def jump(self, state, event, rng):
        event.passes = event.rise < math.inf
        if not event.passes:
            for i in range(len(state.velocity)):
                state.velocity[i] *= -1.0


@pytest.mark.slow
def test_a_wrong_boundary_kernel_is_used_and_rejected():
    zigzag = pdmp.ZigZag().build()
    wrong = attrs.evolve(zigzag, kernel=pdmp.WithBoundary(zigzag.kernel, AlwaysPass()))
    assert planar_error(ledge, pdmp.Preconditioned(wrong), engine="compiled") > 2 * LIMIT


@pytest.mark.slow
def test_a_python_branch_is_a_jump():
    def potential(x):
        if x[0] < -1:
            return math.inf
        return normal(x) + 1.5 if x[0] > 0.5 else normal(x)

    path = pdmp.ZigZag().build().run(potential, [0.0], pdmp.Stop(events=600), seed=1, engine="python")
    draws = path.discretize(2000)
    weights = np.exp(-(CELLS**2) / 2 - 1.5 * (CELLS > 0.5)) * (CELLS > -1)
    mean = np.average(CELLS, weights=weights)
    assert draws.min() > -1
    assert errors(draws[None], mean, np.average((CELLS - mean) ** 2, weights=weights) ** 0.5) < LIMIT


@pytest.mark.parametrize("sampler", [None, pdmp.ZigZag()], ids=["default", "zigzag"])
def test_a_thin_oblique_slab(sampler):
    def slab(x):
        return within((x[0] - x[1]).abs() < 1e-4, normal(x))

    draws = pdmp.sample(slab, [0.0, 0.0], sampler=sampler, stop=STOP, seed=1).draws["x"]
    assert errors(draws, 0.0, 0.5**0.5) < LIMIT
    assert errors(draws[..., 0] - draws[..., 1], 0.0, 1e-4 / 3**0.5) < LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [pdmp.ForwardEventChain(), pdmp.ZigZag()], ids=["chain", "zigzag"])
def test_sixty_dimensions(sampler):
    d = 60
    options = {"sampler": sampler, "stop": pdmp.Stop(events=400_000), "seed": 1, "chains": 2}
    simplex = pdmp.sample(lambda x: within((x > 0).all() & (x.sum() < 1)), np.full(d, 0.01), **options)
    assert errors(simplex.draws["x"], stats.beta(1, d).mean(), stats.beta(1, d).std()) < LIMIT
    orthant = pdmp.sample(lambda x: -D.HalfNormal(1.0).log_prob(x).sum(), np.zeros(d), **options)
    assert errors(orthant.draws["x"], stats.halfnorm.mean(), stats.halfnorm.std()) < LIMIT


@pytest.mark.slow
def test_many_change_points():
    times = torch.arange(30.0, dtype=torch.float64)
    # With no noise each posterior has one mode. A remote one would take a far longer run to weigh.
    counts = torch.where(times < torch.arange(8.0, 20.0)[:, None], 4.0, 1.0).double()

    def log_likelihood(when):
        return D.Poisson(torch.where(times < when[..., None], 3.0, 1.5)).log_prob(counts).sum(-1)

    target = pdmp.Target.from_log_density(
        lambda when: (log_likelihood(when) + D.Uniform(0.0, 29.0).log_prob(when)).sum()
    )
    draws = pdmp.sample(target, np.full(12, 15.5), stop=pdmp.Stop(ess=1000), seed=1).draws["x"]
    centres = times[:-1, None] + 0.5
    weights = log_likelihood(centres).softmax(0)
    mean = (weights * centres).sum(0)
    sd = ((weights * (centres - mean) ** 2).sum(0) + 1 / 12).sqrt()
    assert errors(draws, mean.numpy(), sd.numpy()) < LIMIT


def test_a_wall_beside_a_support_and_on_rows():
    y = np.random.default_rng(0).uniform(0, 3, 12)
    target = pdmp.DataTarget(
        lambda p, y: -D.Uniform(0.0, p["top"]).log_prob(y), (y,), support={"top": constraints.positive}
    )
    draws = pdmp.sample(target, {"top": 5.0}, sampler=pdmp.ZigZag(), stop=STOP, seed=1).draws["top"]
    assert draws.min() > y.max()
    assert errors(np.log(draws / y.max()), 1 / 11, 1 / 11) < LIMIT
    with pytest.raises(pdmp.CompositionError, match=r"walls or jumps.*subsampled"):
        pdmp.sample(
            target, {"top": 5.0}, sampler=pdmp.SubsampledZigZag(rate=pdmp.SubsampledRate(batch_size=2))
        )


@pytest.mark.slow
def test_a_sticky_sampler_sticks_at_a_kink_and_refuses_a_jump_there():
    def run(potential):
        sticky = pdmp.StickyZigZag(1.0).build()
        return sticky.run(potential, [0.5], pdmp.Stop(events=20_000), seed=1, engine="compiled")

    draws = run(lambda x: within(x[0].abs() < 1, torch.where(x[0] > 0, x[0], -x[0]))).discretize(20_000)
    share = 1 / (1 + 2 * (1 - math.exp(-1)))
    assert errors((draws[None] == 0) * 1.0, share, math.sqrt(share * (1 - share))) < LIMIT
    with pytest.raises(pdmp.CompositionError, match="exactly at zero"):
        run(lambda x: normal(x) + (x[0] > 0))


def test_a_run_with_walls_resumes_exactly(tmp_path):
    options = {"sampler": pdmp.ZigZag(), "seed": 1, "chains": 2}
    whole = pdmp.sample(ledge, [0.0, 0.0], stop=pdmp.Stop(events=6000), **options)
    for time in (pdmp.Stop(events=6000, gradients=12_001), pdmp.Stop(events=6000)):
        resumed = pdmp.sample(ledge, [0.0, 0.0], stop=time, checkpoint=tmp_path / "run", **options)
    np.testing.assert_array_equal(resumed.draws["x"], whole.draws["x"])
    assert whole.stats.events_by_kind[pdmp.BOUNDARY] > 0


@pytest.mark.slow
def test_a_run_with_walls_goes_to_a_process_pool():
    options = {"sampler": pdmp.ZigZag(), "seed": 1, "chains": 2, "stop": pdmp.Stop(events=6000)}

    def onset(x):
        return (x**2 - D.Exponential(1.0).log_prob(1 - x)).sum()

    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        far = pdmp.sample(onset, [0.0], executor=pool, **options)
    np.testing.assert_array_equal(far.draws["x"], pdmp.sample(onset, [0.0], **options).draws["x"])


@attrs.frozen
class WithMomentum(pdmp.SignVelocities):
    def extra_size(self, dimension):
        return dimension


def test_extra_state_needs_its_own_boundary_kernel():
    simulator = attrs.evolve(pdmp.ZigZag().build(), kernel=pdmp.Flip(WithMomentum()))
    with pytest.raises(pdmp.CompositionError, match=r"extra state.*WithBoundary"):
        simulator.run(triangle, [0.2, 0.2], pdmp.Stop(events=10), engine="python")


@pytest.mark.parametrize(
    ("potential", "message"),
    [
        (lambda x: within(x[0].abs() < 1, 0 * x[1]), "improper"),
        (lambda x: within(x[0] > 0, x[1] ** 2), "improper"),
        (lambda x: -D.Gamma(0.1, 1.0).log_prob(x).sum(), "infinity at a wall"),
        (lambda x: (x[0] + x[1]) ** 2 / 2, "improper"),
        (lambda x: -torch.exp(-normal(x)), "take its log"),
    ],
)
def test_what_cannot_be_sampled_is_named(potential, message):
    with pytest.raises(pdmp.TargetError, match=message):
        pdmp.sample(potential, [0.5, 0.5], sampler=pdmp.ZigZag(), seed=1)


def test_steps_alone_may_confine_the_particle():
    draws = pdmp.sample(lambda x: x.abs().floor().sum(), [0.5], sampler=pdmp.ZigZag(), stop=STOP, seed=1)
    steps = stats.geom(1 - math.exp(-1), loc=-1)
    assert errors(np.abs(draws.draws["x"]), steps.mean() + 0.5, math.sqrt(steps.var() + 1 / 12)) < LIMIT
