"""What the library's own objects may hold after a restore. Compiled code indexes them without checks.

By default a saved array must have the dtype and shape of the fresh one, a saved number its kind, and a whole
number may not be negative. So a new field needs a line here only if it grows, is fixed, or is an index. A
field that is annotated as `object` holds a part's memory, which may change as it likes. Classes go by name,
since they are defined in the layers above this one.
"""

import inspect
import numbers
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from pdmp._utils.describe import Plain, Record
from pdmp._utils.reflection import is_frozen, is_library_module
from pdmp.errors import StorageError
from pdmp.state import FLIP, STICK, UNSTICK
from pdmp.storage.record_checks import check_changes
from pdmp.storage.schema import require, require_range

_WORD_LIMIT = 2**63  # compiled code keeps whole numbers in an int64
_KINDS_WITH_A_COORDINATE = (FLIP, STICK, UNSTICK)

#: Arrays whose first axis grows during a run. Those of one group have one length, which is zero only if the
#: fresh ones are empty too.
_GROWING = {
    "EventLog": (("times", "kinds", "counts"), ("coordinates", "positions", "velocities")),
    "DrawGrid": (("draws",),),
}
#: Numbers that follow from the model and the parts, so that they must equal the fresh ones.
_FIXED = {
    "Ray": ("size", "has_potential"),
    "EventLog": ("dimension",),
    "Curvature": ("flow", "clocks"),
    "GPDMemory": ("population",),
    "Heated": ("top",),
    "PathProposal": ("most_events",),
}
#: Whole numbers that may be negative.
_SIGNED = {
    "Event": ("kind", "coordinate", "clock"),
    "PieceEvent": ("kind", "coordinate", "clock"),
    "Envelope": ("lines",),
    "Curvature": ("flow",),
}


def check_saved(fresh: object, fields: Collection[str], saved: Record) -> None:
    """Refuse saved values that do not fit a fresh object, of whose attributes only `fields` hold state."""
    cls = type(fresh)
    annotations = inspect.get_annotations(cls)
    groups = _GROWING.get(cls.__name__, ())
    for name, item in saved.items():
        where = f"{cls.__name__}.{name}"
        current = getattr(fresh, name, None)
        if annotations.get(name) in (object, "object"):
            is_ours = name in fields and is_library_module(type(current).__module__)
            require(isinstance(item, dict) or not is_ours, where, "a record")
        elif item is None:
            # Whether a frozen object's array is writable, and so saved, may differ on a worker.
            require(name not in fields or is_frozen(cls), where, "saved")
        elif isinstance(current, np.ndarray):
            _check_array(current, item, any(name in group for group in groups), where)
        elif name not in fields:
            require(False, where, "left out, since each run makes it afresh")
        elif isinstance(current, numbers.Real | np.bool_):
            _check_number(cls.__name__, name, current, item, annotations.get(name) in (float, "float"))
        elif isinstance(current, np.random.Generator):
            require(isinstance(item, list) and item[:1] == ["generator"], where, "a random generator")
        elif is_library_module(type(current).__module__):
            require(isinstance(item, dict), where, "a record")
    for group in groups:
        lengths = {len(saved[name]) for name in group}
        require(len(lengths) == 1, f"{cls.__name__}.{group[0]}", f"as long as each of {group[1:]}")


def _check_array(fresh: np.ndarray, saved: Plain, grows: bool, where: str) -> None:
    require(isinstance(saved, np.ndarray) and saved.dtype == fresh.dtype, where, f"an array of {fresh.dtype}")
    shape = fresh.shape
    if grows and len(fresh) and saved.ndim and len(saved):
        shape = (len(saved), *shape[1:])
    require(saved.shape == shape, where, f"of shape {shape}, and not {saved.shape}")


def _check_number(owner: str, name: str, fresh: object, saved: Plain, is_float: bool) -> None:
    where = f"{owner}.{name}"
    is_word = isinstance(saved, int) and abs(saved) < _WORD_LIMIT
    if is_float or isinstance(fresh, float):
        require(is_word or isinstance(saved, float), where, "a number")
    elif isinstance(fresh, bool | np.bool_):
        require(isinstance(saved, bool), where, "True or False")
    else:
        require(is_word, where, "a whole number of 64 bits")
        require(saved >= 0 or name in _SIGNED.get(owner, ()), where, "at least 0")
    if name in _FIXED.get(owner, ()):
        require(saved == fresh, where, f"{fresh}, and not {saved}")


