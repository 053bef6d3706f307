"""The affine change of coordinates in which a process runs."""

import functools
from typing import Any

import attrs
import numpy as np
from scipy.linalg import solve_triangular

from pdmp._utils.arrays import Floats, Integers, read_only, read_only_floats
from pdmp._utils.describe import Record
from pdmp._utils.pickling import fills_new_fields
from pdmp.density.funnel import Funnel


def _as_funnel(funnel: Funnel | Record) -> Funnel:
    return funnel if isinstance(funnel, Funnel) else Funnel(**funnel)


def _owned_indices(values: Integers) -> Integers:
    return read_only(values, np.int64)


# In the units of `Program.work`. A link is dear, since each waits for the one before.
_ENTRY_WORK = 3
_LINK_WORK = 50
_SMALL_DIMENSIONS = 500


@fills_new_fields
@attrs.frozen(eq=False)
class Preconditioner:
    """The map x = shift + scale * (R z) from the process's coordinates z to the target's x.

    One class serves every form, so a change of form needs no compiling. At most one of these is not empty:

    - dense: R is `dense`.
    - low-rank: R is I + basis.T diag(stretch - 1) basis, where the rows of `basis` are orthonormal.
    - sparse: R is the inverse of L.T, where L is the identity plus `weights` at the (row, column) pairs of
      `links`. They come in an order of elimination, in which L is triangular.

    The `funnel` is no part of this map. It says how the scales of z depend on the place, which a flow may
    follow: see `Traits`.
    """

    shift: Floats = attrs.field(converter=read_only_floats)
    scale: Floats = attrs.field(converter=read_only_floats)
    dense: Floats = attrs.field(converter=read_only_floats, default=np.zeros((0, 0)))
    basis: Floats = attrs.field(converter=read_only_floats, default=np.zeros((0, 0)))
    stretch: Floats = attrs.field(converter=read_only_floats, default=np.zeros(0))
    links: Integers = attrs.field(
        converter=_owned_indices, default=_owned_indices(np.zeros((0, 2), np.int64))
    )
    weights: Floats = attrs.field(converter=read_only_floats, default=read_only_floats(np.zeros(0)))
    funnel: Funnel = attrs.field(converter=_as_funnel, default=Funnel(), kw_only=True, repr=False)
    _transposed: Floats = attrs.field(init=False, repr=False)

    def __attrs_post_init__(self) -> None:
        object.__setattr__(
            self, "_transposed", read_only_floats(self.dense.T)
        )  # so that both products read along rows

    def to_record(self) -> Record:
        """The arguments that rebuild it."""
        return attrs.asdict(self, filter=lambda field, _: field.init)

    @classmethod
    def identity(cls, dimension: int) -> "Preconditioner":
        return cls(np.zeros(dimension), np.ones(dimension))

    @classmethod
    def from_factor(cls, shift: Floats, factor: Floats) -> "Preconditioner":
        """The dense form with covariance `factor @ factor.T`, whose axes lie nearest to the target's."""
        scale = np.linalg.norm(factor, axis=1)
        # The SVD of the factor, since forming the covariance would square its condition number.
        vectors, values, _ = np.linalg.svd(factor / scale[:, None])
        root = (vectors * values) @ vectors.T
        return cls(shift, scale, dense=root)

    @property
    def form(self) -> str:
        """One of "dense", "sparse", "low-rank" and "diagonal"."""
        if len(self.dense):
            return "dense"
        if len(self.links):
            return "sparse"
        return "low-rank" if len(self.basis) else "diagonal"

    @property
    def work(self) -> int:
        """A count of the arithmetic that the form adds to each gradient."""
        entries = self.dense.size + 2 * self.basis.size + 2 * self.funnel.gains.size
        return 2 * (_ENTRY_WORK * entries + _LINK_WORK * (len(self.links) + len(self.funnel.floor)))

    @property
    def has_funnel(self) -> bool:
        return len(self.funnel.hubs) > 0

    @property
    def is_identity(self) -> bool:
        return self.form == "diagonal" and bool((self.scale == 1).all()) and not self.shift.any()

    def place(self, z: Floats, out: Floats) -> None:
        """Write the x of one point z into `out`."""
        if self._is_diagonal:
            for i in range(len(z)):
                out[i] = self.shift[i] + self.scale[i] * z[i]
            return
        self._rotate(self.dense, z, out, False)
        for k in range(len(self.links) - 1, -1, -1):
            out[self.links[k, 1]] -= self.weights[k] * out[self.links[k, 0]]
        for i in range(len(z)):
            out[i] = self.shift[i] + self.scale[i] * out[i]

    def unplace(self, x: Floats, inverse: Floats, scratch: Floats, out: Floats) -> None:
        """Write the z of one point x into `out`, given the inverse of `dense`."""
        for i in range(len(x)):
            scratch[i] = (x[i] - self.shift[i]) / self.scale[i]
        self._rotate(inverse, scratch, out, True)
        for k in range(len(self.links)):
            out[self.links[k, 1]] += self.weights[k] * scratch[self.links[k, 0]]

    def pull(self, gradient: Floats, out: Floats) -> None:
        """Write the gradient in z into `out`, given the gradient in x, which may be overwritten."""
        if self._is_diagonal:
            for i in range(len(out)):
                out[i] = self.scale[i] * gradient[i]
            return
        for i in range(len(out)):
            gradient[i] *= self.scale[i]
        self._rotate(self._transposed, gradient, out, False)
        for k in range(len(self.links)):
            out[self.links[k, 0]] -= self.weights[k] * out[self.links[k, 1]]

    @property
    def _is_diagonal(self) -> bool:
        return len(self.dense) + len(self.basis) + len(self.links) == 0

    def _rotate(self, dense: Floats, vector: Floats, out: Floats, undoes: bool) -> None:
        d = len(self.scale)
        if len(self.dense):
            for i in range(d):
                total = 0.0
                for j in range(d):
                    total += dense[i, j] * vector[j]
                out[i] = total
            return
        for i in range(d):
            out[i] = vector[i]
        for k in range(len(self.basis)):
            total = 0.0
            for i in range(d):
                total += self.basis[k, i] * vector[i]
            total *= (1.0 / self.stretch[k] if undoes else self.stretch[k]) - 1.0
            for i in range(d):
                out[i] += total * self.basis[k, i]

    def to_target(self, z: Floats) -> Floats:
        """The x of each row z."""
        return self.shift + self.direction(z)

    def direction(self, z: Floats) -> Floats:
        """The linear part of the map, for velocities and displacements."""
        return self.scale * self._rotated(z, inverse=False)

    def from_target(self, x: Floats) -> Floats:
        """The z of each row x."""
        return self._rotated((x - self.shift) / self.scale, inverse=True)

    def whiten_gradient(self, gradient: Floats) -> Floats:
        """The gradient in z of each row of gradients in x."""
        if len(self.dense):
            return np.matmul(self.scale * gradient, self.dense)
        if len(self.links):
            return self._solved(self.scale * gradient, transposed=False)
        return self._rotated(self.scale * gradient, inverse=False)

    def whitened(self, x: Floats, gradients: Floats) -> tuple[Floats, Floats]:
        """Rows of points and of gradients as the flow sees them, with any funnel straightened."""
        return self.funnel.straightened(self.from_target(x), self.whiten_gradient(gradients))

    def with_axes_scaled(self, factors: Floats) -> "Preconditioner":
        """The map in which a unit of each z goes further by its factor. A low-rank form scales x instead."""
        if self.has_funnel:
            return attrs.evolve(self, funnel=self.funnel.with_axes_scaled(factors))
        if len(self.dense):
            return attrs.evolve(self, dense=self.dense * factors)
        weights = self.weights * factors[self.links[:, 0]] / factors[self.links[:, 1]]
        return attrs.evolve(self, scale=self.scale * factors, weights=weights)

    def without_funnel(self) -> "Preconditioner":
        return attrs.evolve(self, funnel=Funnel()) if self.has_funnel else self

    def linear_part(self) -> "Preconditioner":
        """The same map without its shift."""
        return attrs.evolve(self, shift=np.zeros(len(self.shift)))

    def absolute(self) -> "Preconditioner":
        """A linear map in which no terms cancel. Given |z|, it bounds the terms of this one's."""
        return Preconditioner(
            shift=np.zeros(len(self.shift)),
            scale=np.abs(self.scale),
            dense=np.abs(self.dense),
            basis=np.abs(self.basis),
            stretch=1.0 + np.abs(self.stretch - 1.0),
            links=self.links,
            weights=-np.abs(self.weights),
        )

    def log_determinant(self) -> float:
        """The log of the factor by which the map changes volumes."""
        rotation = np.linalg.slogdet(self.dense)[1] if len(self.dense) else np.log(self.stretch).sum()
        return float(np.log(self.scale).sum() + rotation)

    def matrix(self) -> Floats:
        """The linear part of the map as a d by d matrix L, so that x = shift + L z."""
        return self.direction(np.eye(len(self.scale))).T

    def _rotated(self, rows: Floats, inverse: bool) -> Floats:
        if len(self.dense):
            rotated = np.linalg.solve(self.dense, rows.T).T if inverse else rows @ self.dense.T
            return np.asarray(rotated, np.float64)
        if len(self.links):
            return rows + self._times_links(rows) if inverse else self._solved(rows, transposed=True)
        if not len(self.basis):
            return rows
        stretch = 1 / self.stretch if inverse else self.stretch
        along_basis = rows @ self.basis.T
        return rows + (along_basis * (stretch - 1)) @ self.basis

    def _links_matrix(self, places: Integers) -> Any:
        """L less the identity, with each coordinate at its place. It is dense in few dimensions."""
        d = len(self.scale)
        if d <= _SMALL_DIMENSIONS:
            matrix = np.zeros((d, d))
            matrix[*places[self.links.T]] = self.weights
            return matrix
        from scipy.sparse import csc_array  # slow to import

        return csc_array((self.weights, places[self.links.T].astype(np.int32)), shape=(d, d))

    def _times_links(self, rows: Floats) -> Floats:
        return np.asarray(rows @ self._links_matrix(np.arange(len(self.scale))))

    def _solved(self, rows: Floats, transposed: bool) -> Floats:
        """Each row times the inverse of L, or of L.T."""
        d = len(self.scale)
        if d <= _SMALL_DIMENSIONS:
            solve = functools.partial(solve_triangular, check_finite=False)
        else:
            from scipy.sparse.linalg import spsolve_triangular as solve  # type: ignore[no-redef]
        turns = np.full(d, len(self.links))
        turns[self.links[:, 1]] = np.arange(len(self.links))
        order = np.argsort(turns, kind="stable")
        places = np.argsort(order)
        lower = self._links_matrix(places)
        columns = np.reshape(rows, (-1, d)).take(order, axis=1).T
        if columns.size:
            columns = solve(
                lower.T if transposed else lower, columns, lower=not transposed, unit_diagonal=True
            )
        return columns.T.take(places, axis=1).reshape(np.shape(rows))
