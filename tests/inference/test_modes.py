import re

import numpy as np
import pytest
import torch
from torch.distributions import constraints

import pdmp
from pdmp.density.oracle import Oracle
from pdmp.inference.chain import Chain
from pdmp.inference.job import Job
from pdmp.inference.modes import Modes
from tests.helpers import errors

FAR = 60.0
HERE, THERE = np.zeros(3), np.full(3, FAR)


def two_modes(x, log_weight, sd):
    """A standard normal, and a second Gaussian at FAR with this relative mass and this sd."""
    second = log_weight - 0.5 * (((x - FAR) / sd) ** 2).sum() - len(x) * np.log(sd)
    return -torch.logaddexp(-0.5 * (x**2).sum(), second)


def run(log_weight, sd, starts=(HERE, THERE, HERE, HERE), **options):
    with pytest.warns(pdmp.ConvergenceWarning):
        target = pdmp.Target(two_modes, (log_weight, sd))
        return pdmp.sample(target, starts=list(starts), chains=len(starts), seed=1, **options)


@pytest.mark.parametrize("stop", [None, pdmp.Stop(ess=2000), pdmp.Stop(events=20_000)], ids=str)
# The narrow mode has the lower potential, and only its volume makes it negligible.
@pytest.mark.parametrize(("log_weight", "sd"), [(-25.0, 1.0), (-15.0, 1e-3)])
def test_a_chain_in_a_negligible_mode_is_restarted_with_a_notice(log_weight, sd, stop):
    starts = (HERE, THERE, THERE, THERE)
    result = run(log_weight, sd, starts, stop=stop)
    assert [re.match(r"Chain (\d) was stuck.*negligible", text)[1] for text in result.warnings] == list("123")
    assert errors(result.draws["x"], 0.0, 1.0) < 4
    if stop and stop.events:
        assert result.stats.events == 4 * stop.events


# The wide mode's potential is 5 nats higher, and the other is small but far from nothing.
@pytest.mark.parametrize(("log_weight", "sd"), [(0.0, 5.0), (-4.0, 1.0)])
def test_a_material_mode_is_kept_and_the_run_ends_soon_and_says_who_sits_where(log_weight, sd):
    result = run(log_weight, sd)
    assert result.draws["x"][1].mean() == pytest.approx(FAR, abs=1.0)
    assert result.stats.gradient_evaluations < 200_000
    places = re.search(
        r"chains 0, 2, 3 near .*potential (.*)\); chain 1 near .*potential (.*)\)\.", result.warnings[-1]
    )
    expected = [1.5, 1.5 - log_weight + 3 * np.log(sd)]
    assert [float(value) for value in places.groups()] == pytest.approx(expected, abs=0.5)


def test_chains_of_a_black_box_that_never_meet_end_soon_too():
    target = pdmp.Target.from_gradient(lambda x: x - FAR * (x > FAR / 2))
    with pytest.warns(pdmp.ConvergenceWarning):
        result = pdmp.sample(target, starts=[[0.0], [FAR]], chains=2, seed=1)
    assert "2 separate places" in result.warnings[-1]
    assert result.stats.gradient_evaluations < 100_000


def test_a_restart_and_its_notice_survive_a_checkpoint(tmp_path):
    whole = run(-25.0, 1.0, stop=pdmp.Stop(events=20_000), draws=500)
    for events in (300, 3000, 20_000):
        resumed = run(-25.0, 1.0, stop=pdmp.Stop(events=events), draws=500, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.draws["x"], whole.draws["x"])
    assert resumed.warnings == whole.warnings


