"""What each car senses, as one float32 row: its own state, then the other cars', then its scan."""

import math

import numpy as np

from f0_gym.jit.compiler import kernel
from f0_gym.jit.memory import on_stack
from f0_gym.jit.simd_math import clip, wrap
from f0_gym.sim.geometry import Box
from f0_gym.sim.lidar import Scanner, cast_scans, occlude_scan
from f0_gym.sim.rng import NORMAL_REACH, normal, random_bits, uniform
from f0_gym.sim.sensors import MAX_BEAMS
from f0_gym.sim.state import MAX_CARS, World, body_of, frame_of, obstacle_box, walls_of
from f0_gym.support.arrays import Array, Record
from f0_gym.track.frame import locate
from f0_gym.vehicle.params import MAX_YAW_RATE

POSE, VELOCITY, STEERING, FRENET, TIME, OPPONENTS = 0, 3, 6, 7, 10, 11  # where each part begins
OPPONENT_SIZE = 5
# Standard deviations of wheel odometry.
SPEED_NOISE = 0.02  # m/s
YAW_RATE_NOISE = 0.02  # rad/s
_POSES_SIZE = 3 * MAX_CARS
_FIRST_NOISE_KEY = 1 << 20  # lower counts of a race's key are spent at its start


@kernel(allocates=False, inline=True)
def scan_walls(world: World, first: int, stop: int, wanted: Array, rows: Array) -> None:
    """Begin the `wanted` rows (races, cars, row length) from `first` to `stop` with the walls that
    cars see.
    """
    rules = world.rules[0]
    cars = rows.shape[1]
    length = rows.shape[2]
    poses = on_stack(_POSES_SIZE, np.float64)
    count = 0
    for race in range(first, stop if rules.beams > 0 else first):
        for i in range(cars):
            car = world.cars[race, i]
            poses[3 * count] = car.x if wanted[race] and (car.stepped or car.running) else math.nan
            poses[3 * count + 1], poses[3 * count + 2] = car.y, car.yaw
            count += 1
        track = world.races[race].track
        if race + 1 == stop or world.races[race + 1].track != track or count + cars > MAX_CARS:
            ranges = rows.reshape(-1)[((race + 1) * cars - count + 1) * length - rules.beams :]
            cast_scans(
                _scanner(world, world.tracks[track]),
                poses[: 3 * count],
                int(rules.beams),
                ranges,
                length,
            )
            count = 0


@kernel(allocates=False, inline=True)
def _scanner(world: World, track: Record) -> Scanner:
    rules = world.rules[0]
    return Scanner(
        walls_of(track), world.directions, rules.fov, rules.max_range, rules.lidar_offset
    )


@kernel(allocates=False, inline=True)
def observe_race(world: World, race: int, rows: Array) -> None:
    """Finish `rows` (cars, row length).

    It changes nothing else, and the same state always gives the same noise.
    """
    rules = world.rules[0]
    state = world.races[race]
    cars = world.cars[race]
    setups = world.setups[race]
    track = world.tracks[state.track]
    scanner = _scanner(world, track)
    for i in range(len(cars)):
        car = cars[i]
        scan = rows[i, rows.shape[1] - rules.beams :]
        key = _noise_key(state, i)
        _observe_self(track, car, setups[i], rows[i])
        if rules.wheel_odometry:
            command = world.commands[race, i, (state.tick - 1) % world.commands.shape[2], 0]
            _read_wheels(clip(command, setups[i].max_steering), random_bits(key, 3), rows[i])
        rows[i, TIME] = state.time
        if rules.beams > 0 and (car.stepped or car.running):
            _occlude(scanner, rules.car_box, cars, setups, world.obstacles[race], i, scan)
            _spoil_scan(setups[i], np.float32(rules.max_range), key, scan)
        else:
            for beam in range(len(scan)):
                scan[beam] = rules.max_range
    for i in range(len(cars) if rows.shape[1] > OPPONENTS + rules.beams else 0):
        _share_poses(cars, i, rules.shares_poses[i] > 0, rows)


@kernel(allocates=False, inline=True)
def _noise_key(state: Record, car: int) -> np.uint64:
    return random_bits(state.key, _FIRST_NOISE_KEY + state.tick * MAX_CARS + car)


@kernel(allocates=False, inline=True)
def drift_pose_errors(world: World, race: int, memory: float) -> None:
    """Keep the share `memory` of each pose error, and draw the rest: a Gauss-Markov process."""
    for i in range(world.cars.shape[1]):
        if world.setups[race, i].pose_noise > 0.0 or world.setups[race, i].yaw_noise > 0.0:
            bits = random_bits(_noise_key(world.races[race], i), 0)
            fresh = math.sqrt(1.0 - memory * memory)
            errors = world.cars[race, i].pose_error
            for axis in range(3):
                errors[axis] = clip(
                    memory * errors[axis] + fresh * normal(bits, axis), NORMAL_REACH
                )


