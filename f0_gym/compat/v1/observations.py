"""The observation types."""

import math
from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np

from f0_gym.compat.base_env import LARGE, RANGE_MARGIN, original_observation, original_space
from f0_gym.support.checks import check_name

_SIGNED = (
    *("pose_x", "pose_y", "pose_theta", "linear_vel_x", "linear_vel_y"),
    *("ang_vel_z", "delta", "beta"),
)
_FEATURES = ("scan", *_SIGNED, "collision", "lap_time", "lap_count")
_KINEMATIC = ("pose_x", "pose_y", "delta", "linear_vel_x", "pose_theta")
_NAMED_FEATURES = {
    "kinematic_state": _KINEMATIC,
    "dynamic_state": (*_KINEMATIC, "ang_vel_z", "beta"),
    "frenet_dynamic_state": (*_KINEMATIC[:4], "linear_vel_y", "pose_theta", "ang_vel_z", "beta"),
}


class OriginalObservation:
    """The main branch's keys, each a float32 array with a row for every car."""

    def __init__(self, env: Any) -> None:
        self.env = env

    def space(self) -> gymnasium.spaces.Dict:
        return original_space(self.env.sim, np.float32)

    def observe(self) -> dict[str, Any]:
        return {
            name: value if name == "ego_idx" else np.array(value, np.float32)
            for name, value in original_observation(self.env.sim).items()
        }


class FeaturesObservation:
    """A dict of the chosen features for each of `agent_0`, `agent_1` and so on."""

    def __init__(self, env: Any, features: Sequence[str]) -> None:
        if not isinstance(features, list | tuple) or not features:
            raise ValueError(
                f"features must be a list from {', '.join(_FEATURES)}; not {features!r}"
            )
        self.env = env
        self.features = [check_name("feature", name, _FEATURES) for name in features]

    def space(self) -> gymnasium.spaces.Dict:
        return gymnasium.spaces.Dict(
            {
                agent: gymnasium.spaces.Dict({name: self._box(name) for name in self.features})
                for agent in self.env.agent_ids
            }
        )

    def observe(self) -> dict[str, Any]:
        return {agent: self._of_car(car) for car, agent in enumerate(self.env.agent_ids)}

    def _box(self, name: str) -> gymnasium.spaces.Box:
        if name == "scan":
            lidar = self.env.sim.agents[0].scan_simulator
            return gymnasium.spaces.Box(0.0, lidar.max_range + RANGE_MARGIN, (lidar.num_beams,))
        low = -LARGE if name in _SIGNED else 0.0
        return gymnasium.spaces.Box(low, 1.0 if name == "collision" else LARGE, ())

    def _of_car(self, car: int) -> dict[str, Any]:
        sim = self.env.sim
        x, y, steering, speed, yaw, *dynamic = sim.agents[car].state.tolist()
        yaw_rate, slip = dynamic or (0.0, 0.0)
        values = {
            "scan": sim.agent_scans[car],
            "pose_x": x,
            "pose_y": y,
            "pose_theta": yaw,
            "linear_vel_x": speed * math.cos(slip),
            "linear_vel_y": speed * math.sin(slip),
            "ang_vel_z": yaw_rate,
            "delta": steering,
            "beta": slip,
            "collision": sim.collisions[car],
            "lap_time": sim.lap_times[car],
            "lap_count": sim.lap_counts[car],
        }
        return {name: np.float32(values[name]) for name in self.features}


def observation_factory(
    env: Any, type: str | None = None, features: Any = None, **ignored: Any
) -> OriginalObservation | FeaturesObservation:
    """An object with `space()` and `observe()`.

    Args:
        env: The env to observe.
        type: "original" (the default), "features", "kinematic_state", "dynamic_state" or
            "frenet_dynamic_state".
        features: The names, for the type "features".
        **ignored: As in f1tenth_gym.
    """
    type = check_name(
        "observation type", type or "original", ["original", "features", *_NAMED_FEATURES]
    )
    if type == "original":
        return OriginalObservation(env)
    return FeaturesObservation(env, _NAMED_FEATURES.get(type, features))
