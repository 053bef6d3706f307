"""Effort, and the smallest bias that a report says it could have seen."""

import math
import pickle

import attrs
import numpy as np
import pytest
from scipy import stats

import pdmp
from pdmp.samplers.base import as_sampler
from pdmp.testing import (
    CorrectnessReport,
    InvarianceReport,
    KnownTarget,
    assert_correct,
    assert_invariant,
    checks,
    known_targets,
    warming,
)
from pdmp.testing.cases import CASES
from pdmp.testing.findings import Fault
from pdmp.testing.sensitivity import POWER, Measured, Precision, Stage, smallest_bias
from pdmp.testing.trial import Trial
from tests.testing.opened import OPENED
from tests.testing.planted import SLIGHT

NORMAL = KnownTarget.gaussian([0.0], [[1.0]], "normal")
LEVEL = 2e-5  # that of one check among the stock ones
SLOW = pdmp.BouncyParticle(refresh_rate=20.0)  # a run of the usual length shows under half of a bias


def distorted(known, coordinate, mean=0.0, spread=0.0):
    """Beside its draws, a sampler that keeps `known` has just this bias in one coordinate."""
    x = known.draws(np.random.default_rng(0), 100_000)[:, coordinate]
    centre, sd = np.median(x), x.std()

    def draw(rng, count):
        x = known.draw(rng, count)
        x[:, coordinate] = centre + (x[:, coordinate] - centre) / (1.0 + spread) - mean * sd
        return x

    return attrs.evolve(known, draw=draw)


def repeat_invariance(sampler, known, repeats, effort, level=LEVEL):
    """The checks of so many independent tests of invariance that passed, after one set-up."""
    trial = Trial(as_sampler(sampler), known, np.random.default_rng(1), "compiled")
    run = trial.start()
    passed = []
    for _ in range(repeats):
        check = checks.Checks(trial, run, level, effort)
        try:
            check.invariance()
        except Fault:
            continue
        passed.append(check)
    return passed


@pytest.fixture
def budget(monkeypatch):
    """Sets a smaller budget. Little is spent on exact draws, and nothing on finding the part at fault."""
    monkeypatch.setattr(checks.Checks, "_culprit", lambda *_: "a part")
    monkeypatch.setattr("pdmp.testing.long_runs._REFERENCE_VALUES", 20_000)
    return lambda gradients: monkeypatch.setitem(checks.BUDGET, "compiled", gradients)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sampler", "known", "coordinate", "gradients", "effort", "kind"),
    [
        pytest.param(pdmp.ZigZag(), known_targets()[0], 1, 1_000_000, 0.1, "mean", id="mean"),
        pytest.param(pdmp.ZigZag(), known_targets()[0], 1, 1_000_000, 0.1, "spread", id="spread"),
        pytest.param(SLOW, NORMAL, 0, 300_000, 1.0, "spread", id="slow"),
        pytest.param(SLOW, NORMAL, 0, 30_000, 10.0, "mean", id="slow, with longer runs"),
        pytest.param(OPENED["adjusted"], NORMAL, 0, 100_000, 1.0, "spread", id="adjusted"),
        pytest.param(OPENED["tempered"], NORMAL, 0, 50_000, 1.0, "mean", id="long runs, mean"),
        pytest.param(OPENED["tempered"], NORMAL, 0, 50_000, 1.0, "spread", id="long runs, spread"),
    ],
)
def test_a_bias_of_the_reported_size_is_caught_as_often_as_stated(
    sampler, known, coordinate, gradients, effort, kind, budget
):
    budget(gradients)
    size = np.median(
        [getattr(check.smallest_bias, kind) for check in repeat_invariance(sampler, known, 5, effort)]
    )

    def caught(bias, repeats):
        wrong = distorted(known, coordinate, **{kind: bias})
        return repeats - len(repeat_invariance(sampler, wrong, repeats, effort))

    whole, half = caught(size, 30), caught(size / 2, 10)
    print(
        f"A bias of {size:.1%} in a {kind} is caught {whole} times in 30, and half of it {half} times in 10"
    )
    assert whole >= stats.binom.ppf(0.002, 30, POWER)
    assert half <= stats.binom.isf(0.002, 10, 0.4)  # so the figure is not far too cautious either


