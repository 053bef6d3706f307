import contextlib
import pickle
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from scipy import stats
from torch.distributions import Bernoulli, Distribution, Gamma, Normal, constraints
from torch.fx.experimental.proxy_tensor import make_fx

from benchmarks.posteriordb_models import SYNTHETIC
from pdmp import gallery
from pdmp.density.explain import explain
from pdmp.targets import Target

Y = np.array([0.3, -1.1, 2.7])
POINT = np.array([0.123456789012, -0.7])


def normal_log_density(p, y):
    return Normal(p["mu"], p["sigma"]).log_prob(y).sum() + Gamma(2.1, 0.3).log_prob(p["sigma"])


def normal_model(y=Y):
    target = Target.from_log_density(normal_log_density, (y,), {"sigma": constraints.positive})
    return target.bind({"mu": 0, "sigma": np.float32(1)})


def global_state():
    return (
        torch.get_default_dtype(),
        vars(Distribution)["_validate_args"],
        Distribution._validate_sample,
        torch.is_grad_enabled(),
        hasattr(torch.Tensor, "__array_ufunc__"),
        torch.get_rng_state().tolist(),
    )


def test_the_potential_is_float64_exact_and_includes_the_jacobian():
    mu = POINT[0]
    sigma = np.exp(POINT[1])
    log_density = stats.norm(mu, sigma).logpdf(Y).sum() + stats.gamma(2.1, scale=1 / 0.3).logpdf(sigma)
    slopes = (mu - Y).sum() / sigma**2, 3 - ((Y - mu) ** 2).sum() / sigma**2 - 2.1 + 0.3 * sigma
    np.testing.assert_allclose(normal_model().at(POINT), [*slopes, -log_density - POINT[1]], rtol=1e-13)


def test_parameters_are_labelled_and_described():
    target = Target(lambda p: (p["w"] ** 2).sum() + p["s"], support={"s": constraints.positive})
    model = target.bind({"w": [[1, 2], [3, 4]], "s": 0.3})
    assert model.labels == ["w[0, 0]", "w[0, 1]", "w[1, 0]", "w[1, 1]", "s"]
    assert model.constrained.tolist() == [False] * 4 + [True]
    assert model.describe(model.start) == "w = [1, 2, 3, 4], s = 0.3"
    assert (model.rows, model.block_rows, model.has_value, target.x0) == (0, 0, True, None)


@pytest.mark.parametrize("mode", [contextlib.nullcontext, torch.no_grad, torch.inference_mode])
def test_it_works_in_any_grad_mode_and_restores_global_state(mode):
    expected = normal_model().at(POINT)
    with mode():
        before = global_state()
        closed_over = torch.tensor(Y)
        model = normal_model(torch.tensor(Y))
        np.testing.assert_array_equal(model.value_and_gradient(torch.tensor(POINT)), expected)
        np.testing.assert_allclose(Target(lambda x: (closed_over * x**2).sum()).bind(Y).at(Y)[:3], 2 * Y**2)
        assert global_state() == before


def test_threads_get_the_same_values_and_restore_global_state():
    before = global_state()
    model = normal_model()
    points = np.random.default_rng(0).normal(size=(200, 2))
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(model.at, points)), [model.at(z) for z in points])
    assert global_state() == before


@pytest.mark.parametrize(
    "convert", [list, np.copy, torch.tensor, pd.Series, pl.Series, lambda y: pd.Series(y, dtype="Float64")]
)
def test_data_come_in_any_container(convert):
    np.testing.assert_array_equal(normal_model(convert(Y)).at(POINT), normal_model().at(POINT))


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_frame_is_a_matrix_and_has_named_columns(frame):
    data = {"nested": (frame({"y": Y, "group": np.array([1, 0, 1], dtype=np.uint8)}), "label")}

    def potential(x, data):
        table, _ = data["nested"]
        return ((x[table["group"]] - table["y"]) ** 2).sum() + (table @ x).sum()

    expected = ((POINT[[1, 0, 1]] - Y) ** 2).sum() + POINT @ [Y.sum(), 2]
    assert Target(potential, (data,)).bind([0, 0]).at(POINT)[-1] == pytest.approx(expected, rel=1e-14)


def test_data_are_read_at_each_bind():
    y = Y.copy()
    target = Target(lambda x, y: ((x - y) ** 2).sum(), (y,))
    first = target.bind([0.0])
    y += 1
    assert target.bind([0.0]).at(np.zeros(1))[0] == pytest.approx(first.at(np.zeros(1))[0] - 6)


@pytest.mark.parametrize("closed_over", [False, True])
def test_a_potential_that_writes_in_place_changes_nothing(closed_over):
    y = torch.tensor(Y)

    def potential(x, data=y):
        data[:2] -= 1.0
        return ((x - data) ** 2).sum()

    model = Target(potential, () if closed_over else (y,)).bind([0.0])
    values = [model.at(np.zeros(1))[-1] for _ in range(2)]
    assert values == pytest.approx([((Y - [1, 1, 0]) ** 2).sum()] * 2)
    np.testing.assert_array_equal(y, Y)


NARROW = torch.tensor([0.5, -1.25, 3.0], dtype=torch.float32)
WIDE = NARROW.double().numpy()
COUNTS = torch.tensor([1, 0, 1])


