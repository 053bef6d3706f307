"""PyMC models, compiled in PyTensor's Numba mode and called by pointer. Import this late."""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import attrs
import numba
import numpy as np
import pymc
import pytensor
import pytensor.tensor as pt
from pymc.logprob.transforms import CircularTransform
from pytensor.compile import SharedVariable
from pytensor.graph import ancestors, clone_replace, vectorize_graph
from pytensor.scan.op import Scan

from pdmp._utils.activity import stage
from pdmp._utils.arrays import Floats, hash_array
from pdmp._utils.locks import fork_safe_lock
from pdmp._utils.memory_limit import require_memory
from pdmp.compiler.objects import NativeFunction
from pdmp.density.base import Derived, Fingerprint, Observations
from pdmp.density.circles import ring_log_density
from pdmp.density.layout import Labels, axis_record
from pdmp.errors import InputError, TargetError
from pdmp.frontends.native.declared import (
    DeclaredLayout,
    Hashes,
    TrustedGradient,
    by_chain,
    in_blocks,
    in_order,
    pooled,
)
from pdmp.frontends.native.pointer import PointerDensity

Variable = Any  # of PyTensor, which has no annotations to speak of

_compiling = fork_safe_lock()  # PyTensor's settings are the whole process's


@attrs.define(eq=False)
class PyMCModel:
    """The user's model, and its density as it was when last asked for, since compiling takes seconds."""

    model: Any
    _state: object = None
    _density: "PyMCDensity | None" = None

    @classmethod
    def of(cls, model: object) -> "PyMCModel":
        model = pymc.Model.get_context(error_if_none=False) if model is None else model
        if not isinstance(model, pymc.Model):
            raise InputError(f"Target.from_pymc takes a pymc.Model, but it was given {type(model).__name__}.")
        _refuse_discrete(model)
        return cls(model)

    def density(self) -> "PyMCDensity":
        model = self.model
        shared = _shared([*model.basic_RVs, *model.observed_RVs, *model.potentials, *model.deterministics])
        shared += _shared([model.rvs_to_values[rv] for rv in model.observed_RVs])
        starts = [repr(value) for value in model.rvs_to_initial_values.values()]
        state = list(model.named_vars), _hashes(shared), starts, repr(model.coords)
        if self._density is None or state != self._state:
            _refuse_discrete(model)
            with _compiling, stage("Compiling"):
                self._density = _build(model)
            self._state = state
        return self._density


@attrs.frozen(eq=False, slots=False)
class _Batched:
    """Named functions of one vector, for the rows of a matrix."""

    vector: Variable
    outputs: dict[str, Variable]

    def __getstate__(self) -> dict[str, object]:
        return {"vector": self.vector, "outputs": self.outputs}

    def __call__(self, rows: Floats) -> dict[str, Floats]:
        if not self.outputs:
            return {}
        with np.errstate(all="ignore"):
            return in_blocks(lambda block: dict(zip(self.outputs, self._function(rows[block]))), len(rows))

    @functools.cached_property
    def _function(self) -> Callable[[Floats], Sequence[np.ndarray]]:
        outputs = list(self.outputs.values())
        has_loop = any(isinstance(getattr(v.owner, "op", None), Scan) for v in ancestors(outputs))
        options = {"on_unused_input": "ignore", "random_seed": 0}
        if has_loop:  # which is too slow in Python
            each = pymc.compile([self.vector], outputs, mode="NUMBA", **options)
            return lambda rows: [np.array(column) for column in zip(*(map(np.array, each(x)) for x in rows))]
        matrix = pt.dmatrix("rows")
        batched = vectorize_graph(outputs, {self.vector: matrix})
        batched = [
            pt.broadcast_to(b, (matrix.shape[0], *b.shape[b.ndim - o.ndim :]))
            for b, o in zip(batched, outputs)
        ]
        return pymc.compile([matrix], batched, mode="FAST_COMPILE", **options)


@attrs.frozen(eq=False, slots=False)
class _Gradient:
    """The map from x to [gradient..., U], as machine code once it is asked for."""

    vector: Variable
    log_density: Variable

    def __getstate__(self) -> dict[str, object]:
        return {"vector": self.vector, "log_density": self.log_density}

    @functools.cached_property
    def native(self) -> NativeFunction:
        d = self.vector.type.shape[0]
        log_density = pymc.pytensorf.rewrite_pregrad(self.log_density)
        try:
            gradient = pytensor.grad(log_density, self.vector, disconnected_inputs="ignore")
        except (NotImplementedError, pytensor.gradient.NullTypeGradError) as error:
            raise TargetError(f"PyTensor cannot differentiate the model's log density: {error}") from error
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", numba.NumbaWarning)  # of caching, which it cannot do here
            outputs = [log_density.astype("float64"), gradient]
            jitted = pymc.compile([self.vector], outputs, mode="NUMBA").vm.jit_fn
            pointer = numba.types.CPointer(numba.float64)

            @numba.cfunc(numba.void(pointer, pointer, numba.types.voidptr))
            def function(x: Any, out: Any, _: Any) -> None:
                try:
                    value, slopes = jitted(numba.carray(x, (d,)))
                    out[d] = -value.item()
                    for i in range(d):
                        out[i] = -slopes[i]
                except Exception:  # such as a singular matrix
                    for i in range(d + 1):
                        out[i] = np.nan

        return NativeFunction(function.address, keep=function)


