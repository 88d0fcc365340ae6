"""Hand measured states to the simulator's referee."""

import math

import numpy as np

from f0_gym.jit.compiler import kernel
from f0_gym.jit.simd_math import wrap
from f0_gym.sim.contact.crashes import call_crashes, note_touch
from f0_gym.sim.contact.swept import stop_at_contacts
from f0_gym.sim.referee import close_scores, count_progress, open_scores
from f0_gym.sim.state import CAR_CONTACT, CONTINUE, NO_CRASH, OBSTACLE, SLIDE, STEERING_TERM, World
from f0_gym.support.arrays import Array, Record
from f0_gym.vehicle.params import GRAVITY

# m around a body. A real car stops at a wall, so its estimated outline may never overlap one.
CONTACT_MARGIN = 0.02


@kernel
def score_states(
    world: World, states: Array, grown_setups: Array, now: float, crash_retires: bool
) -> None:
    """Score the way to `states`: rows of (x, y, yaw, forward, leftward, yaw rate, steering).

    Where contact slides, `crash_retires` says whether a crash ends a car's race.
    """
    race = world.races[0]
    cars = world.cars[0]
    rules = world.rules[0]
    track = world.tracks[race.track]
    open_scores(world, 0)
    jolts = np.zeros(len(cars))
    for i in range(len(cars)):
        car = cars[i]
        jolts[i] = _jolt(car, states[i], world.setups[0, i], now - race.time)
        car.last_x = car.x
        car.last_y = car.y
        car.turn = wrap(states[i, 2] - car.yaw, math.tau)
        if car.running:
            world.terms[0, i, STEERING_TERM] += abs(states[i, 6] - car.steering)
        _put(car, states[i])
    mode = CONTINUE if rules.contact >= CONTINUE else OBSTACLE
    stop_at_contacts(world, 0, mode, grown_setups)
    # That stopped the cars that touched, but real ones are where they are.
    for i in range(len(cars)):
        _put(cars[i], states[i])
    if rules.contact >= SLIDE:
        _count_touches(world, jolts, crash_retires)
    race.tick = min(int(now / rules.timestep), track.last_tick)
    count_progress(world, 0, min(now, track.last_tick * rules.timestep))
    for i in range(len(cars)):
        cars[i].present = True  # nor do they vanish at the finish
    close_scores(world, 0)


@kernel(allocates=False)
def _jolt(car: Record, state: Array, setup: Record, duration: float) -> float:
    """The m/s by which a car's speed has changed beyond what its tyres could do."""
    change = abs(math.hypot(state[3], state[4]) - abs(car.speed))
    return max(change - setup.friction * GRAVITY * duration, 0.0)


@kernel(allocates=False)
def _count_touches(world: World, jolts: Array, crash_retires: bool) -> None:
    """Turn the contacts that were found into touches, and the hard ones into crashes."""
    cars = world.cars[0]
    scores = world.scores[0]
    for i in range(len(cars)):
        kind = scores[i].crash
        if kind != NO_CRASH and cars[i].running:
            other = _nearest_car(cars, i) if kind == CAR_CONTACT else i
            if other <= i or not cars[other].running:  # once for each pair
                impulse = max(jolts[i], jolts[other]) * world.setups[0, i].mass
                note_touch(world, 0, kind, i, other, impulse)
            scores[i].crash = NO_CRASH
    call_crashes(world, 0)
    for i in range(len(cars)):
        if crash_retires and scores[i].crash != NO_CRASH:
            cars[i].running = False


@kernel(allocates=False)
def _nearest_car(cars: Array, i: int) -> int:
    nearest = i
    least = math.inf
    for j in range(len(cars)):
        distance = math.hypot(cars[j].x - cars[i].x, cars[j].y - cars[i].y)
        if j != i and distance < least:
            nearest = j
            least = distance
    return nearest


@kernel(allocates=False)
def _put(car: Record, state: Array) -> None:
    car.x = state[0]
    car.y = state[1]
    car.yaw = state[2]
    car.yaw_rate = state[5]
    car.steering = state[6]
    car.cos, car.sin = math.cos(car.yaw), math.sin(car.yaw)
    sign = math.copysign(1.0, state[3])
    car.speed = sign * math.hypot(state[3], state[4])
    car.slip = math.atan2(sign * state[4], abs(state[3]))
