"""Pictures of paths and marginals. Matplotlib is imported only when one is drawn."""

import math
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Protocol

import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.errors import InputError, import_extra
from pdmp.table import element_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Coordinates = int | str | Sequence[int | str]

_DEFAULT_PANELS = 24
_MOST_PANELS = 400
_PANELS_IN_ONE_ROW = 4  # more than these form a grid
_MOST_COLUMNS = 6
_PANEL_WIDTH = 2.8  # inches
_PANEL_HEIGHT = 2.1
_BAR_HEIGHT = 0.22
_AXIS_HEIGHT = 0.9
_MOST_OUTLINED_CHAINS = 10  # matplotlib's default cycle has ten colours
_POINTS_ON_A_CURVE = 20  # for each event
_FEWEST_CURVE_POINTS = 2000  # so that a path of few events is smooth too
_LEAST_ATOM = 0.01  # the share of exact zeros above which they count as a sticky sampler's atom


class Path(Protocol):
    """What a picture needs of a `Skeleton`."""

    @property
    def times(self) -> Floats: ...
    @property
    def labels(self) -> list[str]: ...
    @property
    def straight(self) -> bool: ...
    def at(self, times: Floats) -> Floats: ...
    def __len__(self) -> int: ...


def plot_path(
    skeleton: Path, coordinates: Coordinates = (0, 1), events: int | None = 1000, ax: "Axes | None" = None
) -> "Axes":
    """Draw the start of a path, with a dot at each event, and return the matplotlib Axes.

    Parameters
    ----------
    skeleton
        The path.
    coordinates
        Two indices or labels, to draw one against the other, or one, to draw it against time. A path in one
        dimension is drawn against time.
    events
        How many events to show; None for all.
    ax
        The Axes to draw on; by default those of a new figure.
    """
    chosen = _choose(coordinates, skeleton.labels)
    count = _points_shown(events, len(skeleton))
    times = skeleton.times[:count]
    line = dots = np.column_stack([times, skeleton.at(times)[:, chosen]])
    if not skeleton.straight:
        points = max(_POINTS_ON_A_CURVE * count, _FEWEST_CURVE_POINTS)
        fine = np.union1d(times, np.linspace(times[0], times[-1], points))
        line = np.column_stack([fine, skeleton.at(fine)[:, chosen]])
    return _draw(line, dots, ["time", *(skeleton.labels[index] for index in chosen)], ax)


def plot_joined_draws(
    draws: Mapping[str, Floats], chain: int, coordinates: Coordinates, steps: int | None, ax: "Axes | None"
) -> "Axes":
    """Draw a chain's first draws joined in order, where there is no skeleton for `plot_path`."""
    elements = _elements(draws)
    labels = list(elements)
    chosen = [labels[index] for index in _choose(coordinates, labels)]
    count = _points_shown(steps, elements[chosen[0]].shape[1])
    points = np.column_stack([np.arange(count), *(elements[label][chain, :count] for label in chosen)])
    return _draw(points, points, ["draw", *chosen], ax)


def plot_marginals(
    draws: Mapping[str, Floats], names: str | Sequence[str] | None = None, bins: int = 30
) -> np.ndarray:
    """Draw a histogram of each element of draws shaped (chain, draw, ...), and return the flat Axes."""
    elements = _elements(draws)
    if names is None:
        labels = [label for label, values in elements.items() if (values != values[:1, :1]).any()]
        labels = labels or list(elements)
        shown = labels[:_DEFAULT_PANELS]
    else:
        labels = []
        for name in [names] if isinstance(names, str) else names:
            if name not in draws and name not in elements:
                raise InputError(f"Nothing is named {name!r}. The parameters are {', '.join(draws)}.")
            labels += _elements({name: draws[name]}) if name in draws else [name]
        shown = labels
    if not 0 < len(shown) <= _MOST_PANELS:
        raise InputError(f"Cannot draw {len(shown)} marginals. Name between 1 and {_MOST_PANELS} elements.")
    _require_points(elements[shown[0]].size)

    columns = len(shown)
    if columns > _PANELS_IN_ONE_ROW:
        columns = min(math.ceil(math.sqrt(len(shown))), _MOST_COLUMNS)
    rows = math.ceil(len(shown) / columns)
    figure = _pyplot().figure(figsize=(_PANEL_WIDTH * columns, _PANEL_HEIGHT * rows), layout="constrained")
    axes = np.array([figure.add_subplot(rows, columns, index + 1) for index in range(len(shown))])
    for ax, label in zip(axes, shown):
        _histogram(ax, elements[label], label, bins)
    if len(shown) < len(labels):
        figure.suptitle(f"The first {len(shown)} of {len(labels):,} marginals; choose others with names=")
    return axes


def _pyplot() -> ModuleType:
    return import_extra("matplotlib.pyplot", "plot")


