import errno
import itertools
import json
import math
import os
import pickle
import sys
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pdmp.errors import InputError, StorageError
from pdmp.storage import archive

KEYS = st.text(max_size=4) | st.sampled_from(["$array", "$float", "$$", "../x", "pdmp.json"])
TREES = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**130), 2**130) | st.floats() | KEYS,
    lambda children: st.lists(children, max_size=3) | st.dictionaries(KEYS, children, max_size=3),
    max_leaves=8,
)


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "run"
    archive.write(path, "result", {"draws": {"sigma": np.arange(5.0)}, "seed": 3})
    return path


def rewrite(path, change):
    with zipfile.ZipFile(path) as container:
        members = {name: container.read(name) for name in container.namelist()}
    change(members)
    with zipfile.ZipFile(path, "w") as container:
        for name, content in members.items():
            container.writestr(name, content)


@settings(max_examples=40)
@given(tree=TREES)
def test_plain_values_come_back_exactly(tmp_path, tree):
    edges = [math.nan, math.inf, -math.inf, -0.0, 5e-324, 2**128 + 1, 1.0, True, "\ud800"]
    archive.write(tmp_path / "file", "any", {"tree": tree, "edges": edges})
    kind, record = archive.read(tmp_path / "file")
    assert repr((kind, record["tree"], record["edges"])) == repr(("any", tree, edges))


def test_arrays_come_back_under_any_name(tmp_path):
    grid = np.arange(24.0).reshape(2, 3, 4)
    arrays = {
        "": np.array(np.nan),
        "../up": grid.T,
        "a/b": grid[:, ::2],
        "a_b": np.zeros((4, 0, 2)),
        "a.b": np.array([True, False]),
        "\0": np.array([2**64 - 1], dtype=np.uint64),
        "$array": np.array(["one", "two"]),
        "β" * 70_000: grid.astype(np.float32),
    }
    archive.write(tmp_path / "file", "any", {"arrays": arrays, "scalars": (np.int64(3), np.float32(0.5))})
    _, record = archive.read(tmp_path / "file")
    assert list(record["arrays"]) == list(arrays)
    assert record["scalars"] == [3, 0.5]
    for name, array in arrays.items():
        np.testing.assert_array_equal(record["arrays"][name], array, strict=True)
        assert record["arrays"][name].flags.writeable
    with zipfile.ZipFile(tmp_path / "file") as container:
        assert not any(".." in name for name in container.namelist())


def test_numpy_opens_the_one_file(path):
    assert os.listdir(path.parent) == ["run"]
    with np.load(path) as members:
        assert members["draws/sigma"].tolist() == [0, 1, 2, 3, 4]
        assert json.loads(members["pdmp.json"])["format_version"] == archive.FORMAT_VERSION


def test_versions_are_the_writers_unless_the_record_has_its_own(path):
    assert archive.read(path)[1]["versions"]["numpy"] == np.__version__
    archive.write(path, "result", {"versions": {"numpy": "1.0"}})
    assert archive.read(path)[1]["versions"] == {"numpy": "1.0"}


@pytest.mark.parametrize("value", [np.array([None]), {1: 2}, len, 1j])
def test_what_would_need_pickle_is_refused(path, value):
    with pytest.raises(StorageError, match=r"Cannot store the .* at 'settings/bound'"):
        archive.write(path, "result", {"settings": {"bound": value}})
    assert archive.read(path)[1]["seed"] == 3


def test_every_truncation_is_an_error(path):
    content = path.read_bytes()
    for size in range(len(content)):
        path.write_bytes(content[:size])
        with pytest.raises(StorageError, match="truncated" if size >= 39 else r"empty|not a file that"):
            archive.read(path)


def test_no_damaged_byte_changes_the_record_in_silence(path):
    content, expected, refused = path.read_bytes(), repr(archive.read(path)), 0
    for index in range(len(content)):
        path.write_bytes(content[:index] + bytes([content[index] ^ 1]) + content[index + 1 :])
        try:
            assert repr(archive.read(path)) == expected
        except StorageError as error:
            assert "corrupted" in str(error)
            refused += 1
    assert refused > len(content) / 2


@pytest.mark.parametrize(
    "fill",
    [
        lambda file: file.write(b"a,b\n1,2\n"),
        lambda file: pickle.dump({}, file),
        lambda file: np.savez(file, 1),
    ],
)
def test_a_foreign_file(path, fill):
    with open(path, "wb") as file:
        fill(file)
    with pytest.raises(StorageError, match="not a file that pdmp saved"):
        archive.read(path)


def test_a_newer_format(path):
    header = json.dumps({"format_version": archive.FORMAT_VERSION + 1})
    rewrite(path, lambda members: members.update({"pdmp.json": header}))
    with pytest.raises(StorageError, match="newer pdmp"):
        archive.read(path)


def test_a_pickled_member_is_not_loaded(path):
    np.save(pickled := path.with_name("objects.npy"), np.array([None]))
    rewrite(path, lambda members: members.update({"draws/sigma.npy": pickled.read_bytes()}))
    with pytest.raises(StorageError, match="corrupted"):
        archive.read(path)


def test_bad_paths(tmp_path):
    with pytest.raises(StorageError, match="no such file"):
        archive.read(tmp_path / "absent")
    with pytest.raises(StorageError, match="Cannot read"):
        archive.read(tmp_path)
    with pytest.raises(StorageError, match=r"absent' does not exist"):
        archive.write(tmp_path / "absent" / "run", "result", {})
    with pytest.raises(StorageError, match="is a folder"):
        archive.write(tmp_path, "result", {})
    with pytest.raises(InputError, match="not NoneType"):
        archive.read(None)


def test_a_full_disk_leaves_the_earlier_file(path, monkeypatch):
    def overflow(member, *_, **__):
        member.write(b"part of an array")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", overflow)
    with pytest.raises(StorageError, match="disk is full"):
        archive.write(path, "result", {"draws": np.ones(3)})
    assert archive.read(path)[1]["seed"] == 3
    assert os.listdir(path.parent) == ["run"]


def interrupt_at_call(count):
    """A tracer that is Ctrl-C at the start of a call into `zipfile`, where Python looks for signals."""
    calls = itertools.count()

    def tracer(frame, event, argument):
        is_zip = frame.f_code.co_filename == zipfile.__file__ and frame.f_code.co_name != "__del__"
        if is_zip and frame.f_back.f_code.co_name != "__del__" and next(calls) == count:
            raise KeyboardInterrupt

    return tracer


@pytest.mark.filterwarnings("error:.*ZipFile.__del__")  # an abandoned zip must not try to close
def test_ctrl_c_anywhere_in_a_save_stays_an_interrupt_and_spares_the_file(tmp_path):
    path = tmp_path / "file"
    archive.write(path, "old", {})
    earlier_tracer = sys.gettrace()
    for count in itertools.count():
        sys.settrace(interrupt_at_call(count))
        try:
            archive.write(path, "new", {"x": np.arange(3)})
            break
        except KeyboardInterrupt:
            pass
        finally:
            sys.settrace(earlier_tracer)
        assert archive.read(path)[0] == "old"
        assert list(tmp_path.iterdir()) == [path]
    assert count > 20
    assert archive.read(path)[0] == "new"
