"""These run on ArviZ 0.23 and on ArviZ 1."""

import math

import arviz
import attrs
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import scipy.sparse
import torch
from scipy.stats import norm
from torch.distributions import Normal

import pdmp
from pdmp.frontends.torch import rows as tall

Y = np.random.default_rng(1).normal(1.0, 1.0, 20)
PRIOR_SD = 3.0


def normal_rows(p, y):
    return -Normal(p["mu"], 1.0).log_prob(y)


def normal_prior(p):
    return -Normal(0.0, PRIOR_SD).log_prob(p["mu"])


def normal_model(y):
    mu = pyro.sample("mu", dist.Normal(0.0, PRIOR_SD))
    with pyro.plate("patient", len(y)):
        pyro.sample("y", dist.Normal(mu, 1.0), obs=y)


def exact_loo(y):
    variance = 1 / (len(y) - 1 + PRIOR_SD**-2)
    return norm.logpdf(y, variance * (y.sum() - y), math.sqrt(1 + variance))


def pointwise_loo(data):
    loo = arviz.loo(data, pointwise=True)
    return np.asarray(loo.loo_i if hasattr(loo, "loo_i") else loo.elpd_i)


def made_up(named=True, **shapes):
    rng = np.random.default_rng(1)
    draws = {name: rng.normal(size=(2, 10, *shape)) for name, shape in shapes.items()}
    return pdmp.Result(draws, pdmp.Stats(), pdmp.Stats(), "compiled", "ZigZag", 1, {"named": named})


@pytest.fixture(scope="module")
def fitted():
    target = pdmp.DataTarget(normal_rows, (Y,), normal_prior)
    return target, pdmp.sample(target, {"mu": 0.0}, stop=pdmp.Stop(ess=4000), seed=1)


@pytest.mark.parametrize("kind", ["rows", "pyro", "function"])
def test_loo_matches_the_closed_form_for_a_normal_mean(fitted, kind):
    target, result = fitted
    if kind == "pyro":
        target = pdmp.Target.from_pyro(normal_model, Y)
        result = pdmp.sample(target, stop=pdmp.Stop(ess=4000), seed=1)
    if kind == "function":
        data = result.to_arviz(log_likelihood=lambda p: {"y": Normal(p["mu"], 1.0).log_prob(Y)})
    else:
        data = result.to_arviz(target=target)
    # The log weights have an sd of |y - mean| times the posterior's, and their squares add a little.
    sd = len(Y) ** -0.5
    error = (np.abs(Y - Y.mean()) * sd + sd**2) / math.sqrt(4000)
    assert (np.abs(pointwise_loo(data) - exact_loo(Y)) < 4 * error).all()
    in_sample = norm.logpdf(Y, Y.mean(), math.sqrt(1 + sd**2))
    assert not (np.abs(in_sample - exact_loo(Y)) < 4 * error).all()


def test_a_data_target_gives_its_data_and_its_log_density(fitted):
    target, result = fitted
    data = result.to_arviz(target)
    mu = result.draws["mu"]
    assert data.log_likelihood["obs"].dims == ("chain", "draw", "row")
    np.testing.assert_array_equal(data.observed_data["y"], Y)
    expected = norm.logpdf(Y, mu[..., None]).sum(-1) + norm.logpdf(mu, 0, PRIOR_SD)
    np.testing.assert_allclose(data.sample_stats["lp"], expected)


def test_another_target_than_the_sampled_one_gets_a_warning(fitted):
    _, result = fitted
    with pytest.warns(pdmp.DataWarning, match=r"the data differ, in data\[0\]"):
        result.to_arviz(pdmp.DataTarget(normal_rows, (Y[::-1],), normal_prior))
    with pytest.warns(pdmp.DataWarning, match="the model or its data differ"):
        result.to_arviz(pdmp.DataTarget(lambda p, y: (y - p["mu"]) ** 2, (Y,), normal_prior))


@pytest.mark.parametrize("named", [False, None])
def test_a_plain_target_with_a_flat_start_gives_its_log_density(named):
    result = made_up(named, x=(2,))
    data = result.to_arviz(lambda x: (x**2).sum())
    np.testing.assert_allclose(data.sample_stats["lp"], -(result.draws["x"] ** 2).sum(-1))
    assert not hasattr(data, "log_likelihood")


