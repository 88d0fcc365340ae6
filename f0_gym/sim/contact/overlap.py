"""Where a body overlaps another or a wall, and which way is out."""

import math
from typing import NamedTuple

from f0_gym.jit.compiler import kernel
from f0_gym.jit.simd_math import clip
from f0_gym.sim.geometry import Box, in_table, time_to_touch, wall_touch
from f0_gym.track.grid import Walls

# A wall's direction is fitted over this radius, or its cells' steps would catch a sliding car.
_FIT_RADIUS = 0.35  # m
_FIT_CELLS = (3, 16)  # the least and the most
_LINE_LIKE = 0.3  # of the wall cells' spread, by which it must be greater along than across
_CORNER_CELLS = 1.5  # a contact this near a corner of the body is that corner's
_CORNER_REACH = 0.05  # m, at least
_FIRST_PROBE = 0.001  # m out of a wall; each next one is half as far again


class Overlap(NamedTuple):
    """A contact, as the first of two bodies has it."""

    x: float  # m, where it acts
    y: float
    normal_x: float  # the way out
    normal_y: float
    depth: float  # m


@kernel(allocates=False)
def box_overlap(body: Box, other: Box) -> Overlap:
    """For two rectangles that overlap: out through the side that parts them soonest."""
    own_x, own_y, own_depth = _nearest_side(body, other)
    their_x, their_y, their_depth = _nearest_side(other, body)
    if own_depth < their_depth:
        x, y = _corners_inside(body, other, own_x, own_y, own_depth)
        return Overlap(x, y, -own_x, -own_y, own_depth)
    x, y = _corners_inside(other, body, their_x, their_y, their_depth)
    return Overlap(x, y, their_x, their_y, their_depth)


@kernel(allocates=False, inline=True)
def _nearest_side(box: Box, other: Box) -> tuple[float, float, float]:
    """The outward normal of the side of `box` that `other` is least far past, and how far."""
    dx, dy = other.x - box.x, other.y - box.y
    cos = abs(box.cos * other.cos + box.sin * other.sin)
    sin = abs(box.cos * other.sin - box.sin * other.cos)
    ahead = dx * box.cos + dy * box.sin
    left = dy * box.cos - dx * box.sin
    past_end = box.half_length + other.half_length * cos + other.half_width * sin - abs(ahead)
    past_side = box.half_width + other.half_length * sin + other.half_width * cos - abs(left)
    if past_end < past_side:
        sign = math.copysign(1.0, ahead)
        return sign * box.cos, sign * box.sin, past_end
    sign = math.copysign(1.0, left)
    return -sign * box.sin, sign * box.cos, past_side


@kernel(allocates=False)
def _corners_inside(
    box: Box, other: Box, nx: float, ny: float, depth: float
) -> tuple[float, float]:
    """The point of the side of `box` with this normal on which the corners of `other` press."""
    is_end = abs(nx * box.cos + ny * box.sin) > 0.5
    out = box.half_length if is_end else box.half_width
    span = box.half_width if is_end else box.half_length
    total = weights = 0.0
    for ahead in (-other.half_length, other.half_length):
        for left in (-other.half_width, other.half_width):
            dx = other.x + ahead * other.cos - left * other.sin - box.x
            dy = other.y + ahead * other.sin + left * other.cos - box.y
            weight = max(out - dx * nx - dy * ny + 1e-9 * (1.0 + depth), 0.0)
            total += weight * clip(dy * nx - dx * ny, span)
            weights += weight
    along = total / weights if weights > 0.0 else 0.0
    return box.x + out * nx - along * ny, box.y + out * ny + along * nx


