import attrs
import numpy as np
import pytest
import torch

import pdmp
from pdmp.density.oracle import Oracle
from pdmp.density.preconditioner import Preconditioner
from pdmp.engine.run import Run
from pdmp.inference.chain import Chain
from pdmp.inference.job import Job
from pdmp.samplers.default import DefaultSampler
from tests.helpers import NORMAL, errors, normal

HMC = pdmp.RandomizedHMC()
SKEWED = pdmp.Target(lambda x: torch.sum(torch.exp(x) - 2 * x))  # each is the log of a Gamma(2, 1)
SKEWED_MEAN, SKEWED_SD = 0.4227843, 0.8030779
FUNNEL = pdmp.Target(lambda x: x[0] ** 2 / 4.5 + 0.5 * (x[1:] ** 2).sum() * torch.exp(-x[0]) + x[0])


def fly(target, position, velocity, step, duration):
    """The state after one stretch, and the gradients that it took."""
    simulator = pdmp.RandomizedHMC(step, duration).build()
    start = pdmp.State(position, velocity, np.zeros(len(position) + 2))
    oracle = Oracle.bind(target, position, "python")
    ray = Run(
        simulator, oracle, Preconditioner.identity(len(position)), start, np.random.default_rng(0)
    ).process.ray
    end = start.copy()
    ray.dynamics.flow(start, duration, end)
    ray.collect()
    return end, ray.gradient_evaluations


def test_the_error_in_energy_is_of_second_order():
    x, v = np.array([0.3, -1.0, 0.8]), np.array([1.0, 0.5, -0.7])
    coarse, fine = (fly(SKEWED, x, v, step, 1.0)[0].extra[-2] for step in (0.1, 0.05))
    assert coarse / fine == pytest.approx(4.0, rel=0.05)


def test_a_stretch_can_be_retraced_although_its_steps_are_halved():
    rng = np.random.default_rng(1)
    distances = []
    for _ in range(5):
        x, v = np.array([-5.0, *rng.normal(0, 0.08, 2)]), rng.uniform(-1, 1, 3)
        there, gradients = fly(FUNNEL, x, v, 0.5, 1.5)
        back, _ = fly(FUNNEL, there.position, -there.velocity, 0.5, 1.5)
        assert gradients > 15  # three whole steps take seven
        np.testing.assert_allclose([back.position, -back.velocity], [x, v], atol=1e-7)
        assert back.extra[-2] == pytest.approx(-there.extra[-2], abs=1e-7)
        distances.append(np.abs(there.position - x).max())
    assert np.median(distances) > 0.1


@pytest.mark.parametrize("dimension", [1, 2, 30])
def test_it_draws_rightly_in_any_dimension(dimension):
    result = pdmp.sample(SKEWED, np.zeros(dimension), sampler=HMC, stop=pdmp.Stop(ess=8000), seed=1)
    assert errors(result.draws["x"], SKEWED_MEAN, SKEWED_SD) < 4
    assert result.warnings == ()


def test_a_step_far_too_long_for_a_funnels_neck_still_draws_it_rightly():
    sampler = pdmp.RandomizedHMC(step=1.5, duration=4.0)
    result = pdmp.sample(FUNNEL, np.zeros(3), sampler=sampler, stop=pdmp.Stop(ess=10_000), seed=1)
    assert errors(result.draws["x"][..., 0], 0.0, 1.5) < 4
    assert result.adaptation[0]["tuned"] == {"step": 1.5, "duration": 4.0}


def test_warm_up_finds_the_step_and_then_freezes_it():
    result = pdmp.sample(SKEWED, np.zeros(30), sampler=HMC, stop=pdmp.Stop(events=2000), seed=1)
    assert 0.7 < result.stats.events_by_kind[pdmp.REFRESH] / result.stats.events < 0.95
    tuned = attrs.evolve(HMC, **result.adaptation[0]["tuned"]).build()
    assert 0.3 < tuned.dynamics.step < 2
    assert not tuned.dynamics.adapts


def test_divergences_are_counted_and_reported():
    cliff = pdmp.Target(lambda x: normal(x) + 1e4 * torch.sigmoid(1e9 * (x[0] - 1.5)))
    with pytest.warns(pdmp.ConvergenceWarning, match="stretches diverged"):
        result = pdmp.sample(cliff, np.zeros(2), sampler=HMC, stop=pdmp.Stop(events=1000), seed=1)
    assert result.stats.events_by_kind[pdmp.DIVERGENCE] > 10
    assert result.draws["x"][..., 0].max() < 1.5


