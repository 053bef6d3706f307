import pickle

import attrs
import numpy as np
import pytest
import torch
from torch.distributions import Normal, constraints

import pdmp
from benchmarks.tall import differences, full_data
from examples.tall_data import flights, logistic_rows
from pdmp import diagnostics, gallery
from pdmp.samplers.subsampled import subsampling_setup
from tests.tall_problems import logistic_data, oracle_of, path_error, two_groups, worst_error

SUBSAMPLED = pdmp.SubsampledZigZag()


def sample(target, x0, sampler=SUBSAMPLED, **options):
    return pdmp.sample(target, x0, sampler=sampler, **{"chains": 2, "seed": 1, "progress": False, **options})


@pytest.mark.slow
@pytest.mark.parametrize("successes", [2, 9])
def test_a_rare_group_has_its_exact_mean_and_sd(successes):
    target, mean, sd = two_groups(60_000, 32, successes)
    result = sample(target, np.zeros(2), stop=pdmp.Stop(events=100_000), engine="compiled")
    assert worst_error(result.draws["x"], mean, sd) < 4
    assert result.stats.row_gradients / diagnostics.worst(result.draws).ess < 2200
    assert result.warmup_stats.row_gradients < 100 * 60_000
    # The Gaussian approximation, which is what a sampler blind to the rare rows would draw, is rejected.
    laplace = SUBSAMPLED.prepare(oracle_of(target, mean)).bulk
    assert worst_error(result.draws["x"], laplace.shift, laplace.scale) > 8


def test_a_bare_run_needs_no_whitening():
    target, mean, sd = two_groups(10_000, 32, 4)
    assert path_error(SUBSAMPLED.build(), target, mean, sd, 200_000) < 4


def weibull_agreement(rows, sampler, events, full_events):
    return disagreement(gallery.weibull(rows).target, 4, sampler, events, full_events)


def disagreement(target, dimension, sampler, events, full_events):
    """The largest difference from a full-data run of a mean or an sd, in Monte Carlo standard errors."""
    ours = sample(target, np.zeros(dimension), sampler, stop=pdmp.Stop(events=events))
    found = differences(ours, full_data(target, dimension, full_events))
    return max(np.abs(z).max() for _, _, z in found.values())


def test_weibull_agrees_with_the_full_data():
    assert weibull_agreement(22_000, SUBSAMPLED, 50_000, 10_000) < 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "sampler", "events", "full_events"),
    [(2_198_061, SUBSAMPLED, 100_000, 2000), (22_000, pdmp.SubsampledZigZag.from_paper(), 15_000, 20_000)],
)
def test_weibull_agrees_at_length(rows, sampler, events, full_events):
    assert weibull_agreement(rows, sampler, events, full_events) < 4


@pytest.mark.slow
def test_flights_agree_with_the_full_data():
    assert disagreement(flights(), 5, SUBSAMPLED, 100_000, 10_000) < 4


@pytest.mark.slow
def test_the_papers_sampler_tunes_its_horizon_and_is_right():
    target, mean, sd = two_groups(300, 200, 80)
    sampler = pdmp.SubsampledZigZag.from_paper(sample_size=100)
    assert sampler.rate == pdmp.SubsampledRate(batch_size=20, control_variate=1)
    result = sample(target, np.zeros(2), sampler, stop=pdmp.Stop(events=5000))
    assert worst_error(result.draws["x"], mean, sd) < 4
    assert "chosen" in str(sampler.build().run(target, mean, pdmp.Stop(events=5), seed=1).tuning)


@pytest.mark.parametrize("sampler", [SUBSAMPLED, pdmp.SubsampledZigZag.from_paper(5, 20, t_max=0.2)])
def test_both_engines_give_one_path(sampler):
    target, mean, _ = two_groups(300, 32, 9)
    first, second = (
        sampler.build().run(target, mean, pdmp.Stop(events=8), seed=1, engine=engine)
        for engine in ("compiled", "python")
    )
    np.testing.assert_allclose(first.positions, second.positions, atol=1e-5)
    # Not the gradients: on a flat rate, rounding decides how many steps Brent's search takes.
    assert first.stats.proposals == second.stats.proposals


@pytest.mark.filterwarnings("ignore::pdmp.ConvergenceWarning")
@pytest.mark.parametrize("sampler", [SUBSAMPLED, pdmp.SubsampledZigZag.from_paper(20, 50)])
def test_a_resumed_run_is_exact(sampler, tmp_path):
    target, mean, _ = two_groups(3000, 500, 90)
    sample(target, mean, sampler, stop=pdmp.Stop(events=200), checkpoint=tmp_path / "run")
    resumed = sample(target, mean, sampler, stop=pdmp.Stop(events=500), checkpoint=tmp_path / "run")
    straight = sample(target, mean, sampler, stop=pdmp.Stop(events=500))
    np.testing.assert_array_equal(resumed.draws["x"], straight.draws["x"])
    assert resumed.stats == straight.stats


