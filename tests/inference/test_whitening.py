import attrs
import numpy as np
import pytest

import pdmp
from pdmp import gallery
from pdmp.inference.whitening import Unwhitened
from tests.helpers import errors

PROBLEM = gallery.dsc_g2()


def test_the_switch_reaches_configurations_and_bare_simulators():
    samplers = {"configured": pdmp.ZigZag(), "bare": pdmp.ZigZag().build()}
    off, on = (
        pdmp.compare(samplers, [PROBLEM], gradients=20_000, repeats=1, seed=1, whiten=whiten).table
        for whiten in (False, True)
    )
    assert list(off["note"]) == ["no preconditioner"] * 2 and list(on["note"]) == [""] * 2
    assert on["ess_per_gradient"].min() > 2 * off["ess_per_gradient"].max()


@pytest.mark.parametrize("sampler", [pdmp.RandomizedHMC(), pdmp.ForwardEventChain()], ids=type)
def test_an_unwhitened_sampler_is_still_tuned(sampler):
    stop = pdmp.Stop(gradients=50_000)
    result = pdmp.sample(PROBLEM.target, PROBLEM.x0, sampler=Unwhitened(sampler), stop=stop, seed=1)
    untuned = {name for name, value in attrs.asdict(sampler).items() if value is None}
    for chain in result.adaptation:
        assert (chain["preconditioner"], chain["sampler"]) == ("none", sampler.name())
        assert set(chain["tuned"]["changes"]) == untuned
    assert errors(result.draws["x"], PROBLEM.mean, PROBLEM.sd) < 4


@attrs.frozen
class Deferring(pdmp.BouncyParticle):
    def prepare(self, oracle):
        return pdmp.ZigZag().prepare(oracle)


@attrs.frozen
class Turning(pdmp.Sampler):
    bounces: bool = False

    def build(self):
        return (pdmp.BouncyParticle() if self.bounces else pdmp.ZigZag()).build()

    def tune(self, findings):
        return {"bounces": True}


def test_a_sampler_that_set_up_chooses_is_unwhitened_and_one_that_warm_up_chooses_is_refused():
    samplers = [pdmp.ZigZag(), Deferring(), Turning()]
    plain, deferred, turned = pdmp.compare(
        samplers, [PROBLEM], gradients=2000, repeats=1, whiten=False, seed=1
    ).runs
    assert (deferred.preconditioner, deferred.ess) == ("none", plain.ess)
    assert "Turning changes its parts" in str(turned.error) and np.isnan(turned.ess)


@pytest.mark.slow
def test_a_sampler_that_needs_the_coordinates_of_its_set_up_is_refused():
    (run,) = pdmp.compare([pdmp.Tempered()], [PROBLEM], repeats=1, whiten=False, seed=1).runs
    assert "Tempered needs the coordinates of its set-up" in str(run.error)
