import errno
import os
import signal
import time

import numpy as np
import pytest

import pdmp
from pdmp import Stop
from pdmp.density.oracle import Oracle
from pdmp.inference.chain import Chain
from pdmp.inference.job import Job
from pdmp.storage import archive, checkpoint
from tests.inference.long_runs import (
    CASES,
    X0,
    assert_same,
    gradient,
    launch,
    quartic,
    run,
    stages,
    wait_until,
)

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and fork")
slow = pytest.mark.slow

# Each life is a fork, which saves importing torch again. It is killed at a random moment after a save, and
# the later half live until sampling has begun.
LIVES = """
import random, signal
path, case, lives = Path(sys.argv[1]), CASES[sys.argv[2]], int(sys.argv[3])
run(**case | {"stop": pdmp.Stop(events=10)})
save_often()
random.seed(1)
stamp = lambda: path.exists() and path.stat().st_mtime_ns
for life in range(lives):
    before = stamp()
    if (child := os.fork()) == 0:
        run(checkpoint=path, **case)
        os._exit(0)
    early = lambda: stamp() == before or (life >= lives // 2 and "sampling" not in stages(path))
    while (ended := os.waitpid(child, os.WNOHANG)[0]) == 0 and early():
        time.sleep(0.002)
    if ended:
        break
    time.sleep(random.uniform(0, 0.02 * 2 ** (life % 4)))
    os.kill(child, signal.SIGKILL)
    os.waitpid(child, 0)
    print(*stages(path), len(os.listdir(path.parent)), flush=True)
"""


@posix
@pytest.mark.parametrize(
    "case", [name if name == "ess" else pytest.param(name, marks=slow) for name in CASES]
)
def test_a_run_killed_at_random_moments_gives_the_draws_of_an_unbroken_one(case, tmp_path):
    expected, path = run(**CASES[case]), tmp_path / "run"
    process = launch(LIVES, path, case, 8)
    deaths = [line.split() for line in process.communicate()[0].splitlines()]
    assert process.returncode == 0
    assert len(deaths) >= 3
    assert {stage == "sampling" for death in deaths for stage in death[:-1]} == {True, False}
    assert max(int(death[-1]) for death in deaths) <= 2  # the file, and one draft at most
    assert_same(run(checkpoint=path, **CASES[case]), expected)


SAMPLERS = [
    pdmp.ZigZag(),
    pdmp.Boomerang(),
    pdmp.StickyZigZag(0.5),
    pdmp.AutomaticZigZag(),
    pdmp.SpeedUpZigZag(),
    pdmp.BouncyParticle(persistence=0.5),
    pdmp.ForwardEventChain(),
    pdmp.CoordinateSampler(),
]


@pytest.mark.parametrize(
    "sampler", [s if i in (1, 2) else pytest.param(s, marks=slow) for i, s in enumerate(SAMPLERS)], ids=repr
)
def test_a_chain_remade_from_a_file_at_every_pause_keeps_its_path(sampler, tmp_path, monkeypatch):
    monkeypatch.setattr("pdmp.engine.run._CHUNK_SECONDS", 0.003)
    oracle = Oracle.bind(pdmp.Target.from_gradient(gradient), X0, "python")
    options = {"given_stop": Stop(events=600), "chains": 1, "draws": 50, "seed": 3, "keep_skeleton": True}
    job = Job(oracle=oracle, sampler=sampler, **options).prepared()
    whole, broken, seen = Chain(job, 0), Chain(job, 0), set()
    whole.advance(job.stop, None)
    calls = iter(range(10**9))
    while not broken.advance(job.stop, None, lambda: next(calls) % 4 == 0):
        archive.write(tmp_path / "chain", "checkpoint", {"chain": broken.to_record()})
        (broken := Chain(job, 0)).restore(archive.read(tmp_path / "chain")[1]["chain"])
        seen.add(broken.stage)
    assert {"exploring", "sampling"} <= seen
    np.testing.assert_array_equal(broken.draws(50), whole.draws(50))
    np.testing.assert_array_equal(broken.run.process.log.times, whole.run.process.log.times)
    assert (broken.stats, broken.warmup.stats) == (whole.stats, whole.warmup.stats)


