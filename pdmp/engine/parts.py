"""The four parts that the loop runs, and each chain's own copies of those that need one."""

import copy
import functools
import inspect
from collections.abc import Iterator
from typing import Any, TypeVar

import attrs
import numpy as np
from numpy.random import Generator

from pdmp._utils.arrays import Floats
from pdmp._utils.reflection import attributes, is_library_module
from pdmp.bounds.base import BoundStrategy
from pdmp.component import Component
from pdmp.density.base import Density
from pdmp.density.evaluator import Evaluator
from pdmp.density.kappa import HasKappa, kappa_doubts, selection_for
from pdmp.density.oracle import Oracle
from pdmp.density.preconditioner import Preconditioner
from pdmp.density.selection import Selection
from pdmp.dynamics.base import Dynamics
from pdmp.errors import CompositionError, InputError
from pdmp.events.base import EventKernel
from pdmp.rates.base import SwitchingRate
from pdmp.state import STICK, State
from pdmp.traits import Traits

Part = TypeVar("Part", bound=Component)

OUTSIDE_DOMAIN = (
    "The start is outside the domain that a part of the sampler gives with `in_domain`. Move it inside."
)
_BY_METHOD = ("adjusted", "atoms", "random", "proved")
_REMEMBERED_CLASSES = 256  # several times the library's own parts
_CONFINING = ("in_domain", "clock", "flow")


@attrs.frozen
class Parts:
    """All that the engine needs of a `PDMPSimulator`."""

    dynamics: Dynamics
    rate: SwitchingRate
    bound: BoundStrategy
    kernel: EventKernel

    @property
    def traits(self) -> Traits:
        """What the parts declare, with those that they wrap."""
        declared = [*map(_declared_by, every_part(self))]
        return Traits(
            needs_potential=any(traits.needs_potential for traits in declared),
            confines=any(traits.confines for traits in declared),
            follows_funnels=any(traits.follows_funnels for traits in declared),
            updates_discrete=any(traits.updates_discrete for traits in declared),
            adjusted=self.kernel.draw_kinds() is not None,
            atoms=STICK in self.rate.kinds() or any(map(_declares_atoms, every_part(self))),
            random=self.rate.is_random(),
            proved=self.bound.event_time_guarantee() == "proved",
            local=_declared_by(self.bound).local,  # the local loop runs that very bound, and no wrapper
        )


def every_part(owner: Parts | Component) -> Iterator[Component]:
    """The parts, and those that they wrap."""
    for part in _inner_parts(owner).values():
        yield part
        yield from every_part(part)


def in_domain(parts: Parts, position: Floats) -> bool:
    """Whether every part lets the particle be at a point of the target's coordinates."""
    return all(part.in_domain(position) for part in every_part(parts))


def selection_of(parts: Parts, model: Density) -> Selection | None:
    """The atoms that the parts declare. They must be those of the target, if it has any."""
    declared = (part.kappa_for(model) for part in every_part(parts))
    kappa = next((kappa for kappa in declared if kappa is not None), None)
    if kappa is not None and np.shape(kappa) != (model.dimension,):
        raise CompositionError(f"kappa_for must give {model.dimension} values; got shape {np.shape(kappa)}.")
    if model.selection is None:
        return None if kappa is None else Selection.of_kappa(np.asarray(kappa, np.float64))
    if kappa is None:
        raise CompositionError(
            "The target has a SpikeAndSlab prior, and this sampler never sticks at zero, so it would sample "
            "the slab alone. Leave sampler= out, or use pdmp.StickyHMC()."
        )
    if kappa is not model.selection.kappa:
        selection_for(tuple(kappa), model)
    return model.selection


def require_discrete_updates(parts: Parts, model: Density) -> None:
    """Refuse a sampler that would take a discrete parameter for a continuous one."""
    if model.discrete and not parts.traits.updates_discrete:
        raise InputError(
            f"'{model.layout.owner(model.discrete.coordinates[0]).name}' is discrete, and this sampler moves "
            "only continuous parameters. Sum it out of the density, with torch.logsumexp. Or use a kernel "
            "that declares Traits(updates_discrete=True), as examples/research/gibbs_zigzag.py does."
        )


def doubts_about_atoms(parts: Parts, model: Density) -> list[str]:
    """Warnings if a kappa may not state the prior that the user has in mind."""
    first = next((part for part in every_part(parts) if isinstance(part, HasKappa)), None)
    return kappa_doubts(first.kappa, model) if first else []


