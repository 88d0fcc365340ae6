"""The relay and the team's command, running in a ROS domain of their own."""

import contextlib
import functools
import json
import math
import os
import selectors
import shutil
import socket
import subprocess
import sys
import time
import weakref
from pathlib import Path
from typing import Any

from f0_agents.ros.network import claim_domain, ros_environment
from f0_agents.ros.process import SupervisedProcess
from f0_gym import ForfeitError

_RELAY = str(Path(__file__).with_name("relay.py"))
_WATCH_PERIOD = 0.05  # s between looks at the processes while waiting
_SEND_TIMEOUT = 5.0  # s
_READ_SIZE = 1 << 16  # bytes


@functools.cache
def find_python(given: str | None) -> str:
    """A Python that can run the relay: `given`, or else this one, the path's or the system's."""
    usual = [sys.executable, shutil.which("python3"), "/usr/bin/python3"]
    problem = ""
    for python in [os.path.expanduser(given)] if given else dict.fromkeys(filter(None, usual)):
        try:
            check = subprocess.run([python, _RELAY], capture_output=True, text=True)
        except OSError as error:
            problem = problem or f"{python}: {error.strerror}"
            continue
        if check.returncode == 0:
            return python
        # One that has rclpy and lacks something else is the more telling.
        if not problem or "'rclpy'" in problem:
            problem = f"{python}: {check.stderr.strip().rpartition(os.linesep)[2]}"
    raise ValueError(
        f"the driver ros needs a Python with rclpy and ackermann_msgs ({problem}); source "
        "ROS 2's setup.bash, or name that Python in F0_ROS_PYTHON or as ros,python=PATH"
    )


class Connection:
    """Publishes to a node and receives its commands. A failure raises ForfeitError.

    Args:
        python: The Python that has rclpy.
        command: The shell command that starts the node, or None if the user starts it.
        domain: The ROS domain, or None for a free one.
        network: Whether other computers may take part.
        verbose: Whether the processes' output goes to standard error.
    """

    def __init__(
        self, python: str, command: str | None, domain: int | None, network: bool, verbose: bool
    ) -> None:
        self.domain, claim = claim_domain(domain)
        self.command = (0.0, 0.0)  # the latest steering angle and speed on /drive
        self.has_publisher: bool | None = None  # on /drive; None until the relay is up
        self._unread = b""
        self._processes: dict[str, SupervisedProcess] = {}
        self._channel, relay_end = socket.socketpair()
        self._channel.settimeout(_SEND_TIMEOUT)
        self._selector = selectors.PollSelector()
        self._selector.register(self._channel, selectors.EVENT_READ)
        # It also runs when the connection is dropped, or Python exits.
        self.close = weakref.finalize(
            self, _close, os.getpid(), self._processes, [self._channel, claim]
        )
        environment = ros_environment(self.domain, network)
        with relay_end:
            self._processes["the ROS relay"] = SupervisedProcess(
                [python, _RELAY, str(relay_end.fileno())], environment, verbose, relay_end.fileno()
            )
        if command is not None:
            shell = shutil.which("bash") or "sh"  # ROS's setup.bash needs bash
            self._processes["the node's command"] = SupervisedProcess(
                [shell, "-c", command], environment, verbose
            )

    def send(self, message: dict[str, Any]) -> None:
        """Have the relay publish `message`, which comes from messages.py."""
        try:
            self._channel.sendall(json.dumps(message).encode() + b"\n")
        except OSError:
            self._lose_relay()

    def receive(self, timeout: float) -> int:
        """Wait up to `timeout` seconds for commands, and return how many came."""
        deadline = time.monotonic() + timeout
        while True:
            wait = min(max(deadline - time.monotonic(), 0.0), _WATCH_PERIOD)
            if self._selector.select(wait) and (count := self._read()):
                return count
            self._check_processes()
            if time.monotonic() >= deadline:
                return 0

    def last_output(self) -> str:
        """A clause with what the node's command printed last, if it printed anything."""
        process = self._processes.get("the node's command")
        return process.last_output() if process else ""

    def _read(self) -> int:
        received = b""
        with contextlib.suppress(OSError):
            received = self._channel.recv(_READ_SIZE)
        if not received:
            self._lose_relay()
        *lines, self._unread = (self._unread + received).split(b"\n")
        count = 0
        for message in map(json.loads, lines):
            if "drive" not in message:
                self.has_publisher = message["has_publisher"]
                continue
            steering, speed = message["drive"]
            if not (math.isfinite(steering) and math.isfinite(speed)):
                raise ForfeitError(
                    f"the node sent steering {steering:g} and speed {speed:g} on /drive; "
                    "both must be finite"
                )
            self.command = (steering, speed)
            count += 1
        return count

    def _check_processes(self) -> None:
        for name, process in self._processes.items():
            if ending := process.ending():
                raise ForfeitError(f"{name} {ending}")

    def _lose_relay(self) -> None:
        deadline = time.monotonic() + 1.0  # for its supervisor to say how it ended
        while time.monotonic() < deadline:
            self._check_processes()
            time.sleep(_WATCH_PERIOD)
        raise ForfeitError("the ROS relay stopped answering")


def _close(
    owner: int, processes: dict[str, SupervisedProcess], sockets: list[socket.socket]
) -> None:
    if os.getpid() == owner:  # a fork must not stop its parent's node
        for process in processes.values():
            process.begin_stop()
        with contextlib.suppress(OSError):
            sockets[0].shutdown(socket.SHUT_RDWR)
        for process in processes.values():
            process.wait()
    for handle in sockets:
        handle.close()
