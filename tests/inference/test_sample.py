import warnings

import attrs
import numpy as np
import pytest
import torch
from torch.distributions import Dirichlet, Gamma, Normal, constraints

import pdmp
from pdmp import diagnostics, gallery
from pdmp.inference import chains
from tests.helpers import NORMAL, errors, normal


def test_defaults_give_right_draws_with_an_ess_of_a_thousand():
    problem = gallery.dugongs()
    result = pdmp.sample(problem.target, np.zeros(4), seed=1)
    worst = diagnostics.worst(result.draws)
    assert (result.engine, result.complete, result.warnings, len(result.draws["x"])) == (
        "compiled",
        True,
        (),
        4,
    )
    assert worst.ess >= 1000
    assert worst.r_hat < 1.01
    assert errors(result.draws["x"], problem.mean, problem.sd) < 4
    assert errors(result.draws["x"], problem.mean, 1.2 * problem.sd) > 4


def test_named_and_constrained_parameters_under_no_grad():
    def log_density(p):
        return Gamma(3.0, 2.0).log_prob(p["scale"]) + Dirichlet(torch.tensor([1.0, 2.0, 3.0])).log_prob(
            p["w"]
        )

    target = pdmp.Target.from_log_density(
        log_density, support={"scale": constraints.positive, "w": constraints.simplex}
    )
    before = torch.get_default_dtype(), torch.get_num_threads(), torch.get_rng_state()
    with torch.no_grad():
        draws = pdmp.sample(target, {"scale": 1, "w": [0.2, 0.3, 0.5]}, seed=1).draws
    assert (torch.get_default_dtype(), torch.get_num_threads()) == before[:2]
    assert torch.equal(torch.get_rng_state(), before[2])
    share = np.arange(1, 4) / 6
    assert errors(draws["scale"], 1.5, np.sqrt(3) / 2) < 4
    assert errors(draws["w"], share, np.sqrt(share * (1 - share) / 7)) < 4


@pytest.mark.parametrize("sampler", [None, pdmp.ZigZag()], ids=["default", "ZigZag"])
@pytest.mark.parametrize("black_box", [False, True])
def test_wild_scales_and_correlations_cost_only_warm_up(sampler, black_box):
    sd, mean = np.array([1e-6, 1e6, 1.0, 1e3]), np.array([1e-3, -3e7, 50.0, 0.0])
    correlation = np.eye(4)
    correlation[0, 1] = correlation[1, 0] = correlation[2, 3] = correlation[3, 2] = 0.99999
    whiten = np.linalg.inv(np.linalg.cholesky(correlation)) / sd
    if black_box:
        target = pdmp.Target.from_gradient(lambda x: whiten.T @ (whiten @ (x - mean)))
    else:
        target = pdmp.Target(lambda x, whiten, mean: normal(whiten @ (x - mean)), args=(whiten, mean))
    result = pdmp.sample(target, np.zeros(4), sampler=sampler, seed=1)
    assert errors(result.draws["x"], mean, sd) < 4
    assert result.stats.gradient_evaluations < 30_000


@pytest.mark.parametrize("seed", range(3))
def test_a_regression_on_raw_scales_is_reached_from_zeros(seed):
    rng = np.random.default_rng(0)
    height = rng.normal(67, 3, 1000)
    design, y = np.stack([np.ones(1000), height], axis=1), rng.normal(400 * height - 1e4, 18_000)
    target = pdmp.Target.from_log_density(
        lambda p, design, y: Normal(design @ p["beta"], p["sigma"]).log_prob(y).sum(),
        args=(design, y),
        support={"sigma": constraints.positive},
    )
    result = pdmp.sample(target, {"beta": [0, 0], "sigma": 1}, seed=seed)
    beta, (squares,), *_ = np.linalg.lstsq(design, y)
    # With flat priors, beta is Student t with n - 3 degrees of freedom.
    assert (
        errors(result.draws["beta"], beta, np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * squares / 995))
        < 4
    )
    assert (result.warmup_stats + result.stats).gradient_evaluations < 60_000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "x0"),
    [(gallery.lt2(), [1e3, -1e3]), (gallery.ht2(), [1e3, 30]), (gallery.dugongs(), [20, -20, 20, -20])],
    ids=["LT2", "HT2", "dugongs"],
)
def test_chains_reach_the_bulk_from_far_in_the_tails(problem, x0):
    below = 1.0 * (pdmp.sample(problem.target, x0, seed=1).draws["x"] < problem.mean)
    assert np.abs(below.mean(axis=1) - 0.5).max() < 0.2


