"""Draw a scene as an image. It needs no screen and no extra."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from f0_gym.agent.protocol import Overlay
from f0_gym.render.scene import CarView, Scene
from f0_gym.support.arrays import Array
from f0_gym.track.track import Track

CAMERAS = ("map", "follow")
SIZE = (960, 608)  # pixels; video encoders want multiples of 16
CAR_COLOURS = (
    *((255, 92, 77), (64, 170, 255), (255, 200, 61), (84, 214, 140)),
    *((196, 130, 255), (255, 145, 200), (80, 222, 222), (232, 232, 232)),
)
_WALL = (17, 20, 26)
_FLOOR = (58, 64, 76)
_INK = (235, 238, 243)
_FAINT = (150, 158, 172)
_OBSTACLE = (224, 164, 88)
_RING_COLOURS = {"touch": _INK, "crash": (255, 200, 61), "restart": (84, 214, 140)}
_PERCEIVED = {"obstacles": (255, 225, 77), "cars": _INK}  # the colours of these overlay layers
_RING_RADIUS = 0.8  # car lengths
_LEAST_RING_RADIUS = 11  # pixels
_LEAST_OBSTACLE = 4  # pixels
FOLLOW_SCALE = 64.0  # pixels to the metre
_MAP_MARGIN = 1.0  # m around the track
_LINE_HEIGHT = 19  # pixels
_PAD = 10  # pixels
_MAX_LISTED = 8
_MAX_SCAN_POINTS = 360
_MAX_PATHS = 64
_OVERSAMPLING = 3  # of cars' outlines


class Painter:
    """Draws through one camera: the whole `map`, or north-up and close, to `follow` a car."""

    def __init__(self, camera: str) -> None:
        self._camera = camera
        self._track: Track | None = None

    def paint(self, scene: Scene) -> Array:
        """An RGB frame, uint8 (height, width, 3)."""
        if scene.track is not self._track:
            self._prepare(scene.track)
        if self._camera == "follow":
            self._centre = np.array(scene.cars[scene.followed].pose[:2])
            self._scale = FOLLOW_SCALE
            image = self._ground(scene.track, Image.Resampling.NEAREST)
        else:
            image = self._whole_map.copy()
        draw = ImageDraw.Draw(image, "RGBA")
        for *centre, side in scene.obstacles:
            size = max(side * self._scale, _LEAST_OBSTACLE)
            draw.rectangle(self._square(centre, size / 2), _OBSTACLE)
        if scene.scan is not None:
            self._draw_scan(draw, scene.scan, _colour(scene.followed))
        for index, car in enumerate(scene.cars):
            if car.overlay and car.present:
                self._draw_paths(draw, car.overlay, _colour(index))
        for index, car in enumerate(scene.cars):
            self._draw_car(image, car, _colour(index))
            if car.contact:
                radius = max(_RING_RADIUS * car.size[0] * self._scale, _LEAST_RING_RADIUS)
                draw.ellipse(
                    self._square(car.pose[:2], radius), None, _RING_COLOURS[car.contact], 2
                )
        _draw_standings(image, draw, scene)
        _draw_bars(image, draw, scene)
        return np.array(image)

    def _prepare(self, track: Track) -> None:
        self._track = track
        self._cells = Image.fromarray(track.grid.free.astype(np.uint8) * 255)
        if self._camera == "map":
            if track.has_loop:
                margin = _MAP_MARGIN + min(float(track.widths.max()), 3.0)
                points = track.centerline
            else:
                margin = _MAP_MARGIN
                points = track.grid.to_world(np.argwhere(track.grid.free)[::7, ::-1])
            low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
            self._centre = (low + high) / 2
            self._scale = float(min(np.array(SIZE) / (high - low)))
            self._whole_map = self._ground(track, Image.Resampling.BILINEAR)

    def _ground(self, track: Track, resampling: Image.Resampling) -> Image.Image:
        """The map and the start line as the camera now sees them."""
        corner = self._centre + np.array([-SIZE[0], SIZE[1]]) / (2 * self._scale)
        origin, right, down = track.grid.to_cells(
            corner + np.array([(0, 0), (1, 0), (0, -1)]) / self._scale
        )
        cells = self._cells
        shrink = int(np.linalg.norm(right - origin))  # so that thin walls fade rather than vanish
        matrix = np.column_stack([right - origin, down - origin, origin])
        if shrink > 1:
            cells = cells.reduce(shrink)
            matrix = matrix / shrink
        image = cells.transform(SIZE, Image.Transform.AFFINE, matrix.ravel().tolist(), resampling)
        image.putpalette(_ground_palette())
        image = image.convert("RGB")
        if track.has_loop:
            ends = track.to_world([(0.0, -track.widths[0, 0]), (0.0, track.widths[0, 1])])
            ImageDraw.Draw(image).line(self._pixels(ends), _FAINT, 2)
        return image

    def _pixels(self, points: Array) -> list[float]:
        """World points (N, 2) as x0, y0, x1, ... in the image, kept within what Pillow can draw."""
        pixels = (points - self._centre) * (self._scale, -self._scale) + (SIZE[0] / 2, SIZE[1] / 2)
        return pixels.clip(-2e4, 2e4).ravel().tolist()

    def _square(self, centre: Sequence[float], reach: float) -> tuple[float, ...]:
        """The image's box that reaches so many pixels to each side of a world point."""
        x, y = self._pixels(np.array([centre]))
        return x - reach, y - reach, x + reach, y + reach

    def _draw_scan(self, draw: ImageDraw.ImageDraw, scan: Array, colour: tuple[int, ...]) -> None:
        points = self._pixels(scan[1 :: math.ceil(len(scan) / _MAX_SCAN_POINTS)])
        if len(points) > 2:
            draw.polygon(self._pixels(scan[:1]) + points, (*colour, 26))
        for x, y in zip(points[::2], points[1::2], strict=True):
            draw.rectangle((x - 1, y - 1, x, y), (*colour, 210))

    def _draw_paths(
        self, draw: ImageDraw.ImageDraw, overlay: Overlay, colour: tuple[int, ...]
    ) -> None:
        """A lone path is bold, and so is what the driver perceives; other bundles are faint."""
        for name, given in overlay.paths.items():
            paths = np.asarray(given, float)
            if not paths.size:
                continue
            if paths.ndim not in (2, 3) or paths.shape[-1] != 2:
                raise ValueError(
                    f"overlay path {name!r} must have shape (K, 2) or (N, K, 2), not {paths.shape}"
                )
            alpha, width = (255, 2) if paths.ndim == 2 or name in _PERCEIVED else (80, 1)
            ink = (*_PERCEIVED.get(name, colour), alpha)
            for path in [paths] if paths.ndim == 2 else paths[:_MAX_PATHS]:
                draw.line(self._pixels(path[np.isfinite(path).all(axis=1)]), ink, width)

    def _draw_car(self, image: Image.Image, car: CarView, colour: tuple[int, ...]) -> None:
        x, y, yaw = car.pose
        to_world = np.array([[math.cos(yaw), math.sin(yaw)], [-math.sin(yaw), math.cos(yaw)]])
        body = [(1, 1), (-1, 1), (-1, -1), (1, -1)]
        arrow = [(0.75, 0), (0.0, 0.6), (0.0, -0.6)]
        for shape, fill in ((body, colour), (arrow, _WALL)):
            corners = np.array(
                self._pixels(np.array(shape) * car.size / 2 @ to_world + (x, y))
            ).reshape(-1, 2)
            low = np.floor(corners.min(axis=0)).astype(int)
            high = np.ceil(corners.max(axis=0)).astype(int) + 1
            if (high > 0).all() and (low < SIZE).all():
                mask = Image.new("L", tuple(((high - low) * _OVERSAMPLING).tolist()))
                ImageDraw.Draw(mask).polygon(
                    ((corners - low) * _OVERSAMPLING).ravel().tolist(), 255 if car.present else 90
                )
                image.paste(fill, tuple(low.tolist()), mask.reduce(_OVERSAMPLING))
        if car.size[0] * self._scale < 8:  # too small to find on a large map
            ImageDraw.Draw(image).ellipse(self._square((x, y), 8), outline=colour, width=2)


