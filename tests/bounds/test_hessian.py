import numpy as np
import pytest
import torch

import pdmp
from pdmp.bounds.matrices import Product, pulled_back
from pdmp.density.preconditioner import Preconditioner
from pdmp.testing import assert_dominates, known_targets

GAUSSIAN = known_targets()[0]
PRECISION = GAUSSIAN.target.args[1]
NORM = np.linalg.eigvalsh(PRECISION).max()


@pytest.mark.parametrize("make", [pdmp.ZigZag, pdmp.BouncyParticle, pdmp.Boomerang, pdmp.SpeedUpZigZag])
def test_each_form_dominates_and_a_false_one_does_not(make):
    for arguments in [(NORM,), (np.full(3, NORM), 0), (torch.tensor(PRECISION),), (NORM, PRECISION)]:
        assert_dominates(make(bound=pdmp.HessianBound(*arguments)), GAUSSIAN, seed=1, windows=15)
    with pytest.raises(AssertionError):
        assert_dominates(make(bound=pdmp.HessianBound(0.3 * PRECISION, 0)), GAUSSIAN, seed=1)


def test_a_false_bound_raises():
    with pytest.raises(pdmp.BoundViolationError, match="HessianBound"):
        simulator = pdmp.ZigZag(bound=pdmp.HessianBound(0.2)).build()
        simulator.run(GAUSSIAN.target, np.zeros(3), pdmp.Stop(events=200), seed=1, engine="python")


@pytest.mark.slow
def test_it_follows_warm_up_into_new_coordinates():
    rng = np.random.default_rng(0)
    design = (rng.standard_normal((200, 3)) + rng.standard_normal((200, 1))) * [100.0, 1.0, 0.1]
    signs = rng.choice([-1.0, 1.0], 200)

    def potential(x, design, signs):
        return torch.nn.functional.softplus(signs * (design @ x)).sum() + 0.5 * (x * x).sum()

    target = pdmp.Target(potential, (design, signs))
    sampler = pdmp.Boomerang(bound=pdmp.HessianBound(design.T @ design / 4 + np.eye(3), lower=1.0))
    ours, other = (pdmp.sample(target, np.zeros(3), sampler=s, seed=1) for s in (sampler, pdmp.ZigZag()))
    a = ours.summary()
    b = other.summary()
    for moment in ("mean", "sd"):
        assert np.all(np.abs(a[moment] - b[moment]) < 4 * np.hypot(a[f"mcse_{moment}"], b[f"mcse_{moment}"]))
    # In the target's own coordinates, whose scales differ 500-fold, a draw would cost thousands.
    assert ours.stats.gradient_evaluations < 50 * a["ess_bulk"].min()


@pytest.mark.parametrize("matrix", [2.0, np.array([1.0, 2.0, 3.0]), PRECISION])
@pytest.mark.parametrize("dense", [False, True])
def test_pulling_back_is_a_congruence(matrix, dense):
    factor = np.linalg.cholesky(PRECISION)
    change = (
        Preconditioner.from_factor(np.ones(3), factor) if dense else Preconditioner(np.ones(3), [1, 2, 3])
    )
    whole = matrix if np.ndim(matrix) == 2 else matrix * np.eye(3)
    pulled = pulled_back(matrix, change)
    expected = change.matrix().T @ whole @ change.matrix()
    np.testing.assert_allclose(pulled if pulled.ndim == 2 else np.diag(pulled), expected)


def test_a_product_is_right_after_any_change():
    product = Product.of(PRECISION)
    for vector in np.array([[1.0, 1, 1], [1, -1, 1], [1, -1, 1], [0, 2, 3], [0, 2, 0]]):
        assert product.apply(vector) == pytest.approx(vector @ PRECISION @ vector)
        np.testing.assert_allclose(product.image, PRECISION @ vector)


@pytest.mark.parametrize(
    "arguments",
    [
        (None,),
        (0,),
        (-1,),
        (np.nan,),
        ("big",),
        ([[1, 2, 3]],),
        ([[1, 0], [1, 1]],),
        ([[1, 2], [2, 1]],),
        (1, 2),
        ([1, 1], [0, 0, 0]),
    ],
)
def test_bad_arguments(arguments):
    with pytest.raises(pdmp.InputError):
        pdmp.HessianBound(*arguments)


def test_the_wrong_size_is_refused():
    with pytest.raises(pdmp.CompositionError, match="for 2 coordinates, but the target has 3"):
        assert_dominates(pdmp.ZigZag(bound=pdmp.HessianBound(np.eye(2))), GAUSSIAN)


def test_bounds_compare_by_value():
    assert pdmp.HessianBound(np.eye(2)) == pdmp.HessianBound([[1, 0], [0, 1]]) != pdmp.HessianBound(1.0)
