import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import Normal, Poisson, Uniform, constraints

import pdmp
from pdmp.compiler.graph.ir import ancestors
from pdmp.density.oracle import Oracle

Y = np.random.default_rng(0).normal(size=30).cumsum()


def compiled_and_plain(potential, x, *args):
    """[gradient..., potential] from the native code of the loop, and from autograd through every step."""
    oracle = Oracle.bind(pdmp.Target(potential, args), x, "compiled")
    assert oracle.model.scans == "compiled"
    native = np.empty(len(x) + 1)
    oracle.exact().evaluate(np.asarray(x, float), native)
    leaf = torch.tensor(x, dtype=torch.float64, requires_grad=True)
    with oracle.model.torch_context():
        value = potential(leaf, *map(torch.as_tensor, args))
    return native, np.append(torch.autograd.grad(value, leaf)[0], value.item())


def inner_scan(a, b, w):
    return pdmp.scan(lambda c, row: (torch.tanh(0.5 * c + row * b), c), a, w[:3])[1].mean(0)


OPERATIONS = [
    lambda a, b, w: torch.tanh(a * b + w[0]),
    lambda a, b, w: torch.sin(a) - 0.3 * b,
    lambda a, b, w: torch.sigmoid(a + b.sum()),
    lambda a, b, w: torch.tanh(w[: len(a), : len(a)] @ a) * w[1, 0],
    lambda a, b, w: a.flip(0) / (2 + b**2),
    lambda a, b, w: torch.logsumexp(a[:, None] + b, 0) / 3,
    lambda a, b, w: torch.softmax(a, 0) + b[0] / 2,
    lambda a, b, w: a.cumsum(0).cos() * b.roll(1),
    lambda a, b, w: torch.linalg.solve(torch.eye(len(a)) + torch.outer(a, a), b),
    lambda a, b, w: torch.stack([a[-1], *b[1:]]),
    lambda a, b, w: a,
    inner_scan,
]


@settings(max_examples=30)
@given(
    picks=st.lists(
        st.tuples(st.sampled_from(range(len(OPERATIONS))), st.integers(0, 9), st.integers(0, 9)),
        min_size=1,
        max_size=4,
    ),
    width=st.sampled_from([1, 2, 3, 6, 19]),
    length=st.sampled_from([1, 2, 7]),
    seed=st.integers(0, 99),
)
def test_values_and_gradients_are_those_of_the_plain_loop(picks, width, length, seed):
    rng = np.random.default_rng(seed)
    side = max(width, 3)

    def potential(x, data):
        first, w, varying = x[:width], x[width : width + side * width].reshape(side, width), x[-length:]

        def step(carry, rows):
            values = [carry[0], rows["data"] * rows["scale"], carry[1] + first]
            for operation, i, j in picks:
                values.append(OPERATIONS[operation](values[i % len(values)], values[j % len(values)], w))
            return (values[-1], values[-2].mean()), (values[-1] * values[1], values[0].sum())

        (last, level), (rows, sums) = pdmp.scan(step, (first, 0.5), {"data": data, "scale": varying})
        return (last**2).sum() + level + (rows * data).sum() + sums.sin().sum() + (x**2).sum()

    x = 0.5 * rng.normal(size=width + side * width + length)
    native, plain = compiled_and_plain(potential, x, rng.normal(size=(length, width)))
    np.testing.assert_allclose(native, plain, rtol=1e-9, atol=1e-10)


def test_integer_carries_and_inputs_and_missing_data():
    y = np.where(np.arange(30) % 7 == 5, np.nan, Y)

    def potential(x, y, group):
        def step(carry, row):
            level, count = carry
            error = torch.where(row[0].isnan(), 0.0, row[0].nan_to_num() - level - x[2:][row[1]])
            return (level + x[0].sigmoid() * error, count + 1), error**2 * x[1].exp() / (count + 1)

        return pdmp.scan(step, (0.0, torch.tensor(0)), (y, group))[1].sum() + (x**2).sum()

    np.testing.assert_allclose(
        *compiled_and_plain(potential, [0.1, 0.2, 0.3, -0.4], y, np.arange(30) % 2), rtol=1e-10
    )


def local_level(p, y):
    def step(state, y):
        mean, variance = state
        total = variance + p["noise"] ** 2
        gain = variance / total
        return (mean + gain * (y - mean), variance * (1 - gain) + p["drift"] ** 2), Normal(
            mean, total.sqrt()
        ).log_prob(y)

    return pdmp.scan(step, (0.0, 25.0), y)[1].sum() - p["noise"] - p["drift"]


def local_level_target(y):
    return pdmp.Target.from_log_density(
        local_level, (y,), dict.fromkeys(("noise", "drift"), constraints.positive)
    )


