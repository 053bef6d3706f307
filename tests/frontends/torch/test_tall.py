import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from torch.distributions import Poisson, constraints
from torch.fx.experimental.proxy_tensor import make_fx

from pdmp.errors import InputError, TargetError
from pdmp.targets import DataTarget, Target

X0 = {"effect": np.zeros(3), "slope": np.zeros(2), "sigma": 1.0}
SUPPORT = {"sigma": constraints.positive}
POINT = np.linspace(-0.5, 0.7, 6)


def row_potential(p, X, group, y):
    return 0.5 * ((y - X @ p["slope"] - p["effect"][group]) / p["sigma"]) ** 2 + p["sigma"].log()


def prior(p):
    return (p["effect"] ** 2).sum() + p["sigma"]


def residual(x, y):
    return (x[0] - y) ** 2


def make_data(rows):
    rng = np.random.default_rng(0)
    return (
        rng.normal(size=(rows, 2)).astype(np.float32),
        rng.integers(3, size=rows, dtype=np.uint8),
        rng.normal(size=rows),
    )


@pytest.mark.parametrize("rows", [1, 6, 70_001])
def test_every_route_gives_the_potential_of_the_whole_data(rows):
    data = make_data(rows)
    whole = Target(lambda p, *columns: prior(p) + row_potential(p, *columns).sum(), data, SUPPORT)
    expected = whole.bind(X0).at(POINT)
    model = DataTarget(row_potential, data, prior, SUPPORT).bind(X0)
    assert (model.rows, model.block_rows) == (rows, 1024 if rows > 50_000 else 0)
    np.testing.assert_allclose(model.at(POINT), expected, rtol=1e-11)

    block = make_fx(lambda w: model.block_value_and_gradient(w))(torch.zeros(7, dtype=torch.float64))
    shares = [block(torch.tensor([*POINT, first])) for first in range(0, rows, model.block_rows or rows)]
    np.testing.assert_allclose(sum(shares), expected, rtol=1e-11)

    with model.torch_context():
        z = torch.tensor(POINT, requires_grad=True)
        value = model.prior_value(z) + model.row_values(z, model.gather(torch.arange(rows))).sum()
        np.testing.assert_allclose([*torch.autograd.grad(value, z)[0], value.item()], expected, rtol=1e-11)


def test_read_only_mapped_data_are_shared_and_never_written(tmp_path):
    np.save(tmp_path / "y.npy", np.arange(60_000.0))
    y = np.load(tmp_path / "y.npy", mmap_mode="r")
    lengths = []

    def shifting(x, y):
        lengths.append(len(y))
        y -= 1.0
        return residual(x, y)

    model = DataTarget(shifting, (y,)).bind([0.0])
    assert np.shares_memory(model.data[0].numpy(), y)
    assert model.at(np.zeros(1))[0] == pytest.approx(-2 * (y - 1).sum())
    assert max(lengths) < len(y)


@pytest.mark.parametrize(
    "convert",
    [pd.Series, pl.Series, torch.tensor, list, lambda y: y[::-1]]
    + [lambda y, kind=kind: y.astype(kind) for kind in ("i1", "u2", "u4", "f2", ">f8")],
)
def test_columns_come_in_any_container_and_type(convert):
    model = DataTarget(residual, (convert(np.arange(5.0)),)).bind([0.0])
    assert model.at(np.zeros(1)).tolist() == [-20.0, 30.0]
    assert model.gather(torch.tensor([2]))[0].dtype in (torch.float64, torch.int64)


def test_a_flat_prior_is_differentiable():
    model = DataTarget(residual, (np.arange(5.0),)).bind([0.0])
    with model.torch_context():
        z = torch.ones(1, requires_grad=True)
        assert torch.autograd.grad(model.prior_value(z), z)[0].tolist() == [0.0]


def test_a_parameter_that_one_row_informs_is_not_taken_for_ignored():
    rare = np.zeros(60_000)
    rare[12_345] = 1.0
    model = DataTarget(lambda x, rare: (x[0] + x[1] * rare - 1) ** 2, (rare,)).bind([0, 0])
    assert model.at(np.zeros(2))[1] == -2.0


def spoiled(value, row=300_001):
    y = np.ones(300_002)
    y[row] = value
    return y


@pytest.mark.parametrize(
    ("potential", "data", "error", "message"),
    [
        (lambda x, t, c: x * t * c, (np.ones(3), np.ones(4)), InputError, r"'t'\) has 3 rows.*'c'\) has 4"),
        (residual, (np.ones(0),), InputError, "no rows"),
        (residual, (), InputError, "one or more"),
        (residual, (1.0,), InputError, "not a column"),
        (residual, (spoiled(np.nan),), TargetError, r"data\[0\] \('y'\).*NaN.*row 300001"),
        (residual, (spoiled(np.inf, 7),), TargetError, "infinite.*row 7"),
        (residual, (pd.DataFrame({"u": [1, 2], "age": [1, None]}),), TargetError, "row 1, column 'age'"),
        (lambda x, y: residual(x, y).sum(), (np.ones(4),), TargetError, "per row.*sum"),
        (lambda x, y: residual(x, y[:, None] - y), (np.ones(4),), TargetError, r"shape \(4, 4\)"),
        (lambda x, y: residual(x, y - y.mean()), (np.arange(9.0),), TargetError, "other rows"),
        (lambda x, y: residual(x, y.cumsum(0)), (np.ones(9),), TargetError, "other rows"),
        (lambda x, y: residual(x, y) + x**2 / len(y), (np.ones(9),), TargetError, "other rows"),
        (lambda x, y: residual(x, y * torch.ones(9)), (np.ones(9),), TargetError, "per row|subset"),
        (lambda x, y: -Poisson(x.exp()).log_prob(y), (spoiled(0.5, 77),), TargetError, "Poisson"),
        (lambda x, y: residual(x, y.log()), (spoiled(0.0, 77),), TargetError, "not finite.*row 77"),
    ],
)
def test_bad_data_or_a_bad_row_potential_is_refused(potential, data, error, message):
    with pytest.raises(error, match=message):
        DataTarget(potential, data).bind([0.0])
