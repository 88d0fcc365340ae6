"""Every car of every race as one slot of a vector environment."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

import f0_gym
from f0_gym.toolkit import Array, apply_preset, apply_rules, check_count

_CRASH_KINDS = np.array([None, "wall", "car", "obstacle"], object)


class SelfPlay:
    """Steps like Gymnasium's vector env with same-step autoreset.

    Slot `race * cars + car` is that car.

    A learner needs a live car in every slot, but a race outlasts the cars that retire from it. So
    such a car practises alone until its race is over, and is then truncated and joins the next. No
    step is padding.
    """

    render_mode = None

    def __init__(
        self,
        num_envs: int,
        *,
        cars: int,
        threads: int | None,
        preset: str,
        scaling: Any = None,
        **options: Any,
    ) -> None:
        if num_envs % check_count("cars", cars, 2):
            raise ValueError(
                f"each car is one env in self-play, so {num_envs} envs must be a multiple of "
                f"{cars} cars"
            )
        self._shape = (num_envs // cars, cars)
        self.scaling = apply_preset(preset, scaling, options) or f0_gym.Scaling()
        if options.get("lidar", {}) is None and "scan" in self.scaling.features:
            raise ValueError(
                "the scan feature needs a LIDAR; "
                "drop lidar=None, or choose other features in scaling"
            )
        self._races = _ScaledRaces(
            self._shape[0], self.scaling, cars=cars, threads=threads, **options
        )
        options = apply_rules(options)
        del options["share_poses"]  # a car that practises is alone
        given = options.pop("vehicle")
        vehicles = [
            f0_gym.load_vehicle(one)
            for one in (given if isinstance(given, list | tuple) else [given] * cars)
        ]
        self._max_steering = np.array([vehicle.max_steering for vehicle in vehicles])
        options["reward"] = _practice_reward(options.get("reward"), cars)
        self._practices = [
            _ScaledRaces(
                self._shape[0], self.scaling, cars=1, threads=threads, vehicle=vehicle, **options
            )
            for vehicle in vehicles
        ]
        self._is_practising = np.zeros(self._shape, bool)
        self.single_observation_space = spaces.Box(-1.0, 1.0, self.reset()[0].shape[1:], np.float32)
        self.single_action_space = spaces.Box(-1.0, 1.0, (2,), np.float32)

    def reset(
        self, *, seed: int | None = None, options: Any = None
    ) -> tuple[Array, dict[str, Any]]:
        observations = self._races.reset(seed, options)
        for car, practice in enumerate(self._practices):
            practice.reset(self._races.batch.driver_seed(0, car))
        self._is_practising[:] = False
        return _by_slot(observations), {}

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        actions = np.asarray(actions, float)
        if actions.shape != (self._is_practising.size, 2) or not np.isfinite(actions).all():
            raise ValueError(
                f"actions must be finite numbers of shape {(self._is_practising.size, 2)}"
            )
        actions = actions.reshape(*self._shape, 2)
        observations, rewards, terminated, truncated = self._races.step(actions, self._max_steering)
        is_over = (terminated | truncated).min(axis=1)
        for car, practice in enumerate(self._practices):
            if (chosen := self._is_practising[:, car]).any():
                lock = self._max_steering[car, None]
                outcomes = practice.step(actions[chosen, car, None], lock, chosen)
                for whole, outcome in zip(
                    (observations, rewards, terminated, truncated), outcomes, strict=True
                ):
                    whole[chosen, car] = outcome[:, 0]
        truncated |= is_over[:, None] & ~terminated
        ended = terminated | truncated
        infos = {}
        if ended.any():
            infos = {"final_obs": _by_slot(observations).copy(), "final_info": self._infos(ended)}
            self._restart(ended, is_over, observations)
        return _by_slot(observations), rewards.ravel(), terminated.ravel(), truncated.ravel(), infos

    def close(self) -> None:
        for races in (self._races, *self._practices):
            races.batch.close()
            races.scaler.close()

    def _infos(self, ended: Array) -> dict[str, Array]:
        infos = self._races.batch.info()
        del infos["rewards"]
        for car, practice in enumerate(self._practices):
            if (chosen := self._is_practising[:, car] & ended[:, car]).any():
                own = practice.batch.info()
                infos["lap_times"], own["lap_times"] = _equally_long(
                    infos["lap_times"], own["lap_times"]
                )
                for name, values in infos.items():
                    values[chosen, car] = own[name][chosen, 0]
        infos |= {name: _CRASH_KINDS[infos[name]] for name in infos.keys() & {"crash", "touch"}}
        infos["practice"] = self._is_practising.copy()
        return {name: _by_slot(values) for name, values in infos.items()}

    def _restart(self, ended: Array, is_over: Array, observations: Array) -> None:
        self._is_practising = (self._is_practising | ended) & ~is_over[:, None]
        if is_over.any():
            observations[is_over] = self._races.reset(races=is_over)
        for car, practice in enumerate(self._practices):
            if (chosen := ended[:, car] & ~is_over).any():
                observations[chosen, car] = practice.reset(races=chosen)[:, 0]


class _ScaledRaces:
    """A `RaceBatch` that takes a policy's actions and gives its features, by race and car."""

    def __init__(self, races: int, scaling: f0_gym.Scaling, **options: Any) -> None:
        self.batch = f0_gym.RaceBatch(races, **options)
        self.scaler = f0_gym.Scaler(scaling, races * self.batch.cars)
        self._rows = np.arange(races * self.batch.cars).reshape(races, -1)

    def reset(self, seed: Any = None, options: Any = None, races: Array | None = None) -> Array:
        batch = self.batch
        seen = batch.reset(seed, options, races)
        rows = self._rows if races is None else self._rows[races]
        for row in rows.ravel().tolist() if self.scaler.has_memory else ():
            place = divmod(row, batch.cars)
            self.scaler.reset(row, batch.race_info(*place), batch.driver_seed(*place))
        return self._observe(seen, rows)

    def step(self, actions: Array, locks: Array, races: Array | None = None) -> tuple[Array, ...]:
        rows = self._rows if races is None else self._rows[races]
        commands = self.scaler.command(_by_slot(actions), np.tile(locks, len(rows)), rows.ravel())
        seen, *outcomes = self.batch.step(commands.reshape(actions.shape), races)
        return self._observe(seen, rows), *outcomes

    def _observe(self, seen: f0_gym.Observation, rows: Array) -> Array:
        flat = {key: _by_slot(part) for key, part in seen.items()}
        return self.scaler.observe(flat, rows.ravel()).reshape(*rows.shape, -1)


def _by_slot(values: Array) -> Array:
    return values.reshape(-1, *values.shape[2:])


def _equally_long(*lap_times: Array) -> list[Array]:
    room = max(times.shape[2] for times in lap_times)
    return [
        np.pad(times, [(0, 0), (0, 0), (0, room - times.shape[2])], constant_values=np.nan)
        for times in lap_times
    ]


def _practice_reward(reward: Any, cars: int) -> Any:
    """Practice wins nothing. A reward function sees it as a race that all other cars have left."""
    if isinstance(reward, Mapping):
        return {**reward, "win": 0.0}
    if not callable(reward):
        return reward
    gone = np.zeros((cars - 1, 5), np.float32)
    return lambda observation, action, info: reward(
        {**observation, "opponents": gone}, action, info
    )
