"""Go on with a path exactly where `PDMPSimulator.run` left it."""

import contextlib

import attrs
import numpy as np

from pdmp._utils.arrays import Floats
from pdmp._utils.describe import Record
from pdmp.density.oracle import Oracle
from pdmp.engine.parts import Parts
from pdmp.engine.recording import EventLog
from pdmp.engine.run import Run
from pdmp.errors import InputError
from pdmp.stats import Stats
from pdmp.storage.identity import describe_settings, setting_differences
from pdmp.storage.snapshot import capture, restore

_OFFSET = 0.01
_TOLERANCE = 1e-7  # on the potential and its gradient, which another engine rounds differently


def signature(parts: Parts, oracle: Oracle, point: Floats | None = None) -> Record:
    """What a simulator and its target are known again by: the settings, and the gradient at one point."""
    model = oracle.model
    if point is None:  # off the start, where a symmetry may hide a change
        point = model.start + _OFFSET * np.sin(1.0 + np.arange(model.dimension))
    out = np.full(model.dimension + 1, np.nan)
    if len(point) == model.dimension:
        with contextlib.suppress(Exception), np.errstate(all="ignore"):  # the point is of our choosing
            oracle.exact().evaluate(point, out)
        oracle.setup.charge(Stats(gradient_evaluations=1, row_gradients=model.rows))
    return {"settings": describe_settings({"the simulator": parts}), "point": point, "values": out}


def continuation_of(run: Run, known_by: Record, events_shown: int) -> Record:
    """The state of a run, without the events that its skeleton holds."""
    log = run.process.log
    tail = attrs.evolve(run.process, log=log.part(events_shown, log.events, spare=1))
    return {"signature": known_by, "state": capture(attrs.evolve(run.state, process=tail))}


def resume(run: Run, continuation: Record, shown: EventLog) -> None:
    """Bring a new run to the saved state. Refuse one of another simulator or another target."""
    saved = continuation["signature"]
    given = signature(run.parts, run.oracle, saved["point"])
    found = setting_differences(saved["settings"], given["settings"])
    if len(saved["point"]) != run.oracle.model.dimension:
        found.append(f"it has {len(saved['point'])} coordinates, and the target {run.oracle.model.dimension}")
    elif not _agree(saved["values"], given["values"]):
        found.append("the model or its data differ, as the potential or its gradient has other values")
    if found:
        raise InputError(f"The path given as resume= belongs to another run: {'; '.join(found)}.")
    restore(run.state, continuation["state"])
    run.process.log.prepend(shown)


def _agree(saved: Floats, given: Floats) -> bool:
    size = np.abs(np.nan_to_num(saved[:-1], posinf=0.0, neginf=0.0)).max()
    return np.allclose(given, saved, rtol=_TOLERANCE, atol=_TOLERANCE * size, equal_nan=True)