@kernel(allocates=False)
def wall_overlap(walls: Walls, body: Box) -> Overlap:
    """For a body that overlaps a wall. The depth is infinite if no short move frees it.

    A corner of the body takes the wall's normal. A side, which a wall's corner has met or which
    lies flat on the wall, takes its own.
    """
    at = walls.placement
    box = in_table(walls, body)
    column, row = _overlapped_cells(walls, box)
    ahead = (column - box.x) * box.cos + (row - box.y) * box.sin
    left = (row - box.y) * box.cos - (column - box.x) * box.sin
    to_end = box.half_length - abs(ahead)
    to_side = box.half_width - abs(left)
    out_ahead = -math.copysign(1.0, ahead) if to_end < to_side else 0.0
    out_left = 0.0 if to_end < to_side else -math.copysign(1.0, left)
    corner = min(max(_CORNER_CELLS, _CORNER_REACH / at.resolution), 0.7 * box.half_width)
    if max(to_end, to_side) < corner:
        is_line, direction = _fit_wall(walls, column, row)
        if is_line:
            out_ahead = box.sin * math.cos(direction) - box.cos * math.sin(direction)
            out_left = box.cos * math.cos(direction) + box.sin * math.sin(direction)
            if out_ahead * ahead + out_left * left > 0.0:
                out_ahead, out_left = -out_ahead, -out_left
    ahead = clip(ahead * at.resolution, body.half_length)
    left = clip(left * at.resolution, body.half_width)
    normal_x = out_ahead * body.cos - out_left * body.sin
    normal_y = out_ahead * body.sin + out_left * body.cos
    return Overlap(
        body.x + ahead * body.cos - left * body.sin,
        body.y + ahead * body.sin + left * body.cos,
        normal_x,
        normal_y,
        _depth_in_wall(walls, body, normal_x, normal_y),
    )


@kernel(allocates=False, inline=True)
def _overlapped_cells(walls: Walls, box: Box) -> tuple[float, float]:
    """The middle of the wall cells that `box`, in the table's cells, overlaps."""
    rows, columns = walls.boxes.shape
    reach_x = box.half_length * abs(box.cos) + box.half_width * abs(box.sin)
    reach_y = box.half_length * abs(box.sin) + box.half_width * abs(box.cos)
    count = sum_x = sum_y = 0.0
    for row in range(max(int(box.y - reach_y), 0), min(int(box.y + reach_y) + 1, rows)):
        for column in range(max(int(box.x - reach_x), 0), min(int(box.x + reach_x) + 1, columns)):
            if walls.boxes[row, column] == 0:
                cell = Box(column + 0.5, row + 0.5, 1.0, 0.0, 0.5, 0.5)
                if time_to_touch(box, cell, 0.0, 0.0) == 0.0:
                    count += 1.0
                    sum_x += cell.x
                    sum_y += cell.y
    return (sum_x / count, sum_y / count) if count else (box.x, box.y)


@kernel(allocates=False, inline=True)
def _fit_wall(walls: Walls, x: float, y: float) -> tuple[bool, float]:
    """Whether the walls' surface around a point of the table is a line, and its direction."""
    cells = walls.boxes
    rows, columns = cells.shape
    radius = min(max(int(_FIT_RADIUS / walls.placement.resolution), _FIT_CELLS[0]), _FIT_CELLS[1])
    count = sum_x = sum_y = xx = xy = yy = 0.0
    for row in range(max(int(y) - radius, 0), min(int(y) + radius + 1, rows)):
        for column in range(max(int(x) - radius, 0), min(int(x) + radius + 1, columns)):
            beside = cells[row, max(column - 1, 0)] | cells[row, min(column + 1, columns - 1)]
            beside |= cells[max(row - 1, 0), column] | cells[min(row + 1, rows - 1), column]
            if cells[row, column] == 0 and beside != 0:
                dx, dy = column - x, row - y
                count += 1.0
                sum_x += dx
                sum_y += dy
                xx += dx * dx
                xy += dx * dy
                yy += dy * dy
    if count < radius:
        return False, 0.0
    xx -= sum_x * sum_x / count
    xy -= sum_x * sum_y / count
    yy -= sum_y * sum_y / count
    is_line = math.hypot(xx - yy, 2.0 * xy) > _LINE_LIKE * (xx + yy)
    return is_line, 0.5 * math.atan2(2.0 * xy, xx - yy)


@kernel(allocates=False, inline=True)
def _depth_in_wall(walls: Walls, body: Box, normal_x: float, normal_y: float) -> float:
    depth = _FIRST_PROBE
    while depth < body.half_width:
        x, y = body.x + depth * normal_x, body.y + depth * normal_y
        moved = Box(x, y, body.cos, body.sin, body.half_length, body.half_width)
        if wall_touch(walls, moved, 0.0, 0.0) > 1.0:
            return depth
        depth *= 1.5
    return math.inf
