"""Ordinary models whose plain arithmetic fails in float64, or in autograd."""

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch import distributions as D
from torch.distributions import constraints

import pdmp
from tests.helpers import errors
from tests.problems.truth import LIMIT, assert_right, cells, quadrature

log_target = pdmp.Target.from_log_density
POSITIVE, SHARE = constraints.positive, constraints.unit_interval


def with_outlier(far):
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    y = 1.0 * (rng.normal(size=400) < 1.5 * x)
    x[0], y[0] = far, 0
    return x, y


def log_cloglog(z):
    return np.log(-np.expm1(-np.exp(z)))


# Each has the probability in torch, the logarithms of it and of its complement, and the outlier's place.
LINKS = {
    "probit": (lambda z: D.Normal(0.0, 1.0).cdf(z), special.log_ndtr, lambda z: special.log_ndtr(-z), 12),
    "cloglog": (lambda z: 1 - torch.exp(-torch.exp(z)), log_cloglog, lambda z: -np.exp(z), 5),
    "by hand": (lambda z: 1 / (1 + torch.exp(-z)), special.log_expit, lambda z: special.log_expit(-z), 40),
}


class TestClampedProbabilities:
    @pytest.mark.parametrize("link", LINKS)
    def test_an_outlier_counts(self, link):
        probability, log_yes, log_no, far = LINKS[link]
        x, y = with_outlier(far)
        target = log_target(lambda b, x, y: D.Bernoulli(probability(b * x)).log_prob(y).sum(), (x, y))
        truth = quadrature(
            lambda b: np.where(y, log_yes(np.outer(b, x)), log_no(np.outer(b, x))).sum(1), x=cells(0, 4, 2000)
        )
        assert_right(target, [0.5], truth)

    def test_an_outlier_counts_under_a_softmax(self):
        x, y = with_outlier(40)

        def log_density(b, x, y):
            return D.Categorical(torch.stack([0 * x, b * x], 1).softmax(-1)).log_prob(y.long()).sum()

        truth = quadrature(
            lambda b: special.log_expit(np.outer(b, (2 * y - 1) * x)).sum(1), x=cells(0, 4, 2000)
        )
        assert_right(log_target(log_density, (x, y)), [0.5], truth)

    def test_a_clamp_that_cannot_be_seen_through_is_reported_if_it_bites(self):
        def run(far):
            def log_density(b, x, y):
                odds = (b * x).exp()
                return D.Binomial(1, odds / (1 + odds)).log_prob(y).sum()

            return pdmp.sample(log_target(log_density, with_outlier(far)), [2.0], seed=1)

        assert run(2).warnings == ()
        with pytest.warns(pdmp.PrecisionWarning, match="clamp `probs`"):
            run(60)

    def test_an_outcome_that_the_data_make_certain_keeps_torchs_value(self):
        exposure, y = torch.tensor([0.0, 1.0]).double(), torch.tensor([0.0, 1.0]).double()
        target = log_target(
            lambda a: D.Bernoulli(torch.sigmoid(a + exposure.log())).log_prob(y).sum() - a @ a
        )
        assert target.bind([0.0]).at(np.zeros(1)) == pytest.approx([-0.5, np.log(2)])


