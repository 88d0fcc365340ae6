"""The Gymnasium env of f1tenth_gym's v1.0.0 branch."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy.typing as npt

from f0_gym.compat.base_env import BaseEnv
from f0_gym.compat.maps import MapLike
from f0_gym.compat.params import default_params, merge_params, warn_of_ignored
from f0_gym.compat.renderer import Callback, Renderer
from f0_gym.compat.simulator import Simulator
from f0_gym.compat.v1.actions import CarAction
from f0_gym.compat.v1.observations import observation_factory
from f0_gym.compat.v1.resets import ResetFn
from f0_gym.compat.v1.track import Track
from f0_gym.support.arrays import Array
from f0_gym.support.checks import check_name
from f0_gym.track.io.search import find_map
from f0_gym.track.track import TrackError

_RENDER_MODES = ["human", "human_fast", "rgb_array"]
_DEFAULT_MAP = "Spielberg"
_BUILT_IN_MAP = "hall"
# Keys that `configure` changes in the middle of an episode.
_LIVE_KEYS = {"params", "control_input", "observation_config", "reset_config"}


class F110Env(BaseEnv):
    """Stands in for `gymnasium.make("f1tenth_gym:f1tenth-v0", ...)`.

    Args:
        config: Changes to `default_config()`.
        render_mode: `human` for a window in real time, `human_fast` for one that does not wait, or
            `rgb_array`.
        **ignored: As in f1tenth_gym, but with a warning.
    """

    metadata = {"render_modes": _RENDER_MODES, "render_fps": 100}  # noqa: RUF012

    def __init__(
        self,
        config: Mapping[str, Any] | None = None,
        render_mode: str | None = None,
        **ignored: Any,
    ) -> None:
        warn_of_ignored("argument", ignored, ["config", "render_mode"])
        if render_mode is not None:
            check_name("render_mode", render_mode, _RENDER_MODES)
        self.render_mode = render_mode
        self._callbacks: list[Callback] = []
        self.renderer: Renderer | None = None
        self.config = self.default_config()
        merged = self._merged({} if config is None else config)
        if merged["map"] == _DEFAULT_MAP and "map" not in (config or {}):
            merged["map"] = _default_track()
        self._build(merged)

    @classmethod
    def default_config(cls) -> dict[str, Any]:
        return {
            "seed": 12345,
            "map": _DEFAULT_MAP,
            "params": default_params(),
            "num_agents": 2,
            "timestep": 0.01,
            "ego_idx": 0,
            "integrator": "rk4",
            "model": "st",
            "control_input": ["speed", "steering_angle"],
            "observation_config": {"type": None},
            "reset_config": {"type": None},
        }

    def configure(self, config: Mapping[str, Any] | None) -> None:
        """Change the configuration.

        Args:
            config: The changes. `params`, `control_input`, `observation_config` and `reset_config`
                hold at once; after any other, call `reset`.
        """
        if not config:
            return
        merged = self._merged(config)
        if any(
            merged[key] != self.config[key] for key in self.default_config().keys() - _LIVE_KEYS
        ):
            before = dict(vars(self))
            try:
                self._build(merged)
            except ValueError:
                vars(self).update(before)
                raise
            return
        self._set_types(merged)
        if "params" in config:
            self.params = self.sim.params = merged["params"]
            for agent in self.sim.agents:
                agent.params = self.params

    def update_map(self, map_name: MapLike | Track) -> None:
        """Use another map from the next reset on.

        Args:
            map_name: As the config's `map`.
        """
        self.track = map_name if isinstance(map_name, Track) else Track.from_track_name(map_name)
        self.sim.set_map(self.track.to_native())
        self.map = map_name
        self.config = self.config | {"map": map_name}

    def reset(
        self, seed: int | None = None, options: Mapping[str, Any] | None = None
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """Start an episode, and return observation and info.

        Args:
            seed: Of the starting poses.
            options: `poses`, if given, holds x, y and yaw of each car, (num_agents, 3).
        """
        super().reset(seed=seed)
        poses = (options or {}).get("poses")
        self.sim.reset(self.reset_fn.sample() if poses is None else poses)
        self.action_type.reset()
        self._note_start()
        return self.observation_type.observe(), {"checkpoint_done": self._check_done()[1]}

    def step(
        self, action: npt.ArrayLike
    ) -> tuple[dict[str, Any], float, bool, bool, dict[str, Any]]:
        """Drive for one timestep, and return observation, reward, terminated, truncated and info.

        Args:
            action: Steering and drive of each car, (num_agents, 2), as `control_input` says.
        """
        self.sim.step(self.action_type.commands(action))
        self._update_state()
        done, finished = self._check_done()
        observation = self.observation_type.observe()
        return observation, self.timestep, done, False, {"checkpoint_done": finished}

    def render(self, mode: str = "human") -> Array | None:
        """Draw as `render_mode` says, if there is one.

        Args:
            mode: Has no effect.
        """
        if self.renderer is None:
            return None
        if self.render_mode == "rgb_array":
            return self.renderer.frame()
        self.renderer.show(paced=self.render_mode == "human")
        return None

    def add_render_callback(self, callback_func: Callback) -> None:
        """Draw more in every frame.

        Args:
            callback_func: Is called with an object that has `render_points`, `render_lines` and
                `render_closed_lines`.
        """
        self._callbacks.append(callback_func)

    def close(self) -> None:
        if self.renderer is not None:
            self.renderer.close()

    def _merged(self, changes: Any) -> dict[str, Any]:
        if not isinstance(changes, Mapping):
            raise ValueError(f"config must be a dict such as {{'map': 'hall'}}, not {changes!r}")
        warn_of_ignored(
            "config key", [key for key in changes if key not in self.config], self.config
        )
        merged = self.config | dict(changes)
        merged["params"] = merge_params(self.config["params"], changes.get("params", {}))
        for key, old in self.config.items():
            if key != "params" and isinstance(old, Mapping):
                if not isinstance(merged[key], Mapping):
                    raise ValueError(f"{key} must be a dict such as {old}, not {merged[key]!r}")
                merged[key] = {**old, **merged[key]}
        return merged

    def _build(self, config: dict[str, Any]) -> None:
        self.integrator = check_name("integrator", config["integrator"], ("rk4", "euler"))
        self.model = check_name("model", config["model"], ("st", "ks"))
        sim = Simulator(
            config["params"],
            config["num_agents"],
            config["seed"],
            config["timestep"],
            config["ego_idx"],
            kinematic=self.model == "ks",
        )
        self._adopt(sim)
        self.agent_ids = [f"agent_{car}" for car in range(self.num_agents)]
        self.update_map(config["map"])
        self._set_types(config)
        self.metadata = {**self.metadata, "render_fps": round(1.0 / self.timestep)}
        if self.renderer is not None:
            self.renderer.close()
        if self.render_mode is not None:
            self.renderer = Renderer(self.sim, self._callbacks)

    def _set_types(self, config: dict[str, Any]) -> None:
        action_type = CarAction(config["control_input"], self.sim)
        observation_type = observation_factory(self, **config["observation_config"])
        self.reset_fn = ResetFn(self, **config["reset_config"])
        self.action_type = action_type
        self.action_space = action_type.space_of_all(config["params"])
        self.observation_config = config["observation_config"]
        self.observation_type = observation_type
        self.observation_space = observation_type.space()
        self.config = config


def _default_track() -> str:
    """f1tenth_gym would download its default map."""
    try:
        find_map(_DEFAULT_MAP)
    except TrackError as error:
        warnings.warn(
            f"racing on {_BUILT_IN_MAP!r}, for the default map is an {error}", stacklevel=3
        )
        return _BUILT_IN_MAP
    return _DEFAULT_MAP
