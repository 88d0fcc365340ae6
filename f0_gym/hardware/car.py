"""One car that this program drives: getting it ready, commanding it, and noticing when it fails."""

import collections
import dataclasses
import itertools
import statistics
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from f0_gym.agent.protocol import RaceInfo
from f0_gym.hardware.errors import CarError
from f0_gym.hardware.link.bridge import STALE, has_numbers
from f0_gym.hardware.link.client import CarLink
from f0_gym.hardware.localization.direction import DirectionCheck
from f0_gym.hardware.localization.estimate import STILL, Estimator
from f0_gym.sim.rules import RULES
from f0_gym.sim.sensors import LidarParams
from f0_gym.support.arrays import Array
from f0_gym.track.track import Track
from f0_gym.vehicle.params import MAX_DELAY, VehicleParams

POSE_SOURCES = ("auto", "filter", "car")
_FRESH = {"scan": 0.1, "odom": 0.2}  # s from its sending for which a reading counts
_STATUS_LIFE = 0.4  # s
_OWN_DELAY = 0.004  # s that localisation takes
_SETTLING = 0.3  # s for which a car must stand before a start
_LONGEST_DOUBT = 0.15  # s of scans that do not fit the map, after which the car is lost
_POSE_LIFE = 1.0  # s within which a car that localises itself has sent a pose
_SLOWEST_CAP = 0.01  # m/s, as a vehicle needs some speed
# What is worth a warning about the LIDAR.
_BLIND_SHARE = 0.02
_OFFSET_ERROR = 0.05  # m
_REAL = RULES["roboracer"]  # these rules' sensor flaws are those of real cars


