"""Gathers and scatters whose indices come in runs."""

import numpy as np
import pytest
import torch

from pdmp.compiler.graph import program
from pdmp.compiler.graph.backend import native
from tests.compiler.graph.graph_checks import assert_compiles, compile_function, data, evaluate, with_gradient

# Runs shorter than a vector, equal to one and longer, and a group that comes back.
GROUP = torch.tensor([3, 0, 5, 1, 3, 2, 4]).repeat_interleave(torch.tensor([1, 8, 19, 4, 16, 3, 50]))
ROWS = len(GROUP)
SIZE = 12
Y = data(ROWS)
SHUFFLED = GROUP[np.random.default_rng(0).permutation(ROWS)]
HALVES = (torch.arange(ROWS) >= 40).long()

IN_RUNS = {
    "intercepts and slopes": lambda x: ((Y - x[:6][GROUP] - x[6:][GROUP] * data(ROWS, seed=1)) ** 2).sum(),
    "two levels": lambda x: (x[GROUP] + x[6:][HALVES] - Y).exp().sum(),
    "stored rows": lambda x: (x[GROUP] * Y).sin(),
    "idle lanes are NaN": lambda x: ((x[GROUP].exp() * Y.abs()).log() / Y).sum(),
    "a mask": lambda x: torch.where(Y > 0, x[GROUP] ** 2, x[GROUP] * Y).sum(),
    "other reductions": lambda x: (x[GROUP] - Y - 9).max() + (1 + 0.01 * x[GROUP] * Y).prod(),
    "a product with a matrix": lambda x: ((data(ROWS, SIZE) @ x - x[GROUP]) ** 2).sum(),
    "sums by group": lambda x: x[:6].index_add(0, GROUP, (x[7] * Y).sin()) ** 2,
    "joined": lambda x: torch.cat([x[GROUP] * Y, x]).cumsum(0),
}
ROW_BY_ROW = {
    "shuffled": lambda x: ((Y - x[SHUFFLED]) ** 2).sum(),
    "crossed": lambda x: ((Y - x[GROUP] - x[6:][SHUFFLED]) ** 2).sum(),
    "whole rows": lambda x: (x.reshape(6, 2)[GROUP] * data(ROWS, 2)).sin().sum(),
}


@pytest.fixture(params=[4, 8])
def plans(request, monkeypatch):
    """The plans that are made, for either width of vector."""
    made = []
    plan_execution = program.plan_execution

    def listed(*arguments):
        made.append(plan_execution(*arguments))
        return made[-1]

    monkeypatch.setattr(program, "plan_execution", listed)
    monkeypatch.setattr(native, "lanes", lambda: request.param)
    return made


def has_runs(plan):
    return any(group.runs for groups in plan.functions for group in groups)


@pytest.mark.parametrize("name", [*IN_RUNS, *ROW_BY_ROW])
def test_it_agrees_with_torch(name, plans):
    assert_compiles((IN_RUNS | ROW_BY_ROW)[name], SIZE)
    assert has_runs(*plans) == (name in IN_RUNS)


def test_other_runs_share_the_code():
    other = torch.arange(ROWS) // 10
    first = assert_compiles(lambda x: ((Y - x[GROUP]) ** 2).sum(), SIZE)
    second = assert_compiles(lambda x: ((Y - x[other]) ** 2).sum(), SIZE)
    assert first.instance().address == second.instance().address


def test_a_nan_stays_in_its_group():
    compiled = compile_function(with_gradient(lambda x: ((Y - x[GROUP]) ** 2).sum()), [np.zeros(SIZE)])
    x = np.where(np.arange(SIZE) == 1, np.nan, 0.0)
    assert np.flatnonzero(np.isnan(evaluate(compiled, x))).tolist() == [1, SIZE]