def test_set_up_travels_and_is_not_repeated():
    target, mean, _ = two_groups(3000, 32, 9)
    first = oracle_of(target, mean)
    SUBSAMPLED.prepare(first)
    second = pickle.loads(pickle.dumps(first))
    assert SUBSAMPLED.prepare(second).sampler is SUBSAMPLED
    assert second.setup.stats.row_gradients == 0


def funnel():
    rng = np.random.default_rng(0)
    target = pdmp.DataTarget(
        lambda p, group, y: 0.5 * (y - p["effect"][group]) ** 2,
        (np.arange(12_000) % 4, np.repeat(rng.standard_normal(3000), 4)),
        prior=lambda p: p["tau"] - Normal(p["mu"], p["tau"]).log_prob(p["effect"]).sum(),
        support={"tau": constraints.positive},
    )
    return target, {"effect": np.zeros(4), "mu": 0.0, "tau": 1.0}


def heavy_tailed_prior():
    y = np.random.default_rng(0).standard_normal(12_000)
    return pdmp.DataTarget(
        lambda x, y: 0.5 * (y - x[0]) ** 2, y, lambda x: 0.6 * torch.log1p(x[1] ** 4) + x[1] ** 2 / 1e4
    ), np.ones(2)


def mixture():
    y = np.random.default_rng(0).standard_normal(12_000) + np.tile([-2.0, 2.0], 6000)
    target = pdmp.DataTarget(lambda m, y: -torch.logaddexp(-0.5 * (y - m[0]) ** 2, -0.5 * (y - m[1]) ** 2), y)
    return target, np.zeros(2)


def few_rows():
    return two_groups(300, 32, 9)[:2]


@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        (few_rows, "too few"),
        (funnel, "did not settle"),
        (mixture, "several modes"),
        (heavy_tailed_prior, "far from Gaussian"),
    ],
)
def test_where_it_cannot_pay_it_says_so_and_the_default_is_silent(problem, reason):
    oracle = oracle_of(*problem())
    setup = SUBSAMPLED.prepare(oracle)
    assert setup.sampler == pdmp.ZigZag() and reason in setup.notices[0]
    default = subsampling_setup(oracle, pdmp.Boomerang())
    if reason == "several modes":  # the chains then start in each
        assert (default.sampler, default.notices, len(default.other_bulks)) == (pdmp.Boomerang(), (), 1)
    else:
        assert default is None


def test_the_notice_reaches_the_user():
    target, mean, sd = two_groups(300, 32, 9)
    with pytest.warns(pdmp.FallbackWarning, match="Subsampling cannot pay"):
        result = sample(target, mean, stop=pdmp.Stop(ess=2000))
    assert result.sampler == "ZigZag" and worst_error(result.draws["x"], mean, sd) < 4


def test_the_default_keeps_the_laplace_approximation_if_batches_would_not_pay():
    # The ripples cancel in the sum, which is Gaussian, but in no batch.
    signs = np.tile([-1.0, 1.0], 5000)
    target = pdmp.DataTarget(lambda x, sign: 0.5 * x[0] ** 2 + sign * torch.cos(100 * x[0]), signs)
    oracle = oracle_of(target, [0.5])
    setup = subsampling_setup(oracle, fallback := pdmp.Boomerang())
    assert setup.sampler is fallback and not setup.notices
    np.testing.assert_allclose(setup.preconditioner.scale, 0.01)
    assert "influential" in SUBSAMPLED.prepare(oracle).notices[0]


def test_the_default_subsamples_tall_data_only():
    assert subsampling_setup(oracle_of(gallery.iso_g2().target, np.zeros(2)), pdmp.ZigZag()) is None
    assert sample(gallery.weibull(22_000).target, np.zeros(4), None).sampler == "SubsampledZigZag"


@pytest.mark.parametrize("sampler", [SUBSAMPLED, pdmp.SubsampledZigZag.from_paper()])
@pytest.mark.parametrize("rows", [200, 12_000])
def test_separated_data_are_refused(sampler, rows):
    covariates, _, beta = logistic_data(rows, 3)
    target = pdmp.DataTarget(logistic_rows, (covariates, covariates @ beta > 0))
    with pytest.raises(pdmp.TargetError, match="no finite mode"):
        sample(target, np.zeros(3), sampler, engine="python")
    with pytest.raises(pdmp.TargetError, match="no finite mode"):
        sampler.build().run(target, np.zeros(3), pdmp.Stop(events=1), engine="python")


def test_bad_input():
    with pytest.raises(pdmp.InputError, match="only 332 rows"):
        sample(*few_rows(), pdmp.SubsampledZigZag.from_paper(batch_size=333), engine="python")
    with pytest.raises(pdmp.CompositionError, match="DataTarget"):
        sample(gallery.iso_g2().target, np.zeros(2), engine="python")
    with pytest.raises(pdmp.CompositionError, match="SubsampledRate"):
        attrs.evolve(SUBSAMPLED, rate=pdmp.CanonicalRate())
