"""One car's perception: the kernel that takes in a scan, and the class that drivers use."""

import math
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from f0_agents.control.readings import (
    NONE,
    ONLY,
    POSE,
    TIME,
    VELOCITY,
    Readings,
    no_readings,
    read_one,
)
from f0_agents.perception import report, tracking
from f0_agents.perception.detection import DETECTION, detect
from f0_agents.perception.knowledge import Knowledge, Shape, gather_knowledge
from f0_agents.perception.matching import FIT, carry_over, fit_scan, mount
from f0_agents.perception.objects import OBJECT
from f0_gym import Observation, RaceInfo
from f0_gym.jit.table import Table
from f0_gym.toolkit import Array, kernel, wrap

_MOST_OBJECTS = 64
_MOST_DETECTIONS = 48
_FAR = 1e6  # m or rad; a pose beyond this is a fault
_LONGEST_PAUSE = 5.0  # s between scans, after which every moving car is forgotten anyway
_GRID_TIME = 0.2  # s from the start, and
_GRID_SLOT = 1.1  # m for each other car, within which what is seen is a car on the grid
_SHARED_MARGIN = 0.15  # m around a car whose pose is shared, within which points are its own
_STATUS = np.dtype([("time", "f8"), ("objects", "i8"), ("obstacles", "i8")])
_CORNERS = np.array([(1, 1), (-1, 1), (-1, -1), (1, -1), (1, 1)], float)


class Memory(NamedTuple):
    """All that changes in one car's perception."""

    status: Array  # _STATUS (1,): the seconds so far, and how many objects and obstacles there are
    fit: Array  # FIT (1,)
    objects: Array  # OBJECT (_MOST_OBJECTS,)
    # The results.
    pose: Array  # (3,)
    opponents: Array  # (cars - 1, 5)
    errors: Array  # (cars - 1, 2)
    obstacles: Array  # (_MOST_OBJECTS, 4)
    # Scratch space.
    points: Array  # (beams, 4)
    detections: Array  # DETECTION (_MOST_DETECTIONS,)
    costs: Array  # (_MOST_OBJECTS, _MOST_DETECTIONS)


class Perceiver(NamedTuple):
    """One car's perception, as a row of a table."""

    known: Knowledge
    memory: Memory
    period: float  # s between observations, if they do not tell the time
    shared_error: float  # m, of the poses that it is told
    time: Array  # s (1,), of the last observation


def make_memory(beams: int, others: int) -> Memory:
    return Memory(
        status=np.zeros(1, _STATUS),
        fit=np.zeros(1, FIT),
        objects=np.zeros(_MOST_OBJECTS, OBJECT),
        pose=np.zeros(3),
        opponents=np.zeros((others, 5)),
        errors=np.zeros((others, 2)),
        obstacles=np.zeros((_MOST_OBJECTS, 4)),
        points=np.zeros((beams, 4)),
        detections=np.zeros(_MOST_DETECTIONS, DETECTION),
        costs=np.zeros((_MOST_OBJECTS, _MOST_DETECTIONS)),
    )


@kernel(allocates=False)
def perceive(
    known: Knowledge, memory: Memory, scan: Array, speed: float, elapsed: float, is_shared: bool
) -> None:
    """Take in a scan, `elapsed` s after the last, from about `memory.pose`, which it corrects.

    `speed` is our own, or NaN. If `is_shared`, `memory.opponents` is given, and only obstacles are
    looked for.
    """
    status = memory.status[0]
    status.time += elapsed
    tracking.move_on(known, elapsed, memory.objects[: status.objects])
    pose = memory.pose
    fit = memory.fit[0]
    carry_over(pose, speed, elapsed, fit)
    is_finite = abs(pose[0]) + abs(pose[1]) + abs(pose[2]) < _FAR
    if is_finite and len(scan) and fit_scan(known.lidar, known.distances, scan, pose, fit):
        pose[0] += fit.x
        pose[1] += fit.y
        pose[2] = wrap(pose[2] + fit.yaw, math.tau)
        _take_in(known, memory, scan, elapsed, is_shared)
    status.objects = tracking.drop_gone(known.shape, memory.objects[: status.objects])
    objects = memory.objects[: status.objects]
    rows = 0 if is_shared else len(memory.opponents)
    report.assign_rows(known, rows, objects)
    if not is_shared:
        report.write_opponents(known.shape, fit.spread, objects, memory.opponents, memory.errors)
    status.obstacles = report.write_obstacles(
        known.shape, rows > 0, fit.spread, objects, memory.obstacles
    )


@kernel(allocates=False)
def _take_in(
    known: Knowledge, memory: Memory, scan: Array, elapsed: float, is_shared: bool
) -> None:
    status = memory.status[0]
    points = memory.points
    sensor = mount(known.lidar, memory.pose[0], memory.pose[1], memory.pose[2])
    count = detect(known, sensor, scan, memory.fit[0], points, memory.detections)
    detections = memory.detections[:count]
    if is_shared:
        for found in detections:
            found.is_taken = _is_on_a_car(known.shape, memory.opponents, found)
    objects = memory.objects[: status.objects]
    tracking.associate(known, sensor, elapsed, points, detections, objects, memory.costs)
    tracking.look_for_unseen(known, sensor, scan, elapsed, objects)
    status.objects = tracking.add_new(
        known, sensor, points, detections, memory.objects, len(objects)
    )
    if status.time <= _GRID_TIME + elapsed:
        for item in memory.objects[: status.objects]:
            distance = math.hypot(item.x - sensor.x, item.y - sensor.y)
            item.is_on_grid = distance < _GRID_SLOT * len(memory.opponents)


