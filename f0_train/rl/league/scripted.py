"""Scripted opponents that cost under a microsecond a step.

Each follows the raceline by pure pursuit at a drawn pace, and may block, weave or brake as the
sparring partners do. They are told the other cars' poses, and see no obstacles.
"""

import math
from typing import Any

import numpy as np

from f0_agents.control.paths import project
from f0_agents.learned.track_features import LINE_FRICTION, policy_line
from f0_agents.prediction.reference_line import (
    CEILING,
    COS,
    LEFT,
    RIGHT,
    SIN,
    beside_row,
    find_row,
)
from f0_gym import Observation, RaceInfo, Track
from f0_gym.jit.simd_math import clip
from f0_gym.toolkit import GRAVITY, Array, kernel
from f0_gym.vehicle.params import cornering_stiffness, peak_friction

_STEADY, _BLOCKS, _WEAVES, _BRAKES = range(4)
_HABIT_SHARES = (0.4, 0.17, 0.26, 0.17)
# Pairs are the ranges of uniform draws.
_STEADY_PACE = (0.65, 0.92)  # of the speeds at the limit
_OTHER_PACE = (0.45, 0.75)
_WALL_GAP = (0.18, 0.32)  # m
_REACTION_TIME = (0.15, 0.45)  # s
_WAVELENGTH = (5.0, 11.0)  # m
_AMPLITUDE = (0.3, 0.8)  # m
_BRAKING_INTERVAL = (1.5, 5.0)  # s
_BRAKING_TIME = (0.5, 1.4)  # s
_BRAKED_SHARE = (0.0, 0.4)  # of its speed

_BLOCKING_RANGE = 4.0  # m behind it
_ABREAST = 0.7  # m between two cars' middles, within which it holds its offset
_LANE = 0.4  # m across, within which it stays behind a car
_HEADWAY = 1.0  # m
_CLOSING_RATE = 1.5  # 1/s
_LOOKAHEAD = 0.55  # m, and
_LOOKAHEAD_TIME = 0.17  # s
_SPEED_PREVIEW = 0.25  # s
_SPEED_LAG = 0.17  # s in which the motor's controller makes up a difference of speed
_YAW_DAMPING = 0.02  # rad of steering for each rad/s too little
_LEAST_DRIVE = 0.2  # of its grip

_DRIVER = np.dtype(
    [
        *((name, "i8") for name in ("first", "stop", "habit")),  # the first two: its line's rows
        ("row", "f8"),  # within those
        ("spacing", "f8"),  # m
        *((name, "f8") for name in ("period", "delay", "time")),  # s
        *((name, "f8") for name in ("wheelbase", "wall_gap", "offset", "amplitude")),  # m
        ("grip", "f8"),  # m/s²
        ("slip", "f8"),  # rad that the rear slides for each m/s²
        ("understeer", "f8"),  # rad for each m/s²
        *((name, "f8") for name in ("pace", "top_speed", "reaction", "wavenumber", "phase")),
        *((name, "f8") for name in ("interval", "braking_time", "braked_share")),
    ]
)


class ScriptedBatch:
    """An `AgentBatch` of `size` scripted opponents."""

    def __init__(self, size: int) -> None:
        self._drivers = np.zeros(size, _DRIVER)
        self._rows = np.zeros((0, SIN + 1))  # the lines of all tracks, end to end
        self._firsts: dict[Track, int] = {}
        self._unplaced: dict[int, Track] = {}

    def reset(self, index: int, race: RaceInfo, seed: int) -> None:
        line = policy_line(race.track)
        if race.track not in self._firsts:
            self._firsts[race.track] = len(self._rows)
            self._rows = np.vstack([self._rows, line.rows])
        car = race.vehicle
        rng = np.random.default_rng(seed)
        habit = int(np.searchsorted(np.cumsum(_HABIT_SHARES), rng.random()))
        pace = rng.uniform(*(_STEADY_PACE if habit == _STEADY else _OTHER_PACE))
        front, rear = (1.0 / (car.friction * GRAVITY * one) for one in cornering_stiffness(car))
        values = {
            "first": self._firsts[race.track],
            "stop": self._firsts[race.track] + len(line.rows),
            "habit": habit,
            "spacing": line.spacing,
            "period": race.period,
            "delay": car.steering_delay + car.steering_lag + race.period / 2,
            "wheelbase": car.wheelbase,
            "wall_gap": rng.uniform(*_WALL_GAP),
            "amplitude": rng.uniform(*_AMPLITUDE),
            "grip": peak_friction(car) * GRAVITY,
            "slip": rear,
            "understeer": front - rear,
            "pace": pace,
            "top_speed": pace * min(car.max_speed, 10.0),
            "reaction": rng.uniform(*_REACTION_TIME),
            "wavenumber": math.tau / rng.uniform(*_WAVELENGTH),
            "phase": rng.uniform(0.0, 100.0),
            "interval": rng.uniform(*_BRAKING_INTERVAL),
            "braking_time": rng.uniform(*_BRAKING_TIME),
            "braked_share": rng.uniform(*_BRAKED_SHARE),
        }
        self._drivers[index] = tuple(values.get(name, 0.0) for name in _DRIVER.names or ())
        self._unplaced[index] = race.track

    def act(self, observations: Observation, indices: Array) -> Array:
        poses = np.array(observations["pose"], float)
        for place in (
            np.flatnonzero(np.isin(indices, list(self._unplaced))) if self._unplaced else ()
        ):
            line = policy_line(self._unplaced.pop(indices[place]))
            driver = self._drivers[indices[place]]
            driver["row"], driver["offset"], _ = find_row(line, poses[place, 0], poses[place, 1])
        velocities = np.array(observations["velocity"], float)
        others = np.array(observations["opponents"], float)
        commands = np.empty((len(indices), 2))
        _drive_all(self._rows, self._drivers, indices, poses, velocities, others, commands)
        return commands


