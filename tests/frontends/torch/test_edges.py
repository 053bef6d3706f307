import math

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats
from torch.distributions import constraints
from torch.nn.functional import binary_cross_entropy, pad

import pdmp
from pdmp.frontends.torch.context import torch_context

UNIT = constraints.unit_interval
FAR = 900.0  # past the underflow of exp, as well as the rounding of a sigmoid
ONE = torch.tensor(1.0, dtype=torch.float64)


def sticks(v):
    return pad(v, (0, 1), value=1) * pad((1 - v).cumprod(-1), (1, 0), value=1)


def joined_sticks(v):
    return torch.cat([v, torch.ones(1)]) * torch.cat([torch.ones(1), torch.cumprod(1 - v, 0)])


def overwritten(x):
    y = 1 - x
    y += 1.0
    logarithm = x.log()
    logarithm += 5.0
    return y.log() + x.log()


def evaluate(function, support, z, exact=True):
    """The function and its gradient at unconstrained z, without the Jacobian."""
    with torch_context():
        start = torch.distributions.biject_to(support)(torch.zeros(len(z)))
        layout, _ = pdmp.frontends.torch.parameters.lay_out(start.numpy(), support)
        point = torch.tensor(z, requires_grad=True)
        value = layout.unpack([point])[0] if exact else layout.parameters[0].bijection.forward(point)[0]
        with layout.exact_edges():
            result = function(value).sum()
        return result.item(), torch.autograd.grad(result, point)[0].numpy()


CASES = [
    (lambda x: (1 - x).log(), UNIT, [FAR], -FAR),
    (lambda x: torch.log1p(-x[[0, 0]]), UNIT, [FAR], -2 * FAR),
    (lambda x: torch.log(torch.ones_like(x) - x), UNIT, [FAR], -FAR),
    (lambda x: torch.special.xlog1py(2.0, -x), UNIT, [FAR], -2 * FAR),
    (lambda x: torch.logit(x), UNIT, [FAR], FAR),
    (lambda x: (x / (1 - x)).log(), UNIT, [FAR], FAR),
    (lambda x: ((1 - x) ** -0.25).log(), UNIT, [FAR], FAR / 4),
    (lambda x: (1 - x[0] * x[1]).log(), UNIT, [FAR, FAR], math.log(2) - FAR),
    (lambda x: sum((1 - p).log() for p in x), UNIT, [FAR, FAR], -2 * FAR),
    (lambda x: torch.where(torch.tensor([True, False]), 1 - x, 1.0).log(), UNIT, [FAR, 1.0], -FAR),
    (lambda x: binary_cross_entropy(x, torch.zeros(1)), UNIT, [FAR], FAR),
    (lambda x: dist.Beta(1.0, 0.5).log_prob(x), UNIT, [FAR], FAR / 2 - math.log(2)),
    (lambda x: dist.Bernoulli(x).expand((3,)).log_prob(0 * ONE), UNIT, [FAR], -3 * FAR),
    (lambda x: dist.Binomial(3, x).log_prob(ONE), UNIT, [FAR], math.log(3) - 2 * FAR),
    (lambda x: dist.Categorical(sticks(x)).log_prob(torch.tensor(2)), UNIT, [FAR, FAR], -2 * FAR),
    (lambda x: joined_sticks(x).log()[2], UNIT, [FAR, FAR], -2 * FAR),
    (overwritten, UNIT, [FAR], 0.0),
    (lambda x: (1 - (x - 0.1) / 0.2).log(), constraints.interval(0.1, 0.3), [FAR], -FAR),
    (lambda x: (1 - x**2).log(), constraints.interval(-1.0, 1.0), [FAR], math.log(4) - FAR),
    (lambda x: (x - 2).log(), constraints.greater_than(2.0), [-FAR], -FAR),
    (lambda x: (2 - x).log(), constraints.less_than(2.0), [-FAR], -FAR),
    (lambda x: dist.Gamma(2.0, 1.0).log_prob(x), constraints.positive, [-FAR], -FAR),
    (lambda x: dist.Poisson(x * (3 * ONE)).log_prob(ONE), constraints.positive, [-FAR], math.log(3) - FAR),
    (lambda x: (x * -ONE * -ONE).log(), constraints.positive, [-FAR], -FAR),
    (lambda x: x**0.001, constraints.positive, [-FAR], math.exp(-0.9)),
    (lambda x: dist.Dirichlet(2 * torch.ones(2)).log_prob(x), constraints.simplex, [FAR], math.log(6) - FAR),
    (lambda x: (1 - x[0]).log(), constraints.simplex, [FAR, 0.0], math.log(2) - FAR),
    (lambda x: (1 - x[1]).log(), constraints.stack([constraints.real, UNIT]), [1.0, FAR], -FAR),
]