def check_dimension(saved: int, expected: int) -> None:
    """Refuse a run that agrees with itself, but not with the model."""
    if saved != expected:
        raise StorageError(
            f"The saved run has {saved} coordinates, but the model has {expected}. Restore the checkpoint "
            "from a copy, or start afresh with another path."
        )


def check_restored(value: object) -> None:
    """Refuse an object whose counts and indexes point outside its arrays."""
    if rule := _RULES.get(type(value).__name__):
        rule(value)


def _event_log(log: Any) -> None:
    require_range(log.events, len(log.times) + 1, "EventLog.events")
    require_range(log.changes, len(log.coordinates) + 1, "EventLog.changes")
    times = log.times[: log.events]
    check_changes(times, log.counts[: log.events], log.coordinates[: log.changes], log.dimension, "EventLog")


def _draw_grid(grid: Any) -> None:
    rows = len(grid.draws)
    require_range(grid.count, rows + 1, "DrawGrid.count")
    require(min(rows, 1) <= grid.capacity <= rows, "DrawGrid.capacity", f"from {min(rows, 1)} to {rows}")
    require(grid.spacing > 0, "DrawGrid.spacing", "positive")


def _envelope(envelope: Any) -> None:
    require(-1 <= envelope.lines <= len(envelope.intercept), "Envelope.lines", "within its arrays")


def _process(process: Any) -> None:
    d = len(process.ray.state.position)
    require_range(process.thinned_event.coordinate, d, "Process.thinned_event.coordinate")
    timed = process.timed_event
    # A user's clock may keep any number there, for events of its own.
    if timed.kind in _KINDS_WITH_A_COORDINATE or _is_all_ours(process.ray.switching):
        require(-d <= timed.coordinate < d, "Process.timed_event.coordinate", f"one of {d} coordinates")


def _local_process(process: Any) -> None:
    require(process.jump_event.coordinate == 0, "LocalProcess.jump_event.coordinate", "0")
    require(0 <= process.work < 1, "LocalProcess.work", "from 0 to 1")


def _piece_process(process: Any) -> None:
    require(0 <= process.work < 1, "PieceProcess.work", "from 0 to 1")
    if _is_all_ours(process.ray.switching):
        require(not process.timed_details.any(), "PieceProcess.timed_details", "0")


def _path_proposal(path: Any) -> None:
    require(path.first <= path.origin <= path.last < len(path.times), "PathProposal.last", "within its rows")
    require_range(path.clocks + 1, len(path._walk.left) + 1, "PathProposal.clocks")


def _queue(queue: Any) -> None:
    require_range(queue.winners, len(queue.winners) // 2, "Queue.winners")


def _is_all_ours(rate: object) -> bool:
    inner = getattr(rate, "inner", None)
    return is_library_module(type(rate).__module__) and (inner is None or _is_all_ours(inner))


def _run_state(state: Any) -> None:
    require(state.next_escape_check > 0, "RunState.next_escape_check", "positive")


def _batch_gradient(estimate: Any) -> None:
    rows = estimate._argument[2 * len(estimate.rest) :]
    require_range(rows, estimate.design.rows, "BatchGradient._argument")


def _shear(shear: Any) -> None:
    require_range(shear.followers, len(shear.reference), "Shear.followers")
    require_range(shear.count, len(shear.followers) + 1, "Shear.count")


_RULES: dict[str, Callable[[Any], None]] = {
    "EventLog": _event_log,
    "DrawGrid": _draw_grid,
    "Envelope": _envelope,
    "Process": _process,
    "LocalProcess": _local_process,
    "PathProposal": _path_proposal,
    "PieceProcess": _piece_process,
    "Queue": _queue,
    "Shear": _shear,
    "RunState": _run_state,
    "BatchGradient": _batch_gradient,
}
