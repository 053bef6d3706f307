"""What stored skeletons, results and checkpoints must look like. A new field needs a line in its table."""

import math

import attrs
import numpy as np

from pdmp._utils.describe import Plain, Record
from pdmp.stats import Stats
from pdmp.storage.schema import (
    Array,
    Axes,
    Each,
    OrNone,
    Schema,
    amount,
    check,
    count,
    number,
    require,
    require_range,
)

_TIME_ROUNDING = 1e-9  # compiled code may round the time of a draw otherwise than Python does
_VECTOR = Array("float64", ("dimension",))
_STATE: Schema = {"position": _VECTOR, "velocity": _VECTOR}
_STATS: Schema = {
    **{field.name: count if field.type is int else number for field in attrs.fields(Stats)},
    "events_by_kind": Each(list, Each(list, int)),
}
_TABLE: Schema = {"labels": Each(list, str), "columns": Each(dict, np.ndarray)}
_PRECONDITIONER: Schema = {
    "shift": _VECTOR,
    "scale": _VECTOR,
    "dense": Array("float64", ("dense rows", "dense rows")),
    "basis": Array("float64", ("directions", "basis columns")),
    "stretch": Array("float64", ("directions",)),
    "links": Array("integers", ("links", "ends")),
    "weights": Array("float64", ("links",)),
    "funnel": {
        "hubs": Array("integers", ("hubs",)),
        **dict.fromkeys(("rates", "caps"), Array("float64", ("hubs",))),
        "mixing": Array("float64", ("hubs", "hubs")),
        **dict.fromkeys(("floor", "centre", "offset", "bend"), Array("float64", ("funnel axes",))),
        **dict.fromkeys(("gains", "lean"), Array("float64", ("hubs", "funnel axes"))),
    },
}


def _preconditioner(record: Plain, where: str, outer: Axes) -> None:
    axes = {"dimension": outer["dimension"]} if "dimension" in outer else {}
    check(record, _PRECONDITIONER, where, axes)
    d = outer["dimension"] = axes["dimension"]
    require(len(record["dense"]) in (0, d), f"{where}/dense", f"empty, or {d} by {d}")
    require(not len(record["basis"]) or axes["basis columns"] == d, f"{where}/basis", f"rows of length {d}")
    links = record["links"]
    require(
        axes["ends"] == 2 and np.all((links >= 0) & (links < d)), f"{where}/links", "pairs of coordinates"
    )
    for name in ("shift", "scale", "dense", "basis", "stretch", "weights"):
        require(np.isfinite(record[name]).all(), f"{where}/{name}", "finite")
    for name in ("scale", "stretch"):
        require(record[name].all(), f"{where}/{name}", "free of zeros")
    hubs = record["funnel"]["hubs"]
    require(axes["funnel axes"] == (d if len(hubs) else 0), f"{where}/funnel", f"empty, or for {d} axes")
    require(len(np.unique(hubs)) == len(hubs), f"{where}/funnel/hubs", "distinct")
    require_range(hubs, d, f"{where}/funnel/hubs")


_TRACE: Schema = {
    **dict.fromkeys(("times", "envelopes", "rates"), Array("float64", ("windows", "points"))),
    **{
        f"proposal_{name}": Array("float64", ("proposals",))
        for name in ("times", "rates", "bounds", "levels")
    },
    "ends": Array("float64", ("windows",)),
    "accepted": np.ndarray,
}
_CONTINUATION: Schema = {
    "signature": {"settings": dict, "point": _VECTOR, "values": np.ndarray},
    "state": dict,
}
_SKELETON: Schema = {
    "origin": {"position": _VECTOR, "velocity": _VECTOR, "extra": Array("float64", ("extra",))},
    "kinds": OrNone(Array("integers", ("times",))),
    "trace": OrNone(_TRACE),
    "continuation": OrNone(_CONTINUATION),
    "times": Array("float64", ("times",)),
    "counts": Array("integers", ("times",)),
    "coordinates": Array("integers", ("changes",)),
    "new_positions": Array("float64", ("changes",)),
    "new_velocities": Array("float64", ("changes",)),
    "preconditioner": OrNone(_preconditioner),
    "labels": Each(list, str),
    "dynamics": {"class": str},
    "stats": _STATS,
    "warmup_stats": _STATS,
    "tuning": OrNone(_TABLE),
    "engine": str,
    "seed": OrNone(int),
    "settings": dict,
    "versions": Each(dict, str),
    "complete": bool,
}


