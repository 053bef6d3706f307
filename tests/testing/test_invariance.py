import re
import subprocess
import sys

import attrs
import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import constraints

import pdmp
from pdmp.testing import KnownTarget, assert_invariant, known_targets
from pdmp.testing.restarts import evolve
from pdmp.testing.trial import Trial
from tests.testing.faults import FAULTS, VARIANTS, EarlyRows

PAPER = attrs.evolve(pdmp.SubsampledZigZag.from_paper(), rate=EarlyRows(control_variate=1))
RARER = VARIANTS | {"biased subsample, paper": PAPER}
UNREPAIRED = RARER.pop("unrepaired bound")
TINY = {"seed": 1, "runs": 200, "duration": 0.5, "engine": "python"}


@pytest.mark.parametrize("fault", FAULTS | RARER)
@pytest.mark.slow
def test_a_planted_fault_is_caught_by_the_law_of_the_draws(fault):
    with pytest.raises(AssertionError, match="does not leave these targets invariant") as caught:
        assert_invariant((FAULTS | RARER)[fault], seed=1)
    text = str(caught.value)
    worst = re.search(r"^(correlated|skewed|heavy-tailed|mixture): \D.* ([+-][\d.]+)$", text, re.MULTILINE)
    assert worst
    if "paper" not in fault:  # whose bound is so dear that it gets only a few hundred runs
        assert abs(float(worst.group(2))) > 6  # well past the limit, so not by the luck of this seed
    assert "seed=1" in text
    if fault == "low bound":
        assert "exceeded its bound" not in text


@pytest.mark.slow
def test_a_bound_that_redoes_its_window_without_repair_is_caught_as_a_stall():
    with pytest.raises(AssertionError, match="the process stalls"):
        assert_invariant(UNREPAIRED, seed=1)


@pytest.mark.slow
def test_false_alarms_fit_the_stated_rate():
    reports = [assert_invariant(pdmp.ZigZag(), seed=seed, false_alarm=1e-9) for seed in range(100)]
    scores = [report.table["z"] for report in reports]
    for rate in (0.001, 0.05, 0.5):
        alarms = sum(np.abs(z).max() > stats.norm.isf(0.5 * rate / len(z)) for z in scores)
        print(f"{alarms} false alarms in 100 seeds at a stated rate of {rate}")
        assert alarms <= stats.binom.isf(0.001, 100, rate)
    assert alarms >= 15  # the test is not so cautious that it wastes its power
    squares = [np.mean(z**2) for z in scores]
    assert abs(np.mean(squares) - 1) < 4 * stats.sem(squares)


def test_the_limit_follows_the_stated_rate_and_a_seed_fixes_the_report():
    first, second = (assert_invariant(pdmp.ZigZag(), seed=3, runs=500, false_alarm=0.01) for _ in range(2))
    assert first.limit == pytest.approx(stats.norm.isf(0.005 / len(first.table)))
    np.testing.assert_array_equal(first.table["z"], second.table["z"])
    assert "2,000 runs" in repr(first)


@pytest.mark.parametrize("engine", ["python", "compiled"])
def test_the_state_is_read_at_exactly_the_duration(engine):
    # On its own reference the Boomerang never bounces, so it turns by the duration.
    sampler = pdmp.Boomerang(refresh_rate=1e-12)
    known = KnownTarget.gaussian(np.zeros(3), np.eye(3))
    trial = Trial(sampler, known, np.random.default_rng(0), engine)
    starts = trial.states(5)
    x, v = np.split(starts, 2, axis=1)
    turned = np.hstack([x * np.cos(2.7) + v * np.sin(2.7), v * np.cos(2.7) - x * np.sin(2.7)])
    np.testing.assert_allclose(evolve(trial.start(), starts, 2.7, 10_000), turned, atol=1e-9)


