"""Draw a track in the world's frame: the map, its lines and the starting grid.

It needs only Pillow.
"""

import math

import numpy as np
import numpy.typing as npt
from PIL import Image, ImageDraw, ImageFont

from f0_gym.support.arrays import Array
from f0_gym.track.grid import OccupancyGrid
from f0_gym.track.raceline.plan import Raceline
from f0_gym.track.track import Track
from f0_gym.vehicle.params import VehicleParams

_OVERSAMPLING = 2  # Pillow draws no smooth edges, so the picture is drawn large and then reduced
_LARGEST = (2600, 2000)  # pixels of map, before reducing
# Pixels around it.
_LEFT = 150
_TOP = 110
_RIGHT = 60
_BOTTOM = 230
_MIN_WIDTH = 1700  # pixels, for the title and the key
_SURROUNDINGS = 1.5  # m shown beyond the track's lines
_WALL = 70  # grey
_FLOOR = 252
_INK = "#222222"
_CENTERLINE = "#8c8c8c"
_ARROW = np.array([(1.6, 0.0), (0.6, 0.45), (0.85, 0.0), (0.6, -0.45)])  # (s, d), before scaling
_START_LINE_REACH = 3.0  # m to each side, at most
_CARS = ("#0072b2", "#009e73")
_SLOW_TO_FAST = np.array(
    [(38, 22, 130), (140, 35, 160), (218, 70, 95), (246, 140, 40), (240, 205, 20)]
)


class _Canvas:
    """A picture with a window on the world, whose x runs right and y up."""

    def __init__(self, low: Array, high: Array) -> None:
        self.low = low
        self.high = high
        self.scale = float((_LARGEST / (high - low)).min())  # pixels a metre
        self.width, self.height = (max(round(side), 1) for side in (high - low) * self.scale)
        size = max(_LEFT + self.width + _RIGHT, _MIN_WIDTH), _TOP + self.height + _BOTTOM
        self.image = Image.new("RGB", size, "white")
        self.draw = ImageDraw.Draw(self.image)

    def pixels(self, xy: npt.ArrayLike) -> list[tuple[float, float]]:
        offsets = (np.reshape(xy, (-1, 2)) - (self.low[0], self.high[1])) * self.scale
        return [(_LEFT + right, _TOP - up) for right, up in offsets.tolist()]

    def write(self, at: tuple[float, float], text: str, anchor: str, size: int = 30) -> None:
        self.draw.text(at, text, _INK, ImageFont.load_default(size), anchor)


def draw_track(
    track: Track, raceline: Raceline | None, poses: Array, vehicle: VehicleParams
) -> Image.Image:
    """The picture of `track`, with cars at `poses` (cars, 3).

    A map with no loop has no `raceline` and no cars.
    """
    canvas = _Canvas(*_window(track, raceline))
    _draw_map(canvas, track.grid)
    _draw_axes(canvas)
    title = "no loop found"
    if raceline is not None:
        title = f"{track.length:.1f} m, planned lap {raceline.lap_time:.2f} s"
        _draw_lines(canvas, track, raceline)
        _draw_start(canvas, track, poses, vehicle)
        _draw_key(canvas, raceline.speeds)
    canvas.write((_LEFT, _TOP / 2), f"{' '.join(track.name.split())[:50]}: {title}", "lm", size=42)
    return canvas.image.reduce(_OVERSAMPLING)


def _window(track: Track, raceline: Raceline | None) -> tuple[Array, Array]:
    """The lower left and upper right corners of what is worth showing."""
    if raceline is not None:
        lines = np.vstack([track.centerline, raceline.points])
        margin = _SURROUNDINGS + np.median(track.widths)
        return lines.min(axis=0) - margin, lines.max(axis=0) + margin
    grid = track.grid.crop(track.grid.free, margin=1)
    grid = grid.crop(~grid.free, margin=1)
    rows, columns = grid.free.shape
    corners = grid.to_world([(0, 0), (columns, 0), (0, rows), (columns, rows)])
    return corners.min(axis=0) - 1.0, corners.max(axis=0) + 1.0


def _draw_map(canvas: _Canvas, grid: OccupancyGrid) -> None:
    image = Image.fromarray(np.where(grid.free, np.uint8(_FLOOR), np.uint8(_WALL)))
    # Cells averaged into one, so that thin walls stay seen.
    merged = math.ceil(1 / (canvas.scale * grid.resolution))
    corner = np.array([canvas.low[0], canvas.high[1]])
    first_pixels = corner + np.array([(0, 0), (1, 0), (0, -1)]) / canvas.scale
    first, right, down = grid.to_cells(first_pixels) / merged
    to_cells = np.column_stack([right - first, down - first, first]).ravel().tolist()
    size = canvas.width, canvas.height
    view = image.reduce(merged).transform(size, Image.Transform.AFFINE, to_cells, fillcolor=_WALL)
    canvas.image.paste(view, (_LEFT, _TOP))


