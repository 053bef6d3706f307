import pickle
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from torch.fx.experimental.proxy_tensor import make_fx

from pdmp.errors import InputError, TargetError
from pdmp.targets import Target

Y = np.array([0.3, -1.1, 2.7], dtype=np.float32)


def hierarchy(y, *, seen):
    sigma = pyro.sample("sigma", dist.HalfNormal(0.3))
    shift = pyro.param("shift", torch.tensor(0.1))
    with pyro.plate("rows", len(y)):
        mu = pyro.sample("mu", dist.Normal(shift, 1.0))
        pyro.deterministic("twice", 2 * mu)
        with pyro.poutine.mask(mask=seen), pyro.poutine.scale(scale=2.5):
            pyro.sample("y", dist.Normal(mu, sigma), obs=y)
    pyro.factor("penalty", -(sigma**2))


def hierarchy_target():
    return Target.from_pyro(hierarchy, Y, seen=[True, False, True])


def test_the_joint_density_has_plates_masks_scales_and_factors():
    seed_state = torch.get_rng_state()
    target = pickle.loads(cloudpickle.dumps(hierarchy_target()))
    model = target.bind(None)
    z = np.array([-0.4, 0.1, 0.2, 0.3])
    sigma = np.exp(z[0])
    mu = z[1:]
    expected = stats.halfnorm(scale=0.3).logpdf(sigma) + z[0] + stats.norm(0.1).logpdf(mu).sum() - sigma**2
    expected += 2.5 * stats.norm(mu, sigma).logpdf(Y.astype(float))[[0, 2]].sum()
    assert model.labels == ["sigma", "mu[0]", "mu[1]", "mu[2]"]
    assert target.x0["sigma"] == 1.0
    assert model.at(z)[-1] == pytest.approx(-expected, rel=1e-13)
    traced = make_fx(lambda z: model.value_and_gradient(z))(torch.tensor(model.start))
    np.testing.assert_allclose(traced(torch.tensor(z)), model.at(z))
    assert not list(pyro.get_param_store().keys())
    assert torch.equal(torch.get_rng_state(), seed_state)


def test_threads_do_not_mix_their_handlers():
    model = hierarchy_target().bind(None)
    points = np.random.default_rng(0).normal(size=(60, 4))
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(model.at, points)), [model.at(z) for z in points])


def test_a_start_may_give_some_of_the_sites():
    assert hierarchy_target().bind({"mu": [1, 2, 3]}).start.tolist() == [0, 1, 2, 3]
    for x0, message in [({"nu": 1}, "latent sites are"), ({"mu": 1}, r"shape \(3,\)"), ([0.0], "dict")]:
        with pytest.raises(InputError, match=message):
            hierarchy_target().bind(x0)


def test_supports_come_from_the_sites_and_follow_the_data():
    def model(limit):
        pyro.sample("u", dist.Uniform(0.1, limit[0]))
        pyro.sample("weights", dist.Dirichlet(torch.ones(3)))
        pyro.sample("factor", dist.LKJCholesky(3, 2.0))
        pyro.sample("angle", dist.VonMises(0.0, 1.0))

    limit = np.array([0.7])
    target = Target.from_pyro(model, limit)
    limit[0] = 0.9
    bound = target.bind()
    assert bound.dimension == 1 + 2 + 3 + 2
    assert bound.constrained.all()
    assert bound.constrain(bound.start)["u"] == pytest.approx(0.5, rel=1e-15)


def dependent_support():
    pyro.sample("inner", dist.Uniform(0.0, pyro.sample("outer", dist.Exponential(1.0)), validate_args=False))


def subsampled():
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", 10, subsample_size=2):
        pyro.sample("y", dist.Normal(mu, 1.0), obs=torch.zeros(2))


def changing_sites():
    if pyro.sample("mu", dist.Normal(0.0, 1.0)) > 0.5:
        pyro.sample("extra", dist.Normal(0.0, 1.0))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (dependent_support, "'inner' depends on another"),
        (subsampled, "'rows' subsamples"),
        (changing_sites, "'extra' is sampled for some"),
        (lambda: pyro.sample("coin", dist.Bernoulli(0.5)), "'coin' is discrete"),
        (lambda: None, "no latent sites"),
    ],
)
def test_models_that_cannot_be_sampled_are_refused(model, message):
    with pytest.raises(TargetError, match=message):
        Target.from_pyro(model).bind().at(np.ones(1))