@pytest.mark.parametrize(
    ("potential", "expected"),
    [
        (lambda x: ((x[0] * NARROW) ** 2).sum(), lambda x: ((x * WIDE) ** 2).sum()),
        (lambda x: (NARROW @ x.expand(3)) ** 2, lambda x: (x * WIDE.sum()) ** 2),
        (lambda x: (x.float() ** 2 + x.to(torch.float32)).sum(), lambda x: x**2 + x),
        (lambda x: ((x - WIDE) * (WIDE * x)).sum(), lambda x: ((x - WIDE) * WIDE * x).sum()),
        (lambda x: (x * torch.from_numpy(Y) * torch.tensor(Y)).sum(), lambda x: x * (Y @ Y)),
        (lambda x: (x * torch.tensor(WIDE.astype("f4"))).sum() ** 2, lambda x: (x * WIDE.sum()) ** 2),
        (lambda x: (WIDE[:, None] @ x).sum() ** 2, lambda x: (x * WIDE.sum()) ** 2),
        (lambda x: -Normal(x, 0.1).log_prob(Y).sum(), lambda x: -stats.norm(x, 0.1).logpdf(Y).sum()),
        (
            lambda x: -Normal(COUNTS, 2.5).log_prob(x).sum(),
            lambda x: -stats.norm([1, 0, 1], 2.5).logpdf(x).sum(),
        ),
        (lambda x: -Bernoulli(logits=x).log_prob(COUNTS).sum(), lambda x: 3 * np.log1p(np.exp(x)) - 2 * x),
    ],
)
def test_closed_over_data_give_float64_arithmetic_eagerly_and_traced(potential, expected):
    model = Target(potential).bind([1.0])
    traced = make_fx(lambda z: model.value_and_gradient(z))(torch.tensor(model.start))
    assert model.at(POINT[:1])[-1] == pytest.approx(expected(POINT[0]), rel=1e-14)
    np.testing.assert_allclose(traced(torch.tensor(POINT[:1])), model.at(POINT[:1]), rtol=1e-14)


def test_a_float32_module_runs_in_float64_and_is_left_alone():
    net = torch.nn.Sequential(torch.nn.Linear(1, 2), torch.nn.Tanh(), torch.nn.Linear(2, 1))

    def potential(p):
        fit = torch.func.functional_call(net, p, (NARROW[:, None],))
        return (fit**2).sum() + sum((value**2).sum() for value in p.values())

    model = Target(potential).bind({"0.weight": net[0].weight})
    hidden = np.tanh(WIDE[:, None] * POINT + net[0].bias.double().detach().numpy())
    fit = hidden @ net[2].weight.double().detach().numpy()[0] + net[2].bias.item()
    assert model.at(POINT)[-1] == pytest.approx((fit**2).sum() + POINT @ POINT, rel=1e-13)
    assert all(p.dtype == torch.float32 and p.grad is None for p in net.parameters())


def test_a_plain_float64_model_runs_without_interception():
    assert normal_model().guard is contextlib.nullcontext


def test_a_distribution_built_outside_with_validation_can_be_traced():
    prior = Normal(0.0, 1.0, validate_args=True).expand([2])
    model = Target.from_log_density(lambda x: prior.log_prob(x).sum()).bind([0, 0])
    traced = make_fx(lambda z: model.value_and_gradient(z))(torch.tensor(model.start))
    np.testing.assert_allclose(traced(torch.tensor(POINT))[:2], POINT)
    assert prior._validate_args


@pytest.mark.parametrize("name", ["gp_poisson", "radon", "lkj", "earnings"])
def test_realistic_models_pass_the_checks_and_trace_without_branches(name):
    target, x0, _ = SYNTHETIC[name]()
    model = target.bind(x0)
    traced = make_fx(lambda z: model.value_and_gradient(z))(torch.tensor(model.start))
    np.testing.assert_allclose(traced(torch.tensor(model.start + 0.3)), model.at(model.start + 0.3))


def test_a_failed_cholesky_gives_nan_and_other_errors_pass():
    def potential(x):
        if x[0] > 100:
            raise KeyError("mine")
        return torch.linalg.cholesky((50 + x).reshape(1, 1)).sum()

    model = Target(potential).bind([0.0])
    assert np.isnan(model.at(np.array([-60.0]))).all()
    assert "Cholesky" in explain(model, np.array([-60.0]))
    with pytest.raises(KeyError, match="mine"):
        model.at(np.array([200.0]))


def test_a_black_box_has_no_value_and_cannot_corrupt_the_position():
    def gradient(x):
        x *= 2
        return x

    model = Target.from_gradient(gradient).bind([1, 2])
    x = POINT.copy()
    np.testing.assert_array_equal(model.at(x), [*2 * POINT, 0.0])
    np.testing.assert_array_equal(x, POINT)
    assert model.value_and_gradient is None
    assert not model.has_value


def test_targets_survive_pickling():
    support = {"sigma": constraints.positive}
    cases = [
        (pickle, Target.from_log_density(torch.sum, support=constraints.simplex), [0.5, 0.5]),
        (pickle, Target.from_gradient(np.sinh), [0.0]),
        (pickle, gallery.weibull(50).target, gallery.weibull(50).x0),
        (cloudpickle, Target(lambda p, y: (p["sigma"] * y).sum(), (Y,), support), {"sigma": 2}),
    ]
    for module, target, x0 in cases:
        model = target.bind(x0)
        copy = pickle.loads(module.dumps(target)).bind(x0)
        np.testing.assert_array_equal(copy.at(model.start + 0.1), model.at(model.start + 0.1))