@pytest.mark.slow
def test_assert_invariant_catches_a_bias_of_the_size_that_it_reports():
    size = assert_invariant(pdmp.ZigZag(), NORMAL, seed=0, effort=0.1).smallest_spread_bias["normal"]
    wrong = distorted(NORMAL, 0, spread=size)
    caught = 0
    for seed in range(1, 41):
        try:
            assert_invariant(pdmp.ZigZag(), wrong, seed=seed, effort=0.1)
        except AssertionError:
            caught += 1
    print(f"A bias of {size:.1%} is caught {caught} times in 40")
    assert caught >= stats.binom.ppf(0.002, 40, POWER)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sampler", "gradients"),
    [
        pytest.param(pdmp.ZigZag(), 5_000, id="batches"),
        pytest.param(SLOW, 5_000, id="slow"),
        pytest.param(OPENED["tempered"], 5_000, id="long runs"),
    ],
)
def test_false_alarms_fit_the_stated_rate_at_an_effort_of_ten(sampler, gradients, budget, monkeypatch):
    budget(gradients)
    monkeypatch.setattr(checks, "_MOST_RUNS", 200)
    # The second stage alone must keep the rate, so it is the only one.
    rate = 0.2
    monkeypatch.setattr(checks.Checks, "_stages", ((1, rate),))
    alarms = 100 - len(repeat_invariance(sampler, NORMAL, 100, effort=10.0))
    print(f"{alarms} false alarms in 100 at a stated rate of {rate}")
    assert 0 < alarms <= stats.binom.isf(0.002, 100, rate)


@pytest.mark.slow
@pytest.mark.parametrize("name", SLIGHT)
def test_an_effort_of_ten_catches_a_spread_that_is_three_percent_off(name):
    sampler, where, part = SLIGHT[name]
    # To save time, a fault that needs many dimensions skips the targets on which it is right.
    skip = [case.name for case in CASES if where not in case.name] if "13" in where else []
    with pytest.raises(
        AssertionError, match=f"(?s)fails on '.*{where}.*At fault: .*{part}.*not leave the target"
    ):
        assert_correct(sampler, seed=1, effort=10, skip=skip)


@pytest.mark.slow
def test_the_limit_on_the_steps_of_warm_up_does_not_cut_the_checks_short(monkeypatch):
    monkeypatch.setitem(warming._MOST_STEPS, "compiled", 50_000)
    skip = [case.name for case in CASES if case.name != "skewed, d = 3"]
    assert "invariance" in assert_correct(pdmp.ZigZag(), seed=1, skip=skip).passed["skewed, d = 3"]


@pytest.mark.slow
def test_effort_gains_more_than_its_root_for_a_slow_sampler():
    wide = KnownTarget.gaussian([0.0], [[9.0]])
    plain, fine = (repeat_invariance(SLOW, wide, 1, effort)[0].smallest_bias for effort in (1.0, 10.0))
    assert 1.5 * 10**0.5 * fine.spread < plain.spread < math.inf


def test_effort_multiplies_the_runs_and_the_bias_falls_as_its_root():
    quick, fine = (assert_invariant(pdmp.ZigZag(), NORMAL, seed=1, effort=effort) for effort in (0.1, 2.5))
    assert (quick.runs, fine.runs) == ({"normal": 4000}, {"normal": 100_000})
    assert quick.smallest_mean_bias["normal"] == pytest.approx(5 * fine.smallest_mean_bias["normal"], rel=0.1)
    assert f"in a spread: {fine.smallest_spread_bias['normal']:.1%} on 'normal'" in repr(fine)


def test_runs_that_hardly_move_claim_nothing():
    report = assert_invariant(pdmp.ZigZag(), NORMAL, seed=1, runs=2000, duration=0.05)
    assert report.smallest_mean_bias == report.smallest_spread_bias == {"normal": math.inf}
    assert "over 100%" in repr(report)


def test_a_second_stage_counts_against_the_power():
    precision = Precision(error=0.01, freedom=10**6)
    for size in (1, 4):
        bias = smallest_bias(Measured(precision, precision), [Stage(1, 3.0), Stage(size, 6.0)]).mean
        z = bias / 0.01
        assert stats.norm.cdf(z - 3.0) * stats.norm.cdf(z * size**0.5 - 6.0) == pytest.approx(POWER, abs=1e-3)


@pytest.mark.parametrize("check", [assert_correct, assert_invariant])
@pytest.mark.parametrize("effort", [0, -1, math.inf, math.nan, "10", True, None])
def test_an_effort_is_a_positive_number(check, effort):
    with pytest.raises(pdmp.InputError, match="effort must be"):
        check(pdmp.ZigZag(), effort=effort)


def test_runs_and_effort_exclude_each_other():
    with pytest.raises(pdmp.InputError, match="not both"):
        assert_invariant(pdmp.ZigZag(), runs=1000, effort=2)


def test_reports_from_before_the_new_fields_still_open(monkeypatch):
    new = ("effort", "smallest_mean_bias", "smallest_spread_bias", "power")
    invariance = assert_invariant(pdmp.ZigZag(), NORMAL, seed=1, runs=200)
    for kind, values in (
        (CorrectnessReport, ({"normal": ("laws",)}, {}, {}, "compiled", 1.0, 1)),
        (InvarianceReport, attrs.astuple(invariance, recurse=False)[: -len(new)]),
    ):
        report = kind(*values)
        old = {name: value for name, value in report.__getstate__().items() if name not in new}
        monkeypatch.setattr(kind, "__getstate__", lambda _, old=old: old)
        opened = pickle.loads(pickle.dumps(report))
        assert (opened.effort, opened.smallest_spread_bias) == (1.0, {})
        assert repr(opened) == repr(report)
        assert "smallest" not in repr(opened)
