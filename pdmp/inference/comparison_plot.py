"""The picture of a comparison: a panel for each measure, a row for each target, a mark for each sampler."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.errors import InputError, import_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

#: The values of the runs that finished, by target and sampler.
Panel = Mapping[tuple[str, str], Floats]

_MARKERS = "osD^v<>"
_BAND_HEIGHT = 0.8  # the share of a target's row over which its samplers are spread
_WIDTH = 9.0  # inches, as are the next three
_MARGINS = 1.4
_ROW_HEIGHT = 0.2
_MARK_HEIGHT = 0.11
_LEGEND_COLUMNS = 4
# Ratios of the axis's ends. Matplotlib's own labels overlap on a short log scale.
_EVEN_TICKS_BELOW = 12
_HALF_DECADES_BELOW = 300
_MOST_EVEN_STEPS = 4


def plot_comparison(panels: Mapping[str, Panel], axes: "Sequence[Axes] | None") -> np.ndarray:
    """Draw each panel, under its title, on one of `axes` or of a new figure. Return the Axes."""
    pyplot = import_extra("matplotlib.pyplot", "plot")
    pairs = next(iter(panels.values()))
    targets = list(dict.fromkeys(target for target, _ in pairs))
    samplers = list(dict.fromkeys(sampler for _, sampler in pairs))
    if axes is None:
        height = _MARGINS + len(targets) * (_ROW_HEIGHT + _MARK_HEIGHT * len(samplers))
        _, used = pyplot.subplots(1, len(panels), sharey=True, figsize=(_WIDTH, height), layout="constrained")
    else:
        used = np.array(axes, dtype=object).ravel()
        if len(used) != len(panels):
            raise InputError(f"axes= takes {len(panels)} Axes, for {' and '.join(panels)}; got {len(used)}.")
    marks: dict[str, Line2D] = {}
    for ax, (title, panel) in zip(used, panels.items()):
        marks |= _draw_marks(ax, panel, targets, samplers)
        _draw_rows(ax, targets)
        ax.set_xlabel(title)
        if marks:
            _use_log_scale(ax)
    shown = [sampler for sampler in samplers if sampler in marks]
    handles = [marks[sampler] for sampler in shown]
    if axes is None:
        used[0].figure.legend(
            handles, shown, loc="outside upper center", ncols=_LEGEND_COLUMNS, frameon=False
        )
    else:
        used[0].legend(handles, shown)  # the rest of that figure is not ours
    return used


def _draw_marks(ax: "Axes", panel: Panel, targets: list[str], samplers: list[str]) -> "dict[str, Line2D]":
    """Draw the median and range of each pair. Return a mark of each sampler that has one, for the key."""
    marks = {}
    for (target, sampler), values in panel.items():
        index = samplers.index(sampler)
        y = targets.index(target) + _BAND_HEIGHT * ((index + 0.5) / len(samplers) - 0.5)
        colour = f"C{index}"
        if not values.any():
            at_left = ax.get_yaxis_transform()
            ax.text(
                0.01, y, f"{sampler} failed", color=colour, size="x-small", va="center", transform=at_left
            )
            continue
        ax.plot([values.min(), values.max()], [y, y], color=colour, linewidth=1)
        marker = _MARKERS[index % len(_MARKERS)]
        (marks[sampler],) = ax.plot(np.median(values), y, marker, color=colour, markersize=5)
    return marks


def _draw_rows(ax: "Axes", targets: list[str]) -> None:
    for row in range(0, len(targets), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0)
    ax.grid(axis="x", color="0.85", linewidth=0.5)
    ax.set_yticks(range(len(targets)), targets, parse_math=False)
    ax.set_ylim(len(targets) - 0.5, -0.5)


def _use_log_scale(ax: "Axes") -> None:
    ticker = import_extra("matplotlib.ticker", "plot")
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    if high < _EVEN_TICKS_BELOW * low:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(_MOST_EVEN_STEPS))
    elif high < _HALF_DECADES_BELOW * low:
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 3)))
    if high < _HALF_DECADES_BELOW * low:
        ax.xaxis.set_major_formatter("{x:,.10g}")
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())
