"""The pictures of a comparison. Each has a panel for each measure, and a colour for each sampler."""

from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.errors import InputError, import_extra
from pdmp.inference.scaling import PowerLaw

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

#: The values of the runs that finished, by target and sampler.
Panel = Mapping[tuple[str, str], Floats]

_MARKERS = "osD^v<>"
_LINES = ("-", "--", ":", "-.")  # of a sweep's targets
_CROSS: dict[str, Any] = {"marker": "x", "color": "black", "markersize": 11, "linestyle": "none", "zorder": 3}
_WRONG = "wrong mean or spread"
_BAND_HEIGHT = 0.8  # the share of a target's row over which its samplers are spread
_WIDTH = 9.0  # inches, as are the next five
_MARGINS = 1.4
_ROW_HEIGHT = 0.2
_MARK_HEIGHT = 0.11
_SWEEP_HEIGHT = 3.6
_KEY_ROW_HEIGHT = 0.2
_LEGEND_COLUMNS = 4
# Ratios of the axis's ends. Matplotlib's own labels overlap on a short log scale.
_EVEN_TICKS_BELOW = 12
_HALF_DECADES_BELOW = 300
_MOST_EVEN_STEPS = 4


class Curve(NamedTuple):
    """The costs of the repeats by dimension, their fit, and the dimensions that are doubtful or wrong."""

    costs: Mapping[int, Floats]
    law: PowerLaw
    left_out: Collection[int]
    flawed: Collection[int]


def plot_comparison(
    panels: Mapping[str, Panel], axes: "Sequence[Axes] | None", flawed: Collection[tuple[str, str]] = ()
) -> np.ndarray:
    """Draw each panel, with a row for each target, on one of `axes` or of a new figure. Return the Axes."""
    targets, samplers = _names(next(iter(panels.values())))
    height = _MARGINS + len(targets) * (_ROW_HEIGHT + _MARK_HEIGHT * len(samplers))
    used = _axes_for(list(panels), axes, height, sharey=True)
    marks: dict[str, Line2D] = {}
    for ax, (title, panel) in zip(used, panels.items()):
        marks |= _draw_marks(ax, panel, targets, samplers, flawed)
        _draw_rows(ax, targets)
        ax.set_xlabel(title)
        if marks:
            _use_log_scale(ax)
    shown = [name for name in (*samplers, _WRONG) if name in marks]
    handles = [marks[name] for name in shown]
    if axes is None:
        used[0].figure.legend(
            handles, shown, loc="outside upper center", ncols=_LEGEND_COLUMNS, frameon=False
        )
    else:
        used[0].legend(handles, shown)  # the rest of that figure is not ours
    return used


def plot_sweep(
    panels: Mapping[str, Mapping[tuple[str, str], Curve]], axes: "Sequence[Axes] | None"
) -> np.ndarray:
    """Draw each panel's costs against the dimension, with the exponents in its key. Return the Axes."""
    first = next(iter(panels.values()))
    targets, samplers = _names(first)
    dimensions = sorted({d for curve in first.values() for d in (*curve.costs, *curve.left_out)})
    used = _axes_for(list(panels), axes, _SWEEP_HEIGHT + _KEY_ROW_HEIGHT * len(first), sharey=False)
    for ax, (title, panel) in zip(used, panels.items()):
        ax.set(xscale="log", yscale="log", xlabel="Dimension, d", ylabel=title)
        key: dict[str, Any] = {}
        remarks: dict[str, Line2D] = {}
        for (target, sampler), curve in panel.items():
            name = sampler if len(targets) == 1 else f"{target}: {sampler}"
            line = _LINES[targets.index(target) % len(_LINES)]
            key[f"{name}, {_exponent_in_words(curve.law)}"] = _draw_fit(
                ax, curve, samplers.index(sampler), line
            )
            remarks |= _draw_points(ax, curve, samplers.index(sampler))
        key |= remarks
        ax.set_xticks(dimensions, [f"{d:,}" for d in dimensions])
        ax.set_xticks([], minor=True)
        ax.grid(color="0.9", linewidth=0.5)
        # Above the panel it hides no point, but the rest of a given figure is not ours.
        place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "frameon": False} if axes is None else {}
        for text in ax.legend(key.values(), key, fontsize="small", handlelength=3, **place).get_texts():
            text.set_parse_math(False)
    return used


def _names(pairs: Collection[tuple[str, str]]) -> tuple[list[str], list[str]]:
    """The targets and the samplers, in order."""
    return list(dict.fromkeys(t for t, _ in pairs)), list(dict.fromkeys(s for _, s in pairs))


def _axes_for(titles: list[str], axes: "Sequence[Axes] | None", height: float, sharey: bool) -> np.ndarray:
    pyplot = import_extra("matplotlib.pyplot", "plot")
    if axes is None:
        return pyplot.subplots(1, len(titles), sharey=sharey, figsize=(_WIDTH, height), layout="constrained")[
            1
        ]
    used = np.array(axes, dtype=object).ravel()
    if len(used) != len(titles):
        raise InputError(f"axes= takes {len(titles)} Axes, for {' and '.join(titles)}; got {len(used)}.")
    return used


def _style(index: int) -> dict[str, Any]:
    """That of a sampler's marks."""
    return {"color": f"C{index}", "marker": _MARKERS[index % len(_MARKERS)], "markersize": 5}


def _exponent_in_words(law: PowerLaw) -> str:
    if np.isnan(law.exponent):
        return "too few points for an exponent"
    return f"exponent {law.exponent:.2f}" + ("" if np.isnan(law.error) else f" ± {law.error:.2f}")


def _draw_fit(ax: "Axes", curve: Curve, index: int, line: str) -> "Line2D":
    """Draw the power law over the dimensions that it was fitted to. Only its key has the marker."""
    fitted = np.array([d for d in curve.costs if d not in curve.left_out], float)
    costs = curve.law.factor * fitted**curve.law.exponent
    return ax.plot(fitted, costs, linestyle=line, linewidth=1, markevery=[], **_style(index))[0]


def _draw_points(ax: "Axes", curve: Curve, index: int) -> "dict[str, Line2D]":
    """Draw the median and range at each dimension. Return the marks that need explaining, for the key."""
    remarks = {}
    for d, costs in curve.costs.items():
        ax.plot([d, d], [costs.min(), costs.max()], color=f"C{index}", linewidth=1)
        (mark,) = ax.plot(d, np.median(costs), linestyle="none", **_style(index))
        if d in curve.left_out:
            mark.set_markerfacecolor("white")
            remarks["hollow: left out of the fit"] = mark
        if d in curve.flawed:
            (remarks[_WRONG],) = ax.plot(d, np.median(costs), **_CROSS)
    return remarks


def _draw_marks(
    ax: "Axes", panel: Panel, targets: list[str], samplers: list[str], flawed: Collection[tuple[str, str]]
) -> "dict[str, Line2D]":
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
        (marks[sampler],) = ax.plot(np.median(values), y, linestyle="none", **_style(index))
        if (target, sampler) in flawed:
            (marks[_WRONG],) = ax.plot(np.median(values), y, **_CROSS)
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
