"""The direction in which to move one coefficient, so that the included ones make up for it.

It comes from the Hessian at one fixed point, and from which coefficients are included. So it is the same in
a move and in its reverse, and the move keeps volumes.
"""

import math

import attrs
import numpy as np
from numpy.typing import NDArray

from pdmp._utils.arrays import Floats, Integers, read_only
from pdmp._utils.vectors import combine, copy
from pdmp.density.evaluator import Evaluator
from pdmp.density.selection import Selection

_MOST_FOLLOWERS = 32  # the work grows with their square, and passes a gradient's at about this many
_MOST_WITHOUT_ATOM = 16  # of those, which are intercepts and such. More are a hierarchical model's effects
_SPARE_COLUMNS = 16  # that are kept besides theirs
_MOST_VALUES = 2**20  # in all columns, which checkpoints hold
_MEASURED_AXES = 128  # of more, a sample gives the curvature of all, since warm-up has scaled them alike
_SAMPLED_AXES = 16
_NUDGE = 1e-4  # in standard deviations. A one-sided slab may have a pole at zero, so it gets a whole one
# The least share of a curvature that the followers may leave: rounding, or the error of that sample.
_FLOOR_IF_MEASURED = 1e-8
_FLOOR_IF_SAMPLED = 0.05


@attrs.define(eq=False)
class Shear:
    """One chain's Hessian columns, and the Cholesky factor of those of the followers.

    Attributes
    ----------
    reference, diagonal
        The point of the Hessian, which is NaN until the first move, and the Hessian's diagonal there.
    columns, owners, last_used
        The columns that are kept, the coordinate of each, and when each last served.
    followers, count, rows
        The coordinates that follow, and the inverse factor times their rows of the Hessian.
    curvature
        That along each coefficient's direction.
    """

    has_atom: NDArray[np.bool_]
    may_follow: NDArray[np.bool_]
    nudges: Floats
    floor: float
    reference: Floats
    diagonal: Floats
    columns: Floats
    owners: Integers
    last_used: Integers
    followers: Integers
    rows: Floats
    curvature: Floats
    room: Floats
    count: int = 0
    clock: int = 0

    @classmethod
    def of(cls, selection: Selection, is_constrained: NDArray[np.bool_]) -> "Shear":
        has_atom = selection.has_atom
        d = len(has_atom)
        others = ~has_atom & ~is_constrained
        most = min(_MOST_FOLLOWERS, d, max(_MOST_VALUES // d, 1))
        kept = min(most + _SPARE_COLUMNS, d, 2 * most)
        return cls(
            has_atom=read_only(has_atom, np.bool_),
            may_follow=read_only(has_atom | (others & (others.sum() <= _MOST_WITHOUT_ATOM)), np.bool_),
            nudges=read_only(np.where(selection.is_positive, 1.0, _NUDGE), np.float64),
            floor=_FLOOR_IF_MEASURED if has_atom.sum() <= _MEASURED_AXES else _FLOOR_IF_SAMPLED,
            reference=np.full(d, np.nan),
            diagonal=np.ones(d),
            columns=np.zeros((kept, d)),
            owners=np.full(kept, -1),
            last_used=np.zeros(kept, np.int64),
            followers=np.zeros(most, np.int64),
            rows=np.zeros((most, d)),
            curvature=np.ones(d),
            room=np.zeros((2, d)),
        )

    def factor(self, target: Evaluator, x: Floats, without: int, follows: bool) -> None:
        """Prepare the directions for the model of x, less the coefficient `without`."""
        if math.isnan(self.reference[0]):
            self._measure_at(target, x)
        copy(self.diagonal, self.curvature)
        self.count = 0
        if not follows:
            return
        included = 0
        for j in range(len(x)):
            included += self.may_follow[j] and x[j] != 0.0 and j != without
        all_fit = included <= len(self.followers)
        for j in range(len(x)):
            is_in = x[j] != 0.0 and self.may_follow[j] and j != without
            if is_in and (all_fit or not self.has_atom[j]) and self.count < len(self.followers):
                self._add_follower(j, self._column(target, j))
        for j in range(len(x)):
            self.curvature[j] = max(self.curvature[j], self.floor * self.diagonal[j])

    def project(self, gradient: Floats, out: Floats) -> None:
        """Write the slope along each coefficient's direction."""
        for j in range(len(out)):
            out[j] = gradient[j] if abs(gradient[j]) < math.inf else 0.0
        for m in range(self.count):
            follower = self.followers[m]
            combine(1.0, out, -out[follower] / self.rows[m, follower], self.rows[m], out)

    def move(self, j: int, change: float, x: Floats) -> None:
        """Add `change` to coefficient j of x, and let the others follow."""
        shifts = self.room[0]
        x[j] += change
        for m in range(self.count - 1, -1, -1):
            total = self.rows[m, j]
            for later in range(m + 1, self.count):
                total += self.rows[m, self.followers[later]] * shifts[later]
            shifts[m] = -total / self.rows[m, self.followers[m]]
            x[self.followers[m]] += change * shifts[m]

    def _add_follower(self, j: int, column: Floats) -> None:
        row = self.rows[self.count]
        copy(column, row)
        for m in range(self.count):
            combine(1.0, row, -self.rows[m, j], self.rows[m], row)
        if not row[j] > self.floor * abs(column[j]):
            return
        scale = 1.0 / math.sqrt(row[j])
        for i in range(len(row)):
            row[i] *= scale
            self.curvature[i] -= row[i] * row[i]
        self.followers[self.count] = j
        self.count += 1

    def _measure_at(self, target: Evaluator, x: Floats) -> None:
        copy(x, self.reference)
        axes = 0
        for j in range(len(x)):
            axes += self.has_atom[j]
        every = 1 if axes <= _MEASURED_AXES else axes // _SAMPLED_AXES
        seen = 0
        measured = 0
        total = 0.0
        for j in range(len(x)):
            curvature = self._column(target, j)[j] if self.has_atom[j] and seen % every == 0 else 0.0
            if curvature > 0.0:
                self.diagonal[j] = curvature
                total += math.log(curvature)
                measured += 1
            seen += self.has_atom[j]
        if every > 1 and measured:
            self.diagonal[:] = math.exp(total / measured)

    def _column(self, target: Evaluator, j: int) -> Floats:
        self.clock += 1
        slot = 0
        for k in range(len(self.owners)):
            if self.owners[k] == j:
                self.last_used[k] = self.clock
                return self.columns[k]
            slot = k if self.last_used[k] < self.last_used[slot] else slot
        self.owners[slot] = j
        self.last_used[slot] = self.clock
        column = self.columns[slot]
        # Both points are off zero, where the slab's term may be left out.
        point = self.room[0]
        copy(self.reference, point)
        point[j] += self.nudges[j]
        target.evaluate(point, self.room[1])
        point[j] += self.nudges[j]
        target.evaluate(point, column)
        for i in range(len(column)):
            change = (column[i] - self.room[1, i]) / self.nudges[j]
            column[i] = change if abs(change) < math.inf else 0.0
        return column
