"""What runs on an executor's workers: one slice of one chain at a time, on a job that the worker keeps."""

import contextlib
import os
import pickle
import sys
import threading
import time
import traceback
from typing import Any

import attrs
import cloudpickle

from pdmp.errors import InputError, SamplingError
from pdmp.inference.chain import Chain, Job
from pdmp.inference.crew import local_step
from pdmp.inference.parcel import Parcel, UnreachableError
from pdmp.inference.threads import single_threaded
from pdmp.stop import Stop
from pdmp.targets.oracle import Oracle

_MOST_JOBS = 8
_IDLE_SECONDS = 120.0  # after which a job is dropped, since word of a run's end may not reach every worker

#: The jobs of the runs that this very process is hosting. Its own threads need no parcel.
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
class Order:
    """A request to advance the chain `index` of the job `token` from `record`, for about `seconds`."""

    token: str
    index: int
    record: dict[str, Any]
    stop: Stop
    sweeps: float | None
    seconds: float


@attrs.frozen(eq=False)
class Failure:
    """An error that keeps its cause and its traceback on the way home, even if it cannot be pickled."""

    error: BaseException

    def __reduce__(self) -> Any:
        trace = "".join(traceback.format_exception(self.error))
        return _rebuild, (_dumps(self.error), _dumps(self.error.__cause__), repr(self.error), trace)


@attrs.frozen(eq=False, kw_only=True)
class Answer:
    """What came of an order.

    Attributes
    ----------
    worker
        The worker's address under Dask, and otherwise its process id.
    lacks
        "job" if the worker needs the parcel, and "files" if it cannot open those that the parcel names.
    record, arrived, seconds
        The chain after the slice, whether it has reached the stop, and how long the slice took.
    notices
        Why the worker fell back to the python engine, if it did.
    """

    worker: str = attrs.field(factory=lambda: _address())
    lacks: str | None = None
    record: dict[str, Any] | None = None
    arrived: bool = False
    seconds: float = 0.0
    notices: tuple[str, ...] = ()
    failure: Failure | None = None


def contents(job: Job) -> Any:
    """What a worker needs to make `job` again. Machine code stays behind, as its processor may differ."""
    oracle = job.oracle
    rest = {name: value for name, value in attrs.asdict(job, recurse=False).items() if name != "oracle"}
    return oracle.model, oracle.requested, dict(oracle.shared), rest


def carry_out(order: Order, parcel: Parcel | None) -> Answer:
    """Advance a chain. The worker keeps no chain, so an order may be repeated anywhere."""
    with single_threaded():
        try:
            job = hosted.get(order.token) or _job(order.token, parcel)
        except UnreachableError:
            return Answer(lacks="files")
        except InputError as error:
            return Answer(failure=Failure(error))
        return Answer(lacks="job") if job is None else _advance(job, order)


def release(token: str) -> None:
    """Drop a job, and with it its data."""
    with _lock:
        if token in _received:
            _received.pop(token)[1].cancel()


def _advance(job: Job, order: Order) -> Answer:
    chain, is_hosted = Chain(job, order.index), order.token in hosted

    def cancelled() -> bool:
        return is_hosted and order.token not in hosted

    try:
        chain.restore(order.record)
    except Exception as error:
        return Answer(failure=Failure(error))
    start, arrived, failure = time.monotonic(), False, None
    try:
        arrived = local_step(chain, order.stop, order.sweeps, cancelled, order.seconds)
    except KeyboardInterrupt:
        if not cancelled():
            raise
        return Answer()
    except Exception as error:
        failure = Failure(error)
    seconds, notices = time.monotonic() - start, tuple(job.oracle.notices)
    return Answer(
        record=chain.to_record(), arrived=arrived, seconds=seconds, notices=notices, failure=failure
    )


def _job(token: str, parcel: Parcel | None) -> Job | None:
    with _lock:
        if token in _received:
            job = _received[token][0]
        elif parcel is None:
            return None
        else:
            job = _unpack(parcel)
        release(token)
        timer = threading.Timer(_IDLE_SECONDS, release, (token,))
        timer.daemon = True
        timer.start()
        _received[token] = job, timer
        if len(_received) > _MOST_JOBS:
            release(next(iter(_received)))
        return job


def _unpack(parcel: Parcel) -> Job:
    try:
        model, engine, shared, rest = parcel.unpack()
    except UnreachableError:
        raise
    except Exception as error:
        raise InputError(
            f"A worker could not load the model or the sampler: {error!r}. It needs the same packages as "
            "this process, and every module that they import. Install those, or send a module of your own "
            "with cloudpickle.register_pickle_by_value(module)."
        ) from error
    oracle = Oracle(model, engine, quiet=True)
    oracle.shared.update(shared)
    return Job(oracle=oracle, **rest)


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
