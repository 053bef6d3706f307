import numpy as np
import pytest
import torch
from scipy import optimize, stats

from pdmp import InputError, gallery


def potentials(problem, points):
    model = problem.target.bind(problem.x0)
    with model.torch_context():
        return torch.vmap(lambda x: model.function(x, *model.args))(torch.tensor(points)).numpy()


def test_the_speed_problems_come_in_order_and_bind():
    problems = gallery.speed_problems()
    names = "IsoG2 CorG2 DscG2 BimodG2 LT2 HT2 dugongs weibull500 banana50 logistic25"
    assert [problem.name for problem in problems] == names.split()
    assert [problem.target.bind(problem.x0).dimension for problem in problems] == [2] * 6 + [4, 4, 50, 25]


@pytest.mark.parametrize(
    "problem",
    [
        gallery.iso_g2(),
        gallery.cor_g2(),
        gallery.dsc_g2(),
        gallery.bimod_g2(),
        gallery.lt2(),
        gallery.ht2(30),
        gallery.gaussian(2, correlation=-0.6, scale_ratio=4),
        gallery.funnel(2, neck=0.3),
    ],
    ids=lambda problem: problem.name,
)
def test_stated_moments_match_quadrature(problem):
    axis = np.linspace(-12, 12, 201)
    points = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2) * problem.sd
    weights = np.exp(-potentials(problem, points))
    np.testing.assert_allclose(np.average(points, 0, weights), problem.mean, atol=1e-9)
    np.testing.assert_allclose(np.average(points**2, 0, weights), problem.sd**2, rtol=1e-6)


def test_potentials_match_their_laws_up_to_a_constant():
    points = np.random.default_rng(0).normal(0, 2, (20, 50))
    pair = points[:, :2]
    x1 = points[:, 0]
    bimodal = np.logaddexp(*(stats.multivariate_normal([m, m], 2).logpdf(pair) for m in (-2, 2)))
    unbent = np.column_stack([x1, points[:, 1] - x1**2 + 1, points[:, 2:]])
    for problem, log_density in [
        (gallery.cor_g2(), stats.multivariate_normal(cov=[[1, 0.9], [0.9, 1]]).logpdf(pair)),
        (gallery.bimod_g2(), bimodal),
        (gallery.ht2(), stats.multivariate_t([0, 0], df=2).logpdf(pair)),
        (gallery.banana50(), stats.norm.logpdf(unbent).sum(1)),
    ]:
        assert np.ptp(potentials(problem, points[:, : len(problem.x0)]) + log_density) < 1e-10
    assert gallery.ht2().sd is None
    assert gallery.ht2(1).mean is None


@pytest.mark.parametrize("d", [2, 5])
def test_the_targets_with_a_dimension_match_their_laws_and_moments(d):
    rng = np.random.default_rng(0)
    z = rng.standard_normal((50_000, d))
    sd = np.geomspace(1, 9, d)
    lags = abs(np.subtract.outer(range(d), range(d)))
    laws = [
        (gallery.gaussian(d), stats.multivariate_normal(np.zeros(d))),
        (gallery.gaussian(d, scale_ratio=9), stats.multivariate_normal(cov=np.diag(sd**2))),
        (gallery.gaussian(d, 0.7, 9), stats.multivariate_normal(cov=0.7**lags * np.outer(sd, sd))),
        (gallery.student_t(d), stats.multivariate_t(np.zeros(d), df=10)),
    ]
    cases = [(problem, x := law.rvs(len(z), random_state=rng), law.logpdf(x)) for problem, law in laws]
    bent = z + np.outer(z[:, 0] ** 2 - 1, np.arange(d) == 1)
    scales = np.column_stack([np.full(len(z), 1.2), np.tile(np.exp(1.2 * z[:, :1] / 2), d - 1)])
    cases += [
        (gallery.banana(d), bent, stats.norm.logpdf(z).sum(1)),
        (gallery.funnel(d, 1.2), z * scales, stats.norm.logpdf(z * scales, scale=scales).sum(1)),
    ]
    for problem, x, log_density in cases:
        assert np.ptp(potentials(problem, x[:20]) + log_density[:20]) < 1e-10
        standard = (x - problem.mean) / problem.sd
        residuals = np.hstack([standard, standard**2 - 1])
        assert (abs(residuals.mean(0)) < 4 * stats.sem(residuals)).all()


@pytest.mark.parametrize(
    ("make", "arguments", "name"),
    [
        (gallery.gaussian, (0,), "dimension"),
        (gallery.gaussian, (3, 1.0), "correlation"),
        (gallery.gaussian, (3, 0.0, -1), "scale_ratio"),
        (gallery.student_t, (3, 0), "degrees"),
        (gallery.banana, (1,), "dimension"),
        (gallery.funnel, (3, np.nan), "neck"),
    ],
)
def test_bad_arguments_are_named(make, arguments, name):
    with pytest.raises(InputError, match=name):
        make(*arguments)


def test_the_dugongs_moments_match_importance_sampling():
    problem = gallery.dugongs()
    proposal = stats.multivariate_t(problem.mean, np.diag(problem.sd**2) * 1.5, df=4, seed=0)
    points = proposal.rvs(200_000)
    log_weights = -potentials(problem, points) - proposal.logpdf(points)
    standard = (points - problem.mean) / problem.sd
    residuals = np.column_stack([standard, standard**2 - 1])

    def worst_error(log_weights):
        weights = np.exp(log_weights - log_weights.max())
        weights /= weights.sum()
        estimate = weights @ residuals
        # The reference has an error of its own, from a million draws and from rounding to three digits.
        error = np.sqrt(weights**2 @ (residuals - estimate) ** 2 + 0.005**2)
        return np.abs(estimate / error).max()

    assert worst_error(log_weights) < 4
    assert worst_error(log_weights - points[:, 3]) > 4, "a missing Jacobian must be noticed"


def test_the_weibull_potential_is_the_censored_likelihood_with_a_flat_prior_on_alpha():
    problem = gallery.weibull(50)
    time, death, age, spread = problem.data.values()
    model = problem.target.bind(problem.x0)
    gaps = []
    for x in problem.x0 + np.random.default_rng(0).normal(0, 0.3, (4, 4)):
        law = stats.weibull_min(np.exp(x[0]), scale=np.exp(x[1] + x[2] * age + x[3] * spread))
        gaps.append(model.at(x)[-1] + np.where(death, law.logpdf(time), law.logsf(time)).sum() + x[0])
    assert np.ptp(gaps) < 1e-9


def test_weibull_data_recover_the_values_that_made_them():
    problem = gallery.weibull(70_000)
    model = problem.target.bind(problem.x0)
    hessian = optimize.approx_fprime(problem.x0, lambda x: model.at(x)[:-1], 1e-6)
    covariance = np.linalg.inv(hessian)
    errors = covariance @ model.at(problem.x0)[:-1] / np.sqrt(np.diag(covariance))
    assert np.abs(errors).max() < 4
