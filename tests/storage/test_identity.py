import functools
import types

import attrs
import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import constraints

import pdmp
from pdmp.density.oracle import Oracle
from pdmp.frontends.torch.data.hashes import digest
from pdmp.inference.job import Job
from pdmp.samplers.base import as_sampler
from pdmp.storage import archive
from pdmp.storage.identity import differences
from pdmp.targets.target import as_target
from tests.inference.long_runs import X0, quartic, run

Y = np.random.default_rng(0).normal(size=3000)
NUDGED = Y.copy()
NUDGED[1234] = np.nextafter(Y[1234], 9.0)  # too small a change for any value of the potential to show


def describe(target=quartic, sampler=None, x0=X0, engine="python", stop=None, **changes):
    options = {"chains": 2, "draws": None, "seed": 1, "keep_skeleton": False} | changes
    oracle = Oracle.bind(as_target(target), x0, engine)
    return Job(
        oracle=oracle, sampler=as_sampler(sampler or pdmp.ZigZag()), given_stop=stop, **options
    ).identity()


@pytest.fixture
def compare(tmp_path):
    def compare(first, second):
        archive.write(tmp_path / "file", "checkpoint", describe(**first))
        return "; ".join(differences(archive.read(tmp_path / "file")[1], describe(**second)))

    return compare


def squares(x, y):
    return ((torch.as_tensor(y)[:, None] - x) ** 2).sum() / 2


class Holder:
    def __init__(self, y):
        self.y = y

    def __call__(self, x):
        return squares(x, self.y)


class Network(torch.nn.Module):
    def __init__(self, y):
        super().__init__()
        self.register_buffer("y", torch.tensor(y))

    def forward(self, x):
        return squares(x, self.y)


def with_global(y):
    return eval("lambda x: squares(x, data)", {"squares": squares, "data": y, "__name__": "__main__"})


def in_closure(value, read):
    return lambda x: squares(x, read(value))


HOMES = {
    "args": lambda y: pdmp.Target(squares, (y,)),
    "nested args": lambda y: pdmp.Target(lambda x, d: squares(x, d["y"]), ({"y": y, "n": 3},)),
    "frame in args": lambda y: pdmp.Target(lambda x, d: squares(x, d["y"]), (pd.DataFrame({"y": y}),)),
    "rows": lambda y: pdmp.DataTarget(lambda x, y: ((y[:, None] - x) ** 2).sum(1), (y,)),
    "prior": lambda y: pdmp.DataTarget(lambda x, t: t * x[0] ** 2, (np.ones(3),), Holder(y)),
    "closure": lambda y: lambda x: squares(x, y),
    "list": lambda y: in_closure(y.tolist(), np.array),
    "nested list": lambda y: in_closure(y.reshape(-1, 2).tolist(), np.ravel),
    "frame": lambda y: in_closure(pd.DataFrame({"y": y, "s": "a"}), lambda d: np.array(d["y"])),
    "namespace": lambda y: in_closure(types.SimpleNamespace(y=y), lambda d: d.y),
    "default": lambda y: lambda x, y=y: squares(x, y),
    "global": with_global,
    "partial": lambda y: functools.partial(squares, y=y),
    "object": Holder,
    "method": lambda y: Holder(y).__call__,
    "module": Network,
    "log density": lambda y: pdmp.Target.from_log_density(lambda x: -squares(x, y)),
    "black box": lambda y: pdmp.Target.from_gradient(lambda x: len(y) * x - y.sum()),
}


@pytest.mark.parametrize("home", HOMES)
def test_one_changed_bit_of_the_data_is_seen_wherever_they_are_kept(home, compare):
    make = HOMES[home]
    assert compare({"target": make(Y)}, {"target": make(Y.copy())}) == ""
    assert compare({"target": make(Y)}, {"target": make(NUDGED)}).startswith("the data differ, in ")


def test_the_data_of_a_pyro_model_are_seen(compare):
    pyro = pytest.importorskip("pyro")

    def model(y):
        mean = pyro.sample("mean", pyro.distributions.Normal(0.0, 1.0))
        pyro.sample("y", pyro.distributions.Normal(mean, 1.0), obs=y)

    same, again, other = ({"target": pdmp.Target.from_pyro(model, y), "x0": None} for y in (Y, Y, NUDGED))
    assert compare(same, again) == ""
    assert "the data differ" in compare(same, other)


def positive(constraint):
    return {"target": pdmp.Target(quartic, support=constraint), "x0": [0.5, 0.5]}


@attrs.frozen
class Scaled(pdmp.AdaptiveBound):
    function: object = None


def scaled(function):
    return {"sampler": pdmp.ZigZag(bound=Scaled(function=function))}


def times(factor):
    return lambda t: factor * t


