"""The interface between a front end and everything else."""

import contextlib
import functools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from typing import Self

import attrs
import numpy as np
from numpy.typing import NDArray

from pdmp._utils.arrays import Floats
from pdmp.compiler.graph.passes.surfaces import Boundary
from pdmp.compiler.graph.traced import Function
from pdmp.compiler.objects import NativeFunction
from pdmp.density.discrete import Discrete
from pdmp.density.layout import Labels, Layout, show
from pdmp.density.selection import Selection
from pdmp.stats import Stats

_check_work: ContextVar[list[Stats] | None] = ContextVar("check_work", default=None)


@attrs.frozen(eq=False, slots=False)
class Density(ABC):
    """A target bound to a starting point: a potential U on one flat, unconstrained float64 vector.

    A front end must write `evaluate`. It may also offer what is marked as optional below, and rows with a
    prior apart through `RowDensity`. A density must pickle, as it travels to workers.

    Attributes
    ----------
    layout
        Where each parameter lies in the flat vector.
    start
        The unconstrained starting point.
    notices
        The text of each `DataWarning` that binding gave.
    boundary
        Its walls and jumps, which are steps of its graph.
    faults
        What its front end can say when something is wrong.
    """

    layout: Layout
    start: Floats
    notices: tuple[str, ...] = attrs.field(default=(), kw_only=True)
    boundary: Boundary = attrs.field(factory=Boundary, kw_only=True)
    faults: "Faults" = attrs.field(factory=lambda: Faults(), kw_only=True, repr=False)

    @abstractmethod
    def evaluate(self, x: Floats, out: Floats) -> None:
        """Write the gradient at x into out[:d] and U into out[d]. Any thread may call it."""

    # What is optional.

    @property
    def has_potential(self) -> bool:
        """False if only the gradient is known. `evaluate` then gives U as zero."""
        return True

    def graph(self) -> Function | None:
        """The map from x to [gradient..., U], for the compiler. Walls, factors and proved bounds need it."""
        return None

    def native(self) -> NativeFunction | None:
        """`evaluate` as a C function, which the calling thread may use while others use theirs."""
        return None

    @property
    def selection(self) -> Selection | None:
        """The atoms at zero of a spike-and-slab prior, which only a sticky sampler can honour."""
        return None

    def draw_from_prior(self, count: int) -> list[dict[str, Floats]] | None:
        """Constrained draws, if the prior is known. An improper one raises `NotImplementedError`."""
        return None

    @property
    def dropped_constants(self) -> str:
        """Why exp(-U) lacks a constant factor that the model as written has, if it does."""
        return "an angle has a second coordinate" if self.layout.circular else ""

    def fingerprint(self) -> "Fingerprint":
        """What tells its data from other data, when a checkpoint is resumed."""
        return Fingerprint()

    def derive(self, z: Floats, seed: int) -> "Derived":
        """What else the model declares, such as generated quantities, at points shaped (chain, draw, d)."""
        return Derived()

    def axes(self) -> Labels:
        """The names and the labels that the model gives to the axes of its variables."""
        return {}

    def observations(self, draws: Mapping[str, Floats], pointwise: bool) -> "Observations":
        """What the model says of its data at the draws of a result. The log likelihood needs `pointwise`."""
        return Observations()

    @property
    def rows(self) -> int:
        """The number of rows of a `RowDensity`, else 0."""
        return 0

    @property
    def block_rows(self) -> int:
        """The rows in one traced block, or 0 if `graph` is to be compiled whole."""
        return 0

    def with_few_rows(self) -> Self:
        """A density with the same code, cheap enough to evaluate many times in checks."""
        return self

    def without_jacobian(self) -> Self:
        """The density less the Jacobians of its supports, which hide whether the model reads a parameter."""
        return self

    # What follows from the above.

    @property
    def dimension(self) -> int:
        """The number of unconstrained coordinates."""
        return len(self.start)

    @property
    def has_boundary(self) -> bool:
        """Whether the potential may have a wall or a jump."""
        return self.boundary.size > 0

    @property
    def hides_walls(self) -> bool:
        """Whether it may have walls or jumps that show only in its potential, which is inf beyond a wall."""
        return self.has_potential and self.graph() is None

    @property
    def has_value(self) -> bool:
        """Another name for `has_potential`."""
        return self.has_potential

    @functools.cached_property
    def labels(self) -> list[str]:
        """A name for each unconstrained coordinate, such as "beta[2]"."""
        return self.layout.labels()

    @functools.cached_property
    def constrained(self) -> NDArray[np.bool_]:
        """Whether each coordinate passes through a transform."""
        return np.concatenate(
            [np.full(p.span.stop - p.span.start, p.constrained) for p in self.layout.parameters]
        )

    @functools.cached_property
    def discrete(self) -> Discrete:
        """The coordinates that take whole numbers. It is false if there are none."""
        return Discrete.of(self.layout)

    @functools.cached_property
    def is_continuous(self) -> NDArray[np.bool_]:
        """Whether each coordinate is not one of those."""
        return np.isin(np.arange(self.dimension), self.discrete.coordinates, invert=True)

    def at(self, z: Floats) -> Floats:
        """Return [gradient..., U] at z, as a new array."""
        if (work := _check_work.get()) is not None:
            work.append(Stats(gradient_evaluations=1, row_gradients=self.rows))
        out = np.empty(self.dimension + 1)
        self.evaluate(z, out)
        return out

    def constrain(self, z: Floats) -> dict[str, Floats]:
        """Map unconstrained points of shape (..., d) to named arrays of shape (..., *shape)."""
        return self.layout.constrain(np.asarray(z))

    def describe(self, z: Floats, most: int = 6, first: str = "") -> str:
        """Print a point briefly, on the constrained scale, beginning with the parameter `first`."""
        values = sorted(self.constrain(z).items(), key=lambda item: item[0] != first)
        parts = [f"{name} = {show(value)}" for name, value in values]
        if len(parts) > most:
            parts = [*parts[:most], "..."]
        return ", ".join(parts)


