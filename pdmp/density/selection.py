"""Atoms at zero: which coordinates have one, and its weight."""

import attrs
import numpy as np
from numpy.typing import NDArray

from pdmp._utils.arrays import Floats, Integers


@attrs.frozen(eq=False)
class Selection:
    """The law exp(-U(x)) prod_i (dx_i + delta_0(dx_i) / kappa_i). Arrays are by coordinate.

    Attributes
    ----------
    kappa
        Inf for a coordinate that is always included. Under a Beta prior, `odds` multiplies it.
    prior
        The prior probability of inclusion, or NaN if only kappa is known.
    group, alpha, beta
        Coordinates of one group share a probability of inclusion, which is Beta(alpha, beta). -1 is no group.
    is_positive
        Whether U reads only the coordinate's size, which a sampler must then keep from being negative.
    tilt
        About what the slab adds to the gradient just beside zero, if it is left out at zero itself.
    is_plain
        Whether U is continuous at zero and kappa is the whole of the prior, as `StickyRate` needs.
    """

    kappa: Floats
    prior: Floats
    group: Integers
    alpha: Floats
    beta: Floats
    is_positive: NDArray[np.bool_]
    tilt: Floats
    is_plain: bool = True

    @classmethod
    def of_kappa(cls, kappa: Floats) -> "Selection":
        d = len(kappa)
        prior = np.where(np.isfinite(kappa), np.nan, 1.0)
        return cls(kappa, prior, np.full(d, -1), np.ones(d), np.ones(d), np.zeros(d, bool), np.zeros(d))

    @property
    def has_atom(self) -> NDArray[np.bool_]:
        return np.isfinite(self.kappa)

    def odds(self, x: Floats) -> Floats:
        """The factor on each kappa that a Beta prior gives, with the others as in each row of x."""
        found = np.ones(x.shape)
        for group in np.unique(self.group[self.group >= 0]):
            members = self.group == group
            included = x[:, members] != 0
            others = included.sum(axis=1, keepdims=True) - included
            found[:, members] = (self.alpha[members] + others) / (
                self.beta[members] + members.sum() - 1 - others
            )
        return found
