"""Programs, their data, and the caches."""

import concurrent.futures
import ctypes
import gc

import numpy as np
import pytest
import torch

from pdmp.compiler.graph import program
from pdmp.compiler.graph.backend import native
from pdmp.compiler.graph.ir import SMALL_CONSTANT
from pdmp.errors import InputError
from tests.compiler.graph.graph_checks import assert_compiles, compile_function, data, evaluate, with_gradient

POINT = np.array([0.3, -0.7])


def regression(seed, rows=40):
    """Arrays, counts with ties taken one by one, and a Python number, all of them data."""
    design = data(rows, 2, seed=seed)
    counts = data(9, seed=seed).round()
    scale = 3.1 + seed
    return with_gradient(lambda x: ((design @ x).exp() / scale).sum() + sum((y - x[0]).cos() for y in counts))


def assert_right(function):
    compiled = compile_function(function, [POINT])
    np.testing.assert_allclose(evaluate(compiled, -POINT), function(torch.tensor(-POINT)), rtol=1e-12)
    return compiled


@pytest.fixture
def compilations(monkeypatch, tmp_path):
    """Empty both caches, and list the modules that LLVM is given."""
    texts = []
    compile_module = native.compile_module

    def listed(text, optimise):
        texts.append(text)
        return compile_module(text, optimise)

    monkeypatch.setenv("PDMP_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(native, "_LOADED", {})
    monkeypatch.setattr(native, "compile_module", listed)
    return texts


def test_new_data_of_one_shape_change_the_answer_but_not_the_code(compilations):
    programs = [assert_right(regression(seed)) for seed in (0, 1, 2, 0)]
    assert len(compilations) == 1
    assert len({evaluate(compiled, POINT)[0] for compiled in programs}) == 3
    assert_right(regression(0, rows=41))
    assert len(compilations) == 2


def test_the_disk_cache_is_used_and_if_damaged_is_replaced(compilations, tmp_path):
    assert_right(regression(0))
    native._LOADED.clear()
    assert_right(regression(0))
    assert len(compilations) == 1
    (file,) = (tmp_path / "cache").iterdir()
    file.write_bytes(file.read_bytes()[:-100])
    native._LOADED.clear()
    assert_right(regression(0))
    assert len(compilations) == 2


def test_an_unwritable_cache_only_costs_time(compilations, tmp_path):
    (tmp_path / "cache").write_text("a file in the folder's place")
    assert_right(regression(0))
    assert len(compilations) == 1


def test_an_instance_keeps_its_code_and_data_alive_and_is_a_c_function(compilations):
    function = regression(0, rows=SMALL_CONSTANT)
    expected = function(torch.tensor(POINT))
    instance = compile_function(function, [POINT]).instance()
    del function
    native._LOADED.clear()
    gc.collect()
    out = np.empty(3)
    call = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)(instance.address)
    call(POINT.ctypes.data, out.ctypes.data, instance.context)
    np.testing.assert_allclose(out, expected, rtol=1e-10)


def test_instances_work_side_by_side():
    compiled = compile_function(with_gradient(lambda x: (data(3000, 2) @ x).cumsum(0).sin().sum()), [POINT])

    def results(scale):
        instance = compiled.instance()
        out = np.empty((200, 3))
        for row in out:
            instance(scale * POINT, row)
        return out

    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        for scale, out in enumerate(pool.map(results, range(4))):
            assert (out == evaluate(compiled, scale * POINT)).all()


def test_an_instance_refuses_vectors_that_it_would_overrun():
    instance = compile_function(torch.exp, [POINT]).instance()
    memory = np.zeros(4)
    for x, out in [
        (POINT, memory),
        (POINT, memory[::2]),
        (np.float32(POINT), memory[:2]),
        (memory[:2], memory[1:3]),
    ]:
        with pytest.raises(InputError):
            instance(x, out)


