"""Default `pdmp.sample`, from naive starts, against posteriordb's reference draws.

python -m benchmarks.posteriordb FOLDER [--seeds N] [--synthetic]

FOLDER is the `posterior_database` folder of stan-dev/posteriordb. The exit status is 1 if a posterior misses.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import pdmp
from benchmarks.posteriordb_models import POSTERIORS, SYNTHETIC, load_data, load_reference
from pdmp import diagnostics

MOST_ERRORS, MOST_R_HAT = 4.0, 1.01


def errors(ours: np.ndarray, reference: np.ndarray) -> tuple[float, float]:
    """The gaps in the mean and in the sd, in combined Monte Carlo errors."""
    return tuple(
        float(abs(statistic(ours) - statistic(reference)) / np.hypot(mcse(ours), mcse(reference)))
        for statistic, mcse in ((np.mean, diagnostics.mcse_mean), (np.std, diagnostics.mcse_sd))
    )


def measure(model: tuple, reference: dict | None, seed: int) -> dict:
    target, x0, named = model
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pdmp.PDMPWarning)
        result = pdmp.sample(target, x0, seed=seed, progress=False)
    seconds, worst = time.perf_counter() - start, diagnostics.worst(result.draws)
    draws = named(result.draws)
    gaps = (
        np.array([errors(draws[name], values) for name, values in reference.items()]) if reference else None
    )
    agrees = gaps is None or gaps.max() < MOST_ERRORS
    passed = agrees and worst.r_hat < MOST_R_HAT and result.engine == "compiled" and not result.warnings
    return {
        "sampler": result.sampler,
        "worst mean": gaps if gaps is None else gaps[:, 0].max(),
        "worst sd": gaps if gaps is None else gaps[:, 1].max(),
        "R-hat": worst.r_hat,
        "ESS": worst.ess,
        "warm-up gradients": result.warmup_stats.gradient_evaluations,
        "gradients": result.stats.gradient_evaluations,
        "violations": result.stats.bound_violations,
        "seconds": seconds,
        "verdict": "pass" if passed else f"MISS {' '.join(result.warnings)}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument(
        "--synthetic", action="store_true", help="add harder kinds of model, on generated data"
    )
    parser.add_argument("--only", nargs="*", default=[""], help="parts of the names to run")
    options = parser.parse_args()
    cases = {
        name: (build(load_data(options.folder, name)), load_reference(options.folder, name))
        for name, build in POSTERIORS.items()
    }
    cases |= {name: (build(), None) for name, build in SYNTHETIC.items() if options.synthetic}
    cases = {name: case for name, case in cases.items() if any(part in name for part in options.only)}
    labels, rows = [], []
    for name, (model, reference) in cases.items():
        for seed in range(1, options.seeds + 1):
            labels.append(name.partition("-")[2] or name)
            rows.append(measure(model, reference, seed))
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    print(pdmp.Table(labels, columns, formats={"R-hat": ".3f"}, corner="posterior").to_markdown())
    sys.exit(any(row["verdict"] != "pass" for row in rows))


if __name__ == "__main__":
    main()
