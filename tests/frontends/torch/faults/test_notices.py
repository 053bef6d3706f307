import numpy as np
import pandas as pd
import polars as pl
import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.distributions import Poisson

from benchmarks.posteriordb_models import SYNTHETIC
from pdmp import DataTarget, DataWarning, Target, TargetError, gallery

FRAME = pd.DataFrame({"a": [0.5, -1.0, 2.0, 0.1], "y": [3.0, 1.0, 0.0, 2.0]})
A = FRAME.a.to_numpy()
Y = FRAME.y.to_numpy()
COLUMN = torch.tensor(Y)[:, None]
SORTED = FRAME.sort_values("a")
CODES = pd.Series(["u", None, "v", "u"], dtype="category").cat.codes
POINT = np.array([0.4, -0.9])


def squares(x, a, y):
    return ((y - x[0] * a - x[1]) ** 2).sum()


def regression(a, y):
    x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
    pyro.sample("y", dist.Normal(x[0] * a + x[1], 1.0), obs=y)


def effects(x, g, y):
    return (y - x[g]) ** 2


def warned(target, message):
    with pytest.warns(DataWarning, match=message) as caught:
        model = target.bind(target.x0 or [0.0, 0.0])
    assert model.notices == (str(caught.pop(DataWarning).message),)
    return model


@pytest.mark.parametrize(
    "target",
    [
        Target(squares, (A, FRAME[["y"]])),
        Target(squares, (A, pl.DataFrame({"y": Y}))),
        Target(squares, (A[:, None], Y)),
        Target(lambda x, d: squares(x, d["a"], d["y"].abs()), ({"a": A, "y": Y[:, None]},)),
        Target(lambda x, d: squares(x, d.a, d[["y"]]), (FRAME,)),
        Target(lambda x, d: squares(x, d[:, 0], d[:, 1:]), (FRAME,)),
        Target(lambda x, a: squares(x, a, COLUMN), (A,)),
        Target(lambda x, a: squares(x, a, Y[:, None]), (A,)),
    ],
)
def test_a_column_broadcast_against_a_vector_warns_and_keeps_its_meaning(target):
    model = warned(target, "broadcast")
    assert model.at(POINT)[-1] == pytest.approx(squares(POINT, A, Y[:, None]))


def network(x, X, y):
    return ((torch.nn.functional.linear(X, x[None, :]) - y) ** 2).sum()


@pytest.mark.parametrize(
    "target",
    [
        Target.from_pyro(regression, A, y=FRAME[["y"]]),
        Target(lambda x, a, y: -Poisson((x[0] * a + x[1]).exp()).log_prob(y).sum(), (A, COLUMN)),
        Target(network, (FRAME, Y)),
    ],
)
def test_a_broadcast_inside_a_library_warns(target):
    assert "4 by 4" in warned(target, "broadcast").notices[0]


def test_a_notice_joins_the_error_that_it_explains():
    with pytest.raises(TargetError, match=r"one value per row.*\('y'\).*broadcast"):
        DataTarget(lambda x, a, y: (y - x * a) ** 2, (A, COLUMN)).bind([0.0])


@pytest.mark.parametrize(
    "target",
    [
        Target(squares, (SORTED.a, FRAME.y)),
        Target(lambda x, d: squares(x, d["X"].a, d["y"]), ({"X": SORTED, "y": FRAME.y},)),
        Target(lambda x, y: squares(x, torch.tensor(SORTED.a.to_numpy()), y), (FRAME.y,)),
        DataTarget(lambda x, X, y: (y - x[0] * X.a - x[1]) ** 2, (SORTED, FRAME.y)),
    ],
)
def test_indexes_in_different_orders_warn_and_are_paired_by_position(target):
    model = warned(target, "index in different orders")
    assert model.at(POINT)[-1] == pytest.approx(squares(POINT, np.sort(A), Y))


def test_indexes_in_different_orders_warn_in_pyro():
    assert "y" in warned(Target.from_pyro(regression, SORTED.a, y=FRAME.y), "index").notices[0]


