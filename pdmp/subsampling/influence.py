"""The rows that a quadratic about the mode fits worst, and how a batch should be drawn in view of them."""

import math

import attrs
import numpy as np

from pdmp._utils.activity import stage
from pdmp._utils.arrays import Floats, Integers
from pdmp.density.oracle import Oracle
from pdmp.subsampling.mode import find_mode
from pdmp.subsampling.passes import charge, data_model

_DIRECTIONS = 8  # at most, since each costs four passes
_OFFSETS = np.array([-2.0, -1.0, 1.0, 2.0])  # with the centre, the stencil of a third and a fourth difference
_LARGEST_SCORE = 1e100  # stands for one that is not finite; its square still is
_KEPT = 10_000  # the worst rows, so that memory does not grow with the data
_MOST_EXACT = 8192  # below _KEPT, so that the worst row left in the pool has a score
_ROWS_PER_EXACT = 20  # every evaluation pays for the exact rows, so they are at most one in so many
_COUNTS_TRIED = 200  # numbers of exact rows, on a geometric grid
_BATCH_SIZES = (8, 16, 32, 64, 128, 256)
# The bound on the remainder is forecast as a level, in proportion to the scores, times 1 + the squared
# distance from the mode.
_LEVEL_PER_SCORE = 0.6
_SQUARED_DISTANCE = 1.5  # for each coordinate
_OVERHEAD = 30.0  # what an evaluation costs apart from its rows, in rows
_SAMPLED_ROW = 6.0  # three gradients, on rows scattered in memory


@attrs.frozen(eq=False)
class Influence:
    """What one look at every row found.

    Attributes
    ----------
    rows, scores
        The most influential rows, worst first. A score is the size of the row's third derivative, in
        standard deviations of the posterior, by differences wide enough to see what grows faster.
    others
        The sum of the squared scores of all other rows.
    rises
        The rise of the whole potential at each point probed, as a share of what the Hessian predicts.
    """

    rows: Integers
    scores: Floats
    others: float
    rises: Floats


def find_influence(oracle: Oracle) -> Influence:
    """Score every row, once for all chains. It takes at most 33 passes, and keeps no table of all rows."""

    def score() -> Influence:
        with stage("Finding influential rows"):
            return _score(oracle)

    return oracle.once("influence", score)


def _score(oracle: Oracle) -> Influence:
    model = data_model(oracle)
    mode = find_mode(oracle).require()
    d = model.dimension
    centre = mode.expansion.point
    # Orthogonal steps, of the length of a typical draw, so that no direction is missed in few dimensions.
    directions, _ = np.linalg.qr(np.random.default_rng(0).standard_normal((d, min(d, _DIRECTIONS))))
    steps = math.sqrt(d) * directions.T
    points = centre + _OFFSETS[:, None] * (steps @ mode.factor.T)[:, None, :]  # (direction, offset, d)
    passes = 1 + points.size // d
    charge(oracle, passes, passes * model.rows)

    rows = np.zeros(0, np.int64)
    scores = np.zeros(0)
    others = 0.0
    probes = np.vstack([centre, points.reshape(-1, d)])

    def changes(chunk: slice | None) -> Floats:
        """From the centre, by direction, offset and row. Where a model fails, it is far from Gaussian."""
        potentials = model.potentials(probes, chunk)
        return (potentials[1:] - potentials[0]).reshape(*points.shape[:2], -1)

    rises = changes(None).sum(-1)
    for chunk in model.chunks():
        found = changes(chunk)
        rises += found.sum(-1)
        rows = np.append(rows, chunk.start + np.arange(found.shape[-1]))
        scores = np.append(scores, _scores(found))
        if len(rows) > _KEPT:
            order = np.argpartition(-scores, _KEPT)
            others += float(np.square(scores[order[_KEPT:]]).sum())
            rows = rows[order[:_KEPT]]
            scores = scores[order[:_KEPT]]
    order = np.argsort(-scores, kind="stable")
    predicted = 0.5 * d * _OFFSETS**2
    return Influence(rows=rows[order], scores=scores[order], others=others, rises=(rises / predicted).ravel())


def _scores(changes: Floats) -> Floats:
    """The score of each row, from the changes of its potential by direction and offset."""
    total = np.zeros(changes.shape[-1])
    for far_left, left, right, far_right in changes:
        third = far_right - 2.0 * right + 2.0 * left - far_left
        fourth = far_left + far_right - 4.0 * (left + right)
        total += np.cbrt(0.5 * (np.abs(third) + np.abs(fourth))) ** 2
    scores = (total / len(changes)) ** 1.5
    return np.nan_to_num(scores, nan=_LARGEST_SCORE).clip(max=_LARGEST_SCORE)


def cost(dimension: int, exact: int, batch_size: int, bound: float) -> float:
    """About how many row gradients move a whitened Zig-Zag one unit of time, given the bound on the rest.

    The full data take about `dimension * rows`.
    """
    proposals = 0.5 * dimension + bound
    return 2.0 * proposals * (exact + _OVERHEAD) + proposals * _SAMPLED_ROW * batch_size


def divide_rows(oracle: Oracle, batch_size: int | None, exact: bool) -> tuple[int, int]:
    """The cheapest number of rows to sum exactly, if any may be, and the batch size, unless it is given."""
    found = find_influence(oracle)
    rows = oracle.model.rows
    d = oracle.model.dimension
    # Entry k is the sum of the squared scores of the rows that are left when k are summed exactly.
    squares = found.others + np.cumsum(found.scores[::-1] ** 2)[::-1]

    def expected_cost(choice: tuple[int, int]) -> float:
        count, size = choice
        # A bad batch has the worst row that is left, among others that are two standard errors off.
        worst = found.scores[count] / size + 2.0 * math.sqrt(squares[count] / rows / size)
        bound = _LEVEL_PER_SCORE * math.sqrt(d) * (1.0 + _SQUARED_DISTANCE * d) * rows * worst
        return cost(d, count, size, bound)

    sizes = [batch_size] if batch_size else [min(size, (rows + 1) // 2) for size in _BATCH_SIZES]
    most = min(_MOST_EXACT, rows // _ROWS_PER_EXACT, rows - max(sizes)) if exact else 0
    counts = np.unique(np.geomspace(1, most + 1, _COUNTS_TRIED).round().astype(int) - 1).tolist()
    return min(((count, size) for count in counts for size in sizes), key=expected_cost)