def test_a_kalman_filter_gives_the_exact_posterior():
    y = Y + np.random.default_rng(1).normal(size=30)
    result = pdmp.sample(local_level_target(y), {"noise": 1, "drift": 1}, seed=1)
    assert result.engine == "compiled"
    grid = np.arange(0.02, 4, 0.04)
    values, vectors = np.linalg.eigh(np.minimum.outer(np.arange(30), np.arange(30)))
    weights = np.zeros((len(grid), len(grid)))
    for i, j in np.ndindex(weights.shape):
        covariance = 25 + (vectors * (grid[i] ** 2 + grid[j] ** 2 * values)) @ vectors.T
        weights[i, j] = np.exp(
            -(np.linalg.slogdet(covariance)[1] + y @ np.linalg.solve(covariance, y)) / 2 - grid[i] - grid[j]
        )
    for name, axis in (("noise", 1), ("drift", 0)):
        row = result.summary().row(name)
        assert row["mean"] == pytest.approx(
            weights.sum(axis) @ grid / weights.sum(), abs=4 * row["mcse_mean"]
        )


def test_a_proved_bound_works_through_a_scan():
    def potential(x, y):
        def step(level, y):
            return 0.8 * level + x[0] * y.sin(), (y - level - x[1]) ** 2 / 50 + torch.nn.functional.softplus(
                level
            )

        return pdmp.scan(step, 0.0, y)[1].sum() / 10 + x @ x

    target = pdmp.Target(potential, (Y,))
    result = pdmp.sample(target, [0.0, 0.0], sampler=pdmp.ZigZag(bound=pdmp.ProvedBound()), seed=1)
    assert (result.event_times, result.stats.bound_violations) == ("proved", 0)
    grid = torch.cartesian_prod(*[torch.linspace(-4, 4, 81, dtype=torch.float64)] * 2)
    weights = torch.softmax(-torch.vmap(potential, (0, None))(grid, torch.tensor(Y)), 0)
    summary = result.summary()
    assert np.all(np.abs(summary["mean"] - (weights @ grid).numpy()) < 4 * summary["mcse_mean"])


def test_the_graph_and_the_calls_of_the_step_do_not_grow_with_the_length():
    def cost(length):
        calls = []

        def potential(x, y):
            def step(level, y):
                calls.append(1)
                return level + x[0].sigmoid() * (y - level), (y - level) ** 2

            return pdmp.scan(step, 0.0, y)[1].mean() + x @ x

        model = pdmp.Target(potential, (np.sin(np.arange(length)),)).bind([0.0])
        return len(calls), len(ancestors([model.graph().trace(model.start).whole().node]))

    assert cost(100) == cost(100_000)


def test_what_a_step_keeps_positive_is_no_wall():
    def log_density(p, counts):
        def step(rate, count):
            return p["a"] + p["b"] * count + 0.5 * rate, Poisson(rate).log_prob(count)

        return pdmp.scan(step, p["a"], counts)[1].sum() - p["a"] - p["b"]

    support = dict.fromkeys("ab", constraints.positive)
    model = pdmp.Target.from_log_density(log_density, (np.arange(9.0),), support).bind({"a": 1, "b": 1})
    assert model.scans == "compiled"
    assert not model.has_boundary


def with_a_wall(x):
    terms = pdmp.scan(
        lambda level, _: (level + x[0], Uniform(-10.0, 10.0).log_prob(level + x[0])), 0.0, length=10
    )[1]
    return 0.5 * x @ x - terms.sum()


def with_a_jump(x):
    last = pdmp.scan(
        lambda c, t: ((c[0] + x[0], c[1] + 1.5 * (c[0] > 4) * (t == 8)), None), (0.0, 0.0), torch.arange(10)
    )[0]
    return 0.5 * x @ x + last[1]


@pytest.mark.parametrize("sampler", [None, pdmp.ZigZag()], ids=["default", "Zig-Zag"])
def test_a_wall_and_a_jump_at_a_late_step_are_found(sampler):
    walled = pdmp.sample(with_a_wall, [0.0], sampler=sampler, seed=1, stop=pdmp.Stop(ess=4000))
    assert np.abs(walled.draws["x"]).max() <= 1
    assert walled.draws["x"].std() == pytest.approx(stats.truncnorm(-1, 1).std(), rel=0.04)
    beyond = (
        pdmp.sample(with_a_jump, [0.0], sampler=sampler, seed=1, stop=pdmp.Stop(ess=4000)).draws["x"] > 0.5
    )
    mass = stats.norm.sf(0.5) * np.exp(-1.5)
    assert beyond.mean() == pytest.approx(
        mass / (mass + stats.norm.cdf(0.5)), abs=4 * pdmp.diagnostics.mcse_mean(1.0 * beyond)[0]
    )


