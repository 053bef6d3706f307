"""Advance chains on an executor, in slices whose whole state comes home, so a lost worker costs one slice."""

import contextlib
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from typing import Any, TypeVar

import numpy as np

from pdmp.engine.run import Pause
from pdmp.errors import InputError, PDMPError, SamplingError
from pdmp.inference.chain import Chain
from pdmp.inference.job import Job
from pdmp.inference.parallel import worker
from pdmp.inference.parallel.serialization import Payload, pack
from pdmp.inference.parallel.worker import Task, TaskResult
from pdmp.stop import Stop
from pdmp.warmup.stages import NEW

T = TypeVar("T")

_SLICE_SECONDS = 0.5  # about what a checkpoint or Ctrl-C has to wait
_PATIENCE = 30  # a slice lasts this many times as long as copying its chain, which is done several times
_SMALL = 2**18  # bytes; a payload of this size goes with every task, which saves asking for it
_LARGE_RECORD = 2**22  # Dask wants more than this scattered, and not put in a task
_MOST_LOSSES = 5  # in a row
_starting = threading.Lock()


def require_executor(executor: object) -> None:
    """Refuse anything but None or an executor."""
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise InputError(f"executor= takes a concurrent.futures.Executor; got {executor!r}.")


class Workers:
    """The workers of an executor, for one run. Each chain calls `advance` from a thread of its own.

    Parameters
    ----------
    data
        The user's arrays. Those that are mapped from files travel by name.
    """

    def __init__(self, executor: Executor, data: Sequence[object]) -> None:
        self._executor = executor
        self._data = data
        self._client = _dask_client(executor)
        # What `client.get_executor(workers=...)` was given, which no preference of ours may override.
        self._allowed = getattr(executor, "_kwargs", {}).get("workers") if self._client else None
        self._token = uuid.uuid4().hex
        self._lock = threading.RLock()
        self._files = contextlib.ExitStack()
        self._name_files = True
        self._payload: object = None  # a `Payload`, or Dask's future of one
        self._addresses: set[str] = set()
        # A process pool must fork now, before any run on it has threads that might hold a lock.
        with _starting:
            try:
                executor.submit(worker.release, "")
            except Exception as error:
                raise InputError(
                    f"The executor takes no work: {error!r}. It may have been shut down, or have lost a "
                    "worker. Pass a new one."
                ) from error

    @contextlib.contextmanager
    def serving(self, job: Job) -> Iterator[None]:
        """Offer the job to the workers, and afterwards let them drop it, without waiting for them."""
        self._job = job
        worker.hosted[self._token] = job
        try:
            yield
        finally:
            worker.hosted.pop(self._token, None)
            if self._payload is not None:
                with contextlib.suppress(Exception):  # a broken executor holds nothing
                    for address in list(self._addresses):
                        self._submit(worker.release, self._token, near=address)
            self._payload = None
            self._files.close()

    def advance(self, chain: Chain, stop: Stop, sweeps: float | None, cancelled: Pause) -> bool:
        """Advance a chain by one slice, and say whether it has got there."""
        if chain.stage == NEW:
            # Starting here does the parts' shared set-up before it travels, and fills the cache of code.
            return chain.advance(stop, sweeps, lambda: True, cancelled)
        start = time.thread_time()
        record = chain.to_record()
        seconds = max(_SLICE_SECONDS, _PATIENCE * (time.thread_time() - start))
        result = self._deliver(Task(self._token, chain.index, record, stop, sweeps, seconds), cancelled)
        if result is None:
            return False
        for notice in result.notices:
            self._job.oracle.compiler.fall_back(notice)
        if result.record is not None:
            chain.restore(result.record)
            chain.cpu_seconds += result.cpu_seconds
        if result.failure is not None:
            raise result.failure.error
        return result.arrived

    def _deliver(self, task: Task, cancelled: Pause) -> TaskResult | None:
        """Get a task carried out, sending the job to a worker that lacks it. None if cancelled."""
        payload = self._payload
        near = None
        losses = 0
        if not (isinstance(payload, Payload) and payload.size <= _SMALL):
            payload = None
        while not cancelled():
            try:
                future = self._submit(worker.run_task, self._wrapped(task), payload, near=near)
                if (result := _awaited(future, cancelled)) is None:
                    return None
                self._addresses.add(result.worker)
                if result.missing is None:
                    return result
                if result.missing == "files":
                    self._discard(payload, name_files=False)
                payload = self._packed()
                near = result.worker
            except PDMPError:
                raise
            except Exception as error:
                # Dask repeats the tasks of a dead worker, but cancels those whose data died with it.
                losses += 1
                if self._client is None or type(error).__name__ == "KilledWorker" or losses > _MOST_LOSSES:
                    raise SamplingError(
                        f"The executor failed with {error!r}. If a worker died, it may have run out of "
                        'memory, or the script may lack `if __name__ == "__main__":`. The draws so far are '
                        "in this error's `result` attribute. To go on, repeat the call on a new executor, "
                        "with that as resume= or with the same checkpoint=."
                    ) from error
                self._discard(payload, self._name_files)
                payload = near = None
        return None

    def _submit(self, function: Callable[..., T], *args: object, near: str | None) -> Future[T]:
        options: dict[str, object] = {}
        if self._client is not None:
            options["pure"] = False
            if near is not None and not self._allowed:
                options |= {"workers": [near], "allow_other_workers": True}
        return self._executor.submit(function, *args, **options)

    def _scatter(self, value: object) -> Any:
        return self._client.scatter([value], hash=False, workers=self._allowed)[0]

    def _wrapped(self, task: Task) -> object:
        is_large = self._client is not None and _size(task.record) > _LARGE_RECORD
        return self._scatter(task) if is_large else task

    def _packed(self) -> object:
        with self._lock:
            if self._payload is None:
                payload = self._pack()
                if payload.size > _SMALL and self._client is not None:
                    payload = self._scatter(payload)
                elif payload.size > _SMALL and self._name_files:
                    with contextlib.suppress(OSError):  # on a full disk, the bytes go with the task
                        payload = payload.spill(self._files)
                self._payload = payload
            return self._payload

    def _pack(self) -> Payload:
        try:
            return pack(self._job, self._data if self._name_files else None)
        except Exception as error:
            raise InputError(
                f"The model or the sampler cannot be sent to another process: {error!r}. Open files, locks "
                "and connections cannot be copied to a worker. Create them inside the function, or leave "
                "out executor=."
            ) from error

    def _discard(self, payload: object, name_files: bool) -> None:
        """Have a payload that failed packed again, unless another chain has seen to that."""
        with self._lock:
            if payload is self._payload:
                self._payload = None
                self._name_files = name_files


def _dask_client(executor: Executor) -> Any:
    module = sys.modules.get("distributed.cfexecutor")
    return (
        getattr(executor, "_client", None) if module and isinstance(executor, module.ClientExecutor) else None
    )


def _awaited(future: Future[TaskResult], cancelled: Pause) -> TaskResult | None:
    done = threading.Event()
    future.add_done_callback(lambda _: done.set())
    while not done.wait(0.1):
        if cancelled():
            # The task is left to run out: cancelling races with a pool that Ctrl-C is breaking.
            return None
    return future.result()


def _size(record: object) -> int:
    if isinstance(record, dict | list):
        return sum(map(_size, record.values() if isinstance(record, dict) else record))
    return record.nbytes if isinstance(record, np.ndarray) else 0
