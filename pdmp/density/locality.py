"""Which coordinates of a model interact, and whether a sampler gains by treating them one at a time."""

import math

import attrs
import numpy as np
from numpy.typing import NDArray

from pdmp._utils.arrays import Integers, read_only
from pdmp.compiler.graph.passes.factors import Partials, Structure, find_structure
from pdmp.density.oracle import Oracle
from pdmp.errors import CompilationError
from pdmp.stats import Stats

# Partial derivatives are checked at random points about this far from the start. At the start itself, a kink
# such as that of |x| at zero may have any slope.
_CHECK_DISTANCES = (0.01, 0.3, 1.0)
# A neighbour is a hub if its partial derivative has this many times the work of the coordinate's own. It is
# then cheaper to take the factors that they share out of it and put them in again, than to compute it anew.
_HUB_WORK = 4
_DENSE_SHARE = 0.5  # of all pairs of coordinates: if more interact, there is no sparsity to speak of
_MOST_EVENT_WORK = 2.0  # in full gradients. The global Zig-Zag takes about this many for an event
_WALLS = "The potential has walls or jumps, which are found only by following all coordinates at once."


@attrs.frozen(eq=False)
class Neighbours:
    """For each coordinate, those whose partial derivatives read it, itself included.

    Those of coordinate i are `coordinates[starts[2 i]:starts[2 i + 2]]`. Its hubs begin at
    `starts[2 i + 1]`.

    Attributes
    ----------
    work
        That of each coordinate's partial derivative, as a share of the whole gradient's.
    """

    starts: Integers
    coordinates: NDArray[np.int32]
    work: NDArray[np.float32]

    @classmethod
    def of(cls, partials: Partials) -> "Neighbours":
        pattern = partials.structure.pattern
        work = partials.work
        owners = np.repeat(np.arange(len(work)), np.diff(pattern.indptr))
        lists = 2 * owners + (work[pattern.indices] > _HUB_WORK * work[owners])
        return cls(
            starts=read_only(np.append(0, np.cumsum(np.bincount(lists, minlength=2 * len(work))))),
            coordinates=read_only(pattern.indices[np.argsort(lists, kind="stable")], np.int32),
            work=read_only(work / work.sum(), np.float32),
        )

    def event_work(self) -> float:
        """The work that follows the flip of an average coordinate, in full gradients."""
        lists = np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))
        each = np.where(lists % 2, 2.0 * self.work[lists // 2], self.work[self.coordinates])
        return float(each.sum(dtype=np.float64)) / len(self.work)


@attrs.frozen(eq=False)
class Locality:
    """A model's partial derivatives, which have been checked against autograd, and its neighbours."""

    partials: Partials
    neighbours: Neighbours


def structure_of(oracle: Oracle, most_operators: float = math.inf) -> Structure | str:
    """The factors of the model's potential, or a sentence on why they cannot be found."""
    model = oracle.model

    def analyse() -> Structure | str:
        if (graph := model.graph()) is None:
            given = "is not a torch function" if model.has_potential else "is given by its gradient alone"
            return f"The target {given}, so the terms of its potential are hidden."
        traced = graph.trace(model.start)
        if traced.operators > most_operators:
            return "The potential has too many operators to analyse."
        try:
            return find_structure(traced, model.dimension)
        except CompilationError as error:
            return str(error)

    return oracle.once(("structure", most_operators), analyse)


def locality_of(oracle: Oracle) -> Locality | str:
    """What a local sampler needs of the model, or a sentence on why it cannot run."""
    model = oracle.model

    def prepare() -> Locality | str:
        if model.has_boundary:
            return _WALLS
        if isinstance(structure := structure_of(oracle), str):
            return structure
        rng = np.random.default_rng(0)
        points = [model.start + size * rng.standard_normal(model.dimension) for size in _CHECK_DISTANCES]
        oracle.setup.charge(Stats(gradient_evaluations=len(points), row_gradients=len(points) * model.rows))
        try:
            partials = Partials.of(structure)
            partials.check(lambda z: model.at(z)[:-1], points, is_compiled(oracle))
        except CompilationError as error:
            return str(error)
        return Locality(partials, Neighbours.of(partials))

    return oracle.once("locality", prepare)


def is_compiled(oracle: Oracle) -> bool:
    """Whether the partial derivatives are to be native code."""
    return oracle.compiler.requested != "python"


def objection_to_locality(oracle: Oracle) -> str:
    """A sentence on why a local sampler cannot run on the model or would gain nothing, or ""."""
    if oracle.model.has_boundary:
        return _WALLS
    if isinstance(structure := structure_of(oracle), str):
        return structure
    d = structure.dimension
    neighbours = structure.pattern.nnz / d - 1.0
    if neighbours <= _DENSE_SHARE * (d - 1):  # asked first, since a dense model's tables are large
        if isinstance(locality := locality_of(oracle), str):
            return locality
        if locality.neighbours.event_work() <= _MOST_EVENT_WORK:
            return ""
    return (
        f"{structure.densest} makes too many coordinates depend on one another: on average each interacts "
        f"with {neighbours:,.0f} of the other {d - 1:,}."
    )
