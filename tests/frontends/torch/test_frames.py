import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest

from pdmp.density.oracle import Oracle
from pdmp.errors import DataWarning, InputError, TargetError
from pdmp.inference.parallel.serialization import pack
from pdmp.targets import DataTarget, Target

A = np.array([0.5, -1.0, 2.0, 0.1])
T = np.array([1.0, 3.0, -2.0, 0.7])
Y = np.array([0.3, 1.1, -0.4, 2.0])
GROUP = np.array([1, 0, 1, 0])
NUMBERS = {"a": A, "t": T, "y": Y, "group": GROUP}
CLUTTER = {"note": list("wxyz"), "day": [datetime.date(2020, 1, 1)] * 4, "holed": [1.0, None, 2.0, 3.0]}
POINT = np.array([0.4, -0.9])


def whole(row, *data):
    return Target(lambda x, *given: row(x, *given).sum(), data)


def by_rows(row, *data):
    return DataTarget(row, data)


both_targets = pytest.mark.parametrize("target", [whole, by_rows])
both_libraries = pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])


def by_name(x, d):
    return (d.y - d[["a", "t"]] @ x - x[d["group"]] * d.t) ** 2


@both_targets
@both_libraries
@pytest.mark.parametrize("others", [{}, {"holed": CLUTTER["holed"]}, CLUTTER])
def test_columns_are_taken_by_name_whatever_else_the_frame_holds(target, frame, others):
    model = target(by_name, frame(others | NUMBERS)).bind([0, 0])
    expected = ((Y - np.c_[A, T] @ POINT - POINT[GROUP] * T) ** 2).sum()
    assert model.at(POINT)[-1] == pytest.approx(expected, rel=1e-14)
    assert pack(model).unpack().at(POINT)[-1] == pytest.approx(expected, rel=1e-14)


@both_targets
def test_named_columns_compile(target):
    model = target(by_name, pd.DataFrame(CLUTTER | NUMBERS)).bind([0, 0])
    out = np.empty(3)
    Oracle(model, "compiled").exact().evaluate(POINT, out)
    np.testing.assert_allclose(out, model.at(POINT), rtol=1e-12)


@pytest.mark.parametrize("others", [{"holed": CLUTTER["holed"]}, CLUTTER])
def test_selected_rows_keep_their_names(others):
    def row(x, d):
        known = d[~d.holed.isnan()]
        return (known.holed - x * known["a"]) ** 2

    model = whole(row, pd.DataFrame(others | NUMBERS)).bind([0.0])
    assert model.at(np.ones(1))[-1] == pytest.approx((([1, 2, 3] - A[[0, 2, 3]]) ** 2).sum())


def test_a_column_does_not_hide_the_method_of_its_name():
    model = whole(lambda x, d: (x @ d.t() - d.t) ** 2, pd.DataFrame({"a": A, "t": T})).bind([0, 0])
    assert model.at(POINT)[-1] == pytest.approx(((np.c_[A, T] @ POINT - T) ** 2).sum())


def test_a_column_that_a_property_hides_gives_a_warning():
    with pytest.warns(DataWarning, match=r"frame\['H'\]"):
        whole(lambda x, d: (x - d.H) ** 2, pd.DataFrame({"a": A, "H": T})).bind([0.0])


@both_targets
@both_libraries
@pytest.mark.parametrize(
    ("row", "error", "message"),
    [
        (lambda x, d: x * d["day"], InputError, "column 'day'"),
        (lambda x, d: x * d.note, InputError, "column 'note'.*labels"),
        (lambda x, d: d @ x, InputError, "column 'note'.*by name"),
        (lambda x, d: x * d, InputError, "column 'note'.*by name"),
        (lambda x, d: x * d.holed, TargetError, "'holed'"),
        (lambda x, d: x * d["z"], TargetError, r"no column 'z', only .*'group'\W*$"),
        (lambda x, d: x * d.z, TargetError, r"no column 'z', only .*'group'\W*$"),
    ],
)
def test_the_use_of_a_bad_column_names_it(target, frame, row, error, message):
    with pytest.raises(error, match=message):
        target(row, frame(CLUTTER | NUMBERS)).bind([0.0])


@both_targets
@pytest.mark.parametrize("when", [datetime.date(2020, 1, 1), datetime.timedelta(1), datetime.time(1)])
def test_polars_dates_never_become_numbers(target, when):
    with pytest.raises(InputError, match="column 'when'"):
        target(lambda x, d: (d @ x) ** 2, pl.DataFrame({"a": A, "when": [when] * 4})).bind([0, 0])


@both_targets
def test_duplicate_names_serve_as_a_matrix_but_not_by_name(target):
    frame = pd.DataFrame(np.c_[A, T], columns=["a", "a"])
    model = target(lambda x, d: (d @ x) ** 2, frame).bind([0, 0])
    assert model.at(POINT)[-1] == pytest.approx(((np.c_[A, T] @ POINT) ** 2).sum())
    with pytest.raises(InputError, match="duplicate columns named 'a'"):
        target(lambda x, d: x * d["a"], frame).bind([0.0])
