"""Let processes that share a cache folder compile each file of it only once.

A claim is a lock of the operating system, so it ends with its process. Where there are no such
locks, every claim succeeds.
"""

import contextlib
import errno
import time
from collections.abc import Iterator
from pathlib import Path

try:
    import fcntl
except ImportError:  # Windows
    fcntl = None  # type: ignore[assignment]

_POLL_PERIOD = 0.005  # s
_PATIENCE = 60.0  # s after which the owner is taken to be suspended


@contextlib.contextmanager
def claim(path: Path | None) -> Iterator[bool]:
    """Gives whether this process may make the file `path`: False while another one is making it."""
    with contextlib.ExitStack() as cleanup:
        is_ours = True
        try:
            if path and fcntl:
                path.parent.mkdir(parents=True, exist_ok=True)
                lock = cleanup.enter_context(open(f"{path}.lock", "ab"))
                try:
                    fcntl.lockf(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except OSError as error:
                    is_ours = error.errno not in (errno.EACCES, errno.EAGAIN)
        except OSError:  # a cache that cannot be written
            pass
        yield is_ours


@contextlib.contextmanager
def wait_for(path: Path | None) -> Iterator[None]:
    """Claim `path` once no other process has it. The file may then exist."""
    deadline = time.monotonic() + _PATIENCE
    while True:
        with claim(path) as is_ours:
            if is_ours or time.monotonic() > deadline:
                yield
                return
        time.sleep(_POLL_PERIOD)


def is_claimed(path: Path | None) -> bool:
    """Whether another process is making `path`. This process must have no claim on it."""
    with claim(path) as is_ours:
        return not is_ours
