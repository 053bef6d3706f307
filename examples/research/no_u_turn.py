"""The adjusted No-U-Turn Bouncy Particle, after Chevallier, Power and Sutton (arXiv:2503.11479).

A path with approximate rates grows both ways from the current point, until an event turns it back on itself.
A point on it is proposed, and a Metropolis test compares the densities of drawing that same path from the two
points. There is no bound, and no rate of refreshment to tune. On a Gaussian, every proposal is accepted.
A path that ends at a wall is refused, so this does not suit a target whose mass lies against one.
"""

import attrs
import numpy as np

import pdmp


@attrs.frozen
class NoUTurnStep(pdmp.EventKernel):
    """Draw a velocity, grow a path, and move to a point on it or stay."""

    tolerance: float
    most_events: int
    law: pdmp.Velocities = attrs.Factory(pdmp.SphereVelocities)
    traits = pdmp.Traits(needs_potential=True)

    def init(self, target):
        parts = pdmp.LinearDynamics(), pdmp.BounceRate(), pdmp.Reflect(self.law)
        return pdmp.PathProposal(target, *parts, tolerance=self.tolerance, most_events=self.most_events)

    def velocities(self):
        return self.law

    def draw_kinds(self):
        return {pdmp.REFRESH, pdmp.REJECTION}

    def jump(self, state, event, rng):
        path = self.memory
        self.law.draw(rng, state.velocity)
        path.begin(state)
        stop, length = self.grow(path, rng)
        other_end = min(max(stop - length, path.times[path.first]), path.times[path.last])
        # Given the path, the start's density rises in proportion to its distance from the stop.
        proposed = stop + (other_end - stop) * np.sqrt(rng.random())
        old = self.weight(state, 0.0, stop, other_end, event.scratch)
        new = self.weight(state, proposed, stop, other_end, event.scratch)
        if not (old > -np.inf and old - new < rng.standard_exponential()):
            event.kind = pdmp.REJECTION
            path.at(0.0, state)

    def grow(self, path, rng):
        """Widen a window about time zero. Return the time of the event that ends it, and its signed span."""
        behind = rng.random()  # the share of the window that lies before time zero
        path.grow(-1, rng)
        path.grow(1, rng)
        while True:
            to_last, to_first = path.times[path.last] / (1.0 - behind), -path.times[path.first] / behind
            direction, row = (1, path.last) if to_last < to_first else (-1, path.first)
            is_cut = path.clocks[row] == pdmp.NO_EVENT or path.last - path.first > self.most_events
            if is_cut or self.turns(path, row, direction):
                return path.times[row], direction * min(to_last, to_first)
            path.grow(direction, rng)

    def turns(self, path, row, direction):
        """Whether the newest event and any other in the window move towards one another."""
        for other in range(path.first + 1, path.last):
            gap = direction * (path.positions[row] - path.positions[other])
            for k in (row, other):
                if other != path.origin and min(gap @ path.before[k], gap @ path.after[k]) <= 0.0:
                    return True
        return False

    def weight(self, state, time, stop, other_end, scratch):
        """Put the state on the path. Return the log density of being there, and then drawing the path."""
        path = self.memory
        path.at(time, state)
        potential = self.target.evaluate(state.position, scratch)
        return path.log_density(time, stop) + path.log_density(time, other_end) - potential


@attrs.frozen
class NoUTurn(pdmp.Sampler):
    """`tolerance` limits the error of each window of the approximate rates, and `most_events` the path."""

    tolerance: float = 0.05
    most_events: int = 100

    def build(self):
        kernel = NoUTurnStep(self.tolerance, self.most_events)
        return pdmp.PDMPSimulator(pdmp.RestingDynamics(), pdmp.StretchRate(1.0), pdmp.ZeroBound(), kernel)

    def explorer(self, dimension):
        return pdmp.ZigZag()  # a path from far out in a tail would cross the whole target and end as far out


if __name__ == "__main__":
    problem = pdmp.gallery.dugongs()
    result = pdmp.sample(problem.target, problem.x0, sampler=NoUTurn(), seed=1)
    print(result.summary())
    print(
        f"{result.stats.events_by_kind[pdmp.REFRESH] / result.stats.events:.0%} of the moves were accepted."
    )
