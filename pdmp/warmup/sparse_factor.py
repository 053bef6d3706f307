"""Coordinates from the sparse Cholesky factor of the Hessian, averaged over draws.

In a hierarchical model most pairs of parameters do not interact. The factor then undoes long chains of
correlation, which no few directions span, at a cost near that of a gradient. The idea is that of the
SparseNUTS package of Monnahan and others. The Hessian comes from differences of gradients, and its pattern
from the potential's factors where they can be found.
"""

from typing import TYPE_CHECKING

import numpy as np

from pdmp._utils.arrays import Floats, Integers
from pdmp.density.locality import structure_of
from pdmp.density.oracle import Oracle
from pdmp.density.preconditioner import Preconditioner
from pdmp.warmup.hubs import Gradients

if TYPE_CHECKING:
    from scipy.sparse import csc_array, csr_array

_NUDGE = 1e-4  # in the current scales: small beside any curvature, and large beside rounding
_ROWS_AT_ONCE = 64
_MOST_DRAWS = 12  # over which to average
_FULL_DIMENSIONS = 500  # up to which the Hessian may be full
_MOST_PER_ROW = 60  # entries on average beyond that, in the Hessian and in its factor
_HUB = 8  # a coordinate with this many times the median's neighbours, such as a scale, is probed alone
_RIDGES = (0.0, 1e-6, 1e-4, 1e-2, 0.1, 0.3, 1.0)  # as shares of the diagonal, until it is positive definite
_NEGLIGIBLE = 1e-3  # an entry of the factor, for a Hessian with unit diagonal, that is not worth its cost
_FULL_ENOUGH = 0.06  # the share of entries at which a dense product is the quicker
# The search for factors costs about as much as this many gradients, which matters only if they are dear.
_ANALYSIS_GRADIENTS = 1000
_DEAR_GRADIENT = 1e6  # in the units of `Oracle.gradient_work`
_MOST_OPERATORS = 1000  # a longer Python loop takes seconds to analyse, and far less to probe


def known_pattern(oracle: Oracle) -> "csr_array | None":
    """Which pairs of coordinates share a factor of the potential, or None if that is not known."""
    if oracle.model.dimension < _ANALYSIS_GRADIENTS and oracle.gradient_work() > _DEAR_GRADIENT:
        return None
    structure = structure_of(oracle, _MOST_OPERATORS)
    return None if isinstance(structure, str) else structure.pattern


def fit_hessian(
    gradients: Gradients, x: Floats, current: Preconditioner, pattern: "csr_array | None" = None
) -> Preconditioner | None:
    """Coordinates that whiten the mean Hessian at the draws `x`; None if it is too full, or not positive.

    It takes up to 2 d gradients, and far fewer given a sparse `pattern` outside which the Hessian is zero.
    """
    nudges = _NUDGE * current.scale
    d = len(nudges)
    # The factors may overstate what interacts, so a full pattern is measured too.
    if pattern is not None and not _is_full(pattern) and pattern.nnz <= _most_entries(d):
        hessian = _averaged(gradients, x, nudges, pattern.astype(float).tocsc(), is_measured=False)
    else:
        hessian = _probed(gradients, x[-1], nudges)
        if hessian is None:
            return None
        if not _is_full(hessian):
            hessian = _averaged(gradients, x, nudges, hessian, is_measured=True)
    diagonal = hessian.diagonal()
    if not (np.isfinite(hessian.data).all() and diagonal.min() > 0):
        return None
    return _factored(hessian, x.mean(axis=0))


def _most_entries(d: int) -> int:
    return d * d if d <= _FULL_DIMENSIONS else _MOST_PER_ROW * d


def _is_full(matrix: "csc_array | csr_array") -> bool:
    return bool(np.median(np.diff(matrix.indptr)) > matrix.shape[0] / 2)


