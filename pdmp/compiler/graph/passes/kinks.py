"""Show that the potential is continuous across a comparison, as it is in a Huber loss or a hinge.

The graph is run with one side of the comparison replaced, in all of its uses, by the other. That puts those
elements on their surface. If the branches between which they choose are then equal, no value depends on which
way they fall. The branches are smooth, so what holds at points in general position holds everywhere.
"""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.compiler.graph import build
from pdmp.compiler.graph.interpreter import Interpreter, Patch, view
from pdmp.compiler.graph.ir import Array, Node
from pdmp.compiler.graph.passes.ranges import unpacked
from pdmp.compiler.graph.traced import Step

_ROUNDING = 1e-12  # relative
_ROUNDING_NEAR_ZERO = 1e-13  # as a share of the size that the branches have away from the surface


def is_kink(step: Step, points: Sequence[Floats]) -> bool:
    """Whether a step is only a kink, as runs of its graph at the points show."""
    if step.seams is None:
        return False
    shape = build.broadcast_shape([step.above.shape, step.below.shape])
    run = Interpreter([step.above, step.below, *(branch for seam in step.seams for branch in seam)])

    def meets(side: Array, other: Array, point: Floats) -> bool:
        level = np.broadcast_to(Interpreter([other])(point)[0], shape)
        free = run(point)
        sizes = [_size(a, b) for a, b in zip(free[::2], free[1::2])]
        for chosen in _subsets(shape):
            patches: dict[Node, list[Patch]] = {}
            _pin(side, level, chosen, point, patches)
            found = run(point, patches)
            for a, b, size in zip(found[::2], found[1::2], sizes):
                is_equal = np.isclose(a, b, rtol=_ROUNDING, atol=_ROUNDING_NEAR_ZERO * size) & np.isfinite(a)
                if not (is_equal | ~chosen).all():
                    return False
        return True

    sides = (step.above, step.below), (step.below, step.above)
    return any(a.shape == shape and all(meets(a, b, point) for point in points) for a, b in sides)


def _size(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """That of each pair of branches. The median serves for one that is near its surface by chance."""
    sizes = np.nan_to_num(np.fmax(np.abs(a), np.abs(b)), posinf=0.0)
    return np.maximum(sizes, np.median(sizes)) if sizes.size else sizes


def _subsets(shape: tuple[int, ...]) -> Iterator[np.ndarray]:
    """Masks that part every two elements, since one element's branches may read another's argument."""
    numbers = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    for bit in range(max(1, (numbers.size - 1).bit_length())):
        yield numbers >> bit & 1 == 0
        yield numbers >> bit & 1 == 1


def _pin(
    array: Array, level: np.ndarray, chosen: np.ndarray, point: Floats, patches: dict[Node, list[Patch]]
) -> None:
    """Add patches that set the chosen elements to `level`.

    They go below signs and scalar factors, since the graph's other readers may have looked through those.
    """
    for part, (target, mask) in unpacked(array, level, chosen):
        factors = sorted(build.operands(part, "mul"), key=lambda factor: any(factor.strides))
        if inner := build.operands(part, "neg") or build.operands(part, "abs"):
            sign = -1.0 if part.node.op == "neg" else np.sign(Interpreter(inner)(point)[0])
            _pin(inner[0], target * sign, mask, point, patches)
        elif factors and not any(factors[0].strides) and any(factors[1].strides):
            with np.errstate(all="ignore"):
                _pin(factors[1], target / Interpreter(factors[:1])(point)[0], mask, point, patches)
        elif part.kind == "f":
            patches.setdefault(part.node, []).append(functools.partial(_overwrite, part, target, mask))


def _overwrite(array: Array, numbers: np.ndarray, chosen: np.ndarray, memory: np.ndarray) -> None:
    np.copyto(view(array, memory), numbers, where=chosen)
