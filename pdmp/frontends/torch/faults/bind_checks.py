"""What is checked of a torch model when it is bound, besides the checks of any density."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import TypeVar

import attrs
import numpy as np
from torch.distributions import constraints

from pdmp._utils.arrays import Floats
from pdmp.density.bind_checks import agree, check_dependence, check_repeatable, check_start
from pdmp.density.domain import check_volume
from pdmp.density.explain import explain
from pdmp.density.probes import attempt, is_finite, points_around
from pdmp.errors import PDMPError, PDMPWarning, TargetError
from pdmp.frontends.torch.conditions import VALUE
from pdmp.frontends.torch.faults.audit import Findings, audited
from pdmp.frontends.torch.faults.autograd_checks import AUTOGRAD_HINT, check_derivatives
from pdmp.frontends.torch.faults.edge_data import describe_edge_data
from pdmp.frontends.torch.faults.hints import hint_for
from pdmp.frontends.torch.faults.missing import describe_gaps, judge_suspects
from pdmp.frontends.torch.faults.violations import ConstraintViolation, evaluate_validated, watched
from pdmp.frontends.torch.model import Model
from pdmp.frontends.torch.promotion import Observations
from pdmp.frontends.torch.scan import noting_scans

AnyModel = TypeVar("AnyModel", bound=Model)

_NEGATIVE_SHARE = -1e-9  # a simplex's element below this is not the work of rounding
_LIMITED_DOMAIN = ("sqrt", "log", "log1p", "pow", "rsqrt")  # these make a NaN of a finite number
_NAN_AS_INTEGER = str(np.iinfo(np.int64).min)
_OPT_OUT = "If this is deliberate, build that distribution with validate_args=False."


@contextlib.contextmanager
def reporting_failure(where: str) -> Iterator[None]:
    """Turn an exception from the user's function into a `TargetError`, with the cause chained."""
    try:
        yield
    except (PDMPError, PDMPWarning, MemoryError):
        raise
    except Exception as error:
        text = f"The function raised {type(error).__name__} {where}: {str(error).rstrip('.')}."
        raise TargetError(f"{text} {hint_for(error)}".rstrip()) from error


def with_guard(model: AnyModel) -> AnyModel:
    """Watch the function at the start and beside it, and return the model with the guard it needs."""
    starting = reporting_failure(f"at the starting point ({model.describe(model.start)})")
    observations = Observations()
    findings = Findings()
    small = model.with_few_rows()
    try:
        with starting, noting_scans(observations.hazards):
            result = audited(small, findings, observations).at(model.start)
    except TargetError as error:
        # A NaN that was cast to an integer fails as an index, with a message that does not show why.
        cast = [suspect.origin for suspect in findings.suspects if not suspect.is_code]
        if cast and _NAN_AS_INTEGER in str(error):
            raise TargetError(describe_gaps(cast, "It is used as an index")) from error
        if findings.reached and error.__cause__ is None:  # the function returned, and its result was refused
            raise TargetError(f"{error} {describe_gaps(findings.reached)}") from None
        raise
    if np.isnan(result[-1]) and findings.reached:
        raise TargetError(describe_gaps(findings.reached))
    for point in points_around(model.start)[1:3]:
        attempt(watched(small, observations), point)
    judge_suspects(small, findings.suspects)
    guard = observations.guard(masking=bool(findings.exposed))
    model = attrs.evolve(model, guard=guard, hazards=frozenset(observations.hazards))
    return _with_compiled_scans(model) if "scan" in model.hazards and not model.block_rows else model


def _with_compiled_scans(model: AnyModel) -> AnyModel:
    """A model whose scans cannot be loops of its graph runs them step by step, as Python loops."""
    compiled = attrs.evolve(model, scans="compiled")
    if compiled.graph().trace(model.start).refusal is not None:
        return model
    results = (attempt(compiled, z) for z in points_around(model.start))
    lacks_a_derivative = all(np.isfinite(result[-1]) and not is_finite(result) for result in results)
    return model if lacks_a_derivative else compiled