@kernel(allocates=False, inline=True)
def _is_on_a_car(shape: Shape, opponents: Array, found: Any) -> bool:
    for row in range(len(opponents)):
        dx, dy = found.x - opponents[row, 0], found.y - opponents[row, 1]
        cos, sin = math.cos(opponents[row, 2]), math.sin(opponents[row, 2])
        if (
            opponents[row, 4] > 0.5
            and abs(dx * cos + dy * sin) < shape.half_length + _SHARED_MARGIN
            and abs(dy * cos - dx * sin) < shape.half_width + _SHARED_MARGIN
        ):
            return True
    return False


def perceive_all(perceivers: Table, indices: Array, readings: Readings) -> None:
    """Have the `Perceiver` at each of `indices` take in its row of `readings`, if there is one."""
    misfit = perceivers.run(_perceive_all, perceivers.is_set, indices, readings)
    if misfit >= 0:
        memory = perceivers[misfit].memory
        beams = len(memory.points)
        name, wanted, given = (
            ("scan", (beams,), readings.scans)
            if beams and beams != readings.scans.shape[1]
            else ("opponents", memory.opponents.shape, readings.opponents)
        )
        raise ValueError(
            f"{name} must have the shape {wanted} in this race, not {given.shape[1:]}; "
            "give the RaceInfo of the race that the observation is from"
        )


@kernel(allocates=False)
def _perceive_all(perceivers: Table, is_set: Array, indices: Array, readings: Readings) -> int:
    """Returns -1, or the first index whose race does not fit the readings."""
    others = readings.opponents.shape[1]
    for row in range(len(indices)):
        if not is_set[indices[row]]:
            continue
        known, memory, elapsed, shared_error, time = perceivers[indices[row]]
        beams = len(memory.points)
        if (beams and beams != readings.scans.shape[1]) or (
            others and others != len(memory.opponents)
        ):
            return indices[row]
        own = readings.own[row]
        for axis in range(3):
            memory.pose[axis] = own[POSE + axis]
        for other in range(others):
            for column in range(5):
                memory.opponents[other, column] = readings.opponents[row, other, column]
            memory.errors[other, 0] = shared_error
            memory.errors[other, 1] = 0.0
        if own[TIME] > time[0]:
            elapsed = min(own[TIME] - time[0], _LONGEST_PAUSE)
        time[0] = own[TIME]
        perceive(known, memory, readings.scans[row][:beams], own[VELOCITY], elapsed, others > 0)
    return -1


class Perception:
    """Finds the other cars and the unmapped obstacles in one car's scans, through one race.

    Args:
        race: What the driver was told in `reset`. Make a new `Perception` for each race.
    """

    def __init__(self, race: RaceInfo) -> None:
        if not isinstance(race, RaceInfo):
            raise ValueError(f"race must be the RaceInfo that a driver's reset gets, not {race!r}")
        self._known = gather_knowledge(race)
        self._memory = make_memory(race.lidar.beams if race.lidar else 0, race.cars - 1)
        period = float(race.period)
        time = np.full(1, math.nan)
        perceiver = Perceiver(self._known, self._memory, period, float(race.pose_noise), time)
        self._table = Table.of(perceiver)
        # A first call, so that nothing is compiled or loaded while the car moves.
        perceive_all(self._table, NONE, no_readings())

    def update(self, observation: Observation, pose: npt.ArrayLike | None = None) -> None:
        """Take in the observation of one step.

        Args:
            observation: With `pose` and `scan`. Its `velocity` steadies the pose; with `time`,
                steps may be left out. If it has `opponents`, those are passed on, and the scan is
                searched only for obstacles.
            pose: The car's x, y and yaw, if the driver knows them better than the observation.
        """
        seen = {**observation, "pose": observation["pose"] if pose is None else np.asarray(pose)}
        perceive_all(self._table, ONLY, read_one(seen))

    @property
    def opponents(self) -> Array:
        """(cars - 1, 5): x and y of the centre of gravity, yaw, speed, and 1 if the row holds a
        car.

        A car keeps its row for as long as it is tracked. The other rows are zeros.
        """
        return self._memory.opponents.copy()

    @property
    def opponent_errors(self) -> Array:
        """(cars - 1, 2): the standard deviations of each car's position (m) and speed (m/s)."""
        return self._memory.errors.copy()

    @property
    def obstacles(self) -> Array:
        """(N, 4): x, y, the radius that covers it, and the standard deviation of its position."""
        return self._memory.obstacles[: self._memory.status["obstacles"][0]].copy()

    @property
    def pose(self) -> Array:
        """(3,): the car's own x, y and yaw, corrected by fitting the latest scan to the map."""
        return self._memory.pose.copy()

    def overlay_paths(self) -> dict[str, Array]:
        """Closed outlines (N, 5, 2) of the `obstacles` and the `cars`, for an `Overlay`."""
        shape = self._known.shape
        obstacles = self.obstacles[:, None]
        cars = self._memory.opponents[self._memory.opponents[:, 4] > 0.5, None]
        ahead, left = (_CORNERS * (shape.half_length, shape.half_width)).T
        cos, sin = np.cos(cars[..., 2]), np.sin(cars[..., 2])
        corners = np.stack([ahead * cos - left * sin, ahead * sin + left * cos], axis=-1)
        return {
            "obstacles": obstacles[..., :2] + obstacles[..., 2:3] * _CORNERS / math.sqrt(2.0),
            "cars": cars[..., :2] + corners,
        }


def table_of(perception: Perception) -> Table:
    """Its `Perceiver` in a table of one, for `perceive_all`."""
    return perception._table