def kernel(sign):
    class Mine(pdmp.Flip):
        if sign > 0:

            def jump(self, state, event, rng):
                state.velocity[event.coordinate] *= -1.0
        else:

            def jump(self, state, event, rng):
                state.velocity[event.coordinate] /= -1.0

    return {"sampler": attrs.evolve(pdmp.ZigZag().build(), kernel=Mine())}


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({}, {"seed": 2}, "seed was 1, and is now 2"),
        ({}, {"chains": 3}, "chains was 2, and is now 3"),
        ({}, {"draws": 10}, "draws was None, and is now 10"),
        ({}, {"keep_skeleton": True}, "keep_skeleton was False, and is now True"),
        ({}, {"x0": [0.3, -0.2000001]}, "x0 differs"),
        ({}, {"x0": [0.3, -0.2, 0.0]}, "the model's parameters in x0 were x[2], and are now x[3]"),
        (positive(None), positive(constraints.positive), "the supports differ"),
        (positive(constraints.interval(0, 5)), positive(constraints.interval(0, 6)), "the supports differ"),
        ({}, {"target": lambda x: quartic(x) * (1 + 1e-7)}, "the model or its data differ"),
        ({}, {"target": lambda x: quartic(x) + (x.abs() - 1.5).relu().square().sum()}, "the model or its"),
        ({}, {"sampler": pdmp.Boomerang()}, "sampler was ZigZag, and is now Boomerang"),
        (
            {"sampler": pdmp.Boomerang()},
            {"sampler": pdmp.Boomerang(refresh_rate=0.123)},
            "sampler.refresh_rate was the default, and is now 0.123",
        ),
        ({"sampler": pdmp.StickyZigZag([1, 2])}, {"sampler": pdmp.StickyZigZag([1, 3])}, "sampler.kappa"),
        (scaled(lambda t: t + t), scaled(lambda t: t * t), "sampler.bound.function is another function"),
        (scaled(times(2)), scaled(times(3)), "sampler.bound.function.factor was 2, and is now 3"),
        (scaled(np.sin), scaled(np.cos), "sampler.bound.function was sin, and is now cos"),
        (kernel(1), kernel(-1), "sampler.simulator.kernel.jump is another function"),
    ],
)
def test_what_differs_is_named(first, second, message, compare):
    assert compare(first, first) == compare(second, second) == ""
    found = compare(first, second)
    assert found.startswith(message)
    assert ";" not in found


def test_other_code_for_the_same_model_is_the_same_run(compare):
    def rewritten(x):
        return 0.25 * (x * x).square().sum() + x[0] ** 2 - x[0] * x[1] + x[1] ** 2 / 4

    assert compare({}, {"target": rewritten, "engine": "compiled", "stop": pdmp.Stop(events=5)}) == ""
    assert compare(scaled(lambda t: t + t), scaled(lambda t: t + t)) == ""


def test_rounding_that_a_model_magnifies_is_allowed_for(compare):
    hilbert = 1.0 / (1.0 + np.add.outer(np.arange(8), np.arange(8)))
    solvers = np.linalg.solve, lambda a, b: np.linalg.solve(a[::-1], b[::-1])
    first, second = (
        {"target": pdmp.Target.from_gradient(lambda x, f=f: f(hilbert, hilbert @ x)), "x0": np.ones(8)}
        for f in solvers
    )
    assert not np.allclose(describe(**first)["values"], describe(**second)["values"], rtol=1e-8, atol=0)
    assert compare(first, second) == ""


def test_counters_logs_and_scratch_memory_are_not_data(compare):
    calls, log = np.zeros(1), []

    def watched(x):
        calls[0] += 1
        log.append(calls[0])
        return x

    options = {"target": pdmp.Target.from_gradient(watched)}
    assert compare(options, options) == ""


def test_a_users_function_is_taken_on_trust_under_another_python(compare):
    saved, given = describe(**scaled(times(2))), describe(**scaled(times(2)))
    saved["sampler"]["bound"]["function"]["<code>"] = {"cpython-27": "other instructions"}
    assert differences(saved, given) == []


def test_a_hash_follows_values_and_shape_alone():
    matrix = np.arange(300_000.0).reshape(-1, 3)
    alike = (
        np.asfortranarray(matrix),
        matrix.astype(">f4"),
        torch.tensor(matrix),
        np.repeat(matrix, 2, 0)[::2],
    )
    assert {digest(array) for array in alike} == {digest(matrix)}
    assert digest(matrix.reshape(3, -1)) != digest(matrix)
    # Checkpoints hold these, so they must never change. This one begins the SHA-256 of eight zero bytes.
    assert digest([0.0]) == "[1] af5570f5a1810b7af78caf4bc70a660f"


def test_a_refused_checkpoint_is_untouched(tmp_path):
    path = tmp_path / "run"
    run(checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(pdmp.StorageError, match=r"another run: seed was 1, and is now 5; x0 differs\."):
        run(checkpoint=path, seed=5, x0=[0.0, 0.0])
    assert path.read_bytes() == before
