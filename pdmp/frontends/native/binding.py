"""The checks of a density that computes its own gradient."""

from typing import TypeVar

import attrs
import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.density.base import Density, Faults
from pdmp.density.bind_checks import check_dependence, check_repeatable, check_start
from pdmp.density.domain import Mask, check_volume, started_inside
from pdmp.density.finite_differences import find_discrepancy
from pdmp.density.probes import attempt, name_coordinates, points_around
from pdmp.errors import TargetError

AnyDensity = TypeVar("AnyDensity", bound=Density)


class NativeFaults(Faults):
    """Nothing can be seen inside such a function, so the advice is general."""

    def cause(self, density: Density, z: Floats, result: Floats, coordinate: int, everywhere: bool) -> str:
        if not density.has_potential:
            return (
                "A gradient given to Target.from_gradient must be finite on all real vectors. Write bounded "
                "parameters on an unconstrained scale, such as the logarithm, and add the Jacobian."
            )
        complaint = self.complaint(density, z)
        if result[-1] != np.inf:
            return f"{complaint}Look for an overflow, or the root or logarithm of a negative number."
        if everywhere:
            return f"{complaint}The density is zero at every point tried. Check the data, or pass another x0."
        return (
            f"{complaint}The density is zero there. Start inside the support. Only a sampler with a "
            "Metropolis test can meet such a wall in a model that is not torch, so use the default sampler "
            "or pdmp.RandomizedHMC(), or declare the parameter's bounds."
        )

    def complaint(self, density: Density, z: Floats) -> str:
        """What the model's own library says of the point, followed by a space, or nothing."""
        return ""

    def check_slopes(self, density: Density, z: Floats) -> None:
        if density.has_potential and (found := find_discrepancy(density, z)):
            names = name_coordinates(density, found.coordinates)
            raise TargetError(
                f"The gradient is not that of the potential in {names}: "
                f"near {density.describe(z)} the slope is {found.measured:.6g}, but the gradient gives "
                f"{found.claimed:.6g}. Correct the function that computes it."
            )


def bound(density: AnyDensity, movable: Mask) -> AnyDensity:
    """Check a density. A start that has no density is moved along its `movable` coordinates."""
    if type(density.faults) is Faults:
        density = attrs.evolve(density, faults=NativeFaults())
    if movable.any():
        density = attrs.evolve(density, start=started_inside(density, movable))
    points = points_around(density.start)
    check_start(density, density.at(density.start))
    check_repeatable(density, points[0])
    if density.has_potential and attempt(density, points[0])[-1] == np.inf:
        check_volume(density)
    check_dependence(density, points)
    density.faults.check_slopes(density, density.start)
    return density
