"""What render callbacks of the main branch use of its pyglet window, drawn without pyglet."""

import warnings
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from f0_gym.compat.renderer import Callback, Renderer
from f0_gym.compat.simulator import Simulator
from f0_gym.render.painter import SIZE

# OpenGL's numbers for these shapes.
GL_POINTS = 0
GL_LINES = 1
_GL_LINE_STRIP = 3
_GL_QUADS = 7

_UNITS = 50.0  # of the window's coordinates in a metre
_CORNERS = np.array([-1 + 1j, -1 - 1j, 1 - 1j, 1 + 1j]) / 2  # of a car, by its length and width


class VertexList:
    """A shape, which is drawn in every frame until it is deleted."""

    def __init__(self, count: int, mode: int, data: Sequence[Any]) -> None:
        self.count = count
        self.mode = mode
        self.vertices: Sequence[float] = []
        self.colors: Sequence[float] = [255] * 3
        self._color_scale = 1
        for layout, values in data:  # such as "v3f/stream" or "c3B"
            if layout.startswith("v"):
                self.vertices = list(values)
            elif layout.startswith("c"):
                self.colors = list(values)
                self._color_scale = 255 if layout[2] in "fd" else 1

    @property
    def color(self) -> tuple[int, ...]:
        """That of the first vertex."""
        return tuple(round(channel * self._color_scale) for channel in self.colors[:3])

    def delete(self) -> None:
        self.count = 0


class Batch:
    def __init__(self) -> None:
        self.shapes: list[VertexList] = []

    def add(self, count: int, mode: int, group: Any, *data: Any) -> VertexList:
        self.shapes.append(VertexList(count, mode, data))
        return self.shapes[-1]


class PygletRenderer(Renderer):
    """Callbacks add shapes to `batch` and read `cars` and `poses`.

    They may set the camera's edges and `score_label`, to no effect: the camera follows the ego car.
    """

    def __init__(self, sim: Simulator, callbacks: list[Callback]) -> None:
        super().__init__(sim, callbacks)
        self.batch = Batch()
        self.score_label = SimpleNamespace(x=0.0, y=0.0, text="")
        self.ego_idx = sim.ego_idx
        self.width, self.height = SIZE
        self.zoomed_width, self.zoomed_height = SIZE
        self.zoom_level = 1.0
        self.right = self.width / 2
        self.top = self.height / 2
        self.left = -self.right
        self.bottom = -self.top

    def _run_callbacks(self) -> None:
        self.poses = self._sim.agent_poses
        self.cars = [self._outline(car) for car in range(self._sim.num_agents)]
        for callback in list(self.callbacks):
            try:
                callback(self)
            except Exception as error:  # it may use any part of pyglet or OpenGL
                self.callbacks.remove(callback)
                warnings.warn(
                    f"a render callback failed ({error!r}), and is not called again; "
                    "of pyglet, only batch.add can be drawn here",
                    stacklevel=5,
                )
        self._draw_batch()

    def _outline(self, car: int) -> VertexList:
        x, y, yaw = self.poses[car]
        vehicle = self._sim.vehicles[car]
        corners = _CORNERS.real * vehicle.length + 1j * _CORNERS.imag * vehicle.width
        corners = _UNITS * (corners * np.exp(1j * yaw) + complex(x, y))
        return VertexList(4, _GL_QUADS, [("v2f", corners.view(float).tolist())])

    def _draw_batch(self) -> None:
        self.batch.shapes = [shape for shape in self.batch.shapes if shape.count]
        # Scripts add a shape for each waypoint, which are too many to draw one by one.
        dots: dict[tuple[int, ...], list[Sequence[float]]] = {}
        for shape in self.batch.shapes:
            stride = len(shape.vertices) // shape.count
            points = [shape.vertices[i * stride : i * stride + 2] for i in range(shape.count)]
            if shape.mode == GL_POINTS:
                dots.setdefault(shape.color, []).extend(points)
            elif shape.mode == GL_LINES:
                for first in range(0, shape.count, 2):
                    self.render_lines(np.divide(points[first : first + 2], _UNITS), shape.color)
            elif shape.mode == _GL_LINE_STRIP:
                self.render_lines(np.divide(points, _UNITS), shape.color)
            else:
                self.render_closed_lines(np.divide(points, _UNITS), shape.color)
        for color, points in dots.items():
            self.render_points(np.divide(points, _UNITS), color)
