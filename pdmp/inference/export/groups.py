"""Gather a result's groups, and hand them to the ArviZ that is installed."""

import functools
from collections.abc import Mapping
from typing import Any, cast

import attrs
import numpy as np

from pdmp._utils.arrays import Floats
from pdmp._utils.describe import Record
from pdmp.density.base import Density
from pdmp.density.layout import Labels
from pdmp.errors import DataWarning, InputError, import_extra, warn
from pdmp.frontends.torch.data.reading import as_array
from pdmp.frontends.torch.model import Model
from pdmp.frontends.torch.rows import DataModel
from pdmp.inference.export.likelihood import Evaluation
from pdmp.inference.export.variables import SAMPLE_DIMS, Axis, Group, Naming, Variable
from pdmp.inference.labels import axes_of
from pdmp.storage.identity import differences_at_start, start_of
from pdmp.targets.tall import DataTarget, data_names
from pdmp.targets.target import Target, as_target, is_pyro, rebind, require_callable

_WITHOUT_DRAWS = ("observed_data", "constant_data")
_SLASH = "|"  # stands for "/", which netCDF and DataTree take for a path


def evaluated_groups(
    evaluation: Evaluation, identity: Record | None, target: object, log_likelihood: Any, rows: object
) -> dict[str, Group]:
    """The groups that come from the target, and from the user's own log likelihood.

    Parameters
    ----------
    identity
        That of the run which made the draws, if it was recorded.
    """
    is_given = not (log_likelihood is None or isinstance(log_likelihood, bool))
    if is_given:
        require_callable(log_likelihood, "log_likelihood=")
    has_rows = isinstance(target, DataTarget)
    if rows is not None and (is_given or not has_rows):
        raise InputError(
            "rows= selects rows of a DataTarget that is passed as target=. A function that is passed as "
            "log_likelihood= must select its own."
        )
    pointwise = not is_given and log_likelihood is not False
    groups: dict[str, Group] = {}
    if target is not None:
        target = as_target(target)
        model = _model_of(target, evaluation, identity)
        evaluation = attrs.evolve(evaluation, named=model.layout.named)
        if isinstance(target, DataTarget):
            groups = evaluation.of_rows(cast(DataModel, model), data_names(target), rows, pointwise)
        elif is_pyro(target):
            groups = evaluation.of_sites(cast(Model, model), pointwise)
        else:
            groups = evaluation.of_density(model, pointwise)
    if is_given:
        groups |= evaluation.of_function(log_likelihood)
    elif log_likelihood is True and not groups.get("log_likelihood"):
        raise InputError(
            "The log likelihood of each observation can be read only from a DataTarget, a Stan program with "
            "a variable log_lik, or a model with observed sites, passed as target=. Otherwise pass a "
            "function of one draw as log_likelihood=."
        )
    return groups


def posterior_group(draws: Mapping[str, Floats], labels: Labels, from_model: Group) -> Group:
    """The parameters, with the labels of their starts, and after them what the model derives from them."""
    group = {}
    for name, values in draws.items():
        known = from_model.get(name) or Variable.plain(values)
        axes = (
            Axis(axis.length, own["name"] or axis.name, own["labels"])
            for axis, own in zip(known.axes, axes_of(labels, name, values.shape[2:]))
        )
        group[name] = Variable(values, tuple(axes))
    return group | {name: variable for name, variable in from_model.items() if name not in group}


def given_group(argument: str, arrays: object, size: tuple[int, ...], like: Group) -> Group:
    """The user's arrays, whose leading axes must be `size`. Each shares the axes of a namesake in `like`."""
    if not isinstance(arrays, Mapping) or not all(isinstance(name, str) for name in arrays):
        raise InputError(f'{argument}= takes a dict of arrays by name, such as {{"y": y}}.')
    group = {}
    for name, value in arrays.items():
        values = as_array(value, f"'{name}' in {argument}=")
        if values.shape[: len(size)] != size:
            raise InputError(
                f"'{name}' in {argument}= has shape {values.shape}, but it must begin with the numbers of "
                f"chains and draws, {size}, as the arrays from result.map do."
            )
        axes = like[name].axes if name in like else ()
        is_alike = tuple(axis.length for axis in axes) == values.shape[len(size) :]
        group[name] = Variable(values, axes) if is_alike else Variable.plain(values, len(size))
    return group


