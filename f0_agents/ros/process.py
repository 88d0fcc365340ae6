"""A program that runs under the supervisor, as the racing process sees it."""

import collections
import contextlib
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Mapping, Sequence

from f0_agents.ros import supervisor

_LINE_LENGTH = 300  # bytes of a line of output that are kept
_KEPT_LINES = 2


class SupervisedProcess:
    """A program and all the processes that it starts.

    Args:
        arguments: The program and its arguments.
        environment: Its environment variables.
        verbose: Whether its output goes to standard error. Its last lines are kept in any case.
        passed: A file descriptor that the program inherits, or -1.
    """

    def __init__(
        self,
        arguments: Sequence[str],
        environment: Mapping[str, str],
        verbose: bool,
        passed: int = -1,
    ) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-I", "-S", supervisor.__file__, str(passed), *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env={**environment, "PYTHONUNBUFFERED": "1"},
            pass_fds=[passed] if passed >= 0 else [],
            start_new_session=True,  # a kill of the racing process's group must spare it
        )
        self._last_lines: collections.deque[str] = collections.deque(maxlen=_KEPT_LINES)
        self._verbose = verbose
        self._reader = threading.Thread(target=self._read_output, daemon=True)
        self._reader.start()

    def ending(self) -> str | None:
        """How the program ended, with its last output; None while it runs."""
        if (status := self._process.poll()) is None:
            return None
        self._reader.join(1.0)
        number = -status if status < 0 else status - supervisor.SIGNAL_STATUS
        how = f"signal {number}" if 0 < number < signal.NSIG else f"exit status {status}"
        return f"ended with {how}{self.last_output()}"

    def last_output(self) -> str:
        """A clause for the end of a message, or nothing if the program has printed nothing."""
        lines = list(self._last_lines)
        return f"; its last output: {' | '.join(lines)}" if lines else ""

    def begin_stop(self) -> None:
        """Have the supervisor stop the program, and return at once."""
        self._verbose = False  # most nodes answer the interrupt with a traceback
        assert self._process.stdin
        with contextlib.suppress(OSError):
            os.write(self._process.stdin.fileno(), b"\n")
        self._process.stdin.close()

    def wait(self) -> None:
        """Wait until a stop is complete."""
        self._process.wait()

    def _read_output(self) -> None:
        assert self._process.stdout
        with self._process.stdout as output:
            while line := output.readline(_LINE_LENGTH):
                text = line.decode(errors="replace")
                if text.strip():
                    self._last_lines.append(text.strip())
                if self._verbose:
                    sys.stderr.write(text)
