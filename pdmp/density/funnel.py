"""Coordinates in which a funnel is a cylinder.

A hub is a coordinate, such as the log of a group's sd, on which the precision of other axes depends. In a
hierarchical model that precision is a sum: a constant from the data, and an exponential of each hub from the
priors. Dividing each axis by its sd then centres the model, or not, as far as suits that axis and that place.
Kailas, Vihola and Wallin (2026, arXiv 2604.09832) adapt a hierarchical mass matrix to the same end.
"""

import math

import attrs
import numpy as np

from pdmp._utils.arrays import Floats, Integers, read_only, read_only_floats
from pdmp._utils.vectors import dot

_FACTORS_IN_A_LOG = 8  # a logarithm is dear, so one serves for a product of several sds


def _indices(values: Integers) -> Integers:
    return read_only(values, np.int64)


@attrs.frozen(eq=False)
class Funnel:
    """The map from straightened coordinates w to a preconditioner's z. With no hubs, they are the same.

    The hubs are t = mixing @ w[hubs]. Each grows as e = 1 / (exp(-rates * t) + 1 / caps), which is an
    exponential that levels off. Every other axis has the precision p = floor + e @ gains, and
    z = centre + (w + offset + t @ lean + bend / sqrt(p)) / sqrt(p). The arrays have entries for the hubs' own
    axes too, which leave those as they are.
    """

    hubs: Integers = attrs.field(converter=_indices, default=np.zeros(0, np.int64))
    rates: Floats = attrs.field(converter=read_only_floats, default=np.zeros(0))
    caps: Floats = attrs.field(converter=read_only_floats, default=np.zeros(0))
    mixing: Floats = attrs.field(converter=read_only_floats, default=np.zeros((0, 0)))
    floor: Floats = attrs.field(converter=read_only_floats, default=np.zeros(0))
    gains: Floats = attrs.field(converter=read_only_floats, default=np.zeros((0, 0)))
    centre: Floats = attrs.field(converter=read_only_floats, default=np.zeros(0))
    offset: Floats = attrs.field(converter=read_only_floats, default=np.zeros(0))
    lean: Floats = attrs.field(converter=read_only_floats, default=np.zeros((0, 0)))
    bend: Floats = attrs.field(converter=read_only_floats, default=np.zeros(0))

    def room(self) -> Floats:
        """What `place` and `pull` work in: a row each for z, the sds, the shifted w, and the hubs' terms."""
        return np.zeros((4, len(self.floor)))

    def place(self, w: Floats, room: Floats) -> float:
        """Write z into `room[0]`, and return the log of the Jacobian, less a constant."""
        z, sds, shifted, terms = room[0], room[1], room[2], room[3]
        d = len(w)
        for i in range(d):
            sds[i] = self.floor[i]
            shifted[i] = w[i] + self.offset[i]
        for k in range(len(self.hubs)):
            t = self._hub(w, k)
            term = 1.0 / (np.exp(-self.rates[k] * t) + 1.0 / self.caps[k])
            terms[k] = term
            for i in range(d):
                sds[i] += term * self.gains[k, i]
                shifted[i] += t * self.lean[k, i]
        for i in range(d):
            sds[i] = 1.0 / math.sqrt(sds[i])
            shifted[i] += self.bend[i] * sds[i]
            z[i] = self.centre[i] + shifted[i] * sds[i]
        for k in range(len(self.hubs)):
            z[self.hubs[k]] = self._hub(w, k)
        log_jacobian = 0.0
        for first in range(0, d, _FACTORS_IN_A_LOG):
            product = 1.0
            for i in range(first, min(first + _FACTORS_IN_A_LOG, d)):
                product *= sds[i]
            log_jacobian += math.log(product) if product > 0.0 else -math.inf
        return log_jacobian

    def pull(self, gradient: Floats, room: Floats) -> None:
        """After `place`, turn the potential's gradient in z into that in w, with the Jacobian's share."""
        sds, by_precision, terms = room[1], room[2], room[3]
        for i in range(len(gradient)):
            gradient[i] *= sds[i]
            stretch = by_precision[i] + self.bend[i] * sds[i]
            by_precision[i] = 0.5 * sds[i] * sds[i] * (1.0 - gradient[i] * stretch)
        for k in range(len(self.hubs)):
            slope = self.rates[k] * terms[k] * (1.0 - terms[k] / self.caps[k])
            through_sds = slope * dot(by_precision, self.gains[k])
            terms[k] = gradient[self.hubs[k]] + dot(gradient, self.lean[k]) + through_sds
        for j in range(len(self.hubs)):
            total = 0.0
            for k in range(len(self.hubs)):
                total += terms[k] * self.mixing[k, j]
            gradient[self.hubs[j]] = total

    def straighten(self, z: Floats, w: Floats, room: Floats) -> None:
        """Write into `w` the point that `place` takes to z."""
        w[:] = 0.0
        for k in range(len(self.hubs)):  # `mixing` is lower triangular
            w[self.hubs[k]] = (z[self.hubs[k]] - self._hub(w, k)) / self.mixing[k, k]
        self.place(w, room)
        for i in range(len(w)):
            w[i] += (z[i] - room[0, i]) / room[1, i]

    def _hub(self, w: Floats, k: int) -> float:
        total = 0.0
        for j in range(k + 1):
            total += self.mixing[k, j] * w[self.hubs[j]]
        return total

    def straightened(self, z: Floats, gradients: Floats) -> tuple[Floats, Floats]:
        """The w of each row z, and the gradients in w. Runs in Python."""
        if not len(self.hubs):
            return z, gradients
        t = z[:, self.hubs]
        terms = 1.0 / (np.exp(-self.rates * t) + 1.0 / self.caps)
        sds = (self.floor + terms @ self.gains) ** -0.5
        shifted = (z - self.centre) / sds
        w = shifted - self.bend * sds - self.offset - t @ self.lean
        w[:, self.hubs] = t @ np.linalg.inv(self.mixing).T
        pulled = gradients * sds
        by_precision = 0.5 * sds**2 * (1.0 - pulled * (shifted + self.bend * sds))
        through_sds = self.rates * terms * (1.0 - terms / self.caps) * (by_precision @ self.gains.T)
        pulled[:, self.hubs] = (pulled[:, self.hubs] + pulled @ self.lean.T + through_sds) @ self.mixing
        return w, pulled

    def with_axes_scaled(self, factors: Floats) -> "Funnel":
        """The map in which a unit of each w goes further by its factor. Runs in Python."""
        others = np.array(factors)
        others[self.hubs] = 1.0
        return attrs.evolve(
            self,
            mixing=self.mixing * factors[self.hubs],
            floor=self.floor / others**2,
            gains=self.gains / others**2,
            offset=self.offset / others,
            lean=self.lean / others,
            bend=self.bend / others**2,
        )
