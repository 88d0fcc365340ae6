"""What identification fits, what it believes beforehand, and how that becomes a vehicle."""

import dataclasses
import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from f0_gym.support.arrays import Array
from f0_gym.vehicle.params import VehicleParams, cornering_stiffness


class Unknown(NamedTuple):
    """A fitted value. For a factor, `spread` and `tolerance` are relative."""

    low: float
    high: float
    spread: float  # one standard deviation of the prior: how much real cars differ
    tolerance: float  # it is determined when three standard errors are within this
    is_factor: bool  # fitted by its logarithm
    needs: str  # what a drive must hold to determine it


_CORNERS = "corners at several speeds above 2 m/s"
_GRIP = "corners at the limit of grip"
_SLIDES = "slides past the limit of grip"
_FLICKS = "sudden steering above 2 m/s"
_BOTH_WAYS = "slow corners to both sides"
_STEPS = "steps in the speed command"
HANDLING = {
    "steering_gain": Unknown(0.3, 3.0, 0.25, 0.1, True, _BOTH_WAYS),
    "steering_offset": Unknown(-0.15, 0.15, 0.03, 0.01, False, _BOTH_WAYS),
    "steering_delay": Unknown(0.0, 0.5, 0.1, 0.01, False, _FLICKS),
    "steering_lag": Unknown(0.0, 0.4, 0.07, 0.01, False, _FLICKS),
    "max_steering_rate": Unknown(0.5, 30.0, 0.4, 0.1, True, _FLICKS),
    "max_steering": Unknown(0.16, 1.0, 0.25, 0.1, True, "slow corners at full lock"),
    "inertia": Unknown(0.002, 5.0, 0.35, 0.1, True, _FLICKS),
    "cog_height": Unknown(0.01, 0.3, 0.3, 0.1, True, "changes of speed in fast corners"),
}
# Short of the limit, a drive shows only stiffness times friction. So that product is what is
# fitted.
TYRES = {
    "stiffness_front": Unknown(0.3, 60.0, 0.6, 0.1, True, _CORNERS),
    "stiffness_rear": Unknown(0.3, 60.0, 0.6, 0.1, True, _CORNERS),
    "friction": Unknown(0.1, 2.0, 0.4, 0.1, True, _GRIP),
}
# With C from 1 to 2 and E under 1, D is the peak and the force never reverses.
PACEJKA = {
    "rear_to_front_grip": Unknown(0.6, 1.7, 0.15, 0.1, True, _SLIDES),  # the ratio of the two Ds
    "tyre_c_front": Unknown(1.0, 2.0, 0.15, 0.1, True, _SLIDES),
    "tyre_c_rear": Unknown(1.0, 2.0, 0.15, 0.1, True, _SLIDES),
    "tyre_e_front": Unknown(-2.0, 0.9, 0.4, 0.2, False, _SLIDES),
    "tyre_e_rear": Unknown(-2.0, 0.9, 0.4, 0.2, False, _SLIDES),
}
MOTOR = {
    "max_acceleration": Unknown(0.2, 50.0, 0.6, 0.1, True, "steps up in speed of over 1 m/s"),
    "max_braking": Unknown(0.2, 50.0, 0.6, 0.1, True, "steps down in speed of over 1 m/s"),
    "switching_speed": Unknown(0.5, 50.0, 0.6, 0.1, True, "full throttle near the top speed"),
    "speed_response": Unknown(0.02, 3.0, 0.7, 0.1, True, _STEPS),
    "speed_delay": Unknown(0.0, 0.5, 0.1, 0.01, False, _STEPS),
    "speed_gain": Unknown(0.3, 3.0, 0.15, 0.1, True, "steady speed commands"),
}
_SENSORS = {"laser_yaw": Unknown(-0.2, 0.2, 0.02, 0.01, False, "straights")}
# Faults that no vehicle file holds, but which would bias the rest; with their values on a true car.
CALIBRATION = {"speed_gain": 1.0, "laser_yaw": 0.0}
# A limit that is too high is never met, so no slope leads down from it.
LIMITS = ("max_acceleration", "max_braking", "max_steering_rate", "switching_speed", "max_steering")
_AXLES = ("front", "rear")
_LIFT_MARGIN = 0.98  # of the friction times height at which braking would lift an axle


class Unknowns:
    """The values that are fitted, as a point whose axes are standard deviations of the prior."""

    def __init__(self, prior: VehicleParams, fixed: Collection[str]) -> None:
        self.prior = prior
        self.fixed = set(fixed)
        shapes = PACEJKA if prior.tyres == "pacejka" else {}
        table = {**HANDLING, **TYRES, **shapes, **MOTOR, **_SENSORS}
        if "friction" in fixed and shapes:  # it stays the grip of the axle that lets go first
            table["rear_to_front_grip"] = table["rear_to_front_grip"]._replace(low=1.0)
        self._shortest_arm = _LIFT_MARGIN * min(prior.cog_to_front, prior.cog_to_rear)
        if "cog_height" in fixed and prior.cog_height > 0.0:
            highest = min(table["friction"].high, self._shortest_arm / prior.cog_height)
            table["friction"] = table["friction"]._replace(high=highest)
        self.table = {name: it for name, it in table.items() if name not in fixed}
        self._prior_values = self.values_of(prior)
        self.centre = self.pack(self._prior_values)
        self.low = self.pack({name: it.low for name, it in self.table.items()})
        self.high = self.pack({name: it.high for name, it in self.table.items()})

    @staticmethod
    def values_of(vehicle: VehicleParams) -> dict[str, float]:
        values = {**dataclasses.asdict(vehicle), **CALIBRATION}
        del values["tyres"]
        for axle, stiffness in zip(_AXLES, cornering_stiffness(vehicle), strict=True):
            values[f"stiffness_{axle}"] = stiffness * vehicle.friction
        values["rear_to_front_grip"] = vehicle.tyre_d_rear / vehicle.tyre_d_front
        if vehicle.tyres == "pacejka":
            values["friction"] *= vehicle.tyre_d_front
        return values

    def axis(self, name: str) -> Array:
        return (np.array(list(self.table)) == name).astype(float)

    def pack(self, values: Mapping[str, float]) -> Array:
        point = []
        for name, it in self.table.items():
            value = min(max(values[name], it.low), it.high)
            point.append((math.log(value) if it.is_factor else value) / it.spread)
        return np.array(point)

    def unpack(self, point: Array) -> dict[str, float]:
        """The inverse of `pack`, with the values that are not fitted."""
        values = dict(self._prior_values)
        for (name, it), place in zip(self.table.items(), point.tolist(), strict=True):
            values[name] = math.exp(place * it.spread) if it.is_factor else place * it.spread
        return values

    def parameters(self, point: Array) -> dict[str, float]:
        """The numbers of the vehicle at `point`, and its calibration."""
        values = self.unpack(point)
        is_pacejka = self.prior.tyres == "pacejka"
        ratio = values.pop("rear_to_front_grip")
        if is_pacejka:  # `friction` is that of the axle that lets go first
            values["friction"] *= min(ratio, 1.0)
            values["tyre_d_front"] = max(1.0 / ratio, 1.0)
            values["tyre_d_rear"] = max(ratio, 1.0)
            values["cog_height"] = min(
                values["cog_height"], self._shortest_arm / values["friction"]
            )
        for axle in _AXLES:
            values[f"stiffness_{axle}"] /= values["friction"]
            if is_pacejka:
                shape = values[f"tyre_c_{axle}"] * values[f"tyre_d_{axle}"]
                values[f"tyre_b_{axle}"] = min(values[f"stiffness_{axle}"] / shape, 200.0)
        return values