@kernel(allocates=False, inline=True)
def _occlude(
    scanner: Scanner,
    car_box: float,
    cars: Array,
    setups: Array,
    obstacles: Array,
    i: int,
    scan: Array,
) -> None:
    """Put the other cars and the obstacles into the scan of car `i`."""
    car = cars[i]
    for j in range(len(cars) + len(obstacles)):
        if j >= len(cars):
            box = obstacle_box(obstacles, j - len(cars))
        elif j == i or not cars[j].present:
            continue
        elif car_box == 0.0:
            box = body_of(cars[j], setups[j])
        else:
            other = cars[j]
            x = other.x - setups[j].cog_to_rear * other.cos
            y = other.y - setups[j].cog_to_rear * other.sin
            box = Box(x, y, other.cos, other.sin, car_box / 2, car_box / 2)
        if box.half_length > 0.0:
            occlude_scan(scanner, car.x, car.y, car.yaw, box, scan)


@kernel(allocates=False, inline=True)
def _share_poses(cars: Array, i: int, shared: bool, rows: Array) -> None:
    """Tell car `i` the poses that the others believe they have, or else zeros."""
    start = OPPONENTS
    for j in range(len(cars)):
        if j != i:
            for axis in range(3):
                rows[i, start + axis] = rows[j, POSE + axis] if shared else 0.0
            rows[i, start + 3] = cars[j].speed if shared else 0.0
            rows[i, start + 4] = cars[j].present and shared
            start += OPPONENT_SIZE


@kernel(allocates=False, inline=True)
def _read_wheels(steering_command: float, bits: np.uint64, row: Array) -> None:
    """Leave only what a stock car measures."""
    row[VELOCITY] += SPEED_NOISE * normal(bits, 0)
    row[VELOCITY + 1] = 0.0
    row[VELOCITY + 2] = clip(row[VELOCITY + 2] + YAW_RATE_NOISE * normal(bits, 1), MAX_YAW_RATE)
    row[STEERING] = steering_command


@kernel(allocates=False)
def _observe_self(track: Record, car: Record, setup: Record, row: Array) -> None:
    x, y, yaw = car.x, car.y, car.yaw
    s, d, heading = car.s, car.d, car.heading
    if setup.pose_noise > 0.0 or setup.yaw_noise > 0.0:
        x += setup.pose_noise * car.pose_error[0]
        y += setup.pose_noise * car.pose_error[1]
        yaw = wrap(yaw + setup.yaw_noise * car.pose_error[2], math.tau)
        if track.length > 0.0:
            s, d, heading = locate(frame_of(track), x, y)
    row[POSE] = x
    row[POSE + 1] = y
    row[POSE + 2] = yaw
    row[VELOCITY] = car.speed * math.cos(car.slip)
    row[VELOCITY + 1] = car.speed * math.sin(car.slip)
    row[VELOCITY + 2] = car.yaw_rate
    row[STEERING] = car.steering
    row[FRENET] = s
    row[FRENET + 1] = d
    row[FRENET + 2] = wrap(yaw - heading, math.tau) if track.length > 0.0 else 0.0


@kernel(allocates=False)
def _spoil_scan(setup: Record, max_range: np.float32, key: np.uint64, scan: Array) -> None:
    if setup.lidar_noise > 0.0:
        noise = np.float32(setup.lidar_noise)
        noise_key = random_bits(key, 1)
        errors = on_stack(MAX_BEAMS, np.float32)
        for group in range((len(scan) + 3) // 4):  # one draw serves four beams
            bits = random_bits(noise_key, group)
            for part in range(4):
                errors[np.uint64(4 * group + part)] = normal(bits, part)
        for beam in range(len(scan)):  # apart from the table reads, so that it vectorises
            scan[beam] = _blur(scan[beam], noise * errors[beam], max_range)
    if setup.lidar_dropout > 0.0:
        dropout_key = random_bits(key, 2)
        for index in range(len(scan)):
            scan[index] = (
                max_range if uniform(dropout_key, index) < setup.lidar_dropout else scan[index]
            )


@kernel(allocates=False, inline=True)
def _blur(distance: np.float32, error: np.float32, max_range: np.float32) -> np.float32:
    blurred = distance + error
    blurred = blurred if blurred > np.float32(0.0) else np.float32(0.0)
    return blurred if (blurred < max_range) & (distance < max_range) else max_range
