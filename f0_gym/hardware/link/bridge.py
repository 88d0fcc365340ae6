#!/usr/bin/env python3
"""Serve a ROS 2 car's sensors to FormulaZero, and pass its commands on while that is safe.

This one file is all that goes on the car. It runs on Python 3.8 and later, and needs only rclpy,
the message packages and pyzmq. docs/car-link.md describes its messages.
"""

from __future__ import annotations

import argparse
import contextlib
import ipaddress
import json
import math
import os
import re
import select
import signal
import subprocess
import sys
import threading
import time
from typing import Any, Callable  # noqa: UP035 (Python 3.8)

VERSION = 1
DEFAULT_ADDRESS = "tcp://127.0.0.1:5555"
TIMEOUT = 0.18  # s of silence from commands, scans or the deadman that stops the car
TICK = 0.02  # s between repeats of the drive command
STALE = 0.25  # s: a command that answers older data is dropped
LEASE = 1.0  # s of silence after which a client loses control and its messages
MAX_REQUEST = 1024  # bytes
MAX_CLIENTS = 16  # clients
_REQUESTS = {  # the numbers that each must hold
    "hello": ("echo", "sensors"),
    "drive": ("number", "seen", "steering", "speed"),
    "share": ("time", "x", "y", "yaw", "speed"),
    "release": (),
}
SETTINGS: dict[str, tuple[Any, Any, str]] = {  # name: on the stock car, in f1tenth_gym_ros, meaning
    "max_speed": (2.0, 2.0, "m/s, forward and back"),
    "max_left": (0.313, 0.4189, "rad of steering"),
    "max_right": (0.263, 0.4189, "rad of steering"),
    "scan_topic": ("/scan", "/scan", "LaserScan"),
    "odom_topic": ("/odom", "/ego_racecar/odom", "Odometry"),
    "pose_topic": ("/pf/pose/odom", "/ego_racecar/odom", "Odometry in the map's frame, or 'none'"),
    "opponent_topic": (
        "none",
        "/ego_racecar/opp_odom",
        "another car's Odometry in the map's frame, or 'none'",
    ),
    "drive_topic": ("/drive", "/drive", "AckermannDriveStamped"),
    "joy_topic": ("/joy", "none", "Joy; 'none' drives without a deadman"),
    "deadman_button": (5, 5, "the button that must be held"),
    "laser_ahead": (0.27, 0.44645, "m from the rear axle to the laser"),
    "pose_ahead": (0.27, 0.17145, "m from the rear axle to the point that poses describe"),
    "laser_yaw": (0.0, 0.0, "rad that the laser is turned to the left"),
    "scan_sign": (1, 1, "-1 if the laser is upside down"),
    "odom_sign": (1, 1, "-1 if odometry is negative when the car goes forward"),
    "speed_sign": (1, 1, "-1 if a positive speed drives the car backward"),
    "steering_sign": (1, 1, "-1 if positive steering turns the car to the right"),
    "steering_trim": (0.0, 0.0, "rad added to the steering"),
}
PRESETS = ("stock", "f1tenth_gym_ros")


def encode(kind: str, payload: bytes = b"", **fields: Any) -> bytes:
    """One message: a line of JSON, then any binary payload.

    A number that is not finite is a ValueError.
    """
    return (
        json.dumps({"f0": VERSION, "type": kind, **fields}, allow_nan=False).encode()
        + b"\n"
        + payload
    )


def decode(frame: bytes) -> dict[str, Any]:
    """A message's fields, with its `payload`; no fields if it is not a message."""
    line, _, payload = frame.partition(b"\n")
    try:
        message = json.loads(line.decode(), parse_int=float)
    except (ValueError, RecursionError):
        return {}
    is_message = (
        isinstance(message, dict)
        and has_numbers(message, ("f0",))
        and isinstance(message.get("type"), str)
    )
    return {**message, "payload": payload} if is_message else {}


def has_numbers(message: dict[str, Any], names: tuple[str, ...]) -> bool:
    return all(isinstance(message.get(name), float) and abs(message[name]) < 1e15 for name in names)


