"""A sampler set up on a known target, and exact draws of its state."""

import copy
import functools
from collections.abc import Iterable
from typing import cast

import attrs
import numpy as np
from numpy.random import Generator

from pdmp._utils.arrays import Floats
from pdmp.compiler.objects import compile_method
from pdmp.component import Component
from pdmp.density.oracle import Oracle
from pdmp.density.preconditioner import Preconditioner
from pdmp.engine.parts import ChainParts, every_part, selection_of
from pdmp.engine.run import Run
from pdmp.errors import CompilationError, InputError
from pdmp.events.stick import StickyVelocities
from pdmp.events.velocities import Velocities
from pdmp.samplers.base import Sampler
from pdmp.state import State
from pdmp.testing.known import KnownTarget, known_targets
from pdmp.testing.restarts import Restarts, read_row, write_row
from pdmp.testing.two_sample import ZTest, z_tests

STOCK_DIMENSION = 3
_CENTRE_DRAWS = 101  # odd, so that each coordinate of their median is that of a draw
_MOST_UNCOMPILED_DRAWS = 1000  # so few velocities are not worth the time to compile
_SPREADS = 8.0  # the usual duration, in which a particle of unit speed crosses the target a few times
_USUAL_DRAWS = 20.0  # of an adjusted sampler, which may make one at each short step
_ONE_SD_QUANTILES = (0.16, 0.84)  # of a Gaussian, one standard deviation to either side
_DOMAIN_DRAWS = 2000  # at least, in a batch of which those outside the parts' domain are dropped
_LEAST_DOMAIN_SHARE = 0.02  # of the target's mass; with less, drawing by rejection is too slow


def choose_targets(sampler: Sampler, targets: object, dimension: int = STOCK_DIMENSION) -> list[KnownTarget]:
    """The user's targets as a list, each with a name of its own, or else the stock ones that suit."""
    if targets is None:
        return known_targets(dimension, rows=sampler.build().traits.random)
    chosen = list(targets) if isinstance(targets, Iterable) else [targets]
    if not chosen or not all(isinstance(known, KnownTarget) for known in chosen):
        raise InputError(f"Give one or more KnownTarget(name, target, draw) as targets; got {targets!r}.")
    by_name: dict[str, KnownTarget] = {}
    for known in cast(list[KnownTarget], chosen):
        name = known.name
        repeat = 1
        while name in by_name:
            repeat += 1
            name = f"{known.name} ({repeat})"
        by_name[name] = known if repeat == 1 else attrs.evolve(known, name=name)
    return list(by_name.values())


def spreads(x: Floats) -> Floats:
    """The standard deviation of each column, robust to heavy tails and to atoms at zero; 0 if it has none."""
    nonzero = [column[column != 0] if column.any() else column for column in x.T]
    return np.array([np.ptp(np.quantile(column, _ONE_SD_QUANTILES)) / 2 for column in nonzero])


