import contextlib
import functools
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor

import attrs
import cloudpickle
import numpy as np
import pytest
import torch

import pdmp
from pdmp import Stop
from pdmp.inference.parallel import executor as remote
from pdmp.inference.parallel import worker
from pdmp.inference.parallel.serialization import Payload
from pdmp.samplers.base import Setup
from tests.inference import long_runs
from tests.inference.long_runs import CASES, assert_same, gradient, launch, quartic, run, stages, wait_until

# Workers cannot import the tests, so these modules travel as a script's `__main__` does.
cloudpickle.register_pickle_by_value(sys.modules[__name__])
cloudpickle.register_pickle_by_value(long_runs)

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals and fork")
Y = np.random.default_rng(0).normal(size=200_000)


def pool(method, workers=2):
    return ProcessPoolExecutor(workers, multiprocessing.get_context(method))


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=2,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            **options,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture(params=["threads", "fork", pytest.param("spawn", marks=pytest.mark.slow), "dask"])
def executor(request):
    if request.param == "dask":
        yield request.getfixturevalue("client").get_executor()
    else:
        with ThreadPoolExecutor(2) if request.param == "threads" else pool(request.param) as executor:
            yield executor


@pytest.fixture(autouse=True)
def short_slices(monkeypatch):
    monkeypatch.setattr(remote, "_SLICE_SECONDS", 0.01)


def test_every_executor_gives_the_draws_of_threads(executor):
    shift = torch.tensor([0.5, -1.0])
    options = {"target": lambda x: quartic(x - shift), "chains": 3, "stop": Stop(ess=5000)}
    options["keep_skeleton"] = True
    result = run(executor=executor, **options)
    assert_same(result, run(**options))
    assert result.engine == "compiled"
    assert not worker.hosted


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_every_sampler_gives_the_draws_of_threads(case, executor):
    assert_same(run(executor=executor, **CASES[case]), run(**CASES[case]))


@pytest.mark.parametrize(
    "executor",
    ["fork", *(pytest.param(name, marks=pytest.mark.slow) for name in ("threads", "dask"))],
    indirect=True,
)
def test_runs_from_several_threads_share_an_executor(executor):
    with ThreadPoolExecutor(3) as callers:
        stop = Stop(events=20_000)
        call = functools.partial(pdmp.sample, quartic, [0.1, 0.2], sampler=pdmp.ZigZag(), stop=stop, chains=2)
        results = list(callers.map(lambda seed: call(seed=seed, executor=executor), range(3)))
    for seed, result in enumerate(results):
        assert_same(result, call(seed=seed))


class Stamp:
    """Adds the process id to a file each time that it is unpickled."""

    def __init__(self, path, arrived=False):
        self.path = path
        if arrived:
            with open(path, "a") as file:
                print(os.getpid(), file=file)

    def __reduce__(self):
        return Stamp, (self.path, True)


def mean_of(y, stamp=None):
    """A black box that holds much data, and is quick."""
    return pdmp.Target.from_gradient(lambda x, stamp=stamp: gradient(x) - y[-100:].mean())


class Counting(Executor):
    """Counts the bytes that go to a pool with each task."""

    def __init__(self, inner):
        self.inner, self.sizes = inner, []

    def submit(self, function, *args):
        self.sizes.append(len(pickle.dumps(args)))
        return self.inner.submit(function, *args)


@pytest.mark.slow
def test_large_data_reach_the_workers_of_a_pool_once_and_by_a_shared_file(tmp_path):
    options = {"target": mean_of(Y, Stamp(tmp_path / "log")), "chains": 4, "draws": 50}
    with pool("fork") as inner:
        result = run(executor=(counting := Counting(inner)), **options)
    arrivals = (tmp_path / "log").read_text().split()
    assert 0 < len(arrivals) == len(set(arrivals))
    assert len(counting.sizes) > 12
    assert max(counting.sizes) < Y.nbytes / 10
    assert_same(result, run(**options))


@pytest.mark.slow
def test_a_worker_that_cannot_see_the_files_is_sent_the_bytes(tmp_path, monkeypatch):
    np.save(tmp_path / "y.npy", Y)
    options = {"target": mean_of(np.load(tmp_path / "y.npy", mmap_mode="r")), "draws": 50}

    def elsewhere():
        np.memmap = lambda *_: open(tmp_path / "absent")  # noqa: SIM115

    with ProcessPoolExecutor(1, multiprocessing.get_context("fork"), elsewhere) as inner:
        result = run(executor=(counting := Counting(inner)), **options | {"chains": 1})
    assert sum(size > Y.nbytes for size in counting.sizes) == 1
    assert_same(result, run(**options | {"chains": 1}))