def _draw_axes(canvas: _Canvas) -> None:
    bottom = _TOP + canvas.height
    canvas.draw.rectangle((_LEFT, _TOP, _LEFT + canvas.width, bottom), outline=_INK, width=2)
    digits = len(f"{max(np.abs([canvas.low, canvas.high]).max(), 1):.0f}")
    step = _round_step((130 + 20 * digits) / canvas.scale)
    for value in _ticks(canvas.low[0], canvas.high[0], step):
        x, _ = canvas.pixels((value, 0.0))[0]
        canvas.draw.line((x, bottom, x, bottom + 14), _INK, 2)
        canvas.write((x, bottom + 22), f"{value:.10g}", "mt")
    for value in _ticks(canvas.low[1], canvas.high[1], step):
        _, y = canvas.pixels((0.0, value))[0]
        canvas.draw.line((_LEFT - 14, y, _LEFT, y), _INK, 2)
        canvas.write((_LEFT - 22, y), f"{value:.10g}", "rm", size=30 if digits < 6 else 24)
    canvas.write((_LEFT + canvas.width, bottom + 62), "x (m)", "rt")
    canvas.write((_LEFT - 22, _TOP - 24), "y (m)", "rb")


def _draw_lines(canvas: _Canvas, track: Track, raceline: Raceline) -> None:
    closed = np.vstack([track.centerline, track.centerline[:1]])
    canvas.draw.line(canvas.pixels(closed), _CENTERLINE, 3)
    points = canvas.pixels(raceline.points)
    radius = int(np.clip(0.06 * canvas.scale, 3, 6))
    low, high = _speed_range(raceline.speeds)
    for (x, y), ahead, speed in zip(points, [*points[1:], points[0]], raceline.speeds, strict=True):
        colour = _colour((speed - low) / (high - low))
        canvas.draw.line([(x, y), ahead], colour, 2 * radius + 1)
        canvas.draw.ellipse((x - radius, y - radius, x + radius, y + radius), colour)


def _draw_start(canvas: _Canvas, track: Track, poses: Array, vehicle: VehicleParams) -> None:
    right, left = np.minimum(track.widths[0], _START_LINE_REACH)
    canvas.draw.line(canvas.pixels(track.to_world([(0.0, -right), (0.0, left)])), _INK, 5)
    arrow = _ARROW * max(0.5, 30 / canvas.scale)
    canvas.draw.polygon(canvas.pixels(track.to_world(arrow)), _INK)
    body = np.array([1 + 0j, 0.6 + 1j, -1 + 1j, -1 - 1j, 0.6 - 1j])
    body = (body.real * vehicle.length + 1j * body.imag * vehicle.width) / 2
    for index, (x, y, yaw) in enumerate(poses):
        outline = x + 1j * y + body * np.exp(1j * yaw)
        corners = canvas.pixels(np.column_stack([outline.real, outline.imag]))
        canvas.draw.polygon(corners, _CARS[index > 0], _INK)


def _draw_key(canvas: _Canvas, speeds: Array) -> None:
    y = _TOP + canvas.height + 140
    bar = 520
    low, high = _speed_range(speeds)
    for offset in range(bar):
        canvas.draw.line((_LEFT + offset, y - 12, _LEFT + offset, y + 12), _colour(offset / bar))
    for speed in _ticks(low, high, _round_step((high - low) / 6)):
        canvas.write((_LEFT + bar * (speed - low) / (high - low), y + 22), f"{speed:g}", "mt")
    x = _LEFT + bar + 20
    canvas.write((x, y), "raceline (m/s)", "lm")
    marks = (("centreline", _CENTERLINE, 1), ("car_0", _CARS[0], 11), ("other cars", _CARS[1], 11))
    for index, (label, colour, half) in enumerate(marks):
        left = x + 270 + 230 * index
        canvas.draw.rectangle((left, y - half, left + 40, y + half), colour)
        canvas.write((left + 52, y), label, "lm")


def _speed_range(speeds: Array) -> tuple[float, float]:
    low = math.floor(speeds.min())
    return low, max(math.ceil(speeds.max()), low + 1)


def _colour(share: float) -> tuple[int, ...]:
    stops = np.linspace(0.0, 1.0, len(_SLOW_TO_FAST))
    return tuple(round(np.interp(share, stops, channel)) for channel in _SLOW_TO_FAST.T)


def _round_step(least: float) -> float:
    """The first of 1, 2, 5, 10, 20, ... times a power of ten that is at least `least`."""
    power = 10.0 ** math.floor(math.log10(least))
    return next(factor * power for factor in (1, 2, 5, 10, 20) if factor * power >= least)


def _ticks(low: float, high: float, step: float) -> list[float]:
    return [index * step for index in range(math.ceil(low / step), math.floor(high / step) + 1)]
