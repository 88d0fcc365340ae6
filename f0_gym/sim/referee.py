"""Progress, laps, ranks, time to collision and rewards.

It judges poses, wherever they came from.
"""

import math

from f0_gym.jit.compiler import kernel
from f0_gym.jit.simd_math import wrap
from f0_gym.sim.geometry import time_to_touch
from f0_gym.sim.state import (
    CAR_CONTACT,
    CRASH_TERM,
    FINISH_TERM,
    LAP_TERM,
    NO_CRASH,
    OVERTAKE_TERM,
    PROGRESS_TERM,
    SLIDE,
    TIME_TERM,
    WIN_TERM,
    World,
    body_of,
    frame_of,
)
from f0_gym.support.arrays import Array, Record
from f0_gym.track.frame import locate

_LONGEST_LEAP = 0.25  # of a lap; `s` leaps further only when a car cuts across the infield


@kernel(allocates=False, inline=True)
def open_scores(world: World, race: int) -> None:
    """Begin the account of one action."""
    for i in range(world.cars.shape[1]):
        car = world.cars[race, i]
        car.stepped = car.running
        if car.running:
            # One that drives on after contact reports each anew.
            world.scores[race, i].crash = NO_CRASH
        if world.rules[0].contact >= SLIDE:
            car.contact.touch = NO_CRASH
            car.contact.restarted = False
        for term in range(world.terms.shape[2]):
            world.terms[race, i, term] = 0.0


@kernel(allocates=False, inline=True)
def count_progress(world: World, race: int, now: float) -> None:
    """Move the race's clock to `now`, and credit each car with the way from its last pose."""
    state = world.races[race]
    track = world.tracks[world.races[race].track]
    before = state.time
    state.time = now
    for i in range(world.cars.shape[1]):
        car = world.cars[race, i]
        score = world.scores[race, i]
        terms = world.terms[race, i]
        if score.terminated or score.truncated:
            continue
        terms[TIME_TERM] += now - before
        score.time = now
        if track.length == 0.0:
            gain = math.copysign(math.hypot(car.x - car.last_x, car.y - car.last_y), car.speed)
        else:
            last_s = car.s
            car.s, car.d, car.heading = locate(frame_of(track), car.x, car.y)
            gain = wrap(car.s - last_s, track.length)
            # as if it had gone round the other way, but at no cost in reward
            if gain > _LONGEST_LEAP * track.length:
                score.progress += gain - track.length
                gain = 0.0
        score.progress += gain
        terms[PROGRESS_TERM] += gain
        beyond = score.progress - (score.laps + 1) * track.length
        if car.running and track.length > 0.0 and beyond >= 0.0:
            crossed = now - (now - before) * beyond / gain
            if score.laps < world.lap_times.shape[2]:
                world.lap_times[race, i, score.laps] = crossed - car.lap_start
            car.lap_start = crossed
            score.laps += 1
            terms[LAP_TERM] += 1.0
            if score.laps == world.rules[0].laps:
                score.finished = True
                score.time = crossed
                car.running = False
                car.present = False
        score.terminated = not car.running
        if car.running and state.tick >= track.last_tick:
            score.truncated = True
            car.running = False


@kernel(allocates=False, inline=True)
def close_scores(world: World, race: int) -> None:
    """Rank the cars, and turn the account of one action into rewards."""
    cars = world.cars[race]
    scores = world.scores[race]
    _measure_ittc(cars, world.setups[race], scores)
    for i in range(len(cars)):
        score = scores[i]
        terms = world.terms[race, i]
        rank = 1
        for j in range(len(cars)):
            rank += _standing(scores[j], j) < _standing(score, i)
        if cars[i].stepped:
            terms[OVERTAKE_TERM] = (
                score.rank - rank if score.finished or not score.terminated else 0.0
            )
            terms[CRASH_TERM] = score.crash != NO_CRASH
            terms[FINISH_TERM] = score.finished
            terms[WIN_TERM] = score.finished and rank == 1
        score.rank = rank
        score.reward = 0.0
        for term in range(len(terms)):
            score.reward += world.rules[0].weights[term] * terms[term]


@kernel(allocates=False, inline=True)
def _standing(score: Record, index: int) -> tuple[int, float, int]:
    """Less is better: finishers by time, then the others by progress, with those that crashed out
    last.
    """
    if score.finished:
        return 0, score.time, index
    return 2 if score.terminated else 1, -score.progress, index


@kernel(allocates=False)
def _measure_ittc(cars: Array, setups: Array, scores: Array) -> None:
    """Seconds until each body would meet another, if all kept their velocities and headings."""
    for i in range(len(cars)):
        scores[i].ittc = math.inf
    for i in range(1, len(cars)):
        if not cars[i].present:
            continue
        vx, vy = _velocity(cars[i])
        for j in range(i):
            if cars[j].present:
                other_vx, other_vy = _velocity(cars[j])
                ittc = time_to_touch(
                    body_of(cars[i], setups[i]),
                    body_of(cars[j], setups[j]),
                    other_vx - vx,
                    other_vy - vy,
                )
                scores[i].ittc, scores[j].ittc = (
                    min(scores[i].ittc, ittc),
                    min(scores[j].ittc, ittc),
                )
    for i in range(len(cars)):
        if cars[i].stepped and scores[i].crash == CAR_CONTACT:
            scores[i].ittc = 0.0


@kernel(allocates=False, inline=True)
def _velocity(car: Record) -> tuple[float, float]:
    course = car.yaw + car.slip
    return car.speed * math.cos(course), car.speed * math.sin(course)
