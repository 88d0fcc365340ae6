"""A batch of races as arrays. Kernels read and write these and nothing else."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from f0_gym.jit.compiler import kernel
from f0_gym.jit.memory import at_address
from f0_gym.sim.geometry import Box
from f0_gym.support.arrays import Array, Record
from f0_gym.track.frame import STATION, TrackFrame
from f0_gym.track.grid import Placement, Walls
from f0_gym.track.track import Track
from f0_gym.vehicle.model import VEHICLE

MAX_CARS = 64
CRASH_KINDS = (None, "wall", "car")
NO_CRASH, WALL, CAR_CONTACT = range(3)
CONTACT_MODES = ("retire", "obstacle", "continue")
RETIRE, OBSTACLE, CONTINUE = range(3)
REWARD_TERMS = ("progress", "time", "crash", "lap", "finish", "win", "overtake", "steering")
(
    PROGRESS_TERM,
    TIME_TERM,
    CRASH_TERM,
    LAP_TERM,
    FINISH_TERM,
    WIN_TERM,
    OVERTAKE_TERM,
    STEERING_TERM,
) = range(8)
SENSOR_FLAWS = ("lidar_noise", "lidar_dropout", "pose_noise", "yaw_noise")


def _record(**names_by_type: Sequence[str]) -> np.dtype:
    return np.dtype(
        [(name, kind) for kind, names in names_by_type.items() for name in names], align=True
    )


RULES = _record(
    float64=("timestep", "fov", "max_range", "lidar_offset"),
    # Laps is 0 for free driving, beams 0 with no LIDAR.
    int64=("substeps", "laps", "contact", "beams"),
    bool=("draws_track",),
)
# What a car is like in its current race. All are floats, so that a DRAW can name one by its place.
SETUP = _record(float64=(*SENSOR_FLAWS, *(VEHICLE.names or ())))
DRAW = _record(int64=("place",), float64=("low", "high"))
RACE = _record(
    float64=("time",),
    int64=("tick", "track"),  # physics steps since the start; its place among the tracks
    # The seed, moved on at each start; the source of all chance in this race.
    uint64=("stream", "key"),
)
CAR = _record(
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
    weights: Array  # (terms,) of the reward
    draws: Array  # DRAW (N,): what is drawn anew for each race
    directions: Array  # float32 (2, beams or more), see Scanner
    tracks: Array  # TRACK (tracks,)
    grids: Array  # (tracks, cars, 3): starting poses
    races: Array  # RACE (races,)
    setups: Array  # SETUP (races, cars)
    cars: Array  # CAR (races, cars)
    commands: Array  # (races, cars, slots, 2): a ring of recent commands, by tick
    scores: Array  # SCORE (races, cars)
    terms: Array  # (races, cars, terms): the last action's reward terms, unweighted
    lap_times: Array  # s (races, cars, room); NaN where not yet driven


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
    """The one rectangle that collides, shows in scans and is drawn."""
    return Box(car.x, car.y, car.cos, car.sin, setup.length / 2, setup.width / 2)
