"""Read a path on which each event turns few coordinates, without moving all the others at each event."""

import itertools
from collections.abc import Iterator

import attrs
import numpy as np

from pdmp._utils.arrays import Floats, Integers
from pdmp.state import State


@attrs.frozen(eq=False)
class Segments:
    """The straight lines of all coordinates, in the order of their starts. The first d start at time zero."""

    dimension: int
    coordinates: Integers
    starts: Floats
    positions: Floats
    velocities: Floats

    @classmethod
    def of(
        cls, origin: State, times: Floats, coordinates: Integers, positions: Floats, velocities: Floats
    ) -> "Segments":
        """The segments of a path from `origin`, given the time and the outcome of each change."""
        d = len(origin.position)
        return cls(
            dimension=d,
            coordinates=np.concatenate([np.arange(d), coordinates.astype(np.int64)]),
            starts=np.concatenate([np.zeros(d), times]),
            positions=np.concatenate([origin.position, positions]),
            velocities=np.concatenate([origin.velocity, velocities]),
        )

    def states(self, times: Floats) -> tuple[Floats, Floats]:
        """Positions and velocities at sorted times; at an event, those just after it."""
        positions = np.empty((len(times), self.dimension))
        velocities = np.empty_like(positions)
        for row, current in enumerate(self._current(times)):
            positions[row] = self._at(current, times[row])
            velocities[row] = self.velocities[current]
        return positions, velocities

    def moments(self, limits: Floats) -> tuple[Floats, Floats]:
        """The mean between each two of these evenly spaced times, and the variance over them all."""
        ends = self._ends()
        # Moments about a point of the path, so that a mean far from zero costs no precision.
        centre = self.states(limits[-1:])[0][0]
        means = np.zeros((len(limits) - 1, self.dimension))
        squares = np.zeros(self.dimension)
        for batch, (current, span) in enumerate(zip(self._current(limits), itertools.pairwise(limits))):
            begun = np.arange(*np.searchsorted(self.starts, span, side="right"))
            segments = np.concatenate([current, begun])
            owners = self.coordinates[segments]
            first = np.maximum(self.starts[segments], span[0])
            last = np.minimum(ends[segments], span[1])
            shares = (last - first) / (span[1] - span[0])
            a = self._at(segments, first) - centre[owners]
            b = self._at(segments, last) - centre[owners]
            means[batch] = np.bincount(owners, shares * (a + b) / 2)
            squares += np.bincount(owners, shares * (a * a + a * b + b * b) / 3)
        return centre + means, squares / len(means) - means.mean(axis=0) ** 2

    def _at(self, segments: Integers, times: Floats) -> Floats:
        return self.positions[segments] + self.velocities[segments] * (times - self.starts[segments])

    def _current(self, times: Floats) -> Iterator[Integers]:
        """The segment that each coordinate is on at each of the sorted times, in one array that is reused."""
        current = np.arange(self.dimension)
        passed = np.searchsorted(self.starts, times, side="right")
        for first, last in itertools.pairwise([self.dimension, *passed]):
            np.maximum.at(current, self.coordinates[first:last], np.arange(first, last))
            yield current

    def _ends(self) -> Floats:
        """When each segment gives way to the next of its coordinate."""
        order = np.argsort(self.coordinates, kind="stable")
        has_next = self.coordinates[order[:-1]] == self.coordinates[order[1:]]
        ends = np.full(len(order), np.inf)
        ends[order[:-1][has_next]] = self.starts[order[1:][has_next]]
        return ends
