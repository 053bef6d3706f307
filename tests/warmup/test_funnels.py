import attrs
import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Gamma, Normal, constraints

import pdmp
from pdmp.density.funnel import Funnel
from pdmp.warmup.hubs import find_hubs
from tests.helpers import errors

RNG = np.random.default_rng(0)
D = 7
HUBS = np.array([4, 1])
OTHERS = ~np.isin(np.arange(D), HUBS)
FUNNEL = Funnel(
    hubs=HUBS,
    rates=[-2.0, 1.0],
    caps=[1e12, 3.0],
    mixing=[[0.7, 0.0], [0.4, 1.3]],
    floor=np.where(OTHERS, RNG.uniform(0.1, 1, D), 1.0),
    gains=OTHERS * RNG.uniform(0, 1, (2, D)),
    centre=OTHERS * RNG.normal(size=D),
    offset=OTHERS * RNG.normal(size=D),
    lean=OTHERS * RNG.normal(size=(2, D)),
    bend=OTHERS * RNG.normal(size=D),
)


def placed(funnel, w):
    room = funnel.room()
    log_jacobian = funnel.place(w, room)
    return room[0].copy(), log_jacobian


def slopes(function, w, step=1e-6):
    return np.array([(function(w + e) - function(w - e)) / (2 * step) for e in step * np.eye(D)])


def test_the_jacobian_and_the_gradient_are_those_of_the_map():
    def potential(w):
        z, log_jacobian = placed(FUNNEL, w)
        return np.cosh(z).sum() - log_jacobian

    for w in np.random.default_rng(1).normal(size=(3, D)):
        z, log_jacobian = placed(FUNNEL, w)
        measured = np.linalg.slogdet(slopes(lambda w: placed(FUNNEL, w)[0], w))[1]
        assert log_jacobian == pytest.approx(measured - np.log(0.7 * 1.3), abs=1e-7)
        room, gradient = FUNNEL.room(), np.sinh(z)
        FUNNEL.place(w, room)
        FUNNEL.pull(gradient, room)
        np.testing.assert_allclose(gradient, slopes(potential, w), rtol=1e-6)
        np.testing.assert_allclose(FUNNEL.straightened(z[None], np.sinh(z)[None]), [[w], [gradient]])
        back = np.zeros(D)
        FUNNEL.straighten(z, back, room)
        np.testing.assert_allclose(back, w)


def test_scaling_the_axes_scales_the_straightened_coordinates():
    w, factors = np.random.default_rng(2).uniform(0.5, 2, (2, D))
    np.testing.assert_allclose(placed(FUNNEL.with_axes_scaled(factors), w)[0], placed(FUNNEL, w * factors)[0])


@pytest.mark.parametrize("rate", [-2.0, -1.0, 1.0])
def test_a_hub_and_its_rate_are_found_and_a_location_is_not_one(rate):
    def gradients(x):
        t, mu, rest = x[:, :1], x[:, 1:2], x[:, 2:] - x[:, 1:2]
        pulls = np.exp(rate * t) * rest
        of_t = t + rate / 2 * ((pulls * rest).sum(axis=1, keepdims=True) - rest.shape[1])
        return np.hstack([of_t, mu - pulls.sum(axis=1, keepdims=True), pulls])

    x = np.random.default_rng(1).normal(size=(200, 12))
    x[:, 2:] = x[:, 1:2] + np.exp(-rate * x[:, :1] / 2) * x[:, 2:]
    (hub,) = find_hubs(x, gradients(x), gradients)
    assert (hub.index, hub.is_exact, hub.rate) == (0, True, pytest.approx(rate))
    independent = np.random.default_rng(1).normal(size=(200, 12))
    assert find_hubs(independent, independent, lambda x: x) == []


EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]) / 10
NOISES = np.array([15.0, 10, 16, 11, 9, 11, 10, 18]) / 10


def centred(p, y, noise):
    """Eight schools, with the vague prior on a precision that BUGS made usual."""
    prior = Gamma(1e-3, 1e-3).log_prob(p["precision"]) + Normal(0.0, 10.0).log_prob(p["mu"])
    groups = Normal(p["mu"], p["precision"].rsqrt()).log_prob(p["theta"])
    return prior + groups.sum() + Normal(p["theta"], noise).log_prob(y).sum()