def check_skeleton(record: Record, where: str = "") -> None:
    """Refuse a skeleton that could not be replayed within its arrays."""
    axes: Axes = {}
    check(record, _SKELETON, where, axes)
    d = axes["dimension"]
    times = record["times"]
    require(d > 0, f"{where}/origin", "of at least one coordinate")
    require(len(times) and times[0] == 0, f"{where}/times", "counted from 0")
    require(len(record["labels"]) in (0, d), f"{where}/labels", f"empty, or of length {d}")
    check_changes(times, record["counts"], record["coordinates"], d + axes["extra"], where)
    require(record["counts"][0] == 0, f"{where}/counts", "0 at the start")


def check_changes(
    times: np.ndarray, counts: np.ndarray, coordinates: np.ndarray, dimension: int, where: str
) -> None:
    """Refuse events that are out of order, or whose counts do not lead through valid coordinates."""
    is_ordered = np.isfinite(times).all() and (times >= 0).all() and (times[1:] >= times[:-1]).all()
    require(is_ordered, f"{where}/times", "finite and in order")
    require_range(counts, dimension + 1, f"{where}/counts")
    require(counts.sum() == len(coordinates), f"{where}/counts", f"{len(coordinates)} in all")
    require_range(coordinates, dimension, f"{where}/coordinates")


def _label(value: Plain, where: str, axes: Axes) -> None:
    require(isinstance(value, int | str), where, "a string or a whole number")


def _axis(record: Plain, where: str, axes: Axes) -> None:
    check(record, {"name": OrNone(str), "labels": OrNone(Each(list, _label))}, where, axes)
    require(record.keys() == {"name", "labels"}, where, "a record of a name and labels")


_IDENTITY: dict[str, Schema] = {
    "parameters": Each(list, str),
    "x0": Array("float64", ("elements",)),
    "values": Array("float64", ("points", "gradient")),
    "noise": Array("float64", ("points", "gradient")),
    "data": Each(dict, OrNone(str)),
    "reachable": Each(dict, str),
}


def _result_continuation(record: Plain, where: str, axes: Axes) -> None:
    """`to_arviz` reads the identity. The chains are checked if they are resumed, as a checkpoint's are."""
    check(record, {"identity": _IDENTITY, "sweeps": OrNone(amount), "chains": OrNone(list)}, where, {})
    require(record.keys() == {"identity", "sweeps", "chains"}, where, "a record of a run")
    require(record["identity"].keys() >= _IDENTITY.keys(), f"{where}/identity", "a record of a model")


_INCLUSIONS = ("inclusion_probabilities", "inclusion_errors", "inclusion_priors")
_RESULT: Schema = {
    "continuation": OrNone(_result_continuation),
    "labels": Each(dict, Each(list, _axis)),
    "draws": Each(dict, Array("numbers", ("chains", "draws"), more_axes=True)),
    **dict.fromkeys(_INCLUSIONS, OrNone(dict)),
    "tempering": OrNone(dict),
    "skeletons": Each(list, lambda record, where, _: check_skeleton(record, where)),
    "stats": _STATS,
    "warmup_stats": _STATS,
    "warnings": Each(list, str),
    "adaptation": Each(list, dict),
    "engine": str,
    "sampler": str,
    "seed": OrNone(int),
    "settings": dict,
    "versions": Each(dict, str),
    "complete": bool,
}