class RealCar:
    def __init__(self, link: CarLink, vehicle: VehicleParams, keeps_log: bool) -> None:
        self.link = link
        self.vehicle = vehicle
        self.estimator: Estimator
        self.last_pose: Array | None = None  # where it was last known to be
        self.log: dict[str, list[Any]] | None = (
            {"commands": [], "odometry": [], "poses": []} if keeps_log else None
        )
        self.steering_command = 0.0  # rad, the last one
        self._seen = 0.0  # when the scan of the last observation was sent
        self._scan_times: collections.deque[float] = collections.deque(maxlen=16)
        self._round_trips: collections.deque[float] = collections.deque(maxlen=15)
        self._direction = DirectionCheck()
        self._warned: set[str] = set()

    @property
    def status(self) -> dict[str, Any]:
        return self.link.latest["status"]

    @property
    def scan_period(self) -> float:
        gaps = [later - earlier for earlier, later in itertools.pairwise(self._scan_times)]
        return statistics.median_low(gaps or [0.0])  # some span a lost scan

    @property
    def latency(self) -> float:
        """Seconds from a scan's measurement until a prompt answer to it reaches the motors."""
        scan = self.link.latest["scan"]
        delay = (
            scan["sent"]
            - scan["time"]
            + _OWN_DELAY
            + statistics.median_low(self._round_trips or [0.0])
        )
        return round(min(max(delay, 0.0), STALE), 3)

    def describe(self, race: RaceInfo) -> RaceInfo:
        """`race` as this car's driver finds it: with real senses, a speed cap and a link."""
        own = race.vehicle
        cap = max(self.status["max_speed"], _SLOWEST_CAP)
        vehicle = dataclasses.replace(
            own,
            max_speed=min(own.max_speed, cap),
            min_speed=max(own.min_speed, -cap),
            steering_delay=min(own.steering_delay + self.latency, MAX_DELAY),
            speed_delay=min(own.speed_delay + self.latency, MAX_DELAY),
        )
        lidar = race.lidar and dataclasses.replace(
            race.lidar,
            offset=self.status["laser_ahead"] - own.cog_to_rear,
            noise=max(race.lidar.noise, _REAL["lidar"]["noise"]),
        )
        flaws = {
            name: _REAL[name] for name in ("odometry", "pose_noise", "yaw_noise", "pose_drift")
        }
        return dataclasses.replace(race, vehicle=vehicle, lidar=lidar, obstacles=True, **flaws)

    def receive(self) -> None:
        for message in self.link.receive():
            kind = message["type"]
            if kind == "scan":
                self._scan_times.append(message["time"])
            elif kind == "status" and has_numbers(message, ("echo",)):
                self._round_trips.append(self.link.clock.now() - message["echo"])
            elif self.log is not None and kind == "odom":
                self.log["odometry"].append(
                    (message["time"], message["speed"], message["yaw_rate"])
                )
            elif self.log is not None and kind == "command":
                self.log["commands"].append(
                    (message["time"], message["steering"], message["speed"])
                )

    def drive(self, steering: float, speed: float) -> None:
        """Answer the last observation. If that is old by now, the bridge drops the command."""
        car = self.vehicle
        steering = min(max(steering, -car.max_steering), car.max_steering)
        self.steering_command = steering
        self.link.drive(steering, min(max(speed, car.min_speed), car.max_speed), self._seen)

    def hold(self) -> None:
        """Keep control of the car, at a standstill."""
        self.steering_command = self.link.latest.get("command", {}).get("steering", 0.0)
        self.link.drive(self.steering_command, 0.0, self.link.seen)

    def has_news(self, after: float) -> bool:
        """Whether all readings are fresh, and the scan was measured after this time on the car's
        clock.
        """
        is_fresh = all(self.link.age(kind) <= limit for kind, limit in _FRESH.items())
        return is_fresh and self.link.latest["scan"]["time"] > after

    def fault(self) -> CarError | None:
        """What keeps the car's sensors from us."""
        link = self.link
        if link.age("status") > _STATUS_LIFE:
            return link.silence()
        for kind, remedy in (
            ("scan", "the LIDAR's driver and"),
            ("odom", "the motor controller's driver and"),
        ):
            if link.age(kind) > _FRESH[kind]:
                return CarError(
                    f"no fresh {kind} messages come from {link.address}, "
                    "though its bridge answers; "
                    f"check {remedy} the bridge's --{kind}-topic"
                )
        return None

    def unreadiness(self) -> CarError | None:
        """What keeps the car from starting."""
        if fault := self.fault():
            return fault
        if self.status["driver"] != "you":
            return self._taken()
        times, speeds, _ = self.link.odometry.T
        if (
            times[0] > times[-1] - _SETTLING
            or np.abs(speeds[times >= times[-1] - _SETTLING]).max() >= STILL
        ):
            return CarError(
                f"the car at {self.link.address} does not stand still; let go of its manual control"
            )
        return None

    def find(
        self,
        track: Track,
        hints: Sequence[Array],
        everywhere: bool,
        source: str,
        *filter_options: Any,
    ) -> None:
        """Begin to follow the standing car. `filter_options` are the particles and their seed."""
        self._direction = DirectionCheck()
        has_poses = self.link.age("pose") < _POSE_LIFE
        tries = [(0, None)] * (has_poses and source != "filter") + [filter_options] * (
            source != "car"
        )
        cause = (
            "it sends no poses; check its filter and the bridge's --pose-topic, "
            "or set pose_source to 'filter'"
        )
        for particles, seed in tries:
            self.estimator = Estimator(self.link, track, self.vehicle, particles, seed)
            try:
                return self.estimator.find(hints, everywhere)
            except ValueError as error:
                cause = str(error)
        raise CarError(f"the car at {self.link.address} cannot be placed on {track.name}: {cause}")

    def update(self) -> None:
        """Take in the newest scan, and share the pose with all who watch this car."""
        estimator = self.estimator
        estimator.update()
        self._direction.update(self.link.odometry, self.link.commands)
        self._seen = self.link.latest["scan"]["sent"]
        time = estimator.scan.time
        if not estimator.fix.is_doubtful:
            self.last_pose = x, y, yaw = estimator.pose
            self.link.send("share", time=time, x=x, y=y, yaw=yaw, speed=estimator.velocity[0])
            if self.log is not None:
                self.log["poses"].append(estimator.measured)

    def check(self) -> None:
        """Raise if the car may not race on."""
        fix = self.estimator.fix
        if self.status["driver"] == "another":
            raise self._taken()
        if self._direction.is_reversed:
            raise CarError(
                f"the car at {self.link.address} has been stopped, as its odometry counts against "
                "the commands; reverse the bridge's --odom-sign, or its --speed-sign if the car "
                "really moved the wrong way"
            )
        if self.estimator.doubted_for >= _LONGEST_DOUBT:
            raise CarError(
                f"the car at {self.link.address} is lost and has been stopped: "
                f"the map explains {fix.fit:.0%} of its "
                f"scan, and its position is uncertain by {fix.spread:.2f} m; "
                "reset to find it again, and run 'f0 car check' if this repeats"
            )
        if self.status["blocked"] == "deadman":
            self._warn(
                f"the car at {self.link.address} stands still until its deadman button is held"
            )

    def check_lidar(self, lidar: LidarParams) -> None:
        """Warn where the real sensor cannot give the configured one's scan."""
        blind = np.mean(self.estimator.scan.nearest_beams(lidar.angles) < 0)
        if blind > _BLIND_SHARE:
            self._warn(
                f"the car's LIDAR does not cover {blind:.0%} of the beams, which read max_range; "
                "narrow the fov"
            )
        offset = self.status["laser_ahead"] - self.vehicle.cog_to_rear
        if abs(offset - lidar.offset) > _OFFSET_ERROR:
            self._warn(
                f"the car's LIDAR is {offset:.2f} m ahead of the centre of gravity; "
                "set the lidar's offset to it"
            )

    def _taken(self) -> CarError:
        if self.status["driver"] == "another":
            return CarError(
                f"another client is driving the car at {self.link.address}; end that one first"
            )
        return CarError(
            f"commands do not reach {self.link.address} in time; "
            "run 'f0 car check' to see the latency"
        )

    def _warn(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            warnings.warn(text, stacklevel=2)
