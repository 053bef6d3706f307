"""PyMC needs Python 3.12, so `make test-pymc` runs these in an environment of its own."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

import pdmp
from tests.frontends import one_model

pm = pytest.importorskip("pymc")
pt = pytest.importorskip("pytensor.tensor")


@pytest.fixture(scope="module")
def regression():
    with pm.Model(coords={"term": ["one", "x"], "row": range(len(one_model.Y))}) as model:
        x = pm.Data("x", one_model.X, dims="row")
        beta = pm.Normal("beta", 0.0, 2.0, dims="term", initval=np.array([0.5, 0.25]))
        sigma = pm.HalfNormal("sigma", 1.0)
        mu = pm.Deterministic("mu", beta[0] + beta[1] * x, dims="row")
        pm.Normal("y", mu, sigma, observed=one_model.Y, dims="row")
    return model, pdmp.Target.from_pymc(model)


def test_every_kind_of_support_agrees_with_pymc():
    with pm.Model() as model:
        m = pm.Normal("m", np.arange(6.0).reshape(2, 3), 1.0)
        shares = pm.Dirichlet("shares", np.ones((2, 3)) + 1)
        pm.LKJCholeskyCov("chol", n=3, eta=2.0, sd_dist=pm.Exponential.dist(1.0), compute_corr=False)
        pm.Normal("cuts", [-1.0, 0.0, 1.0], 1.0, transform=pm.distributions.transforms.ordered)
        pm.Normal("none", shape=0)
        low = pm.Normal("low")
        above = pm.Uniform("above", low, low + 2)
        pm.Normal("y", m[0, 1] * shares[1, 2] + above, 1.0, observed=[0.3, 0.9])
    density = pdmp.Target.from_pymc(model).bind()
    z = np.random.default_rng(0).normal(size=density.dimension)
    point = {
        value.name: z[p.span].reshape(p.free_shape)
        for value, p in zip(model.value_vars, density.layout.parameters)
    }
    expected = -np.append(
        model.compile_dlogp(mode="FAST_COMPILE")(point), model.compile_logp(mode="FAST_COMPILE")(point)
    )
    np.testing.assert_allclose(density.at(z), expected, rtol=1e-10)
    outputs = model.replace_rvs_by_values(model.free_RVs)
    constrain = model.compile_fn(
        outputs, inputs=model.value_vars, mode="FAST_COMPILE", on_unused_input="ignore"
    )
    values = density.constrain(z)
    for rv, value in zip(model.free_RVs, constrain(point)):
        np.testing.assert_allclose(values[rv.name], value, strict=True)
    np.testing.assert_allclose(density.layout.unconstrain(values, "In x0,"), z)
    assert [p.name for p in density.layout.parameters if not p.constrained] == ["m", "none", "low"]


def test_it_has_the_posterior_and_the_loo_of_the_other_languages(regression):
    _, target = regression
    result = pdmp.sample(target, stop=one_model.STOP, seed=1, engine="compiled")
    exported = one_model.assert_right(result, target, "y")
    assert target.x0["beta"].tolist() == [0.5, 0.25]
    assert result.summary().labels[:2] == ("beta[one]", "beta[x]")
    beta = result.draws["beta"]
    np.testing.assert_allclose(result.draws["mu"], beta[..., :1] + beta[..., 1:] * one_model.X)
    assert exported.posterior["beta"].coords["term"].values.tolist() == ["one", "x"]
    assert exported.log_likelihood["y"].dims == ("chain", "draw", "row")
    np.testing.assert_array_equal(exported.observed_data["y"], one_model.Y)


def test_workers_give_the_same_draws(regression):
    options = {"stop": pdmp.Stop(ess=500), "seed": 2, "chains": 2}
    here = pdmp.sample(regression[1], **options)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        there = pdmp.sample(regression[1], executor=pool, **options)
    np.testing.assert_allclose(there.draws["beta"], here.draws["beta"])


def test_new_data_take_effect_and_are_refused_on_resume(regression):
    model, target = regression
    first = pdmp.sample(target, sampler=pdmp.ZigZag(), seed=1)
    longer = pdmp.sample(target, sampler=pdmp.ZigZag(), stop=pdmp.Stop(ess=4000), resume=first)
    assert longer.stats.events > first.stats.events
    pm.set_data({"x": -one_model.X}, model=model)
    try:
        assert (
            pdmp.sample(target, seed=1).draws["beta"][..., 1].mean() < 0 < first.draws["beta"][..., 1].mean()
        )
        with pytest.raises(pdmp.InputError, match="data differ, in x"):
            pdmp.sample(target, sampler=pdmp.ZigZag(), resume=first)
    finally:
        pm.set_data({"x": one_model.X}, model=model)


def test_a_wall_and_an_angle():
    with pm.Model():
        x = pm.Normal("x")
        pm.Potential("wall", pt.switch(x > 0, 0.0, -np.inf))
        pm.VonMises("angle", 1.0, 4.0)
        target = pdmp.Target.from_pymc()
    draws = pdmp.sample(target, stop=pdmp.Stop(ess=4000), seed=1).draws
    assert draws["x"].mean() == pytest.approx(np.sqrt(2 / np.pi), abs=4 * 0.6 / np.sqrt(4000))
    assert np.cos(draws["angle"] - 1).mean() == pytest.approx(0.8635, abs=4 * 0.2 / np.sqrt(4000))


def test_bad_models_are_refused():
    with pm.Model() as model:
        pm.Poisson("count", 3.0)
    with pytest.raises(pdmp.TargetError, match="'count' is discrete"):
        pdmp.Target.from_pymc(model)
    with pytest.raises(pdmp.InputError, match=r"takes a pymc\.Model"):
        pdmp.Target.from_pymc("model")
    with pytest.raises(pdmp.InputError, match="from_pymc"):
        pdmp.sample(model)
    with pytest.raises(pdmp.TargetError, match="no free parameters"):
        pdmp.sample(pdmp.Target.from_pymc(pm.Model()))
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x"), observed=pm.Minibatch(one_model.Y, batch_size=5), total_size=30)
    with pytest.raises(pdmp.TargetError, match="is random"):
        pdmp.sample(pdmp.Target.from_pymc(model))


def test_tempering_takes_the_prior_as_its_reference():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 50.0, 30.0), 1.0, observed=1.0)
    result = pdmp.sample(pdmp.Target.from_pymc(model), sampler=pdmp.Tempered(), seed=1)
    assert "the prior" in result.tempering["reference"]
    assert result.log_evidence == pytest.approx(-0.5 * (49**2 / 901 + np.log(2 * np.pi * 901)), abs=0.02)
