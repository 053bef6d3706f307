"""The kernel of non-reversible parallel tempering (Syed, Bouchard-Côté, Deligiannidis and Doucet 2022)."""

import math

import attrs
import numpy as np
from numpy.random import Generator

from pdmp._utils.arrays import Floats, Integers
from pdmp._utils.describe import Record
from pdmp._utils.vectors import copy
from pdmp.component import Coordinates
from pdmp.density.evaluator import Evaluator, chain_of
from pdmp.engine.nested import Nested
from pdmp.engine.parts import Parts
from pdmp.errors import CompositionError
from pdmp.events.base import EventKernel
from pdmp.state import REFRESH, Event, State
from pdmp.tempering.ladder import Heated, Ladder
from pdmp.traits import Traits

WIDE, FITTED = range(2)  # the legs
_NEITHER = -1
_DURATION = 2.0  # of the run at each level, in which a particle of unit speed crosses a whitened mode
_BATCHES = 16  # of each chain's sums for the evidence. Between half and all are in use


@attrs.define(eq=False)
class Counts:
    """What the sweeps so far have shown.

    Attributes
    ----------
    rejections
        For each pair of neighbouring levels, the sum of the chances that an exchange was refused.
    arrivals
        For each leg, the replicas that have come from its end to the target.
    bridges
        For each batch of sweeps and each pair on the fitted leg, the two sums of a geometric bridge.
    pulls
        For each level, the sum of the size of the gradient on each axis.
    failures
        The runs of the inner sampler that broke off.
    """

    rejections: Floats
    arrivals: Integers
    bridges: Floats
    pulls: Floats
    batch_length: int = 1
    sweeps: int = 0
    failures: int = 0

    @classmethod
    def of(cls, ladder: Ladder) -> "Counts":
        pairs = len(ladder.betas) - 1
        return cls(
            np.zeros(pairs),
            np.zeros(2, np.int64),
            np.zeros((_BATCHES, pairs - ladder.top, 2)),
            np.zeros(ladder.starts.shape),
        )

    def batch(self) -> Floats:
        """The sums to which this sweep adds. Once all batches are full, they are joined in pairs."""
        while self.sweeps >= _BATCHES * max(self.batch_length, 1):
            for b in range(_BATCHES):
                for pair in range(self.bridges.shape[1]):
                    for side in range(2):
                        total = 0.0
                        for source in range(min(2 * b, _BATCHES), min(2 * b + 2, _BATCHES)):
                            total += self.bridges[source, pair, side]
                        self.bridges[b, pair, side] = total
            self.batch_length = 2 * max(self.batch_length, 1)
        return self.bridges[self.sweeps // max(self.batch_length, 1)]


@attrs.define(eq=False)
class Replicas:
    """One chain's memory: a position at each level, and the inner sampler that moves them.

    Attributes
    ----------
    gaps
        U less the potential of each leg's end, at each position.
    origins
        The leg from whose end each replica has come, if it has not been at the target since.
    """

    heated: Heated
    nested: Nested
    counts: Counts
    log_mass: float
    positions: Floats
    gaps: Floats
    origins: Integers
    state: State
    gradients: Floats


@attrs.frozen(eq=False)
class Exchange(EventKernel[Replicas]):
    """One jump is a sweep: a run of the inner sampler at each level, and then exchanges between neighbours.

    The particle is the replica at the target. `setting` holds the inner parts and the ladder, which are not
    to be compiled.
    """

    traits = Traits(needs_potential=True)

    setting: Record = attrs.field(repr=False)

    def init(self, target: Evaluator) -> Replicas:
        if self.setting["ladder"] is None:
            raise CompositionError("Tempered has no ladder until it is tuned. Run it with pdmp.sample.")
        ladder = Ladder(**self.setting["ladder"])
        heated = Heated.of(target, ladder)
        oracle, rng = chain_of(target)
        oracle = oracle.for_chain()
        vars(oracle)["exact"] = lambda: heated
        inner: Parts = self.setting["inner"]
        nested = Nested.of(inner, oracle, rng)
        levels = len(ladder.betas)
        return Replicas(
            heated=heated,
            nested=nested,
            counts=Counts.of(ladder),
            log_mass=float(ladder.log_mass),
            positions=np.array(ladder.starts, np.float64, order="C"),
            gaps=np.zeros((levels, 2)),
            origins=np.full(levels, _NEITHER),
            state=nested.last.copy(),
            gradients=np.zeros((3, target.dimension)),
        )

    def kinds(self) -> set[int]:
        return {REFRESH}

    def draw_kinds(self) -> set[int]:
        return {REFRESH}

    def coordinates(self) -> Coordinates:
        return "fixed"

    def jump(self, state: State, event: Event, rng: Generator) -> None:
        memory = self.memory
        top, last = memory.heated.top, len(memory.positions) - 1
        copy(state.position, memory.positions[top])
        memory.heated.wide.draw(rng, memory.positions[0])
        memory.heated.fitted.draw(rng, memory.positions[last])
        memory.origins[0] = WIDE
        memory.origins[last] = FITTED
        for level in range(last + 1):
            if 0 < level < last:
                self._move(level, rng)
            self._measure(level)
        self._add_to_bridges()
        # Even and odd pairs in turn, so that a replica keeps its direction until an exchange is refused.
        for parity in range(2):
            for level in range(parity, last, 2):
                self._exchange(level, rng)
            if memory.origins[top] == WIDE or memory.origins[top] == FITTED:
                memory.counts.arrivals[memory.origins[top]] += 1
                memory.origins[top] = _NEITHER
        memory.counts.sweeps += 1
        copy(memory.positions[top], state.position)

    def log_acceptance(self, level: int) -> float:
        """That of an exchange between a level and the next."""
        betas, gaps = self.memory.heated.betas, self.memory.gaps
        leg = WIDE if level < self.memory.heated.top else FITTED
        return (betas[level] - betas[level + 1]) * (gaps[level, leg] - gaps[level + 1, leg])

    def _move(self, level: int, rng: Generator) -> None:
        memory = self.memory
        y, z, scale = memory.positions[level], memory.state.position, memory.heated.scales[level]
        memory.heated.level = level
        for i in range(len(y)):
            z[i] = y[i] / scale[i]
        if not memory.nested.run(memory.state, _DURATION, rng):
            memory.counts.failures += 1
            return
        for i in range(len(y)):
            y[i] = scale[i] * z[i]

    def _measure(self, level: int) -> None:
        memory = self.memory
        y = memory.positions[level]
        potential = self.target.evaluate(y, memory.gradients[-1])
        potential = potential if math.isfinite(potential) else math.inf
        memory.gaps[level, WIDE] = potential - memory.heated.wide.evaluate(y, memory.gradients[WIDE])
        memory.gaps[level, FITTED] = potential - memory.heated.fitted.evaluate(y, memory.gradients[FITTED])
        beta, end = memory.heated.betas[level], WIDE if level < memory.heated.top else FITTED
        for i in range(len(y)):
            memory.counts.pulls[level, i] += abs(
                beta * memory.gradients[-1, i] + (1.0 - beta) * memory.gradients[end, i]
            )

    def _add_to_bridges(self) -> None:
        memory = self.memory
        sums = memory.counts.batch()
        for pair in range(len(sums)):
            level = memory.heated.top + pair
            half = 0.5 * (memory.heated.betas[level] - memory.heated.betas[level + 1])
            sums[pair, 0] += np.exp(-half * (memory.gaps[level + 1, FITTED] + memory.log_mass))
            sums[pair, 1] += np.exp(half * (memory.gaps[level, FITTED] + memory.log_mass))

    def _exchange(self, level: int, rng: Generator) -> None:
        memory = self.memory
        log_acceptance = self.log_acceptance(level)
        chance = 0.0 if math.isnan(log_acceptance) else math.exp(min(log_acceptance, 0.0))
        memory.counts.rejections[level] += 1.0 - chance
        if rng.random() < chance:
            _swap_rows(memory.positions, level)
            _swap_rows(memory.gaps, level)
            memory.origins[level], memory.origins[level + 1] = (
                memory.origins[level + 1],
                memory.origins[level],
            )


def _swap_rows(rows: Floats, first: int) -> None:
    for i in range(rows.shape[1]):
        rows[first, i], rows[first + 1, i] = rows[first + 1, i], rows[first, i]
