"""The default sampler against Stan's NUTS, on one compiled gradient, over posteriors of posteriordb.

python -m benchmarks.whole_fit CLONE [--seeds N] [--only PART ...] [--keep-nuts]

A cost is what four chains need for a least bulk and tail ESS of 1,000 over the parameters: all of set-up and
warm-up, and the sampling scaled to that ESS. Loading the program and compiling the loop are left out.
"""

import argparse
import contextlib
import io
import math
import pickle
import time
import warnings
from pathlib import Path

import attrs
import numpy as np
import stanli

import pdmp
from benchmarks.common import hardware, output_path
from benchmarks.posteriordb import errors
from pdmp import diagnostics
from pdmp.frontends.stan.posteriordb import Database

NAMES = (Path(__file__).parent / "stan_posteriors.txt").read_text().split()
ESS = 1000
NUTS_ITERATIONS = 1000  # of warm-up, and then of sampling: Stan's defaults
MOST_SECONDS = 60  # for each of our chains, after warm-up
HIGHEST_R_HAT = 1.05  # of a NUTS run that counts as right. Its default length often leaves 1.01 or so
MOST_DIVERGENT = 0.001  # the same, as a share of its draws


@attrs.frozen
class Fit:
    """One run, with its costs scaled to the ESS. `doubt` is why the sampler itself does not vouch for it."""

    draws: dict
    seconds: float
    gradients: float
    doubt: str


def scaled(whole, sampling, ess):
    return whole - sampling + sampling * ESS / max(ess, 1.0)


def ours(target, seed):
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pdmp.PDMPWarning)
        stop = pdmp.Stop(ess=ESS, seconds=MOST_SECONDS)
        result = pdmp.sample(target, stop=stop, seed=seed, cores=1, progress=False)
    seconds = time.process_time() - start
    draws = {name: result.draws[name] for name in target.x0}
    ess = diagnostics.worst(draws).ess
    sampling = result.stats.gradient_evaluations
    gradients = scaled(sampling + result.warmup_stats.gradient_evaluations, sampling, ess)
    doubt = " ".join(text[:40] for text in result.warnings)
    return Fit(draws, scaled(seconds, min(result.stats.seconds, seconds), ess), gradients, doubt)


def nuts(model, target, seed):
    density = target.bind()
    start = time.process_time()
    density.derive(np.broadcast_to(density.start, (4, NUTS_ITERATIONS, density.dimension)), seed)
    writing = time.process_time() - start  # of the warm-up's draws, which are kept only to count their steps
    start = time.process_time()
    with contextlib.redirect_stdout(io.StringIO()):
        fit = model.sample(seed=seed, save_warmup=True, parallel_chains=1, refresh=0)
    seconds = time.process_time() - start - writing
    draws = {name: fit.draws(name)[:, NUTS_ITERATIONS:] for name in target.x0}
    steps = fit["n_leapfrog__"].reshape(4, -1) + 1
    divergent = fit["divergent__"].reshape(4, -1)[:, NUTS_ITERATIONS:].mean()
    worst = diagnostics.worst(draws)
    gradients = scaled(steps.sum(), steps[:, NUTS_ITERATIONS:].sum(), worst.ess)
    doubt = "diverges" * bool(divergent > MOST_DIVERGENT) or "R-hat" * (worst.r_hat > HIGHEST_R_HAT)
    return Fit(draws, seconds * gradients / steps.sum(), gradients, doubt)


def worst_gap(draws, reference):
    """The largest error of a mean or an sd, in Monte Carlo errors, as a share of what chance explains."""
    gaps = [
        max(errors(values[(..., *index)], reference[name][(..., *index)]))
        for name, values in draws.items()
        if name in reference
        for index in np.ndindex(values.shape[2:])
        if values[(..., *index)].std() > 0
    ]
    return max(gaps) / (4.5 + 0.5 * math.log10(len(gaps)))


def nuts_fits(database, name, target, seeds, keep):
    path = output_path(f"nuts/{name}-{len(seeds)}.pickle")
    if keep and path.exists():
        return [Fit(*fields) for fields in pickle.loads(path.read_bytes())]
    model = stanli.Model(stan_file=database.program(name), data=database.data(name))
    fits = [nuts(model, target, seed) for seed in seeds]
    path.write_bytes(pickle.dumps([attrs.astuple(fit, recurse=False) for fit in fits]))
    return fits


def measure(clone, name, seeds, keep):
    problem = pdmp.gallery.posteriordb(clone, name)
    theirs = nuts_fits(Database(clone), name, problem.target, seeds, keep)
    with warnings.catch_warnings():  # so that the loop is compiled for this model's coordinates
        warnings.simplefilter("ignore", pdmp.PDMPWarning)
        pdmp.sample(problem.target, stop=pdmp.Stop(events=10), chains=1, seed=seeds[0], progress=False)
    mine = [ours(problem.target, seed) for seed in seeds]
    reference = problem.reference or {
        key: np.concatenate([f.draws[key] for f in theirs]) for key in theirs[0].draws
    }
    seconds, gradients = (
        [np.median([getattr(fit, cost) for fit in fits]) for fits in (mine, theirs)]
        for cost in ("seconds", "gradients")
    )
    return {
        "our seconds": seconds[0],
        "lead in seconds": seconds[1] / seconds[0],
        "our gradients": round(gradients[0]),
        "lead in gradients": gradients[1] / gradients[0],
        "gap": max(worst_gap(fit.draws, reference) for fit in mine),
        "our warnings": sum(bool(fit.doubt) for fit in mine),
        "NUTS": max((fit.doubt for fit in theirs), key=len),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clone")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", nargs="*", default=[""], help="parts of the names to run")
    parser.add_argument("--keep-nuts", action="store_true", help="reuse NUTS's last runs, while tuning")
    options = parser.parse_args()
    names = [name for name in NAMES if any(part in name for part in options.only)]
    rows = []
    for name in names:
        rows.append(measure(options.clone, name, range(1, options.seeds + 1), options.keep_nuts))
        print(name, *(f"{x:.3g}" if isinstance(x, float) else x for x in rows[-1].values()), flush=True)
    columns = {key: [row[key] for row in rows] for key in rows[0]}
    print(pdmp.Table(names, columns, corner="posterior").to_markdown())
    for key in ("lead in seconds", "lead in gradients"):
        leads = np.array(columns[key])
        print(f"{key}: median {np.median(leads):.2f}, geometric mean {np.exp(np.log(leads).mean()):.2f}")
    print(hardware())


if __name__ == "__main__":
    main()
