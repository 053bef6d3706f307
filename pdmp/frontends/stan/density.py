"""A Stan program as a density."""

import collections
import contextlib
import functools
import json
import re
from collections.abc import Mapping, Sequence
from typing import cast

import attrs
import numpy as np

from pdmp._utils.arrays import Floats, Integers
from pdmp._utils.memory_limit import require_memory
from pdmp.compiler.objects import NativeFunction
from pdmp.density.base import Density, Derived, Fingerprint, Observations
from pdmp.errors import TargetError
from pdmp.frontends.native.declared import DeclaredLayout, Hashes, TrustedGradient, in_order
from pdmp.frontends.native.pointer import PointerDensity
from pdmp.frontends.stan.library import StanModel, load
from pdmp.frontends.stan.source import SHAPE_OF, Source

_INDEX = re.compile(r"[.,\[](\d+)\]?")
_LOG_LIKELIHOOD = "log_lik"  # the name by which the loo package, CmdStanPy and ArviZ know it


def places_by_name(names: Sequence[str]) -> dict[str, Integers]:
    """For each variable, where its elements are among such names as `a.2.1` or `a[2,1]`, in its own shape."""
    indices: dict[str, dict[tuple[int, ...], int]] = {}
    for place, name in enumerate(names):
        index = tuple(int(number) - 1 for number in _INDEX.findall(name))
        indices.setdefault(_INDEX.sub("", name), {})[index] = place
    found = {}
    for name, places in indices.items():
        found[name] = np.zeros(np.max([*places], axis=0).astype(int) + 1, np.int64)
        for index, place in places.items():
            found[name][index] = place
    return found


@attrs.frozen(eq=False, slots=False)
class StanLayout(DeclaredLayout):
    """Stan's own order. The coordinates of a parameter are numbered in a row, whatever its shape."""

    source: Source = attrs.field(repr=False)
    places: dict[str, Integers] = attrs.field(repr=False)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "model"}

    @functools.cached_property
    def model(self) -> StanModel:
        return load(self.source)

    @property
    def size(self) -> int:
        """The count of constrained numbers."""
        return sum(places.size for places in self.places.values())

    def _constrain(self, rows: Floats) -> dict[str, Floats]:
        numbers = np.empty((len(rows), self.size))
        self.model.constrain(rows, numbers)
        return {name: numbers.take(places, axis=1) for name, places in self.places.items()}

    def _unconstrain(self, values: Mapping[str, Floats]) -> Floats:
        numbers = np.empty(self.size)
        for name, places in self.places.items():
            numbers[places] = values[name]
        return self.model.unconstrain(numbers)


class _StanFaults(TrustedGradient):
    def complaint(self, density: Density, z: Floats) -> str:
        text = cast(StanLayout, density.layout).model.complaint(z)
        return f"Stan says: {text} " if text else ""


@attrs.frozen(eq=False, slots=False)
class StanDensity(PointerDensity):
    """The potential has the Jacobians, and lacks the constants that `~` drops, as `lp__` does."""

    layout: StanLayout
    start: Floats

    @classmethod
    def of(cls, source: Source) -> "StanDensity":
        """It starts at zero on the unconstrained scale, around which Stan starts."""
        model = load(source)
        _check_shapes(source)
        sizes = collections.Counter(re.split("[.:]", name)[0] for name in model.free_names)
        shapes = {name: () if name in model.free_names else (size,) for name, size in sizes.items()}
        layout = StanLayout(in_order(shapes), True, source, places_by_name(model.names(derived=False)))
        return cls(cast(StanLayout, layout.recognised()), np.zeros(model.dimension), faults=_StanFaults())

    def native(self) -> NativeFunction:
        return self.layout.model.gradient

    @property
    def dropped_constants(self) -> str:
        return "Stan leaves the constant terms out of each `~` statement. Those of `target +=` are kept"

    def fingerprint(self) -> Fingerprint:
        return Hashes(self.layout.source.hashes())

    def derive(self, z: Floats, seed: int) -> Derived:
        source = self.layout.source
        model = load(attrs.evolve(source, program=source.whole_program))
        names = model.names(derived=True)
        places = {name: at for name, at in places_by_name(names).items() if name not in self.layout.places}
        if not places:
            return Derived()
        require_memory(8 * len(names) * z[..., 0].size, "It", "Pass fewer draws=")
        draws = {name: np.empty(z.shape[:2] + at.shape) for name, at in places.items()}
        numbers = np.empty((z.shape[1], len(names)))
        complaint = ""
        for chain, own in enumerate(np.random.SeedSequence(seed).generate_state(len(z)).tolist()):
            complaint = model.constrain(np.ascontiguousarray(z[chain]), numbers, own) or complaint
            for name, at in places.items():
                draws[name][chain] = numbers.take(at, axis=1)
        notice = f"What the program generates is NaN at some draws, where Stan says: {complaint}"
        return Derived(draws, notice if complaint else "")

    def observations(self, draws: Mapping[str, Floats], pointwise: bool) -> Observations:
        size = next(iter(draws.values())).shape[:2]
        log_density = np.full(size, np.nan)
        for index in np.ndindex(size):
            with contextlib.suppress(ValueError):  # a draw may have been rounded onto a bound
                z = self.layout._unconstrain({name: draws[name][index] for name in self.layout.places})
                log_density[index] = -self.at(z)[-1]
        terms = {_LOG_LIKELIHOOD: draws[_LOG_LIKELIHOOD]} if pointwise and _LOG_LIKELIHOOD in draws else {}
        return Observations(log_likelihood=terms, log_density=log_density)


@functools.lru_cache(1)
def _check_shapes(source: Source) -> None:
    """Refuse data that have the declared size in another shape. An axis of length one changes no order."""
    if not source.shape_program:
        return
    model = StanModel(attrs.evolve(source, program=source.shape_program))
    names = model.names(derived=True)
    lengths = np.zeros((1, len(names)))
    model.constrain(np.zeros((1, 1)), lengths, seed=0)
    data = json.loads(source.data)
    for variable, places in places_by_name(names).items():
        name = variable.removeprefix(SHAPE_OF)
        declared = [int(length) for length in lengths[0, places] if length != 1]
        found = np.shape(data[name])
        if 0 not in declared and declared != [length for length in found if length != 1]:
            raise TargetError(
                f"The data do not fit the program: '{name}' has shape {found}, but is declared with the "
                f"lengths {tuple(declared)}."
            )
