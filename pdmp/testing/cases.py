"""The targets of `assert_correct`, and which checks each one gets. To add one, add a `Case` to the list."""

import enum
import functools
from collections.abc import Callable, Iterable

import attrs
import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.errors import InputError
from pdmp.samplers.base import Sampler
from pdmp.testing import walled
from pdmp.testing.known import KnownTarget, banded, heavy_tailed, in_rows, known_targets
from pdmp.testing.trial import spreads

_FAR = 1e6  # from zero, in standard deviations; float32 resolves a sixteenth of one there
_UNIT_DRAWS = 1001  # from which the centre and the scale of a target's rows are set


class Check(enum.Enum):
    """What can be done on a target. The value is what reports call it."""

    LAWS = "laws"
    TAILS = "laws in the tails"
    INVARIANCE = "invariance"
    ERGODICITY = "ergodicity"
    DRAWS = "draws of sample"


def _any_sampler(sampler: Sampler) -> bool:
    return True


@attrs.frozen
class Case:
    """A target, and the checks on it.

    Attributes
    ----------
    make
        Gives the target, only once it is needed.
    warm
        Whether the checks are of the sampler that warm-up tunes, in the coordinates that it learns.
    extreme
        Whether a right sampler's settings may be so far off the target's scale that it cannot be tested.
    narrow
        Whether an integrator's fixed step may be too long for the target.
    suits
        Whether a sampler is meant for such a target.
    """

    name: str
    make: Callable[[], KnownTarget]
    checks: tuple[Check, ...] = (Check.LAWS, Check.INVARIANCE)
    warm: bool = False
    extreme: bool = False
    narrow: bool = False
    suits: Callable[[Sampler], bool] = _any_sampler

    def target(self, rows: bool) -> KnownTarget:
        """The target under this case's name, spread over `rows` for a random rate."""
        known = attrs.evolve(self.make(), name=self.name)
        if not rows:
            return known
        x = known.draws(np.random.default_rng(0), _UNIT_DRAWS)
        return in_rows(known, np.median(x, axis=0), spreads(x))


def _stock(name: str, dimension: int) -> Callable[[], KnownTarget]:
    return lambda: next(known for known in known_targets(dimension) if known.name == name)


def _round(dimension: int) -> Callable[[], KnownTarget]:
    return lambda: KnownTarget.gaussian(np.zeros(dimension), np.eye(dimension))


def _gaussian(scales: list[float], offset: float = 0.0) -> Callable[[], KnownTarget]:
    """A correlated Gaussian. Its rates are linear, so a bound with a fixed horizon holds at any scale."""
    scale: Floats = np.array(scales)
    centre = scale * np.resize([0.5, -0.3, 0.2], len(scale)) + np.resize([offset, -offset], len(scale))
    return functools.partial(KnownTarget.gaussian, centre, banded(scale, 0.7))


def _very_heavy() -> KnownTarget:
    return heavy_tailed(np.array([0.3, -0.2]), banded(np.array([1.0, 0.7]), 0.3), 2.0)


def _learns_coordinates(sampler: Sampler) -> bool:
    return sampler.coordinates() != "fixed"


def _takes_all_rows(sampler: Sampler) -> bool:
    """Subsampling's set-up takes seconds for each target, so it gets one of each kind."""
    return not sampler.build().traits.random


def _never_sticks(sampler: Sampler) -> bool:
    """Exact draws with atoms on many coordinates need them to be independent."""
    return not sampler.build().traits.atoms


def _takes_surfaces(sampler: Sampler) -> bool:
    """Subsampling refuses them, and the stock ones have no draws with atoms."""
    return _takes_all_rows(sampler) and _never_sticks(sampler)


_ALL_LAWS = (Check.LAWS, Check.TAILS, Check.INVARIANCE)
_MIXING = (Check.LAWS, Check.INVARIANCE, Check.ERGODICITY)

