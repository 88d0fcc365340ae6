"""Contact along the whole of a physics step, so that nothing passes through anything."""

import math

from f0_gym.jit.compiler import kernel
from f0_gym.jit.simd_math import wrap
from f0_gym.sim.geometry import Box, time_to_touch, wall_touch
from f0_gym.sim.state import CAR_CONTACT, CONTINUE, OBSTACLE, RETIRE, WALL, body_of
from f0_gym.support.arrays import Array, Record
from f0_gym.track.grid import Walls

# A step is swept in straight pieces that turn this little (rad). A corner strays 3 mm at most from
# its true arc.
_PIECE_TURN = 0.01


@kernel(allocates=False)
def resolve_contacts(walls: Walls, mode: int, cars: Array, setups: Array, scores: Array) -> None:
    """Stop the cars that touched something between their last poses and these, earliest contact
    first.
    """
    while True:
        first = math.inf
        one = 0
        other = 0
        for i in range(len(cars)):
            if not cars[i].present:
                continue
            if _moved(cars[i]):
                share = _wall_contact(walls, cars[i], setups[i])
                if share < first:
                    first = share
                    one = i
                    other = i
            for j in range(i):
                if cars[j].present and _near(cars[i], setups[i], cars[j], setups[j]):
                    share = _car_contact(cars[i], setups[i], cars[j], setups[j])
                    if share < first:
                        first = share
                        one = i
                        other = j
        if first > 1.0:
            return
        for i in (one, other):
            if cars[i].running:
                scores[i].crash = WALL if one == other else CAR_CONTACT
                cars[i].running = mode == CONTINUE
                cars[i].present = mode in (OBSTACLE, CONTINUE)
            # A car that stays goes back to where the step began, the one pose known to be clear of
            # all others.
            _stop(cars[i], first if mode == RETIRE else 0.0)


@kernel(allocates=False, inline=True)
def _moved(car: Record) -> bool:
    return car.x != car.last_x or car.y != car.last_y or car.turn != 0.0


@kernel(allocates=False, inline=True)
def _near(a: Record, a_setup: Record, b: Record, b_setup: Record) -> bool:
    closing = abs(a.x - a.last_x - b.x + b.last_x) + abs(a.y - a.last_y - b.y + b.last_y)
    reach = (a_setup.length + a_setup.width + b_setup.length + b_setup.width) / 2 + closing
    return abs(a.x - b.x) <= reach and abs(a.y - b.y) <= reach and (_moved(a) or _moved(b))


@kernel(allocates=False)
def _wall_contact(walls: Walls, car: Record, setup: Record) -> float:
    """The share of the step after which the car touches a wall, or infinity."""
    dx = car.x - car.last_x
    dy = car.y - car.last_y
    body = body_of(car, setup)
    swing = abs(car.turn) * (body.half_length + body.half_width)
    grown = Box(
        car.last_x,
        car.last_y,
        body.cos,
        body.sin,
        body.half_length + swing,
        body.half_width + swing,
    )
    if wall_touch(walls, grown, dx, dy) > 1.0:
        return math.inf
    pieces = int(abs(car.turn) / _PIECE_TURN) + 1
    for piece in range(pieces):
        share = wall_touch(walls, _piece(car, setup, piece, pieces), dx / pieces, dy / pieces)
        if share <= 1.0:
            return (piece + share) / pieces
    return math.inf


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
