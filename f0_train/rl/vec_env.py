"""Stable-Baselines3's view of the native batch."""

import time
from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices

import f0_gym
from f0_agents.arena.race import COUNTS
from f0_gym.toolkit import Array, check_count
from f0_train.rl.self_play import SelfPlay

_FINAL_INFO = (
    *("laps", "progress", "rank", "finished", "crash", "time", "practice", "opponent", "slot"),
    *COUNTS,
)


class BatchVecEnv(VecEnv):
    """Envs that are rows of one batch, and so share their attributes and methods."""

    spec: EnvSpec  # its options say what a policy that learns here sees and does

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise ValueError(
            f"{attr_name} cannot be set, as a batch's options are fixed; make a new RaceVecEnv"
        )

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        return [getattr(self, method_name)(*args, **kwargs)] * len(list(self._get_indices(indices)))

    def env_is_wrapped(
        self, wrapper_class: type[gymnasium.Wrapper], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]


class RaceVecEnv(BatchVecEnv):
    """`num_envs` cars of `F0RaceRL-v0` or `F0RaceRL-v1`, as one batch.

    Each races alone, or against `opponents` or an `opponent_pool`; or with `cars=N` they share
    races of N in self-play. It counts as monitored. For speed, an info is empty except on an
    episode's last step.

    Args:
        num_envs: The number of cars that learn.
        threads: For the simulator; chosen automatically by default.
        version: Of the env: 0 or 1.
        **options: That env's.
    """

    def __init__(
        self, num_envs: int, *, threads: int | None = None, version: int = 0, **options: Any
    ) -> None:
        num_envs = check_count("num_envs", num_envs, 1)
        name = f"F0RaceRL-v{check_count('version', version, 0, 1)}"
        options = gymnasium.registry[name].kwargs | options
        self.spec = EnvSpec(name, kwargs=dict(options))
        self._env: Any
        has_opponents = options.get("opponents") or options.get("opponent_pool") is not None
        if has_opponents or options.get("cars", 1) == 1:
            options["infos"] = "nested"
            self._env = gymnasium.make_vec(
                gymnasium.registry[name],
                num_envs,
                threads=threads,
                autoreset_mode="SameStep",
                **options,
            )
        else:
            for unused in ("opponents", "opponent_pool", "infos"):
                options.pop(unused, None)
            self._env = SelfPlay(num_envs, threads=threads, **options)
        self.scaling: f0_gym.Scaling = self._env.scaling
        self.render_mode = self._env.render_mode
        self._returns = np.zeros(num_envs)
        self._lengths = np.zeros(num_envs, int)
        self._born = time.time()
        super().__init__(
            num_envs, self._env.single_observation_space, self._env.single_action_space
        )

    def reset(self) -> Array:
        observations, _ = self._env.reset(seed=self._seeds[0], options=self._options[0] or None)
        self._reset_seeds()
        self._reset_options()
        self._returns[:] = 0.0
        self._lengths[:] = 0
        return observations

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        observations, rewards, terminated, truncated, batched = self._env.step(self._actions)
        self._returns += rewards
        self._lengths += 1
        ended = terminated | truncated
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        for slot in np.flatnonzero(ended).tolist():
            final = batched["final_info"]
            info = infos[slot] = {
                name: final[name].item(slot) for name in _FINAL_INFO if name in final
            }
            info["lap_times"] = final["lap_times"][slot, : info["laps"]].tolist()
            info["terminal_observation"] = batched["final_obs"][slot].copy()
            info["TimeLimit.truncated"] = not terminated[slot]
            info["episode"] = {
                "r": self._returns.item(slot),
                "l": self._lengths.item(slot),
                "t": time.time() - self._born,
            }
            self._returns[slot] = 0.0
            self._lengths[slot] = 0
        return observations, rewards.astype(np.float32), ended, infos

    def configure(self, **changes: Any) -> None:
        """Change tracks, opponents or randomisation for each env's next episode.

        Args:
            **changes: As for the env's `configure`. Self-play takes none.
        """
        if isinstance(self._env, SelfPlay):
            raise ValueError("self-play cannot be configured; make a new RaceVecEnv")
        self._env.configure(**changes)

    def close(self) -> None:
        self._env.close()

    def get_images(self) -> Sequence[Array | None]:
        return (
            list(self._env.render()) if self.render_mode == "rgb_array" else [None] * self.num_envs
        )
