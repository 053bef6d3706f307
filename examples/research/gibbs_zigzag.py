"""The Gibbs Zig-Zag of Sachs, Sen, Lu and Dunson (arXiv:2004.04254).

Some parameters stand still while a Zig-Zag samples the others, given them. At the rings of a Poisson clock,
those parameters are updated, given the others. The paper draws hyperparameters from conjugate laws. Here each
gets a Metropolis step, which needs only the potential and so suits discrete parameters too.
"""

import attrs
import numpy as np
from torch.distributions import Normal, constraints

import pdmp


@attrs.frozen
class UpdateHeld(pdmp.WrappedKernel):
    """At a `REFRESH` event, make a Metropolis step in each discrete coordinate and each that is held."""

    held: tuple
    traits = pdmp.Traits(needs_potential=True, updates_discrete=True)

    def init(self, target):
        return np.setdiff1d(target.coordinates_of(self.held), target.discrete.coordinates)

    def added_kinds(self):
        return {pdmp.REFRESH}

    def jump(self, state, event, rng):
        if event.kind != pdmp.REFRESH:
            self.inner.jump(state, event, rng)
            return
        x, discrete = state.position, self.target.discrete
        potential = self.target.evaluate(x, event.scratch)
        for i in self.memory:  # warm-up has given these about unit scale
            potential = self.step(x, i, x[i] + 2.0 * rng.standard_normal(), potential, event.scratch, rng)
        for k, i in enumerate(discrete.coordinates):
            count = discrete.high[k] - discrete.low[k] + 1.0
            if count < np.inf and rng.random() < 0.5:  # any of its values
                value = discrete.low[k] + np.floor(count * rng.random())
            else:  # or one next to this. Out of range, the potential is infinite
                value = x[i] + (1.0 if rng.random() < 0.5 else -1.0)
            potential = self.step(x, i, value, potential, event.scratch, rng)

    def step(self, x, i, value, potential, scratch, rng):
        """Propose a value for x[i], accept it or go back, and return the potential."""
        old, x[i] = x[i], value
        proposed = self.target.evaluate(x, scratch)
        if proposed - potential < rng.standard_exponential():
            return proposed
        x[i] = old
        return potential


@attrs.frozen
class GibbsZigZag(pdmp.Sampler):
    """`held` names continuous parameters that are updated with the discrete ones, at `update_rate`."""

    held: tuple = ()
    update_rate: float = 1.0

    def build(self):
        rate = pdmp.RefreshRate(pdmp.CanonicalRate(), self.update_rate)
        kernel = UpdateHeld(pdmp.Flip(), self.held)
        return pdmp.PDMPSimulator(pdmp.HeldDynamics(self.held), rate, pdmp.AdaptiveBound(), kernel)


def with_outliers(p, y):
    """Each observation is an outlier, with ten times the noise, with a prior probability of a tenth."""
    noise = 1.0 + 9.0 * p["is_outlier"]
    prior = Normal(0.0, 10.0).log_prob(p["mean"]) - np.log(9.0) * p["is_outlier"].sum()
    return prior + Normal(p["mean"], noise).log_prob(y).sum()


if __name__ == "__main__":
    y = np.array([-0.6, 0.3, 0.9, 0.1, -0.2, 3.5, 4.5])
    target = pdmp.Target.from_log_density(
        with_outliers, args=(y,), support={"is_outlier": constraints.boolean}
    )
    result = pdmp.sample(target, {"mean": 0.0, "is_outlier": np.zeros(7)}, sampler=GibbsZigZag(), seed=1)
    print(result.summary())
