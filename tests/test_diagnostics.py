import math
import tracemalloc

import arviz
import numpy as np
import pytest

from pdmp import diagnostics
from pdmp.diagnostics import ess_bulk, ess_tail, mcse_mean, mcse_sd, r_hat, summary_columns, worst
from pdmp.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

if hasattr(arviz, "Numba"):
    arviz.Numba.disable_numba()  # It would spend seconds compiling.

REFERENCES = {
    ess_bulk: lambda draws: arviz.ess(draws, method="bulk"),
    ess_tail: lambda draws: arviz.ess(draws, method="tail", prob=(0.05, 0.95)),
    r_hat: arviz.rhat,
    mcse_mean: lambda draws: arviz.mcse(draws, method="mean"),
    mcse_sd: lambda draws: arviz.mcse(draws, method="sd"),
}


def autoregressive(chains, length, correlations):
    draws = np.random.default_rng(length).normal(size=(chains, length, len(correlations)))
    for index in range(1, length):
        draws[:, index] += np.array(correlations) * draws[:, index - 1]
    return draws


def varied(chains, length):
    """Antithetic to nearly stuck, heavy-tailed, with atoms, and with chains that disagree."""
    draws = autoregressive(chains, length, [-0.9, 0.0, 0.5, 0.9, 0.999, 0.3, 0.6, 0.6, 0.0, 0.0, 0.7])
    draws[..., 5] = np.exp(3 * draws[..., 5])
    draws[..., 6] *= np.abs(draws[..., 6]) > 0.5
    draws[..., 7] = np.round(2 * draws[..., 7])
    draws[0, :, 8] += 2
    draws[0, :, 9] *= 4
    draws[..., 10] = np.minimum(draws[..., 10], 0.5)
    return draws


@pytest.mark.parametrize("shape", [(4, 1000), (2, 333), (1, 500), (3, 56), (4, 13), (4, 4)])
@pytest.mark.parametrize("ours", REFERENCES, ids=lambda function: function.__name__)
def test_agrees_with_arviz(ours, shape):
    draws = varied(*shape)
    # ArviZ gives no R-hat for one chain. Twins instead tie every draw.
    if ours is r_hat and shape[0] == 1:
        draws = np.concatenate([draws, draws])
    with np.errstate(all="ignore"):
        expected = [np.ravel(REFERENCES[ours](draws[..., index]))[0] for index in range(draws.shape[2])]
    np.testing.assert_allclose(ours(draws), expected, rtol=1e-8)
    np.testing.assert_allclose(summary_columns(draws)[ours.__name__], expected, rtol=1e-8)


def test_one_chain_is_judged_by_its_halves():
    draws = autoregressive(1, 2000, [0.0, 0.0])
    draws[:, 1000:, 1] += 1
    steady, drifting = r_hat(draws)
    assert steady < 1.01 < 1.1 < drifting


def test_shapes_and_blocks_change_nothing(monkeypatch):
    draws = varied(2, 100)[..., :10]
    expected = ess_bulk(draws)
    assert ess_bulk(draws[..., 0]).shape == ()
    monkeypatch.setattr(diagnostics, "_BLOCK_VALUES", 600)
    np.testing.assert_allclose(ess_bulk(draws.reshape(2, 100, 2, 5)), expected.reshape(2, 5), rtol=1e-12)
    with pytest.raises(InputError, match=r"draws\[None\]"):
        ess_bulk(np.ones(10))


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_errors_follow_any_scale(scale):
    draws = varied(2, 100)
    for error in (mcse_mean, mcse_sd):
        np.testing.assert_allclose(error(scale * draws), scale * error(draws), rtol=1e-8)


def test_worst_names_the_elements_and_skips_constants():
    draws = varied(4, 400)
    factor = np.stack([np.full((4, 400), 0.1), np.zeros((4, 400)), draws[..., 3], draws[..., 1]], axis=-1)
    found = worst({"empty": draws[..., :0], "L": factor.reshape(4, 400, 2, 2), "b": draws[..., [0, 2]]})
    assert found.ess == pytest.approx(min(ess_bulk(draws[..., 3]), ess_tail(draws[..., 3])))
    assert found.r_hat == pytest.approx(r_hat(draws[..., 3]))
    assert found.ess_label == found.r_hat_label == "L[1, 0]"

    spread = worst({"b": draws[..., :3], "sigma": draws[..., 9]})
    assert spread.ess == pytest.approx(ess_tail(draws[..., 9]))
    assert spread.ess_label == spread.r_hat_label == "sigma"


def test_chains_stuck_apart_are_not_taken_for_a_constant():
    found = worst({"x": varied(4, 100)[..., 1], "stuck": np.arange(4.0)[:, None] * np.ones(100)})
    assert found.ess < 10 and found.r_hat > 100
    assert found.ess_label == found.r_hat_label == "stuck"


@pytest.mark.parametrize(
    "draws", [*(varied(4, 10)[:, :length, 0] for length in range(4)), np.ones((4, 100)), np.ones((0, 10))]
)
def test_what_cannot_be_judged_never_passes(draws):
    assert worst({"x": draws}) == (0.0, "x", math.inf, "x")


def test_few_draws_have_moments_but_no_ess():
    columns = summary_columns([[1.0, 3.0]])
    assert (columns["mean"], columns["ess_bulk"], columns["ess_tail"]) == (2.0, 0.0, 0.0)
    assert np.isnan(columns["r_hat"])


def test_a_nan_spoils_its_element_alone():
    draws = varied(4, 100)[..., :3]
    draws[2, 7, 1] = np.nan
    assert all(
        np.isnan(column).tolist() == [False, True, False] for column in summary_columns(draws).values()
    )
    assert worst({"x": draws}) == (0.0, "x[1]", math.inf, "x[1]")


def test_memory_does_not_follow_the_number_of_parameters():
    draws = np.random.default_rng(1).normal(size=(4, 500, 1000))
    tracemalloc.start()
    try:
        worst({"x": draws})
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < draws.nbytes / 2


@pytest.mark.parametrize("fault", ["slow", "shifted", "wide", "sticky tail", "nan", "mostly zero"])
def test_the_worst_of_many_elements_is_found_without_ranking_them_all(fault):
    rng = np.random.default_rng(0)
    draws = np.exp(rng.normal(size=(4, 400, 300))) + 1e9 * (np.arange(300) % 2)
    draws[..., 5] = 1.0
    bad = rng.normal(size=(4, 400))
    if fault == "slow":
        bad = (bad + np.roll(bad, 1, axis=1) + np.roll(bad, 2, axis=1)) ** 3
    elif fault == "sticky tail":
        bad[:, 100:115] += 5
    elif fault == "mostly zero":
        bad *= (np.arange(400) < 30) & (np.arange(4)[:, None] == 0)
    else:
        bad[0] = {"shifted": bad[0] + 0.5, "wide": 2 * bad[0], "nan": np.nan}[fault]
    draws[..., 222] = bad
    found = diagnostics.worst({"a": draws[..., :200], "b": draws[..., 200:].reshape(4, 400, 10, 10)})
    moving = np.delete(draws, 5, axis=2)
    least = np.nan_to_num(np.minimum(diagnostics.ess_bulk(moving), diagnostics.ess_tail(moving))).min()
    most = np.nan_to_num(diagnostics.r_hat(moving), nan=np.inf, posinf=np.inf).max()
    assert (found.ess, found.r_hat) == pytest.approx((least, most))
    assert "b[2, 2]" in (found.ess_label, found.r_hat_label)
