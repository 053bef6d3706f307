"""A fixed support and a valid start for a latent site of a Pyro model.

The support that a distribution declares may move with other sites, and a `TransformedDistribution` declares
only the range of its last transform. Interval arithmetic gives fixed bounds that hold wherever the other
sites are. Inside those, the distribution's own conditions are walls.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    MixtureSameFamily,
    TransformedDistribution,
    VonMises,
    constraints,
)
from torch.distributions.constraints import Constraint

from pdmp._utils.torch_internals import untraced, unwatched
from pdmp.compiler.graph import build
from pdmp.compiler.graph.from_torch.tracer import Tracer
from pdmp.compiler.graph.ir import Graph, opaque
from pdmp.compiler.graph.passes.ranges import Range, Ranges
from pdmp.compiler.graph.traced import Assumption
from pdmp.errors import CompilationError, TargetError, import_extra
from pdmp.frontends.torch.context import opts_out
from pdmp.frontends.torch.supports.bijection_choice import bijection_for
from pdmp.frontends.torch.supports.constraints import bounds_of, circular, innermost, is_sphere

pyro = import_extra("pyro", "pyro")

# They declare the whole line, on which their densities are periodic and so improper.
_PERIODIC = (VonMises, pyro.distributions.SineBivariateVonMises, pyro.distributions.SineSkewed)
_WRAPPERS = (Independent, pyro.distributions.MaskedDistribution)
_ATOMIC = (
    pyro.distributions.Delta,
    pyro.distributions.Empirical,
    pyro.distributions.ZeroInflatedDistribution,
)
_CLAMPING = 1e-15  # torch's sigmoid transform stops short of its bounds by less than this
CUT_CIRCLE = constraints.interval(-math.pi, math.pi)


class SiteSupports:
    """Follows the latent sites through one run of a model, which must be made while it is `active`."""

    def __init__(self) -> None:
        self._tracer = Tracer(is_strict=False)

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        with Graph(build.apply).current(), self._tracer:
            self._tracer.give_up(CompilationError("This run is only for the ranges of the sites."))
            yield

    def follow(self, value: Tensor, support: Constraint) -> Tensor:
        """Return a copy of a site's value, for the model to compute with."""
        with unwatched(), untraced():
            followed = value.detach().clone()
            array = opaque(followed.numpy(), "f")
            self._tracer.storages.write(followed, array)
            self._tracer.assumptions.append(Assumption(array, *bounds_of(support, array.shape)))
            return followed.requires_grad_()

    def find(self, name: str, law: Any) -> tuple[Constraint, Tensor]:
        """Return a site's support, and a value at which its density is positive."""
        *_, core = _layers(law)
        shape = tuple(law.batch_shape + law.event_shape)
        if isinstance(core, pyro.distributions.Delta):
            raise TargetError(
                f"The latent site '{name}' is a point mass, so there is nothing to sample. Record it with "
                "pyro.deterministic instead of pyro.sample."
            )
        if _has_atom(core):
            raise TargetError(
                f"The latent site '{name}' has an atom: a point mass beside its density, which continuous "
                "paths never land on. Give the site the continuous part alone. For exact zeros, then use "
                "sampler=pdmp.StickyHMC(kappa). Otherwise sum the two cases out, in pyro.factor."
            )
        *_, component = _layers(core.component_distribution if isinstance(core, MixtureSameFamily) else core)
        if isinstance(component, _PERIODIC):
            return circular, torch.zeros(shape)
        declared = innermost(law.support)
        if not constraints.is_dependent(declared) and declared.is_discrete:
            raise TargetError(
                f"The latent site '{name}' is discrete, and only continuous parameters can be sampled. Sum "
                "it out, with MixtureSameFamily or with torch.logsumexp in pyro.factor."
            )
        if isinstance(core, MixtureSameFamily) and _is_box(declared):
            return self._of_mixture(name, core, shape)
        if is_sphere(declared):
            return declared, torch.full(shape, shape[-1] ** -0.5)
        moves = any(map(self._moves, vars(declared).values()))
        is_refused = not _is_box(declared) or any(map(opts_out, _layers(law)))
        if constraints.is_dependent(declared) or (moves and is_refused):
            raise TargetError(
                f"The support of '{name}' depends on another latent site. Such a support can be sampled only "
                "if it is a lower or upper bound on each element, and the distribution was not built with "
                "validate_args=False. Otherwise sample the site on a fixed range, such as 0 to 1, and "
                "rescale it in the model."
            )
        bijection = bijection_for(name, declared, shape)
        start = bijection.forward(torch.zeros(bijection.free_shape(shape)))[0].detach()
        if moves:
            return _box(self._widest(declared, start)), start
        if _is_box(declared) and type(core).support is TransformedDistribution.support:
            return self._of_transformed(name, core, declared, start)
        return declared, start

    def _of_mixture(self, name: str, law: Any, shape: tuple[int, ...]) -> tuple[Constraint, Tensor]:
        """The least box that holds every component, and a start in the first. Any gaps are walls."""
        support, starts = self.find(name, law.component_distribution)
        axis = -1 - len(law.event_shape)
        low, high = bounds_of(support, tuple(starts.shape))
        ends = (np.broadcast_to(end, shape) for end in (low.min(axis), high.max(axis)))
        return _box(Range(*ends)), starts.select(axis, 0).expand(shape)

    def _of_transformed(
        self, name: str, law: Any, declared: Constraint, start: Tensor
    ) -> tuple[Constraint, Tensor]:
        base_support, base_start = self.find(name, law.base_dist)
        image = self.follow(base_start, CUT_CIRCLE if base_support is circular else base_support)
        preimage = start
        for transform in law.transforms:
            image = transform(image)
        for transform in reversed(law.transforms):
            preimage = transform.inv(preimage)
        inside = image.detach().expand(start.shape)
        outer = Range(*bounds_of(declared, tuple(start.shape)))
        found = self._range(image)
        low = np.where(found.low > outer.low + _CLAMPING, found.low, outer.low)
        high = np.where(found.high < outer.high - _CLAMPING, found.high, outer.high)
        if not (np.array_equal(low, outer.low) and np.array_equal(high, outer.high)):
            return _box(Range(low, high)), inside
        is_valid = law.base_dist.support.check(preimage).all() and law.log_prob(start).isfinite().all()
        return declared, start if is_valid else inside

    def _moves(self, value: object) -> bool:
        return isinstance(value, Tensor) and self._tracer.varies(value)

    def _range(self, value: Any) -> Range:
        with unwatched(), untraced():
            array = self._tracer.storages.read(torch.as_tensor(value))
        return Ranges(self._tracer.assumptions).of(array)

    def _widest(self, support: Constraint, like: Tensor) -> Range:
        low = self._range(getattr(support, "lower_bound", -math.inf)).low
        high = self._range(getattr(support, "upper_bound", math.inf)).high
        return Range(*(np.broadcast_to(end, like.shape) for end in (low, high)))


def _layers(law: Any) -> Iterator[Any]:
    yield law
    if isinstance(law, _WRAPPERS):
        yield from _layers(law.base_dist)


def _has_atom(law: Any) -> bool:
    """Whether a continuous distribution is, or is made of, one with a point mass."""
    parts = [part for part in vars(law).values() if isinstance(part, Distribution)]
    is_discrete = not constraints.is_dependent(law.support) and law.support.is_discrete
    return not is_discrete and (isinstance(law, _ATOMIC) or any(map(_has_atom, parts)))


def _is_box(support: Constraint) -> bool:
    has_bounds = hasattr(support, "lower_bound") or hasattr(support, "upper_bound")
    return has_bounds or isinstance(support, type(constraints.real))


def _box(bounds: Range) -> Constraint:
    """The support with these bounds. A side that is open in any element is left to the walls."""
    low = torch.tensor(bounds.low, dtype=torch.float64) if np.isfinite(bounds.low).all() else -math.inf
    high = torch.tensor(bounds.high, dtype=torch.float64) if np.isfinite(bounds.high).all() else math.inf
    return constraints.interval(low, high)
