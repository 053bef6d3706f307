"""Which chains sit in which mode, and which of them should start again.

A mode's mass is exp(entropy - mean potential). The spread of the draws bounds the entropy from above, and
that of the gradients bounds it from below (Stam's inequality), so no Gaussian shape is assumed.
"""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.diagnostics import NEGLIGIBLE_MASS, ess_bulk, worst
from pdmp.inference.chain import Chain
from pdmp.inference.draws import evenly
from pdmp.warmup.lesson import Lesson
from pdmp.warmup.mode_search import gradients_at

_FEWEST_DRAWS = 40  # with fewer, a chain's place cannot be told
_DRAWS_TO_PLACE = 500  # of a chain's later half
_QUANTILES = (0.16, 0.5, 0.84)  # the median, and an sd either way if the target is Gaussian
# Of a chain's draws, those that are read. In many dimensions fewer serve, and cost less beside the sampling.
_MOST_DRAWS = 2000
_MOST_VALUES = 2**17
_FEWEST_READ = 100
_MOST_VALUES_FOR_ESS = 2**24  # so that very many dimensions fit in memory
_DRAWS_TO_WEIGH = 100  # each costs a gradient
_APART = 1.0  # two medians differ by this many sums of their spreads, on some axis
_FAR_APART = 2.0  # so that two Gaussians would overlap by under 5%
_OUTSIDE = 1.5  # times as far from a mode's centre as any of its later draws
_NOISE_SDS = 3.0  # the allowance for the Monte Carlo error of a mean potential
_LINGERING = 10  # draws. A shorter visit to a far place may be a mere excursion into a tail
_WELL_MIXED_ESS = 400  # of one chain alone. With this many, it would have met the others if it could
_PLAIN_DISAGREEMENT = 1.1  # an R-hat that well-mixed chains on one target never give
_MODES_SHOWN = 6


@attrs.frozen(eq=False)
class Restart:
    """A chain that should warm up again, from `start`, and the notice that says why.

    The `lesson` is that of a chain which was tuned there, if there is one.
    """

    chain: Chain
    start: Floats
    notice: str
    lesson: Lesson | None = None


@attrs.frozen(eq=False)
class _Visit:
    """Draws of one chain over a stretch of its run, on the unconstrained scale."""

    chain: Chain
    draws: Floats
    centre: Floats
    spread: Floats

    @classmethod
    def of(cls, chain: Chain, draws: Floats) -> "_Visit":
        draws = evenly(draws, min(len(draws), _DRAWS_TO_PLACE))
        ordered = np.sort(np.ascontiguousarray(draws.T))
        low, centre, high = (ordered[:, round(share * (len(draws) - 1))] for share in _QUANTILES)
        return cls(chain, draws, centre, np.maximum(0.5 * (high - low), 0.1 * draws.std(axis=0)))

    def separations(self, other: "_Visit") -> Floats:
        return np.abs(self.centre - other.centre) / (self.spread + other.spread + 1e-300)

    def distances(self, points: Floats) -> Floats:
        return np.max(np.abs(points - self.centre) / (self.spread + 1e-300), axis=1)


@attrs.frozen
class _Weight:
    """The mean potential of a visit, and bounds on the log of its mode's mass, up to a shared constant."""

    potential: float
    least: float
    most: float


