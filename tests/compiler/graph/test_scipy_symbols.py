"""A SciPy whose BLAS takes 64-bit integers, played by wrappers around one that takes 32."""

import ctypes

import numpy as np
import pytest
import torch

from pdmp.compiler.graph.backend import native, scipy_symbols
from tests.compiler.graph.graph_checks import compile_function

# The kinds of each routine's arguments: an integer that is read, one that is written, the pivots, or other.
ARGUMENTS = {
    "ilaver": "www",
    "dgemv": ".rr..r.r..r",
    "dgemm": "..rrr..r.r..r",
    "dtrsv": "...r.r.r",
    "dtrsm": "....rr..r.r",
    "dpotrf": ".r.rw",
    "dgetrf": "rr.rpw",
    "dsyev": "..r.r..rw",
}


@pytest.fixture
def wide_calls(monkeypatch):
    """The names of the routines that were called with sound 64-bit integers."""
    if scipy_symbols.integer_bits() == 64:
        pytest.skip("The other tests already run on such a SciPy.")
    narrow_address = scipy_symbols.address
    calls = set()
    wrappers = []

    def wide_address(symbol):
        name = symbol.rpartition(".")[2]
        kinds = ARGUMENTS[name]
        signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(kinds))

        def call(*pointers):
            wide = {}
            for place, kind in enumerate(kinds):
                if kind != ".":
                    length = wide[0][0] if kind == "p" else 1
                    wide[place] = np.ctypeslib.as_array(
                        (ctypes.c_int64 * length).from_address(pointers[place])
                    )
            narrow = {place: values.astype(np.int32) for place, values in wide.items()}
            if all(wide[place] == narrow[place] for place in wide if kinds[place] == "r"):
                calls.add(name)
                given = [narrow[i].ctypes.data if i in narrow else at for i, at in enumerate(pointers)]
                signature(narrow_address(symbol))(*given)
                for place in wide:
                    if kinds[place] != "r":
                        wide[place][:] = narrow[place]

        wrappers.append(signature(call))
        return ctypes.cast(wrappers[-1], ctypes.c_void_p).value

    monkeypatch.setattr(scipy_symbols, "address", wide_address)
    monkeypatch.setattr(native, "_LOADED", {})
    return calls


def test_linear_algebra_is_right_with_integers_of_64_bits(wide_calls):
    n = 40
    rng = np.random.default_rng(1)
    data = torch.tensor(rng.normal(size=(n, n)))

    def function(x):
        a = data + x[:, None]
        gram = a @ a.T + torch.eye(n)
        factor = torch.linalg.cholesky(gram)
        solved = torch.linalg.solve_triangular(factor, a, upper=False)
        return torch.cat([torch.linalg.solve(a, x), solved[-1], torch.linalg.eigvalsh(gram)])

    assert scipy_symbols.integer_bits() == 64
    x = rng.normal(size=n)
    out = np.empty(3 * n)
    compile_function(function, [x]).instance()(x, out)
    np.testing.assert_allclose(out, function(torch.tensor(x)), rtol=1e-8)
    assert wide_calls >= {"dgemm", "dpotrf", "dgetrf", "dsyev", "dtrsm"}
