"""What runs on an executor's workers: one slice of one chain at a time, on a job that the worker keeps."""

import contextlib
import os
import pickle
import sys
import threading
import traceback

import attrs
import cloudpickle

from pdmp._utils.describe import Record
from pdmp.errors import InputError, SamplingError
from pdmp.inference.chain import Chain
from pdmp.inference.job import Job
from pdmp.inference.parallel.serialization import Payload, UnreachableError
from pdmp.inference.parallel.thread_limits import single_threaded
from pdmp.inference.parallel.thread_pool import advance_here
from pdmp.stop import Stop

_MOST_JOBS = 8  # as many as `compare` hands out at a time
_IDLE_SECONDS = 120.0  # after which a job is dropped, since word of a run's end may not reach every worker

#: The jobs of the runs that this very process is hosting. Its own threads need no payload.
hosted: dict[str, Job] = {}
_received: dict[str, tuple[Job, threading.Timer]] = {}
_lock = threading.RLock()


def _forget_parent() -> None:
    global _lock
    _lock = threading.RLock()
    hosted.clear()
    _received.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_parent)


@attrs.frozen(eq=False)
class Task:
    """A request to advance the chain `index` of the job `token` from `record`, for about `seconds`."""

    token: str
    index: int
    record: Record
    stop: Stop
    sweeps: float | None
    seconds: float


@attrs.frozen(eq=False)
class Failure:
    """An error that keeps its cause and its traceback on the way home, even if it cannot be pickled."""

    error: BaseException

    def __reduce__(self) -> tuple[object, ...]:
        trace = "".join(traceback.format_exception(self.error))
        return _rebuild, (_dumps(self.error), _dumps(self.error.__cause__), repr(self.error), trace)


@attrs.frozen(eq=False, kw_only=True)
class TaskResult:
    """What came of a task.

    Attributes
    ----------
    worker
        The worker's address under Dask, and otherwise its process id.
    missing
        "job" if the worker needs the payload, and "files" if it cannot open those that the payload names.
    record, arrived
        The chain after the slice, and whether it has reached the stop.
    cpu_seconds
        The CPU time that the slice spent on sampling.
    notices
        Why the worker fell back to the python engine, if it did.
    """

    worker: str = attrs.field(factory=lambda: _address())
    missing: str | None = None
    record: Record | None = None
    arrived: bool = False
    cpu_seconds: float = 0.0
    notices: tuple[str, ...] = ()
    failure: Failure | None = None


def run_task(task: Task, payload: Payload | None) -> TaskResult:
    """Advance a chain. The worker keeps no chain, so a task may be repeated anywhere."""
    with single_threaded():
        try:
            job = hosted.get(task.token) or _job(task.token, payload)
        except UnreachableError:
            return TaskResult(missing="files")
        except InputError as error:
            return TaskResult(failure=Failure(error))
        return TaskResult(missing="job") if job is None else _advance(job, task)


def release(token: str) -> None:
    """Drop a job, and with it its data."""
    with _lock:
        if token in _received:
            _received.pop(token)[1].cancel()


def _advance(job: Job, task: Task) -> TaskResult:
    chain = Chain(job, task.index)
    is_hosted = task.token in hosted

    def cancelled() -> bool:
        return is_hosted and task.token not in hosted

    try:
        chain.restore(task.record)
    except Exception as error:
        return TaskResult(failure=Failure(error))
    arrived = False
    failure = None
    try:
        arrived = advance_here(chain, task.stop, task.sweeps, cancelled, task.seconds)
    except KeyboardInterrupt:
        if not cancelled():
            raise
        return TaskResult()
    except Exception as error:
        failure = Failure(error)
    return TaskResult(
        record=chain.to_record(),
        arrived=arrived,
        cpu_seconds=chain.cpu_seconds,
        notices=job.oracle.compiler.notices,
        failure=failure,
    )


def _job(token: str, payload: Payload | None) -> Job | None:
    with _lock:
        if token in _received:
            job = _received[token][0]
        elif payload is None:
            return None
        else:
            job = _unpack(payload)
        release(token)
        timer = threading.Timer(_IDLE_SECONDS, release, (token,))
        timer.daemon = True
        timer.start()
        _received[token] = job, timer
        if len(_received) > _MOST_JOBS:
            release(next(iter(_received)))
        return job


def _unpack(payload: Payload) -> Job:
    try:
        return payload.unpack()
    except UnreachableError:
        raise
    except Exception as error:
        raise InputError(
            f"A worker could not load the model or the sampler: {error!r}. It needs the same packages as "
            "this process, and every module that they import. Install those, or send a module of your own "
            "with cloudpickle.register_pickle_by_value(module)."
        ) from error


def _address() -> str:
    if "distributed" in sys.modules:
        with contextlib.suppress(ValueError):  # not one of its workers
            return str(sys.modules["distributed"].get_worker().address)
    return str(os.getpid())


def _dumps(error: BaseException | None) -> bytes:
    try:
        return cloudpickle.dumps(error)
    except Exception:  # an error may hold anything
        return b""


def _loads(payload: bytes) -> BaseException | None:
    try:
        return pickle.loads(payload)
    except Exception:  # an error whose constructor takes other arguments than it keeps does not load
        return None


def _rebuild(pickled: bytes, cause: bytes, text: str, trace: str) -> Failure:
    error = _loads(pickled) or SamplingError(f"A chain failed with {text}.")
    error.__cause__ = _loads(cause)
    error.add_note(f"On the worker:\n{trace}")
    return Failure(error)
