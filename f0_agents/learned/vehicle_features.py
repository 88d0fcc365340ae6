"""The feature `vehicle`: what a driver is told of its car, so that one policy can drive many."""

from typing import ClassVar

import numpy as np

from f0_gym import Observation, RaceInfo
from f0_gym.toolkit import GRAVITY, Array
from f0_gym.vehicle.params import cornering_stiffness, peak_friction

# The value that reads as 0, and the change that reads as 1.
_FRICTION = (0.7, 0.4)
_DELAY = (0.15, 0.15)  # s from an observation to its command's mean effect on the steering
_SLIP = (0.015, 0.03)  # rad that the rear slides for each m/s² of cornering


class VehicleFeatures:
    """Its friction, its steering's delay, how soft its tyres are, and whether they never let go."""

    sizes: ClassVar = {"vehicle": 4}

    def __init__(self, count: int) -> None:
        self._values = np.zeros((count, self.sizes["vehicle"]), np.float32)

    def reset(self, row: int, race: RaceInfo, pace: float) -> None:
        car = race.vehicle
        delay = car.steering_delay + car.steering_lag + race.period / 2
        slip = 1.0 / (car.friction * GRAVITY * cornering_stiffness(car)[1])
        measures = ((peak_friction(car), _FRICTION), (delay, _DELAY), (slip, _SLIP))
        values = [(value - middle) / unit for value, (middle, unit) in measures]
        self._values[row] = np.clip([*values, car.tyres == "linear"], -1.0, 1.0)

    def observe(self, observation: Observation, rows: Array) -> dict[str, Array]:
        return {"vehicle": self._values[rows]}