def check_address(address: str, keys: Any) -> str:
    """Return `address` as ZeroMQ takes it. Without keys it must be on this computer."""
    if isinstance(address, str) and address.startswith("inproc://"):
        return address
    match = re.fullmatch(r"tcp://([\w.*-]+|\[[\da-fA-F:]+\]):(\d{1,5})", str(address), re.ASCII)
    if not match or int(match[2]) > 65535:
        raise ValueError(f"{address!r} is not an address; write it like {DEFAULT_ADDRESS}")
    host = "127.0.0.1" if match[1] == "localhost" else match[1]
    is_loopback = False
    with contextlib.suppress(ValueError):
        is_loopback = ipaddress.ip_address(host.strip("[]")).is_loopback
    if not is_loopback and not keys:
        raise ValueError(
            f"{address} is not loopback, so it needs keys: "
            "run 'f0 car keys DIR', and give DIR as keys"
        )
    return f"tcp://{host}:{match[2]}"


def load_keys(folder: Any, own: str, peer: str) -> tuple[bytes, bytes, bytes]:
    """Our public and secret CURVE keys, and the peer's public one."""
    import zmq.auth

    try:
        public, secret = zmq.auth.load_certificate(os.path.join(folder, f"{own}.key_secret"))
        theirs, _ = zmq.auth.load_certificate(os.path.join(folder, f"{peer}.key"))
        if secret and len(public) == len(secret) == len(theirs) == 40:
            return public, secret, theirs
    except (OSError, ValueError, IndexError):
        pass
    raise ValueError(
        f"{folder} must hold {own}.key_secret and {peer}.key, as 'f0 car keys' made them"
    )


def make_settings(preset: str = "stock", **changes: Any) -> argparse.Namespace:
    """A preset with `changes`, of which None means none."""
    settings: dict[str, Any] = {
        name: values[PRESETS.index(preset)] for name, values in SETTINGS.items()
    }
    settings.update({name: value for name, value in changes.items() if value is not None})
    for name, value in settings.items():
        option = "--" + name.replace("_", "-")
        if isinstance(value, float) and not math.isfinite(value):
            raise ValueError(f"{option} must be a finite number, not {value}")
        if name.startswith(("max_", "deadman_")) and value < 0:
            raise ValueError(f"{option} must be at least 0, not {value}")
        if name.endswith("_sign") and value not in (1, -1):
            raise ValueError(f"{option} must be 1 or -1, not {value}")
    return argparse.Namespace(**settings)


