"""The bound of a sampler that thins nothing."""

import math

import attrs

from pdmp.bounds.base import BoundStrategy
from pdmp.bounds.envelope import Envelope
from pdmp.bounds.ray import Ray
from pdmp.errors import CompositionError


@attrs.frozen
class ZeroBound(BoundStrategy[None]):
    """Proposes nothing and costs nothing: the particle flows to the next timed event in one call of `flow`.

    It goes only with a rate that has no signed rates, such as `ZeroRate`.
    """

    def init(self, ray: Ray) -> None:
        if ray.size:
            raise CompositionError(
                f"ZeroBound proposes no events, so those of {ray.switching!r} would never happen. Use a "
                "bound such as AdaptiveBound()."
            )

    def plan(self, ray: Ray, memory: None, envelope: Envelope) -> None:
        envelope.constant(0.0, ray.reach if ray.reach < math.inf else max(1.0, ray.travelled))

    def event_time_guarantee(self) -> str:
        return "exact"
