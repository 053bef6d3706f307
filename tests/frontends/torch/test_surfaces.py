"""The domain of a model, and which of its steps become surfaces."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
import torch.nn.functional as F
from torch import distributions as D
from torch.distributions import constraints

import pdmp
from pdmp.density.oracle import Oracle
from tests.helpers import normal

Y = torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64)


def bind(log_density, x0, support=None):
    return pdmp.Target.from_log_density(log_density, support=support).bind(x0)


def potential_at(model, *z):
    return model.at(np.array(z))[-1]


def huber(x):
    r = Y - x[0]
    return torch.where(r.abs() < 1.3, 0.5 * r**2, 1.3 * (r.abs() - 0.65)).sum()


def written_in_place(x):
    scale = x.exp()
    scale = scale * 1.0
    scale[0] = x[0] + 2
    return -D.Normal(0.0, scale).log_prob(Y[0]).sum() + normal(x)


FREE = {
    "exp": lambda x: normal(x) - D.Normal(0.0, x.exp()).log_prob(Y[0]).sum(),
    "softplus": lambda x: normal(x) - D.Poisson(F.softplus(x) * Y).log_prob(Y).sum(),
    "sigmoid": lambda x: normal(x) - D.Beta(2 * x.sigmoid(), 2 * (1 - x.sigmoid())).log_prob(Y / 4).sum(),
    "elu": lambda x: normal(x) - D.Poisson(F.elu(x) + 1).log_prob(Y).sum(),
    "logaddexp": lambda x: normal(x) - D.Poisson(torch.logaddexp(x, 0 * Y)).log_prob(Y).sum(),
    "logsumexp": lambda x: normal(x) - D.Poisson((x.exp() * Y).logsumexp(0)).log_prob(Y).sum(),
    "decomposed": lambda x: normal(x) + (F.softshrink(x) * F.hardswish(x)).sum(),
    "half normal": lambda x: -D.HalfNormal(1.0).log_prob(x.exp()).sum() - x.sum(),
    "opted out": lambda x: normal(x) - D.Exponential(1.0, validate_args=False).expand([1]).log_prob(x).sum(),
    "unused indices": lambda x: normal(x) + (x * Y).max(0).values,
    "huber": huber,
    "hinge": lambda x: normal(x) + torch.where(x > 0, x, -2 * x).sum(),
    "product": lambda x: normal(x) + ((x > 0) * x).sum(),
}
STEPS = {
    "comparison": lambda x: (x > 0.5).sum(),
    "branches that do not meet": lambda x: torch.where(x > 0.5, x, -2 * x).sum(),
    "a step hidden by another": lambda x: torch.where(
        x > 0.5, (x - 9).relu() + (9 * x - 40).relu(), 0.0
    ).sum(),
    "plateau": lambda x: (x.relu() > 0).sum(),
    "detached": lambda x: (x.detach() > 0.5).sum(),
    "sign": lambda x: x.sign().sum(),
    "floor": lambda x: x.floor().sum(),
    "round": lambda x: x.round().sum(),
    "remainder": lambda x: (x % 1).sum(),
    "cast": lambda x: x.long().sum(),
    "argmax": lambda x: Y[torch.cat([x, 1 - x]).argmax()],
    "indices": lambda x: Y[torch.cat([x, 1 - x]).max(0).indices],
    "searchsorted": lambda x: torch.searchsorted(Y, x).sum(),
    "bucketize": lambda x: torch.bucketize(x, Y).sum(),
    "slice": lambda x: Y[: (x > Y).sum()].sum(),
    "int": lambda x: int(x[0]),
    "if": lambda x: 1.0 if x[0] > 0.5 else 0.0,
    "written in place": written_in_place,
}


@pytest.mark.parametrize("name", FREE)
def test_what_cannot_jump_has_no_surface(name):
    model = pdmp.Target(FREE[name]).bind([0.3])
    assert not model.has_boundary
    assert not model.boundary.conditions


@pytest.mark.parametrize("name", STEPS)
def test_a_step_is_a_surface(name):
    assert pdmp.Target(lambda x: normal(x) + STEPS[name](x)).bind([0.3]).has_boundary


def test_a_declared_support_has_no_surface():
    def log_density(p):
        return D.Uniform(0.0, 5.0).log_prob(p["s"]) + D.Dirichlet(p["s"] * Y).log_prob(p["w"])

    support = {"s": constraints.interval(0.0, 5.0), "w": constraints.simplex}
    assert not bind(log_density, {"s": 1.0, "w": [0.2, 0.3, 0.5]}, support).has_boundary


@pytest.mark.parametrize(
    "log_density",
    [
        lambda x: D.Exponential(1.0).log_prob(Y - x).sum(),
        lambda x: D.Exponential(1.0).expand([3]).log_prob(Y - x).sum(),
        lambda x: D.LogNormal(0.0, 1.0).log_prob(Y - x).sum(),
        lambda x: D.Independent(D.Gamma(Y, 1.0), 1).log_prob(Y - x),
        lambda x: D.Pareto(x.exp() / math.e, 2.0).log_prob(Y).sum(),
        lambda x: D.Poisson(Y - x).log_prob(0 * Y).sum(),
        lambda x: D.Bernoulli(probs=(1 + x**2) / 2).log_prob(Y * 0).sum(),
    ],
)
def test_the_potential_is_infinite_outside_on_both_engines(log_density):
    model = bind(lambda x: log_density(x) - normal(x), [0.5])
    for engine in ("python", "compiled"):
        out = np.empty(2)
        exact = Oracle(model, engine).exact()
        exact.evaluate(np.array([1.01]), out)
        assert out[-1] == math.inf
        exact.evaluate(np.array([0.99]), out)
        assert np.isfinite(out).all()


def test_a_mixture_and_a_mask_keep_their_density_where_one_part_has_none():
    def mixture(x):
        return torch.logaddexp(D.LogNormal(0.0, 1.0).log_prob(x), D.Normal(0.0, 1.0).log_prob(x)).sum()

    assert bind(mixture, [0.5]).at(np.array([-1.0])) == pytest.approx(
        [-1.0, 0.5 + 0.5 * math.log(2 * math.pi)]
    )

    def masked():
        t = pyro.sample("t", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 3), pyro.poutine.mask(mask=Y > 1):
            pyro.sample("y", dist.Exponential(1.0), obs=Y - t)

    model = pdmp.Target.from_pyro(masked).bind()
    assert potential_at(model, 1.5) < math.inf
    assert potential_at(model, 2.5) == math.inf


def test_a_start_outside_is_named_without_false_advice():
    with pytest.raises(pdmp.TargetError, match=r"Uniform needs.*outside the model's domain") as caught:
        bind(
            lambda p: D.Uniform(0.0, p["top"]).log_prob(Y).sum(), {"top": 2.5}, {"top": constraints.positive}
        )
    assert "interval(0, 2.5)" not in str(caught.value)
    with pytest.raises(pdmp.TargetError, match="outside the model's domain"):
        pdmp.Target(lambda x: torch.where(x > 0, x, torch.inf).sum()).bind([-1.0])


def test_a_pyro_model_finds_its_own_start_and_is_not_told_of_support():
    def maximum():
        pyro.sample(
            "y", dist.Uniform(0.0, pyro.sample("top", dist.Exponential(0.1))).expand([3]).to_event(), obs=Y
        )

    assert pdmp.Target.from_pyro(maximum).bind().start > math.log(3)

    def bare_scale():
        pyro.sample("y", dist.Normal(0.0, pyro.sample("s", dist.Normal(1.0, 1.0))), obs=Y[0])

    with pytest.raises(pdmp.TargetError, match="ive the site 's' a prior") as caught:
        pdmp.Target.from_pyro(bare_scale).bind({"s": 1.0})
    assert "support=" not in str(caught.value)


@pytest.mark.parametrize("inside", [lambda x: x.sum() == 1, lambda x: (x[0] >= 0.5) & (x[0] <= 0.5)])
def test_a_domain_with_no_volume_is_refused(inside):
    with pytest.raises(pdmp.TargetError, match="no volume"):
        pdmp.Target(lambda x: torch.where(inside(x), normal(x), torch.inf)).bind([0.5, 0.5])


def test_the_rest_of_a_share_needs_no_wall():
    model = bind(lambda w: D.Beta(2.0, 3.0).log_prob(1 - w).sum(), [0.2, 0.3, 0.5], constraints.simplex)
    assert not model.has_boundary
