"""Contact that slides: impulses with friction and no restitution.

A step in which some car may have touched something is taken again in pieces of 2 cm, one car after
another. A car keeps a pose only if it overlaps nothing there, so nothing passes through anything.
Each impulse at most cancels the relative motion along its own direction, so none adds energy.
"""

import math

import numpy as np

from f0_gym.jit.compiler import kernel
from f0_gym.jit.memory import on_stack
from f0_gym.jit.simd_math import clip, wrap
from f0_gym.sim.contact.crashes import note_touch
from f0_gym.sim.contact.overlap import Overlap, box_overlap, wall_overlap
from f0_gym.sim.contact.swept import are_near, moved, nears_scenery, turning_body
from f0_gym.sim.geometry import time_to_touch, wall_touch
from f0_gym.sim.state import (
    CAR_CONTACT,
    MAX_CARS,
    NO_CRASH,
    OBSTACLE_CONTACT,
    WALL,
    World,
    body_of,
    obstacle_box,
    obstacle_touch,
    walls_of,
)
from f0_gym.support.arrays import Array, Record
from f0_gym.vehicle.model import speed_and_slip
from f0_gym.vehicle.params import MAX_YAW_RATE

FRICTION = 0.6  # between a body and whatever it touches
_PIECE = 0.02  # m that any part of a car moves at once
_SKIN = 1e-4  # m left between two bodies that have been parted
_PARTINGS = 4  # overlaps that a car may be moved out of in one piece, before it counts as wedged
_ROUNDS = 3  # of normal and friction impulses, as each disturbs the other's direction
# A car's motion in this step.
_MOVE = np.dtype(
    [
        *((name, "f8") for name in ("x", "y", "yaw")),  # where it ends if it touches nothing
        *((name, "f8") for name in ("vx", "vy", "yaw_rate")),  # in the world's frame
        ("near_scenery", "?"),
        ("deflected", "?"),  # it has touched something, and goes on at that velocity
    ],
    align=True,
)


@kernel(allocates=False, inline=True)
def slide_at_contacts(world: World, race: int) -> None:
    """Correct the step that the cars have just taken freely, wherever it made them touch."""
    cars = world.cars[race]
    setups = world.setups[race]
    walls = walls_of(world.tracks[world.races[race].track])
    moves = on_stack(MAX_CARS, _MOVE)
    may_touch = False
    for i in range(len(cars)):
        near = cars[i].present and moved(cars[i])
        near = near and nears_scenery(walls, world.obstacles[race], cars[i], setups[i])
        moves[i].near_scenery = near
        may_touch |= near
        for j in range(i if world.rules[0].car_contact and cars[i].present else 0):
            may_touch |= cars[j].present and _may_meet(cars[i], setups[i], cars[j], setups[j])
    if may_touch:
        _step_in_pieces(world, race, moves)


@kernel(allocates=False, inline=True)
def _may_meet(a: Record, a_setup: Record, b: Record, b_setup: Record) -> bool:
    if not are_near(a, a_setup, b, b_setup):
        return False
    dx, dy = b.x - b.last_x - a.x + a.last_x, b.y - b.last_y - a.y + a.last_y
    return time_to_touch(turning_body(a, a_setup), turning_body(b, b_setup), dx, dy) <= 1.0


@kernel(allocates=False)
def _step_in_pieces(world: World, race: int, moves: Array) -> None:
    cars = world.cars[race]
    pieces = 1
    for i in range(len(cars)):
        pieces = max(pieces, _rewind(cars[i], world.setups[race, i], moves[i]))
    for piece in range(pieces):
        for i in range(len(cars)):
            car = cars[i]
            move = moves[i]
            if not car.present:
                continue
            x, y, yaw = car.x, car.y, car.yaw
            if move.deflected:
                time = world.rules[0].timestep / pieces
                _put(car, x + move.vx * time, y + move.vy * time, yaw + move.yaw_rate * time)
            else:
                left = (pieces - 1 - piece) / pieces
                dx, dy = move.x - car.last_x, move.y - car.last_y
                _put(car, move.x - left * dx, move.y - left * dy, move.yaw - left * car.turn)
            if not _part(world, race, moves, i):
                _put(car, x, y, yaw)
    for i in range(len(cars)):
        _finish(cars[i], moves[i])


@kernel(allocates=False, inline=True)
def _rewind(car: Record, setup: Record, move: Record) -> int:
    """Note where the free step led, and go back to its start. Returns the pieces that it needs."""
    move.x, move.y, move.yaw = car.x, car.y, car.yaw
    move.vx = car.speed * math.cos(car.yaw + car.slip)
    move.vy = car.speed * math.sin(car.yaw + car.slip)
    move.yaw_rate = car.yaw_rate
    move.deflected = False
    travel = math.hypot(car.x - car.last_x, car.y - car.last_y)
    _put(car, car.last_x, car.last_y, car.yaw - car.turn)
    return int((travel + abs(car.turn) * (setup.length + setup.width) / 2) / _PIECE) + 1


@kernel(allocates=False, inline=True)
def _finish(car: Record, move: Record) -> None:
    if move.deflected:
        car.turn += car.yaw - move.yaw
        _put(car, car.x, car.y, wrap(car.yaw, math.tau))
        forward = move.vx * car.cos + move.vy * car.sin
        car.speed, car.slip = speed_and_slip(forward, move.vy * car.cos - move.vx * car.sin)
        car.yaw_rate = clip(move.yaw_rate, MAX_YAW_RATE)


