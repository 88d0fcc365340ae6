"""Put crashed cars back on the track, at rest and facing the way of the race."""

import math

from f0_gym.jit.compiler import kernel
from f0_gym.jit.simd_math import wrap
from f0_gym.sim.contact.fault import forget_contacts
from f0_gym.sim.geometry import Box, grow, time_to_touch, wall_touch
from f0_gym.sim.state import World, body_of, frame_of, obstacle_touch, walls_of
from f0_gym.support.arrays import Record
from f0_gym.track.frame import locate, place

_PENALTY = 2.0  # m behind the other car, for the one at fault
_SEARCH_STEP = 0.1  # m
_SEARCH_BACK = 100  # steps
_SEARCH_ASIDE = 15  # steps to either side
# What a place must have, in m: around the body, and straight ahead to a wall and to an obstacle.
# The second is for a place that has no room for the first within `_ROOMY_BACK` steps.
_ROOMY = (0.15, 0.5, 1.2)
_TIGHT = (0.03, 0.1, 0.8)
_ROOMY_BACK = 6


@kernel(allocates=False)
def restart_cars(world: World, race: int, victim: int, blamed: int) -> None:
    """Restart `victim` where it is, and `blamed` behind it. A lone crash names one car twice."""
    track = world.tracks[world.races[race].track]
    cars = world.cars[race]
    # The car at fault goes first, to free the place; and again, as the other may have moved back.
    for turn in range(1 if victim == blamed else 3):
        i = victim if turn == 1 else blamed
        if not cars[i].running:
            continue
        back = 0.0
        if i != victim and cars[victim].running:
            back = max(_PENALTY + _lead(track, cars[i], cars[victim]), 0.0)
        _move_to_free_place(world, race, i, back)
        car = cars[i]
        car.speed = car.yaw_rate = car.slip = car.steering = car.turn = 0.0
        car.last_x, car.last_y = car.x, car.y
        car.contact.restarted = True
        forget_contacts(car)
        for slot in range(world.commands.shape[2]):
            world.commands[race, i, slot, 0] = world.commands[race, i, slot, 1] = 0.0


@kernel(allocates=False, inline=True)
def _lead(track: Record, car: Record, other: Record) -> float:
    """Metres by which `car` is ahead of `other`."""
    if track.length == 0.0:
        return (car.x - other.x) * car.cos + (car.y - other.y) * car.sin
    frame = frame_of(track)
    return wrap(locate(frame, car.x, car.y)[0] - locate(frame, other.x, other.y)[0], track.length)


@kernel(allocates=False, inline=True)
def _move_to_free_place(world: World, race: int, i: int, back: float) -> None:
    """To the nearest place at least `back` metres behind, if there is one. It never gains."""
    track = world.tracks[world.races[race].track]
    car = world.cars[race, i]
    s, d, _ = locate(frame_of(track), car.x, car.y) if track.length > 0.0 else (0.0, 0.0, 0.0)
    for step in range(_ROOMY_BACK + _SEARCH_BACK):
        needs = _ROOMY if step < _ROOMY_BACK else _TIGHT
        behind = back + _SEARCH_STEP * (step if step < _ROOMY_BACK else step - _ROOMY_BACK)
        for probe in range(2 * _SEARCH_ASIDE + 1):  # by turns inward and outward
            aside = (probe + 1) // 2 * math.copysign(_SEARCH_STEP, -d if probe % 2 else d)
            x, y, yaw = _place_near(track, car, s, d, behind, aside)
            if _is_free(world, race, i, x, y, yaw, needs):
                car.x, car.y, car.yaw = x, y, yaw
                car.cos, car.sin = math.cos(yaw), math.sin(yaw)
                return


@kernel(allocates=False, inline=True)
def _place_near(
    track: Record, car: Record, s: float, d: float, behind: float, aside: float
) -> tuple[float, float, float]:
    """The pose `behind` and `aside` from a car at (s, d), or NaN if that is across a wall."""
    if track.length == 0.0:  # with no loop, straight back along a free way
        dx, dy = -behind * car.cos - aside * car.sin, aside * car.cos - behind * car.sin
        point = Box(car.x, car.y, 1.0, 0.0, 0.0, 0.0)
        is_cut_off = wall_touch(walls_of(track), point, dx, dy) <= 1.0
        return math.nan if is_cut_off else car.x + dx, car.y + dy, car.yaw
    frame = frame_of(track)
    x, y, heading = place(frame, s - behind, d + aside)
    middle_x, middle_y, _ = place(frame, s - behind, 0.0)
    point = Box(middle_x, middle_y, 1.0, 0.0, 0.0, 0.0)
    if wall_touch(walls_of(track), point, x - middle_x, y - middle_y) <= 1.0:
        return math.nan, y, heading
    is_folded = abs(wrap(locate(frame, x, y)[0] - s + behind, track.length)) > _SEARCH_STEP
    return math.nan if is_folded else x, y, heading


@kernel(allocates=False, inline=True)
def _is_free(
    world: World,
    race: int,
    i: int,
    x: float,
    y: float,
    yaw: float,
    needs: tuple[float, float, float],
) -> bool:
    margin, to_wall, to_obstacle = needs
    setup = world.setups[race, i]
    cos, sin = math.cos(yaw), math.sin(yaw)
    body = grow(Box(x, y, cos, sin, setup.length / 2, setup.width / 2), margin)
    walls = walls_of(world.tracks[world.races[race].track])
    if math.isnan(x) or wall_touch(walls, body, to_wall * cos, to_wall * sin) <= 1.0:
        return False
    if obstacle_touch(world.obstacles[race], body, to_obstacle * cos, to_obstacle * sin) <= 1.0:
        return False
    for j in range(world.cars.shape[1] if world.rules[0].car_contact else 0):
        other = body_of(world.cars[race, j], world.setups[race, j])
        if j != i and world.cars[race, j].present and time_to_touch(body, other, 0.0, 0.0) == 0.0:
            return False
    return True
