"""The Gamma, Beta and Student-t cdfs, with derivatives for their shapes."""

import itertools

import mpmath
import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as D
from torch.distributions import constraints

import pdmp
from pdmp.frontends.torch.context import torch_context
from pdmp.frontends.torch.incomplete import log_beta_tails, log_gamma_tails, log_student_tails
from tests.problems.truth import assert_right, cells, quadrature

log_target = pdmp.Target.from_log_density
SHAPES = (0.01, 0.5, 1.0, 7.0, 300.0, 1e4)
LEVELS = np.array([1e-30, 1e-6, 0.05, 0.3, 0.5])


def tails(function, *args):
    with torch_context():
        return np.array([tail.numpy() for tail in function(*(torch.as_tensor(x).double() for x in args))])


def places(law):
    x = np.concatenate([law.ppf(LEVELS), law.isf(LEVELS)])
    return x[(law.cdf(x) > 1e-40) & (law.sf(x) > 1e-40) & (np.abs(x) > 1e-200) & (np.abs(x) < 1e100)]


def assert_same_logs(found, law, x):
    assert found == pytest.approx(np.log([law.cdf(x), law.sf(x)]), abs=1e-8)


@pytest.mark.parametrize("shape", SHAPES)
def test_both_tails_keep_their_digits(shape):
    x = places(stats.gamma(shape))
    assert_same_logs(tails(log_gamma_tails, shape, x), stats.gamma(shape), x)
    x = places(stats.t(shape))
    assert_same_logs(tails(log_student_tails, shape, x), stats.t(shape), x)
    for other in SHAPES:
        x = places(stats.beta(shape, other))
        assert_same_logs(tails(log_beta_tails, shape, other, x, 1 - x), stats.beta(shape, other), x)


@pytest.mark.parametrize(("shape", "x"), [*itertools.product((0.1, 2.0, 40.0), (0.01, 3.0, 41.0, 900.0))])
def test_the_derivative_for_a_shape(shape, x):
    with torch_context():
        a = torch.tensor(shape, requires_grad=True)
        (found,) = torch.autograd.grad(log_gamma_tails(a, torch.tensor(x))[1], a)
    with mpmath.workdps(40):
        exact = mpmath.diff(lambda a: mpmath.log(mpmath.gammainc(a, x, regularized=True)), shape)
    assert float(found) == pytest.approx(float(exact), rel=1e-7, abs=1e-20)


def test_the_ends_of_the_range_and_the_centre_of_a_t():
    assert np.exp(tails(log_gamma_tails, 2.0, [0.0, np.inf])).tolist() == [[0, 1], [1, 0]]
    at_zero = log_target(lambda x: D.StudentT(3.0, x[0]).cdf(torch.tensor(0.0)).log() - x @ x).bind([0.0])
    assert at_zero.at(np.zeros(1)) == pytest.approx([2 * stats.t(3).pdf(0), np.log(2)])
    assert "cdf" not in vars(D.StudentT)


def censored(law_of, scipy_law, seen, limit, beyond, ranges):
    """Two positive parameters with Gamma(3, 1) priors, and `beyond` observations above the limit."""

    def log_density(x, seen):
        law = law_of(*x)
        prior = D.Gamma(3.0, 1.0).log_prob(x).sum()
        return prior + law.log_prob(seen).sum() + beyond * (1 - law.cdf(torch.tensor(limit))).log()

    def on_grid(a, b):
        law = scipy_law(a, b)
        prior = stats.gamma.logpdf(a, 3) + stats.gamma.logpdf(b, 3)
        return prior + sum(law.logpdf(v) for v in seen) + beyond * law.logsf(limit)

    truth = quadrature(on_grid, a=cells(0, ranges[0], 200), b=cells(0, ranges[1], 200))
    target = log_target(log_density, (np.array(seen),), constraints.positive)
    assert_right(target, [1.0, 1.0], truth, lambda d: {"a": d["x"][..., 0], "b": d["x"][..., 1]})


def test_censored_gamma_times():
    censored(D.Gamma, lambda a, b: stats.gamma(a, scale=1 / b), [1.0, 2, 2.5, 3, 4], 5.0, 3, (16, 5))


def test_censored_beta_shares():
    censored(D.Beta, stats.beta, [0.1, 0.3, 0.35, 0.5, 0.6], 0.7, 3, (12, 12))


def test_censored_student_errors():
    law = lambda df, scale: D.StudentT(df, 0.0, scale)  # noqa: E731
    censored(law, lambda df, s: stats.t(df, 0, s), [-4.0, -1, -0.2, 0.1, 0.5, 1], 2.0, 2, (18, 9))


def test_no_bound_is_proved_where_scipys_incomplete_gamma_is_inexact():
    def potential(x):
        return x @ x - torch.special.gammainc(torch.tensor(2e6), 2e6 + 1e3 * x[0]).log()

    with pytest.raises(pdmp.CompositionError, match="shape above 100,000"):
        pdmp.sample(potential, [0.0], sampler=pdmp.ZigZag(bound=pdmp.ProvedBound()), seed=1)
