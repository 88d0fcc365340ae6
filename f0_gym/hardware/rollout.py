"""Run timed commands through the simulator's own vehicle model."""

import math

import numpy as np

from f0_gym.jit.compiler import kernel
from f0_gym.support.arrays import Array, Record
from f0_gym.vehicle.model import VEHICLE, Motion, advance, vehicle_values
from f0_gym.vehicle.params import VehicleParams

# A state: the fields of Motion, then the steering angle.
X, Y, YAW, SPEED, YAW_RATE, SLIP, STEERING = range(7)
_LONGEST_STEP = 0.02  # s


def vehicle_record(vehicle: VehicleParams) -> Array:
    return np.array([vehicle_values(vehicle)], VEHICLE)


def replay(vehicle: Array, state: Array, start: float, commands: Array, times: Array) -> Array:
    """The states (N, 7) at the rising `times` of a car in `state` at `start`, under rows of (time,
    steering, speed).
    """
    states = np.empty((len(times), 7))
    commands = np.ascontiguousarray(commands)
    _replay(vehicle, state, float(start), commands, np.ascontiguousarray(times), states)
    return states


def body_velocity(states: Array) -> Array:
    """(forward, leftward, yaw rate) of states (..., 7)."""
    speed = states[..., SPEED]
    slip = states[..., SLIP]
    return np.stack([speed * np.cos(slip), speed * np.sin(slip), states[..., YAW_RATE]], axis=-1)


@kernel(allocates=False)
def _replay(
    vehicles: Array, state: Array, now: float, commands: Array, times: Array, states: Array
) -> None:
    roll_out(vehicles[0], state, now, commands, times, states)


@kernel(allocates=False)
def roll_out(
    vehicle: Record, state: Array, now: float, commands: Array, times: Array, states: Array
) -> None:
    """As `replay`, for kernels: it fills `states`."""
    steering = state[STEERING]
    motion = Motion(state[X], state[Y], state[YAW], state[SPEED], state[YAW_RATE], state[SLIP])
    steering_row = speed_row = 0
    for sample in range(len(times)):
        while now < times[sample]:
            steering_row, next_steering = _in_force(
                commands, steering_row, vehicle.steering_delay, now
            )
            speed_row, next_speed = _in_force(commands, speed_row, vehicle.speed_delay, now)
            until = min(times[sample], next_steering, next_speed, now + _LONGEST_STEP)
            goals = commands[steering_row, 1], commands[speed_row, 2]
            motion, steering = advance(vehicle, motion, steering, goals[0], goals[1], until - now)
            now = until
        for field in range(STEERING):
            states[sample, field] = motion[field]
        states[sample, STEERING] = steering


@kernel(allocates=False, inline=True)
def _in_force(commands: Array, row: int, delay: float, now: float) -> tuple[int, float]:
    """The command that acts now, at or after `row`, and when the next one will."""
    while row + 1 < len(commands) and commands[row + 1, 0] + delay <= now:
        row += 1
    return row, commands[row + 1, 0] + delay if row + 1 < len(commands) else math.inf
