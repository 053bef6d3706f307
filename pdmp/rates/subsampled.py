"""A rate that sees a batch of the rows, and not all."""

import attrs
from numpy.random import Generator

from pdmp._utils.arguments import require_count, wraps
from pdmp._utils.arrays import Floats, Integers
from pdmp.density.oracle import ExactGradient, Oracle
from pdmp.density.preconditioner import Preconditioner
from pdmp.errors import CompositionError, InputError
from pdmp.rates.base import SwitchingRate, WrappedRate
from pdmp.rates.canonical import CanonicalRate
from pdmp.subsampling.batches import BatchGradient


@attrs.frozen
class SubsampledRate(WrappedRate[BatchGradient]):
    """The rate `inner`, on an unbiased estimate of a `DataTarget`'s gradient that each proposal draws anew.

    With N rows, a batch S of h, and T_j the expansion of row j's gradient g_j about the mode, the estimate is
    the prior's gradient + sum_j T_j(x) + N / h * sum_S (g_j(x) - T_j(x)). The last term is "the rest".

    Parameters
    ----------
    inner
        Turns a gradient into rates. To add clocks that have a memory, as `StickyRate` does, wrap this rate.
    batch_size
        h, drawn without replacement. None picks it at set-up.
    control_variate
        0: T_j is zero. 1: it is g_j at the mode. 2: it also has the row's Hessian times x less the mode. A
        row of a batch counts as 1, 2 or 3 row gradients: at x, at the mode, and the product with the Hessian.
    safeguard
        Whether to sum the most influential rows exactly, and all rows far from the mode.
    """

    inner: SwitchingRate = attrs.field(factory=CanonicalRate, validator=wraps(SwitchingRate))
    batch_size: int | None = 20
    control_variate: int = 2
    safeguard: bool = attrs.field(default=False, converter=bool, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if self.batch_size is not None:
            require_count("batch_size", self.batch_size, 1)
        if isinstance(self.control_variate, bool | float) or self.control_variate not in (0, 1, 2):
            raise InputError(f"control_variate must be 0, 1 or 2; got {self.control_variate!r}.")

    def choose_rows(self, rows: int, rng: Generator, out: Integers) -> None:
        """Draw a batch of distinct rows. Each row must be equally likely.

        Parameters
        ----------
        rows
            The number to choose from. With `safeguard`, it leaves out the rows that are summed exactly.
        rng
            The chain's generator.
        out
            Receives `len(out)` row numbers, each at least 0 and below `rows`.
        """
        # Floyd's algorithm, which needs no table of all rows.
        for k in range(len(out)):
            last = rows - len(out) + k
            row = min(int(rng.random() * (last + 1)), last)
            taken = False
            for earlier in range(k):
                taken |= out[earlier] == row
            out[k] = last if taken else row

    def init(self, oracle: Oracle, preconditioner: Preconditioner) -> BatchGradient:
        memory = BatchGradient.build(oracle, self.batch_size, self.control_variate, self.safeguard)
        if not isinstance(self.inner.init(oracle, preconditioner), ExactGradient):
            name = type(self.inner).__name__
            raise CompositionError(
                f"{name} has a memory of its own, so it must go outside: {name}(SubsampledRate(...), ...)."
            )
        return memory

    def estimate(self, memory: BatchGradient, position: Floats, out: Floats) -> int:
        return memory.evaluate(position, out)

    def is_random(self) -> bool:
        return True

    def resample(self, memory: BatchGradient, rng: Generator) -> None:
        self.choose_rows(memory.pool(), rng, memory.places)
        memory.load()
