"""Modes and parts of a target that no chain reaches from its start."""

import numpy as np
import pytest
import torch
from torch import distributions as D
from torch.distributions import constraints

import pdmp
from tests.helpers import errors
from tests.problems.truth import LIMIT, cells, quadrature

log_target = pdmp.Target.from_log_density


def two_normals(apart, log_weight, d=1):
    def potential(x):
        return -torch.logaddexp(-x @ x / 2, log_weight - (x - apart).square().sum() / 2)

    return potential, np.zeros(d)


@pytest.mark.filterwarnings("ignore:.*negligible:pdmp.ConvergenceWarning")
@pytest.mark.parametrize("start", [0.01, 1.0, 100.0])
def test_a_mean_far_from_its_prior(start):
    y = np.random.default_rng(0).normal(1.0, 0.001, 30)

    def log_density(p, y):
        prior = D.Normal(0.0, 0.06).log_prob(p["mean"]) + D.Exponential(1.0).log_prob(p["s"])
        return prior + D.Normal(p["mean"], p["s"]).log_prob(y).sum()

    def on_grid(mean, log_s):
        squares = y @ y - 2 * mean * y.sum() + 30 * mean**2
        return -(mean**2) / 0.0072 - np.exp(log_s) - 29 * log_s - squares / 2 / np.exp(2 * log_s)

    truth = quadrature(on_grid, mean=cells(-0.3, 1.01, 13_100), log_s=cells(-8, 1, 180))
    target = log_target(log_density, (y,), {"s": constraints.positive})
    result = pdmp.sample(target, {"mean": 0.0, "s": start}, seed=1)
    assert truth["mean"][0] > 0.99
    assert errors(result.draws["mean"], *truth["mean"]) < LIMIT


@pytest.mark.filterwarnings("ignore:.*negligible:pdmp.ConvergenceWarning")
def test_coefficients_far_from_their_prior_under_a_precision():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(60, 3))
    y = rng.normal(X @ [9.0, -9, 9], 0.01)

    def log_density(p, X, y):
        prior = -p["b"] @ p["b"] / 2 + D.Gamma(1.0, 0.001).log_prob(p["tau"])
        return prior + D.Normal(X @ p["b"], p["tau"].rsqrt()).log_prob(y).sum()

    target = log_target(log_density, (X, y), {"tau": constraints.positive})
    result = pdmp.sample(target, {"b": np.zeros(3), "tau": 0.001}, seed=1)
    assert result.draws["b"].mean((0, 1)) == pytest.approx([9, -9, 9], abs=0.01)


def test_chains_move_to_a_mode_that_dwarfs_theirs_and_a_resumed_run_does_the_same():
    def run(events, **options):
        with pytest.warns(pdmp.ConvergenceWarning):
            return pdmp.sample(*two_normals(20.0, 30.0), stop=pdmp.Stop(events=events), seed=1, **options)

    whole = run(4000)
    assert "A search found a better one" in " ".join(whole.warnings)
    assert errors(whole.draws["x"], 20.0, 1.0) < LIMIT
    for first in (10, 1000):
        np.testing.assert_array_equal(run(4000, resume=run(first)).draws["x"], whole.draws["x"])


def test_a_mode_of_like_mass_gets_a_warning_with_its_share():
    with pytest.warns(
        pdmp.ConvergenceWarning, match=r"another mode near x = \[(20|19\.9).* perhaps (1|2|3)\d%"
    ):
        pdmp.sample(*two_normals(20.0, np.log(1 / 3)), seed=1)


def test_a_mirror_image_gets_a_warning():
    def potential(x):
        return (x[0] * x[1:] - 25).square().sum() + x @ x / 50

    with pytest.warns(pdmp.ConvergenceWarning, match="another mode near x = .-"):
        pdmp.sample(potential, np.full(6, 5.0), seed=1)


@pytest.mark.parametrize(("apart", "log_weight"), [(20.0, -12.0), (4.0, 0.0)])
def test_a_mode_that_is_light_or_visited_gets_none(apart, log_weight):
    assert pdmp.sample(*two_normals(apart, log_weight), seed=1).warnings == ()


def test_chains_that_the_user_placed_stay():
    potential, x0 = two_normals(20.0, 30.0)
    assert errors(pdmp.sample(potential, starts=[x0] * 4, seed=1).draws["x"], 0.0, 1.0) < LIMIT


@pytest.mark.parametrize(
    ("inside", "x0"),
    [(lambda x: x[0].abs() > 3, [6.0]), (lambda x: x[0] * x[1] > 9, [5.0, 5.0])],
    ids=["gap", "hyperbola"],
)
def test_a_wall_that_splits_the_target_gets_a_warning(inside, x0):
    target = pdmp.Target(lambda x: torch.where(inside(x), x @ x / 50, torch.inf))
    with pytest.warns(pdmp.ConvergenceWarning, match="A wall separates"):
        pdmp.sample(target, x0, seed=1)
