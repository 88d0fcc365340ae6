"""The ray marcher.

Each cell knows the largest free square ahead of it in each quadrant, and a ray jumps to where it
leaves that square, so it ends exactly on a wall's edge after four or five jumps. Neighbouring beams
travel as one SIMD packet, and all live packets take one jump a pass, so the CPU overlaps their
table reads.
"""

import math
from typing import NamedTuple

import numpy as np

from f0_gym.jit.compiler import kernel
from f0_gym.jit.memory import on_stack
from f0_gym.jit.simd import SIMD_WIDTH, any_true, where
from f0_gym.jit.simd_arrays import load, look_up, store
from f0_gym.jit.simd_math import wrap
from f0_gym.sim.geometry import Box
from f0_gym.sim.sensors import LidarParams
from f0_gym.support.arrays import Array
from f0_gym.track.grid import Walls, to_cells
from f0_gym.track.track import Track

# A packet of rays in the scratch space. Each is mirrored to run toward +u +v, in cells from the
# sensor's own. Its floats are the distance, the start, the direction and the direction's inverse.
_TRAVELLED, _U0, _V0, _DU, _DV, _PER_U, _PER_V = range(0, 7 * SIMD_WIDTH, SIMD_WIDTH)
# Its ints are the cell, that cell's byte in the table, the side of its free square, the sensor's
# byte, and the bytes from a cell to the next.
_U, _V, _PLACE, _SIDE, _HOME, _U_STRIDE, _V_STRIDE = range(0, 7 * SIMD_WIDTH, SIMD_WIDTH)
_PACKET_SIZE = 7 * SIMD_WIDTH
_PACKETS = 48  # in flight at once
_SCRATCH_SIZE = _PACKETS * _PACKET_SIZE
_QUADRANTS = 4  # bytes for each cell in the table


class Scanner(NamedTuple):
    """A LIDAR on a map, for compiled code. `make_scanner` makes one.

    Attributes:
        walls: The map.
        directions: float32 (2, beams padded to whole packets): each beam's cosine and sine in the
            car's frame.
        fov: In rad.
        max_range: In m.
        offset: Metres ahead of the centre of gravity.
    """

    walls: Walls
    directions: Array
    fov: float
    max_range: float
    offset: float


def beam_directions(lidar: LidarParams) -> Array:
    angles = np.pad(lidar.angles, (0, -lidar.beams % SIMD_WIDTH), mode="edge")
    return np.array([np.cos(angles), np.sin(angles)], np.float32)


def make_scanner(track: Track, lidar: LidarParams) -> Scanner:
    """What `cast_scan` and `occlude_scan` need. It never changes, so threads may share it.

    Args:
        track: Its walls stop the beams.
        lidar: The beams. Its noise and dropout are left out.
    """
    return Scanner(
        track.grid.walls, beam_directions(lidar), lidar.fov, lidar.max_range, lidar.offset
    )


@kernel(allocates=False)
def cast_scan(scanner: Scanner, x: float, y: float, yaw: float, ranges: Array) -> None:
    """Scan the walls from a car's pose, free of noise.

    Args:
        scanner: From `make_scanner`.
        x: Of the car's centre of gravity, in m.
        y: Of the same point.
        yaw: The car's, in rad.
        ranges: float32 (beams,), which is filled.
    """
    poses = on_stack(3, np.float64)
    poses[0], poses[1], poses[2] = x, y, yaw
    cast_scans(scanner, poses, min(len(ranges), scanner.directions.shape[1]), ranges, 0)


