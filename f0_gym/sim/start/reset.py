"""The start of a race: its track, its cars' drawn parameters, poses and blank scores."""

import math

import numpy as np

from f0_gym.jit.compiler import kernel
from f0_gym.jit.memory import on_stack, reinterpret
from f0_gym.jit.simd_math import wrap
from f0_gym.sim.contact.fault import forget_contacts
from f0_gym.sim.observe import drift_pose_errors
from f0_gym.sim.rng import random_bits, uniform
from f0_gym.sim.start.fight import line_up_fight
from f0_gym.sim.start.grid import Site, line_up
from f0_gym.sim.start.obstacles import draw_obstacles
from f0_gym.sim.state import MAX_CARS, NO_CRASH, World, frame_of, walls_of
from f0_gym.support.arrays import Array, Record
from f0_gym.track.frame import locate

# How a race starts. POSED takes the poses that its cars hold; SHUFFLED is the grid in any order.
GRID, RANDOM, POSED, FIGHT, SHUFFLED = range(5)
_POSES_SIZE = 3 * MAX_CARS
_PAIRS_SIZE = 2 * MAX_CARS
_OBSTACLE_KEY = 1 << 10  # a count of the race's key, past those of the drawn parameters


@kernel(allocates=False, inline=True)
def start_race(world: World, race: int, kind: int) -> None:
    """Begin a race by one of the kinds of start."""
    state = world.races[race]
    cars = world.cars[race]
    state.key = random_bits(state.stream, 0)
    state.stream = random_bits(state.stream, 1)
    state.tick = 0
    state.time = 0.0
    if world.rules[0].pool_size:
        state.track = int(uniform(state.key, 0) * world.rules[0].pool_size)
    values = reinterpret(world.setups[race], np.float64)
    for i in range(len(world.draws)):
        draw = world.draws[i]
        for index in range(draw.place, len(values), len(values) // len(cars)):
            values[index] = draw.low + (draw.high - draw.low) * uniform(state.key, 2 + i)
    if kind != POSED:
        _pose_cars(world, race, kind)
    track = world.tracks[state.track]
    _zero_cars(track, kind in (GRID, SHUFFLED), state.rolling, cars, world.scores[race])
    state.rolling = False
    if world.rules[0].draws_obstacles:
        _draw_obstacles(world, race)
    for i in range(len(cars)):
        for slot in range(world.commands.shape[2]):  # as if it had been told to hold its speed
            world.commands[race, i, slot, 0] = 0.0
            world.commands[race, i, slot, 1] = cars[i].speed * math.cos(cars[i].slip)
        for lap in range(world.lap_times.shape[2]):
            world.lap_times[race, i, lap] = math.nan
        for term in range(world.terms.shape[2]):
            world.terms[race, i, term] = 0.0
    drift_pose_errors(world, race, 0.0)


@kernel(allocates=False)
def _pose_cars(world: World, race: int, kind: int) -> None:
    rules = world.rules[0]
    state = world.races[race]
    track = world.tracks[state.track]
    cars = world.cars[race]
    count = len(cars)
    key = random_bits(state.key, 1)
    poses = on_stack(_POSES_SIZE, np.float64)[: 3 * count].reshape((count, 3))
    sizes = on_stack(_PAIRS_SIZE, np.float64)[: 2 * count].reshape((count, 2))
    for i in range(count):
        sizes[i, 0], sizes[i, 1] = world.setups[race, i].length, world.setups[race, i].width
    has_loop = track.length > 0.0
    given = world.obstacles[race][: 0 if rules.draws_obstacles else world.obstacles.shape[1]]
    site = Site(walls_of(track), frame_of(track), given, rules.grid_spacing, rules.grid_offset)
    at_random = kind in (RANDOM, FIGHT)
    speed = 0.0
    if kind == FIGHT and has_loop:
        speed = line_up_fight(site, world.setups[race], key, poses)
    if speed > 0.0 and not state.rolling:
        state.rolling = True
        for i in range(count):
            cars[i].speed = speed
            cars[i].yaw_rate = cars[i].slip = 0.0
    if speed == 0.0 and not (at_random and has_loop and line_up(site, sizes, True, key, poses)):
        poses = world.grids[state.track]
    turns = at_random and not has_loop and not len(given)  # it could turn onto an obstacle
    shift = int(uniform(key, 0) * count) if kind == SHUFFLED else 0
    for i in range(count):
        pose = poses[(i + shift) % count]
        cars[i].x, cars[i].y = pose[0], pose[1]
        cars[i].yaw = math.tau * uniform(key, i) if turns else pose[2]


@kernel(allocates=False)
def _draw_obstacles(world: World, race: int) -> None:
    cars = world.cars[race]
    track = world.tracks[world.races[race].track]
    starts = on_stack(_PAIRS_SIZE, np.float64)[: 2 * len(cars)].reshape((len(cars), 2))
    size = on_stack(2, np.float64)
    size[0] = size[1] = 0.0
    for i in range(len(cars)):
        starts[i, 0], starts[i, 1] = cars[i].s, cars[i].speed
        size[0] = max(size[0], world.setups[race, i].length)
        size[1] = max(size[1], world.setups[race, i].width)
    key = random_bits(world.races[race].key, _OBSTACLE_KEY)
    draw_obstacles(walls_of(track), frame_of(track), starts, size, key, world.obstacles[race])


@kernel(allocates=False)
def _zero_cars(track: Record, on_grid: bool, rolling: bool, cars: Array, scores: Array) -> None:
    """Clear what posed cars have done. Off the grid, the line runs through the foremost car."""
    for i in range(len(cars)):
        car = cars[i]
        score = scores[i]
        car.yaw = wrap(car.yaw, math.tau)
        car.cos = math.cos(car.yaw)
        car.sin = math.sin(car.yaw)
        car.last_x = car.x
        car.last_y = car.y
        car.steering = car.turn = car.lap_start = 0.0
        if not rolling:
            car.speed = car.yaw_rate = car.slip = 0.0
        forget_contacts(car)
        car.contact.touches = car.contact.crashes = car.contact.faults = 0
        car.contact.touch = NO_CRASH
        car.contact.restarted = False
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
