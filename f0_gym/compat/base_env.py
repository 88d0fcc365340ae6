"""What the envs of f1tenth_gym's two branches have in common."""

from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np

from f0_gym.compat.simulator import LAPS, Simulator
from f0_gym.support.arrays import Array

LARGE = 1e30  # f1tenth_gym's bound on values that have none
RANGE_MARGIN = 0.5  # m beyond the LIDAR's range that noise may reach


class BaseEnv(gymnasium.Env[Any, Any]):
    """The race so far as attributes, under f1tenth_gym's names, and the end of an episode."""

    sim: Simulator

    def update_params(self, params: Mapping[str, float], index: int = -1) -> None:
        """Change cars at once.

        Args:
            params: Values by f1tenth_gym's names. Missing ones take their defaults.
            index: The car to change; if negative, all.
        """
        self.sim.update_params(params, index)

    def _adopt(self, sim: Simulator) -> None:
        self.sim = sim
        self.params = sim.params
        self.seed = sim.seed
        self.num_agents = sim.num_agents
        self.timestep = sim.time_step
        self.ego_idx = sim.ego_idx
        self._note_start()

    def _note_start(self) -> None:
        self.start_xs, self.start_ys, self.start_thetas = self.sim.agent_poses.T.copy()
        self._update_state()

    def _update_state(self) -> None:
        sim = self.sim
        self.poses_x, self.poses_y, self.poses_theta = sim.agent_poses.T
        self.collisions = sim.collisions
        self.lap_times = sim.lap_times
        self.lap_counts = sim.lap_counts
        self.current_time = sim.current_time

    def _check_done(self) -> tuple[bool, Array]:
        """Whether the episode is over, and which cars have done their laps.

        Scripts replace this method, by this name, to race further.
        """
        finished = self.lap_counts >= LAPS
        return bool(self.collisions[self.ego_idx] or finished.all()), finished


def original_observation(sim: Simulator) -> dict[str, Any]:
    """The observation of the main branch, in its types."""
    states = [agent.state.tolist() for agent in sim.agents]
    poses_x, poses_y, poses_theta = sim.agent_poses.T.tolist()
    return {
        "ego_idx": sim.ego_idx,
        "scans": list(sim.agent_scans),
        "poses_x": poses_x,
        "poses_y": poses_y,
        "poses_theta": poses_theta,
        "linear_vels_x": [state[3] for state in states],
        "linear_vels_y": [0.0] * sim.num_agents,
        "ang_vels_z": [state[5] if len(state) > 5 else 0.0 for state in states],
        "collisions": sim.collisions,
        "lap_times": sim.lap_times,
        "lap_counts": sim.lap_counts,
    }


def original_space(sim: Simulator, dtype: Any) -> gymnasium.spaces.Dict:
    def box(low: float, high: float, *shape: int) -> gymnasium.spaces.Box:
        return gymnasium.spaces.Box(low, high, (sim.num_agents, *shape), dtype)

    lidar = sim.agents[0].scan_simulator
    signed = ("poses_x", "poses_y", "poses_theta", "linear_vels_x", "linear_vels_y", "ang_vels_z")
    return gymnasium.spaces.Dict(
        {
            "ego_idx": gymnasium.spaces.Discrete(sim.num_agents),
            "scans": box(0.0, lidar.max_range + RANGE_MARGIN, lidar.num_beams),
            **{name: box(-LARGE, LARGE) for name in signed},
            "collisions": box(0.0, 1.0),
            "lap_times": box(0.0, LARGE),
            "lap_counts": box(0.0, LARGE),
        }
    )


def action_box(
    steering: tuple[float, float], drive: tuple[float, float], num_agents: int
) -> gymnasium.spaces.Box:
    """The space of (steering, drive) rows, each within its (low, high)."""
    low, high = np.array([steering, drive], np.float32).T
    return gymnasium.spaces.Box(np.tile(low, (num_agents, 1)), np.tile(high, (num_agents, 1)))
