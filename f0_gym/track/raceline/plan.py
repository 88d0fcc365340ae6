"""The raceline: a path around a track, and the speeds at which a given car can drive it."""

import dataclasses
import functools
import warnings
import weakref
from dataclasses import dataclass

import numpy as np

from f0_gym.support.arrays import Array
from f0_gym.support.checks import check_name, check_number
from f0_gym.track.raceline.given_speeds import speeds_beside
from f0_gym.track.raceline.limits import LineLimits, line_limits, shape_limits, tightest_curvature
from f0_gym.track.raceline.relax import measure_loop, relax_line, resample_smoothly
from f0_gym.track.raceline.speeds import SpeedLimits, limit_speeds, speed_limits
from f0_gym.track.raceline.wall_gaps import WallOutline
from f0_gym.track.track import STATION_SPACING, Track
from f0_gym.vehicle.params import GRAVITY, VehicleLike, VehicleParams, load_vehicle, peak_friction

# m between the car's side and a wall: room for its drift angle and for tracking error
WALL_GAP = 0.2
_MAX_WALL_GAP = 2.0  # m
_GAP_TOLERANCE = 0.035  # m of gap that the minimum-curvature line may give up, and still be chosen
_TIGHT = 0.02  # m short of the wall gap, from which a line needs all the steering that it can have
_OBJECTIVES = ("curvature", "time")
# How many results are remembered for each track: paths, and paths with speeds.
_SHAPES_KEPT = 256
_LINES_KEPT = 32


@dataclass(frozen=True, eq=False, repr=False)
class Raceline:
    """A closed line with speeds, at N evenly spaced points and at the centreline's M stations.

    Its arrays are read-only.

    Attributes:
        points: World points (N, 2), about 0.1 m apart, in driving order from the start line.
        curvature: (N,) in 1/m, positive to the left.
        speeds: (N,) in m/s, on a flying lap.
        length: In m.
        station_offsets: (M,) in m, the line's `d` at each point of `track.centerline`.
        station_speeds: (M,) in m/s, its speed there.
        station_points: (M,), the index of the line's point that is abreast of each.
        has_given_speeds: Whether the speeds are the user's, so that drivers should not plan others.
    """

    points: Array
    curvature: Array
    speeds: Array
    length: float
    station_offsets: Array
    station_speeds: Array
    station_points: Array
    has_given_speeds: bool = False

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


class _Planner:
    """The lines of one track, each planned once.

    It holds no reference that keeps the track alive.
    """

    def __init__(self, track: Track) -> None:
        self._track = weakref.proxy(track)
        self._relaxed = functools.lru_cache(_SHAPES_KEPT)(self._relax)
        self._quickest = functools.lru_cache(_SHAPES_KEPT)(self._minimise_time)
        self._narrowest = functools.lru_cache(_SHAPES_KEPT)(self._find_narrowest)
        self.least_curvature = functools.lru_cache(_LINES_KEPT)(self._least_curvature)
        self.least_time = functools.lru_cache(_LINES_KEPT)(self._least_time)

    @functools.cached_property
    def _walls(self) -> WallOutline:
        return WallOutline(self._track.grid)

    def _relax(self, margin: float) -> Raceline:
        track = self._track
        follow = track.given_raceline is not None
        first = track.given_raceline if follow else track.centerline
        return _lay_on_track(track, relax_line(track.grid, first, margin, follow=follow))

    def _minimise_time(self, limits: LineLimits) -> Raceline:
        from f0_gym.track.raceline.min_time import minimise_time  # SciPy is slow to import

        first = self._relaxed(limits.width / 2 + limits.wall_gap).points
        return _lay_on_track(self._track, minimise_time(self._walls, first, limits))

    def _least_curvature(self, margin: float, speed: SpeedLimits) -> Raceline:
        line = self._relaxed(margin)
        if self._track.given_speeds is None:
            return _add_speeds(line, speed)
        given = speeds_beside(line.points, self._track.given_raceline, self._track.given_speeds)
        speeds = np.minimum(given, speed.top_speed)
        return dataclasses.replace(
            line, speeds=speeds, station_speeds=speeds[line.station_points], has_given_speeds=True
        )

    def _least_time(self, car: VehicleParams, speed: SpeedLimits, wall_gap: float) -> Raceline:
        margin = car.width / 2 + wall_gap
        line = self.least_curvature(margin, speed)
        gap, narrowest = self._narrowest(self._relaxed(margin), car.length, car.width, wall_gap)
        if self._track.given_raceline is None:
            limits = line_limits(car, speed, wall_gap)
            path = self._quickest(shape_limits(limits))
            if self._narrowest(path, car.length, car.width, wall_gap)[0] < wall_gap - _TIGHT:
                path = self._quickest(shape_limits(limits, is_tight=True))
            steerable = limits.steerable_speeds(path.curvature, path.length / len(path.points))
            quickest = _add_speeds(path, speed, steerable)
            its_gap, its_narrowest = self._narrowest(path, car.length, car.width, wall_gap)
            # The line of least curvature runs a little nearer to walls, so it can be the quicker.
            fits = np.abs(line.curvature).max() <= limits.curvature
            if quickest.lap_time < line.lap_time or not fits or gap < its_gap - _GAP_TOLERANCE:
                line = quickest
                gap = its_gap
                narrowest = its_narrowest
        self._warn_of_misfit(line, car, gap, narrowest)
        return line

    def _find_narrowest(
        self, path: Raceline, length: float, width: float, up_to: float
    ) -> tuple[float, int]:
        """The least gap between a body and a wall, in metres, and the point where it is."""
        gaps = self._walls.gaps(path.points, measure_loop(path.points)[1], length, width, up_to)
        return min([(up_to, 0), *zip(gaps.metres.tolist(), gaps.point.tolist(), strict=True)])

    def _warn_of_misfit(
        self, line: Raceline, car: VehicleParams, gap: float, narrowest: int
    ) -> None:
        tightest = int(np.abs(line.curvature).argmax())
        radius = 1.0 / abs(line.curvature[tightest])
        turning_radius = 1.0 / tightest_curvature(car)
        if gap < 0.0:
            x, y = line.points[narrowest]
            fault = "its body touches a wall"
        elif radius < turning_radius:
            x, y = line.points[tightest]
            fault = (
                f"the bend has a radius of {radius:.2f} m, "
                f"and the car turns no tighter than {turning_radius:.2f} m"
            )
        else:
            return
        given = self._track.given_raceline is not None
        warnings.warn(
            f"{self._track.name}: {'the given raceline does not fit' if given else 'no line fits'} "
            f"the car at ({x:.1f}, {y:.1f}): {fault}; "
            f"{'correct the line' if given else 'widen the track'} there, or check the vehicle's "
            "size and max_steering",
            stacklevel=4,
        )


