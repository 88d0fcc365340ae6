"""Hand measured states to the simulator's referee."""

import math

from f0_gym.jit.compiler import kernel
from f0_gym.jit.simd_math import wrap
from f0_gym.sim.contact.swept import stop_at_contacts
from f0_gym.sim.referee import close_scores, count_progress, open_scores
from f0_gym.sim.state import CONTINUE, OBSTACLE, STEERING_TERM, World
from f0_gym.support.arrays import Array, Record

# m around a body. A real car stops at a wall, so its estimated outline may never overlap one.
CONTACT_MARGIN = 0.02


@kernel(allocates=False)
def score_states(world: World, states: Array, grown_setups: Array, now: float) -> None:
    """Score the way to `states`: rows of (x, y, yaw, forward, leftward, yaw rate, steering)."""
    race = world.races[0]
    cars = world.cars[0]
    rules = world.rules[0]
    track = world.tracks[race.track]
    open_scores(world, 0)
    for i in range(len(cars)):
        car = cars[i]
        car.last_x = car.x
        car.last_y = car.y
        car.turn = wrap(states[i, 2] - car.yaw, math.tau)
        if car.running:
            world.terms[0, i, STEERING_TERM] += abs(states[i, 6] - car.steering)
        _put(car, states[i])
    mode = CONTINUE if rules.contact == CONTINUE else OBSTACLE
    stop_at_contacts(world, 0, mode, grown_setups)
    # That stopped the cars that touched, but real ones are where they are.
    for i in range(len(cars)):
        _put(cars[i], states[i])
    race.tick = min(int(now / rules.timestep), track.last_tick)
    count_progress(world, 0, min(now, track.last_tick * rules.timestep))
    for i in range(len(cars)):
        cars[i].present = True  # nor do they vanish at the finish
    close_scores(world, 0)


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
