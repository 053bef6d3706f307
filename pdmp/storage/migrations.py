"""Bring a record of an earlier format version up to date, one version at a time.

A checkpoint stores the fields of `Chain`, `Warmup`, `RunState`, `Process`, `Ray` and the parts' memories by
name, and refuses one that is unknown or missing. So a change to any of them needs a step here.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np

from pdmp._utils.describe import Plain, Record


def upgrade(kind: str, record: Record, version: int) -> Record:
    """Return a record of the format `version` in the current format."""
    for step in _STEPS[version - 1 :]:
        record = step(kind, record)
    return record


def _renamed(record: Record, names: Mapping[str, str]) -> Record:
    return {names.get(name, name): value for name, value in record.items()}


_SCHEDULE_2 = {
    "total": "total_sweeps",
    "potential": "mean_potential",
    "calm": "stationary_windows",
    "far": "far_from_bulk",
    "walls": "wall_hits",
}
_RUN_STATE_2 = {"anchor": "drift_origin", "next_look": "next_escape_check"}
_PROCESS_2 = {
    "memory": "bound_memory",
    "thinned": "thinned_event",
    "timed": "timed_event",
    "alarm": "time_to_clock",
    "caution": "max_window",
    "planned": "has_window",
}


def _to_version_2(kind: str, record: Record) -> Record:
    """Events have kinds, a chain's warm-up is apart from its run, and their fields have plainer names."""
    if kind == "skeleton":
        return _skeleton_to_version_2(record)
    if kind == "result":
        skeletons = [_skeleton_to_version_2(skeleton) for skeleton in record["skeletons"]]
        added: Record = {"adaptation": [], "labels": {}, "continuation": None}
        return _with_stats_2(record) | {"skeletons": skeletons} | added
    if kind == "checkpoint":
        chains = [_chain_to_version_2(chain) for chain in record["chains"]]
        if record["identity"]["sampler"].get("<class>") == "DefaultSampler":
            chains = [_keeping_its_explorer_2(chain) for chain in chains]
        return record | {"identity": record["identity"] | {"starts": None}, "chains": chains}
    return record


def _with_stats_2(record: Record) -> Record:
    return record | {name: record[name] | {"events_by_kind": []} for name in ("stats", "warmup_stats")}


def _with_links_2(preconditioner: Record) -> Record:
    return preconditioner | {"links": np.zeros((0, 2), np.int64), "weights": np.zeros(0)}


def _skeleton_to_version_2(record: Record) -> Record:
    origin = record["origin"] | {"extra": np.zeros(0)}
    record = record | {"preconditioner": record["preconditioner"] and _with_links_2(record["preconditioner"])}
    return _with_stats_2(record) | {"origin": origin, "kinds": None, "trace": None, "continuation": None}


def _process_to_version_2(process: Record) -> Record:
    process = _with_new_fields_2(_renamed(process, _PROCESS_2))
    process["log"]["kinds"] = np.full(len(process["log"]["times"]), -1, np.int32)
    counts = {"kinds": np.zeros(64, np.int64), "counts": np.zeros(64, np.int64)}
    return process | {"recorder": {}, "kind_counts": counts}


def _with_new_fields_2(tree: Plain) -> Plain:
    """Complete each event and envelope, those in a user's memory too. They are known by their fields."""
    if not isinstance(tree, dict):
        return tree
    tree = {name: _with_new_fields_2(item) for name, item in tree.items()}
    if tree.keys() == {"kind", "coordinate", "gradient", "scratch"}:
        return tree | {"clock": tree["coordinate"], "needs_gradient": False}
    if tree.keys() >= {"intercept", "slope", "floor", "horizon", "last", "level"}:
        return tree | {"event_time": math.inf}
    return tree


def _chain_to_version_2(chain: Record) -> Record:
    if chain["stage"] == "new":
        return chain | {"warmup": None, "notices": [], "run": None}
    chain = dict(chain)
    state = _renamed(chain.pop("progress"), _RUN_STATE_2)
    state["memories"] = ["list", []]
    state["process"] = _process_to_version_2(state["process"])
    run = {"preconditioner": _with_links_2(chain.pop("preconditioner")), "state": state}
    is_sampling = chain["stage"] == "sampling"
    warmup = {
        "start": None,
        "schedule": _renamed(chain.pop("schedule"), _SCHEDULE_2),
        "tuned": chain.pop("tuned"),
        "tuning": None,
        "stats": chain.pop("earlier_stats") | {"events_by_kind": []},
        "run": None if is_sampling else run,
    }
    return chain | {"warmup": warmup, "notices": [], "run": run if is_sampling else None}


def _keeping_its_explorer_2(chain: Record) -> Record:
    """A chain of the default that was exploring holds an event chain's state, so it goes on with that."""
    if chain["stage"] != "exploring":
        return chain
    return chain | {"warmup": chain["warmup"] | {"tuned": {"hamiltonian": False}}}


def _to_version_3(kind: str, record: Record) -> Record:
    """Coordinates may have a funnel, a chain may learn from another, and a result has more to report."""
    record = _with_new_fields_3(record)
    if kind == "result":
        record |= {"inclusion_errors": None, "inclusion_priors": None, "tempering": None}
    run = record.get("continuation") if kind == "result" else record if kind == "checkpoint" else None
    if run and run["identity"]["sampler"].get("<class>") == "DefaultSampler":
        for chain in run["chains"] or ():
            # With walls the default explored by an event chain in any dimension, and holds that one's state.
            if (
                chain["stage"] == "exploring"
                and "crossing" in chain["warmup"]["run"]["state"]["process"]["ray"]["memory"]
            ):
                chain["warmup"]["tuned"] |= {"hamiltonian": False}
    return record


_NO_FUNNEL_3 = {
    "hubs": np.zeros(0, np.int64),
    **dict.fromkeys(("rates", "caps", "floor", "centre", "offset", "bend"), np.zeros(0)),
    **dict.fromkeys(("mixing", "gains", "lean"), np.zeros((0, 0))),
}


def _with_new_fields_3(tree: Plain) -> Plain:
    """Complete each preconditioner, warm-up, schedule and integrator. They are known by their fields."""
    if isinstance(tree, list):
        return [*map(_with_new_fields_3, tree)]
    if not isinstance(tree, dict):
        return tree
    # These hold the user's own names, and none of those objects.
    tree = {name: item if name in _OF_THE_USER else _with_new_fields_3(item) for name, item in tree.items()}
    if tree.keys() == {"shift", "scale", "dense", "basis", "stretch", "links", "weights"}:
        return tree | {"funnel": _NO_FUNNEL_3}
    if tree.keys() == {"start", "schedule", "tuned", "tuning", "stats", "run"}:
        return tree | {
            "lesson": None,
            "schedule": tree["schedule"] | {"potential_spread": 0.0, "has_followed": False},
        }
    if tree.keys() >= {"positions", "velocities", "gradients", "potentials", "step", "work"}:
        return tree | {"obstructions": 0, "flown": 0.0}
    return tree


_OF_THE_USER = ("draws", "inclusion_probabilities", "labels", "settings", "identity")
_STEPS: tuple[Callable[[str, Record], Record], ...] = (_to_version_2, _to_version_3)
FORMAT_VERSION = len(_STEPS) + 1
