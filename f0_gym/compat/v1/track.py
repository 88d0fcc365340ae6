"""`env.track`: a map with its centreline and raceline."""

import math
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import numpy.typing as npt

from f0_gym.compat.maps import FREE_ABOVE, MapLike, files_of, load_map
from f0_gym.compat.v1.lines import Raceline, sample_line
from f0_gym.support.arrays import Array
from f0_gym.track import track as native
from f0_gym.track.grid import OccupancyGrid
from f0_gym.track.raceline.plan import plan_raceline

_FREE = 255.0  # in `occupancy_map`, where a wall is 0
_CENTERLINE_SPEED = 1.0  # m/s
_PLANNED_TOP_SPEED = 8.0  # m/s, as in the published racelines
_EMPTY_MARGIN = 40.0  # m around a reference line, so that scans from near it show nothing
_EMPTY_RESOLUTION = 0.25  # m


@dataclass
class TrackSpec:
    """The keys of a ROS map's YAML."""

    name: str | None
    image: str | None
    resolution: float
    origin: tuple[float, float, float]
    negate: int = 0
    occupied_thresh: float = 0.65
    free_thresh: float = 0.196


class Track:
    """A map as f1tenth_gym holds it.

    Args:
        spec: Where the map lies.
        occupancy_map: 255 where free and 0 in a wall. Row 0 is the image's bottom row.
        filepath: The image without its suffix, if there is a file.
        ext: That suffix.
        centerline: For Frenet coordinates, and the reset types that begin with "cl".
        raceline: For the reset types that begin with "rl".
    """

    def __init__(
        self,
        spec: TrackSpec,
        occupancy_map: Array,
        filepath: str | None = None,
        ext: str | None = None,
        centerline: Raceline | None = None,
        raceline: Raceline | None = None,
    ) -> None:
        self.spec = spec
        self.occupancy_map = occupancy_map
        self.filepath = filepath
        self.ext = ext
        self.centerline = centerline
        self.raceline = raceline
        self._loaded: native.Track | None = None

    @staticmethod
    def from_track_name(track: MapLike) -> "Track":
        """Load a map, with the lines in NAME_centerline.csv and NAME_raceline.csv beside it.

        With neither file, the centreline is found in the image and the raceline is planned.

        Args:
            track: Whatever `load_track` takes, such as a name to look up in `F0_MAPS`.
        """
        loaded = load_map(track, FREE_ABOVE)
        grid = loaded.grid
        spec = TrackSpec(loaded.name, None, grid.resolution, grid.origin)
        made = Track(spec, grid.free * np.float32(_FREE))
        made._loaded = loaded
        if files := files_of(track):
            yaml, image = files
            spec.image = image.name
            made.filepath = str(image.absolute().with_suffix(""))
            made.ext = image.suffix
            made.centerline, made.raceline = _lines_beside(yaml)
        if loaded.has_loop and made.raceline is None:
            planned = plan_raceline(loaded, "f1tenth", _PLANNED_TOP_SPEED)
            made.raceline = sample_line(planned.points, planned.speeds)
        if loaded.has_loop and made.centerline is None:
            made.centerline = sample_line(loaded.centerline, _CENTERLINE_SPEED)
        return made

    @staticmethod
    def from_refline(x: npt.ArrayLike, y: npt.ArrayLike, velx: npt.ArrayLike) -> "Track":
        """An empty map around a line, which is closed and serves as both lines.

        Args:
            x: Metres (N,).
            y: Metres (N,).
            velx: The speed at each point, in m/s.
        """
        line = sample_line(np.column_stack([x, y]).astype(float), velx)
        points = np.column_stack([line.xs, line.ys]).astype(float)
        left, bottom = (points.min(axis=0) - _EMPTY_MARGIN).tolist()
        cells = np.ceil((np.ptp(points, axis=0) + 2 * _EMPTY_MARGIN) / _EMPTY_RESOLUTION)
        spec = TrackSpec(None, None, _EMPTY_RESOLUTION, (left, bottom, 0.0))
        empty = np.full(cells[::-1].astype(int), _FREE, np.float32)
        return Track(spec, empty, centerline=line, raceline=line)

    def frenet_to_cartesian(self, s: float, ey: float, ephi: float) -> tuple[float, float, float]:
        """The pose that is `s` m along the centreline, `ey` m to its left and turned by `ephi`."""
        spline = self._needed_centerline().spline
        x, y = spline.calc_position(s)
        yaw = spline.calc_yaw(s)
        return x - ey * math.sin(yaw), y + ey * math.cos(yaw), yaw + ephi

    def cartesian_to_frenet(
        self, x: float, y: float, phi: float, s_guess: float = 0.0
    ) -> tuple[float, float, float]:
        """The inverse of `frenet_to_cartesian`, with `ephi` in [-π, π]. It needs no `s_guess`."""
        spline = self._needed_centerline().spline
        s, distance = spline.calc_arclength_inaccurate(x, y)
        dx, dy = (x, y) - spline.calc_position(s)
        yaw = spline.calc_yaw(s)
        leftward = dy * math.cos(yaw) - dx * math.sin(yaw)
        return s, math.copysign(distance, leftward), math.remainder(phi - yaw, math.tau)

    def to_native(self) -> native.Track:
        """The track for our simulator. It shows what a script has drawn into `occupancy_map`."""
        x, y, yaw = self.spec.origin
        grid = OccupancyGrid(self.occupancy_map > _FREE / 2, self.spec.resolution, (x, y, yaw))
        loaded = self._loaded
        if loaded is None:
            return native.Track(grid, None, self.spec.name or "track")
        if np.array_equal(grid.free, loaded.grid.free):
            return loaded
        return native.Track(grid, loaded.centerline if loaded.has_loop else None, loaded.name)

    def _needed_centerline(self) -> Raceline:
        if self.centerline is None:
            raise native.TrackError("this map has no centreline; set track.centerline first")
        return self.centerline


def _lines_beside(yaml: Path) -> tuple[Raceline | None, Raceline | None]:
    """The centreline, and the raceline or else the centreline again."""
    lines: dict[str, Raceline] = {}
    readers = {"centerline": Raceline.from_centerline_file, "raceline": Raceline.from_raceline_file}
    for kind, read in readers.items():
        file = yaml.with_name(f"{yaml.stem.removesuffix('_map')}_{kind}.csv")
        try:
            if file.exists():
                lines[kind] = read(file)
        except native.TrackError as error:
            warnings.warn(f"{error}; going on without it", stacklevel=3)
    return lines.get("centerline"), lines.get("raceline", lines.get("centerline"))