def jobs_held():
    return len(worker._received)


@pytest.mark.slow
def test_large_data_reach_each_dask_worker_once_and_are_released(client, tmp_path, monkeypatch):
    scattered, scatter = [], client.scatter
    monkeypatch.setattr(client, "scatter", lambda data, **kw: scattered.extend(data) or scatter(data, **kw))

    def received(dask_worker):
        return sum(entry["total"] > Y.nbytes for entry in dask_worker.transfer_incoming_log)

    before = client.run(received)
    options = {"target": mean_of(Y, Stamp(tmp_path / "log")), "chains": 6, "draws": 50}
    result = run(executor=client.get_executor(), **options)
    assert [type(item) for item in scattered] == [Payload]
    assert sum(client.run(received).values()) - sum(before.values()) <= 1  # from the worker that had it
    arrivals = (tmp_path / "log").read_text().split()
    assert len(arrivals) == len(set(arrivals)) == 2
    assert_same(result, run(**options))
    wait_until(lambda: not any(client.run(jobs_held).values()))


def test_dask_keeps_to_the_workers_that_the_user_chose(client, tmp_path):
    client.wait_for_workers(2)
    address, pid = max(client.run(os.getpid).items())
    run(executor=client.get_executor(workers=[address]), target=mean_of(Y, Stamp(tmp_path / "log")), draws=50)
    assert set((tmp_path / "log").read_text().split()) == {str(pid)}


@pytest.mark.slow
def test_a_large_chain_is_scattered_to_dask(client, monkeypatch):
    monkeypatch.setattr(remote, "_LARGE_RECORD", 0)
    assert_same(run(executor=client.get_executor()), run())


@attrs.frozen
class Remembering(pdmp.CanonicalRate):
    log: str

    def init(self, oracle, preconditioner):
        oracle.once("mine", lambda: Stamp(self.log, arrived=True).path)
        return super().init(oracle, preconditioner)


@attrs.frozen
class Prepared(pdmp.Sampler):
    log: str

    def build(self):
        return pdmp.ZigZag(rate=Remembering(self.log)).build()

    def prepare(self, oracle):
        Stamp(self.log, arrived=True)
        return Setup(self)


@pytest.mark.slow
def test_users_components_travel_and_their_set_up_is_not_redone(client, tmp_path):
    options = {"target": pdmp.Target.from_gradient(gradient), "engine": "python", "stop": Stop(events=200)}
    result = run(sampler=Prepared(str(tmp_path / "log")), executor=client.get_executor(), **options)
    assert (tmp_path / "log").read_text().split() == [str(os.getpid())] * 2
    assert_same(result, run(sampler=Prepared(str(tmp_path / "other")), **options))


class StubbornError(Exception):
    def __init__(self, first, second):  # so it cannot be unpickled
        super().__init__(f"{first} {second}")


@pytest.mark.parametrize(
    "error",
    [KeyError("far out"), pytest.param(StubbornError("far", "out"), marks=pytest.mark.slow)],
    ids=repr,
)
def test_an_error_on_a_worker_comes_home_with_the_draws(error):
    host, cls, calls = os.getpid(), type(error), [0]

    def fragile(x):
        calls[0] += 1
        if os.getpid() != host and calls[0] > 30_000:
            raise cls("far out") if cls is KeyError else cls("far", "out")
        return gradient(x)

    with pool("fork") as executor, pytest.raises(pdmp.SamplingError, match="far out") as caught:
        run(pdmp.Target.from_gradient(fragile), executor=executor, chains=1, stop=Stop(events=10**9))
    assert isinstance(caught.value.__cause__, KeyError) == (cls is KeyError)
    assert "in fragile" in caught.value.__notes__[0]
    assert not caught.value.result.complete
    assert caught.value.result.draws["x"].shape[1] > 0


