"""What long runs show: whether they forget their start, and whether their averages are the target's."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from pdmp._utils.arrays import Floats
from pdmp.engine.run import Run
from pdmp.testing.findings import Inconclusive
from pdmp.testing.pacing import Pace, advance, find_pace
from pdmp.testing.restarts import work_done
from pdmp.testing.sensitivity import Measured, Precision
from pdmp.testing.trial import Trial, spreads
from pdmp.testing.two_sample import ZTest

CHAINS = 64  # independent runs, between which a correlation has a standard error of 1/8
_LOOKS = 300  # at each run, in three thirds, for each unit of effort
_COST_MARGIN = 4.0  # runs that cost this many times what was foretold are given up
_SCALE_DRAWS = 2000  # exact draws that centre and scale the features
_REFERENCE_VALUES = 600_000  # coordinates of exact draws, against whose means averages are tested
# Of a feature's variance. Runs on a lattice, as with a fixed step, differ for ever, but by less than this.
_LEAST_LASTING_SHARE = 1e-3
_MIXED = 0.5  # four standard errors; a larger correlation means that runs are too short for their averages
_NUDGE = 1e-4  # a bias by which to see how fast the features move
_PILOT_RUNS = 2000  # sets the pace, of which only the cost for each unit of time matters here


class Features:
    """Smooth, bounded functions of the position. Their averages are near normal, even with heavy tails.

    Attributes
    ----------
    rounds
        The effort, rounded up. Looks and exact draws are so many times as many, and made in so many batches.
    """

    def __init__(self, trial: Trial, effort: float = 1.0) -> None:
        exact = trial.draws(_SCALE_DRAWS)
        labels = trial.oracle.model.labels
        d = len(labels)
        self.rounds = math.ceil(effort)
        self._trial = trial
        self._exact = exact
        self._centre = np.median(exact, axis=0)
        self._scale = spreads(exact)
        self._scale[self._scale == 0] = 1.0
        self._pairs = d if d > 2 else d - 1  # each coordinate with the next, round a ring
        self.names = ["nearness to the centre", "mass in the tails"]
        self._sides = len(self.names)  # the first of their columns
        self.names += [f"side of {label}" for label in labels]
        self.names += [f"nearness of {label} to its centre" for label in labels]
        self.names += [f"product of {labels[i]} and {labels[(i + 1) % d]}" for i in range(self._pairs)]
        self.variances = self.of(exact).var(axis=0)

    def of(self, x: Floats) -> Floats:
        """The features of positions in the target's coordinates, along a new last axis."""
        z = (x - self._centre) / self._scale
        side = np.tanh(z)
        near = np.exp(-0.5 * z * z)
        central = np.exp(-(z * z).mean(axis=-1, keepdims=True))
        in_tails = ((1.0 - near**0.25) ** 4).mean(axis=-1, keepdims=True)  # 0.02 at 2 sd, and 0.56 at 4
        products = (side * np.roll(side, -1, axis=-1))[..., : self._pairs]
        return np.concatenate([central, in_tails, side, near, products], axis=-1)

    def test(self, averages: Floats) -> list[ZTest]:
        """Student's test of independent rows of averages against exact draws, as normal scores."""
        trial = self._trial
        batches = (self.of(trial.draws(self._reference_batch)) for _ in range(self.rounds))
        expected, variances = np.mean([(exact.mean(axis=0), exact.var(axis=0)) for exact in batches], axis=0)
        observed = averages.mean(axis=0)
        variance = self._squared_errors(averages, variances)
        t = (observed - expected) / np.sqrt(np.where(variance > 0, variance, np.inf))
        scores = -np.sign(t) * special.ndtri(special.stdtr(len(averages) - 1, -np.abs(t)))
        return [ZTest(trial.known.name, *test) for test in zip(self.names, observed, expected, scores)]

    def precision(self, averages: Floats, relaxations: Floats, looks: int) -> Measured:
        """That of `test`, if the averages rest on so many looks in all, and show these shares of a bias."""
        x = self._exact
        d = self._trial.dimension
        errors = np.sqrt(self._squared_errors(averages, self.variances))
        floors = np.sqrt(self.variances / looks + self.variances / (self.rounds * self._reference_batch))

        def worst(first: int, nudge: Floats) -> Precision:
            columns = first + np.flatnonzero(np.ptp(x, axis=0) > 0)
            slopes = np.abs((self.of(x + _NUDGE * nudge) - self.of(x)).mean(axis=0)) / _NUDGE
            shown = np.maximum(slopes * relaxations, np.finfo(float).eps)
            k = columns[np.argmax((errors / shown)[columns])]
            return Precision(errors[k] / shown[k], len(averages) - 1, min(floors[k], errors[k]) / shown[k])

        return Measured(worst(self._sides, self._scale), worst(self._sides + d, x - self._centre))

    @property
    def _reference_batch(self) -> int:
        return _REFERENCE_VALUES // self._trial.dimension

    def _squared_errors(self, averages: Floats, variances: Floats) -> Floats:
        of_reference = variances / (self.rounds * self._reference_batch)
        return averages.var(axis=0, ddof=1) / len(averages) + of_reference


