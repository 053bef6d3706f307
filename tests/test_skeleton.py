import math

import attrs
import numpy as np
import pytest

import pdmp
from tests.helpers import normal, python_run

SAMPLERS = [pdmp.ZigZag(), pdmp.Boomerang(0.1), pdmp.SpeedUpZigZag(), pdmp.StickyZigZag(0.5)]


@pytest.fixture(scope="module", params=SAMPLERS, ids=lambda sampler: sampler.name())
def path(request):
    return python_run(request.param, time=20.0)


def test_events_are_joined_by_the_flow(path):
    positions = path.positions
    velocities = path.velocities
    out = pdmp.State([0, 0], [0, 0])
    for k, duration in enumerate(np.diff(path.times)):
        path.dynamics.flow(pdmp.State(positions[k], velocities[k]), duration, out)
        np.testing.assert_allclose(out.position, positions[k + 1], atol=1e-10)


def test_averages_are_the_integrals_along_the_path(path):
    # The midpoint rule on 36,000 steps is good to about the square of its step.
    fine = path.at(2.0 + (np.arange(36_000) + 0.5) / 2000)
    np.testing.assert_allclose(path.mean(start=2.0), fine.mean(axis=0), atol=1e-6)
    np.testing.assert_allclose(path.cov(start=2.0), np.cov(fine.T, bias=True), atol=1e-5)
    means = fine.reshape(6, -1, 2).mean(axis=1)
    np.testing.assert_allclose(
        path.ess(6, start=2.0), 6 * fine.var(axis=0) / means.var(axis=0, ddof=1), rtol=1e-4
    )


def test_a_long_curved_piece_is_integrated_exactly():
    path = python_run(pdmp.Boomerang(1e-9), x0=[1.0, 0.0], v0=[0.0, 2.0], time=20 * np.pi)
    assert path.stats.events == 0
    np.testing.assert_allclose(path.cov(), np.diag([0.5, 2.0]), atol=1e-10)


def test_a_saved_path_comes_back_whole(path, tmp_path):
    path.save(tmp_path / "path")
    loaded = pdmp.load(tmp_path / "path")
    np.testing.assert_array_equal(loaded.positions, path.positions)
    np.testing.assert_array_equal(loaded.velocities, path.velocities)
    for name in ("dynamics", "stats", "warmup_stats", "seed", "settings", "engine", "versions"):
        assert getattr(loaded, name) == getattr(path, name)


@attrs.frozen
class Scaled(pdmp.LinearDynamics):
    speed: object

    def flow(self, state, duration, out):
        super().flow(state, duration * (self.speed() if callable(self.speed) else self.speed), out)


def test_a_users_dynamics_are_rebuilt_from_numbers_but_never_guessed(tmp_path):
    for speed in (1.0, lambda: 1.0):
        path = python_run(attrs.evolve(pdmp.ZigZag().build(), dynamics=Scaled(speed)), events=5)
        path.save(tmp_path / "path")
        loaded = pdmp.load(tmp_path / "path")
        if callable(speed):
            with pytest.raises(pdmp.StorageError, match="Scaled"):
                loaded.mean()
            loaded = attrs.evolve(loaded, dynamics=path.dynamics)
        np.testing.assert_array_equal(loaded.positions, path.positions)


@pytest.mark.parametrize("dimension", [1, 1000])
def test_a_zigzag_event_takes_at_most_32_bytes(dimension, tmp_path):
    path = pdmp.ZigZag().build().run(normal, np.zeros(dimension), pdmp.Stop(events=10_000), seed=1)
    path.save(tmp_path / "path")
    assert max(path.nbytes, (tmp_path / "path").stat().st_size) <= 32 * 10_000


def test_a_far_mean_costs_no_precision_and_native_replay_agrees():
    path = pdmp.ZigZag().build().run(lambda x: normal(x - 1e8), [1e8, 1e8], pdmp.Stop(events=20_000), seed=1)
    np.testing.assert_allclose(path.cov(), np.eye(2), atol=4 * np.sqrt(2 / 8000))
    np.testing.assert_allclose(
        attrs.evolve(path, engine="python").discretize(50), path.discretize(50), atol=1e-4, rtol=0
    )


def test_times_may_come_in_any_order_but_must_lie_on_the_path(path):
    np.testing.assert_array_equal(path.at([7.0, 1.0, 3.0]), path.at([1.0, 3.0, 7.0])[[2, 0, 1]])
    np.testing.assert_allclose(path.discretize(4), path.at([5, 10, 15, 20]))
    for call in (
        lambda: path.at(21),
        lambda: path.discretize(0),
        lambda: path.mean(start=20),
        lambda: path.ess(1),
    ):
        with pytest.raises(pdmp.InputError):
            call()


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [pdmp.ZigZag(), pdmp.Boomerang()], ids=repr)
def test_integrate_gives_the_time_average_of_any_function(sampler):
    path = python_run(sampler, events=300)
    assert path.integrate(lambda x: x) == pytest.approx(path.mean(), abs=1e-9)
    second = path.cov(2.0) + np.outer(path.mean(2.0), path.mean(2.0))
    assert path.integrate(lambda x: np.outer(x, x), start=2.0) == pytest.approx(second, abs=1e-9)
    fine = path.discretize(200_000)
    # One takes many positions at once, one cannot, and one seems to but mixes them up.
    for function in (lambda x: x[0] > 0.3, lambda x: math.exp(x[1]), lambda x: x - x.mean()):
        expected = np.mean([function(x) for x in fine], axis=0)
        assert path.integrate(function) == pytest.approx(expected, abs=1e-3)
