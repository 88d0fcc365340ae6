"""The `ppo` driver, and any other policy behind the same senses."""

import math
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from f0_agents.learned.policy import TrainingConditions, load_policy
from f0_agents.learned.resample import Resampler
from f0_gym import Observation, RaceInfo
from f0_gym.toolkit import Array, check_number

_SHIPPED = Path(__file__).with_name("ppo.safetensors")
# A policy corners up to this many times harder on linear tyres than saturating ones allow.
_LINEAR_TYRE_REACH = 2.0


class PolicyDriver:
    """Drives by `decide`, a function from a scaled observation to an action.

    Any race is made to look like the `conditions` in which that was trained.

    At a `pace` below 1 the policy is told that the car is that much faster than it is, and its
    speeds are scaled down.
    """

    def __init__(
        self,
        decide: Callable[[Array], Array],
        conditions: TrainingConditions,
        *,
        max_speed: float | None,
        pace: float | None,
    ) -> None:
        self.max_speed = (
            math.inf if max_speed is None else check_number("max_speed", max_speed, positive=True)
        )
        self.pace = None if pace is None else check_number("pace", pace, high=2.0, positive=True)
        self._decide = decide
        self._conditions = conditions

    def reset(self, race: RaceInfo, seed: int) -> None:
        conditions = self._conditions
        self._resample = None
        if conditions.lidar and "scan" in conditions.scaling.features:
            if race.lidar is None:
                raise ValueError(
                    "this policy drives by LIDAR, and the race has none; drop lidar=None"
                )
            self._resample = Resampler(race.lidar, conditions.lidar)
        self._calls_per_decision = max(int(conditions.period / race.period + 1e-6), 1)
        self._pace = self.pace or _safe_pace(conditions, race)
        self._max_steering = race.vehicle.max_steering
        self._calls = 0
        self._command = (0.0, 0.0)

    def act(self, observation: Observation) -> tuple[float, float]:
        if self._calls % self._calls_per_decision == 0:
            self._command = self._choose(observation) or (self._command[0], 0.0)
        self._calls += 1
        return self._command

    def _choose(self, observation: Observation) -> tuple[float, float] | None:
        """None when the car is blind, and must stop."""
        seen = {**observation, "velocity": observation["velocity"] / self._pace}
        scaling = self._conditions.scaling
        if self._resample:
            if (scan := self._resample(observation["scan"])) is None:
                return None
            seen["scan"] = scan
        features = scaling.observe(seen)
        if np.isnan(features).any():
            return None
        steering, speed = scaling.command(
            self._decide(features), self._conditions.max_steering
        ).tolist()
        return min(max(steering, -self._max_steering), self._max_steering), min(
            speed * self._pace, self.max_speed
        )


class Ppo(PolicyDriver):
    """Drives from LIDAR and speed alone, by the shipped network or the exported file `policy`."""

    def __init__(
        self,
        max_speed: float | None = None,
        pace: float | None = None,
        policy: str | os.PathLike[str] | None = None,
    ) -> None:
        path = _SHIPPED if policy is None else Path(str(policy)).expanduser()
        if path.suffix == ".zip":
            raise ValueError(
                f"{path} looks like a Stable-Baselines3 model; "
                "convert it with f0_train.rl.export_policy"
            )
        loaded = load_policy(path / "policy.safetensors" if path.is_dir() else path)
        super().__init__(loaded, loaded.conditions, max_speed=max_speed, pace=pace)


def _safe_pace(conditions: TrainingConditions, race: RaceInfo) -> float:
    """Slow down for a car that answers later, or grips less, than any that the policy knows."""
    vehicle = race.vehicle
    least, most = conditions.friction
    delay = max(vehicle.steering_delay + vehicle.steering_lag, vehicle.speed_delay)
    lag = max(race.period, conditions.period) + delay
    grip = 1.0 if vehicle.friction >= least else vehicle.friction / ((least + most) / 2)
    if vehicle.tyres != "linear" and not conditions.saturating:
        grip = vehicle.friction / (_LINEAR_TYRE_REACH * most)
    # Cornering speeds go with the root of grip.
    return min((conditions.period + conditions.delay) / lag, math.sqrt(grip), 1.0)
