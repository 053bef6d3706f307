import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import attrs
import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Normal

import pdmp
from benchmarks.multimodal import PROBLEMS, gaussians
from pdmp.tempering.exchange import Exchange

TWO = gaussians(2)


def scores(problem, result):
    """The errors of the masses, and that of the evidence, each in its own standard errors."""
    is_in = 1.0 * (problem.mode_of(result.draws)[..., None] == np.arange(len(problem.masses)))
    errors = np.maximum(pdmp.diagnostics.mcse_mean(is_in), 1e-3)
    gap = result.log_evidence - problem.log_evidence
    assert abs(gap) < 0.1
    return (is_in.mean(axis=(0, 1)) - problem.masses) / errors, gap / result.log_evidence_error


def assert_right(problem, result):
    masses, evidence = scores(problem, result)
    assert np.abs(masses).max() < 4
    assert abs(evidence) < 4


def fit(problem, sampler=None, **options):
    return pdmp.sample(
        problem.target, problem.x0, sampler=sampler or pdmp.Tempered(), **{"seed": 1} | options
    )


@pytest.fixture(scope="module")
def fitted():
    return fit(TWO)


@pytest.mark.parametrize(
    "name", ["Gaussians in 10", "labellings", "flip-flop", "sinusoid", "regression in 3"]
)
def test_masses_and_evidence(name):
    problem = PROBLEMS[name]()
    result = fit(problem)
    assert result.engine == "compiled"
    assert_right(problem, result)


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_errors_cover_the_truth_over_ten_seeds(name):
    problem = PROBLEMS[name]()
    results = [fit(problem, seed=seed) for seed in range(10)]
    masses, evidence = map(np.array, zip(*(scores(problem, result) for result in results)))
    gap = max(abs(result.log_evidence - problem.log_evidence) for result in results)
    print(f"{name}: sd of z {masses.std():.2f} for masses, {evidence.std():.2f} for evidence; {gap=:.3f}")
    assert np.abs(masses).max() < 4
    assert 1e-4 < stats.chi2(10).cdf(evidence @ evidence) < 1 - 1e-4


def test_the_report_has_each_mode(fitted):
    table = fitted.mode_masses()
    assert np.all(np.abs(table["mass"] - [0.5, 0.3, 0.2]) < 4 * table["mcse"])
    assert fitted.tempering["round_trips"] > fitted.tempering["round_trips_from_reference"] > 10
    assert "wide Gaussian" in fitted.tempering["reference"]
    assert fitted.to_arviz().posterior["x"].shape == fitted.draws["x"].shape


def test_a_saved_run_resumes_as_if_unbroken(fitted, tmp_path):
    fitted.save(tmp_path / "fit")
    loaded = pdmp.load(tmp_path / "fit")
    assert (loaded.log_evidence, str(loaded.mode_masses())) == (
        fitted.log_evidence,
        str(fitted.mode_masses()),
    )
    stop = pdmp.Stop(events=2000)
    resumed, unbroken = fit(TWO, stop=stop, resume=loaded), fit(TWO, stop=stop, checkpoint=tmp_path / "run")
    again = fit(TWO, stop=stop, checkpoint=tmp_path / "run")
    for other in (resumed, again):
        assert np.array_equal(other.draws["x"], unbroken.draws["x"])
        assert other.log_evidence == unbroken.log_evidence


@pytest.mark.slow
def test_an_executor_gives_the_same_draws(fitted):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        result = fit(TWO, executor=pool)
    assert np.array_equal(result.draws["x"], fitted.draws["x"])
    assert result.log_evidence == fitted.log_evidence


@attrs.frozen
class OwnFlip(pdmp.EventKernel):
    def jump(self, state, event, rng):
        state.velocity[event.coordinate] *= -1.0


@pytest.mark.slow
def test_it_wraps_a_researchers_own_sampler():
    own = pdmp.PDMPSimulator(pdmp.LinearDynamics(), pdmp.CanonicalRate(), pdmp.AdaptiveBound(), OwnFlip())
    result = fit(TWO, pdmp.Tempered(own))
    assert (result.engine, result.event_times) == ("compiled", "numerical")
    assert_right(TWO, result)


def test_a_given_reference_reaches_a_mode_that_the_default_would_not():
    target = pdmp.Target.from_log_density(
        lambda x: torch.logsumexp(Normal(torch.tensor([0.0, 500.0]), 1.0).log_prob(x), 0)
    )
    result = pdmp.sample(target, [0.0], sampler=pdmp.Tempered(reference=Normal(0.0, 400.0)), seed=1)
    assert result.mode_masses()["mass"] == pytest.approx([0.5, 0.5], abs=0.05)
    assert result.log_evidence == pytest.approx(np.log(2), abs=0.03)


