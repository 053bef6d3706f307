import numpy as np
import pytest

import pdmp
from pdmp.testing import KnownTarget, known_targets

GAUSSIAN = known_targets()[0]
PRECISION = GAUSSIAN.target.args[1]


def run(sampler, target=GAUSSIAN.target, x0=(0.0, 0.0, 0.0)):
    return sampler.build().run(target, x0, pdmp.Stop(events=200, gradients=2000), seed=1, engine="python")


@pytest.mark.parametrize("precision", [None, PRECISION], ids=["measured", "given"])
@pytest.mark.parametrize("make", [pdmp.ZigZag, pdmp.BouncyParticle, pdmp.CoordinateSampler])
def test_no_proposal_is_rejected_on_lines(make, precision):
    accepted = []

    class Watched(pdmp.GaussianBound):
        def observe(self, memory, proposal, was_accepted):
            accepted.append(was_accepted)

    stats = run(make(bound=Watched(precision))).stats
    assert len(accepted) > 50 and all(accepted)
    assert stats.gradient_evaluations < 1.2 * stats.events


@pytest.mark.parametrize(("centre", "scale"), [(0.0, 1e-6), (0.0, 1e8), (1e6, 1.0), (1e3, 1e-3)])
@pytest.mark.parametrize("start", [0.0, 1.0], ids=["origin", "mode"])
def test_far_and_badly_scaled_gaussians(centre, scale, start):
    scales = scale * np.array([1.0, 30.0, 0.1])
    known = KnownTarget.gaussian(np.full(3, centre), np.linalg.inv(PRECISION) * np.outer(scales, scales))
    stats = run(pdmp.ZigZag(bound=pdmp.GaussianBound()), known.target, np.full(3, start * centre)).stats
    assert stats.events <= stats.proposals <= stats.events + 1
    assert stats.events == 200  # within the limit on gradients, from up to ten million sd away


@pytest.mark.slow
def test_it_follows_warm_up_into_new_coordinates():
    problem = pdmp.gallery.dsc_g2()
    sampler = pdmp.ZigZag(bound=pdmp.GaussianBound([1.0, 0.01]))
    result = pdmp.sample(problem.target, problem.x0, sampler=sampler, seed=1)
    table = result.summary()
    assert result.stats.proposals == result.stats.events
    assert np.all(np.abs(table["sd"] - problem.sd) < 4 * table["mcse_sd"])


@pytest.mark.parametrize("known", known_targets()[1:], ids=lambda known: known.name)
def test_other_targets_raise(known):
    with pytest.raises(pdmp.BoundViolationError, match="asserts that the target is Gaussian"):
        run(pdmp.ZigZag(bound=pdmp.GaussianBound()), known.target)


@pytest.mark.parametrize("factor", [0.999, 1.001])
def test_another_precision_raises_even_if_it_dominates(factor):
    with pytest.raises(pdmp.BoundViolationError, match="of that precision"):
        run(pdmp.Boomerang(bound=pdmp.GaussianBound(factor * PRECISION)))


@pytest.mark.parametrize("precision", [0, [1, -1], [[1, 2], [2, 1]], "unit"])
def test_bad_precisions(precision):
    with pytest.raises(pdmp.InputError):
        pdmp.GaussianBound(precision)
