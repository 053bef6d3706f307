"""NumPyro models, compiled by JAX in float64 and called back. NumPyro is optional: import this late."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any, cast

import attrs
import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer import init_to_feasible, util

from pdmp._utils.arrays import Floats, hash_array
from pdmp._utils.locks import fork_safe_lock
from pdmp._utils.memory_limit import require_memory
from pdmp.density.base import Density, Derived, Fingerprint, Observations
from pdmp.density.layout import Labels, Parameter, axis_record
from pdmp.errors import InputError, PDMPError, TargetError
from pdmp.frontends.native.declared import (
    BLOCK,
    DeclaredLayout,
    Hashes,
    TrustedGradient,
    by_chain,
    in_blocks,
    in_order,
    pooled,
)

Site = dict[str, Any]

_FIRST_PROCESS = os.getpid()
_tracing = fork_safe_lock()  # NumPyro has one stack of handlers for all threads


@contextlib.contextmanager
def _jax() -> Iterator[None]:
    if os.getpid() != _FIRST_PROCESS:
        raise InputError(
            "JAX hangs in a process that was forked from one that had used it. Give the pool "
            'mp_context=multiprocessing.get_context("spawn"), or leave out executor=.'
        )
    with _tracing, jax.enable_x64(True):
        yield


@attrs.frozen(eq=False, slots=False)
class _Program:
    """The model with its arguments. Each function of it is compiled when it is first needed."""

    model: Callable[..., object]
    args: tuple[object, ...]
    kwargs: dict[str, object]
    parameters: tuple[Parameter, ...] = ()

    def __getstate__(self) -> dict[str, object]:
        return attrs.asdict(self, recurse=False)

    @property
    def call(self) -> tuple[Any, tuple[object, ...], dict[str, object]]:
        """The first three arguments of NumPyro's utilities."""
        return handlers.seed(self.model, 0), self.args, self.kwargs

    def sites(self, values: Mapping[str, Any]) -> dict[str, Site]:
        model, args, kwargs = self.call
        return handlers.trace(handlers.substitute(model, dict(values))).get_trace(*args, **kwargs)

    def split(self, x: Any) -> dict[str, Any]:
        return {p.name: x[p.span].reshape(p.free_shape) for p in self.parameters}

    def potential(self, x: Any) -> Any:
        return util.potential_energy(*self.call, self.split(x))

    @functools.cached_property
    def gradient(self) -> Callable[[Floats], Any]:
        def joined(x: Any) -> Any:
            value, slopes = jax.value_and_grad(self.potential)(x)
            return jnp.append(slopes, value)

        with _jax():
            return jax.jit(joined).lower(np.zeros(self.parameters[-1].span.stop)).compile()

    @functools.cached_property
    def constrain(self) -> Callable[[Floats], Any]:
        return jax.jit(jax.vmap(lambda x: util.constrain_fn(*self.call, self.split(x))))

    @functools.cached_property
    def deterministics(self) -> Callable[[Floats], Any]:
        def at(x: Any) -> dict[str, Any]:
            sites = self.sites(util.constrain_fn(*self.call, self.split(x)))
            return {name: site["value"] for name, site in sites.items() if site["type"] == "deterministic"}

        return jax.jit(jax.vmap(at))


def _mapped(function: Callable[[Any], Any], rows: Any, count: int) -> dict[str, Floats]:
    """Apply a vectorised function to a tree of arrays with `count` rows."""

    def at(block: slice) -> dict[str, np.ndarray]:
        length = block.stop - block.start
        # JAX compiles anew for each shape, so a short block is filled up.
        index = np.minimum(block.start + np.arange(BLOCK), block.stop - 1)
        found = function(jax.tree.map(lambda array: array[index], rows))
        return {name: np.asarray(values)[:length] for name, values in found.items()}

    with _jax():
        return in_blocks(at, count)


@attrs.frozen(eq=False, slots=False)
class _NumPyroLayout(DeclaredLayout):
    program: _Program = attrs.field(repr=False)

    def _constrain(self, rows: Floats) -> dict[str, Floats]:
        found = _mapped(self.program.constrain, rows, len(rows))
        return {parameter.name: found[parameter.name] for parameter in self.parameters}

    def _unconstrain(self, values: Mapping[str, Floats]) -> Floats:
        with _jax():
            free = util.unconstrain_fn(*self.program.call, {name: jnp.array(x) for name, x in values.items()})
        return np.concatenate([np.ravel(free[parameter.name]) for parameter in self.parameters])