@attrs.frozen(eq=False, slots=False)
class _PyMCLayout(DeclaredLayout):
    """`inverse` takes the constrained values in one vector."""

    forward: _Batched = attrs.field(repr=False)
    inverse: _Batched = attrs.field(repr=False)

    def _constrain(self, rows: Floats) -> dict[str, Floats]:
        return self.forward(rows)

    def _unconstrain(self, values: Mapping[str, Floats]) -> Floats:
        return self.unconstrain_rows({name: value[None] for name, value in values.items()})[0]

    def unconstrain_rows(self, values: Mapping[str, Floats]) -> Floats:
        parts = [values[p.name].reshape(len(values[p.name]), -1) for p in self.parameters]
        return self.inverse(np.hstack(parts))["z"]


@attrs.frozen(eq=False, slots=False)
class PyMCDensity(PointerDensity):
    """The potential is minus `model.logp()`, with the data as they were when it was made."""

    layout: _PyMCLayout
    start: Floats
    gradient: _Gradient
    deterministics: _Batched
    log_likelihood: _Batched
    observed: dict[str, np.ndarray]
    hashes: dict[str, str | None]
    named_axes: Labels
    priors: dict[str, Variable]

    def draw_from_prior(self, count: int) -> list[dict[str, Floats]]:
        with _compiling:
            found = pymc.draw([*self.priors.values()], count, random_seed=0, mode="FAST_COMPILE")
        return [dict(zip(self.priors, values)) for values in zip(*found)]

    def native(self) -> NativeFunction:
        return self.gradient.native

    def fingerprint(self) -> Fingerprint:
        return Hashes(self.hashes)

    def axes(self) -> Labels:
        return self.named_axes

    def derive(self, z: Floats, seed: int) -> Derived:
        return Derived(_at_draws(self.deterministics, z, "It", "Pass fewer draws="))

    def observations(self, draws: Mapping[str, Floats], pointwise: bool) -> Observations:
        values, size = pooled(draws, [parameter.name for parameter in self.layout.parameters])
        rows = self.layout.unconstrain_rows(values)
        log_density = -np.array([self.at(row)[-1] for row in rows]).reshape(size)
        if not pointwise:
            return Observations(self.observed, log_density=log_density)
        cure = "Leave it out with log_likelihood=False"
        terms = _at_draws(self.log_likelihood, rows.reshape(*size, -1), "The log likelihood", cure)
        return Observations(self.observed, terms, log_density)


def _at_draws(function: _Batched, z: Floats, what: str, cure: str) -> dict[str, Floats]:
    rows = z.reshape(-1, z.shape[-1])
    require_memory(len(rows) * sum(value.nbytes for value in function(rows[:1]).values()), what, cure)
    return by_chain(function(rows), z.shape[:2])


def _refuse_discrete(model: Any) -> None:
    for rv in model.free_RVs:
        if not model.rvs_to_values[rv].dtype.startswith("float"):
            raise TargetError(
                f"The variable '{rv.name}' is discrete, and only continuous parameters can be sampled. Sum "
                "it out, with pymc.Mixture or with pymc_extras.marginalize."
            )


def _shared(outputs: Sequence[Variable]) -> list[Variable]:
    """The data that may be changed in place. Random generators are left out."""
    found = (v for v in ancestors(outputs) if isinstance(v, SharedVariable))
    return [v for v in found if hasattr(v.type, "dtype")]


def _hashes(shared: Sequence[Variable]) -> list[tuple[str | None, str]]:
    values = [v.get_value(borrow=True) for v in shared]
    dense = [value.toarray() if hasattr(value, "toarray") else np.asarray(value) for value in values]
    return [(v.name, hash_array(value)) for v, value in zip(shared, dense)]


def _as_tensor(variable: Variable) -> Variable:
    return getattr(variable, "values", variable)  # a variable of pymc.dims has named axes