class Memory(NamedTuple):
    """The feature whose average early in a run best foretells that late in it, and their correlation."""

    feature: str
    correlation: float


class Thirds(NamedTuple):
    """The averages over each third of long runs, as (3, chains, features), and the looks in each average."""

    averages: Floats
    looks: int


def thirds(trial: Trial, run: Run, features: Features, pace: Pace, work: float) -> Thirds:
    """Make long runs from exact draws."""
    looks = _LOOKS * features.rounds
    spacing = pace.duration * work / (pace.cost * CHAINS * looks)
    if trial.adjusted and spacing < 1.0:
        looks = 3 * max(int(spacing * looks / 3), 1)
    spacing = max(np.floor(spacing), 1.0) if trial.adjusted else spacing
    averages = []
    limit = work_done(run) + _COST_MARGIN * work
    for starts in np.array_split(trial.states(CHAINS), min(features.rounds, CHAINS)):
        reached = advance(trial, run, starts, spacing, limit - work_done(run), looks)
        if len(reached) < len(starts) * looks:
            raise Inconclusive("long runs cost too much")
        values = features.of(trial.preconditioner.to_target(reached[:, : trial.dimension]))
        averages.append(values.reshape(len(starts), 3, looks // 3, -1).mean(axis=2))
    return Thirds(np.concatenate(averages).swapaxes(0, 1), looks // 3)


def longest_memory(features: Features, averages: Floats) -> Memory:
    """Correlate the first third of each run with the last. Runs that forget their start give about zero."""
    early, _, late = averages - averages.mean(axis=1, keepdims=True)
    lasting = (early * late).mean(axis=0)
    counts = lasting > _LEAST_LASTING_SHARE * features.variances
    counts &= features.variances > 0
    correlations = np.zeros(len(lasting))
    correlations[counts] = lasting[counts] / (early.std(axis=0) * late.std(axis=0))[counts]
    return Memory(features.names[int(correlations.argmax())], float(correlations.max()))


def long_run_tests(trial: Trial, run: Run, budget: float, effort: float) -> tuple[list[ZTest], Measured]:
    """Test a sampler that cannot start in equilibrium, on all but the first third of long runs."""
    features = Features(trial, effort)
    work = max(effort, 1.0) * budget  # in shorter runs, a right sampler might not forget its start
    averages, looks = thirds(trial, run, features, find_pace(trial, run, budget, _PILOT_RUNS), work)
    if longest_memory(features, averages).correlation > _MIXED:
        raise Inconclusive("long runs did not forget their start, so their averages say nothing")
    kept = averages[1:].mean(axis=0)
    # The first third stands for the start. It is nearer to the rest, so this errs on the side of caution.
    lasting = ((averages[0] - averages[0].mean(axis=0)) * kept).mean(axis=0)
    relaxations = 1.0 - np.clip(lasting / np.where(features.variances > 0, features.variances, 1.0), 0.0, 1.0)
    return features.test(kept), features.precision(kept, relaxations, 2 * looks * CHAINS)
