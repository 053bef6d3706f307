"""The labels that a start given as a pandas Series or DataFrame lends to its parameter's elements."""

import itertools
import sys
from collections.abc import Mapping

import numpy as np

from pdmp._utils.describe import Record
from pdmp.density.layout import Labels, axis_record
from pdmp.table import subscript


def read_labels(x0: object) -> Labels:
    """The labels of each parameter that has any."""
    pandas = sys.modules.get("pandas")
    found = {}
    for name, start in (x0 if isinstance(x0, Mapping) else {"x": x0}).items():
        if pandas and isinstance(start, pandas.Series | pandas.DataFrame):
            axes = [axis_record(index.name, index) for index in start.axes]
            if any(axis["name"] or axis["labels"] for axis in axes):
                found[name] = axes
    return found


def axes_of(labels: Labels, name: str, shape: tuple[int, ...]) -> list[Record]:
    """A parameter's axes. They have no labels if its draws have been replaced by some of another shape."""
    axes = labels.get(name, [])
    lengths = (len(axis["labels"]) if axis["labels"] else length for axis, length in zip(axes, shape))
    if len(axes) == len(shape) and tuple(lengths) == shape:
        return axes
    return [{"name": None, "labels": None} for _ in shape]


def element_labels(labels: Labels, draws: Mapping[str, np.ndarray]) -> dict[str, list[str]]:
    """For each parameter, the label of each element in order: ``beta[age]``, or else ``beta[0]``."""
    found = {}
    for name, values in draws.items():
        shape = values.shape[2:]
        ticks = [axis["labels"] or range(length) for axis, length in zip(axes_of(labels, name, shape), shape)]
        found[name] = [name + subscript(index) for index in itertools.product(*ticks)]
    return found


def labels_by_position(labels: Labels, draws: Mapping[str, np.ndarray]) -> dict[str, str]:
    """Map ``beta[0]`` to ``beta[age]``, for each element that has a label."""
    labelled = {name: values for name, values in draws.items() if name in labels}
    plain = element_labels({}, labelled)
    given = element_labels(labels, labelled)
    return {old: new for name in labelled for old, new in zip(plain[name], given[name])}
