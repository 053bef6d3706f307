"""Files with sound checksums and unsound contents."""

import copy
import io
import json
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pdmp
from pdmp.storage import archive
from pdmp.storage.snapshot import capture, restore
from tests.formats.runs import EVENTS, SAMPLERS, run

pytestmark = pytest.mark.filterwarnings("ignore::pdmp.ConvergenceWarning", "ignore::pdmp.BoundWarning")

FOLDER = Path(__file__).parents[1] / "formats" / str(archive.FORMAT_VERSION)
CHANGES = (
    lambda old: None,
    lambda old: "text",
    lambda old: [old],
    lambda old: {},
    lambda old: -1,
    lambda old: 10**6,
    lambda old: 2**70,
    lambda old: float("nan"),
    lambda old: np.zeros(2),
    lambda old: np.asarray(old)[1:],
    lambda old: np.asarray(old)[None],
    lambda old: np.asarray(old).astype(np.int64) + 5,
    lambda old: np.asarray(old).astype(np.int64) - 5,
    lambda old: np.asarray(old).astype(np.float32),
)


def edited(record, where, change):
    record = copy.deepcopy(record)
    *parents, last = (int(key) if key.isdigit() else key for key in where.split("/"))
    owner = record
    for key in parents:
        owner = owner[key]
    owner[last] = change(owner[last])
    return record


def paths(tree, where=""):
    items = tree.items() if isinstance(tree, dict) else enumerate(tree) if isinstance(tree, list) else ()
    return [path for key, item in items for path in (f"{where}{key}", *paths(item, f"{where}{key}/"))]


def write_edited(file, name, where, change):
    kind, record = archive.read(FOLDER / f"{name}.pdmp")
    archive.write(file, kind, edited(record, where, change))
    return file


@pytest.mark.parametrize(
    ("name", "where", "change"),
    [
        ("skeleton", "coordinates", lambda old: old + 1),
        ("skeleton", "coordinates", lambda old: old.astype(int) - 1),
        ("skeleton", "coordinates", lambda old: old.astype(np.uint64) + 2**32),
        ("skeleton", "coordinates", lambda old: old.astype(float)),
        ("skeleton", "counts", lambda old: np.minimum(old, 1)),
        ("skeleton", "counts", lambda old: np.roll(old, 1)),
        ("skeleton", "times", lambda old: np.append(0.0, old[:0:-1])),
        ("skeleton", "new_velocities", lambda old: old[:-1]),
        ("skeleton", "origin/velocity", lambda old: old[:-1]),
        ("skeleton", "labels", lambda old: old[:-1]),
        ("result", "skeletons/1/preconditioner/scale", lambda old: old[:1]),
        ("result", "skeletons/1/preconditioner/dense", lambda old: np.eye(2)),
        ("result", "draws/scale", lambda old: old[:, 1:]),
        ("result", "inclusion_probabilities/mu", lambda old: old[:1]),
        ("result", "stats/events", lambda old: "many"),
    ],
)
def test_a_wrong_array_is_refused_by_name(tmp_path, name, where, change):
    with pytest.raises(pdmp.StorageError, match=f"'{where}' must be"):
        pdmp.load(write_edited(tmp_path / "file", name, where, change))


@pytest.mark.parametrize(
    ("name", "where", "change"),
    [
        ("default", "preconditioner/shift", lambda old: old[:1]),
        ("default", "preconditioner/dense", lambda old: np.eye(2)),
        ("default", "state/process/ray/size", lambda old: 50),
        ("default", "state/process/ray/_estimate", lambda old: old[:1]),
        ("default", "state/process/ray/probe", lambda old: None),
        ("default", "state/process/bound_memory/slack", lambda old: np.ones(2)),
        ("default", "state/process/envelope/lines", lambda old: 2),
        ("default", "state/process/grid/count", lambda old: old + 5),
        ("default", "state/process/grid/capacity", lambda old: 10**6),
        ("default", "state/process/grid/draws", lambda old: old[:, :2]),
        ("default", "state/process/grid/spacing", lambda old: 0.0),
        ("default", "state/process/log/changes", lambda old: 1),
        ("default", "state/process/steps", lambda old: 0.5),
        ("default", "state/next_escape_check", lambda old: 0),
        ("sticky", "state/process/timed_event/coordinate", lambda old: 3),
        ("subsampled", "state/process/ray/memory/_argument", lambda old: old + 1e6),
    ],
)
def test_a_wrong_checkpoint_is_refused_by_name_and_left_alone(tmp_path, name, where, change):
    file = write_edited(tmp_path / "file", f"checkpoint-{name}", f"chains/0/run/{where}", change)
    before = file.read_bytes()
    with pytest.raises(pdmp.StorageError, match=f"{where.rpartition('/')[2]}' must be"):
        run(SAMPLERS[name], 2 * EVENTS, checkpoint=file, engine="python")
    assert file.read_bytes() == before


def test_a_users_memory_may_change_its_size():
    memory = pdmp.rates.sticky.StickyMemory(inner=np.zeros(1), kappa=np.ones(2))
    assert restore(memory, capture(memory) | {"inner": np.ones(5)}).inner.shape == (5,)
    with pytest.raises(pdmp.StorageError, match="kappa"):
        restore(memory, capture(memory) | {"kappa": np.ones(5)})


