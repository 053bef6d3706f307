"""The wide end of the ladder: a Gaussian on the unconstrained scale, which covers any known prior."""

import contextlib
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from pdmp._utils.arrays import Floats
from pdmp._utils.seeding import seeded
from pdmp.density.base import Density
from pdmp.density.rows import RowDensity
from pdmp.density.widths import conditional_widths
from pdmp.errors import InputError
from pdmp.warmup.descents import Descents

DRAWS = 100  # from the reference. Each also starts a search for a mode
_WIDE = 10.0  # the sd where nothing else is known, and the same on a log or a logit scale
_WIDE_IF_CONSTRAINED = 2.5
_QUANTILES = (0.025, 0.5, 0.975)  # four sds apart for a Gaussian, and finite for any prior
_NEWTON_STEPS = 60
_FAR = 1e3  # in sds. A proper prior, even a Cauchy, is then at least this many nats down
_LEAST_FALL = 10.0
_IMPROPER = "the prior is improper"


@attrs.frozen(eq=False)
class Reference:
    """The Gaussian, draws from what it stands for, and the two texts of `Ladder`.

    It `is_guess` on the axes of which neither the user nor a prior has told.
    """

    centre: Floats
    spread: Floats
    is_guess: np.ndarray
    draws: Floats
    description: str
    doubt: str


def require_reference(reference: object) -> None:
    laws = reference.values() if isinstance(reference, Mapping) else [reference]
    if reference is not None and not all(
        hasattr(law, "sample") and hasattr(law, "event_shape") for law in laws
    ):
        raise InputError(
            "reference= takes a torch distribution on the constrained scale, or a dict of them by parameter, "
            f"such as Normal(0.0, 50.0); got {reference!r}."
        )


def find_reference(model: Density, given: object, rng: Generator) -> Reference:
    doubt = model.dropped_constants
    source = "the prior" if given is None else "the given reference"
    with seeded(0):
        try:
            draws = _prior_draws(model, rng) if given is None else _given_draws(model, given)
        except NotImplementedError:
            draws, doubt = None, doubt or _IMPROPER
    low, centre, high = np.quantile(model.start[None] if draws is None else draws, _QUANTILES, axis=0)
    is_guess = ~(high > low)
    spread = np.where(is_guess, np.where(model.constrained, _WIDE_IF_CONSTRAINED, _WIDE), (high - low) / 4)
    guessed = centre + spread * rng.standard_normal((DRAWS, model.dimension))
    if draws is None:
        return Reference(centre, spread, is_guess, guessed, "a wide Gaussian about the start", doubt)
    draws = np.where(is_guess, guessed[: len(draws)], draws)
    return Reference(centre, spread, is_guess, draws, f"a Gaussian that is matched to {source}", doubt)


def _unconstrained(model: Density, values: list[dict[str, Floats]]) -> Floats | None:
    rows = []
    for draw in values:
        with contextlib.suppress(InputError):  # it is outside a support, or has rounded onto its edge
            rows.append(model.layout.unconstrain(draw, "A draw"))
    return np.array(rows) if len(rows) > 1 else None


def _given_draws(model: Density, given: Any) -> Floats:
    start = model.constrain(model.start)
    laws = given if isinstance(given, Mapping) else dict.fromkeys(start, given)
    if unknown := laws.keys() - start.keys():
        raise InputError(f"reference= names {min(unknown)!r}, but the parameters are {list(start)}.")
    columns = {}
    for name, law in laws.items():
        shape = start[name].shape
        try:
            drawn = law.expand(shape[: len(shape) - len(law.event_shape)]).sample((DRAWS,))
            columns[name] = drawn.double().numpy().reshape(DRAWS, *shape)
        except (RuntimeError, ValueError) as error:
            raise InputError(
                f"The reference {law!r} does not fit '{name}', whose shape is {shape}."
            ) from error
    draws = _unconstrained(
        model, [start | {name: np.array(x[i]) for name, x in columns.items()} for i in range(DRAWS)]
    )
    if draws is None:
        raise InputError("The draws of reference= are not inside the supports of the parameters.")
    return draws


def _prior_draws(model: Density, rng: Generator) -> Floats | None:
    if isinstance(model, RowDensity):
        return _near_the_prior(model, rng)
    values = model.draw_from_prior(DRAWS)
    return None if values is None else _unconstrained(model, values)


def _near_the_prior(model: RowDensity, rng: Generator) -> Floats:
    """Draws from a Gaussian at the mode of a prior that is only a function."""

    def gradients(points: Floats) -> Floats:
        found = [model.expansion(point, 1, None) for point in points]
        return np.array([np.append(each.gradient, each.value) for each in found])

    d = model.dimension
    with np.errstate(all="ignore"):
        descent = Descents(
            lambda z: ((out := gradients(z))[:, -1], out[:, :-1]),
            model.start[None].copy(),
            np.zeros((1, d)),
            0.0,
        )
        for _ in range(_NEWTON_STEPS):
            descent.step()
        mode = descent.z[0]
        widths = conditional_widths(gradients, mode, np.arange(d), np.ones(d), np.zeros(d))
        far = mode + _FAR * np.concatenate([np.diag(widths), -np.diag(widths)])
        falls = model.potentials(far, None)[:, 0] - descent.potentials[0]
    if (falls < _LEAST_FALL).any() or not np.isfinite(mode + widths).all():
        raise NotImplementedError
    return mode + widths * rng.standard_normal((DRAWS, d))
