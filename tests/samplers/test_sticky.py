import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, stats
from torch.distributions import (
    Beta,
    Cauchy,
    Exponential,
    Gamma,
    HalfNormal,
    Laplace,
    Normal,
    Poisson,
    Uniform,
    constraints,
)

import pdmp
from tests.samplers.selection_problems import KINDS, problem

pytestmark = pytest.mark.filterwarnings("error::pdmp.PDMPWarning")

MEANS = np.array([0.0, 1.5, -2.5, 4.0])
SPIKE = pdmp.SpikeAndSlab(Normal(0.0, 2.0), 0.3)


def normal_means(p, y):
    return 0.5 * ((p["b"] - y) ** 2).sum()


def exact_inclusion(slab, w, y=MEANS):
    low, high = np.clip(slab.support(), -30, 30)
    mass = [integrate.quad(lambda b: slab.pdf(b) * stats.norm.pdf(each - b), low, high)[0] for each in y]  # noqa: B023
    odds = w / (1 - w) * np.array(mass) / stats.norm.pdf(y)
    return odds / (1 + odds)


def sample_means(prior, **options):
    target = pdmp.Target(normal_means, (MEANS,)).with_prior(b=prior)
    return pdmp.sample(target, **{"x0": {"b": np.zeros(4)}, "seed": 1} | options)


def assert_within_errors(result, exact, name="b"):
    errors = result.inclusion_errors[name]
    assert errors.max() < 0.02
    assert np.all(np.abs(result.inclusion_probabilities[name] - exact) < 4 * errors + 0.002)


@pytest.fixture(scope="module")
def listed():
    target, x0, models, chances = problem("beta prior", 0, predictors=6)
    x0["b"] = pd.Series(x0["b"], list("uvwxyz"))
    return pdmp.sample(target, x0, seed=1, stop=pdmp.Stop(ess=4000)), models, chances


@pytest.mark.parametrize("kind", KINDS)
def test_inclusions_agree_with_a_list_of_all_models(kind):
    target, x0, models, chances = problem(kind, 0, predictors=8)
    result = pdmp.sample(target, x0, seed=1)
    assert result.sampler == "StickyHMC"
    assert result.engine == "compiled"
    assert_within_errors(result, chances @ models)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_errors_cover_the_truth_at_their_stated_rate(kind):
    scores = []
    for seed in range(20):
        target, x0, models, chances = problem(kind, seed)
        exact = chances @ models
        result = pdmp.sample(target, x0, seed=seed)
        gaps = result.inclusion_probabilities["b"] - exact
        assert np.abs(gaps).max() < 0.06
        is_open = (exact > 0.01) & (exact < 0.99)  # where a share of the draws is about normal
        scores += [*gaps[is_open] / result.inclusion_errors["b"][is_open]]
    covered = np.mean(np.abs(scores) < 1.96)
    print(f"{kind}: {covered:.1%} of {len(scores)} within 1.96 errors, sd {np.std(scores):.2f}")
    assert covered > 0.95 - 3 * np.sqrt(0.95 * 0.05 / len(scores))
    assert np.std(scores) > 0.7


