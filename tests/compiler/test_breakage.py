"""A new torch or Numba may rename or change what the compiler builds on."""

import ntpath
import os
import subprocess
import sys
import types

import pytest

import pdmp
from pdmp.compiler.graph import program
from pdmp.compiler.objects import method, object_types
from pdmp.density import oracle
from tests.helpers import normal

SCRIPT = """
import warnings
import torch
from torch.distributions import HalfNormal
{change}
import pdmp

with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    target = pdmp.Target(lambda x: -HalfNormal(1.0).log_prob(x).sum() + (x > 1).sum())
    path = pdmp.ZigZag().build().run(target, [0.5], pdmp.Stop(events=5), seed=1)
assert path.engine == "python" and path.stats.events == 5 and (path.positions > -1e-9).all()
print(*[warning.message for warning in caught if warning.category is pdmp.FallbackWarning])
"""


def fallback_warning_after(change):
    command = [sys.executable, "-c", SCRIPT.format(change=change)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_the_library_imports_without_numba():
    script = "import sys; sys.modules['numba'] = None; import pdmp; print(pdmp.Stop(ess=7).ess)"
    assert float(subprocess.check_output([sys.executable, "-c", script])) == 7


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "named"),
    [
        ("import numba.core.base; del numba.core.base.BaseContext", "BaseContext"),
        ("import sys; sys.modules['numba'] = None", "numba"),
    ],
)
def test_the_library_imports_and_falls_back_without_numba_s_internals(change, named):
    text = fallback_warning_after(change)
    assert named in text.partition("A library that it builds on may have changed")[0]


@pytest.mark.parametrize(("module", "name"), [(method, "module_fingerprint"), (program, "split_outputs")])
def test_an_unexpected_failure_of_either_compiler_falls_back(module, name, monkeypatch):
    monkeypatch.setattr(module, name, lambda another, signature, now: None)
    simulator = pdmp.ZigZag().build()
    with pytest.warns(pdmp.FallbackWarning, match=r"compiler failed with TypeError.*numba \d"):
        assert simulator.run(normal, [0.0], pdmp.Stop(events=5), seed=1).engine == "python"
    with pytest.raises(pdmp.CompilationError, match="compiler failed with TypeError"):
        simulator.run(normal, [0.0], pdmp.Stop(events=5), engine="compiled")


def test_an_unexpected_failure_of_an_enclosure_names_the_libraries(monkeypatch):
    monkeypatch.setattr(oracle, "compile_enclosure", lambda another, signature: None)
    simulator = pdmp.ZigZag(bound=pdmp.ProvedBound()).build()
    with pytest.raises(pdmp.CompositionError, match=r"compiler failed with TypeError.*numba \d"):
        simulator.run(normal, [0.0], pdmp.Stop(events=5), seed=1, engine="python")


def test_numba_s_own_files_are_not_blamed_on_windows(monkeypatch):
    path = types.SimpleNamespace(normpath=ntpath.normpath, abspath=os.path.abspath)
    monkeypatch.setattr(object_types, "os", types.SimpleNamespace(path=path, sep=ntpath.sep))
    assert not object_types._is_users_file(r"C:\env\Lib\site-packages\numba\core\typeinfer.py")
    assert object_types._is_users_file(r"C:\work\my_numba_kernel.py")