class LinkServer:
    """The car's end of the link, which alone decides whether the car may move.

    Times are on the car's clock.
    """

    def __init__(self, address: str, keys: Any, settings: argparse.Namespace) -> None:
        import zmq
        from zmq.auth.thread import ThreadAuthenticator

        address = check_address(address, keys)
        key_pair = load_keys(keys, "car", "driver")[:2] if keys else None
        # the command in force
        self.settings = settings
        self.steering = 0.0
        self.speed = 0.0
        self.last_scan = self.last_held = self._last_command = self._last_status = (
            self._last_output
        ) = -math.inf
        # When each last spoke, and whether it wants sensors.
        self._clients: dict[bytes, tuple[float, bool]] = {}
        self._driver: bytes | None = None
        self._number = -math.inf
        self._wish = (0.0, 0.0)
        self._zmq = zmq
        self._authenticator = None
        # A context has one authenticator.
        self._context = zmq.Context() if key_pair else zmq.Context.instance()
        self.socket = self._context.socket(zmq.ROUTER)
        self.socket.linger = 0
        self.socket.maxmsgsize = MAX_REQUEST
        self.socket.ipv6 = "[" in address
        # Beyond these, a slow client's messages are dropped.
        self.socket.sndhwm = self.socket.rcvhwm = 256
        if key_pair:
            self._authenticator = ThreadAuthenticator(self._context)
            self._authenticator.start()
            self._authenticator.configure_curve(location=os.path.abspath(keys))
            self.socket.curve_publickey, self.socket.curve_secretkey = key_pair
            self.socket.curve_server = True
        try:
            self.socket.bind(address)
        except zmq.ZMQError as error:
            self.close()
            raise OSError(
                f"cannot listen on {address}: {os.strerror(error.errno or 0)}; choose another"
            ) from error
        self.address = self.socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def close(self) -> None:
        self.socket.close()
        if self._authenticator:
            self._authenticator.stop()
            self._authenticator = None
            self._context.term()

    def blocked(self, now: float) -> str | None:
        """What is missing for the car to move, if anything."""
        if now - self.last_scan > TIMEOUT:
            return "scans"
        if now - self.last_held > TIMEOUT and self.settings.joy_topic != "none":
            return "deadman"
        return "commands" if now - self._last_command > TIMEOUT else None

    def update(self, now: float) -> bool:
        """Take requests and settle `steering` and `speed`.

        Return whether they are due to go to the motors.
        """
        self._clients = {
            client: entry for client, entry in self._clients.items() if now - entry[0] < LEASE
        }
        if now - self._last_command > LEASE:
            self._driver = None
            self._number = -math.inf
        for client, frame in self._receive(now):
            self._handle(client, decode(frame), now)
        # A stop keeps the car on its arc.
        command = (self.steering, 0.0) if self.blocked(now) else self._wish
        due = command != (self.steering, self.speed) or now - self._last_output >= TICK
        if due:
            (self.steering, self.speed), self._last_output = command, now
            self.publish("command", now, time=now, steering=self.steering, speed=self.speed)
        if now - self._last_status >= 0.1:
            self._last_status = now
            for client in self._clients:
                self._send_status(client, now)
        return due

    def publish(self, kind: str, now: float, payload: bytes = b"", **fields: float) -> None:
        """Send a reading to the clients. One that holds a number that is not finite is dropped."""
        with contextlib.suppress(ValueError):
            frame = encode(kind, payload, sent=now, **fields)
            if kind == "scan":
                self.last_scan = now
            for client, (_, wants_sensors) in self._clients.items():
                if wants_sensors or kind == "shared":
                    self._send(client, frame, now)

    def _receive(self, now: float) -> list[tuple[bytes, bytes]]:
        received: list[list[bytes]] = []
        # so few that a flood cannot starve the watchdog
        while len(received) < 64 and self.socket.poll(0):
            received.append(self.socket.recv_multipart())
        return [
            (frames[0], frames[1])
            for frames in received
            if len(frames) == 2 and len(frames[1]) <= MAX_REQUEST
        ]

    def _send(self, client: bytes, frame: bytes, now: float) -> None:
        self.socket.send_multipart([client, frame], self._zmq.NOBLOCK)

    def _send_status(self, client: bytes, now: float, **more: Any) -> None:
        driver = (
            "nobody" if self._driver is None else "you" if client == self._driver else "another"
        )
        shown = {
            name: getattr(self.settings, name)
            for name in ("max_speed", "laser_ahead", "pose_ahead")
        }
        self._send(
            client,
            encode("status", sent=now, driver=driver, blocked=self.blocked(now), **shown, **more),
            now,
        )

    def _handle(self, client: bytes, message: dict[str, Any], now: float) -> None:
        kind = message.get("type")
        limits = self.settings
        if message and message["f0"] != VERSION:
            self._send_status(client, now)  # which carries our version
        elif (
            kind not in _REQUESTS or message["payload"] or not has_numbers(message, _REQUESTS[kind])
        ):
            return
        elif kind == "hello" and (client in self._clients or len(self._clients) < MAX_CLIENTS):
            self._clients[client] = (now, bool(message["sensors"]))
            self._send_status(client, now, echo=message["echo"])
        elif kind == "drive" and self._driver in (None, client):
            if message["number"] > self._number and 0.0 <= now - message["seen"] <= STALE:
                steering = min(max(message["steering"], -limits.max_right), limits.max_left)
                self._wish = (
                    steering,
                    min(max(message["speed"], -limits.max_speed), limits.max_speed),
                )
                self._driver = client
                self._number = message["number"]
                self._last_command = now
                self._clients[client] = (now, True)
        elif kind == "share" and client == self._driver:
            self.publish("shared", now, **{name: message[name] for name in _REQUESTS[kind]})
        elif kind == "release" and client == self._driver:
            self._driver = None
            self._number = -math.inf
            self._last_command = -math.inf