class Modes:
    """The chains, grouped by where the later halves of their draws lie."""

    def __init__(self, chains: Sequence[Chain]) -> None:
        self._chains = chains
        self._oracle = chains[0].job.oracle
        most = min(max(_FEWEST_READ, _MOST_VALUES // self._oracle.model.dimension), _MOST_DRAWS)
        self._draws = {
            chain: chain.draws(min(chain.count(), most)) for chain in chains if chain.count() >= _FEWEST_DRAWS
        }
        selection = chains[0].job.selection
        # A coefficient that is slow to come to zero is no separate mode. Its inclusion's error tells of it.
        self._is_judged = self._oracle.model.is_continuous & (
            True if selection is None else ~selection.has_atom
        )
        self._groups: list[list[_Visit]] = []
        self._weights: dict[_Visit, _Weight] = {}
        for chain, draws in self._draws.items():
            draws[0] = chain.first_draw()  # which thinning may have passed over
            draws *= self._is_judged
            visit = _Visit.of(chain, draws[len(draws) // 2 :])
            near = (g for g in self._groups if any(visit.separations(other).max() < _APART for other in g))
            if group := next(near, None):
                group.append(visit)
            else:
                self._groups.append([visit])
        # A black box has no potential, and an atom or a discrete parameter no entropy.
        is_sticky = chains[0].warmup.sampler.build().traits.atoms
        # Between walls, neither the gradients nor the spreads bound the entropy from below.
        model = self._oracle.model
        self._can_weigh = model.has_potential and not (is_sticky or model.discrete or model.has_boundary)

    def restarts(self) -> list[Restart]:
        """The chains that sit in a mode of negligible mass, or that came from one."""
        if not self._can_weigh:
            return []
        found = self._stuck()
        for early, late in self._latecomers():
            if all(restart.chain is not late.chain for restart in found) and self._is_negligible(early, late):
                notice = (
                    f"Chain {late.chain.index} began sampling {self._place(early, late)}, where the mass is "
                    "negligible, and left later. Its draws were discarded, and it was warmed up again."
                )
                found.append(Restart(late.chain, late.draws[-1], notice))
        return found

    def will_never_agree(self) -> bool:
        """Whether the chains mix well, each by itself, and yet disagree."""
        if len(self._draws) < max(2, len(self._chains)):
            return False
        fewest = min(map(len, self._draws.values()))
        read = np.stack([evenly(values, fewest) for values in self._draws.values()])
        if len(self._groups) == 1 and not worst({"x": read}).r_hat > _PLAIN_DISAGREEMENT:
            return False
        most = max(_DRAWS_TO_PLACE, _MOST_VALUES_FOR_ESS // self._oracle.model.dimension)
        count = min(most, *(chain.count() for chain in self._chains))
        draws = np.stack([chain.draws(count) * self._is_judged for chain in self._chains])
        alone = sorted(worst({"x": values[None]}).ess for values in draws)
        # Where all end in one place, a chain with a low ESS may have come late, which a longer run shows.
        return alone[len(alone) // 2 if len(self._groups) > 1 else 0] >= _WELL_MIXED_ESS

    def doubts(self, r_hat_is_high: bool) -> list[str]:
        """Warnings about chains that sit apart, and about places that a chain left and none came back to."""
        sit_apart = self._are_far_apart() or (r_hat_is_high and self.will_never_agree())
        found = [self._disagreement()] if sit_apart else []
        for early, late in self._latecomers():
            if len(early.draws) >= _LINGERING or (self._can_weigh and self._is_negligible(early, late)):
                found.append(
                    f"Chain {late.chain.index} began sampling {self._place(early, late)}, and no chain has "
                    "been there since it left. That may be another mode, or the way in from the start. The "
                    "draws may give it the wrong weight. Run for longer, or with more chains."
                )
        return found

    def _stuck(self) -> list[Restart]:
        if len(self._groups) < 2:
            return []
        best = max((visit for group in self._groups for visit in group), key=lambda v: self._weigh(v).least)
        donors = next(group for group in self._groups if best in group)
        found: list[Restart] = []
        for group in self._groups:
            if all(v.separations(best).max() > _FAR_APART and self._is_negligible(v, best) for v in group):
                for visit in group:
                    notice = (
                        f"Chain {visit.chain.index} was stuck {self._place(visit, best)}, in a mode of "
                        f"negligible mass: the best chain is at potential {self._weigh(best).potential:.6g}. "
                        "Its draws were discarded, and it was restarted in the best mode."
                    )
                    donor = donors[len(found) % len(donors)]
                    found.append(Restart(visit.chain, donor.draws[-1], notice, donor.chain.lesson()))
        return found

    def _latecomers(self) -> list[tuple[_Visit, _Visit]]:
        """The early and the late visit of each chain that began far outside the later draws of every mode."""
        regions = []
        for group in self._groups:
            draws = np.concatenate([self._draws[v.chain][len(self._draws[v.chain]) // 2 :] for v in group])
            region = _Visit.of(group[0].chain, draws)
            regions.append((region, _OUTSIDE * region.distances(draws).max()))
        found = []
        for late in (visit for group in self._groups for visit in group):
            draws = self._draws[late.chain]
            if all(region.distances(draws[:1]) > radius for region, radius in regions):
                inside = np.any([region.distances(draws) <= radius for region, radius in regions], axis=0)
                found.append((_Visit.of(late.chain, draws[: np.argmax(inside)]), late))
        return found

    def _are_far_apart(self) -> bool:
        return any(self._never_meet(group, self._groups[0]) for group in self._groups[1:])

    def _never_meet(self, first: list[_Visit], second: list[_Visit]) -> bool:
        """Whether two groups are far apart on some axis, on which no chain reaches the other's median."""
        here, there = first[0], second[0]
        is_apart = here.separations(there) > _FAR_APART
        for group, own, other in ((first, here, there), (second, there, here)):
            side = np.sign(own.centre - other.centre)
            for visit in group:
                draws = self._draws[visit.chain]
                is_apart &= (side * (draws[len(draws) // 2 :] - other.centre) > 0).all(axis=0)
        return bool(is_apart.any())

    def _is_negligible(self, visit: _Visit, reference: _Visit) -> bool:
        if len(visit.draws) < _LINGERING:  # too short to show its width, so it is taken to be the reference's
            weight = self._weigh(reference)
            most = weight.most + weight.potential - self._weigh(visit).potential
            most -= _NOISE_SDS * math.sqrt(len(visit.centre) / 2)  # one draw's potential is this noisy
        else:
            most = self._weigh(visit).most
        return most < self._weigh(reference).least + math.log(NEGLIGIBLE_MASS)

    def _weigh(self, visit: _Visit) -> _Weight:
        if visit not in self._weights:
            x = evenly(visit.draws, min(len(visit.draws), _DRAWS_TO_WEIGH))
            out = gradients_at(self._oracle, self._oracle.exact(), x)
            coordinates = visit.chain.preconditioner
            sizes = np.maximum(np.nan_to_num(ess_bulk(x[None])), 1.0)
            with np.errstate(all="ignore"):
                of_draws = np.log(coordinates.from_target(visit.draws).std(axis=0))
                of_gradients = -np.log(coordinates.whiten_gradient(out[:, :-1]).std(axis=0))
                # A flat direction has no gradient to tell of its width.
                of_gradients = np.where(np.isfinite(of_gradients), of_gradients, of_draws)
                height = coordinates.log_determinant() - out[:, -1].mean()
                # A short chain understates the log of each spread by about one over its ESS.
                noise = _NOISE_SDS * out[:, -1].std() / math.sqrt(sizes.min()) + np.sum(1.0 / sizes)
                least = height + np.minimum(of_draws, of_gradients).sum() - noise
                most = height + np.maximum(of_draws, of_gradients).sum() + noise
            self._weights[visit] = _Weight(
                float(out[:, -1].mean()), float(np.fmax(least, -np.inf)), float(most)
            )
        return self._weights[visit]

    def _disagreement(self) -> str:
        groups = self._groups if len(self._groups) > 1 else [[visit] for visit in self._groups[0]]
        places = []
        for group in groups[:_MODES_SHOWN]:
            other = groups[1 if group is groups[0] else 0]
            numbers = ", ".join(str(visit.chain.index) for visit in group)
            places.append(f"chain{'s' * (len(group) > 1)} {numbers} {self._place(group[0], other[0])}")
        return (
            f"The chains sit in {len(groups)} separate places, which may be modes, and do not cross between "
            f"them: {'; '.join(places)}. The draws weigh each by its number of chains, and not by its "
            "mass, so do not trust them. If the modes are relabellings, order the labels with "
            "pdmp.ordered. To sample them all, use the sampler pdmp.Tempered. To study one mode, put every "
            "chain in it with starts=."
        )

    def _place(self, visit: _Visit, other: _Visit) -> str:
        """Where a visit was, with the parameter that tells it best from another visit named first."""
        model = self._oracle.model
        telling = model.layout.owner(int(np.argmax(visit.separations(other)))).name
        potential = f" (potential {self._weigh(visit).potential:.6g})" if model.has_potential else ""
        return f"near {model.describe(visit.centre, most=3, first=telling)}{potential}"
