"""A map with a loop on it."""

import functools
from typing import Any

import numpy as np
import numpy.typing as npt

from f0_gym.support.arrays import Array
from f0_gym.track.frame import TrackFrame, build_frame, locate_all, place_all
from f0_gym.track.grid import OccupancyGrid

STATION_SPACING = 0.1  # m
_MAX_WIDTH = 10.0  # m to each side


class TrackError(ValueError):
    """A track that cannot be used. The message names the file, the cause and the remedy."""


class Track:
    """A map and its closed centreline, whose first point is the start line.

    It never changes, so envs share it.

    With `centerline=None` the map has no loop, and can only be driven with `laps=None`.

    Args:
        grid: The map.
        centerline: World points (N, 2) in driving order, at any spacing.
        name: For messages and results.
        given_raceline: World points (M, 2) for drivers to follow instead of a planned line.
        given_speeds: The speeds (M,) at those points, in m/s, instead of planned ones.
    """

    given_speeds: Array | None = None

    def __init__(
        self,
        grid: OccupancyGrid,
        centerline: npt.ArrayLike | None,
        name: str = "track",
        given_raceline: npt.ArrayLike | None = None,
        given_speeds: npt.ArrayLike | None = None,
    ) -> None:
        self.given_raceline: Array | None = None
        if given_raceline is not None:
            self.given_raceline = _check_line(given_raceline, "given_raceline")
        if given_speeds is not None:
            self.given_speeds = _check_speeds(given_speeds, self.given_raceline)
        self.name = name
        self.grid = grid
        self._centerline: Array | None = None
        if centerline is not None:
            self._centerline = resample_loop(_check_line(centerline, "centerline"), STATION_SPACING)

    def __repr__(self) -> str:
        return f"Track({self.name!r}, {f'{self.length:.1f} m' if self.has_loop else 'no loop'})"

    def __getstate__(self) -> dict[str, Any]:
        derived = {
            name
            for name, value in vars(Track).items()
            if isinstance(value, functools.cached_property)
        }
        return {name: value for name, value in vars(self).items() if name not in derived}

    def __deepcopy__(self, memo: dict[int, Any]) -> "Track":
        return self

    @property
    def has_loop(self) -> bool:
        return self._centerline is not None

    @property
    def centerline(self) -> Array:
        """Evenly spaced world points (N, 2), in driving order, the first not repeated."""
        if self._centerline is None:
            raise TrackError(
                f"{self.name} has no loop; give centerline=FILE, or drive freely with laps=None"
            )
        view = self._centerline.view()
        view.flags.writeable = False
        return view

    @functools.cached_property
    def length(self) -> float:
        """Metres in a lap of the centreline."""
        steps = np.roll(self.centerline, -1, axis=0) - self.centerline
        return float(np.linalg.norm(steps, axis=1).sum())

    @functools.cached_property
    def frame(self) -> TrackFrame:
        """The track frame for compiled code."""
        return build_frame(self.grid, self.centerline, self.length)

    @functools.cached_property
    def widths(self) -> Array:
        """Metres of free space (N, 2), at most 10, to the right and left of the centreline."""
        normals = np.column_stack([-self.frame.stations["sin"], self.frame.stations["cos"]])
        step = self.grid.resolution / 2
        widths = np.zeros((len(normals), 2))
        point, side = np.indices(widths.shape).reshape(2, -1)
        for reach in np.arange(step, _MAX_WIDTH, step):
            leftward = (reach * (2 * side - 1))[:, None]
            still_free = self.grid.is_free(self.centerline[point] + normals[point] * leftward)
            point = point[still_free]
            side = side[still_free]
            if not len(point):
                break
            widths[point, side] = reach
        widths.flags.writeable = False
        return widths

    def to_frenet(self, xy: npt.ArrayLike) -> Array:
        """World points as (s, d): metres along the centreline, and to its left.

        A point on the track comes back from `to_world` within 1 mm. Its `s` is that of its own
        lane, even where another lane's centreline is nearer through a wall. Beyond the centre of a
        bend several (s, d) name one point, and this gives one of them.

        Args:
            xy: World points (..., 2).
        """
        return self._convert(locate_all, xy)

    def to_world(self, sd: npt.ArrayLike) -> Array:
        """The inverse of `to_frenet`.

        Args:
            sd: Pairs of `s` and `d`, (..., 2). `s` wraps at the start line.
        """
        return self._convert(place_all, sd)

    def _convert(self, convert_all: Any, points: npt.ArrayLike) -> Array:
        given = np.array(points, dtype=float, order="C")
        if given.shape[-1:] != (2,) or not np.isfinite(given).all():
            raise ValueError(
                f"points must be finite and of shape (..., 2); these have shape {given.shape}"
            )
        converted = np.empty_like(given)
        convert_all(self.frame, given.reshape(-1, 2), converted.reshape(-1, 2))
        return converted


def _check_line(points: npt.ArrayLike, role: str) -> Array:
    line = np.array(points, dtype=float)
    if (
        line.shape[1:] != (2,)
        or len(line) < 3
        or not np.isfinite(line).all()
        or not np.ptp(line, axis=0).any()
    ):
        raise TrackError(
            f"{role} must be three or more distinct, finite points (N, 2); "
            f"these have shape {line.shape}"
        )
    line.flags.writeable = False
    return line


def _check_speeds(given: npt.ArrayLike, line: Array | None) -> Array:
    speeds = np.array(given, dtype=float)
    if (
        line is None
        or speeds.shape != (len(line),)
        or not (np.isfinite(speeds) & (speeds > 0)).all()
    ):
        raise TrackError("given_speeds must be a positive number for each point of given_raceline")
    speeds.flags.writeable = False
    return speeds


def resample_loop(points: npt.ArrayLike, spacing: float) -> Array:
    """A closed polyline (N, 2) as points about `spacing` m apart, from the same first point."""
    corners = np.asarray(points, dtype=float)
    closed = np.vstack([corners, corners[:1]])
    along = np.concatenate([[0.0], np.cumsum(np.linalg.norm(np.diff(closed, axis=0), axis=1))])
    even = np.linspace(0.0, along[-1], max(round(along[-1] / spacing), 8), endpoint=False)
    return np.column_stack([np.interp(even, along, closed[:, axis]) for axis in (0, 1)])
