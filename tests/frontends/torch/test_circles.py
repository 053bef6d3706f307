import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy.special import i0, i1

import pdmp


def run(potential, start, **options):
    target = pdmp.Target(potential, support=pdmp.circular)
    return pdmp.sample(target, start, seed=1, stop=pdmp.Stop(ess=2000), progress=False, **options)


def assert_mean(values, expected):
    assert abs(values.mean() - expected) < 4 * pdmp.diagnostics.mcse_mean(values)


@pytest.mark.parametrize("sampler", [None, pdmp.ZigZag()])
def test_angles_wrap_around_whether_peaked_bimodal_or_flat(sampler, tmp_path):
    result = run(lambda x: 400 * x[0].cos() - 2 * (2 * x[1]).cos(), [4.0, 0.0, 0.0], sampler=sampler)
    peaked, bimodal, flat = np.moveaxis(result.draws["x"], -1, 0)
    assert np.abs(result.draws["x"]).max() <= math.pi
    assert not result.warnings
    assert_mean(np.sign(peaked), 0.0)
    assert_mean(np.cos(peaked), -i1(400) / i0(400))
    assert_mean(np.cos(bimodal), 0.0)
    assert_mean(np.cos(2 * bimodal), i1(2) / i0(2))
    assert_mean(flat**2, math.pi**2 / 3)
    result.save(tmp_path / "result")
    summary = pdmp.load(tmp_path / "result").summary()
    assert abs(summary["mean"][0]) == pytest.approx(math.pi, abs=0.01)
    assert summary["sd"][0] == pytest.approx(400**-0.5, rel=0.1)


def test_a_density_with_a_jump_at_pi_is_refused():
    with pytest.raises(pdmp.TargetError, match="differs between pi and -pi"):
        pdmp.Target(lambda x: (x[0] - x[1]) ** 2, support=pdmp.circular).bind([0.0, 0.0])


def test_pyro_angles_are_circular_unless_they_are_used_as_numbers():
    def model():
        mixture = dist.MixtureSameFamily(
            dist.Categorical(torch.ones(2)), dist.VonMises(torch.arange(2.0), 1.0)
        )
        pyro.sample("mixed", mixture)
        pyro.sample("pair", dist.SineBivariateVonMises(0.0, 0.0, 1.0, 1.0, 0.2))
        pyro.sample("y", dist.Normal(pyro.sample("plain", dist.VonMises(0.0, 1.0)), 1.0), obs=torch.ones(()))

    assert pdmp.Target.from_pyro(model).bind().layout.circular == ["mixed", "pair"]
