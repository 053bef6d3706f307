import os
import subprocess
import sys

import pytest

from pdmp.compiler.graph.backend import native

SCRIPT = """
import gc
import numpy as np
from pdmp.compiler.graph.from_torch.function import TorchFunction
from pdmp.compiler.graph.program import compile_function
from pdmp.compiler.graph.backend import native

for _ in range(20):
    cycle = [compile_function(TorchFunction(lambda x: x * x), [np.ones(2)])]
    cycle.append(cycle)
    native._LOADED.clear()
    del cycle
    gc.collect()
"""


@pytest.mark.slow
def test_machine_code_in_a_cycle_is_collected_without_a_crash():
    scribbling = os.environ | {"MALLOC_PERTURB_": "165"}  # glibc then overwrites what is freed
    assert subprocess.run([sys.executable, "-c", SCRIPT], env=scribbling, check=False).returncode == 0


def test_a_processor_that_llvm_cannot_tell_gets_generic_code(monkeypatch):
    def fail():
        raise RuntimeError("failed to get host cpu features")

    monkeypatch.setattr(native.llvm, "get_host_cpu_features", fail)
    assert native.lanes.__wrapped__() == 4
    assert native.compile_module("define double @f(double %x) {\n ret double %x\n}", optimise=True)
