import attrs
import numpy as np
import pytest
from scipy import signal

import pdmp
from pdmp import gallery
from pdmp.inference.agreement import find_flaws, profile

RISK = 0.001
STANDARD = gallery.gaussian(3)
UNKNOWN = attrs.evolve(STANDARD, mean=None, sd=None)


def chains(seed, count=3, length=16_000, dimension=3):
    """Standard normal draws with an autocorrelation of 0.6, shaped (chain, draw, element)."""
    noise = np.random.default_rng(seed).standard_normal((count, length, dimension))
    return signal.lfilter([0.8], [1.0, -0.6], noise, axis=1)


def flaws(problem, **draws):
    profiles = {name: [profile({"x": chain[None]}) for chain in values] for name, values in draws.items()}
    return find_flaws(problem, profiles, RISK)


@pytest.mark.parametrize(
    ("problem", "source"),
    [
        (STANDARD, "the truth"),
        (attrs.evolve(UNKNOWN, reference={"x": chains(9, 4), "derived": chains(8, 4)}), "the reference"),
        (UNKNOWN, "right"),
    ],
)
@pytest.mark.parametrize(
    ("scale", "shift", "words"),
    [([1, 1.08, 1], 0, "spread of x[1] +"), (0.94, 0, "spread "), (1, [0, 0, -0.15], "mean of x[2] -")],
)
def test_only_the_wrong_sampler_is_flagged(problem, source, scale, shift, words):
    found = flaws(problem, right=chains(1), right_too=chains(2), wrong=chains(3) * scale + shift)
    assert list(found) == ["wrong"]
    assert found["wrong"].startswith(words) and f" from {source}" in found["wrong"]


def test_two_samplers_that_disagree_are_both_flagged():
    assert list(flaws(UNKNOWN, a=chains(1), b=1.06 * chains(2))) == ["a", "b"]
    assert flaws(UNKNOWN, alone=1.5 * chains(1)) == {}


def test_a_small_error_that_all_spreads_share_is_seen_in_short_runs():
    draws = chains(1, length=1500, dimension=100)
    assert flaws(gallery.gaussian(100), wrong=0.97 * draws) == {"wrong": "spread overall -3% from the truth"}
    assert flaws(gallery.gaussian(100), right=draws) == {}


@pytest.mark.parametrize("degrees", [1, 2.2, 3, 5, 30])
def test_heavy_tails_raise_no_false_alarm(degrees):
    problem = gallery.student_t(3, degrees)
    for seed in range(5):
        a, b = np.random.default_rng(seed).standard_t(degrees, (2, 3, 4000, 3))
        assert flaws(problem, a=a, b=b) == {}
    assert "wrong" in flaws(problem, a=a, b=b[:2], wrong=0.7 * b[2:])


def test_moments_that_are_given_to_few_digits_raise_no_false_alarm():
    draws = 2.34 + 0.1549 * chains(1)
    assert flaws(attrs.evolve(STANDARD, mean=[2.3] * 3, sd=[0.15] * 3), right=draws) == {}
    assert flaws(attrs.evolve(STANDARD, mean=[2.301] * 3, sd=[0.15] * 3), wrong=draws) != {}
    assert flaws(attrs.evolve(STANDARD, mean=[2.3] * 3, sd=[0.1499] * 3), wrong=draws) != {}


def test_constant_elements_do_not_hide_the_others():
    right, wrong = chains(1) * [0, 1, 1], chains(2) * [0, 1, 1.1]
    assert flaws(UNKNOWN, a=right, b=wrong)["b"].startswith("spread of x[2] +")


@attrs.frozen
class Lazy(pdmp.CanonicalRate):
    """It flips too seldom, which widens a Gaussian by 6%."""

    def signed(self, state, gradient, out):
        for i in range(len(gradient)):
            out[i] = state.velocity[i] * gradient[i] / 1.06**2


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_planted_fault_is_flagged_and_right_samplers_are_not(seed):
    right = [pdmp.ZigZag(), pdmp.BouncyParticle(), pdmp.RandomizedHMC()]
    samplers = {sampler.name(): sampler for sampler in right} | {"lazy": pdmp.ZigZag(rate=Lazy())}
    known = gallery.gaussian(8, correlation=0.7, scale_ratio=5)
    targets = {"known": known, "unknown": (known.target, known.x0), "dugongs": gallery.dugongs()}
    runs = pdmp.compare(samplers, targets, repeats=2, seed=seed).runs
    assert {(run.target, run.sampler) for run in runs if run.flaw} == {(name, "lazy") for name in targets}

    hard = [gallery.ht2(), gallery.student_t(3, 3), gallery.banana(4), gallery.funnel(6), gallery.bimod_g2()]
    runs = pdmp.compare(right, hard, gradients=30_000, repeats=2, seed=seed).runs
    assert [run for run in runs if run.flaw or run.error] == []
