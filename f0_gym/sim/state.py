"""A batch of races as arrays. Kernels read and write these and nothing else."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from f0_gym.jit.compiler import kernel
from f0_gym.jit.memory import at_address
from f0_gym.sim.geometry import Box, time_to_touch
from f0_gym.support.arrays import Array, Record
from f0_gym.track.frame import STATION, TrackFrame
from f0_gym.track.grid import Placement, Walls
from f0_gym.track.track import Track
from f0_gym.vehicle.model import VEHICLE

MAX_CARS = 64
CRASH_KINDS = (None, "wall", "car", "obstacle")
NO_CRASH, WALL, CAR_CONTACT, OBSTACLE_CONTACT = range(4)
CONTACT_MODES = ("retire", "obstacle", "continue", "slide", "restart")
RETIRE, OBSTACLE, CONTINUE, SLIDE, RESTART = range(5)
REWARD_TERMS = ("progress", "time", "crash", "lap", "finish", "win", "overtake", "steering")
PROGRESS_TERM, TIME_TERM, CRASH_TERM, LAP_TERM, FINISH_TERM, WIN_TERM = range(6)
OVERTAKE_TERM, STEERING_TERM, TOUCH_TERM, FAULT_TERM = range(6, 10)
ALL_TERMS = (*REWARD_TERMS, "touch", "fault")  # the last two need contact that slides
TRAIL_POINTS = 4
SENSOR_FLAWS = ("lidar_noise", "lidar_dropout", "pose_noise", "yaw_noise")


def _record(*nested: tuple[Any, ...], **names_by_type: Sequence[str]) -> np.dtype:
    plain = [(name, kind) for kind, names in names_by_type.items() for name in names]
    return np.dtype([*plain, *nested], align=True)


RULES = _record(
    ("weights", "f8", len(ALL_TERMS)),  # of the reward
    ("shares_poses", "u1", MAX_CARS),  # whether each car is told the others' poses
    float64=(
        *("timestep", "fov", "max_range", "lidar_offset"),
        *("grid_spacing", "grid_offset"),  # m between rows, and from the centreline
        "car_box",  # m, the side of what scans show of a car; 0 for its whole body
        "pose_memory",  # the share of the pose error that outlasts an action
    ),
    # `laps` is 0 for free driving, and `beams` 0 with no LIDAR.
    # Races draw from the first `pool_size` tracks, or keep their own if that is 0.
    int64=("substeps", "laps", "contact", "beams", "pool_size"),
    bool=("draws_obstacles", "car_contact", "wheel_odometry"),
)
# What a car is like in its current race. All are floats, so that a DRAW can name one by its place.
SETUP = _record(float64=(*SENSOR_FLAWS, *(VEHICLE.names or ())))
DRAW = _record(int64=("place",), float64=("low", "high"))
RACE = _record(
    float64=("time",),
    int64=("tick", "track"),  # physics steps since the start; its place among the tracks
    # The seed, moved on at each start; and the source of all random numbers in this race.
    uint64=("stream", "key"),
    bool=("rolling",),  # the next start keeps the velocities that its cars hold
)
# The referee's record of a car under contact that slides.
CONTACT = _record(
    ("trail", "f8", (TRAIL_POINTS, 2)),  # a ring of where it was in the last second
    float64=(
        "last_touch",  # s
        "impact",  # m/s by which contact has just changed its velocity; it fades
        "pushed",  # m/s by which other cars have changed it in all of this touch
        "rival_time",  # s, when it last touched `rival`
    ),
    int64=(
        "touch",  # what it touched in this action, as a place in CRASH_KINDS
        *("touches", "crashes", "faults"),
        *("rival", "blamed"),  # the car that it touched last, and which of the two was to blame
    ),
    bool=(
        "restarted",  # in this action
        "crashed",  # this touch has already counted as a crash
        "faced_forward",  # when it met `rival`
    ),
)
CAR = _record(
    ("pose_error", "f8", 3),  # in standard deviations of x, y and yaw
    ("contact", CONTACT),
    float64=(
        *("x", "y", "yaw", "speed", "yaw_rate", "slip", "steering", "cos", "sin"),
        *("last_x", "last_y", "turn"),  # where this physics step began, and the change of yaw in it
        *("s", "d", "heading"),  # in the track frame, with the centreline's heading there
        "lap_start",  # s
    ),
    # Still driven; still an obstacle; was running when this action came.
    bool=("running", "present", "stepped"),
)
SCORE = _record(
    float64=("reward", "progress", "ittc", "time"),
    int64=("laps", "rank", "crash"),
    bool=("finished", "terminated", "truncated"),
)
_PLACEMENT = _record(float64=Placement._fields)
_TABLE = _record(int64=("address", "rows", "columns"))
# Tracks differ in size, and any number of races share each, so the batch holds only where their
# tables lie.
TRACK = np.dtype(
    [
        *((name, _PLACEMENT) for name in ("walls_at", "frame_at")),
        *((name, _TABLE) for name in ("boxes", "stations", "nearest")),
        ("length", "f8"),  # m; 0 on a map with no loop
        ("last_tick", "i8"),  # when its races are truncated
    ]
)


class World(NamedTuple):
    """Everything about a batch."""

    rules: Array  # RULES (1,)
    draws: Array  # DRAW (N,): what is drawn anew for each race
    directions: Array  # float32 (2, beams or more), see Scanner
    tracks: Array  # TRACK (tracks,)
    grids: Array  # (tracks, cars, 3): starting poses
    races: Array  # RACE (races,)
    obstacles: Array  # m (races, N, 3): x, y and side of squares along the axes; side 0 is none
    setups: Array  # SETUP (races, cars)
    cars: Array  # CAR (races, cars)
    commands: Array  # (races, cars, slots, 2): a ring of recent commands, by tick
    scores: Array  # SCORE (races, cars)
    terms: Array  # (races, cars, terms): the last action's reward terms, unweighted
    lap_times: Array  # s (races, cars, room); NaN where not yet driven


# The arrays that races change. The others are fixed by the options.
CHANGING = ("races", "obstacles", "setups", "cars", "commands", "scores", "terms", "lap_times")


def index_tracks(tracks: Sequence[Track], last_ticks: Sequence[int]) -> Array:
    """TRACK records that point into `tracks`, and are valid for as long as those live."""
    index = np.zeros(len(tracks), TRACK)
    index["last_tick"] = last_ticks
    for record, track in zip(index, tracks, strict=True):
        record["walls_at"] = tuple(track.grid.walls.placement)
        record["boxes"] = _table(track.grid.walls.boxes)
        if track.has_loop:
            record["frame_at"] = tuple(track.frame.placement)
            record["length"] = track.length
            record["stations"] = _table(track.frame.stations)
            record["nearest"] = _table(track.frame.nearest)
    return index


def _table(array: Array) -> tuple[int, int, int]:
    assert array.flags.c_contiguous
    return array.ctypes.data, array.shape[0], array.shape[-1]


@kernel(allocates=False, inline=True)
def walls_of(track: Record) -> Walls:
    at = track.walls_at
    boxes = track.boxes
    return Walls(
        Placement(at.x, at.y, at.cos, at.sin, at.resolution),
        at_address(boxes.address, (boxes.rows, boxes.columns), np.uint32),
    )


@kernel(allocates=False, inline=True)
def frame_of(track: Record) -> TrackFrame:
    at = track.frame_at
    nearest = track.nearest
    return TrackFrame(
        Placement(at.x, at.y, at.cos, at.sin, at.resolution),
        track.length,
        at_address(track.stations.address, (track.stations.rows,), STATION),
        at_address(nearest.address, (nearest.rows, nearest.columns), np.int32),
    )


@kernel(allocates=False, inline=True)
def body_of(car: Record, setup: Record) -> Box:
    """The rectangle that collides and is drawn."""
    return Box(car.x, car.y, car.cos, car.sin, setup.length / 2, setup.width / 2)


@kernel(allocates=False, inline=True)
def obstacle_box(obstacles: Array, index: int) -> Box:
    half = obstacles[index, 2] / 2
    return Box(obstacles[index, 0], obstacles[index, 1], 1.0, 0.0, half, half)


@kernel(allocates=False)
def obstacle_touch(obstacles: Array, body: Box, dx: float, dy: float) -> float:
    """The share of a move by (dx, dy) after which `body` meets an obstacle, or above 1."""
    first = math.inf
    reach = body.half_length + body.half_width + abs(dx) + abs(dy)
    for index in range(len(obstacles)):
        x, y, side = obstacles[index, 0], obstacles[index, 1], obstacles[index, 2]
        if side > 0.0 and max(abs(x - body.x), abs(y - body.y)) <= reach + side:
            first = min(first, time_to_touch(body, obstacle_box(obstacles, index), -dx, -dy))
    return first
