"""The shape of observations and actions."""

import math

import numpy as np
from gymnasium import spaces

from f0_gym.agent.protocol import Observation
from f0_gym.sim.observe import (
    FRENET,
    OPPONENT_SIZE,
    OPPONENTS,
    POSE,
    SPEED_NOISE,
    STEERING,
    TIME,
    VELOCITY,
)
from f0_gym.sim.options import Options
from f0_gym.sim.rng import NORMAL_REACH
from f0_gym.support.arrays import Array
from f0_gym.vehicle.params import MAX_YAW_RATE

_SLIDING_SPEED = 2.0  # times the top speed, which a slide or a push can carry a car past
_POSE = slice(POSE, VELOCITY)
_VELOCITY = slice(VELOCITY, STEERING)
_STEERING = slice(STEERING, FRENET)
_FRENET = slice(FRENET, TIME)
_TIME = slice(TIME, OPPONENTS)
_PARTS = [
    (name, (..., part))
    for name, part in {
        "pose": _POSE,
        "velocity": _VELOCITY,
        "steering": _STEERING,
        "frenet": _FRENET,
        "time": _TIME,
    }.items()
]


class RowLayout:
    """Names the parts of the simulator's observation rows, without copying them."""

    def __init__(self, options: Options) -> None:
        self._others = options.shared_others
        self._shares = options.share_poses
        self._opponents = slice(OPPONENTS, OPPONENTS + self._others * OPPONENT_SIZE)
        self._scan = slice(self._opponents.stop, None) if options.lidar else None

    def one(self, row: Array, car: int | None = None) -> Observation:
        """One car's observation. With `car`, it has `opponents` only if that car is told them.

        It is written out, as a loop over the parts would add a twentieth to a step.
        """
        observation = {
            "pose": row[_POSE],
            "velocity": row[_VELOCITY],
            "steering": row[_STEERING],
            "frenet": row[_FRENET],
            "time": row[_TIME],
        }
        if self._scan:
            observation["scan"] = row[self._scan]
        if self._others and (car is None or self._shares[car]):
            observation["opponents"] = (
                row[None, self._opponents] if self._others == 1 else self._table(row)
            )
        return observation

    def many(self, rows: Array, car: int | None = None) -> Observation:
        """The same for rows (..., row length)."""
        observation = {name: rows[part] for name, part in _PARTS}
        if self._scan:
            observation["scan"] = rows[..., self._scan]
        if self._others and (car is None or self._shares[car]):
            observation["opponents"] = self._table(rows)
        return observation

    def _table(self, rows: Array) -> Array:
        return rows[..., self._opponents].reshape(*rows.shape[:-1], self._others, OPPONENT_SIZE)


def observation_space(options: Options, car: int | None = None) -> spaces.Dict:
    """Bounds that hold for every car on every track, with noise and in a crash."""
    corners = np.vstack(
        [
            track.grid.to_world(
                np.array([(0, 0), (0, 1), (1, 0), (1, 1)]) * track.grid.free.shape[::-1]
            )
            for track in options.tracks
        ]
    )
    slack = 1.0 + NORMAL_REACH * options.span("pose_noise")[1]
    low, high = corners.min(axis=0) - slack, corners.max(axis=0) + slack
    across = float(np.linalg.norm(high - low))
    speed = max(options.span("max_speed")[1], -options.span("min_speed")[0])
    if options.slides or any(vehicle.tyres == "pacejka" for vehicle in options.vehicles):
        speed *= _SLIDING_SPEED
    if options.odometry == "wheels":
        speed += NORMAL_REACH * SPEED_NOISE
    lock = options.span("max_steering")[1]
    lap = max(track.length if track.has_loop else 1.0 for track in options.tracks)
    duration = max(map(options.last_tick, options.tracks)) * options.timestep
    bounds: dict[str, tuple[object, object]] = {
        "pose": ([*low, -math.pi], [*high, math.pi]),
        "velocity": ([-speed, -speed, -MAX_YAW_RATE], [speed, speed, MAX_YAW_RATE]),
        "steering": ([-lock], [lock]),
        "frenet": ([0.0, -across, -math.pi], [lap, across, math.pi]),
        "time": ([0.0], [duration]),
    }
    if options.lidar:
        bounds["scan"] = ([0.0] * options.lidar.beams, options.lidar.max_range)
    if (others := options.shared_others) and (car is None or options.share_poses[car]):
        bounds["opponents"] = (
            [[*low, -math.pi, -speed, 0.0]] * others,
            [*high, math.pi, speed, 1.0],
        )
    return spaces.Dict([(name, _box(*ends)) for name, ends in bounds.items()])


def action_space(options: Options, car: int) -> spaces.Box:
    """Steering angle and speed. Commands beyond these are clipped."""
    vehicle = options.vehicles[car]
    varied = {*options.randomize, *options.earlier_spans}
    lock, slowest, fastest = (
        options.span(name)[end] if name in varied else getattr(vehicle, name)
        for name, end in (("max_steering", 1), ("min_speed", 0), ("max_speed", 1))
    )
    return _box([-lock, slowest], [lock, fastest])


def _box(low: object, high: object) -> spaces.Box:
    lows = np.array(low, np.float32)
    return spaces.Box(
        lows, np.broadcast_to(np.array(high, np.float32), lows.shape).copy(), dtype=np.float32
    )
