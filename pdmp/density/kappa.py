"""The weights of atoms as a user states them, and their places among a model's coordinates."""

import sys
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.compiler.graph.passes.slabs import scaled_prior
from pdmp.density.base import Density
from pdmp.density.layout import Parameter, flat_labels
from pdmp.density.probes import attempt
from pdmp.density.selection import Selection
from pdmp.errors import CompositionError, InputError
from pdmp.table import abridged

Numbers: TypeAlias = float | tuple[float, ...]
Kappa: TypeAlias = float | tuple[float, ...] | dict[str, "Kappa"]

# Far down a log scale, a density that is finite at zero leaves only the Jacobian's slope, which is one.
_NEAR_THE_EDGE = -30.0
_SLOPE_TOLERANCE = 0.01


class Labelled(tuple[float, ...]):
    """Numbers from a pandas Series or DataFrame, with the label of each."""

    labels: tuple[str, ...] = ()


def as_numbers(value: object) -> Numbers:
    """A number, or a flat tuple so that configurations compare by value. NaN if it is not numeric."""
    try:
        values = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError, RuntimeError):
        return np.nan
    if values.ndim == 0:
        return float(values)
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(value, pandas.Series | pandas.DataFrame) and (labels := flat_labels(value)):
        labelled = Labelled(values.ravel().tolist())
        labelled.labels = labels
        return labelled
    return value if isinstance(value, Labelled) else tuple(values.ravel().tolist())


def as_kappa(kappa: object) -> Kappa:
    """Validate kappa."""
    if isinstance(kappa, Mapping):
        return {name: _positive(value) for name, value in kappa.items()}
    return _positive(kappa)


def _positive(kappa: object) -> Numbers:
    values = as_numbers(kappa)
    if not np.all(np.asarray(values) > 0):
        raise InputError(f"kappa must be positive, or inf for a coordinate that never sticks; got {kappa!r}.")
    return values


def arranged(values: Numbers, parameters: Sequence[Parameter], what: str) -> Floats:
    """One of the values for each coordinate of the parameters: by label if both have any in common."""
    keys = _keys(parameters)
    if isinstance(values, Labelled) and set(values.labels) & set(keys):
        by_label = dict(zip(values.labels, values))
        if unmatched := sorted(by_label.keys() ^ set(keys)) or len(by_label) < len(keys):
            which = f"These are in only one of them: {abridged(unmatched)}" if unmatched is not True else ""
            raise InputError(
                f"The labels of {what} are not those of x0. {which or 'Those of x0 repeat'}. Give one value "
                "for each label, by parameter."
            )
        return np.array([by_label[key] for key in keys])
    if np.size(values) not in (1, len(keys)):
        raise InputError(
            f"{what} has {np.size(values)} values for {len(keys)} coordinates. Give one number for them "
            "all, or one for each."
        )
    return np.broadcast_to(values, len(keys))


def unmatched_labels(values: Numbers, parameters: Sequence[Parameter], what: str) -> list[str]:
    """A warning if labelled values can only be paired by position."""
    if not isinstance(values, Labelled) or set(values.labels) & set(_keys(parameters)):
        return []
    return [
        f"{what} has labels ({abridged(values.labels)}) that x0 does not have, so its values are taken in "
        "order. Give the start as a pandas Series with the same labels, to have them matched."
    ]


def _keys(parameters: Sequence[Parameter]) -> list[str]:
    return [key for p in parameters for key in p.element_labels or p.coordinate_labels()]


def _groups(kappa: Kappa, model: Density) -> list[tuple[str, list[Parameter], Numbers]]:
    """The name of each entry of kappa, the parameters that it is for, and its values."""
    parameters = model.layout.parameters
    if isinstance(kappa, dict):
        return [
            (f"kappa['{name}']", [p for p in parameters if p.name == name], _positive(value))
            for name, value in kappa.items()
        ]
    return [("kappa", [p for p in parameters if not (p.constrained and isinstance(kappa, float))], kappa)]