@kernel(allocates=False)
def _drive_all(
    all_rows: Array,
    drivers: Array,
    indices: Array,
    poses: Array,
    velocities: Array,
    others: Array,
    commands: Array,
) -> None:
    for place in range(len(indices)):
        driver = drivers[indices[place]]
        rows = all_rows[driver.first : driver.stop]
        speed, yaw_rate = velocities[place, 0], velocities[place, 2]
        driver.time += driver.period
        driver.row, offset = _locate(rows, driver.row, poses[place, 0], poses[place, 1])
        cap = _mind_others(rows, driver, offset, others[place])
        cap = min(cap, _misbehave(driver, speed))
        commands[place, 0] = _steer(rows, driver, poses[place], speed, yaw_rate)
        commands[place, 1] = min(_choose_speed(rows, driver, speed, yaw_rate), cap)


@kernel(allocates=False)
def _locate(rows: Array, near: float, x: float, y: float) -> tuple[float, float]:
    """A point's row and offset, by a walk from the row `near`."""
    at = project(rows, True, int(near), x, y)[0] % len(rows)
    row = int(at)
    return at, (y - rows[row, 1]) * rows[row, COS] - (x - rows[row, 0]) * rows[row, SIN]


@kernel(allocates=False, inline=True)
def _mind_others(rows: Array, driver: Any, offset: float, others: Array) -> float:
    """Move toward the offset that it wants, and return its most speed behind the cars ahead."""
    cap = math.inf
    wanted = 0.0
    x, y = beside_row(rows, int(driver.row), offset)
    for other in others:
        if (other[0] - x) ** 2 + (other[1] - y) ** 2 > _BLOCKING_RANGE**2:
            continue
        row, their_offset = _locate(rows, driver.row, other[0], other[1])
        gap = ((row - driver.row + 0.5 * len(rows)) % len(rows) - 0.5 * len(rows)) * driver.spacing
        if gap > 0.5 * _ABREAST and abs(their_offset - offset) < _LANE:
            cap = min(cap, max(other[3] + _CLOSING_RATE * (gap - _HEADWAY), 0.0))
        if driver.habit == _BLOCKS and gap < _ABREAST:
            wanted = their_offset if gap < -_ABREAST else driver.offset
    if driver.habit != _WEAVES:
        driver.offset += (wanted - driver.offset) * min(driver.period / driver.reaction, 1.0)
    return cap


@kernel(allocates=False, inline=True)
def _misbehave(driver: Any, speed: float) -> float:
    """Weave, or return the speed that it brakes to."""
    driver.phase += driver.wavenumber * speed * driver.period
    if driver.habit == _WEAVES:
        driver.offset = driver.amplitude * math.sin(driver.phase + math.sin(driver.phase / 3.0))
    cycle = driver.time % (driver.interval + driver.braking_time)
    if driver.habit == _BRAKES and cycle > driver.interval:
        return driver.braked_share * driver.top_speed / 2.0
    return math.inf


@kernel(allocates=False, inline=True)
def _steer(rows: Array, driver: Any, pose: Array, speed: float, yaw_rate: float) -> float:
    """Pure pursuit, from where the car will be when the command takes hold."""
    course = pose[2] - driver.slip * speed * yaw_rate
    middle = course + 0.5 * yaw_rate * driver.delay
    x = pose[0] + speed * driver.delay * math.cos(middle)
    y = pose[1] + speed * driver.delay * math.sin(middle)
    course += yaw_rate * driver.delay
    ahead = _LOOKAHEAD + (driver.delay + _LOOKAHEAD_TIME) * max(speed, 0.0)
    row = int(driver.row + ahead / driver.spacing) % len(rows)
    midway = int(driver.row + 0.6 * ahead / driver.spacing) % len(rows)
    left = max(min(rows[row, LEFT], rows[midway, LEFT]) - driver.wall_gap, 0.0)
    right = min(max(rows[row, RIGHT], rows[midway, RIGHT]) + driver.wall_gap, 0.0)
    goal_x, goal_y = beside_row(rows, row, min(max(driver.offset, right), left))
    dx, dy = goal_x - x, goal_y - y
    curvature = 2.0 * (dy * math.cos(course) - dx * math.sin(course)) / (dx * dx + dy * dy + 1e-6)
    curvature = clip(curvature, driver.grip / (speed * speed + 1e-6))
    angle = math.atan(driver.wheelbase * curvature) + driver.understeer * speed * speed * curvature
    return angle + _YAW_DAMPING * (speed * curvature - yaw_rate)


@kernel(allocates=False, inline=True)
def _choose_speed(rows: Array, driver: Any, speed: float, yaw_rate: float) -> float:
    ahead = int(driver.row + _SPEED_PREVIEW * max(speed, 0.0) / driver.spacing) % len(rows)
    limit = min(rows[ahead, CEILING], rows[int(driver.row), CEILING])
    limit *= driver.pace * math.sqrt(driver.grip / (LINE_FRICTION * GRAVITY))
    spare = math.sqrt(max(driver.pace**4 - (speed * yaw_rate / driver.grip) ** 2, _LEAST_DRIVE**2))
    return min(limit, driver.top_speed, speed + _SPEED_LAG * spare * driver.grip)
