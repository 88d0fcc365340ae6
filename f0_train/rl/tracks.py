"""The tracks that a run learns on, and those that it is evaluated on."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from f0_gym import OccupancyGrid, Track, generate_track, load_track
from f0_gym.toolkit import Array
from f0_train.rl.settings import Settings


class _Sizes(NamedTuple):
    """The least and the most, in metres."""

    widths: tuple[float, float]  # drawn log-uniformly, as narrow tracks are the harder ones
    pointed_widths: tuple[float, float]
    lengths: tuple[float, float]


_HELD_OUT = 25  # generated tracks, at most
_SIZES = _Sizes(widths=(1.2, 4.5), pointed_widths=(1.5, 3.2), lengths=(40.0, 120.0))
_LEAGUE_SIZES = _Sizes(widths=(1.1, 3.4), pointed_widths=(1.3, 3.2), lengths=(28.0, 110.0))
_TIGHTNESSES = (0.2, 1.2)  # clipped to 1, so that a fifth are as tight as can be
_OBSTACLE_SHARE = 0.4  # of the tracks that are wide enough
_LEAST_WIDTH_WITH_OBSTACLES = 1.7  # m
_ROOMS_SHARE = 0.5
_POINTED_SHARE = 0.35
_SHARPEST_CORNER = math.radians(25.0)
_LARGEST_RADIUS = 18.0  # m from a pointed track's middle to a corner
_THINNEST_WALL = 0.3  # m
_CELL = 0.05  # m: of a pointed track's map
_STEP = 0.04  # between the points of its outline
_SURROUND = 5.0  # m added around a map, to make room for rooms
_ROOM_SPACING = 7.0  # m of track for each room
# m; a wall stays wherever its two sides are further apart than this along the track
_SHORTCUT = 2.5
_BULGES_SHARE = 0.5
_BULGE_SPACING = 5.0  # m of track for each
_BULGE_RADII = (0.2, 1.5)  # m
_BULGE_DEPTH = 0.5  # m, at most
_BULGE_FREE = 0.42  # m that stay free to each side of the centreline
_BULGE_FREE_START = 7.0  # m before the line, for the grid


def split_tracks(settings: Settings) -> tuple[list[Track], list[Track]]:
    """For training, and for evaluation. Named tracks are in both; no generated one is."""
    named = [
        load_track(name) for name in settings.track or ["hall"] * (settings.random_tracks == 0)
    ]
    rng = np.random.default_rng(settings.seed)
    count = settings.random_tracks
    generated = [_draw_track(rng) for _ in range(count + min(count, _HELD_OUT))]
    return named + generated[:count], named + generated[count:]


def league_track(seed: list[int]) -> Track:
    """A generated track that may be as narrow, short and uneven as those of competitions."""
    rng = np.random.default_rng(seed)
    track = _draw_track(rng, _LEAGUE_SIZES)
    return add_bulges(track, rng) if rng.random() < _BULGES_SHARE else track


def _draw_track(rng: np.random.Generator, sizes: _Sizes = _SIZES) -> Track:
    width = math.exp(rng.uniform(math.log(sizes.widths[0]), math.log(sizes.widths[1])))
    if rng.random() < _POINTED_SHARE:
        return pointed_track(float(np.clip(width, *sizes.pointed_widths)), rng)
    has_obstacles = width > _LEAST_WIDTH_WITH_OBSTACLES and rng.random() < _OBSTACLE_SHARE
    track = generate_track(
        int(rng.integers(2**31)),
        length=rng.uniform(*sizes.lengths),
        width=width,
        tightness=min(rng.uniform(*_TIGHTNESSES), 1.0),
        obstacles=int(rng.integers(1, 4)) if has_obstacles else 0,
    )
    return add_rooms(track, rng) if rng.random() < _ROOMS_SHARE else track


def pointed_track(width: float, rng: np.random.Generator) -> Track:
    """A polygon. The way on from its sharp corners is hidden behind the tip of a wall until the car
    is almost there.
    """
    while True:
        count = int(rng.integers(4, 9))
        sectors = np.arange(count) + rng.uniform(-0.4, 0.4, count)
        angles = sectors * rng.choice([-1, 1]) * math.tau / count
        radii = rng.uniform(1.5 * width, _LARGEST_RADIUS, (count, 1))
        corners = np.column_stack([np.cos(angles), np.sin(angles)]) * radii
        corners *= 1.0, rng.uniform(0.4, 1.0)
        if _has_room(corners, width):
            break
    ends = np.vstack([corners, corners[:1]]) - corners.min(axis=0) + width
    along = np.append(0.0, np.linalg.norm(np.diff(ends, axis=0), axis=1).cumsum())
    outline = np.column_stack(
        [np.interp(np.arange(0.0, along[-1], _STEP), along, axis) for axis in ends.T]
    )
    off_outline = np.ones(((ends.max(axis=0) + width) / _CELL).astype(int)[::-1], bool)
    off_outline[tuple((outline / _CELL).astype(int).T[::-1])] = False
    free = ndimage.distance_transform_edt(off_outline) * _CELL < width / 2
    centerline = ndimage.gaussian_filter1d(outline, 0.5 * width / _STEP, axis=0, mode="wrap")
    return Track(OccupancyGrid(free, _CELL, (0.0, 0.0, 0.0)), centerline, "pointed")


def _has_room(corners: Array, width: float) -> bool:
    """Whether no corner is too sharp, and each stays clear of all sides but its own two."""
    sides = np.roll(corners, -1, axis=0) - corners
    lengths = np.linalg.norm(sides, axis=1)
    directions = sides / lengths[:, None]
    offsets = corners[:, None] - corners
    abreast = (offsets * directions).sum(axis=2).clip(0.0, lengths)
    distances = np.linalg.norm(offsets - abreast[..., None] * directions, axis=2)
    sharpest = (directions * np.roll(directions, 1, axis=0)).sum(axis=1).min()
    return bool(
        sharpest > -math.cos(_SHARPEST_CORNER)
        and np.sort(distances, axis=1)[:, 2].min() > width + _THINNEST_WALL
    )


def add_rooms(track: Track, rng: np.random.Generator) -> Track:
    """Cut bays and dead ends into the walls, as a building has.

    They leave thin barriers, and open no shortcut.
    """
    size = track.grid.resolution
    x, y, _ = track.grid.origin  # generated maps are not turned
    margin = round(_SURROUND / size)
    corner = np.array([x, y]) - margin * size
    free = np.pad(track.grid.free, margin)
    points = track.centerline - corner
    ys = size * np.arange(free.shape[0])[:, None]
    xs = size * np.arange(free.shape[1])
    rooms = np.zeros_like(free)
    for index in rng.integers(len(points), size=round(track.length / _ROOM_SPACING)):
        run, rise = points[index] - points[index - 1]
        dx = xs - points[index, 0]
        dy = ys - points[index, 1]
        angle = math.atan2(rise, run) + rng.choice([-1, 1]) * rng.uniform(0.0, 2.0)
        along = dx * math.cos(angle) + dy * math.sin(angle)
        across = dy * math.cos(angle) - dx * math.sin(angle)
        depth, breadth = (
            rng.uniform((2.0, 1.0), (8.0, 3.0))
            if rng.random() < 0.4
            else rng.uniform(1.5, (4.0, 6.0))
        )
        rooms |= (along > 0.0) & (along < depth) & (np.abs(across) < breadth / 2)
    free |= rooms & ~_barriers(free.shape, points / size, track.length)
    return Track(
        OccupancyGrid(free, size, (corner[0], corner[1], 0.0)), track.centerline, track.name
    )


def add_bulges(track: Track, rng: np.random.Generator) -> Track:
    """Push the walls in here and there, as ducts and pillars do."""
    grid = track.grid
    free = grid.free.copy()
    rows, columns = np.ogrid[: free.shape[0], : free.shape[1]]
    for _ in range(round(track.length / _BULGE_SPACING)):
        s = rng.uniform(1.0, track.length - _BULGE_FREE_START)
        side = int(rng.integers(2))
        radius = rng.uniform(*_BULGE_RADII)
        wall = track.widths[int(s / track.length * len(track.widths)), side]
        middle = track.to_world([s, (2 * side - 1) * (wall + radius - _BULGE_DEPTH * rng.random())])
        radius = min(radius, np.linalg.norm(track.centerline - middle, axis=1).min() - _BULGE_FREE)
        column, row = grid.to_cells(middle)
        if radius > 0.0:
            free &= (rows - row) ** 2 + (columns - column) ** 2 > (radius / grid.resolution) ** 2
    return Track(grid.with_free(free), track.centerline, track.name)


def _barriers(shape: tuple[int, ...], cells: Array, length: float) -> Array:
    """The cells that lie midway between two distant parts of the centreline, given in `cells`."""
    along = np.full(shape, np.nan)
    along[cells[:, 1].astype(int), cells[:, 0].astype(int)] = np.linspace(
        0.0, length, len(cells), endpoint=False
    )
    nearest = ndimage.distance_transform_edt(
        np.isnan(along), return_distances=False, return_indices=True
    )
    along = along[tuple(nearest)]
    leaps = [
        np.abs((along - np.roll(along, 1, axis) + length / 2) % length - length / 2)
        for axis in (0, 1)
    ]
    return ndimage.binary_dilation(np.maximum(*leaps) > _SHORTCUT, iterations=2)
