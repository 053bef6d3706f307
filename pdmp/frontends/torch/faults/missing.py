"""Whether the missing values that an audit found have any effect on the density."""

from collections.abc import Sequence

import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.density.probes import attempt, points_around
from pdmp.errors import TargetError
from pdmp.frontends.torch.data.origins import Origin
from pdmp.frontends.torch.faults.audit import Findings, Suspect, audited
from pdmp.frontends.torch.model import Model
from pdmp.frontends.torch.notices import notice

_MOST_GAPS = 3  # named in one message
_ROUNDING = 1e-12  # relative; the two potentials are computed alike, so only a real effect is larger


def describe_gaps(origins: Sequence[Origin], effect: str = "It reaches the density") -> str:
    """Say where the data hold a NaN, what it does, and what to do."""
    gaps = ". ".join(origin.gap for origin in origins[:_MOST_GAPS])
    return f"{gaps}. {effect}. Drop or fill such rows, or mask them in the model with isnan()."


def judge_suspects(model: Model, suspects: Sequence[Suspect]) -> None:
    """Give each suspect's missing values another meaning, and report those that then change the potential."""
    if not suspects:
        return
    # At the start itself, as at one of zeros, every level may have the same effect.
    for point in (*points_around(model.start), model.start):
        if np.isfinite(usual := _potential(model, point, None)):
            break
    else:
        _blame_comparisons(model, suspects, usual)
        return
    for suspect in suspects:
        varied = _potential(model, point, suspect)
        if abs(varied - usual) <= _ROUNDING * (1 + abs(usual)):
            continue
        if suspect.is_code:
            notice(
                f"A code of -1 in {suspect.origin.title} is used as an index. Pandas gives that code to a "
                "missing category, but as an index it selects the last one. Drop or mask those rows, or give "
                "the missing values a level of their own."
            )
            continue
        text = describe_gaps(
            [suspect.origin], "A comparison, or a conversion to an integer, treats the NaN as a real value"
        )
        # If the other outcome lets the NaN through, the comparison may be meant as a mask.
        if suspect.origin.passed and np.isfinite(varied):
            raise TargetError(text)
        notice(text)


def _blame_comparisons(model: Model, suspects: Sequence[Suspect], usual: float) -> None:
    """Refuse a NaN that makes the potential infinite, as it does by failing a distribution's range test."""
    for suspect in suspects:
        if np.isinf(usual) and not suspect.is_code and _potential(model, model.start, suspect) != usual:
            raise TargetError(describe_gaps([suspect.origin]))


def _potential(model: Model, z: Floats, vary: Suspect | None) -> float:
    return float(attempt(audited(model, Findings(), vary=vary), z)[-1])
