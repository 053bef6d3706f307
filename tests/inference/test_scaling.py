import functools
import math

import attrs
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import signal

import pdmp
from pdmp import gallery
from pdmp.diagnostics import worst
from pdmp.inference import draws
from pdmp.inference.measurement import Measurement
from pdmp.inference.scaling import fit_power_law, held_out_ess


def test_the_held_out_ess_does_not_fall_with_the_number_of_like_coordinates():
    runs = np.random.default_rng(0).standard_normal((12, 1000, 200))
    few = np.mean([held_out_ess(run[:, :2]) for run in runs])
    many = np.array([held_out_ess(run) for run in runs])
    error = many.std() * math.sqrt(2 / len(runs))
    assert abs(many.mean() - few) < 3 * error
    assert np.mean([worst({"x": run[None]}).ess for run in runs]) < few - 3 * error


def test_the_held_out_ess_finds_a_slow_coordinate_or_radius():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((8000, 30))
    slow = signal.lfilter([math.sqrt(1 - 0.9**2)], [1.0, -0.9], rng.standard_normal(8000))
    expected = 8000 * (1 - 0.9) / (1 + 0.9)
    on_slow_spheres = x / np.linalg.norm(x, axis=1, keepdims=True) * (10 + slow[:, None])
    assert held_out_ess(np.column_stack([x, slow])) == pytest.approx(expected, rel=0.3)
    assert held_out_ess(on_slow_spheres) == pytest.approx(expected, rel=0.3)
    assert held_out_ess(np.ones((100, 2))) == held_out_ess(x[:3]) == held_out_ess(x[:0]) == 0


def test_the_error_of_an_exponent_covers_noise_and_curvature():
    rng = np.random.default_rng(0)
    dimensions = (4, 16, 64, 256)
    laws = [fit_power_law({d: 3 * d**1.5 * rng.lognormal(0, 0.2, 5) for d in dimensions}) for _ in range(300)]
    factors, exponents, errors = np.array(laws).T
    assert abs(exponents.mean() - 1.5) < 4 * exponents.std() / math.sqrt(300)
    assert factors.mean() == pytest.approx(3, rel=0.03)
    assert 1 < errors.mean() / exponents.std() < 1.4  # the larger of two estimates
    assert fit_power_law({d: np.full(5, 50.0 + d) for d in dimensions}).error > 0.05
    assert math.isnan(fit_power_law({4: np.ones(1), 16: np.ones(1)}).error)
    assert math.isnan(fit_power_law({4: np.ones(5)}).exponent)


def test_doubtful_points_are_left_out_and_wrong_ones_are_marked():
    def run(d, ess=1000.0, **fields):
        stats = pdmp.Stats(gradient_evaluations=1000 * d)
        return Measurement("t", "s", 0, ess, stats, dimension=d, cpu_seconds=d**2, **fields)

    doubtful = (
        run(16),
        run(16, 50.0),
        run(32, 500.0, lacks_draws=True),
        run(64, error=pdmp.SamplingError("No")),
    )
    comparison = pdmp.Comparison((run(2), run(4), run(8, flaw="too wide"), *doubtful), 1000, 0)
    row = comparison.exponents.row("t: s")
    assert (row["gradient_exponent"], row["cpu_exponent"]) == pytest.approx((1, 2))
    assert row["note"] == "left out d=16, 32, 64; wrong draws at d=8"
    assert list(comparison.table["note"][2:5]) == [
        "too wide",
        "ESS too low to trust",
        "ESS limited by the draws kept",
    ]
    assert row["note"] in str(comparison) and row["note"] in comparison._repr_html_()

    ax, _ = comparison.plot()
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[2, 2], [4, 4], [8, 8]])
    assert [line.get_xdata()[0] for line in ax.lines if line.get_markerfacecolor() == "white"] == [16, 32]
    assert [line.get_xdata()[0] for line in ax.lines if line.get_marker() == "x"] == [8]
    assert ax.get_legend().get_texts()[0].get_text() == "s, exponent 1.00 ± 0.00"
    ax.figure.canvas.draw()

    ax, _ = pdmp.Comparison(doubtful[-1:], 1000, 0).plot(pyplot.subplots(2)[1])
    assert "too few points" in ax.get_legend().get_texts()[0].get_text()
    ax.figure.canvas.draw()
    pyplot.close("all")


