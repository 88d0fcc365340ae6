"""The simulator behind the bridge's own link server, with a real car's flaws."""

import argparse
import collections
import contextlib
import math
import os
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from f0_gym.envs.races import Races
from f0_gym.hardware.link.bridge import DEFAULT_ADDRESS, LinkServer, check_address, make_settings
from f0_gym.hardware.link.readings import move_pose
from f0_gym.sim.geometry import Box, time_to_touch, wall_touch
from f0_gym.sim.options import read_options
from f0_gym.sim.rules import apply_rules
from f0_gym.sim.state import obstacle_touch
from f0_gym.support.arrays import Array
from f0_gym.support.checks import check_count, check_number, import_extra
from f0_gym.vehicle.params import VehicleLike

TIMESTEP = 0.005  # s
# 40 and 50 Hz
_SCAN_TICKS = 5
_ODOMETRY_TICKS = 4
_LIDAR = {"beams": 1081, "fov": 1.5 * math.pi, "max_range": 30.0, "noise": 0.015, "dropout": 0.02}
_ENDLESS_AND_EXACT = {  # the flaws of odometry and poses are added here, as a car has them
    "timestep": TIMESTEP,
    "laps": None,
    "max_time": 1e9,
    "odometry": "exact",
    "pose_noise": 0.0,
    "yaw_noise": 0.0,
}
_NO_RETURNS = np.array([np.nan, 65.533, np.inf], np.float32)  # as different drivers report them
_ODOMETRY_GAIN = 1.05  # a factor
_ODOMETRY_NOISE = 0.02  # a share of the speed
_WHEELBASE_GAIN = 0.76  # odometry's wheelbase against the true one
_POSE_NOISE = np.array([0.02, 0.02, 0.01])  # m, m and rad, of a car that runs its own filter
_STUCK_GAP = 0.05  # m


@dataclass(frozen=True, kw_only=True)
class Network:
    """What happens to each message, in each direction."""

    latency: float = 0.005  # s
    jitter: float = 0.003  # s, the mean of a further, exponential delay
    loss: float = 0.01

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            check_number(name, value, 0.0, 1.0)


class _FlawedServer(LinkServer):
    def __init__(
        self, address: str, keys: Any, settings: argparse.Namespace, network: Network, seed: Any
    ) -> None:
        super().__init__(address, keys, settings)
        self._network = network
        self._random = np.random.default_rng(seed)
        self._inbound: collections.deque[tuple[float, bytes, bytes]] = collections.deque(
            maxlen=4096
        )
        self._outbound: collections.deque[tuple[float, bytes, bytes]] = collections.deque()
        self.let_go = False  # whether a driver has released the car since this was cleared

    def update(self, now: float) -> bool:
        had_driver = self._driver is not None
        due = super().update(now)
        self.let_go |= had_driver and self._driver is None
        for client, frame in self._arrived(self._outbound, now):
            super()._send(client, frame, now)
        return due

    def _handle(self, client: bytes, message: dict[str, Any], now: float) -> None:
        self.let_go |= message.get("type") == "release" and client == self._driver
        super()._handle(client, message, now)

    def _receive(self, now: float) -> list[tuple[bytes, bytes]]:
        for client, frame in super()._receive(now):
            self._delay(self._inbound, client, frame, now)
        return self._arrived(self._inbound, now)

    def _send(self, client: bytes, frame: bytes, now: float) -> None:
        self._delay(self._outbound, client, frame, now)

    def _delay(self, line: collections.deque, client: bytes, frame: bytes, now: float) -> None:
        if self._random.random() >= self._network.loss:
            line.append(
                (
                    now + self._network.latency + self._random.exponential(self._network.jitter),
                    client,
                    frame,
                )
            )

    @staticmethod
    def _arrived(line: collections.deque, now: float) -> list[tuple[bytes, bytes]]:
        """In the order sent, as over TCP. A message arrives at the tick nearest to its time."""
        arrived = []
        while line and line[0][0] <= now + TIMESTEP / 2:
            arrived.append(line.popleft()[1:])
        return arrived


