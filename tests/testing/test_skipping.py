"""Stock targets that are left out: by name, or because a part refuses them."""

import math

import attrs
import numpy as np
import pytest

import pdmp
from pdmp.testing import KnownTarget, assert_correct
from pdmp.testing.cases import CASES
from tests.testing.opened import ZIGZAG

FAR = "far from zero"
PLAIN = ("skewed, d = 1", "skewed, d = 3")


@attrs.frozen
class NearZero(pdmp.Flip):
    """Right, but refuses to work far from zero."""

    radius: float = 1e5

    def jump(self, state, event, rng):
        if np.abs(state.position).max() > self.radius:
            raise pdmp.CompositionError("It is too far out.")
        super().jump(state, event, rng)


@attrs.frozen
class RefusesWhenTuned(pdmp.Sampler):
    radius: float = math.inf

    def build(self):
        return near_zero(self.radius)

    def tune(self, findings):
        return {"radius": 0.0}


@attrs.frozen
class NoWindowFarOut(pdmp.AdaptiveBound):
    def plan(self, ray, memory, envelope):
        super().plan(ray, memory, envelope)
        if abs(ray.state.position[0]) > 1e5:
            envelope.horizon = math.nan


def near_zero(radius=1e5):
    return attrs.evolve(ZIGZAG, kernel=NearZero(radius=radius))


def look(sampler, *names, **options):
    """A quick look at only these stock targets."""
    skip = [case.name for case in CASES if case.name not in names]
    return assert_correct(sampler, seed=1, effort=0.02, skip=skip, **options)


def test_a_named_target_is_left_out_and_the_others_keep_their_draws():
    both, one = look(pdmp.ZigZag(), "skewed, d = 3", FAR), look(pdmp.ZigZag(), FAR)
    assert list(one.passed) == [FAR]
    assert set(one.skipped) == set(both.skipped) | {"skewed, d = 3"}
    assert "'skewed, d = 3'" in repr(one).splitlines()[-1]
    assert one.smallest_mean_bias[FAR] == pytest.approx(both.smallest_mean_bias[FAR], rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"skip": ["far"]}, f"got 'far'. They are .*'{FAR}'"),
        ({"skip": "far"}, "got 'far'"),
        ({"skip": 3}, "got 3"),
        ({"skip": [case.name for case in CASES if case.name != "round, d = 5"]}, "leaves no target"),
        ({"skip": FAR, "targets": KnownTarget.gaussian([0.0], [[1.0]])}, "only one"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(pdmp.InputError, match=message):
        assert_correct(pdmp.ZigZag(), **options)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["compiled", "python"])
def test_a_target_that_a_part_refuses_in_a_run_is_left_out(engine):
    report = look(near_zero(), *PLAIN, FAR, engine=engine)
    assert set(report.passed) == set(report.smallest_spread_bias) == set(PLAIN)
    assert "It is too far out" in report.skipped[FAR]


@pytest.mark.slow
def test_a_refusal_in_the_tails_leaves_out_only_that_check():
    report = look(near_zero(20.0), "correlated, d = 3")
    assert report.passed == {"correlated, d = 3": ("laws", "invariance")}
    assert "too far out" in report.skipped["correlated, d = 3: laws in the tails"]


@pytest.mark.slow
def test_a_target_that_a_part_refuses_in_warm_up_is_left_out():
    wide = "after warm-up, scales 0.001 to 1,000"
    report = look(pdmp.Preconditioned(near_zero(50.0)), *PLAIN, "after warm-up, Gaussian, d = 3", wide)
    assert "too far out" in report.skipped[wide]


@pytest.mark.slow
def test_refusals_are_no_way_to_pass_with_little_tested():
    with pytest.raises(AssertionError, match=r"refuses 2 of the 3 .*skip=\['scale 30', 'far from zero'\]"):
        look(near_zero(20.0), "skewed, d = 1", "scale 30", FAR)
    with pytest.raises(AssertionError, match="every stock target that tests warm-up"):
        look(RefusesWhenTuned(), *PLAIN, "after warm-up, Gaussian, d = 3")


@pytest.mark.slow
def test_a_refusal_of_ones_own_target_fails():
    with pytest.raises(AssertionError, match="too far out"):
        assert_correct(near_zero(), KnownTarget.gaussian([1e6], [[1.0]]), seed=1)


@pytest.mark.slow
def test_a_bound_that_sets_no_window_is_at_fault_and_refuses_nothing():
    with pytest.raises(AssertionError, match=f"(?s)fails on '{FAR}'.*NoWindowFarOut.plan must set"):
        look(pdmp.ZigZag(bound=NoWindowFarOut()), *PLAIN, FAR)
