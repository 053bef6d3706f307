"""The gradient of a tall model, estimated from a batch of its rows."""

import math
from collections.abc import Callable, Hashable

import attrs
import numpy as np

from pdmp._utils.arrays import Floats, Integers
from pdmp._utils.vectors import copy, row_times
from pdmp.compiler.graph.program import compile_function
from pdmp.compiler.objects import VectorFunction, invoke
from pdmp.density.oracle import ExactGradient, Oracle
from pdmp.density.rows import RowDensity
from pdmp.errors import CompilationError, InputError
from pdmp.subsampling.design import Design, make_design
from pdmp.subsampling.mode import find_mode
from pdmp.subsampling.passes import data_model
from pdmp.subsampling.survey import Survey, survey_remainders

_CHECK_DISTANCES = (1.0, 3.0, 10.0)  # from the centre, in spreads, at which native code is checked
_DEFAULT_SPREAD = 0.1  # for those checks, where there is no control variate to give a scale
_TRIAL_BATCH_SIZE = 8  # small, since that batch only shows whether the code compiles


@attrs.define(eq=False)
class BatchGradient:
    """One chain's estimate: a smooth part, which no batch changes, plus the rest of the current batch.

    The rest is the batch's gradient less its control variate, scaled up to the whole pool.

    Attributes
    ----------
    places
        The batch, as places in the pool. Call `load` after writing it.
    smooth, rest
        The two parts of the last estimate. `smooth` has a spare entry at its end.
    whole
        Set it to False to leave out the rest.
    survey
        Returns the `Survey`. Runs in Python.
    """

    design: Design
    full: ExactGradient
    known: VectorFunction  # the prior and the exact rows
    sampled: VectorFunction
    survey: Callable[[], Survey]
    places: Integers
    smooth: Floats
    rest: Floats
    _argument: Floats  # of `sampled`: the position, the centre and the row numbers
    _terms: Floats  # what `sampled` returns
    _position: Floats  # at which `smooth` was computed
    _offset: Floats
    _is_far: bool = False
    whole: bool = True

    @classmethod
    def build(cls, oracle: Oracle, batch_size: int | None, order: int, safeguard: bool) -> "BatchGradient":
        """Do the shared set-up if it is not yet done, and make one chain's memory."""
        model = data_model(oracle)
        require_batch(model, batch_size)
        key = batch_size, order, safeguard
        shared = oracle.once(("design", key), lambda: make_design(oracle, batch_size, order, safeguard))
        # The copy makes the arrays read-only again after a journey to a worker.
        design = attrs.evolve(shared)
        d = model.dimension
        known, sampled = _functions(oracle, key, design)
        estimate = cls(
            design=design,
            full=oracle.exact(),
            known=known,
            sampled=sampled,
            survey=_Surveyor(oracle, key).survey,
            places=np.arange(design.batch_size),
            smooth=np.zeros(d + 1),
            rest=np.zeros(d),
            argument=np.hstack([design.centre, design.centre, np.zeros(design.batch_size)]),
            terms=np.zeros((1 + order) * d),
            position=np.full(d, np.nan),
            offset=np.zeros(d),
        )
        estimate.load()
        return estimate

    @classmethod
    def within(cls, memory: object) -> "BatchGradient | None":
        """The estimate in a rate's memory, which a wrapping rate may keep as its `inner`."""
        while memory is not None and not isinstance(memory, cls):
            memory = getattr(memory, "inner", None)
        return memory

    def pool(self) -> int:
        """The number of rows from which batches are drawn."""
        return self.design.rows - len(self.design.exact)

    def load(self) -> None:
        """Make `places` the current batch."""
        d = len(self.rest)
        first = 2 * d
        for i in range(d):  # a checkpoint from another release or machine has the centre that it found
            self._argument[d + i] = self.design.centre[i]
        for k in range(len(self.places)):
            if not 0 <= self.places[k] < self.pool():
                raise InputError(
                    "choose_rows must write row numbers that are at least 0 and below `rows`, the number of "
                    "rows in the data."
                )
            self._argument[first + k] = self.design.row(self.places[k])

    def evaluate(self, position: Floats, out: Floats) -> int:
        """Write the estimate, and a zero for the potential, into `out`. Return the row gradients spent."""
        d = len(position)
        moved = False
        rows = 0
        for i in range(d):
            moved |= position[i] != self._position[i]
        if moved:
            rows += self._update_smooth(position)
        if self.whole and not self._is_far:
            rows += self.update_rest(position)
        else:
            self.rest[:] = 0.0
        for i in range(d):
            out[i] = self.smooth[i] + self.rest[i]
        out[d] = 0.0
        return rows

    def update_rest(self, position: Floats) -> int:
        """Compute `rest` alone. Return the number of row gradients."""
        copy(position, self._argument)
        invoke(self.sampled, self._argument, self._terms)
        d = len(position)
        weight = self.pool() / len(self.places)
        for i in range(d):
            rest = self._terms[i]
            for k in range(self.design.order):
                rest -= self._terms[(k + 1) * d + i]
            self.rest[i] = weight * rest
        return (1 + self.design.order) * len(self.places)

    def _update_smooth(self, position: Floats) -> int:
        design = self.design
        d = len(position)
        for i in range(d):
            self._offset[i] = position[i] - design.centre[i]
        squared = 0.0
        for i in range(len(design.whitening)):
            squared += row_times(design.whitening, i, self._offset) ** 2
        self._is_far = squared > design.radius**2
        if self._is_far:
            rows = self.full.evaluate(position, self.smooth)
        else:
            rows = len(design.exact)
            invoke(self.known, position, self.smooth)
            for i in range(d):
                self.smooth[i] += design.gradient[i]
            for i in range(len(design.hessian)):
                self.smooth[i] += row_times(design.hessian, i, self._offset)
        if not abs(self.smooth[d]) < math.inf:
            self.smooth[0] = math.nan  # the loop ignores this potential, but must see a wall in it
        copy(position, self._position)
        return rows


