"""The features `track`, `cars`, `obstacles` and `gaps`, from each car's own perception."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import numpy as np

from f0_agents.learned.gaps import GAPS_SIZE, describe_gaps
from f0_agents.learned.track_features import (
    CARS_SIZE,
    LINE_FRICTION,
    OBSTACLES_SIZE,
    TRACK_SIZE,
    Place,
    describe_cars,
    describe_obstacles,
    describe_track,
    policy_line,
)
from f0_agents.perception.knowledge import Knowledge, Line, gather_knowledge
from f0_agents.perception.perception import Memory, make_memory, perceive
from f0_agents.prediction.reference_line import ReferenceLine, find_row
from f0_gym import Observation, RaceInfo, load_vehicle
from f0_gym.jit.dispatch import fix_types
from f0_gym.toolkit import Array, kernel, wrap
from f0_gym.vehicle.params import peak_friction

_CAR = np.dtype(
    [
        ("period", "f8"),  # s between observations, if they do not tell the time
        ("grip", "f8"),  # its friction over LINE_FRICTION
        ("pace", "f8"),
        ("shared_error", "f8"),  # m, of the poses that it is told
        ("time", "f8"),  # s, of its last observation
        ("offset", "f8"),  # m from the line then
    ]
)
_SPEED, _TIME = 3, 4  # a reading's columns, after the pose
# Where each feature begins in the kernel's result.
_CARS = TRACK_SIZE
_OBSTACLES = _CARS + CARS_SIZE
_GAPS = _OBSTACLES + OBSTACLES_SIZE
_SIZE = _GAPS + GAPS_SIZE
_FAR = 1e6  # a pose or a speed beyond this is a fault
_LONGEST_PAUSE = 5.0  # s
# Fitting a scan to the map is the largest cost of training, so fewer of a sparse one's points are.
_FEWEST_FITTED = 30
_SPARSE_STRIDE = 6  # beams
_SPARE_SITES = 256  # kept for later races, beside those in use
# Perception takes other cars to be this one, in the size of our own. So all cars on a track share
# what it knows, whatever their drawn friction.
_OTHER_CAR = load_vehicle("roboracer")


class _Site(NamedTuple):
    """What all cars share that race on one track with the same sensors."""

    known: Knowledge
    line: ReferenceLine


class Surroundings:
    """Runs perception for `count` cars, and describes what it finds."""

    sizes: ClassVar = {
        "track": TRACK_SIZE,
        "cars": CARS_SIZE,
        "obstacles": OBSTACLES_SIZE,
        "gaps": GAPS_SIZE,
    }

    def __init__(self, count: int) -> None:
        self._cars = np.zeros(count, _CAR)
        self._memories: Memory | None = None  # each array has a leading axis for the cars
        self._sites: list[_Site] = []
        self._site_numbers: dict[tuple[Any, ...], int] = {}
        self._site_of_car = np.zeros(count, int)
        self._look = fix_types(_look)

    def reset(self, row: int, race: RaceInfo, pace: float) -> None:
        if not race.track.has_loop:
            raise ValueError(
                f"this policy follows a raceline, and {race.track.name} has no loop; "
                "load the track with centerline=FILE"
            )
        self._site_of_car[row] = self._find_site(race)
        if self._memories is None:
            blank = make_memory(race.lidar.beams if race.lidar else 0, race.cars - 1)
            count = len(self._cars)
            self._memories = Memory(*(np.zeros((count, *a.shape), a.dtype) for a in blank))
            self._run(self._sites[0], *self._copy({}, np.zeros(0, int)))  # load it before the start
        self._memories.status[row] = self._memories.fit[row] = 0
        grip = peak_friction(race.vehicle) / LINE_FRICTION
        self._cars[row] = race.period, grip, pace, race.pose_noise, math.nan, math.nan

    def observe(self, observation: Observation, rows: Array) -> dict[str, Array]:
        places, *batch = self._copy(observation, rows)
        sites = self._site_of_car[rows]
        if len(rows) == 1:
            self._run(self._sites[sites[0]], places, *batch)
        elif len(rows):
            order = np.argsort(sites)
            firsts = np.flatnonzero(np.diff(sites[order], prepend=-1)).tolist()
            for first, stop in zip(firsts, [*firsts[1:], len(rows)], strict=True):
                self._run(self._sites[sites[order[first]]], order[first:stop], *batch)
        parts = np.split(batch[-1], (_CARS, _OBSTACLES, _GAPS), axis=1)
        return dict(zip(self.sizes, parts, strict=True))

    def _run(self, site: _Site, places: Array, *batch: Array) -> None:
        assert self._memories is not None
        self._look(site.known, site.line, self._memories, self._cars, places, *batch)

    def _copy(self, observation: Observation, rows: Array) -> tuple[Array, ...]:
        """The arguments of `_look` from `places` on, as arrays of fixed types."""
        if self._memories is None:
            raise ValueError("call reset for each car before it observes")
        count = len(rows)
        readings = np.empty((count, _TIME + 1))
        scans = np.empty((count, self._memories.points.shape[1]), np.float32)
        shared = np.empty((count, 0, 5))
        if count:
            readings[:, :_SPEED] = observation["pose"]
            readings[:, _SPEED] = observation["velocity"][:, 0]
            readings[:, _TIME:] = observation.get("time", math.nan)
        if scans.size:
            _copy_part(observation, "scan", scans)
        if "opponents" in observation:
            shared = np.empty((count, *self._memories.opponents.shape[1:]))
            _copy_part(observation, "opponents", shared)
        features = np.empty((count, _SIZE), np.float32)
        return np.arange(count), np.array(rows, int), readings, scans, shared, features

    def _find_site(self, race: RaceInfo) -> int:
        car = race.vehicle
        key = (race.track, race.lidar, race.car_box, race.obstacles, car.length, car.width)
        if key not in self._site_numbers:
            if len(self._sites) > len(self._cars) + _SPARE_SITES:
                used, self._site_of_car = np.unique(self._site_of_car, return_inverse=True)
                self._sites = [self._sites[number] for number in used]
                self._site_numbers.clear()
            line = policy_line(race.track)
            other = dataclasses.replace(_OTHER_CAR, length=car.length, width=car.width)
            known = gather_knowledge(dataclasses.replace(race, vehicle=other, cars=1))
            beams = len(known.lidar.directions)
            stride = max(known.lidar.fit_stride, min(beams // _FEWEST_FITTED, _SPARSE_STRIDE))
            known = known._replace(
                lidar=known.lidar._replace(fit_stride=stride), line=Line(line.frame, line.waypoints)
            )
            self._site_numbers[key] = len(self._sites)
            self._sites.append(_Site(known, line))
        return self._site_numbers[key]


def _copy_part(observation: Observation, name: str, target: Array) -> None:
    shape = np.shape(observation.get(name, 0.0))
    if shape != target.shape:
        raise ValueError(
            f"{name} must have the shape {target.shape[1:]} in this race, not {shape[1:]}; "
            "reset the driver with the RaceInfo of the race that the observation is from"
        )
    target[...] = observation[name]


@kernel(allocates=False)
def _look(
    known: Knowledge,
    line: ReferenceLine,
    memories: Memory,
    cars: Array,
    places: Array,
    rows: Array,
    readings: Array,
    scans: Array,
    shared: Array,
    features: Array,
) -> None:
    """Perceive and describe, for the cars at these `places` in `rows` and the arrays after it."""
    for place in places:
        row = rows[place]
        car = cars[row]
        reading = readings[place]
        memory = _memory_of(memories, row)
        elapsed = car.period
        if reading[_TIME] > car.time:
            elapsed = min(reading[_TIME] - car.time, _LONGEST_PAUSE)
        car.time = reading[_TIME]
        for axis in range(3):
            memory.pose[axis] = reading[axis]
        for other in range(shared.shape[1]):
            for column in range(shared.shape[2]):
                memory.opponents[other, column] = shared[place, other, column]
            memory.errors[other, 0] = car.shared_error
        perceive(known, memory, scans[place], reading[_SPEED], elapsed, shared.shape[1] > 0)
        if abs(reading[0]) + abs(reading[1]) + abs(reading[2]) + abs(reading[_SPEED]) < _FAR:
            _describe(line, memory, car, reading[_SPEED], elapsed, features[place])
        else:
            features[place, :] = math.nan


@kernel(allocates=False, inline=True)
def _memory_of(memories: Memory, row: int) -> Memory:
    """One car's memory. All cars use the first one's scratch space, which so stays in the cache."""
    return Memory(
        memories.status[row],
        memories.fit[row],
        memories.objects[row],
        memories.pose[row],
        memories.opponents[row],
        memories.errors[row],
        memories.obstacles[row],
        memories.points[0],
        memories.detections[0],
        memories.costs[0],
    )


@kernel(allocates=False)
def _describe(
    line: ReferenceLine, memory: Memory, car: Any, speed: float, elapsed: float, out: Array
) -> None:
    x, y, yaw = memory.pose[0], memory.pose[1], memory.pose[2]
    row, offset, heading = find_row(line, x, y)
    turn = wrap(yaw - heading, math.tau)
    own = Place(
        x, y, math.cos(yaw), math.sin(yaw), row, offset, turn, speed / car.pace, car.grip, car.pace
    )
    is_first = math.isnan(car.offset)
    sideways_speed = speed * math.sin(turn) if is_first else (offset - car.offset) / elapsed
    car.offset = offset
    describe_track(line, own, sideways_speed / car.pace, out[:_CARS])
    describe_cars(line, own, memory.opponents, memory.errors, out[_CARS:_OBSTACLES])
    obstacles = memory.obstacles[: memory.status[0].obstacles]
    describe_obstacles(line, own, obstacles, out[_OBSTACLES:_GAPS])
    describe_gaps(line, own, memory.opponents, obstacles, out[_GAPS:])
