"""Take a car that has finished out of the way of those behind it."""

import math

import numpy as np

from f0_gym.hardware.link.readings import pose_changes
from f0_gym.hardware.localization.estimate import Estimator
from f0_gym.track.track import Track

_BRAKING = 3.0  # m/s², gentle enough to leave grip for a corner
_ROOM = 1.5  # m for each car that is still to come
_LONGEST = 6.0  # s
_ARRIVED = 0.05  # m
# It stops for anything this near straight ahead: a margin, a delay and a hard stop.
_AHEAD_ANGLE = 0.15  # rad to either side
_MARGIN = 0.4  # m
_DELAY = 0.1  # s
_HARD_BRAKING = 8.0  # m/s²
# Pure pursuit aims this far ahead, at a point somewhat nearer to the centreline than the car is.
_LOOKAHEAD = 0.7  # m
_LOOKAHEAD_TIME = 0.2  # s
_OFFSET_KEPT = 0.7


class PullOver:
    """Follows the track from the line, no faster than the car finished, and slows to a stop."""

    def __init__(self, track: Track, car: Estimator, wheelbase: float, cars_behind: int) -> None:
        self._track = track
        self._car = car
        self._wheelbase = wheelbase
        self._speed = max(car.velocity[0], 0.0)
        self._deadline = car.scan.time + _LONGEST
        self._end = (
            track.to_frenet(car.pose[:2])[0] + _ROOM * cars_behind + self._speed**2 / (2 * _BRAKING)
        )

    def command(self) -> tuple[float, float] | None:
        """Steering and speed, or None once the car should stand."""
        car = self._car
        pose = self._car.pose
        speed = self._car.velocity[0]
        s, d = self._track.to_frenet(pose[:2])
        left = math.remainder(self._end - s, self._track.length)
        ahead = car.scan.ranges[np.abs(car.scan.angles) < _AHEAD_ANGLE]
        is_blocked = (ahead < _MARGIN + _DELAY * speed + speed**2 / (2 * _HARD_BRAKING)).any()
        if left < _ARRIVED or is_blocked or car.fix.is_doubtful or car.scan.time > self._deadline:
            return None
        goal = self._track.to_world((s + _LOOKAHEAD + _LOOKAHEAD_TIME * speed, _OFFSET_KEPT * d))
        along, across, _ = pose_changes(pose, np.array([*goal, pose[2]]))
        steering = math.atan(2 * self._wheelbase * across / (along**2 + across**2))  # pure pursuit
        return steering, min(self._speed, math.sqrt(2 * _BRAKING * left))
