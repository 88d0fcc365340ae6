"""f1tenth_gym's interface on our simulator. docs/from-f1tenth-gym.md lists what differs."""

import math
import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import numpy.typing as npt

from f0_gym.envs.races import Races, read_actions, read_poses
from f0_gym.envs.viewer import Viewer
from f0_gym.render.painter import SIZE
from f0_gym.render.window import Window
from f0_gym.sim.options import read_options
from f0_gym.support.arrays import Array
from f0_gym.support.checks import check_count, check_name, check_number
from f0_gym.track.io.load import load_track
from f0_gym.track.track import Track
from f0_gym.vehicle.params import VehicleParams, load_vehicle

__all__ = ["F110Env"]

_PARAMETERS = {
    "mu": "friction",
    "C_Sf": "stiffness_front",
    "C_Sr": "stiffness_rear",
    "lf": "cog_to_front",
    "lr": "cog_to_rear",
    "h": "cog_height",
    "m": "mass",
    "I": "inertia",
    "s_max": "max_steering",
    "sv_max": "max_steering_rate",
    "v_switch": "switching_speed",
    "a_max": "max_acceleration",
    "v_min": "min_speed",
    "v_max": "max_speed",
    "width": "width",
    "length": "length",
}
_MIRRORED = {"s_min": "max_steering", "sv_min": "max_steering_rate"}
_LAPS = 2
_RANGE_NOISE = 0.01  # m
_FRAME_PERIOD = 0.02  # s

_Outcome = tuple[dict[str, Any], float, bool, dict[str, Any]]


