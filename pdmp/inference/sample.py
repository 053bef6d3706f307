"""The practitioner's one call."""

import contextlib
import os
from collections.abc import Sequence
from concurrent.futures import Executor

from pdmp._utils.arguments import as_count, resolve_seed
from pdmp.density.oracle import Oracle
from pdmp.inference.chains import Chains
from pdmp.inference.continuation import Continuation
from pdmp.inference.job import Job
from pdmp.inference.labels import read_labels
from pdmp.inference.parallel.executor import Workers, require_executor
from pdmp.inference.parallel.thread_limits import single_threaded
from pdmp.inference.progress import ProgressBar
from pdmp.inference.result import Result
from pdmp.inference.starts import list_starts, read_starts
from pdmp.samplers.base import Sampler, as_sampler
from pdmp.samplers.default import DefaultSampler
from pdmp.simulator import PDMPSimulator
from pdmp.stop import Stop, require_stop, require_warmup_limit
from pdmp.storage.checkpoint import Checkpoint
from pdmp.targets.target import as_target


def sample(
    target: object,
    x0: object = None,
    *,
    sampler: Sampler | PDMPSimulator | None = None,
    stop: Stop | None = None,
    chains: int = 4,
    draws: int | None = None,
    seed: int | None = None,
    engine: str = "auto",
    progress: bool | None = None,
    keep_skeleton: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    starts: Sequence[object] | None = None,
    resume: Result | str | os.PathLike[str] | None = None,
    warmup: Stop | None = None,
    cores: int | None = None,
) -> Result:
    """Draw from a target: warm up, run chains until they have enough effective samples, and check them.

    Parameters
    ----------
    target
        A `Target`, or a torch function that gives the potential U(x) = -log density + constant.
    x0
        A vector, or a dict of named parameters, on the constrained scale. Chains start at random near it.
        A model in Stan, PyMC, NumPyro or Pyro needs none.
        The labels of a pandas Series or DataFrame among them are kept.
    sampler
        A configuration or a `PDMPSimulator`. By default warm-up chooses one, which `result.sampler` names.
    stop
        When to end. By default, once every bulk and tail ESS reaches 1,000 and every R-hat is below 1.01.
        A rule with only an ESS is capped at 10 million gradients a chain for each 1,000 of it (300,000 on
        the python engine), and warns if the cap comes first.
    chains
        How many. They run on threads, and the draws do not depend on the number of cores.
    draws
        How many each chain returns. By default, enough to keep most of the ESS, up to 64 MB a chain.
    seed
        Fixes the result. The result records the one that was used.
    engine
        "compiled", "python", or "auto", which compiles what it can and warns if it cannot.
    progress
        Whether to show a progress bar. By default, in terminals and notebooks.
    keep_skeleton
        Whether to keep each chain's path in `result.skeletons`. Memory then grows with the events.
    checkpoint
        A file in which the run saves itself. The same call resumes it, and a larger `stop` extends it.
    executor
        Runs the chains elsewhere: a process pool, or Dask's `client.get_executor()`. The draws are the same.
    starts
        A start for each chain, shaped like `x0` and used as given. The first serves as `x0` if there is none.
    resume
        An earlier result of the same call, or the path of its file, to lengthen with no new warm-up. `stop`
        counts from the start of that run, and the new result has the whole of it.
    warmup
        Limits on the seconds, gradients or events of each chain's warm-up, which warns if they cut it short.
        A fit of the coordinates, or a bound's pilot run, may go a little past them.
    cores
        How many chains run at once. By default, as many as the machine or the executor takes.

    Returns
    -------
    Result
        After Ctrl-C, the draws so far, with `complete` False. An error in mid-run has them as `result`.
    """
    chains = as_count("chains", chains, 1)
    if draws is not None:
        draws = as_count("draws", draws, 1)
    cores = None if cores is None else as_count("cores", cores, 1)
    require_executor(executor)
    file = None if checkpoint is None else Checkpoint(checkpoint)
    continuation = Continuation(resume)
    target = as_target(target)
    sampler = DefaultSampler() if sampler is None else as_sampler(sampler)
    stop = None if stop is None else require_stop(stop)
    if seed is None:
        seed = file.seed if file and file.existed else continuation.seed
    seed = resolve_seed(seed)
    if starts is not None:
        starts = list_starts(starts, chains)
        x0 = starts[0] if x0 is None else x0
    with single_threaded(), contextlib.ExitStack() as stack:
        workers = None if executor is None else Workers(executor, target.args)
        bar = stack.enter_context(ProgressBar(progress).showing())  # its thread must start after any fork
        oracle = Oracle.bind(target, x0, engine, confined=sampler.build().traits.confines)
        job = Job(
            oracle=oracle,
            starts=None if starts is None else read_starts(oracle.model, starts, target.x0 or {}),
            labels=read_labels(x0) | oracle.model.axes(),
            sampler=sampler,
            given_stop=stop,
            warmup_limit=require_warmup_limit(warmup),
            chains=chains,
            draws=draws,
            seed=seed,
            keep_skeleton=bool(keep_skeleton),
        )
        return Chains(job, continuation, file, workers, bar, cores).drive()