@attrs.frozen(eq=False)
class Derived:
    """Arrays shaped (chain, draw, ...) by name, and a warning if some of them could not be computed."""

    draws: dict[str, Floats] = attrs.Factory(dict)
    notice: str = ""


@attrs.frozen(eq=False)
class Observations:
    """The observed data by name, and the log likelihood of each and the log density at every draw."""

    data: dict[str, np.ndarray] = attrs.Factory(dict)
    log_likelihood: dict[str, Floats] = attrs.Factory(dict)
    log_density: Floats | None = None


class Faults:
    """What a front end can say of a density's faults. Each answer is whole sentences, or nothing."""

    def cause(self, density: Density, z: Floats, result: Floats, coordinate: int, everywhere: bool) -> str:
        """Why the `result` at z is not finite, through that coordinate, or `everywhere` that was tried."""
        return ""

    def lost_digits(self, density: Density, z: Floats) -> str:
        """Advice if rounding has swamped the potential at z."""
        return ""

    def doubts(self, density: Density, draws: Floats) -> list[str]:
        """Warnings if, at these rows of unconstrained draws, the arithmetic departs from the model."""
        return []

    def check_slopes(self, density: Density, z: Floats) -> None:
        """Raise `TargetError` if the gradient near z is not the slope of the potential."""


class Fingerprint:
    """Hashes of a density's data. Without them, it is known by its values at a few points."""

    def passed(self) -> dict[str, str | None]:
        """The hash of each array that the user handed over, by name."""
        return {}

    def reachable(self) -> dict[str | None, str]:
        """The name of each other array that the model can read, by its hash."""
        return {}


@contextlib.contextmanager
def counting_checks() -> Iterator[list[Stats]]:
    """Collect the work of the checks that this thread makes on a density. They all go through `at`."""
    work: list[Stats] = []
    token = _check_work.set(work)
    try:
        yield work
    finally:
        _check_work.reset(token)
