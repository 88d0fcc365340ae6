"""Run a program, and leave none of its processes behind: supervisor.py FD PROGRAM [ARGUMENT...].

It is started in a session of its own, and stops the program when its standard input closes or its
parent dies, so it also works after a kill of the racing process. FD is passed on to the program,
unless it is -1. It exits with the program's status, once the program has failed or all of its
processes have ended. It uses only the standard library, so that it starts at once.
"""

import contextlib
import ctypes
import os
import select
import signal
import sys
import time
from pathlib import Path

GRACE = 3.0  # s between the interrupt and the kill
SIGNAL_STATUS = 128  # plus the signal's number, as shells report it
_POLL_PERIOD = 0.02  # s
_PR_SET_PDEATHSIG = 1
_PR_SET_CHILD_SUBREAPER = 36
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class _Program:
    """A child process and all that descend from it."""

    def __init__(self, arguments: list[str]) -> None:
        self.status: int | None = None
        self.pid = os.fork()
        if self.pid == 0:
            try:
                os.setpgid(0, 0)
                _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
                os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
                signal.signal(signal.SIGPIPE, signal.SIG_DFL)
                os.execvp(arguments[0], arguments)
            except OSError as error:
                print(f"cannot run {arguments[0]}: {error.strerror}", flush=True)
            finally:
                os._exit(127)
        with contextlib.suppress(OSError):
            os.setpgid(self.pid, self.pid)

    def is_running(self) -> bool:
        """Whether any process is left. This reaps those that have ended."""
        try:
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                if ended[0] == self.pid:
                    code = os.waitstatus_to_exitcode(ended[1])
                    self.status = code if code >= 0 else SIGNAL_STATUS - code
        except ChildProcessError:
            return False
        return True

    def stop(self) -> None:
        """Interrupt as Ctrl-C does, then kill."""
        self._signal_group(signal.SIGINT)
        deadline = time.monotonic() + GRACE
        while self.is_running() and time.monotonic() < deadline:
            time.sleep(_POLL_PERIOD)
        self._signal_group(signal.SIGKILL)
        # Orphans become our children, so each round reaches the next generation.
        while self.is_running() and time.monotonic() < deadline + GRACE:
            for child in _children():
                with contextlib.suppress(OSError):
                    os.kill(child, signal.SIGKILL)
            time.sleep(_POLL_PERIOD)

    def _signal_group(self, number: int) -> None:
        with contextlib.suppress(OSError):
            os.killpg(self.pid, number)


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, int(value), 0, 0, 0)


def _children() -> list[int]:
    """This process's children, or none where there is no /proc."""

    def read(folder: Path) -> tuple[str, list[str]]:
        lines = (folder / "status").read_text(errors="replace").splitlines()
        fields = {name: rest.split() for name, _, rest in (line.partition(":") for line in lines)}
        # /proc may belong to an outer PID namespace, so a process has a list of ids.
        return fields["PPid"][0], fields.get("NSpid", fields["Pid"])

    children = []
    with contextlib.suppress(OSError):
        _, own_ids = read(Path("/proc/self"))
        for folder in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError, LookupError):
                parent, ids = read(folder)
                if parent == own_ids[0]:
                    children.append(int(ids[len(own_ids) - 1]))
    return children


def main(passed: int, arguments: list[str]) -> int:
    parent = os.getppid()
    signals: list[int] = []
    for number in _STOP_SIGNALS:
        signal.signal(number, lambda received, _: signals.append(received))
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)
    program = _Program(arguments)
    if passed >= 0:
        os.close(passed)
    # A fork of the racing process may hold our standard input open, so watch the parent too.
    while program.is_running() and not program.status and not signals and os.getppid() == parent:
        if select.select([0], [], [], _POLL_PERIOD)[0]:
            break
    program.stop()
    return program.status or 0


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]), sys.argv[2:]))
