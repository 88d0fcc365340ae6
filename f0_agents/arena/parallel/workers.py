"""Processes on this machine or on a Dask cluster, behind one `concurrent.futures.Executor`.

Either way a call runs in a `WorkerProcess`, supervised by a thread: one of ours, or one of a Dask
worker's. So a call sees the same kind of process everywhere, and cannot take a Dask worker down
with it.
"""

import concurrent.futures
import contextlib
import importlib.metadata
import logging
import pickle
import threading
import time
import uuid
import warnings
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any

import cloudpickle

from f0_agents.arena.parallel.worker_process import WorkerDiedError, WorkerProcess, pack_call
from f0_gym.toolkit import check_count, import_extra, usable_cores

_ATTEMPTS = 5  # of a call whose process keeps dying
_CONNECT_TIMEOUT = 10.0  # s
_ABANDONED_AFTER = 600.0  # s without a call, after which another run's process makes way

# By run and thread: its process, and since when that has been idle. On a Dask worker this outlasts
# the calls.
_processes: dict[tuple[str, int], tuple[WorkerProcess, float | None]] = {}
_processes_lock = threading.Lock()


class Workers(Executor):
    """Calls may run twice, if a worker dies, and on another machine: pass data in and return data,
    never paths.
    """

    def __init__(self) -> None:
        self._run = uuid.uuid4().hex

    @property
    def count(self) -> int:
        """How many calls can run at once; at least 1."""
        raise NotImplementedError

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future:
        return self.supervise(_call_until_done, pack_call(fn, *args, **kwargs))

    def supervise(self, supervisor: Callable[..., Any], /, *args: Any) -> Future:
        """Run `supervisor(process, *args)` beside a worker's process, for calls that may hang or
        kill it.
        """
        raise NotImplementedError

    def __exit__(self, error_type: Any, *_: Any) -> None:
        self.shutdown(wait=error_type is None, cancel_futures=error_type is not None)


def open_workers(*, workers: int | None = None, scheduler: str | None = None) -> Workers:
    """`workers` local processes (by default one for each core), or the Dask cluster at the address
    `scheduler`.

    Use it in a `with` block. Leaving that by an exception, or `shutdown(wait=False)`, abandons the
    calls under way.
    """
    if scheduler is None:
        return _LocalWorkers(
            usable_cores() if workers is None else check_count("workers", workers, 1, 4096)
        )
    if workers is not None:
        raise ValueError("give workers or scheduler, not both: a cluster brings its own workers")
    return _ClusterWorkers(scheduler)


class _LocalWorkers(Workers):
    def __init__(self, count: int) -> None:
        super().__init__()
        self._count = count
        self._processes: list[WorkerProcess] = []
        self._own = threading.local()
        self._closed = False
        self._threads = ThreadPoolExecutor(count, "f0-worker")

    @property
    def count(self) -> int:
        return self._count

    def supervise(self, supervisor: Callable[..., Any], /, *args: Any) -> Future:
        return self._threads.submit(self._supervise_in_thread, supervisor, *args)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        try:
            self._threads.shutdown(wait, cancel_futures=cancel_futures or not wait)
        finally:
            self._closed = True
            for process in self._processes:
                process.close()

    def _supervise_in_thread(self, supervisor: Callable[..., Any], *args: Any) -> Any:
        if not hasattr(self._own, "process"):
            self._own.process = WorkerProcess()
            self._processes.append(self._own.process)
        if self._closed:
            raise concurrent.futures.CancelledError
        return supervisor(self._own.process, *args)