@pytest.mark.parametrize(("function", "support", "z", "expected"), CASES)
def test_logarithms_are_exact_at_the_edge_and_unchanged_inside(function, support, z, expected):
    value, gradient = evaluate(function, support, z)
    assert value == pytest.approx(expected, rel=1e-13)
    assert np.isfinite(gradient).all()
    inside = [0.7, -1.3][: len(z)]
    for exact, plain in zip(evaluate(function, support, inside), evaluate(function, support, inside, False)):
        np.testing.assert_allclose(exact, plain, rtol=1e-12, atol=1e-14)


def test_a_clamp_of_the_user_is_kept():
    assert evaluate(lambda x: x.clamp(min=1e-6).log(), UNIT, [-FAR])[0] == pytest.approx(math.log(1e-6))


def test_a_long_loop_keeps_its_logarithm():
    def shrink(x):
        left = 1.0
        for _ in range(1000):
            left = left * (1 - x)
        return left.log()

    assert evaluate(shrink, UNIT, [50.0])[0] == pytest.approx(-50_000)


def run(log_density, support, start):
    target = pdmp.Target.from_log_density(log_density, support=support)
    result = pdmp.sample(target, start, seed=1, stop=pdmp.Stop(ess=2000), progress=False)
    assert result.engine == "compiled"
    return result.draws["x"]


def assert_share(events, expected):
    error = pdmp.diagnostics.mcse_mean(events.astype(float))
    assert np.all(np.abs(events.mean((0, 1)) - expected) < 4 * error)


def test_a_beta_with_tiny_shapes_is_right_and_warns():
    with pytest.warns(pdmp.PrecisionWarning, match=r"of the draws of 'x\[0\]'"):
        x = run(lambda x: dist.Beta(0.01, 0.01).log_prob(x).sum(), UNIT, [0.5])
    assert_share(x < 1e-50, stats.beta(0.01, 0.01).cdf(1e-50))
    assert_share(x > 1 - 1e-12, stats.beta(0.01, 0.01).cdf(1e-12))


def test_a_sparse_dirichlet_is_right():
    with pytest.warns(pdmp.PrecisionWarning):
        x = run(dist.Dirichlet(torch.full((4,), 0.01)).log_prob, constraints.simplex, [0.25] * 4)
    assert_share(x < 1e-50, stats.beta(0.01, 0.03).cdf(1e-50))


def test_a_gamma_with_a_tiny_shape_is_right():
    x = run(lambda x: dist.Gamma(0.01, 1.0).log_prob(x).sum(), constraints.positive, [1.0])
    assert_share(x < 1e-100, special.gammainc(0.01, 1e-100))


def test_stick_breaking_is_right():
    def log_density(v):
        labels = torch.tensor([0, 0, 0, 1, 1])
        return dist.Beta(1.0, 0.05).log_prob(v).sum() + dist.Categorical(sticks(v)).log_prob(labels).sum()

    with pytest.warns(pdmp.PrecisionWarning):
        x = run(log_density, UNIT, [0.5] * 3)
    assert_share(x < 0.9, stats.beta([4, 3, 1], [2.05, 0.05, 0.05]).cdf(0.9))
