"""Shake a driver's commands, so that a drive shows how the car responds."""

import numpy as np

from f0_gym import Agent, Observation, RaceInfo

_SIDE_PUSH = 2.0  # m/s² that a flick of the steering would give a car with no slip
_LARGEST_FLICK = 0.1  # rad
# s, from and to
_FLICK_TIMES = (0.1, 0.3)
_FAST_TIMES = (1.0, 2.5)
_SLOW_TIMES = (0.4, 0.7)
_SLOW_SHARE = 0.3  # of the driver's speed
# A driver's own ramp would never meet the motor's limit.
_STEP_UP = 1.8  # m/s
_STEP_TIME = 0.2  # s
_STRAIGHT = 1.5  # m/s² sideways, below which hard braking is safe


class Excited:
    """Adds flicks of the steering, and on straights a sudden drop in speed and a sudden step back
    up.
    """

    def __init__(self, driver: Agent) -> None:
        self._driver = driver

    def reset(self, race: RaceInfo, seed: int) -> None:
        self._driver.reset(race, seed)
        self._random = np.random.default_rng(seed)
        self._wheelbase = race.vehicle.wheelbase
        self._side = 1.0
        self._next_flick = 0.0
        self._is_slow = False
        self._next_change = _FAST_TIMES[0]
        self._speed_before = 0.0
        self._step_until = 0.0

    def act(self, observation: Observation) -> tuple[float, float]:
        steering, speed = self._driver.act(observation)
        now, (forward, _, yaw_rate) = observation["time"].item(), observation["velocity"].tolist()
        if now >= self._next_flick:
            self._side = -self._side
            self._next_flick = now + self._random.uniform(*_FLICK_TIMES)
        if now >= self._next_change and (self._is_slow or abs(forward * yaw_rate) < _STRAIGHT):
            if self._is_slow:
                self._step_until = now + _STEP_TIME
            else:
                self._speed_before = forward
            self._is_slow = not self._is_slow
            self._next_change = now + self._random.uniform(
                *(_SLOW_TIMES if self._is_slow else _FAST_TIMES)
            )
        if self._is_slow:
            return steering, _SLOW_SHARE * speed
        if now < self._step_until and speed > forward:  # not if the driver is braking
            return steering, max(speed, min(forward + _STEP_UP, self._speed_before))
        return steering + self._side * min(
            _SIDE_PUSH * self._wheelbase / max(forward, 1.0) ** 2, _LARGEST_FLICK
        ), speed