def require_batch(model: RowDensity, batch_size: int | None) -> None:
    """Refuse a batch larger than the data."""
    if batch_size is not None and batch_size > model.rows:
        raise InputError(
            f"batch_size is {batch_size:,}, but the data have only {model.rows:,} rows. Use a smaller "
            "batch, or a full-data sampler such as ZigZag()."
        )


def _trial_batches(oracle: Oracle, centre: Floats, spread: Floats, size: int) -> list[Floats]:
    """Arguments of `batch_graph` at which to check its native code."""
    rng = np.random.default_rng(0)
    points = [centre + reach * spread @ rng.standard_normal(len(centre)) for reach in _CHECK_DISTANCES]
    return [np.hstack([x, centre, rng.choice(oracle.model.rows, size, replace=False)]) for x in points]


def batches_compile(oracle: Oracle) -> bool:
    """False if second-order control variates would cost a compiled run its engine. It gives no warning."""
    mode = find_mode(oracle)
    terms = data_model(oracle).batch_graph(2)

    def try_compiling() -> bool:
        try:
            compile_function(
                terms, _trial_batches(oracle, mode.expansion.point, mode.factor, _TRIAL_BATCH_SIZE)
            )
        except CompilationError:
            return False
        return True

    def compiles() -> bool:
        return oracle.engine == "python" or bool(oracle.compiler.attempt(try_compiling))

    return oracle.once("batches compile", compiles)


def _functions(oracle: Oracle, key: Hashable, design: Design) -> tuple[VectorFunction, VectorFunction]:
    """The `known` and `sampled` of a `BatchGradient`."""
    model = data_model(oracle)
    d = len(design.centre)
    spread = find_mode(oracle).factor if design.order else _DEFAULT_SPREAD * np.eye(d)
    batches = _trial_batches(oracle, design.centre, spread, design.batch_size)
    points = [batch[:d] for batch in batches]
    return (
        oracle.function(("known rows", key), model.known_graph(design.exact), points, d + 1),
        oracle.function(("batch", key), model.batch_graph(design.order), batches, (1 + design.order) * d),
    )


@attrs.frozen(eq=False)
class _Surveyor:
    """Its bound method is opaque to the compiler and to checkpoints, which must not see the oracle."""

    oracle: Oracle
    key: tuple[int | None, int, bool]

    def survey(self) -> Survey:
        return attrs.evolve(self.oracle.once(("survey", self.key), self._compute))

    def _compute(self) -> Survey:
        batch_size, order, safeguard = self.key
        estimate = BatchGradient.build(self.oracle, batch_size, order, safeguard)
        return survey_remainders(self.oracle, estimate)
