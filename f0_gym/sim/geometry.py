"""Rectangles that move in straight lines: the one test behind contact and time to collision."""

import math
from typing import NamedTuple

from f0_gym.jit.compiler import kernel
from f0_gym.track.grid import Walls, to_cells


class Box(NamedTuple):
    """A car's body, or any other rectangle.

    Attributes:
        x: Of its centre, in m.
        y: Of its centre.
        cos: The cosine of its yaw.
        sin: The sine of its yaw.
        half_length: In m.
        half_width: In m.
    """

    x: float
    y: float
    cos: float
    sin: float
    half_length: float
    half_width: float


@kernel(allocates=False)
def time_to_touch(a: Box, b: Box, vx: float, vy: float) -> float:
    """Seconds until two boxes first touch: 0 if they overlap, infinity if never.

    Two rectangles overlap exactly when their shadows overlap on each of their four axes.

    Args:
        a: One box.
        b: The other.
        vx: The velocity of `b` relative to `a` along the world's x, in m/s.
        vy: The same along y.
    """
    along = abs(a.cos * b.cos + a.sin * b.sin)
    across = abs(a.cos * b.sin - a.sin * b.cos)
    enter = 0.0
    leave = math.inf
    for axis_x, axis_y, reach in (
        (-a.sin, a.cos, a.half_width + b.half_length * across + b.half_width * along),
        (a.cos, a.sin, a.half_length + b.half_length * along + b.half_width * across),
        (-b.sin, b.cos, b.half_width + a.half_length * across + a.half_width * along),
        (b.cos, b.sin, b.half_length + a.half_length * along + a.half_width * across),
    ):
        gap = (b.x - a.x) * axis_x + (b.y - a.y) * axis_y
        speed = vx * axis_x + vy * axis_y
        if speed == 0.0:
            if abs(gap) > reach:
                return math.inf
        else:
            first = (-reach - gap) / speed
            second = (reach - gap) / speed
            enter = max(enter, min(first, second))
            leave = min(leave, max(first, second))
            if enter > leave:
                return math.inf
    return enter


@kernel(allocates=False, inline=True)
def grow(box: Box, margin: float) -> Box:
    return Box(box.x, box.y, box.cos, box.sin, box.half_length + margin, box.half_width + margin)


@kernel(allocates=False, inline=True)
def in_table(walls: Walls, body: Box) -> Box:
    """`body` in the cells of `walls.boxes`, which has a border."""
    at = walls.placement
    x, y = to_cells(at, body.x, body.y)
    cos, sin = body.cos * at.cos + body.sin * at.sin, body.sin * at.cos - body.cos * at.sin
    scale = 1.0 / at.resolution
    return Box(x + 1.0, y + 1.0, cos, sin, body.half_length * scale, body.half_width * scale)


@kernel(allocates=False)
def wall_touch(walls: Walls, body: Box, dx: float, dy: float) -> float:
    """The share of a move by (dx, dy) metres after which `body` meets a wall, or above 1."""
    at = walls.placement
    rows, columns = walls.boxes.shape
    box = in_table(walls, body)
    x, y, cos, sin, _, _ = box
    if not (0.0 <= x < columns and 0.0 <= y < rows):
        return 0.0
    scale = 1.0 / at.resolution
    dx, dy = (dx * at.cos + dy * at.sin) * scale, (dy * at.cos - dx * at.sin) * scale
    reach_x = box.half_length * abs(cos) + box.half_width * abs(sin)
    reach_y = box.half_length * abs(sin) + box.half_width * abs(cos)
    left = max(int(x - reach_x + min(dx, 0.0)), 0)
    right = min(int(x + reach_x + max(dx, 0.0)), columns - 1)
    row = max(int(y - reach_y + min(dy, 0.0)), 0)
    top = min(int(y + reach_y + max(dy, 0.0)), rows - 1)
    first = math.inf
    while row <= top:
        column = left
        rows_cleared = 255
        while column <= right:
            side = int(walls.boxes[row, column] & 255)  # the free square toward +x +y
            if side == 0:
                first = min(
                    first,
                    time_to_touch(box, Box(column + 0.5, row + 0.5, 1.0, 0.0, 0.5, 0.5), -dx, -dy),
                )
                side = 1
            column = column + side
            rows_cleared = min(rows_cleared, side)
        row += rows_cleared
    return first
