"""The figures of docs/local.md: `python -m benchmarks.local`. It takes under three minutes on one core."""

import functools
import itertools
import math
import sys
import time
import warnings

from benchmarks.common import hardware, pin_to_one_core

if __name__ == "__main__":
    pin_to_one_core()

import numpy as np
import scipy.sparse
import torch

import pdmp
from benchmarks.peers.workers import Clock, Worker
from examples.research.local_bouncy import LocalBouncy
from pdmp import diagnostics
from pdmp.density.oracle import Oracle
from pdmp.density.preconditioner import Preconditioner
from pdmp.engine.run import Run

SIDES = (32, 100, 316)
RACE_SIDES = (32, 100)
SPEED = 0.4  # what warm-up learns on the Poisson lattice, for every site
TURNS = 5  # contenders take turns at being timed, and each keeps its median
TURN_SECONDS = 0.25
RACE_DRAWS = 1000
RACE_SWEEPS = 1000  # events for each site
STICKY_SWEEPS = 400
NUTS = {"sampler": "nuts", "dense": False, "accept": 0.8, "warmup": 300}


def counts(side):
    return np.random.default_rng(0).poisson(1.5, (side, side)).astype(float)


def poisson_lattice(x, counts):
    field = x.reshape(counts.shape)
    roughness = (field - field.roll(1, 0)) ** 2 + (field - field.roll(1, 1)) ** 2
    return (0.5 * field**2 + field.exp() - counts * field + 0.5 * roughness).sum()


def with_scale(x, counts):
    """The same, with the log of an unknown scale of the prior as its last coordinate."""
    field = x[:-1].reshape(counts.shape)
    roughness = (field - field.roll(1, 0)) ** 2 + (field - field.roll(1, 1)) ** 2
    prior = 0.5 * (field**2 + roughness).sum() * (-2 * x[-1]).exp() + field.numel() * x[-1] + 0.5 * x[-1] ** 2
    return prior + (field.exp() - counts * field).sum()


def sparse_signal(x, data):
    """The slab's potential for a noisy image whose neighbouring pixels are alike."""
    image = x.reshape(data.shape)
    roughness = (image.diff(dim=0) ** 2).sum() + (image.diff(dim=1) ** 2).sum()
    return 0.5 * (((image - data) ** 2).sum() + roughness / 1.2**2 + (image**2).sum() / 3.0**2)


def table(caption, header, rows):
    print(f"\n{caption}\n\n| {' | '.join(header)} |\n| --- |{' ---: |' * (len(header) - 1)}")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def sample(target, x0, sampler, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pdmp.ConvergenceWarning)  # the tables give the errors and the ESS
        return pdmp.sample(target, x0, sampler=sampler, seed=1, progress=False, **options)


def errors(draws, mean, sd):
    """Each error in a mean or an sd, in Monte Carlo standard errors."""
    of_mean = (draws.mean(axis=(0, 1)) - mean) / diagnostics.mcse_mean(draws)
    return np.append(of_mean, (draws.std(axis=(0, 1)) - sd) / diagnostics.mcse_sd(draws))


def gaussian_errors(precision):
    d = precision.shape[0]
    mean = np.random.default_rng(1).normal(size=d)
    target = pdmp.Target(lambda x, mean: 0.5 * (x - mean) @ (precision @ (x - mean)), args=(mean,))
    draws = sample(target, np.zeros(d), pdmp.LocalZigZag(), stop=pdmp.Stop(ess=2000), chains=2).draws["x"]
    return errors(draws, mean, np.sqrt(np.diag(np.linalg.inv(precision.toarray()))))


def lattice_errors(side=16):
    ring = scipy.sparse.diags_array(
        [2, -1, -1, -1, -1], offsets=[0, 1, -1, side - 1, 1 - side], shape=(side, side), dtype=float
    )
    return gaussian_errors((scipy.sparse.kronsum(ring, ring) + scipy.sparse.eye_array(side**2)).tocsr())


def graph_errors(d=256):
    rng = np.random.default_rng(1)
    links = scipy.sparse.random_array((2 * d, d), density=2 / d, rng=rng, data_sampler=rng.standard_normal)
    return gaussian_errors((links.T @ links + scipy.sparse.eye_array(d)).tocsr())