_PLANNERS: weakref.WeakKeyDictionary[Track, _Planner] = weakref.WeakKeyDictionary()


def plan_raceline(
    track: Track,
    vehicle: VehicleLike = "formulazero",
    max_speed: float | None = None,
    *,
    objective: str = "curvature",
    wall_gap: float = WALL_GAP,
) -> Raceline:
    """A line around the track, with speeds near the vehicle's friction limit.

    A track that was given a raceline keeps it under either objective, and any speeds given with it.

    Args:
        track: A track with a loop.
        vehicle: A preset's name, a file, a dict of overrides or a `VehicleParams`.
        max_speed: A top speed in m/s, if lower than the vehicle's.
        objective: "curvature" for the line that bends least, whatever the vehicle can do. "time"
            for the quickest line that the vehicle can steer; it warns if no line fits.
        wall_gap: Metres to keep between the car and the walls, where there is room.
    """
    planner = _planner_of(track)
    car = load_vehicle(vehicle)
    if max_speed is not None:
        check_number("max_speed", max_speed, positive=True)
    check_name("objective", objective, _OBJECTIVES)
    wall_gap = check_number("wall_gap", wall_gap, low=0.0, high=_MAX_WALL_GAP)
    speed = speed_limits(car, max_speed)
    if objective == "time":
        return planner.least_time(car, speed, wall_gap)
    return planner.least_curvature(car.width / 2 + wall_gap, speed)


def limit_lap(track: Track, vehicle: VehicleLike = "formulazero") -> float:
    """Seconds for the limit lap, against which drivers' lap times are measured.

    It is the flying lap of a point mass on the line of `plan_raceline(track)`, with the whole
    friction circle, and the vehicle's motor limit and top speed.

    Args:
        track: A track with a loop.
        vehicle: A preset's name, a file, a dict of overrides or a `VehicleParams`.
    """
    car = load_vehicle(vehicle)
    grip = peak_friction(car) * GRAVITY
    limits = SpeedLimits(grip, car.max_acceleration, car.switching_speed, grip, car.max_speed)
    return _add_speeds(plan_raceline(track), limits).lap_time


def _planner_of(track: Track) -> _Planner:
    if not isinstance(track, Track):
        raise ValueError(f"track must be a Track, not {track!r}; pass f0_gym.load_track(...)")
    if track not in _PLANNERS:
        _PLANNERS[track] = _Planner(track)
    return _PLANNERS[track]


def _lay_on_track(track: Track, line: Array) -> Raceline:
    """A raceline along `line`, as yet with no speeds."""
    turns, _, spacing = measure_loop(line)
    points = resample_smoothly(line, STATION_SPACING)
    count = len(points)
    shares = np.arange(len(line)) / len(line)
    curvature = np.interp(np.arange(count) / count, shares, turns / spacing, period=1.0)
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
    no_speeds = np.empty(0)
    station_points = np.rint(index).astype(int) % count
    return Raceline(points, curvature, no_speeds, length, offsets, no_speeds, station_points)


def _add_speeds(line: Raceline, limits: SpeedLimits, at_most: Array | float = np.inf) -> Raceline:
    speeds = np.full(len(line.points), at_most)
    limit_speeds(limits, line.curvature.copy(), line.length / len(speeds), True, speeds)
    return dataclasses.replace(line, speeds=speeds, station_speeds=speeds[line.station_points])
