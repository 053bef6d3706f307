"""What a target says of each draw: the log density, the log likelihood of each observation, and more."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import torch
from torch import Tensor

from pdmp._utils.arrays import Floats, Integers
from pdmp._utils.memory_limit import require_memory
from pdmp.density.base import Density
from pdmp.density.layout import Labels
from pdmp.errors import InputError
from pdmp.frontends.torch.data.columns import CompressedRows
from pdmp.frontends.torch.data.frames import Header
from pdmp.frontends.torch.model import Model
from pdmp.frontends.torch.parameters import Values
from pdmp.frontends.torch.rows import DataModel
from pdmp.inference.export.variables import SAMPLE_DIMS, Axis, Group, Variable
from pdmp.inference.labels import axes_of
from pdmp.inference.mapping import map_draws

OBSERVATIONS = "obs"  # the name of a log likelihood that the model does not name
_ROW = "row"
_LOG_DENSITY = "lp"  # ArviZ's name for it
_FEWER_OBSERVATIONS = (
    "Pass a function as log_likelihood= that returns it for a subset of the observations, or leave it out "
    "with log_likelihood=False"
)


@attrs.frozen(eq=False)
class Evaluation:
    """Evaluates functions and models at the draws of one result, and returns ArviZ's groups by name.

    Attributes
    ----------
    named
        Whether the model takes a dict; None if the result does not say.
    derived
        The names among the draws that are not parameters.
    """

    draws: Mapping[str, Floats]
    named: bool | None
    derived: Sequence[str] = ()

    def of_function(self, log_likelihood: Callable[[Values], object]) -> dict[str, Group]:
        """The group for the user's own log likelihood."""
        returned = self._map(log_likelihood)
        if isinstance(returned, tuple):
            raise InputError("log_likelihood= must return a tensor or a dict of tensors, and not a tuple.")
        arrays = returned if isinstance(returned, dict) else {OBSERVATIONS: returned}
        if all(values.ndim == len(SAMPLE_DIMS) for values in arrays.values()):
            raise InputError(
                "log_likelihood= returned a single number for each draw, but it must return one for each "
                "observation. Leave out the sum over observations."
            )
        return {"log_likelihood": {name: Variable.plain(values) for name, values in arrays.items()}}

    def of_density(self, model: Density, pointwise: bool) -> dict[str, Group]:
        """The groups for a model that is neither a `DataTarget` nor in Pyro."""
        if isinstance(model, Model):  # one potential, with no observations that can be told apart
            return _sample_stats(-self._map(potential_of(model)))
        found = model.observations(self.draws, pointwise)
        axes = model.axes()
        groups = {
            "log_likelihood": {name: labelled(axes, name, x) for name, x in found.log_likelihood.items()},
            "observed_data": {name: labelled(axes, name, x, leading=0) for name, x in found.data.items()},
        }
        return groups if found.log_density is None else groups | _sample_stats(found.log_density)

    def of_rows(self, model: DataModel, names: list[str], rows: object, pointwise: bool) -> dict[str, Group]:
        """The groups for a `DataTarget`, whose data have these `names`."""
        kept = None if rows is None else _read_rows(rows, model.rows)
        groups = {"observed_data": _observed_rows(model, names, kept)}
        if not pointwise:
            return groups
        values = self._row_log_likelihood(model, kept)
        groups["log_likelihood"] = {OBSERVATIONS: Variable(values, (Axis(model.rows, _ROW),), kept)}
        if kept is None:
            groups |= _sample_stats(values.sum(axis=-1) - self._map(potential_of(model)))
        return groups

    def of_sites(self, model: Model, pointwise: bool) -> dict[str, Group]:
        """The groups for a Pyro model."""
        from pdmp.frontends.torch.pyro.sites import DETERMINISTIC, LATENT, record_sites  # Pyro is optional

        first = {name: torch.tensor(values[0, 0]) for name, values in self.draws.items()}
        with model.torch_context():
            sites = record_sites(model, first).sites

        def evaluate(values: Any) -> dict[object, Tensor]:
            run = record_sites(model, values)
            found: dict[object, Tensor] = {None: run.log_density}
            for name, site in run.sites.items():
                if site.kind == DETERMINISTIC:
                    found[name] = site.value
                elif site.kind != LATENT and pointwise:
                    found[name] = site.log_prob
            return found

        arrays = self._map(evaluate)
        posterior = {}
        likelihood = {}
        observed = {}
        for name, site in sites.items():
            if site.kind == LATENT:
                posterior[name] = _in_plates(self.draws[name], site.plates_of(self.draws[name].shape[2:]))
                continue
            if site.kind == DETERMINISTIC:
                posterior[name] = _in_plates(arrays[name], site.plates_of(site.value.shape))
                continue
            kept = site.unmasked()
            if pointwise:
                terms = _in_plates(arrays[name], site.plates_of(site.log_prob.shape))
                likelihood[name] = terms if kept is None else terms.restricted(kept, site.log_prob.ndim)
            if site.has_data:
                data = _in_plates(site.value.numpy(force=True), site.plates_of(site.value.shape))
                observed[name] = data if kept is None else data.restricted(kept, site.log_prob.ndim)
        groups = {"posterior": posterior, "log_likelihood": likelihood, "observed_data": observed}
        return groups | _sample_stats(arrays[None])

    def _row_log_likelihood(self, model: DataModel, kept: Integers | None) -> Floats:
        count = model.rows if kept is None else len(kept)
        size = next(iter(self.draws.values())).shape[:2]
        require_memory(
            np.float64().itemsize * math.prod(size) * count,
            f"The log likelihood of {count:,} rows at {math.prod(size):,} draws",
            "Take a subset of the rows, as in rows=slice(0, None, 1000) for every thousandth, or leave the "
            "log likelihood out with log_likelihood=False",
        )
        values = np.empty((*size, count))
        for chunk in model.chunks():
            if chunk.start < count:
                index = chunk if kept is None else torch.from_numpy(kept[chunk])
                np.negative(self._map(_row_potentials(model, index)), out=values[..., chunk])
        return values

    def _map(self, function: Callable[[Values], object]) -> Any:
        return map_draws(function, self.draws, self.named, seed=0, cure=_FEWER_OBSERVATIONS)