def _draw_standings(image: Image.Image, draw: ImageDraw.ImageDraw, scene: Scene) -> None:
    listed = sorted(enumerate(scene.cars), key=lambda item: item[1].rank)[:_MAX_LISTED]
    name_width = max(_lettering(car.name[:32]).width for _, car in listed) + 2 * _PAD
    draw.rectangle((0, 0, name_width + 190, (len(listed) + 1) * _LINE_HEIGHT + _PAD), (*_WALL, 190))
    _write(image, _PAD, 0, scene.track.name[:32], _FAINT)
    _write(image, name_width + 140, 0, f"{scene.time:.1f} s", _INK)
    for line, (index, car) in enumerate(listed, 1):
        _write(image, _PAD, line, car.name[:32], _colour(index))
        _write(image, name_width + _PAD, line, car.status, _INK)
        if car.present:
            _write(image, name_width + 126, line, f"{car.speed:.1f} m/s", _FAINT)


def _draw_bars(image: Image.Image, draw: ImageDraw.ImageDraw, scene: Scene) -> None:
    left = _PAD
    floor = SIZE[1] - _PAD - _LINE_HEIGHT
    height = 48
    for index, car in enumerate(scene.cars):
        for name, given in car.overlay.bars.items() if car.overlay and car.present else ():
            shares = np.nan_to_num(np.ravel(given)[:_MAX_PATHS]).clip(0.0, 1.0).tolist()
            for bar, share in enumerate(shares):
                x = left + 9 * bar
                draw.rectangle((x, floor - height, x + 6, floor), (*_FAINT, 40))
                draw.rectangle((x, floor - height * share, x + 6, floor), _colour(index))
            label = _lettering(str(name)[:32])
            image.paste(_FAINT, (left, floor + 4), label)
            left += max(9 * len(shares), label.width) + 2 * _PAD


def _write(image: Image.Image, x: int, line: int, text: str, colour: tuple[int, ...]) -> None:
    image.paste(colour, (x, _PAD // 2 + line * _LINE_HEIGHT), _lettering(text))


@functools.lru_cache(512)
def _lettering(text: str) -> Image.Image:
    """Text as a mask. Setting type costs more than the rest of a frame, and most of it repeats."""
    text = " ".join(text.split())
    mask = Image.new("L", (int(_font().getlength(text)) + 2, _LINE_HEIGHT))
    ImageDraw.Draw(mask).text((0, 0), text, 255, _font())
    return mask


@functools.cache
def _font() -> Any:
    return ImageFont.load_default(14)


@functools.cache
def _ground_palette() -> bytes:
    return np.linspace(_WALL, _FLOOR, 256).round().astype(np.uint8).tobytes()


def _colour(car: int) -> tuple[int, ...]:
    return CAR_COLOURS[car % len(CAR_COLOURS)]
