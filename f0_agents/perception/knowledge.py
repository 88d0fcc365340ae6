"""All that perception knows before a race: the LIDAR, the map, and what a car looks like."""

import math
import weakref
from typing import Any, NamedTuple

import numpy as np

from f0_agents.control.caching import cached_by_track
from f0_agents.prediction.reference_line import WAYPOINT, Layout, load_reference_line
from f0_gym import LidarParams, RaceInfo, Track
from f0_gym.toolkit import GRAVITY, Array, ClearanceField, Scanner, TrackFrame, make_scanner

_LAYOUT = Layout(spacing=0.2, wall_gap=0.05, max_offset=3.0, most_inward=0.9)
_FITTED_POINTS = 90  # of a scan, roughly
_ONE_BEAM = LidarParams(beams=1, offset=0.0)
_DISTANCES: weakref.WeakKeyDictionary[Track, ClearanceField] = weakref.WeakKeyDictionary()


class Lidar(NamedTuple):
    directions: Array  # (beams, 2): each beam's cosine and sine in the car's frame
    fov: float  # rad
    spacing: float  # rad from a beam to the next
    max_range: float  # m
    noise: float  # m
    offset: float  # m ahead of the centre of gravity
    fit_stride: int  # beams from one that is fitted to the map to the next


class Shape(NamedTuple):
    """Another car, which is taken to be like our own."""

    half_length: float  # m, of the body
    half_width: float
    box: float  # m, the side of the square that scans show, or 0 if they show the body
    to_rear: float  # m from the centre of gravity to the rear axle
    lead: float  # m from the middle of what scans show forward to the centre of gravity
    seen_radius: float  # m that cover what scans show
    slip: float  # rad that the rear slides for each m/s² of cornering
    max_curvature: float  # 1/m


class Line(NamedTuple):
    """The raceline, along which hidden cars are moved. A map with no loop has no waypoints."""

    frame: TrackFrame
    waypoints: Array  # WAYPOINT (M,)


class Knowledge(NamedTuple):
    """It never changes, so cars and threads may share it."""

    lidar: Lidar
    distances: ClearanceField  # to the nearest wall's face; negative inside a wall
    ray: Scanner  # of a single beam
    shape: Shape
    line: Line
    has_obstacles: bool  # whether a still thing of a car's size may be something else

    def __deepcopy__(self, memo: dict[int, Any]) -> "Knowledge":
        return self


@cached_by_track
def gather_knowledge(race: RaceInfo) -> Knowledge:
    return Knowledge(
        lidar=_lidar(race.lidar or _ONE_BEAM),
        distances=_signed_distances(race.track),
        ray=make_scanner(race.track, _ONE_BEAM),
        shape=_shape(race),
        line=_line(race),
        has_obstacles=bool(race.obstacles),
    )


def _lidar(lidar: LidarParams) -> Lidar:
    return Lidar(
        directions=np.column_stack([np.cos(lidar.angles), np.sin(lidar.angles)]),
        fov=lidar.fov if lidar.beams > 1 else 0.0,
        spacing=lidar.fov / max(lidar.beams - 1, 1),
        max_range=lidar.max_range,
        noise=lidar.noise,
        offset=lidar.offset,
        fit_stride=max(lidar.beams // _FITTED_POINTS, 1),
    )


def _signed_distances(track: Track) -> ClearanceField:
    if track not in _DISTANCES:
        grid = track.grid
        depths = grid.with_free(~grid.free).clearance.metres
        _DISTANCES[track] = grid.clearance._replace(metres=grid.clearance.metres - depths)
    return _DISTANCES[track]


def _shape(race: RaceInfo) -> Shape:
    car = race.vehicle
    box = float(race.car_box)
    return Shape(
        half_length=car.length / 2,
        half_width=car.width / 2,
        box=box,
        to_rear=car.cog_to_rear,
        lead=car.cog_to_rear if box else 0.0,
        seen_radius=math.hypot(box or car.length, box or car.width) / 2,
        slip=1.0 / (car.friction * GRAVITY * car.stiffness_rear),
        max_curvature=math.tan(car.max_steering) / car.wheelbase,
    )


def _line(race: RaceInfo) -> Line:
    if race.track.has_loop and race.cars > 1:
        reference = load_reference_line(race.track, race.vehicle, None, _LAYOUT)
        return Line(reference.frame, reference.waypoints)
    stations = np.zeros(0, [(name, "f8") for name in ("x", "y", "cos", "sin")])
    frame = TrackFrame(race.track.grid.placement, 1.0, stations, np.zeros((0, 0), np.int32))
    return Line(frame, np.zeros(0, WAYPOINT))