def potential_of(model: Model) -> Callable[[Values], Tensor]:
    """The user's potential, or the prior of a `DataTarget`, on the constrained scale."""
    return lambda values: model._potential(values, None)


def labelled(labels: Labels, name: str, values: np.ndarray, leading: int = len(SAMPLE_DIMS)) -> Variable:
    """A variable with the axes that `labels` has for it, after `leading` that are not its own."""
    shape = values.shape[leading:]
    records = axes_of(labels, name, shape)
    return Variable(values, tuple(Axis(n, axis["name"], axis["labels"]) for n, axis in zip(shape, records)))


def _row_potentials(model: DataModel, index: Tensor | slice) -> Callable[[Values], Tensor]:
    return lambda values: model.row_potentials(values, index)


def _sample_stats(log_density: Floats) -> dict[str, Group]:
    return {"sample_stats": {_LOG_DENSITY: Variable.plain(log_density)}}


def _in_plates(values: np.ndarray, plates: list[str | None]) -> Variable:
    shape = values.shape[values.ndim - len(plates) :]
    return Variable(values, tuple(map(Axis, shape, plates)))


def _observed_rows(model: DataModel, names: list[str], kept: Integers | None) -> Group:
    """The dense data, with a variable for each column of a frame. Whole ones are views, not copies."""
    group: Group = {}

    def add(name: str, values: np.ndarray) -> None:
        while name in group or name in (_ROW, *SAMPLE_DIMS):
            name += "_"
        axes = (Axis(model.rows, _ROW), *map(Axis, values.shape[1:]))
        group[name] = Variable(values, axes, kept)

    for name, tensor, form in zip(names, model.data, model.row_potential.forms):
        rows = tensor if kept is None else tensor[torch.from_numpy(kept)]
        if isinstance(form, Header):
            for column, values in zip(form.columns, form.whole_columns(rows)):
                add(str(column.name), values.numpy())
        elif not isinstance(form, CompressedRows):
            add(name, rows.numpy())
    return group


def _read_rows(rows: object, count: int) -> Integers:
    """The numbers of the chosen rows."""
    usage = (
        f"rows= takes a slice, a list of row numbers below {count:,}, or a mask with an entry for each row"
    )
    if not isinstance(rows, slice):
        rows = np.asarray(rows)
        if rows.ndim != 1 or (rows.size and rows.dtype.kind not in "biu"):
            raise InputError(f"{usage}; got {np.array2string(rows, threshold=6)}.")
    try:
        kept = np.arange(count)[rows] if np.size(rows) else np.arange(0)  # type: ignore[arg-type]
    except (IndexError, TypeError, ValueError) as error:
        raise InputError(f"{usage}: {error}.") from None
    if not len(kept):
        raise InputError("rows= selects no rows. To leave the log likelihood out, pass log_likelihood=False.")
    if len(np.unique(kept)) < len(kept):
        raise InputError("rows= names a row more than once, which would count it twice. Drop the repeats.")
    return np.ascontiguousarray(kept)
