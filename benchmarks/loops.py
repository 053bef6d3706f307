"""Models with loops: set-up against length, and gradients and whole fits against JAX, Stan and NumPyro.

python -m benchmarks.loops CLONE [--seeds N] [--only PART]

CLONE is a clone of posteriordb. Each model is written once, on a flat unconstrained vector, for torch and for
JAX. A fit is four chains to a least ESS of 1,000, in CPU seconds with warm-up and without compiling.
"""

import argparse
import functools
import time
import types
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import torch

import pdmp
from benchmarks.common import hardware, pin_to_one_core
from benchmarks.gradients import seconds_per_call, time_native
from benchmarks.whole_fit import ESS, NUTS_ITERATIONS, worst_gap
from pdmp import diagnostics
from pdmp.density.oracle import Oracle
from pdmp.frontends.stan.posteriordb import Database

LENGTHS = (100, 1000, 10_000, 100_000)
ODE_STEPS = 4


def jax_odeint(f, y0, times, steps):
    def step(size, y, _):
        k1 = f(0, y)
        k2 = f(0, y + size / 2 * k1)
        k3 = f(0, y + size / 2 * k2)
        return y + size / 6 * (k1 + 2 * (k2 + k3) + f(0, y + size * k3)), None

    def interval(y, size):
        y = jax.lax.scan(functools.partial(step, size), y, length=steps)[0]
        return y, y

    return jnp.concatenate([y0[None], jax.lax.scan(interval, y0, jnp.diff(times) / steps)[1]])


def library(arrays, **others):
    return types.SimpleNamespace(
        **{name: getattr(arrays, name) for name in ("exp", "log", "stack")}, **others
    )


TORCH = library(torch, scan=pdmp.scan, odeint=pdmp.odeint, logsumexp=torch.logsumexp, sigmoid=torch.sigmoid)
JAX = library(jnp, scan=jax.lax.scan, odeint=jax_odeint, logsumexp=jax.nn.logsumexp, sigmoid=jax.nn.sigmoid)

# Each model returns its potential, and its parameters as posteriordb names them.


def garch(lib, x, y, first):
    mu, alpha0, alpha1, share = x[0], lib.exp(x[1]), lib.sigmoid(x[2]), lib.sigmoid(x[3])
    beta1 = (1 - alpha1) * share
    variance = lib.scan(lambda v, y: (alpha0 + alpha1 * (y - mu) ** 2 + beta1 * v, v), first**2, y)[1]
    jacobian = x[1] + lib.log(alpha1 * (1 - alpha1) * beta1 * (1 - share))
    potential = 0.5 * ((y - mu) ** 2 / variance + lib.log(variance)).sum() - jacobian
    return potential, {"mu": mu, "alpha0": alpha0, "alpha1": alpha1, "beta1": beta1}


def hidden_markov(lib, x, y):
    stay = lib.sigmoid(x[:2])
    theta = lib.stack([lib.stack([stay[0], 1 - stay[0]]), lib.stack([1 - stay[1], stay[1]])])
    mu = lib.stack([lib.exp(x[2]), lib.exp(x[2]) + lib.exp(x[3])])
    logs, emitted = lib.log(theta), -0.5 * (y[:, None] - mu) ** 2
    last = lib.scan(lambda g, e: (lib.logsumexp(g[:, None] + logs, 0) + e, None), emitted[0], emitted[1:])[0]
    prior = 0.5 * ((mu[0] - 3) ** 2 + (mu[1] - 10) ** 2) - x[2] - x[3] - logs.sum()
    return prior - lib.logsumexp(last, 0), {"theta1": theta[0], "theta2": theta[1], "mu": mu}


def kalman(lib, x, y):
    noise, drift = lib.exp(2 * x[0]), lib.exp(2 * x[1])

    def step(state, y):
        mean, total = state[0], state[1] + noise
        gain = state[1] / total
        return (mean + gain * (y - mean), gain * noise + drift), ((y - mean) ** 2, total)

    squares, totals = lib.scan(step, (0 * noise, 25 + 0 * noise), y)[1]
    return 0.5 * (squares / totals + lib.log(totals)).sum() + 0.5 * (x**2).sum(), {"x": x}


def lotka_volterra(lib, x, times, counts):
    theta, start, sigma = lib.exp(x[:4]), lib.exp(x[4:6]), lib.exp(x[6:])

    def growth(t, z):
        return lib.stack([theta[0] - theta[1] * z[1], theta[3] * z[0] - theta[2]]) * z

    errors = (lib.log(lib.odeint(growth, start, times, ODE_STEPS)) - lib.log(counts)) / sigma
    priors = (theta[::2] - 1) / 0.5, (theta[1::2] - 0.05) / 0.05, x[4:6] - np.log(10), x[6:] + 1
    potential = 0.5 * sum((z**2).sum() for z in (errors, *priors)) + len(times) * x[6:].sum() - x[:4].sum()
    return potential, {"theta": theta, "z_init": start, "sigma": sigma}


def walk(length):
    rng = np.random.default_rng(0)
    return 0.5 * rng.normal(size=length).cumsum() + rng.normal(size=length)


def exact_kalman_draws(y):
    """From a fine grid, on which the likelihood is that of the whole Gaussian vector."""
    values, vectors = np.linalg.eigh(np.minimum.outer(*[np.arange(len(y))] * 2))
    own, ones = vectors.T @ y, vectors.sum(axis=0)
    grid = np.stack(np.meshgrid(np.linspace(-0.5, 0.5, 150), np.linspace(-1.6, 0.2, 150)), -1).reshape(-1, 2)
    precisions = 1 / (np.exp(2 * grid[:, :1]) + np.exp(2 * grid[:, 1:]) * values)
    level = 1 / 25 + precisions @ ones**2
    logs = (
        np.log(precisions).sum(axis=1)
        - np.log(level)
        - precisions @ own**2
        + (precisions @ (own * ones)) ** 2 / level
    )
    weights = np.exp((logs - logs.max() - (grid**2).sum(axis=1)) / 2)
    return {"x": np.random.default_rng(0).choice(grid, (4, 5000), p=weights / weights.sum())}


