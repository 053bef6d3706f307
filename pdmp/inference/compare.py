"""Several samplers on several targets, at an equal budget of gradients."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, NamedTuple

import attrs
import numpy as np

from pdmp import gallery
from pdmp._utils.arguments import as_count, require_count, resolve_seed
from pdmp._utils.arrays import Floats
from pdmp._utils.pickling import fills_new_fields
from pdmp.compiler.fallback import require_engine
from pdmp.diagnostics import worst
from pdmp.engine.driver import violation_notices
from pdmp.errors import (
    ConvergenceWarning,
    FallbackWarning,
    InputError,
    PDMPError,
    PDMPWarning,
    warn,
)
from pdmp.inference.comparison_plot import plot_comparison
from pdmp.inference.parallel.executor import require_executor
from pdmp.inference.result import Result, sampled_draws
from pdmp.inference.sample import sample
from pdmp.samplers.base import Sampler, as_sampler
from pdmp.simulator import PDMPSimulator
from pdmp.stats import Stats
from pdmp.stop import Stop
from pdmp.table import Table
from pdmp.targets.target import Target, as_target

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PAPER = (gallery.iso_g2, gallery.cor_g2, gallery.dsc_g2, gallery.bimod_g2, gallery.lt2, gallery.ht2)
_IN_FLIGHT = 8  # runs handed to an executor at a time
_MEASURES = {"ess_per_gradient": "ESS per gradient", "ess_per_second": "ESS per second"}
_FEWEST_EFFECTIVE = 100  # below this, an ESS is itself unreliable
_LEAST_SECONDS = 1e-9  # keeps a run that took no time from dividing by zero
_LONGEST_CAUSE = 90  # characters of an error's message, so that its note fits in a table


class _Task(NamedTuple):
    """One run to make, by the names of its target and sampler."""

    target: str
    sampler: str
    seed: int


@fills_new_fields
@attrs.frozen
class Measurement:
    """One run. `ess` is the smallest bulk or tail ESS; NaN if there is an `error`."""

    target: str
    sampler: str
    seed: int
    ess: float = np.nan
    stats: Stats = attrs.Factory(Stats)
    warmup_stats: Stats = attrs.Factory(Stats)
    engine: str = ""
    error: PDMPError | None = None
    preconditioner: str = ""

    @property
    def ess_per_gradient(self) -> float:
        return self.ess / max(self.stats.gradient_evaluations, 1)

    @property
    def ess_per_second(self) -> float:
        return self.ess / max(self.stats.seconds, _LEAST_SECONDS)


@attrs.frozen(repr=False)
class Comparison:
    """What `pdmp.compare` measured. Print it for its table.

    Attributes
    ----------
    runs
        For each run: its `target`, `sampler`, `seed`, `ess`, `stats`, `warmup_stats`, `engine` and `error`.
    gradients
        The budget of each run.
    seed
        The seed that repeats all but the timings.
    """

    runs: tuple[Measurement, ...]
    gradients: int
    seed: int

    @property
    def table(self) -> Table:
        """A row, labelled "target: sampler", for each pair.

        ``ess_per_gradient`` and ``ess_per_second`` leave out warm-up and compilation. They are medians over
        the repeats that finished, as is ``warmup_gradients``; each ``sd`` is over those repeats too.
        ``violations`` and ``failures`` are totals, and ``note`` gives a failure's cause or a reason to doubt.
        """
        groups = self._groups()
        rows = [_row(runs) for runs in groups.values()]
        columns = {name: np.array([row[name] for row in rows]) for name in (rows[0] if rows else ())}
        formats = dict.fromkeys(("ess_per_second", "sd_per_second", "warmup_gradients"), ",.0f")
        return Table([f"{target}: {sampler}" for target, sampler in groups], columns, formats=formats)

    def __str__(self) -> str:
        return str(self.table)

    def __repr__(self) -> str:
        return repr(self.table)

    def _repr_html_(self) -> str:
        return self.table._repr_html_()

    def plot(self, axes: "Sequence[Axes] | None" = None) -> np.ndarray:
        """Draw ESS per gradient and per second, as the median and range of the repeats. Return both Axes.

        Parameters
        ----------
        axes
            The two Axes to draw on; by default those of a new figure.
        """
        groups = self._groups()
        panels = {
            title: {pair: _values(runs, measure) for pair, runs in groups.items()}
            for measure, title in _MEASURES.items()
        }
        return plot_comparison(panels, axes)

    def _groups(self) -> dict[tuple[str, str], list[Measurement]]:
        groups: dict[tuple[str, str], list[Measurement]] = {}
        for run in self.runs:
            groups.setdefault((run.target, run.sampler), []).append(run)
        return groups


def compare(
    samplers: Iterable[Sampler | PDMPSimulator] | Mapping[str, Sampler | PDMPSimulator],
    targets: Iterable[gallery.Problem] | Mapping[str, gallery.Problem | tuple[object, object]] | None = None,
    *,
    gradients: int = 100_000,
    repeats: int = 5,
    seed: int | None = None,
    engine: str = "auto",
    executor: Executor | None = None,
) -> Comparison:
    """Run each sampler on each target, as one chain of `pdmp.sample`, and measure its efficiency.

    A run that fails is shown in the table, and the rest go on. Efficiency says nothing of bias: check a new
    sampler with `pdmp.testing.assert_invariant` first.

    Parameters
    ----------
    samplers
        Configurations or simulators, as a list or as a dict by name. A bare simulator gets no preconditioner,
        and the table says so; `pdmp.Preconditioned(simulator)` gives it one.
    targets
        Problems from `pdmp.gallery`, or a dict of `(target, x0)` by name. By default the six two-dimensional
        targets of Corbella, Spencer and Roberts (2022).
    gradients
        The budget of each run, after warm-up. An estimate from a subsample counts as one.
    repeats
        The number of runs of each pair.
    seed
        Fixes all but the timings.
    engine, executor
        As for `pdmp.sample`. An executor gets up to eight runs at a time, so keep its workers to one a core.

    Returns
    -------
    Comparison
        After Ctrl-C, the runs that had finished.
    """
    named = _named_samplers(samplers)
    problems = _named_targets(targets)
    seed = resolve_seed(seed)
    stop = Stop(gradients=gradients)
    require_count("gradients", stop.gradients, 1)
    repeats = as_count("repeats", repeats, 1)
    require_engine(engine)
    require_executor(executor)

    def measure(task: _Task) -> Measurement:
        target, x0 = problems[task.target]
        try:
            result = sample(
                target,
                x0,
                sampler=named[task.sampler],
                seed=task.seed,
                stop=stop,
                chains=1,
                engine=engine,
                progress=False,
                executor=executor,
            )
        except PDMPError as error:
            error.result = None  # many partial results would fill the memory
            return Measurement(target=task.target, sampler=task.sampler, seed=task.seed, error=error)
        return _measurement(task, result)

    seeds = np.random.default_rng(seed).integers(2**63, size=repeats).tolist()
    tasks = [
        _Task(target, sampler, own_seed) for target in problems for sampler in named for own_seed in seeds
    ]
    runs: list[Measurement] = []
    threads = ThreadPoolExecutor(_IN_FLIGHT)
    run_all = map if executor is None else threads.map
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PDMPWarning)  # the table's notes stand in for them
        try:
            runs.extend(run_all(measure, tasks))
        except KeyboardInterrupt:
            pass
        finally:
            threads.shutdown(cancel_futures=True)
    if len(runs) < len(tasks):
        warn(
            f"Interrupted after {len(runs)} of {len(tasks)} runs. The comparison has only the runs that "
            "finished.",
            ConvergenceWarning,
        )
    slow = sorted({f"{run.target}: {run.sampler}" for run in runs if run.engine == "python"})
    if engine == "auto" and slow:
        warn(
            f"{', '.join(slow)} ran on the python engine, so ESS per second is not comparable. "
            'Pass engine="compiled" to see why.',
            FallbackWarning,
        )
    return Comparison(runs=tuple(runs), gradients=int(gradients), seed=seed)


def _measurement(task: _Task, result: Result) -> Measurement:
    if not result.complete:
        raise KeyboardInterrupt  # `sample` caught it
    return Measurement(
        target=task.target,
        sampler=task.sampler,
        seed=task.seed,
        ess=worst(sampled_draws(result)).ess,
        stats=result.stats,
        warmup_stats=result.warmup_stats,
        engine=result.engine,
        preconditioner=result.adaptation[0]["preconditioner"],
    )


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


def _named_targets(targets: object) -> dict[str, tuple[Target, object]]:
    if isinstance(targets, Mapping):
        names = [str(name) for name in targets]
        entries = list(targets.values())
    else:
        entries = [make() for make in _PAPER] if targets is None else _listed(targets)
        names = _distinct([entry.name for entry in entries if isinstance(entry, gallery.Problem)])
    pairs = [(entry.target, entry.x0) if isinstance(entry, gallery.Problem) else entry for entry in entries]
    all_named = len(names) == len(pairs)
    all_paired = all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs)
    if not (pairs and all_named and all_paired):
        raise InputError(
            "targets= takes problems such as [pdmp.gallery.dugongs()], or a dict such as "
            f'{{"mine": (potential, x0)}}; got {targets!r}.'
        )
    return {name: (as_target(target), x0) for name, (target, x0) in zip(names, pairs)}


def _listed(values: object) -> list[Any]:
    return list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]


def _distinct(names: list[str]) -> list[str]:
    """Number the names that occur more than once."""
    return [
        name if names.count(name) == 1 else f"{name} {names[: i + 1].count(name)}"
        for i, name in enumerate(names)
    ]


def _values(runs: list[Measurement], measure: str) -> Floats:
    return np.array([getattr(run, measure) for run in runs if run.error is None])


def _row(runs: list[Measurement]) -> dict[str, float | np.floating | str]:
    finished = [run for run in runs if run.error is None]
    errors = [run.error for run in runs if run.error]
    stats = sum((run.stats for run in finished), Stats())
    row: dict[str, float | np.floating | str] = {}
    for measure in _MEASURES:
        values = _values(runs, measure)
        row[measure] = np.median(values) if finished else np.nan
        row[measure.replace("ess", "sd")] = values.std(ddof=1) if len(finished) > 1 else np.nan
    warmups = [run.warmup_stats.gradient_evaluations for run in finished]
    row["warmup_gradients"] = np.median(warmups) if finished else np.nan
    row["violations"] = stats.bound_violations
    row["failures"] = len(errors)
    row["note"] = "; ".join(_notes(finished, errors, stats))
    return row


def _notes(finished: list[Measurement], errors: list[PDMPError], stats: Stats) -> Iterator[str]:
    """The cause of the first failure, and each reason to doubt the runs that finished."""
    if errors:
        first_sentence = str(errors[0]).partition(". ")[0]
        yield f"{type(errors[0]).__name__}: {first_sentence[:_LONGEST_CAUSE]}"
    if violation_notices(stats):
        yield "bound often violated"
    if any(run.ess < _FEWEST_EFFECTIVE for run in finished):
        yield "ESS too low to trust"
    if any(run.preconditioner == "none" for run in finished):
        yield "no preconditioner"
    if any(run.engine == "python" for run in finished):
        yield "python engine"
