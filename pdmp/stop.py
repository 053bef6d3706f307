"""When a run ends."""

import math
from collections.abc import KeysView

import attrs

from pdmp._utils.arguments import optional_positive, whole_to_int
from pdmp._utils.pickling import fills_new_fields
from pdmp.errors import InputError

# The cap on a chain's gradients for an ESS of up to `_BASE_ESS`. It grows in proportion beyond that.
_BASE_ESS = 1000
_COMPILED_CAP = 10_000_000
_PYTHON_CAP = 300_000  # lower, since each gradient takes far longer


def _whole(instance: object, attribute: "attrs.Attribute[int | None]", value: object) -> None:
    if value is not None and not isinstance(value, int):
        raise InputError(f"Stop needs a whole number of {attribute.name}; got {value!r}.")


def _as_names(names: object) -> tuple[str, ...] | None:
    if names is None:
        return None
    listed = tuple(names) if isinstance(names, list | tuple | set | frozenset | KeysView) else (names,)
    if not (listed and all(isinstance(name, str) for name in listed)):
        raise InputError(f'Stop takes names= such as ["mu", "beta[0]"]; got {names!r}.')
    return listed


@fills_new_fields
@attrs.frozen
class Stop:
    """Limits on a run, which ends at the first that it reaches. Warm-up does not count towards them.

    Parameters
    ----------
    events, gradients
        Counts, for each chain.
    time
        Time of the process, for each chain.
    seconds
        Time on the clock, for each chain, without compilation. The only limit that a seed does not fix.
    ess
        The smallest bulk or tail effective sample size over all parameters, with the chains pooled.
        `pdmp.sample` also goes on until their R-hat is below 1.01.
    names
        The parameters (``"beta"``) or elements (``"beta[0]"``) whose ESS and R-hat count. By default, all.
    """

    events: int | None = attrs.field(
        default=None, converter=whole_to_int, validator=[optional_positive, _whole]
    )
    time: float | None = attrs.field(default=None, validator=optional_positive)
    gradients: int | None = attrs.field(
        default=None, converter=whole_to_int, validator=[optional_positive, _whole]
    )
    seconds: float | None = attrs.field(default=None, validator=optional_positive)
    ess: float | None = attrs.field(default=None, validator=optional_positive)
    names: tuple[str, ...] | None = attrs.field(default=None, converter=_as_names, kw_only=True)

    @property
    def is_open_ended(self) -> bool:
        """Whether its only limit is an ESS, which a poor sampler might never reach."""
        return (self.events, self.time, self.gradients, self.seconds) == (None,) * 4

    def __attrs_post_init__(self) -> None:
        if self.names and self.ess is None:
            raise InputError("names= says whose ESS counts, so it needs ess= too.")
        if all(limit is None for limit in attrs.astuple(self)):
            raise InputError(
                "There is no stopping rule. Give a limit, as in Stop(events=10_000) or Stop(ess=1000)."
            )


def capped(stop: Stop, engine: str, effort: float = 1.0) -> Stop:
    """Add the cap on work to an open-ended rule."""
    if stop.ess is None or not stop.is_open_ended:
        return stop
    cap = _COMPILED_CAP if engine == "compiled" else _PYTHON_CAP
    return attrs.evolve(stop, gradients=math.ceil(effort * cap * max(1.0, stop.ess / _BASE_ESS)))


def require_stop(stop: object) -> Stop:
    """Refuse anything but a `Stop`."""
    if not isinstance(stop, Stop):
        raise InputError(
            f"There is no stopping rule. Pass stop=pdmp.Stop(events=10_000) or the like; got {stop!r}."
        )
    return stop


def require_warmup_limit(limit: object) -> Stop | None:
    """Refuse anything but None, or a `Stop` with limits that warm-up can keep."""
    if limit is not None and (not isinstance(limit, Stop) or limit.ess or limit.time):
        raise InputError(
            "warmup= takes limits on each chain's seconds, gradients or events, such as "
            f"pdmp.Stop(seconds=10); got {limit!r}."
        )
    return limit
