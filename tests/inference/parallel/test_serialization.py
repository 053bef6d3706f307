import contextlib
import pickle

import numpy as np
import pandas as pd
import pytest
import torch

from pdmp.frontends.torch.data.reading import read_argument, share
from pdmp.inference.parallel.serialization import UnreachableError, pack


def sent(payload):
    return pickle.loads(pickle.dumps(payload)).unpack()


@pytest.mark.parametrize("spill", [False, True])
def test_views_of_one_buffer_travel_once_and_keep_their_layout(spill):
    matrix = np.random.default_rng(0).normal(size=(20_000, 4))
    fixed = matrix[3:, ::-1]
    fixed.flags.writeable = False
    arrays = [matrix[:, 1], matrix.T, fixed, matrix[:2, :2], np.broadcast_to(np.ones(3), (10**6, 3))]
    tensor = torch.from_numpy(matrix)[:, 2]
    payload = pack((arrays, tensor, lambda: tensor))
    assert matrix.nbytes < payload.size < 1.02 * matrix.nbytes
    with contextlib.ExitStack() as stack:
        payload = payload.spill(stack) if spill else payload
        assert (payload.size < 10_000) == spill
        copies, copy, closure = sent(payload)
    for new, old in zip(copies, arrays):
        np.testing.assert_array_equal(new, old)
        assert (new.strides, new.flags.writeable) == (old.strides, old.flags.writeable)
        assert new.ctypes.data % 64 == old.ctypes.data % 64
        assert not np.shares_memory(new, old)
    assert closure() is copy
    assert torch.equal(copy, tensor)
    assert np.shares_memory(copy.numpy(), copies[1])


def test_unusual_arrays_and_tensors_travel_too():
    frame = read_argument(pd.DataFrame({"a": np.arange(2000.0), "b": np.arange(2000)}), "args")
    others = [torch.ones(2000, requires_grad=True), torch.eye(3).to_sparse(), np.array(["a"] * 5000)]
    copy, tracked, sparse, words = sent(pack([frame, *others]))
    assert torch.equal(copy["b"], frame["b"])
    assert (tracked.requires_grad, sparse.is_sparse, words[-1]) == (True, True, "a")


def test_mapped_data_travel_by_name_unless_the_file_is_not_the_same(tmp_path):
    np.save(path := tmp_path / "data.npy", values := np.arange(200_000.0).reshape(-1, 2))
    column = np.load(path, mmap_mode="r")[5:, 1]
    tensor = share(column, "column")
    for payload in (pack(column), pack(tensor, [column])):
        assert payload.size < 1000
        np.testing.assert_array_equal(sent(payload), values[5:, 1])
    assert pack(column, None).size > column.nbytes
    (private := np.load(path, mmap_mode="c"))[0, 0] = -1.0
    assert sent(pack(private))[0, 0] == -1.0
    path.unlink()
    np.testing.assert_array_equal(sent(pack(column)), values[5:, 1])
    with pytest.raises(UnreachableError):
        sent(payload)
    np.save(path, -values)
    with pytest.raises(UnreachableError):
        sent(payload)
