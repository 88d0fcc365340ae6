"""Compile on the other cores too, in processes that only fill the cache.

They start when a kernel is missing from the cache, read their jobs from a file that grows, and end
when they are idle or their parent has ended. Nothing depends on them but the time taken.
"""

import atexit
import contextlib
import os
import pickle
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import IO, Any

from f0_gym.jit.claims import fcntl
from f0_gym.support.cores import usable_cores
from f0_gym.support.storage import cache_folder

_MOST_WORKERS = 4  # more would find nothing to do
_IDLE_TIME = 5.0  # s after which a worker ends
_POLL_PERIOD = 0.01  # s
_SIZE_BYTES = 8  # before each job in the file

Job = Callable[[], object]

_jobs: IO[bytes] | None = None
_workers: list[subprocess.Popen[bytes]] = []
_rehearsals: list[Job] = []
_is_worker = False


def share(job: Job) -> None:
    """Have every worker run `job`, which compiles, after the rehearsals that are waiting."""
    with contextlib.suppress(Exception):
        if _is_worker or _start_workers():
            while _rehearsals:
                _post(_rehearsals.pop(0), for_one=True)
            _post(job, for_one=False)


@contextlib.contextmanager
def rehearsing(jobs: Sequence[Job]) -> Iterator[None]:
    """If anything must be compiled in this context, have a worker run each of `jobs` meanwhile.

    They should call the kernels that this process will need next, and have no other effect.
    """
    _rehearsals[:] = jobs
    try:
        yield
    finally:
        _rehearsals.clear()


def _worker_count() -> int:
    given = os.environ.get("F0_COMPILE_WORKERS", "")
    return int(given) if given.isdecimal() else min(usable_cores() - 1, _MOST_WORKERS)


def _start_workers() -> bool:
    """Whether any is running. All processes that use the cache share one allowance of them."""
    global _jobs
    _workers[:] = [worker for worker in _workers if worker.poll() is None]
    if _workers or not fcntl or not _worker_count() or getattr(sys, "frozen", False):
        return bool(_workers)
    if _jobs:
        _jobs.close()
    _jobs = tempfile.TemporaryFile("a+b", buffering=0)  # noqa: SIM115 (it outlives the call)
    folder = cache_folder() / "kernels"
    folder.mkdir(parents=True, exist_ok=True)
    for number in range(_worker_count()):
        with open(folder / f"worker-{number}.lock", "ab") as place, contextlib.suppress(OSError):
            fcntl.flock(place, fcntl.LOCK_EX | fcntl.LOCK_NB)  # the worker inherits it
            _workers.append(_start_worker(_jobs, place))
    return bool(_workers)


def _start_worker(jobs: IO[bytes], place: IO[bytes]) -> subprocess.Popen[bytes]:
    path = [str(entry) for entry in sys.path]
    script = f"import sys; sys.path = {path}; import {__name__} as it; it.serve({os.getpid()})"
    return subprocess.Popen(
        [sys.executable, "-c", script],
        stdin=jobs,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        pass_fds=[place.fileno()],
    )


@atexit.register
def _stop_workers() -> None:
    for worker in _workers:
        worker.kill()
        worker.wait()
    if _jobs:
        _jobs.close()


def _post(job: Job, for_one: bool) -> None:
    assert _jobs
    body = pickle.dumps((for_one, pickle.dumps(job)))
    _jobs.write(len(body).to_bytes(_SIZE_BYTES, "little") + body)


def serve(parent: int) -> None:
    """A worker's whole life. Its standard input is the file of jobs."""
    global _jobs, _is_worker
    _jobs = open(sys.stdin.fileno(), "a+b", buffering=0)  # noqa: SIM115 (it outlives the call)
    _is_worker = True
    threading.Thread(target=_end_with, args=[parent], daemon=True).start()
    for offset, (for_one, job) in _read_jobs(_jobs.fileno()):
        with contextlib.suppress(Exception):
            if for_one:
                fcntl.lockf(_jobs, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, offset)
            pickle.loads(job)()
    os._exit(0)


def _read_jobs(file: int) -> Iterator[tuple[int, Any]]:
    offset = 0
    deadline = time.monotonic() + _IDLE_TIME
    while time.monotonic() < deadline:
        size = int.from_bytes(os.pread(file, _SIZE_BYTES, offset), "little")
        if size and len(body := os.pread(file, size, offset + _SIZE_BYTES)) == size:
            yield offset, pickle.loads(body)
            offset += _SIZE_BYTES + size
            deadline = time.monotonic() + _IDLE_TIME
        else:
            time.sleep(_POLL_PERIOD)


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(10 * _POLL_PERIOD)
    os._exit(0)
