"""The raceline: a path of least curvature around a track, and the speeds at which a given car can
drive it.
"""

import dataclasses
import functools
import weakref
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from f0_gym.support.arrays import Array
from f0_gym.support.checks import check_number
from f0_gym.track.raceline.relax import measure_loop, relax_line, resample_smoothly
from f0_gym.track.raceline.speeds import SpeedLimits, limit_speeds, speed_limits
from f0_gym.track.track import STATION_SPACING, Track
from f0_gym.vehicle.params import VehicleLike, load_vehicle

# m between the car's side and a wall: room for its drift angle and for tracking error
WALL_GAP = 0.2


@dataclass(frozen=True, eq=False, repr=False)
class Raceline:
    """A closed line with speeds, as N evenly spaced points and again at the track's M centreline
    stations.
    """

    points: Array  # m (N, 2), in driving order from the start line
    curvature: Array  # 1/m (N,), positive to the left
    speeds: Array  # m/s (N,), on a flying lap
    length: float  # m
    station_offsets: Array  # m (M,), the line's `d` at each point of `track.centerline`
    station_speeds: Array  # m/s (M,)
    station_points: Array  # int (M,), the index of the line's point that is abreast of each

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False  # every caller is given the same arrays

    def __repr__(self) -> str:
        return f"Raceline({self.length:.1f} m, {self.lap_time:.2f} s)"

    @property
    def lap_time(self) -> float:
        """Seconds for a flying lap at the planned speeds."""
        return float(self.length * np.mean(1 / self.speeds))


# Memos that live as long as their track: for each margin to the walls, the function from limits to
# raceline.
_PLANNERS: weakref.WeakKeyDictionary[Track, dict[float, Callable[[SpeedLimits], Raceline]]]
_PLANNERS = weakref.WeakKeyDictionary()


def plan_raceline(
    track: Track, vehicle: VehicleLike = "formulazero", max_speed: float | None = None
) -> Raceline:
    """The minimum-curvature line, or the track's own line if it was given one, with speeds near the
    friction limit.
    """
    if not isinstance(track, Track):
        raise ValueError(f"track must be a Track, not {track!r}; pass f0_gym.load_track(...)")
    car = load_vehicle(vehicle)
    if max_speed is not None:
        check_number("max_speed", max_speed, positive=True)
    margin = car.width / 2 + WALL_GAP
    planners = _PLANNERS.setdefault(track, {})
    if margin not in planners:
        given = track.given_raceline
        line = relax_line(
            track.grid,
            track.centerline if given is None else given,
            margin,
            follow=given is not None,
        )
        planners[margin] = functools.lru_cache(8)(
            functools.partial(_add_speeds, _lay_on_track(track, line))
        )
    return planners[margin](speed_limits(car, max_speed))


def _lay_on_track(track: Track, line: Array) -> Raceline:
    """A raceline along `line`, as yet with no speeds."""
    turns, _, spacing = measure_loop(line)
    points = resample_smoothly(line, STATION_SPACING)
    count = len(points)
    curvature = np.interp(
        np.arange(count) / count, np.arange(len(line)) / len(line), turns / spacing, period=1.0
    )
    s, d = track.to_frenet(points).T
    abreast = np.abs((s + track.length / 2) % track.length - track.length / 2)
    first = int(abreast.argmin())
    points, curvature, s, d = (
        np.roll(values, -first, axis=0) for values in (points, curvature, s, d)
    )

    # Inside a sharp bend of the centreline, `s` can stall or run backwards.
    s = np.unwrap(np.append(s, s[0]), period=track.length)
    s = np.maximum.accumulate(s - track.length * round(s[0] / track.length))
    stations = np.linspace(0.0, track.length, len(track.centerline), endpoint=False)
    index = np.interp(s[0] + (stations - s[0]) % track.length, s, np.arange(count + 1))
    offsets = np.interp(index, np.arange(count), d, period=count)
    length = count * measure_loop(points)[2]
    return Raceline(
        points,
        curvature,
        np.empty(0),
        length,
        offsets,
        np.empty(0),
        np.rint(index).astype(int) % count,
    )


def _add_speeds(line: Raceline, limits: SpeedLimits) -> Raceline:
    speeds = np.full(len(line.points), limits.top_speed)
    limit_speeds(limits, line.curvature.copy(), line.length / len(speeds), True, speeds)
    return dataclasses.replace(line, speeds=speeds, station_speeds=speeds[line.station_points])