SCHOOLS = pdmp.Target.from_log_density(centred, (EFFECTS, NOISES), {"precision": constraints.positive})
SCHOOLS_X0 = {"mu": 0.0, "precision": 1.0, "theta": np.zeros(8)}


def log_precision_moments():
    t = np.linspace(-8, 12, 800)
    laws = (stats.multivariate_normal(cov=100 + np.diag(NOISES**2 + np.exp(-u))) for u in t)
    weights = np.exp([law.logpdf(EFFECTS) for law in laws] + 1e-3 * (t - np.exp(t)))
    mean = np.average(t, weights=weights)
    return mean, np.sqrt(np.average((t - mean) ** 2, weights=weights))


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_default_straightens_a_centred_model_and_draws_its_neck_rightly(seed):
    result = pdmp.sample(SCHOOLS, SCHOOLS_X0, stop=pdmp.Stop(ess=10_000), seed=seed)
    assert (result.sampler, result.adaptation[0]["hubs"]) == ("RandomizedHMC", ["precision"])
    assert errors(np.log(result.draws["precision"]), *log_precision_moments()) < 4
    assert result.stats.gradient_evaluations < 30 * 10_000  # in affine coordinates it takes over 1,000 each


def test_two_crossed_groups_each_get_a_hub():
    rows, columns = np.indices((6, 5))
    y = np.random.default_rng(0).normal(size=(6, 5))

    def potential(p, y):
        terms = ((y - p["a"][rows] - p["b"][columns]) ** 2).sum() / 2
        for name, log_sd in zip("ab", p["log_sd"]):
            terms = terms + (p[name] ** 2).sum() * torch.exp(-2 * log_sd) / 2 + len(p[name]) * log_sd
        return terms + ((p["log_sd"] + 1) ** 2).sum() / 4.5

    x0 = {"a": np.zeros(6), "b": np.zeros(5), "log_sd": np.zeros(2)}
    result = pdmp.sample(pdmp.Target(potential, (y,)), x0, stop=pdmp.Stop(ess=4000), seed=1)
    assert sorted(result.adaptation[0]["hubs"]) == ["log_sd[0]", "log_sd[1]"]
    grid = np.stack(np.meshgrid(*[np.linspace(-8, 2.5, 40)] * 2), axis=-1).reshape(-1, 2)
    same = [np.equal.outer(index.ravel(), index.ravel()) for index in (rows, columns)]
    covariances = (np.eye(30) + np.exp(2 * s) * same[0] + np.exp(2 * t) * same[1] for s, t in grid)
    logs = [stats.multivariate_normal.logpdf(y.ravel(), cov=covariance) for covariance in covariances]
    weights = np.exp(logs - ((grid + 1) ** 2).sum(axis=1) / 4.5)
    mean = np.average(grid, axis=0, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, axis=0, weights=weights))
    assert errors(result.draws["log_sd"], mean, sd) < 4


@pytest.mark.filterwarnings("ignore::pdmp.ConvergenceWarning")  # the runs are short
def test_a_run_in_a_funnel_resumes_exactly_and_its_path_is_in_the_targets_coordinates(tmp_path):
    options = {"seed": 1, "chains": 2, "keep_skeleton": True}
    whole = pdmp.sample(SCHOOLS, SCHOOLS_X0, stop=pdmp.Stop(events=200), **options)
    pdmp.sample(SCHOOLS, SCHOOLS_X0, stop=pdmp.Stop(events=70), **options).save(tmp_path / "part")
    resumed = pdmp.sample(
        SCHOOLS, SCHOOLS_X0, stop=pdmp.Stop(events=200), resume=tmp_path / "part", **options
    )
    np.testing.assert_array_equal(resumed.draws["theta"], whole.draws["theta"])
    np.testing.assert_allclose(resumed.skeletons[1].positions[1:, 2:], whole.draws["theta"][1], atol=1e-12)


def test_a_sampler_that_cannot_follow_a_funnel_is_given_none():
    assert not pdmp.ZigZag().follows_funnels()
    assert attrs.evolve(pdmp.RandomizedHMC(), step=1.0).follows_funnels()