def problems(database):
    """By name: the model, its data, a start, and its name in posteriordb."""
    names = "garch-garch11", "hmm_example-hmm_example", "hudson_lynx_hare-lotka_volterra"
    returns, states, pelts = map(database.data, names)
    start = np.log([1, 0.05, 1, 0.05, 30, 4, 0.4, 0.4])
    return {
        "GARCH": (garch, (returns["y"], returns["sigma1"]), np.zeros(4), names[0]),
        "hidden Markov": (hidden_markov, (states["y"],), np.array([0, 0, 1, 2.0]), names[1]),
        "Kalman filter": (kalman, (walk(500),), np.zeros(2), None),
        "Lotka-Volterra": (
            lotka_volterra,
            ([0, *pelts["ts"]], [pelts["y_init"], *pelts["y"]]),
            start,
            names[2],
        ),
    }


def target_of(model, data):
    return pdmp.Target(lambda x, *data: model(TORCH, x, *data)[0], data)


def gradient_seconds(target, x0):
    oracle = Oracle.bind(target, x0)
    function = oracle.exact().function
    return time_native(function.address, function.context, oracle.model.start)[0]


def jax_gradient_seconds(potential, x0):
    """Within a compiled loop, so that JAX's dispatch is left out."""
    repeat = jax.jit(
        lambda x, n: jax.lax.fori_loop(0, n, lambda _, x: x + 1e-300 * jax.grad(potential)(x), x)
    )
    return seconds_per_call(lambda calls: repeat(x0, calls).block_until_ready())


def fit(run, constrain, seeds):
    """The median over seeds of the seconds to the ESS, and the last draws."""
    costs = []
    for seed in range(1, seeds + 1):
        start = time.process_time()
        x, sampling = run(seed)
        seconds = time.process_time() - start
        costs.append(seconds * (1 - sampling + sampling * ESS / diagnostics.worst({"x": x}).ess))
    return np.median(costs), {name: np.asarray(values) for name, values in constrain(x).items()}


def compare(clone, seeds, model, data, x0, name):
    data = tuple(np.array(values, float) for values in data)
    target = target_of(model, data)

    def potential(x):
        return model(JAX, x, *map(jnp.asarray, data))[0]

    def ours(seed):
        return pdmp.sample(target, x0, seed=seed, cores=1).draws["x"], 0.0

    @jax.jit
    def chain(key):
        """Warm-up and then as many draws, in one function, so that it is compiled only once."""
        kernel = numpyro.infer.NUTS(potential_fn=potential)

        def step(state, _):
            state = kernel.sample(state, (), {})
            return state, (state.z, state.num_steps)

        first = kernel.init(key, NUTS_ITERATIONS, x0 + 0.1 * jax.random.normal(key, x0.shape))
        return jax.lax.scan(step, first, length=2 * NUTS_ITERATIONS)[1]

    def theirs(seed):
        x, steps = map(np.array, zip(*map(chain, jax.random.split(jax.random.key(seed), 4))))
        return x[:, NUTS_ITERATIONS:], steps[:, NUTS_ITERATIONS:].sum() / steps.sum()

    constrain = jax.vmap(jax.vmap(lambda x: model(JAX, x, *map(jnp.asarray, data))[1]))
    ours(0)  # to compile
    chain = chain.lower(jax.random.key(0)).compile()
    (mine, draws), (other, _) = fit(ours, constrain, seeds), fit(theirs, constrain, seeds)
    stan = name and pdmp.gallery.posteriordb(clone, name)
    return {
        "our gradient, µs": 1e6 * gradient_seconds(target, x0),
        "JAX": 1e6 * jax_gradient_seconds(potential, x0),
        "Stan": 1e6 * gradient_seconds(stan.target, None) if stan else None,
        "our fit, s": mine,
        "NumPyro": other,
        "gap": worst_gap(draws, stan.reference if stan else exact_kalman_draws(*data)),
    }


def set_up(length):
    """All that `sample` does before its first event, with a new length and so new native code."""
    start = time.perf_counter()
    target = target_of(kalman, (walk(length),))
    oracle = Oracle.bind(target, np.zeros(2))
    program = oracle.exact_program()
    seconds = time.perf_counter() - start
    return {
        "set-up, s": seconds,
        "gradient, ns a step": 1e9 * gradient_seconds(target, np.zeros(2)) / length,
        "memory, bytes a step": program.instance()._workspace.nbytes / length,
    }


def show(rows, corner):
    columns = {key: [row[key] for row in rows.values()] for key in next(iter(rows.values()))}
    print(pdmp.Table(rows, columns, corner=corner).to_markdown(), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clone")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", default="", help="a part of the name of the models to compare")
    options = parser.parse_args()
    pin_to_one_core()
    numpyro.enable_x64()
    warnings.simplefilter("always", pdmp.PDMPWarning)
    set_up(50)  # the first trace in a process imports more of torch
    show({f"{length:,}": set_up(length) for length in LENGTHS}, "steps")
    rows = {}
    for title, problem in problems(Database(options.clone)).items():
        if options.only in title:
            rows[title] = compare(options.clone, options.seeds, *problem)
            print(title, rows[title], flush=True)
    show(rows, "model")
    print(hardware())


if __name__ == "__main__":
    main()
