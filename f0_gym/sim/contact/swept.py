"""Contact along the whole of a physics step, so that nothing passes through anything."""

import math

from f0_gym.jit.compiler import kernel
from f0_gym.jit.simd_math import wrap
from f0_gym.sim.geometry import Box, time_to_touch, wall_touch
from f0_gym.sim.state import (
    CAR_CONTACT,
    CONTINUE,
    OBSTACLE,
    OBSTACLE_CONTACT,
    RETIRE,
    WALL,
    World,
    obstacle_touch,
    walls_of,
)
from f0_gym.support.arrays import Array, Record
from f0_gym.track.grid import Walls

# A step is swept in straight pieces that turn this little (rad). A corner strays 3 mm at most from
# its true arc.
_PIECE_TURN = 0.01


@kernel(allocates=False, inline=True)
def stop_at_contacts(world: World, race: int, mode: int, setups: Array) -> None:
    """Stop the cars that touched something since their last poses, the earliest first."""
    walls = walls_of(world.tracks[world.races[race].track])
    cars = world.cars[race]
    while True:
        share, kind, one, other = _first_contact(
            walls, world.obstacles[race], world.rules[0].car_contact, cars, setups
        )
        if share > 1.0:
            return
        for i in (one, other):
            if cars[i].running:
                world.scores[race, i].crash = kind
                cars[i].running = mode == CONTINUE
                cars[i].present = mode in (OBSTACLE, CONTINUE)
            # A car that stays goes back to where the step began, the one pose known to be clear.
            _stop(cars[i], share if mode == RETIRE else 0.0)


@kernel(allocates=False, inline=True)
def _first_contact(
    walls: Walls, obstacles: Array, car_contact: bool, cars: Array, setups: Array
) -> tuple[float, int, int, int]:
    """The earliest contact's share of the step, its kind, and its two cars (or one twice)."""
    first = (math.inf, 0, 0, 0)
    for i in range(len(cars)):
        if not cars[i].present:
            continue
        if moved(cars[i]) and nears_scenery(walls, obstacles, cars[i], setups[i]):
            share, kind = _scenery_contact(walls, obstacles, cars[i], setups[i])
            if share < first[0]:
                first = (share, kind, i, i)
        for j in range(i if car_contact else 0):
            if cars[j].present and are_near(cars[i], setups[i], cars[j], setups[j]):
                share = _car_contact(cars[i], setups[i], cars[j], setups[j])
                if share < first[0]:
                    first = (share, CAR_CONTACT, i, j)
    return first


@kernel(allocates=False, inline=True)
def moved(car: Record) -> bool:
    return car.x != car.last_x or car.y != car.last_y or car.turn != 0.0


@kernel(allocates=False, inline=True)
def are_near(a: Record, a_setup: Record, b: Record, b_setup: Record) -> bool:
    """False if two cars cannot have touched in this step."""
    closing = abs(a.x - a.last_x - b.x + b.last_x) + abs(a.y - a.last_y - b.y + b.last_y)
    reach = (a_setup.length + a_setup.width + b_setup.length + b_setup.width) / 2 + closing
    return abs(a.x - b.x) <= reach and abs(a.y - b.y) <= reach and (moved(a) or moved(b))


@kernel(allocates=False, inline=True)
def turning_body(car: Record, setup: Record) -> Box:
    """A box where the step began that covers the body at every yaw that it had in the step."""
    swing = abs(car.turn) * (setup.length / 2 + setup.width / 2)
    half_length = setup.length / 2 + swing
    return Box(car.last_x, car.last_y, car.cos, car.sin, half_length, setup.width / 2 + swing)


@kernel(allocates=False)
def nears_scenery(walls: Walls, obstacles: Array, car: Record, setup: Record) -> bool:
    """False if a car cannot have touched a wall or an obstacle in this step."""
    body = turning_body(car, setup)
    dx, dy = car.x - car.last_x, car.y - car.last_y
    if len(obstacles) and obstacle_touch(obstacles, body, dx, dy) <= 1.0:
        return True
    return wall_touch(walls, body, dx, dy) <= 1.0


@kernel(allocates=False)
def _scenery_contact(
    walls: Walls, obstacles: Array, car: Record, setup: Record
) -> tuple[float, int]:
    """The share of the step at which a car touches a wall or an obstacle, and which of the two."""
    pieces = int(abs(car.turn) / _PIECE_TURN) + 1
    dx, dy = (car.x - car.last_x) / pieces, (car.y - car.last_y) / pieces
    for piece in range(pieces):
        body = _piece(car, setup, piece, pieces)
        to_wall = wall_touch(walls, body, dx, dy)
        share = min(to_wall, obstacle_touch(obstacles, body, dx, dy))
        if share <= 1.0:
            return (piece + share) / pieces, WALL if share == to_wall else OBSTACLE_CONTACT
    return math.inf, WALL


@kernel(allocates=False)
def _car_contact(a: Record, a_setup: Record, b: Record, b_setup: Record) -> float:
    pieces = int(max(abs(a.turn), abs(b.turn)) / _PIECE_TURN) + 1
    dx, dy = (b.x - b.last_x - a.x + a.last_x) / pieces, (b.y - b.last_y - a.y + a.last_y) / pieces
    for piece in range(pieces):
        share = time_to_touch(
            _piece(a, a_setup, piece, pieces), _piece(b, b_setup, piece, pieces), dx, dy
        )
        if share <= 1.0:
            return (piece + share) / pieces
    return math.inf


@kernel(allocates=False)
def _piece(car: Record, setup: Record, piece: int, pieces: int) -> Box:
    """The body where a piece begins, at the yaw with which it ends: so the step's last pose is
    itself tested.
    """
    share = piece / pieces
    yaw = car.yaw - car.turn * (pieces - 1 - piece) / pieces
    x, y = car.last_x + share * (car.x - car.last_x), car.last_y + share * (car.y - car.last_y)
    return Box(x, y, math.cos(yaw), math.sin(yaw), setup.length / 2, setup.width / 2)


@kernel(allocates=False)
def _stop(car: Record, share: float) -> None:
    car.x = car.last_x = car.last_x + share * (car.x - car.last_x)
    car.y = car.last_y = car.last_y + share * (car.y - car.last_y)
    car.yaw = wrap(car.yaw - (1.0 - share) * car.turn, math.tau)
    car.cos, car.sin = math.cos(car.yaw), math.sin(car.yaw)
    car.speed = car.yaw_rate = car.slip = car.turn = 0.0
