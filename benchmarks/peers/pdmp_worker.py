"""Our side of the benchmark: `pdmp.sample`, called as a user would call it."""

import contextlib
import functools
import signal
import warnings
from unittest import mock

import numpy as np
import torch

import pdmp
from benchmarks.hierarchical import models
from benchmarks.peers.problems import problem
from benchmarks.peers.workers import Clock, WarmupTooLong, serve
from benchmarks.walls import targets as walls
from pdmp.compiler.fallback import Compiler
from pdmp.compiler.graph.from_torch.function import TorchFunction
from pdmp.storage.archive import library_versions

# The alarm that ends an overlong warm-up must leave time to compile the event loops.
_COMPILING_SECONDS = 30.0
# The call that times warm-up samples next to nothing.
_LEAST_STOP = pdmp.Stop(events=10)


def _configuration(name):
    if name == "proved":
        return pdmp.ZigZag(bound=pdmp.ProvedBound())
    return getattr(pdmp, name)() if name else None


def sample(name, sampler, seed, stop, draws):
    """One chain of the configuration named `sampler`, or of the default."""
    result = pdmp.sample(
        problem(name).target,
        problem(name).x0,
        sampler=_configuration(sampler),
        stop=pdmp.Stop(**stop),
        chains=1,
        draws=draws,
        seed=seed,
        progress=False,
    )
    return {
        "draws": result.draws["x"][0],
        "seconds": result.stats.seconds,
        "gradients": result.stats.gradient_evaluations,
        "warmup_seconds": result.warmup_stats.seconds,
        "sampler": result.sampler,
        "engine": result.engine,
    }


@functools.cache
def _target_and_start(name, folder):
    if name in walls.TARGETS:
        return walls.TARGETS[name]()
    potential, labels = models.build(name, folder, torch, torch.as_tensor)
    return pdmp.Target(potential), np.zeros(len(labels))


@contextlib.contextmanager
def _interrupt_after(seconds):
    """Press Ctrl-C for us, after which `pdmp.sample` returns an incomplete result."""
    signal.signal(signal.SIGPROF, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def _time_warmup(call):
    """The seconds of a whole call that only warms up, less those in which it traces and compiles the model.

    `warmup_stats.seconds` would leave out the Python between the runs of the event loop.
    """
    left_out = []

    def timed(function):
        def wrapper(*args):
            clock, earlier = Clock(), len(left_out)
            try:
                return function(*args)
            finally:
                left_out[earlier:] = [clock.seconds]  # which includes any timed call inside it

        return wrapper

    with (
        mock.patch.object(TorchFunction, "trace", timed(TorchFunction.trace)),
        mock.patch.object(Compiler, "program", timed(Compiler.program)),
    ):
        clock = Clock()
        result = call(stop=_LEAST_STOP)
        seconds = clock.seconds - sum(left_out) - result.stats.seconds
    return {"warmup_seconds": seconds, "warmup_cpu_share": clock.cpu_share}


def capped(name, folder, seed, seconds, warmup_seconds, ess):
    """One chain of the default, to `ess` or for `seconds`."""
    call = functools.partial(
        pdmp.sample, *_target_and_start(name, folder), chains=1, seed=seed, progress=False
    )
    clock = Clock()
    limit = _COMPILING_SECONDS + warmup_seconds + seconds
    with _interrupt_after(limit):
        result = call(stop=pdmp.Stop(ess=ess, seconds=seconds))
    if not result.complete:
        raise WarmupTooLong(limit)
    answer = {
        "draws": np.column_stack([values[0] for values in result.draws.values()]),
        "seconds": result.stats.seconds,
        "cpu_share": clock.cpu_share,
        "gradients": result.stats.gradient_evaluations,
        "warmup_gradients": result.warmup_stats.gradient_evaluations,
        "sampler": result.sampler,
        "engine": result.engine,
    }
    # The same seed repeats the warm-up, now with every loop that it needs compiled.
    return answer | _time_warmup(call)


if __name__ == "__main__":
    # Pilot runs are short on purpose, and the judge checks the rest.
    warnings.simplefilter("ignore", pdmp.ConvergenceWarning)
    serve([sample, capped], library_versions())