def poisson_errors(side=10):
    rng = np.random.default_rng(1)
    target = pdmp.Target(with_scale, args=(rng.poisson(np.exp(rng.normal(1.0, 1.0, (side, side)))) * 1.0,))
    ours, theirs = (
        sample(target, np.zeros(side**2 + 1), sampler, stop=pdmp.Stop(ess=2000), chains=2).draws["x"]
        for sampler in (pdmp.LocalZigZag(), pdmp.ZigZag())
    )
    gaps = [
        (moment(ours, (0, 1)) - moment(theirs, (0, 1))) / np.hypot(error(ours), error(theirs))
        for moment, error in [(np.mean, diagnostics.mcse_mean), (np.std, diagnostics.mcse_sd)]
    ]
    return np.concatenate(gaps)


def sticky_errors(d=12, kappa=0.4):
    precision = 2.5 * np.eye(d) - np.eye(d, k=1) - np.eye(d, k=-1)
    pull = np.random.default_rng(1).normal(0.0, 1.5, d)
    weights = []
    moments = []
    for on in map(np.array, itertools.product([False, True], repeat=d)):
        covariance = np.linalg.inv(precision[np.ix_(on, on)])
        mean = np.zeros(d)
        mean[on] = covariance @ pull[on]
        volume = math.sqrt(np.linalg.det(2 * math.pi * covariance))
        weights.append(volume * math.exp(0.5 * pull @ mean) * kappa ** on.sum())
        moments.append(np.append(on, mean))
    target = pdmp.Target(lambda x, q, b: 0.5 * x @ q @ x - b @ x, args=(precision, pull))
    x = sample(target, np.ones(d), pdmp.LocalZigZag(kappa), stop=pdmp.Stop(ess=20_000), chains=2).draws["x"]
    features = np.concatenate([x != 0, x], axis=-1)
    exact = np.average(moments, axis=0, weights=weights)
    return (features.mean(axis=(0, 1)) - exact) / diagnostics.mcse_mean(features)


def accuracy():
    checks = {
        "Gaussian lattice, 256 sites: exact means and sds": lattice_errors,
        "Gaussian on a random graph, 256 nodes: exact means and sds": graph_errors,
        "Poisson field with an unknown scale, 100 sites: `ZigZag()`'s means and sds": poisson_errors,
        "Spike and slab, 12 coordinates: inclusion and means by enumeration": sticky_errors,
    }
    found = ((name, check()) for name, check in checks.items())
    table(
        "Errors against a reference, in Monte Carlo standard errors.",
        ["Model and reference", "Quantities", "Root mean square", "Largest"],
        ([name, f"{len(z)}", f"{np.sqrt(np.mean(z**2)):.2f}", f"{np.abs(z).max():.1f}"] for name, z in found),
    )


class Timed:
    """One chain of a sampler on a lattice, at the speeds that warm-up would give it."""

    def __init__(self, sampler, potential, side):
        d = side**2 + (potential is with_scale)
        start = time.process_time()
        oracle = Oracle.bind(pdmp.Target(potential, args=(counts(side),)), np.zeros(d))
        oracle.exact_program()
        simulator = sampler.prepare(oracle).sampler.build()
        speeds = np.full(d, SPEED)
        speeds[side**2 :] = 3.0 / side
        rng = np.random.default_rng(1)
        state = simulator.start(rng.standard_normal(d), rng)
        self.run = Run(simulator, oracle, Preconditioner(np.zeros(d), speeds), state, rng)
        self.setup_seconds = time.process_time() - start
        self.run.advance(pdmp.Stop(events=5 * d if simulator.traits.local else 500))
        self.costs = []

    def take_turn(self):
        before = self.run.stats
        start = time.process_time()
        self.run.advance(pdmp.Stop(seconds=before.seconds + TURN_SECONDS))
        self.costs.append(1e6 * (time.process_time() - start) / (self.run.stats.events - before.events))

    @property
    def cost(self):
        return float(np.median(self.costs))


