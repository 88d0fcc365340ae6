"""Draw a track from a plan: a polygon with rounded corners, and a width for each side."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from f0_gym.support.arrays import Array
from f0_gym.track.grid import OccupancyGrid
from f0_gym.track.track import STATION_SPACING, Track

RESOLUTION = 0.05  # m, a cell's side
_BORDER = 0.5  # m of wall around the drawing
_SWERVE = 2.0  # m, beyond half the width
_START = 0.65  # of the way along the first straight, which leaves room for the grid behind the line


class Layout(NamedTuple):
    """Corners in driving order. The start line is on the straight from the last to the first."""

    corners: Array  # m (K, 2)
    radii: Array  # m (K,), of the arc that rounds each corner
    widths: Array  # m (K,), of the track at each corner


class Obstacle(NamedTuple):
    """A round obstacle beside the centreline."""

    s: float  # m along the centreline
    d: float  # m to its left
    radius: float  # m


def measure_corners(corners: Array) -> tuple[Array, Array, Array]:
    """The length and heading of the side that leads to each corner, and the left turn there."""
    sides = (corners - np.roll(corners, 1, axis=0)) @ np.array([1, 1j])
    return np.abs(sides), np.angle(sides), np.angle(np.roll(sides, -1) / sides)


def measure_straights(layout: Layout) -> Array:
    """Metres of straight that lead to each corner's arc: negative where two arcs overlap."""
    sides, _, turns = measure_corners(layout.corners)
    cut = layout.radii * np.tan(np.abs(turns) / 2)
    return sides - cut - np.roll(cut, 1)


def trace(layout: Layout, spacing: float) -> tuple[Array, Array]:
    """The centreline (N, 2) from the start line, about `spacing` apart, and its widths (N,)."""
    _, headings, turns = measure_corners(layout.corners)
    straights = measure_straights(layout)
    arcs = layout.radii * np.abs(turns)
    ends = np.cumsum(straights + arcs)
    from_start = np.linspace(0, ends[-1], round(ends[-1] / spacing), endpoint=False)
    along = (from_start + _START * straights[0]) % ends[-1]
    corner = np.searchsorted(ends, along, side="right")
    into_arc = along - (ends - arcs)[corner]  # negative on the straight before it
    radius = layout.radii[corner]
    side = np.sign(turns)[corner]
    angle = np.maximum(into_arc, 0.0) / radius
    ahead = np.minimum(into_arc, 0.0) + radius * (np.sin(angle) - np.tan(np.abs(turns[corner]) / 2))
    offset = (ahead + 1j * side * radius * (1 - np.cos(angle))) * np.exp(1j * headings[corner])
    widths = np.interp(along, ends - arcs / 2, layout.widths, period=ends[-1])
    return layout.corners[corner] + np.column_stack([offset.real, offset.imag]), widths


def draw_track(layout: Layout, name: str, obstacles: Iterable[Obstacle] = ()) -> Track:
    """The track of a layout.

    Its centreline swerves through the middle of the wider gap beside each obstacle.
    """
    line, widths = trace(layout, STATION_SPACING)
    reach = widths.max() / 2 + _BORDER
    origin = np.floor((line.min(axis=0) - reach) / RESOLUTION) * RESOLUTION
    columns, rows = np.ceil((line.max(axis=0) + reach - origin) / RESOLUTION).astype(int)
    free = np.zeros((rows, columns), bool)
    stride = math.ceil(widths.min() / 3)  # large discs leave no scallops even when further apart
    for point, width in zip(line[::stride] - origin, widths[::stride], strict=True):
        _paint_disc(free, point, width / 2, True)

    tangents = np.roll(line, -1, axis=0) - np.roll(line, 1, axis=0)
    normals = tangents[:, ::-1] * (-1, 1) / np.linalg.norm(tangents, axis=1, keepdims=True)
    swerve = np.zeros(len(line))
    for obstacle in obstacles:
        at = round(obstacle.s / STATION_SPACING) % len(line)
        _paint_disc(free, line[at] + normals[at] * obstacle.d - origin, obstacle.radius, False)
        middle = (obstacle.d - math.copysign(obstacle.radius + widths[at] / 2, obstacle.d)) / 2
        half = len(line) // 2
        apart = np.abs((np.arange(len(line)) - at + half) % len(line) - half) * STATION_SPACING
        phase = np.minimum(apart / swerve_length(widths[at]), 1.0) * math.pi / 2
        swerve += middle * np.cos(phase) ** 2
    x, y = (round(float(value), 6) for value in origin)
    grid = OccupancyGrid(free, RESOLUTION, (x, y, 0.0))
    return Track(grid, line + normals * swerve[:, None], name)


def swerve_length(width: float) -> float:
    """Metres before and after an obstacle over which the centreline swerves."""
    return _SWERVE + width / 2


def _paint_disc(cells: Array, centre: Array, radius: float, value: bool) -> None:
    x = centre[0] / RESOLUTION - 0.5
    y = centre[1] / RESOLUTION - 0.5
    reach = radius / RESOLUTION
    left = math.ceil(x - reach)
    right = int(x + reach) + 1
    bottom = math.ceil(y - reach)
    top = int(y + reach) + 1
    dx = np.arange(left, right) - x
    dy = np.arange(bottom, top)[:, None] - y
    cells[bottom:top, left:right][dx**2 + dy**2 <= reach**2] = value