def test_a_wall_that_splits_the_support():
    target = pdmp.Target(
        lambda x: torch.where((x[0] > -1) & (x[0] < 1.5), torch.inf, -Normal(0.0, 1.0).log_prob(x).sum())
    )
    result = pdmp.sample(target, [2.0], sampler=pdmp.Tempered(), seed=1)
    left, right = stats.norm.cdf([-1, -1.5])
    assert (result.draws["x"] < 0).mean() == pytest.approx(left / (left + right), abs=0.05)
    assert result.log_evidence == pytest.approx(np.log(left + right), abs=4 * result.log_evidence_error)


Y = np.array([1.2, 0.4, 2.0])
EVIDENCE = stats.multivariate_normal(np.full(3, 50.0), np.eye(3) + 30**2).logpdf(Y)


def in_pyro():
    pyro = pytest.importorskip("pyro")

    def model(y):
        mu = pyro.sample("mu", pyro.distributions.Normal(50.0, 30.0))
        pyro.sample("y", pyro.distributions.Normal(mu, 1.0).expand([3]).to_event(), obs=y)

    return pdmp.Target.from_pyro(model, Y), None


def in_numpyro():
    numpyro = pytest.importorskip("numpyro")

    def model(y):
        mu = numpyro.sample("mu", numpyro.distributions.Normal(50.0, 30.0))
        numpyro.sample("y", numpyro.distributions.Normal(mu, 1.0), obs=y)

    return pdmp.Target.from_numpyro(model, Y), None


def in_rows(prior=lambda x: Normal(50.0, 30.0).log_prob(x).sum()):
    return pdmp.DataTarget.from_log_density(
        lambda x, y: Normal(x, 1.0).log_prob(y), data=(Y,), prior=prior
    ), [0.0]


@pytest.mark.parametrize("build", [in_pyro, pytest.param(in_numpyro, marks=pytest.mark.slow), in_rows])
def test_the_prior_is_the_reference_where_it_is_known(build):
    result = pdmp.sample(*build(), sampler=pdmp.Tempered(), seed=1)
    words = result.tempering["reference"]
    assert "the prior" in words
    assert 20 < float(words.split("sds of ")[1].split()[0]) < 40
    assert result.log_evidence == pytest.approx(EVIDENCE, abs=0.02)


def test_an_improper_prior_or_dropped_constants_are_told_of():
    with pytest.warns(pdmp.DataWarning, match="improper"):
        result = pdmp.sample(*in_rows(None), sampler=pdmp.Tempered(), seed=1)
    assert result.draws["x"].mean() == pytest.approx(Y.mean(), abs=0.05)
    pytest.importorskip("stanli")
    with pytest.warns(pdmp.DataWarning, match="Stan leaves the constant"):
        pdmp.sample(
            pdmp.Target.from_stan(code="parameters { real x; } model { x ~ normal(0, 1); }"),
            sampler=pdmp.Tempered(),
            seed=1,
        )


def test_too_few_round_trips_are_warned_of():
    with pytest.warns(pdmp.ConvergenceWarning) as caught:
        fit(TWO, stop=pdmp.Stop(events=10))
    assert any("too few to trust the masses" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pdmp.Tempered(pdmp.StickyZigZag(1.0)), "not sticky"),
        (lambda: pdmp.Tempered(pdmp.Tempered()), "tempered"),
        (lambda: pdmp.Tempered(reference=3.0), "reference= takes"),
        (lambda: fit(TWO, pdmp.Tempered(reference={"y": Normal(0.0, 1.0)})), "names 'y'"),
        (lambda: fit(TWO, pdmp.Tempered(reference=Normal(torch.zeros(3), 1.0))), "does not fit"),
        (
            lambda: pdmp.sample(pdmp.Target.from_gradient(lambda x: x), [0.0], sampler=pdmp.Tempered()),
            "needs the potential",
        ),
        (lambda: pdmp.Tempered().build().run(TWO.target, TWO.x0, pdmp.Stop(events=1)), "pdmp.sample"),
        (lambda: pdmp.sample(lambda x: x @ x, [0.0]).mode_masses(), "Tempered"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(pdmp.PDMPError, match=message):
        call()


@attrs.frozen(eq=False)
class EagerExchange(Exchange):
    def log_acceptance(self, level):
        return 0.8 * Exchange.log_acceptance(self, level)


@attrs.frozen
class Eager(pdmp.Tempered):
    def build(self):
        right = super().build()
        return attrs.evolve(right, kernel=EagerExchange(right.kernel.setting))


@pytest.mark.slow
def test_the_kit_passes_it_and_rejects_a_fault_in_its_exchange():
    report = pdmp.testing.assert_correct(pdmp.Tempered(), seed=1)
    assert sum("invariance" in checks for checks in report.passed.values()) >= 15
    with pytest.raises(AssertionError, match="EagerExchange"):
        pdmp.testing.assert_correct(Eager(), seed=1)