def write_raw(file, record, member, compression=zipfile.ZIP_DEFLATED):
    header = {"format_version": archive.FORMAT_VERSION, "kind": "result", "versions": {}, "record": record}
    with zipfile.ZipFile(file, "w", compression) as container:
        container.writestr("pdmp.json", json.dumps(header))
        container.writestr("a.npy", member)
    return file


def npy(shape, size):
    content = io.BytesIO()
    np.lib.format.write_array_header_1_0(content, {"descr": "<f8", "fortran_order": False, "shape": shape})
    return content.getvalue() + bytes(size)


ONCE = {"a": {"$array": "a"}}
LIMIT = 10**6


@pytest.mark.parametrize(
    ("record", "shape", "size", "compression", "message"),
    [
        (ONCE, (LIMIT,), 8 * LIMIT, zipfile.ZIP_DEFLATED, "memory limit"),
        (ONCE, (LIMIT,), 8 * LIMIT, zipfile.ZIP_STORED, "memory limit"),
        (ONCE, (LIMIT,), 8 * LIMIT, zipfile.ZIP_BZIP2, "corrupted"),
        (ONCE, (10**12,), 8, zipfile.ZIP_STORED, "corrupted"),
        (ONCE, (0, 10**12), 0, zipfile.ZIP_STORED, "memory limit"),
        ({"a": [ONCE] * 100}, (10**4,), 8 * 10**4, zipfile.ZIP_STORED, "corrupted"),
        ({"a": [{}] * 10**5}, (1,), 8, zipfile.ZIP_DEFLATED, "memory limit"),
    ],
)
def test_a_size_is_refused_before_it_is_allocated(
    tmp_path, monkeypatch, record, shape, size, compression, message
):
    file = write_raw(tmp_path / "file", record, npy(shape, size), compression)
    monkeypatch.setenv("PDMP_MEMORY_LIMIT", str(LIMIT))
    tracemalloc.start()
    try:
        with pytest.raises(pdmp.StorageError, match=message):
            pdmp.load(file)
        assert tracemalloc.get_traced_memory()[1] < 3 * LIMIT  # checksums are taken a megabyte at a time
    finally:
        tracemalloc.stop()


def test_a_compressed_file_within_the_limit_is_read(tmp_path):
    assert archive.read(write_raw(tmp_path / "file", ONCE, npy((2,), 16)))[1]["a"].tolist() == [0.0, 0.0]


def draw_edit(data, record, within=""):
    where = data.draw(st.sampled_from([path for path in paths(record) if path.startswith(within)]))
    change = data.draw(st.sampled_from(CHANGES))
    try:
        with np.errstate(all="ignore"):
            return edited(record, where, change)
    except (IndexError, OverflowError, TypeError, ValueError):  # a change for arrays met something else
        return edited(record, where, CHANGES[0])


def is_refused_or_usable(file):
    try:
        loaded = pdmp.load(file)
        skeletons = loaded.skeletons if isinstance(loaded, pdmp.Result) else [loaded]
        # These paths are short, so Python replays them, and checks each index.
        return repr(loaded) and all(path.positions.shape == (len(path), 3) for path in skeletons)
    except pdmp.StorageError:
        return True


@pytest.mark.parametrize("name", ["skeleton", "result"])
@settings(max_examples=150)
@given(data=st.data())
@pytest.mark.slow
def test_fuzzed_records(tmp_path, name, data):
    kind, record = archive.read(FOLDER / f"{name}.pdmp")
    try:
        archive.write(tmp_path / "file", kind, draw_edit(data, record))
    except pdmp.StorageError:  # an array of objects
        return
    assert is_refused_or_usable(tmp_path / "file")


@settings(max_examples=150)
@given(data=st.data())
def test_fuzzed_bytes_under_sound_checksums(tmp_path, data):
    with (
        zipfile.ZipFile(FOLDER / "skeleton.pdmp") as source,
        zipfile.ZipFile(tmp_path / "file", "w") as target,
    ):
        chosen = data.draw(st.sampled_from(source.namelist()))
        for name in source.namelist():
            content = bytearray(source.read(name))
            if name == chosen:
                content[data.draw(st.integers(0, len(content) - 1))] = data.draw(st.integers(0, 255))
            target.writestr(name, content)
    with np.errstate(all="ignore"):
        assert is_refused_or_usable(tmp_path / "file")


@pytest.mark.slow
@settings(max_examples=60)
@given(data=st.data())
def test_fuzzed_checkpoints(tmp_path, data):
    kind, record = archive.read(FOLDER / "checkpoint-sticky.pdmp")
    try:
        archive.write(tmp_path / "file", kind, draw_edit(data, record, "chains/0"))
        result = run(SAMPLERS["sticky"], EVENTS + 2, checkpoint=tmp_path / "file", engine="python")
    except pdmp.PDMPError as error:
        # The python engine checks the indexes that compiled code does not, and would chain an IndexError.
        assert not isinstance(error, pdmp.SamplingError)
    else:
        assert result.draws["mu"].shape == (2, 50, 2)