def _elements(draws: Mapping[str, Floats]) -> dict[str, Floats]:
    """Views shaped (chain, draw), by label."""
    return {
        element_label(name, values.shape[2:], flat): values[:, :, *index]
        for name, values in draws.items()
        for flat, index in enumerate(np.ndindex(values.shape[2:]))
    }


def plot_inclusion(
    labels: Sequence[str], probability: Floats, error: Floats, prior: Floats, *, ax: "Axes | None"
) -> "Axes":
    """Draw a bar for each coefficient, from the top."""
    if ax is None:
        size = 2 * _PANEL_WIDTH, _AXIS_HEIGHT + _BAR_HEIGHT * len(labels)
        ax = _pyplot().figure(figsize=size, layout="constrained").add_subplot()
    places = -np.arange(len(labels))
    ax.barh(places, probability, xerr=2 * np.nan_to_num(error))
    if not np.isnan(prior).all():
        ax.plot(prior, places, linestyle="", marker="|", markersize=10, color="C1", label="prior")
        ax.legend(loc="lower right", frameon=False)
    ax.set_yticks(places, labels, parse_math=False)
    ax.set(xlim=(0, 1), xlabel="probability of inclusion")
    return ax


def _choose(coordinates: Coordinates, labels: Sequence[str]) -> list[int]:
    wanted = [coordinates] if isinstance(coordinates, int | np.integer | str) else list(coordinates)
    if len(labels) == 1 and wanted == [0, 1]:
        return [0]
    if len(wanted) not in (1, 2):
        raise InputError(f"A path is drawn in one or two coordinates, not {len(wanted)}.")
    chosen = []
    for item in wanted:
        if isinstance(item, str) and item in labels:
            chosen.append(labels.index(item))
        elif isinstance(item, int | np.integer) and -len(labels) <= item < len(labels):
            chosen.append(int(item))
        else:
            raise InputError(
                f"There is no coordinate {item!r}. Give an index below {len(labels)}, "
                f"or a label such as {labels[0]!r}."
            )
    return chosen


def _require_points(count: int) -> None:
    if count == 0:
        raise InputError("There are no draws to plot: the run ended before it made any.")


def _points_shown(steps: int | None, available: int) -> int:
    _require_points(available)
    if steps is None:
        return available
    if not isinstance(steps, int | np.integer) or steps < 1:
        raise InputError(f"events must be a positive integer, or None for all, not {steps!r}.")
    return min(steps + 1, available)


def _draw(line: Floats, dots: Floats, labels: list[str], ax: "Axes | None") -> "Axes":
    """Plot the last two columns. The first is the clock, which so shows only beside a lone coordinate."""
    if ax is None:
        ax = _pyplot().figure(layout="constrained").add_subplot()
    (drawn,) = ax.plot(*line[:, -2:].T, linewidth=0.6, alpha=0.8)
    ax.plot(*dots[:, -2:].T, linestyle="", marker=".", markersize=2.5, color=drawn.get_color())
    ax.plot(*dots[0, -2:], linestyle="", marker="o", markersize=5, color="black")
    ax.set_xlabel(labels[-2], parse_math=False)
    ax.set_ylabel(labels[-1], parse_math=False)
    return ax


def _histogram(ax: "Axes", values: Floats, label: str, bins: int) -> None:
    """The pooled density, filled, under an outline for each chain."""
    ax.set_yticks([])
    ax.spines[["left", "right", "top"]].set_visible(False)
    ax.locator_params(axis="x", nbins=4)
    kept = np.isfinite(values)
    # A sticky sampler's atom would dwarf the density, so it is stated instead of binned.
    zeros = values == 0
    if zeros.mean() > _LEAST_ATOM and not zeros.all() and (values != np.round(values)).any():
        label += f" ({zeros.mean():.0%} at 0)"
        kept &= ~zeros
        ax.axvline(0.0, color="black", linewidth=1.2)
    ax.set_title(label, fontsize="medium", parse_math=False)
    if not kept.any():
        return
    # Heavy tails would squeeze the bulk into one bin.
    least, low, high, most = np.quantile(values[kept], [0.0, 0.05, 0.95, 1.0])
    reach = high - low or most - least
    edges = np.linspace(max(least, low - reach), min(most, high + reach), bins + 1)
    if not (np.diff(edges) > 0).all():
        ax.axvline(low, color="black", linewidth=1.2)
        return
    counts = np.array([np.histogram(chain[keep], edges)[0] for chain, keep in zip(values, kept)])
    densities = counts / (values.shape[1] * np.diff(edges))
    ax.stairs(densities.mean(axis=0), edges, fill=True, color="0.82")
    if len(densities) <= _MOST_OUTLINED_CHAINS:
        for chain, density in enumerate(densities):
            ax.stairs(density, edges, color=f"C{chain}", linewidth=0.8)
