"""The steering servo and the motor, once a command has reached them."""

import math

from f0_gym.jit.compiler import kernel
from f0_gym.jit.simd_math import clip
from f0_gym.support.arrays import Record


@kernel(allocates=False, inline=True)
def wheel_angle(vehicle: Record, command: float) -> float:
    """The angle at which the wheels settle under a steering command."""
    asked = clip(command, vehicle.max_steering)
    return clip(vehicle.steering_gain * asked + vehicle.steering_offset, vehicle.max_steering)


@kernel(allocates=False, inline=True)
def turn_wheels(vehicle: Record, angle: float, goal: float, duration: float) -> tuple[float, float]:
    """The wheels' angle halfway through `duration` and at its end.

    It solves dδ/dt = (goal − δ) / steering_lag within the rate limit exactly.
    """
    turn = goal - angle
    most = vehicle.max_steering_rate * duration
    if vehicle.steering_lag == 0.0:
        return angle + clip(turn, most / 2), goal if abs(turn) <= most else angle + clip(turn, most)
    knee = vehicle.max_steering_rate * vehicle.steering_lag  # rad to go, where the lag takes over
    if abs(turn) <= knee:
        decay = math.exp(-0.5 * duration / vehicle.steering_lag)
        return goal - turn * decay, goal - turn * decay * decay
    halfway = _left_to_turn(abs(turn) - most / 2, knee)
    last = _left_to_turn(abs(turn) - most, knee)
    return goal - math.copysign(halfway, turn), goal - math.copysign(last, turn)


@kernel(allocates=False, inline=True)
def _left_to_turn(at_full_rate: float, knee: float) -> float:
    return at_full_rate if at_full_rate >= knee else knee * math.exp(at_full_rate / knee - 1.0)


@kernel(allocates=False, inline=True)
def drive(vehicle: Record, speed: float, speed_goal: float, traction: float) -> float:
    """The m/s² that the speed controller asks for, within motor, brakes and `traction`."""
    driving = vehicle.max_acceleration
    if abs(speed) > vehicle.switching_speed:
        driving *= vehicle.switching_speed / abs(speed)
    driving = min(driving, traction)
    braking = min(vehicle.max_braking, traction)
    wanted = (speed_goal - speed) / vehicle.speed_response
    if speed >= 0.0:
        return min(max(wanted, -braking), driving)
    return min(max(wanted, -driving), braking)