def with_a_counter(x):
    data = iter(Y)
    return pdmp.scan(lambda c, _: (c + (x[0] - next(data, 0.0)) ** 2, None), 0.0, length=6)[0]


def with_a_side_effect(x):
    terms = []
    pdmp.scan(lambda c, y: (c, terms.append((x[0] - y) ** 2)), 0.0, Y[:6])
    return sum(terms)


@pytest.mark.parametrize("potential", [with_a_counter, with_a_side_effect])
def test_a_step_that_is_not_a_pure_function_runs_as_a_python_loop(potential):
    model = pdmp.Target(potential).bind([0.3])
    assert model.at(model.start)[-1] == pytest.approx(((0.3 - Y[:6]) ** 2).sum())


def test_a_step_that_branches_in_python_is_named():
    def potential(x):
        return pdmp.scan(lambda c, y: (c + float(y) * x[0], None), 0.0, x[0] * torch.ones(4))[0] * 0 + x @ x

    with pytest.raises(pdmp.CompilationError, match="test_scan"):
        pdmp.sample(potential, [0.1], engine="compiled")


@pytest.mark.slow
def test_a_long_python_loop_is_told_of_scan():
    def potential(x):
        level = x[0]
        for _ in range(1100):
            level = level.tanh()
        return level + x @ x

    with pytest.warns(pdmp.PDMPWarning, match=r"level.tanh.*pdmp.scan") as caught:
        pdmp.Target(potential).bind([0.1])
    assert len(caught) == 1


def test_odeint_has_the_fourth_order_and_takes_tuples():
    times = torch.tensor([0.0, 0.5, 0.5, 2.0], dtype=torch.float64)
    y0 = tuple(torch.tensor([0.0, 1.0], dtype=torch.float64))
    solutions = [pdmp.odeint(lambda t, y: (y[1], t - y[0]), y0, times, steps)[0] for steps in (8, 16)]
    coarse, fine = ((solution - times).abs().max() for solution in solutions)
    assert fine < 1e-12  # the solution is t itself
    coarse, fine = (
        (pdmp.odeint(lambda t, y: t * y, y0[1], times, n) - (times**2 / 2).exp()).abs().max()
        for n in (16, 32)
    )
    assert coarse / fine == pytest.approx(16, rel=0.15)


def decay(steps):
    times = np.arange(6.0)
    data = 100 * np.exp(-1.5 * times)

    def potential(x):
        states = pdmp.odeint(lambda t, y: -x[0] * y, 100.0, times, steps)
        return 0.5 * ((states - torch.tensor(data)) ** 2).sum() + 0.5 * ((x[0] - 1.5) / 0.1) ** 2

    return pdmp.sample(potential, [1.4], seed=1)


def test_a_step_that_is_too_coarse_is_warned_of():
    assert decay(8).draws["x"].mean() == pytest.approx(1.5, abs=0.01)
    with pytest.warns(pdmp.PrecisionWarning, match="too coarse"):
        decay(1)


def test_a_data_target_may_solve_an_ode_for_each_row():
    def rows(x, dose, y):
        return 50 * (pdmp.odeint(lambda t, c: -x[0].exp() * c, dose, [0.0, 1.0], steps=8)[1] - y) ** 2

    dose = np.linspace(1, 2, 20)
    result = pdmp.sample(pdmp.DataTarget(rows, (dose, dose * np.exp(-1)), lambda x: x @ x), [0.1], seed=1)
    assert result.draws["x"].mean() == pytest.approx(0.0, abs=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda x: pdmp.scan(lambda c, y: (c + x, y), 0.0, Y)[0].sum(),
            r"keep its shape.*\(\) and returned \(2,\)",
        ),
        (lambda x: pdmp.scan(lambda c, y: (c + x[0], y), torch.tensor(0), Y)[0], "keep its type"),
        (lambda x: pdmp.scan(lambda c, y: (c, y), x, (Y, Y[1:]))[0].sum(), r"lengths \[30, 29\]"),
        (lambda x: pdmp.scan(lambda c, y: c + y, x, Y)[0].sum(), "must return a pair"),
        (lambda x: pdmp.scan(lambda c, y: (c, y), x)[0].sum(), "at least one step"),
        (lambda x: pdmp.odeint(lambda t, y: -y, x, [0, 2, 1]).sum(), r"times\[2\] is 1, after 2"),
        (lambda x: pdmp.odeint(lambda t, y: -y[0], x, [0, 1]).sum(), "the shape of y"),
        (lambda x: pdmp.odeint(lambda t, y: -y, x, [0, 1], steps=0).sum(), "steps"),
    ],
)
def test_bad_input_is_refused_in_and_out_of_a_run(call, message):
    for run in (lambda: call(torch.ones(2)), lambda: pdmp.sample(call, [1.0, 1.0])):
        with pytest.raises(pdmp.InputError, match=message):
            run()
