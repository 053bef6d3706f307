"""Canonical Hamiltonian Monte Carlo, the baseline of Corbella, Spencer and Roberts (2022), section 4.

`python -m benchmarks.hmc` sets it beside the HMC column of the paper's Table 1.
"""

import argparse
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pdmp import gallery
from pdmp._utils.arrays import Floats
from pdmp.compiler.graph.program import compile_function
from pdmp.table import Table

# Writes the gradient at x into out[:d], and the potential into out[d].
Evaluate = Callable[[Floats, Floats], object]


class Tuning(NamedTuple):
    """Leapfrog steps (L), the time that they span (L times epsilon), and the batches for the ESS."""

    steps: int
    duration: float
    batches: int


# The settings of the authors' program, whose HT2 has one degree of freedom, and the ESS that they report.
TABLE_1 = [
    (gallery.iso_g2(), Tuning(2, 1.0, 100), 2049),
    (gallery.cor_g2(), Tuning(3, 1.5, 100), 1419),
    (gallery.dsc_g2(), Tuning(2, 1.5, 10), 43),
    (gallery.bimod_g2(), Tuning(2, 3.0, 100), 727),
    (gallery.lt2(), Tuning(2, 1.0, 100), 2820),
    (gallery.ht2(degrees=1), Tuning(10, 10.0, 10), 182),
]
BUDGET = 20_000


def native_gradient(problem: gallery.Problem) -> Evaluate:
    """The problem's gradient as machine code."""
    model = problem.target.bind(problem.x0)
    return compile_function(model.graph(), [model.start]).instance()


def hmc(
    evaluate: Evaluate, x0: Floats, steps: int, duration: float, iterations: int, rng: np.random.Generator
) -> Floats:
    """Draws shaped (iterations, d), with unit mass and a fixed step. A non-finite energy is a rejection."""
    x, step = np.array(x0, dtype=float), duration / steps
    here, there = np.empty(x.size + 1), np.empty(x.size + 1)
    evaluate(x, here)
    draws = np.empty((iterations, x.size))
    with np.errstate(all="ignore"):
        for draw, momentum, allowance in zip(
            draws, rng.standard_normal(draws.shape), rng.standard_exponential(iterations)
        ):
            energy = here[-1] + 0.5 * momentum.dot(momentum)
            proposal = x.copy()
            momentum -= 0.5 * step * here[:-1]
            for remaining in reversed(range(steps)):
                proposal += step * momentum
                evaluate(proposal, there)
                momentum -= (step if remaining else 0.5 * step) * there[:-1]
            if -math.inf < there[-1] + 0.5 * momentum.dot(momentum) < energy + allowance:
                x, here, there = proposal, there, here
            draw[:] = x
    return draws


def iterations_within(gradients: int, steps: int) -> int:
    """The paper charges L + 1 gradients an iteration, though the first could be kept from the last one."""
    return gradients // (steps + 1)


def batch_means_ess(draws: Floats, batches: int) -> Floats:
    """The ESS of each coordinate, from the variance of the means of equal batches. 0 if it never moved."""
    used = draws[len(draws) % batches :]
    between = used.reshape(batches, -1, draws.shape[1]).mean(axis=1).var(axis=0, ddof=1)
    moved = np.ptp(used, axis=0) > 0
    return np.divide(batches * used.var(axis=0, ddof=1), between, out=np.zeros_like(between), where=moved)


def table_1_ess(evaluate: Evaluate, tuning: Tuning, chains: int = 100, seed: int = 1) -> float:
    """The smaller coordinate's median ESS, over chains that start in the unit square and spend the budget."""
    iterations = iterations_within(BUDGET, tuning.steps)
    sizes = [
        batch_means_ess(
            hmc(evaluate, rng.random(2), tuning.steps, tuning.duration, iterations, rng), tuning.batches
        )
        for rng in np.random.default_rng(seed).spawn(chains)
    ]
    return float(np.median(sizes, axis=0).min())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chains", type=int, default=100)
    chains = parser.parse_args().chains
    ours = np.array([table_1_ess(native_gradient(problem), tuning, chains) for problem, tuning, _ in TABLE_1])
    paper = np.array([reported for *_, reported in TABLE_1])
    columns = {"Paper": paper, "Here": ours, "Ratio": ours / paper}
    print(Table([problem.name for problem, *_ in TABLE_1], columns, corner="Target").to_markdown())


if __name__ == "__main__":
    main()
