import pickle

import numpy as np
import pytest
import torch
from scipy.sparse import csc_array

import pdmp
from pdmp.density.oracle import Oracle
from pdmp.density.preconditioner import Preconditioner
from pdmp.frontends.torch.model import Model
from pdmp.frontends.torch.parameters import lay_out
from pdmp.warmup import fisher
from pdmp.warmup.sparse_factor import fit_hessian, known_pattern
from tests.helpers import errors

RNG = np.random.default_rng(1)


def chain_with_hub(d):
    """The precision of a chain, in a shuffled order, whose every member is tied to one more coordinate."""
    precision = 2.3 * np.eye(d) - np.eye(d, k=1) - np.eye(d, k=-1)
    precision[0, 1:] = precision[1:, 0] = -0.2
    precision[0, 0] = 0.2 * d
    order = np.random.default_rng(2).permutation(d)
    units = np.geomspace(0.1, 10, d)
    return precision[order][:, order] * np.outer(units, units)


def fitted(precision, draws=20):
    d = len(precision)
    return fit_hessian(
        lambda x: x @ csc_array(precision), RNG.normal(size=(draws, d)), Preconditioner.identity(d)
    )


def test_the_factor_whitens_a_gaussian_with_no_fill():
    precision = chain_with_hub(200)
    coordinates = fitted(precision)
    factor = coordinates.matrix()
    np.testing.assert_allclose(factor.T @ precision @ factor, np.eye(200), atol=0.01)
    assert (coordinates.form, len(coordinates.links)) == ("sparse", 199 + 198)


def test_the_hessian_is_averaged_over_draws_within_its_budget():
    counts = []

    def gradients(x):
        counts.append(len(x))
        return x**3

    x = np.repeat([[1.0], [3.0]] * 6 + [[2.0]], 100, axis=1)
    coordinates = fit_hessian(gradients, x, Preconditioner.identity(100))
    np.testing.assert_allclose(coordinates.scale**-2, 3 * (x**2).mean(), rtol=1e-3)
    assert sum(counts) <= 200


def test_a_full_hessian_is_dense_if_small_and_soon_given_up_if_large():
    assert fitted(np.eye(50) + 0.5).form == "dense"
    counts = []

    def gradients(x):
        counts.append(len(x))
        return x + x.sum(axis=1, keepdims=True)

    assert fit_hessian(gradients, np.ones((9, 2000)), Preconditioner.identity(2000)) is None
    assert sum(counts) < 100


def test_a_hessian_with_no_curvature_on_an_axis_gives_nothing():
    assert fitted(np.diag(np.arange(40.0))) is None


def test_the_sparse_form_agrees_with_its_matrix():
    coordinates = fitted(chain_with_hub(60))
    speeds = RNG.uniform(1, 3, 60)
    matrix = coordinates.matrix() * speeds
    coordinates = pickle.loads(pickle.dumps(coordinates.with_axes_scaled(speeds)))
    z, g, out = RNG.normal(size=(3, 60))
    coordinates.place(z, out)
    np.testing.assert_allclose(out, coordinates.shift + matrix @ z)
    np.testing.assert_allclose(coordinates.from_target(out), z)
    coordinates.pull(g.copy(), out)
    np.testing.assert_allclose([out, coordinates.whiten_gradient(g)], [g @ matrix] * 2)
    assert coordinates.log_determinant() == pytest.approx(np.linalg.slogdet(matrix)[1])


def test_a_richer_form_is_taken_only_if_it_pays_for_its_work():
    precision = np.eye(40) + 0.05
    x = RNG.multivariate_normal(np.zeros(40), np.linalg.inv(precision), 300)
    start = Preconditioner.identity(40)
    forms = [fisher.fit(x, x @ precision, start, "affine", work).form for work in (100, 1e6)]
    assert forms == ["diagonal", "dense"]


def test_a_long_random_walk_is_drawn_rightly_with_little_work():
    walk = pdmp.Target(lambda x: 0.5 * (x.diff() ** 2).sum() + 0.5 * x[0] ** 2)
    result = pdmp.sample(walk, torch.zeros(1000), seed=1)
    assert errors(result.draws["x"][..., ::111], 0.0, np.sqrt(np.arange(1, 1001))[::111]) < 4
    assert result.adaptation[0]["preconditioner"] == "sparse"
    assert result.stats.gradient_evaluations + result.warmup_stats.gradient_evaluations < 100_000


def test_the_factors_give_the_same_coordinates_for_far_fewer_gradients():
    def potential(x):
        return (x[1:].diff() ** 2).sum() * x[0].exp() + x.cosh().sum()

    oracle = Oracle(pdmp.Target(potential).bind(np.zeros(400)))
    x = np.random.default_rng(1).normal(0.0, 0.02, (20, 400))
    counts = []

    def gradients(points):
        counts[-1] += len(points)
        return np.array([oracle.model.at(point)[:-1] for point in points])

    fits = []
    for pattern in (None, known_pattern(oracle)):
        counts.append(0)
        fits.append(fit_hessian(gradients, x, Preconditioner.identity(400), pattern))
    np.testing.assert_allclose(fits[1].matrix(), fits[0].matrix(), atol=1e-3)
    assert counts[1] < 100 < 400 < counts[0]


def test_a_black_box_has_no_known_pattern():
    assert known_pattern(Oracle(pdmp.Target.from_gradient(lambda x: x).bind(np.zeros(2000)))) is None


def test_a_long_python_loop_is_not_traced_again():
    def pattern(steps):
        layout, start = lay_out(np.zeros(1000), None)
        return known_pattern(Oracle(Model(layout, start, lambda x: sum(x[t] ** 2 for t in range(steps)))))

    assert pattern(10).nnz == 1000
    assert pattern(1000) is None
