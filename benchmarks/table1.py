"""The paper's Table 1: effective samples from 20,000 gradients, by batch means."""

from typing import NamedTuple

import numpy as np

import pdmp
from benchmarks import hmc
from pdmp import gallery


class Row(NamedTuple):
    """The settings of the authors' program, and the Zig-Zag ESS that they report."""

    problem: gallery.Problem
    t_max: float
    batches: int
    reported: int
    hmc_tuning: hmc.Tuning
    hmc_reported: int


_ZIGZAG = [
    (2.5, 1000, 1723),
    (1.0, 100, 317),
    (3.5, 100, 261),
    (4.0, 10, 185),
    (1.5, 1000, 1311),
    (5.0, 10, 85),
]
ROWS = [Row(problem, *ours, *theirs) for ours, (problem, *theirs) in zip(_ZIGZAG, hmc.TABLE_1)]
BUDGET = pdmp.Stop(gradients=hmc.BUDGET)


def starts(chains: int) -> np.ndarray:
    return np.random.default_rng(1).random((chains, 2))


def smaller_median(paths: list[pdmp.Skeleton], batches: int) -> float:
    return float(np.median([path.ess(batches) for path in paths], axis=0).min())


def automatic(row: Row, chains: int) -> float:
    """`AutomaticZigZag` as the paper ran it."""
    simulator = pdmp.AutomaticZigZag(row.t_max).build()
    paths = [
        simulator.run(row.problem.target, x0, BUDGET, seed=seed) for seed, x0 in enumerate(starts(chains))
    ]
    return smaller_median(paths, row.batches)


def preconditioned(row: Row, chains: int) -> tuple[float, float]:
    """`ZigZag()` after warm-up, and the gradients that warm-up took for each chain."""
    options = {"sampler": pdmp.ZigZag(), "stop": BUDGET, "chains": chains, "keep_skeleton": True}
    result = pdmp.sample(row.problem.target, row.problem.x0, seed=1, draws=1000, **options)
    return smaller_median(result.skeletons, row.batches), result.warmup_stats.gradient_evaluations / chains