class Trial:
    """A configuration, after its set-up but without warm-up, on one target.

    States are rows of [position..., velocity..., extra...] in the coordinates that the set-up chose.
    """

    def __init__(self, sampler: Sampler, known: KnownTarget, rng: Generator, engine: str) -> None:
        self.known = known
        self.rng = rng
        # A fixed point, so that set-up does not vary with the seed.
        centre = np.median(known.draws(np.random.default_rng(0), _CENTRE_DRAWS), axis=0)
        x0 = centre if known.x0 is None else known.x0
        self.oracle = Oracle.bind(known.target, x0, engine, confined=sampler.build().traits.confines)
        model = self.oracle.model
        self.dimension = model.dimension
        if model.dimension != len(centre):
            raise InputError(
                f"'{known.name}' has {model.dimension} coordinates, but its draws have {len(centre)}."
            )
        setup = sampler.prepare(self.oracle)
        # A notice means that set-up would rather run another sampler, but that is not the one under test.
        self.setup = attrs.evolve(setup, sampler=sampler) if setup.notices else setup
        self.simulator = self.setup.sampler.build()
        self.preconditioner = self.setup.preconditioner or Preconditioner.identity(model.dimension)
        self._can_compile_law = True

    @property
    def law(self) -> Velocities:
        """That of the velocity and the extra state."""
        return self.simulator.kernel.velocities()

    @property
    def adjusted(self) -> bool:
        """Whether only the states after some events are draws."""
        return self.simulator.traits.adjusted

    @property
    def sticky(self) -> bool:
        """Whether the law has atoms at zero."""
        return self.simulator.traits.atoms

    def retuned(self, sampler: Sampler, preconditioner: Preconditioner) -> "Trial":
        """The trial of what warm-up made of the sampler."""
        trial = copy.copy(self)
        trial.simulator = sampler.build()
        trial.preconditioner = preconditioner
        return trial

    def attached(self) -> ChainParts:
        """The parts, with the target and the memory that they ask for."""
        return ChainParts(self.simulator, self.oracle, self.preconditioner, self.rng)

    def draws(self, count: int) -> Floats:
        """Exact draws in the target's coordinates, with the sampler's atoms and within its domain."""
        draw = functools.partial(self.known.draws, self.rng, kappa=self._kappa())
        confining = [
            part for part in every_part(self.simulator) if type(part).in_domain is not Component.in_domain
        ]
        if not confining:
            return draw(count)
        kept: list[Floats] = []
        while len(kept) < count:
            batch = draw(max(count, _DOMAIN_DRAWS))
            inside = [x for x in batch if all(part.in_domain(x) for part in confining)]
            if len(inside) < _LEAST_DOMAIN_SHARE * len(batch):
                raise InputError(f"The sampler's domain holds too little of '{self.known.name}'.")
            kept += inside
        return np.array(kept[:count])

    def states(self, count: int) -> Floats:
        """Independent draws from the law that the process should keep."""
        return self.states_at(self.preconditioner.from_target(self.draws(count)))

    def states_at(self, positions: Floats) -> Floats:
        """Draw the rest of the state at each of these positions of the process."""
        scratch = self._blank_state()
        rest = np.zeros((len(positions), self.dimension + len(scratch.extra)))
        rows = _StateDraws(self.law, self.rng, scratch, np.ascontiguousarray(np.hstack([positions, rest])))
        draw = rows.draw
        if self.oracle.engine == "compiled" and len(rest) > _MOST_UNCOMPILED_DRAWS and self._can_compile_law:
            try:
                draw = compile_method(rows, "draw")
            except CompilationError:  # a law that no kernel draws from need not compile
                self._can_compile_law = False
        draw()
        return rows.out

    def state(self, row: Floats) -> State:
        """The state that a row holds."""
        state = self._blank_state()
        read_row(row, state)
        return state

    def random_state(self) -> State:
        """One draw from the law that the process should keep."""
        return self.state(self.states(1)[0])

    def spread(self, states: Floats) -> float:
        """The standard deviation of a typical coordinate of these states."""
        each = spreads(states[:, : self.dimension])
        return float(np.median(each[each > 0])) if each.any() else 1.0

    def usual_duration(self, states: Floats) -> float:
        """How long a run from one of these states should last, in time or in draws."""
        return _USUAL_DRAWS if self.adjusted else _SPREADS * self.spread(states)

    def require_atoms(self, states: Floats) -> None:
        """Refuse a user's target whose draws lack the zeros of a sticky sampler's law."""
        if self.sticky and not self.known.makes_atoms and states[:, : self.dimension].all():
            raise InputError(
                f"The sampler sticks at zero, so '{self.known.name}' must draw from its law, zeros included."
            )

    def compare(self, reached: Floats, far_tails: bool = False) -> list[ZTest]:
        """Test states against as many fresh draws."""
        samples = reached.copy(), self.states(len(reached))
        for sample in samples:
            sample[:, : self.dimension] = self.preconditioner.to_target(sample[:, : self.dimension])
            if not isinstance(self.law, StickyVelocities):  # only `Stick` gives the sign of a zero a meaning
                sample += 0.0
        return z_tests(self.known.name, self.oracle.model.labels, *samples, self.sticky, far_tails)

    def new_run(self, state: State) -> Run:
        """A run that `evolve` can drive. A part that refuses the target raises here."""
        return Run(self.simulator, self.oracle, self.preconditioner, state, self.rng, stepper=Restarts.of)

    def start(self, state: State | None = None) -> Run:
        """A run whose bound has made its pilot runs."""
        state = state or self.random_state()
        run = self.new_run(state)
        run.calibrate()
        run.place(state)
        return run

    def _blank_state(self) -> State:
        d = self.dimension
        return State(np.zeros(d), np.zeros(d), np.zeros(self.law.extra_size(d)))

    def _kappa(self) -> Floats | None:
        selection = selection_of(self.simulator, self.oracle.model)
        return None if selection is None else selection.kappa


@attrs.frozen(eq=False)
class _StateDraws:
    """Fills in the rows of `out`, given their positions."""

    law: Velocities
    rng: Generator
    state: State
    out: Floats

    def draw(self) -> None:
        for row in range(len(self.out)):
            read_row(self.out[row], self.state)
            self.law.draw(self.rng, self.state.velocity)
            self.law.condition(self.state, self.rng)
            write_row(self.state, self.out[row])
