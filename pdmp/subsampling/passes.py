"""Counted passes over the rows of a tall model, in chunks, for set-up."""

import math

import attrs
import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.density.oracle import ExactGradient, Oracle
from pdmp.density.rows import Expansion, RowDensity
from pdmp.errors import CompositionError
from pdmp.stats import Stats


def data_model(oracle: Oracle) -> RowDensity:
    """The oracle's model, which must have rows."""
    if not isinstance(oracle.model, RowDensity):
        raise CompositionError(
            "Subsampling needs a potential that is a sum over rows. Write the model as pdmp.DataTarget("
            "row_potential, data=..., prior=...), or use a full-data sampler such as ZigZag()."
        )
    return oracle.model


def charge(oracle: Oracle, evaluations: int, rows: int) -> None:
    """Add work to the oracle's account of set-up."""
    oracle.setup.charge(Stats(gradient_evaluations=evaluations, row_gradients=rows))


@attrs.frozen(eq=False)
class Passes:
    """The prior plus `weight` times the potential of some rows. Its work is charged to the oracle.

    Attributes
    ----------
    always, always_weight
        Rows that every subsample has as well, the worst-fitting first, and the weight of each.
    native
        The engine's own gradient, if these are all the rows.
    curvature
        Cheaper rows, whose Hessian stands in for that of these.
    quadratic
        An expansion that is added, in place of rows that are left out.
    """

    oracle: Oracle
    model: RowDensity
    weight: float = 1.0
    always: RowDensity | None = None
    always_weight: float = 1.0
    native: ExactGradient | None = None
    curvature: "Passes | None" = None
    quadratic: Expansion | None = None

    @classmethod
    def of(cls, oracle: Oracle) -> "Passes":
        """All the rows."""
        model = data_model(oracle)
        return cls(oracle, model, native=oracle.exact())

    def over(self, rows: RowDensity, weight: float = 1.0) -> "Passes":
        """The same model on other rows."""
        return Passes(self.oracle, rows, weight)

    def thinned(self, stride: int) -> "Passes":
        """One row in `stride`, weighted to stand for all. Nothing is copied."""
        if stride == 1:
            return self
        kept = self.model.subset(slice(None, None, stride))
        return attrs.evolve(self.over(kept, self.model.rows / kept.rows), always=self.always)

    def with_worst_rows(self, point: Floats, count: int) -> "Passes":
        """These rows, whose subsamples will all have the `count` with the highest potential at `point`."""
        model = self.model
        charge(self.oracle, 1, model.rows)
        rows = np.zeros(0, np.int64)
        values = np.zeros(0)
        for chunk in model.chunks():
            more = model.potentials(point[None], chunk)[0]
            rows = np.append(rows, chunk.start + np.arange(len(more)))
            values = np.append(values, np.where(np.isnan(more), np.inf, more))
            kept = np.argpartition(-values, min(count, len(values)) - 1)[:count]
            rows = rows[kept]
            values = values[kept]
        return attrs.evolve(self, always=model.subset(rows[np.lexsort((rows, -values))]))

    def worst_rows_and_quadratic(self, total: Expansion) -> "Passes":
        """The worst-fitting rows, and a quadratic for all others. `total` is the expansion of the whole."""
        assert self.always is not None
        worst = self.over(self.always)
        return attrs.evolve(worst, quadratic=total.plus(worst.expand(total.point, 2), -1.0))

    def stressing(self, count: int, weight: float) -> "Passes":
        """These rows, and the first `count` of them again with `weight`."""
        return attrs.evolve(self, always=self.model.subset(slice(count)), always_weight=weight)

    def expand(self, point: Floats, order: int) -> Expansion:
        """Take `order` derivatives. A value or a gradient counts as one pass, and a Hessian as d more."""
        d = len(point)
        if order == 2 and self.curvature:
            return attrs.evolve(self.expand(point, 1), hessian=self.curvature.expand(point, 2).hessian)
        hessian_rows = d if order == 2 else 0
        passes = 1 + hessian_rows
        charge(self.oracle, passes, passes * self.model.rows)
        if self.native and order < 2:
            out = np.empty(d + 1)
            self.native.evaluate(np.array(point), out)
            return Expansion(point, float(out[-1]), out[:-1], np.zeros((d, d)))
        total = self.model.expansion(point, order, None)
        for chunk in self.model.chunks() if self.model.rows else ():
            total = total.plus(self.model.expansion(point, order, chunk), self.weight)
        if self.always and not self.native:
            total = total.plus(self.always.expansion(point, order, slice(None)), self.always_weight)
        if quadratic := self.quadratic:
            step = point - quadratic.point
            value = quadratic.value + float((quadratic.gradient + 0.5 * quadratic.hessian @ step) @ step)
            gradient = quadratic.gradient + quadratic.hessian @ step
            total = total.plus(Expansion(point, value, gradient, (order == 2) * quadratic.hessian))
        return total

    def try_expand(self, point: Floats, order: int) -> Expansion:
        """As `expand`, with an infinite potential where it is not finite or the model refuses the point."""
        try:
            if (found := self.expand(point, order)).finite:
                return found
        except Exception:  # the point is of our choosing; a model that always raises was refused earlier
            pass
        d = len(point)
        return Expansion(point=point, value=math.inf, gradient=np.zeros(d), hessian=np.zeros((d, d)))