@kernel(allocates=False)
def _put(car: Record, x: float, y: float, yaw: float) -> None:
    car.x, car.y, car.yaw = x, y, yaw
    car.cos, car.sin = math.cos(yaw), math.sin(yaw)


@kernel(allocates=False, inline=True)
def _part(world: World, race: int, moves: Array, i: int) -> bool:
    """Exchange impulses with all that car `i` overlaps, and move it out. False if it is wedged."""
    car = world.cars[race, i]
    setups = world.setups[race]
    move = moves[i]
    room = setups[i].width / 2  # m that it may be moved; more could carry it across a thin wall
    for attempt in range(_PARTINGS + 1):
        kind, j, overlap = _find_overlap(world, race, i, move.near_scenery or move.deflected)
        if kind == NO_CRASH:
            return True
        move.deflected = True
        moves[j].deflected = True
        impulse = _collide(overlap, world.cars[race], setups, moves, i, j)
        if impulse > 0.0 or j == i:
            note_touch(world, race, kind, i, j, impulse)
        depth = overlap.depth + _SKIN
        dx, dy = depth * overlap.normal_x, depth * overlap.normal_y
        if j != i and attempt > 0 and _shove(world, race, i, j, -dx, -dy):
            return True
        room -= depth
        if room < 0.0 or attempt == _PARTINGS:
            note_touch(world, race, kind, i, j, setups[i].mass * math.hypot(move.vx, move.vy))
            move.vx = move.vy = move.yaw_rate = 0.0
            break
        car.x += dx
        car.y += dy
    return False


@kernel(allocates=False, inline=True)
def _shove(world: World, race: int, i: int, j: int, dx: float, dy: float) -> bool:
    """Move car `j` away from car `i`, which has no room to give, if that frees them both."""
    other = world.cars[race, j]
    x, y = other.x, other.y
    other.x, other.y = x + dx, y + dy
    for car in (i, j):
        if _find_overlap(world, race, car, True)[0] != NO_CRASH:
            other.x, other.y = x, y
            return False
    return True


@kernel(allocates=False)
def _find_overlap(world: World, race: int, i: int, near_scenery: bool) -> tuple[int, int, Overlap]:
    """The kind of thing that car `i` overlaps, the other car or else `i`, and the overlap."""
    cars = world.cars[race]
    body = body_of(cars[i], world.setups[race, i])
    if near_scenery:
        walls = walls_of(world.tracks[world.races[race].track])
        if wall_touch(walls, body, 0.0, 0.0) <= 1.0:
            return WALL, i, wall_overlap(walls, body)
        obstacles = world.obstacles[race]
        for index in range(len(obstacles)):
            if obstacle_touch(obstacles[index : index + 1], body, 0.0, 0.0) <= 1.0:
                return OBSTACLE_CONTACT, i, box_overlap(body, obstacle_box(obstacles, index))
    for j in range(len(cars) if world.rules[0].car_contact else 0):
        other = body_of(cars[j], world.setups[race, j])
        if j != i and cars[j].present and time_to_touch(body, other, 0.0, 0.0) == 0.0:
            return CAR_CONTACT, j, box_overlap(body, other)
    return NO_CRASH, i, Overlap(0.0, 0.0, 0.0, 0.0, 0.0)


@kernel(allocates=False, inline=True)
def _collide(at: Overlap, cars: Array, setups: Array, moves: Array, i: int, j: int) -> float:
    """Stop cars `i` and `j` closing at a contact; `j` is `i` for scenery. Returns the N·s."""
    total = 0.0
    for _ in range(_ROUNDS):
        normal = _impulse(at, at.normal_x, at.normal_y, 0.0, math.inf, cars, setups, moves, i, j)
        most = FRICTION * normal
        _impulse(at, -at.normal_y, at.normal_x, -most, most, cars, setups, moves, i, j)
        total += normal
    return total


@kernel(allocates=False)
def _impulse(
    at: Overlap,
    dx: float,
    dy: float,
    least: float,
    most: float,
    cars: Array,
    setups: Array,
    moves: Array,
    i: int,
    j: int,
) -> float:
    """Apply the impulse within its bounds that best cancels the relative motion along (dx, dy)."""
    speed = yielding = 0.0  # m/s; and m/s for each N·s
    for side in range(1 if i == j else 2):
        car = j if side else i
        arm = (at.x - cars[car].x) * dy - (at.y - cars[car].y) * dx
        own = moves[car].vx * dx + moves[car].vy * dy + moves[car].yaw_rate * arm
        speed += -own if side else own
        yielding += 1.0 / setups[car].mass + arm * arm / setups[car].inertia
    impulse = min(max(-speed / yielding, least), most)
    for side in range(1 if i == j else 2):
        car = j if side else i
        arm = (at.x - cars[car].x) * dy - (at.y - cars[car].y) * dx
        own = -impulse if side else impulse
        moves[car].vx += own * dx / setups[car].mass
        moves[car].vy += own * dy / setups[car].mass
        moves[car].yaw_rate += own * arm / setups[car].inertia
    return impulse