@pytest.mark.filterwarnings("ignore:The given NumPy array is not writable")
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int8, np.uint8, np.int32, np.bool_])
def test_rows_of_large_data_are_read_in_place(dtype, tmp_path):
    rows = SMALL_CONSTANT + 7
    table = np.memmap(tmp_path / "table", dtype, "w+", shape=(rows, 3))
    table[:] = np.random.default_rng(0).integers(-99, 99, table.shape).astype(dtype)
    shared = torch.from_numpy(np.memmap(tmp_path / "table", dtype, "r", shape=table.shape))

    def function(x):
        return torch.cat([shared[:, 1][x.long()].double(), shared[:, ::2][x.long()].double().sum(1)])

    compiled = compile_function(function, [np.arange(9.0)])
    chosen = [rows - 1, -1, *range(500, 507)]
    before = evaluate(compiled, chosen)
    table[500] = table[500] == 0
    expected = np.concatenate([table[chosen, 1], table[chosen, ::2].sum(1)])
    np.testing.assert_array_equal(evaluate(compiled, chosen), expected)
    assert (expected != before).any()


def test_indices_out_of_range_give_nan():
    def function(x):
        return torch.cat(
            [data(5)[x.long()], torch.zeros(5).double().index_add(0, x.long(), x.cos()).sum()[None]]
        )

    compiled = compile_function(function, [np.zeros(6), np.full(6, 9.0)])
    out = evaluate(compiled, [4, 5, -6, 1e15, -1e15, 0])
    np.testing.assert_array_equal(np.isnan(out), [False, True, True, True, True, False, True])
    assert evaluate(compiled, [4, np.nan, np.inf, -np.inf, 1e300, 0])[0] == data(5)[4]


@pytest.mark.parametrize("size", [2, 6])
def test_a_failed_cholesky_gives_nan(size):
    function = with_gradient(lambda x: torch.linalg.cholesky(x.diag() + 0.1).diagonal().sum())
    bad = np.array([1.0] * (size - 1) + [-1.0])
    compiled = compile_function(function, [np.ones(size), bad])
    assert np.isnan(evaluate(compiled, bad)).all()
    assert np.isnan(evaluate(compiled, bad * np.nan)).all()


def garch(x):
    y = data(120)
    variance = torch.ones(120, dtype=torch.float64)
    for t in range(1, 120):
        variance[t] = x[0].exp() + x[1].sigmoid() * variance[t - 1].clone() + (x[t] * y[t - 1]) ** 2
    return (variance.log() + y**2 / variance).sum()


def hidden_markov(x):
    transition = x[:25].reshape(5, 5).log_softmax(1)
    emission = -((data(40, 1) - x[25:30]) ** 2)
    forward = torch.zeros(40, 5, dtype=torch.float64)
    for t in range(1, 40):
        forward[t] = (forward[t - 1, :, None] + transition).logsumexp(0) + emission[t]
    return forward[-1].logsumexp(0)


@pytest.mark.parametrize("potential", [garch, hidden_markov])
@pytest.mark.parametrize("optimised", [True, False])
def test_long_recursions_work_in_place(potential, optimised, monkeypatch):
    if not optimised:
        monkeypatch.setattr(program, "_OPTIMISED_CHARACTERS", 0)
        monkeypatch.setattr(program, "_INLINED_NODES", 0)
    plans = []
    plan_execution = program.plan_execution

    def listed(nodes, *others):
        plans.append(plan_execution(nodes, *others))
        return plans[-1]

    monkeypatch.setattr(program, "plan_execution", listed)
    assert_compiles(potential, 120)
    locations = plans[0].locations
    updates = [node for node in locations if node.op == "place" and node.size >= 120]
    copied = [node for node in updates if locations[node] != locations.get(node.args[0].node)]
    assert len(updates) > 100
    assert len(copied) < 10


def test_code_for_a_processor_without_vector_extensions(compilations, monkeypatch):
    monkeypatch.setattr(native, "lanes", lambda: 4)
    monkeypatch.setattr(native, "processor", lambda: ("generic", ""))
    assert_compiles(lambda x: (data(27, 3) @ x).sigmoid().lgamma().log1p().tanh().log_softmax(0), 3)
