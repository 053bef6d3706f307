"""Gradients for each effective sample, for every sampler: the table on choosing one.

python -m benchmarks.samplers
"""

import warnings

import numpy as np

import pdmp
from pdmp import gallery

SAMPLERS = {
    "ZigZag": pdmp.ZigZag(),
    "Speed-up": pdmp.SpeedUpZigZag(),
    "Coordinate": pdmp.CoordinateSampler(),
    "Bouncy": pdmp.BouncyParticle(),
    "Event chain": pdmp.ForwardEventChain(),
    "Boomerang": pdmp.Boomerang(),
    "Automatic": pdmp.AutomaticZigZag(),
    "RandomizedHMC": pdmp.RandomizedHMC(),
}


def main() -> None:
    warnings.simplefilter("ignore", pdmp.PDMPWarning)
    problems = [problem for problem in gallery.speed_problems() if problem.name not in ("IsoG2", "DscG2")]
    comparison = pdmp.compare(SAMPLERS, problems, gradients=200_000, repeats=3, seed=1)
    table = comparison.table
    columns = {
        name: 1 / np.array([table.row(f"{problem.name}: {name}")["ess_per_gradient"] for problem in problems])
        for name in SAMPLERS
    }
    print(pdmp.Table([problem.name for problem in problems], columns, corner="Target").to_markdown())
    print("", *(f"{label}: {note}" for label, note in zip(table.labels, table["note"]) if note), sep="\n")


if __name__ == "__main__":
    main()
