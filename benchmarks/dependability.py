"""`ZigZag()` through `pdmp.sample`: efficiency, bound violations, poor starts and threads.

python -m benchmarks.dependability [efficiency] [violations] [starts] [threads]
"""

import argparse
import itertools
import os
import time
import warnings

import numpy as np

import pdmp
from benchmarks import table1
from benchmarks.common import hardware
from pdmp import gallery


def efficiency() -> pdmp.Table:
    """ESS from 20,000 gradients, against the better of the paper's two samplers."""
    ours, warm_up = np.transpose([table1.preconditioned(row, chains=100) for row in table1.ROWS])
    best = np.array([max(row.reported, row.hmc_reported) for row in table1.ROWS])
    columns = {"`ZigZag()`": ours, "Paper's best": best, "Ratio": ours / best, "Warm-up gradients": warm_up}
    return pdmp.Table([row.problem.name for row in table1.ROWS], columns, corner="Target")


def violations() -> pdmp.Table:
    """Over 20 chains of 25,000 events, so that the first events after warm-up weigh as they do in use."""
    problems, columns = gallery.speed_problems(), {}
    for name, sampler in {"`ZigZag()`": pdmp.ZigZag(), "default": None}.items():
        options = {
            "sampler": sampler,
            "stop": pdmp.Stop(events=25_000),
            "chains": 20,
            "draws": 100,
            "seed": 1,
        }
        stats = [pdmp.sample(problem.target, problem.x0, **options).stats for problem in problems]
        columns[f"{name}: gradients an event"] = [s.gradient_evaluations / s.events for s in stats]
        columns[f"{name}: violations in 10,000"] = [1e4 * s.bound_violations / s.events for s in stats]
    return pdmp.Table(
        [p.name for p in problems], columns, formats=dict.fromkeys(columns, ".2f"), corner="Target"
    )


def starts() -> pdmp.Table:
    """How many poor starts end in draws whose median is that of the target, and how many warn."""
    grid = [point for point in itertools.product([-1000, -30, 0, 30, 1000], repeat=2) if any(point)]
    cases = [
        (gallery.ht2(), grid),
        (gallery.lt2(), grid),
        (gallery.dugongs(), list(itertools.product([-20, 20], repeat=4))),
    ]
    rows = []
    for problem, points in cases:
        reached, warned, costs = 0, 0, []
        for point in points:
            result = pdmp.sample(problem.target, point, sampler=pdmp.ZigZag(), seed=1)
            gap = np.abs(np.median(result.draws["x"], axis=1) - problem.mean)
            arrived = np.all(gap < 0.5 * (1.0 if problem.sd is None else problem.sd))
            if result.warnings or not arrived:
                print(f"{problem.name} from {point}: {result.warnings or 'wrong, with NO warning'}")
            reached += bool(arrived)
            warned += bool(result.warnings)
            costs.append(result.warmup_stats.gradient_evaluations // 4)
        rows.append((len(points), reached, warned, int(np.median(costs)), max(costs)))
    names = "Starts", "All four chains in the bulk", "Warned", "Warm-up gradients, median", "Most"
    return pdmp.Table([problem.name for problem, _ in cases], dict(zip(names, zip(*rows))), corner="Target")


def threads() -> pdmp.Table:
    """Whole calls of `sample` with two chains, the process held to one core and then to two."""
    cores, rows = sorted(os.sched_getaffinity(0)), {}
    for problem, events in ((gallery.dugongs(), 4_000_000), (gallery.logistic25(), 200_000)):
        options = {"sampler": pdmp.ZigZag(), "chains": 2, "draws": 1000, "seed": 1}
        pdmp.sample(problem.target, problem.x0, **options)
        seconds = []
        for count in (1, 2):
            os.sched_setaffinity(0, cores[:count])
            start = time.perf_counter()
            pdmp.sample(problem.target, problem.x0, stop=pdmp.Stop(events=events), **options)
            seconds.append(time.perf_counter() - start)
        os.sched_setaffinity(0, cores)
        rows[problem.name] = *seconds, seconds[0] / seconds[1]
    return pdmp.Table(
        rows, dict(zip(("One core, s", "Two cores, s", "Ratio"), zip(*rows.values()))), corner="Target"
    )


def main() -> None:
    sections = {section.__name__: section for section in (efficiency, violations, starts, threads)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(sections))
    warnings.simplefilter("ignore", pdmp.ConvergenceWarning)  # `starts` reads them from the result
    print(hardware())
    for name in parser.parse_args().sections:
        print(f"\n{sections[name].__doc__}\n\n{sections[name]().to_markdown()}", flush=True)


if __name__ == "__main__":
    main()
