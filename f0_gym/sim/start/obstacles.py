"""Obstacles: squares that stand on the track and are not on its map."""

import math

import numpy as np

from f0_gym.jit.compiler import kernel
from f0_gym.jit.simd_math import wrap
from f0_gym.sim.geometry import Box, wall_touch
from f0_gym.sim.rng import random_bits, uniform
from f0_gym.sim.state import obstacle_box
from f0_gym.support.arrays import Array
from f0_gym.track.frame import TrackFrame, locate, place
from f0_gym.track.grid import Walls
from f0_gym.track.track import Track

MAX_OBSTACLES = 64
_SIDES = (0.2, 0.35)  # m, the least and the most of a drawn one
_REACH = 1.5  # m to either side of the centreline
_PASSAGE = 0.3  # m more than a car's width that stay free beside one
_SPACING = (2.0, 3.0)  # m along the track between two: the least, and what is tried first
_BEFORE_GRID = 1.5  # m left free behind each car
_AFTER_GRID = 3.0  # m left free ahead of it, and as far again as it goes in a second
_TRIES = 200  # for each obstacle
_LAYOUTS = 30


@kernel(allocates=False)
def draw_obstacles(
    walls: Walls, frame: TrackFrame, starts: Array, size: Array, key: np.uint64, obstacles: Array
) -> bool:
    """Fill `obstacles` (N, 3) so that a car of this `size` (length, width) can pass each.

    `starts` (cars, 2) holds each car's `s` and speed. False if they did not all find room; the
    rest then have side 0.
    """
    for layout in range(_LAYOUTS):
        spacing = _SPACING[1] if layout == 0 else _SPACING[0]
        placed = 0
        for attempt in range(_TRIES * len(obstacles)):
            own_key = random_bits(random_bits(key, layout), attempt)
            s = uniform(own_key, 0) * frame.length
            d = _REACH * (2.0 * uniform(own_key, 1) - 1.0)
            side = _SIDES[0] + (_SIDES[1] - _SIDES[0]) * uniform(own_key, 2)
            if _is_apart(frame, s, starts, obstacles[:placed], spacing):
                x, y, _ = place(frame, s, d)
                obstacles[placed, 0], obstacles[placed, 1], obstacles[placed, 2] = x, y, side
                placed += _is_passable(walls, frame, obstacle_box(obstacles, placed), s, d, size)
                if placed == len(obstacles):
                    return True
        for index in range(placed, len(obstacles)):
            obstacles[index, 2] = 0.0
    return False


@kernel(allocates=False, inline=True)
def _is_apart(frame: TrackFrame, s: float, starts: Array, others: Array, spacing: float) -> bool:
    for car in range(len(starts)):
        past_free_zone = (s - starts[car, 0] + _BEFORE_GRID) % frame.length
        if past_free_zone < _BEFORE_GRID + _AFTER_GRID + abs(starts[car, 1]):
            return False
    for index in range(len(others)):
        other_x, other_y = others[index, 0], others[index, 1]
        if abs(wrap(s - locate(frame, other_x, other_y)[0], frame.length)) < spacing:
            return False
    return True


@kernel(allocates=False, inline=True)
def _is_passable(
    walls: Walls, frame: TrackFrame, box: Box, s: float, d: float, size: Array
) -> bool:
    """Whether `box` at (s, d) is on the track, with a free lane to one side, before and after."""
    if wall_touch(walls, box, 0.0, 0.0) <= 1.0:
        return False
    middle_x, middle_y, heading = place(frame, s, 0.0)
    cos, sin = math.cos(heading), math.sin(heading)
    middle = Box(middle_x, middle_y, 1.0, 0.0, 0.0, 0.0)
    if wall_touch(walls, middle, box.x - middle_x, box.y - middle_y) <= 1.0:
        return False
    if abs(wrap(locate(frame, box.x, box.y)[0] - s, frame.length)) > box.half_length:
        return False  # past the middle of a bend
    reach = box.half_length * (abs(cos) + abs(sin))
    half_lane = (size[1] + _PASSAGE) / 2
    for side in (-1.0, 1.0):
        x, y, _ = place(frame, s, d + side * (reach + half_lane))
        lane = Box(x, y, cos, sin, reach + size[0], half_lane)
        if wall_touch(walls, lane, 0.0, 0.0) > 1.0 and (
            wall_touch(walls, middle, x - middle_x, y - middle_y) > 1.0
        ):
            return True
    return False


def check_room(track: Track, count: int, grid: Array, size: Array) -> None:
    """Refuse a `count` of obstacles that cannot be drawn around this `grid` (cars, 3)."""
    if not track.has_loop:
        raise ValueError(
            f"{track.name} has no loop to draw obstacles along; give them as [(x, y, side), ...]"
        )
    starts = np.column_stack([track.to_frenet(grid[:, :2])[:, 0], np.zeros(len(grid))])
    trial = np.zeros((count, 3))
    # A layout that fits only by luck would come out short at many resets.
    for key in np.arange(4, dtype=np.uint64):
        if not draw_obstacles(track.grid.walls, track.frame, starts, size, key, trial):
            room = max(np.count_nonzero(trial[:, 2]) - 1, 0)
            raise ValueError(
                f"{track.name} has no room for {count} obstacles that leave the lap drivable; "
                f"ask for {room} or fewer, or give them as [(x, y, side), ...]"
            )


def check_off_walls(track: Track, obstacles: Array) -> None:
    """Refuse given `obstacles` (N, 3) that touch a wall."""
    for index, (x, y, side) in enumerate(obstacles.tolist()):
        if wall_touch(track.grid.walls, Box(x, y, 1.0, 0.0, side / 2, side / 2), 0.0, 0.0) <= 1.0:
            raise ValueError(
                f"obstacle {index} at ({x:g}, {y:g}) is in a wall or off the map of "
                f"{track.name}; move it to free space, or make it smaller"
            )
