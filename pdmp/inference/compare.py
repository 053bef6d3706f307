"""Several samplers on several targets, at an equal budget of gradients or over a sweep of dimensions."""

import itertools
import warnings
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any, NamedTuple

import attrs
import numpy as np

from pdmp import gallery
from pdmp._utils.arguments import as_count, resolve_seed
from pdmp.compiler.fallback import require_engine
from pdmp.errors import ConvergenceWarning, FallbackWarning, InputError, PDMPWarning, warn
from pdmp.inference.agreement import Profile, find_flaws
from pdmp.inference.comparison import Comparison
from pdmp.inference.measurement import Measurement, Task
from pdmp.inference.parallel.executor import require_executor
from pdmp.inference.whitening import with_whitening
from pdmp.samplers.base import Sampler, as_sampler
from pdmp.simulator import PDMPSimulator
from pdmp.targets.target import as_target

#: A problem or a `(target, x0)`, or in a sweep a function of the dimension that gives one.
Entry = gallery.Problem | tuple[object, object] | Callable[[int], gallery.Problem | tuple[object, object]]

_PAPER = (gallery.iso_g2, gallery.cor_g2, gallery.dsc_g2, gallery.bimod_g2, gallery.lt2, gallery.ht2)
_IN_FLIGHT = 8  # runs handed to an executor at a time
_FALSE_ALARMS = 0.001  # the chance that a comparison of right samplers flags any


class _Case(NamedTuple):
    """A target at one dimension. The start is apart from the problem, since it may be a dict."""

    name: str
    dimension: int | None
    problem: gallery.Problem
    x0: object


def compare(
    samplers: Iterable[Sampler | PDMPSimulator] | Mapping[str, Sampler | PDMPSimulator],
    targets: Iterable[Entry] | Mapping[str, Entry] | None = None,
    *,
    dimensions: Iterable[int] | None = None,
    gradients: int = 100_000,
    repeats: int = 5,
    whiten: bool | None = None,
    seed: int | None = None,
    engine: str = "auto",
    executor: Executor | None = None,
) -> Comparison:
    """Run each sampler on each target, as one chain of `pdmp.sample`, and measure its efficiency.

    A run that fails is shown in the table, and the rest go on. A sampler is flagged if its mean or spread is
    clearly off a problem's known moments, its reference draws, or else most of the other samplers. That is no
    proof of the rest: check a new sampler with `pdmp.testing.assert_correct` first.

    Parameters
    ----------
    samplers
        Configurations or simulators, as a list or as a dict by name.
    targets
        Problems from `pdmp.gallery`, or a dict of problems or of `(target, x0)` by name. By default the six
        two-dimensional targets of Corbella, Spencer and Roberts (2022). A sweep takes functions of the
        dimension that return either kind, and by default `pdmp.gallery.gaussian`.
    dimensions
        Two or more, for a sweep, which fits the power of the dimension at which each sampler's cost grows.
        Its ESS is that of the slowest coordinate or of the radius, as chosen by the other half of the run.
    gradients
        The budget of each run, after warm-up. An estimate from a subsample counts as one. A sweep raises it,
        up to a hundredfold, for a run whose ESS is below 400.
    repeats
        The number of runs of each pair.
    whiten
        By default a configuration learns its coordinates in warm-up, and a bare simulator does not. True lets
        a bare simulator learn them too, as `pdmp.Preconditioned` does. False keeps every sampler in the
        target's own coordinates, where its other settings are still tuned.
    seed
        Fixes all but the timings.
    engine, executor
        As for `pdmp.sample`. An executor gets up to eight runs at a time. If they share cores, the time on
        the clock grows, but the CPU time counts only a run's own work.

    Returns
    -------
    Comparison
        After Ctrl-C, the runs that had finished.
    """
    if not (whiten is None or isinstance(whiten, bool)):
        raise InputError(f"whiten= takes True, False or None; got {whiten!r}.")
    named = {name: with_whitening(sampler, whiten) for name, sampler in _named_samplers(samplers).items()}
    cases = _fixed_cases(targets) if dimensions is None else _swept_cases(targets, dimensions)
    seed = resolve_seed(seed)
    gradients = as_count("gradients", gradients, 1)
    repeats = as_count("repeats", repeats, 1)
    require_engine(engine)
    require_executor(executor)

    seeds = np.random.default_rng(seed).integers(2**63, size=repeats).tolist()
    tasks = []
    for case, (name, sampler), own_seed in itertools.product(cases, named.items(), seeds):
        blank = Measurement(case.name, name, own_seed, dimension=case.dimension)
        tasks.append(Task(blank, case.problem, case.x0, sampler, gradients, engine, executor))
    measured = _measure_all(tasks, is_parallel=executor is not None)
    risk = _FALSE_ALARMS / (len(cases) * len(named))
    runs = [run for case in cases for run in _judged(case, measured, risk)]
    slow = sorted({f"{run.target}: {run.sampler}" for run in runs if run.engine == "python"})
    if engine == "auto" and slow:
        warn(
            f"{', '.join(slow)} ran on the python engine, so ESS per second is not comparable. "
            'Pass engine="compiled" to see why.',
            FallbackWarning,
        )
    return Comparison(runs=tuple(runs), gradients=gradients, seed=seed)