def stamp_of(message: Any) -> float:
    return message.header.stamp.sec + message.header.stamp.nanosec * 1e-9


def yaw_of(q: Any) -> float:
    """The heading of a quaternion."""
    return math.atan2(2 * (q.w * q.z + q.x * q.y), q.w * q.w + q.x * q.x - q.y * q.y - q.z * q.z)


def translate(kind: str, message: Any, settings: argparse.Namespace) -> dict[str, Any]:
    """A ROS message as the fields of one of ours."""
    if kind == "scan":
        return {
            "payload": message.ranges.tobytes(),
            "angle_min": settings.laser_yaw + settings.scan_sign * message.angle_min,
            "angle_step": settings.scan_sign * message.angle_increment,
            "range_min": message.range_min,
            "range_max": min(message.range_max, 1e6),
        }
    sign = settings.odom_sign
    twist = message.twist.twist
    # The stock yaw rate is worked out from this speed and the steering sent, so has both signs.
    if kind == "odom":
        return {
            "speed": sign * twist.linear.x,
            "yaw_rate": sign * settings.steering_sign * twist.angular.z,
        }
    place = message.pose.pose.position
    spread = message.pose.covariance
    yaw = yaw_of(message.pose.pose.orientation)
    # The stock filter packs 3 x 3, and others 6 x 6.
    variance = float(spread[0] + max(spread[4], spread[7]))
    return {"x": place.x, "y": place.y, "yaw": yaw, "variance": variance, "speed": twist.linear.x}


class RosCar:
    """The car's topics."""

    def __init__(self, name: str, settings: argparse.Namespace) -> None:
        import rclpy
        from ackermann_msgs.msg import AckermannDriveStamped

        rclpy.init(args=[])
        self.node = rclpy.create_node(name)
        self.settings = settings
        self._command_type = AckermannDriveStamped
        # Reliable.
        self._publisher = self.node.create_publisher(AckermannDriveStamped, settings.drive_topic, 1)
        self._scan_stamp = 0.0

    def listen(self, link: LinkServer, turn: threading.Lock) -> Callable[[], None]:
        """Forward readings from a thread, which holds `turn` to use the link.

        Return the function that ends it.
        """
        from nav_msgs.msg import Odometry
        from rclpy.executors import SingleThreadedExecutor

        # Best effort, which hears either kind of publisher.
        from rclpy.qos import qos_profile_sensor_data
        from sensor_msgs.msg import Joy, LaserScan

        def forwarder(kind: str) -> Callable[[Any], None]:
            def forward(message: Any) -> None:
                # Handing it to the main thread instead would delay it by half a millisecond.
                with turn:
                    if not ended.is_set():
                        self.forward(kind, message, link, time.monotonic())

            return forward

        types = {
            "scan": LaserScan,
            "odom": Odometry,
            "pose": Odometry,
            "opponent": Odometry,
            "joy": Joy,
        }
        for kind, message_type in types.items():
            topic = getattr(self.settings, f"{kind}_topic")
            if topic != "none":
                self.node.create_subscription(
                    message_type, topic, forwarder(kind), qos_profile_sensor_data
                )
        executor = SingleThreadedExecutor()
        ended = threading.Event()
        executor.add_node(self.node)

        def spin() -> None:
            while not ended.is_set():
                executor.spin_once(timeout_sec=0.1)

        def end() -> None:
            ended.set()
            thread.join(1.0)

        thread = threading.Thread(target=spin, daemon=True)
        thread.start()
        return end

    def forward(self, kind: str, message: Any, link: LinkServer, now: float) -> None:
        stamp = stamp_of(message)
        button = self.settings.deadman_button
        if kind == "joy":
            link.last_held = (
                now if button < len(message.buttons) and message.buttons[button] else -math.inf
            )
            return
        if kind == "scan":
            # a stuck driver repeats its scan
            is_repeat = 0.0 < stamp == self._scan_stamp
            self._scan_stamp = stamp
            if is_repeat or len(message.ranges) < 2:
                return
        age = self.node.get_clock().now().nanoseconds * 1e-9 - stamp
        # Otherwise the stamp is from another clock.
        measured = now - age if 0.0 <= age < 1.0 else now
        link.publish(kind, now, time=measured, **translate(kind, message, self.settings))

    def drive(self, steering: float, speed: float) -> None:
        message = self._command_type()
        message.header.stamp = self.node.get_clock().now().to_msg()
        message.drive.steering_angle = float(
            self.settings.steering_sign * (steering + self.settings.steering_trim)
        )
        message.drive.speed = float(self.settings.speed_sign * speed)
        self._publisher.publish(message)

    def stop(self, steering: float = 0.0) -> None:
        # Several times, and slowly enough to be delivered before the process ends.
        for _ in range(10):
            self.drive(steering, 0.0)
            time.sleep(TICK)


