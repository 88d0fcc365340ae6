"""The start of a race: its track, its cars' drawn parameters, poses and blank scores."""

import math

import numpy as np

from f0_gym.jit.compiler import kernel
from f0_gym.jit.memory import on_stack
from f0_gym.jit.simd_math import wrap
from f0_gym.sim.rng import random_bits, uniform
from f0_gym.sim.start import line_up
from f0_gym.sim.state import MAX_CARS, NO_CRASH, World, frame_of, walls_of
from f0_gym.support.arrays import Array, Record
from f0_gym.track.frame import locate

_POSES_SIZE = 3 * MAX_CARS
_SIZES_SIZE = 2 * MAX_CARS


@kernel(allocates=False, inline=True)
def start_race(world: World, race: int, posed: bool, at_random: bool) -> None:
    """Begin a race from the poses that its cars hold if `posed`, or else from a grid."""
    state = world.races[race]
    cars = world.cars[race]
    state.key = random_bits(state.stream, 0)
    state.stream = random_bits(state.stream, 1)
    state.tick = 0
    state.time = 0.0
    if world.rules[0].draws_track:
        state.track = int(uniform(state.key, 0) * len(world.tracks))
    values = world.setups[race].view(np.float64)
    for i in range(len(world.draws)):
        draw = world.draws[i]
        for index in range(draw.place, len(values), len(values) // len(cars)):
            values[index] = draw.low + (draw.high - draw.low) * uniform(state.key, 2 + i)
    track = world.tracks[state.track]
    if not posed:
        _pose_cars(track, world.grids[state.track], world.setups[race], at_random, state.key, cars)
    _zero_cars(track, not (posed or at_random), cars, world.scores[race])
    for i in range(len(cars)):
        for lap in range(world.lap_times.shape[2]):
            world.lap_times[race, i, lap] = math.nan
        for term in range(world.terms.shape[2]):
            world.terms[race, i, term] = 0.0


@kernel(allocates=False)
def _pose_cars(
    track: Record, grid: Array, setups: Array, at_random: bool, race_key: np.uint64, cars: Array
) -> None:
    count = len(cars)
    key = random_bits(race_key, 1)
    poses = on_stack(_POSES_SIZE, np.float64)[: 3 * count].reshape((count, 3))
    sizes = on_stack(_SIZES_SIZE, np.float64)[: 2 * count].reshape((count, 2))
    for i in range(count):
        sizes[i, 0], sizes[i, 1] = setups[i].length, setups[i].width
    has_loop = track.length > 0.0
    if not (
        at_random
        and has_loop
        and line_up(walls_of(track), frame_of(track), sizes, at_random, key, poses)
    ):
        poses = grid
    for i in range(count):
        cars[i].x, cars[i].y = poses[i, 0], poses[i, 1]
        cars[i].yaw = math.tau * uniform(key, i) if at_random and not has_loop else poses[i, 2]


@kernel(allocates=False)
def _zero_cars(track: Record, on_grid: bool, cars: Array, scores: Array) -> None:
    """Put posed cars at rest. Off the grid, laps begin and end where the foremost car stands."""
    for i in range(len(cars)):
        car = cars[i]
        score = scores[i]
        car.yaw = wrap(car.yaw, math.tau)
        car.cos = math.cos(car.yaw)
        car.sin = math.sin(car.yaw)
        car.last_x = car.x
        car.last_y = car.y
        car.speed = car.yaw_rate = car.slip = car.steering = car.turn = car.lap_start = 0.0
        car.s, car.d, car.heading = (
            locate(frame_of(track), car.x, car.y) if track.length > 0.0 else (0.0, 0.0, 0.0)
        )
        car.running = True
        car.present = True
        car.stepped = False
        score.progress = 0.0
        score.time = 0.0
        score.laps = 0
        score.crash = NO_CRASH
        score.finished = score.terminated = score.truncated = False
    if track.length == 0.0:
        return
    line = 0.0
    shortest_field = math.inf
    for i in range(0 if on_grid else len(cars)):
        field = 0.0
        for j in range(len(cars)):
            field = max(field, (cars[i].s - cars[j].s) % track.length)
        if field < shortest_field:
            line = cars[i].s
            shortest_field = field
    for i in range(len(cars)):
        scores[i].progress = 0.0 - (line - cars[i].s) % track.length
