"""The compiled engine against the python one, the time to a first result, and the size of a skeleton.

python -m benchmarks.engines
"""

import os
import subprocess
import sys
import tempfile

import numpy as np

import pdmp
from benchmarks.common import hardware, pin_to_one_core

FIRST_RESULT = """
import time, pdmp
problem, start = pdmp.gallery.dugongs(), time.perf_counter()
{call}
print(time.perf_counter() - start)
"""
CALLS = {
    "`AutomaticZigZag(0.02)`, 10,000 events": "pdmp.AutomaticZigZag(0.02).build()"
    ".run(problem.target, problem.x0, pdmp.Stop(events=10_000), seed=1).mean()",
    "`pdmp.sample`, defaults": "pdmp.sample(problem.target, problem.x0, seed=1)",
}


def seconds_per_event(engine: str, events: int) -> float:
    problem = pdmp.gallery.dugongs()
    simulator = pdmp.AutomaticZigZag(t_max=0.02).build()
    stats = simulator.run(problem.target, problem.mean, pdmp.Stop(events=events), seed=1, engine=engine).stats
    return stats.seconds / stats.events


def first_result(call: str) -> list[float]:
    """Seconds beyond the imports, in two new processes that share a cache which starts empty."""
    with tempfile.TemporaryDirectory() as cache:
        command, environment = (
            [sys.executable, "-c", FIRST_RESULT.format(call=call)],
            {"PDMP_CACHE_DIR": cache},
        )
        return [float(subprocess.check_output(command, env=os.environ | environment)) for _ in range(2)]


def bytes_per_event(dimension: int) -> float:
    path = (
        pdmp.ZigZag().build().run(lambda x: x @ x / 2, np.zeros(dimension), pdmp.Stop(events=20_000), seed=1)
    )
    return path.nbytes / path.stats.events


def main() -> None:
    pin_to_one_core()
    print(hardware(), end="\n\n")
    python, compiled = seconds_per_event("python", 500), seconds_per_event("compiled", 500_000)
    print(f"Dugongs, per event: python {1e6 * python:,.0f} µs, compiled {1e6 * compiled:.2f} µs")
    print(f"Ratio: {python / compiled:,.0f}\n")
    cold, cached = zip(*map(first_result, CALLS.values()))
    print(
        pdmp.Table(CALLS, {"Cold, s": cold, "Cached, s": cached}, corner="First result").to_markdown(),
        end="\n\n",
    )
    print("Bytes an event:", ", ".join(f"{bytes_per_event(d):.1f} at d = {d:,}" for d in (2, 100, 1000)))


if __name__ == "__main__":
    main()