class _ClusterWorkers(Workers):
    def __init__(self, address: str) -> None:
        super().__init__()
        self._distributed = import_extra("distributed", "cluster")
        self._address = address
        self._pending: dict[Future, Any] = {}
        self._closed = False
        # Its troubles are raised, once.
        logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
        try:
            self._client = self._distributed.Client(
                address, timeout=_CONNECT_TIMEOUT, set_as_default=False
            )
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise ConnectionError(
                f"no Dask scheduler answers at {address!r} ({error}); "
                "start one with `dask scheduler`, and give the "
                "address that it prints, such as tcp://127.0.0.1:8786"
            ) from error
        if not self._client.nthreads():
            warnings.warn(
                f"waiting for workers; start some with `dask worker {address}`", stacklevel=3
            )

    @property
    def count(self) -> int:
        try:
            return max(sum(self._client.nthreads().values()), 1)
        except Exception as error:  # a closed client fails in several ways
            raise self._lost() from error

    def supervise(self, supervisor: Callable[..., Any], /, *args: Any) -> Future:
        if self._closed:
            raise RuntimeError("cannot schedule new futures after shutdown")
        future: Future = Future()
        # as bytes, or Dask would look for tasks inside
        self._send(future, cloudpickle.dumps((supervisor, args)))
        future.add_done_callback(self._forget)
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        if self._closed:
            return
        try:
            if wait and not cancel_futures:
                concurrent.futures.wait(list(self._pending))
        finally:
            self._closed = True
            for future in list(self._pending):
                future.cancel()
            if self._client.status == "running":
                # The cluster may be gone, and the processes with it.
                with contextlib.suppress(Exception):
                    self._client.run(
                        _close_processes,
                        self._run,
                        on_error="ignore",
                        callback_timeout=_CONNECT_TIMEOUT,
                    )
            self._client.close()

    def _send(self, future: Future, packed: bytes) -> None:
        if self._client.status != "running":
            raise self._lost()
        task = self._client.submit(
            _supervise_on_cluster, self._run, _release(), packed, key=f"f0-{uuid.uuid4().hex}"
        )
        self._pending[future] = task
        self._client.loop.add_callback(self._settle, future, task, packed)

    async def _settle(self, future: Future, task: Any, packed: bytes) -> None:
        # It was cancelled meanwhile.
        with contextlib.suppress(concurrent.futures.InvalidStateError):
            try:
                try:
                    future.set_result(pickle.loads(await task))
                # Dask blames the task, but that ran in a process of its own.
                except self._distributed.KilledWorker:
                    self._send(future, packed)
            except (concurrent.futures.CancelledError, self._distributed.comm.CommClosedError):
                future.set_exception(self._lost())
            except Exception as error:
                future.set_exception(error)

    def _forget(self, future: Future) -> None:
        self._pending.pop(future).release()
        if future.cancelled():
            future.set_running_or_notify_cancel()

    def _lost(self) -> ConnectionError:
        return ConnectionError(
            f"lost the Dask scheduler at {self._address}; start it again, then run this again"
        )


def _call_until_done(process: WorkerProcess, packed: bytes) -> Any:
    for _ in range(_ATTEMPTS):
        try:
            return process.call(packed)
        except WorkerDiedError as error:
            last = error
    raise ChildProcessError(
        f"a worker died {_ATTEMPTS} times in the same task, last with {last}; "
        "if memory is short, use fewer workers"
    )


def _supervise_on_cluster(run: str, release: str, packed: bytes) -> bytes:
    if release != _release():
        raise ValueError(
            f"a worker has formulazero {_release()}, but this is {release}; "
            "install the same on both"
        )
    supervisor, args = pickle.loads(packed)
    key = run, threading.get_ident()
    with _processes_lock:
        process, _ = _processes.pop(key, (WorkerProcess(), None))
        for other, (_, idle_since) in list(_processes.items()):
            if idle_since is not None and time.monotonic() - idle_since > _ABANDONED_AFTER:
                _processes.pop(other)[0].close()
        _processes[key] = process, None
    try:
        return cloudpickle.dumps(supervisor(process, *args))
    finally:
        with _processes_lock:
            if key in _processes:
                _processes[key] = process, time.monotonic()


def _close_processes(run: str) -> None:
    with _processes_lock:
        for key in [key for key in _processes if key[0] == run]:
            _processes.pop(key)[0].close()


def _release() -> str:
    return importlib.metadata.version("formulazero")