def test_a_black_box_is_refused_by_name_and_not_chosen():
    with pytest.raises(pdmp.CompositionError, match="needs the potential"):
        pdmp.sample(NORMAL, np.zeros(2), sampler=HMC, engine="python")
    assert not DefaultSampler().prepare(Oracle.bind(NORMAL, np.zeros(30))).sampler.hamiltonian


def test_the_flow_is_refused_without_its_test():
    with pytest.raises(pdmp.CompositionError, match="MetropolisTest"):
        attrs.evolve(pdmp.BouncyParticle().build(), dynamics=pdmp.IsokineticDynamics())


@pytest.mark.filterwarnings("ignore::pdmp.ConvergenceWarning")  # the runs are short
class TestAsTheDefault:
    @pytest.mark.parametrize(
        ("target", "dimension", "expected"),
        [
            (SKEWED, 30, "RandomizedHMC"),
            (SKEWED, 10, "ForwardEventChain"),
            (pdmp.Target(normal), 30, "Boomerang"),
        ],
    )
    def test_it_is_chosen_in_many_dimensions_unless_they_are_gaussian(self, target, dimension, expected):
        assert pdmp.sample(target, np.zeros(dimension), stop=pdmp.Stop(events=50), seed=1).sampler == expected

    @pytest.mark.parametrize(
        "stop", [pdmp.Stop(time=200), pdmp.Stop(gradients=500), pdmp.Stop(seconds=0.01), pdmp.Stop(ess=100)]
    )
    def test_every_stop_gives_draws_and_a_path(self, stop):
        result = pdmp.sample(SKEWED, np.zeros(30), stop=stop, chains=2, seed=1, keep_skeleton=True)
        assert result.complete
        assert result.draws["x"].mean() == pytest.approx(SKEWED_MEAN, abs=0.1)
        assert result.skeletons[0].mean().mean() == pytest.approx(SKEWED_MEAN, abs=0.1)
        assert result.plot_path() is not None

    @pytest.mark.slow
    def test_a_chain_that_is_saved_at_every_pause_takes_the_same_path(self):
        walk = pdmp.Target(lambda x: torch.sqrt(1 + x.diff() ** 2).sum() + 0.5 * x[0] ** 2)
        options = {"given_stop": None, "chains": 1, "draws": 20, "seed": 1, "keep_skeleton": False}
        job = Job(oracle=Oracle.bind(walk, np.zeros(60)), sampler=DefaultSampler(), **options).prepared()
        stop = pdmp.Stop(events=50)
        whole, paused = Chain(job, 0), Chain(job, 0)
        whole.advance(stop, None)
        stages = set()
        while not paused.advance(stop, None, pause=lambda: True):
            stages.add(paused.stage)
            record, paused = paused.to_record(), Chain(job, 0)
            paused.restore(record)
        assert stages == {"exploring", "calibrating", "settling", "sampling"}
        np.testing.assert_array_equal(paused.draws(20), whole.draws(20))


def test_it_keeps_within_walls_and_crosses_jumps():
    def steps(x):
        """Flat on the unit cube, but e^2 times lower where x[0] is over a half."""
        return torch.where(((x > 0) & (x < 1)).all(), torch.where(x[0] > 0.5, 2.0, 0.0), torch.inf)

    result = pdmp.sample(steps, np.full(5, 0.3), sampler=HMC, stop=pdmp.Stop(ess=4000), seed=1)
    x = result.draws["x"]
    share = 1 / (1 + np.exp(2))
    assert 0 < x.min() < x.max() < 1
    assert errors(x[..., 1:], 0.5, 12**-0.5) < 4
    assert errors(1.0 * (x[..., 0] > 0.5), share, np.sqrt(share * (1 - share))) < 4


def test_warm_up_settles_where_the_gradient_is_constant_between_kinks():
    result = pdmp.sample(lambda x: x.abs().sum(), np.full(50, 0.1), sampler=HMC, seed=1)
    assert max(chain["scale"].max() for chain in result.adaptation) < 3
    assert result.warmup_stats.gradient_evaluations < 200_000
    assert errors(result.draws["x"], 0.0, np.sqrt(2)) < 4


def test_an_unidentified_sum_is_named():
    with pytest.raises(pdmp.EscapeError, match=r"ridge in 'x\[0\]', 'x\[1\]'"):
        pdmp.sample(lambda x: normal(x[2:]) + normal(x[0] + x[1]), np.zeros(25), sampler=HMC, seed=1)
