import numpy as np
import pytest
import torch
from torch.distributions import Exponential, Normal, constraints

import pdmp
from pdmp import diagnostics
from tests.helpers import errors, normal

SKEWED_MEAN, SKEWED_SD = 0.4227843, 0.8030779


def skewed(x):
    """Each coordinate is the log of a Gamma(2, 1)."""
    return torch.sum(torch.exp(x) - 2 * x)


def test_later_chains_take_the_first_ones_coordinates_for_a_small_share_of_its_work():
    one, four = (pdmp.sample(skewed, np.zeros(30), chains=chains, seed=1) for chains in (1, 4))
    assert all(np.array_equal(chain["scale"], one.adaptation[0]["scale"]) for chain in four.adaptation)
    assert four.warmup_stats.gradient_evaluations < 2 * one.warmup_stats.gradient_evaluations
    assert errors(four.draws["x"], SKEWED_MEAN, SKEWED_SD) < 4


def test_a_chain_in_another_mode_learns_its_own_coordinates():
    def two_widths(x):
        return -torch.logaddexp(-0.5 * x[0] ** 2, -0.5 * ((x[0] - 50) / 0.01) ** 2 + np.log(100))

    with pytest.warns(pdmp.ConvergenceWarning):
        result = pdmp.sample(two_widths, starts=[[0.0], [50.0]], chains=2, seed=1)
    assert [chain["scale"][0] for chain in result.adaptation] == pytest.approx([1.0, 0.01], rel=0.05)


def test_a_seed_fixes_the_draws_on_any_number_of_cores():
    first, second = (pdmp.sample(skewed, np.zeros(30), cores=cores, seed=1) for cores in (1, 3))
    np.testing.assert_array_equal(first.draws["x"], second.draws["x"])
    with pytest.raises(pdmp.InputError, match="cores"):
        pdmp.sample(skewed, np.zeros(3), cores=0)


def test_a_limit_cuts_warm_up_short_and_says_so():
    with pytest.warns(pdmp.ConvergenceWarning, match="cut short"):
        result = pdmp.sample(skewed, np.zeros(30), warmup=pdmp.Stop(gradients=600), chains=1, seed=1)
    assert result.warmup_stats.gradient_evaluations < 900
    assert pdmp.sample(skewed, np.zeros(30), warmup=pdmp.Stop(seconds=100), seed=1).warnings == ()
    with pytest.raises(pdmp.InputError, match="warmup= takes limits"):
        pdmp.sample(skewed, np.zeros(3), warmup=pdmp.Stop(ess=100))


@pytest.mark.filterwarnings("ignore:R-hat is .* for 'slow'")  # which is still reported
def test_only_the_named_parameters_hold_up_the_stop():
    def potential(p):
        return normal(p["easy"]) + 3 * (p["slow"] ** 2 - 1) ** 2

    def run(names):
        stop = pdmp.Stop(ess=2000, names=names)
        return pdmp.sample(potential, {"easy": [0.0, 0.0], "slow": 1.0}, stop=stop, seed=1)

    few, every = run(["easy[1]"]), run(None)
    assert diagnostics.worst({"x": few.draws["easy"][..., 1]}).ess >= 2000
    assert few.stats.events < every.stats.events / 2
    with pytest.raises(pdmp.InputError, match="Nothing is named 'hard'"):
        run(["hard"])


@pytest.mark.parametrize("seed", range(4))
def test_a_stop_on_ess_waits_for_r_hat(seed):
    result = pdmp.sample(skewed, np.zeros(30), stop=pdmp.Stop(ess=400), seed=seed)
    assert diagnostics.r_hat(result.draws["x"]).max() < 1.01


def test_one_strong_direction_among_many_is_found():
    def potential(x):
        return ((x**2).sum() - 0.9 / 900.1 * x.sum() ** 2) / 0.2

    result = pdmp.sample(potential, np.zeros(1000), stop=pdmp.Stop(ess=1000, gradients=20_000), seed=1)
    assert result.adaptation[0]["preconditioner"] == "low-rank"
    assert errors(result.draws["x"].mean(axis=-1), 0.0, 0.9001**0.5) < 4


def test_the_start_fits_the_data_before_the_noise_may_grow():
    rng = np.random.default_rng(0)
    x = rng.normal(size=40)

    def log_density(p, x, y):
        prior = Exponential(8.0).log_prob(p["w"]) + Exponential(1.0).log_prob(p["s"])
        return prior + Normal(p["w"] * x, p["s"]).log_prob(y).sum()

    support = dict.fromkeys("ws", constraints.positive)
    target = pdmp.Target.from_log_density(log_density, (x, rng.normal(20 * x, 0.1)), support)
    assert pdmp.sample(target, {"w": 1, "s": 1}, chains=1, seed=1).draws["w"].mean() == pytest.approx(
        20, abs=0.1
    )


class TestSurfaces:
    def test_one_wall_leaves_the_default_its_sampler(self):
        def walled(x):
            return torch.where(x[0] > 0, normal(x[0]) + skewed(x[1:]), torch.inf)

        result = pdmp.sample(walled, np.full(40, 0.1), seed=1)
        assert result.sampler == "RandomizedHMC"
        assert errors(result.draws["x"][..., 0], (2 / np.pi) ** 0.5, (1 - 2 / np.pi) ** 0.5) < 4

    @pytest.mark.slow
    def test_many_walls_turn_it_to_reflection(self):
        result = pdmp.sample(lambda x: torch.where((x > 0).all(), normal(x), torch.inf), np.ones(30), seed=1)
        assert result.sampler != "RandomizedHMC"
        assert errors(result.draws["x"], (2 / np.pi) ** 0.5, (1 - 2 / np.pi) ** 0.5) < 4

    @pytest.mark.parametrize("dimension", [8, 60])
    def test_surfaces_with_no_jump_cost_little(self, dimension):
        plain, spelt = (
            pdmp.sample(potential, np.full(dimension, 0.1), seed=1)
            for potential in (normal, lambda x: normal(x.sign() * x.abs()))
        )
        work = [r.stats.gradient_evaluations + r.warmup_stats.gradient_evaluations for r in (plain, spelt)]
        assert work[1] < 3 * work[0]
        assert errors(spelt.draws["x"], 0.0, 1.0) < 4

    def test_a_jump_does_not_shrink_the_step_to_nothing(self):
        result = pdmp.sample(lambda x: normal(x) + 1.0 * (x[0] > 0), np.full(30, 0.1), seed=1)
        assert result.adaptation[0]["tuned"]["step"] > 0.2
        share = 1 / (1 + np.e)
        assert errors(1.0 * (result.draws["x"][..., 0] > 0), share, np.sqrt(share * (1 - share))) < 4
