"""A Python process that runs calls for its parent, and ends when the parent does.

Unlike multiprocessing it never imports the user's main script, so scripts and notebooks need no
`__main__` guard, and it can be started from a daemon such as a Dask worker. This file is also the
program that the process runs.
"""

import contextlib
import ctypes
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import IO, Any

import cloudpickle

WATCH_PERIOD = 0.1  # s
_THREAD_LIMITS = ("OMP", "OPENBLAS", "MKL", "NUMBA", "NUMEXPR")
_PR_SET_PDEATHSIG = 1


class WorkerDiedError(ChildProcessError):
    """The process ended in the middle of a call."""

    def __init__(self, status: int) -> None:
        super().__init__(status)
        self.status = status

    def __str__(self) -> str:
        return f"exit status {self.status}" if self.status >= 0 else f"signal {-self.status}"

    @property
    def may_be_from_outside(self) -> bool:
        """Whether this is how a user or a system short of memory ends a process."""
        return -self.status in (signal.SIGTERM, getattr(signal, "SIGKILL", None))


def pack_call(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> bytes:
    """A call, as `WorkerProcess.call` takes it."""
    return cloudpickle.dumps((function, args, kwargs))


class WorkerProcess:
    """One process with one BLAS thread.

    It starts at the first call, and again at the first call after it ended.
    """

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._replies: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._lock = threading.Lock()
        self._closed = False

    def call(self, packed: bytes, watch: Callable[[], None] | None = None) -> Any:
        """Return or raise what the call does.

        `watch` runs every `WATCH_PERIOD`, and ends the process by raising.
        """
        process = self._running()
        try:
            assert process.stdin
            with contextlib.suppress(OSError, ValueError):  # a dead process is noticed below
                _send(process.stdin, packed)
            reply = self._await_reply(process, watch)
        except BaseException:
            self.stop()
            raise
        succeeded, value = pickle.loads(reply)
        if succeeded:
            return value
        raise value

    def stop(self) -> None:
        """End the process, and any that it started."""
        with self._lock:
            process = self._process
            self._process = None
        if process is not None:
            if hasattr(os, "killpg"):
                with contextlib.suppress(OSError):
                    os.killpg(process.pid, signal.SIGKILL)
            process.kill()
            process.wait()
            assert process.stdin
            with contextlib.suppress(OSError):
                process.stdin.close()

    def close(self) -> None:
        """Stop for good, from any thread. A call under way raises CancelledError."""
        self._closed = True
        self.stop()

    def _running(self) -> subprocess.Popen[bytes]:
        if (process := self._process) is not None and process.poll() is not None:
            self.stop()
        with self._lock:
            if self._closed:
                raise CancelledError
            if self._process is None:
                self._process = subprocess.Popen(
                    [sys.executable, "-u", __file__, *map(str, sys.path)],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env={
                        **os.environ,
                        **{f"{library}_NUM_THREADS": "1" for library in _THREAD_LIMITS},
                    },
                    start_new_session=True,  # Ctrl-C is for the parent to handle
                )
                self._replies = queue.SimpleQueue()
                threading.Thread(
                    target=_relay, args=(self._process.stdout, self._replies), daemon=True
                ).start()
            return self._process

    def _await_reply(
        self, process: subprocess.Popen[bytes], watch: Callable[[], None] | None
    ) -> bytes:
        while True:
            with contextlib.suppress(queue.Empty):
                if (reply := self._replies.get(timeout=WATCH_PERIOD)) is not None:
                    return reply
            if (status := process.poll()) is not None:
                raise CancelledError if self._closed else WorkerDiedError(status)
            if watch:
                watch()


def _send(pipe: IO[bytes], message: bytes) -> None:
    pipe.write(len(message).to_bytes(8, "big"))
    pipe.write(message)
    pipe.flush()


def _relay(pipe: IO[bytes], messages: queue.SimpleQueue[bytes | None]) -> None:
    with pipe:
        while size := int.from_bytes(pipe.read(8), "big"):
            if len(message := pipe.read(size)) < size:
                break
            messages.put(message)
    messages.put(None)


def _answer(packed: bytes) -> bytes:
    try:
        function, args, kwargs = pickle.loads(packed)
        return cloudpickle.dumps((True, function(*args, **kwargs)))
    except Exception as error:
        trace = traceback.format_exc()
        # As `add_note` does, which Python 3.10 lacks.
        vars(error).setdefault("__notes__", []).append(f"In the worker:\n{trace}")
        try:
            pickle.loads(reply := cloudpickle.dumps((False, error)))
        except Exception:
            return pickle.dumps((False, RuntimeError(trace)))
        return reply


def _serve() -> None:
    if sys.platform == "linux":  # this works even while a call holds the GIL
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    requests = os.fdopen(os.dup(0), "rb")
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what a call prints goes to standard error
    sys.path[:] = sys.argv[1:]
    sys.argv[1:] = []
    calls: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()

    def listen() -> None:
        _relay(requests, calls)
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    while (packed := calls.get()) is not None:
        _send(replies, _answer(packed))


if __name__ == "__main__":
    try:
        _serve()
    except SystemExit as request:  # a normal shutdown would wait for the thread that reads the pipe
        os._exit(request.code if isinstance(request.code, int) else 1)
