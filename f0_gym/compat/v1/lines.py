"""A track's lines, as waypoints and as a closed spline."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar
from scipy.spatial import KDTree

from f0_gym.support.arrays import Array
from f0_gym.support.user_files import decode_text, read_bytes
from f0_gym.track.io.line_file import parse_line_file
from f0_gym.track.track import TrackError

_SPACING = 0.1  # m between the waypoints of a line that is sampled from its spline
_MIN_STEP = 1e-6  # m; points closer than this are the same point
_RACELINE_COLUMNS = ("s", "x", "y", "psi", "kappa", "vx", "ax")
_FILE_MEGABYTES = 50
_GREEN = (0, 128, 0)


class CubicSpline2D:
    """A closed curve through points, by the distance `s` along their chords. It wraps.

    Args:
        x: Metres (N,).
        y: Metres (N,).
    """

    def __init__(self, x: npt.ArrayLike, y: npt.ArrayLike) -> None:
        points = np.column_stack([x, y]).astype(float)
        points = points[np.linalg.norm(np.roll(points, -1, axis=0) - points, axis=1) > _MIN_STEP]
        if len(points) < 2 or not np.isfinite(np.column_stack([x, y])).all():
            raise TrackError("a line needs two or more distinct, finite points")
        self.points = np.vstack([points, points[:1]])
        self.ds = np.linalg.norm(np.diff(self.points, axis=0), axis=1)
        self.s = np.concatenate([[0.0], np.cumsum(self.ds)])
        self.spline = CubicSpline(self.s, self.points, bc_type="periodic")

    def calc_position(self, s: npt.ArrayLike) -> Array:
        return self.spline(s)

    def calc_yaw(self, s: npt.ArrayLike) -> Any:
        """In [0, 2π)."""
        dx, dy = self.spline(s, 1).T
        return np.arctan2(dy, dx) % math.tau

    def calc_curvature(self, s: npt.ArrayLike) -> Any:
        dx, dy = self.spline(s, 1).T
        ddx, ddy = self.spline(s, 2).T
        return (dx * ddy - dy * ddx) / np.hypot(dx, dy) ** 3

    def calc_arclength(self, x: float, y: float, s_guess: float = 0.0) -> tuple[float, float]:
        """The `s` nearest to a point that a descent from `s_guess` finds, and the distance."""
        point = np.array([x, y], float)
        found = minimize_scalar(
            lambda s: np.sum((self.spline(s) - point) ** 2), (s_guess, s_guess + _SPACING)
        )
        return float(found.x), math.sqrt(found.fun)

    def calc_arclength_inaccurate(self, x: float, y: float) -> tuple[float, float]:
        """The `s` nearest to a point on any of the chords, and the distance."""
        chords = np.diff(self.points, axis=0)
        offsets = (x, y) - self.points[:-1]
        shares = (np.sum(offsets * chords, axis=1) / self.ds**2).clip(0.0, 1.0)
        distances = np.linalg.norm(offsets - shares[:, None] * chords, axis=1)
        chord = distances.argmin()
        return float(self.s[chord] + shares[chord] * self.ds[chord]), float(distances[chord])


class Raceline:
    """Waypoints with speeds: `n` of each of `ss`, `xs`, `ys`, `yaws`, `ks`, `vxs` and `axs`.

    Args:
        xs: Metres (N,).
        ys: Metres (N,).
        velxs: Speeds in m/s (N,).
        ss: Metres along the line.
        psis: Headings.
        kappas: Curvatures in 1/m.
        accxs: Accelerations in m/s².
        spline: The curve, if not the one through the waypoints.
    """

    def __init__(
        self,
        xs: Array,
        ys: Array,
        velxs: Array,
        ss: Array | None = None,
        psis: Array | None = None,
        kappas: Array | None = None,
        accxs: Array | None = None,
        spline: CubicSpline2D | None = None,
    ) -> None:
        if not np.shape(xs) == np.shape(ys) == np.shape(velxs):
            raise TrackError("a line's xs, ys and velxs must have the same length")
        self.n = len(xs)
        self.ss = ss
        self.xs = xs
        self.ys = ys
        self.yaws = psis
        self.ks = kappas
        self.vxs = velxs
        self.axs = accxs
        self.length = float(np.hypot(np.diff(xs), np.diff(ys)).sum())
        self.spline = spline or CubicSpline2D(xs, ys)

    @staticmethod
    def from_centerline_file(
        filepath: str | os.PathLike[str], delimiter: str = ",", fixed_speed: float = 1.0
    ) -> "Raceline":
        """Waypoints every 0.1 m along the points in a file.

        Args:
            filepath: A line file in any form that `load_track` reads.
            delimiter: Has no effect, as it is found from the file.
            fixed_speed: The speed of every waypoint, in m/s.
        """
        path = Path(filepath)
        return sample_line(parse_line_file(path, _read(path)).points, fixed_speed)

    @staticmethod
    def from_raceline_file(filepath: str | os.PathLike[str], delimiter: str = ";") -> "Raceline":
        """The waypoints in a file, as they stand.

        Args:
            filepath: Rows of s, x, y, psi, kappa, vx and ax.
            delimiter: Between the columns.
        """
        path = Path(filepath)
        rows = decode_text(_read(path)).splitlines()
        try:
            table = np.loadtxt(rows, np.float32, delimiter=delimiter, ndmin=2)
            ss, xs, ys, psis, kappas, velxs, accxs = table.T
        except ValueError as error:
            raise TrackError(
                f"{path} must hold rows of {delimiter.join(_RACELINE_COLUMNS)} ({error})"
            ) from None
        return Raceline(xs, ys, velxs, ss, psis, kappas, accxs)

    def render_waypoints(self, e: Any) -> None:
        """A render callback that draws this line on the renderer `e`."""
        e.render_closed_lines(np.column_stack([self.xs, self.ys]), color=_GREEN, size=1)


def sample_line(points: Array, speeds: npt.ArrayLike) -> Raceline:
    """Evenly spaced waypoints through `points` (N, 2), each with the nearest point's speed."""
    spline = CubicSpline2D(*points.T)
    ss = np.arange(0.0, spline.s[-1], _SPACING)
    positions = spline.calc_position(ss)
    velxs = np.broadcast_to(speeds, len(points))[KDTree(points).query(positions)[1]]
    columns = (*positions.T, velxs, ss, spline.calc_yaw(ss), spline.calc_curvature(ss), 0.0 * ss)
    xs, ys, velxs, ss, psis, kappas, accxs = np.array(columns, np.float32)
    return Raceline(xs, ys, velxs, ss, psis, kappas, accxs, spline)


def _read(path: Path) -> bytes:
    return read_bytes(path, "line file", _FILE_MEGABYTES, TrackError)