# The plainest come first, so that a broken sampler fails soon, and where the fault is easiest to follow.
CASES = (
    Case("correlated, d = 3", _stock("correlated", 3), _ALL_LAWS),
    Case("round, d = 2", _round(2), _MIXING),
    Case("skewed, d = 3", _stock("skewed", 3)),
    Case("heavy-tailed, d = 3", _stock("heavy-tailed", 3), _ALL_LAWS),
    Case("mixture, d = 3", _stock("mixture", 3), suits=_takes_all_rows),
    Case("skewed, d = 1", _stock("skewed", 1), _MIXING),
    Case("very heavy-tailed, d = 2", _very_heavy, suits=_takes_all_rows),
    Case("round, d = 5", _round(5), (Check.ERGODICITY,), suits=_takes_all_rows),
    Case("correlated, d = 13", _stock("correlated", 13), suits=_never_sticks),
    Case("skewed, d = 30", _stock("skewed", 30), suits=_takes_all_rows),
    Case("round, d = 30", _round(30), (Check.ERGODICITY,), suits=_takes_all_rows),
    Case("scale 0.1", _gaussian([0.1, 0.14, 0.08]), extreme=True, narrow=True, suits=_takes_all_rows),
    Case("scale 0.001", _gaussian([1e-3, 1.4e-3, 1e-3]), extreme=True, narrow=True),
    Case("scale 30", _gaussian([30.0, 40.0, 25.0]), extreme=True, suits=_takes_all_rows),
    Case("scale 1,000", _gaussian([1e3, 1.4e3, 1e3]), extreme=True),
    Case("far from zero", _gaussian([1.0, 1.4, 0.8], _FAR), extreme=True),
    Case("truncated, d = 3", walled.truncated, (Check.INVARIANCE,), suits=_takes_surfaces),
    Case("non-convex, d = 3", walled.non_convex, (Check.INVARIANCE,), suits=_takes_surfaces),
    Case("discontinuous, d = 3", walled.discontinuous, (Check.INVARIANCE,), suits=_takes_surfaces),
    Case(
        "after warm-up, Gaussian, d = 3", _gaussian([0.5, 3.0, 1.5], 2.0), (*_MIXING, Check.DRAWS), warm=True
    ),
    Case(
        "after warm-up, skewed, d = 10",
        _stock("skewed", 10),
        (Check.LAWS, Check.INVARIANCE, Check.DRAWS),
        warm=True,
        suits=_takes_all_rows,
    ),
    Case(
        "after warm-up, heavy-tailed, d = 2",
        _stock("heavy-tailed", 2),
        (Check.INVARIANCE, Check.DRAWS),
        warm=True,
    ),
    Case(
        "after warm-up, truncated",
        walled.truncated,
        (Check.INVARIANCE, Check.DRAWS),
        warm=True,
        suits=_takes_surfaces,
    ),
    Case(
        "after warm-up, scales 0.001 to 1,000",
        _gaussian([1e-3, 0.1, 10.0, 1e3]),
        warm=True,
        extreme=True,
        narrow=True,
        suits=_learns_coordinates,
    ),
)


def stock_names(skip: object) -> list[str]:
    """The one or more names in `skip`, each of which must be a stock target's."""
    names = list(skip) if isinstance(skip, Iterable) and not isinstance(skip, str) else [skip]
    stock = [case.name for case in CASES]
    if unknown := [name for name in names if not (isinstance(name, str) and name in stock)]:
        raise InputError(
            f"skip= takes names of stock targets; got {unknown[0]!r}. They are {', '.join(map(repr, stock))}."
        )
    return [name for name in stock if name in names]


def cases_of(known: KnownTarget) -> tuple[Case, Case]:
    """The checks on a user's own target. A right sampler may mix slowly there, so none needs mixing."""
    return Case(known.name, lambda: known), Case(f"after warm-up, {known.name}", lambda: known, warm=True)
