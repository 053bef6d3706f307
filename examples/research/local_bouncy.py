"""The local Bouncy Particle sampler of Bouchard-Côté, Vollmer and Doucet (arXiv:1510.02451).

Each factor of the potential has a clock. When it rings, the velocity of that factor's coordinates bounces off
that factor's gradient, and all others carry on. The rate and the kernel are written as for a whole target:
`FactorBound` hands them one factor at a time, and after an event renews only the clocks that it concerns.
"""

import attrs
import numpy as np

import pdmp


@attrs.frozen
class Uphill(pdmp.SwitchingRate):
    """One clock, which rings as fast as the factor rises."""

    def size(self, dimension):
        return 1

    def kind(self):
        return pdmp.BOUNCE

    def signed(self, state, gradient, out):
        out[0] = 0.0
        for i in range(len(gradient)):
            out[0] += state.velocity[i] * gradient[i]


@attrs.frozen
class Bounce(pdmp.EventKernel):
    """Reflect the velocity off the level set of the factor."""

    def velocities(self):
        return pdmp.GaussianVelocities()

    def kinds(self):
        return {pdmp.BOUNCE}

    def jump(self, state, event, rng):
        v, g = state.velocity, event.gradient
        along, squared = 0.0, 0.0
        for i in range(len(v)):
            along += v[i] * g[i]
            squared += g[i] * g[i]
        for i in range(len(v)):
            v[i] -= 2.0 * along / squared * g[i]


@attrs.frozen
class LocalBouncy(pdmp.Sampler):
    """Each factor also refreshes the velocity of its own coordinates, at `refresh_rate`."""

    refresh_rate: float = 0.2
    bound: pdmp.BoundStrategy = attrs.Factory(pdmp.FactorBound)

    def build(self):
        rate = pdmp.RefreshRate(Uphill(), self.refresh_rate)
        return pdmp.PDMPSimulator(pdmp.LinearDynamics(), rate, self.bound, pdmp.Refresh(Bounce()))


def chain(x):
    """A Gaussian autoregression. Away from its ends, each coordinate has the variance 1 / sqrt(5)."""
    return 0.5 * ((x**2).sum() + (x.diff() ** 2).sum())


if __name__ == "__main__":
    result = pdmp.sample(chain, np.zeros(200), sampler=LocalBouncy(), seed=1)
    print(f"The mean variance is {result.draws['x'][..., 10:-10].var():.3f}, against {5**-0.5:.3f}.")
    print(result.stats)
