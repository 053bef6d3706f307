"""What the front ends share whose models declare their own parameters, as Stan's do."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence

import attrs
import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.density.base import Density, Faults, Fingerprint
from pdmp.density.layout import Layout, Parameter, show
from pdmp.errors import InputError, TargetError
from pdmp.frontends.native.binding import NativeFaults

Shape = tuple[int, ...]

#: The draws that a vectorised function takes at once, which bounds its temporaries.
BLOCK = 256
_ROUND_TRIP = 1e-6  # relative; admits a simplex that was rounded to float32


@attrs.frozen(eq=False, slots=False)
class DeclaredLayout(Layout, ABC):
    """A layout whose transforms belong to another library, and may depend on one another."""

    @abstractmethod
    def _constrain(self, rows: Floats) -> dict[str, Floats]:
        """Map points of shape (n, d) to arrays of shape (n, *shape), for n of one or more."""

    @abstractmethod
    def _unconstrain(self, values: Mapping[str, Floats]) -> Floats:
        """The inverse, for one point. It may raise `ValueError`, or give NaN, outside the supports."""

    def constrain(self, z: Floats) -> dict[str, Floats]:
        rows = np.ascontiguousarray(z, np.float64).reshape(-1, z.shape[-1])
        found = self._constrain(rows if len(rows) else np.zeros((1, z.shape[-1])))
        return {name: x[: len(rows)].reshape(z.shape[:-1] + x.shape[1:]) for name, x in found.items()}

    def unconstrain(self, values: Mapping[str, Floats], what: str) -> Floats:
        try:
            with np.errstate(all="ignore"):
                z = self._unconstrain(values)
        except ValueError as error:
            raise InputError(f"{what} a value is outside its support: {error}") from None
        faults = [p.name for p in self.parameters if not np.isfinite(z[p.span]).all()]
        if not faults:  # a transform may accept what it cannot give back, such as shares that sum to two
            back = self.constrain(z)
            faults = [name for name in back if _differ(back[name], values[name])]
        if faults:
            shown = show(values[faults[0]]) if faults[0] in values else "its value"
            raise InputError(f"{what} '{faults[0]}' = {shown} is not strictly inside its support.")
        return z

    def recognised(self) -> "DeclaredLayout":
        """The layout with each parameter marked as `constrained`, unless it has its coordinates' values."""
        dimension = self.parameters[-1].span.stop
        points = np.random.default_rng(0).uniform(-2.0, 2.0, (2, dimension))
        values = self.constrain(points)

        def is_free(parameter: Parameter) -> bool:
            own = values.get(parameter.name, np.zeros((2, 0))).reshape(2, -1)
            return np.array_equal(np.sort(own), np.sort(points[:, parameter.span]))

        marked = tuple(attrs.evolve(p, constrained=not is_free(p)) for p in self.parameters)
        return attrs.evolve(self, parameters=marked)


def _differ(found: Floats, given: Floats) -> bool:
    """A NaN shows only that the model rejects the point, which the checks explain."""
    return bool((np.abs(found - given) > _ROUND_TRIP * (1.0 + np.abs(given))).any())


def in_order(free_shapes: Mapping[str, Shape]) -> tuple[Parameter, ...]:
    """Parameters with these unconstrained shapes, one after another."""
    ends = np.cumsum([0, *map(math.prod, free_shapes.values())]).tolist()
    if ends[-1] == 0:
        raise TargetError("The model has no free parameters, so there is nothing to sample.")
    spans = map(slice, ends, ends[1:])
    return tuple(Parameter(name, span, shape) for (name, shape), span in zip(free_shapes.items(), spans))


def read_start(density: Density, x0: object, read: Callable[[object, str], np.ndarray]) -> Floats:
    """The unconstrained point for a dict of some of the parameters. The others keep the model's start."""
    values = density.constrain(density.start)
    if not isinstance(x0, Mapping):
        raise InputError(
            "This model declares its parameters, so x0 must be left out, or be a dict with starting values "
            f"for some of {list(values)}."
        )
    for name, value in x0.items():
        if name not in values:
            raise InputError(f"x0 names {name!r}, but the model's parameters are {list(values)}.")
        given = read(value, f"The start of '{name}' in x0").astype(np.float64)
        if given.shape != values[name].shape:
            raise InputError(f"'{name}' has shape {values[name].shape}, but x0 gives {given.shape}.")
        values[name] = given
    return density.layout.unconstrain(values, "In x0,")


def in_blocks(function: Callable[[slice], Mapping[str, np.ndarray]], count: int) -> dict[str, Floats]:
    """Join what a vectorised function gives for each block of `count` draws."""
    joined: dict[str, Floats] = {}
    for first in range(0, count, BLOCK):
        for name, values in function(slice(first, min(first + BLOCK, count))).items():
            if name not in joined:
                joined[name] = np.empty((count, *values.shape[1:]))
            joined[name][first : first + BLOCK] = values
    return joined


def by_chain(arrays: Mapping[str, Floats], size: Sequence[int]) -> dict[str, Floats]:
    """Split the first axis of each array into chains and draws."""
    return {name: values.reshape(*size, *values.shape[1:]) for name, values in arrays.items()}


def pooled(draws: Mapping[str, Floats], names: Sequence[str]) -> tuple[dict[str, Floats], Shape]:
    """Those draws with chains and draws on one axis, and the numbers of the two."""
    size = draws[names[0]].shape[:2]
    return {name: draws[name].reshape(math.prod(size), *draws[name].shape[2:]) for name in names}, size


class TrustedGradient(NativeFaults):
    """The gradient comes from the model's own library.

    A solver in the model may make it differ a little from the slope. The default's Metropolis test absorbs
    that, as it does in the library's own sampler.
    """

    check_slopes = Faults.check_slopes


@attrs.frozen(eq=False)
class Hashes(Fingerprint):
    """Hashes that are already known."""

    by_name: dict[str, str | None]

    def passed(self) -> dict[str, str | None]:
        return self.by_name