@pytest.mark.parametrize("limit", ["events", "gradients", "time"])
@pytest.mark.parametrize("draws", [None, pytest.param(100, marks=slow)])
def test_a_larger_count_extends_the_run_to_the_unbroken_longer_one(limit, draws, tmp_path):
    options = {"draws": draws, "keep_skeleton": True}
    run(checkpoint=tmp_path / "run", stop=Stop(**{limit: 700}), **options)
    longer = options | {"stop": Stop(**{limit: 30_000})}
    assert_same(run(checkpoint=tmp_path / "run", **longer), run(**longer))


def test_a_larger_ess_extends_the_run(tmp_path):
    first = run(checkpoint=tmp_path / "run", stop=Stop(ess=300))
    second = run(checkpoint=tmp_path / "run", stop=Stop(ess=5000))
    assert min(second.summary()["ess_bulk"]) >= 5000 > min(first.summary()["ess_bulk"])
    assert second.warmup_stats == first.warmup_stats


@pytest.mark.parametrize("stop", [None, Stop(ess=500), Stop(events=900), Stop(seconds=0.05)], ids=str)
def test_a_finished_call_is_repeated_without_work_or_writing(stop, tmp_path):
    path = tmp_path / "run"
    first = run(checkpoint=path, stop=stop, seed=None)
    before = path.stat()
    again = run(checkpoint=path, stop=stop, seed=None)
    assert_same(again, first)
    assert (again.seed, again.stats.seconds) == (first.seed, first.stats.seconds)
    assert (path.stat().st_ino, path.stat().st_mtime_ns) == (before.st_ino, before.st_mtime_ns)


def test_the_engine_may_change(tmp_path):
    options = {"target": pdmp.Target.from_gradient(gradient), "chains": 1, "checkpoint": tmp_path / "run"}
    run(stop=Stop(events=100), engine="compiled", **options)
    assert run(stop=Stop(events=200), engine="python", **options).engine == "python"
    last = run(stop=Stop(events=300), engine="compiled", **options)
    expected = run(stop=Stop(events=300), **options | {"checkpoint": None})
    np.testing.assert_allclose(last.draws["x"], expected.draws["x"], atol=1e-6)


@slow
def test_the_engine_may_change_on_data_that_one_engine_sums_in_blocks(tmp_path):
    y = np.random.default_rng(0).normal(size=60_000)
    target = pdmp.DataTarget(lambda x, y: (y - x[0]) ** 2 / 2, (y,))
    options = {"target": target, "x0": [0.0], "chains": 1, "checkpoint": tmp_path / "run"}
    run(stop=Stop(events=20), engine="compiled", **options)
    run(stop=Stop(events=200), engine="python", **options)
    draws = run(stop=Stop(events=400), engine="compiled", **options).draws["x"]
    assert np.abs(draws - y.mean()).max() < 6 / np.sqrt(len(y))


def test_a_full_disk_destroys_neither_the_checkpoint_nor_the_run(tmp_path, monkeypatch):
    path, longer = tmp_path / "run", Stop(events=5000)
    run(checkpoint=path)
    before = path.read_bytes()

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.warns(pdmp.StorageWarning, match="disk is full") as caught:
        patch.setattr(os, "fsync", full)
        result = run(checkpoint=path, stop=longer)
    assert len(caught) == 1
    assert str(caught[0].message) in result.warnings
    assert_same(result, run(stop=longer))
    assert path.read_bytes() == before
    assert os.listdir(tmp_path) == ["run"]
    assert_same(run(checkpoint=path, stop=longer), result)


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "full"), KeyboardInterrupt()], ids=repr)
def test_a_save_that_failed_is_tried_again(error, tmp_path, monkeypatch, recwarn):
    monkeypatch.setattr(checkpoint, "_INTERVAL", 0.0)
    monkeypatch.setattr(checkpoint, "_PATIENCE", 0)
    write, errors = archive.write, [error]

    def flaky(path, kind, record):
        if errors and record["chains"][0]["stage"] == "sampling":
            raise errors.pop() if isinstance(error, KeyboardInterrupt) else pdmp.StorageError(errors.pop())
        write(path, kind, record)

    monkeypatch.setattr(archive, "write", flaky)
    run(checkpoint=tmp_path / "run", chains=1)
    assert not errors
    assert stages(tmp_path / "run") == ["sampling"]


