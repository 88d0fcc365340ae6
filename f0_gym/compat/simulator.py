"""`env.sim`: one race of our simulator, behind the names of f1tenth_gym's `Simulator`."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
import numpy.typing as npt

from f0_gym.agent.actions import read_actions
from f0_gym.compat.laps import StartZones
from f0_gym.compat.maps import MapLike, load_map
from f0_gym.compat.params import Params, default_params, merge_params, vehicle_of
from f0_gym.compat.race_car import RaceCar, ScanSimulator
from f0_gym.envs.races import Races, read_poses
from f0_gym.sim.options import read_options
from f0_gym.sim.sensors import LidarParams
from f0_gym.sim.start.grid import check_poses
from f0_gym.sim.step import START_POSED
from f0_gym.support.arrays import Array
from f0_gym.support.checks import check_count, check_number
from f0_gym.track.track import Track, TrackError
from f0_gym.vehicle.model import VEHICLE, vehicle_values
from f0_gym.vehicle.params import VehicleParams

LAPS = 2  # in an episode
_RANGE_NOISE = 0.01  # m
_STATE = ("x", "y", "steering", "speed", "yaw", "yaw_rate", "slip")
_POSE_IN_STATE = [0, 1, 4]
_KINEMATIC_STATE_SIZE = 5
# Tyres that slip under 0.01 rad at 2 g, and so stand in for the kinematic model.
_KINEMATIC: dict[str, Any] = {
    "friction": 1.0,
    "stiffness_front": 200.0,
    "stiffness_rear": 200.0,
    "cog_height": 0.0,
}


class NotResetError(gymnasium.error.ResetNeeded, RuntimeError):
    """The cars have not been placed yet."""


class Simulator:
    """The cars on a map. Every array is replaced at each step, so scripts may keep them."""

    def __init__(
        self,
        params: Params,
        num_agents: int,
        seed: int,
        time_step: float,
        ego_idx: int,
        lidar_dist: float = 0.0,
        kinematic: bool = False,
        free_above: int | None = None,
    ) -> None:
        self.params = params
        self.num_agents = check_count("num_agents", num_agents, 1, 64)
        self.seed = check_count("seed", seed, 0)
        self.time_step = check_number("timestep", time_step, positive=True)
        self.ego_idx = check_count("ego_idx", ego_idx, 0, self.num_agents - 1)
        self._lidar = LidarParams(noise=_RANGE_NOISE, offset=check_number("lidar_dist", lidar_dist))
        self._kinematic = kinematic
        self._free_above = (
            None if free_above is None else check_count("free_above", free_above, 0, 254)
        )
        self.agents = [
            RaceCar(params, car == self.ego_idx, self.time_step, self._lidar)
            for car in range(self.num_agents)
        ]
        self.agent_scans = np.zeros((self.num_agents, self._lidar.beams))
        self.collisions = np.zeros(self.num_agents)
        self.lap_counts = np.zeros(self.num_agents)
        self.lap_times = np.zeros(self.num_agents)  # s since the reset, until the last lap is done
        self.current_time = 0.0
        self._races: Races | None = None
        self._zones: StartZones | None = None
        self._params_in_use: list[Params] = []
        self._vehicles: list[VehicleParams] = []
        self._publish_states(np.zeros((self.num_agents, len(_STATE))))

    @property
    def races(self) -> Races:
        if self._races is None:
            raise NotResetError("call reset first")
        return self._races

    @property
    def vehicles(self) -> list[VehicleParams]:
        """The cars as their `params` now describe them."""
        params = [agent.params for agent in self.agents]
        if params != self._params_in_use:
            vehicles = [vehicle_of(default_params() | each) for each in params]
            if self._kinematic:
                vehicles = [dataclasses.replace(vehicle, **_KINEMATIC) for vehicle in vehicles]
            self._vehicles = vehicles
            self._params_in_use = [dict(each) for each in params]
        return self._vehicles

    def set_map(self, map_path: MapLike, map_ext: str = ".png") -> None:
        """Use another map from the next reset on."""
        self._track = load_map(map_path, self._free_above)
        # A map with several loops loads with none, and the first poses then tell which is meant.
        self._undecided = None if self._track.has_loop or isinstance(map_path, Track) else map_path
        scan_simulator = ScanSimulator(self._track, self._lidar)
        for agent in self.agents:
            agent.scan_simulator = scan_simulator

    def update_params(self, params: Mapping[str, Any], agent_idx: int = -1) -> None:
        """Change one car, or with a negative index all. Missing keys take their defaults."""
        merged = merge_params(default_params(), params)
        index = check_count("index", agent_idx, -self.num_agents, self.num_agents - 1)
        if index < 0:
            self.params = merged
        for agent in self.agents if index < 0 else [self.agents[index]]:
            agent.params = merged

    def start_fault(self, poses: Array) -> str | None:
        """Why cars at `poses` (num_agents, 3) would start in a collision, if they would."""
        try:
            check_poses(self._track, self.vehicles, poses)
        except ValueError as fault:
            return str(fault)
        return None

    def reset(self, poses: npt.ArrayLike) -> None:
        """Put the cars at rest at `poses` (num_agents, 3)."""
        start = read_poses(poses, 1, self.num_agents)[0]
        races = self._races_on(self._track_from(start[self.ego_idx]))
        if self.start_fault(start) is None:
            rows = races.start(self.seed, {"poses": start})
        else:
            # The text stays the same, so that a training run with random starts warns once.
            warnings.warn(
                "a car starts in contact with a wall or another car, and collides when it moves",
                stacklevel=3,
            )
            races.start(self.seed, None)
            for name, column in zip(("x", "y", "yaw"), start.T, strict=True):
                races.world.cars[name][0] = column
            rows = races.step(None, np.array([START_POSED], np.uint8))
        self._races = races
        self._zones = None if races.track(0).has_loop else StartZones(start)
        self.lap_counts = np.zeros(self.num_agents)
        self._publish(rows)

    def step(self, control_inputs: npt.ArrayLike) -> None:
        """Apply (steering angle, speed) rows (num_agents, 2) for one timestep."""
        races = self.races
        commands = read_actions(control_inputs, (self.num_agents, 2), "each car")
        self._take_written_params(races)
        self._take_written_states(races)
        self._publish(races.step(np.array(commands, float, order="C", ndmin=3)))

    def _races_on(self, track: Track) -> Races:
        races = self._races
        if races is None or races.track(0) is not track or self._driven is not self.vehicles:
            options = {
                "track": track,
                "cars": self.num_agents,
                "vehicle": self.vehicles,
                "timestep": self.time_step,
                "laps": None,
                "max_time": 1e9,
                "contact": "continue",
                "lidar": self._lidar,
            }
            races = Races(1, read_options(options, 1))
            self._driven: list[VehicleParams] = self.vehicles
        return races

    def _track_from(self, pose: Array) -> Track:
        """The track, with laps counted in the direction that the ego car faces."""
        track = self._track
        if self._undecided is not None:
            with contextlib.suppress(TrackError):  # the pose may be in a wall
                track = load_map(self._undecided, self._free_above, pose)
            self._undecided = None
        if track.has_loop:
            s = track.to_frenet(pose[:2])[0]
            ahead = track.to_world((s + 0.1, 0.0)) - track.to_world((s - 0.1, 0.0))
            if ahead @ (math.cos(pose[2]), math.sin(pose[2])) < 0.0:
                track = Track(track.grid, track.centerline[::-1], track.name)
        self._track = track
        return track

    def _take_written_params(self, races: Races) -> None:
        if self._driven is not self.vehicles:
            self._driven = self.vehicles
            for setup, vehicle in zip(races.world.setups[0], self._driven, strict=True):
                for name, value in zip(VEHICLE.names or (), vehicle_values(vehicle), strict=True):
                    setup[name] = value

    def _take_written_states(self, races: Races) -> None:
        for index, (agent, published) in enumerate(zip(self.agents, self._states, strict=True)):
            state = np.asarray(agent.state, float)
            if state.tolist() == published:
                continue
            if state.shape != (len(published),) or not np.isfinite(state).all():
                raise ValueError(
                    f"the state of agent {index} must be {len(published)} finite numbers "
                    f"({', '.join(_STATE[: len(published)])}), not {state.tolist()}"
                )
            car = races.world.cars[0, index]
            for name, value in zip(_STATE, state, strict=False):
                car[name] = value
            car["cos"] = math.cos(car["yaw"])
            car["sin"] = math.sin(car["yaw"])

    def _publish(self, rows: Array) -> None:
        world = self.races.world
        cars = world.cars[0]
        scores = world.scores[0]
        states = np.array([cars[name] for name in _STATE]).T.copy()
        states[:, _STATE.index("yaw")] %= math.tau
        self._publish_states(states)
        self.agent_scans = rows[0, :, -self._lidar.beams :].astype(float)
        self.collisions = (scores["crash"] > 0).astype(float)
        for agent, collided in zip(self.agents, self.collisions.tolist(), strict=True):
            agent.in_collision = bool(collided)
        self.current_time = float(world.races["time"][0])
        if self._zones is None:
            self.lap_counts = scores["laps"].astype(float)
            final_times = world.lap_times[0, :, :LAPS].sum(axis=1)
        else:
            self.lap_counts = self._zones.count(self.agent_poses)
            final_times = self.lap_times
        self.lap_times = np.where(self.lap_counts >= LAPS, final_times, scores["time"])

    def _publish_states(self, states: Array) -> None:
        self.agent_poses = states[:, _POSE_IN_STATE]
        self.agent_steerings = states[:, _STATE.index("steering")].copy()
        if self._kinematic:
            states = states[:, :_KINEMATIC_STATE_SIZE]
        self._states = states.tolist()
        for agent, state in zip(self.agents, states, strict=True):
            agent.state = state
