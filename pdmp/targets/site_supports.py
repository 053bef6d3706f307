"""A fixed support and a valid start for a latent site of a Pyro model.

The support that a distribution declares may move with other sites, and a `TransformedDistribution` declares
only the range of its last transform. Interval arithmetic gives fixed bounds that hold wherever the other
sites are. Inside those, the distribution's own conditions are walls.
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Independent,
    MixtureSameFamily,
    TransformedDistribution,
    VonMises,
    constraints,
)
from torch.distributions.constraints import Constraint

from pdmp.errors import TargetError, import_extra
from pdmp.targets.bijection_choice import bijection_for
from pdmp.targets.boundaries.ranges import Range, between, range_of_support
from pdmp.targets.boundaries.watcher import Watcher
from pdmp.targets.context import opts_out
from pdmp.targets.supports import circular, innermost

pyro = import_extra("pyro", "pyro")

# They declare the whole line, on which their densities are periodic and so improper.
_PERIODIC = (VonMises, pyro.distributions.SineBivariateVonMises, pyro.distributions.SineSkewed)
_WRAPPERS = (Independent, pyro.distributions.MaskedDistribution)
_CLAMPING = 1e-15  # torch's sigmoid transform stops short of its bounds by less than this
CUT_CIRCLE = constraints.interval(-math.pi, math.pi)


class SiteSupports:
    """Follows the latent sites through one run of a model, which must be made under `watcher`."""

    def __init__(self) -> None:
        self.watcher = Watcher(lambda *_: None, bounding=True)

    def follow(self, value: Tensor, support: Constraint) -> Tensor:
        """Return a copy of a site's value, for the model to compute with."""
        followed = value.detach().clone().requires_grad_()
        self.watcher.follow(followed, range_of_support(support, followed))
        return followed

    def find(self, name: str, law: Any) -> tuple[Constraint, Tensor]:
        """Return a site's support, and a value at which its density is positive."""
        *_, core = _layers(law)
        shape = tuple(law.batch_shape + law.event_shape)
        if isinstance(core, pyro.distributions.Delta):
            raise TargetError(
                f"The latent site '{name}' is a point mass, so there is nothing to sample. Record it with "
                "pyro.deterministic instead of pyro.sample."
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
        moves = any(map(self.watcher.facts, vars(declared).values()))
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
        outer = range_of_support(declared, start)
        found = between(start, *self._range(image))
        low = torch.where(found.low > outer.low + _CLAMPING, found.low, outer.low)
        high = torch.where(found.high < outer.high - _CLAMPING, found.high, outer.high)
        if not (torch.equal(low, outer.low) and torch.equal(high, outer.high)):
            return _box(Range(low, high)), inside
        is_valid = law.base_dist.support.check(preimage).all() and law.log_prob(start).isfinite().all()
        return declared, start if is_valid else inside

    def _range(self, value: Any) -> Range:
        if (facts := self.watcher.facts(value)) is None:
            exact = torch.as_tensor(value, dtype=torch.float64)
            return Range(exact, exact)
        return facts.range or between(value)

    def _widest(self, support: Constraint, like: Tensor) -> Range:
        low = self._range(getattr(support, "lower_bound", -math.inf)).low
        high = self._range(getattr(support, "upper_bound", math.inf)).high
        return between(like, low, high)


def _layers(law: Any) -> Iterator[Any]:
    yield law
    if isinstance(law, _WRAPPERS):
        yield from _layers(law.base_dist)


def _is_box(support: Constraint) -> bool:
    has_bounds = hasattr(support, "lower_bound") or hasattr(support, "upper_bound")
    return has_bounds or isinstance(support, type(constraints.real))


def _box(bounds: Range) -> Constraint:
    """The support with these bounds. A side that is open in any element is left to the walls."""
    low = bounds.low.clone() if bounds.low.isfinite().all() else -math.inf
    high = bounds.high.clone() if bounds.high.isfinite().all() else math.inf
    return constraints.interval(low, high)