def test_files_that_are_not_checkpoints_are_refused_and_left_alone(tmp_path):
    run(checkpoint=tmp_path / "whole").save(tmp_path / "result")
    (tmp_path / "cut").write_bytes((tmp_path / "whole").read_bytes()[:5000])
    (tmp_path / "notes").write_text("my notes")
    archive.write(tmp_path / "hollow", "checkpoint", {"chains": []})
    messages = {
        "result": "holds a result",
        "cut": "truncated",
        "notes": "not a file that",
        "hollow": "resumed",
    }
    for name, message in messages.items():
        before = (tmp_path / name).read_bytes()
        with pytest.raises(pdmp.StorageError, match=message):
            run(checkpoint=tmp_path / name)
        assert (tmp_path / name).read_bytes() == before
    with pytest.raises(pdmp.StorageError, match="does not exist"):
        run(checkpoint=tmp_path / "absent" / "run")
    with pytest.raises(pdmp.StorageError, match="directory"):
        run(checkpoint=tmp_path)
    with pytest.raises(pdmp.InputError, match="path of a file"):
        run(checkpoint=True)


@pytest.mark.parametrize("engine", ["compiled", pytest.param("python", marks=slow)])
def test_an_error_carries_the_draws_and_the_run_resumes_after_it(engine, tmp_path):
    calls, fail_at = [0], [np.inf]

    def fragile(x):
        calls[0] += 1
        if calls[0] == fail_at[0]:
            raise ZeroDivisionError("the solver gave up")
        return gradient(x)

    options = {"target": pdmp.Target.from_gradient(fragile), "engine": engine, "chains": 1}
    expected = run(**options)
    fail_at[0] = 2 * calls[0] - 500
    with pytest.raises(pdmp.SamplingError, match="the solver gave up") as caught:
        run(checkpoint=tmp_path / "run", **options)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
    partial = caught.value.result
    assert not partial.complete
    assert partial.draws["x"].shape[1] > 100
    assert 0 < partial.stats.events < expected.stats.events
    assert_same(run(checkpoint=tmp_path / "run", **options), expected)


@posix
def test_ctrl_c_gives_the_draws_so_far_and_saves_them(tmp_path):
    path, saved = tmp_path / "run", tmp_path / "result"
    code = """
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
save_often()
run(checkpoint=sys.argv[1], stop=pdmp.Stop(events=10**12), draws=200).save(sys.argv[2])
"""
    process = launch(code, path, saved)
    try:
        wait_until(lambda: stages(path) == ["sampling"] * 2, process)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 0
    finally:
        process.kill()
        process.communicate()
    result = pdmp.load(saved)
    assert not result.complete
    assert "Interrupted" in result.warnings[0]
    assert result.draws["x"].shape[1] > 0
    counts = [chain["run"]["state"]["process"]["events"] for chain in archive.read(path)[1]["chains"]]
    assert 0 < sum(counts) <= result.stats.events
    stop = Stop(events=max(counts) + 1000)
    assert_same(run(checkpoint=path, stop=stop, draws=200), run(stop=stop, draws=200))


@pytest.mark.parametrize("place", ["compiler.fallback.compile_function", "engine.run.compile_method"])
def test_ctrl_c_during_compilation_gives_an_empty_result_and_spares_the_file(place, tmp_path, monkeypatch):
    path = tmp_path / "run"
    run(checkpoint=path)
    before = path.read_bytes()

    def interrupted(*_):
        time.sleep(0.15)
        raise KeyboardInterrupt

    monkeypatch.setattr(f"pdmp.{place}", interrupted)
    with pytest.warns(pdmp.ConvergenceWarning, match="Interrupted, with 0 draws"):
        result = pdmp.sample(quartic, X0, sampler=pdmp.ZigZag(), chains=2, checkpoint=path)
    assert not result.complete
    assert result.draws["x"].shape == (2, 0, 2)
    assert path.read_bytes() == before
