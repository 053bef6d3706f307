"""Walls and jumps that show only in a density's potential: see `Density.hides_walls`."""

import functools
import heapq
import math
from collections.abc import Callable

import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.density.base import Density
from pdmp.density.probes import attempt, is_finite

_SEGMENTS = 24  # between pairs of draws. A jump with a tenth of the mass beyond it parts one 99 times in 100
_MOST_CUTS = 400  # each costs a gradient
_SMALLEST_JUMP = 0.01  # in U, which is a change of 1% in the density
_SHORTEST_SHARE = 2.0**-30  # of a segment, across which no slope could pass for a jump


def find_step(evaluate: Callable[[Floats], Floats], draws: Floats) -> Floats | None:
    """A point between some of the draws at which the potential jumps or is infinite, if one is found.

    Along a smooth stretch the change in U is the integral of its slope. The stretch that departs most from
    that is halved, until none departs or one is too short to halve. `evaluate` gives [gradient..., U].
    """
    pairs = np.random.default_rng(0).integers(len(draws), size=(_SEGMENTS, 2))
    stretches: list[tuple[float, int, float, tuple[Floats, ...]]] = []
    count = 0

    def add(share: float, a: Floats, at_a: Floats, b: Floats, at_b: Floats) -> None:
        nonlocal count
        count += 1
        defect = abs(at_b[-1] - at_a[-1] - 0.5 * (at_a + at_b)[:-1] @ (b - a))
        if _SMALLEST_JUMP < defect < math.inf:
            # A smooth stretch's defect falls eightfold with each halving, so one that lasts comes first.
            heapq.heappush(stretches, (-defect / share, count, share, (a, at_a, b, at_b)))

    for a, b in draws[pairs]:
        add(1.0, a, evaluate(a), b, evaluate(b))
    for _ in range(_MOST_CUTS):
        if not stretches:
            break
        *_, share, (a, at_a, b, at_b) = heapq.heappop(stretches)
        middle = 0.5 * (a + b)
        at_middle = evaluate(middle)
        if share < _SHORTEST_SHARE or at_middle[-1] == math.inf:
            return middle
        if is_finite(at_middle):
            add(share / 2, a, at_a, middle, at_middle)
            add(share / 2, middle, at_middle, b, at_b)
    return None


def step_notices(density: Density, draws: Floats) -> list[str]:
    """A warning for a sampler without a Metropolis test, if it has passed a step unseen."""
    if not (density.hides_walls and len(draws)):
        return []
    if (place := find_step(functools.partial(attempt, density), draws)) is None:
        return []
    return [
        f"The density jumps, or drops to zero, near {density.describe(place)}. This sampler follows only the "
        "gradient, and cannot see that in a model that is not torch, so the draws are probably wrong. Use "
        "the default sampler or pdmp.RandomizedHMC(), whose Metropolis test sees it."
    ]
