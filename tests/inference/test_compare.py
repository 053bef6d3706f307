import collections
import contextlib
import itertools
import multiprocessing
import pickle
import threading
import types
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import attrs
import numpy as np
import pytest
from matplotlib import pyplot

import pdmp
from pdmp import gallery
from pdmp.diagnostics import worst
from pdmp.inference import chain
from pdmp.inference.comparison_plot import plot_comparison

SAMPLERS = {
    "whitened": pdmp.ZigZag(),
    "bare": pdmp.ZigZag().build(),
    "wrong": pdmp.ZigZag(bound=pdmp.GaussianBound(9.0)),
}
PROBLEM = gallery.dsc_g2()
OPTIONS = {"gradients": 20_000, "repeats": 3, "seed": 1}


@pytest.fixture(scope="module")
def comparison():
    return pdmp.compare(SAMPLERS, {"scaled": (PROBLEM.target, PROBLEM.x0), "light": gallery.lt2()}, **OPTIONS)


def test_a_run_is_one_chain_of_sample_at_the_budget(comparison):
    run = comparison.runs[0]
    stop = pdmp.Stop(gradients=20_000)
    result = pdmp.sample(
        PROBLEM.target, PROBLEM.x0, sampler=pdmp.ZigZag(), stop=stop, chains=1, seed=run.seed
    )
    assert (run.ess, run.stats) == (worst(result.draws).ess, result.stats)
    assert all(0 <= run.stats.gradient_evaluations - 20_000 < 5 for run in comparison.runs if not run.error)


def test_the_table_gives_medians_and_spreads(comparison):
    row = comparison.table.row("scaled: whitened")
    values = [r.ess / 20_000 for r in comparison.runs[:3]]
    assert row["ess_per_gradient"] == pytest.approx(np.median(values), rel=1e-3)
    assert row["sd_per_gradient"] == pytest.approx(np.std(values, ddof=1), rel=1e-2)
    assert row["ess_per_gradient"] > 2 * comparison.table.row("scaled: bare")["ess_per_gradient"]
    assert row["warmup_gradients"] > 0 and row["failures"] == 0


def test_a_failure_is_shown_and_not_fatal(comparison):
    row = comparison.table.row("light: wrong")
    assert row["failures"] == 3 and np.isnan(row["ess_per_second"])
    assert "BoundViolationError: GaussianBound asserts" in str(comparison)


def test_the_plot_shows_the_table(comparison):
    per_gradient, per_second = comparison.plot()
    for ax, column in ((per_gradient, "ess_per_gradient"), (per_second, "ess_per_second")):
        dots = [line.get_xdata()[0] for line in ax.lines if len(line.get_xdata()) == 1]
        values = comparison.table[column]
        np.testing.assert_allclose(dots, values[np.isfinite(values)])
        assert [text.get_text() for text in ax.texts] == ["wrong failed"] * 2
    per_gradient.figure.canvas.draw()


def test_the_plot_can_go_on_the_axes_of_a_larger_figure(comparison):
    figure = pyplot.figure()
    mine = figure.subplots(3)
    assert list(comparison.plot(mine[1:])) == list(mine[1:])
    assert [bool(ax.lines) for ax in mine] == [False, True, True]
    assert not figure.legends
    assert [text.get_text() for text in mine[1].get_legend().get_texts()] == ["whitened", "bare"]
    with pytest.raises(pdmp.InputError, match="takes 2 Axes"):
        comparison.plot(mine[0])


@pytest.mark.parametrize("spread", [1.05, 1.5, 3, 8, 30, 1e3, 1e6])
def test_the_plot_has_a_readable_scale(spread):
    panel = {("t", "a"): np.array([2.1e5]), ("t", "b"): np.array([2.1e5 * spread])}
    ax, _ = plot_comparison({"first": panel, "second": panel}, None)
    ax.figure.canvas.draw()
    low, high = ax.get_xlim()
    labels = [
        x for x in ax.get_xticklabels(which="both") if x.get_text() and low <= x.get_position()[0] <= high
    ]
    boxes = [label.get_window_extent() for label in labels]
    assert len(boxes) >= 2
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    pyplot.close(ax.figure)


def test_an_executor_gives_the_same_runs(comparison):
    with ThreadPoolExecutor(2) as executor:
        other = pdmp.compare([pdmp.ZigZag()], [PROBLEM], executor=executor, **OPTIONS)
    assert [run.ess for run in other.runs] == [run.ess for run in comparison.runs[:3]]