def test_a_target_with_a_support_is_drawn_on_the_unconstrained_scale():
    target = pdmp.Target(lambda p: p["s"] - 2.0 * torch.log(p["s"]), support={"s": constraints.positive})

    def known(shape):
        return KnownTarget(
            "gamma", target, lambda rng, n: np.log(rng.gamma(shape, size=(n, 1))), x0={"s": 1.0}
        )

    assert assert_invariant(pdmp.ZigZag(), known(3.0), seed=1).runs == {"gamma": 40_000}
    with pytest.raises(AssertionError, match="gamma: mean of s"):
        assert_invariant(pdmp.ZigZag(), known(3.3), seed=1)


def test_stock_targets_that_break_an_asserted_bound_are_left_out():
    sampler = pdmp.ZigZag(bound=pdmp.GaussianBound())
    with pytest.warns(pdmp.BoundWarning, match="only correlated was tested"):
        assert assert_invariant(sampler, **TINY).skipped == ("skewed", "heavy-tailed", "mixture")
    with pytest.raises(AssertionError, match=r"On 'skewed'.*asserts"):
        assert_invariant(sampler, known_targets()[1], **TINY)
    with pytest.raises(AssertionError, match=r"every stock target\. Pass targets="):
        assert_invariant(pdmp.ZigZag(bound=pdmp.ConstantBound(0.5)), **TINY)


def test_a_process_that_stalls_fails(monkeypatch):
    class Ceaseless(pdmp.RefreshRate):
        def clock(self, memory, state, rng, event):
            event.kind = pdmp.REFRESH
            return 0.0

    monkeypatch.setattr("pdmp.testing.invariance._STALLED", 1000)
    simulator = attrs.evolve(pdmp.BouncyParticle().build(), rate=Ceaseless(pdmp.BounceRate(), 1.0))
    with pytest.raises(AssertionError, match="stalls"):
        assert_invariant(simulator, **TINY)


@pytest.mark.slow
def test_a_fault_that_cannot_be_compiled_is_caught_on_the_python_engine():
    class Steep(pdmp.CanonicalRate):
        def signed(self, state, gradient, out):
            out[:] = [
                1.1 * rate for rate in {"rates": (state.velocity * gradient).tolist(), 0: None}["rates"]
            ]

    with pytest.warns(pdmp.FallbackWarning), pytest.raises(AssertionError, match="does not leave"):
        assert_invariant(pdmp.ZigZag(rate=Steep()), seed=1)


def normal(draw):
    return KnownTarget("normal", lambda x: 0.5 * (x * x).sum(), draw)


@pytest.mark.parametrize(
    ("sampler", "options", "message"),
    [
        (pdmp.ZigZag, {}, r"Did you mean ZigZag\(\)"),
        (pdmp.StickyZigZag([1.0, 2.0]), {}, r"pass targets=known_targets\(d\)"),
        (pdmp.ZigZag(), {"runs": 10}, "runs must be"),
        (pdmp.ZigZag(), {"duration": 0}, "duration must be"),
        (pdmp.ZigZag(), {"false_alarm": 1}, "false_alarm must be"),
        (pdmp.ZigZag(), {"targets": []}, "KnownTarget"),
        (pdmp.ZigZag(), {"targets": pdmp.gallery.iso_g2()}, "KnownTarget"),
        (pdmp.ZigZag(), {"targets": normal(lambda rng, n: rng.normal(size=n))}, "shaped"),
        (pdmp.StickyZigZag(1.0), {"targets": normal(lambda rng, n: rng.normal(size=(n, 2)))}, "zeros"),
    ],
)
def test_bad_input(sampler, options, message):
    with pytest.raises(pdmp.InputError, match=message):
        assert_invariant(sampler, **TINY | options)


@pytest.mark.slow
def test_only_the_strategies_need_an_extra():
    script = (
        "import sys; sys.modules.update(pytest=None, hypothesis=None)\n"
        "import pdmp.testing\n"
        "pdmp.testing.assert_flow(pdmp.LinearDynamics())\n"
        "pdmp.testing.states()"
    )
    error = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert "MissingExtraError: This needs hypothesis" in error.splitlines()[-1]
