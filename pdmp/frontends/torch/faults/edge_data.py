"""An observation on the edge of its distribution's support, where the density is zero or infinite."""

from collections.abc import Callable
from typing import Any

import attrs
import torch
from torch import Tensor
from torch.distributions import Distribution

from pdmp._utils.arrays import Floats
from pdmp._utils.torch_internals import unwatched
from pdmp.compiler.graph.passes.surfaces import Boundary
from pdmp.density.probes import attempt
from pdmp.frontends.torch.conditions import VALUE, Enforcement, conditions_of
from pdmp.frontends.torch.model import Model
from pdmp.table import subscript


def describe_edge_data(model: Model, z: Floats) -> str:
    """Name such an observation if it has no finite log density at z. Otherwise return nothing."""
    finder = _Finder()
    with finder.active():
        attempt(attrs.evolve(model, boundary=Boundary()), z)
    return finder.text


class _Finder(Enforcement):
    """Enforces nothing, and looks at each `log_prob`. The outermost call has the last word."""

    def __init__(self) -> None:
        super().__init__(lambda _: False)
        self.text = ""

    def log_prob(
        self, law: Distribution, method: Callable[..., Tensor], /, *args: Any, **kwargs: Any
    ) -> Tensor:
        result = method(*args, **kwargs)
        with unwatched():
            for condition in conditions_of(law, args[0] if args else kwargs[VALUE]):
                datum = condition.tensor
                if condition.key[1] != VALUE or datum.requires_grad or condition.constraint.is_discrete:
                    continue
                is_bad = result.isinf().reshape(result.shape + (1,) * condition.event_dim)
                for bound in (b for b in (condition.lower, condition.upper) if b is not None):
                    is_culprit = is_bad & (datum == bound)
                    if is_culprit.any():
                        index = tuple(torch.argwhere(is_culprit)[0].tolist())
                        self.text = _text(law, index, float(datum.expand(is_culprit.shape)[index]))
        return result


def _text(law: Distribution, index: tuple[int, ...], value: float) -> str:
    place = f" at {subscript(index)}" if index else ""
    return (
        f"The observation{place} of a {type(law).__name__} is exactly {value:g}, on the edge of its support, "
        "where the density is zero or infinite. Move such values a little inside the range, as if they had "
        "been rounded, or give them a probability of their own in the model."
    )
