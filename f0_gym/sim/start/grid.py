"""Where cars stand at the start."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from f0_gym.jit.compiler import kernel
from f0_gym.jit.simd_math import wrap
from f0_gym.sim.geometry import Box, time_to_touch, wall_touch
from f0_gym.sim.lidar import cast_scan, make_scanner
from f0_gym.sim.rng import random_bits, uniform
from f0_gym.sim.sensors import LidarParams
from f0_gym.sim.state import obstacle_touch
from f0_gym.support.arrays import Array, Record
from f0_gym.track.frame import TrackFrame, locate, place
from f0_gym.track.grid import Walls
from f0_gym.track.track import Track, TrackError
from f0_gym.vehicle.params import VehicleParams

_ROW_SPACING = 1.5  # m from the last car round to the first, and between cars parked in the open
_SIDE_OFFSET = 1.0  # m from the centreline, at most
# By name: the metres along the track from one car to the next, and from the centreline to either
# side in turn, where there is room.
GRIDS = {"paper": (_ROW_SPACING, _SIDE_OFFSET), "roboracer": (0.8, 0.15)}
_NOSE_TO_TAIL = 0.5  # m at least on the paper's grid, and less on a closer one
_LINE_GAP = 0.05  # m from the first car's nose to the line
_WALL_MARGINS = (0.3, 0.15, 0.02)  # m around a body: the widest that fits is kept
_CAR_MARGIN = 0.05  # m
_RUN_UP = 1.0  # m ahead of a car that are free of obstacles
_NO_OBSTACLES = np.zeros((0, 3))
_SEARCH_STEP = 0.1  # m
_RANDOM_YAW = 0.1  # rad to either side of the centreline's heading


class Site(NamedTuple):
    """Where a grid is laid out."""

    walls: Walls
    frame: TrackFrame
    obstacles: Array  # (N, 3)
    spacing: float  # m, as in GRIDS
    offset: float


def grid_poses(track: Track, vehicles: Sequence[VehicleParams], grid: str = "paper") -> Array:
    """The starting grid as (cars, 3) poses, the first car in front."""
    sizes = np.array([(vehicle.length, vehicle.width) for vehicle in vehicles])
    poses = np.zeros((len(vehicles), 3))
    if track.has_loop:
        site = Site(track.grid.walls, track.frame, _NO_OBSTACLES, *GRIDS[grid])
        fits = line_up(site, sizes, False, np.uint64(0), poses)
    else:
        fits = _park_in_the_open(track, sizes, poses)
    if not fits:
        raise TrackError(
            f"{track.name} has no room for a starting grid of {len(vehicles)}; "
            "use fewer or smaller cars, or check the map's resolution"
        )
    return poses


def check_poses(
    track: Track,
    vehicles: Sequence[VehicleParams],
    poses: Array,
    obstacles: Array = _NO_OBSTACLES,
    car_contact: bool = True,
) -> None:
    """Refuse (cars, 3) poses that touch a wall, an obstacle or each other."""
    bodies = [
        Box(x, y, math.cos(yaw), math.sin(yaw), vehicle.length / 2, vehicle.width / 2)
        for (x, y, yaw), vehicle in zip(poses.tolist(), vehicles, strict=True)
    ]
    for i, body in enumerate(bodies):
        where = f"car_{i} at ({body.x:g}, {body.y:g})"
        if wall_touch(track.grid.walls, body, 0.0, 0.0) <= 1.0:
            raise ValueError(
                f"{where} touches a wall or is off the map of {track.name}; move it to free space"
            )
        if obstacle_touch(obstacles, body, 0.0, 0.0) <= 1.0:
            raise ValueError(f"{where} starts on an obstacle; move the obstacle off the grid")
        for j in range(i if car_contact else 0):
            if time_to_touch(body, bodies[j], 0.0, 0.0) == 0.0:
                raise ValueError(f"{where} overlaps car_{j}; move them apart")


@kernel(allocates=False)
def line_up(site: Site, sizes: Array, at_random: bool, key: np.uint64, poses: Array) -> bool:
    """Fill `poses` with a staggered grid: behind the line, or anywhere and in any order.

    False if none fits.
    """
    count = len(poses)
    frame = site.frame
    least = sizes[0, 0] + _NOSE_TO_TAIL * (site.spacing / _ROW_SPACING) ** 2
    spacing = min(max(site.spacing, least), (frame.length - _ROW_SPACING) / count)
    line, leader = (
        (uniform(key, 0) * frame.length, int(uniform(key, 1) * count)) if at_random else (0.0, 0)
    )
    behind = sizes[leader, 0] / 2 + _LINE_GAP
    for row in range(count):
        offset = 0.0 if count == 1 else site.offset if row % 2 == 0 else -site.offset
        turn = 0.0
        if at_random:
            own_key = random_bits(key, 2 + row)
            offset = _SIDE_OFFSET * (2 * uniform(own_key, 0) - 1)
            turn = _RANDOM_YAW * (2 * uniform(own_key, 1) - 1)
        while not _fit(site, sizes, leader, row, (line - behind, offset, turn), poses):
            behind += _SEARCH_STEP
            if behind >= frame.length:
                return False
        if behind >= frame.length:
            return False
        behind += spacing
    return True


@kernel(allocates=False, inline=True)
def _fit(
    site: Site,
    sizes: Array,
    leader: int,
    row: int,
    wish: tuple[float, float, float],
    poses: Array,
) -> bool:
    """Pose the car of this grid `row` at the wished (s, d, heading error), or nearer the middle, or
    past it.
    """
    s, offset, turn = wish
    walls, frame, obstacles, _, _ = site
    car = (leader + row) % len(poses)
    inward = -math.copysign(_SEARCH_STEP, offset)
    for margin in _WALL_MARGINS:
        if margin > site.offset:
            continue  # a close grid is not broken up for more room than it has between its cars
        for step in range(int((abs(offset) + _SIDE_OFFSET) / _SEARCH_STEP) + 1):
            x, y, heading = place(frame, s, offset + step * inward)
            poses[car, 0], poses[car, 1], poses[car, 2] = x, y, wrap(heading + turn, math.tau)
            clear = wall_touch(walls, _grown(poses[car], sizes[car], margin), 0.0, 0.0) > 1.0
            # The offset may have reached through a wall, or past the middle of a bend.
            clear = clear and abs(wrap(locate(frame, x, y)[0] - s, frame.length)) < _LINE_GAP
            body = _grown(poses[car], sizes[car], _CAR_MARGIN)
            run_up = _RUN_UP * body.cos, _RUN_UP * body.sin
            clear = clear and obstacle_touch(obstacles, body, run_up[0], run_up[1]) > 1.0
            for earlier in range(row):
                other = (leader + earlier) % len(poses)
                clear = (
                    clear
                    and time_to_touch(body, _grown(poses[other], sizes[other], 0.0), 0.0, 0.0) > 0.0
                )
            if clear:
                return True
    return False


@kernel(allocates=False)
def _grown(pose: Array, size: Record, margin: float) -> Box:
    return Box(
        pose[0],
        pose[1],
        math.cos(pose[2]),
        math.sin(pose[2]),
        size[0] / 2 + margin,
        size[1] / 2 + margin,
    )


def _park_in_the_open(track: Track, sizes: Array, poses: Array) -> bool:
    """With no loop: roomy spots near the world's origin, where mapping began, each facing the
    longest free way.
    """
    clearance = track.grid.clearance.metres
    radius = np.hypot(*sizes.T).max() / 2 + 1.5 * track.grid.resolution  # any heading is clear
    rows, columns = np.nonzero(clearance >= radius)
    spots = track.grid.to_world(np.column_stack([columns, rows]) + 0.5)
    cramped = np.maximum(radius + 2 * _WALL_MARGINS[0] - clearance[rows, columns], 0.0)
    spots = spots[np.argsort(np.linalg.norm(spots, axis=1) + 100.0 * cramped, kind="stable")]
    lidar = LidarParams(beams=73, fov=math.tau, offset=0.0)
    scanner = make_scanner(track, lidar)
    ranges = np.empty(lidar.beams, np.float32)
    for pose in poses:
        if not len(spots):
            return False
        cast_scan(scanner, spots[0, 0], spots[0, 1], 0.0, ranges)
        pose[:] = *spots[0], wrap(lidar.angles[ranges.argmax()], math.tau)
        spots = spots[np.linalg.norm(spots - spots[0], axis=1) > max(_ROW_SPACING, 2 * radius)]
    return True