class Emulator:
    """Cars on one track, each behind a link of its own, on consecutive ports.

    Port 0 picks free ones. The `rules` give the vehicle, the grid, what scans show and whether
    contact slides. No car is ever moved while it is driven.
    """

    def __init__(
        self,
        track: Any = "hall",
        *,
        cars: int = 1,
        vehicle: VehicleLike | None = None,
        rules: str = "paper",
        obstacles: Any = None,
        address: str = DEFAULT_ADDRESS,
        keys: str | os.PathLike[str] | None = None,
        max_speed: float | None = None,
        network: Network | None = None,
        send_poses: bool = False,
        seed: int = 0,
    ) -> None:
        import_extra("zmq", "car")
        addresses = _number_addresses(check_address(address, keys), check_count("cars", cars, 1, 8))
        self._send_poses = send_poses
        options = apply_rules({"rules": rules} | ({} if vehicle is None else {"vehicle": vehicle}))
        options |= {
            "track": track,
            "cars": cars,
            "obstacles": obstacles,
            "lidar": _LIDAR | options["lidar"],
            "contact": "slide" if options["contact"] == "restart" else "continue",
            **_ENDLESS_AND_EXACT,
        }
        self.races = Races(1, read_options(options, 1))
        self._vehicle = self.races.options.vehicles[0]
        lidar = self.races.options.lidar
        lock = self._vehicle.max_steering
        assert lidar
        self._lidar = lidar
        ahead: dict[str, Any] = dict.fromkeys(
            ("laser_ahead", "pose_ahead"), lidar.offset + self._vehicle.cog_to_rear
        )
        settings = make_settings(
            max_speed=max_speed, max_left=lock, max_right=lock, joy_topic="none", **ahead
        )
        self.races.start(seed, None)
        self._random = np.random.default_rng(seed)
        self._commands = np.zeros((1, cars, 2))
        self._start: float | None = None
        # physics steps in all, and those in which a car touched
        self.ticks = 0
        self.contacts = np.zeros(cars, int)
        with contextlib.ExitStack() as cleanup:
            self.servers = []
            for car, own in enumerate(addresses):
                self.servers.append(
                    _FlawedServer(own, keys, settings, network or Network(), (seed, car))
                )
                cleanup.callback(self.servers[-1].close)
            self.close = cleanup.pop_all().close

    @property
    def addresses(self) -> list[str]:
        return [server.address for server in self.servers]

    def pose(self, car: int) -> Array:
        """The true pose of a car's centre of gravity."""
        return np.array(self.races.world.cars[0, car][["x", "y", "yaw"]].item())

    def serve(self, duration: float = math.inf) -> None:
        """Run in real time."""
        end = time.monotonic() + duration
        while (now := time.monotonic()) < end:
            time.sleep(max(self.advance(now) - time.monotonic(), 0.0))

    def advance(self, now: float) -> float:
        """Catch up with the clock, and return when the next tick is due."""
        if self._start is None:
            self._start = now
        while (due := self._start + TIMESTEP * (self.ticks + 1)) <= now:
            self.ticks += 1
            self._tick(due)
        return due

    def _tick(self, now: float) -> None:
        rows = self.races.step(self._commands)
        world = self.races.world
        self.contacts += (world.scores["crash"][0] != 0) | (world.cars["contact"]["touch"][0] != 0)
        for car, server in enumerate(self.servers):
            if (self.ticks + car) % _ODOMETRY_TICKS == 0:
                self._send_odometry(
                    server, car, self.races.layout.one(rows[0, car])["velocity"].item(0), now
                )
            if (self.ticks + car) % _SCAN_TICKS == 0:
                self._send_scan(server, self.races.layout.one(rows[0, car])["scan"], now)
            server.update(now)
            self._commands[0, car] = server.steering, server.speed
            if server.let_go:
                server.let_go = False
                self._recover(car)

    def _send_scan(self, server: LinkServer, ranges: Array, now: float) -> None:
        fov = self._lidar.fov
        farthest = self._lidar.max_range
        raw = np.where(ranges < farthest, ranges, _NO_RETURNS[self.ticks % 3]).astype("<f4")
        shape = {
            "angle_min": -fov / 2,
            "angle_step": fov / (len(raw) - 1),
            "range_min": 0.02,
            "range_max": farthest,
        }
        server.publish("scan", now, raw.tobytes(), time=now, **shape)

    def _send_odometry(self, server: LinkServer, car: int, true_speed: float, now: float) -> None:
        speed = true_speed * (_ODOMETRY_GAIN + _ODOMETRY_NOISE * self._random.normal())
        yaw_rate = speed * math.tan(server.steering) / (_WHEELBASE_GAIN * self._vehicle.wheelbase)
        server.publish("odom", now, time=now, speed=speed, yaw_rate=yaw_rate)
        if self._send_poses:
            x, y, yaw = move_pose(
                self.pose(car), self._lidar.offset
            ) + _POSE_NOISE * self._random.normal(size=3)
            server.publish(
                "pose",
                now,
                time=now,
                x=x,
                y=y,
                yaw=yaw,
                variance=2 * _POSE_NOISE[0] ** 2,
                speed=speed,
            )

    def _recover(self, car: int) -> None:
        """Do what a person would: put a car that is left against something back on the grid."""
        world = self.races.world
        if self._is_clear(car, self.pose(car)):
            return
        for x, y, yaw in [
            pose for pose in np.roll(world.grids[0], -car, axis=0) if self._is_clear(car, pose)
        ][:1]:
            placed = {"x": x, "y": y, "yaw": yaw, "speed": 0.0, "yaw_rate": 0.0, "slip": 0.0}
            for name, value in {**placed, "cos": math.cos(yaw), "sin": math.sin(yaw)}.items():
                world.cars[name][0, car] = value
            world.commands[0, car] = 0.0

    def _is_clear(self, car: int, pose: Array) -> bool:
        def body(at: Array, margin: float) -> Box:
            half_sides = self._vehicle.length / 2 + margin, self._vehicle.width / 2 + margin
            return Box(at[0], at[1], math.cos(at[2]), math.sin(at[2]), *half_sides)

        grown = body(pose, _STUCK_GAP)
        others = (body(self.pose(other), 0.0) for other in range(len(self.servers)) if other != car)
        clear_of_cars = all(time_to_touch(grown, other, 0.0, 0.0) > 0.0 for other in others)
        wall = wall_touch(self.races.track(0).grid.walls, grown, 0.0, 0.0)
        obstacle = obstacle_touch(self.races.world.obstacles[0], grown, 0.0, 0.0)
        return clear_of_cars and min(wall, obstacle) > 1.0


def _number_addresses(address: str, cars: int) -> list[str]:
    if address.startswith("inproc://"):
        return [f"{address}/{car}" for car in range(cars)]
    host, _, port = address.rpartition(":")
    return [f"{host}:{int(port) and int(port) + car}" for car in range(cars)]
