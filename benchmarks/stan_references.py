"""Default `pdmp.sample` on the Stan programs of posteriordb, against their reference draws.

python -m benchmarks.stan_references CLONE [--seeds N] [--only NAME ...]

The exit status is 1 if a posterior disagrees with its reference without a warning.
"""

import argparse
import math
import sys
import warnings

import numpy as np

import pdmp
from benchmarks.posteriordb import errors
from pdmp.frontends.stan.posteriordb import Database


def gaps(result, reference):
    """For each element that varies, the errors of its mean and sd, and that of its mean in sds."""
    for name, values in reference.items():
        for index in np.ndindex(values.shape[2:]):
            ours, theirs = result.draws[name][(..., *index)], values[(..., *index)]
            if theirs.std() > 0:
                yield *errors(ours, theirs), abs(ours.mean() - theirs.mean()) / theirs.std()


def measure(problem, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pdmp.PDMPWarning)
        result = pdmp.sample(problem.target, seed=seed, progress=False)
    found = np.array([*gaps(result, problem.reference)])
    limit = 4.5 + 0.5 * math.log10(len(found))  # as in the comparisons with other libraries
    mean, sd, in_sds = found.max(axis=0)
    return {
        "worst mean": mean,
        "worst sd": sd,
        "worst mean, in sds": in_sds,
        "agrees": bool(max(mean, sd) < limit),
        "warnings": " ".join(text[:60] for text in result.warnings),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clone")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", nargs="*", help="the names of the posteriors to run")
    options = parser.parse_args()
    database = Database(options.clone)
    labels, rows = [], []
    for name in options.only or filter(database.has_reference, database.names):
        problem = pdmp.gallery.posteriordb(options.clone, name)
        for seed in range(1, options.seeds + 1):
            labels.append(f"{name}, seed {seed}")
            rows.append(measure(problem, seed))
    columns = {key: [row[key] for row in rows] for key in rows[0]}
    print(pdmp.Table(labels, columns, corner="posterior").to_markdown())
    sys.exit(any(not (row["agrees"] or row["warnings"]) for row in rows))


if __name__ == "__main__":
    main()
