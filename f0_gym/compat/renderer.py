"""Our frames and window, with what render callbacks draw on top."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
from PIL import Image, ImageDraw

from f0_gym.compat.simulator import Simulator
from f0_gym.envs.races import Races
from f0_gym.envs.viewer import Viewer
from f0_gym.render.painter import FOLLOW_SCALE, SIZE
from f0_gym.render.window import Window
from f0_gym.support.arrays import Array

Callback = Callable[[Any], object]

_FRAME_PERIOD = 0.02  # s of the race between frames on screen
_BLUE = (0, 0, 255)
_MAX_PIXEL = 2e4  # Pillow cannot draw much further out
# f1tenth_gym's scripts choose dark colours for its white track. Ours is dark, so they are lightened
# until their brightest channel is this.
_MIN_BRIGHTNESS = 220


class Renderer:
    """Follows the ego car, and calls each of `callbacks` with itself for every frame."""

    def __init__(self, sim: Simulator, callbacks: list[Callback]) -> None:
        self.callbacks = callbacks
        self._sim = sim
        self._viewed: Races | None = None
        self._window: Window | None = None
        self._shown_at = -math.inf  # s
        self._draw: ImageDraw.ImageDraw | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_window": None}

    def frame(self) -> Array:
        """An RGB image, uint8 (height, width, 3)."""
        if self._sim.races is not self._viewed:
            self._viewed = self._sim.races
            self._viewer = Viewer(self._viewed, "rgb_array", "follow", self._sim.ego_idx)
        frame = self._viewer.frame(0)
        if not self.callbacks:
            return frame
        image = Image.fromarray(frame)
        self._draw = ImageDraw.Draw(image)
        try:
            self._run_callbacks()
        finally:
            self._draw = None
        return np.array(image)

    def show(self, paced: bool) -> None:
        """Bring the window up to date if a frame is due. If `paced`, keep to real time."""
        now = float(self._sim.races.world.races["time"][0])
        self._window = self._window or Window(SIZE)
        if self._window.is_open and not 0.0 <= now - self._shown_at < _FRAME_PERIOD - 1e-9:
            self._shown_at = now
            self._window.show(self.frame(), now if paced else 0.0)

    def close(self) -> None:
        if self._window is not None:
            self._window.close()
            self._window = None
            self._shown_at = -math.inf

    def render_points(
        self, points: npt.ArrayLike, color: Sequence[int] = _BLUE, size: float = 1
    ) -> None:
        """Draw dots at world `points` (N, 2), in an RGB `color`, `size` pixels in radius."""
        pixels = self._pixels(points)
        fill = _lightened(color)
        for x, y in pixels[((pixels >= 0) & (pixels < SIZE)).all(axis=1)].tolist():
            self._canvas().ellipse((x - size, y - size, x + size, y + size), fill)

    def render_lines(
        self, points: npt.ArrayLike, color: Sequence[int] = _BLUE, size: float = 1
    ) -> None:
        """Draw a line through world `points` (N, 2), in an RGB `color`, `size` pixels wide."""
        self._canvas().line(self._pixels(points).ravel().tolist(), _lightened(color), round(size))

    def render_closed_lines(
        self, points: npt.ArrayLike, color: Sequence[int] = _BLUE, size: float = 1
    ) -> None:
        """`render_lines`, and back to the first point."""
        line = np.asarray(points, float)
        self.render_lines(np.concatenate([line, line[:1]]), color, size)

    def _run_callbacks(self) -> None:
        for callback in self.callbacks:
            callback(self)

    def _canvas(self) -> ImageDraw.ImageDraw:
        if self._draw is None:
            raise RuntimeError("draw in a function that was given to add_render_callback")
        return self._draw

    def _pixels(self, points: npt.ArrayLike) -> Array:
        world = np.array(points, float, ndmin=2)
        if world.size and (world.ndim != 2 or world.shape[1] < 2):
            raise ValueError(f"points to draw must have shape (N, 2), not {world.shape}")
        world = world[:, :2].reshape(-1, 2)
        offsets = (
            world[np.isfinite(world).all(axis=1)] - self._sim.agent_poses[self._sim.ego_idx, :2]
        )
        pixels = offsets * (FOLLOW_SCALE, -FOLLOW_SCALE) + np.divide(SIZE, 2)
        return pixels.clip(-_MAX_PIXEL, _MAX_PIXEL)


def _lightened(color: Sequence[int]) -> tuple[int, ...]:
    lift = max(_MIN_BRIGHTNESS - int(max(color[:3])), 0)
    return tuple(int(channel) + lift for channel in color[:3])