@pytest.mark.parametrize(
    ("problem", "choice"),
    [
        (gallery.logistic25(), "Boomerang"),
        (gallery.banana50(), "RandomizedHMC"),
        (gallery.dugongs(), "ForwardEventChain"),
        (gallery.ht2(), "SpeedUpZigZag"),
    ],
    ids=lambda value: getattr(value, "name", value),
)
def test_the_default_sampler_follows_the_shape_of_the_target(problem, choice):
    assert pdmp.sample(problem.target, problem.x0, seed=1).sampler == choice


def test_a_seed_fixes_the_draws_on_any_number_of_cores(monkeypatch):
    first = pdmp.sample(normal, [0.0, 0.0], seed=7).draws["x"]
    monkeypatch.setattr(chains, "cores", lambda: 1)
    np.testing.assert_array_equal(pdmp.sample(normal, [0.0, 0.0], seed=7).draws["x"], first)
    assert len({chain[0, 0] for chain in first}) == 4
    assert pdmp.sample(normal, [0.0, 0.0], seed=8).draws["x"][0, 0, 0] != first[0, 0, 0]


def test_changed_data_change_the_answer():
    y = torch.zeros(100)

    def potential(x):
        return normal(y - x)

    for centre in (0.0, 5.0):
        y.fill_(centre)
        assert errors(pdmp.sample(potential, [0.0], seed=1).draws["x"], centre, 0.1) < 4


def test_the_draws_keep_most_of_the_ess_that_was_paid_for():
    result = pdmp.sample(
        normal, [0, 0], sampler=pdmp.ZigZag(), stop=pdmp.Stop(events=50_000), seed=1, keep_skeleton=True
    )
    paid = sum(path.ess(1000) for path in result.skeletons)
    assert np.all(diagnostics.ess_bulk(result.draws["x"]) > 0.7 * paid)


def test_draws_lie_on_the_kept_skeleton_in_the_targets_coordinates():
    problem = gallery.cor_g2()
    result = pdmp.sample(problem.target, problem.x0, stop=pdmp.Stop(time=3000), seed=1, keep_skeleton=True)
    for draws, path in zip(result.draws["x"], result.skeletons):
        assert path.times[-1] == 3000
        np.testing.assert_allclose(path.mean(), draws.mean(axis=0), atol=0.02)
        np.testing.assert_allclose(path.cov(), np.cov(draws.T), atol=0.03)


@pytest.mark.parametrize("draws", [300, 1000, 20_000])
def test_the_number_of_draws_is_the_one_asked_for(draws):
    result = pdmp.sample(normal, [0.0, 0.0], draws=draws, chains=3, seed=1)
    assert result.draws["x"].shape == (3, draws, 2)
    assert len(np.unique(result.draws["x"][..., 0])) > 0.1 * 3 * draws
    assert diagnostics.worst(result.draws).ess >= (1000 if draws > 300 else 600)


def test_separate_modes_end_in_warnings_at_the_cap():
    def two_modes(x):
        return -torch.logaddexp(-normal(x - 8), -normal(x + 8))

    with pytest.warns(pdmp.ConvergenceWarning) as caught:
        result = pdmp.sample(two_modes, [0.0], stop=pdmp.Stop(ess=1000, gradients=20_000), chains=8, seed=1)
    assert [str(warning.message) for warning in caught] == list(result.warnings)
    assert "limit on work" in result.warnings[0]
    assert "R-hat" in result.warnings[1]
    assert caught[0].filename == __file__


def test_a_short_run_warns_of_its_ess():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert "ESS is only" in pdmp.sample(normal, [0.0, 0.0], stop=pdmp.Stop(events=20), seed=1).warnings[0]


@pytest.mark.slow
def test_a_model_that_cannot_be_compiled_is_still_right():
    def half_wide(x):
        return normal(x) if x[0] > 0 else normal(x / 2)

    with pytest.warns(pdmp.FallbackWarning) as caught:
        result = pdmp.sample(half_wide, [1.0], chains=2, stop=pdmp.Stop(ess=500), seed=1)
    mean = -np.sqrt(2 / np.pi)
    assert (len(caught), result.engine) == (1, "python")
    assert errors(result.draws["x"], mean, np.sqrt(3 - mean**2)) < 4


