"""A density given by a Python function that returns its gradient."""

from collections.abc import Callable
from typing import Any, ClassVar

import attrs
import numpy as np

from pdmp._utils.arrays import Floats, is_tensor
from pdmp.density.base import Density, Fingerprint
from pdmp.errors import TargetError


@attrs.frozen(eq=False, slots=False)
class CallbackDensity(Density):
    """`function` maps a numpy vector to the gradient there. The potential is not known.

    Attributes
    ----------
    not_finite
        The errors by which the function says that it has no value at a point.
    data
        The data that it closes over.
    """

    function: Callable[[Floats], Any]
    not_finite: tuple[type[Exception], ...] = (np.linalg.LinAlgError,)
    data: Fingerprint = attrs.Factory(Fingerprint)

    #: A torch model has a method of this name.
    value_and_gradient: ClassVar[None] = None

    @property
    def has_potential(self) -> bool:
        return False

    def fingerprint(self) -> Fingerprint:
        return self.data

    def evaluate(self, x: Floats, out: Floats) -> None:
        d = self.dimension
        try:
            returned = self.function(np.array(x, np.float64))
        except self.not_finite:
            returned = np.full(d, np.nan)
        array = returned.detach().numpy() if is_tensor(returned) else np.asanyarray(returned)
        gradient = np.atleast_1d(array)
        if gradient.shape != (d,) or gradient.dtype.kind not in "iuf":
            raise TargetError(
                f"The gradient must return real numbers in the shape of x0, {(d,)}, but it returned "
                f"{type(returned).__name__} of shape {gradient.shape} and type {gradient.dtype}."
            )
        out[:d] = gradient
        out[d] = 0.0
