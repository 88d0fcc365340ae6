"""The driver's end of the link."""

import collections
import contextlib
import math
import os
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from f0_gym.hardware.errors import CarError
from f0_gym.hardware.link.bridge import (
    VERSION,
    check_address,
    decode,
    encode,
    has_numbers,
    load_keys,
)
from f0_gym.hardware.link.readings import Scan
from f0_gym.support.arrays import Array
from f0_gym.support.checks import import_extra

_POSE = ("time", "x", "y", "yaw", "variance", "speed")
_REPORTS = {  # the numbers that each must hold, beside `sent`
    "status": ("max_speed", "laser_ahead", "pose_ahead"),
    "scan": ("time", "angle_min", "angle_step", "range_min", "range_max"),
    "odom": ("time", "speed", "yaw_rate"),
    "command": ("time", "steering", "speed"),
    "pose": _POSE,
    "opponent": _POSE,
    "shared": ("time", "x", "y", "yaw", "speed"),
}
_MAX_REPORT = 1 << 18  # bytes
_HELLO_PERIOD = 0.2  # s
_CLOCK_DRIFT = 1e-3  # s/s that the two clocks may part at, with much to spare
_HISTORY = 128  # readings


class Clock:
    """Time and waiting, in one place so that tests can replace them."""

    def now(self) -> float:
        return time.monotonic()

    def wait(self, links: Sequence["CarLink"], seconds: float) -> None:
        """Sleep until a message waits on one of `links`, for at most `seconds`."""
        import_extra("zmq", "car").select([link.socket for link in links], [], [], seconds)


CLOCK = Clock()


class CarLink:
    """A connection to one car.

    It has no thread: a program that hangs falls silent, and so the car stops.
    """

    def __init__(
        self, address: str, keys: str | os.PathLike[str] | None = None, *, sensors: bool = True
    ) -> None:
        self._zmq = zmq = import_extra("zmq", "car")
        self.address = address
        self._sensors = sensors
        self.clock = CLOCK
        endpoint = check_address(address, keys)
        curve = load_keys(keys, "driver", "car") if keys else None
        self.socket = zmq.Context.instance().socket(zmq.DEALER)
        self.socket.linger = 200
        self.socket.maxmsgsize = _MAX_REPORT
        self.socket.ipv6 = "[" in endpoint
        # no commands pile up for a car that is away
        self.socket.immediate = True
        self.socket.sndhwm = 16
        try:
            if curve:
                (
                    self.socket.curve_publickey,
                    self.socket.curve_secretkey,
                    self.socket.curve_serverkey,
                ) = curve
            self.socket.connect(endpoint)
        except zmq.ZMQError as error:
            self.socket.close()
            raise ValueError(
                f"cannot connect to {address} ({error}); give the car's own address and keys"
            ) from error
        self._number = 0
        self.forget()

    def forget(self) -> None:
        """Drop all that has been heard. The bridge, and its clock, may have restarted since."""
        self._read_all()
        self.latest: dict[str, dict[str, Any]] = {}  # the newest message of each type
        self._odometry: collections.deque[tuple[float, ...]] = collections.deque(maxlen=_HISTORY)
        self._commands: collections.deque[tuple[float, ...]] = collections.deque(maxlen=_HISTORY)
        self._offset = math.inf
        self._last_hello = -math.inf
        self._last_heard = self.clock.now()
        self.seen = 0.0  # when the car sent the newest message

    def close(self) -> None:
        if not self.socket.closed:
            self.release()
            self.socket.close()

    def drive(self, steering: float, speed: float, seen: float) -> None:
        """Send a command that answers what the car sent at `seen`."""
        self._number += 1
        self.send(
            "drive", number=self._number, seen=seen, steering=float(steering), speed=float(speed)
        )

    def release(self) -> None:
        """Stop the car and give up control of it."""
        for _ in range(3):  # in case one is lost
            self.send("release")

    def send(self, kind: str, **fields: float) -> bool:
        """Whether there was a connection to send it on."""
        try:
            self.socket.send(encode(kind, **fields), self._zmq.NOBLOCK)  # type: ignore[arg-type]
        except self._zmq.Again:
            return False
        return True

    def receive(self) -> list[dict[str, Any]]:
        """Take in and return all the valid messages that wait, without blocking."""
        now = self.clock.now()
        if now - self._last_hello >= _HELLO_PERIOD and self.send(
            "hello", echo=now, sensors=int(self._sensors)
        ):
            self._last_hello = now
        messages = [message for message in map(decode, self._read_all()) if self._is_valid(message)]
        now = self.clock.now()
        for message in messages:
            self._offset = min(
                self._offset + _CLOCK_DRIFT * (now - self._last_heard), now - message["sent"]
            )
            self.latest[message["type"]] = message
            self.seen = message["sent"]
            self._last_heard = now
            history = {"odom": self._odometry, "command": self._commands}.get(message["type"])
            if history is not None and (not history or message["time"] > history[-1][0]):
                history.append(tuple(message[name] for name in _REPORTS[message["type"]]))
        return messages

    def age(self, kind: str, field: str = "sent") -> float:
        """Seconds since the newest message of a type was sent, less the quickest trip that any
        message has made.
        """
        return (
            self.clock.now() - self._offset - self.latest[kind][field]
            if kind in self.latest
            else math.inf
        )

    @property
    def odometry(self) -> Array:
        """The latest rows of (time, speed, yaw rate)."""
        return np.array(self._odometry).reshape(-1, 3)

    @property
    def commands(self) -> Array:
        """The latest rows of (time, steering, speed) that reached the motors."""
        return np.array(self._commands).reshape(-1, 3)

    def silence(self) -> CarError:
        """The error for a bridge that says nothing."""
        if self.latest:
            return CarError(
                f"the bridge at {self.address} has gone silent, so the car cannot be commanded; "
                "check that it has stopped, then check the bridge and the network"
            )
        return CarError(
            f"nothing answers at {self.address}; start 'f0 car bridge' or 'f0 car emulate' there, "
            "and give the same keys at both ends or none at either"
        )

    def _read_all(self) -> list[bytes]:
        frames = []
        with contextlib.suppress(self._zmq.Again):
            for _ in range(10_000):
                frames.append(self.socket.recv(self._zmq.NOBLOCK))
        return frames

    def _is_valid(self, message: dict[str, Any]) -> bool:
        if message and message["f0"] != VERSION:
            raise CarError(
                f"the bridge at {self.address} speaks version {message['f0']:g} of the link, "
                "and this release "
                f"speaks {VERSION}; put the file from 'f0 car bridge --copy-to FILE' on the car"
            )
        if message.get("type") not in _REPORTS or not has_numbers(
            message, ("sent", *_REPORTS[message["type"]])
        ):
            return False
        size = len(message["payload"])
        return message["type"] != "scan" or (
            size >= 8 and size % 4 == 0 and 1e-6 < abs(message["angle_step"]) < 4.0
        )


def read_scan(message: dict[str, Any]) -> Scan:
    time, first, step, nearest, farthest = (message[name] for name in _REPORTS["scan"])
    return Scan.clean(
        time, first, step, np.frombuffer(message["payload"], "<f4"), nearest, farthest
    )