@attrs.frozen(eq=False, slots=False)
class NumPyroDensity(Density):
    """The potential is NumPyro's `potential_energy`."""

    layout: _NumPyroLayout
    start: Floats
    observed: dict[str, np.ndarray]
    deterministic: tuple[str, ...]
    named_axes: Labels

    @classmethod
    def of(
        cls, model: Callable[..., object], args: tuple[object, ...], kwargs: dict[str, object]
    ) -> "NumPyroDensity":
        """It starts at zero on the unconstrained scale."""
        program = _Program(model, *jax.tree.map(_as_array, (args, kwargs)))
        with _reporting_failure(), _jax():
            seeded = handlers.substitute(program.call[0], substitute_fn=init_to_feasible())
            sites = handlers.trace(seeded).get_trace(*program.args, **program.kwargs)
            for site in sites.values():
                _refuse_unfit(site)
            samples = {name: site for name, site in sites.items() if site["type"] == "sample"}
            shapes = {
                name: biject_to(site["fn"].support).inverse_shape(jnp.shape(site["value"]))
                for name, site in samples.items()
                if not site["is_observed"]
            }
        program = attrs.evolve(program, parameters=in_order(shapes))
        with _reporting_failure():
            program.gradient  # noqa: B018 - now, and not in each of the chains' threads at once
            layout = _NumPyroLayout(program.parameters, True, program).recognised()
        return cls(
            layout=cast(_NumPyroLayout, layout),
            start=np.zeros(program.parameters[-1].span.stop),
            faults=TrustedGradient(),
            observed={name: np.array(site["value"]) for name, site in samples.items() if _has_data(site)},
            deterministic=tuple(name for name, site in sites.items() if site["type"] == "deterministic"),
            named_axes={name: axes for name, site in sites.items() if (axes := _plates(site))},
        )

    def evaluate(self, x: Floats, out: Floats) -> None:
        gradient = self.layout.program.gradient
        with jax.enable_x64(True):
            out[: len(x) + 1] = np.asarray(gradient(np.array(x, np.float64)))

    def fingerprint(self) -> Fingerprint:
        program = self.layout.program
        leaves = jax.tree.leaves_with_path({"args": program.args, "kwargs": program.kwargs})
        arrays = {jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in leaves} | self.observed
        return Hashes({name: hash_array(x) for name, x in arrays.items() if x.dtype.kind in "biuf"})

    def draw_from_prior(self, count: int) -> list[dict[str, Floats]]:
        program = self.layout.program

        def draw(key: Any) -> dict[str, Any]:
            sites = handlers.trace(handlers.seed(program.model, key)).get_trace(
                *program.args, **program.kwargs
            )
            return {p.name: sites[p.name]["value"] for p in program.parameters}

        with _jax():
            found = jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), count))
        return [dict(zip(found, values)) for values in zip(*map(np.asarray, found.values()))]

    def axes(self) -> Labels:
        return self.named_axes

    def derive(self, z: Floats, seed: int) -> Derived:
        if not self.deterministic:
            return Derived()
        rows = z.reshape(-1, self.dimension)
        found = _within_memory(self.layout.program.deterministics, rows, len(rows), "It", "Pass fewer draws=")
        return Derived(by_chain({name: found[name] for name in self.deterministic}, z.shape[:2]))

    def observations(self, draws: Mapping[str, Floats], pointwise: bool) -> Observations:
        program = self.layout.program

        def at(values: dict[str, Any]) -> dict[str, Any]:
            sites = program.sites(values)
            terms = {name: sites[name]["fn"].log_prob(sites[name]["value"]) for name in self.observed}
            return (terms if pointwise else {}) | {"": util.log_density(*program.call, values)[0]}

        values, size = pooled(draws, [parameter.name for parameter in program.parameters])
        cure = "Leave it out with log_likelihood=False"
        found = _within_memory(jax.jit(jax.vmap(at)), values, size[0] * size[1], "The log likelihood", cure)
        found = by_chain(found, size)
        log_density = found.pop("")
        return Observations(self.observed, found, log_density)


def _within_memory(
    function: Callable[[Any], Any], rows: Any, count: int, what: str, cure: str
) -> dict[str, Floats]:
    require_memory(count * sum(value.nbytes for value in _mapped(function, rows, 1).values()), what, cure)
    return _mapped(function, rows, count)


@contextlib.contextmanager
def _reporting_failure() -> Iterator[None]:
    try:
        yield
    except (PDMPError, MemoryError):
        raise
    except Exception as error:
        raise TargetError(f"The NumPyro model raised {type(error).__name__}: {error}") from error


def _as_array(value: Any) -> object:
    is_column = hasattr(value, "to_numpy") and not hasattr(value, "columns")
    return value.to_numpy() if is_column else value


def _has_data(site: Site) -> bool:
    """False for a latent site, and for a `factor`."""
    return site["is_observed"] and not site["infer"].get("is_auxiliary")


def _refuse_unfit(site: Site) -> None:
    name = site["name"]
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise TargetError(
            f"The plate '{name}' subsamples, so the density would be that of a few rows. Leave out "
            "subsample_size."
        )
    if site["type"] == "sample" and not site["is_observed"] and site["fn"].support.is_discrete:
        raise TargetError(
            f"The latent site '{name}' is discrete, and only continuous parameters can be sampled. Sum it "
            "out, with MixtureSameFamily or with logsumexp in numpyro.factor."
        )


def _plates(site: Site) -> list[dict[str, Any]]:
    """The site's axes, named after its plates. It is empty if it has none."""
    if site["type"] not in ("sample", "deterministic"):
        return []
    shape = jnp.shape(site["value"])
    batch = len(shape) - (site["fn"].event_dim if site["type"] == "sample" else 0)
    plates = {batch + frame.dim: frame for frame in site.get("cond_indep_stack", ())}
    names = [plates[i].name if i in plates and plates[i].size == n else None for i, n in enumerate(shape)]
    return [axis_record(name, ()) for name in names] if any(names) else []
