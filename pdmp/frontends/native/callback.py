"""A density given by a Python function that computes its gradient."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

from pdmp._utils.arrays import Floats, is_tensor, tensor_numbers
from pdmp.density.base import Density, Fingerprint, Observations
from pdmp.errors import TargetError

_GRADIENT_RULE = "The gradient must return real numbers in the shape of x0, {}"


@attrs.frozen(eq=False, slots=False)
class CallbackDensity(Density):
    """`function` maps a numpy vector to the gradient there, or if it `gives_value` to (potential, gradient).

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
    gives_value: bool = False

    #: A torch model has a method of this name.
    value_and_gradient: ClassVar[None] = None

    @property
    def has_potential(self) -> bool:
        return self.gives_value

    def fingerprint(self) -> Fingerprint:
        return self.data

    def evaluate(self, x: Floats, out: Floats) -> None:
        d = self.dimension
        try:
            returned = self.function(np.array(x, np.float64))
        except self.not_finite:
            out[: d + 1] = np.nan
            out[d] = np.nan if self.gives_value else 0.0
            return
        potential = 0.0
        if self.gives_value:
            if not (isinstance(returned, tuple | list) and len(returned) == 2):
                raise TargetError(
                    f"The function must return (potential, gradient), but it returned {returned!r:.80}."
                )
            potential = _numbers(returned[0], "The potential must be one real number", (1,))[0]
            returned = returned[1]
        # Outside the support there is no gradient to give.
        out[:d] = np.nan if potential == np.inf else _numbers(returned, _GRADIENT_RULE.format((d,)), (d,))
        out[d] = potential

    def observations(self, draws: Mapping[str, Floats], pointwise: bool) -> Observations:
        if not self.gives_value:
            return Observations()
        potentials = [[self.at(point)[-1] for point in chain] for chain in draws["x"]]
        return Observations(log_density=-np.array(potentials))


def _numbers(returned: Any, rule: str, shape: tuple[int]) -> np.ndarray:
    array = np.atleast_1d(tensor_numbers(returned) if is_tensor(returned) else np.asanyarray(returned))
    if array.shape != shape or array.dtype.kind not in "iuf":
        raise TargetError(
            f"{rule}, but it returned {type(returned).__name__} of shape {array.shape} and type "
            f"{array.dtype}."
        )
    return array
