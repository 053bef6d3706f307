import _thread
import pickle
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import attrs
import numpy as np
import pytest
import torch

import pdmp
from pdmp.frontends.torch.rows import DataModel
from pdmp.inference import continuation
from pdmp.storage import archive
from pdmp.warmup.stages import Warmup
from tests.formats.runs import SAMPLERS, X0, run, run_chain, target_for
from tests.helpers import normal

pytestmark = pytest.mark.filterwarnings("ignore::pdmp.ConvergenceWarning")  # the runs are short


def assert_same(found, expected):
    np.testing.assert_equal(found.draws, expected.draws)
    assert found.complete
    for name in ("stats", "warmup_stats"):
        ours, theirs = (attrs.evolve(getattr(result, name), seconds=0.0) for result in (found, expected))
        assert ours == theirs


def forbid_warm_up(monkeypatch):
    monkeypatch.setattr(Warmup, "advance", lambda *_: pytest.fail("A chain warmed up again."))


@pytest.mark.parametrize("name", ["default", "sticky", pytest.param("subsampled", marks=pytest.mark.slow)])
def test_a_result_goes_on_as_an_unbroken_run_saved_or_not(name, tmp_path, monkeypatch):
    sampler = SAMPLERS[name]
    unbroken = run(sampler, 900)
    first = run(sampler, 300)
    first.save(file := tmp_path / "fit.pdmp")
    forbid_warm_up(monkeypatch)
    for earlier in (first, first, pdmp.load(file), file, pickle.loads(pickle.dumps(first))):
        assert_same(run(sampler, 900, resume=earlier), unbroken)
    assert_same(run(sampler, 900, resume=run(sampler, 600, resume=first)), unbroken)
    assert_same(run(sampler, 100, resume=first), first)


@pytest.mark.slow
def test_a_hamiltonian_run_goes_on():
    assert_same(run_chain(200, resume=run_chain(100)), run_chain(200))


def test_a_larger_ess_gives_what_a_checkpoint_would(tmp_path):
    def sample(ess, **options):
        return pdmp.sample(target_for(None), X0, stop=pdmp.Stop(ess=ess), **options)

    first = sample(400, checkpoint=tmp_path / "run.pdmp", seed=1)
    longer = sample(3000, resume=first)
    assert_same(longer, sample(3000, checkpoint=tmp_path / "run.pdmp"))
    assert first.summary()["ess_bulk"].min() < 3000 <= longer.summary()["ess_bulk"].min()


def test_a_resumed_run_may_use_a_checkpoint_and_an_executor(tmp_path, monkeypatch):
    unbroken = run(None, 900)
    first = run(None, 300)
    forbid_warm_up(monkeypatch)
    file = tmp_path / "run.pdmp"
    with ThreadPoolExecutor(1) as executor:
        run(None, 600, resume=first, checkpoint=file, executor=executor)
    from_file = run(None, 1, resume=first, checkpoint=file)
    assert from_file.stats.events == 1200
    assert_same(run(None, 900, resume=from_file), unbroken)


@pytest.mark.parametrize("limit", ["events", "time"])
def test_skeletons_go_on_and_are_stored_once(limit, tmp_path):
    def sample(amount, **options):
        stop = pdmp.Stop(**{limit: amount})
        return pdmp.sample(normal, np.zeros(3), stop=stop, chains=2, seed=1, keep_skeleton=True, **options)

    first = sample(500)
    assert all(
        chain["run"]["state"]["process"]["log"]["events"] <= 1 for chain in first.continuation["chains"]
    )
    first.save(tmp_path / "fit.pdmp")
    longer = sample(1500, resume=tmp_path / "fit.pdmp")
    for found, expected in zip(longer.skeletons, sample(1500).skeletons, strict=True):
        np.testing.assert_array_equal(found.positions, expected.positions)
    with pytest.raises(pdmp.StorageError, match="damaged"):
        sample(1500, resume=attrs.evolve(first, skeletons=()))


def test_the_state_is_about_as_large_as_the_draws_and_may_be_left_out(tmp_path):
    d = 200
    result = pdmp.sample(
        normal, np.zeros(d), sampler=pdmp.ZigZag(), stop=pdmp.Stop(events=1000), chains=1, draws=100, seed=1
    )
    vectors = 100  # of the loop, the coordinates and the identity
    assert archive.array_bytes(result.continuation) < 2 * result.draws["x"].nbytes + 8 * vectors * d
    result.save(tmp_path / "fit.pdmp", resumable=False)
    assert (tmp_path / "fit.pdmp").stat().st_size < 1.5 * result.draws["x"].nbytes
    with pytest.raises(pdmp.InputError, match="resumable=False"):
        pdmp.sample(normal, np.zeros(d), resume=tmp_path / "fit.pdmp")


class Box:
    """A black box that does something at one call, and if it is `lasting`, at every later one."""

    def __init__(self, action=None, at=0, lasting=False):
        self.lasting = lasting
        self.left = threading.Semaphore(at)
        self.action = action

    def __call__(self, x):
        if self.action and not self.left.acquire(blocking=False):
            action, self.action = self.action, self.action if self.lasting else None
            action()
        return x


