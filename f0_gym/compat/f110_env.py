"""The env of f1tenth_gym's main branch."""

import enum
import inspect
import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import numpy.typing as npt

from f0_gym.compat.base_env import BaseEnv, action_box, original_observation, original_space
from f0_gym.compat.maps import MapLike
from f0_gym.compat.params import default_params, merge_params, warn_of_ignored
from f0_gym.compat.pyglet_renderer import PygletRenderer
from f0_gym.compat.renderer import Callback
from f0_gym.compat.simulator import Simulator
from f0_gym.support.checks import check_name
from f0_gym.track.track import Track

_RENDER_MODES = ["human", "human_fast"]

_Outcome = tuple[dict[str, Any], float, bool, dict[str, Any]]


class Integrator(enum.Enum):
    """Scripts import this. Steps are Runge-Kutta with either."""

    RK4 = 1
    Euler = 2


class F110Env(BaseEnv):
    """Stands in for `gym.make("f110_gym:f110-v0", ...)`, with the same calls and observations.

    Args:
        map: A map's YAML, with or without the suffix, or whatever `load_track` takes.
        map_ext: Has no effect, as the YAML names its image.
        params: The cars, by f1tenth_gym's names. Missing ones take their defaults.
        num_agents: The number of cars.
        timestep: Seconds in a step.
        ego_idx: The car whose collision ends the episode.
        seed: Of the LIDAR's noise, anew at each reset.
        integrator: Has no effect.
        lidar_dist: Metres that the LIDAR sits ahead of the pose.
        free_above: Pixels brighter than this are free. With None, the YAML's thresholds decide.
            `gym.make` gives 128, which is f1tenth_gym's rule.
        **ignored: As in f1tenth_gym, but with a warning.
    """

    # The first key is the old `gym`'s, and the second Gymnasium's.
    metadata = {"render.modes": _RENDER_MODES, "render_modes": _RENDER_MODES}  # noqa: RUF012
    reward_range = (-math.inf, math.inf)

    def __init__(
        self,
        *,
        map: MapLike = "hall",
        map_ext: str = ".png",
        params: Mapping[str, float] | None = None,
        num_agents: int = 2,
        timestep: float = 0.01,
        ego_idx: int = 0,
        seed: int = 12345,
        integrator: Any = None,
        lidar_dist: float = 0.0,
        free_above: int | None = None,
        **ignored: Any,
    ) -> None:
        warn_of_ignored("argument", ignored, list(inspect.signature(F110Env).parameters)[:-1])
        merged = merge_params(default_params(), params or {})
        sim = Simulator(
            merged, num_agents, seed, timestep, ego_idx, lidar_dist, free_above=free_above
        )
        self._adopt(sim)
        self.integrator = integrator or Integrator.RK4
        self.lidar_dist = lidar_dist
        self.renderer: PygletRenderer | None = None
        self.render_callbacks: list[Callback] = []
        self.render_obs: dict[str, Any] | None = None
        self._set_map(map, map_ext)
        self.observation_space = original_space(self.sim, np.float64)
        self.action_space = action_box(
            (merged["s_min"], merged["s_max"]), (merged["v_min"], merged["v_max"]), num_agents
        )

    def update_map(self, map_path: MapLike, map_ext: str = ".png") -> None:
        """Use another map from the next reset on.

        Args:
            map_path: As `map`.
            map_ext: Has no effect.
        """
        self._set_map(map_path, map_ext)

    def reset(self, poses: npt.ArrayLike) -> _Outcome:  # type: ignore[override]
        """Start an episode, and return what `step` does.

        Args:
            poses: x, y and yaw of each car, (num_agents, 3).
        """
        self.sim.reset(poses)
        self._note_start()
        return self._outcome()

    def step(self, action: npt.ArrayLike) -> _Outcome:  # type: ignore[override]
        """Drive for one timestep, and return observation, reward, done and info.

        Args:
            action: Steering angle and speed of each car, (num_agents, 2).
        """
        self.sim.step(action)
        self._update_state()
        return self._outcome()

    def render(self, mode: str = "human") -> None:
        """Show the race in a window.

        Args:
            mode: `human` keeps to real time, and `human_fast` does not wait.
        """
        paced = check_name("render mode", mode, _RENDER_MODES) == "human"
        self.renderer = self.renderer or PygletRenderer(self.sim, self.render_callbacks)
        self.renderer.show(paced)

    def add_render_callback(self, callback_func: Callback) -> None:
        """Draw more in every frame.

        Args:
            callback_func: Is called with the renderer.
        """
        self.render_callbacks.append(callback_func)

    def close(self) -> None:
        if self.renderer is not None:
            self.renderer.close()

    def _set_map(self, map: MapLike, map_ext: str) -> None:
        self.sim.set_map(map)
        name = map.name if isinstance(map, Track) else os.fspath(map)
        self.map_name = name.removesuffix(".yaml")
        self.map_path = f"{self.map_name}.yaml"
        self.map_ext = map_ext

    def _outcome(self) -> _Outcome:
        self.render_obs = observation = original_observation(self.sim)
        done, finished = self._check_done()
        return observation, self.timestep, done, {"checkpoint_done": finished}
