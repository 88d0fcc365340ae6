"""The control types, as the steering angles and speeds that our cars obey."""

import math
from typing import Any

import gymnasium
import numpy as np
import numpy.typing as npt

from f0_gym.agent.actions import read_actions
from f0_gym.compat.base_env import action_box
from f0_gym.compat.simulator import Simulator
from f0_gym.support.arrays import Array
from f0_gym.support.checks import check_name

# Each type of drive, and the type of steering that goes with it when only one is named.
_PAIRS = {"speed": "steering_angle", "accl": "steering_speed"}


class CarAction:
    """Reads `control_input`: [drive, steering], or one of the two."""

    def __init__(self, control_input: Any, sim: Simulator) -> None:
        if isinstance(control_input, str):
            check_name("control_input", control_input, [*_PAIRS, *_PAIRS.values()])
            control_input = next(pair for pair in _PAIRS.items() if control_input in pair)
        if not isinstance(control_input, list | tuple) or len(control_input) != 2:
            raise ValueError(
                f"control_input must be a pair such as ['speed', 'steering_angle'], "
                f"not {control_input!r}"
            )
        self._drive = check_name("first control_input", control_input[0], _PAIRS)
        self._steering = check_name("second control_input", control_input[1], _PAIRS.values())
        self._sim = sim
        self.reset()

    @property
    def type(self) -> tuple[str, str]:
        """In the order of an action's columns."""
        return self._steering, self._drive

    def space_of_all(self, params: dict[str, Any]) -> gymnasium.spaces.Box:
        limits = {
            "steering_angle": (params["s_min"], params["s_max"]),
            "steering_speed": (params["sv_min"], params["sv_max"]),
            "speed": (params["v_min"], params["v_max"]),
            "accl": (-params["a_max"], params["a_max"]),
        }
        return action_box(limits[self._steering], limits[self._drive], self._sim.num_agents)

    def reset(self) -> None:
        # The wheels follow after a delay, so a steering speed adds to the last command.
        self._angles = self._sim.agent_steerings.copy()

    def commands(self, action: npt.ArrayLike) -> Array:
        """Steering angles and speeds (num_agents, 2) that carry out `action` in the next step."""
        sim = self._sim
        commands = np.array(read_actions(action, (sim.num_agents, 2), "each car", True), float)
        if self._steering == "steering_speed":
            commands[:, 0] = [self._angle(car, rate) for car, rate in enumerate(commands[:, 0])]
            self._angles = commands[:, 0].copy()
        if self._drive == "accl":
            commands[:, 1] = [self._speed(car, rate) for car, rate in enumerate(commands[:, 1])]
        return commands

    def _angle(self, car: int, rate: float) -> float:
        vehicle = self._sim.vehicles[car]
        written = self._sim.agents[car].state[2]
        last = self._angles[car] if written == self._sim.agent_steerings[car] else written
        turn = _clip(rate, vehicle.max_steering_rate) * self._sim.time_step
        return _clip(last + turn, vehicle.max_steering)

    def _speed(self, car: int, acceleration: float) -> float:
        vehicle = self._sim.vehicles[car]
        if abs(acceleration) >= vehicle.max_acceleration:
            return vehicle.max_speed if acceleration > 0.0 else vehicle.min_speed
        step = self._sim.time_step
        # The speed controller closes this share of the gap to its command in a step.
        share = -math.expm1(-step / vehicle.speed_response)
        return self._sim.agents[car].state[3] + acceleration * step / share


def _clip(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)
