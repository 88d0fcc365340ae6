"""Tell the user what a command is waiting for while its kernels compile."""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import platformdirs

_FIRST_RUN = "f0: compiling for this computer; that is done once, and later runs start in seconds"
_LOG_DELAY = 10.0  # s before any other run tells of it, where there is no terminal
_TICK = 0.25  # s
_CLEAR_LINE = "\r\x1b[K"
_SUBJECTS = {
    "f0_gym.track": "the track's geometry",
    "f0_gym.hardware": "the real car's code",
    "f0_gym": "the simulator",
    "f0_agents.control": "the drivers' path tracker",
    "f0_agents.perception": "the drivers' perception",
    "f0_agents.planning": "the drivers' route planner",
    "f0_agents.prediction": "the drivers' prediction",
}


def announce_first_run() -> bool:
    """Say so if nothing has been compiled yet. This must not wait for `f0_gym` to be imported."""
    cache = os.environ.get("F0_CACHE_DIR") or platformdirs.user_cache_dir("formulazero")
    is_first = not os.path.exists(Path(cache, "kernels"))
    if is_first:
        print(_FIRST_RUN, file=sys.stderr, flush=True)
    return is_first


@contextlib.contextmanager
def showing_compiling(announced: bool) -> Iterator[None]:
    """A line that counts seconds on a terminal, and otherwise a line for each subject."""
    from f0_gym.jit.events import watch_cache_misses

    status = _StatusLine() if sys.stderr.isatty() else _Log(0.0 if announced else _LOG_DELAY)
    with watch_cache_misses(lambda module: status.show(_subject(module)), status.hide):
        yield


def _subject(module: str) -> str:
    for package, subject in _SUBJECTS.items():
        if module.startswith(f"{package}."):
            return subject
    package, _, rest = module.partition(".")
    return f"the driver {rest.partition('.')[0]}" if package == "f0_agents" else module


class _Log:
    def __init__(self, delay: float) -> None:
        self._silent_until = time.monotonic() + delay
        self._named: set[str] = set()

    def show(self, subject: str) -> None:
        if subject not in self._named and time.monotonic() >= self._silent_until:
            self._named.add(subject)
            print(f"f0: compiling {subject}", file=sys.stderr, flush=True)

    def hide(self) -> None:
        pass


class _StatusLine:
    """Shown only while the compiler runs, so that it never mixes with other output."""

    def __init__(self) -> None:
        self._began = time.monotonic()
        self._stream = sys.stderr
        self._ended = threading.Event()
        self._ticker: threading.Thread | None = None

    def show(self, subject: str) -> None:
        if sys.stderr is self._stream:  # or else a progress bar has the terminal
            self._ended.clear()
            self._ticker = threading.Thread(target=self._tick, args=[subject], daemon=True)
            self._ticker.start()

    def hide(self) -> None:
        self._ended.set()
        if self._ticker:
            self._ticker.join()

    def _tick(self, subject: str) -> None:
        while not self._ended.is_set():
            self._write(f"Compiling {subject} ({time.monotonic() - self._began:.0f} s)")
            self._ended.wait(_TICK)
        self._write("")

    def _write(self, text: str) -> None:
        print(_CLEAR_LINE + text, end="", file=self._stream, flush=True)
