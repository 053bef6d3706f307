"""Show that memory follows the draws and not the events, and that refits neither leak nor compile.

Run as ``python -m benchmarks.memory``. It reads Linux's counts of resident memory, and takes a few minutes.
"""

import argparse
import gc
import re
import warnings
from pathlib import Path

import numpy as np
import torch

import pdmp
from benchmarks.common import hardware
from pdmp.compiler import cache

ROWS, COLUMNS = 2000, 4


def megabytes(field: str) -> float:
    """The resident memory of this process: "VmRSS" now, or "VmHWM" at its peak."""
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6


def events(counts: list[int]) -> None:
    """The peak of each run, at a fixed number of draws."""
    print("events        peak MB   ratio")
    first = None
    for count in counts:
        stop = pdmp.Stop(events=count)
        options = {"sampler": pdmp.ZigZag(), "chains": 1, "draws": 1000, "seed": 1, "engine": "compiled"}
        Path("/proc/self/clear_refs").write_text("5")  # forget earlier peaks, such as the compiler's
        result = pdmp.sample(lambda x: x @ x / 2, [0.0, 0.0], stop=stop, progress=False, **options)
        assert result.stats.events == count
        first = first or megabytes("VmHWM")
        print(f"{count:<13,} {megabytes('VmHWM'):7.1f} {megabytes('VmHWM') / first:7.3f}", flush=True)


def regression(beta: torch.Tensor, x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
    return ((y - x @ beta) ** 2).sum() / 2


def refit(seed: int) -> None:
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(ROWS, COLUMNS))
    target = pdmp.Target(regression, (x, x.sum(axis=1) + rng.normal(size=ROWS)))
    options = {"stop": pdmp.Stop(events=1000), "chains": 2, "seed": seed, "engine": "compiled"}
    pdmp.sample(target, np.zeros(COLUMNS), progress=False, **options)


def refits(count: int) -> None:
    """All code that is not in memory is looked for in the disk cache, so no look-up means no compiling."""
    lookups, load = [], cache.load
    cache.load = lambda key: lookups.append(key) or load(key)
    print("\nrefits  resident MB   objects   compiled or loaded since the first")
    for done in range(1, count + 1):
        refit(done)
        if done == 1:
            lookups.clear()
        if done in (1, 10, count // 4, count // 2, count):
            resident = megabytes("VmRSS")
            gc.collect()
            print(f"{done:<7} {resident:11.1f} {len(gc.get_objects()):9,} {len(lookups):5}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=float, nargs="*", default=[1e7, 1e8])
    parser.add_argument("--refits", type=int, default=200)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pdmp.ConvergenceWarning)
    print(hardware())
    pdmp.sample(lambda x: x @ x / 2, [0.0, 0.0], sampler=pdmp.ZigZag(), progress=False)  # compiles
    events([int(count) for count in arguments.events])
    refits(arguments.refits)


if __name__ == "__main__":
    main()