def test_a_bare_simulator_and_an_asserted_bound_keep_the_targets_coordinates():
    # The slope is under 0.1 in these coordinates, and would be near 1 in whitened ones.
    wide = pdmp.Target.from_gradient(lambda x: 0.1 * np.tanh(x / 20))
    sampler = pdmp.ZigZag(bound=pdmp.ConstantBound(0.1))
    for given in (sampler, sampler.build()):
        draws = pdmp.sample(wide, [0.0], sampler=given, seed=1, engine="python").draws["x"]
        assert errors(draws, 0.0, 10 * np.pi / np.sqrt(3)) < 4


def test_a_users_configuration_is_tuned_once_and_then_frozen():
    @attrs.frozen
    class Mine(pdmp.Sampler):
        refresh_rate: float = 0.01

        def build(self):
            return pdmp.BouncyParticle(self.refresh_rate).build()

        def tune(self, findings):
            return {"refresh_rate": 5.0 * findings.dimension}

    result = pdmp.sample(
        NORMAL, [0.0], sampler=Mine(), stop=pdmp.Stop(time=5000), engine="python", seed=1, chains=2
    )
    assert result.sampler == "Mine"
    assert result.stats.events / 10_000 == pytest.approx(5 + 1 / np.pi, rel=0.1)


def test_the_progress_bar_shows_on_request_only(capsys):
    pdmp.sample(normal, [0.0], seed=1)
    assert capsys.readouterr().err == ""
    pdmp.sample(normal, [0.0], seed=1, progress=True)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    "options",
    [
        {"chains": 0},
        {"draws": 1.5},
        {"sampler": pdmp.ZigZag},
        {"sampler": "nuts"},
        {"stop": 5},
        {"seed": 0.5},
        {"engine": "jit"},
    ],
    ids=str,
)
def test_bad_arguments_are_refused_by_name(options):
    with pytest.raises(pdmp.InputError, match=next(iter(options))):
        pdmp.sample(normal, [0.0], **options)


def test_kept_skeletons_have_the_table_of_pilot_runs_even_when_resumed(tmp_path):
    options = {"sampler": pdmp.AutomaticZigZag(), "keep_skeleton": True, "checkpoint": tmp_path / "run"}
    first, resumed = (pdmp.sample(normal, [0.0, 0.0], seed=1, **options) for _ in range(2))
    for path, again in zip(first.skeletons, resumed.skeletons, strict=True):
        assert 0.3 < path.tuning.row("chosen")["t_max"] < 10
        assert again.tuning.row("chosen") == path.tuning.row("chosen")


def test_counts_may_be_written_as_floats_and_paths_may_start_at_home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    result = pdmp.sample(normal, [0.0], draws=1e3, chains=2.0, seed=1, keep_skeleton=True)
    assert result.draws["x"].shape == (2, 1000, 1)
    assert result.skeletons[0].discretize(1e2).shape == (100, 1)
    result.save("~/fit.pdmp")
    assert (tmp_path / "fit.pdmp").exists()
    np.testing.assert_array_equal(pdmp.load("~/fit.pdmp").draws["x"], result.draws["x"])


def test_a_sticky_parameter_may_have_a_bracket_in_its_name():
    sampler = pdmp.StickyZigZag({"b[0]": 1 / np.sqrt(2 * np.pi)})
    x0 = {"b[0]": 0.5, "b": [0.5]}
    result = pdmp.sample(lambda p: 0.5 * p["b[0]"] ** 2 + normal(p["b"]), x0, sampler=sampler, seed=1)
    assert result.inclusion_probabilities["b[0]"] == pytest.approx(0.5, abs=0.05)
    assert result.inclusion_probabilities["b"] == 1.0


def test_a_warning_about_the_data_is_kept_in_the_result():
    y = np.random.default_rng(0).normal(size=(30, 1))
    target = pdmp.Target(lambda x, X, y: normal(y - X @ x), (np.ones((30, 1)), y))
    with pytest.warns(pdmp.DataWarning, match="broadcast") as caught:
        result = pdmp.sample(target, [0.0], seed=1)
    assert result.warnings == (str(caught[0].message),)
