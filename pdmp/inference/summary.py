"""The table of posterior summaries and diagnostics."""

import html
import math
from collections.abc import Iterable, Mapping
from typing import Any

import attrs
import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.density.layout import Labels
from pdmp.diagnostics import summary_columns
from pdmp.errors import InputError
from pdmp.inference.labels import element_labels, labels_by_position
from pdmp.table import MissingLabelError, Table, abridged

_IN_PARAMETER_UNITS = ("mean", "sd", "q5", "q50", "q95")  # columns that share one format in each row
# A row gets exponents where its spread is finer, or its size larger, since plain digits would be too many.
_LEAST_PLAIN_EXPONENT = -5
_LARGEST_PLAIN_SIZE = 1e9
_MOST_DECIMALS = 16  # float64 holds no more
_MOST_PRINTED_ROWS = 200  # a few screens


@attrs.frozen(eq=False, repr=False)
class Summary(Table):
    """A table that is brief when it is long, and then names its worst diagnostics.

    Parameters
    ----------
    aliases
        Other labels by which `row` finds a row, such as ``beta[0]`` for ``beta[age]``.
    """

    aliases: Mapping[str, str] = attrs.field(factory=dict, kw_only=True)

    def row(self, label: str) -> dict[str, Any]:
        return super().row(label if label in self.labels else self.aliases.get(label, label))

    def __str__(self) -> str:
        return super().__str__() if len(self) <= _MOST_PRINTED_ROWS else repr(self)

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self._footnotes()])

    def _repr_html_(self) -> str:
        return super()._repr_html_() + "".join(f"<p>{html.escape(note)}</p>" for note in self._footnotes())

    def _footnotes(self) -> list[str]:
        """The rows that are left out must not hide a failure to converge."""
        if not self._is_long():
            return []
        ess = np.minimum(self["ess_bulk"], self["ess_tail"])
        notes = []
        if not np.isnan(ess).all():
            row = np.nanargmin(ess)
            notes.append(
                f"The smallest ESS in all {len(self):,} rows is {ess[row]:,.0f} ({self.labels[row]})."
            )
        if not np.isnan(self["r_hat"]).all():
            row = np.nanargmax(self["r_hat"])
            notes.append(f"The largest R-hat is {self['r_hat'][row]:.3f} ({self.labels[row]}).")
        return [" ".join(notes), "Choose rows with summary(names=...), or see them all with .to_pandas()."]


def summarise(
    draws: Mapping[str, Floats],
    labels: Labels,
    inclusion: Mapping[str, Floats] | None,
    inclusion_errors: Mapping[str, Floats] | None,
    names: str | Iterable[str] | None,
) -> Summary:
    """The summary of the parameters or elements in `names`, or of all."""
    elements = element_labels(labels, draws)
    rows: list[str] = []
    pieces: dict[str, list[float]] = {}
    for name, chosen in choose_elements(draws, labels, names):
        values = draws[name]
        shape = values.shape[2:]
        rows += elements[name][chosen]
        columns = summary_columns(values.reshape(*values.shape[:2], math.prod(shape))[..., chosen])
        if inclusion is not None:
            columns["inclusion"] = np.broadcast_to(inclusion.get(name, 1.0), shape).ravel()[chosen]
        if inclusion_errors is not None:
            columns["mcse_inclusion"] = np.broadcast_to(inclusion_errors.get(name, 0.0), shape).ravel()[
                chosen
            ]
        for column, entries in columns.items():
            pieces.setdefault(column, []).extend(entries.tolist())
    located = [pieces.get(name, ()) for name in _IN_PARAMETER_UNITS]
    by_row = [_row_format(mean, sd, low, median, high) for mean, sd, low, median, high in zip(*located)]
    formats: dict[str, str | list[str]] = dict.fromkeys(_IN_PARAMETER_UNITS, by_row)
    formats |= {
        "ess_bulk": ",.0f",
        "ess_tail": ",.0f",
        "r_hat": ".3f",
        "inclusion": ".3f",
        "mcse_inclusion": ".3f",
    }
    return Summary(rows, pieces, formats=formats, aliases=labels_by_position(labels, draws))


def choose_elements(
    draws: Mapping[str, Floats], labels: Labels, names: str | Iterable[str] | None
) -> list[tuple[str, slice]]:
    """For each of `names`, the parameter and the run of its flattened elements that the name stands for."""
    places = dict.fromkeys(draws, slice(None))
    if names is None:
        return list(places.items())
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not listed or not all(isinstance(name, str) for name in listed):
        raise InputError(f'names= takes one or more names, such as ["mu", "beta[0]"]; got {names!r}.')
    known: dict[str, tuple[str, slice]] = {}
    # An element's own label comes before another's position, as beta[1] may be both.
    for elements in (element_labels({}, draws), element_labels(labels, draws)):
        for name, own in elements.items():
            known |= {label: (name, slice(index, index + 1)) for index, label in enumerate(own)}
    known |= {name: (name, whole) for name, whole in places.items()}
    for name in listed:
        if name not in known:
            raise MissingLabelError(f"Nothing is named {name!r}. The parameters are {abridged(list(draws))}.")
    return [known[name] for name in dict.fromkeys(listed)]


def _row_format(mean: float, sd: float, low: float, median: float, high: float) -> str:
    """Three digits of the spread, so that a narrow posterior far from zero stays legible."""
    # Heavy tails inflate the sd; an atom can close the interval.
    spread = min(sd, high - low or sd)
    size = max(abs(mean), abs(median), sd)
    if not 0 < spread <= size < math.inf:
        return "g"
    exponent = math.floor(math.log10(spread))
    if exponent >= _LEAST_PLAIN_EXPONENT and size < _LARGEST_PLAIN_SIZE:
        return f"z,.{max(0, 2 - exponent)}f"
    decimals = 2 + math.floor(math.log10(size)) - exponent
    return f".{min(_MOST_DECIMALS, decimals)}e"
