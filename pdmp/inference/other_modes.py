"""Modes that the search finds and no chain has visited: a chain moves to one, or the user is told."""

import math
from collections.abc import Sequence

import numpy as np

from pdmp._utils.arrays import Floats
from pdmp.diagnostics import NEGLIGIBLE_MASS
from pdmp.inference.chain import Chain
from pdmp.inference.modes import Restart
from pdmp.warmup.mode_search import Mode, find_modes, gradients_of, has_barrier, potentials_between

_SEARCH_KEY = 2**32  # for its random numbers, which no chain's index can equal
_DRAWS_READ = 200  # of each chain, for the one that is nearest to a mode
_MOST_VALUES = 2**17


class OtherModes:
    """The search depends on the first chain's warm-up alone, so a resumed run finds the same modes."""

    def __init__(self) -> None:
        self._searched: object = None
        self._modes: list[Mode] = []

    def search(self, chains: Sequence[Chain]) -> list[Mode]:
        """Search, unless that has been done. Chains that the user has placed are left where they are."""
        first = chains[0]
        job = first.job
        model = job.oracle.model
        has_learned = first.run and job.setup.sampler.coordinates() != "fixed" and job.setup.bulk is None
        if not (has_learned and model.has_potential) or job.starts is not None or first.warmup.is_cut_short:
            return []
        traits = first.warmup.sampler.build().traits
        has_more = traits.atoms or traits.confines or model.discrete
        if has_more or not math.isfinite(first.warmup.schedule.mean_potential):
            return []  # the potential is then not the whole of the target
        if self._searched != len(first.notices):
            self._searched = len(first.notices)
            rng = np.random.default_rng(np.random.SeedSequence(job.seed, spawn_key=(_SEARCH_KEY,)))
            spent = first.warmup.stats.gradient_evaluations
            self._modes = find_modes(model, gradients_of(job.oracle), first.lesson(), spent, rng)
        return self._modes

    def restarts(self, chains: Sequence[Chain]) -> list[Restart]:
        """Send the first chain to a mode that dwarfs its own. If that holds, the others will follow it."""
        for mode, _ in self._unvisited(chains):
            if mode.log_ratio > -math.log(NEGLIGIBLE_MASS) and not chains[0].job.oracle.model.has_boundary:
                notice = (
                    f"The chains began in a mode of negligible mass. A search found a better one near "
                    f"{chains[0].job.oracle.model.describe(mode.point, most=3)}, and chain 0 was restarted "
                    "there. Check whether the prior is in conflict with the data."
                )
                return [Restart(chains[0], mode.point, notice)]
        return []

    def doubts(self, chains: Sequence[Chain]) -> list[str]:
        """A warning about the heaviest mode that no chain has visited."""
        for mode, is_walled_off in self._unvisited(chains):
            place = chains[0].job.oracle.model.describe(mode.point)
            share = 1 / (1 + math.exp(-mode.log_ratio))
            opening = (
                f"A wall separates the draws from a part of the target on its other side, near {place}."
                if is_walled_off
                else f"The target has another mode near {place}, with perhaps {share:.0%} of the mass."
            )
            return [
                f"{opening} No chain has been there, so the draws leave it out. If it is a mere relabelling, "
                "order the labels with pdmp.ordered. To sample it too, use sampler=pdmp.Tempered(). To study "
                "it, put chains there with starts=."
            ]
        return []

    def _unvisited(self, chains: Sequence[Chain]) -> list[tuple[Mode, bool]]:
        """Each mode with a barrier between it and every chain's nearest draw, and whether that is a wall."""
        found = []
        for mode in self.search(chains):
            gradients = gradients_of(chains[0].job.oracle)
            walls = []
            for chain in filter(Chain.count, chains):
                potentials = potentials_between(gradients, _nearest_draw(chain, mode.point), mode.point)
                if not has_barrier(potentials):
                    break
                walls.append(np.isinf(potentials).any())
            else:
                found += [(mode, all(walls))] * bool(walls)
        return found


def _nearest_draw(chain: Chain, point: Floats) -> Floats:
    draws = chain.draws(min(chain.count(), max(_DRAWS_READ, _MOST_VALUES // len(point))))
    offsets = chain.preconditioner.linear_part().from_target(draws - point)
    return draws[np.argmin((offsets**2).sum(axis=1))]
