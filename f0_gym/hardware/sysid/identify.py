"""Fit the vehicle model to a drive.

The logged commands are replayed through the simulator's model. Its moves of the last half second,
in the car's own frame, and its speed are compared with the measured ones, by robust least squares.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from f0_gym.hardware.link.readings import pose_changes
from f0_gym.hardware.rollout import SPEED, YAW, body_velocity, replay, vehicle_record
from f0_gym.hardware.sysid.logs import DriveLog
from f0_gym.support.arrays import Array
from f0_gym.vehicle.params import VehicleParams


class _Unknown(NamedTuple):
    low: float
    high: float
    tolerance: float  # it is determined when three standard errors are within this
    is_factor: bool  # fitted by its logarithm, so the tolerance is relative
    needs: str = ""  # what a drive must hold to determine it


_CORNERS = "corners at several speeds above 2 m/s"
_FLICKS = "sudden steering above 2 m/s"
_UNKNOWNS = {
    "stiffness_front": _Unknown(0.2, 200.0, 0.1, True, _CORNERS),
    "stiffness_rear": _Unknown(0.2, 200.0, 0.1, True, _CORNERS),
    "friction": _Unknown(0.05, 3.0, 0.1, True, "corners at the limit of grip"),
    "inertia": _Unknown(0.002, 5.0, 0.1, True, _FLICKS),
    "steering_delay": _Unknown(0.0, 0.5, 0.01, False, _FLICKS),
    "max_steering_rate": _Unknown(0.3, 50.0, 0.1, True, _FLICKS),
    "max_acceleration": _Unknown(0.2, 50.0, 0.1, True, "steps up in speed of over 1 m/s"),
    "max_braking": _Unknown(0.2, 50.0, 0.1, True, "steps down in speed of over 1 m/s"),
    "switching_speed": _Unknown(0.5, 50.0, 0.1, True, "full throttle near the top speed"),
    "speed_response": _Unknown(0.01, 5.0, 0.1, True, "steps in speed"),
    "speed_delay": _Unknown(0.0, 0.5, 0.01, False, "steps in speed"),
    # Faults of calibration, which would otherwise bias the rest.
    "steering_gain": _Unknown(0.4, 2.5, 0.1, True),
    "steering_offset": _Unknown(-0.2, 0.2, 0.01, False),
    "speed_gain": _Unknown(0.4, 2.5, 0.1, True),
    "odometry_gain": _Unknown(0.4, 2.5, 0.1, True),
    "laser_yaw": _Unknown(-0.2, 0.2, 0.01, False),
}
_LATERAL = (
    "stiffness_front",
    "stiffness_rear",
    "friction",
    "inertia",
    "steering_delay",
    "max_steering_rate",
)
_LIMITS = ("max_acceleration", "max_braking", "max_steering_rate", "switching_speed")
_OUTLIER = 3.0  # standard deviations
_MEMORY = 0.5  # s over which moves are summed
_GAP = 0.5  # s without commands or poses that breaks a drive
_SETTLING = 0.5  # s that are dropped after a flying start
_BLOCK = 1.0  # s within which errors may be alike
_ROLLING = 0.1  # m/s
# among the channels: m ahead, m to the left, rad, m/s
_TURN = 2
_WHEELS = 3
_FIRST_NOISE = np.array([0.1, 0.05, 0.05, 0.15])
_LEAST_NOISE = np.array([2e-3, 2e-3, 1e-3, 5e-3])
# Toward the first guess, for each tolerance: just enough to hold what the drive leaves free.
_PULL = 0.05
_LEAST_ERROR = 0.05  # tolerances: localisation has biases that no length of drive averages out
_LEAST_EXPLAINED = 0.8


@dataclass(frozen=True)
class Estimate:
    value: float
    error: float  # three standard errors, in the value's unit
    determined: bool
    needs: str


@dataclass(frozen=True)
class Identification:
    vehicle: VehicleParams  # the given one, with the values that the drive determined
    parameters: dict[str, Estimate]
    calibration: dict[str, Estimate]
    seconds: float  # of driving that were used
    # The shares of the variance in "turning" and in "speed" that the model reproduces.
    explained: dict[str, float]


class _Stretch:
    """A part of the log in which commands never ceased."""

    def __init__(self, log: DriveLog, commands: Array, cog_to_rear: float) -> None:
        self._commands = commands
        self._state = np.zeros(7)
        self._state[SPEED] = np.interp(commands[0, 0], log.odometry[:, 0], log.odometry[:, 1])
        first = commands[0, 0] + _SETTLING * (abs(self._state[SPEED]) > _ROLLING)
        last = commands[-1, 0]
        poses, odometry = (
            rows[(rows[:, 0] >= first) & (rows[:, 0] <= last)] for rows in (log.poses, log.odometry)
        )
        centres = poses[:, 1:].copy()
        centres[:, :2] += cog_to_rear * np.column_stack([np.cos(poses[:, 3]), np.sin(poses[:, 3])])
        gaps = np.diff(poses[:, 0])
        self._unbroken = gaps < _GAP
        self._memory = np.exp(-np.median(gaps) / _MEMORY) if len(gaps) else 0.0
        # Standing says nothing, and would make the noise seem small.
        wheels = np.interp(poses[1:, 0], log.odometry[:, 0], log.odometry[:, 1])
        self._moving = self._unbroken & (np.abs(wheels) > _ROLLING)
        odometry = odometry[np.abs(odometry[:, 1]) > _ROLLING]
        self._times = np.unique(np.concatenate([poses[:, 0], odometry[:, 0]]))
        self._posed, self._rolled = (
            np.searchsorted(self._times, rows[:, 0]) for rows in (poses, odometry)
        )
        self.seconds = float(gaps[self._moving].sum())
        self.measured = self._features(centres, odometry[:, 1])
        self.times = np.concatenate([poses[1:, 0][self._moving].repeat(3), odometry[:, 0]])
        self.channels = np.concatenate(
            [np.tile([0, 1, _TURN], self._moving.sum()), np.full(len(odometry), _WHEELS)]
        )

    def predict(self, vehicle: Array, values: dict[str, float]) -> Array:
        commands = self._commands * (1.0, values["steering_gain"], values["speed_gain"])
        commands[:, 1] += values["steering_offset"]
        states = replay(vehicle, self._state, commands[0, 0], commands, self._times)
        states[:, YAW] += values["laser_yaw"]
        speeds = values["odometry_gain"] * body_velocity(states[self._rolled])[:, 0]
        return self._features(states[self._posed, :SPEED], speeds)

    def _features(self, poses: Array, speeds: Array) -> Array:
        """A fading sum of moves is as free of noise as a pose, yet forgets how far the model has
        drifted.
        """
        from scipy.signal import lfilter

        moves = pose_changes(poses[:-1], poses[1:]) * self._unbroken[:, None]
        sums = lfilter([1.0], [1.0, -self._memory], moves, axis=0) if len(moves) else moves
        return np.concatenate([sums[self._moving].ravel(), speeds])


class _Problem:
    """Residuals as a function of the unknowns, each in units of its tolerance."""

    def __init__(self, log: DriveLog, base: VehicleParams) -> None:
        parts = np.split(log.commands, np.flatnonzero(np.diff(log.commands[:, 0]) > _GAP) + 1)
        self.stretches = stretches = [_Stretch(log, part, base.cog_to_rear) for part in parts]
        self.base = base
        self.seconds = sum(part.seconds for part in stretches)
        # Linear tyres show only friction times stiffness.
        self.unknowns = {
            name: it
            for name, it in _UNKNOWNS.items()
            if name != "friction" or base.tyres != "linear"
        }
        self.measured = np.concatenate([part.measured for part in stretches])
        self.channels = np.concatenate([part.channels for part in stretches])
        self.blocks = np.unique(
            np.concatenate([part.times for part in stretches]) // _BLOCK, return_inverse=True
        )[1]
        self.noise = _FIRST_NOISE
        calibrated = {name: float(it.is_factor) for name, it in _UNKNOWNS.items() if not it.needs}
        self.guess = self.pack({**dataclasses.asdict(base), **calibrated})

    def pack(self, values: dict[str, Any]) -> Array:
        kept = [(np.clip(values[name], it.low, it.high), it) for name, it in self.unknowns.items()]
        return np.array(
            [(np.log(value) if it.is_factor else value) / it.tolerance for value, it in kept]
        )

    def unpack(self, point: Array) -> dict[str, float]:
        scaled = zip(self.unknowns.items(), point, strict=True)
        return {
            name: float(np.exp(x * it.tolerance) if it.is_factor else x * it.tolerance)
            for (name, it), x in scaled
        }

    def errors(self, point: Array) -> Array:
        values = self.unpack(point)
        vehicle = vehicle_record(self.base)
        for name in values.keys() & set(vehicle.dtype.names or ()):
            vehicle[name] = values[name]
        return (
            np.concatenate([part.predict(vehicle, values) for part in self.stretches])
            - self.measured
        )

    def misses(self, point: Array) -> Array:
        """Errors in units of noise."""
        return self.errors(point) / self.noise[self.channels]

    def residuals(self, point: Array) -> Array:
        """Misses, shrunk so that their squares are Cauchy's loss: a knock must not bend the fit.

        Then the pull.
        """
        misses = self.misses(point)
        shrunk = np.sign(misses) * _OUTLIER * np.sqrt(np.log1p((misses / _OUTLIER) ** 2))
        return np.concatenate([shrunk, _PULL * (point - self.guess)])

    def cost(self, point: Array) -> float:
        return float(np.sum(self.residuals(point) ** 2))

    def solve(self, point: Array) -> Array:
        from scipy.optimize import least_squares

        low, high = (
            self.pack({name: it[end] for name, it in self.unknowns.items()}) for end in (0, 1)
        )
        start = np.clip(point, low + 0.01, high - 0.01)
        change = least_squares(  # from zero, which keeps its first steps short
            lambda x: self.residuals(start + x),
            np.zeros(len(start)),
            lambda x: _slopes(self.residuals, start + x, 0.01),
            bounds=(low - start, high - start),
            ftol=1e-4,
            max_nfev=30,
        )
        return start + change.x

    def shifted(self, point: Array, name: str, tolerances: float) -> Array:
        return point + tolerances * (np.array(list(self.unknowns)) == name)

    def differ(self, one: Array, other: Array) -> bool:
        """Whether the drive could tell these two cars apart."""
        return bool(np.abs(self.misses(one) - self.misses(other)).max() > 1.0)

    def lower_limits(self, point: Array) -> Array:
        """A limit that is too high is never met, so no slope leads down from it. Try lower ones."""
        for name in _LIMITS:
            lowered = [self.shifted(point, name, -1.5 * steps) for steps in range(1, 16)]
            if met := [other for other in lowered if self.differ(other, point)]:
                point = min(point, self.solve(min(met, key=self.cost)), key=self.cost)
        return point

    def standard_errors(self, point: Array) -> Array:
        """The worst of several estimates.

        Limits act on one side only, and errors that are close in time are alike.
        """
        variances = []
        misses = self.misses(point)
        weights = 1.0 / (1.0 + (misses / _OUTLIER) ** 2)
        for step in (0.5, -0.5):
            slopes = _slopes(self.misses, point, step)
            inverse = np.linalg.inv((slopes.T * weights) @ slopes + _PULL**2 * np.eye(len(point)))
            pulls = np.column_stack(
                [np.bincount(self.blocks, slope * weights * misses) for slope in slopes.T]
            )
            variances += [np.diag(inverse), ((pulls @ inverse) ** 2).sum(axis=0)]
        return np.sqrt(np.max(variances, axis=0) + _LEAST_ERROR**2)


def _slopes(function: Callable[[Array], Array], point: Array, step: float) -> Array:
    here = function(point)
    return (
        np.column_stack([function(point + change) - here for change in step * np.eye(len(point))])
        / step
    )


def identify(log: DriveLog, base: VehicleParams) -> Identification:
    """Fit what a drive can show, given the mass, geometry and tyre model of `base`."""
    for name, rows in log._asdict().items():
        if len(rows) < 10:
            raise ValueError(
                f"the log has only {len(rows)} rows of {name}; "
                "record a drive of half a minute or more"
            )
    if (
        np.interp(log.odometry[:, 0], log.commands[:, 0], log.commands[:, 2]) @ log.odometry[:, 1]
        < 0.0
    ):
        log = log._replace(odometry=log.odometry * (1.0, -1.0, -1.0))
    problem = _Problem(log, base)
    if problem.seconds < 2.0 or not (problem.channels == _WHEELS).any():
        raise ValueError(
            f"the car moves under commands for only {problem.seconds:.1f} s of the log; "
            "record a longer drive, "
            "with the topic of the commands that drove it"
        )
    given = problem.unpack(problem.guess)
    starts = [
        problem.pack({**given, "steering_delay": delay, "speed_delay": delay})
        for delay in (0.02, 0.12)
    ]
    point = problem.lower_limits(min(map(problem.solve, starts), key=problem.cost))
    errors = problem.errors(point)
    spreads = [
        1.48 * np.median(np.abs(errors[problem.channels == channel])) for channel in range(4)
    ]
    problem.noise = np.maximum(spreads, _LEAST_NOISE)
    point = problem.lower_limits(problem.solve(point))
    return _conclude(problem, point)


def _conclude(problem: _Problem, point: Array) -> Identification:
    errors = problem.errors(point)
    explained = {}
    for name, channel in (("turning", _TURN), ("speed", _WHEELS)):
        measured = problem.measured[problem.channels == channel]
        missed = errors[problem.channels == channel]
        typical = np.minimum(missed**2, np.percentile(missed**2, 95)).mean()
        explained[name] = max(1.0 - float(typical / max(np.mean(measured**2), 1e-12)), 0.0)
    estimates = {}
    for (name, value), spread in zip(
        problem.unpack(point).items(), 3 * problem.standard_errors(point), strict=True
    ):
        it = problem.unknowns[name]
        fits = min(explained.values()) if name in _LATERAL or not it.needs else explained["speed"]
        inside = value < it.high / 1.01 and (not it.is_factor or value > it.low * 1.01)
        if name in _LIMITS:  # one that was only grazed may be a fit to noise
            inside = inside and problem.differ(
                problem.shifted(point, name, 1.5), problem.shifted(point, name, 30.0)
            )
        error = float(spread * it.tolerance * (value if it.is_factor else 1.0))
        estimates[name] = Estimate(
            value, error, bool(spread <= 1.0 and inside and fits >= _LEAST_EXPLAINED), it.needs
        )
    parameters = {name: estimate for name, estimate in estimates.items() if estimate.needs}
    found = {name: float(f"{it.value:.4g}") for name, it in parameters.items() if it.determined}
    return Identification(
        dataclasses.replace(problem.base, **found),  # type: ignore[arg-type]
        parameters,
        {name: estimate for name, estimate in estimates.items() if not estimate.needs},
        problem.seconds,
        explained,
    )
