"""The reversible-jump Bouncy Particle of Chevallier, Fearnhead and Sutton (arXiv:2010.11771).

A coordinate that reaches zero leaves the model with some probability, and comes back at a constant rate.
Bounces and refreshments concern only the coordinates in the model. The law has an atom of 1 / kappa at each
zero, which `kappa_for` declares, so results have inclusion probabilities and the test kit checks them.
"""

import attrs
import numpy as np

import pdmp

MEAN_SPEED = np.sqrt(2.0 / np.pi)  # of a standard normal


@attrs.frozen
class VelocitiesInModel(pdmp.GaussianVelocities):
    """Standard normal, and zero for a coordinate that is out of the model."""

    def condition(self, state, rng):
        state.velocity[state.position == 0.0] = 0.0


@attrs.frozen
class JumpRate(pdmp.WrappedRate):
    """Also rings when a coordinate reaches zero, and when one comes back."""

    kappa: float
    removal: float
    uses_target = True

    def kinds(self):
        return self.inner.kinds() | {pdmp.STICK, pdmp.UNSTICK}

    def kappa_for(self, model):
        return np.full(model.dimension, self.kappa)

    def coordinates(self):
        return "scaled"  # zero must stay where it is

    def clock(self, memory, state, rng, event):
        first = self.inner.clock(memory, state, rng, event)
        for i in range(len(state.position)):
            x, v = state.position[i], state.velocity[i]
            wait = -x / v if x * v < 0.0 else np.inf
            if v == 0.0:  # the flux out of the atom equals the flux into it
                kappa = self.kappa * self.target.preconditioner.scale[i]
                wait = rng.standard_exponential() / (self.removal * kappa * MEAN_SPEED)
            if wait < first:
                first, event.coordinate = wait, i
                event.kind = pdmp.UNSTICK if v == 0.0 else pdmp.STICK
        return first


@attrs.frozen
class BounceOrJump(pdmp.EventKernel):
    removal: float

    def velocities(self):
        return VelocitiesInModel()

    def jump(self, state, event, rng):
        v, i = state.velocity, event.coordinate
        if event.kind == pdmp.STICK:
            state.position[i] = 0.0
            if rng.random() < self.removal:
                v[i] = 0.0
        elif event.kind == pdmp.UNSTICK:  # fast coordinates arrive more often, so they must leave more often
            v[i] = np.sqrt(2.0 * rng.standard_exponential()) * (1.0 if rng.random() < 0.5 else -1.0)
        elif event.kind == pdmp.REFRESH:
            v[:] = rng.standard_normal(len(v)) * (v != 0.0)
        else:
            gradient = event.gradient * (v != 0.0)
            v -= 2.0 * np.sum(v * gradient) / np.sum(gradient * gradient) * gradient


@attrs.frozen
class ReversibleJumpBouncy(pdmp.Sampler):
    """`kappa` is as in `pdmp.StickyZigZag`, and `removal` is the probability of leaving the model at zero."""

    kappa: float = attrs.field(default=1.0, validator=attrs.validators.gt(0.0))
    removal: float = attrs.field(default=0.6, validator=[attrs.validators.gt(0.0), attrs.validators.le(1.0)])
    refresh_rate: float = 0.5

    def build(self):
        rate = JumpRate(pdmp.RefreshRate(pdmp.BounceRate(), self.refresh_rate), self.kappa, self.removal)
        return pdmp.PDMPSimulator(
            pdmp.LinearDynamics(), rate, pdmp.AdaptiveBound(), BounceOrJump(self.removal)
        )

    def explorer(self, dimension):
        return pdmp.ZigZag()  # the scales are those of the slab


if __name__ == "__main__":
    # Three observations with unit noise, and a N(0, 2^2) slab with a prior weight of one half.
    y = np.array([0.0, 1.5, 3.0])
    target = pdmp.Target(lambda x, y: 0.5 * ((x - y) ** 2 + x**2 / 4.0).sum(), args=(y,))
    sampler = ReversibleJumpBouncy(kappa=1.0 / np.sqrt(8.0 * np.pi))
    print(pdmp.sample(target, np.ones(3), sampler=sampler, seed=1).inclusion_probabilities["x"])
    print("Exactly:", 1.0 / (1.0 + np.sqrt(5.0) * np.exp(-0.4 * y**2)))