def chains_that_began_far_away(log_weight, draws):
    """Two chains at the main mode, of which the second has its first draws moved to the other."""
    oracle = Oracle.bind(pdmp.Target(two_modes, (log_weight, 1.0)), HERE)
    options = {"given_stop": None, "chains": 2, "draws": 500, "seed": 1, "keep_skeleton": False}
    job = Job(oracle=oracle, sampler=pdmp.ZigZag(), **options).prepared()
    chains = [Chain(job, index) for index in range(2)]
    for chain in chains:
        chain.advance(pdmp.Stop(events=3000), None)
    moved = chains[1].draws(chains[1].count())[:draws] + FAR
    chains[1].run.process.grid.draws[:draws] = chains[1].preconditioner.from_target(moved)
    return chains


@pytest.mark.parametrize("draws", [1, 5, 100])
def test_draws_from_before_a_chain_joined_the_others_are_warm_up(draws):
    chains = chains_that_began_far_away(-40.0, draws)
    (restart,) = Modes(chains).restarts()
    assert restart.chain is chains[1]
    assert np.abs(restart.start).max() < 5
    assert "Chain 1 began" in Modes(chains).doubts(r_hat_is_high=False)[0]


def test_a_chain_that_joined_only_after_half_of_the_run_is_given_more_time():
    chains = chains_that_began_far_away(-40.0, 0)
    grid = chains[1].run.process.grid
    late = int(0.52 * grid.count)
    grid.draws[:late] = chains[1].preconditioner.from_target(chains[1].draws(grid.count)[:late] + FAR)
    assert not Modes(chains).will_never_agree()


def test_an_early_stay_in_a_material_mode_is_reported_and_not_dropped():
    modes = Modes(chains_that_began_far_away(0.0, 30))
    assert modes.restarts() == []
    assert "may be another mode" in modes.doubts(r_hat_is_high=False)[0]


@pytest.mark.parametrize("seed", range(8))
def test_heavy_tails_are_not_taken_for_modes(seed):
    problem = pdmp.gallery.ht2()
    assert pdmp.sample(problem.target, problem.x0, seed=seed).warnings == ()


def test_starts_are_used_as_given():
    seen = []

    def gradient(x):
        seen.append(x.copy())
        return x

    starts = np.array([[0.25, -0.5], [1.5, 0.75]])
    pdmp.sample(pdmp.Target.from_gradient(gradient), [9.0, 9.0], starts=starts, chains=2, seed=1)
    # Once to check it, and once more where the particle sets out.
    assert all(sum(np.array_equal(x, start) for x in seen) >= 2 for start in starts)


@pytest.mark.parametrize(
    ("starts", "message"),
    [
        ([{"a": 1.0, "s": 1.0}], "1 starts for 2 chains"),
        ({"a": 1.0, "s": 1.0}, "takes a list"),
        ([{"a": 1.0, "s": 1.0}, {"a": 1.0}], r"starts\[1\] has the parameters"),
        ([{"a": 1.0, "s": 1.0}, [1.0, 1.0]], r"starts\[1\] must be a dict"),
        ([{"s": 1.0, "a": [1.0, 2.0]}] * 2, r"shape \(2,\) in starts\[0\]"),
        ([{"a": 1.0, "s": 1.0}, {"a": 1.0, "s": -1.0}], r"starts\[1\], s = -1 is outside"),
        ([{"a": 1.0, "s": 1.0}, {"a": 1e200, "s": 1.0}], r"not finite.*starts\[1\]"),
    ],
)
def test_bad_starts_are_named(starts, message):
    target = pdmp.Target(lambda p: p["a"] ** 2 + p["s"], support={"s": constraints.positive})
    with pytest.raises(pdmp.PDMPError, match=message):
        pdmp.sample(target, {"a": 0.0, "s": 1.0}, starts=starts, chains=2)


def test_a_checkpoint_refuses_other_starts(tmp_path):
    run(0.0, 1.0, (HERE, THERE), checkpoint=tmp_path / "run")
    target = pdmp.Target(two_modes, (0.0, 1.0))
    with pytest.raises(pdmp.StorageError, match="starts was"):
        pdmp.sample(target, starts=[HERE, HERE], chains=2, checkpoint=tmp_path / "run")