def assemble(groups: Mapping[str, Group], dims: object, coords: object, attributes: Record) -> Any:
    """An InferenceData on ArviZ 0.23, and a DataTree on ArviZ 1."""
    arviz = import_extra("arviz", "arviz")
    is_first_series = arviz.__version__.startswith("0.")
    naming = Naming(groups, dims, coords)
    datasets = {}
    for title, group in groups.items():
        if not group and title != "posterior":
            continue
        own_dims, own_coords = naming.of(group)
        leading = [] if title in _WITHOUT_DRAWS else list(SAMPLE_DIMS)
        options = {"default_dims" if is_first_series else "sample_dims": leading}
        arrays = {name: variable.values for name, variable in group.items()}
        datasets[title] = arviz.dict_to_dataset(arrays, dims=own_dims, coords=own_coords, **options)
        datasets[title].attrs.update(attributes)
    if not is_first_series:
        renamed = {title: _without_slashes(dataset) for title, dataset in datasets.items()}
        return import_extra("xarray", "arviz").DataTree.from_dict(renamed)
    data = arviz.InferenceData(**datasets)
    if any("/" in name for dataset in datasets.values() for name in dataset.variables):
        data.to_netcdf = functools.partial(_save_without_slashes, data)  # in memory, the names can stay
    return data


def _save_without_slashes(data: Any, *args: object, **options: object) -> object:
    renamed = type(data)(
        attrs=data.attrs, **{title: _without_slashes(data[title]) for title in data.groups()}
    )
    return renamed.to_netcdf(*args, **options)


def _without_slashes(dataset: Any) -> Any:
    names = {*dataset.variables, *dataset.dims}
    renamed = {}
    for name in sorted(name for name in names if "/" in name):
        renamed[name] = name.replace("/", _SLASH)
        while renamed[name] in names:
            renamed[name] += "_"
    return dataset.rename(renamed)


def split_predictors(data: Group, predictors: object) -> dict[str, Group]:
    """Move the data that are named as `predictors` out of the observations."""
    names = [predictors] if isinstance(predictors, str) else predictors
    if not isinstance(names, list | tuple) or not set(names) <= data.keys():
        raise InputError(f"predictors= takes names among {list(data)}; got {predictors!r}.")
    observed = {name: variable for name, variable in data.items() if name not in names}
    return {"observed_data": observed, "constant_data": {name: data[name] for name in names}}


def _model_of(target: Target, evaluation: Evaluation, identity: Record | None) -> Density:
    """Bind the target as the run did, and make sure that it is the one that gave the draws."""
    draws = {name: values for name, values in evaluation.draws.items() if name not in evaluation.derived}
    shapes = {name: values.shape[2:] for name, values in draws.items()}
    start = identity and start_of(identity, shapes)
    if not start and not next(iter(draws.values())).size:
        raise InputError("The result has no draws, so there is nothing to evaluate the target at.")
    x0 = start or {name: np.array(values[0, 0]) for name, values in draws.items()}
    model = rebind(target, x0, evaluation.named)
    found = {name: value.shape for name, value in model.constrain(model.start).items()}
    if found != shapes:
        raise InputError(
            f"The target has the parameters and shapes {found}, but the draws have {shapes}. Pass the target "
            "that was sampled."
        )
    if identity and start and (differences := differences_at_start(identity, model)):
        warn(
            f"This is not the target that gave these draws: {'; '.join(differences)}. Its log likelihood is "
            "not that of the fitted data, so LOO and WAIC would be wrong. Pass the target that was sampled.",
            DataWarning,
        )
    return model
