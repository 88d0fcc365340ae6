"""The fastest speeds along a path that keep a car within its friction circle."""

import math
from typing import NamedTuple

from f0_gym.jit.compiler import kernel
from f0_gym.support.arrays import Array
from f0_gym.vehicle.params import GRAVITY, VehicleParams, peak_friction

# The share of friction that a plan may use. The rest is for the tracker's corrections.
_GRIP_SHARE = {"linear": 0.9, "saturating": 0.65, "pacejka": 0.9}
# Braking unloads the rear axle. A plan may take this share of its load away; much more and the car
# spins.
_REAR_UNLOADING = {"linear": 0.3, "saturating": 0.2, "pacejka": 0.3}


class SpeedLimits(NamedTuple):
    """What a speed profile may ask of a car.

    Attributes:
        grip: The radius of the friction circle, in m/s².
        acceleration: In m/s².
        switching_speed: In m/s. Above it, the motor's power limits acceleration.
        braking: In m/s².
        top_speed: In m/s.
    """

    grip: float
    acceleration: float
    switching_speed: float
    braking: float
    top_speed: float


def speed_limits(vehicle: VehicleParams, max_speed: float | None = None) -> SpeedLimits:
    """The limits that racelines are planned to.

    Args:
        vehicle: The car.
        max_speed: A top speed in m/s, if lower than the vehicle's.
    """
    stable_braking = (
        _REAR_UNLOADING[vehicle.tyres]
        * GRAVITY
        * vehicle.cog_to_front
        / max(vehicle.cog_height, 1e-6)
    )
    return SpeedLimits(
        grip=_GRIP_SHARE[vehicle.tyres] * peak_friction(vehicle) * GRAVITY,
        acceleration=vehicle.max_acceleration,
        switching_speed=vehicle.switching_speed,
        braking=min(vehicle.max_braking, stable_braking),
        top_speed=float(min(vehicle.max_speed, max_speed or math.inf)),
    )


@kernel(allocates=False)
def limit_speeds(
    limits: SpeedLimits, curvature: Array, spacing: float, closed: bool, speeds: Array
) -> None:
    """Lower the speeds along a path to what the car can corner at, brake from and reach.

    Args:
        limits: From `speed_limits`.
        curvature: (N,) in 1/m.
        spacing: Metres between the path's points.
        closed: Whether the path is a loop.
        speeds: (N,) in m/s, which is changed.
    """
    count = len(speeds)
    slowest = 0
    for i in range(count):
        speeds[i] = min(
            speeds[i], limits.top_speed, math.sqrt(limits.grip / max(abs(curvature[i]), 1e-9))
        )
        if speeds[i] < speeds[slowest]:
            slowest = i
    # Nothing lowers a loop's slowest point, so one pass each way from there is enough.
    first, last = (slowest, slowest + count) if closed else (0, count - 1)
    for step in range(last, first, -1):
        speed = speeds[step % count]
        before = (step - 1) % count
        braking = min(limits.braking / limits.grip, 1.0) * _spare_grip(
            limits, speed, curvature[step % count]
        )
        speeds[before] = min(speeds[before], math.sqrt(speed * speed + 2.0 * braking * spacing))
    for step in range(first, last):
        speed = speeds[step % count]
        after = (step + 1) % count
        motor = limits.acceleration * limits.switching_speed / max(speed, limits.switching_speed)
        acceleration = min(motor, _spare_grip(limits, speed, curvature[step % count]))
        speeds[after] = min(speeds[after], math.sqrt(speed * speed + 2.0 * acceleration * spacing))


@kernel(allocates=False, inline=True)
def _spare_grip(limits: SpeedLimits, speed: float, curvature: float) -> float:
    return math.sqrt(max(limits.grip**2 - (speed * speed * curvature) ** 2, 0.0))