def _probed(gradients: Gradients, point: Floats, nudges: Floats) -> "csc_array | None":
    """The Hessian at one point, a column at a time. Where two do not interact, the difference is zero."""
    from scipy import sparse  # slow to import

    d = len(point)
    here = gradients(point[None])
    # Each batch samples the columns evenly, so a Hessian that is too full soon shows.
    batches = [np.arange(first, d, -(-d // _ROWS_AT_ONCE)) for first in range(-(-d // _ROWS_AT_ONCE))]
    blocks = []
    entries = 0
    for done, columns in enumerate(batches, start=1):
        points = np.tile(point, (len(columns), 1))
        points[np.arange(len(columns)), columns] += nudges[columns]
        blocks.append(sparse.csr_array((gradients(points) - here) / nudges[columns, None]))
        entries += blocks[-1].nnz
        if entries > _most_entries(d) * min(2 * done / len(batches), 1.0):
            return None
    rows = sparse.vstack(blocks, format="csr")[np.argsort(np.concatenate(batches))]
    return sparse.csc_array((rows + rows.T) / 2)


def _averaged(
    gradients: Gradients, x: Floats, nudges: Floats, hessian: "csc_array", is_measured: bool
) -> "csc_array":
    """Average over draws, at each of which one gradient probes all the columns of a colour.

    `hessian` has the pattern, and if it `is_measured` also the values at the last draw.
    """
    from scipy import sparse

    d = len(nudges)
    degrees = np.diff(hessian.indptr)
    is_hub = degrees > _HUB * np.median(degrees)
    colours = _colours(hessian, is_hub)
    count = min(d // (colours.max() + 2), _MOST_DRAWS, len(x) - 1)
    steps = np.vstack([(colours == np.arange(colours.max() + 1)[:, None]) * nudges, np.zeros(d)])
    entries = hessian.tocoo()
    # A hub's row mixes the columns of a colour, so it is read from the hub's column.
    swap = is_hub[entries.row]
    rows = np.where(swap, entries.col, entries.row)
    columns = np.where(swap, entries.row, entries.col)
    total = entries.data.copy() if is_measured else np.zeros(entries.nnz)
    others = x[np.linspace(0, len(x) - 1, count, endpoint=False).astype(int)]
    for point in others if is_measured else [*others, x[-1]]:
        probes = gradients(point + steps)
        total += (probes[colours[columns], rows] - probes[-1, rows]) / nudges[columns]
    mean = sparse.csc_array((total / (count + 1), (entries.row, entries.col)), shape=(d, d))
    return sparse.csc_array((mean + mean.T) / 2)


def _colours(hessian: "csc_array", is_hub: np.ndarray) -> Integers:
    """Greedy colours, such that no two columns of one colour share a row that is not a hub's."""
    pattern = (hessian != 0).astype(float).tocsr()[~is_hub]
    clashes = (pattern.T @ pattern).tocsr()
    colours = np.full(len(is_hub), -1)
    hubs = int(is_hub.sum())
    colours[is_hub] = np.arange(hubs)
    for column in np.flatnonzero(~is_hub):
        used = set(colours[clashes.indices[clashes.indptr[column] : clashes.indptr[column + 1]]].tolist())
        colours[column] = next(colour for colour in range(hubs, len(is_hub)) if colour not in used)
    return colours


def _factored(hessian: "csc_array", shift: Floats) -> Preconditioner | None:
    """Factor it as L D L' in a minimum-degree order, which keeps L sparse."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    d = len(shift)
    units = sparse.diags_array(hessian.diagonal() ** -0.5)
    for ridge in _RIDGES:
        matrix = sparse.csc_array(units @ hessian @ units + ridge * sparse.eye_array(d))
        try:
            factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        except RuntimeError:  # singular
            continue
        pivots = factors.U.diagonal()
        if pivots.min() > 0 and np.array_equal(factors.perm_r, factors.perm_c):
            break
    else:
        return None
    lower = factors.L.tocoo()  # by columns, in the order of elimination
    weights = lower.data * np.sqrt(pivots[lower.col] / pivots[lower.row])
    kept = (lower.row > lower.col) & (np.abs(weights) > _NEGLIGIBLE)
    order = np.argsort(factors.perm_c)
    coordinates = Preconditioner(
        shift,
        scale=units.diagonal() / np.sqrt(pivots[factors.perm_c]),
        links=np.column_stack([order[lower.row[kept]], order[lower.col[kept]]]),
        weights=weights[kept],
    )
    if d <= _FULL_DIMENSIONS and kept.sum() > _FULL_ENOUGH * d * d:
        return Preconditioner.from_factor(shift, coordinates.matrix())
    return coordinates if kept.sum() <= _most_entries(d) else None