def checked(model: AnyModel) -> AnyModel:
    """Raise `TargetError` for every fault that shows at or around the start.

    The model that is returned knows whether its graph gave the same results, and so may stand in for it.
    """
    result, violation = evaluate_validated(model, model.start)
    if not is_finite(result):
        with reporting_failure(f"at the starting point ({model.describe(model.start)})"):
            check_start(model, model.at(model.start))
    if violation is not None and not violation.is_wall_of(model):
        raise _outside_domain(model, model.start, violation)
    small = model.with_few_rows()
    points = points_around(model.start)
    results, violations = zip(*(evaluate_validated(small, point) for point in points))
    if has_fixed_singularity(small, points, results):
        raise TargetError("The gradient is not finite at a zero that the data fix.")  # `bound` mends that
    if small is model and _graph_agrees(model, [model.start, *points], [result, *results]):
        model = model.with_same_trace(trusts_graph=True)
    else:
        check_repeatable(small, points[0])
    if not np.isfinite([found[-1] for found in results]).any() and (
        text := describe_edge_data(small, points[0])
    ):
        raise TargetError(text)
    if results[0][-1] == np.inf:
        check_volume(model)
    for found in zip(points, results, violations):
        _check_domain(small, *found)
    check_dependence(model, points, AUTOGRAD_HINT)
    check_derivatives(model, model.start)
    return model


def has_fixed_singularity(model: Model, points: list[Floats], results: Sequence[Floats]) -> bool:
    """A gradient that fails at a point in general position does so at a zero that no parameter moves."""
    careful = attrs.evolve(model, has_singularities=True)
    failed = (z for z, result in zip(points, results) if np.isfinite(result[-1]) and not is_finite(result))
    return not model.has_singularities and any(is_finite(attempt(careful, z)) for z in failed)


def _graph_agrees(model: Model, points: list[Floats], results: list[Floats]) -> bool:
    """Whether the graph gives the function's results. If so, the function is neither random nor stateful."""
    if (stand_in := model.with_same_trace(trusts_graph=True).interpreted()) is None:
        return False
    pairs = [
        (result, attempt(stand_in, point)) for point, result in zip(points, results) if is_finite(result)
    ]
    return len(pairs) > 1 and all(is_finite(again) and agree(first, again) for first, again in pairs)


def _check_domain(model: Model, z: Floats, result: Floats, violation: ConstraintViolation | None) -> None:
    """Refuse a model that could leave a distribution's domain with no wall, or meet a NaN gradient."""
    if (
        violation is not None
        and violation.is_wall_of(model)
        and not _is_forgotten_support(model, z, violation)
    ):
        violation = None
    # Where U is not finite the sampler will notice for itself, should it ever get there. Where U is finite
    # it would sample a formula outside its domain, in silence.
    if violation is not None and len(violation.invalid_values) and not violation.from_data:
        # Rounding alone can break a constraint on a whole vector or matrix, but makes no negative share.
        is_simplex = violation.constraint is constraints.simplex
        negative_share = is_simplex and violation.invalid_values.min() < _NEGATIVE_SHARE
        certain = violation.constraint.event_dim == 0 or negative_share
        if (certain and np.isfinite(result[-1])) or _offending_parameter(model, z, violation):
            raise _outside_domain(model, z, violation)
    if np.isfinite(result[-1]) and not is_finite(result):
        observations = Observations()
        attempt(watched(model, observations, thorough=True), z)
        if observations.masked_failure == "nan" and observations.first_failure in _LIMITED_DOMAIN:
            raise TargetError(explain(model, z))


def _is_forgotten_support(model: Model, z: Floats, violation: ConstraintViolation) -> bool:
    """Spot a bare scale that no prior bounds. A wall would be right, but its logarithm mixes far better."""
    has_bounded_prior = any(role == VALUE for _, role in model.boundary.conditions)
    is_scale = violation.key[1] == "scale"
    return is_scale and not has_bounded_prior and _offending_parameter(model, z, violation) is not None


def _offending_parameter(model: Model, z: Floats, violation: ConstraintViolation) -> str | None:
    """Find the parameter that was handed to the distribution as it is."""
    invalid_values = violation.invalid_values[violation.invalid_values != 0]
    for name, value in model.constrain(z).items():
        if len(invalid_values) and np.isin(invalid_values, value).all():
            return name
    return None


def _outside_domain(model: Model, z: Floats, violation: ConstraintViolation) -> TargetError:
    if violation.from_data:
        return TargetError(
            f"{violation.text}. Check the data and constants given to that distribution. {_OPT_OUT}"
        )
    if (name := _offending_parameter(model, z, violation)) is not None:
        advice = violation.advice(model, name)
        hint = f"{advice[0].upper()}{advice[1:]} and start strictly inside it"
        if not (model.layout.named or model.takes_no_support):
            hint += ", or give x0 as a dict if only some of its elements have that range"
        return TargetError(f"Nothing keeps '{name}' in the range it needs: {violation.text}. {hint}.")
    how = (
        "Give them priors with the right supports"
        if model.takes_no_support
        else "Declare their ranges with support="
    )
    return TargetError(
        f"The parameters can leave the domain of a distribution: at {model.describe(z)}, {violation.text}. "
        f"{how}, or rewrite the model so that this cannot happen. {_OPT_OUT}"
    )
