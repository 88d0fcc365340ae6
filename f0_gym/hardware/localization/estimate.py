"""From a car's readings to the state that the simulator would hold for it."""

import math
from collections.abc import Sequence

import numpy as np

from f0_gym.hardware.link.client import CarLink, read_scan
from f0_gym.hardware.link.readings import OdometryGain, move_pose, pose_changes, reckon
from f0_gym.hardware.localization.matching import ScanMatcher
from f0_gym.hardware.localization.particles import Fix, ParticleFilter, find_car
from f0_gym.hardware.rollout import (
    SLIP,
    SPEED,
    STEERING,
    YAW_RATE,
    body_velocity,
    replay,
    vehicle_record,
)
from f0_gym.support.arrays import Array
from f0_gym.track.track import Track
from f0_gym.vehicle.params import VehicleParams

STILL = 0.05  # m/s
# Seconds over which measurements pull at the model's forward speed, leftward speed and yaw rate,
# and over which the bias of each is learned.
_PULL_TIMES = np.array([np.inf, 0.07, 0.03])
_BIAS_TIMES = np.array([0.06, 0.2, 0.15])
_LONGEST_REPLAY = 1.0  # s between scans, beyond which the model is not followed
_SLOWEST_SLIP = 1.0  # m/s; a slip angle divides by the speed, but by no less than this
# The covariance (m, m and rad) within which the car's own pose is polished against the map.
_CAR_ERROR = np.diag([0.1, 0.1, 0.03]) ** 2
# The flaws of a map come into view slowly. A sudden fall in agreement means that the car was moved.
_SUDDEN_FALL = 0.3
_AGREEMENT_MEMORY = 0.15  # s
_LONGEST_SCAN_PERIOD = 0.1  # s; a longer gap adds no more doubt
_POSE_LIFE = 0.3  # s for which the car's own pose is carried on by odometry


class Estimator:
    """Follows one car from rest.

    The pose comes from our particle filter or, with no `particles`, from the car. Odometry's yaw
    rate is a guess from the steering command, and differences of poses are noisy and late. So the
    vehicle model runs on the commands, and the poses and the wheels correct its velocity.

    That also gives a steering angle and a sideways speed. They only fill the observation of the
    paper's rules, on which policies have been trained; with wheel odometry drivers get neither.
    """

    def __init__(
        self, link: CarLink, track: Track, vehicle: VehicleParams, particles: int, seed: int | None
    ) -> None:
        self.link = link
        self._track = track
        self._vehicle = vehicle
        self._particles = particles
        self._seed = seed
        self._record = vehicle_record(vehicle)
        self._filter: ParticleFilter | None = None
        self._model = np.zeros(7)
        self._bias = np.zeros(3)
        self._gain = OdometryGain()
        # The pose that fits the scan best, which is steadier than a car's own.
        self._matched = np.zeros(3)
        self.scan = read_scan(link.latest["scan"])
        self.fix = Fix(np.zeros(3), np.zeros((3, 3)), 0.0, 0.0)  # of the rear axle
        self.velocity = np.zeros(3)  # forward, leftward and yaw rate, at the centre of gravity
        # Time and the rear axle's pose, before odometry carried it on.
        self.measured: tuple[float, ...] = ()
        self.doubted_for = 0.0  # s
        self._usual_agreement = 0.0

    @property
    def pose(self) -> Array:
        """The centre of gravity's."""
        return move_pose(self.fix.pose, self._vehicle.cog_to_rear)

    @property
    def has_filter(self) -> bool:
        return self._filter is not None

    @property
    def steering(self) -> float:
        return float(self._model[STEERING])

    def find(self, hints: Sequence[Array], everywhere: bool) -> None:
        """Place the standing car on the map, or raise a ValueError.

        The `hints` are likely poses of its centre of gravity.
        """
        if self._particles:
            pose = find_car(
                self._matcher(),
                [move_pose(at, -self._vehicle.cog_to_rear) for at in hints],
                everywhere,
            )
            self._filter = ParticleFilter(pose, self._particles, self._seed)
        self.fix = self._locate(self.scan.time)
        if self.fix.is_doubtful:
            raise ValueError(
                f"its pose explains {self.fix.fit:.0%} of its scan and is uncertain by "
                f"{self.fix.spread:.2f} m; "
                "check the map, and initialise the car's own filter or set pose_source to 'filter'"
            )

    def update(self) -> None:
        """Move on to the link's newest scan."""
        before = self.scan.time
        matched = self._matched
        self.scan = read_scan(self.link.latest["scan"])
        self.fix = self._locate(before)
        now = self.scan.time
        if now <= before:
            return
        self._weigh_doubt(min(now - before, _LONGEST_SCAN_PERIOD))
        centres = (move_pose(pose, self._vehicle.cog_to_rear) for pose in (matched, self._matched))
        self._follow_velocity(before, now, pose_changes(*centres))

    def _weigh_doubt(self, duration: float) -> None:
        fall = self._usual_agreement - self.fix.agreement
        if self.fix.is_doubtful or fall > _SUDDEN_FALL:
            self.doubted_for += duration
        else:
            self.doubted_for = 0.0
            self._usual_agreement += math.expm1(-duration / _AGREEMENT_MEMORY) * fall

    def _follow_velocity(self, before: float, now: float, moved: Array) -> None:
        odometry = self.link.odometry
        duration = now - before
        self._model[:SPEED] = 0.0
        self._model = replay(
            self._record,
            self._model,
            max(before, now - _LONGEST_REPLAY),
            self.link.commands,
            np.array([now]),
        )[0]
        wheels = np.interp(now, odometry[:, 0], odometry[:, 1])
        if abs(wheels) < STILL or duration > _LONGEST_REPLAY:
            self._bias[:] = 0.0
            self.velocity = np.array([wheels, 0.0, 0.0])
            return
        self._gain.add(moved[0], reckon(odometry, before, now).ahead)
        errors = (moved - pose_changes(np.zeros(3), self._model[:SPEED])) / duration
        errors[0] = wheels * self._gain.value - body_velocity(self._model)[0]
        # Left to itself, the model of a car that brakes at speed spins where the car does not.
        pulls = -np.expm1(-duration / _PULL_TIMES)
        self._model[SLIP] += pulls[1] * errors[1] / max(self._model[SPEED], _SLOWEST_SLIP)
        self._model[YAW_RATE] += pulls[2] * errors[2]
        self._bias -= np.expm1(-duration / _BIAS_TIMES) * (errors - self._bias)
        self.velocity = body_velocity(self._model) + (1.0 - pulls) * self._bias

    def _matcher(self) -> ScanMatcher:
        return ScanMatcher(self._track, self.scan, self.link.latest["status"]["laser_ahead"])

    def _locate(self, since: float) -> Fix:
        link = self.link
        matcher = self._matcher()
        now = self.scan.time
        if self._filter:
            fix = self._filter.update(matcher, reckon(link.odometry, since, now))
            self.measured = (now, *fix.pose)
            self._matched = fix.pose
            return fix
        given = link.latest["pose"]
        pose = move_pose(
            np.array([given["x"], given["y"], given["yaw"]]), -link.latest["status"]["pose_ahead"]
        )
        self.measured = (given["time"], *pose)
        pose = move_pose(pose, *reckon(link.odometry, given["time"], now)[:3])
        self._matched = matcher.polish(pose, _CAR_ERROR)
        variance = given["variance"] if now - given["time"] < _POSE_LIFE else math.inf
        return Fix(pose, np.diag([variance / 2, variance / 2, 0.0]), *matcher.match(self._matched))
