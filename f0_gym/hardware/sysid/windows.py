"""Cut drives into overlapping seconds, and predict each with the simulator's vehicle model."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from f0_gym.hardware.link.readings import pose_changes
from f0_gym.hardware.rollout import SPEED, STEERING, YAW, YAW_RATE, body_velocity, roll_out
from f0_gym.hardware.sysid.drive_log import DriveLog
from f0_gym.jit.compiler import kernel
from f0_gym.support.arrays import Array
from f0_gym.vehicle.actuators import wheel_angle

HORIZON = 1.0  # s that a window lasts
AHEAD, LEFT, TURN, WHEELS = range(4)  # what is compared: m, m, rad and m/s
_TIMES = np.linspace(0.0, HORIZON, 11)  # s from a window's start at which it is compared
# s before a window at which the model starts. No sensor gives the sideways speed or the wheels'
# angle, and by then the model has forgotten its guess of them.
_WARMUP = 0.4
_STRIDE = 0.4  # s between windows, unless there would be too many
_MOST_WINDOWS = 400
_GAP = 0.5  # s without commands, poses or odometry that breaks a drive
_LONGEST_DELAY = 0.5  # s of earlier commands that may still act
_ROLLING = 0.2  # m/s on average; standing says nothing, and would make the noise seem small
_GRID_STEP = 0.02  # s at which measurements are smoothed
_SMOOTHING = 0.05  # s, the standard deviation of a Gaussian
_GRIP_SMOOTHING = 0.12  # s: long enough that a bump does not count as grip
# A measured speed that is taken as given is followed by a speed controller as quick as this.
_GIVEN_SPEED_RESPONSE = 0.02  # s
_GIVEN_SPEED_LIMIT = 100.0  # m/s and m/s²


class Window(NamedTuple):
    """A second of a drive."""

    log: int  # which drive
    start: float  # s on its clock
    poses: Array  # (11, 3) of the rear axle
    speeds: Array  # (11,) m/s
    first_speed: float  # m/s, at the start of the warm-up
    first_yaw_rate: float  # rad/s
    commands: Array  # rows of (s from `start`, steering, speed)
    is_speed_given: bool  # whether the measured speed stands in for commands
    odometry_gain: float  # what odometry read for each metre; NaN with no odometry
    acceleration: float  # m/s², the most that the tyres gave


def cut_windows(logs: Sequence[DriveLog]) -> list[Window]:
    """The windows in which a car moves under commands, in order."""
    parts = [_Part(index, part) for index, log in enumerate(logs) for part in _unbroken_parts(log)]
    stride = max(_STRIDE, sum(part.seconds_moving for part in parts) / _MOST_WINDOWS)
    return [window for part in parts for window in part.cut(stride)]


def covered_seconds(windows: Sequence[Window]) -> float:
    total = 0.0
    for before, window in zip([None, *windows], windows, strict=False):
        follows = before is not None and before.log == window.log
        total += min(window.start - before.start, HORIZON) if before and follows else HORIZON
    return total


def _unbroken_parts(log: DriveLog) -> list[DriveLog]:
    tables = [rows[:, 0] for rows in log if len(rows)]
    spans = [(max(times[0] for times in tables), min(times[-1] for times in tables))]
    gaps = sorted(
        (times[row], times[row + 1])
        for times in tables
        for row in np.flatnonzero(np.diff(times) > _GAP)
    )
    for begins, ends in gaps:
        first, last = spans.pop()
        spans += [(first, min(begins, last)), (max(ends, first), last)]
    parts = [
        DriveLog(*(rows[(rows[:, 0] >= first) & (rows[:, 0] <= last)] for rows in log))
        for first, last in spans
        if last - first > HORIZON + _GAP / 2
    ]
    return [part for part in parts if len(part.poses) > 2 and len(part.commands) > 2]


class _Part:
    """A stretch of a drive with no gaps, with its speeds on a regular grid."""

    def __init__(self, index: int, log: DriveLog) -> None:
        self._index = index
        self._log = log
        self._poses = np.column_stack([log.poses[:, 1:3], np.unwrap(log.poses[:, 3])])
        self._times = times = np.arange(log.poses[0, 0], log.poses[-1, 0], _GRID_STEP)
        half = _GRID_STEP / 2
        rates = pose_changes(self._at(times - half), self._at(times + half)) / _GRID_STEP
        rates[0] = rates[1]  # only half of the first step lies within the drive
        self._yaw_rates = _smooth(rates[:, TURN], _SMOOTHING)
        self._by_poses = _smooth(rates[:, AHEAD], _SMOOTHING)
        self._speeds = self._by_poses
        self._wheels = np.full(len(times), math.nan)
        moving = np.abs(_smooth(self._by_poses, HORIZON / 4)) > _ROLLING
        self.seconds_moving = _GRID_STEP * moving.sum()
        if len(log.odometry):
            self._wheels = np.interp(times, *log.odometry.T[:2])
            signs = np.sign(self._by_poses) * moving
            gain = (self._wheels @ signs) / max(self._by_poses @ signs, _ROLLING)
            if abs(gain) > 0.1:  # else the odometry is dead
                self._speeds = self._wheels / gain
        self._is_speed_given = not log.commands[:, 2].any()
        self._commands = self._effective_commands()

    def cut(self, stride: float) -> list[Window]:
        times = self._times
        if not self._log.commands[:, 1:].any():  # something else drove the car
            return []
        speeds = _smooth(self._speeds, _GRIP_SMOOTHING)
        sideways = speeds * _smooth(self._yaw_rates, _GRIP_SMOOTHING)
        accelerations = np.hypot(sideways, np.gradient(speeds, _GRID_STEP))
        first = times[0] + _WARMUP * (abs(self._speeds[0]) > _ROLLING)
        windows: list[Window] = []
        for start in np.arange(first, times[-1] - HORIZON, stride):
            # On a measured pose, as a mean of two would hide some of their noise.
            start = self._log.poses[np.abs(self._log.poses[:, 0] - start).argmin(), 0]
            inside = slice(*np.searchsorted(times, [start, start + HORIZON]))
            travel = self._by_poses[inside].mean()
            if abs(travel) > _ROLLING and (not windows or start > windows[-1].start):
                gain = self._wheels[inside].mean() / travel
                windows.append(self._window(start, gain, accelerations[inside].max()))
        return windows

    def _window(self, start: float, odometry_gain: float, acceleration: float) -> Window:
        early = start - _WARMUP
        span = [early - _LONGEST_DELAY, start + HORIZON]
        first, last = np.searchsorted(self._commands[:, 0], span)
        return Window(
            log=self._index,
            start=float(start),
            poses=self._at(start + _TIMES),
            speeds=np.interp(start + _TIMES, self._times, self._speeds),
            first_speed=float(np.interp(early, self._times, self._speeds)),
            first_yaw_rate=float(np.interp(early, self._times, self._yaw_rates)),
            commands=self._commands[max(first - 1, 0) : max(last, 1)] - (start, 0.0, 0.0),
            is_speed_given=self._is_speed_given,
            odometry_gain=float(odometry_gain),
            acceleration=float(acceleration),
        )

    def _at(self, times: Array) -> Array:
        known = self._log.poses[:, 0]
        return np.column_stack([np.interp(times, known, column) for column in self._poses.T])

    def _effective_commands(self) -> Array:
        commands = self._log.commands
        if self._is_speed_given:
            times = np.union1d(commands[:, 0].round(4), self._times[::2].round(4))
            steering = commands[np.maximum(commands[:, 0].searchsorted(times + 1e-4) - 1, 0), 1]
            # Each holds until the next, and the controller trails it.
            felt = times + np.gradient(times) / 2 + _GIVEN_SPEED_RESPONSE
            speeds = np.interp(felt, self._times, _smooth(self._speeds, _SMOOTHING))
            commands = np.column_stack([times, steering, speeds])
        along = commands[:, 2] @ np.interp(commands[:, 0], self._times, self._by_poses)
        if along < 0.0 and self.seconds_moving > HORIZON:
            raise ValueError(
                "by its poses the car moves against its speed commands; "
                "check that the poses' yaw is the car's heading"
            )
        if abs(self._speeds[0]) < _ROLLING:  # it stood until then
            standing = (commands[0, 0] - _WARMUP - 2 * _LONGEST_DELAY, commands[0, 1], 0.0)
            commands = np.vstack([standing, commands])
        changes = np.diff(commands[:, 1:], axis=0, prepend=math.inf).any(axis=1)
        return commands[changes]


def _smooth(values: Array, seconds: float) -> Array:
    from scipy.ndimage import gaussian_filter1d

    return gaussian_filter1d(values, seconds / _GRID_STEP, mode="nearest")


class Predictor:
    """Predicts many windows at once. `measured` (windows, 11, 4) is what really happened."""

    def __init__(self, windows: Sequence[Window]) -> None:
        self.windows = windows
        self._commands = np.concatenate([window.commands for window in windows])
        self._rows = np.cumsum([0, *(len(window.commands) for window in windows)])
        self.is_speed_given = np.array([window.is_speed_given for window in windows])
        self._is_commanded = ~np.repeat(self.is_speed_given, np.diff(self._rows))
        self._starts = np.zeros((len(windows), 7))
        self._starts[:, SPEED] = [window.first_speed for window in windows]
        self._starts[:, YAW_RATE] = [window.first_yaw_rate for window in windows]
        self.poses = np.array([window.poses for window in windows])
        speeds = np.array([window.speeds for window in windows])
        self.measured = np.dstack([_from_start(self.poses), speeds])

    def predict(self, vehicle: Array, speed_gain: float = 1.0, laser_yaw: float = 0.0) -> Array:
        """What the VEHICLE record `vehicle` would have done, in the shape of `measured`.

        It reaches `speed_gain` of each speed command, and its yaw reads `laser_yaw` too much.
        """
        vehicles = np.repeat(vehicle, 2)
        given = vehicles[1:]
        given["speed_response"] = _GIVEN_SPEED_RESPONSE
        given["speed_delay"] = 0.0
        given["min_speed"] = -_GIVEN_SPEED_LIMIT
        for name in ("max_speed", "switching_speed", "max_acceleration", "max_braking"):
            given[name] = _GIVEN_SPEED_LIMIT
        commands = self._commands.copy()
        commands[self._is_commanded, 2] *= speed_gain
        states = np.empty((len(self._starts), len(_TIMES), 7))
        choices = self.is_speed_given.astype(np.int64)
        _predict(vehicles, choices, self._starts.copy(), commands, self._rows, _TIMES, states)
        poses = states[..., :SPEED]
        poses[..., 0] -= vehicle["cog_to_rear"] * np.cos(poses[..., YAW])
        poses[..., 1] -= vehicle["cog_to_rear"] * np.sin(poses[..., YAW])
        poses[..., YAW] += laser_yaw
        return np.dstack([_from_start(poses), body_velocity(states)[..., 0]])

    def paths(self, predicted: Array) -> Array:
        """The rear axle's predicted places (windows, 11, 2) on the map."""
        turned = np.exp(1j * self.poses[:, :1, 2])
        moves = turned * (predicted[..., AHEAD] + 1j * predicted[..., LEFT])
        return self.poses[:, :1, :2] + np.dstack([moves.real, moves.imag])

    def misses(self, predicted: Array) -> Array:
        """Metres between the predicted and the real place at the end of each window."""
        return np.linalg.norm((predicted - self.measured)[:, -1, :TURN], axis=-1)


def _from_start(poses: Array) -> Array:
    """Poses (windows, samples, 3) in the frame of each window's first."""
    change = poses - poses[:, :1]
    moves = (change[..., 0] + 1j * change[..., 1]) * np.exp(-1j * poses[:, :1, 2])
    return np.dstack([moves.real, moves.imag, change[..., 2]])


@kernel(allocates=False)
def _predict(
    vehicles: Array,
    choices: Array,
    starts: Array,
    commands: Array,
    rows: Array,
    times: Array,
    states: Array,
) -> None:
    for window in range(len(starts)):
        vehicle = vehicles[choices[window]]
        own = commands[rows[window] : rows[window + 1]]
        # The wheels begin where the command of a delay and a lag ago would leave them.
        settled = -_WARMUP - vehicle.steering_delay - vehicle.steering_lag
        row = 0
        while row + 1 < len(own) and own[row + 1, 0] <= settled:
            row += 1
        starts[window, STEERING] = wheel_angle(vehicle, own[row, 1])
        roll_out(vehicle, starts[window], -_WARMUP, own, times, states[window])
