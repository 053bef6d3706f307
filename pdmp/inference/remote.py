"""Advance chains on an executor, in slices whose whole state comes home, so a lost worker costs one slice."""

import contextlib
import sys
import threading
import time
import uuid
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any

import numpy as np

from pdmp.engine.run import Pause
from pdmp.errors import InputError, PDMPError, SamplingError
from pdmp.inference import worker
from pdmp.inference.chain import NEW, Chain, Job
from pdmp.inference.parcel import Parcel, pack
from pdmp.inference.request import Request
from pdmp.inference.worker import Answer, Order
from pdmp.stop import Stop

_SLICE_SECONDS = 0.5
_PATIENCE = 30  # a slice lasts this many times as long as copying its chain, which is done several times
_SMALL = 2**18  # bytes; a parcel of this size goes with every order, which saves asking for it
_LARGE_RECORD = 2**22  # Dask wants more than this scattered, and not put in a task
_MOST_LOSSES = 5  # in a row
_starting = threading.Lock()


def start_workers(executor: Executor) -> None:
    """Make a process pool fork now, before any run on it has threads that might hold a lock."""
    with _starting:
        try:
            executor.submit(worker.release, "")
        except Exception as error:
            raise InputError(f"The executor takes no work: {error!r}. Pass a new one.") from error


class RemoteStep:
    """A `Step` that runs on an executor. Each chain calls it from a thread of its own."""

    def __init__(self, executor: Executor, request: Request, job: Job) -> None:
        self._executor, self._request, self._job = executor, request, job
        self._client = _dask_client(executor)
        self._token = uuid.uuid4().hex
        self._lock = threading.RLock()
        self._files = contextlib.ExitStack()
        self._name_files = True
        self._parcel: Any = None  # a `Parcel`, or Dask's future of one
        self._workers: set[str] = set()
        worker.hosted[self._token] = job

    def __call__(self, chain: Chain, stop: Stop, sweeps: float | None, cancelled: Pause) -> bool:
        if chain.stage == NEW:
            # Starting here does the parts' shared set-up before it travels, and fills the cache of code.
            return chain.advance(stop, sweeps, lambda: True, cancelled)
        start, record = time.thread_time(), chain.to_record()
        seconds = max(_SLICE_SECONDS, _PATIENCE * (time.thread_time() - start))
        answer = self._deliver(Order(self._token, chain.index, record, stop, sweeps, seconds), cancelled)
        if answer is None:
            return False
        oracle = self._job.oracle
        with self._lock:
            if answer.notices and not oracle.notices:
                oracle.engine = "python"
                oracle.notices.extend(answer.notices)
        if answer.record is not None:
            chain.restore(answer.record)
        if answer.failure is not None:
            raise answer.failure.error
        return answer.arrived

    def close(self) -> None:
        """Let the workers drop the job, without waiting for them."""
        worker.hosted.pop(self._token, None)
        if self._parcel is not None:
            with contextlib.suppress(Exception):  # a broken executor holds nothing
                for address in list(self._workers):
                    self._submit(worker.release, self._token, near=address)
        self._parcel = None
        self._files.close()

    def _deliver(self, order: Order, cancelled: Pause) -> Answer | None:
        """Get an order carried out, sending the job to a worker that lacks it. None if cancelled."""
        parcel, near, losses = self._parcel, None, 0
        if not (isinstance(parcel, Parcel) and parcel.size <= _SMALL):
            parcel = None
        while not cancelled():
            try:
                future = self._submit(worker.carry_out, self._wrapped(order), parcel, near=near)
                if (answer := _awaited(future, cancelled)) is None:
                    return None
                self._workers.add(answer.worker)
                if answer.lacks is None:
                    return answer
                if answer.lacks == "files":
                    self._discard(parcel, name_files=False)
                parcel, near = self._packed(), answer.worker
            except PDMPError:
                raise
            except Exception as error:
                # Dask repeats the tasks of a dead worker, but cancels those whose data died with it.
                losses += 1
                if self._client is None or type(error).__name__ == "KilledWorker" or losses > _MOST_LOSSES:
                    raise SamplingError(
                        f"The executor failed with {error!r}. If a worker died, it may have run out of "
                        'memory, or the script may lack `if __name__ == "__main__":`. What was sampled is '
                        "this error's `result`; with checkpoint=, the same call on a new executor resumes."
                    ) from error
                self._discard(parcel, self._name_files)
                parcel = near = None
        return None

    def _submit(self, function: Callable[..., Any], *args: Any, near: str | None) -> Future[Any]:
        options: dict[str, Any] = {}
        if self._client is not None:
            options["pure"] = False
            if near is not None:
                options |= {"workers": [near], "allow_other_workers": True}
        return self._executor.submit(function, *args, **options)

    def _wrapped(self, order: Order) -> Any:
        is_large = self._client is not None and _size(order.record) > _LARGE_RECORD
        return self._client.scatter([order], hash=False)[0] if is_large else order

    def _packed(self) -> Any:
        with self._lock:
            if self._parcel is None:
                parcel = self._pack()
                if parcel.size > _SMALL and self._client is not None:
                    parcel = self._client.scatter([parcel], hash=False)[0]
                elif parcel.size > _SMALL and self._name_files:
                    with contextlib.suppress(OSError):  # on a full disk, the bytes go with the order
                        parcel = parcel.spill(self._files)
                self._parcel = parcel
            return self._parcel

    def _pack(self) -> Parcel:
        try:
            return pack(worker.contents(self._job), self._request.target.args if self._name_files else None)
        except Exception as error:
            raise InputError(
                f"The model or the sampler cannot be sent to another process: {error!r}. Open files, locks "
                "and connections do not travel. Make them inside the function, or leave out executor=."
            ) from error

    def _discard(self, parcel: Any, name_files: bool) -> None:
        """Have a parcel that failed packed again, unless another chain has seen to that."""
        with self._lock:
            if parcel is self._parcel:
                self._parcel, self._name_files = None, name_files


def _dask_client(executor: Executor) -> Any:
    module = sys.modules.get("distributed.cfexecutor")
    return (
        getattr(executor, "_client", None) if module and isinstance(executor, module.ClientExecutor) else None
    )


def _awaited(future: Future[Answer], cancelled: Pause) -> Answer | None:
    done = threading.Event()
    future.add_done_callback(lambda _: done.set())
    while not done.wait(0.1):
        if cancelled():
            # The order is left to run out: cancelling races with a pool that Ctrl-C is breaking.
            return None
    return future.result()


def _size(record: Any) -> int:
    if isinstance(record, dict | list):
        return sum(map(_size, record.values() if isinstance(record, dict) else record))
    return record.nbytes if isinstance(record, np.ndarray) else 0
