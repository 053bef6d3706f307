"""Tell of draws that float64 has rounded onto an edge of their support."""

from collections.abc import Mapping

import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.density.layout import Layout
from pdmp.table import element_label

_MATERIAL_SHARE = 0.01  # about what a default run can resolve of a probability


def rounding_notices(layout: Layout, draws: Mapping[str, Floats]) -> list[str]:
    """A warning for each parameter that has an element with a material share of its draws on a bound."""
    notices = []
    for parameter in layout.parameters:
        values = draws.get(parameter.name, np.zeros(0))  # a tuple of Stan's goes by the names of its parts
        has_edges = parameter.constrained and not parameter.is_discrete
        if not (has_edges and values.size and parameter.span.stop > parameter.span.start):
            continue
        shape = values.shape[2:]
        shares = np.mean((values <= parameter.low) | (values >= parameter.high), axis=(0, 1))
        if shares.max() >= _MATERIAL_SHARE:
            label = element_label(parameter.name, shape, int(shares.argmax()))
            notices.append(
                f"{shares.max():.0%} of the draws of '{label}' are so near an edge of its support that "
                "float64 rounds them onto it. Means and quantiles are unharmed, but the distance from the "
                "edge cannot be computed from those draws. If you need it, make the logarithm or the logit "
                "the parameter."
            )
    return notices