def sample_box(box, **options):
    stop = pdmp.Stop(events=3000)
    return pdmp.sample(pdmp.Target.from_gradient(box), [0.5], stop=stop, chains=2, seed=1, **options)


@pytest.fixture
def interruptible():
    """A process that was started in the background ignores Ctrl-C."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, earlier)


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("call", [400, 6000])
def test_interrupted_and_failed_results_go_on(call, monkeypatch, tmp_path):
    monkeypatch.setattr(continuation, "_SHORTEST_INTERVAL", 0.0)
    unbroken = sample_box(Box())
    interrupted = sample_box(Box(_thread.interrupt_main, call))
    with pytest.raises(pdmp.SamplingError) as failure:
        sample_box(Box(lambda: 1 / 0, call, lasting=True))  # a look for an escape would forgive one error
    for partial in (interrupted, failure.value.result):
        assert not partial.complete
        partial.save(tmp_path / "fit.pdmp")
        np.testing.assert_equal(sample_box(Box(), resume=tmp_path / "fit.pdmp").draws, unbroken.draws)


def shifted(x, y):
    return 0.5 * ((x - y) ** 2).sum()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 2}, "seed was 1, and is now 2"),
        ({"chains": 4}, "chains was 1, and is now 4"),
        ({"draws": 10}, "draws was None"),
        ({"sampler": pdmp.ZigZag()}, "sampler was DefaultSampler, and is now ZigZag"),
        ({"x0": [0.0, 1.0]}, "x0 differs"),
        ({"x0": [0.0]}, "parameters"),
        ({"target": pdmp.Target(shifted, (np.array([1.0, 2.1]),))}, r"data differ, in args\[0\]"),
        ({"target": pdmp.Target(lambda x, y: 2 * shifted(x, y), ([1.0, 2.0],))}, "model or its data differ"),
        ({"resume": {}}, "takes a Result"),
    ],
)
def test_another_run_is_refused(change, message):
    target = pdmp.Target(shifted, (np.array([1.0, 2.0]),))
    call = {"target": target, "x0": [0.0, 0.0], "stop": pdmp.Stop(events=10), "chains": 1, "seed": 1}
    with pytest.raises(pdmp.InputError, match=message):
        pdmp.sample(**call | {"resume": pdmp.sample(**call)} | change)


def test_one_changed_row_of_many_is_seen_without_passes_over_them(monkeypatch):
    y = np.linspace(-1, 1, 5000)
    target = pdmp.DataTarget(lambda x, y: 0.5 * (x[0] - y) ** 2, (y,))
    first = pdmp.sample(target, [0.0], stop=pdmp.Stop(events=10), chains=1, seed=1)
    y[1] += 1e-9
    model = target.bind([0.0])
    monkeypatch.setattr(pdmp.DataTarget, "bind", lambda *_: model)
    sizes = set()
    at = DataModel.at
    monkeypatch.setattr(DataModel, "at", lambda self, z: sizes.add(self.rows) or at(self, z))
    with pytest.raises(pdmp.InputError, match=r"data differ, in data\[0\]"):
        pdmp.sample(target, [0.0], chains=1, resume=first)
    assert max(sizes) < len(y)


def test_a_result_of_the_first_format_says_that_it_cannot_be_resumed():
    folder = Path(__file__).parents[1] / "formats" / "1"
    for result in (pdmp.load(folder / "result.pdmp"), pickle.loads((folder / "result.pickle").read_bytes())):
        np.testing.assert_array_equal(result.map(lambda p: p["scale"]), result.draws["scale"])
        with pytest.raises(pdmp.StorageError, match=r"cannot be resumed.*format version 1"):
            run(SAMPLERS["sticky"], 200, resume=result)


@pytest.mark.parametrize("kept", [lambda: np.array([None]), lambda: torch.eye(2).to_sparse()])
def test_a_state_that_cannot_be_saved_costs_only_the_resuming(kept, tmp_path, monkeypatch):
    to_record = Warmup.to_record

    def with_extra(warmup):
        extra = kept() if warmup.stats.events else None
        return to_record(warmup) | {"extra": extra.numpy() if torch.is_tensor(extra) else extra}

    monkeypatch.setattr(Warmup, "to_record", with_extra)
    run(None, 100).save(tmp_path / "fit.pdmp")
    assert pdmp.load(tmp_path / "fit.pdmp").draws["scale"].shape == (2, 50)
    with pytest.raises(pdmp.InputError, match="state cannot be saved"):
        run(None, 200, resume=tmp_path / "fit.pdmp")


@pytest.mark.parametrize(
    ("field", "value"), [("count", 3), ("capacity", -1), ("capacity", 2), ("draws", 1.0)]
)
def test_a_damaged_state_is_refused(field, value):
    result = run(None, 100)
    result.continuation["chains"][1]["run"]["state"]["process"]["grid"][field] = value
    with pytest.raises(pdmp.StorageError, match="damaged"):
        run(None, 200, resume=result)


def test_ctrl_c_during_set_up_does_not_advise_a_resume(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("pdmp.compiler.fallback.compile_function", interrupted)
    with pytest.warns(pdmp.ConvergenceWarning, match="Repeat the call as it was") as caught:
        pdmp.sample(lambda x: x @ x, [0.0], seed=1)
    assert "resume=" not in str(caught[0].message)