def costs():
    contenders = [
        (pdmp.LocalZigZag(), poisson_lattice),
        (pdmp.LocalZigZag(), with_scale),
        (pdmp.ZigZag(), poisson_lattice),
        (LocalBouncy(), poisson_lattice),
    ]
    for contender in contenders:
        Timed(*contender, side=8)  # so that the loop is compiled, and the libraries are loaded
    rows = [[Timed(*contender, side) for contender in contenders] for side in SIDES]
    for _, timed in itertools.product(range(TURNS), itertools.chain(*rows)):
        timed.take_turn()
    table(
        "The cost of an event on the Poisson lattice, in microseconds, and the set-up of LocalZigZag().",
        [
            "Sites",
            "`LocalZigZag()`",
            "With an unknown scale",
            "`ZigZag()`",
            "Gain",
            "Set-up, s",
            "Local Bouncy Particle",
        ],
        (
            [
                f"{side**2:,}",
                f"{local.cost:.2f}",
                f"{scaled.cost:.2f}",
                f"{whole.cost:,.0f}",
                f"{whole.cost / local.cost:,.0f}",
                f"{local.setup_seconds:.2f}",
                f"{bouncy.cost:.2f}",
            ]
            for side, (local, scaled, whole, bouncy) in zip(SIDES, rows)
        ),
    )
    small, middle, large = (row[0] for row in rows)
    growth = large.cost / small.cost
    print(f"\nAn event at {SIDES[-1] ** 2:,} sites costs {growth:.2f} times one at {SIDES[0] ** 2:,}.")
    growth = rows[1][-1].cost / rows[0][-1].cost
    print(
        f"The local Bouncy Particle's at {SIDES[1] ** 2:,} costs {growth:.2f} times one at {SIDES[0] ** 2:,}."
    )
    print(f"Ten times the sites take {large.setup_seconds / middle.setup_seconds:.1f} times the set-up.")


def race_row(name, draws, seconds, warmup_seconds, cpu_share):
    """Times count only the share in which the process had the core. A site that never moved has no ESS."""
    ess = np.minimum(diagnostics.ess_bulk(draws), diagnostics.ess_tail(draws))[np.ptp(draws, axis=(0, 1)) > 0]
    rates = np.array([ess.min(), np.median(ess)]) / (cpu_share * seconds)
    shown = [f"{rate:,.{int(rate < 10)}f}" for rate in rates]
    return [name, f"{draws.shape[-1]:,}", *shown, f"{cpu_share * warmup_seconds:.1f}"]


def ours(target, x0, sampler, sweeps):
    sweep = len(x0) if sampler else 1  # each of the default's events is a draw
    clock = Clock()
    result = sample(target, x0, sampler, stop=pdmp.Stop(events=sweeps * sweep), chains=1, draws=RACE_DRAWS)
    name = f"`{result.sampler}`" if sampler else f"The default (`{result.sampler}`)"
    seconds = result.stats.seconds
    return race_row(name, result.draws["x"], seconds, result.warmup_stats.seconds, clock.cpu_share)


def nuts(worker, side):
    x0 = np.zeros(side**2)
    twin = {
        "twin": "poisson_lattice",
        "file": worker.share(f"lattice{side}", {"x0": x0, "counts": counts(side)}),
    }
    point = np.random.default_rng(1).standard_normal(len(x0))
    expected = torch.func.grad(poisson_lattice)(torch.tensor(point), torch.tensor(counts(side)))
    np.testing.assert_allclose(
        worker.ask("gradients", **twin, points=[point.tolist()])["gradients"][0], expected
    )
    ask = functools.partial(worker.ask, "sample", **twin, settings=NUTS, draws=RACE_DRAWS)
    ask(seed=2, effort=1)  # which compiles
    start = worker.busy_seconds
    ask(seed=1, effort=1)
    warmup_seconds = worker.busy_seconds - start
    answer = ask(seed=None, effort=RACE_DRAWS)
    return race_row(
        "NumPyro's NUTS", answer["draws"][None], answer["seconds"], warmup_seconds, answer["cpu_share"]
    )


def smooth_race(worker):
    for side in RACE_SIDES:
        target = pdmp.Target(poisson_lattice, args=(counts(side),))
        yield ours(target, np.zeros(side**2), pdmp.LocalZigZag(), RACE_SWEEPS)
        yield ours(target, np.zeros(side**2), None, RACE_DRAWS)
        yield nuts(worker, side)


def sticky_race(side=32, kappa=0.15):
    data = np.random.default_rng(1).standard_normal((side, side))
    data[8:14, 8:20] += 3.0
    for sampler in (pdmp.LocalZigZag(kappa), pdmp.StickyZigZag(kappa)):
        yield ours(pdmp.Target(sparse_signal, args=(data,)), data.ravel(), sampler, STICKY_SWEEPS)


def races():
    header = ["Sampler", "Sites", "Smallest ESS/s", "Median ESS/s", "Warm-up, s"]
    with Worker("jax") as worker:
        table("Effective samples for each second on the Poisson lattice.", header, smooth_race(worker))
    table("The same for a spike-and-slab prior on an image.", header, sticky_race())


if __name__ == "__main__":
    print(hardware())
    parts = {"accuracy": accuracy, "costs": costs, "races": races}
    for part in sys.argv[1:] or parts:
        parts[part]()
