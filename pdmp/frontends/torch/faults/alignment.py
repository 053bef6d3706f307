"""Pandas data whose rows would be paired by label in pandas, and are paired by position here."""

import collections
import sys
from collections.abc import Mapping
from typing import Any

from pdmp.frontends.torch.data.reach import reachable_data, reachable_frames
from pdmp.frontends.torch.notices import notice

_MOST_OBJECTS = 2000  # that are searched for pandas data, so that binding stays quick


def check_alignment(roots: Mapping[str, object]) -> None:
    """Give a notice if two columns within reach have the same index in different orders.

    Indexes with other labels, as those of lagged or held-out rows are, raise no doubt.
    """
    pandas = sys.modules.get("pandas")
    if pandas is None:
        return
    by_length: dict[int, list[tuple[str, Any]]] = collections.defaultdict(list)
    for name, column in reachable_data(roots, most=_MOST_OBJECTS):
        if not isinstance(column, pandas.Series):
            continue
        known = by_length[len(column)]
        if any(index.equals(column.index) for _, index in known):
            continue
        for other, index in known:
            if _same_labels(index, column.index):
                notice(
                    f"{other} and {name} have the same index in different orders. Their rows are paired by "
                    "position, not by label as in pandas. Align them first, as in y.loc[X.index], or pass "
                    ".to_numpy() if that is what you mean."
                )
                return
        known.append((name, column.index))


def check_start_labels(roots: Mapping[str, object], x0: object) -> None:
    """Give a notice if a start is labelled like a frame's columns, in another order.

    The result would carry those labels, each on the coefficient of another column.
    """
    pandas = sys.modules.get("pandas")
    starts = x0 if isinstance(x0, Mapping) else {"x": x0}
    for name, start in starts.items():
        if pandas is None or not isinstance(start, pandas.Series):
            continue
        labels = list(start.index)
        alike = [found for found in reachable_frames(roots, _MOST_OBJECTS) if set(found[1]) == set(labels)]
        if alike and all(columns != labels for _, columns in alike):
            notice(
                f"The start of '{name}' has the same labels as the columns of {alike[0][0]}, but in another "
                "order. The model pairs them by position, so the result may label each coefficient wrongly. "
                "Put the start in the order of the columns, as in start[X.columns]."
            )


def _same_labels(first: Any, second: Any) -> bool:
    if first[0] not in second:
        return False
    try:
        return bool(first.sort_values().equals(second.sort_values()))
    except TypeError:  # labels of mixed types have no order
        return collections.Counter(first) == collections.Counter(second)
