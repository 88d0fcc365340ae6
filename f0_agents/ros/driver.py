"""The driver `ros`."""

import os
import sys
import time
from typing import Any

from f0_agents.ros.connection import Connection, find_python
from f0_agents.ros.messages import describe_map, describe_race, describe_step
from f0_agents.ros.network import MAX_DOMAIN, own_domain
from f0_agents.ros.pacing import InStep, RealTime
from f0_gym import ForfeitError, Observation, OccupancyGrid, RaceInfo
from f0_gym.toolkit import check_count, check_number

_START_PERIOD = 0.1  # s between repeats of the first step, until the node answers


class RosDriver:
    """Publishes the race on the topics of f1tenth_gym_ros, and drives as /drive says.

    Args:
        command: A shell command that starts the node. Without one, the user starts it.
        realtime: True for the wall clock, or False to go in step with /clock. By default it goes
            in step if there is a command, and its node publishes only when it is sent something.
        timeout: Seconds without a message on /drive, after which the node forfeits.
        start_timeout: Seconds for the node to come up.
        restart: Whether each reset starts the command anew.
        domain: The ROS domain. By default a free one with a command, and else ROS_DOMAIN_ID.
        network: Whether nodes on other computers may take part.
        python: The Python that has rclpy. By default F0_ROS_PYTHON, or else it is looked for.
        verbose: Whether the command's output goes to standard error.
        max_speed: A limit on the commanded speed, in m/s.
    """

    def __init__(
        self,
        command: str | None = None,
        *,
        realtime: bool | None = None,
        timeout: float = 5.0,
        start_timeout: float = 30.0,
        restart: bool = True,
        domain: int | None = None,
        network: bool = False,
        python: str | os.PathLike[str] | None = None,
        verbose: bool = False,
        max_speed: float | None = None,
    ) -> None:
        if os.name != "posix":
            raise ValueError("the driver ros does not run on Windows; use WSL")
        if isinstance(command, bool):  # a spec reads these two commands as flags
            command = str(command).lower()
        if command is not None and not (isinstance(command, str) and command.strip()):
            raise ValueError(
                f"ros command must be a shell command such as 'ros2 run PACKAGE NODE', "
                f"not {command!r}"
            )
        self.command = command
        self.realtime = None if realtime is None else _check_flag("realtime", realtime)
        self.timeout = check_number("ros timeout (s)", timeout, positive=True)
        self.start_timeout = check_number("ros start_timeout (s)", start_timeout, positive=True)
        self.restart = _check_flag("restart", restart)
        self.domain = None if domain is None else check_count("ros domain", domain, 0, MAX_DOMAIN)
        self.network = _check_flag("network", network)
        self.verbose = _check_flag("verbose", verbose)
        self.max_speed = (
            None if max_speed is None else check_number("ros max_speed", max_speed, positive=True)
        )
        self.python = find_python(str(python) if python else os.environ.get("F0_ROS_PYTHON"))
        self._race: RaceInfo | None = None
        self._session: _Session | None = None
        self._failure: str | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy starts a node of its own."""
        return {**vars(self), "_session": None}

    def reset(self, race: RaceInfo, seed: int) -> None:
        """Start the node if need be, and wait for it. `seed` does not reach the node."""
        if self.command and self.restart:
            self.end_race()
        self._race = race
        self._failure = None
        try:
            self._begin(race)
        except ForfeitError as reason:
            self._give_up(reason)

    def act(self, observation: Observation) -> tuple[float, float]:
        """Publish `observation`, and return the latest command on /drive."""
        if self._race is None:
            raise ValueError("call reset(race, seed) before act")
        if self._failure is None:
            try:
                session = self._session or self._begin(self._race)
                steering, speed = session.drive(describe_step(self._race, observation))
                limit = self.max_speed or abs(speed)
                return steering, min(max(speed, -limit), limit)
            except ForfeitError as reason:
                self._give_up(reason)
        raise ForfeitError(self._failure)

    def end_race(self) -> None:
        """Stop the node's command and the relay. The next reset starts them again."""
        if self._session:
            self._session.connection.close()
            self._session = None

    def _begin(self, race: RaceInfo) -> "_Session":
        if self._session is None:
            domain = own_domain() if self.domain is None and not self.command else self.domain
            connection = Connection(self.python, self.command, domain, self.network, self.verbose)
            realtime = True if self.realtime is None and not self.command else self.realtime
            self._session = _Session(connection, realtime, self.timeout)
            if not self.command:
                print(
                    f"ros: waiting up to {self.start_timeout:g} s for a node that publishes /drive "
                    f"in ROS domain {domain}",
                    file=sys.stderr,
                )
        self._session.begin(race, self.start_timeout)
        return self._session

    def _give_up(self, reason: ForfeitError) -> None:
        self._failure = str(reason)
        self.end_race()


class _Session:
    """The races that one run of a node drives."""

    def __init__(self, connection: Connection, realtime: bool | None, timeout: float) -> None:
        self.connection = connection
        self._pacing = RealTime(connection) if realtime else InStep(connection)
        self._may_choose_clock = realtime is None
        self._timeout = timeout
        self._grid: OccupancyGrid | None = None  # the one on /map
        self._period = 0.0  # s
        self._has_answered = False
        self._silence = 0.0  # s

    def begin(self, race: RaceInfo, start_timeout: float) -> None:
        """Publish the map and the car's shape, and wait for a publisher on /drive."""
        connection = self.connection
        deadline = time.monotonic() + start_timeout

        def wait() -> None:
            if time.monotonic() > deadline:
                raise ForfeitError(
                    f"no node published /drive in ROS domain {connection.domain} within "
                    f"{start_timeout:g} s (the option start_timeout){connection.last_output()}"
                )
            connection.receive(_START_PERIOD / 4)

        while connection.has_publisher is None:
            wait()
        message = describe_race(race)
        if race.track.grid is not self._grid:
            self._grid = race.track.grid
            message["map"] = describe_map(self._grid)
        connection.send(message)
        while not connection.has_publisher:
            wait()
        connection.receive(0.0)
        connection.command = (0.0, 0.0)
        self._period = race.period
        self._silence = 0.0

    def drive(self, step: dict[str, Any]) -> tuple[float, float]:
        """Publish `step`, and return the command in force."""
        if not self._has_answered:
            self._await_first_answer(step)
        began = time.monotonic()
        if self._pacing.exchange(step, self._period):
            self._silence = 0.0
        else:
            # Time between calls is not the node's: a learner may be training.
            self._silence += max(time.monotonic() - began, self._period)
            if self._silence > self._timeout:
                raise self._silent("sent nothing more")
        return self.connection.command

    def _await_first_answer(self, step: dict[str, Any]) -> None:
        """Repeat the first step, since ROS drops what is sent before the ends find each other."""
        deadline = time.monotonic() + self._timeout
        pacing = self._pacing
        while not self._has_answered:
            if time.monotonic() > deadline:
                raise self._silent("sent nothing")
            pacing.publish(step, _START_PERIOD)
            self._has_answered = self.connection.receive(_START_PERIOD) > 0
        can_step = isinstance(pacing, InStep) and pacing.calibrate(step, self._period)
        if self._may_choose_clock and not can_step:
            self._pacing = RealTime(self.connection)

    def _silent(self, what: str) -> ForfeitError:
        return ForfeitError(
            f"the node {what} on /drive for {self._timeout:g} s (the option timeout)"
            f"{self.connection.last_output()}"
        )


def _check_flag(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise ValueError(f"ros {name} must be true or false, not {value!r}")
    return bool(value)
