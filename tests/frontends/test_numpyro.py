import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer.util import initialize_model

import pdmp
from tests.frontends import one_model

# Other tests fork, and JAX warns of that once it has run.
pytestmark = pytest.mark.filterwarnings("ignore:os.fork")


def regression(x, y):
    beta = numpyro.sample("beta", dist.Normal(0.0, 2.0).expand([2]).to_event())
    sigma = numpyro.sample("sigma", dist.HalfNormal(1.0))
    with numpyro.plate("row", len(x)):
        mu = numpyro.deterministic("mu", beta[0] + beta[1] * x)
        numpyro.sample("y", dist.Normal(mu, sigma), obs=y)


def supports():
    m = numpyro.sample("m", dist.Normal(jnp.arange(6.0).reshape(2, 3)))
    shares = numpyro.sample("shares", dist.Dirichlet(2 * jnp.ones((2, 3))))
    numpyro.sample("chol", dist.LKJCholesky(3, 2.0))
    cuts = numpyro.sample("cuts", dist.ImproperUniform(dist.constraints.ordered_vector, (), (3,)))
    numpyro.sample("none", dist.Normal(jnp.zeros(0)))
    low = numpyro.sample("low", dist.Normal())
    above = numpyro.sample("above", dist.Uniform(low, low + 2))
    numpyro.factor("prior", -(cuts**2).sum())
    numpyro.sample("y", dist.Normal(m[0, 1] * shares[1, 2] + above), obs=jnp.array([0.3, 0.9]))


@pytest.mark.slow
def test_every_kind_of_support_agrees_with_numpyro_in_float64():
    density = pdmp.Target.from_numpyro(supports).bind()
    assert not jax.config.jax_enable_x64
    z = np.random.default_rng(0).normal(size=density.dimension)
    point = {p.name: z[p.span].reshape(p.free_shape) for p in density.layout.parameters}
    with jax.enable_x64(True):
        own = initialize_model(jax.random.key(0), supports, dynamic_args=True, validate_grad=False)
        value, slopes = jax.jit(jax.value_and_grad(own.potential_fn()))(point)
        expected = own.postprocess_fn()(point)
    joined = np.concatenate([*(np.ravel(slopes[name]) for name in point), [value]])
    np.testing.assert_allclose(density.at(z), joined, rtol=1e-12)
    values = density.constrain(z)
    for name in point:
        np.testing.assert_allclose(values[name], np.asarray(expected[name]), rtol=1e-12, strict=True)
    np.testing.assert_allclose(density.layout.unconstrain(values, "In x0,"), z)
    assert list(density.observed) == ["y"]


def test_it_has_the_posterior_and_the_loo_of_the_other_languages():
    target = pdmp.Target.from_numpyro(regression, one_model.X, y=pd.Series(one_model.Y))
    result = pdmp.sample(target, stop=one_model.STOP, seed=1, engine="compiled")
    exported = one_model.assert_right(result, target, "y")
    beta = result.draws["beta"]
    np.testing.assert_allclose(result.draws["mu"], beta[..., :1] + beta[..., 1:] * one_model.X, atol=1e-12)
    assert exported.log_likelihood["y"].dims == exported.posterior["mu"].dims == ("chain", "draw", "row")
    other = pdmp.Target.from_numpyro(regression, one_model.X, y=one_model.Y + (np.arange(30) == 3))
    with pytest.raises(pdmp.InputError, match="data differ"):
        pdmp.sample(other, resume=result)


@pytest.mark.slow
def test_data_outside_a_support_that_moves_are_a_wall():
    def model():
        top = numpyro.sample("top", dist.Uniform(0.0, 4.0))
        numpyro.sample("y", dist.Uniform(0.0, top), obs=jnp.array([1.0, 3.0]))

    top = pdmp.sample(pdmp.Target.from_numpyro(model), seed=1).draws["top"]
    assert top.min() > 3
    assert top.mean() == pytest.approx(12 * np.log(4 / 3), abs=4 * 0.29 / np.sqrt(1000))


@pytest.mark.slow
def test_spawned_workers_give_the_same_draws_and_forked_ones_are_refused():
    def model(y):  # local, so that it travels by value
        numpyro.sample("y", dist.Normal(numpyro.sample("beta", dist.Normal())), obs=y)

    target = pdmp.Target.from_numpyro(model, one_model.Y)
    options = {"stop": pdmp.Stop(ess=500), "seed": 2, "chains": 2}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        there = pdmp.sample(target, executor=pool, **options)
    np.testing.assert_allclose(there.draws["beta"], pdmp.sample(target, **options).draws["beta"])
    forked = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with forked as pool, pytest.raises(pdmp.PDMPError, match="spawn"):
        pdmp.sample(target, executor=pool, **options)


def subsampled():
    x = numpyro.sample("x", dist.Normal())
    with numpyro.plate("row", 30, subsample_size=5) as rows:
        numpyro.sample("y", dist.Normal(x), obs=jnp.array(one_model.Y)[rows])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: numpyro.sample("count", dist.Poisson(3.0)), "'count' is discrete"),
        (subsampled, "'row' subsamples"),
        (lambda: None, "no free parameters"),
        (regression, "missing 2 required"),
        (lambda: regression(one_model.X, one_model.Y[:7]), "NumPyro model raised"),
    ],
)
def test_bad_models_are_refused(model, message):
    with pytest.raises(pdmp.TargetError, match=message):
        pdmp.Target.from_numpyro(model)
