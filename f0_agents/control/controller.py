"""One car's estimator and tracker, for a driver that is written in Python."""

import math
from typing import Any

import numpy as np

from f0_agents.control.estimator import estimate, note_command
from f0_agents.control.state import CarState, Tracker, make_controls, make_tracker
from f0_agents.control.tracker import follow_path
from f0_gym import Observation, RaceInfo
from f0_gym.jit.dispatch import fix_types
from f0_gym.toolkit import Array, kernel

_FAR = 1e6  # a pose or a speed beyond this is a fault


class Controller:
    """In each step, call `observe`, and then `follow` or `hold` once for the command to send."""

    def __init__(self, race: RaceInfo, max_speed: float | None = None, pace: float = 1.0) -> None:
        self.tracker = make_tracker(race, max_speed, pace)
        self.controls = make_controls(race)
        self._readings = np.zeros(6)
        self._observe = fix_types(_observe)
        self._follow = fix_types(_follow)
        self._hold = fix_types(_hold)
        # A first call of each, so that nothing is compiled or loaded while the car moves.
        spare = self.controls.copy()
        self._observe(self.tracker, spare, self._readings)
        self._follow(self.tracker, spare, np.eye(2, 3), math.inf)
        self._hold(spare, 0.0, 0.0)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Controller":
        copied = object.__new__(Controller)
        vars(copied).update(vars(self), _readings=self._readings.copy())
        copied.controls = self.controls.view(np.uint8).copy().view(self.controls.dtype)
        return copied

    def observe(self, observation: Observation, pose: Array | None = None) -> CarState | None:
        """The car's estimated state, or None if its pose or its velocity is not a number.

        `pose` takes the place of the observation's.
        """
        try:
            self._readings[:3] = observation["pose"] if pose is None else pose
            self._readings[3:] = observation["velocity"]
        except (TypeError, ValueError):
            raise ValueError(
                "an observation's pose and velocity must be three numbers each"
            ) from None
        is_sound, state = self._observe(self.tracker, self.controls, self._readings)
        return CarState(*state) if is_sound else None

    def follow(self, path: Array, speed_cap: float = math.inf) -> tuple[float, float]:
        """The command that follows an open `path` (contiguous float64) that begins by the car."""
        return self._follow(self.tracker, self.controls, path, float(speed_cap))

    def hold(self, steering: float, speed: float) -> tuple[float, float]:
        """A command of the driver's own."""
        return self._hold(self.controls, float(steering), float(speed))


@kernel(allocates=False)
def _observe(tracker: Tracker, controls: Array, readings: Array) -> tuple[bool, tuple[float, ...]]:
    is_sound = True
    for reading in readings:
        is_sound &= abs(reading) < _FAR
    if is_sound:
        estimate(tracker, controls[0], readings)
    mean = controls[0].mean
    return is_sound, (mean[0], mean[1], mean[2], mean[3], mean[4], mean[5])


@kernel(allocates=False)
def _follow(
    tracker: Tracker, controls: Array, path: Array, speed_cap: float
) -> tuple[float, float]:
    return follow_path(tracker, controls[0], path, False, 0, speed_cap)


@kernel(allocates=False)
def _hold(controls: Array, steering: float, speed: float) -> tuple[float, float]:
    return note_command(controls[0], steering, speed)