@kernel(allocates=False)
def cast_scans(scanner: Scanner, poses: Array, beams: int, ranges: Array, stride: int) -> None:
    """`cast_scan` for flat `poses` (3 N,), into `ranges` at every `stride`.

    Off the map, all beams read 0.

    Short scans share a wave of packets, as a wave takes as many passes as its slowest ray however
    small it is.
    """
    at, boxes = scanner.walls
    limit = scanner.max_range / at.resolution  # cells
    floats = on_stack(_SCRATCH_SIZE, np.float32)
    ints = on_stack(_SCRATCH_SIZE, np.int32)
    targets = on_stack(_PACKETS, np.int64)  # each packet's first beam in `ranges`
    widths = on_stack(_PACKETS, np.int64)  # and how many of its slots hold a beam
    scans = len(poses) // 3
    each = (beams + SIMD_WIDTH - 1) // SIMD_WIDTH  # packets in a scan
    waves = max((scans * each + _PACKETS - 1) // _PACKETS, 1)
    room = (scans * each + waves - 1) // waves  # packets in a wave
    packets = 0
    for scan in range(scans + 1):
        first = each
        sensor = Box(0.0, 0.0, 1.0, 0.0, 0.0, 0.0)
        if scan < scans:
            sensor = _mount(scanner, poses[3 * scan], poses[3 * scan + 1], poses[3 * scan + 2])
            if _is_on_map(sensor, boxes):
                first = 0
            else:
                for beam in range(beams):
                    ranges[scan * stride + beam] = 0.0
        while first < each or (scan == scans and packets > 0):
            count = min(each - first, room - packets)
            _aim(scanner, sensor, limit, first, count, packets, floats, ints)
            for packet in range(count):
                beam = (first + packet) * SIMD_WIDTH
                targets[packets + packet] = scan * stride + beam
                widths[packets + packet] = min(beams - beam, SIMD_WIDTH)
            first += count
            packets += count
            if packets == room or scan == scans:
                _march(boxes, limit, packets, floats, ints)
                _collect(scanner, floats, targets[:packets], widths, ranges)
                packets = 0


@kernel(allocates=False, inline=True)
def _mount(scanner: Scanner, x: float, y: float, yaw: float) -> Box:
    """The pose, in the grid's cells, of the sensor of a car at this pose."""
    at = scanner.walls.placement
    cos = math.cos(yaw)
    sin = math.sin(yaw)
    column, row = to_cells(at, x + scanner.offset * cos, y + scanner.offset * sin)
    return Box(column, row, cos * at.cos + sin * at.sin, sin * at.cos - cos * at.sin, 0.0, 0.0)


@kernel(allocates=False, inline=True)
def _is_on_map(sensor: Box, boxes: Array) -> bool:
    """False also for a pose that holds NaN. The table has a border of one cell."""
    is_inside = 0.0 <= sensor.y < boxes.shape[0] - 2 and 0.0 <= sensor.x < boxes.shape[1] - 2
    return is_inside and abs(sensor.cos) < 2.0


@kernel(allocates=False, inline=True)
def _collect(scanner: Scanner, floats: Array, targets: Array, widths: Array, ranges: Array) -> None:
    for packet in range(len(targets)):
        start = packet * _PACKET_SIZE + _TRAVELLED
        metres = min(load(floats, start) * scanner.walls.placement.resolution, scanner.max_range)
        if widths[packet] == SIMD_WIDTH and ranges.strides[0] == ranges.itemsize == 4:
            store(ranges, targets[packet], metres)
        else:
            store(floats, start, metres)
            for slot in range(widths[packet]):
                ranges[targets[packet] + slot] = floats[start + slot]


@kernel(allocates=False, inline=True)
def _aim(
    scanner: Scanner,
    sensor: Box,
    limit: float,
    first: int,
    packets: int,
    queued: int,
    floats: Array,
    ints: Array,
) -> None:
    """Start so many of a scan's `packets` from its `first`, after those already `queued`.

    They make their first jump here, since the sensor's cell holds the squares of them all.
    """
    cos, sin = sensor.cos, sensor.sin
    inside_x, inside_y = sensor.x - int(sensor.x), sensor.y - int(sensor.y)
    row_bytes = _QUADRANTS * scanner.walls.boxes.shape[1]
    cell = (int(sensor.y) + 1) * row_bytes + _QUADRANTS * (int(sensor.x) + 1)
    sides = np.int64(scanner.walls.boxes[int(sensor.y) + 1, int(sensor.x) + 1])
    for packet in range(packets):
        beam = (first + packet) * SIMD_WIDTH
        start = (queued + packet) * _PACKET_SIZE
        ahead = load(scanner.directions, beam)
        left = load(scanner.directions, scanner.directions.shape[1] + beam)
        dx, dy = ahead * cos - left * sin, ahead * sin + left * cos
        west = dx < 0.0
        south = dy < 0.0
        du, dv = where(west, -dx, dx), where(south, -dy, dy)
        home = cell + where(west, 1, 0) + where(south, 2, 0)
        store(floats, start + _TRAVELLED, 0.0)
        store(floats, start + _U0, where(west, 1.0 - inside_x, inside_x))
        store(floats, start + _V0, where(south, 1.0 - inside_y, inside_y))
        store(floats, start + _DU, du)
        store(floats, start + _DV, dv)
        store(floats, start + _PER_U, 1.0 / max(du, 1e-12))
        store(floats, start + _PER_V, 1.0 / max(dv, 1e-12))
        store(ints, start + _U, 0)
        store(ints, start + _V, 0)
        store(ints, start + _HOME, home)
        store(ints, start + _U_STRIDE, where(west, -_QUADRANTS, _QUADRANTS))
        store(ints, start + _V_STRIDE, where(south, -row_bytes, row_bytes))
        north_side = where(west, (sides >> 8) & 0xFF, sides & 0xFF)
        south_side = where(west, sides >> 24, (sides >> 16) & 0xFF)
        store(ints, start + _SIDE, where(south, south_side, north_side))
        _jump(start, limit, floats, ints)


@kernel(allocates=False, inline=True)
def _march(boxes: Array, limit: float, packets: int, floats: Array, ints: Array) -> None:
    live = on_stack(_PACKETS, np.int64)
    moving = on_stack(_PACKETS, np.int64)
    for packet in range(packets):
        live[packet] = packet * _PACKET_SIZE
    # Two short loops a pass, as the CPU overlaps more table reads in the first than it would in one
    # long loop.
    while packets > 0:
        count = 0
        for i in range(packets):
            start = live[i]
            side = look_up(boxes, ints, start + _PLACE)
            store(ints, start + _SIDE, side)
            moving[np.uint64(count)] = start
            count += any_true(side > 0)
        packets = count
        for i in range(packets):
            live[i] = moving[i]
            _jump(moving[i], limit, floats, ints)


@kernel(allocates=False, inline=True)
def _jump(start: int, limit: float, floats: Array, ints: Array) -> None:
    """Move a packet's rays to where they leave their free squares.

    A ray whose square has no size stays. One that has gone `limit` cells reads the table's border
    from then on, and so stays too.
    """
    u = load(ints, start + _U)
    v = load(ints, start + _V)
    side = load(ints, start + _SIDE)
    u0 = load(floats, start + _U0)
    v0 = load(floats, start + _V0)
    far_u = u + side
    far_v = v + side
    to_far_u = (far_u - u0) * load(floats, start + _PER_U)
    to_far_v = (far_v - v0) * load(floats, start + _PER_V)
    leaves_by_u = to_far_u < to_far_v
    reached = min(to_far_u, to_far_v)
    # The other coordinate stays within the square, so rounding never slips a ray through a corner.
    near_u = max(min(int(u0 + reached * load(floats, start + _DU)), far_u - 1), u)
    near_v = max(min(int(v0 + reached * load(floats, start + _DV)), far_v - 1), v)
    u, v = where(leaves_by_u, far_u, near_u), where(leaves_by_u, near_v, far_v)
    offset = u * load(ints, start + _U_STRIDE) + v * load(ints, start + _V_STRIDE)
    store(ints, start + _U, u)
    store(ints, start + _V, v)
    # Without the + 0.0, LLVM emits a masked store, so slow on AMD's Zen 3 that scans take 1.6 times
    # as long.
    travelled = max(reached, load(floats, start + _TRAVELLED)) + 0.0
    store(floats, start + _TRAVELLED, travelled)
    store(ints, start + _PLACE, where(travelled < limit, load(ints, start + _HOME) + offset, 0))


@kernel(allocates=False)
def occlude_scan(
    scanner: Scanner, x: float, y: float, yaw: float, body: Box, ranges: Array
) -> None:
    """Shorten a scan where its beams meet another car.

    Args:
        scanner: From `make_scanner`.
        x: Of the scanning car's centre of gravity, in m.
        y: Of the same point.
        yaw: That car's, in rad.
        body: The other car's.
        ranges: float32 (beams,), which is changed.
    """
    cos, sin = math.cos(yaw), math.sin(yaw)
    dx, dy = body.x - x - scanner.offset * cos, body.y - y - scanner.offset * sin
    distance = math.sqrt(dx * dx + dy * dy)
    radius = math.sqrt(body.half_length**2 + body.half_width**2)
    if not distance - radius < scanner.max_range:
        return
    beams = min(len(ranges), scanner.directions.shape[1])
    # The sensor, and the turn from its frame to the body's, in the body's frame.
    sensor = Box(
        -dx * body.cos - dy * body.sin,
        dx * body.sin - dy * body.cos,
        cos * body.cos + sin * body.sin,
        sin * body.cos - cos * body.sin,
        body.half_length,
        body.half_width,
    )
    if distance <= radius or beams == 1:
        _clip_beams(scanner.directions, sensor, 0, beams, ranges)
        return
    bearing = wrap(math.atan2(dy, dx) - yaw, math.tau)
    half_span = math.asin(radius / distance)
    per_radian = (beams - 1) / scanner.fov
    # A car straight behind shows at both ends of a wide scan.
    for turn in (-math.tau, 0.0, math.tau):
        middle = bearing + turn + scanner.fov / 2
        first = max((middle - half_span) * per_radian, 0.0)
        last = min((middle + half_span) * per_radian, beams - 1.0)
        if first <= last:
            _clip_beams(scanner.directions, sensor, int(first), int(last) + 1, ranges)


@kernel(allocates=False)
def _clip_beams(directions: Array, sensor: Box, first: int, stop: int, ranges: Array) -> None:
    """The slab test against a rectangle of `sensor`'s half sides at the origin, from `sensor`'s
    pose.
    """
    cos = np.float32(sensor.cos)
    sin = np.float32(sensor.sin)
    one = np.float32(1.0)
    zero = np.float32(0.0)
    back = np.float32(-sensor.half_length - sensor.x)
    front = np.float32(sensor.half_length - sensor.x)
    right = np.float32(-sensor.half_width - sensor.y)
    left = np.float32(sensor.half_width - sensor.y)
    for beam in range(np.uint64(first), np.uint64(stop)):
        per_x = one / (directions[0, beam] * cos - directions[1, beam] * sin)
        per_y = one / (directions[0, beam] * sin + directions[1, beam] * cos)
        enter = max(max(min(back * per_x, front * per_x), min(right * per_y, left * per_y)), zero)
        leave = min(max(back * per_x, front * per_x), max(right * per_y, left * per_y))
        ranges[beam] = enter if enter <= leave and enter < ranges[beam] else ranges[beam]
