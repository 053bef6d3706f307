"""The checks of a density that computes its own gradient."""

from typing import TypeVar

import attrs

from pdmp._utils.arrays import Floats
from pdmp.density.base import Density, Faults
from pdmp.density.bind_checks import check_dependence, check_repeatable, check_start
from pdmp.density.finite_differences import find_discrepancy
from pdmp.density.probes import name_coordinates, points_around
from pdmp.errors import TargetError

AnyDensity = TypeVar("AnyDensity", bound=Density)


class NativeFaults(Faults):
    """Nothing can be seen inside such a function, so the advice is general."""

    def cause(self, density: Density, z: Floats, result: Floats, coordinate: int, everywhere: bool) -> str:
        subject = "The potential" if density.has_potential else "A gradient given to Target.from_gradient"
        return (
            f"{subject} must be finite on all real vectors. Write bounded parameters on an unconstrained "
            "scale, such as the logarithm, and add the Jacobian."
        )

    def check_slopes(self, density: Density, z: Floats) -> None:
        if density.has_potential and (found := find_discrepancy(density, z)):
            names = name_coordinates(density, found.coordinates)
            raise TargetError(
                f"The gradient is not that of the potential in {names}: "
                f"near {density.describe(z)} the slope is {found.measured:.6g}, but the gradient gives "
                f"{found.claimed:.6g}. Correct the function that computes it."
            )


def bound(density: AnyDensity) -> AnyDensity:
    """Raise `TargetError` for every fault that shows at or around the start."""
    density = attrs.evolve(density, faults=NativeFaults())
    points = points_around(density.start)
    check_start(density, density.at(density.start))
    check_repeatable(density, points[0])
    check_dependence(density, points)
    density.faults.check_slopes(density, density.start)
    return density