class TestZeroTimesInfinity:
    def test_a_power_of_a_zero_dose(self):
        dose = np.array([0, 0, 0.5, 1, 2, 4])
        y = np.array([0.1, -0.1, 0.2, 0.45, 0.7, 0.95])

        def log_density(p, dose, y):
            ratio = (dose / p["half"]) ** p["hill"]
            prior = D.LogNormal(0.0, 0.5).log_prob(torch.stack([p["half"], p["hill"]])).sum()
            return prior + D.Normal(ratio / (1 + ratio), 0.1).log_prob(y).sum()

        def on_grid(half, hill):
            ratios = [(amount / half) ** hill for amount in dose]
            fit = sum(stats.norm.logpdf(v, r / (1 + r), 0.1) for v, r in zip(y, ratios))
            return fit + stats.lognorm.logpdf(half, 0.5) + stats.lognorm.logpdf(hill, 0.5)

        target = log_target(log_density, (dose, y), {"half": POSITIVE, "hill": POSITIVE})
        assert_right(
            target, {"half": 1, "hill": 1}, quadrature(on_grid, half=cells(0, 4, 300), hill=cells(0, 7, 300))
        )

    @staticmethod
    def distances():
        """The sum of three points' distances from each other is 12 s, so s is Gamma(1, 12)."""
        points = np.array([[0.0, 0], [1, 0], [3, 0]])

        def potential(s, points):
            scaled = points * s
            return (scaled[:, None] - scaled).pow(2).sum(-1).sqrt().sum()

        return pdmp.Target(potential, (points,), POSITIVE)

    def test_the_distance_of_a_point_from_itself(self):
        assert_right(self.distances(), [1.0], {"x": (1 / 12, 1 / 12)})

    @pytest.mark.slow
    def test_the_python_engine_agrees(self):
        result = pdmp.sample(
            self.distances(), [1.0], stop=pdmp.Stop(ess=150), chains=1, seed=1, engine="python"
        )
        assert errors(result.draws["x"], 1 / 12, 1 / 12) < LIMIT

    def test_impossible_classes(self):
        allowed = np.array([[1.0, 1, 0], [0, 1, 1], [1, 0, 0], [1, 0, 0]])

        def log_density(p, allowed):
            shares = torch.stack([p[0], (1 - p[0]) / 4, 3 * (1 - p[0]) / 4])
            return (allowed * shares).log().logsumexp(1).sum()

        truth = quadrature(lambda p: np.log((1 + 3 * p) * (1 - p) * p**2), x=cells(0, 1, 1000))
        assert_right(log_target(log_density, (allowed,), SHARE), [0.5], truth)

    def test_intervals_that_are_open_at_either_end(self):
        low, high = np.array([-np.inf, -1, 0, 0.5, 2]), np.array([-1, 0.5, 1, np.inf, np.inf])

        def log_density(s, low, high):
            mass = torch.sigmoid(high / s) - torch.sigmoid(low / s)
            return mass.log().sum() + D.Gamma(4.0, 4.0).log_prob(s).sum()

        def on_grid(s):
            mass = special.expit(high / s[:, None]) - special.expit(low / s[:, None])
            return np.log(mass).sum(1) + stats.gamma.logpdf(s, 4, scale=0.25)

        assert_right(
            log_target(log_density, (low, high), POSITIVE), [1.0], quadrature(on_grid, x=cells(0, 8, 2000))
        )

    def test_a_zero_that_a_parameter_passes_through_is_still_reported(self):
        with pytest.raises(pdmp.TargetError, match="no derivative here"):
            pdmp.Target(lambda x: (x @ x).sqrt()).bind([0.0, 0.0])


class TestRounding:
    @pytest.mark.parametrize("seed", [1, 2, 3])
    def test_a_trend_in_unix_seconds(self, seed):
        rng = np.random.default_rng(0)
        t = 1.7e9 + np.sort(rng.uniform(0, 3600, 200))
        y = rng.normal(5 + (t - t[0]) / 1000, 1)
        target = log_target(lambda x, t, y: D.Normal(x[0] + x[1] * t, 1.0).log_prob(y).sum(), (t, y))
        centred = t - t.mean()
        slopes = pdmp.sample(target, [0.0, 0.0], seed=seed).draws["x"][..., 1]
        assert errors(slopes, centred @ y / (centred @ centred), (centred @ centred) ** -0.5) < LIMIT

    def test_counts_by_julian_day(self):
        day = 2.46e6 + np.arange(60.0)
        centred = day - day.mean()
        y = 1.0 * np.random.default_rng(0).poisson(np.exp(2 + centred / 50))

        def log_density(x, day, y):
            log_rate = x[0] + x[1] * day
            return (y * log_rate - log_rate.exp()).sum()

        # With a flat prior on the intercept, the slope has the multinomial's likelihood.
        truth = quadrature(
            lambda b: b * (y @ centred) - y.sum() * special.logsumexp(np.outer(b, centred), 1),
            b=cells(0, 0.05, 2000),
        )
        assert_right(log_target(log_density, (day, y)), [0.0, 0.0], truth, lambda d: {"b": d["x"][..., 1]})

    @pytest.mark.filterwarnings("ignore::pdmp.ConvergenceWarning", "error::pdmp.PrecisionWarning")
    @pytest.mark.parametrize("sampler", [None, pdmp.RandomizedHMC()], ids=["default", "hamiltonian"])
    def test_lgamma_of_a_huge_shape_is_named(self, sampler):
        y = stats.norm.ppf(cells(0, 1, 50))

        def log_density(df, y):
            return D.StudentT(df).log_prob(y).sum() + D.InverseGamma(0.05, 0.05).log_prob(df).sum()

        with pytest.raises((pdmp.TargetError, pdmp.PrecisionWarning), match="takes lgamma of"):
            stop = pdmp.Stop(ess=1000, gradients=200_000)
            pdmp.sample(log_target(log_density, (y,), POSITIVE), [5.0], sampler=sampler, stop=stop, seed=1)

    @pytest.mark.parametrize(
        "weight",
        [
            lambda x: torch.where(x > 0, 3e-13, 1e-13),
            lambda x: torch.where(x > 0, 3e-20 * (1 + 0 * x), 1e-20 * (1 + 0 * x)),
            lambda x: 1e-15 + (x > 0) * torch.tensor(2e-15),
        ],
    )
    def test_a_jump_between_tiny_numbers_is_no_kink(self, weight):
        truth = {"x": (0.5 * np.sqrt(2 / np.pi), np.sqrt(1 - 0.5 / np.pi))}
        assert_right(pdmp.Target(lambda x: x @ x / 2 - weight(x[0]).log()), [0.3], truth)
