"""The drivers `ppo` and `champion`, and any other trained policy."""

import math
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from f0_agents.learned.policy import TrainingConditions, load_policy
from f0_agents.learned.resample import Resampler
from f0_gym import Observation, RaceInfo, Scaler
from f0_gym.toolkit import Array, check_number

_CHAMPION = Path(__file__).with_name("champion.safetensors")
# m/s. Its training tracks have no straight long enough to show that its steering oscillates at 9.
_CHAMPION_STABLE_SPEED = 8.5
_SHIPPED = Path(__file__).with_name("ppo.safetensors")
# A policy corners up to this many times harder on linear tyres than saturating ones allow.
_LINEAR_TYRE_REACH = 2.0
_FIRST = np.zeros(1, int)


class PolicyBatch:
    """Many cars that drive by `decide`, a function from features (N, inputs) to actions (N, 2).

    Any race is made to look like the `conditions` in which that was trained.
    """

    def __init__(
        self,
        decide: Callable[[Array], Array],
        conditions: TrainingConditions,
        size: int,
        max_speed: float,
        pace: float | None,
    ) -> None:
        self._decide = decide
        self._conditions = conditions
        self._max_speed = max_speed
        self._pace = pace
        self._scaler = Scaler(conditions.scaling, size)
        self._resample: Resampler | None = None
        self._calls_per_decision = np.ones(size, int)
        self._calls = np.zeros(size, int)
        self._locks = np.zeros(size)  # rad
        self._commands = np.zeros((size, 2))

    def reset(self, index: int, race: RaceInfo, seed: int) -> None:
        conditions = self._conditions
        scaling = conditions.scaling
        self._scaler.reset(index, race, seed, self._pace or _safe_pace(conditions, race))
        if "scan" in scaling.features and not (scaling.scan_sectors or self._resample):
            assert race.lidar and conditions.lidar
            self._resample = Resampler(race.lidar, conditions.lidar)
        self._calls_per_decision[index] = max(int(conditions.period / race.period + 1e-6), 1)
        self._calls[index] = 0
        self._locks[index] = race.vehicle.max_steering
        self._commands[index] = 0.0

    def act(self, observations: Observation, indices: Array) -> Array:
        is_due = self._calls[indices] % self._calls_per_decision[indices] == 0
        self._calls[indices] += 1
        if is_due.all():
            self._choose(observations, indices)
        elif is_due.any():
            self._choose({key: part[is_due] for key, part in observations.items()}, indices[is_due])
        return self._commands[indices]

    def end_race(self) -> None:
        self._scaler.close()

    def _choose(self, observations: Observation, indices: Array) -> None:
        """A car that is blind keeps its steering, and stops."""
        scan = self._resample(observations["scan"]) if self._resample else None
        features = self._scaler.observe(observations, indices, scan)
        is_blind = np.isnan(features.sum(axis=1))
        features[is_blind] = 0.0
        actions = self._decide(features)
        commands = self._scaler.command(actions, self._conditions.max_steering, indices)
        locks = self._locks[indices]
        commands[:, 0] = np.minimum(np.maximum(commands[:, 0], -locks), locks)
        commands[:, 1] = np.minimum(commands[:, 1], self._max_speed)
        if is_blind.any():
            commands[is_blind] = self._commands[indices[is_blind]] * (1.0, 0.0)
        self._commands[indices] = commands


class PolicyDriver:
    """One car of a `PolicyBatch`."""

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
        self._batch: PolicyBatch | None = None

    def make_batch(self, size: int) -> PolicyBatch:
        """`size` such drivers as one."""
        return PolicyBatch(self._decide, self._conditions, size, self.max_speed, self.pace)

    def reset(self, race: RaceInfo, seed: int) -> None:
        self.end_race()
        self._batch = self.make_batch(1)
        self._batch.reset(0, race, seed)

    def act(self, observation: Observation) -> tuple[float, float]:
        if self._batch is None:
            raise ValueError("call reset(race, seed) before act")
        alone = {key: np.asarray(part)[None] for key, part in observation.items()}
        steering, speed = self._batch.act(alone, _FIRST)[0].tolist()
        return steering, speed

    def end_race(self) -> None:
        if self._batch:
            self._batch.end_race()


class Ppo(PolicyDriver):
    """Drives from LIDAR and speed alone by the shipped network, or by any exported policy.

    Args:
        max_speed: In m/s, if lower than the policy's.
        pace: Scales the speeds that the policy asks for, and those that it is told of the other
            way. By default 1, or less for a car with less grip or more delay than it trained with.
        policy: An exported file, or the folder of a training run.
    """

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


class Champion(Ppo):
    """The policy of `f0 train rl --preset league`. It races by scan, pose, map and odometry.

    Args:
        max_speed: In m/s, up to 10. Above the default it weaves on long straights, and spins.
        pace: Scales the speeds that it asks for. By default 1, or less for a car with less grip
            or more delay than it trained with.
    """

    def __init__(
        self, max_speed: float | None = _CHAMPION_STABLE_SPEED, pace: float | None = None
    ) -> None:
        super().__init__(max_speed, pace, _CHAMPION)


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