def test_a_wrong_spread_shows_in_the_table_and_the_plot():
    wider = attrs.evolve(PROBLEM, sd=PROBLEM.sd / 1.06)
    comparison = pdmp.compare([pdmp.ZigZag()], {"right": PROBLEM, "wrong": wider}, **OPTIONS)
    right, wrong = comparison.table["note"]
    assert right == "" and wrong.startswith("spread ") and wrong.endswith("% from the truth")
    for ax in comparison.plot():
        assert [line.get_ydata()[0] for line in ax.lines if line.get_marker() == "x"] == [1]
    assert "wrong mean or spread" in [text.get_text() for text in ax.figure.legends[0].get_texts()]


@pytest.mark.slow
def test_cpu_time_comes_home_from_another_process(comparison):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        runs = pdmp.compare([pdmp.ZigZag()], [PROBLEM], executor=executor, **OPTIONS).runs
    assert [run.ess for run in runs] == [run.ess for run in comparison.runs[:3]]
    assert all(run.cpu_seconds > 0 for run in runs)


@pytest.mark.parametrize("pool", [None, ThreadPoolExecutor])
def test_cpu_time_comes_from_the_thread_that_sampled(pool, monkeypatch):
    # Each reading of a thread's clock is one more than its last, so a slice takes exactly one second.
    clocks = collections.defaultdict(itertools.count)
    fake = types.SimpleNamespace(thread_time=lambda: next(clocks[threading.get_ident()]))
    monkeypatch.setattr(chain, "time", fake)
    with pool(2) if pool else contextlib.nullcontext() as executor:
        comparison = pdmp.compare([pdmp.ZigZag()], [PROBLEM], executor=executor, **OPTIONS)
    # There is a slice for each round at least: at 50, 250, 1,000 and 4,000 sweeps.
    assert all(run.cpu_seconds >= 4 and run.cpu_seconds.is_integer() for run in comparison.runs)
    rates = [run.ess / run.cpu_seconds for run in comparison.runs]
    assert comparison.table["ess_per_cpu_second"] == np.median(rates)


def test_the_pickle_of_an_earlier_release_has_a_table(comparison):
    run = object.__new__(pickle.loads(b"cpdmp.inference.compare\nMeasurement\n."))
    fields = attrs.fields(type(run))
    run.__setstate__({field.name: getattr(comparison.runs[0], field.name) for field in fields[:9]})
    row = pdmp.Comparison((run,), 20_000, 1).table.row("scaled: whitened")
    assert row["ess_per_gradient"] > 0 and np.isnan(row["ess_per_cpu_second"])


def test_only_a_sweep_has_exponents(comparison):
    with pytest.raises(pdmp.InputError, match="Pass dimensions="):
        _ = comparison.exponents


def test_defaults_are_the_papers_targets_and_like_names_are_numbered():
    labels = pdmp.compare([pdmp.ZigZag(), pdmp.ZigZag()], gradients=1e3, repeats=1, seed=1).table.labels
    names = ("IsoG2", "CorG2", "DscG2", "BimodG2", "LT2", "HT2")
    assert labels == tuple(f"{name}: ZigZag {i}" for name in names for i in (1, 2))


def test_ctrl_c_keeps_the_runs_that_finished():
    def interrupt(x):
        raise KeyboardInterrupt

    with pytest.warns(pdmp.ConvergenceWarning, match="after 3 of 6 runs"):
        comparison = pdmp.compare(
            [pdmp.ZigZag()], {"first": PROBLEM, "second": (interrupt, [0.0])}, **OPTIONS
        )
    assert comparison.table.labels == ("first: ZigZag",)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"samplers": []}, "nothing to compare"),
        ({"samplers": [pdmp.ZigZag]}, "Did you mean"),
        ({"targets": []}, "targets= takes"),
        ({"targets": [PROBLEM.target]}, "targets= takes"),
        ({"targets": {"mine": PROBLEM.target}}, "targets= takes"),
        ({"targets": [gallery.gaussian]}, "need dimensions="),
        ({"dimensions": 4}, "two or more"),
        ({"dimensions": [4, 4]}, "two or more"),
        ({"dimensions": [0, 4]}, "whole number"),
        ({"dimensions": [2, 4], "targets": [PROBLEM]}, "functions of the dimension"),
        ({"dimensions": [2, 4], "targets": [lambda d: d]}, r"target\(2\) returned 2"),
        ({"whiten": "no"}, "whiten="),
        ({"gradients": 0}, "gradients"),
        ({"repeats": 0}, "repeats"),
        ({"engine": "fast"}, "engine"),
        ({"executor": 4}, "executor"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(pdmp.InputError, match=message):
        pdmp.compare(**{"samplers": [pdmp.ZigZag()]} | options)