@pytest.mark.slow
def test_a_fall_back_on_a_worker_is_reported_once(monkeypatch):
    def without_compiler():
        def refuse(*_):
            raise pdmp.CompilationError("This machine cannot compile.")

        sys.modules["pdmp.engine.run"].compile_method = refuse

    options = {"target": pdmp.Target.from_gradient(gradient), "stop": Stop(events=100)}
    with (
        ProcessPoolExecutor(2, multiprocessing.get_context("fork"), without_compiler) as executor,
        pytest.warns(pdmp.FallbackWarning, match="This machine cannot compile") as caught,
    ):
        result = run(executor=executor, **options)
    # JAX warns of each fork, once another test has started it.
    assert [w.category for w in caught if issubclass(w.category, pdmp.PDMPWarning)] == [pdmp.FallbackWarning]
    assert result.engine == "python"


def test_what_cannot_travel_is_a_clear_error_except_between_threads():
    lock = threading.Lock()
    target = pdmp.Target.from_gradient(lambda x, lock=lock: gradient(x))
    with ThreadPoolExecutor(2) as executor:
        assert run(target, executor=executor).complete
    with pytest.raises(pdmp.PDMPError, match="executor"):
        run(target, executor=executor)
    with pool("fork") as executor, pytest.raises(pdmp.InputError, match="cannot be sent to another process"):
        run(target, executor=executor)


@contextlib.contextmanager
def killing_once_sampling(path, victims):
    """Kill the processes that `victims()` lists, once the checkpoint shows that chains are sampling."""

    def kill():
        wait_until(lambda: stages(path) == ["sampling"] * 2)
        for pid in victims():
            os.kill(pid, signal.SIGKILL)

    with ThreadPoolExecutor(1) as killer:
        done = killer.submit(kill)
        yield
        done.result()


def held_back(gate):
    """A black box with large data, which is slow until the file `gate` exists."""

    def held(x, y=Y, calls=[0]):  # noqa: B006
        calls[0] += 1
        if calls[0] > 20_000 and calls[0] % 10 == 0 and not gate.exists():
            time.sleep(0.005)
        return gradient(x)

    return {"target": pdmp.Target.from_gradient(held), "stop": Stop(events=25_000)}


@pytest.mark.slow
def test_a_broken_pool_is_a_clear_error_from_which_the_run_resumes(tmp_path):
    path, options = tmp_path / "run", held_back(tmp_path / "gate")
    with (
        pool("fork") as executor,
        killing_once_sampling(path, lambda: list(executor._processes)[:1]),
        pytest.raises(pdmp.SamplingError, match="executor failed with BrokenProcessPool") as caught,
    ):
        run(executor=executor, checkpoint=path, **options)
    assert not caught.value.result.complete
    assert caught.value.result.draws["x"].shape[1] > 0
    (tmp_path / "gate").touch()
    assert_same(run(checkpoint=path, **options), run(**options))


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 2])
def test_killed_dask_workers_cost_only_time(count, client, tmp_path):
    path, options = tmp_path / "run", held_back(tmp_path / "gate")
    client.wait_for_workers(2)
    pids = client.run(os.getpid)

    def victims():
        # The one that was sent the data goes first.
        held = client.has_what()
        order = sorted(pids, key=lambda address: not any("Payload" in str(key) for key in held[address]))
        yield from (pids[address] for address in order[:count])
        (tmp_path / "gate").touch()

    with killing_once_sampling(path, victims):
        result = run(executor=client.get_executor(), checkpoint=path, **options)
    assert_same(result, run(**options))
    client.wait_for_workers(2)
    assert len(set(pids.values()) - set(client.run(os.getpid).values())) == count


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_scripts_own_component_is_compiled_on_the_workers_after_torch_has_used_threads(method):
    code = """
import attrs, multiprocessing
from concurrent.futures import ProcessPoolExecutor

@attrs.frozen
class Mine(pdmp.Flip):
    def jump(self, state, event, rng):
        state.velocity[event.coordinate] *= -1.0

torch.set_num_threads(4)
(torch.ones(500, 500, requires_grad=True) @ torch.ones(500, 500)).exp().sum().backward()
y = torch.linspace(-1, 1, 100_000)
options = {"target": lambda x: ((y[:, None] - x) ** 2).mean(), "engine": "compiled"}
options |= {"sampler": attrs.evolve(pdmp.ZigZag().build(), kernel=Mine()), "stop": pdmp.Stop(events=100)}
with ProcessPoolExecutor(2, multiprocessing.get_context(sys.argv[1])) as executor:
    assert_same(run(executor=executor, **options), run(**options))
assert torch.get_num_threads() == 4
"""
    process = launch(code, method)
    try:
        assert process.wait(300) == 0
    finally:
        process.kill()
        process.communicate()