class F110Env:
    """Stands in for `gym.make("f110_gym:f110-v0", ...)`, with the same arguments, calls and
    observation keys.

    `map_ext` and `integrator` are accepted and need nothing: the YAML names its image, and steps
    are Runge-Kutta.
    """

    def __init__(
        self,
        *,
        map: str | os.PathLike[str] | Track = "hall",
        map_ext: str = ".png",
        params: Mapping[str, float] | None = None,
        num_agents: int = 2,
        timestep: float = 0.01,
        ego_idx: int = 0,
        seed: int = 12345,
        integrator: Any = None,
        lidar_dist: float = 0.0,
    ) -> None:
        self.num_agents = check_count("num_agents", num_agents, 1, 64)
        self.ego_idx = check_count("ego_idx", ego_idx, 0, self.num_agents - 1)
        self.timestep = check_number("timestep", timestep, positive=True)
        self._seed = check_count("seed", seed, 0)
        self._lidar = {"noise": _RANGE_NOISE, "offset": check_number("lidar_dist", lidar_dist)}
        self._vehicles = [_read_params(params or {})] * self.num_agents
        self._races: Races | None = None
        self._window: Window | None = None
        self.update_map(map, map_ext)

    @property
    def unwrapped(self) -> "F110Env":
        return self

    def update_map(self, map_path: str | os.PathLike[str] | Track, map_ext: str = ".png") -> None:
        """Use another map from the next reset on."""
        if not isinstance(map_path, Track) and os.path.isfile(f"{os.fspath(map_path)}.yaml"):
            map_path = f"{os.fspath(map_path)}.yaml"
        self._track = load_track(map_path, require_loop=False)
        # A map with several loops loads with none, and the first poses then tell which is meant.
        self._undecided = None if self._track.has_loop or isinstance(map_path, Track) else map_path

    def update_params(self, params: Mapping[str, float], index: int = -1) -> None:
        """Change one car, or with a negative `index` all, from the next reset on."""
        vehicle = _read_params(params)
        index = check_count("index", index, -self.num_agents, self.num_agents - 1)
        self._vehicles = [
            vehicle if index < 0 or car == index else old for car, old in enumerate(self._vehicles)
        ]

    def reset(self, poses: npt.ArrayLike) -> _Outcome:
        """Start from `poses` (num_agents, 3), and return what `step` does."""
        start = read_poses(poses, 1, self.num_agents)[0]
        track = self._track_from(start[self.ego_idx])
        races = self._races
        if (
            races is None
            or races.track(0) is not track
            or list(races.options.vehicles) != self._vehicles
        ):
            options = {
                "track": track,
                "cars": self.num_agents,
                "vehicle": self._vehicles,
                "timestep": self.timestep,
            }
            rules = {"laps": None, "max_time": 1e9, "contact": "continue", "lidar": self._lidar}
            races = Races(1, read_options(options | rules, 1))
        rows = races.start(self._seed, {"poses": start})
        if races is not self._races:
            self._races = races
            self._viewer = Viewer(races, "rgb_array", "follow", self.ego_idx)
        self._shown_at = -math.inf
        return self._outcome(races, rows)

    def step(self, action: npt.ArrayLike) -> _Outcome:
        """Apply (steering, speed) rows (num_agents, 2).

        Return observation, reward, done and info.
        """
        races = self._started()
        commands = np.array(
            read_actions(action, (self.num_agents, 2), "each car"), float, order="C", ndmin=3
        )
        return self._outcome(races, races.step(commands))

    def render(self, mode: str = "human") -> None:
        """Show the race in a window: `human` in real time, `human_fast` without waiting."""
        paced = check_name("render mode", mode, ("human", "human_fast")) == "human"
        now = float(self._started().world.races["time"][0])
        self._window = self._window or Window(SIZE)
        if self._window.is_open and now - self._shown_at > _FRAME_PERIOD - 1e-9:
            self._shown_at = now
            self._window.show(self._viewer.frame(0), now if paced else 0.0)

    def add_render_callback(self, callback_func: Any) -> None:
        """Such callbacks draw with pyglet, so they are not called."""
        warnings.warn(
            "render callbacks are not called; f0_gym's own envs draw overlays instead", stacklevel=2
        )

    def close(self) -> None:
        if self._window is not None:
            self._window.close()
            self._window = None

    def _started(self) -> Races:
        if self._races is None:
            raise RuntimeError("call reset(poses) first")
        return self._races

    def _track_from(self, pose: Array) -> Track:
        """The track, with laps counted in the direction that the ego car faces."""
        track = self._track
        if self._undecided is not None:
            track = load_track(self._undecided, start=pose.tolist(), require_loop=False)
            self._undecided = None
        if track.has_loop:
            s = track.to_frenet(pose[:2])[0]
            ahead = track.to_world((s + 0.1, 0.0)) - track.to_world((s - 0.1, 0.0))
            if ahead @ (math.cos(pose[2]), math.sin(pose[2])) < 0.0:
                track = Track(track.grid, track.centerline[::-1], track.name)
        self._track = track
        return track

    def _outcome(self, races: Races, rows: Array) -> _Outcome:
        cars = races.world.cars[0]
        scores = races.world.scores[0]
        laps = scores["laps"]
        collisions = (scores["crash"] > 0).astype(float)
        done_laps = laps >= _LAPS
        observation = {
            "ego_idx": self.ego_idx,
            "scans": list(rows[0, :, -races.world.rules["beams"][0] :].astype(float)),
            "poses_x": cars["x"].tolist(),
            "poses_y": cars["y"].tolist(),
            "poses_theta": (cars["yaw"] % math.tau).tolist(),
            "linear_vels_x": cars["speed"].tolist(),
            "linear_vels_y": [0.0] * self.num_agents,
            "ang_vels_z": cars["yaw_rate"].tolist(),
            "collisions": collisions,
            "lap_times": np.where(
                done_laps, races.world.lap_times[0, :, :_LAPS].sum(axis=1), scores["time"]
            ),
            "lap_counts": laps.astype(float),
        }
        done = bool(collisions[self.ego_idx] or done_laps.all())
        return observation, self.timestep, done, {"checkpoint_done": done_laps}


def _read_params(params: Mapping[str, float]) -> VehicleParams:
    for name in params:
        check_name("params key", name, (*_PARAMETERS, *_MIRRORED))
    values = {_PARAMETERS[name]: value for name, value in params.items() if name in _PARAMETERS}
    if "a_max" in params:
        values["max_braking"] = params["a_max"]
    vehicle = load_vehicle({"preset": "f1tenth", **values})
    for name, mirror in _MIRRORED.items():
        if name in params and not math.isclose(
            check_number(name, params[name]), -getattr(vehicle, mirror)
        ):
            raise ValueError(
                f"steering is symmetric here, so {name} must be {-getattr(vehicle, mirror)}"
            )
    return vehicle