def check_result(record: Record) -> None:
    """Refuse a result whose arrays do not belong together."""
    check(record, _RESULT, "", {})
    for field, name, stored in ((f, *item) for f in _INCLUSIONS for item in (record[f] or {}).items()):
        where = f"{field}/{name}"
        shares = np.asarray(stored)  # that of a scalar parameter is a plain number
        check(shares, Array("numbers", (), more_axes=True), where, {})
        shape = record["draws"][name].shape[2:] if name in record["draws"] else shares.shape
        require(shares.shape == shape, where, f"of shape {shape}")
        require(not ((shares < 0) | (shares > 1)).any(), where, "between 0 and 1")


def _generator(state: Plain, where: str, axes: Axes) -> None:
    try:
        np.random.default_rng(0).bit_generator.state = state
    except (KeyError, OverflowError, TypeError, ValueError):
        require(False, where, "the state of a random generator")


_PROCESS: Schema = {
    "time": amount,
    "events": count,
    "ray": {"state": _STATE},
    "recorder": dict,
    "log": {"times": np.ndarray, "events": count},
    "grid": {"capacity": count, "count": count, "spacing": number},
}


def _process(record: Plain, where: str, axes: Axes) -> None:
    """The recorders must agree with the process, or rows that were never written would pass for draws."""
    check(record, _PROCESS, where, axes)
    log = record["log"]
    if log["times"].size:
        require(log["events"] == record["events"], f"{where}/log/events", "the number of events")
    grid = record["grid"]
    if grid["capacity"] and "spacing" in grid:
        require(0 < grid["spacing"] < math.inf, f"{where}/grid/spacing", "positive and finite")
        due = record["recorder"].get("draws", record["time"]) / grid["spacing"]  # see `StepRecorder`
        margin = _TIME_ROUNDING * grid["count"] + _TIME_ROUNDING
        is_current = -margin <= due - grid["count"] <= 1 + margin
        require(is_current, f"{where}/grid/count", "the number of draws up to the time of the process")


# The rest of a run's state is compared with a fresh run as it is restored: see `state_checks`.
_RUN: Schema = {"state": {"process": _process, "seconds": amount}, "preconditioner": _preconditioner}
_SCHEDULE: Schema = {
    "sweeps": amount,
    "total_sweeps": amount,
    "mean_potential": number,
    "potential_spread": number,
    "stationary_windows": count,
    "far_from_bulk": bool,
    "wall_hits": count,
    "done": bool,
    "has_followed": bool,
}
_WARMUP: Schema = {
    "start": OrNone(_VECTOR),
    "schedule": _SCHEDULE,
    "tuned": dict,
    "tuning": OrNone(_TABLE),
    "lesson": OrNone({"coordinates": _preconditioner, "tuned": dict, "schedule": _SCHEDULE}),
    "stats": _STATS,
    "run": OrNone(_RUN),
}
_CHAIN: Schema = {
    "stage": str,
    "rng": _generator,
    "warmup": OrNone(_WARMUP),
    "notices": Each(list, str),
    "run": OrNone(_RUN),
}
_WARMUP_STAGES = ("exploring", "calibrating", "settling")


def _chain(record: Plain, where: str, axes: Axes) -> None:
    check(record, _CHAIN, where, axes)
    stage = record["stage"]
    if record["run"] is not None:
        require(stage == "sampling", f"{where}/stage", "'sampling', since the chain has draws")
    elif record["warmup"] is not None and (stage != "new" or record["warmup"]["run"]):
        require(stage in _WARMUP_STAGES, f"{where}/stage", f"one of {_WARMUP_STAGES}")
        require(record["warmup"]["run"] is not None, f"{where}/warmup/run", "a record")
    else:
        require(stage == "new", f"{where}/stage", "'new', since the chain has no state")


_SAVED_RUN: Schema = {"identity": {"seed": count}, "sweeps": OrNone(amount), "chains": Each(list, _chain)}


def check_saved_run(record: Record) -> None:
    """Refuse a checkpoint or a continuation that contradicts itself, before any run is built from it."""
    check(record, _SAVED_RUN, "", {})
