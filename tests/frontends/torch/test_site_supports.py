import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.distributions.transforms import AffineTransform, ExpTransform, SigmoidTransform

import pdmp

Transformed = dist.TransformedDistribution


@pytest.mark.parametrize(
    ("law", "low", "high"),
    [
        (lambda: Transformed(dist.Gamma(0.5, 1.0), AffineTransform(2.0, 3.0)), 2, math.inf),
        (lambda: Transformed(dist.Exponential(1.0), AffineTransform(2.0, -3.0)), -math.inf, 2),
        (lambda: Transformed(dist.Beta(2.0, 2.0), AffineTransform(torch.ones(()), 4.0)), 1, 5),
        (lambda: Transformed(dist.Exponential(1.0), ExpTransform()), 1, math.inf),
        (lambda: Transformed(dist.Normal(0.0, 1.0), [SigmoidTransform(), AffineTransform(1.0, 2.0)]), 1, 3),
        (lambda: Transformed(dist.Normal(0.0, 1.0), SigmoidTransform()), 0, 1),
        (
            lambda: Transformed(dist.Gamma(2.0, 1.0), AffineTransform(1.0, 1.0)).expand([2]).to_event(1),
            1,
            math.inf,
        ),
    ],
)
def test_a_transformed_site_has_its_true_support(law, low, high):
    model = pdmp.Target.from_pyro(lambda: pyro.sample("x", law())).bind()
    ends = model.constrain(np.outer([-800.0, 800.0], np.ones(model.dimension)))["x"]
    assert (ends.min(), ends.max()) == pytest.approx((low, high))
    assert not model.has_boundary


def moving_supports():
    top = pyro.sample("top", dist.Gamma(3.0, 1.0))
    pyro.sample("below", dist.Uniform(0.0, top))
    pyro.sample("after", Transformed(dist.Exponential(1.0), AffineTransform(top, 1.0)))


def test_supports_may_move_with_other_sites():
    target = pdmp.Target.from_pyro(moving_supports)
    result = pdmp.sample(target, {"top": 0.1}, seed=1, stop=pdmp.Stop(ess=2000), progress=False)
    draws = result.draws
    assert ((draws["below"] <= draws["top"]) & (draws["top"] <= draws["after"])).all()
    for name, mean in {"top": 3.0, "below": 1.5, "after": 4.0}.items():
        assert abs(draws[name].mean() - mean) < 4 * pdmp.diagnostics.mcse_mean(draws[name])
