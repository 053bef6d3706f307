"""What the chains of `Tempered` say of the evidence and of the modes."""

from collections.abc import Sequence

import numpy as np

from pdmp._utils.arrays import Floats
from pdmp._utils.describe import Record
from pdmp.diagnostics import mcse_mean
from pdmp.engine.driver import Notice, violation_notices
from pdmp.errors import ConvergenceWarning, DataWarning
from pdmp.inference.chain import Chain
from pdmp.stats import Stats
from pdmp.tempering.exchange import FITTED, WIDE, Replicas
from pdmp.tempering.ladder import Ladder

_ELSEWHERE = 8.0  # sds beyond the typical distance from every fitted mode
_FEWEST_ROUND_TRIPS = 100  # each brings about one independent choice of a mode
_FEWEST_WIDE_TRIPS = 4
_MOST_FAILURES = 0.01  # as a share of the inner sampler's runs


def _replicas(chains: Sequence[Chain]) -> list[Replicas]:
    memories = (memory for chain in chains if chain.run for memory in chain.run.state.memories)
    return [memory for memory in memories if isinstance(memory, Replicas) and memory.counts.sweeps]


def tempering_record(chains: Sequence[Chain], points: Floats) -> Record | None:
    """The `tempering` of a result, from unconstrained draws shaped (chain, draw, d)."""
    if not (points.size and (replicas := _replicas(chains))):
        return None
    first = chains[0]
    ladder, coordinates = Ladder(**first.warmup.tuned["ladder"]), first.preconditioner
    log_ratio, error = _bridged(replicas)
    fitted = ladder.fitted()
    distances = fitted.squared_distances(coordinates.from_target(points.reshape(-1, points.shape[2])))
    is_near = np.sqrt(distances.min(axis=1)) < np.sqrt(points.shape[2]) + _ELSEWHERE
    nearest = np.where(is_near, np.argmax(fitted.log_heights - distances / 2, axis=1), len(ladder.means))
    places = [*map(first.job.oracle.model.describe, coordinates.to_target(ladder.means)), "elsewhere"]
    seen = np.unique(nearest)
    is_in = 1.0 * (nearest.reshape(*points.shape[:2], 1) == seen)
    arrivals = np.sum([own.counts.arrivals for own in replicas], axis=0)
    return {
        "log_evidence": log_ratio + ladder.log_mass + coordinates.log_determinant(),
        "log_evidence_error": error,
        "reference": ladder.reference,
        "levels": len(ladder.betas),
        "round_trips": int(arrivals[WIDE] + arrivals[FITTED]),
        "round_trips_from_reference": int(arrivals[WIDE]),
        "places": [places[k] for k in seen],
        "masses": is_in.mean(axis=(0, 1)),
        "mass_errors": mcse_mean(is_in),
    }


def _bridged(replicas: Sequence[Replicas]) -> tuple[float, float]:
    """The log of the ratio of the masses at the fitted leg's ends, and its error by batches."""
    sums = np.concatenate(
        [own.counts.bridges[: -(-own.counts.sweeps // own.counts.batch_length)] for own in replicas]
    )
    with np.errstate(all="ignore"):
        totals = sums.sum(axis=0)
        influences = ((sums / totals) @ [1.0, -1.0]).sum(axis=1)
        return float((np.log(totals) @ [1.0, -1.0]).sum()), float(
            np.sqrt(influences @ influences * np.divide(len(sums), len(sums) - 1))
        )


def tempering_notices(chains: Sequence[Chain], record: Record) -> list[Notice]:
    replicas = _replicas(chains)
    doubts = []
    if record["round_trips"] < _FEWEST_ROUND_TRIPS:
        doubts.append(
            f"Only {record['round_trips']} round trips came up the ladder, too few to trust the "
            "masses of the modes or the evidence. Run for longer."
        )
    elif record["round_trips_from_reference"] < _FEWEST_WIDE_TRIPS:
        doubts.append(
            f"Only {record['round_trips_from_reference']} round trips came from the reference, so a mode "
            "that set-up missed may be left out. Run for longer, or give Tempered a narrower reference=."
        )
    runs = sum(own.counts.sweeps * (record["levels"] - 2) for own in replicas)
    if (failures := sum(own.counts.failures for own in replicas)) > _MOST_FAILURES * runs:
        doubts.append(
            f"The inner sampler broke off in {failures:,} of {runs:,} runs, where the target is too steep "
            "or not finite, so the draws may be biased. Leave it out, or give Tempered a narrower reference=."
        )
    found: list[Notice] = [(text, ConvergenceWarning) for text in doubts]
    if doubt := chains[0].warmup.tuned["ladder"]["doubt"]:
        found.append((f"The log evidence may not be compared between models, since {doubt}.", DataWarning))
    processes = [own.nested.process for own in replicas]
    inner = (
        Stats(events=p.events, bound_violations=p.bound_violations, missed_events=p.missed_events)
        for p in processes
    )
    return found + violation_notices(sum(inner, Stats()))
