"""Markdown tables and the README's picture, from the records of the runs."""

import statistics
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.peers.contenders import NUTS, OURS, PEERS
from benchmarks.peers.measure import WANTED_ESS
from pdmp.table import Table, format_number

Column = dict[str, float | None]

_MEAN = "geometric mean"
_FAILED = "no valid run"


def per_second(record: dict) -> float:
    return record["ess"] / record["seconds"]


def per_gradient(record: dict) -> float:
    return record["ess"] / record["gradients"]


def medians(records: list[dict], measure: Callable[[dict], float]) -> dict[str, Column]:
    """By contender and target, the median over the runs that count."""
    values: dict[str, dict[str, list[float]]] = {}
    for record in sorted(records, key=lambda record: [*OURS, *PEERS].index(record["contender"])):
        runs = values.setdefault(record["contender"], {}).setdefault(record["target"], [])
        runs += [measure(record)] if record["counts"] else []
    return {
        contender: {target: statistics.median(runs) if runs else None for target, runs in column.items()}
        for contender, column in values.items()
    }


def _targets(records: list[dict]) -> list[str]:
    return list(dict.fromkeys(record["target"] for record in records))


def _better_nuts(columns: dict[str, Column], best: Callable = max) -> Column:
    found: dict[str, list[float]] = {}
    for contender in (*NUTS, "NUTS-Laplace"):
        for target, value in columns.get(contender, {}).items():
            found.setdefault(target, []).extend([value] if value else [])
    return {target: best(values) for target, values in found.items() if values}


def _ratio(above: Column, below: Column, records: list[dict]) -> Column:
    """With its geometric mean, unless a target would be left out of that."""
    ratios = {target: value / below[target] for target, value in above.items() if value and below.get(target)}
    if len(ratios) == len(_targets(records)) > 1:
        ratios[_MEAN] = statistics.geometric_mean(ratios.values())
    return ratios


def _table(title: str, records: list[dict], columns: dict[str, dict]) -> str:
    columns = {name: column for name, column in columns.items() if column}
    labels = _targets(records)
    labels += [_MEAN] if any(_MEAN in column for column in columns.values()) else []
    cells = {name: [_cell(column, label) for label in labels] for name, column in columns.items()}
    arrays = {name: _objects(values) for name, values in cells.items()}
    return f"### {title}\n\n{Table(labels, arrays, corner='Target').to_markdown()}\n"


def _objects(values: list) -> np.ndarray:
    """Numbers and words side by side, which numpy would otherwise turn into strings."""
    return np.array(values, dtype=object)


def _cell(column: dict, label: str) -> float | str | None:
    if label not in column:
        return None
    value = column[label] or _FAILED
    # More than three digits would be noise.
    return float(f"{value:.3g}") if isinstance(value, float) else value


def _choices(records: list[dict]) -> dict[str, str]:
    chosen: dict[str, set[str]] = {}
    for record in records:
        if record["contender"] == "default" and "sampler" in record:
            chosen.setdefault(record["target"], set()).add(record["sampler"])
    return {target: ", ".join(sorted(names)) for target, names in chosen.items()}


def _remarks(records: list[dict]) -> str:
    lines = []
    for record in records:
        who = f"{record['contender']} on {record['target']}, seed {record['seed']}"
        if not record["counts"]:
            reason = record.get("failure") or f"a moment is {record['moment_error']:.1f} standard errors off"
            lines.append(f"- Not counted: {who}: {reason}.")
        if record.get("engine") == "python":
            lines.append(f"- Not compiled: {who}.")
    return "\n".join(lines) or "Every run had the right moments."


def rate_tables(records: list[dict]) -> str:
    """ESS per second with the ratios, and ESS per gradient."""
    columns = medians(records, per_second)
    ratios = {
        "ZigZag / pdmp-jax": _ratio(columns.get("ZigZag", {}), columns.get("pdmp-jax", {}), records),
        "default / better NUTS": _ratio(columns.get("default", {}), _better_nuts(columns), records),
    }
    by_gradient = medians(records, lambda record: 1000 * per_gradient(record))
    parts = [
        _table("ESS per second", records, columns | ratios),
        _table("ESS per 1,000 gradients", records, by_gradient | {"default's choice": _choices(records)}),
    ]
    return "\n".join([*parts, _remarks(records)])


def time_tables(records: list[dict]) -> str:
    """Whole-process seconds, for each state of the cache."""
    parts = []
    # The tall model's NUTS runs once: its compiling is a sliver of its time.
    cold = medians([record for record in records if record["cache"] == "cold"], _whole_seconds)
    for cache in dict.fromkeys(record["cache"] for record in records):
        columns = cold | medians([record for record in records if record["cache"] == cache], _whole_seconds)
        nuts = _better_nuts(columns, best=min)
        ratios = {f"NUTS / {name}": _ratio(nuts, columns[name], records) for name in OURS if name in columns}
        parts.append(
            _table(f"Seconds to {WANTED_ESS:,} ESS, whole process, {cache}", records, columns | ratios)
        )
    return "\n".join([*parts, _remarks(records)])


def _whole_seconds(record: dict) -> float:
    return record["whole_seconds"]


def draw(records: list[dict], path: Path) -> None:
    """ESS per second on each target: ours filled, the peers hollow."""
    from matplotlib.figure import Figure

    columns = medians(records, per_second)
    series = [
        ("pdmp, default", columns.get("default", {}), "o", "#0b5cad", True),
        ("NumPyro NUTS, better mass matrix", _better_nuts(columns), "o", "#0b5cad", False),
        ("pdmp, ZigZag()", columns.get("ZigZag", {}), "D", "#d9661f", True),
        ("pdmp-jax Zig-Zag", columns.get("pdmp-jax", {}), "D", "#d9661f", False),
    ]
    targets = _targets(records)
    figure = Figure(figsize=(8, 1.5 + 0.42 * len(targets)), layout="constrained")
    ax = figure.add_subplot()
    for offset, pair in ((-0.17, series[:2]), (0.17, series[2:])):
        for label, column, marker, colour, filled in pair:
            points = [(column[name], row + offset) for row, name in enumerate(targets) if column.get(name)]
            style = {"color": colour, "markerfacecolor": colour if filled else "white", "markersize": 6}
            if points:
                ax.plot(*zip(*points), marker, label=label, zorder=3, **style)
        (_, ours, _, colour, _), (_, theirs, *_) = pair
        for row, name in enumerate(targets):
            if ours.get(name) and theirs.get(name):
                ends, ratio = (ours[name], theirs[name]), ours[name] / theirs[name]
                ax.plot(ends, [row + offset] * 2, color=colour, linewidth=1, alpha=0.5)
                text = f"{format_number(float(f'{ratio:.2g}'), 2)}\N{MULTIPLICATION SIGN}"
                style = {"textcoords": "offset points", "va": "center", "color": colour, "fontsize": 8}
                ax.annotate(text, (max(ends), row + offset), (7, 0), **style)
    for row in range(0, len(targets), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0)
    ax.set(xscale="log", xlabel="Effective samples per second on one core, after warm-up (log scale)")
    ax.set(ylim=(len(targets) - 0.5, -0.5), yticks=range(len(targets)), yticklabels=targets, xmargin=0.08)
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.tick_params(axis="y", length=0)
    ax.grid(axis="x", color="0.85", linewidth=0.6)
    ax.spines[["left", "right", "top"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(path, dpi=150)
