"""The steps at which a potential can jump, as a vector of surface functions s(x), and their normals."""

import functools
from abc import abstractmethod
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import attrs
import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.compiler.graph import build
from pdmp.compiler.graph.interpreter import Interpreter
from pdmp.compiler.graph.ir import Array, constant, make
from pdmp.compiler.graph.passes.gradient import gradient
from pdmp.compiler.graph.passes.kinks import is_kink
from pdmp.compiler.graph.passes.ranges import Ranges
from pdmp.compiler.graph.traced import Function, Step, Traced
from pdmp.errors import LimitError

_BETWEEN_SURFACES = 0.5  # neither zero nor an integer, so a spare function with this value is never crossed
_MOST_KINK_TRIALS = 32  # each runs the graph several times. Further steps are kept, which is only slower
_KINK_OFFSETS = (0.1, 1.0)  # from the start, of the points at which a kink must show as one
# A function that branches may make more comparisons elsewhere than it does at the start.
_SPARE_FACTOR = 4
_SPARE_SURFACES = 64


@attrs.frozen
class Boundary:
    """Which of a function's claims it enforces, and which of its steps are surfaces. The default has neither.

    Attributes
    ----------
    conditions
        The keys of the claims that the argument could break.
    steps
        The numbers of the steps that may be walls or jumps.
    branches
        Whether the function takes different paths in Python. Every claim and step then counts.
    signs, lattices
        The lengths of the two parts of the vector of surface functions. The potential may jump where one of
        the first passes zero, or one of the second an integer.
    """

    conditions: frozenset[Any] = frozenset()
    steps: frozenset[int] = frozenset()
    branches: bool = False
    signs: int = 0
    lattices: int = 0

    def enforces(self, key: Hashable) -> bool:
        return self.branches or key in self.conditions

    @property
    def size(self) -> int:
        return self.signs + self.lattices

    def vector(self, steps: Sequence[Step]) -> Array:
        """Add s(x) to the current graph."""
        chosen = steps if self.branches else [steps[number] for number in sorted(self.steps)]
        parts = []
        for lattice, room in ((False, self.signs), (True, self.lattices)):
            found = [build.cast(step.above, "f") - step.below for step in chosen if step.lattice == lattice]
            spare = room - sum(part.size for part in found)
            if spare < 0:
                raise LimitError(
                    "The function makes far more comparisons of its parameters here than at the start, so "
                    "its jumps cannot be tracked. Write its branches with torch.where."
                )
            parts += [build.reshape(part, [part.size]) for part in found]
            parts.append(build.full([spare], _BETWEEN_SURFACES))
        return build.concatenate(parts, 0)


def breakable_claims(traced: Traced) -> frozenset[Hashable]:
    """The keys of the claims that cannot be proved."""
    ranges = Ranges(traced.assumptions)
    return frozenset(c.key for c in traced.claims if not (ranges.least_gap(c.above, c.below) >= 0).all())


def live_steps(traced: Traced) -> list[int]:
    """The numbers of the steps that cannot be proved never to happen."""
    ranges = Ranges(traced.assumptions)
    return [number for number, step in enumerate(traced.steps) if _can_happen(step, ranges)]


def find_boundary(traced: Traced, start: Floats, conditions: frozenset[Hashable]) -> Boundary:
    """The boundary of a function that was traced at `start`, and that enforces those claims."""
    live = live_steps(traced)
    if live and traced.branches:
        return Boundary(conditions, branches=True)
    rng = np.random.default_rng(0)
    points = [start + size * rng.standard_normal(len(start)) for size in _KINK_OFFSETS]
    with traced.graph.current():
        kinks = {number for number in live[:_MOST_KINK_TRIALS] if is_kink(traced.steps[number], points)}
    steps = frozenset(live) - kinks
    return Boundary(conditions, steps, False, *_sizes(traced.steps[number] for number in steps))


def with_room(boundary: Boundary, traced: Traced) -> Boundary:
    """The boundary of a function that branches, with room for more steps than this trace has."""
    signs, lattices = (_SPARE_FACTOR * size + _SPARE_SURFACES for size in _sizes(traced.steps))
    return attrs.evolve(boundary, signs=signs, lattices=lattices)


def _sizes(steps: Iterable[Step]) -> list[int]:
    sizes = [0, 0]
    for step in steps:
        sizes[step.lattice] += int(np.prod(np.broadcast_shapes(step.above.shape, step.below.shape)))
    return sizes


def _can_happen(step: Step, ranges: Ranges) -> bool:
    """False if the step's sides provably never change places."""
    if step.lattice:
        return True
    least = ranges.least_gap(step.above, step.below)
    is_above = least > 0 if step.has_plateau else least >= 0
    return not (is_above | (ranges.least_gap(step.below, step.above) >= 0)).all()


@attrs.frozen(eq=False, slots=False)
class _Derived(Function):
    """A function that exists only as a graph, made from that of a potential.

    Where the potential's graph holds at one point alone, it is traced again at each call.
    """

    potential: Function
    boundary: Boundary
    start: Floats

    @abstractmethod
    def _derive(self, values: Array) -> Array:
        """The result, given the surface functions."""

    def trace(self, point: Floats) -> Traced:
        traced = self.potential.trace(point[: len(self.start)])
        if traced.result is None:
            return traced
        with traced.graph.current():
            return attrs.evolve(traced, result=self._derive(self.boundary.vector(traced.steps)))

    def __call__(self, point: Floats) -> Floats:
        if self._everywhere is not None:
            return self._everywhere(point)[0]
        result = self.trace(point).result
        return np.array(np.nan) if result is None else Interpreter([result])(point)[0]

    def for_enclosure(self) -> Function:
        return attrs.evolve(self, potential=self.potential.for_enclosure())

    @functools.cached_property
    def _everywhere(self) -> Interpreter | None:
        traced = self.trace(self.start)
        return None if traced.refusal else Interpreter([traced.whole()])


class SurfaceValues(_Derived):
    """Maps x to s(x)."""

    def _derive(self, values: Array) -> Array:
        return values


class SurfaceNormal(_Derived):
    """Maps [x..., k] to the gradient of surface k at x. Where that is not known it is NaN."""

    def _derive(self, values: Array) -> Array:
        d = len(self.start)
        chosen = make("input", "f", (d + 1,)).select(0, d)
        return gradient(values, build.cast(constant(np.arange(values.size)).eq(chosen), "f"), d)