def test_frames_and_sparse_rows():
    frame = pd.DataFrame({"row": [0.5, 1.0, 2.0], "count": [1, 0, 4], "town": ["a", "b", "c"]})
    design = scipy.sparse.csr_array(np.eye(3)[:, :2])
    target = pdmp.DataTarget(lambda p, df, Z: (Z @ p["b"] + df["row"] - df["count"]) ** 2, (frame, design))
    result = made_up(b=(2,))
    data = result.to_arviz(target, dims={"obs": ["town"], "count": ["town"]}, coords={"town": frame.town})
    fit = result.draws["b"] @ design.toarray().T + (frame["row"] - frame["count"]).to_numpy()
    np.testing.assert_allclose(data.log_likelihood["obs"].sel(town=["a", "b", "c"]), -(fit**2))
    assert sorted(data.observed_data.data_vars) == ["count", "row_"]
    assert data.observed_data["count"].sel(town="c").item() == 4
    assert data.observed_data["count"].dtype == np.int64


def test_tall_data_are_refused_whole_and_taken_in_part(monkeypatch):
    monkeypatch.setattr(tall, "_WHOLE_ROWS", 100)
    monkeypatch.setattr(tall, "_EAGER_ROWS", 64)
    monkeypatch.setenv("PDMP_MEMORY_LIMIT", "1e5")
    y = np.linspace(-1, 1, 1000)
    target = pdmp.DataTarget(normal_rows, (y,))
    result = made_up(mu=())
    with pytest.raises(pdmp.LimitError, match=r"1,000 rows at 20 draws.*rows=slice"):
        result.to_arviz(target)
    assert not hasattr(result.to_arviz(target, log_likelihood=False), "log_likelihood")
    for rows in (slice(None, None, -7), [5, -1, 3], y > 0.5):
        data = result.to_arviz(target, rows=rows)
        expected = norm.logpdf(y[rows], result.draws["mu"][..., None])
        np.testing.assert_allclose(data.log_likelihood["obs"], expected)
        np.testing.assert_array_equal(data.log_likelihood["row"], np.arange(1000)[rows])
        np.testing.assert_array_equal(data.observed_data["y"], y[rows])
        assert not hasattr(data, "sample_stats")
    for rows in (10, [1000], [0.5], [], [1, 1], [True, False], "all"):
        with pytest.raises(pdmp.InputError, match="rows="):
            result.to_arviz(target, rows=rows)


def messy_model(y, seen, pairs):
    scale = pyro.sample("scale", dist.Normal(0.0, 1.0)).exp()
    pyro.factor("penalty", -(scale**2))
    with pyro.plate("arm", 2, dim=-2):
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        pyro.deterministic("odds", a.exp())
        with pyro.plate("visit", 3, dim=-1), pyro.poutine.mask(mask=seen):
            pyro.sample("y", dist.Normal(a, scale), obs=y)
    with pyro.plate("pair", 4):
        pyro.sample("pairs", dist.Normal(a[:, 0], 1.0).to_event(1), obs=pairs)
        pyro.sample("first", dist.Normal(a[0], 2.0).mask(pairs[:, 0] > 2), obs=pairs[:, 0])
        pyro.factor("censored", -scale * pairs[:, 1])


