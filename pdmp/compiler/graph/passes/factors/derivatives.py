"""Forward differentiation of a formula, with respect to a coordinate that is chosen when it runs."""

import functools

from pdmp.compiler.graph.passes.factors.formulas import Formula, apply, leaf, owners_of, summed
from pdmp.compiler.graph.passes.slopes import SLOPES, STEPS
from pdmp.errors import CompilationError

_ZERO = leaf("data", "f", 0.0)


def derivative(formula: Formula) -> Formula:
    """The derivative of each row, with respect to the coordinate that the seeds pick out.

    Raises
    ------
    CompilationError
        If it needs the derivative of an operator that has no rule.
    """
    tangents: dict[Formula, Formula] = {}
    for part in formula.walk():
        if part.op == "coordinate":
            tangents[part] = leaf("seed", "f", part.table)
        elif part.op == "sum":
            tangents[part] = summed(derivative(part.args[0]), owners_of(part), len(part.table) - 1, -1)
        elif part.op == "data" or part.kind != "f" or part.op in STEPS:
            tangents[part] = _ZERO
        else:
            tangents[part] = _chain_rule(part, [tangents[arg] for arg in part.args])
    return tangents[formula]


def _chain_rule(result: Formula, tangents: list[Formula]) -> Formula:
    # A choice and not a product, since the branch that is not taken may be NaN.
    if result.op == "where":
        return apply("where", result.args[0], *tangents[1:]) if set(tangents) != {_ZERO} else _ZERO
    if result.op in ("max", "min"):
        return apply("where", apply("eq", result, result.args[0]), *tangents)
    terms = []
    for slope, tangent in zip(SLOPES.get(result.op, (None,) * len(tangents)), tangents):
        if tangent.is_number(0):
            continue
        if slope is None:
            raise CompilationError(f"The potential uses `{result.op}`, which has no partial derivative here.")
        terms.append(tangent * slope(apply, result, *result.args))
    return functools.reduce(Formula.__add__, terms) if terms else _ZERO
