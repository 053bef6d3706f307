"""Whether the end of a descent is a mode that subsampling can use."""

import attrs
import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.density.preconditioner import Preconditioner
from pdmp.density.rows import Expansion
from pdmp.errors import TargetError
from pdmp.subsampling.descent import SINGULAR, Descent, descend, factorise
from pdmp.subsampling.passes import Passes

_TIGHT = 1e-7  # a tolerance on the squared distance to the mode, in standard deviations
_CLOSER_PASSES = 100

# The tests of where the search ended. Distances are multiples of the direction tried.
_QUADRATIC_DISTANCE = 3.0
_QUADRATIC_FACTOR = 2.0  # within which the rise there must match the Hessian's
_ORIGIN_RISE = 1.0  # an origin this much higher makes the way out from it a suspect for a flat direction
_FLAT_DISTANCES = (10.0, 30.0)
_FLAT_RISE = 0.1  # a Gaussian rises by 50 over ten standard deviations
_TINY = 1e-300  # added to the curvatures, so that coordinates still rank where all are zero


@attrs.frozen(eq=False)
class Mode:
    """Where a search for a mode ended.

    Attributes
    ----------
    expansion
        The full potential within a tenth of a standard deviation of the mode.
    factor
        L such that L L' is the inverse Hessian.
    failure
        Why the two are of no use, or nothing.
    improper
        Whether the failure is a direction in which the potential never rises.
    rivals
        The other modes that were found to have material mass.
    """

    expansion: Expansion
    factor: Floats
    failure: str = ""
    improper: bool = False
    rivals: tuple["Mode", ...] = ()

    @property
    def log_mass(self) -> float:
        """By Laplace's approximation, up to a constant that all modes share."""
        return float(np.linalg.slogdet(self.factor)[1]) - self.expansion.value

    def distance(self, point: Floats) -> float:
        """How far a point is from the mode, in standard deviations."""
        return float(np.linalg.norm(np.linalg.solve(self.factor, point - self.expansion.point)))

    def laplace(self) -> Preconditioner:
        """The coordinates in which the Gaussian approximation is a standard normal."""
        return Preconditioner.from_factor(self.expansion.point, self.factor)

    def require(self) -> "Mode":
        """Raise `TargetError` if the search failed."""
        if self.improper:
            raise TargetError(
                f"The posterior has no finite mode: {self.failure}. In a logistic regression this usually "
                "means that the data are separated, so that some covariates predict the outcome perfectly. "
                "Collinear covariates have the same effect. Give the parameter a proper prior, with prior= "
                "in the DataTarget."
            )
        if self.failure:
            raise TargetError(
                f"Subsampling needs the mode of the posterior and the Hessian there, but {self.failure}. "
                "Choose an x0 nearer to the mode, or use a full-data sampler such as ZigZag()."
            )
        return self


def diagnose(full: Passes, descent: Descent) -> Mode:
    """Accept the end of the last descent as the mode, or say why it is none."""
    model = full.model
    here, factor, converged = descent
    if converged and factorise(here.hessian)[1] > SINGULAR and _is_nearly_quadratic(full, here, factor):
        return Mode(here, factor)
    # The slope also dies away on the road to a mode at infinity. Only a much closer look tells the two apart.
    directions = [here.point] if _rise(full, here, -here.point) > _ORIGIN_RISE else []
    if converged:
        closer = descend(full, here, None, _TIGHT, _CLOSER_PASSES)
        if closer.converged:
            here = closer.end
            factor = closer.factor
        marginals = factor @ factor.T / np.linalg.norm(factor, axis=1)[:, None]
        directions += [_newton_direction(here, factor), *marginals, *-marginals]
    for direction in directions:
        if all(abs(_rise(full, here, distance * direction)) < _FLAT_RISE for distance in _FLAT_DISTANCES):
            leading = int(np.argmax(np.abs(direction) * np.sqrt(np.abs(np.diag(here.hessian)) + _TINY)))
            way = f"'{model.labels[leading]}' {'grows' if direction[leading] > 0 else 'falls'}"
            return Mode(here, factor, f"its density never drops as {way}", improper=True)
    if not converged:
        return Mode(here, factor, f"the search for a mode did not settle, near {model.describe(here.point)}")
    if factorise(here.hessian)[1] <= SINGULAR:
        return Mode(here, factor, f"the Hessian is not positive definite at {model.describe(here.point)}")
    return Mode(here, factor)


def _rise(passes: Passes, here: Expansion, step: Floats) -> float:
    return passes.try_expand(here.point + step, 0).value - here.value


def _newton_direction(here: Expansion, factor: Floats) -> Floats:
    """The direction of Newton's step, one standard deviation long."""
    whitened = here.gradient @ factor
    return -factor @ whitened / np.linalg.norm(whitened) if whitened.any() else factor[:, 0]


def _is_nearly_quadratic(passes: Passes, here: Expansion, factor: Floats) -> bool:
    """Whether the potential rises about as its Hessian says, three standard deviations out."""
    d = len(here.point)
    across = factor @ np.random.default_rng(0).choice([-1.0, 1.0], d)
    for step, squared_length in ((_newton_direction(here, factor), 1), (across, d), (-across, d)):
        predicted = 0.5 * _QUADRATIC_DISTANCE**2 * squared_length
        ratio = _rise(passes, here, _QUADRATIC_DISTANCE * step) / predicted
        if not 1.0 / _QUADRATIC_FACTOR < ratio < _QUADRATIC_FACTOR:
            return False
    return True
