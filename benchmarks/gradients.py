"""Generated gradients against hand-written Numba ones, and against eager torch.

    python -m benchmarks.gradients [--posteriordb FOLDER]

Both native gradients are called through a pointer from one compiled loop, in which each point depends on
the last gradient, as in a sampler. The generated code also returns the potential; the hand-written does not.
"""

import argparse
import ctypes
import math
import os
import tempfile
import time

import numba
import numpy as np
import torch

from benchmarks import posteriordb_models
from benchmarks.common import hardware
from pdmp import gallery
from pdmp.compiler.graph.program import compile_function

POINTER = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)
DOUBLES = numba.types.CPointer(numba.float64)
# Every liberty that a careful author would take: all of fastmath but the flags that hide NaN and infinity.
by_hand = numba.cfunc(
    numba.void(DOUBLES, DOUBLES, DOUBLES),
    fastmath={"contract", "reassoc", "arcp", "nsz"},
    error_model="numpy",
)


def dugongs(age, length):
    rows = len(age)

    @by_hand
    def gradient(x, out, data):
        alpha, beta, precision = math.exp(x[0]), math.exp(x[1]), math.exp(-2.0 * x[3])
        gamma = 1.0 / (1.0 + math.exp(-x[2]))
        log_gamma = math.log(gamma)
        total = weighted = aged = squares = 0.0
        for i in range(rows):
            decay = math.exp(data[i] * log_gamma)
            residual = data[rows + i] - alpha + beta * decay
            total += residual
            weighted += residual * decay
            aged += residual * decay * data[i]
            squares += residual * residual
        out[0] = -precision * alpha * total - 1.0
        out[1] = precision * beta * weighted - 1.0
        out[2] = (precision * beta * aged - 7.0) * (1.0 - gamma) + 7.0 / 3.0 * gamma
        out[3] = rows - precision * squares - 1.0

    return gradient, np.concatenate([age, length])


def weibull(time, death, age, spread):
    rows = len(time)

    @by_hand
    def gradient(x, out, data):
        alpha = math.exp(x[0])
        shape = total = aged = spread = 0.0
        for i in range(rows):
            log_hazard = alpha * (data[i] - x[1] - x[2] * data[2 * rows + i] - x[3] * data[3 * rows + i])
            excess = math.exp(log_hazard) - data[rows + i]
            shape += excess * log_hazard - data[rows + i]
            total += excess
            aged += excess * data[2 * rows + i]
            spread += excess * data[3 * rows + i]
        out[0], out[1], out[2], out[3] = shape - 1.0, -alpha * total, -alpha * aged, -alpha * spread

    return gradient, np.concatenate([np.log(time), death, age, spread])


def logistic(covariates, outcome):
    rows, columns = covariates.shape

    @by_hand
    def gradient(x, out, data):
        for j in range(columns):
            out[j] = x[j] / 2.5**2
        for i in range(rows):
            logit = 0.0
            for j in range(columns):
                logit += data[i * columns + j] * x[j]
            residual = 1.0 / (1.0 + math.exp(-logit)) - data[rows * columns + i]
            for j in range(columns):
                out[j] += residual * data[i * columns + j]

    return gradient, np.concatenate([covariates.ravel(), outcome])


def banana():
    @by_hand
    def gradient(x, out, data):
        bend = x[1] - x[0] ** 2 + 1.0
        out[0], out[1] = x[0] * (1.0 - 2.0 * bend), bend
        for i in range(2, 50):
            out[i] = x[i]

    return gradient, np.zeros(1)


BY_HAND = {"dugongs": dugongs, "weibull500": weibull, "logistic25": logistic, "banana50": banana}


@numba.njit
def repeat(function, context, start, x, out, calls):
    for _ in range(calls):
        for i in range(len(x)):
            x[i] = start[i] + 1e-300 * out[i]
        function(x.ctypes.data, out.ctypes.data, context)


def seconds_per_call(run):
    """The best of seven batches, each of at least 10 ms of CPU time."""

    def timed(calls):
        before = time.process_time()
        run(calls)
        return time.process_time() - before

    calls = 1
    run(calls)
    while timed(calls) < 0.01:
        calls *= 4
    return min(timed(calls) for _ in range(7)) / calls


def time_native(address, context, point):
    """Return the seconds that a call takes, and the gradient."""
    function, x, out = POINTER(address), point.copy(), np.zeros(len(point) + 1)
    return seconds_per_call(lambda calls: repeat(function, context, point, x, out, calls)), out[:-1]


def measure(name, target, x0, data=None):
    model = target.bind(x0)
    point = model.start + 0.05 * np.random.default_rng(0).standard_normal(len(model.start))
    before = time.process_time()
    instance = compile_function(model.graph(), [point]).instance()
    compiling = time.process_time() - before
    generated, gradient = time_native(instance.address, instance.context, point)
    eager = seconds_per_call(lambda calls: [model.at(point) for _ in range(calls)])
    line = f"{name[:26]:26} {compiling:9.2f} {generated * 1e9:12,.0f} {eager / generated:15,.0f}"
    if name in BY_HAND:
        function, numbers = BY_HAND[name](**data)
        written, expected = time_native(function.address, numbers.ctypes.data, point)
        np.testing.assert_allclose(gradient, expected, rtol=1e-7)
        line += f" {written * 1e9:12,.0f} {generated / written:17.2f}"
    print(line, flush=True)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--posteriordb", metavar="FOLDER", help="also time the posteriors in this folder")
    folder = parser.parse_args().posteriordb
    torch.set_num_threads(1)
    print(hardware())
    print(f"{'':26} compile s generated ns eager/generated   by hand ns generated/by hand")
    with tempfile.TemporaryDirectory() as empty:
        os.environ["PDMP_CACHE_DIR"] = empty
        for problem in gallery.speed_problems():
            measure(problem.name, problem.target, problem.x0, problem.data)
        for name, build in posteriordb_models.SYNTHETIC.items():
            measure(name, *build()[:2])
        for name, build in posteriordb_models.POSTERIORS.items() if folder else ():
            measure(name, *build(posteriordb_models.load_data(folder, name))[:2])


if __name__ == "__main__":
    main()