def serve(address: str, keys: Any, settings: argparse.Namespace, arguments: list[str]) -> None:
    import zmq

    with contextlib.ExitStack() as cleanup:
        link = LinkServer(address, keys, settings)
        cleanup.callback(link.close)
        car = RosCar("f0_bridge", settings)
        command = [sys.executable, os.path.abspath(__file__), *arguments, "--guard"]
        guard = subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0, start_new_session=True)
        assert guard.stdin
        os.set_blocking(guard.stdin.fileno(), False)
        cleanup.callback(guard.stdin.close)
        # Waiting on the descriptor leaves the socket to the other thread. It can miss a request, so
        # waits are short.
        requests = int(link.socket.getsockopt(zmq.FD))
        turn = threading.Lock()
        cleanup.callback(car.listen(link, turn))
        cleanup.callback(lambda: car.stop(link.steering))
        signals = []
        # Rclpy's own would shut ROS before the stop.
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, lambda received, _: signals.append(received))
        print(f"listening on {link.address}, at most {settings.max_speed:g} m/s", flush=True)
        while not signals:
            select.select([requests], [], [], TICK / 4)
            with turn:
                is_due = link.update(time.monotonic())
            if is_due:
                car.drive(link.steering, link.speed)
                with contextlib.suppress(BrokenPipeError):
                    guard.stdin.write(b".")


def stand_guard(settings: argparse.Namespace) -> None:
    """In a process of its own, stop the car when the bridge's heartbeat ceases: it has hung or been
    killed.
    """
    car = RosCar("f0_bridge_guard", settings)
    while True:
        if not select.select([0], [], [], TIMEOUT)[0]:
            car.drive(0.0, 0.0)
        elif not os.read(0, 65536):
            return car.stop()


def make_parser(prog: str | None = None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog, description=str(__doc__).splitlines()[0], allow_abbrev=False
    )
    parser.add_argument(
        "--preset", choices=PRESETS, default="stock", help="defaults for the rest (stock)"
    )
    parser.add_argument(
        "--address", default=DEFAULT_ADDRESS, help=f"where to listen ({DEFAULT_ADDRESS})"
    )
    parser.add_argument(
        "--keys", metavar="DIR", help="from 'f0 car keys'; needed for any address but loopback"
    )
    parser.add_argument("--guard", action="store_true", help=argparse.SUPPRESS)
    for name, (stock, _, meaning) in SETTINGS.items():
        parser.add_argument(
            "--" + name.replace("_", "-"),
            type=type(stock),
            metavar="X",
            help=f"{meaning} ({stock})",
        )
    return parser


def main(arguments: list[str]) -> int:
    options = make_parser().parse_args(arguments)
    try:
        settings = make_settings(
            options.preset, **{name: getattr(options, name) for name in SETTINGS}
        )
        if options.guard:
            stand_guard(settings)
        else:
            serve(options.address, options.keys, settings, arguments)
        return 0
    except ImportError as error:
        problem = (
            f"{error.name} is missing: "
            "use ROS 2's Python, after its setup.bash, with ackermann_msgs and pyzmq"
        )
    except Exception as error:
        if not isinstance(error, (ValueError, OSError)) and not type(error).__name__.startswith(
            "Invalid"
        ):
            raise  # rclpy refuses a topic with an InvalidTopicNameException
        problem = " ".join(str(error).split())
    print(f"f0 car bridge: {problem}", file=sys.stderr)
    return 2


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