@pytest.mark.parametrize(
    ("slab", "law"),
    [
        (HalfNormal(2.0), stats.halfnorm(0, 2)),
        (Exponential(0.5), stats.expon(0, 2)),
        (Gamma(3.0, 1.5), stats.gamma(3, 0, 1 / 1.5)),
        (Laplace(0.0, 1.5), stats.laplace(0, 1.5)),
        (Cauchy(0.0, 1.0), stats.cauchy()),
        (Normal(3.0, 0.5), stats.norm(3, 0.5)),
        (Uniform(-5.0, 5.0), stats.uniform(-5, 10)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_slabs_of_many_shapes(slab, law):
    result = sample_means(pdmp.SpikeAndSlab(slab, 0.3))
    assert_within_errors(result, exact_inclusion(law, 0.3))
    assert result.draws["b"].min() >= law.support()[0]


def test_a_slab_with_a_scale_of_its_own_leaves_that_scale_alone_at_zero():
    def potential(p, y):
        return normal_means(p, y) + 0.5 * p["log_tau"] ** 2

    prior = pdmp.SpikeAndSlab(lambda p: Normal(0.0, p["log_tau"].exp()), 0.3)
    result = pdmp.sample(
        pdmp.Target(potential, (MEANS,)).with_prior(b=prior), {"b": np.zeros(4), "log_tau": 0}, seed=1
    )
    grid = np.linspace(-6, 6, 1201)[:, None]
    slab = 0.3 * stats.norm.pdf(MEANS, 0, np.hypot(1, np.exp(grid)))
    both = slab + 0.7 * stats.norm.pdf(MEANS)
    weights = both.prod(axis=1) * stats.norm.pdf(grid[:, 0])
    assert_within_errors(result, weights @ (slab / both) / weights.sum())
    assert result.draws["log_tau"].mean() == pytest.approx(weights @ grid[:, 0] / weights.sum(), abs=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [pdmp.StickyZigZag(), pdmp.LocalZigZag()], ids=lambda each: each.name())
def test_the_zig_zags_take_a_fixed_prior_from_the_target(sampler):
    w = np.array([0.5, 0.2, 0.1, 0.01])
    result = sample_means(pdmp.SpikeAndSlab(Normal(0.0, 2.0), w), sampler=sampler)
    assert_within_errors(result, exact_inclusion(stats.norm(0, 2), w))


def test_a_data_target_takes_the_prior_and_keeps_its_rows():
    target = pdmp.DataTarget(lambda b, rows, y: 0.5 * (b[rows] - y) ** 2, (np.arange(4), MEANS)).with_prior(
        x=SPIKE
    )
    assert isinstance(target, pdmp.DataTarget)
    assert_within_errors(
        pdmp.sample(target, np.zeros(4), seed=1), exact_inclusion(stats.norm(0, 2), 0.3), "x"
    )


def test_more_predictors_than_rows():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 300))
    y = rng.poisson(np.exp(1 + 0.8 * X[:, 0] - 0.8 * X[:, 1]))

    def log_density(p, X, y):
        return Poisson((p["a"] + X @ p["b"]).exp()).log_prob(y).sum() - 0.5 * (p["a"] / 5) ** 2

    target = pdmp.Target.from_log_density(log_density, (X, y)).with_prior(
        b=pdmp.SpikeAndSlab(Normal(0.0, 1.0), 0.01)
    )
    result = pdmp.sample(target, {"a": 0, "b": np.zeros(300)}, seed=1)
    assert result.best_models(1).labels == ("b[0] + b[1]",)
    assert result.warmup_stats.gradient_evaluations < 50_000


@pytest.mark.slow
def test_a_coefficient_that_never_reached_zero_is_not_reported_as_certain():
    target = pdmp.Target(lambda b: (((b - 0.045) / 0.01) ** 2 + (b / 100) ** 2).sum() / 2)
    sampler = pdmp.StickyZigZag(0.1 / 0.9 * stats.norm.pdf(0, 0, 100))
    with pytest.warns(pdmp.ConvergenceWarning) as caught:
        result = pdmp.sample(target, [0.0], sampler=sampler, stop=pdmp.Stop(events=500), seed=1)
    assert result.draws["x"].all()
    assert any("seldom come to zero" in str(each.message) for each in caught)
    odds = 0.1 / 0.9 * stats.norm.pdf(0.045, 0, 100) / stats.norm.pdf(0.045, 0, 0.01)
    assert result.inclusion_probabilities["x"][0] == pytest.approx(odds / (1 + odds), abs=0.05)
    assert result.inclusion_errors["x"][0] > 0.5


def test_a_coefficient_that_never_left_zero_is_not_reported_as_certain():
    y, w = np.array([0.0, 5.6]), 1e-6
    prior = pdmp.SpikeAndSlab(Normal(0.0, 10.0), [0.5, w])
    target = pdmp.Target(normal_means, (y,)).with_prior(b=prior)
    sampler = pdmp.StickyZigZag().build()
    with pytest.warns(pdmp.ConvergenceWarning) as caught:
        result = pdmp.sample(
            target, sampler=sampler, starts=[{"b": [0.0, 0.0]}] * 4, stop=pdmp.Stop(events=200), seed=1
        )
    assert not result.draws["b"][..., 1].any()
    assert any("seldom come to zero" in str(each.message) for each in caught)
    assert result.inclusion_probabilities["b"][1] == pytest.approx(
        exact_inclusion(stats.norm(0, 10), w, y)[1], abs=0.02
    )


def test_the_reports_agree_with_a_list_of_all_models(listed):
    result, models, chances = listed
    best = result.best_models(3)
    for label, k in zip(best.labels, np.argsort(-chances)):
        assert label == " + ".join(f"b[{name}]" for name in np.array(list("uvwxyz"))[models[k]])
        assert best.row(label)["probability"] == pytest.approx(chances[k], abs=4 * best.row(label)["mcse"])
    sizes = result.model_sizes()
    exact = np.bincount(models.sum(axis=1), chances)[[int(size) for size in sizes.labels]]
    assert sizes["probability"] == pytest.approx(exact, abs=0.03)
    row, chance = result.inclusion_summary().row("b[z]"), chances @ models[:, -1]
    assert row["bayes_factor"] == pytest.approx(chance / (1 - chance) * 4, rel=0.25)
    values = result.draws["b"][..., -1]
    assert row["mean"] == pytest.approx(values[values != 0].mean())
    assert result.summary().row("b[z]")["mcse_inclusion"] == row["mcse"]
    assert "a" not in result.inclusion_summary().labels


def test_the_plot_has_a_bar_for_each_of_the_likeliest(listed):
    result = listed[0]
    bars = result.plot_inclusion(most=3).patches
    assert [bar.get_width() for bar in bars] == sorted(result.inclusion_probabilities["b"])[:2:-1]


def test_a_saved_result_keeps_its_reports(listed, tmp_path):
    listed[0].save(tmp_path / "fit")
    assert str(pdmp.load(tmp_path / "fit").inclusion_summary()) == str(listed[0].inclusion_summary())


def test_a_resumed_run_is_the_unbroken_one_and_another_prior_is_refused():
    first = sample_means(SPIKE, stop=pdmp.Stop(events=700))
    longer = {"stop": pdmp.Stop(events=900)}
    assert np.array_equal(
        sample_means(SPIKE, resume=first, **longer).draws["b"], sample_means(SPIKE, **longer).draws["b"]
    )
    with pytest.raises(pdmp.PDMPError, match="inclusion"):
        sample_means(pdmp.SpikeAndSlab(Normal(0.0, 2.0), 0.4), resume=first, **longer)


def test_labelled_values_are_matched_by_label():
    x0 = {"b": pd.Series(0.1, list("pqrs"))}
    w = pd.Series({"s": 0.01, "q": 0.2, "p": 0.5, "r": 0.1})
    target = pdmp.Target(normal_means, (MEANS,))
    bound = target.with_prior(b=pdmp.SpikeAndSlab(Normal(0.0, 2.0), w)).bind(x0)
    assert bound.selection.prior.tolist() == [0.5, 0.2, 0.1, 0.01]
    for kappa in (w, {"b": w}):
        assert pdmp.StickyZigZag(kappa).build().rate.flat(target.bind(x0)).tolist() == [0.5, 0.2, 0.1, 0.01]
    with pytest.raises(pdmp.InputError, match="only one of them: s, t"):
        pdmp.sample(target, x0, sampler=pdmp.StickyZigZag({"b": w.rename({"s": "t"})}))
    with pytest.warns(pdmp.DataWarning, match="taken in order"):
        target.with_prior(b=pdmp.SpikeAndSlab(Normal(0.0, 2.0), w)).bind({"b": np.zeros(4)})


def doubts(potential, support, kappa):
    target = pdmp.Target(potential, (np.random.default_rng(0).normal(size=(9, 5)), np.arange(9.0)), support)
    model = target.bind({"b": np.full(5, 0.1), "s": 1.0})
    return " ".join(pdmp.engine.parts.doubts_about_atoms(pdmp.StickyZigZag(kappa).build(), model))


def likelihood(p, X, y):
    return -Normal(X @ p["b"], p["s"]).log_prob(y).sum()


@pytest.mark.parametrize(
    ("slab", "depends"),
    [
        (lambda p: -Normal(0.0, 2 * p["s"]).log_prob(p["b"]).sum(), True),
        (lambda p: -Laplace(0.0, p["s"]).log_prob(p["b"]).sum(), True),
        (lambda p: -Cauchy(0.0, p["s"]).log_prob(p["b"]).sum(), True),
        (lambda p: p["b"] @ p["b"] / p["s"] ** 2, True),
        (lambda p: ((p["b"] / p["s"]) ** 2).sum(), True),
        (lambda p: -Normal(0.0, 2.0).log_prob(p["b"]).sum(), False),
        (lambda p: (p["b"] ** 2).sum() + p["s"] ** 2, False),
        (lambda p: -Normal(p["b"], p["s"]).log_prob(torch.arange(5.0)).sum(), False),
    ],
)
def test_a_written_slab_that_depends_on_a_parameter_is_warned_of(slab, depends):
    found = doubts(lambda p, X, y: likelihood(p, X, y) + slab(p), {"s": constraints.positive}, 0.1)
    assert ("seems to depend on 's'" in found and "SpikeAndSlab" in found) if depends else not found


@pytest.mark.parametrize("support", [constraints.positive, constraints.interval(-5, 5)])
def test_a_single_kappa_does_not_pass_over_a_supported_coefficient_in_silence(support):
    def potential(p, X, y):
        return ((y - X @ p["b"] - p["s"]) ** 2).sum()

    assert "'s' is always included" in doubts(potential, {"s": support}, 0.1)
    assert not doubts(potential, {"s": support}, {"b": 0.1})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pdmp.SpikeAndSlab(Normal, 0.1), "slab= takes"),
        (lambda: pdmp.SpikeAndSlab(Normal(0.0, 1.0), 0.0), "inclusion= takes"),
        (lambda: pdmp.SpikeAndSlab(Normal(0.0, 1.0), Gamma(1.0, 1.0)), "inclusion= takes"),
        (lambda: sample_means(pdmp.SpikeAndSlab(Normal(0.0, 1.0), [0.1, 0.2])), "2 values for 4"),
        (lambda: sample_means(pdmp.SpikeAndSlab(Normal(torch.zeros(3), 1.0), 0.1)), "has shape"),
        (lambda: sample_means(pdmp.SpikeAndSlab(Uniform(1.0, 2.0), 0.1)), "must have zero"),
        (lambda: sample_means(pdmp.SpikeAndSlab(Poisson(1.0), 0.1)), "continuous"),
        (lambda: sample_means(pdmp.SpikeAndSlab(lambda p: 2.0, 0.1)), "its function returned"),
        (lambda: sample_means(pdmp.SpikeAndSlab(lambda p: Normal(0.0, p["tau"]), 0.1)), "in a slab"),
        (lambda: sample_means(SPIKE, x0={"c": [0.0]}), "with_prior names 'b'"),
        (lambda: sample_means(SPIKE, sampler=pdmp.ZigZag()), "never sticks"),
        (lambda: sample_means(SPIKE, sampler=pdmp.StickyZigZag(0.3)), "leave kappa out"),
        (
            lambda: sample_means(pdmp.SpikeAndSlab(HalfNormal(1.0), 0.1), sampler=pdmp.StickyZigZag()),
            "StickyHMC",
        ),
        (
            lambda: sample_means(
                pdmp.SpikeAndSlab(Normal(0.0, 1.0), Beta(1.0, 1.0)), sampler=pdmp.LocalZigZag()
            ),
            "StickyHMC",
        ),
        (lambda: pdmp.sample(lambda x: x @ x, [0.0], sampler=pdmp.StickyHMC()), "needs a spike-and-slab"),
        (lambda: pdmp.Target(normal_means).with_prior(b=Normal(0.0, 1.0)), "takes a SpikeAndSlab"),
        (lambda: pdmp.Target.from_gradient(lambda x: x).with_prior(x=SPIKE), "for a torch function"),
        (
            lambda: pdmp.Target(torch.sum, support=constraints.positive).with_prior(x=SPIKE).bind([1.0]),
            "Leave the support",
        ),
        (
            lambda: (
                pdmp.ZigZag()
                .build()
                .run(pdmp.Target(torch.sum).with_prior(x=SPIKE), [0.0], pdmp.Stop(events=9))
            ),
            "never sticks",
        ),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(pdmp.PDMPError, match=message):
        call()


@pytest.mark.slow
def test_it_passes_the_kit():
    pdmp.testing.assert_correct(pdmp.StickyHMC(0.7))


def test_a_stop_that_names_a_coefficient_still_reports_the_r_hat_of_the_rest():
    def potential(p):
        return 0.5 * (p["b"] ** 2).sum() + 0.5 * (p["far"].abs() - 30.0) ** 2

    starts = [{"b": np.ones(2), "far": side} for side in (-30.0, 30.0)]
    with pytest.warns(pdmp.ConvergenceWarning) as caught:
        pdmp.sample(
            potential,
            starts[0],
            sampler=pdmp.StickyZigZag({"b": 1.0}),
            stop=pdmp.Stop(ess=500, names=["b"]),
            chains=2,
            starts=starts,
            seed=1,
        )
    assert any("R-hat is" in str(each.message) and "'far'" in str(each.message) for each in caught)