def _declares_atoms(part: Component) -> bool:
    return type(part).kappa_for is not Component.kappa_for


def check_traits(parts: Parts) -> None:
    """Refuse a part that claims a trait which the sampler does not have."""
    for part in every_part(parts):
        for name in _BY_METHOD:
            if getattr(_declared_by(part), name) and not getattr(parts.traits, name):
                raise CompositionError(
                    f"{type(part).__name__} declares Traits({name}=True), but that trait follows from a "
                    "method. The documentation of Traits names the one to override."
                )


def _declared_by(part: Component) -> Traits:
    return _declared_by_class(type(part))  # type: ignore[arg-type] # classes are hashable


@functools.lru_cache(_REMEMBERED_CLASSES)
def _declared_by_class(cls: type[Component]) -> Traits:
    declared = cls.traits if isinstance(cls.traits, Traits) else Traits()  # the name may have another use
    if vars(cls).get("traits") is declared:
        return declared
    methods = (getattr(cls, name, None) for name in _CONFINING)
    is_users = any(inspect.isfunction(m) and not is_library_module(m.__module__) for m in methods)
    return attrs.evolve(declared, confines=declared.confines or is_users)


def state_at(parts: Parts, position: Floats, rng: Generator, velocity: Floats | None = None) -> State:
    """A state at `position`. What is not given is drawn from the kernel's law."""
    law = parts.kernel.velocities()
    d = len(position)
    state = State(position, np.zeros(d) if velocity is None else velocity, np.zeros(law.extra_size(d)))
    if velocity is None:
        law.draw(rng, state.velocity)
    law.condition(state, rng)
    if velocity is not None:
        state.velocity[:] = velocity
    return state


class ChainParts:
    """One chain's parts. A part that asks for the target or for memory is copied, and the rest are shared.

    Attributes
    ----------
    oracle
        The chain's own, which counts the gradients that parts take.
    memories
        What each `init` of a flow or a kernel made.
    """

    def __init__(
        self, parts: Parts, oracle: Oracle, preconditioner: Preconditioner, rng: Generator | None = None
    ) -> None:
        if not oracle.model.has_potential and parts.traits.needs_potential:
            needy = next(part for part in every_part(parts) if _declared_by(part).needs_potential)
            raise CompositionError(
                f"{'A Metropolis test' if parts.traits.adjusted else type(needy).__name__} needs the "
                "potential, which Target.from_gradient does not give. Use a sampler such as "
                "ForwardEventChain()."
            )
        require_discrete_updates(parts, oracle.model)
        self.oracle = oracle.for_chain()
        self.memories: list[object] = []
        self._preconditioner = preconditioner
        self._rng = rng
        self.parts = Parts(
            dynamics=self._attached(parts.dynamics),
            rate=self._attached(parts.rate),
            bound=self._attached(parts.bound),
            kernel=self._attached(parts.kernel),
        )

    @functools.cached_property
    def _evaluator(self) -> Evaluator:
        return Evaluator.of(self.oracle, self._preconditioner, self._rng)

    def _attached(self, part: Part) -> Part:
        inner = _inner_parts(part)
        changes: dict[str, object] = {name: self._attached(value) for name, value in inner.items()}
        changes = {name: value for name, value in changes.items() if value is not inner[name]}
        has_memory = isinstance(part, Dynamics | EventKernel) and part.has_memory()
        if not (changes or has_memory or part.uses_target):
            return part
        own = copy.copy(part)
        for name, value in changes.items():
            object.__setattr__(own, name, value)
        if has_memory or part.uses_target:
            _add(own, "target", self._evaluator)
        if has_memory:
            self.memories.append(own.init(self._evaluator))  # type: ignore[attr-defined]
            _add(own, "memory", self.memories[-1])
        return own


def _inner_parts(owner: Parts | Component) -> dict[str, Any]:
    # `isinstance` is slow for an abstract class.
    return {name: value for name, value in attributes(owner).items() if Component in type(value).__mro__}


def _add(part: Component, name: str, value: object) -> None:
    if name in attributes(part):
        raise CompositionError(
            f"{type(part).__name__} has a field '{name}', where it would be given the chain's {name}. "
            "Rename the field."
        )
    object.__setattr__(part, name, value)
