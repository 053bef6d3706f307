import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pdmp.density.preconditioner import Preconditioner
from pdmp.warmup.fisher import fit, speed_up_slow_axes


def refined(x, g, allowed="affine"):
    coordinates = Preconditioner.identity(x.shape[1])
    for _ in range(6):
        coordinates = fit(x, g, coordinates, allowed)
    return coordinates


def gaussian_draws(factor, count):
    z = np.random.default_rng(1).standard_normal((count, len(factor)))
    return z @ factor.T, z @ np.linalg.inv(factor)


def test_a_gaussian_with_wild_scales_and_correlation_is_whitened():
    factor = np.diag([1e-6, 1e6, 1.0]) @ np.linalg.cholesky([[1, 0.99999, 0], [0.99999, 1, 0], [0, 0, 1]])
    learned = refined(*gaussian_draws(factor, 30))
    assert learned.form == "dense"
    np.testing.assert_allclose(np.linalg.svd(np.linalg.solve(factor, learned.matrix()))[1], 1, atol=1e-3)
    np.testing.assert_allclose(np.linalg.solve(factor, learned.shift), 0, atol=1e-3)


def test_independent_coordinates_get_a_diagonal():
    x = np.random.default_rng(1).logistic(size=(100, 30))
    assert refined(x, np.tanh(x / 2)).form == "diagonal"


def test_a_few_correlated_directions_in_many_dimensions_get_a_low_rank_form():
    directions = np.linalg.qr(np.random.default_rng(2).standard_normal((400, 2)))[0]
    factor = np.eye(400) + directions @ np.diag([19.0, -0.95]) @ directions.T
    learned = refined(*gaussian_draws(factor, 600))
    assert learned.form == "low-rank"
    assert np.linalg.cond(np.linalg.solve(factor, learned.matrix())) < 0.02 * np.linalg.cond(factor)


def test_constant_gradients_and_idle_coordinates_leave_finite_scales():
    x, g = gaussian_draws(np.eye(4), 50)
    g[:, 0] = 3.0
    g[:, 1] = 0.0
    x[:, 2] = 5.0
    scale = fit(x, g, Preconditioner.identity(4), "affine").scale
    assert np.all((scale > 0.1) & (scale < 1e3))


def test_only_an_axis_that_will_mix_slowly_is_sped_up():
    z, h = gaussian_draws(np.eye(8), 2000)
    h[:, 0] += 2 * np.random.default_rng(2).standard_normal(2000)
    scale = speed_up_slow_axes(Preconditioner.identity(8), z, h).scale
    assert scale[0] > 1.5
    assert np.all(scale[1:] == 1)


def test_a_sampler_that_allows_only_scaling_keeps_its_axes_and_its_zero():
    x, g = gaussian_draws(np.array([[1.0, 0.0], [5.0, 0.1]]), 50)
    learned = refined(x + 7, g, "scaled")
    assert learned.form == "diagonal"
    assert not learned.shift.any()


@pytest.mark.parametrize("form", ["diagonal", "dense", "low-rank"])
@given(seed=st.integers(0, 100))
def test_the_loops_map_is_the_matrix_that_warm_up_sees(form, seed):
    rng = np.random.default_rng(seed)
    out = np.empty(4)
    parts = {
        "diagonal": {},
        "dense": {"dense": rng.normal(size=(4, 4)) + 4 * np.eye(4)},
        "low-rank": {"basis": np.linalg.qr(rng.normal(size=(4, 2)))[0].T, "stretch": [3.0, 0.2]},
    }
    change = Preconditioner(rng.normal(size=4), rng.uniform(0.1, 9, 4), **parts[form])
    z = rng.normal(size=4)
    change.place(z, out)
    np.testing.assert_allclose(out, change.shift + change.matrix() @ z, atol=1e-10)
    np.testing.assert_allclose(change.from_target(out), z, atol=1e-8)
    change.pull(z.copy(), out)
    np.testing.assert_allclose([out, change.whiten_gradient(z)], [z @ change.matrix()] * 2, atol=1e-10)
