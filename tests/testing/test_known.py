import numpy as np
import pytest
import torch

import pdmp
from pdmp.testing import KnownTarget, known_targets


def quadrature(known, kappa):
    """The means of `features` under exp(-U) prod (dx + delta_0 / kappa), from the potential alone."""
    nodes = np.linspace(-6.0, 6.0, 301)
    axis = np.append(np.sinh(nodes + 0.02), 0.0)
    weights = [np.append(0.04 * np.cosh(nodes + 0.02), 1 / value) for value in kappa]
    x = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
    args = [torch.tensor(arg) for arg in known.target.args]
    potential = torch.vmap(lambda point: known.target.potential(point, *args))(torch.tensor(x)).numpy()
    mass = np.outer(*weights).ravel() * np.exp(-potential)
    return mass @ features(x) / mass.sum()


def features(x):
    return np.column_stack(
        [np.tanh(x), np.tanh(x) ** 2, np.tanh(x).prod(axis=1), np.tanh(x) * (x[:, ::-1] == 0), x == 0]
    )


@pytest.mark.parametrize("kappa", [None, np.array([0.5, 2.0])], ids=["plain", "sticky"])
@pytest.mark.parametrize("known", known_targets(2), ids=lambda known: known.name)
def test_draws_follow_the_potential(known, kappa):
    values = features(known.draws(np.random.default_rng(1), 200_000, kappa))
    error = values.std(axis=0) / np.sqrt(len(values)) + 1e-12
    assert (
        np.abs(
            (values.mean(axis=0) - quadrature(known, [np.inf] * 2 if kappa is None else kappa)) / error
        ).max()
        < 4
    )
    assert np.abs((values.mean(axis=0) - quadrature(known, [0.55, 2.0])) / error).max() > 6


@pytest.mark.parametrize("index", range(4))
def test_rows_add_up_to_the_same_potential(index):
    x = np.array([0.3, -1.0, 2.0])
    whole, rows = (known_targets(rows=rows)[index].target.bind(x).at(x) for rows in (False, True))
    np.testing.assert_allclose(rows, whole, atol=1e-12)


def test_bad_input():
    with pytest.raises(pdmp.InputError, match="dimension"):
        known_targets(0)
    with pytest.raises(pdmp.InputError, match="positive definite"):
        KnownTarget.gaussian([0, 0], [[1, 2], [2, 1]])
    with pytest.raises(pdmp.InputError, match="at most 12"):
        known_targets(13)[0].draws(np.random.default_rng(0), 5, np.ones(13))