def _pieces(vector: Variable, likes: Sequence[Variable], shapes: Sequence[tuple[int, ...]]) -> list[Variable]:
    """Cut a vector into variables that can stand for `likes`."""
    ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in shapes)]).tolist()
    pieces = []
    for like, shape, first, last in zip(likes, shapes, ends, ends[1:]):
        piece = (vector[first:last].reshape(shape) if shape else vector[first]).astype(like.dtype)
        dims = getattr(like.type, "dims", None)
        pieces.append(piece if dims is None else pytensor.xtensor.as_xtensor(piece, dims=dims))
    return pieces


def _build(model: Any) -> PyMCDensity:
    free = model.free_RVs
    initial = model.initial_point(random_seed=0)
    values = [model.rvs_to_values[rv] for rv in free]
    # On the whole line an angle's density is periodic, and the chains would settle whole turns apart.
    angles = {rv.name for rv in free if isinstance(model.rvs_to_transforms[rv], CircularTransform)}
    starts = {rv.name: initial[value.name] for rv, value in zip(free, values)}
    starts |= {name: np.stack([np.cos(starts[name]), np.sin(starts[name])], -1) for name in angles}
    shapes = {name: start.shape for name, start in starts.items()}
    parameters = tuple(attrs.evolve(p, is_circular=p.name in angles) for p in in_order(shapes))
    start = np.concatenate([start.ravel() for start in starts.values()]).astype(np.float64)
    vector = pt.tensor("x", shape=start.shape, dtype="float64")
    in_vector = dict(zip(values, _pieces(vector, values, [*shapes.values()])))
    rings = []
    for value in (model.rvs_to_values[model[name]] for name in sorted(angles)):
        squared_radius = pt.sqr(in_vector[value]).sum(-1)
        rings.append(ring_log_density(squared_radius, pt.log(squared_radius)).sum())
        in_vector[value] = pt.arctan2(in_vector[value][..., 1], in_vector[value][..., 0])

    def frozen(outputs: Sequence[Variable], replacements: dict[Variable, Variable]) -> list[Variable]:
        data = {v: v.type.make_constant(v.get_value(), v.name) for v in _shared(outputs)}
        changed = clone_replace([*map(_as_tensor, outputs)], replacements | data, rebuild_strict=False)
        return cast(list[Variable], changed)

    def batched(variables: Sequence[Variable], outputs: Sequence[Variable]) -> _Batched:
        return _Batched(vector, dict(zip((v.name for v in variables), frozen(outputs, in_vector))))

    forward = batched(free, model.replace_rvs_by_values(free))
    full_shapes = [value.shape[1:] for value in forward(start[None]).values()]
    joined = pt.dvector("constrained")
    given = dict(zip(free, _pieces(joined, free, full_shapes)))
    transforms = [model.rvs_to_transforms[rv] for rv in free]
    free_values = [rv if t is None else t.forward(rv, *rv.owner.inputs) for rv, t in zip(free, transforms)]
    inverse = pt.concatenate(
        [
            (pt.stack([pt.cos(value), pt.sin(value)], -1) if rv.name in angles else value).ravel()
            for rv, value in zip(free, frozen(free_values, given))
        ]
    )
    layout = _PyMCLayout(parameters, True, forward, _Batched(joined, {"z": inverse}))

    (log_density,) = frozen([model.logp()], in_vector)
    if any(isinstance(v, SharedVariable) for v in ancestors([log_density])):
        raise TargetError(
            "The model's log density is random, as it is with a Minibatch or a Simulator. It must be "
            "deterministic, so give the model all of its data."
        )
    gradient = _Gradient(vector, sum(rings, log_density))
    gradient.native  # noqa: B018 - now, and not in each of the chains' threads at once
    data = {rv.name: _value_of(model.rvs_to_values[rv]) for rv in model.observed_RVs}
    observed = {name: value for name, value in data.items() if value is not None}
    named = {name: digest for name, digest in _hashes(_shared([model.logp()])) if name}
    return PyMCDensity(
        layout=cast(_PyMCLayout, layout.recognised()),
        start=start,
        faults=TrustedGradient(),
        gradient=gradient,
        deterministics=batched(model.deterministics, model.replace_rvs_by_values(model.deterministics)),
        log_likelihood=batched(model.observed_RVs, model.logp(model.observed_RVs, sum=False)),
        observed=observed,
        priors=dict(zip(starts, frozen(free, {}))),
        hashes={**named, **{name: hash_array(value) for name, value in observed.items()}},
        named_axes={
            name: [axis_record(dim, model.coords.get(dim) or ()) for dim in dims]
            for name, dims in model.named_vars_to_dims.items()
        },
    )


def _value_of(data: Variable) -> np.ndarray | None:
    """None if it is not a plain array."""
    value = np.asarray(_as_tensor(data).eval(mode="FAST_COMPILE"))
    return value.copy() if value.dtype.kind in "biuf" else None