def selection_for(kappa: Kappa | None, model: Density) -> Selection:
    """The atoms of the model's own spike-and-slab prior, or else those of `kappa`."""
    if kappa is None:
        if model.selection is None:
            raise InputError(
                "A sticky sampler needs a spike-and-slab prior. Give the target one, as in "
                "target.with_prior(b=pdmp.SpikeAndSlab(slab, inclusion)), or give the sampler a kappa."
            )
        return model.selection
    flat = np.full(model.dimension, np.inf)
    for what, parameters, values in _groups(kappa, model):
        if not parameters:
            names = sorted(p.name for p in model.layout.parameters)
            raise InputError(
                f"{what} matches no unconstrained parameter among {names}. "
                "Only parameters that have no support can stick at zero."
            )
        flat[np.r_[*(p.span for p in parameters)]] = arranged(values, parameters, what)
    if model.selection is not None:
        if not (model.selection.is_plain and np.allclose(flat, model.selection.kappa, rtol=1e-9, atol=0.0)):
            raise CompositionError("The target's SpikeAndSlab prior sets its atoms, so leave kappa out.")
        return model.selection
    wrong = np.flatnonzero(np.isfinite(flat) & model.constrained)
    if wrong.size:
        raise InputError(
            f"'{model.labels[wrong[0]]}' has a support, so it cannot stick at zero. Set its kappa to "
            "inf, which always includes it, or leave it out of a dict of kappas. For a coefficient that is "
            "zero or positive, use pdmp.SpikeAndSlab with a one-sided slab."
        )
    return Selection.of_kappa(flat)


def kappa_doubts(kappa: Kappa | None, model: Density) -> list[str]:
    """Warnings if kappa may not state the prior that the user has in mind."""
    if kappa is None or model.selection is not None:
        return []
    found = [
        text for what, own, values in _groups(kappa, model) for text in unmatched_labels(values, own, what)
    ]
    supported = [p for p in model.layout.parameters if p.constrained and isinstance(kappa, float)]
    if names := [repr(p.name) for p in supported if _could_be_zero(p, model)]:
        found.append(
            f"A single kappa passes over parameters that have a support, so {abridged(names)} is always "
            "included. To select among such coefficients, use pdmp.SpikeAndSlab. If that is as you meant it, "
            "give kappa as a dict of the parameters to select."
        )
    has_atom = selection_for(kappa, model).has_atom
    graph = model.with_few_rows().graph()
    if graph and (pair := scaled_prior(graph.trace(model.start), has_atom)):
        coefficient, other = (model.layout.owner(coordinate).name for coordinate in pair)
        found.append(
            f"The slab of '{coefficient}' seems to depend on '{other}'. A constant kappa is then wrong, and "
            "so are the inclusion probabilities. Leave the slab out of the model, and state it as "
            f"target.with_prior({coefficient}=pdmp.SpikeAndSlab(slab=lambda p: ..., inclusion=...))."
        )
    return found


def _could_be_zero(parameter: Parameter, model: Density) -> bool:
    """Whether zero is inside its support, or on an edge at which the density does not vanish."""
    low, high = np.asarray(parameter.low), np.asarray(parameter.high)
    if ((low < 0) & (high > 0) & (np.isfinite(low) | np.isfinite(high))).any():
        return True
    if not (low == 0).all():
        return False
    point = model.start.copy()
    point[parameter.span] = _NEAR_THE_EDGE
    slopes = attempt(model.with_few_rows(), point)[parameter.span]
    return bool((np.abs(slopes + 1.0) < _SLOPE_TOLERANCE).all())


class HasKappa:
    """A part whose field `kappa` states its atoms. With None, the target's own prior does."""

    kappa: Kappa | None

    def kappa_for(self, model: Density) -> Floats:
        return selection_for(self.kappa, model).kappa
