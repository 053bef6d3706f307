"""What `pdmp.compare` returns: the runs, and their tables."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import attrs
import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.engine.driver import violation_notices
from pdmp.errors import InputError
from pdmp.inference.comparison_plot import Curve, plot_comparison, plot_sweep
from pdmp.inference.measurement import Measurement
from pdmp.inference.scaling import fit_power_law
from pdmp.stats import Stats
from pdmp.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Pair = tuple[str, str]  # a target and a sampler
Row = dict[str, float | np.floating | str]

_MEASURES = {"ess_per_gradient": "ESS per gradient", "ess_per_second": "ESS per second"}
# The costs of a sweep: the prefix of their columns, the measure that each inverts, and its title.
_COSTS = (
    ("gradient", "ess_per_gradient", "Gradients per effective sample"),
    ("cpu", "ess_per_cpu_second", "CPU seconds per effective sample"),
)
_WHOLE_NUMBERS = ("ess_per_second", "sd_per_second", "ess_per_cpu_second", "warmup_gradients")
_LONGEST_CAUSE = 90  # characters of an error's message, so that its note fits in a table


@attrs.frozen(repr=False)
class Comparison:
    """What `pdmp.compare` measured. Print it for its table, and for the exponents of a sweep.

    Attributes
    ----------
    runs
        For each run: its `target`, `sampler`, `seed`, `ess`, `stats`, `warmup_stats`, `cpu_seconds`, `engine`
        and `error`, and its `dimension` in a sweep. Its `flaw` says what is wrong with the draws of that
        sampler on that target, and is empty if nothing was found.
    gradients
        The budget of each run, which in a sweep is the least.
    seed
        The seed that repeats all but the timings.
    """

    runs: tuple[Measurement, ...]
    gradients: int
    seed: int

    @property
    def table(self) -> Table:
        """A row for each pair, labelled "target: sampler", or in a sweep "target, d=4: sampler".

        ``ess_per_gradient``, ``ess_per_second`` and ``ess_per_cpu_second`` leave out warm-up and compilation.
        They are medians over the repeats that finished, as is ``warmup_gradients``; each ``sd`` is over those
        repeats too. ``violations`` and ``failures`` are totals, and ``note`` gives a failure's cause, a wrong
        mean or spread, or a reason to doubt.
        """
        rows = {pair: _row(runs) for pair, runs in self._groups().items()}
        return _table(rows, dict.fromkeys(_WHOLE_NUMBERS, ",.0f"))

    @property
    def exponents(self) -> Table:
        """From a sweep, the power of the dimension at which the cost of an effective sample grows.

        A row, labelled "target: sampler", has the ``gradient_exponent`` and the ``cpu_exponent``, with their
        standard errors ``gradient_se`` and ``cpu_se``. A dimension is left out of the fit if any of its runs
        failed or has an ESS that cannot be trusted. The ``note`` names those, and any with wrong draws.
        """
        if not self._is_sweep:
            raise InputError("Only a sweep has exponents. Pass dimensions= to pdmp.compare.")
        rows: dict[Pair, Row] = {}
        for pair, points in self._series().items():
            row = rows[pair] = {}
            for prefix, measure, _ in _COSTS:
                curve = _curve(points, measure)
                row |= {f"{prefix}_exponent": curve.law.exponent, f"{prefix}_se": curve.law.error}
            listed = {"left out": curve.left_out, "wrong draws at": curve.flawed}
            row["note"] = "; ".join(f"{why} d={', '.join(map(str, ds))}" for why, ds in listed.items() if ds)
        return _table(rows, {name: ".2f" for row in rows.values() for name in row})

    def __str__(self) -> str:
        return "\n\n".join(map(str, self._tables()))

    def __repr__(self) -> str:
        return "\n\n".join(map(repr, self._tables()))

    def _repr_html_(self) -> str:
        return "".join(table._repr_html_() for table in self._tables())

    def plot(self, axes: "Sequence[Axes] | None" = None) -> np.ndarray:
        """Draw the median and range of the repeats, in two panels, and return both Axes.

        The panels show ESS per gradient and per second. For a sweep they show the gradients and the CPU
        seconds of an effective sample against the dimension, with the fitted lines. A point that the fit left
        out is hollow. In either kind, a cross marks a wrong mean or spread.

        Parameters
        ----------
        axes
            The two Axes to draw on; by default those of a new figure.
        """
        if self._is_sweep:
            series = self._series()
            curves = {
                title: {pair: _curve(points, measure) for pair, points in series.items()}
                for _, measure, title in _COSTS
            }
            return plot_sweep(curves, axes)
        groups = self._groups()
        panels = {
            title: {pair: _values(runs, measure) for pair, runs in groups.items()}
            for measure, title in _MEASURES.items()
        }
        return plot_comparison(panels, axes, [pair for pair, runs in groups.items() if runs[0].flaw])

    @property
    def _is_sweep(self) -> bool:
        return any(run.dimension for run in self.runs)

    def _tables(self) -> list[Table]:
        return [self.table, self.exponents] if self._is_sweep else [self.table]

    def _groups(self) -> dict[Pair, list[Measurement]]:
        groups: dict[Pair, list[Measurement]] = {}
        for run in self.runs:
            target = f"{run.target}, d={run.dimension}" if run.dimension else run.target
            groups.setdefault((target, run.sampler), []).append(run)
        return groups

    def _series(self) -> dict[Pair, dict[int, list[Measurement]]]:
        series: dict[Pair, dict[int, list[Measurement]]] = {}
        for runs in self._groups().values():
            first = runs[0]
            series.setdefault((first.target, first.sampler), {})[first.dimension or 0] = runs
        return series


def _table(rows: dict[Pair, Row], formats: dict[str, str]) -> Table:
    names = next(iter(rows.values()), {})
    columns = {name: np.array([row[name] for row in rows.values()]) for name in names}
    return Table([f"{target}: {sampler}" for target, sampler in rows], columns, formats=formats)


def _values(runs: list[Measurement], measure: str) -> Floats:
    return np.array([getattr(run, measure) for run in runs if run.error is None])


def _curve(points: dict[int, list[Measurement]], measure: str) -> Curve:
    efficiencies = {d: _values(runs, measure) for d, runs in points.items()}
    costs = {d: 1 / values[values > 0] for d, values in efficiencies.items() if values.any()}
    # The whole point goes, since the repeats that remained would be the lucky ones.
    left_out = [d for d, runs in points.items() if any(run.error or run.doubt for run in runs)]
    law = fit_power_law({d: values for d, values in costs.items() if d not in left_out})
    return Curve(costs, law, left_out, flawed=[d for d, runs in points.items() if runs[0].flaw])


def _row(runs: list[Measurement]) -> Row:
    finished = [run for run in runs if run.error is None]
    stats = sum((run.stats for run in finished), Stats())
    row: Row = {}
    for measure in _MEASURES:
        values = _values(runs, measure)
        row[measure] = np.median(values) if finished else np.nan
        row[measure.replace("ess", "sd")] = values.std(ddof=1) if len(finished) > 1 else np.nan
    row["ess_per_cpu_second"] = np.median(_values(runs, "ess_per_cpu_second")) if finished else np.nan
    warmups = [run.warmup_stats.gradient_evaluations for run in finished]
    row["warmup_gradients"] = np.median(warmups) if finished else np.nan
    row["violations"] = stats.bound_violations
    row["failures"] = len(runs) - len(finished)
    row["note"] = "; ".join(_notes(runs, stats))
    return row


def _notes(runs: list[Measurement], stats: Stats) -> Iterator[str]:
    """The cause of the first failure, and each reason to doubt the runs that finished."""
    if errors := [run.error for run in runs if run.error]:
        first_sentence = str(errors[0]).partition(". ")[0]
        yield f"{type(errors[0]).__name__}: {first_sentence[:_LONGEST_CAUSE]}"
    if runs[0].flaw:
        yield runs[0].flaw
    if violation_notices(stats):
        yield "bound often violated"
    yield from dict.fromkeys(run.doubt for run in runs if run.doubt)
    if any(run.preconditioner == "none" for run in runs):
        yield "no preconditioner"
    if any(run.engine == "python" for run in runs):
        yield "python engine"
