"""Build the ladder, in rounds that space its levels and look for more modes."""

from collections.abc import Callable

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp, softmax

from pdmp._utils.arrays import Floats
from pdmp.density.oracle import Oracle
from pdmp.density.preconditioner import Preconditioner
from pdmp.engine.run import Run
from pdmp.simulator import PDMPSimulator
from pdmp.stop import Stop
from pdmp.tempering.exchange import Replicas
from pdmp.tempering.known_modes import Fit, KnownModes
from pdmp.tempering.ladder import Ladder
from pdmp.tempering.reference import DRAWS, Reference, find_reference

_ROUNDS = (12, 12, 24, 24, 48, 48, 96)  # in sweeps. The ladder is spaced anew after each
_FIRST_WIDE_BETAS = np.append(0.0, np.geomspace(1e-8, 1.0, 17))
_FIRST_FITTED_BETAS = np.linspace(0.0, 1.0, 4)
_REFUSALS_PER_PAIR = 0.4  # a little under the half at which round trips are cheapest in theory
_MOST_PAIRS = 200  # on a leg
_BELOW_THE_LOWEST = 6.0  # where beta = 0 is taken to lie, on the log scale, below the next level
_STRETCHES = (0.2, 100.0)  # the least and the most. The inner sampler copes with rare steep places by itself
_EVEN_SHARE = 0.2  # of the fitted mixture, in case a mode's mass was misjudged
_DENSE_DIMENSIONS = 200  # the most for full covariances, which cost d^2 for each mode and gradient
_COVERED_SDS = 3.0  # of each mode, that a guessed reference is widened to cover


def tuned_ladder(
    oracle: Oracle, reference: object, compose: Callable[[Ladder], PDMPSimulator]
) -> tuple[Preconditioner, Ladder]:
    """The coordinates and the ladder. They depend on no seed, and all chains share them."""
    rng = np.random.default_rng(0)
    model = oracle.model
    wide = find_reference(model, reference, rng)
    modes = KnownModes(oracle, rng)
    modes.search(np.vstack([model.start, wide.draws]))
    modes.search(_more_starts(model.start, wide, modes.fits, rng))
    first = np.array([modes.fits[0].position, np.ones(model.dimension)])
    legs = [(betas, np.tile(first, (len(betas), 1, 1))) for betas in (_FIRST_WIDE_BETAS, _FIRST_FITTED_BETAS)]
    for sweeps in _ROUNDS:
        coordinates, ladder = _assembled(wide, modes.fits, legs)
        simulator = compose(ladder)
        run = Run(simulator, oracle, coordinates, simulator.start(ladder.starts[ladder.top], rng), rng)
        run.advance(Stop(events=sweeps))
        oracle.setup.charge(run.stats)
        (replicas,) = run.state.memories
        assert isinstance(replicas, Replicas)
        x, top = coordinates.to_target(replicas.positions), ladder.top
        rows = np.stack([x, _stretches(ladder, replicas.counts.pulls / sweeps)], axis=1)
        refusals = replicas.counts.rejections / sweeps
        legs = [
            _respaced(ladder.betas[: top + 1], rows[: top + 1], refusals[:top]),
            _respaced(ladder.betas[: top - 1 : -1], rows[: top - 1 : -1], refusals[: top - 1 : -1]),
        ]
        modes.search(x)
    return _assembled(wide, modes.fits, legs)


def _more_starts(start: Floats, wide: Reference, fits: list[Fit], rng: Generator) -> Floats:
    """In many dimensions a random start is far from every mode, and only the widest draws it in.

    So these stay near to what is known. They move along one axis or along all alike, or mirror a mode.
    """
    d = len(start)
    peaks = np.array([fit.peak for fit in fits])
    bases = np.vstack([start, peaks])[rng.integers(len(peaks) + 1, size=DRAWS)]
    directions = np.where(rng.random((DRAWS, 1)) < 0.5, 1.0, np.arange(d) == rng.integers(d, size=(DRAWS, 1)))
    lengths = rng.choice([-1, 1], (DRAWS, 1)) * 3 * rng.random((DRAWS, 1)) ** 2
    mirrored = [centre - share * (peaks - centre) for centre in (start, 0.0) for share in (0.5, 1.0, 2.0)]
    return np.vstack([bases + lengths * wide.spread * directions, *mirrored])


