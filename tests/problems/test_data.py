"""Data that float64 would round, text, and what the export makes of names and predictors."""

import arviz
import numpy as np
import pandas as pd
import polars as pl
import pyro
import pyro.distributions as dist
import pytest
from pyro.infer.reparam import LocScaleReparam

import pdmp
from tests.problems.truth import assert_right

FIRST = 1_700_000_000_000_000_001
TIMES = FIRST + np.array([10, 20, 30, 100] * 25)


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"t": TIMES, "z": np.ones(100)}),
        pl.DataFrame({"z": np.ones(100), "t": TIMES}),
        pd.DataFrame({"name": ["a"] * 100, "t": TIMES}),
    ],
    ids=["pandas", "polars", "with text"],
)
def test_integers_keep_every_digit(frame):
    target = pdmp.DataTarget(lambda x, f: (x[0] - (f["t"] - FIRST)) ** 2 / 2, (frame,))
    result = assert_right(target, [0.0], {"x": (40, 0.1)})
    assert result.to_arviz(target, log_likelihood=False).observed_data["t"].values.tolist() == TIMES.tolist()


def test_some_rows_of_a_frame_keep_them_too():
    frame = pd.DataFrame({"t": TIMES, "z": np.ones(100)})
    target = pdmp.Target(lambda x, f: (x[0] - (f[:2]["t"] - FIRST)).square().sum(), (frame,))
    assert target.bind([0.0]).at(np.zeros(1))[-1] == 500


def test_a_data_target_from_a_log_density():
    y = np.array([1.0, 2.0, 6.0])
    target = pdmp.DataTarget.from_log_density(
        lambda x, y: -((y - x) ** 2) / 2, data=(y,), prior=lambda x: -x @ x / 2
    )
    assert isinstance(target, pdmp.DataTarget)
    result = assert_right(target, [0.0], {"x": (9 / 4, 1 / 2)})
    assert list(result.to_arviz(target).observed_data) == ["y"]
    with pytest.raises(pdmp.TargetError, match=r"DataTarget.from_log_density\(f, data="):
        pdmp.DataTarget.from_log_density(lambda x, y: -((y - x) ** 2) / 2, (y,)).bind([0.0])


@pytest.mark.parametrize("dtype", ["category", "string", object])
def test_text_is_refused_with_the_line_to_add(dtype):
    frame = pd.DataFrame({"arm": pd.Series(["a", "b"], dtype=dtype), "y": [1.0, 2.0]})
    with pytest.raises(pdmp.InputError, match=r"column 'arm'.*codes, labels = pandas.factorize\(column\)"):
        pdmp.DataTarget(lambda x, f: (x[f["arm"]] - f["y"]) ** 2, (frame,)).bind([0.0, 0.0])


def test_predictors_go_to_constant_data():
    target = pdmp.DataTarget(lambda b, dose, y: (y - b * dose) ** 2, (np.arange(3.0), np.ones(3)))
    result = pdmp.sample(target, [0.0], seed=1)
    data = result.to_arviz(target, predictors=["dose"])
    assert (list(data.observed_data), data.constant_data["dose"].values.tolist()) == (["y"], [0, 1, 2])
    with pytest.raises(pdmp.InputError, match=r"names among \['dose', 'y'\]"):
        result.to_arviz(target, predictors=["age"])


def test_a_reparameterised_site_and_a_slash_survive_the_export(tmp_path):
    @pyro.poutine.reparam(config={"group/effect": LocScaleReparam(centered=0.0)})
    def model():
        with pyro.plate("groups", 2):
            pyro.sample("group/effect", dist.Normal(5.0, 2.0))

    target = pdmp.Target.from_pyro(model)
    result = pdmp.sample(target, seed=1)
    result.to_arviz(target).to_netcdf(str(tmp_path / "fit.nc"))
    saved = arviz.from_netcdf(str(tmp_path / "fit.nc")).posterior["group|effect"]
    assert saved.dims == ("chain", "draw", "groups")
    assert saved.values == pytest.approx(5 + 2 * result.draws["group/effect_decentered"])


@pytest.mark.filterwarnings("ignore::pdmp.ConvergenceWarning")
def test_a_coefficient_that_stays_at_zero_does_not_fill_the_memory_with_draws():
    y = np.array([0, 0, 4.5, 8.0])
    target = pdmp.Target(lambda x, y: (x - y).square().sum() / 2, (y,))
    options = {"sampler": pdmp.StickyZigZag(1e-6), "stop": pdmp.Stop(events=500_000), "chains": 1}
    assert 30_000 < pdmp.sample(target, y, seed=1, **options).draws["x"].shape[1] < 150_000