def test_a_sweep_lengthens_its_runs_and_takes_a_users_function():
    def mine(d):
        return (lambda p: 0.5 * (p["z"] ** 2).sum()), {"z": np.zeros(d)}

    comparison = pdmp.compare([pdmp.ZigZag()], [mine], dimensions=[16, 4], gradients=2000, repeats=1, seed=1)
    assert comparison.table.labels == ("mine, d=4: ZigZag", "mine, d=16: ZigZag")
    assert all(run.ess >= 400 and run.stats.gradient_evaluations > 4000 for run in comparison.runs)
    # Each ESS is within about 15%.
    assert comparison.exponents["gradient_exponent"] == pytest.approx(1, abs=3 * 0.15 * 2**0.5 / math.log(4))


@pytest.mark.slow
def test_a_sweep_gives_up_at_a_hundred_budgets():
    targets = [functools.partial(gallery.gaussian, scale_ratio=2)]
    comparison = pdmp.compare([pdmp.ZigZag()], targets, dimensions=[2, 64], gradients=100, repeats=1, seed=1)
    assert comparison.runs[1].stats.gradient_evaluations == pytest.approx(10_000, abs=5)
    assert comparison.exponents.row("gaussian: ZigZag")["note"] == "left out d=64"


@pytest.mark.slow
def test_a_sweep_shortens_a_run_whose_draws_would_not_fit(monkeypatch):
    options = {"dimensions": [8, 16], "repeats": 3, "seed": 1}
    whole = pdmp.compare([pdmp.RandomizedHMC()], **options).table["ess_per_gradient"]
    monkeypatch.setattr(draws, "_BYTES_A_CHAIN", 8 * 16 * 4000)
    capped = pdmp.compare([pdmp.RandomizedHMC()], [gallery.gaussian(16)], repeats=1, seed=1).table
    assert capped["note"] == "ESS limited by the draws kept" and capped["ess_per_gradient"] < whole[1] / 3
    shortened = pdmp.compare([pdmp.RandomizedHMC()], **options).table
    assert list(shortened["note"]) == ["", ""]
    np.testing.assert_allclose(shortened["ess_per_gradient"], whole, rtol=0.3)


@attrs.frozen
class OftenRefreshed(pdmp.BouncyParticle):
    """It refreshes as often as it bounces, as in the limit of Bierkens, Kamatani and Roberts (2022)."""

    def tune(self, findings):
        return {"refresh_rate": math.sqrt(findings.dimension / (2 * math.pi))}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sampler", "theory"),
    # At a fixed rate of refreshment, the radius needs d of those, with sqrt(d) bounces between each two.
    [(pdmp.ZigZag(), 1), (OftenRefreshed(), 1), (pdmp.BouncyParticle(), 1.5), (pdmp.RandomizedHMC(), 0.25)],
)
def test_the_exponents_on_a_gaussian_are_those_of_theory(sampler, theory):
    repeats = 10 if isinstance(sampler, pdmp.RandomizedHMC) else 3  # its cost varies with the tuned step
    table = pdmp.compare(
        [sampler], dimensions=[8, 32, 128], gradients=30_000, repeats=repeats, seed=1
    ).exponents
    assert table["note"] == "" and table["gradient_se"] < 0.1
    allowed = 3 * table["gradient_se"][0] + 0.1  # since theory gives only the limit
    assert table["gradient_exponent"] == pytest.approx(theory, abs=allowed)
