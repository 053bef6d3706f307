import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from torch.distributions import Exponential, HalfNormal, Normal, constraints

import pdmp
from pdmp.density.oracle import Oracle
from pdmp.errors import DataWarning, TargetError
from pdmp.targets import DataTarget, Target

Y = np.array([0.3, np.nan, 2.7, 1.0, np.nan])
SEEN = Y[~np.isnan(Y)]
X0 = {"mu": 0.0, "sd": 1.0}
SUPPORT = {"sd": constraints.positive}
POINT = np.array([0.4, -0.3])


def terms(p, y):
    return -Normal(p["mu"], p["sd"]).log_prob(y)


def masked_terms(p, y):
    return torch.where(y.isnan(), 0.0, terms(p, y))


def compiled_at(model, point):
    out = np.empty(len(point) + 1)
    Oracle(model, "compiled").exact().evaluate(point, out)
    return out


def of_the_seen(y=SEEN):
    return Target(lambda p, y: terms(p, y).sum(), (y,), SUPPORT).bind(X0).at(POINT)


@pytest.mark.parametrize("closed_over", [False, True])
@pytest.mark.parametrize(
    "potential",
    [
        lambda p, y: terms(p, y[~y.isnan()]).sum(),
        lambda p, y: terms(p, y[y == y]).sum(),
        lambda p, y: (terms(p, y.nan_to_num()) * y.isfinite()).sum(),
        lambda p, y: masked_terms(p, y).sum(),
        lambda p, y: terms(p, y).nansum(),
        lambda p, y: terms(p, y)[(y > -9) & ~y.isnan()].sum(),
    ],
)
def test_masked_values_count_for_nothing(potential, closed_over):
    y = torch.tensor(Y)
    target = (
        Target(lambda p: potential(p, y), (), SUPPORT) if closed_over else Target(potential, (Y,), SUPPORT)
    )
    model = target.bind(X0)
    np.testing.assert_allclose(model.at(POINT), of_the_seen(), rtol=1e-13)
    np.testing.assert_allclose(compiled_at(model, POINT), of_the_seen(), rtol=1e-12)


def test_one_masked_row_among_many_counts_for_nothing():
    y = np.linspace(0, 1, 60_000)
    y[12_345] = np.nan
    model = DataTarget(masked_terms, (y,), support=SUPPORT).bind(X0)
    np.testing.assert_allclose(compiled_at(model, POINT), of_the_seen(y[~np.isnan(y)]), rtol=1e-10)


@pytest.mark.parametrize("y", [Y, SEEN])
def test_missing_values_are_imputed_even_if_there_are_none(y):
    def potential(p, y):
        full = y.clone()
        full[y.isnan()] = p["gaps"]
        return 0.5 * ((full - p["mu"]) ** 2).sum()

    gaps = np.zeros(len(y) - len(SEEN))
    target = Target(potential, (y,))
    result = pdmp.sample(target, {"gaps": gaps, "mu": 0}, stop=pdmp.Stop(ess=2000), seed=1, progress=False)
    assert result.draws["gaps"].shape[2:] == gaps.shape
    assert result.draws["mu"].mean() == pytest.approx(SEEN.mean(), abs=4 / np.sqrt(3 * 2000))
    assert "mu" in str(result.summary())


def test_pyro_samples_only_the_entries_that_obs_mask_leaves_out():
    def model(y):
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", len(y)):
            full = pyro.sample("y", dist.LogNormal(mu, 1.0), obs=y, obs_mask=~y.isnan())
            pyro.sample("z", dist.Normal(full, 1.0), obs=torch.arange(5.0))

    bound = Target.from_pyro(model, Y).bind()
    point = np.array([0.4, -0.3, 0.8])
    full = Y.copy()
    full[[1, 4]] = np.exp(point[1:])
    likelihood = stats.lognorm(1, scale=np.exp(0.4)).logpdf(full) + stats.norm(full).logpdf(np.arange(5))
    assert bound.labels == ["mu", "y_unobserved[0]", "y_unobserved[1]"]
    expected = -stats.norm.logpdf(0.4) - likelihood.sum() - point[1:].sum()
    assert compiled_at(bound, point)[-1] == pytest.approx(expected, rel=1e-12)


def test_a_pyro_mask_hides_missing_values():
    def model(y):
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", len(y)), pyro.poutine.mask(mask=~y.isnan()):
            pyro.sample("y", dist.Normal(mu, 1.0), obs=y)

    assert Target.from_pyro(model, Y).bind().at(np.ones(1))[0] == pytest.approx(1 + (1 - SEEN).sum())


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (lambda x, d: (x - d.age) ** 2, "reaches the density"),
        (lambda x, d: (x - d.age) ** 2 * d.age.isfinite(), "reaches the density"),
        (lambda x, d: (x - d.other.nan_to_num() - d.age) ** 2, "reaches the density"),
        (lambda x, d: (x - 1.0 * (d.age > 1)) ** 2, "comparison"),
        (lambda x, d: -HalfNormal(x.exp()).log_prob(d.age), "reaches the density"),
        (lambda x, d: torch.vmap(lambda age: (x[0] - 1.0 * (age > 1)) ** 2)(d.age), "comparison"),
        (lambda x, d: (x - d.age.sign()) ** 2, "comparison"),
        (lambda x, d: x.expand(3)[d.age.long()] ** 2, "index"),
    ],
)
def test_a_nan_that_has_an_effect_is_refused_by_name(row, message):
    frame = pd.DataFrame({"other": Y[::-1], "age": Y})
    for target in (Target(lambda x, d: row(x, d).sum(), (frame,)), DataTarget(row, (frame,))):
        with pytest.raises(TargetError, match=message) as caught:
            target.bind([0.0])
        assert "'age'" in str(caught.value)
        assert "row 1" in str(caught.value)
        assert "other" not in str(caught.value)


def test_a_comparison_that_may_be_a_mask_gives_a_warning():
    with pytest.warns(DataWarning, match="comparison"):
        model = Target(lambda p, y: terms(p, y[y > 0]).sum(), (Y,), SUPPORT).bind(X0)
    np.testing.assert_allclose(model.at(POINT), of_the_seen())


def test_masked_values_do_not_hide_a_wall():
    def potential(p, y):
        return masked_terms(p, y).sum() - Exponential(1.0).log_prob(p["mu"])

    model = Target(potential, (Y,), SUPPORT).bind({"mu": 1.0, "sd": 1.0})
    assert model.has_boundary
    assert model.at(np.array([-1.0, 0.0]))[-1] == np.inf
