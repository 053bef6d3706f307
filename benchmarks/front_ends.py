"""What a gradient from Stan, PyMC or NumPyro costs in the loop, beside the library's own call.

python -m benchmarks.front_ends

It measures whichever of the three are installed, on a hierarchical regression of several sizes.
"""

import importlib.util

import numba
import numpy as np

import pdmp
from benchmarks.common import hardware, pin_to_one_core
from benchmarks.gradients import seconds_per_call, time_native
from pdmp.density.oracle import Oracle

SIZES = ((2, 10), (85, 1000), (1000, 20_000))  # groups and rows
STAN = """
data { int J; int N; array[N] int group; vector[N] x; vector[N] y; }
parameters { vector[J] a; real b; real<lower=0> tau; real<lower=0> sigma; }
model {
  a ~ normal(0, tau); b ~ normal(0, 1); tau ~ normal(0, 1); sigma ~ normal(0, 1);
  y ~ normal(a[group] + b * x, sigma);
}
"""


def stan(groups, group, x, y):
    """Each of these returns a target, and a function that makes a number of the library's own calls."""
    data = {"J": groups, "N": len(y), "group": group + 1, "x": x, "y": y}
    target = pdmp.Target.from_stan(code=STAN, data=data)
    model = target.bind().layout.model
    function = model._library["bs_log_density_gradient"]
    function.restype = model._library.bs_log_density_gradient.restype
    function.argtypes = [*model._library.bs_log_density_gradient.argtypes[:-1], function.restype]
    handle = model._model

    @numba.njit
    def repeat(z, out, calls):
        for _ in range(calls):
            function(handle, True, True, z.ctypes.data, out[-1:].ctypes.data, out.ctypes.data, 0)

    return target, lambda z, calls: repeat(z, np.zeros(len(z) + 1), calls)


def pymc(groups, group, x, y):
    import pymc as pm

    with pm.Model() as model:
        a = pm.Normal("a", 0.0, pm.HalfNormal("tau"), shape=groups)
        pm.Normal("y", a[group] + pm.Normal("b") * x, pm.HalfNormal("sigma"), observed=y)
    jitted = model.logp_dlogp_function(ravel_inputs=True, mode="NUMBA")._pytensor_function.vm.jit_fn

    @numba.njit
    def repeat(z, calls):
        for _ in range(calls):
            z[0] += 1e-300 * jitted(z)[1][0]

    return pdmp.Target.from_pymc(model), repeat


def numpyro(groups, group, x, y):
    import jax
    import numpyro.distributions as dist
    from numpyro import sample

    def model():
        a = sample("a", dist.Normal(0.0, sample("tau", dist.HalfNormal())).expand([groups]))
        mean = a[group] + sample("b", dist.Normal()) * x
        sample("y", dist.Normal(mean, sample("sigma", dist.HalfNormal())), obs=y)

    target = pdmp.Target.from_numpyro(model)
    gradient = jax.grad(target.bind().layout.program.potential)

    @jax.jit
    def repeat(z, calls):  # as NumPyro's own sampler calls it, in a loop that JAX has compiled
        return jax.lax.fori_loop(0, calls, lambda _, z: z + 1e-300 * gradient(z), z)

    def own(z, calls):
        with jax.enable_x64(True):
            repeat(z, calls).block_until_ready()

    return target, own


def measure(build, groups, rows):
    rng = np.random.default_rng(0)
    target, own = build(groups, rng.integers(groups, size=rows), *rng.normal(size=(2, rows)))
    oracle = Oracle.bind(target, None)
    function = oracle.exact().function
    z = 0.1 * rng.normal(size=oracle.model.dimension)
    pairs = [
        (seconds_per_call(lambda calls: own(z, calls)), time_native(function.address, function.context, z)[0])
        for _ in range(3)
    ]
    theirs, ours = 1e6 * np.min(pairs, axis=0)
    return {"rows": rows, "own call, µs": theirs, "in pdmp, µs": ours, "ratio": ours / theirs}


def main() -> None:
    pin_to_one_core()
    builds = {"stanli": stan, "pymc": pymc, "numpyro": numpyro}
    cases = [(name, size) for name in builds if importlib.util.find_spec(name) for size in SIZES]
    rows = [measure(builds[name], *size) for name, size in cases]
    columns = {key: [row[key] for row in rows] for key in rows[0]}
    print(pdmp.Table([name for name, _ in cases], columns, corner="library").to_markdown())
    print(hardware())


if __name__ == "__main__":
    main()
