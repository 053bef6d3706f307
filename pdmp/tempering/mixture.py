"""A mixture of Gaussians: what stands at each end of the ladder."""

import math

import attrs
import numpy as np
from numpy.random import Generator

from pdmp._utils.arrays import Floats, read_only_floats
from pdmp._utils.vectors import dot


@attrs.frozen(eq=False)
class Mixture:
    """Component k is `means[k] + roots[k] @ z`, for a standard normal z. A root of one row is a diagonal.

    Attributes
    ----------
    log_heights
        The log density of each component at its mean, with its weight.
    room
        For a point's offset from one mean, and that offset whitened.
    """

    weights: Floats = attrs.field(converter=read_only_floats)
    means: Floats = attrs.field(converter=read_only_floats)
    roots: Floats = attrs.field(converter=read_only_floats)
    inverses: Floats = attrs.field(converter=read_only_floats)
    log_heights: Floats = attrs.field(converter=read_only_floats)
    room: Floats

    @classmethod
    def of(cls, weights: Floats, means: Floats, roots: Floats) -> "Mixture":
        d = means.shape[1]
        is_diagonal = roots.shape[1] == 1
        inverses = 1 / roots if is_diagonal else np.linalg.inv(roots)
        volumes = np.log(np.abs(roots)).sum(axis=(1, 2)) if is_diagonal else np.linalg.slogdet(roots)[1]
        log_heights = np.log(weights) - volumes - 0.5 * d * math.log(2 * math.pi)
        return cls(weights, means, roots, inverses, log_heights, np.zeros((2, d)))

    def squared_distances(self, points: Floats) -> Floats:
        """Those of each row from each component, in its own standard deviations. Runs in Python."""
        whitened = (
            (points - mean) * inverse if len(inverse) == 1 else (points - mean) @ inverse.T
            for mean, inverse in zip(self.means, self.inverses)
        )
        return np.stack([np.einsum("ij,ij->i", z, z) for z in whitened], axis=1)

    def draw(self, rng: Generator, out: Floats) -> None:
        level = rng.random()
        k = 0
        while k < len(self.weights) - 1 and level >= self.weights[k]:
            level -= self.weights[k]
            k += 1
        z = self.room[0]
        for i in range(len(z)):
            z[i] = rng.standard_normal()
        self._times(self.roots[k], z, out)
        for i in range(len(z)):
            out[i] += self.means[k, i]

    def evaluate(self, y: Floats, gradient: Floats) -> float:
        """Return minus the log density, and write its gradient."""
        offset, z = self.room[0], self.room[1]
        top = -math.inf
        total = 0.0
        gradient[:] = 0.0
        for k in range(len(self.weights)):
            for i in range(len(y)):
                offset[i] = y[i] - self.means[k, i]
            inverse = self.inverses[k]
            self._times(inverse, offset, z)
            log_density = self.log_heights[k] - 0.5 * dot(z, z)
            if log_density > top:  # the sums are kept relative to their largest term
                fading = math.exp(top - log_density)
                total *= fading
                gradient *= fading
                top = log_density
            share = math.exp(log_density - top)
            total += share
            if len(inverse) == 1:
                for i in range(len(y)):
                    gradient[i] += share * inverse[0, i] * z[i]
            elif share > 0.0:
                for row in range(len(y)):
                    for i in range(len(y)):
                        gradient[i] += share * z[row] * inverse[row, i]
        for i in range(len(y)):
            gradient[i] /= total
        return -top - math.log(total)

    def _times(self, matrix: Floats, vector: Floats, out: Floats) -> None:
        for i in range(len(out)):
            out[i] = matrix[0, i] * vector[i] if len(matrix) == 1 else dot(matrix[i], vector)