def _measure_all(tasks: list[Task], is_parallel: bool) -> list[tuple[Measurement, Profile | None]]:
    measured: list[tuple[Measurement, Profile | None]] = []
    threads = ThreadPoolExecutor(_IN_FLIGHT)
    run_all = threads.map if is_parallel else map
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PDMPWarning)  # the table's notes stand in for them
        try:
            measured.extend(run_all(Task.measure, tasks))
        except KeyboardInterrupt:
            pass
        finally:
            threads.shutdown(cancel_futures=True)
    if len(measured) < len(tasks):
        warn(
            f"Interrupted after {len(measured)} of {len(tasks)} runs. The comparison has only the runs that "
            "finished.",
            ConvergenceWarning,
        )
    return measured


def _judged(
    case: _Case, measured: list[tuple[Measurement, Profile | None]], risk: float
) -> list[Measurement]:
    """The runs of one case, with their flaws."""
    own = [
        (run, found) for run, found in measured if (run.target, run.dimension) == (case.name, case.dimension)
    ]
    # The repeats that did mix would be a biased sample, as those that never met a long tail are.
    unmixed = {run.sampler for run, found in own if not (found or run.error)}
    profiles: dict[str, list[Profile]] = {}
    for run, found in own:
        if found and run.sampler not in unmixed:
            profiles.setdefault(run.sampler, []).append(found)
    flaws = find_flaws(case.problem, profiles, risk)
    return [attrs.evolve(run, flaw=flaws.get(run.sampler, "")) for run, _ in own]


def _named_samplers(samplers: object) -> dict[str, Sampler]:
    if isinstance(samplers, Mapping):
        named = {str(name): as_sampler(sampler) for name, sampler in samplers.items()}
    else:
        listed = [as_sampler(sampler) for sampler in _listed(samplers)]
        named = dict(zip(_distinct([sampler.name() for sampler in listed]), listed))
    if not named:
        raise InputError(
            "There is nothing to compare. Give samplers such as [pdmp.ZigZag(), pdmp.Boomerang()]."
        )
    return named


def _fixed_cases(targets: object) -> list[_Case]:
    if isinstance(targets, Mapping):
        names = [str(name) for name in targets]
        entries = list(targets.values())
    else:
        entries = [make() for make in _PAPER] if targets is None else _listed(targets)
        names = _distinct([entry.name for entry in entries if isinstance(entry, gallery.Problem)])
    if not (entries and len(names) == len(entries) and all(map(_is_problem, entries))):
        raise InputError(
            "targets= takes problems such as [pdmp.gallery.dugongs()], or a dict such as "
            f'{{"mine": (potential, x0)}}; got {targets!r}. Functions of the dimension need dimensions=.'
        )
    return [_case(name, None, entry) for name, entry in zip(names, entries)]


def _swept_cases(targets: object, dimensions: object) -> list[_Case]:
    sizes = sorted({as_count("Each of dimensions", size, 1) for size in _listed(dimensions)})
    if len(sizes) < 2:
        raise InputError(f"dimensions= takes two or more, such as [4, 16, 64]; got {dimensions!r}.")
    if isinstance(targets, Mapping):
        makers = {str(name): make for name, make in targets.items()}
    else:
        listed = [gallery.gaussian] if targets is None else _listed(targets)
        makers = dict(zip(_distinct([_function_name(make) for make in listed]), listed))
    rule = (
        "With dimensions=, targets= takes functions of the dimension, such as [pdmp.gallery.gaussian], which "
        "return a Problem or a (target, x0)"
    )
    if not (makers and all(map(callable, makers.values()))):
        raise InputError(f"{rule}; got {targets!r}.")
    cases = []
    for (name, make), size in itertools.product(makers.items(), sizes):
        entry = make(size)
        if not _is_problem(entry):
            raise InputError(f"{rule}; but {name}({size}) returned {entry!r}.")
        cases.append(_case(name, size, entry))
    return cases


def _function_name(function: object) -> str:
    name = getattr(getattr(function, "func", function), "__name__", "")  # a partial has its function's
    return name if name.isidentifier() else "target"


def _is_problem(entry: object) -> bool:
    return isinstance(entry, gallery.Problem) or (isinstance(entry, tuple | list) and len(entry) == 2)


def _case(name: str, dimension: int | None, entry: Any) -> _Case:
    if isinstance(entry, gallery.Problem):
        return _Case(name, dimension, attrs.evolve(entry, target=as_target(entry.target)), entry.x0)
    target, x0 = entry
    return _Case(name, dimension, gallery.Problem(name, as_target(target), None), x0)


def _listed(values: object) -> list[Any]:
    return list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]


def _distinct(names: list[str]) -> list[str]:
    """Number the names that occur more than once."""
    return [
        name if names.count(name) == 1 else f"{name} {names[: i + 1].count(name)}"
        for i, name in enumerate(names)
    ]