def _stretches(ladder: Ladder, pulls: Floats) -> Floats:
    """Those of a `Ladder`, given the mean size of each gradient. That measures a mode, and not their span."""
    gaussian = attrs.evolve(ladder, stretches=np.ones(pulls.shape)).scales()
    with np.errstate(all="ignore"):
        return np.clip(np.nan_to_num(np.sqrt(2 / np.pi) / (pulls * gaussian), nan=1.0), *_STRETCHES)


def _respaced(betas: Floats, rows: Floats, refusals: Floats) -> tuple[Floats, Floats]:
    """A leg from its end to the target, with levels between which exchanges are equally often refused.

    `rows` has each level's position and stretches.
    """
    barrier = np.append(0.0, np.cumsum(refusals + 1e-3))
    pairs = int(np.clip(np.ceil(barrier[-1] / _REFUSALS_PER_PAIR), 1, _MOST_PAIRS))
    wanted = np.linspace(0.0, barrier[-1], pairs + 1)
    logs = np.log(betas[1:])
    found = np.exp(np.interp(wanted, barrier, np.append(logs[0] - _BELOW_THE_LOWEST, logs)))
    if refusals[0] < 2 * _REFUSALS_PER_PAIR:  # the lowest pair is near enough to be split evenly
        found = np.where(wanted < barrier[1], betas[1] * wanted / barrier[1], found)
    found[[0, -1]] = 0.0, 1.0
    # Each takes the replica of the next level up, since the one at the end may be outside the support.
    return found, rows[np.clip(np.searchsorted(betas, found), 1, len(betas) - 1)]


def _assembled(
    wide: Reference, fits: list[Fit], legs: list[tuple[Floats, Floats]]
) -> tuple[Preconditioner, Ladder]:
    """In coordinates that whiten the heaviest mode, and in which the wide end has no correlations."""
    d = len(wide.centre)
    means = np.array([fit.coordinates.shift for fit in fits])
    scales = np.array([fit.coordinates.scale for fit in fits])
    needed = np.maximum(np.abs(means - wide.centre), _COVERED_SDS * scales).max(axis=0)
    spread = np.where(wide.is_guess, np.maximum(wide.spread, needed), wide.spread)
    if d > _DENSE_DIMENSIONS:
        coordinates = Preconditioner(means[0], scales[0])
        roots, widths = (scales / scales[0])[:, None], spread / scales[0]
    else:
        factors = np.array([fit.coordinates.matrix() for fit in fits])
        _, sizes, turn = np.linalg.svd(factors[0] / spread[:, None])
        axes = factors[0] @ turn.T / scales[0][:, None]
        coordinates = Preconditioner(means[0], scales[0], dense=axes)
        roots, widths = np.linalg.solve(axes, factors / scales[0][:, None]), 1 / sizes
    masses = np.array([fit.log_mass for fit in fits])
    (wide_betas, wide_rows), (fitted_betas, fitted_rows) = legs
    positions, stretches = np.concatenate([wide_rows, fitted_rows[-2::-1]]).swapaxes(0, 1)
    ladder = Ladder(
        betas=np.append(wide_betas, fitted_betas[-2::-1]),
        top=len(wide_betas) - 1,
        centre=coordinates.from_target(wide.centre),
        spread=widths,
        weights=(1 - _EVEN_SHARE) * softmax(masses) + _EVEN_SHARE / len(fits),
        means=coordinates.from_target(means),
        roots=roots,
        log_mass=float(logsumexp(masses)) - coordinates.log_determinant(),
        starts=coordinates.from_target(positions),
        stretches=stretches,
        reference=wide.description,
        doubt=wide.doubt,
    )
    sds = f"{spread.min():.3g}" + (f" to {spread.max():.3g}" if np.ptp(spread) else "")
    return coordinates, attrs.evolve(
        ladder, reference=f"{wide.description}, with sds of {sds} on the unconstrained scale"
    )