def test_a_pyro_model_with_plates_masks_and_deterministic_sites():
    y = np.array([[1.0, np.nan, 3.0], [4.0, 5.0, 6.0]])
    pairs = np.arange(8.0).reshape(4, 2)
    target = pdmp.Target.from_pyro(messy_model, y, ~np.isnan(y), pairs)
    result = made_up(scale=(), a=(2, 1))
    a = result.draws["a"]
    scale = np.exp(result.draws["scale"])
    predictions = {"pairs": np.zeros((2, 10, 4, 2))}
    data = result.to_arviz(target, coords={"arm": ["drug", "placebo"]}, posterior_predictive=predictions)

    assert list(data.posterior.data_vars) == ["scale", "a", "odds"]
    np.testing.assert_allclose(data.posterior["odds"].sel(arm="placebo"), np.exp(a[:, :, 1]))
    terms = data.log_likelihood
    assert list(terms.data_vars) == ["y", "pairs", "first", "censored"]
    expected = norm.logpdf(y, a, scale[..., None, None])[..., ~np.isnan(y)]
    np.testing.assert_allclose(terms["y"], expected)
    assert terms["y_entry"].values.tolist()[:3] == ["drug, 0", "drug, 2", "placebo, 0"]
    np.testing.assert_allclose(terms["pairs"], norm.logpdf(pairs, a[:, :, None, :, 0]).sum(-1))
    np.testing.assert_allclose(terms["first"], norm.logpdf(pairs[2:, 0], a[:, :, 0], 2.0))
    assert list(data.observed_data.data_vars) == ["y", "pairs", "first"]
    assert data.observed_data["y"].values.tolist() == [1, 3, 4, 5, 6]
    assert data.posterior_predictive["pairs"].dims[2:] == data.observed_data["pairs"].dims
    prior = norm.logpdf(np.log(scale)) + norm.logpdf(a).sum((2, 3)) - scale**2
    total = sum(terms[name].values.sum(-1) for name in terms.data_vars)
    np.testing.assert_allclose(data.sample_stats["lp"], prior + total)


def test_imputed_entries_are_not_observations():
    def model(y):
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("patient", 3):
            pyro.sample("y", dist.Normal(mu, 1.0), obs=y, obs_mask=~y.isnan())

    result = made_up(mu=(), y_unobserved=(1,))
    data = result.to_arviz(pdmp.Target.from_pyro(model, torch.tensor([1.0, math.nan, 3.0])))
    expected = norm.logpdf([1.0, 3.0], result.draws["mu"][..., None])
    np.testing.assert_allclose(data.log_likelihood["y_observed"].sel(patient=[0, 2]), expected)
    np.testing.assert_array_equal(data.posterior["y"].sel(patient=1), result.draws["y_unobserved"][..., 0])


def test_dims_and_coords():
    result = made_up(a=(2,), b=(2, 3))
    dims = {"a": ["arm"], "b": ["arm"]}
    posterior = result.to_arviz(dims=dims, coords={"arm": ["drug", "placebo"], "unused": [1]}).posterior
    assert posterior["b"].dims == ("chain", "draw", "arm", "b_dim_1")
    np.testing.assert_array_equal(posterior["a"].sel(arm="placebo"), result.draws["a"][..., 1])


def test_labels_with_one_name_in_two_orders_are_kept_apart():
    labels = {name: [{"name": "arm", "labels": list(order)}] for name, order in (("a", "xy"), ("b", "yx"))}
    result = attrs.evolve(made_up(a=(2,), b=(2,)), labels=labels)
    posterior = result.to_arviz().posterior
    np.testing.assert_array_equal(posterior["a"].sel(arm="x"), result.draws["a"][..., 0])
    np.testing.assert_array_equal(posterior["b"].sel(b_dim_0="x"), result.draws["b"][..., 1])
    with pytest.raises(pdmp.InputError, match="in another order"):
        result.to_arviz(dims={"a": ["arm"], "b": ["arm"]})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dims": {"c": ["arm"]}}, "the variables are a, b"),
        ({"dims": ["arm"]}, "dims= takes"),
        ({"dims": {"a": ["arm", "visit"]}}, "it has 1 axis"),
        ({"dims": {"a": ["arm"], "b": ["visit", "arm"]}}, "has length 2 for another variable"),
        ({"dims": {"a": ["b"]}}, "'b' as the name of a dimension"),
        ({"dims": {"a": ["arm"]}, "coords": {"arm": ["drug"]}}, "1 labels for 'arm'"),
        ({"log_likelihood": lambda p: p["a"].sum()}, "Leave out the sum"),
        ({"log_likelihood": np.zeros((2, 10, 3))}, "must be a function"),
        ({"log_likelihood": True}, "only from a DataTarget, a Stan program"),
        ({"rows": [0]}, "selects rows of a DataTarget"),
        ({"posterior_predictive": {"y": np.zeros(3)}}, "numbers of chains and draws"),
        ({"observed_data": np.zeros(3)}, "takes a dict"),
        ({"target": pdmp.Target.from_pyro(normal_model, Y)}, "latent sites"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(pdmp.InputError, match=message):
        made_up(a=(2,), b=(2, 3)).to_arviz(**options)