@pytest.mark.parametrize(
    "target",
    [
        Target(lambda x, g, y: effects(x, g, y).sum(), (CODES, Y)),
        Target(lambda x, d: effects(x, d.g, d.y).sum(), (FRAME.assign(g=CODES),)),
        Target(lambda x, d: effects(x, d[:, 2].long(), d.y).sum(), (FRAME.assign(g=CODES),)),
        Target(lambda x, g, y: ((y - x[None, :][..., g]) ** 2).sum(), (CODES, Y)),
        Target(lambda x, y: effects(x, CODES.to_numpy(np.int64), y).sum(), (Y,)),
        DataTarget(effects, (CODES, Y)),
    ],
)
def test_a_missing_category_warns_and_takes_the_last_level(target):
    model = warned(target, "missing category")
    assert model.at(POINT)[-1] == pytest.approx(((Y - POINT[[0, 1, 1, 0]]) ** 2).sum())


def test_one_missing_category_among_many_rows_warns():
    codes = np.arange(30_000) % 2
    codes[12_345] = -1
    assert "'g'" in warned(DataTarget(effects, (codes, np.ones(30_000))), "missing").notices[0]


def test_an_integer_label_warns_and_selects_a_row():
    frame = pd.DataFrame([[1.0, 2.0], [3.0, 4.0]])
    model = warned(Target(lambda x, d: ((x - d[0]) ** 2).sum(), (frame,)), "integer column labels")
    assert model.at(np.zeros(2))[-1] == 5.0


@pytest.mark.parametrize(
    ("term", "data"),
    [
        (lambda x, a: a[:, None] - a, (A,)),
        (lambda x, a, y: y[:, None] - x[0] * a, (A, Y)),
        (lambda x, a, y: y.unsqueeze(-1).exp() - x[0] * a, (A, Y)),
        (lambda x, a, y: y.reshape(-1, 1) - x[0] * a, (A, Y)),
        (lambda x, d: d.y[:, None] - x[0] * d.a, (FRAME,)),
        (lambda x, d: d[:, 1, None] - x[0] * d.a, (FRAME,)),
        (lambda x, d: d.sum(1, keepdim=True) - x[0] * d.a, (FRAME,)),
        (lambda x, y: y - x, (COLUMN,)),
        (lambda x, y: y - y.T, (COLUMN,)),
        (lambda x, y: x[0] * y - (x[0] * y).squeeze(), (COLUMN,)),
        (lambda x, a, y: y - x[0] * a[None, :], (A, COLUMN)),
        (lambda x, a, y: y - x[0] * a, (SORTED.a, SORTED.y)),
        (lambda x, a, y: y - x[0] * a, (FRAME.y[:-1], FRAME.y[1:])),
        (lambda x, g: x[g[g >= 0]], (CODES,)),
        (lambda x, g: torch.where(g >= 0, x[g], 0.0), (CODES,)),
        (lambda x, g: torch.cat([x, torch.zeros(1)])[g], (CODES,)),
        (lambda x: x[torch.tensor([1, -1])] + x[torch.arange(2) - 1], ()),
        (lambda x, d: x[0] * d[:, 0] + d[0, :].sum(), (pd.DataFrame(np.eye(2)),)),
        (lambda x, d: x - d[0], (FRAME,)),
    ],
)
def test_deliberate_uses_give_no_notice(term, data):
    assert Target(lambda x, *d: x @ x + (term(x, *d) ** 2).sum(), data).bind([0.0, 0.0]).notices == ()


def test_the_search_for_indexes_bears_a_dict_with_attribute_access():
    class Settings(dict):
        __getattr__ = dict.__getitem__

    settings = Settings(scale=2.0)
    assert Target(lambda x: settings.scale * x @ x).bind([0.0]).notices == ()


@pytest.mark.slow
def test_ready_made_models_give_no_notice():
    models = [problem.target.bind(problem.x0) for problem in gallery.speed_problems()]
    models += [target.bind(x0) for target, x0, _ in (build() for build in SYNTHETIC.values())]
    assert [model.notices for model in models] == [()] * len(models)
